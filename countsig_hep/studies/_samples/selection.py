"""Which bins of a study's histograms are used, and how they are merged."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from countsig_hep.core import Axis, Bools, Floats, InputError, Ints, Note, label_index, whole_number

Range = tuple[float, float] | str | None
# A number is taken for a bin edge within this share of the narrowest bin beside that edge.
_EDGE_SLACK = 1e-3


class Selection:
    """The range on the first axis, the rebinning of each axis, and the first one's own `edges`."""

    def __init__(
        self,
        axes: Sequence[Axis],
        bin_range: Range,
        rebin: Any,
        notes: list[Note],
        edges: Any = None,
    ) -> None:
        if not axes and bin_range is not None:
            raise InputError(f"range needs histograms, and all yields are numbers; got {bin_range}")
        if not axes and edges is not None:
            raise InputError("edges (--edges) needs histograms, and no yield has bins")
        if not axes and rebin is not None:
            text = "rebin (--rebin) had no effect, because no yield has bins."
            notes.append(Note("idle_option", text))
        spans = [(0, axis.size) for axis in axes]
        if axes:
            spans[0] = _span(axes, bin_range, notes)
        self._edges = [
            first + every_nth_edge(end - first, factor)
            for (first, end), factor in zip(spans, _factors(rebin, axes), strict=True)
        ]
        if edges is not None:
            available = self._edges[0]
            self._edges[0] = available[_edge_numbers(merged_axis(axes[0], available), edges)]
        self.axes = list(map(merged_axis, axes, self._edges))

    def __call__(self, layers: Floats) -> Floats:
        return merge_bins(layers, self._edges)


def every_nth_edge(size: int, factor: int) -> Ints:
    """The edges that merge `factor` bins into one; the last bin has the rest."""
    return np.append(np.arange(0, size, factor), size)


def merge_bins(values: Floats, edges: Sequence[Ints]) -> Floats:
    """The sums between these edges, which are bin numbers on each of the last axes."""
    for dimension, kept in enumerate(edges, values.ndim - len(edges)):
        if kept.size <= values.shape[dimension]:  # Otherwise every bin stays as it is.
            before_end = values[(*[slice(None)] * dimension, slice(kept[-1]))]
            values = np.add.reduceat(before_end, kept[:-1], dimension)
    return values


def merged_axis(axis: Axis, edges: Ints) -> Axis:
    return replace(
        axis,
        edges=axis.edges[edges],
        labels=axis.labels and [axis.describe(*pair) for pair in itertools.pairwise(edges)],
        open_below=axis.open_below and edges[0] == 0,
        open_above=axis.open_above and edges[-1] == axis.size,
    )


def edge_texts(axis: Axis, edges: Sequence[float]) -> list[str]:
    """Some edges of the axis, with just enough digits to be given back as `edges`."""
    numbers = np.searchsorted(axis.edges, edges)
    for digits in range(6, 18):
        texts = [f"{edge:.{digits}g}" for edge in edges]
        if _on_edges(np.array(texts, dtype=float), axis, numbers).all():
            break
    return texts


def _on_edges(values: Floats, axis: Axis, numbers: Ints) -> Bools:
    """Whether each value means the edge of that number."""
    widths = np.concatenate([[np.inf], np.diff(axis.edges), [np.inf]])
    slack = _EDGE_SLACK * np.minimum(widths[numbers], widths[numbers + 1])
    with np.errstate(invalid="ignore"):  # An axis may have infinite edges.
        distance = np.abs(values - axis.edges[numbers])
    return np.asarray((values == axis.edges[numbers]) | (distance < slack))


def _edge_numbers(axis: Axis, edges: Any) -> Ints:
    """Where the user's edges lie on the axis. An infinite one means its end."""
    try:
        wanted = np.asarray(edges, dtype=float)
    except (TypeError, ValueError):
        wanted = np.array([])
    if wanted.ndim != 1 or wanted.size < 2 or not np.all(wanted[1:] > wanted[:-1]):
        raise InputError(f"edges must be two or more rising numbers; got {edges!r:.80}")
    wanted = np.nan_to_num(wanted, neginf=axis.edges[0], posinf=axis.edges[-1])
    above = np.searchsorted(axis.edges, wanted).clip(1, axis.size)
    on_lower = _on_edges(wanted, axis, above - 1)
    on_upper = _on_edges(wanted, axis, above)
    between = ~(on_lower | on_upper)
    if between.any():
        first = between.argmax()
        low, high = edge_texts(axis, axis.edges[above[first] - 1 :][:2].tolist())
        raise InputError(
            f"edges must be bin edges of the histograms, after any range and rebin; "
            f"{wanted[first]:.10g} is none, and the nearest are {low} and {high}"
        )
    numbers: Ints = np.where(on_lower, above - 1, above)
    if not np.diff(numbers).all():
        raise InputError(f"edges names one bin edge twice; got {edges!r:.80}")
    return numbers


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
    axis = axes[0]
    first, end = 0, axis.size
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
