"""A histogram as plain arrays, and matching the bins of several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from countsig_hep.core._errors import InputError, listing
from countsig_hep.core._types import Floats

# A scan of windows names each edge many times. On a longer axis the texts would fill the memory.
_MOST_KEPT_TEXTS = 100_000


@dataclass(frozen=True)
class Axis:
    edges: Floats  # bin numbers, where the bins have labels
    labels: list[str] | None = None
    name: str = ""
    title: str = ""
    # Whether the first and the last bin hold the underflow and the overflow.
    open_below: bool = False
    open_above: bool = False

    @property
    def size(self) -> int:
        return self.edges.size - 1

    @cached_property
    def limits(self) -> Floats:
        """The edges, infinite at an open end."""
        limits = self.edges.copy()
        limits[[0, -1]] = np.where(
            [self.open_below, self.open_above], [-np.inf, np.inf], limits[[0, -1]]
        )
        return limits

    def describe(self, first: int, end: int) -> str:
        """The selection of the bins from `first` up to `end`."""
        if self.labels is not None:
            return " to ".join(dict.fromkeys((self.labels[first], self.labels[end - 1])))
        if self.size <= _MOST_KEPT_TEXTS:
            low, high = self._texts[first], self._texts[end]
        else:
            low, high = _edge_text(self.limits[first]), _edge_text(self.limits[end])
        title = self.title or self.name
        if low and high:
            return f"{low} <= {title} < {high}"
        return f"{title} >= {low}" if low else f"{title} < {high}" if high else f"any {title}"

    @cached_property
    def _texts(self) -> list[str]:
        return list(map(_edge_text, self.limits))


def _edge_text(limit: float) -> str:
    return f"{limit:g}" if math.isfinite(limit) else ""


@dataclass(frozen=True)
class Binned:
    axes: tuple[Axis, ...]  # none for a total
    # [(value, variance), bins...], with an underflow and an overflow bin on every axis.
    content: Floats
    # Without Sumw2, ROOT gives the content as the variance: right only for unweighted counts.
    has_sumw2: bool = True
    # A plain array, which takes the axes of any histogram of its shape.
    bare: bool = False
    # Whole numbers from NumPy, which are their own variances only if the events had no weights.
    assumes_counts: bool = False

    @property
    def inner(self) -> tuple[slice, ...]:
        return (slice(1, -1),) * len(self.axes)

    @property
    def values(self) -> Floats:
        return np.asarray(self.content[0][self.inner])

    @property
    def variances(self) -> Floats:
        return np.asarray(self.content[1][self.inner])


def matching(named: Sequence[tuple[str, Binned]]) -> list[Binned]:
    """Each with the axes and labels in the order of the first; other binnings are refused."""
    models = sorted(((name, h) for name, h in named if h.axes), key=lambda each: each[1].bare)
    return [_like(*models[0], name, other) if other.axes else other for name, other in named]


def _like(model_name: str, model: Binned, name: str, other: Binned) -> Binned:
    if other.bare and other.values.shape == model.values.shape:
        return replace(other, axes=model.axes, bare=model.bare)
    order = _axis_order(model.axes, other.axes)
    axes, content = (
        [other.axes[i] for i in order],
        other.content.transpose(0, *(1 + i for i in order)),
    )
    if len(axes) != len(model.axes) or not all(map(_same_bins, model.axes, axes)):
        raise InputError(
            f"binnings differ: {model_name} has {_describe(model)}, but {name} has "
            f"{_describe(other)}"
        )
    for dimension, (wanted, axis) in enumerate(zip(model.axes, axes, strict=True), 1):
        if wanted.labels and axis.labels and wanted.labels != axis.labels:
            place = {label: i for i, label in enumerate(axis.labels, 1)}
            content = content.take([0, *(place[label] for label in wanted.labels), -1], dimension)
    return replace(other, axes=model.axes, content=content)


def _axis_order(wanted: Sequence[Axis], axes: Sequence[Axis]) -> list[int]:
    """By name, or by title where ROOT gives no names; otherwise as they are."""
    for key in ("name", "title"):
        ours, theirs = ([getattr(axis, key) for axis in each] for each in (wanted, axes))
        if ours != theirs and sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
            return [theirs.index(name) for name in ours]
    return list(range(len(axes)))


def _same_bins(one: Axis, two: Axis) -> bool:
    if one.labels or two.labels:
        return sorted(one.labels or ()) == sorted(two.labels or ())
    if one.size != two.size:
        return False
    if one.edges is two.edges:
        return True
    # Edges that passed through float32 still count as equal.
    slack = 1e-4 * np.diff(one.edges).min()
    return bool(np.allclose(one.edges, two.edges, rtol=0, atol=slack if slack < np.inf else 0))


def _describe(histogram: Binned) -> str:
    parts = []
    for axis in histogram.axes:
        edges = [f"{edge:g}" for edge in axis.edges]
        shown = edges if len(edges) <= 9 else [*edges[:4], "...", *edges[-2:]]
        detail = f"labels {listing(axis.labels)}" if axis.labels else f"edges {', '.join(shown)}"
        parts.append(f"{axis.size} bins ({detail})")
    return " by ".join(parts)


def label_index(axes: Sequence[Axis], label: str, name: str) -> int:
    """On the first axis."""
    labels = axes[0].labels if axes else None
    if labels is None:
        raise InputError(
            f"{name} does not start with a labelled axis; a label on any axis is chosen as in "
            f"'file.root:name[{label}]'"
        )
    if label not in labels:
        raise InputError(f"{name} has no bin labelled '{label}'; it has {listing(labels, 12)}")
    return labels.index(label)
