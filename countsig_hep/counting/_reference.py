"""The paper's profile construction for the on/off model, summed instead of sampled.

Under the null hypothesis the total n + m is Poisson, with the observed total as its mean, and
given the total n is binomial. r rises with n at a fixed total, so the outcomes at least as
extreme as the observed one are one binomial tail per total.
"""

import numpy as np
from scipy import special
from scipy.interpolate import BarycentricInterpolator

from countsig_hep.core import Floats, InputError, Ints
from countsig_hep.counting._roots import roots
from countsig_hep.counting._tails import (
    half_deviance,
    log_binomial,
    log_binomial_tail,
    log_poisson,
    z_from_log_p,
)

MAX_TOTAL = 1e8
# Outcomes whose r agree to this, relative to 1 + |r|, are ties.
_TIE = 1e-11
# A p-value is smooth in the null's mean total: this many Chebyshev nodes give it to rounding.
_NODES = 80


def check_size(total: Floats) -> None:
    if np.any(total > MAX_TOTAL):
        raise InputError(
            f"method 'reference' sums over all outcomes, and takes at most {MAX_TOTAL:.0e} events "
            f"in the signal and control regions together; got {np.max(total):.4g}. Use method "
            f"'rstar'"
        )


def observed_log_p(n: float, m: float, tau: float, mid: bool = False) -> float:
    """ln P(r >= observed r); with `mid`, ties count half."""
    r = _r(np.array(n), np.array(m), tau)
    totals = _totals(n + m, n + m, 9.0)
    weights = log_poisson(totals, n + m)
    tails = []
    for side in (-1, 1) if mid else (-1,):
        first = _first_reaching(r + side * _tie(r), totals, tau)
        tails.append(weights + log_binomial_tail(first, totals - first, tau))
    return min(float(special.logsumexp(tails) - np.log(len(tails))), 0.0)


def true_median(s: float, b: float, tau: float) -> float:
    """The median of the reference Z over the outcomes, floored at 0.

    Only outcomes in a band of r around the Asimov value get a p-value. The band is widened
    until everything outside it is shown to lie on its own side of the median.
    """
    n, m = s + b, tau * b
    centre, lower = _r(np.array([n + 1, n]), np.array([m, m + 1]), tau)
    width = min(float(centre - lower), 1.0)
    centre = float(_r(np.array(n), np.array(m), tau))
    while (median := _median_in_band(n, m, tau, centre - width, centre + width)) is None:
        width *= 2
    return max(median, 0.0)


def _median_in_band(n: float, m: float, tau: float, low: float, high: float) -> float | None:
    totals = _totals(n + m, n + m, 7.0)
    weights, null = log_poisson(totals, n + m), _NullTails(totals, tau, low, high)
    first, end = null.band[:, np.searchsorted(null.totals, totals)]
    below = 1 - np.exp(weights + log_binomial_tail(first, totals - first, m / n)).sum()
    row, on = _between(first, end)
    off = totals[row] - on
    mass = np.exp(weights[row] + log_binomial(on, off, m / n))
    if not below < 0.5 <= below + mass.sum():
        return None

    nodes = totals if totals.size <= _NODES else _chebyshev(totals[0], totals[-1])
    r = _r(on, off, tau)
    # Chernoff's bound keeps p * exp(r^2 / 2) below 1, which makes it safe to interpolate.
    scale = np.maximum(r, 0) ** 2 / 2
    places = null.places(r)
    basis = _basis(nodes, totals)
    p, edges = np.zeros(r.size), np.empty((nodes.size, 2))
    for i, node in enumerate(nodes):
        log_p = null.log_p(node)
        p += basis[row, i] * np.exp(log_p[places] + scale)
        edges[i] = log_p[-1], log_p[0]
    z = z_from_log_p(np.log(p) - scale)
    order = np.argsort(z)
    median = float(z[order[np.searchsorted(below + np.cumsum(mass[order]), 0.5 - 1e-13)]])

    at = np.minimum(np.searchsorted(totals, nodes), totals.size - 1)
    z_low, z_high = z_from_log_p(edges).T
    settled_below = (first[at] == 0) | (z_low <= max(median, 0.0))
    settled_above = (end[at] > totals[at]) | (z_high >= median)
    return median if settled_below.all() and settled_above.all() else None


