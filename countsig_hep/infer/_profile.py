"""The two fits behind a discovery test, on observed or Asimov data."""

from dataclasses import dataclass

import numpy as np

from countsig_hep._arrays import Floats
from countsig_hep._errors import InputError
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


def fit_profile(
    model: Likelihood, y: Floats, truth: Floats | None = None, hints: Floats | None = None
) -> Profile:
    _require_background(model, y, "observed" if truth is None else "expected")
    given = [part for part in (truth, hints) if part is not None]
    poi = np.array([0.0, FREE])
    fit = precise_fit(model, y, poi, np.concatenate(given, axis=1) if given else None)
    if fit.nll[1] > fit.nll[0] + 1e-7:
        # The null fit found a basin that the free fit missed.
        fit = precise_fit(model, y, poi, fit.theta)
    return Profile(model, y, fit.theta, fit.nll, truth)


def asimov_profile(model: Likelihood, observed: Floats | None) -> Profile:
    """The test on Asimov data at POI = 1: nominal, or with nuisances fitted to `observed`."""
    if observed is None:
        truth = model.with_poi(model.pars.init[:, None], 1.0)
    else:
        truth = precise_fit(model, observed, np.ones(1)).theta
    return fit_profile(model, model.tidy(model.means(truth)[:, 0], "expected yield"), truth)


def _require_background(model: Likelihood, y: Floats, what: str) -> None:
    with np.errstate(all="ignore"):
        points = np.concatenate([model.pars.init[:, None], model.generic_points()], axis=1)
        rates = model.rates(model.with_poi(points, 0.0))
    for i in np.flatnonzero((y[: model.bins] > 0) & ~(rates > 1e-40).any(axis=1)):
        background = "no background" if abs(rates[i, 0]) <= 1e-40 else f"a negative background ({rates[i, 0]:g})"
        raise InputError(
            f"{model.describe(i)} has {y[i]:g} {what} events but {background}, so the "
            f"significance would be infinite; merge the bin or give it a background estimate"
        )
