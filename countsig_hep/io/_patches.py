"""The points of a signal grid, from patchsets, patch files or patches in memory."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyhf

from countsig_hep.core import InputError, Spec
from countsig_hep.io._files import read_json
from countsig_hep.io._specs import validate


@dataclass(frozen=True)
class Signal:
    name: str
    patch: Any
    values: Spec = field(default_factory=dict)
    error: str | None = None  # why its file could not be read
    path: str = ""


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
    names = Counter(signal.name for signal in signals)
    return [replace(s, name=s.path) if names[s.name] > 1 and s.path else s for s in signals]


def _signals(source: Any, spec: Spec, alone: bool) -> Iterator[Signal]:
    if isinstance(source, str | os.PathLike):
        path = os.fspath(source)
        name = re.sub(r"(\.json)?(\.gz)?$", "", os.path.basename(path))
        name = name.removeprefix("patch.") or name
        try:
            content = read_json(path)
        except InputError as error:
            if alone:
                raise InputError(f"the patchset or patch is broken: {error}") from None
            yield Signal(name, None, error=str(error), path=path)
            return
        if isinstance(content, dict) and content.keys() & {"patches", "metadata"}:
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
        if pyhf.utils.digest(spec, algorithm) != digest.lower():
            raise InputError(
                f"{name} was made for another workspace: the {algorithm} digests differ"
            )
    for entry in content["patches"]:
        point = entry["metadata"]
        if len(point["values"]) != len(metadata["labels"]):
            raise InputError(f"{name}: patch '{point['name']}' needs one value for each label")
        values = dict(zip(metadata["labels"], point["values"], strict=True))
        yield Signal(point["name"], entry["patch"], values)