class _NullTails:
    """p-values for every threshold in [low, high] at once, for a null with any of `means`."""

    def __init__(self, means: Floats, tau: float, low: float, high: float) -> None:
        self.totals = _totals(means[0], means[-1], 9.0)
        self.band = first, end = _first_reaching(np.array([[low], [high]]), self.totals, tau)
        self.peak = log_poisson(self.totals, self.totals)
        self.beyond = log_binomial_tail(end, self.totals - end, tau)
        row, on = _between(first, end)
        off = self.totals[row] - on
        r = _r(on, off, tau)
        order = np.argsort(-r)
        self.r, self.row, self.log_mass = r[order], row[order], log_binomial(on, off, tau)[order]

    def places(self, r: Floats) -> Ints:
        """Where in `log_p` each threshold is found."""
        return np.searchsorted(-self.r, -(r - _tie(r)), side="right")

    def log_p(self, mean: float) -> Floats:
        weights = self.peak - half_deviance(self.totals, np.array(mean))
        tails = weights + self.beyond
        top = max(tails.max(), -1e300)
        with np.errstate(divide="ignore"):
            beyond = top + np.log(np.exp(tails - top).sum())
        terms = np.concatenate([[beyond], weights[self.row] + self.log_mass])
        return np.logaddexp.accumulate(terms)


def _r(n: Floats, m: Floats, tau: float) -> Floats:
    return roots(n, m / tau, tau).r


def _tie(r: Floats) -> Floats:
    tie: Floats = _TIE * (1 + np.abs(r))
    return tie


def _totals(low: float, high: float, sigmas: float) -> Floats:
    """The whole numbers that matter for Poisson means between low and high."""
    start = max(np.floor(low - sigmas * np.sqrt(low)), 0.0)
    return np.arange(start, np.ceil(high + sigmas * np.sqrt(high) + sigmas**2 / 4) + 1)


def _first_reaching(r: Floats, totals: Floats, tau: float) -> Floats:
    """For each total, the least n whose r is at least `r`; total + 1 if there is none."""
    low = np.zeros(np.broadcast_shapes(r.shape, totals.shape))
    high = low + totals + 1
    while (unsettled := low < high).any():
        middle = np.minimum((low + high) // 2, totals)
        reached = _r(middle, totals - middle, tau) >= r
        high = np.where(unsettled & reached, middle, high)
        low = np.where(unsettled & ~reached, middle + 1, low)
    return low


def _between(first: Floats, end: Floats) -> tuple[Ints, Floats]:
    """Every (row, n) with first[row] <= n < end[row]."""
    counts = (end - first).astype(np.intp)
    row = np.repeat(np.arange(counts.size), counts)
    return row, first[row] + np.arange(row.size) - (np.cumsum(counts) - counts)[row]


def _chebyshev(low: float, high: float) -> Floats:
    """Nodes in the square root, in which a Poisson distribution has a constant width."""
    fraction = (1 - np.cos(np.linspace(0, np.pi, _NODES))) / 2
    nodes: Floats = (np.sqrt(low) + fraction * (np.sqrt(high) - np.sqrt(low))) ** 2
    return nodes


def _basis(nodes: Floats, totals: Floats) -> Floats:
    """The weight of each node (columns) in the interpolation at each total (rows)."""
    if nodes is totals:
        return np.eye(totals.size)
    weights = (-1.0) ** np.arange(nodes.size)
    weights[[0, -1]] /= 2
    interpolate = BarycentricInterpolator(np.sqrt(nodes), np.eye(nodes.size), wi=weights)
    return np.concatenate([interpolate(np.sqrt(part)) for part in np.array_split(totals, 8)])
