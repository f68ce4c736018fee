"""The two fits behind a discovery test, on observed or Asimov data."""

from dataclasses import dataclass

import numpy as np

from countsig_hep._arrays import Floats
from countsig_hep._errors import InputError
from countsig_hep.likelihood.descent import Minimum
from countsig_hep.likelihood.fit import FREE, precise_fit
from countsig_hep.likelihood.model import Likelihood


@dataclass(frozen=True)
class Profile:
    model: Likelihood
    y: Floats
    theta: Floats  # two columns: the fit at POI = 0, and the free fit
    nll: Floats
    truth: Floats | None  # one column: the parameters that made y, if it is Asimov data

    @property
    def poi_hat(self) -> float:
        return float(self.theta[self.model.pars.poi, 1])

    @property
    def r(self) -> float:
        half_q = self.nll[0] - self.nll[1]
        # The barrier leaves this much in each bin whose fitted rate is 0.
        residue = 3e-10 * np.count_nonzero(self.y[: self.model.counts] == 0)
        return float(np.sign(self.poi_hat) * np.sqrt(2 * half_q)) if half_q > residue else 0.0


def fit_profile(model: Likelihood, y: Floats) -> Profile:
    fit = _fit(model, y, [0.0, FREE], None)
    return Profile(model, y, fit.theta, fit.nll, None)


def asimov_profile(model: Likelihood, observed: Floats | None) -> Profile:
    """The test on Asimov data at POI = 1: nominal, or with nuisances fitted to `observed`."""
    if observed is None:
        return _asimov(model, model.initial(1.0))
    return _asimov(model, precise_fit(model, observed, np.ones(1)).theta)


def both_profiles(
    model: Likelihood, y: Floats, hints: Floats | None = None
) -> tuple[Profile, Profile]:
    """The observed and the post-fit Asimov test; the three fits to `y` share one batch."""
    fit = _fit(model, y, [0.0, FREE, 1.0], hints)
    return Profile(model, y, fit.theta[:, :2], fit.nll[:2], None), _asimov(model, fit.theta[:, 2:])


def _fit(model: Likelihood, y: Floats, poi: list[float], hints: Floats | None) -> Minimum:
    _require_background(model, y, "observed")
    fit = precise_fit(model, y, np.array(poi), hints)
    if fit.nll[1] > fit.nll.min() + 1e-7:
        # A fit at a fixed POI found a basin that the free fit missed.
        fit = precise_fit(model, y, np.array(poi), fit.theta)
    return fit


def _asimov(model: Likelihood, truth: Floats) -> Profile:
    y = model.tidy(model.means(truth)[:, 0], "expected yield")
    _require_background(model, y, "expected")
    null = precise_fit(model, y, np.zeros(1), truth)
    # The parameters that made the data fit them exactly.
    return Profile(model, y, np.c_[null.theta, truth], np.append(null.nll, 0.0), truth)


def _require_background(model: Likelihood, y: Floats, what: str) -> None:
    rates = model.backgrounds
    for i in np.flatnonzero((y[: model.bins] > 0) & ~(rates > 1e-40).any(axis=1)):
        background = (
            "no background"
            if abs(rates[i, 0]) <= 1e-40
            else f"a negative background ({rates[i, 0]:g})"
        )
        raise InputError(
            f"{model.describe(i)} has {y[i]:g} {what} events but {background}, so the "
            f"significance would be infinite; merge the bin or give it a background estimate"
        )
