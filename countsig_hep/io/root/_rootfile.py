"""Finding the histograms and trees that `file.root:path` names, or saying why there are none."""

import difflib
import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from countsig_hep.core import Binned, InputError, Note, listing, read_histogram
from countsig_hep.io._opening import URL, explained, opened
from countsig_hep.io.root._labels import Labelled
from countsig_hep.io.root._wildcards import Wanted, is_pattern, matches, meant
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
    """Where a histogram or a tree was found."""

    path: str
    key: str  # for a member of a stack, with its own name as the last part
    is_tree: bool
    identity: tuple[str, ...]  # equal for two spellings of one object
    by_wildcard: bool


class _Match(NamedTuple):
    path: str
    key: str  # as it was given, unless it had a wildcard
    label: str | None = None  # what stood in brackets after a wildcard
    wild_part: str = ""  # the parts of the key that have wildcards


def read_source(
    source: str, filling: Filling | None, wanted: Wanted, notes: list[Note]
) -> Iterator[tuple[Found, Labelled]]:
    """What `source` names or matches. Without a `filling`, trees are refused."""
    pattern, key = split_source(source)
    paths = _paths(pattern)
    if not paths:
        raise InputError(f"no file matches {pattern}")
    several_files = paths != [pattern]
    found = [match for path in paths for match in _matches(path, key, filling)]
    if several_files or found[0].wild_part:
        names = [_wild_name(pattern, match) for match in found]
        shown = [f"{match.path}:{match.key}" if several_files else match.key for match in found]
        found = [found[i] for i in meant(names, shown, source, wanted, notes)]
    for path, of_file in itertools.groupby(found, lambda match: match.path):
        for place, whole, label in _read_file(path, of_file, filling):
            for each in Labelled(whole, f"{path}:{place.key}").choose(label, wanted, notes):
                by_wildcard = place.by_wildcard or several_files or bool(each.matched)
                identity = (*place.identity, *each.labels)
                yield place._replace(by_wildcard=by_wildcard, identity=identity), each


def read_open_tree(tree: Any, filling: Filling | None) -> tuple[Found, Binned]:
    """A TTree or an RNTuple that the user has opened with uproot."""
    origin = tree.file.file_path  # uproot keeps a stream here, if it was given one.
    path = str(getattr(origin, "name", "a stream") if hasattr(origin, "read") else origin)
    key_and_cycle = tree.object_path.strip("/")
    key = key_and_cycle.partition(";")[0]
    _require_yield(tree.classname, f"{path}:{key}", filling)
    assert filling is not None
    if tree.file.closed:
        raise InputError(
            f"the file of the tree '{key}' is closed; keep it open, or give '{path}:{key}'"
        )
    with explained(path):
        histogram = filling.fill(tree, path, key)
    return Found(path, key, True, _identity(path, key_and_cycle, 0), False), histogram


class Catalogue:
    """Tells whether sources exist. Many spellings are tried, so it remembers what it has read."""

    def __init__(self) -> None:
        self._classes: dict[str, dict[str, str]] = {}
        self._latest: Labelled | None = None

    def has(self, source: str) -> bool:
        pattern, given = split_source(source)
        return any(self._file_has(path, given) for path in _paths(pattern))

    def _file_has(self, path: str, given: str) -> bool:
        if path not in self._classes:
            try:
                with opened(path) as directory:
                    self._classes[path] = _classes(directory)
            except InputError:
                if os.path.isfile(os.path.expanduser(path)):
                    raise
                self._classes[path] = {}
        classes = self._classes[path]
        key, label = _split_key(given, classes)
        if key not in classes and is_pattern(key):
            key = next((name for name in classes if matches(key, name)), key)
        if key not in classes or label is None or not _COUNTS.fullmatch(classes[key]):
            return key in classes
        source = f"{path}:{key}"
        if self._latest is None or self._latest.source != source:
            with opened(path) as directory:
                self._latest = Labelled(read_histogram(directory[key], source), source)
        return self._latest.has(label)


def _paths(pattern: str) -> list[str]:
    expanded = os.path.expanduser(pattern)
    if not is_pattern(pattern) or URL.match(pattern) or os.path.exists(expanded):
        return [pattern]
    # Only * and ? are wild: brackets are common in names.
    return sorted(glob.glob(expanded.replace("[", "[[]")))


def _classes(directory: Any) -> dict[str, str]:
    return dict(directory.classnames(cycle=False) | directory.classnames(cycle=True))


