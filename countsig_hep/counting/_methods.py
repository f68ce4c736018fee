"""The signed Z of each method, on checked arrays."""

import numpy as np
from scipy import special

from countsig_hep.core import Floats, InputError, check_choice
from countsig_hep.counting import _reference
from countsig_hep.counting._auto import sums_for_z
from countsig_hep.counting._roots import continuity_shifted, roots
from countsig_hep.counting._tails import log_binomial_tail, log_poisson_tail, z_from_log_p
from countsig_hep.counting._validity import median_invalid, observed_invalid

_METHODS = ("rstar", "asymptotic", "q0", "reference", "binomial", "naive", "auto")


def observed_z(
    n: Floats, b: Floats, tau: Floats, method: str, continuity: bool = True, mid: bool = False
) -> Floats:
    check_choice("method", method, _METHODS)
    if method == "auto":
        n, b, tau = np.broadcast_arrays(n, b, tau)
        summed = sums_for_z(n, b, tau, False, observed_invalid(n, b, tau))
        z = np.array(observed_z(n, b, tau, "rstar", continuity, mid))
        z[summed] = observed_z(n[summed], b[summed], tau[summed], "reference", mid=mid)
        return z
    if method == "rstar":
        return roots(continuity_shifted(n, tau) if continuity and not mid else n, b, tau).rstar
    if method in ("asymptotic", "q0"):
        return roots(n, b, tau).r
    if method == "naive":
        if np.any(b == 0):
            raise InputError("method 'naive' divides by the background estimate; got m = 0")
        return (n - b) / np.sqrt(b + b / tau)
    if method == "binomial":
        if np.isinf(tau).any():
            raise InputError(
                "method 'binomial' needs a control measurement (a finite tau, or sigma_b > 0); "
                "for a known background the exact tail is method 'reference'"
            )
        log_p = log_binomial_tail(n, tau * b, tau)
        if mid:
            beyond = log_binomial_tail(n + 1, np.round(tau * b, 9) - 1, tau)
            log_p = np.logaddexp(log_p, beyond) - np.log(2)
        return z_from_log_p(log_p)
    n, b, tau = np.broadcast_arrays(n, b, tau)
    return z_from_log_p(_reference_log_p(n, b, tau, mid))


def median_z(s: Floats, b: Floats, tau: Floats, method: str, continuity: bool = True) -> Floats:
    """The median significance, floored at 0."""
    if method not in ("reference", "auto"):
        return np.maximum(observed_z(s + b, b, tau, method, continuity), 0.0)
    s, b, tau = np.broadcast_arrays(s, b, tau)
    if method == "auto":
        summed = sums_for_z(s + b, b, tau, True, median_invalid(s, b, tau))
        z = np.array(median_z(s, b, tau, "rstar", continuity))
        z[summed] = median_z(s[summed], b[summed], tau[summed], "reference")
        return z
    known = np.isinf(tau)
    _reference.check_size((s + b + tau * b)[~known])
    z = np.empty(s.shape)
    z[known] = z_from_log_p(log_poisson_tail(poisson_median((s + b)[known]), b[known]))
    z[~known] = [
        _reference.true_median(*point)
        for point in zip(s[~known], b[~known], tau[~known], strict=True)
    ]
    return np.maximum(z, 0.0)


def poisson_median(mean: Floats) -> Floats:
    # The median lies in [mean - ln 2, mean + 1/3), which holds at most two whole numbers.
    lower = np.maximum(np.ceil(mean - np.log(2)), 0)
    median: Floats = lower + (special.gammaincc(lower + 1, mean) < 0.5)
    return median


def _reference_log_p(n: Floats, b: Floats, tau: Floats, mid: bool) -> Floats:
    known = np.isinf(tau)
    on, off = n[~known], (tau * b)[~known]
    _reference.check_size(on + off)
    log_p = np.empty(n.shape)
    log_p[~known] = [
        _reference.observed_log_p(*point, mid=mid)
        for point in zip(on, off, tau[~known], strict=True)
    ]
    # A sum of yields that is whole but for rounding must not count as one event more.
    n, b = np.round(n[known], 9), b[known]
    tail = log_poisson_tail(np.ceil(n), b)
    if mid:
        tail = np.logaddexp(tail, log_poisson_tail(np.floor(n) + 1, b)) - np.log(2)
    log_p[known] = tail
    return log_p
