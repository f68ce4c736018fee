"""Tail probabilities and quantiles of a weighted sample, at one tested POI.

A tail is the sum of the weights of the toys beyond a threshold, ties included. Toys are compared in
r |r|, the signed q, because the rounding of the fits is uniform in that; `window` is the distance
within which they tie. An influence is a vector of independent errors: see `Tail`.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.methods._interface import Side, error_of
from countsig_hep.methods.toys._weights import Weights

# The slope of a tail against a quantile is taken over this many errors to either side, and over at
# least this many sigmas.
_QUANTILE_WINDOW = 1.5
_LEAST_WINDOW = 0.02
# If no toy is seen in a tail, fewer than this many were expected, at 95% confidence.
_MOST_UNSEEN = 3


class Distribution:
    """The r of the fitted toys, with their weights under one hypothesis."""

    def __init__(self, r: Floats, log_weights: Floats, weights: Weights, hypothesis: int) -> None:
        """`log_weights` may lie between two rows of `weights`; errors use its row `hypothesis`."""
        self.r = r
        self.log_weights = log_weights
        self.signed_q = r * np.abs(r)
        self._weights = weights
        self._hypothesis = hypothesis

    def chance_beyond(self, threshold: float, side: Side, window: float) -> Floats:
        """Each toy's chance to be in the tail, given only its prediction."""
        possible_r, strata = self._weights.possible_r(self.r)
        with np.errstate(over="ignore"):
            signed_q = possible_r * np.abs(possible_r)
        by_stratum = _beyond(signed_q, threshold, side, window).mean(axis=1)
        return np.asarray(by_stratum[strata])

    def z(self, inside: Bools) -> float:
        """The normal score of the weight of the toys `inside`."""
        log_p = _log_probability(self.log_weights[inside])
        log_rest = _log_probability(self.log_weights[~inside])
        # The smaller of the two has the more digits.
        if log_p < log_rest:
            return float(-special.ndtri_exp(log_p))
        return float(special.ndtri_exp(log_rest))

    def z_of_empty_tail(self, null_share: float) -> float:
        """A lower limit on z; `null_share` of the toys were drawn from the null hypothesis."""
        most_p = _MOST_UNSEEN / (null_share * self.r.size)
        return float(-special.ndtri(min(most_p, 0.5)))

    def influence(self, inside: Bools, chance_beyond: Floats | None = None) -> Floats:
        """The independent errors of `z(inside)`, from dz = -dp / phi(z)."""
        z = self.z(inside)
        if not np.isfinite(z):
            return np.zeros(2 * inside.size)
        log_density = log_normal_density(z)
        # As in `z`, from the smaller side.
        if z > 0:
            return -self._weights.influence(self._hypothesis, inside, log_density, chance_beyond)
        return self._weights.influence(self._hypothesis, ~inside, log_density, chance_beyond)

    @cached_property
    def order(self) -> Ints:
        """The toys by rising r."""
        return np.argsort(self.r)

    def log_cumulative(self, windows: Floats) -> Floats:
        """ln P(r <= each toy's r), ties included, in the toys' rising order."""
        signed_q = self.signed_q[self.order]
        last_tie = np.searchsorted(signed_q, signed_q + windows[self.order], side="right") - 1
        return np.asarray(np.logaddexp.accumulate(self.log_weights[self.order])[last_tie])


class Quantiles:
    """The quantiles of a distribution whose toys are put in the order `ranking`."""

    def __init__(self, distribution: Distribution, ranking: Ints) -> None:
        self._distribution = distribution
        self._ranking = ranking
        self._cumulative = np.cumsum(np.exp(distribution.log_weights[ranking]))

    def _rank(self, sigmas: Floats | float) -> Ints:
        rank = np.searchsorted(self._cumulative, special.ndtr(sigmas) * self._cumulative[-1])
        return np.asarray(np.minimum(rank, self._ranking.size - 1))

    def at(self, sigmas: Floats) -> Floats:
        """The r of the toy at each quantile Phi(sigmas)."""
        toys = self._ranking[self._rank(sigmas)]
        return np.asarray(self._distribution.r[toys])

    def bracket(self, sigmas: float) -> tuple[Floats, Floats]:
        """The r a little below and above a quantile, and the quantile's independent errors.

        The errors are in units of the distance between the two values.
        """
        below = np.zeros(self._ranking.size, dtype=bool)
        below[self._ranking[: int(self._rank(sigmas)) + 1]] = True
        # Too much weight below a point, which is a lower z, moves the quantile down.
        influence = self._distribution.influence(below)
        half_width = max(_QUANTILE_WINDOW * error_of(influence), _LEAST_WINDOW)
        ends = self.at(sigmas + np.array([-half_width, half_width]))
        return ends, influence / (2 * half_width)


class ToyTail:
    """The `toys` that lie beyond one threshold."""

    def __init__(self, toys: Distribution, threshold: float, side: Side, window: float) -> None:
        self.toys = toys
        self._threshold = threshold
        self._side = side
        self._window = window
        self.inside = _beyond(toys.signed_q, threshold, side, window)
        self.size = int(np.count_nonzero(self.inside))

    @property
    def z(self) -> float:
        """Its normal score, which is infinite if it is empty."""
        return self.toys.z(self.inside)

    def influence(self) -> Floats:
        """The independent errors of `z` at a fixed threshold, which unseen toys may cross."""
        if not self.size:
            return np.full(2 * self.inside.size, np.inf)
        chance_beyond = self.toys.chance_beyond(self._threshold, self._side, self._window)
        return self.toys.influence(self.inside, chance_beyond)

    def influence_at_quantile(
        self, quantiles: Quantiles, sigmas: float, z_beyond: Callable[[float], float]
    ) -> Floats:
        """The same if the threshold is the quantile Phi(`sigmas`), which moves with the toys.

        Its errors reach z through the slope of the tail, for which `z_beyond` is asked nearby.
        """
        if not self.size:
            return self.influence()
        influence = self.toys.influence(self.inside)
        if self.inside.all():
            return influence
        ends, quantile_influence = quantiles.bracket(sigmas)
        at_ends = np.array([z_beyond(end) for end in ends])
        low, high = np.clip(at_ends - self.z, -1, 1)
        return np.asarray(influence + (high - low) * quantile_influence)


def log_normal_density(z: float) -> float:
    """ln phi(z), the slope that turns an error of p into one of z."""
    return float(-(z**2) / 2 - np.log(2 * np.pi) / 2)


def _beyond(signed_q: Floats, threshold: float, side: Side, window: float) -> Bools:
    threshold_q = threshold * abs(threshold)
    if side is Side.ABOVE:
        return signed_q >= threshold_q - window
    if side is Side.BELOW:
        return signed_q <= threshold_q + window
    return np.abs(signed_q) >= abs(threshold_q) - window


def _log_probability(log_weights: Floats) -> float:
    """ln of the sum of the weights, which rounding must not take above 1."""
    if not log_weights.size:
        return -np.inf
    peak = log_weights.max()
    return min(float(peak + np.log(np.exp(log_weights - peak).sum())), 0.0)