def _split_key(given: str, classes: dict[str, str]) -> tuple[str, str | None]:
    """(key, what stands in brackets after it). Brackets may also be part of a key."""

    def tidy(key: str) -> str:
        return re.sub("/+", "/", key.strip()).strip("/")

    given = given.strip()
    if tidy(given) in classes or not given.endswith("]"):
        return tidy(given), None
    brackets = [i for i in range(1, len(given)) if given[i] == "["]
    if not brackets:
        return tidy(given), None
    at = next((i for i in brackets if tidy(given[:i]) in classes), brackets[0])
    return tidy(given[:at]), given[at + 1 : -1]


def _yields(classes: dict[str, str], filling: Filling | None) -> list[str]:
    return [name for name, kind in classes.items() if ";" not in name and _is_yield(kind, filling)]


def _matches(path: str, given: str, filling: Filling | None) -> list[_Match]:
    if not is_pattern(given):
        return [_Match(path, given)]
    with opened(path) as directory:
        classes = _classes(directory)
    key, label = _split_key(given, classes)
    if key in classes or not is_pattern(key):
        return [_Match(path, given)]
    names = _yields(classes, filling)
    found = [
        _Match(path, name, label, _wild_parts(key, name)) for name in names if matches(key, name)
    ]
    if not found:
        raise InputError(f"no histogram or tree of {path} matches '{key}'; {_offer(names)}")
    return found


def _wild_parts(pattern: str, path: str) -> str:
    """Those parts of a `path` for which its `pattern` has wildcards."""
    wild, parts = (re.split(r"[/\\]+", each)[::-1] for each in (pattern, path))
    return "/".join([part for own, part in zip(wild, parts, strict=False) if is_pattern(own)][::-1])


def _wild_name(file_pattern: str, match: _Match) -> str:
    file = "" if match.path == file_pattern else _wild_parts(file_pattern, match.path)
    return "/".join(filter(None, [file.removesuffix(".root"), match.wild_part]))


def _identity(path: str, key_and_cycle: str, member: int) -> tuple[str, ...]:
    file = path if URL.match(path) else os.path.realpath(os.path.expanduser(path))
    return file, key_and_cycle, str(member)


def _read_file(
    path: str, wanted: Iterable[_Match], filling: Filling | None
) -> Iterator[tuple[Found, Binned, str | None]]:
    """Each histogram, with the labels that were asked of it."""
    with opened(path) as directory:
        classes = _classes(directory)
        for match in wanted:
            wild = bool(match.wild_part)
            key, label = (match.key, match.label) if wild else _split_key(match.key, classes)
            _require_key(path, key, classes, filling)
            entry = directory.key(key)
            is_tree = entry.fClassName.startswith(_TREES)
            key_and_cycle = f"{key.partition(';')[0]};{entry.fCycle}"
            members = _histograms(entry, path, key, filling if is_tree else None)
            for i, (member, histogram) in enumerate(members):
                identity = _identity(path, key_and_cycle, i)
                yield Found(path, key + member, is_tree, identity, wild), histogram, label


def _require_key(path: str, key: str, classes: dict[str, str], filling: Filling | None) -> None:
    if key in classes and not classes[key].startswith("TDirectory"):
        _require_yield(classes[key], f"{path}:{key}", filling)
        return
    names = _yields(classes, filling)
    if not key:
        raise InputError(f"name a histogram, as in {path}:path/to/histogram; {_offer(names)}")
    if key not in classes:
        raise InputError(f"{path} has no key '{key}'; {_nearest(key, list(classes), names)}")
    inside = [name for name in names if name.startswith(key.partition(";")[0] + "/")]
    raise InputError(f"{path}:{key} is a directory, not a histogram; {_offer(inside)}")


def _histograms(
    entry: Any, path: str, key: str, filling: Filling | None
) -> Iterator[tuple[str, Binned]]:
    """What is under one key, each with what its name adds to that."""
    source = f"{path}:{key}"
    if filling:
        yield "", filling.fill(entry.get(), path, key)
    elif entry.fClassName != "THStack":
        yield "", read_histogram(entry.get(), source)
    else:
        for name, member in stack_members(entry.get(), source):
            yield f"/{name}", read_histogram(member, source)


def stack_members(stack: Any, source: str) -> list[tuple[str, Any]]:
    """The histograms of uproot's THStack, with their names."""
    members = list(stack.member("fHists") or ())
    if not members:
        raise InputError(f"{source} is an empty THStack")
    for member in members:
        _require_yield(member.classname, f"a member of {source}", None)
    return [(str(member.member("fName")), member) for member in members]


def is_open_tree(given: Any) -> bool:
    return hasattr(given, "object_path") and getattr(given, "classname", "").startswith(_TREES)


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
