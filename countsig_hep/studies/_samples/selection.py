"""Which bins of a study's histograms are used, and how they are merged."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from countsig_hep.core import Axis, Floats, InputError, Ints, Note, label_index, whole_number

Range = tuple[float, float] | str | None


class Selection:
    """The range on the first axis, and then the rebinning of each."""

    def __init__(
        self, axes: Sequence[Axis], bin_range: Range, rebin: Any, notes: list[Note]
    ) -> None:
        if not axes and bin_range is not None:
            raise InputError(f"range needs histograms, and all yields are numbers; got {bin_range}")
        if not axes and rebin is not None:
            text = "rebin (--rebin) had no effect, because no yield has bins."
            notes.append(Note("idle_option", text))
        spans = (
            [_span(axes, bin_range, notes), *((0, axis.size) for axis in axes[1:])] if axes else []
        )
        self.axes: list[Axis] = []
        self._edges: list[Ints] = []
        for axis, (first, end), factor in zip(axes, spans, _factors(rebin, axes), strict=True):
            edges = np.append(np.arange(first, end, factor), end)
            labels = axis.labels and [axis.describe(*pair) for pair in itertools.pairwise(edges)]
            self._edges.append(edges)
            self.axes.append(
                replace(
                    axis,
                    edges=axis.edges[edges],
                    labels=labels,
                    open_below=axis.open_below and first == 0,
                    open_above=axis.open_above and end == axis.size,
                )
            )

    def __call__(self, layers: Floats) -> Floats:
        for dimension, edges in enumerate(self._edges, 1):
            if edges.size <= layers.shape[dimension]:  # Otherwise every bin stays as it is.
                before_end = layers[(*[slice(None)] * dimension, slice(edges[-1]))]
                layers = np.add.reduceat(before_end, edges[:-1], dimension)
        return layers


def _factors(rebin: Any, axes: Sequence[Axis]) -> list[int]:
    given = list(rebin) if isinstance(rebin, list | tuple) else [1 if rebin is None else rebin]
    factors = [whole_number("rebin", factor, 1) for factor in given]
    if len(factors) == 1 or not axes:
        return factors[:1] * len(axes)
    if len(factors) != len(axes):
        raise InputError(
            f"rebin needs one factor, or one for each of the {len(axes)} axes; got {rebin}"
        )
    return factors


def _span(axes: Sequence[Axis], bin_range: Range, notes: list[Note]) -> tuple[int, int]:
    """The bins of the first axis that the range means."""
    axis, (first, end) = axes[0], (0, axes[0].size)
    if isinstance(bin_range, str):
        first = label_index(axes, bin_range, "range: the histogram")
        end = first + 1
    elif bin_range is not None:
        first, end = _nearest_edges(axis, bin_range, notes)
        if np.any(
            np.isinf(axis.limits[[first, end]]) & np.isfinite(np.array(bin_range, dtype=float))
        ):
            text = f"With flow (--flow), the range is open-ended: {axis.describe(first, end)}."
            notes.append(Note("open_range", text))
    if axis.labels is not None and end - first > 1:
        text = (
            f"The labelled bins {axis.describe(first, end)} are taken as separate events. For a "
            f"cut flow, choose one step: 'file.root:cutflow[{axis.labels[end - 1]}]'."
        )
        notes.append(Note("labelled_bins_added", text))
    return first, end


def _nearest_edges(axis: Axis, bin_range: Any, notes: list[Note]) -> tuple[int, int]:
    if axis.labels is not None:
        raise InputError(f"range must be a bin's label on a labelled axis; got {bin_range}")
    try:
        low, high = map(float, bin_range)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise InputError(f"range must be two numbers, low < high; got {bin_range}")
    edges, wanted = axis.edges, np.array([low, high])
    inside = np.clip(wanted, edges[0], edges[-1])
    first, end = np.abs(edges - inside[:, None]).argmin(axis=1)
    if first == end:
        raise InputError(
            f"range {low:g} to {high:g} holds no bin: the nearest edge to both ends is "
            f"{edges[first]:g}, on an axis from {edges[0]:g} to {edges[-1]:g}"
        )
    if np.any(
        np.isfinite(wanted) & (np.abs(wanted - edges[[first, end]]) > 1e-6 * np.diff(edges).min())
    ):
        text = (
            f"The range {low:g} to {high:g} is off the bin edges; "
            f"{edges[first]:g} to {edges[end]:g} was used."
        )
        notes.append(Note("range_off_edges", text))
    return int(first), int(end)
