"""The constraints as distributions of their parameters, for toys that average over them.

A Gaussian constraint gives a normal distribution around its datum. A Poisson one with m events
gives a gamma distribution of shape m + 1, its posterior under a flat prior. Both end at the
parameter's bounds. Each parameter is written as a function of one standard normal variable u.

To reach a tail, u is drawn from the tilted density

    phi(u) exp(up max(u, 0) + down max(-u, 0)) / norm,

which is one truncated normal on each side of 0. The two slopes are separate, because a one-sided
variation raises a yield on both sides.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from countsig_hep.core import Floats, Ints
from countsig_hep.likelihood import Likelihood

# A parameter that is not linear in u is interpolated between its quantiles at these u. A large
# Z is decided far out, so they go on, more sparsely, for as long as a probability is not 0.
_FAR_NODES = np.linspace(8.5, 37, 58)
_NODES = np.r_[-_FAR_NODES[::-1], np.linspace(-8, 8, 257), _FAR_NODES]
# Quantiles that are closer than this share of the central ones have piled up.
_LEAST_SPACING = 0.05
# A bound further away than this, in sigmas, cuts off too little to change a distribution's shape.
_FAR_BOUND = 4.9
# From so many events on, a gamma distribution is normal to a thousandth of its width.
_NORMAL_FROM = 1e7


class Priors:
    """Those of the constrained nuisance `parameters`, given the data `y`."""

    def __init__(self, model: Likelihood, y: Floats) -> None:
        pars = model.pars
        terms = np.flatnonzero(pars.nuisance[model.constrained])
        self.parameters: Ints = model.constrained[terms]
        data = y[model.bins + terms]
        slope = model.aux_slope[terms, 0]
        is_count = terms < model.counts - model.bins
        self._lower = pars.lower[self.parameters]
        self._upper = pars.upper[self.parameters]
        self._centre = data / slope
        self._width = model.width[self.parameters]
        self._width[is_count] = np.sqrt(data[is_count]) / slope[is_count]

        is_gamma = is_count & (data < _NORMAL_FROM)
        room = np.minimum(self._centre - self._lower, self._upper - self._centre)
        self._tabulated = np.flatnonzero(is_gamma | (room < _FAR_BOUND * self._width))
        self._quantiles = []
        for i in self._tabulated:
            if is_gamma[i]:
                shape = stats.gamma, {"a": data[i] + 1, "scale": 1 / slope[i]}
            else:
                shape = stats.norm, {"loc": self._centre[i], "scale": self._width[i]}
            self._quantiles.append(_quantiles(*shape, self._lower[i], self._upper[i]))

    def values(self, u: Floats) -> Floats:
        """The parameters, for u [parameter, toy]."""
        values = self._centre[:, None] + self._width[:, None] * u
        for i, quantiles in zip(self._tabulated, self._quantiles, strict=True):
            values[i] = np.interp(u[i], _NODES, quantiles)
        return np.asarray(np.clip(values, self._lower[:, None], self._upper[:, None]))

    def scores(self, values: Floats) -> Floats:
        """The u at which the parameters have these values."""
        # Only a count of 0 has no width, and that is tabulated.
        u = (values - self._centre) / np.where(self._width > 0, self._width, 1)
        for i, quantiles in zip(self._tabulated, self._quantiles, strict=True):
            # Near a bound the quantiles pile up, and a value there stands for none of them.
            spacing = np.diff(quantiles, prepend=quantiles[0])
            rising = spacing > _LEAST_SPACING * spacing[_NODES.size // 2]
            if rising.any():
                u[i] = np.interp(values[i], quantiles[rising], _NODES[rising])
        return np.asarray(u)


def _quantiles(family: Any, shape: dict[str, float], lower: float, upper: float) -> Floats:
    """At the `_NODES`, of a SciPy distribution that is cut to the bounds."""
    bounds = np.array([lower, upper])
    below = family.cdf(bounds, **shape)
    above = family.sf(bounds, **shape)
    # Each from the side on which the probability has its digits.
    chance_below = below[0] + special.ndtr(_NODES) * (below[1] - below[0])
    chance_above = above[1] + special.ndtr(-_NODES) * (above[0] - above[1])
    from_below = family.ppf(chance_below, **shape)
    from_above = family.isf(chance_above, **shape)
    return np.asarray(np.where(chance_below < 0.5, from_below, from_above))


class Tilts(NamedTuple):
    """The slopes [parameter, component] of several tilted densities of u."""

    up: Floats
    down: Floats

    def _log_masses(self) -> tuple[Floats, Floats]:
        """Of the two sides, before they are normalised."""
        up, down = (slope**2 / 2 + special.log_ndtr(slope) for slope in self)
        return up, down

    def draw(self, rng: np.random.Generator, component: Ints) -> Floats:
        """u [parameter, toy], each toy from its own component."""
        log_up, log_down = self._log_masses()
        chance_up = special.expit(log_up - log_down)[:, component]
        is_up = rng.random(chance_up.shape) < chance_up
        slope = np.where(is_up, self.up[:, component], self.down[:, component])
        mass = np.where(
            is_up, special.ndtr(self.up)[:, component], special.ndtr(self.down)[:, component]
        )
        size = slope - special.ndtri((1 - rng.random(slope.shape)) * mass)
        return np.asarray(np.where(is_up, size, -size))

    def log_ratios(self, u: Floats) -> Floats:
        """[component, toy]: ln of the tilted density over the standard normal one."""
        log_norms = np.logaddexp(*self._log_masses()).sum(axis=0)
        exponents = self.up.T @ np.maximum(u, 0) + self.down.T @ np.maximum(-u, 0)
        return np.asarray(exponents - log_norms[:, None])
