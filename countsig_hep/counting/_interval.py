"""The unified (Feldman-Cousins) interval for the signal of a counting experiment.

It runs from the least to the greatest s >= 0 whose two-sided p-value exceeds 1 - cl. The summed
p-value has teeth, so the accepted signals can have gaps and narrow islands, which a plain root
finder would miss. Each end is therefore sought in all stretches of s where a bound on p allows one.
"""

import numpy as np

from countsig_hep.core import (
    Bools,
    Floats,
    Note,
    Yields,
    confidence_level,
    unwrap,
    warn,
)
from countsig_hep.counting._auto import by_method, summable
from countsig_hep.counting._docs import documented
from countsig_hep.counting._inputs import observation, refuse_model
from countsig_hep.counting._reference import MAX_TOTAL
from countsig_hep.counting._tails import between_whole_counts
from countsig_hep.counting._two_sided import (
    LogP,
    asymptotic_two_sided,
    rstar_two_sided,
    summed_row,
    t_tilde,
)

ONE_SIGMA = 0.6827
# A stretch is cut into this many parts, so many times: the ends are good to six digits.
_PARTS, _ROUNDS = 8, 7
# r* is doubted if an end is further from the summed one than this share of the interval's length.
_SLACK = 0.03
_RULE = f"r* misses an end of the interval by over {_SLACK:.0%} of its length with so few events"
# Counts that are too large to sum quickly are still checked if one of them is below this.
_PLENTY = 1000
# That check takes a better measured background for one with this many control events.
_MOST_CONTROL = 1e5


@documented
def interval(
    n: Yields,
    b: Yields | None = None,
    *,
    m: Yields | None = None,
    tau: Yields | None = None,
    sigma_b: Yields | None = None,
    cl: float = ONE_SIGMA,
    method: str | None = None,
) -> tuple[float | Floats, float | Floats]:
    """The unified (Feldman-Cousins) confidence interval for the signal, in events.

    It holds the signals s >= 0 that the two-sided likelihood ratio does not reject at 1 - `cl`,
    with the background profiled and ties counted. Where they are not connected, it spans them all.
    For a count that is not whole, the summed ends are interpolated between its two neighbours.

    Parameters
    ----------
    n : number, array or histogram
        The observed count. It broadcasts with `b`, `m`, `tau` and `sigma_b`.
    b : number, array or histogram, optional
        The expected background, which may be 0. Without `tau` or `sigma_b` it is known exactly.
    m : number, array or histogram, optional
        The count in a control region, in place of `b`. It needs `tau`.
    {tau}
    {sigma_b}
    cl : float
        The confidence level.
    {limit_method}

    Returns
    -------
    low, high : float or array
        The ends of the interval. `low` is 0 if the data are compatible with no signal.

    Raises
    ------
    InputError
        If a number is negative or not finite, the background is missing or given twice, the shapes
        do not broadcast, `cl` is not between 0 and 1, or the method is unknown.

    Warns
    -----
    ValidityWarning
        If an end by r* is over 3% of the interval's length from the summed one.

    Examples
    --------
    >>> from countsig_hep.counting import interval
    >>> [round(end, 2) for end in interval(6, b=3.0, cl=0.9)]
    [0.15, 8.47]
    >>> low, high = interval([0, 9], m=[5, 2], tau=[2.0, 1.0], cl=0.9)
    >>> low.round(1), high.round(1)
    (array([0. , 2.2]), array([ 1.4, 13.4]))
    """
    refuse_model("interval", "interval(data, model)", n, b)
    level = confidence_level(cl)
    n, b, tau = np.broadcast_arrays(*observation(n, b, m, tau, sigma_b, "non-negative"))
    (low, high), notes = summed_or_rstar(n, b, tau, level, method)
    warn(*notes)
    return unwrap(low), unwrap(high)


