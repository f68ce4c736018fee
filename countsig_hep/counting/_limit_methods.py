"""CLs and limits of each method, and where r* is too far from the sum; on checked arrays."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from countsig_hep.core import Bools, Floats, InputError, bisect_crossing
from countsig_hep.counting._auto import MOST_FOR_MEDIAN, MOST_SUMMED
from countsig_hep.counting._cls import formula_tails
from countsig_hep.counting._methods import poisson_median
from countsig_hep.counting._normal import LogCls
from countsig_hep.counting._summed_cls import summed_tails
from countsig_hep.counting._tails import log_poisson

_LIMIT_PRECISION = 1e-8
# r* is doubted if its limit is this far from the summed one, or its CLs that far.
_LIMIT_SLACK, _CLS_SLACK = 0.028, 0.1
# With this many events in both regions it never is.
_PLENTY = 400
# The median over the outcomes moves in steps, which no formula follows below these means.
_SMOOTH_BACKGROUND, _SMOOTH_CONTROL = 30, 30
# The most outcomes whose limits are searched for at once.
_BLOCK = 20_000
LIMIT_RULE = "r* may miss the limit by over 3% with so few events"


def log_tails(s: Floats, n: Floats, b: Floats, tau: Floats, method: str) -> LogCls:
    if method == "reference":
        return summed_tails(s, n, b, tau)
    return formula_tails(s, n, b, tau, method)


def limit_of(n: Floats, b: Floats, tau: Floats, level: float, method: str) -> Floats:
    return limit_from(
        lambda s: log_tails(s, n, b, tau, method).ratio, level, limit_guess(n, b, tau)
    )


def limit_guess(n: Floats, b: Floats, tau: Floats) -> Floats:
    return np.asarray(np.maximum(n - b, 0) + 2 * np.sqrt(n + b / tau) + 2)


def limit_from(log_cls: Callable[[Floats], Floats], level: float, guess: Floats) -> Floats:
    """The signal beyond which CLs stays at or below the `level`."""
    return bisect_crossing(
        lambda s: log_cls(s) <= np.log(level),
        guess,
        failure="no signal is large enough to be excluded at this level",
        precision=_LIMIT_PRECISION,
        saw_toothed=True,
    )


def median_limit_of(b: Floats, tau: Floats, level: float, method: str) -> Floats:
    if method != "reference":
        return limit_of(b, b, tau, level, method)
    known, limit = np.isinf(tau), np.empty(b.shape)
    limit[known] = limit_of(poisson_median(b[known]), b[known], tau[known], level, method)
    limit[~known] = [
        _true_median(*point, level) for point in zip(b[~known], tau[~known], strict=True)
    ]
    return limit


def _true_median(b: float, tau: float, level: float) -> float:
    """The median of the summed limit over the outcomes; r* stands in for those far from it."""
    if b + tau * b > 50 * MOST_FOR_MEDIAN:
        raise InputError(
            f"the median limit by method 'reference' takes at most {50 * MOST_FOR_MEDIAN:.0e} "
            f"events in the signal and control regions together; got {b + tau * b:.4g}. Use "
            f"method 'rstar'"
        )
    on, off = (
        np.arange(*stats.poisson.ppf([1e-5, 1 - 1e-5], mean) + np.array([0, 1]))
        for mean in (b, tau * b)
    )
    n, m = (grid.ravel() for grid in np.meshgrid(on, off))
    mass = np.exp(log_poisson(n, b) + log_poisson(m, tau * b))
    likely = mass > 1e-5 * mass.max()
    n, estimate, mass = n[likely], m[likely] / tau, mass[likely] / mass[likely].sum()
    scale = np.full(n.shape, tau)
    blocks = np.array_split(np.arange(n.size), 1 + n.size // _BLOCK)
    rough = np.concatenate([limit_of(n[i], estimate[i], scale[i], level, "rstar") for i in blocks])
    limits, exact = rough.copy(), np.zeros(n.shape, dtype=bool)
    # r* has no correction where a count is 0, and is far off there.
    edge, reach = (n == 0) | (estimate == 0), 0.0
    while True:
        order = np.argsort(limits)
        middle = order[np.searchsorted(np.cumsum(mass[order]), 0.5 - 1e-12)]
        gap = np.abs(limits - limits[middle])
        wanted = ~exact & (gap <= np.where(edge, 0.5, max(reach, 0.002)) * limits[middle])
        if not wanted.any():
            return float(limits[middle])
        limits[wanted] = limit_of(n[wanted], estimate[wanted], scale[wanted], level, "reference")
        exact |= wanted
        reach = 1.5 * np.max(np.abs(limits / rough - 1), where=~edge, initial=0.02 * edge.any())


def _checkable(n: Floats, b: Floats, tau: Floats) -> tuple[Bools, Floats]:
    """Where r* can be far off, and a tau that is small enough to sum and changes little."""
    with np.errstate(invalid="ignore", divide="ignore"):
        few = (np.minimum(n, tau * b) < _PLENTY) & (np.isinf(tau) | (n < MOST_SUMMED))
        return few, np.where(np.isinf(tau) | (tau * b <= MOST_SUMMED), tau, MOST_SUMMED / b)


def limit_doubted(limit: Floats, n: Floats, b: Floats, tau: Floats, level: float) -> Bools:
    """Where the summed CLs does not cross the level near r*'s `limit`."""
    few, tau = _checkable(n, b, tau)
    ends = np.multiply.outer([1 / (1 + _LIMIT_SLACK), 1 / (1 - _LIMIT_SLACK)], limit[few])
    below, above = summed_tails(ends, n[few], b[few], tau[few]).ratio
    doubted = np.zeros(n.shape, dtype=bool)
    doubted[few] = (below <= np.log(level)) | (above > np.log(level))
    return doubted


def cls_doubted(s: Floats, n: Floats, b: Floats, tau: Floats) -> Bools:
    few, capped = _checkable(n, b, tau)
    rstar = formula_tails(s[few], n[few], b[few], tau[few], "rstar").ratio
    summed = summed_tails(s[few], n[few], b[few], capped[few]).ratio
    doubted = np.zeros(n.shape, dtype=bool)
    # Above the fitted signal the sum is 1 by convention, which is no fault of r*.
    doubted[few] = (np.abs(rstar - summed) > _CLS_SLACK) & (summed < 0)
    return doubted


def median_limit_doubted(limit: Floats, b: Floats, tau: Floats, level: float) -> Bools:
    known = np.isinf(tau)
    doubted = np.array((b < _SMOOTH_BACKGROUND) | (tau * b < _SMOOTH_CONTROL))
    doubted[known] = limit_doubted(
        limit[known], poisson_median(b[known]), b[known], tau[known], level
    )
    return doubted
