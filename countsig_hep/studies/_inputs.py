"""The yields of a study, read, checked against each other, and cut to a range."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from countsig_hep.core import (
    Floats,
    InputError,
    axis_edges,
    axis_labels,
    check_same_binning,
    checked,
    is_histogram,
    scalar,
)
from countsig_hep.io import label_index, sum_yields

Range = tuple[float, float] | str | None


@dataclass(frozen=True)
class Axis:
    title: str
    edges: Floats  # bin numbers, where the bins have labels
    labels: list[str] | None

    def describe(self, first: int, end: int) -> str:
        if self.labels is None:
            return f"{self.edges[first]:g} <= {self.title} < {self.edges[end]:g}"
        names = dict.fromkeys((self.labels[first], self.labels[end - 1]))
        return " to ".join(names)


@dataclass
class Inputs:
    """Arrays by role; 0-dimensional where a number was given, or where one was added."""

    values: dict[str, Floats] = field(default_factory=dict)
    variance: Floats = field(default_factory=lambda: np.array(np.nan))  # of the background
    axes: list[Axis] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def require_bins(self, purpose: str) -> None:
        for role, values in self.values.items():
            if not values.ndim:
                raise InputError(f"{purpose} needs histograms with equal bins; {role} is a number")

    def totals(self) -> dict[str, float]:
        domains: dict[str, Any] = {"background": "positive", "control": "positive"}
        return {
            role: scalar(f"the total {role}", values.sum(), domains.get(role, "non-negative"))
            for role, values in self.values.items()
        }


def read_inputs(
    roles: dict[str, Any], bin_range: Range, flow: bool, scale: float, binned: bool
) -> Inputs:
    """Each role is a number, a source of `read_yields`, or a list of these to be summed."""
    inputs, histograms, numbers = Inputs(), {}, {}
    scale = scalar("scale", scale, "positive")
    for role, given in roles.items():
        if given is None and role in ("control", "observed"):
            continue
        items = list(given) if isinstance(given, list | tuple) else [given]
        if not items:
            raise InputError(f"{role} is empty")
        sources = [x for x in items if isinstance(x, str | os.PathLike) or is_histogram(x)]
        plain = [x for x in items if not any(x is source for source in sources)]
        if plain:
            numbers[role] = sum(scalar(role, x, "non-negative") for x in plain)
        if sources:
            histograms[role], notes = sum_yields(sources, flow, role)
            inputs.notes += notes

    # Only its total is needed of a control region, unless bins are picked.
    picking = binned or bin_range is not None
    aligned = [(role, h) for role, h in histograms.items() if picking or role != "control"]
    check_same_binning(aligned)
    window = _select(aligned[0][1] if aligned else None, bin_range, inputs)
    for role in roles:
        if role in histograms:
            values = histograms[role].values()[window]
            inputs.values[role] = np.asarray(
                values.sum() + numbers[role] if role in numbers else values
            )
        elif role in numbers:
            inputs.values[role] = np.array(numbers[role])
    if "background" in histograms:
        inputs.variance = histograms["background"].variances()[window] * scale**2
    if "observed" in inputs.values:
        _check_observed(inputs, histograms.get("observed"), window, scale)
    inputs.values = {role: values * scale for role, values in inputs.values.items()}
    if "background" in histograms and _lacks_sumw2(histograms["background"]):
        inputs.variance = inputs.variance * np.nan
    return inputs


def _lacks_sumw2(histogram: Any) -> bool:
    """ROOT then reports the content as the variance, which is right only for unweighted counts."""
    values = histogram.values()
    return bool(np.any(values % 1) and np.allclose(histogram.variances(), np.abs(values), 1e-6, 0))


def _check_observed(inputs: Inputs, histogram: Any, window: slice, scale: float) -> None:
    if scale != 1:
        raise InputError(f"observed counts cannot be scaled; got scale={scale:g} with observed")
    counts = checked("observed", inputs.values["observed"], "non-negative")
    weighted = histogram is not None and not np.allclose(
        histogram.variances()[window], histogram.values()[window], 1e-6, 1e-9
    )
    if weighted or np.any(np.abs(counts - np.round(counts)) > 1e-6):
        inputs.notes.append(
            "The observed data are weighted or not whole numbers, so they are no Poisson counts "
            "and the observed Z is not a real significance."
        )


def _select(histogram: Any, bin_range: Range, inputs: Inputs) -> slice:
    """The bins of the first axis that the range means; fills in `inputs.axes`."""
    if histogram is None:
        if bin_range is not None:
            raise InputError(f"range needs histograms, and all yields are numbers; got {bin_range}")
        return slice(None)
    axes = [Axis(axis.label, axis_edges(axis), axis_labels(axis)) for axis in histogram.axes]
    axis, (first, end) = axes[0], (0, len(histogram.axes[0]))
    if isinstance(bin_range, str):
        first = label_index(histogram.axes, bin_range, "range: the histogram")
        end = first + 1
    elif bin_range is not None:
        first, end = _nearest_edges(axis, bin_range, inputs.notes)
    if axis.labels is not None and end - first > 1:
        inputs.notes.append(
            f"The labelled bins {axis.describe(first, end)} are taken as separate events. For a "
            f"cut flow, choose one step: 'file.root:cutflow[{axis.labels[end - 1]}]'."
        )
    kept = Axis(axis.title, axis.edges[first : end + 1], axis.labels and axis.labels[first:end])
    inputs.axes = [kept, *axes[1:]]
    return slice(None) if bin_range is None else slice(first, end)


def _nearest_edges(axis: Axis, bin_range: Any, notes: list[str]) -> tuple[int, int]:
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
        notes.append(
            f"The range {low:g} to {high:g} is off the bin edges; "
            f"{edges[first]:g} to {edges[end]:g} was used."
        )
    return int(first), int(end)
