"""The events of a tree in steps, each with a bounded number of values from every branch."""

from collections.abc import Iterator, Mapping

import numpy as np

from countsig_hep.io.trees._columns import Column
from countsig_hep.io.trees._leaves import Leaf

# Of one branch in one step, so that the arithmetic stays in the processor's cache. An event that
# has more is a step of its own.
_MOST_VALUES = 2**17


class _Stream:
    """Holds one run of a leaf, so that no basket is unpacked twice."""

    def __init__(self, leaf: Leaf) -> None:
        self._leaf, self._ends = leaf, iter(leaf.run_ends().tolist())
        self._first = self._end = 0
        self._run = Column(None)

    def reach(self, start: int) -> int:
        """The entry up to which a step from `start` can go."""
        if start == self._end:
            self._run = Column(None)  # Frees the last run before the next is read.
            self._first, self._end = start, next(end for end in self._ends if end > start)
            self._run = self._leaf.read(self._first, self._end)
            self._bounds = self._run.bounds if self._run.offsets else None
        if self._bounds is None:
            return self._end
        most = self._bounds[start - self._first] + _MOST_VALUES
        events = int(np.searchsorted(self._bounds, most, side="right")) - 1
        return max(self._first + events, start + 1)

    def take(self, start: int, stop: int) -> Column:
        return self._run.part(start - self._first, stop - self._first)


def steps(leaves: Mapping[str, Leaf], entries: int) -> Iterator[tuple[range, dict[str, Column]]]:
    """Each step's entries, and its values by name."""
    streams = {name: _Stream(leaf) for name, leaf in leaves.items()} if entries else {}
    start = 0
    while start < entries:
        stop = min(entries, start + _MOST_VALUES, *(x.reach(start) for x in streams.values()))
        yield range(start, stop), {name: x.take(start, stop) for name, x in streams.items()}
        start = stop