def summed_or_rstar(
    n: Floats, b: Floats, tau: Floats, cl: float, method: str | None = None
) -> tuple[Floats, list[Note]]:
    """[(low, high), ...] on checked arrays, and a warning if r* is doubted."""
    return by_method(
        method,
        {"n": n, "b": b, "tau": tau},
        summable(n, b, tau),
        compute=lambda how, n, b, tau: np.array(unified_interval(n, b, tau, cl, how)),
        doubted=lambda ends, n, b, tau: _doubted(ends, n, b, tau, cl),
        rule=_RULE,
    )


def unified_interval(
    n: Floats, b: Floats, tau: Floats, cl: float, method: str
) -> tuple[Floats, Floats]:
    """(low, high) on checked arrays, by "reference", "rstar", or "asymptotic"."""
    if method != "reference":
        low, high = _ends(n, b, tau, cl, method)
    else:
        low, high = between_whole_counts(lambda count: _ends(count, b, tau, cl, method), n)
    return low, high


def _ends(n: Floats, b: Floats, tau: Floats, cl: float, method: str) -> Floats:
    """[(low, high), ...]."""
    shape = np.broadcast_shapes(np.shape(n), np.shape(b), np.shape(tau))
    # Each end is a search of its own, outwards from the best signal, which is always accepted.
    side = np.array([-1.0, 1.0]).repeat(np.prod(shape, dtype=int))
    n, b, tau = (np.broadcast_to(x, (2, *shape)).ravel() for x in (n, b, tau))
    best = np.maximum(n - b, 0)
    accepted = np.zeros(best.size)  # the furthest distance from it that is known to be accepted

    # The stretches that are left to search: whose they are, and their distances.
    owner, start = np.arange(best.size), np.zeros(best.size)
    length = _reach(best, side, n, b, tau, cl)
    for _ in range(_ROUNDS):
        length = length / _PARTS
        distance = start + length[owner] * np.arange(_PARTS + 1)[:, None]
        s = np.maximum(best[owner] + side[owner] * distance, 0)
        log_p = _log_p(s, n[owner], b[owner], tau[owner], method)
        furthest = np.max(distance, axis=0, where=log_p.at > np.log1p(-cl), initial=0.0)
        np.maximum.at(accepted, owner, furthest)
        part, column = np.nonzero(
            (log_p.between > np.log1p(-cl)) & (distance[1:] > accepted[owner])
        )
        owner, start = owner[column], distance[part, column]
    return np.asarray(np.maximum(best + side * accepted, 0).reshape(2, *shape))


def _reach(best: Floats, side: Floats, n: Floats, b: Floats, tau: Floats, cl: float) -> Floats:
    """A distance from the best signal beyond which none is accepted."""
    # Chernoff's bound is p < 2 exp(-t / 2) for a known background; the 10 allows for a fitted one.
    rejected = 2 * np.log(10 / (1 - cl))
    reach = np.sqrt(n + b / tau + 1)
    while True:
        s = np.maximum(best + side * reach, 0)
        short = (s > 0) & (t_tilde(s, n, b, tau) < rejected)
        if not short.any():
            return np.abs(s - best)
        reach = np.where(short, 1.5 * reach, reach)


def _log_p(s: Floats, n: Floats, b: Floats, tau: Floats, method: str) -> LogP:
    if method == "reference":
        return summed_row(s, n, b, tau)
    at = (rstar_two_sided if method == "rstar" else asymptotic_two_sided)(s, n, b, tau)
    return LogP(at, np.maximum(at[1:], at[:-1]))


def _doubted(ends: Floats, n: Floats, b: Floats, tau: Floats, cl: float) -> Bools:
    """Where r* is far from the sum. Plenty of events in both regions need no check."""
    control = np.where(np.isinf(tau), 0.0, tau) * b
    few = (np.minimum(n, control) < _PLENTY) & (n + _MOST_CONTROL < MAX_TOTAL)
    compared = few | summable(n, b, tau)
    tau = tau / np.maximum(control / _MOST_CONTROL, 1)
    low, high = unified_interval(n[compared], b[compared], tau[compared], cl, "reference")
    doubted = np.zeros(n.shape, dtype=bool)
    doubted[compared] = np.abs(ends[:, compared] - [low, high]).max(axis=0) > _SLACK * (high - low)
    return doubted
