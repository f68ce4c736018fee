"""Where a model comes from: a JSON workspace or a datacard, told apart by content, and patches."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from countsig_hep.core import InputError, Note, Spec
from countsig_hep.io._files import PathLike, is_datacard, parse_json, read_bytes, source_name
from countsig_hep.io.datacard import Converted, convert
from countsig_hep.io.workspace._patches import read_patch, split_patch
from countsig_hep.io.workspace._specs import apply_patch, as_workspace, checked_spec, read_spec

__all__ = [
    "apply_patch",
    "as_masks",
    "as_workspace",
    "holds_datacard",
    "read_card",
    "read_model",
    "read_patch",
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
    source: PathLike | Spec, mass: float | None, mask: Sequence[str], blind: bool
) -> Converted:
    """A workspace or a datacard as a valid specification."""
    if isinstance(source, Mapping):
        found = Converted(read_spec(source, blind))
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"a workspace must be a pyhf.Workspace or a file; got {source!r:.60}")
    elif is_datacard(raw := read_bytes(source)):
        return _noting_idle_mass(_converted(raw, source, mass, mask, blind), mass)
    else:
        name = source_name(source)
        found = Converted(checked_spec(parse_json(raw, name), name, blind))
    if mask:
        raise InputError(
            "only a datacard's channels can be masked; for a workspace, use `pyhf prune --channel`"
        )
    return _noting_idle_mass(found, mass)


def _noting_idle_mass(found: Converted, mass: float | None) -> Converted:
    if mass is None or found.used_mass:
        return found
    idle = Note("idle_option", "The mass had no effect, because nothing that was read uses $MASS.")
    return found._replace(notes=(*found.notes, idle))
