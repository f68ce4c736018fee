"""CLs of the counting experiments by formula, on checked arrays."""

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.counting._normal import LogCls, Scores, first_order_scores, unfloored
from countsig_hep.counting._roots import profiled_background, roots


def statistic(s: Floats, n: Floats, b: Floats, tau: Floats, tilde: bool = True) -> Floats:
    """pyhf's qtilde, or its q."""
    q = np.minimum(roots(n, b, tau, s).r, 0) ** 2
    return np.maximum(q - np.minimum(roots(n, b, tau).r, 0) ** 2, 0) if tilde else q


def null_background(n: Floats, b: Floats, tau: Floats) -> Floats:
    return np.where(np.isinf(tau), b, profiled_background(n, b, tau))


def separation(s: Floats, n: Floats, b: Floats, tau: Floats) -> Floats:
    """How many sigmas lie between the signal and none, on the Asimov data of the fit at 0."""
    asimov = null_background(n, b, tau)
    return np.sqrt(statistic(s, asimov, asimov, tau))


def formula_tails(s: Floats, n: Floats, b: Floats, tau: Floats, method: str) -> LogCls:
    if method == "rstar":
        return rstar_scores(s, n, b, tau).log_cls
    apart = separation(s, n, b, tau)
    r = -np.sqrt(statistic(s, n, b, tau))
    return first_order_scores(unfloored(r, apart, s), apart).log_cls


def rstar_scores(s: Floats, n: Floats, b: Floats, tau: Floats) -> Scores:
    """r* at s and at 0; where the background is known, at the upper edge of the count's bin."""
    n = n + 0.5 * np.isinf(tau)
    return Scores(roots(n, b, tau, s).rstar, roots(n, b, tau, 0 * s).rstar)
