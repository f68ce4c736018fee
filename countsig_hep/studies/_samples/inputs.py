"""The yields of a study as arrays: checked against each other, cut to a range, and rebinned."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from countsig_hep.core import (
    Axis,
    Floats,
    InputError,
    Ints,
    Note,
    Progress,
    checked,
    listing,
    matching,
    scalar,
)
from countsig_hep.io import Filling, Part, within_memory
from countsig_hep.studies._samples.samples import Reader, Sample, scale_samples
from countsig_hep.studies._samples.selection import Range, Selection, merge_bins, merged_axis
from countsig_hep.workspace import SampleYields


@dataclass(frozen=True)
class Reading:
    """The options that say which yields are meant, as `sensitivity` documents them."""

    range: Range = None
    flow: bool = False
    scale: float = 1.0
    systematics: Any = None
    sample_scales: Any = None
    rebin: Any = None
    cut: str | None = None
    weight: str | None = None
    variables: Any = None
    progress: Progress = True
    edges: Any = None


@dataclass
class Inputs:
    """Arrays by role; 0-dimensional where a yield has no bins, or where such a one was added."""

    values: dict[str, Floats] = field(default_factory=dict)
    samples: dict[str, list[SampleYields]] = field(default_factory=dict)
    axes: list[Axis] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    # For each role that has no bins, the reason.
    unbinned: dict[str, str] = field(default_factory=dict)
    # The background samples whose MC error is not known.
    without_sumw2: list[str] = field(default_factory=list)
    # The same for the signal's histograms. A signal of plain numbers is taken as exact.
    signal_without_sumw2: list[str] = field(default_factory=list)
    # The signal's variance, from the MC statistics of those samples for which they are known.
    signal_variance: Floats = field(default_factory=lambda: np.zeros(()))
    # The background samples whose Sumw2 is 0 in a bin that has events.
    zero_sumw2: list[str] = field(default_factory=list)
    # The name, role, source, scale and yield of each signal and background sample.
    listed: tuple[dict[str, Any], ...] = ()

    @cached_property
    def variance(self) -> Floats:
        """The background's, from its MC statistics; NaN if that is not known."""
        total = sum(sample.variances for sample in self.samples["background"])
        return np.asarray(total * (np.nan if self.without_sumw2 else 1.0))

    @cached_property
    def shifts(self) -> dict[str, Floats]:
        """For each systematic, [(up, down), bins...]: the change of the whole background."""
        found: dict[str, Floats] = {}
        for sample in self.samples["background"]:
            for name, changes in sample.relative.items():
                found[name] = found.get(name, 0) + np.multiply.outer(changes, sample.values)
            for name, sides in sample.shapes.items():
                found[name] = found.get(name, 0) + sides - sample.values
        return found

    @property
    def varied(self) -> bool:
        return any(s.relative or s.shapes for samples in self.samples.values() for s in samples)

    def merged(self, edges: Sequence[Ints]) -> "Inputs":
        """With only these edges, which are bin numbers on each axis and include its ends."""

        def merged_sample(sample: SampleYields) -> SampleYields:
            return replace(
                sample,
                values=merge_bins(sample.values, edges),
                variances=merge_bins(sample.variances, edges),
                shapes={name: merge_bins(sides, edges) for name, sides in sample.shapes.items()},
            )

        return replace(
            self,
            values={role: merge_bins(values, edges) for role, values in self.values.items()},
            samples={role: list(map(merged_sample, each)) for role, each in self.samples.items()},
            axes=list(map(merged_axis, self.axes, edges)),
            signal_variance=merge_bins(self.signal_variance, edges),
        )

    def require_bins(self, purpose: str) -> None:
        if self.unbinned:
            role, reason = next(iter(self.unbinned.items()))
            raise InputError(f"{purpose} needs histograms with equal bins; {role} {reason}")

    def zero_sumw2_notes(self) -> list[Note]:
        """For a study that relies on the MC error."""
        if not self.zero_sumw2:
            return []
        text = (
            f"The Sumw2 of {listing(self.zero_sumw2)} is 0 in bins that have events, so those "
            f"are taken to have no MC error, and a fluctuation in them goes unnoticed. If that "
            f"background is simulated, fill it again with Sumw2."
        )
        return [Note("zero_sumw2", text)]

    def note_zero_sumw2(self) -> None:
        self.notes += self.zero_sumw2_notes()

    def totals(self, needs_background: bool = True) -> dict[str, float]:
        domains: dict[str, Any] = {"control": "positive"}
        if needs_background:
            domains["background"] = "positive"
        return {
            role: scalar(f"the total {role}", values.sum(), domains.get(role, "non-negative"))
            for role, values in self.values.items()
        }


