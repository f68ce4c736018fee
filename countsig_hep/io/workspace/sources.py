"""Where a model comes from, told by its content: JSON, a datacard, or one of ROOT's forms."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from countsig_hep.core import InputError, Note, Spec
from countsig_hep.io._files import PathLike, is_datacard, parse_json, read_bytes, source_name
from countsig_hep.io.datacard import Converted, convert
from countsig_hep.io.histfactory import reading
from countsig_hep.io.histfactory._hs3 import read_hs3
from countsig_hep.io.histfactory._roofit import read_rooworkspace
from countsig_hep.io.histfactory._workspace import workspace_spec
from countsig_hep.io.histfactory._xml import read_xml
from countsig_hep.io.histfactory.description import RootModel, Wish
from countsig_hep.io.workspace._meaning import check_model
from countsig_hep.io.workspace._patches import read_patch, split_patch
from countsig_hep.io.workspace._specs import apply_patch, as_workspace, checked_spec, read_spec
from countsig_hep.io.workspace.dialects import Dialect, without_dialect

__all__ = [
    "Wish",
    "apply_patch",
    "as_masks",
    "as_workspace",
    "holds_datacard",
    "read_card",
    "read_model",
    "read_patch",
    "read_workspace_file",
    "split_patch",
]


def as_masks(mask: Any) -> tuple[str, ...]:
    masks = [mask] if isinstance(mask, str) else () if mask is None else mask
    if not isinstance(masks, list | tuple | set) or not all(isinstance(x, str) for x in masks):
        raise InputError(f"mask must be a channel's name, or a list of them; got {mask!r:.60}")
    return tuple(masks)


def holds_datacard(source: Any) -> bool:
    """Whether `source` is a regular file with a datacard; a pipe could not be read again."""
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(source):
        return False
    try:
        return is_datacard(read_bytes(source))
    except InputError:
        return False


def read_card(
    path: PathLike, mass: float | None = None, mask: Sequence[str] = (), blind: bool = False
) -> Converted:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a datacard is given by the name of its file; got {path!r:.60}")
    raw = read_bytes(path)
    if not is_datacard(raw):
        raise InputError(
            f"{source_name(path)} is not a datacard: it has no 'process' or 'rate' line"
        )
    return _converted(raw, path, mass, mask, blind)


def _converted(
    raw: bytes, path: PathLike, mass: float | None, mask: Sequence[str], blind: bool
) -> Converted:
    return convert(raw, source_name(path), os.path.dirname(path), mass, mask, blind)


def read_model(
    source: PathLike | Spec, mass: float | None, mask: Sequence[str], wish: Wish
) -> Converted:
    """A model of any kind as a valid specification."""
    if isinstance(source, Mapping):
        _require_no_data_set(wish, "a pyhf workspace")
        found = Converted(read_spec(source, wish.blind))
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"a workspace must be a pyhf.Workspace or a file; got {source!r:.60}")
    elif reading.root_file(source):
        found = read_workspace_file(source, wish)
    elif is_datacard(raw := read_bytes(source)) and not reading.is_xml(raw):
        _require_no_data_set(wish, "a datacard")
        return _noting_idle_mass(_converted(raw, source, mass, mask, wish.blind), mass)
    else:
        found = _from_text(raw, source, wish)
    if mask:
        raise InputError(
            "only a datacard's channels can be masked; for a workspace, use `pyhf prune --channel`"
        )
    return _noting_idle_mass(found, mass)


def read_workspace_file(source: PathLike, wish: Wish) -> Converted:
    """A model in any form but a datacard's."""
    if located := reading.root_file(source):
        path, name = located
        model = read_rooworkspace(path, wish._replace(workspace=name))
        model.files.append(path)
        return _from_root(model, path, wish)
    return _from_text(read_bytes(source), source, wish)


def _from_text(raw: bytes, source: PathLike, wish: Wish) -> Converted:
    name = source_name(source)
    if reading.is_xml(raw):
        return _from_root(read_xml(raw, name, os.path.dirname(source), wish), name, wish)
    document = parse_json(raw, name)
    if reading.is_hs3(document):
        return _from_root(read_hs3(document, name, wish), name, wish)
    _require_no_data_set(wish, "a pyhf workspace")
    return Converted(checked_spec(document, name, wish.blind))


def _from_root(model: RootModel, name: str, wish: Wish) -> Converted:
    try:
        spec, notes = workspace_spec(model, wish.poi)
        check_model({"channels": spec["channels"]})
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    plain = checked_spec(without_dialect(spec), name, wish.blind)
    return Converted(Dialect.of(spec).added_to(plain), tuple(notes), files=tuple(model.files))


def _require_no_data_set(wish: Wish, kind: str) -> None:
    if wish.data is not None:
        raise InputError(f"cannot choose the data '{wish.data}': {kind} has only one data set")


def _noting_idle_mass(found: Converted, mass: float | None) -> Converted:
    if mass is None or found.used_mass:
        return found
    idle = Note("idle_option", "The mass had no effect, because nothing that was read uses $MASS.")
    return found._replace(notes=(*found.notes, idle))
