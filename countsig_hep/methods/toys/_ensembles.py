"""Two other meanings of "data generated at a value of the POI", for lopsided variations.

Ordinary toys are drawn at the fitted nuisance parameters. With one-sided variations that can be
far too bold, in two opposite ways, and each has an ensemble that cures it:

- "toys_nominal" draws its toys with the lopsided variations at their nominal values, and the other
  parameters fitted. A fit lies away from a variation's turning point even if the truth is on it.
- "averaged" draws the constrained parameters anew for each toy, and keeps the auxiliary data
  (`_averaged`). Most values of a one-sided variation move the yield the same way.

Both keep the statistic r.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit import FREE, Line, Profile, held_fits, true_means
from countsig_hep.likelihood import Likelihood, lopsided_parameters
from countsig_hep.methods._interface import Side
from countsig_hep.methods.toys._averaged import AveragedRates, averaged
from countsig_hep.methods.toys._prediction import Predictor
from countsig_hep.methods.toys._proposal import Proposal

NOMINAL, AVERAGED = ENSEMBLES = ("toys_nominal", "averaged")
# Components lie this far beyond the data's r, in sigmas. An offset that is repeated gets more toys.
_OFFSETS = np.array([-1.0, -0.5, 0.0, 0.0, 0.7, 1.7])
# For Asimov data, they lie at the median and its bands.
_BAND_OFFSETS = np.array([-2.0, -1.0, 0.0, 0.0, 1.0, 2.0])
# Further components lie so far from the nominal counts towards the fitted ones.
_SHARES_OF_THE_WAY = np.array([0.7, 0.85, 1.0])


class PointPlan(NamedTuple):
    """The toys for the test of one value of the POI."""

    proposal: Proposal
    predictor: Predictor
    truths: list[float]  # the POI of each hypothesis


def plan_point(ensemble: str, profile: Profile, tested: float, side: Side) -> PointPlan:
    """The first hypothesis is the `tested` value."""
    model = profile.model
    null = profile.null
    truths = [tested]
    if side is Side.BELOW:
        truths.append(0.0)
    if null.asimov:
        truths.append(1.0)
    fits = true_parameters(ensemble, profile, np.array(truths))
    hypotheses = true_means(model, fits)

    r = float(profile.r(np.array([tested]))[0])
    line = Line(model, fits[:, :1], null.free.theta if ensemble == AVERAGED else fits[:, :1])
    direction = -1.0 if r < 0 else 1.0
    sigmas = r + _BAND_OFFSETS if null.asimov else np.r_[r / 2, r + direction * _OFFSETS]
    if side is Side.OUTSIDE and tested > profile.floor:
        sigmas = np.r_[sigmas, -r]
    components = np.c_[hypotheses, line.at(line.side * sigmas)]
    bases = np.r_[np.arange(len(truths)), np.zeros(sigmas.size, dtype=np.intp)]
    near_threshold = line.at(line.side * np.array([direction * max(abs(r), 0.5)]))
    origin = line.origin.copy()

    if ensemble == NOMINAL:
        # The fit can absorb much that this hypothesis cannot, so the data may lie far beyond r.
        towards_data = np.repeat(origin, _SHARES_OF_THE_WAY.size, axis=1)
        gap = (true_means(model, null.free.theta) - origin)[: model.bins]
        towards_data[: model.bins] += gap * _SHARES_OF_THE_WAY
        proposal = Proposal(np.c_[components, towards_data], hypotheses, model.sigma)
    else:
        for means in components, near_threshold, origin:
            means[model.bins :] = profile.y[model.bins :, None]
        plain = Proposal(components, hypotheses, sigma=np.empty((0, 1)))
        proposal = averaged(plain, AveragedRates(model, profile.y, fits), bases)
    return PointPlan(proposal, Predictor(origin, near_threshold, model.sigma), truths)


def true_parameters(ensemble: str, profile: Profile, poi: Floats) -> Floats:
    """[parameter, value]: where the toys of each value of the POI are drawn, or averaged around."""
    fits = profile.fits(poi).theta
    if ensemble == AVERAGED:
        return fits
    return _refit_with_nominal_variations(profile.model, profile.y, fits)


def _refit_with_nominal_variations(model: Likelihood, y: Floats, fits: Floats) -> Floats:
    held = np.full(fits.shape, FREE)
    held[model.pars.poi] = fits[model.pars.poi]
    held[lopsided_parameters(model)] = 0.0
    held = model.pars.clip(held)
    start = np.where(np.isnan(held), fits, held)
    found = held_fits(model, y, held, start).best
    # If the data are impossible with nominal variations, there is no such ensemble.
    return np.where(np.isfinite(found.nll), found.theta, fits)
