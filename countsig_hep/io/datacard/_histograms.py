"""The histogram that a card's `shapes` lines name for a process, a channel and a variation."""

import contextlib
import os
import re
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import Floats, InputError, nearest, read_histogram
from countsig_hep.io.datacard._card import Card, CardLine
from countsig_hep.io.datacard._differences import CombineDifferences
from countsig_hep.io.datacard._th1 import plain_histogram

_DATA_FRAMES = (".csv", ".json", ".html", ".pkl", ".xlsx", ".h5", ".parquet")
_KEYWORD = re.compile(r"\$(PROCESS|CHANNEL|SYSTEMATIC|MASS|[A-Za-z]+)")
# Systems allow about 256 open files, and a card may name one for each variation.
_MOST_OPEN_FILES = 64


class Template(NamedTuple):
    """The bins of a TH1, without underflow and overflow."""

    values: Floats
    errors: Floats
    edges: Floats
    name: str  # for messages
    line: CardLine


class Histograms(contextlib.ExitStack):
    """Keeps the ROOT files open until its `with` block ends."""

    def __init__(
        self, card: Card, folder: str, mass: str | None, differences: CombineDifferences
    ) -> None:
        super().__init__()
        self.card, self.folder, self.mass, self.differences = card, folder, mass, differences
        self.used_mass = False
        self.paths: set[str] = set()
        self._open: dict[str, Any] = {}
        self._read: dict[tuple[str, str], Template] = {}

    def nominal(self, channel: str, process: str) -> Template | None:
        """None where the card has only a count: without `shapes` lines, or with FAKE."""
        if not self.card.shapes:
            return None
        line = self._line(channel, process)
        if line.words[3] == "FAKE":
            return None
        return self._find(line, line.words[4], channel, process, "")

    def variation(self, channel: str, process: str, name: str) -> Template:
        line = self._line(channel, process)
        if len(line.words) < 6:
            raise _Missing(line, f"this 'shapes' line names no histogram for the variation {name}")
        return self._find(line, line.words[5], channel, process, name)

    def has_variation(self, channel: str, process: str, name: str) -> bool:
        try:
            self.variation(channel, process, name)
        except _Missing:
            return False
        return True

    def _line(self, channel: str, process: str) -> CardLine:
        for key in ((channel, process), (channel, "*"), ("*", process), ("*", "*")):
            if key in self.card.shapes:
                return self.card.shapes[key]
        raise next(iter(self.card.shapes.values())).error(
            f"no 'shapes' line matches process '{process}' in channel '{channel}'; for a counting "
            f"channel, add 'shapes * {channel} FAKE'"
        )

    def _find(
        self, line: CardLine, key: str, channel: str, process: str, variation: str
    ) -> Template:
        if ":" in key:
            raise line.error(
                f"the shape {key!r:.60} is in a RooWorkspace or a tree; only TH1 can be read"
            )
        if line.words[3].endswith(_DATA_FRAMES):
            raise line.error(f"{line.words[3]} is a data frame; only TH1 in ROOT files can be read")
        keywords = {"PROCESS": process, "CHANNEL": channel, "SYSTEMATIC": variation}
        file, key = (self._expand(text, keywords, line) for text in (line.words[3], key))
        if (file, key) not in self._read:
            try:
                self._read[file, key] = self._template(file, key, line)
            except InputError:
                raise
            except Exception as error:  # uproot and its decompressors raise many types.
                detail = " ".join(str(error).split())[:160]
                raise line.error(
                    f"cannot read '{key}' from {file}: {type(error).__name__}: {detail}"
                ) from error
        return self._read[file, key]._replace(line=line)

    def _expand(self, text: str, keywords: dict[str, str], line: CardLine) -> str:
        def value(match: re.Match[str]) -> str:
            if match[1] in keywords:
                return keywords[match[1]]
            if match[1] != "MASS":
                raise line.error(
                    f"the keyword {match[0]} is not known; write its value in the card"
                )
            if self.mass is None:
                raise line.error("this line uses $MASS: give the mass, with --mass or mass=")
            self.used_mass = True
            return self.mass

        return _KEYWORD.sub(value, text)

    def _template(self, file: str, key: str, line: CardLine) -> Template:
        directory, name = self._directory(file, line), f"{file}:{key}"
        try:
            entry = directory.key(key)
        except KeyError:
            raise _Missing(line, f"{file} has no histogram '{key}'", key, directory) from None
        if not re.fullmatch(r"TH1[CSILFD]", entry.fClassName):
            raise line.error(f"{name} is a {entry.fClassName}; only TH1 can be read")
        bins = plain_histogram(entry)
        if bins is None:
            histogram = read_histogram(entry.get(), name)
            edges = histogram.axes[0].edges
            bins = np.ravel(histogram.values), np.ravel(histogram.variances), edges
        values, variances, edges = bins
        if not (np.isfinite(values).all() and np.isfinite(variances).all()):
            raise line.error(f"{name} has a content or an error that is not finite")
        return Template(values, np.sqrt(np.abs(variances)), edges, name, line)

    def _directory(self, file: str, line: CardLine) -> Any:
        import uproot  # Slow to import, and counting cards have no use for it.

        if file in self._open:
            return self._open[file]
        paths = [path for path in (file, os.path.join(self.folder, file)) if os.path.isfile(path)]
        if not paths:
            raise _Missing(line, f"the file {file} is neither in the working folder nor the card's")
        if not os.path.samefile(paths[0], paths[-1]):
            self.differences.add("two_files", file)
        if len(self._open) >= _MOST_OPEN_FILES:
            self.close()
            self._open.clear()
        # As a stream, so that nothing in the name is taken for a protocol or a key.
        stream = self.enter_context(open(paths[0], "rb"))  # noqa: SIM115
        if stream.read(4) != b"root":
            raise line.error(f"{file} is not a ROOT file")
        self.paths.add(paths[0])
        # A histogram is read sooner than it is handed over by a thread.
        directory = uproot.open(stream, array_cache=None, use_threads=False)
        self._open[file] = self.enter_context(directory)
        return self._open[file]


class _Missing(InputError):
    """For `shape?` this is routine, so the nearest names are sought only for a message."""

    def __init__(self, line: CardLine, cause: str, key: str = "", directory: Any = None) -> None:
        super().__init__(str(line.error(cause)))
        self.key, self.directory = key, directory


def explained(error: InputError, needed_by: CardLine | None = None) -> InputError:
    """`error` with the nearest names if a histogram is missing. Its file must still be open."""
    if not isinstance(error, _Missing):
        return error
    hint = ""
    with contextlib.suppress(Exception):  # A damaged file gives no hint.
        hint = f"; {nearest(error.key, error.directory.keys(cycle=False))}"
    user = f" ('{needed_by.words[0]}' on line {needed_by.number} needs it)" if needed_by else ""
    return InputError(f"{error}{user}{hint}")
