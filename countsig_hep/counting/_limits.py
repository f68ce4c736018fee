"""CLs and upper limits of a counting experiment."""

import numpy as np

from countsig_hep.core import (
    DEFAULT_LEVEL,
    Floats,
    Yields,
    aligned,
    checked,
    checked_level,
    common_shape,
    unwrap,
    warn,
)
from countsig_hep.counting._auto import by_method, summable
from countsig_hep.counting._docs import documented
from countsig_hep.counting._inputs import expectation, observation, refuse_model
from countsig_hep.counting._limit_methods import (
    LIMIT_RULE,
    cls_doubted,
    limit_doubted,
    limit_of,
    log_tails,
    median_limit_doubted,
    median_limit_of,
)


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
    refuse_model("cls", "exclusion(data, model)", s, n, b)
    s, n, b, m, tau, sigma_b = aligned(s=s, n=n, b=b, m=m, tau=tau, sigma_b=sigma_b)
    signal = checked("s", s, "non-negative")
    on, background, scale = observation(n, b, m, tau, sigma_b, "non-negative")
    common_shape(s=signal, n=on, b=background, tau=scale)
    signal, on, background, scale = np.broadcast_arrays(signal, on, background, scale)
    values, notes = by_method(
        method,
        {"s": signal, "n": on, "b": background, "tau": scale},
        summable(on, background, scale),
        compute=lambda how, s, n, b, tau: np.exp(log_tails(s, n, b, tau, how).ratio),
        doubted=lambda _, s, n, b, tau: cls_doubted(s, n, b, tau),
        rule="r* misses CLs by over 10% with so few events",
    )
    warn(*notes)
    return unwrap(values)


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
    refuse_model("upper_limit", "upper_limit(data, model)", n, b)
    alpha = _level(level, cl)
    on, background, scale = np.broadcast_arrays(*observation(n, b, m, tau, sigma_b, "non-negative"))
    limits, notes = by_method(
        method,
        {"n": on, "b": background, "tau": scale},
        summable(on, background, scale),
        compute=lambda how, n, b, tau: limit_of(n, b, tau, alpha, how),
        doubted=lambda limit, n, b, tau: limit_doubted(limit, n, b, tau, alpha),
        rule=LIMIT_RULE,
    )
    warn(*notes)
    return unwrap(limits)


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
    refuse_model("median_upper_limit", "upper_limit(None, model)", b)
    alpha = _level(level, cl)
    background, scale = np.broadcast_arrays(
        *expectation("s", 0.0, b, tau, sigma_b, "non-negative")[1:]
    )
    limits, notes = by_method(
        method,
        {"b": background, "tau": scale},
        summable(background, background, scale, median=True),
        compute=lambda how, b, tau: median_limit_of(b, tau, alpha, how),
        doubted=lambda limit, b, tau: median_limit_doubted(limit, b, tau, alpha),
        rule=LIMIT_RULE,
    )
    warn(*notes)
    return unwrap(limits)


def _level(level: float, cl: float | None) -> float:
    alpha, notes = checked_level(level, cl)
    warn(*notes)
    return alpha
