"""Finding the histograms that `file.root:path` names, or saying why there are none."""

import contextlib
import difflib
import os
import re
from collections.abc import Iterator
from typing import Any

from countsig_hep.core import InputError, listing

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://[^/]*")
_DRIVE = re.compile(r"[A-Za-z]:[\\/]")
_COUNTS = re.compile(r"TH[123][CSILFD]")
_NOT_YIELDS = {
    "TProfile": "a profile: its bins hold means",
    "TEfficiency": "an efficiency: it holds ratios",
    "TGraph": "a graph: it holds points",
    "TTree": "a tree: fill a histogram from it first",
    "TNtuple": "a tree: fill a histogram from it first",
    "ROOT::RNTuple": "a tree: fill a histogram from it first",
}


def split_source(source: str) -> tuple[str, str]:
    """(file, key). Either may hold colons, so a file that exists decides."""
    prefix = _URL.match(source) or _DRIVE.match(source)
    colons = [i for i in range(prefix.end() if prefix else 0, len(source)) if source[i] == ":"]
    existing = [i for i in (*colons, len(source)) if os.path.isfile(os.path.expanduser(source[:i]))]
    named = [i for i in colons if source[:i].lower().endswith(".root")]
    at = (existing or named or colons or [len(source)])[-1]
    return source[:at], source[at + 1 :]


def read_histograms(source: str) -> tuple[list[Any], str | None]:
    """The uproot histograms at `source` (several for a stack), and the bin label asked for."""
    path, key = split_source(source)
    with _opened(path) as directory:
        classes = directory.classnames(cycle=False) | directory.classnames(cycle=True)
        key, label = re.sub("/+", "/", key.strip()).strip("/"), None
        if key not in classes and (match := re.fullmatch(r"(.+?)\[(.+)\]", key)):
            key, label = match.groups()
        names = [name for name, kind in classes.items() if ";" not in name and _is_yield(kind)]
        if not key:
            raise InputError(f"name a histogram, as in {path}:path/to/histogram; {_offer(names)}")
        if key not in classes:
            raise InputError(f"{path} has no key '{key}'; {_nearest(key, list(classes), names)}")
        entry = directory.key(key)
        kind = entry.fClassName
        if kind.startswith("TDirectory"):
            inside = [name for name in names if name.startswith(key.partition(";")[0] + "/")]
            raise InputError(f"{source} is a directory, not a histogram; {_offer(inside)}")
        _require_yield(kind, source)
        found = entry.get()
        members = list(found.member("fHists") or ()) if kind == "THStack" else [found]
        if not members:
            raise InputError(f"{source} is an empty THStack")
        for member in members:
            _require_yield(member.classname, f"a member of {source}")
        return members, label


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    import uproot  # Slow to import, and commands on workspaces have no use for it.

    try:
        with contextlib.ExitStack() as stack:
            if _URL.match(path):
                yield stack.enter_context(uproot.open({path: None}))
                return
            # As a stream, so that no colon in the name is taken for a protocol or a key.
            stream = stack.enter_context(open(os.path.expanduser(path), "rb"))
            if stream.read(4) != b"root":
                raise InputError(f"{path} is not a ROOT file")
            size = os.fstat(stream.fileno()).st_size
            wide = int.from_bytes(stream.read(8)[:4], "big") >= 1_000_000
            end = int.from_bytes(stream.read(8 if wide else 4), "big")
            if size < max(end, 100):
                raise InputError(f"{path} is truncated: it ends after {size} bytes")
            yield stack.enter_context(uproot.open(stream))
    except InputError:
        raise
    except Exception as error:  # uproot, its decompressors and its protocols raise many types.
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        cause = "" if _URL.match(path) else "the file is damaged: "
        detail = " ".join(str(error).split())[:200]
        raise InputError(f"cannot read {path}: {cause}{type(error).__name__}: {detail}") from error


def _is_yield(kind: str) -> bool:
    return kind == "THStack" or bool(_COUNTS.fullmatch(kind))


def _require_yield(kind: str, source: str) -> None:
    if not _is_yield(kind):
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
