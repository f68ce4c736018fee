"""Tail probabilities and quantiles of a weighted sample, at one tested POI."""

from functools import cached_property

import numpy as np
from scipy import special

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.methods._interface import Side, error_of
from countsig_hep.methods.toys._weights import Weights

# The slope of a tail against a quantile is taken over this many errors to either side.
_QUANTILE_WINDOW = 1.5


class Distribution:
    """Of r under one hypothesis; `keys` are r |r|, in which the fits' rounding is uniform."""

    def __init__(self, r: Floats, log_weights: Floats, weights: Weights, hypothesis: int) -> None:
        """`hypothesis` is the nearest one that `weights` has, which serves for errors."""
        self.r, self.keys, self.log_weights = r, r * np.abs(r), log_weights
        self._weights, self._hypothesis = weights, hypothesis

    def beyond(self, threshold: float, side: Side, window: float) -> Bools:
        return _beyond(self.keys, threshold, side, window)

    def odds(self, threshold: float, side: Side, window: float) -> Floats:
        """Each toy's chance to be beyond the threshold, given only its prediction."""
        r, strata = self._weights.alternatives(self.r)
        with np.errstate(over="ignore"):
            keys = r * np.abs(r)
        return np.asarray(_beyond(keys, threshold, side, window).mean(axis=1)[strata])

    def z(self, inside: Bools) -> float:
        """The normal score of the toys' probability, from its smaller side."""
        log_p, log_rest = (_log_sum(self.log_weights[chosen]) for chosen in (inside, ~inside))
        return float(-special.ndtri_exp(log_p) if log_p < log_rest else special.ndtri_exp(log_rest))

    def bound(self, share: float) -> float:
        """The z of three toys of the null hypothesis: the 95% limit on p when none is seen.

        That `share` of the toys is drawn from it.
        """
        return float(-special.ndtri(min(3 / (share * self.r.size), 0.5)))

    def influence(self, inside: Bools, odds: Floats | None = None) -> Floats:
        """On z: dz = -dp / phi(z)."""
        z = self.z(inside)
        if not np.isfinite(z):
            return np.zeros(2 * inside.size)
        log_density = -(z**2) / 2 - np.log(2 * np.pi) / 2
        smaller, sign = (inside, -1) if z > 0 else (~inside, 1)
        return sign * self._weights.influence(self._hypothesis, smaller, log_density, odds)

    @cached_property
    def order(self) -> Ints:
        return np.argsort(self.r)

    def log_cumulative(self, windows: Floats) -> Floats:
        """ln P(r <= each toy's r), ties included, in the toys' rising order."""
        keys = self.keys[self.order]
        last = np.searchsorted(keys, keys + windows[self.order], side="right") - 1
        return np.asarray(np.logaddexp.accumulate(self.log_weights[self.order])[last])


class Quantiles:
    """Of a distribution whose toys are in the `ranking`."""

    def __init__(self, distribution: Distribution, ranking: Ints) -> None:
        self._distribution, self._ranking = distribution, ranking
        self._cumulative = np.cumsum(np.exp(distribution.log_weights[ranking]))

    def _place(self, sigmas: Floats | float) -> Ints:
        place = np.searchsorted(self._cumulative, special.ndtr(sigmas) * self._cumulative[-1])
        return np.asarray(np.minimum(place, self._ranking.size - 1))

    def at(self, sigmas: Floats) -> Floats:
        return np.asarray(self._distribution.r[self._ranking[self._place(sigmas)]])

    def window(self, sigmas: float) -> tuple[Floats, Floats]:
        """The quantiles some errors lower and higher, and the quantile's influence in that span."""
        below = np.zeros(self._ranking.size, dtype=bool)
        below[self._ranking[: int(self._place(sigmas)) + 1]] = True
        influence = self._distribution.influence(below)
        # Too much weight below a point, which is a lower z, moves the quantile down.
        half = max(_QUANTILE_WINDOW * error_of(influence), 0.02)
        return self.at(sigmas + np.array([-half, half])), influence / (2 * half)


def _beyond(keys: Floats, threshold: float, side: Side, window: float) -> Bools:
    key = threshold * abs(threshold)
    if side is Side.OUTSIDE:
        return np.abs(keys) >= abs(key) - window
    return keys >= key - window if side is Side.ABOVE else keys <= key + window


def _log_sum(logs: Floats) -> float:
    if not logs.size:
        return -np.inf
    peak = logs.max()
    return min(float(peak + np.log(np.exp(logs - peak).sum())), 0.0)
