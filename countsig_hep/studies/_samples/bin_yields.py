"""The summed samples of a study, bin by bin, and other simulated samples like them.

A bin with the content c and the Sumw2 v is worth n = c^2 / v unweighted events, each of weight
w = v / c. Another simulation of the same size would have given w times a Poisson count of mean n,
which has the right mean and variance.

Only weights of both signs can make n less than 1. Such a bin is drawn as the difference of two
counts of weight sqrt(v), which keeps its variance even if its content is 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from countsig_hep.core import Floats, Ints
from countsig_hep.studies._samples.inputs import Inputs
from countsig_hep.studies._samples.selection import merge_bins
from countsig_hep.studies._samples.uncertainty import Uncertainty

# NumPy draws no larger Poisson count. A bin worth more events has no MC error to speak of.
_MOST_EVENTS = 1e18


@dataclass(frozen=True)
class BinYields:
    """Arrays whose last axes are the bins. Several redrawn samples add an axis before those."""

    signal: Floats
    background: Floats
    signal_variance: Floats  # 0 where it is not known
    variance: Floats  # the background's; NaN if it is not known
    control: Floats | None
    shifts: Floats  # [systematic, (up, down), ...]: the changes of the background

    @classmethod
    def of(cls, inputs: Inputs) -> "BinYields":
        """The signal and the background must both have bins."""
        background = inputs.values["background"]
        control = inputs.values.get("control")
        if control is not None and control.shape != background.shape:
            # Only its total was read, so every bin gets the same tau.
            control = control.sum() * background / background.sum()
        shifts = np.reshape(list(inputs.shifts.values()), (-1, 2, *background.shape))
        signal = inputs.values["signal"]
        return cls(signal, background, inputs.signal_variance, inputs.variance, control, shifts)

    @classmethod
    def total_of(cls, inputs: Inputs) -> "BinYields":
        """All in one bin."""

        def total(values: Floats) -> Floats:
            return np.array([values.sum()])

        shifts = [[total(up), total(down)] for up, down in inputs.shifts.values()]
        return cls(
            total(inputs.values["signal"]),
            total(inputs.values["background"]),
            total(inputs.signal_variance),
            total(inputs.variance),
            total(inputs.values["control"]) if "control" in inputs.values else None,
            np.reshape(shifts, (-1, 2, 1)),
        )

    def merged(self, edges: Sequence[Ints]) -> "BinYields":
        """With the bins between these edges, which are bin numbers on each axis, in one row."""
        return self.rebinned(edges).in_a_row()

    def rebinned(self, edges: Sequence[Ints]) -> "BinYields":
        return BinYields(
            merge_bins(self.signal, edges),
            merge_bins(self.background, edges),
            merge_bins(self.signal_variance, edges),
            merge_bins(self.variance, edges),
            None if self.control is None else merge_bins(self.control, edges),
            merge_bins(self.shifts, edges),
        )

    def in_a_row(self) -> "BinYields":
        return BinYields(
            self.signal.ravel(),
            self.background.ravel(),
            self.signal_variance.ravel(),
            self.variance.ravel(),
            None if self.control is None else self.control.ravel(),
            self.shifts.reshape(len(self.shifts), 2, self.background.size),
        )

    def tau(self, uncertainty: Uncertainty) -> Floats:
        """Of each bin by itself."""
        sizes = np.abs(self.shifts).mean(axis=1)
        return uncertainty.tau(self.background, self.variance, self.control, (sizes**2).sum(axis=0))

    def redrawn(self, rng: np.random.Generator, samples: int | None = None) -> "BinYields":
        """Another simulated sample, or with `samples` so many of them."""
        signal, signal_variance = _draw(self.signal, self.signal_variance, rng, samples)
        background, variance = _draw(self.background, self.variance, rng, samples)
        shifts = self.shifts if samples is None else self.shifts[:, :, None]
        # A variation is made from the same events, so it keeps its share of the background.
        solid = np.abs(self.background) > 0.5 * np.sqrt(self.variance)
        growth = np.divide(background, self.background, out=np.ones(background.shape), where=solid)
        return replace(
            self,
            signal=signal,
            background=background,
            signal_variance=signal_variance,
            variance=variance,
            shifts=shifts * growth,
        )


def _draw(
    values: Floats, variances: Floats, rng: np.random.Generator, samples: int | None
) -> tuple[Floats, Floats]:
    """New contents and their Sumw2. A bin without an MC error stays as it is."""
    shape = values.shape if samples is None else (samples, *values.shape)
    simulated = variances * _MOST_EVENTS > values**2
    content = values[simulated]
    variance = variances[simulated]
    weight = variance / np.maximum(np.abs(content), np.sqrt(variance))
    events = variance / weight**2
    opposed_events = np.maximum(events - np.abs(content) / weight, 0) / 2

    size = content.shape if samples is None else (samples, content.size)
    along = rng.poisson(events - opposed_events, size)
    opposed = rng.poisson(opposed_events, size)
    new_values = np.array(np.broadcast_to(values, shape))
    new_variances = np.zeros(shape)
    new_values[..., simulated] = np.copysign(weight, content) * (along - opposed)
    new_variances[..., simulated] = weight**2 * (along + opposed)
    return new_values, new_variances
