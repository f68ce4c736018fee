"""Recognise the paper's two counting experiments in a pyhf model, however they are written."""

from dataclasses import dataclass

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.counting import median_z, observed_z
from countsig_hep.fit import FitPair
from countsig_hep.likelihood import NOTHING

# The POI and the nuisance parameter at which the rates must be those of a counting experiment.
_PROBED_POI = np.array([0, 1, 2.5, 0.5, 1e-3, 40, 1e5])
_PROBED_FACTOR = np.array([1, 1, 0.5, 3, 1, 2, 1])
# A mean stays as it is if it moves by less than this share of the largest move, both in sigmas.
_NEGLIGIBLE_MOVE = 1e-3


@dataclass(frozen=True)
class Counting:
    """A model and its data as the arguments of the functions in `counting`."""

    n: Floats
    b: Floats  # m / tau, or the known background
    tau: Floats
    asimov: bool
    signal: float  # events for a POI of 1

    @property
    def total(self) -> float:
        """The events that a sum must run over; a known background needs none."""
        return 0.0 if np.isinf(self.tau) else float(self.n + self.tau * self.b)

    def z(self, method: str) -> float:
        """The signed Z; for Asimov data "reference" is the true median."""
        if self.asimov and method == "reference":
            return float(median_z(self.n - self.b, self.b, self.tau, method))
        return float(observed_z(self.n, self.b, self.tau, method))


def lone_count(pair: FitPair) -> tuple[float, float] | None:
    """The means without and with the signal, if the pair's two fits differ in one count alone.

    The test is then that of a known background, whatever else the model holds. A nuisance
    parameter of the signal, for example, does nothing at a POI of 0.
    """
    model = pair.model
    if not model.poi_is_factor:
        return None
    null, free = model.means(pair.points).T
    counts = np.maximum(null, free)[: model.counts]
    widths = np.r_[np.sqrt(np.maximum(counts, NOTHING)), model.sigma[:, 0]]
    moves = np.abs(free - null) / widths
    moved = np.flatnonzero(moves > _NEGLIGIBLE_MOVE * moves.max())
    if moved.size != 1 or moved[0] >= model.bins:
        return None
    return float(null[moved[0]]), float(free[moved[0]])


def recognise(pair: FitPair) -> Counting | None:
    """The counts of n ~ Poisson(mu s + k b), with k = 1 or with m ~ Poisson(k tau b)."""
    model, y = pair.model, pair.y
    counts = np.flatnonzero(model.live)
    signal_bins = np.flatnonzero(model.signal_bins)
    nuisance = np.flatnonzero(model.pars.nuisance & model.acting)
    if signal_bins.size != 1 or nuisance.size > 1 or counts.size != 1 + nuisance.size:
        return None
    has_gaussian_datum = counts[-1] >= model.counts
    if has_gaussian_datum or model.curved[nuisance].any():
        return None

    factor = _PROBED_FACTOR if nuisance.size else 1.0
    theta = model.initial(_PROBED_POI)
    theta[nuisance] = factor
    with np.errstate(all="ignore"):
        means = model.means(theta)
    on = signal_bins[0]
    b = np.where(abs(means[on, 0]) > NOTHING, means[on, 0], 0.0)[()]
    s = means[on, 1] - means[on, 0]
    is_linear = np.allclose(means[on], _PROBED_POI * s + factor * b, rtol=1e-7, atol=NOTHING)
    if not (s > 0 and b >= 0 and is_linear):
        return None
    if not nuisance.size:
        return Counting(y[on], b, np.array(np.inf), pair.asimov, s)

    off = counts[counts != on][0]
    control = means[off, 0]
    if b > 0 and control > 0 and np.allclose(means[off], factor * control, rtol=1e-9, atol=0):
        return Counting(y[on], y[off] * b / control, control / b, pair.asimov, s)
    return None
