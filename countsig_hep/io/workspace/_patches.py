"""Signal patches: the points of a grid or a single one, from patchsets, files or memory."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyhf

from countsig_hep.core import InputError, Spec, nearest
from countsig_hep.io._files import read_json, source_name
from countsig_hep.io.workspace._specs import validate
from countsig_hep.io.workspace.dialects import without_dialect


@dataclass(frozen=True)
class Signal:
    name: str
    patch: Any
    values: Spec = field(default_factory=dict)
    error: str | None = None  # why its file could not be read
    path: str = ""


def split_patch(source: str) -> tuple[str, str | None]:
    """(file, point) of "patchset.json:NAME". Both may hold colons, so an existing file decides."""
    if not os.path.exists(source):
        for at in reversed([i for i, character in enumerate(source) if character == ":"]):
            if os.path.exists(source[:at]):
                return source[:at], source[at + 1 :]
    return source, None


def read_patch(source: str, spec: Spec) -> tuple[str, Any]:
    """(name, patch) of a patch file, or of one point of a patchset for the workspace `spec`."""
    path, point = split_patch(source)
    if point is None:
        return source_name(path), read_json(path)
    return source, _picked(path, point, spec).patch


def _picked(path: str, point: str, spec: Spec) -> Signal:
    content = read_json(path)
    if not _is_patchset(content):
        raise InputError(f"{path} is not a patchset, so it has no point '{point}'")
    signals = {signal.name: signal for signal in _patchset(content, spec, path)}
    if point not in signals:
        raise InputError(f"{path} has no point '{point}'; {nearest(point, signals)}")
    return signals[point]


def _is_patchset(content: Any) -> bool:
    return isinstance(content, dict) and bool(content.keys() & {"patches", "metadata"})


def read_signals(patches: Any, spec: Spec) -> list[Signal]:
    sources = patches if isinstance(patches, list | tuple) else [patches]
    # A file that cannot be read is one failed point, unless it may have held all of them.
    alone = (
        len(sources) == 1
        and isinstance(sources[0], str | os.PathLike)
        and os.path.isfile(sources[0])
    )
    signals = [signal for source in sources for signal in _signals(source, spec, alone)]
    if not signals:
        raise InputError("patches is empty: give a patchset or at least one patch file")
    _require_distinct_places(signals)
    names = Counter(signal.name for signal in signals)
    return [replace(s, name=s.path) if names[s.name] > 1 and s.path else s for s in signals]


def _require_distinct_places(signals: list[Signal]) -> None:
    """A contour through two results at one place would follow either, without a word."""
    places: dict[frozenset[tuple[str, Any]], Signal] = {}
    for signal in signals:
        first = places.setdefault(frozenset(signal.values.items()), signal)
        if signal.values and first is not signal:
            place = ", ".join(f"{label} = {value}" for label, value in signal.values.items())
            raise InputError(
                f"the points '{first.name}' and '{signal.name}' are both at {place}; correct the "
                f"values of one, or remove it"
            )


def _signals(source: Any, spec: Spec, alone: bool) -> Iterator[Signal]:
    if isinstance(source, str | os.PathLike):
        path, point = split_patch(os.fspath(source))
        if point is not None:
            yield _picked(path, point, spec)
            return
        name = re.sub(r"(\.json)?(\.gz)?$", "", os.path.basename(path))
        name = name.removeprefix("patch.") or name
        try:
            content = read_json(path)
        except InputError as error:
            if alone:
                raise InputError(f"the patchset or patch is broken: {error}") from None
            yield Signal(name, None, error=str(error), path=path)
            return
        if _is_patchset(content):
            yield from _patchset(content, spec, path)
        else:
            yield Signal(name, content, path=path)
    elif isinstance(source, pyhf.PatchSet):
        patches = [{"metadata": patch.metadata, "patch": patch.patch} for patch in source]
        content = {"metadata": source.metadata, "patches": patches, "version": source.version}
        yield from _patchset(content, spec, "the patchset")
    elif isinstance(source, pyhf.patchset.Patch):
        yield Signal(
            source.name, source.patch, {f"value{i}": x for i, x in enumerate(source.values, 1)}
        )
    elif isinstance(source, Mapping) and source.keys() >= {"metadata", "patches"}:
        yield from _patchset(dict(source), spec, "the patchset")
    elif isinstance(source, Mapping):
        yield from (Signal(str(name), getattr(p, "patch", p)) for name, p in source.items())
    else:
        raise InputError(
            f"patches must be file names, a pyhf.PatchSet, pyhf.Patch objects or a dict of "
            f"named patches; got {source!r:.80}"
        )


def _patchset(content: Spec, spec: Spec, name: str) -> Iterator[Signal]:
    # A faulty operation is the fault of its own point, so the schema sees the set without them.
    entries = content.get("patches")
    if isinstance(entries, list):
        entries = [
            {**e, "patch": []} if isinstance(e, dict) and "patch" in e else e for e in entries
        ]
    validate(content if entries is None else {**content, "patches": entries}, "patchset", name)
    metadata = content["metadata"]
    for point, count in Counter(entry["metadata"]["name"] for entry in content["patches"]).items():
        if count > 1:
            raise InputError(f"{name} has {count} patches named '{point}'; give each its own name")
    # The digests cover the observations, so a blind workspace cannot be held to them.
    for algorithm, digest in metadata["digests"].items() if "observations" in spec else ():
        if pyhf.utils.digest(without_dialect(spec), algorithm) != digest.lower():
            raise InputError(
                f"{name} was made for another workspace: the {algorithm} digests differ. Use the "
                f"background-only workspace that was published with it"
            )
    for entry in content["patches"]:
        point = entry["metadata"]
        if len(point["values"]) != len(metadata["labels"]):
            raise InputError(f"{name}: patch '{point['name']}' needs one value for each label")
        values = dict(zip(metadata["labels"], point["values"], strict=True))
        yield Signal(point["name"], entry["patch"], values)
