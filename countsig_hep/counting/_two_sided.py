"""The p-value of a signal s under the two-sided statistic t-tilde, on checked arrays.

    t(s) = -2 ln L(s) / L(max(s_hat, 0)),    p(s) = P(t >= observed t | s, background fitted at s)

At a fixed control count m, t falls with n up to n = s + m / tau and rises beyond. So the outcomes
that count are two Poisson tails for each m, and their sum is exact. The formulae replace it by
two normal tails.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.counting._cls import separation
from countsig_hep.counting._normal import log_p_outside, unfloored
from countsig_hep.counting._reference import check_size
from countsig_hep.counting._roots import profiled_background, roots
from countsig_hep.counting._tails import log_poisson, log_poisson_cdf, log_poisson_tail

# Outcomes whose t agree to this, relative to 1 + t, are ties.
_TIE = 1e-9
# Control counts are summed this many sigma beyond their means.
_SIGMAS = 7.5
# The most control counts that are held at once.
_BLOCK = 30_000
# Enough halvings to place a count to nine digits.
_HALVINGS = 32


class LogP(NamedTuple):
    """ln p along a row of signals."""

    at: Floats  # [signal, point]
    between: Floats  # [signal - 1, point]: the most that it can be between two neighbours


def t_tilde(s: Floats, n: Floats, b: Floats, tau: Floats) -> Floats:
    deficit = np.minimum(roots(n, b, tau).r, 0)
    t: Floats = np.maximum(roots(n, b, tau, s).r ** 2 - deficit**2, 0)
    return t


def summed_two_sided(s: Floats, n: Floats, b: Floats, tau: Floats) -> Floats:
    """ln p of each signal, with ties counted and the background profiled at that signal."""
    s, n, b, tau = np.broadcast_arrays(s, n, b, tau)
    return summed_row(s.reshape(1, -1), n.ravel(), b.ravel(), tau.ravel()).at.reshape(s.shape)


def summed_row(s: Floats, n: Floats, b: Floats, tau: Floats) -> LogP:
    """The sum for the signals [signal, point] of each observation [point].

    p jumps wherever an outcome enters or leaves the sum. Between two signals it is at most the
    chance of the outcomes that count at either, and that chance is greatest at an end, because
    the chance of the outcomes between the two tails has a single peak.
    """
    known = np.isinf(tau)
    scale = np.where(known, 0.0, tau)
    check_size((n + scale * b)[~known])
    fitted, observed = _fitted_background(s, n, b, tau), t_tilde(s, n, b, tau)
    control_means = scale * np.concatenate([fitted, [b]])
    least, most = control_means.min(axis=0), control_means.max(axis=0)
    first = np.floor(np.maximum(least - _SIGMAS * np.sqrt(least), 0))
    last = np.ceil(most + _SIGMAS * np.sqrt(most) + 2 * _SIGMAS * (most > 0))
    lengths = (last - first + 1).astype(np.intp)

    found = LogP(np.zeros(s.shape), np.zeros(s[1:].shape))
    blocks = np.flatnonzero(np.diff(np.cumsum(lengths) // _BLOCK)) + 1
    for points in np.split(np.arange(n.size), blocks) if n.size else ():
        starts = np.cumsum(lengths[points]) - lengths[points]
        i = points.repeat(lengths[points])
        m = first[i] + np.arange(i.size) - starts.repeat(lengths[points])
        estimate = np.where(known[i], b[i], m / tau[i])
        below, above = _tail_edges(s[:, i], estimate, tau[i], observed[:, i])
        weight, mean = log_poisson(m, scale[i] * fitted[:, i]), s[:, i] + fitted[:, i]
        terms = weight + _log_tails(below, above, mean)
        found.at[:, points] = np.logaddexp.reduceat(terms, starts, axis=1)
        either = np.maximum(below[1:], below[:-1]), np.minimum(above[1:], above[:-1])
        terms = np.array(
            [weight[end] + _log_tails(*either, mean[end]) for end in (np.s_[1:], np.s_[:-1])]
        )
        found.between[:, points] = np.logaddexp.reduceat(terms, starts, axis=2).max(axis=0)
    # Every outcome reaches t = 0.
    return found._replace(at=np.where(observed > _TIE, np.minimum(found.at, 0), 0.0))


def _fitted_background(s: Floats, n: Floats, b: Floats, tau: Floats) -> Floats:
    return np.where(np.isinf(tau), b, profiled_background(n, b, tau, s))


def _log_tails(below: Floats, above: Floats, mean: Floats) -> Floats:
    """ln P(N <= below or N >= above)."""
    both = np.logaddexp(log_poisson_cdf(below, mean), log_poisson_tail(above, mean))
    return np.minimum(both, 0)


def _tail_edges(s: Floats, b: Floats, tau: Floats, t: Floats) -> tuple[Floats, Floats]:
    """The last n of the lower tail whose statistic reaches t (-1 for none), and the upper's first.

    Each is sought as a distance from the lowest point of the statistic: in doubling strides from
    the Gaussian guess until it is bracketed, and then by halving.
    """
    shape = (2, *s.shape)
    sides = np.array([-1.0, 1.0]).reshape(2, 1, 1)
    side, s, b, tau, t = (np.broadcast_to(x, shape).ravel() for x in (sides, s, b, tau, t))
    nearest, least = np.floor(s + b) + (side > 0), t * (1 - _TIE) - _TIE
    short, enough = np.full(s.size, -1.0), np.full(s.size, np.inf)
    # t is infinite for events over no background and no signal.
    distance = np.floor(np.sqrt(np.where(np.isinf(t), 0, t) * (s + b + b / tau)))
    stride = 1.0
    while (i := np.flatnonzero(enough - short > 1)).size:
        n = nearest[i] + side[i] * distance[i]
        reached = (n < 0) | (t_tilde(s[i], np.maximum(n, 0), b[i], tau[i]) >= least[i])
        enough[i[reached]], short[i[~reached]] = distance[i[reached]], distance[i[~reached]]
        middle = np.floor((short[i] + enough[i]) / 2)
        distance[i] = np.clip(middle, distance[i] - stride, distance[i] + stride)
        stride *= 2
    below, above = (nearest + side * enough).reshape(shape)
    return below, above


def asymptotic_two_sided(s: Floats, n: Floats, b: Floats, tau: Floats) -> Floats:
    """ln p at first order."""
    size = np.sqrt(t_tilde(s, n, b, tau))
    return log_p_outside(unfloored(-size, separation(s, n, b, tau), s), size)


def rstar_two_sided(s: Floats, n: Floats, b: Floats, tau: Floats) -> Floats:
    """ln p from r* at the observation, and at its mirror image: the data with the same t and the
    same fitted background on the other side of the expectation.

    With a known background the observed tail begins half an event early, so that it holds the tie.
    """
    s, n, b, tau = np.broadcast_arrays(s, n, b, tau)
    t, fitted = t_tilde(s, n, b, tau), _fitted_background(s, n, b, tau)
    side, mean = np.where(n > s + b, 1.0, -1.0), s + fitted
    edge = np.maximum(n - side * 0.5 * np.isinf(tau), 0)
    own = roots(edge, b, tau, s).rstar

    def mirror(distance: Floats) -> tuple[Floats, Floats]:
        """The count and the background estimate; the score equation ties the two."""
        excess = -side * distance / np.where(mean > 0, mean, 1.0)
        return np.maximum(mean - side * distance, 0), np.maximum(fitted * (1 - excess / tau), 0)

    # Downwards the counts end at 0. Upwards, t passes any value.
    short, enough = np.zeros(s.shape), np.where(side > 0, mean, np.sqrt(mean) + 1)
    while (growing := (side < 0) & (t_tilde(s, *mirror(enough), tau) < t)).any():
        enough = np.where(growing, 2 * enough, enough)
    exists = t_tilde(s, *mirror(enough), tau) >= t
    for _ in range(_HALVINGS):
        middle = (short + enough) / 2
        reached = t_tilde(s, *mirror(middle), tau) >= t
        short, enough = np.where(reached, short, middle), np.where(reached, middle, enough)
    other = np.where(exists, roots(*mirror(enough), tau, s).rstar, -side * np.inf)
    log_p = log_p_outside(np.where(side > 0, other, own), np.where(side > 0, own, other))
    return np.where(t > _TIE, log_p, 0.0)
