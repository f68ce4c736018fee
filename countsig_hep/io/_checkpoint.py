"""The finished points of a grid, kept so that an interrupted run resumes.

Format 1 is JSON Lines: a header, then one {"key", "observed", "expected", "alarms"} per point.
For an exclusion, "observed" holds the CLs values and "expected" the limit, if there is one.
The key is a digest of everything that the point depends on, so a stale entry is never used.
"computed_by" is the package's version; entries without it are from 0.1.0.
"alarm_codes" has the code of each alarm; entries before 0.3.0 have none.
"drawn_seed" is the seed that a run with seed=None has drawn; other runs leave it out.
"""

import json
import os
from pathlib import Path
from typing import Any

from countsig_hep import __version__
from countsig_hep.core import InputError
from countsig_hep.io._files import PathLike, write_atomically

_FIRST_RELEASE = "0.1.0"
_HEADER = {"format": "countsig-grid-checkpoint", "version": 1}


class Checkpoint:
    """The file's `entries` by their keys. Without a `path` there are none, and none is kept."""

    def __init__(self, path: PathLike | None) -> None:
        self.path = None if path is None else Path(path)
        self.entries: dict[str, dict[str, Any]] = {}
        if self.path is None:
            return
        try:
            lines = self.path.read_bytes().splitlines() if self.path.exists() else []
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        if not lines:
            write_atomically(self.path, json.dumps(_HEADER))
        elif _parse(lines[0]) != _HEADER:
            raise InputError(
                f"{self.path} is not a grid checkpoint of format version 1; it is left as it is. "
                f"Name another file"
            )
        for entry in map(_parse, lines[1:]):
            if entry.keys() >= {"key", "observed", "expected", "alarms"}:
                self.entries[entry["key"]] = {"computed_by": _FIRST_RELEASE, **entry}

    def add(self, key: str, results: dict[str, Any]) -> None:
        if self.path is None:
            return
        # The line break comes first, so that a line torn by a kill does not spoil the next.
        line = "\n" + json.dumps({"key": key, **results, "computed_by": __version__})
        try:
            with open(self.path, "a", encoding="utf-8") as stream:
                stream.write(line)
        except OSError as error:
            raise InputError(f"cannot write {os.fspath(self.path)}: {error.strerror}") from None


def _parse(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}
