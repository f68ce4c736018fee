"""CLs of the counting experiments as a sum over outcomes: pyhf's toys, with no noise.

For each control count the statistic falls as n rises, so the outcomes at least as extreme as the
observed one are one Poisson sum per control count.
"""

import numpy as np
from scipy import special

from countsig_hep.core import Floats
from countsig_hep.counting._cls import null_background, statistic
from countsig_hep.counting._normal import LogCls
from countsig_hep.counting._reference import check_size
from countsig_hep.counting._roots import profiled_background, roots
from countsig_hep.counting._tails import between_whole_counts, log_poisson, log_poisson_cdf

# Outcomes whose q agree to this, relative to 1 + q, are ties.
_TIE = 1e-9
# Control counts are summed this many sigma beyond their means.
_SIGMAS = 7.5
# For a quantile, fewer will do. With few control counts, a rough window costs less than a good one.
_QUANTILE_SIGMAS, _FEW_CONTROLS = 5.5, 100
# Up to so many outcomes are ranked by CLs. With more, q ranks them nearly alike.
_MOST_LISTED = 20_000
# The most terms that are held at once.
_BLOCK = 200_000


def summed_tails(s: Floats, n: Floats, b: Floats, tau: Floats, tilde: bool = True) -> LogCls:
    """The tails of the observation; for a fractional count, between those of its neighbours."""

    def of_whole_count(count: Floats) -> Floats:
        q = tested_root(s, count, b, tau, tilde).clip(max=0) ** 2
        return np.array(_tails(s, count, b, tau, q, tilde))

    return LogCls(*between_whole_counts(of_whole_count, n))


def tested_root(s: Floats, n: Floats, b: Floats, tau: Floats, tilde: bool) -> Floats:
    """The data's signed r; if `tilde`, the fitted signal has a floor of 0."""
    # A sum of yields that is whole but for rounding must not count as one event less.
    n = np.round(n, 9)
    r = roots(n, b, tau, s).r
    return np.where(r > 0, r, -np.sqrt(statistic(s, n, b, tau, tilde)))


def summed_tail(
    truth: Floats, s: Floats, n: Floats, b: Floats, tau: Floats, q: Floats, tilde: bool
) -> Floats:
    """ln of the chance that the test of s reaches q, if the `truth` is s or 0."""
    return np.where(truth == 0, *_tails(s, n, b, tau, q, tilde)[::-1])


def summed_bands(s: Floats, n: Floats, b: Floats, tau: Floats, sigmas: Floats) -> Floats:
    """ln CLs at the quantile that lies `sigmas` up, on the Asimov data of the fit at 0."""
    asimov = null_background(n, b, tau)
    q = summed_quantile(s, asimov, asimov, tau, sigmas, True)
    return _tails(s, asimov, asimov, tau, q, True).ratio


def summed_quantile(
    s: Floats, n: Floats, b: Floats, tau: Floats, sigmas: Floats, tilde: bool
) -> Floats:
    """The q of the outcome without a signal whose CLs is the quantile Phi(sigmas).

    The observation is a single one. With a small control count, CLs need not fall as q rises, so
    all outcomes are ranked by CLs. Otherwise they are ranked by q: for each control count, a window
    of counts n around the normal guess is widened until the quantile is shown to lie inside it.
    """
    s, sigmas = np.broadcast_arrays(s, sigmas)
    mean, scale = null_background(n, b, tau).item(), np.asarray(tau).item()
    m, mass, estimates = np.zeros(1), np.ones(1), np.array([mean])
    if np.isfinite(scale):
        check_size(np.array(mean * (1 + scale)))
        reach = _QUANTILE_SIGMAS * (np.sqrt(scale * mean) + 1)
        m = np.arange(np.floor(max(scale * mean - reach, 0)), scale * mean + reach + 1)
        mass, estimates = np.exp(log_poisson(m, scale * mean)), m / scale
    spread, found = np.sqrt(mean * (1 + 1 / scale)), np.empty(s.shape)
    for i in np.ndindex(s.shape):
        centre, half = np.round(estimates + sigmas[i] * spread), 2
        level = special.ndtr(sigmas[i])
        if np.isfinite(scale) and (ranked := _by_cls(s[i], n, b, tau, level, tilde)) is not None:
            found[i] = ranked
            continue
        # The guess leaves out how the variance follows the counts, so it is moved to equal q.
        guess = statistic(
            s[i], np.maximum(mean + sigmas[i] * spread, 0), np.array(mean), tau, tilde
        )
        if m.size > _FEW_CONTROLS and guess > _TIE:
            ones = np.ones(m.size)
            centre = _most_events(s[i] * ones, estimates, scale * ones, guess * ones, tilde)
        while (
            q := _within(s[i], mean, estimates, mass, scale, centre, half, level, tilde)
        ) is None:
            half *= 4
        found[i] = q
    return found


def _by_cls(
    s: Floats, n: Floats, b: Floats, tau: Floats, level: float, tilde: bool
) -> float | None:
    """The quantile from a list of all outcomes; None if they are too many."""
    backgrounds = np.ravel([profiled_background(n, b, tau, s), profiled_background(n, b, tau)])
    on_means, off_means = backgrounds + np.r_[s, 0], backgrounds * tau.item()
    on_end, off_end = (
        x.max() + _QUANTILE_SIGMAS * (x.max() ** 0.5 + 1) for x in (on_means, off_means)
    )
    if on_end * off_end > _MOST_LISTED:
        return None
    on, off = np.arange(on_end)[:, None], np.arange(off_end)
    q = statistic(s, on, off / tau.item(), np.array(tau.item()), tilde).ravel()
    order = np.argsort(-q)
    q = q[order]
    signal, null = (
        np.exp(log_poisson(on, x) + log_poisson(off, y)).ravel()[order]
        for x, y in zip(on_means, off_means, strict=True)
    )
    last_tie = np.searchsorted(-q, _TIE * (1 + q) - q, side="right") - 1
    cls = np.cumsum(signal)[last_tie] / np.maximum(np.cumsum(null)[last_tie], 1e-300)
    ranking = np.argsort(np.where(q > _TIE, cls, np.inf), kind="stable")
    return float(q[ranking[np.searchsorted(np.cumsum(null[ranking]), level)]])


def _within(
    s: Floats,
    mean: float,
    b: Floats,
    mass: Floats,
    tau: float,
    centre: Floats,
    half: int,
    level: float,
    tilde: bool,
) -> float | None:
    """The quantile, if it lies within `half` events of the `centre` of every control count."""
    n: Floats = np.maximum(centre - half, 0)[:, None] + np.arange(2.0 * half + 1)
    q = statistic(s, n, b[:, None], np.array(tau), tilde)
    order = np.argsort(-q, axis=None)
    lower = mass @ np.exp(log_poisson_cdf(n[:, 0] - 1, np.array(mean)))
    total = lower + np.cumsum((mass[:, None] * np.exp(log_poisson(n, mean))).ravel()[order])
    if lower >= level:
        return None
    found = q.flat[order[np.searchsorted(total, level)]] if total[-1] >= level else 0.0
    # The statistic falls with n, so the counts outside a window lie on its end's side.
    below_reach = (n[:, 0] == 0) | (q[:, 0] >= found)
    return float(found) if below_reach.all() and np.all(q[:, -1] <= found) else None


def _tails(s: Floats, n: Floats, b: Floats, tau: Floats, q: Floats, tilde: bool) -> LogCls:
    """The chances of a statistic at or above q, under the fits to (n, b) at s and at 0."""
    s, n, b, tau, q = np.broadcast_arrays(s, n, b, tau, q)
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
