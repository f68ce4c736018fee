"""The bins of an ordinary TH1F or TH1D, straight from its bytes.

A card names thousands of histograms, and uproot spends a millisecond on the axes and the styles of
each. ROOT writes the length of such a part before it, so it can be skipped. Anything unusual is
left to uproot.
"""

import struct
from typing import Any

import numpy as np

from countsig_hep.core import Floats

_CONTENT_TYPES = {"TH1F": ">f4", "TH1D": ">f8"}
# By the version of TH1: the bytes after the size of a fill buffer, if that is 0.
_TAIL_BYTES = {7: 5, 8: 9}
# Two shorts for drawing bars, and eight doubles from fEntries to fNormFactor.
_SUMMARY_BYTES = 2 * 2 + 8 * 8
_LENGTH_FLAG = 0x40000000


def plain_histogram(entry: Any) -> tuple[Floats, Floats, Floats] | None:
    """(contents, variances, edges) under uproot's TKey, without flow bins; None if unusual."""
    if entry.fClassName not in _CONTENT_TYPES:
        return None
    chunk, cursor = entry.get_uncompressed_chunk_cursor()
    raw = bytes(chunk.remainder(cursor.index, cursor, {}))
    try:
        return _bins(_Reader(raw), _CONTENT_TYPES[entry.fClassName])
    except (ValueError, struct.error):
        return None


class _Reader:
    def __init__(self, raw: bytes) -> None:
        self.raw = raw
        self.at = 0

    def numbers(self, layout: str) -> tuple[Any, ...]:
        found = struct.unpack_from(layout, self.raw, self.at)
        self.at += struct.calcsize(layout)
        return found

    def enter(self) -> tuple[int, int]:
        """Step into an object, and give (where it ends, its version)."""
        start = self.at
        length, version = self.numbers(">IH")
        _expect(length & _LENGTH_FLAG)
        return start + 4 + length - _LENGTH_FLAG, version

    def skip(self, objects: int) -> None:
        for _ in range(objects):
            self.at, _ = self.enter()

    def array(self, dtype: str) -> Floats:
        (size,) = self.numbers(">I")
        values = np.frombuffer(self.raw, dtype, size, self.at)
        self.at += values.nbytes
        return values.astype(np.float64)


def _expect(condition: object) -> None:
    if not condition:
        raise ValueError("not the usual layout")


def _bins(reader: _Reader, dtype: str) -> tuple[Floats, Floats, Floats]:
    end, _ = reader.enter()
    end_of_th1, version = reader.enter()
    _expect(version in _TAIL_BYTES)
    reader.skip(4)  # The name, and the styles of line, fill and marker.
    (cells,) = reader.numbers(">i")

    end_of_axis, _ = reader.enter()
    reader.skip(2)  # Its name and its style.
    bins, low, high = reader.numbers(">idd")
    # Without a range, ROOT has not yet chosen the bins.
    _expect(bins > 0 and cells == bins + 2 and low < high)
    edges = reader.array(">f8")  # Empty if the bins are equal.
    reader.at = end_of_axis
    reader.skip(2)  # The y and z axes.

    reader.at += _SUMMARY_BYTES
    reader.array(">f8")  # The contour levels.
    sumw2 = reader.array(">f8")
    (option_length,) = reader.numbers(">B")
    reader.at += option_length
    reader.skip(1)  # The fitted functions.
    (buffered,) = reader.numbers(">i")
    _expect(buffered == 0 and reader.at + _TAIL_BYTES[version] == end_of_th1)

    reader.at = end_of_th1
    contents = reader.array(dtype)
    _expect(reader.at == end and contents.size == cells and sumw2.size in (0, cells))
    variances = np.where(sumw2 > 0, sumw2, 0.0) if sumw2.size else np.abs(contents)
    if edges.size != bins + 1:
        edges = np.linspace(low, high, bins + 1)
    return contents[1:-1], variances[1:-1], edges
