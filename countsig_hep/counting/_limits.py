"""CLs and upper limits of a counting experiment."""

from collections.abc import Callable

import numpy as np

from countsig_hep.core import (
    DEFAULT_LEVEL,
    Bools,
    Floats,
    Yields,
    aligned,
    check_choice,
    checked,
    checked_level,
    common_shape,
    unwrap,
    warn,
)
from countsig_hep.counting._docs import documented
from countsig_hep.counting._inputs import expectation, observation
from countsig_hep.counting._limit_methods import (
    LIMIT_METHODS,
    LIMIT_RULE,
    cls_doubted,
    limit_doubted,
    limit_of,
    log_tails,
    median_limit_doubted,
    median_limit_of,
    summable,
)
from countsig_hep.counting._validity import complaints


@documented
def cls(
    s: Yields,
    n: Yields,
    b: Yields | None = None,
    *,
    m: Yields | None = None,
    tau: Yields | None = None,
    sigma_b: Yields | None = None,
    method: str | None = None,
) -> float | Floats:
    """CLs of a signal, given a count: P(at most as many events | s + b) / P(the same | b).

    Parameters
    ----------
    s : number, array or histogram
        The tested signal, in events.
    {n}
    {b}
    {m}
    {tau}
    {sigma_b}
    {limit_method}

    Returns
    -------
    float or array
        CLs.

    {raises}

    {warns}

    Examples
    --------
    >>> from countsig_hep.counting import cls
    >>> round(cls(3.0, 0, b=10.0), 5)  # exp(-3), whatever the background
    0.04979
    """
    s, n, b, m, tau, sigma_b = aligned(s=s, n=n, b=b, m=m, tau=tau, sigma_b=sigma_b)
    signal, (on, background, scale) = (
        checked("s", s, "non-negative"),
        observation(n, b, m, tau, sigma_b, "non-negative"),
    )
    common_shape(s=signal, n=on, b=background, tau=scale)
    point = np.broadcast_arrays(signal, on, background, scale)
    return _by_method(
        method,
        dict(zip(("s", "n", "b", "tau"), point, strict=True)),
        summable(point[1], point[2], point[3]),
        compute=lambda how, s, n, b, tau: np.exp(log_tails(s, n, b, tau, how).ratio),
        doubted=lambda _, s, n, b, tau: cls_doubted(s, n, b, tau),
        rule="r* is over 10% from the summed CLs at so few events",
    )


@documented
def upper_limit(
    n: Yields,
    b: Yields | None = None,
    *,
    m: Yields | None = None,
    tau: Yields | None = None,
    sigma_b: Yields | None = None,
    level: float = DEFAULT_LEVEL,
    method: str | None = None,
    cl: float | None = None,
) -> float | Floats:
    """The CLs upper limit on the signal, given a count. The background may be 0.

    Parameters
    ----------
    {n}
    {b}
    {m}
    {tau}
    {sigma_b}
    level : float, optional
        The value of CLs at the limit: 0.05 gives 95% CL.
    {limit_method}
    cl : float, optional
        The confidence level, such as 0.95, in place of `level`.

    Returns
    -------
    float or array
        The limit, in events.

    {raises}

    {warns}

    Examples
    --------
    >>> from countsig_hep import upper_limit
    >>> round(upper_limit(0, b=0.43), 3), round(upper_limit(3, m=10, tau=2.0), 3)
    (2.996, 4.769)
    """
    alpha, point = (
        _level(level, cl),
        np.broadcast_arrays(*observation(n, b, m, tau, sigma_b, "non-negative")),
    )
    return _by_method(
        method,
        dict(zip(("n", "b", "tau"), point, strict=True)),
        summable(point[0], point[1], point[2]),
        compute=lambda how, n, b, tau: limit_of(n, b, tau, alpha, how),
        doubted=lambda limit, n, b, tau: limit_doubted(limit, n, b, tau, alpha),
    )


@documented
def median_upper_limit(
    b: Yields,
    *,
    tau: Yields | None = None,
    sigma_b: Yields | None = None,
    level: float = DEFAULT_LEVEL,
    method: str | None = None,
    cl: float | None = None,
) -> float | Floats:
    """The limit that is expected if there is no signal.

    The sum gives the true median over the outcomes. The formulae are evaluated on Asimov data.

    Parameters
    ----------
    {expected_b}
    {tau}
    {sigma_b}
    level : float, optional
        The value of CLs at the limit: 0.05 gives 95% CL.
    {limit_method}
    cl : float, optional
        The confidence level, such as 0.95, in place of `level`.

    Returns
    -------
    float or array
        The median limit, in events.

    {raises}

    {warns}

    Examples
    --------
    >>> from countsig_hep import median_upper_limit
    >>> round(median_upper_limit(3.0), 3)
    5.395
    """
    alpha = _level(level, cl)
    background, scale = np.broadcast_arrays(
        *expectation("s", 0.0, b, tau, sigma_b, "non-negative")[1:]
    )
    return _by_method(
        method,
        {"b": background, "tau": scale},
        summable(background, background, scale, median=True),
        compute=lambda how, b, tau: median_limit_of(b, tau, alpha, how),
        doubted=lambda limit, b, tau: median_limit_doubted(limit, b, tau, alpha),
    )


def _level(level: float, cl: float | None) -> float:
    alpha, notes = checked_level(level, cl)
    warn(*notes)
    return alpha


def _by_method(
    method: str | None,
    point: dict[str, Floats],
    can_sum: Bools,
    compute: Callable[..., Floats],
    doubted: Callable[..., Bools],
    rule: str = LIMIT_RULE,
) -> float | Floats:
    """`compute(method, **point)` with each element's own method, and a warning on doubted r*."""
    if method is not None:
        check_choice("method", method, LIMIT_METHODS)
    method = "asymptotic" if method == "q0" else method
    if method in ("reference", "asymptotic"):
        return unwrap(compute(method, **point))

    def part(where: Bools) -> dict[str, Floats]:
        return {name: values[where] for name, values in point.items()}

    values, doubts = np.empty(can_sum.shape), np.zeros(can_sum.shape, dtype=bool)
    summed = np.asarray(can_sum & (method is None))
    values[~summed] = compute("rstar", **part(~summed))
    doubts[~summed] = doubted(values[~summed], **part(~summed))
    if method == "auto":
        summed = np.asarray(doubts & can_sum)
    values[summed] = compute("reference", **part(summed))
    warn(*complaints(rule, np.asarray(doubts & ~summed), **point))
    return unwrap(values)
