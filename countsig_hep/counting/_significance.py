"""Observed and median significances of a counting experiment."""

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Yields, bisect_crossing, unwrap, warn
from countsig_hep.counting import _validity
from countsig_hep.counting._auto import z_is_summable
from countsig_hep.counting._docs import documented
from countsig_hep.counting._inputs import expectation, observation, refuse_model
from countsig_hep.counting._methods import median_z, observed_z


@documented
def significance(
    n: Yields,
    b: Yields | None = None,
    *,
    m: Yields | None = None,
    tau: Yields | None = None,
    sigma_b: Yields | None = None,
    method: str = "rstar",
    continuity: bool = True,
) -> float | Floats:
    """The observed discovery significance Z of a count.

    Parameters
    ----------
    {n}
    {b}
    {m}
    {tau}
    {sigma_b}
    {method}
    {continuity}

    Returns
    -------
    float or array
        Z, floored at 0.

    {raises}

    {warns}

    Examples
    --------
    >>> from countsig_hep import significance
    >>> round(significance(5, b=1.0), 4)
    2.6433
    >>> significance([5, 9], m=[1, 2], tau=1.0, method="q0").round(4)
    array([1.7062, 2.195 ])
    """
    refuse_model("significance", "discovery(data, model)", n, b)
    z = _observed(*observation(n, b, m, tau, sigma_b), method, continuity, mid=False)
    return unwrap(np.maximum(z, 0.0))


@documented
def pvalue(
    n: Yields,
    b: Yields | None = None,
    *,
    m: Yields | None = None,
    tau: Yields | None = None,
    sigma_b: Yields | None = None,
    method: str = "rstar",
    mid: bool = False,
) -> float | Floats:
    """The p-value of the background-only hypothesis.

    "reference" and "binomial" give true tail probabilities, and "auto" the sum's or else that of
    r*. The other methods give 1 - Phi(Z), which stops at 1/2.

    Parameters
    ----------
    {n}
    {b}
    {m}
    {tau}
    {sigma_b}
    {method}
    mid : bool, optional
        Whether the observed outcome counts half; for r*, that leaves out the continuity shift.

    Returns
    -------
    float or array
        The p-value.

    {raises}

    {warns}

    Examples
    --------
    >>> from countsig_hep.counting import pvalue
    >>> [round(pvalue(3, b=1.0, method="reference", mid=mid), 5) for mid in (False, True)]
    [0.0803, 0.04964]
    """
    refuse_model("pvalue", "discovery(data, model)", n, b)
    z = _observed(*observation(n, b, m, tau, sigma_b), method, True, mid)
    if method not in ("reference", "binomial", "auto"):
        z = np.maximum(z, 0)
    return unwrap(special.ndtr(-z))


@documented
def median_significance(
    s: Yields,
    b: Yields,
    *,
    tau: Yields | None = None,
    sigma_b: Yields | None = None,
    method: str = "rstar",
    continuity: bool = True,
) -> float | Floats:
    """The median discovery significance of a signal over a background.

    "reference" is the true median over the outcomes. The others are evaluated on Asimov data.

    Parameters
    ----------
    s : number, array or histogram
        The expected signal, in events.
    {expected_b}
    {tau}
    {sigma_b}
    {method}
    {continuity}

    Returns
    -------
    float or array
        The median Z, floored at 0.

    {raises}

    {warns}

    Examples
    --------
    >>> from countsig_hep import median_significance
    >>> [round(median_significance(5, 14.5, tau=2, method=m), 6) for m in ("rstar", "reference")]
    [1.011572, 0.990332]
    """
    refuse_model("median_significance", "asimov_median(model)", s, b)
    signal, background, scale = expectation("s", s, b, tau, sigma_b)
    z = median_z(signal, background, scale, method, continuity)
    _check_median(signal, background, scale, method)
    return unwrap(z)


@documented
def required_signal(
    z: Yields,
    b: Yields,
    *,
    tau: Yields | None = None,
    sigma_b: Yields | None = None,
    method: str = "rstar",
    continuity: bool = True,
) -> float | Floats:
    """The signal whose median significance is `z`.

    The true median ("reference") rises in steps; the result is the signal at which it reaches `z`.

    Parameters
    ----------
    z : number or array
        The significance to reach.
    {expected_b}
    {tau}
    {sigma_b}
    {method}
    {continuity}

    Returns
    -------
    float or array
        The signal, in events.

    {raises}

    {warns}

    Examples
    --------
    >>> from countsig_hep import required_signal
    >>> round(required_signal(5.0, 10.0, tau=2.0), 3)
    28.059
    """
    target, background, scale = np.broadcast_arrays(*expectation("z", z, b, tau, sigma_b))
    guess = target * np.sqrt(background + background / scale) + target**2 + 3
    signal = bisect_crossing(
        lambda s: median_z(s, background, scale, method, continuity) >= target, guess
    )
    _check_median(signal, background, scale, method)
    return unwrap(signal)


def _observed(
    n: Floats, b: Floats, tau: Floats, method: str, continuity: bool, mid: bool
) -> Floats:
    z = observed_z(n, b, tau, method, continuity, mid)
    if method in ("rstar", "auto"):
        invalid = _validity.observed_invalid(n, b, tau)
        if method == "auto":
            invalid = invalid & ~z_is_summable(n, b, tau)
        warn(*_validity.complaints(_validity.OBSERVED_RULE, invalid, n=n, m=tau * b))
    return z


def _check_median(s: Floats, b: Floats, tau: Floats, method: str) -> None:
    if method in ("rstar", "auto"):
        invalid = _validity.median_invalid(s, b, tau)
        if method == "auto":
            invalid = invalid & ~z_is_summable(s + b, b, tau)
        warn(*_validity.complaints(_validity.MEDIAN_RULE, invalid, s=s, b=b, tau=tau))
