"""How much r* loses by taking whole counts for continuous ones.

Near the observation, r rises with the log-likelihood ratio T of the two fits, which is a weighted
sum of the data. Its tail can be had both ways without a fit: smoothly, as r* would give it, and
over the whole numbers. Gaussian constraints blur the lattice by as much as they move T.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Ints
from countsig_hep.counting import z_from_log_p
from countsig_hep.fit import FitPair

# Enough for an error of 0.01 in Z. The seed is fixed, so that the verdict is too.
_DRAWS = 4000
# Poisson counts beyond the few that move T most, or with a larger mean, only blur the lattice.
_MOST_COUNTS = 12
_LARGE_MEAN = 400
# A blur of this share of a step damps the lattice's ripple a hundredfold.
_MOST_BLUR = 0.5
# Values of T closer than this tie; the fits' rounding is far below it.
_TIE = 1e-6
# Without any blur, this much stands in for it, and keeps ties apart from other values.
_LEAST_BLUR = _TIE / 10
# Nearer than this to r = 0, the two fits are too alike to give a T.
_LEAST_R = 0.05
# The saddle point is found by so many Newton steps, each at most this long.
_NEWTON_STEPS = 8
_LONGEST_STEP = 0.5


class _Lattice(NamedTuple):
    """T as a weighted sum of a few counts, plus a Gaussian for all other data."""

    counts: Ints  # which data these are
    steps: Floats  # how much one event in each adds to T
    blur: float  # the width of the Gaussian


def _lattice(pair: FitPair, means: Floats) -> _Lattice | None:
    """The lattice of T; None if it is blurred away."""
    counts = pair.model.counts
    null, free = means.T
    steps = np.log(free[:counts] / null[:counts])
    variances = steps**2 * free[:counts]
    is_small = free[:counts] < _LARGE_MEAN
    largest_steps = np.argsort(-np.abs(steps) * is_small)[:_MOST_COUNTS]
    discrete = largest_steps[is_small[largest_steps] & (variances[largest_steps] > 0)]
    if not discrete.size:
        return None
    gaussian_pulls = (free[counts:] - null[counts:]) / pair.model.sigma[:, 0]
    total_variance = gaussian_pulls @ gaussian_pulls + variances.sum()
    blur = np.sqrt(max(total_variance - variances[discrete].sum(), 0.0))
    if blur <= _MOST_BLUR * np.abs(steps[discrete]).max():
        return _Lattice(discrete, steps[discrete], blur)
    return None


def lattice_step(pair: FitPair, means: Floats) -> float:
    """The largest step that one event makes, in sigmas of T; 0 if it is blurred."""
    lattice = _lattice(pair, means)
    if lattice is None:
        return 0.0
    _, free = means.T
    sigma = np.sqrt(lattice.steps**2 @ free[lattice.counts] + lattice.blur**2)
    return float(np.abs(lattice.steps).max() / sigma)


def lattice_error(pair: FitPair, means: Floats) -> float:
    """The smooth Z minus that over whole counts; `means` is [datum, (tested, free)]."""
    lattice = _lattice(pair, means)
    if lattice is None or abs(pair.r) < _LEAST_R:
        return 0.0
    null_rates = means[lattice.counts, 0]
    free_rates = means[lattice.counts, 1]
    steps = lattice.steps
    blur = max(lattice.blur, _LEAST_BLUR)
    observed = float(steps @ pair.y[lattice.counts])

    # Both tails are expectations under the free fit, of exp(-excess) beyond the observed T.
    draws = np.random.default_rng(0).poisson(free_rates, (_DRAWS, free_rates.size))
    excess = draws @ steps - observed
    # A deficit's p-value is the complement of a tail without the ties.
    tie = np.sign(pair.r) * _TIE
    log_terms = blur**2 / 2 - excess + special.log_ndtr((excess + tie) / blur - blur)
    log_ratio = observed - (free_rates - null_rates).sum() + blur**2 / 2
    log_p = special.logsumexp(log_terms) - np.log(_DRAWS) - log_ratio

    smooth_z = _saddlepoint_z(steps, null_rates, blur, observed + blur**2)
    error = float(np.sign(pair.r) * (smooth_z - z_from_log_p(log_p)))
    return error if np.isfinite(error) else 0.0


def _saddlepoint_z(steps: Floats, rates: Floats, blur: float, threshold: float) -> float:
    """r* for the tail of steps . Poisson(rates) + Gaussian(0, blur)."""
    # Find the tilt of the distribution that moves its mean to the threshold.
    tilt = 1.0
    for _ in range(_NEWTON_STEPS):
        tilted_rates = rates * np.exp(tilt * steps)
        variance = steps**2 @ tilted_rates + blur**2
        shortfall = threshold - steps @ tilted_rates - tilt * blur**2
        tilt += float(np.clip(shortfall / variance, -_LONGEST_STEP, _LONGEST_STEP))
    cumulant = (tilted_rates - rates).sum() + (tilt * blur) ** 2 / 2
    r = np.sign(tilt) * np.sqrt(2 * (tilt * threshold - cumulant))
    u = tilt * np.sqrt(variance)
    return float(r + np.log(u / r) / r)
