"""First order: r is normal with unit width, as pyhf takes it to be.

The formulae are in `counting/_normal`. This file gives them the r of a model's fits.
"""

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.counting import (
    Scores,
    first_order_scores,
    floored,
    log_p_outside,
    unfloored,
    z_from_log_p,
)
from countsig_hep.methods._interface import Method, Side, Tail, Threshold, tail_of_scores


class Asymptotic(Method):
    name = "asymptotic"

    def separation(self, tested: Floats) -> Floats:
        """How many sigmas lie between the tested POI and 0."""
        if not tested.any():
            return tested
        return np.sqrt(self.profile.background.q(tested))

    def normal_value(self, tested: Floats, r: Floats) -> Floats:
        """What r would be without a floor on the fitted POI."""
        if self.profile.floor < 0:
            return r
        return unfloored(r, self.separation(tested), tested)

    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        if not tested.any():
            # The data are the Asimov data of the signal.
            r = self.profile.null.r + sigmas
            return Threshold(tested, r, sigmas, Scores(r, r))
        separation = self.separation(tested)
        x = sigmas - separation
        with np.errstate(invalid="ignore"):
            r = x if self.profile.floor < 0 else floored(x, separation)
        return Threshold(tested, r, sigmas, Scores(x, sigmas))

    def one_sided(self, threshold: Threshold) -> Threshold:
        return threshold._replace(r=np.minimum(threshold.r, 0))

    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        tested, r = threshold.tested, threshold.r
        if side is Side.OUTSIDE:
            log_p = log_p_outside(self.normal_value(tested, -np.abs(r)), np.abs(r))
            return Tail(truth, threshold, np.where(r == 0, -np.inf, z_from_log_p(log_p)))
        scores = threshold.scores
        if scores is None:
            scores = first_order_scores(self.normal_value(tested, r), self.separation(tested))
        return tail_of_scores(truth, threshold, scores, side)
