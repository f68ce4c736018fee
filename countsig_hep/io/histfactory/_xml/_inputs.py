"""Finding the files that a configuration names, and the histograms in them."""

import contextlib
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import Floats, InputError, Note, listing, nearest, read_histogram
from countsig_hep.io._opening import URL, explained, opened
from countsig_hep.io.datacard._th1 import plain_histogram
from countsig_hep.io.histfactory._conventions import LARGEST_NUMBER, SizeBudget
from countsig_hep.io.histfactory._xml._elements import XmlElement

MAX_HISTOGRAM_BYTES = 64 * 2**20  # of one histogram, unpacked
# Systems allow about 256 open files, and a model may name one for each variation.
_MOST_OPEN_FILES = 64


class FileFinder:
    """ROOT's paths start from the folder in which it was run, which the XML does not record."""

    def __init__(self, folder: str) -> None:
        self.own = Path(os.path.abspath(folder))
        self.bases = [self.own, *self.own.parents]
        # Seen from elsewhere, the working folder may well hold another model's files.
        working = Path.cwd()
        if working in self.bases:
            self.bases.remove(working)
            self.bases.insert(0, working)
        else:
            self.bases.append(working)
        self.found: dict[str, str] = {}
        self.doubtful: list[str] = []

    def find(self, name: str, element: XmlElement) -> str:
        if name not in self.found:
            self.found[name] = self._search(name, element)
        return self.found[name]

    def _search(self, name: str, element: XmlElement) -> str:
        if URL.match(name):
            raise element.error(f"{name} is remote; copy it, and name the copy")
        given = os.path.expanduser(os.path.expandvars(name))
        bases = [base for base in self.bases if os.path.isfile(base / given)]
        if not bases:
            return self._moved(name, element)
        path = bases[0] / given
        if not all(os.path.samefile(path, base / given) for base in bases):
            self.doubtful.append(str(path))
        if not self.found and not os.path.isabs(given):
            # The first file shows where ROOT was run.
            self.bases.remove(bases[0])
            self.bases.insert(0, bases[0])
        return str(path)

    def _moved(self, name: str, element: XmlElement) -> str:
        path = self.own / os.path.basename(name)
        if not os.path.isfile(path):
            raise element.error(
                f"the file {name!r:.200} is not in the working folder, nor in the XML's folder or "
                f"one above it"
            )
        self.doubtful.append(str(path))
        return str(path)

    def notes(self) -> list[Note]:
        if not self.doubtful:
            return []
        text = (
            f"Some paths in the XML fit several files, or only by their last part. "
            f"These were read: {listing(self.doubtful)}."
        )
        return [Note("xml_files", text)]


class HistogramPlace(NamedTuple):
    """Elements inherit the file and the path from their parents."""

    file: str = ""
    path: str = ""
    name: str = ""

    def within(self, element: XmlElement) -> "HistogramPlace":
        file = element.get("InputFile", self.file)
        return HistogramPlace(file, element.get("HistoPath", self.path), element.get("HistoName"))

    def side(self, element: XmlElement, side: str) -> "HistogramPlace":
        """Of a HistoSys, for "Low" or "High"."""
        file = element.get(f"HistoFile{side}", self.file)
        path = element.get(f"HistoPath{side}", self.path)
        return HistogramPlace(file, path, element.get(f"HistoName{side}"))


class InputHistogram(NamedTuple):
    """Without the flow bins, and flat, with x running fastest."""

    values: Floats
    errors: Floats
    edges: list[Floats]  # of each axis
    precision: str  # the last letter of its class
    name: str  # for messages

    @property
    def shape(self) -> list[int]:
        return [len(edges) - 1 for edges in self.edges]

    @property
    def is_whole(self) -> bool:
        return self.precision not in "FD"

    def rounded(self, values: Floats) -> Floats:
        """As a copy of this histogram would hold them."""
        if self.is_whole:
            return np.trunc(values)
        return values.astype(np.float32).astype(np.float64) if self.precision == "F" else values


class HistogramFiles(contextlib.ExitStack):
    """Keeps the ROOT files open until its `with` block ends."""

    def __init__(self, finder: FileFinder, budget: SizeBudget) -> None:
        super().__init__()
        self.finder = finder
        self.budget = budget
        self._open: dict[str, Any] = {}

    def read(self, place: HistogramPlace, element: XmlElement) -> InputHistogram:
        if not (place.file and place.name):
            raise element.error(f"it names no {'histogram' if place.file else 'file'}")
        path = self.finder.find(place.file, element)
        key = "/".join(filter(None, f"{place.path}/{place.name}".split("/")))
        try:
            with explained(path):
                histogram = _histogram(self._directory(path), place.file, key)
        except InputError as error:
            raise element.error(str(error)) from None
        self.budget.add_yields(histogram.values.size)
        return histogram

    def _directory(self, path: str) -> Any:
        if path not in self._open:
            if len(self._open) >= _MOST_OPEN_FILES:
                self.close()
                self._open.clear()
            # A histogram is read sooner than it is handed over by a thread.
            options = {"use_threads": False, "object_cache": None}
            self._open[path] = self.enter_context(opened(path, **options))
        return self._open[path]


def _histogram(directory: Any, file: str, key: str) -> InputHistogram:
    name = f"{file}:{key}"
    try:
        entry = directory.key(key)
    except KeyError:
        hint = nearest(key[:200], directory.keys(cycle=False))
        raise InputError(f"{file} has no histogram {key!r:.200}; {hint}") from None
    if not re.fullmatch(r"TH[123][CSILFD]", entry.fClassName):
        raise InputError(f"{name} is a {entry.fClassName}, not a TH1, TH2 or TH3")
    if entry.fObjlen > MAX_HISTOGRAM_BYTES:
        raise InputError(f"{name} is larger than the limit of {MAX_HISTOGRAM_BYTES // 2**20} MiB")

    if plain := plain_histogram(entry):
        values, variances = plain[:2]
        edges = [plain[2]]
    else:
        binned = read_histogram(entry.get(), name)
        values = binned.values.ravel(order="F")
        variances = binned.variances.ravel(order="F")
        edges = [axis.edges for axis in binned.axes]
    if not edges or not all(np.isfinite(x).all() and (np.diff(x) > 0).all() for x in edges):
        raise InputError(f"{name} has no range, or edges that do not rise")
    if not (np.abs(values) < LARGEST_NUMBER).all():
        raise InputError(f"{name} has a content that is not finite")
    return InputHistogram(values, np.sqrt(np.abs(variances)), edges, entry.fClassName[-1], name)
