"""The paper's r(s), u(s) and r*(s), on checked arrays.

A known background is the on/off model at tau = infinity, so one set of formulae serves both.
They take the estimate b = m / tau in place of m, which stays finite in that limit.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import kl_div

from countsig_hep.core import Floats

# Stands in for tau = infinity: the control terms vanish to rounding, with no 0 * inf.
_KNOWN = 1e200
# Below this relative excess the closed forms cancel, and their series take over.
_SERIES_BELOW = 0.01
_ORDERS = np.arange(1, 9)
_LOG_SERIES = (-1.0) ** _ORDERS / (_ORDERS + 1)
_DEVIANCE_SERIES = 2 * _LOG_SERIES / (_ORDERS + 2)
# Temporaries of this length stay in the processor's cache.
_BLOCK = 8192


class Roots(NamedTuple):
    r: Floats
    u: Floats
    rstar: Floats


def profiled_background(n: Floats, b: Floats, tau: Floats, s: Floats | float = 0.0) -> Floats:
    """The estimate of the background when the signal is held at s."""
    tau = np.minimum(tau, _KNOWN)
    null: Floats = (n + tau * b) / (1 + tau)
    if not np.any(s):
        return null + s
    half, product = (null - s) / 2, s * b * (tau / (1 + tau))
    root = np.sqrt(np.maximum(half**2 + product, 0))
    with np.errstate(invalid="ignore", divide="ignore"):
        # Of the two forms of the quadratic's root, take the one that does not cancel.
        return np.where(half >= 0, half + root, product / (root - half))


def roots(n: Floats, b: Floats, tau: Floats | float, s: Floats | float = 0.0) -> Roots:
    """r, u and r* for a test of signal s, given n events and the background estimate b."""
    arrays = np.broadcast_arrays(n, b, np.minimum(tau, _KNOWN), s)
    flat = [array.reshape(-1) for array in arrays]
    out = np.empty((3, flat[0].size))
    with np.errstate(all="ignore"):
        for start in range(0, flat[0].size, _BLOCK):
            block = slice(start, start + _BLOCK)
            out[0, block], out[1, block], out[2, block] = _block(*(a[block] for a in flat))
    return Roots(*(row.reshape(arrays[0].shape) for row in out))


def _block(n: Floats, b: Floats, tau: Floats, s: Floats) -> Roots:
    fitted = profiled_background(n, b, tau, s)
    on, off = s + fitted, fitted / tau
    variance = on + off
    excess = n - b - s
    # The counts' relative distances from their fitted means; the score equation ties the two.
    x = excess / variance
    y = -x / tau
    ratio_x, ratio_y = n / on, b / fitted
    log_x, log_y = _log_ratio(x, ratio_x), _log_ratio(y, ratio_y)

    deviance = on * (ratio_x * log_x - x) + tau * fitted * (ratio_y * log_y - y)
    r = np.copysign(np.sqrt(2 * deviance), excess)
    u = np.sqrt(ratio_x * ratio_y / (off * ratio_x + on * ratio_y)) * (on * log_x - fitted * log_y)
    shift = np.log(u / r) / r

    near = np.flatnonzero(np.maximum(np.abs(x), np.abs(y)) < _SERIES_BELOW)
    if near.size:
        r[near], u[near], shift[near] = _series(x[near], tau[near], on[near], off[near])

    edge = np.flatnonzero((n == 0) | (b == 0) | (ratio_x == 0) | (ratio_y == 0))
    if edge.size:
        half_q = kl_div(n[edge], np.maximum(on[edge], 0))
        half_q += _control_deviance(b[edge], fitted[edge], tau[edge])
        r[edge] = np.sign(excess[edge]) * np.sqrt(2 * half_q)
        u[edge] = shift[edge] = 0
    return Roots(r, u, r + shift)


def _log_ratio(distance: Floats, ratio: Floats) -> Floats:
    """ln(ratio) for ratio = 1 + distance, from whichever of the two has kept its digits."""
    log: Floats = np.log1p(distance)
    small = np.flatnonzero(ratio < 0.1)
    log[small] = np.log(ratio[small])
    return log


def _control_deviance(b: Floats, fitted: Floats, tau: Floats) -> Floats:
    """The control count's share of -ln(lambda) when one of the counts is 0."""
    y = (b - fitted) / fitted
    share = np.where(b > 0, fitted * ((1 + y) * np.log1p(y) - y), fitted)
    return np.where(tau < _KNOWN, tau * share, 0.0)


def _series(x: Floats, tau: Floats, on: Floats, off: Floats) -> tuple[Floats, Floats, Floats]:
    """r, u and r* - r with their common factor x taken out, so that nothing cancels."""
    x_or_tiny = np.where(x == 0, 1e-100, x)
    y = -x_or_tiny / tau
    variance = on + off
    w_on, w_off = on / variance, off / variance

    def mean_minus_one(series: Floats) -> Floats:
        mean: Floats = w_on * x_or_tiny * polyval(x_or_tiny, series) + w_off * y * polyval(
            y, series
        )
        return mean

    log_r = np.log1p(mean_minus_one(_DEVIANCE_SERIES)) / 2
    log_u = np.log1p(mean_minus_one(_LOG_SERIES))
    log_u += (np.log1p(x_or_tiny) + np.log1p(y) - np.log1p(w_off * x_or_tiny + w_on * y)) / 2
    sigma = np.sqrt(variance)
    slope = sigma * np.exp(log_r)
    return x * slope, x * sigma * np.exp(log_u), (log_u - log_r) / (x_or_tiny * slope)


def continuity_shifted(n: Floats, tau: Floats | float) -> Floats:
    """The count at its lower bin edge where the background is known; unchanged elsewhere."""
    known = np.isinf(tau)
    return np.maximum(n - 0.5 * known, 0) if known.any() else n
