"""r* as a method: Phi(r*) is the chance of an r below that of the same data.

r* belongs to a data set, and not to a value of r. So a threshold that is not the data's own gets a
data set of its own, on the line of the likeliest fluctuations (`fit.Line`).

CLs is Phi(r*(mu)) / Phi(r*(0)). Its denominator stands for the tail of r(mu) without a signal,
which is right only while the tests of mu and of 0 look at the same fluctuation of the data.
"""

from functools import cached_property

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.counting import (
    BAND_SIGMAS,
    Scores,
    log_p_outside,
    null_background,
    rstar_scores,
    rstar_two_sided,
    z_from_log_p,
)
from countsig_hep.fit import FitPair, Line, Profile, fit_pairs
from countsig_hep.likelihood import NOTHING
from countsig_hep.methods._asymptotic import Asymptotic
from countsig_hep.methods._counting import Counting
from countsig_hep.methods._interface import Method, Side, Tail, Threshold, tail_of_scores
from countsig_hep.methods.rstar._reliability import Assessment, assess, quantile_doubts

# A tail further out than this adds too little to a two-sided test for its correction to matter.
_FURTHEST_MIRROR = 3.0


class RStar(Method):
    name = "rstar"

    def __init__(self, profile: Profile, counting: Counting | None) -> None:
        """A `counting` experiment takes the paper's closed formulae in place of fits."""
        super().__init__(profile)
        self._counting = counting
        self._assessed: dict[tuple[Profile, float], Assessment] = {}
        self._mirrors: dict[float, tuple[FitPair, Assessment]] = {}

    @property
    def at_null(self) -> Assessment:
        """r* for the discovery test on the data, with any reasons to doubt it."""
        return self._assess(self.profile.unfloored, self.profile.null.poi)

    def observed(self, tested: Floats) -> Threshold:
        scores = self._scores(self.profile.unfloored, tested)
        return Threshold(tested, self.profile.r(tested), scores=scores)

    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        if not tested.any():
            # The data are the Asimov data of the signal; the bands have unit width.
            z = self.at_null.rstar + sigmas
            return Threshold(tested, self.profile.null.r + sigmas, sigmas, Scores(z, z))
        # With few events the POI's uncertainty depends on the data, so each band has its own r.
        # All take the correction of the Asimov data, which stays smooth where a band has no events.
        asimov = self.profile.background
        asimov_scores = self._scores(asimov, tested)
        r = np.empty(tested.size)
        null_r = np.empty(tested.size)
        for place, band in self._bands.items():
            in_band = sigmas == place
            r[in_band] = band.r(tested[in_band])
            null_r[in_band] = band.null.r
        with np.errstate(invalid="ignore"):
            correction = np.nan_to_num(asimov_scores.under_tested - asimov.r(tested))
        scores = Scores(r + correction, null_r + asimov_scores.under_zero)
        return Threshold(tested, r, sigmas, scores)

    def one_sided(self, threshold: Threshold) -> Threshold:
        return threshold

    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        assert threshold.scores is not None
        if side is not Side.OUTSIDE:
            return tail_of_scores(truth, threshold, threshold.scores, side)
        if counting := self._counting:
            signal = threshold.tested * counting.signal
            log_p = rstar_two_sided(signal, counting.n, counting.b, counting.tau)
        else:
            both = threshold.scores.under_tested, self._mirrored_rstar(threshold)
            log_p = log_p_outside(np.minimum(*both), np.maximum(*both))
        return Tail(truth, threshold, np.where(threshold.r == 0, -np.inf, z_from_log_p(log_p)))

    def doubts(self, threshold: Threshold, side: Side) -> list[str]:
        """The reasons against r* for a threshold of one entry, judged on its own data."""
        poi = float(threshold.tested[0])
        if poi == self.profile.null.poi:
            return self.at_null.doubts
        if np.isinf(threshold.r[0]):
            return ["the model has a negative yield at the tested POI"]
        data = self.profile.unfloored
        if threshold.sigmas is not None:
            data = self._bands[threshold.sigmas[0]]
        if doubts := self._assess(data, data.null.poi).doubts or self._assess(data, poi).doubts:
            return doubts
        if side is Side.BELOW:
            return quantile_doubts(self.profile.background.pair(poi))
        mirrored_r = float(self._mirrored_r(threshold)[0])
        if abs(mirrored_r) >= _FURTHEST_MIRROR:
            return []
        pair, assessment = self._mirror(poi, mirrored_r)
        return assessment.doubts or quantile_doubts(pair, same_fluctuation=False)

    def _assess(self, profile: Profile, poi: float) -> Assessment:
        if (profile, poi) not in self._assessed:
            self._assessed[profile, poi] = assess(profile.pair(poi))
        return self._assessed[profile, poi]

    def _scores(self, profile: Profile, tested: Floats) -> Scores:
        """r* of the profile's data, at the tested values and at 0."""
        counting = self._counting
        if counting and tested.any():
            n, b = counting.n, counting.b
            if profile is self.profile.background:
                n = b = np.maximum(null_background(n, b, counting.tau), NOTHING)
            return rstar_scores(tested * counting.signal, n, b, counting.tau)
        at_tested = profile.r(tested)
        for i in np.flatnonzero(np.isfinite(at_tested)):
            at_tested[i] = self._assess(profile, float(tested[i])).rstar
        at_null = self._assess(profile, profile.null.poi).rstar
        return Scores(at_tested, np.full(tested.size, at_null))

    @cached_property
    def _bands(self) -> dict[float, Profile]:
        """Data without a signal, at each quantile."""
        model = self.model
        asimov = self.profile.background
        null = asimov.null.tested.theta
        # On Asimov data r* is its own correction, so the median lies that far the other way.
        median = -self._scores(asimov, np.ones(1)).under_zero[0]
        data = Line(model, null, null).at(median + np.array(BAND_SIGMAS))
        return {
            place: Profile.of(model, model.tidy(y, "expected yield"), -np.inf, null)
            for place, y in zip(BAND_SIGMAS, data.T, strict=True)
        }

    def _mirrored_r(self, threshold: Threshold) -> Floats:
        """The r, without a floor, that is as extreme as the threshold on the other side."""
        return Asymptotic(self.profile).normal_value(threshold.tested, -threshold.r)

    def _mirrored_rstar(self, threshold: Threshold) -> Floats:
        mirrored = self._mirrored_r(threshold)
        for i in np.flatnonzero(np.abs(mirrored) < _FURTHEST_MIRROR):
            pair, assessment = self._mirror(float(threshold.tested[i]), float(mirrored[i]))
            mirrored[i] += assessment.rstar - pair.r
        return mirrored

    def _mirror(self, poi: float, r: float) -> tuple[FitPair, Assessment]:
        """The fits to data that have this r at that POI, and their r*."""
        if poi not in self._mirrors:
            model = self.model
            tested = self.profile.fits(np.array([poi])).theta
            means = Line(model, tested, tested).at(np.array([r]))[:, 0]
            (pair,) = fit_pairs(model, model.tidy(means, "expected yield"), [poi], tested)
            self._mirrors[poi] = pair, assess(pair)
        return self._mirrors[poi]
