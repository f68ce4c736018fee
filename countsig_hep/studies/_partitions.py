"""The best division of a row of bins into k wider ones, by dynamic programming.

With score(i, j) the Z^2 of the bins from edge i up to edge j, and -inf if that is not allowed,

    best(k, j) = max over i of [best(k - 1, i) + score(i, j)]

is the largest sum of k scores that cover the bins below edge j. It is exact, since a score does
not depend on how the other bins are merged.
"""

import numpy as np

from countsig_hep.core import Floats, Ints

# Without a number of bins, the fewest whose Z has this share of the highest are enough.
_ENOUGH = 0.99
# So many rows of the table are added at once: the sum stays in the processor's cache.
_BLOCK = 64


class Partitions:
    """From the Z of every window, in the order of a cut scan, and NaN for one that is skipped."""

    def __init__(self, z: Floats, size: int) -> None:
        self._size = size
        by_first_edge = np.full((size + 1, size + 1), -np.inf)
        by_first_edge[~np.tri(size + 1, dtype=bool)] = np.where(np.isnan(z), -np.inf, z**2)
        self._scores = np.ascontiguousarray(by_first_edge.T)  # [j, i]
        # For k = 0, 1, ...: best(k, j), and the edge i at which its last bin starts.
        self._best = [np.append(0.0, np.full(size, -np.inf))]
        self._starts = [np.zeros(size + 1, dtype=np.intp)]

    def z(self, bins: int) -> float | None:
        """The highest Z with this many bins; None if no such division is allowed."""
        if bins > self._size:
            return None
        while len(self._best) <= bins:
            if np.isneginf(self._best[-1]).all():
                return None
            self._add_a_bin()
        squared = self._best[bins][-1]
        return float(np.sqrt(squared)) if squared >= 0 else None

    def edges(self, bins: int) -> Ints:
        """Those that give `z(bins)`, as bin numbers."""
        while len(self._starts) <= bins:
            self._add_a_bin()
        edges = [self._size]
        for starts in self._starts[bins:0:-1]:
            edges.append(starts[edges[-1]])
        return np.array(edges[::-1])

    def overall_best(self) -> tuple[int, float] | None:
        """The number of bins with the highest Z, and that Z: the same recursion without k."""
        best = self._best[0].copy()
        bins = np.zeros(self._size + 1, dtype=int)
        for end in range(1, self._size + 1):
            sums = best[:end] + self._scores[end, :end]
            start = sums.argmax()
            best[end] = sums[start]
            bins[end] = bins[start] + 1
        return (int(bins[-1]), float(np.sqrt(best[-1]))) if best[-1] >= 0 else None

    def number_of_bins(self, asked: int | None) -> int | None:
        """The most that are allowed up to `asked`, or without that the fewest that are enough."""
        if asked is not None:
            counts = range(min(asked, self._size), 0, -1)
            return next((bins for bins in counts if self.z(bins) is not None), None)
        overall = self.overall_best()
        if overall is None:
            return None
        most, highest = overall
        enough = (
            bins
            for bins in range(1, most)
            if (z := self.z(bins)) is not None and z >= _ENOUGH * highest
        )
        return next(enough, most)

    def _add_a_bin(self) -> None:
        before = self._best[-1]
        lowest = len(self._best) - 1  # So many bins cannot end below this edge.
        starts = np.zeros(self._size + 1, dtype=np.intp)
        for first in range(lowest + 1, self._size + 1, _BLOCK):
            last = first + _BLOCK
            sums = self._scores[first:last, lowest:last] + before[lowest:last]
            starts[first:last] = lowest + sums.argmax(axis=1)
        self._starts.append(starts)
        self._best.append(before[starts] + self._scores[np.arange(self._size + 1), starts])
