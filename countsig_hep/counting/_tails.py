"""Poisson and binomial probabilities as logarithms, accurate however far out the tail."""

from collections.abc import Callable

import numpy as np
from scipy import special

from countsig_hep.core import Bools, Floats

# Beyond this many standard deviations the continued fraction converges within _DEPTH terms.
# SciPy's own functions underflow out there, and gammainc loses digits for large means.
_FAR = 4.0
_DEPTH = 40


def z_from_log_p(log_p: Floats | float) -> Floats:
    """The signed significance."""
    z: Floats = -special.ndtri_exp(np.minimum(log_p, 0.0))
    return z


def between_whole_counts(of_count: Callable[[Floats], Floats], n: Floats) -> Floats:
    """`of_count(n)`, which is interpolated linearly where n is not whole.

    Such a count is no outcome and ties with none, so a sum over outcomes would jump as it passed
    each whole number.
    """
    # A sum of yields that is whole but for rounding counts as whole.
    below, share = np.divmod(np.round(n, 9), 1)
    at_below = of_count(below)
    if not np.any(share):
        return at_below
    at_above = of_count(below + (share > 0))
    with np.errstate(invalid="ignore"):
        return np.where(share > 0, (1 - share) * at_below + share * at_above, at_below)


def half_deviance(k: Floats, mean: Floats) -> Floats:
    """k ln(k / mean) - k + mean, without the cancellation of the plain form at large k."""
    with np.errstate(all="ignore"):
        gap = mean - k
        relative = gap / k
        log = np.where(relative > -0.9, np.log1p(relative), np.log(mean / k))
        return np.where(k > 0, gap - k * log, mean)


def _log_peak(k: Floats) -> Floats:
    """ln Poisson(k; k)."""
    large = np.maximum(k, 100.0)
    stirling = -np.log(2 * np.pi * large) / 2 - (1 / 12 - 1 / (360 * large**2)) / large
    peak: Floats = np.where(k < 100, special.xlogy(k, k) - k - special.gammaln(k + 1), stirling)
    return peak


def log_poisson(k: Floats, mean: Floats | float) -> Floats:
    return _log_peak(k) - half_deviance(k, np.asarray(mean))


def log_binomial(n: Floats, m: Floats, tau: Floats | float) -> Floats:
    """ln P(n on and m off, given n + m), where off events are tau times as likely."""
    on = (n + m) / (1 + tau)
    return log_poisson(n, on) + log_poisson(m, on * tau) - _log_peak(n + m)


def log_poisson_tail(n: Floats, mean: Floats) -> Floats:
    """ln P(N >= n)."""
    n, mean = np.broadcast_arrays(n, mean)
    with np.errstate(divide="ignore"):
        out = np.where(n > 0, np.log(special.gammainc(n, mean)), 0.0)
    far = _is_far(n, mean, n)
    if far.any():
        n, mean = n[far], mean[far]
        out[far] = log_poisson(n, mean) - np.log(_fraction(n, mean, 0.0))
    return out


def log_binomial_tail(n: Floats, m: Floats, tau: Floats | float) -> Floats:
    """ln P(n or more on, given n + m); m = -1 is the empty tail."""
    n, m, tau = np.broadcast_arrays(n, m, tau)
    share = 1 / (1 + tau)
    out = np.where(m < 0, -np.inf, 0.0)
    inside = (m >= 0) & (n > 0)
    far = inside & _is_far(n, (n + m) * share, n * tau * share)
    near = inside & ~far
    with np.errstate(divide="ignore"):
        out[near] = np.log(special.betainc(n[near], m[near] + 1, share[near]))
    if far.any():
        n, m, tau, share = n[far], m[far], tau[far], share[far]
        fraction = _fraction(n, (m + 1) * share, share)
        out[far] = log_binomial(n, m, tau) + np.log(tau * share / fraction)
    return out


def _is_far(n: Floats, mean: Floats, variance: Floats) -> Bools:
    return (n - mean > _FAR * np.sqrt(variance)) | (n > 100 * mean)


def _fraction(a: Floats, bx: Floats, x: Floats | float) -> Floats:
    """The continued fraction of I_x(a, b) (DLMF 8.17.22); x = 0 at fixed bx is Poisson."""
    value = np.ones_like(a)
    for j in range(_DEPTH, -1, -1):
        value = 1 - (a + j) * (bx + (a + j) * x) / ((a + 2 * j) * (a + 2 * j + 1) * value)
        if j:
            value = 1 + j * (bx - j * x) / ((a + 2 * j - 1) * (a + 2 * j) * value)
    return value


def log_poisson_cdf(n: Floats, mean: Floats) -> Floats:
    """ln P(N <= n) for a whole n; n = -1 is the empty sum."""
    n, mean = np.broadcast_arrays(n, mean)
    with np.errstate(divide="ignore"):
        out = np.where(n < 0, -np.inf, np.log(special.pdtr(np.maximum(n, 0), mean)))
    far = (n >= 0) & (out < -600)
    if far.any():
        n, mean = n[far], mean[far]
        # The continued fraction of the upper incomplete gamma function (DLMF 8.9.2, contracted).
        value = mean - n + 2 * _DEPTH
        for j in range(_DEPTH, 0, -1):
            value = mean - n + 2 * (j - 1) + j * np.maximum(n + 1 - j, 0) / value
        out[far] = log_poisson(n, mean) + np.log(mean / value)
    return out
