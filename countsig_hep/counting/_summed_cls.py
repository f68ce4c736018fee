"""CLs of the counting experiments as a sum over outcomes: pyhf's toys, with no noise.

For each control count the statistic falls as n rises, so the outcomes at least as extreme as the
observed one are one Poisson sum per control count.
"""

import numpy as np
from scipy import special

from countsig_hep.core import Floats
from countsig_hep.counting._cls import LogCls, null_background, statistic
from countsig_hep.counting._reference import check_size
from countsig_hep.counting._roots import profiled_background
from countsig_hep.counting._tails import log_poisson, log_poisson_cdf

# Outcomes whose q agree to this, relative to 1 + q, are ties.
_TIE = 1e-9
# Control counts are summed this many sigma beyond their means.
_SIGMAS = 7.5
# The most terms that are held at once.
_BLOCK = 200_000


def summed_tails(s: Floats, n: Floats, b: Floats, tau: Floats, tilde: bool = True) -> LogCls:
    s, n, b, tau = np.broadcast_arrays(s, n, b, tau)
    # A sum of yields that is whole but for rounding must not count as one event less.
    return _tails(s, n, b, tau, statistic(s, np.round(n, 9), b, tau, tilde), tilde)


def summed_bands(
    s: Floats, n: Floats, b: Floats, tau: Floats, sigmas: Floats, tilde: bool = True
) -> Floats:
    """ln CLs at the quantile that lies `sigmas` up, under the fit with no signal."""
    s, n, b, tau, sigmas = np.broadcast_arrays(s, n, b, tau, sigmas)
    low, wanted = np.zeros(s.shape), special.log_ndtr(sigmas)
    # No outcome that matters is more extreme than no events over a high control count.
    high_b = null_background(n, b, tau)
    high_b = high_b + (4 * np.sqrt(high_b / tau) + 8 / tau)
    high = 1.01 * statistic(s, low, high_b, tau, tilde) + 1e-6
    while np.any(high - low > 1e-6 * (1 + low)):
        middle = (low + high) / 2
        enough = _tails(s, n, b, tau, middle, tilde).background >= wanted
        low, high = np.where(enough, middle, low), np.where(enough, high, middle)
    return _tails(s, n, b, tau, low, tilde).ratio


def _tails(s: Floats, n: Floats, b: Floats, tau: Floats, q: Floats, tilde: bool) -> LogCls:
    """The chances of a statistic at or above q, under the fits to (n, b) at s and at 0."""
    shape = s.shape
    s, n, b, tau, q = (np.ravel(x) for x in (s, n, b, tau, q))
    known = np.isinf(tau)
    fitted = np.where(known, b, [profiled_background(n, b, tau, s), profiled_background(n, b, tau)])
    scale = np.where(known, 0.0, tau)
    check_size((n + scale * b)[~known])
    ends = scale * np.concatenate([fitted, [b]])
    first = np.floor(np.maximum(ends.min(axis=0) - _SIGMAS * np.sqrt(ends.min(axis=0)), 0))
    last = np.ceil(ends.max(axis=0) + _SIGMAS * np.sqrt(ends.max(axis=0)) + 2 * _SIGMAS * ~known)
    lengths = (last - first + 1).astype(np.intp)

    out = np.zeros((2, s.size))
    blocks = np.flatnonzero(np.diff(np.cumsum(lengths) // _BLOCK)) + 1
    for points in np.split(np.arange(s.size), blocks) if s.size else ():
        starts = np.cumsum(lengths[points]) - lengths[points]
        i = points.repeat(lengths[points])
        m = first[i] + np.arange(i.size) - starts.repeat(lengths[points])
        most = _most_events(s[i], np.where(known[i], b[i], m / tau[i]), tau[i], q[i], tilde)
        for row, (signal, background) in enumerate(zip((s[i], 0.0), fitted[:, i], strict=True)):
            terms = log_poisson(m, scale[i] * background) + log_poisson_cdf(
                most, signal + background
            )
            out[row, points] = np.logaddexp.reduceat(terms, starts)
    # Every outcome reaches q = 0.
    out = np.where(q > _TIE, np.minimum(out, 0), 0.0)
    return LogCls(out[0].reshape(shape), out[1].reshape(shape))


def _most_events(s: Floats, b: Floats, tau: Floats, q: Floats, tilde: bool) -> Floats:
    """The largest n whose statistic reaches q; -1 if there is none."""
    low, high = np.full(s.shape, -1.0), np.ceil(s + b) + 1
    least = q - _TIE * (1 + q)
    while (open_ := np.flatnonzero(high - low > 1)).size:
        middle = (low[open_] + high[open_]) // 2
        reached = statistic(s[open_], middle, b[open_], tau[open_], tilde) >= least[open_]
        low[open_[reached]], high[open_[~reached]] = middle[reached], middle[~reached]
    return low
