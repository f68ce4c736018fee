"""Finding the histograms and trees that `file.root:path` names, or saying why there are none."""

import difflib
import glob
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from countsig_hep.core import Binned, InputError, listing, read_histogram
from countsig_hep.io._opening import URL, opened
from countsig_hep.io.trees._trees import Filling

_DRIVE = re.compile(r"[A-Za-z]:[\\/]")
_COUNTS = re.compile(r"TH[123][CSILFD]")
_TREES = ("TTree", "TNtuple", "ROOT::RNTuple")
_NOT_YIELDS = {
    "TProfile": "a profile: its bins hold means",
    "TEfficiency": "an efficiency: it holds ratios",
    "TGraph": "a graph: it holds points",
    **dict.fromkeys(_TREES, "a tree: give a cut, a weight or variables to fill it by"),
}


def split_source(source: str) -> tuple[str, str]:
    """(file, key). Either may hold colons, so a file that exists decides."""
    prefix = URL.match(source) or _DRIVE.match(source)
    colons = [i for i in range(prefix.end() if prefix else 0, len(source)) if source[i] == ":"]
    existing = [i for i in (*colons, len(source)) if os.path.isfile(os.path.expanduser(source[:i]))]
    named = [i for i in colons if source[:i].lower().endswith(".root")]
    at = (existing or named or colons or [len(source)])[-1]
    return source[:at], source[at + 1 :]


class Found(NamedTuple):
    """One histogram or tree."""

    path: str
    key: str  # for a member of a stack, with its own name as the last part
    histogram: Binned
    label: str | None  # the bin that was asked for
    is_tree: bool
    identity: tuple[str, str]  # equal for two spellings of one object
    by_wildcard: bool


def read_source(source: str, filling: Filling | None) -> Iterator[Found]:
    """All that `source` names or matches. Without a `filling`, trees are refused."""
    pattern, key = split_source(source)
    paths = [pattern]
    if (
        _is_pattern(pattern)
        and not URL.match(pattern)
        and not os.path.exists(os.path.expanduser(pattern))
    ):
        # Only * and ? are wild: brackets are common in names.
        paths = sorted(glob.glob(os.path.expanduser(pattern).replace("[", "[[]")))
        if not paths:
            raise InputError(f"no file matches {pattern}")
    for path in paths:
        for found in _read_file(path, key, filling):
            yield found._replace(by_wildcard=found.by_wildcard or path != pattern)


def _is_pattern(text: str) -> bool:
    return "*" in text or "?" in text


def matches(pattern: str, name: str) -> bool:
    """* and ? stand for any characters and for one, within one part of a path."""
    wild = {"*": "[^/]*", "?": "[^/]"}
    return bool(
        re.fullmatch(
            "".join(wild.get(c) or re.escape(c) for c in re.sub(r"\*+", "*", pattern)), name
        )
    )


def _read_file(path: str, key: str, filling: Filling | None) -> Iterator[Found]:
    with opened(path) as directory:
        classes = directory.classnames(cycle=False) | directory.classnames(cycle=True)
        key, label = re.sub("/+", "/", key.strip()).strip("/"), None
        if key not in classes and (match := re.fullmatch(r"(.+?)\[(.+)\]", key)):
            key, label = match.groups()
        names = [
            name for name, kind in classes.items() if ";" not in name and _is_yield(kind, filling)
        ]
        if not key:
            raise InputError(f"name a histogram, as in {path}:path/to/histogram; {_offer(names)}")
        wild = key not in classes and _is_pattern(key)
        keys = [name for name in names if matches(key, name)] if wild else [key]
        if not keys:
            raise InputError(f"no histogram or tree of {path} matches '{key}'; {_offer(names)}")
        for each in keys:
            if each not in classes:
                raise InputError(
                    f"{path} has no key '{key}'; {_nearest(key, list(classes), names)}"
                )
            entry, source = directory.key(each), f"{path}:{each}"
            if entry.fClassName.startswith("TDirectory"):
                inside = [name for name in names if name.startswith(key.partition(";")[0] + "/")]
                raise InputError(f"{source} is a directory, not a histogram; {_offer(inside)}")
            _require_yield(entry.fClassName, source, filling)
            is_tree = entry.fClassName.startswith(_TREES)
            file = path if URL.match(path) else os.path.realpath(os.path.expanduser(path))
            for i, (member, histogram) in enumerate(
                _histograms(entry, path, each, filling if is_tree else None)
            ):
                identity = file, f"{entry.fSeekKey} {i} {label}"
                yield Found(path, each + member, histogram, label, is_tree, identity, wild)


def _histograms(
    entry: Any, path: str, key: str, filling: Filling | None
) -> Iterator[tuple[str, Binned]]:
    """What is under one key, each with what its name adds to that."""
    source = f"{path}:{key}"
    if filling:
        yield "", filling.fill(entry.get(), path, key)
    elif entry.fClassName != "THStack":
        yield "", read_histogram(entry.get(), source)
    elif not (members := list(entry.get().member("fHists") or ())):
        raise InputError(f"{source} is an empty THStack")
    else:
        for member in members:
            _require_yield(member.classname, f"a member of {source}", None)
            yield f"/{member.member('fName')}", read_histogram(member, source)


def _is_yield(kind: str, filling: Filling | None) -> bool:
    return (
        bool(filling and kind.startswith(_TREES))
        or kind == "THStack"
        or bool(_COUNTS.fullmatch(kind))
    )


def _require_yield(kind: str, source: str, filling: Filling | None) -> None:
    if not _is_yield(kind, filling):
        what = [text for prefix, text in _NOT_YIELDS.items() if kind.startswith(prefix)]
        raise InputError(f"{source} is a {kind}, not a yield" + "".join(f" ({w})" for w in what))


def _offer(names: list[str]) -> str:
    return f"its histograms are {listing(names, 8)}" if names else "it holds no histograms"


def _nearest(key: str, keys: list[str], histograms: list[str]) -> str:
    keys = [name for name in keys if (";" in name) == (";" in key)]
    by_case = {name.lower(): name for name in keys}
    leaf = key.rpartition("/")[2].lower()
    near = [by_case[name] for name in difflib.get_close_matches(key.lower(), by_case, 4)]
    near += [name for name in keys if name.rpartition("/")[2].lower() == leaf and name not in near]
    return f"the nearest are {listing(near)}" if near else _offer(histograms)