@within_memory()
def read_inputs(roles: dict[str, Any], reading: Reading, binned: bool) -> Inputs:
    """Each role is a number, a source of `read_yields`, or a list or dict of these."""
    scale = scalar("scale", reading.scale, "positive")
    filling = Filling(reading.cut, reading.weight, reading.variables, reading.progress)
    reader = Reader(reading.flow, filling, binned)
    samples = reader.samples(roles)
    scale_samples(samples, reading.sample_scales)
    reader.vary(samples, reading.systematics)
    inputs = Inputs(notes=[*reader.notes, *filling.notes()])
    for sample in samples:
        for part in _parts(sample):
            if not part.histogram.axes:
                inputs.unbinned.setdefault(sample.role, _why_unbinned(sample, part, reading))

    # Only its total is needed of a control region, unless bins are picked.
    picking = binned or reading.range is not None
    parts = [part for s in samples if picking or s.role != "control" for part in _parts(s)]
    histograms = matching([(part.source, part.histogram) for part in parts])
    matched = {id(part): histogram for part, histogram in zip(parts, histograms, strict=True)}
    axes = next((histogram.axes for histogram in histograms if histogram.axes), ())
    select = Selection(axes, reading.range, reading.rebin, inputs.notes, reading.edges)
    inputs.axes = select.axes

    def arrays(part: Part, sample: Sample) -> Floats:
        """[(values, variances), bins...]."""
        histogram = matched.get(id(part), part.histogram)
        factor = scale * sample.scale
        both = histogram.content[(slice(None), *histogram.inner)]
        if factor != 1:  # Otherwise no copy is needed, which matters with millions of bins.
            both = np.array([both[0] * factor, both[1] * factor**2])
        both = select(both) if id(part) in matched and histogram.axes else both
        return both.reshape(2, -1).sum(axis=1) if sample.role in inputs.unbinned else both

    for sample in samples:
        shapes = {
            name: np.array([arrays(side, sample)[0] for side in sides])
            for name, sides in sample.shapes.items()
        }
        values, variances = arrays(sample.part, sample)
        yields = SampleYields(sample.name, values, variances, sample.relative, shapes)
        inputs.samples.setdefault(sample.role, []).append(yields)
        inputs.notes += _empty_variations(yields)
        if sample.role in ("signal", "background"):
            row = {
                "name": sample.name,
                "role": sample.role,
                "source": sample.part.source if sample.part.found else None,
            }
            wild = bool(sample.part.found and sample.part.found.by_wildcard)
            inputs.listed += (
                {**row, "matched": wild, "scale": sample.scale, "yield": float(values.sum())},
            )
    if not picking and "control" in inputs.samples:
        inputs.samples["control"] = [sample.summed() for sample in inputs.samples["control"]]
    for role, members in inputs.samples.items():
        inputs.values[role] = np.asarray(sum(member.values for member in members))
    _add_mc_errors(inputs, samples)
    if "observed" in inputs.values:
        _check_observed(inputs, [s for s in samples if s.role == "observed"], scale)
    return inputs


def _add_mc_errors(inputs: Inputs, samples: list[Sample]) -> None:
    background = [sample for sample in samples if sample.role == "background"]
    if all(sample.is_number for sample in background):
        inputs.without_sumw2 = [sample.name for sample in background]
    inputs.without_sumw2 += [s.part.source for s in background if not s.part.histogram.has_sumw2]
    inputs.zero_sumw2 = [
        s.part.source
        for s in background
        if not s.is_number and s.part.histogram.values[s.part.histogram.variances == 0].any()
    ]
    inputs.signal_variance = np.zeros_like(inputs.values["signal"])
    signals = [sample for sample in samples if sample.role == "signal"]
    for sample, yields in zip(signals, inputs.samples["signal"], strict=True):
        if sample.part.histogram.has_sumw2:
            inputs.signal_variance = np.asarray(inputs.signal_variance + yields.variances)
        elif not sample.part.histogram.bare:
            inputs.signal_without_sumw2.append(sample.part.source)


def _parts(sample: Sample) -> list[Part]:
    return [sample.part, *(side for sides in sample.shapes.values() for side in sides)]


def _empty_variations(sample: SampleYields) -> list[Note]:
    notes = []
    for name, sides in sample.shapes.items():
        empty = [word for word, side in zip(("up", "down"), sides, strict=True) if not side.any()]
        if empty and sample.values.any():
            text = (
                f"The systematic '{name}' has no events for '{sample.name}' on its "
                f"{' and its '.join(empty)} side, which counts as a change of -100%. Check that "
                f"the variation was filled."
            )
            notes.append(Note("empty_variation", text, about=f"'{name}' of '{sample.name}'"))
    return notes


def _why_unbinned(sample: Sample, part: Part, reading: Reading) -> str:
    if sample.is_number:
        return "is a number"
    if part.is_tree:
        reason = f"has no bins: {part.source} is a tree, and needs a variable (--variable)"
    else:
        reason = (
            f"has no bins: ROOT has not yet fixed those of {part.source}, so only its total is "
            f"known; book it with a binning"
        )
    if reading.range is not None:
        raise InputError(f"range cannot be applied, because {sample.role} {reason}")
    return reason


def _check_observed(inputs: Inputs, samples: list[Sample], scale: float) -> None:
    if scale != 1:
        raise InputError(f"observed counts cannot be scaled; got scale={scale:g} with observed")
    counts = checked("observed", inputs.values["observed"], "non-negative")
    histograms = [sample.part.histogram for sample in samples if not sample.is_number]
    weighted = any(
        h.has_sumw2 and not np.allclose(h.variances, h.values, 1e-6, 1e-9) for h in histograms
    )
    if weighted or np.any(np.abs(counts - np.round(counts)) > 1e-6):
        text = (
            "The observed data are weighted or not whole numbers, so they are no Poisson counts "
            "and the observed result is no measurement. Give the unweighted data."
        )
        inputs.notes.append(Note("weighted_data", text))
