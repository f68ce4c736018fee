"""What the method "auto" means for one count, whether it is given as numbers or as a pyhf model.

The outcomes are summed wherever that is quick, since the sum is exact. Otherwise r* is used. The
one exception is the significance of Asimov data, which is no outcome: there r* comes first, because
it is smooth in the yields, and the sum stands in where r* is not valid.
"""

from collections.abc import Callable

import numpy as np

from countsig_hep.core import Bools, Floats, Note, check_choice
from countsig_hep.counting._reference import MAX_TOTAL
from countsig_hep.counting._validity import complaints

# A limit or an interval takes many sums. They are quick up to this many events: for one
# observation, and for the median over all.
MOST_SUMMED, MOST_FOR_MEDIAN = 1e5, 2000
_LIMIT_METHODS = ("auto", "reference", "rstar", "asymptotic", "q0")


def _at_most(events: float, n: Floats, b: Floats, tau: Floats) -> Bools:
    """Whether the two regions hold at most so many events; a known background needs no sum."""
    with np.errstate(invalid="ignore"):
        return np.isinf(tau) | (n + tau * b <= events)


def summable(n: Floats, b: Floats, tau: Floats, median: bool = False) -> Bools:
    """Where "auto" sums for a CLs, a limit or an interval."""
    return _at_most(MOST_FOR_MEDIAN if median else MOST_SUMMED, n, b, tau)


def z_is_summable(n: Floats, b: Floats, tau: Floats) -> Bools:
    return _at_most(MAX_TOTAL, n, b, tau)


def sums_for_z(n: Floats, b: Floats, tau: Floats, asimov: bool, rstar_fails: Bools | bool) -> Bools:
    """Where "auto" sums for a significance. A count that is not whole is taken for Asimov data."""
    is_outcome = (np.round(n, 9) % 1 == 0) & (not asimov)
    return np.asarray(z_is_summable(n, b, tau) & (is_outcome | rstar_fails))


def by_method(
    method: str | None,
    point: dict[str, Floats],
    can_sum: Bools,
    compute: Callable[..., Floats],
    doubted: Callable[..., Bools],
    rule: str,
) -> tuple[Floats, list[Note]]:
    """A CLs, a limit or an interval for each element of `point`, and a warning on doubted r*.

    `compute(method, **point)` gives the values, perhaps with an axis in front, and
    `doubted(values, **point)` says where those by r* break the `rule`. None stands for "auto".
    """
    method = "auto" if method is None else method
    check_choice("method", method, _LIMIT_METHODS)
    if method in ("asymptotic", "q0"):
        return compute("asymptotic", **point), []
    if method == "reference":
        return compute("reference", **point), []

    def part(where: Bools) -> dict[str, Floats]:
        return {name: values[where] for name, values in point.items()}

    summed = np.asarray(can_sum & (method == "auto"))
    by_rstar = compute("rstar", **part(~summed))
    values = np.empty((*by_rstar.shape[:-1], *summed.shape))
    values[..., ~summed] = by_rstar
    values[..., summed] = compute("reference", **part(summed))
    doubts = np.zeros(summed.shape, dtype=bool)
    doubts[~summed] = doubted(by_rstar, **part(~summed))
    return values, complaints(rule, doubts, **point)
