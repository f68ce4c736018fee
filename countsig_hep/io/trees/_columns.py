"""A value for each event, or a list of them, as flat arrays."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import Bools, Ints
from countsig_hep.io.trees._syntax import ExpressionError


class Column(NamedTuple):
    values: Any  # one number for all events, or a flat array
    # For each depth of lists: where each list starts in the next depth, and where the last ends.
    offsets: tuple[Ints, ...] = ()
    # The events that lack an entry with a fixed index; TTree::Draw drops them.
    lacking: Bools | None = None
    # The events in which the value depends on an entry that they lack.
    undecided: Bools | None = None

    @property
    def incomplete(self) -> Bools | None:
        return union([self.lacking, self.undecided])

    @property
    def bounds(self) -> Ints:
        """Where the values of each event start, and where the last one's end."""
        return functools.reduce(lambda outer, inner: inner[outer], self.offsets)

    def part(self, start: int, stop: int) -> "Column":
        """These events of a column that was read from a file."""
        offsets = []
        for each in self.offsets:
            offsets.append(each[start : stop + 1] - each[start])
            start, stop = each[start], each[stop]
        return Column(self.values[start:stop], tuple(offsets))


def offsets_of(lengths: Any) -> Ints:
    offsets = np.zeros(len(lengths) + 1, dtype=np.intp)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def union(masks: Iterable[Bools | None]) -> Bools | None:
    given = [mask for mask in masks if mask is not None]
    return functools.reduce(np.logical_or, given) if given else None


def aligned(columns: Sequence[Column]) -> tuple[list[Any], Column]:
    """The values, with an event's own repeated along its list; and a column for their result."""
    lists = [column for column in columns if column.offsets]
    offsets = lists[0].offsets if lists else ()
    if not all(_same_lists(column.offsets, offsets) for column in lists):
        raise ExpressionError(
            "combines lists that differ in length in some events, of which TTree::Draw would use "
            "the shorter; take their entries one by one, as in x[0]"
        )
    values = [
        np.repeat(column.values, np.diff(lists[0].bounds))
        if lists and not column.offsets and np.ndim(column.values)
        else column.values
        for column in columns
    ]
    lacking = union(column.lacking for column in columns)
    undecided = union(column.undecided for column in columns)
    return values, Column(None, offsets, lacking, undecided)


def _same_lists(one: tuple[Ints, ...], other: tuple[Ints, ...]) -> bool:
    return one is other or (len(one) == len(other) and all(map(np.array_equal, one, other)))


def entry(column: Column, index: Any) -> tuple[Column, Bools]:
    """Each event's entry at `index`, and the events without one. Those get 0, or an empty list."""
    outer, *deeper = column.offsets
    present = (index >= 0) & (index < np.diff(outer))
    chosen = (outer[:-1] + index)[present]
    if not deeper:
        values = np.zeros(present.size, dtype=column.values.dtype)
        values[present] = column.values[chosen]
        return Column(values), ~present
    offsets: list[Ints] = []
    for each in deeper:
        lengths = each[chosen + 1] - each[chosen]
        packed = offsets_of(lengths)
        chosen = np.repeat(each[chosen] - packed[:-1], lengths) + np.arange(packed[-1])
        offsets.append(packed)
    offsets[0] = offsets[0][offsets_of(present)]
    return Column(column.values[chosen], tuple(offsets)), ~present


def reduced(function: np.ufunc, values: Any, bounds: Ints) -> Any:
    """`function` over the values of each event; 0 for an event that has none."""
    filled = bounds[1:] > bounds[:-1]
    result = np.zeros(filled.size, dtype=values.dtype)
    if values.size:
        result[filled] = function.reduceat(values, bounds[:-1][filled])
    return result
