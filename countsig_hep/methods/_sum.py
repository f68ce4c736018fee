"""The sum over all outcomes, for one count with a known background or a control count.

It gives what toys would give, without their noise. The sums themselves are in `counting`, and so
are the searches for their roots: a model and its bare numbers get the same limit and interval.
"""

from collections.abc import Callable

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.counting import (
    Scores,
    limit_from,
    limit_guess,
    null_background,
    summed_quantile,
    summed_tail,
    summed_tails,
    summed_two_sided,
    tested_root,
    unified_interval,
    z_from_log_p,
)
from countsig_hep.fit import Profile
from countsig_hep.methods._counting import Counting
from countsig_hep.methods._interface import Method, Side, Tail, Threshold, tail_of_scores


class Sum(Method):
    name = "reference"

    def __init__(self, profile: Profile, counting: Counting) -> None:
        super().__init__(profile)
        self._counting = counting
        self._counts = counting.n, counting.b, counting.tau
        # Expected values rest on the Asimov data of the fit without a signal.
        background = null_background(*self._counts)
        self._asimov_counts = background, background, counting.tau
        self._floored = profile.floor == 0

    def observed(self, tested: Floats) -> Threshold:
        return Threshold(tested, tested_root(self._events(tested), *self._counts, self._floored))

    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        if not tested.any():
            # The median is that of Z over the outcomes; the bands have unit width.
            z = self._counting.z("reference") + sigmas
            return Threshold(tested, self.profile.null.r + sigmas, sigmas, Scores(z, z))
        q = summed_quantile(self._events(tested), *self._asimov_counts, sigmas, self._floored)
        return Threshold(tested, -np.sqrt(q), sigmas)

    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        """It takes only the data's own threshold, and quantiles."""
        signal = self._events(threshold.tested)
        if threshold.scores is not None:
            return tail_of_scores(truth, threshold, threshold.scores, side)
        if side is Side.ABOVE:
            return Tail(truth, threshold, np.full(truth.size, self._counting.z("reference")))
        if side is Side.OUTSIDE:
            return Tail(truth, threshold, z_from_log_p(summed_two_sided(signal, *self._counts)))
        if threshold.sigmas is None:
            with_signal, without = summed_tails(signal, *self._counts, self._floored)
            return Tail(truth, threshold, z_from_log_p(np.where(truth == 0, without, with_signal)))
        q = np.minimum(threshold.r, 0) ** 2
        log_p = summed_tail(self._events(truth), signal, *self._asimov_counts, q, self._floored)
        return Tail(truth, threshold, z_from_log_p(log_p))

    def limits(self, log_cls: Callable[[Floats], Floats], level: float, curves: int) -> Floats:
        """Where each curve of `log_cls(poi)` falls to the level. The last axis is the curve."""
        guess = limit_guess(*self._counts) / self._counting.signal
        return limit_from(log_cls, level, np.full(curves, guess))

    def interval(self, cl: float) -> tuple[float, float]:
        """The lower and the upper end. They may lie on narrow islands of accepted values."""
        low, high = unified_interval(*self._counts, cl, "reference")
        return float(low / self._counting.signal), float(high / self._counting.signal)

    def _events(self, poi: Floats) -> Floats:
        return poi * self._counting.signal
