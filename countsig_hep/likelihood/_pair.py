"""The two fits behind a test of any POI value, on observed or Asimov data."""

from dataclasses import dataclass

import numpy as np

from countsig_hep.core import Floats, InputError
from countsig_hep.likelihood._descent import Minimum
from countsig_hep.likelihood._fit import FREE, precise_fit
from countsig_hep.likelihood._model import Likelihood
from countsig_hep.likelihood._tolerances import BARRIER_RESIDUE, LOWER_BY, NOTHING


@dataclass(frozen=True)
class FitPair:
    """The fit with the POI held at `poi`, and the free one; each has one column."""

    model: Likelihood
    y: Floats  # [datum]
    poi: float
    tested: Minimum
    free: Minimum
    asimov: bool = False  # if so, the free fit is the truth that made y

    @property
    def points(self) -> Floats:
        """[parameter, (tested, free)]."""
        return np.concatenate([self.tested.theta, self.free.theta], axis=1)

    @property
    def poi_hat(self) -> float:
        return float(self.free.theta[self.model.pars.poi, 0])

    @property
    def r(self) -> float:
        """The signed root of the likelihood ratio; positive if the fitted POI is the larger."""
        half_q = self.tested.nll[0] - self.free.nll[0]
        empty_bins = np.count_nonzero(self.y[: self.model.counts] == 0)
        if half_q <= BARRIER_RESIDUE * empty_bins:
            return 0.0
        return float(np.sign(self.poi_hat - self.poi) * np.sqrt(2 * half_q))


def fit_pair(model: Likelihood, y: Floats, poi: float = 0.0) -> FitPair:
    free, (tested,) = _fit(model, y, [poi], None)
    return FitPair(model, y, poi, tested, free)


def asimov_pair(model: Likelihood, observed: Floats | None) -> FitPair:
    """The discovery test on Asimov data at POI = 1: nominal, or fitted to `observed`."""
    if observed is None:
        return _asimov(model, model.initial(1.0))
    return _asimov(model, precise_fit(model, observed, np.ones(1)).theta)


def both_pairs(
    model: Likelihood, y: Floats, hints: Floats | None = None
) -> tuple[FitPair, FitPair]:
    """The observed and the post-fit Asimov test; the three fits to `y` share one batch."""
    free, (null, signal) = _fit(model, y, [0.0, 1.0], hints)
    return FitPair(model, y, 0.0, null, free), _asimov(model, signal.theta)


def _fit(
    model: Likelihood, y: Floats, tested: list[float], hints: Floats | None
) -> tuple[Minimum, list[Minimum]]:
    """The free fit, and one for each tested value."""
    _require_background(model, y, "observed")
    poi = np.array([FREE, *tested])
    fits = precise_fit(model, y, poi, hints)
    if fits.nll[0] > fits.nll.min() + LOWER_BY:
        # A fit at a fixed POI found a basin that the free fit missed.
        fits = precise_fit(model, y, poi, fits.theta)
    free, *others = (fits.take([i]) for i in range(poi.size))
    return free, others


def _asimov(model: Likelihood, truth: Floats) -> FitPair:
    y = model.tidy(model.means(truth)[:, 0], "expected yield")
    _require_background(model, y, "expected")
    null = precise_fit(model, y, np.zeros(1), truth)
    # The parameters that made the data fit them exactly.
    exact = Minimum(truth, np.zeros(1), np.ones(1, dtype=bool))
    return FitPair(model, y, 0.0, null, exact, asimov=True)


def _require_background(model: Likelihood, y: Floats, what: str) -> None:
    rates = model.backgrounds
    for i in np.flatnonzero((y[: model.bins] > 0) & ~(rates > NOTHING).any(axis=1)):
        background = (
            "no background"
            if abs(rates[i, 0]) <= NOTHING
            else f"a negative background ({rates[i, 0]:g})"
        )
        raise InputError(
            f"{model.describe(i)} has {y[i]:g} {what} events but {background}, so the "
            f"significance would be infinite; merge the bin or give it a background estimate"
        )
