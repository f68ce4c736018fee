"""Data sets on the straight line between the means of two fits.

The score is linear in the data, so all data on the line from a tested fit towards the free fit have
that same tested fit. The line is therefore the likeliest way for the tested hypothesis to reach a
given r. A point on it need not be a point of the model, so it costs no fit.
"""

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit._response import poi_response
from countsig_hep.fit._tolerances import ZERO_RATE
from countsig_hep.likelihood import NOTHING, Likelihood

# The share of a rate that a line keeps where it would pass through 0.
_LEAST_SHARE = 0.02
# The tilts at which distances are computed, on each side, to be interpolated in between.
_TILTS = np.geomspace(1e-4, 1e4, 161)
# Fits closer than this in r differ by their rounding, and give no direction.
_LEAST_R = 1e-3


def true_means(model: Likelihood, theta: Floats) -> Floats:
    """The means to draw toys from. A rate that only the barrier keeps above 0 becomes 0."""
    means = model.means(theta)
    rates = means[: model.counts]
    rates[rates <= ZERO_RATE] = 0.0
    return means


class Line:
    """The means origin + tilt * direction, from the fit `tested` (tilt 0) through `other` (tilt 1).

    `length` is the distance of the other fit in sigmas, and `side` is the sign of r towards it.
    If the two fits are the same, the line follows the POI.
    """

    def __init__(self, model: Likelihood, tested: Floats, other: Floats) -> None:
        poi = model.pars.poi
        self.model = model
        self.origin = true_means(model, tested)
        self.direction = true_means(model, other) - self.origin
        self.side = -1.0 if other[poi, 0] < tested[poi, 0] else 1.0
        self.length = float(self._sigmas(np.ones(1))[0])
        if not self.length > _LEAST_R:
            self.direction = self.side * poi_response(model, tested)

    def at(self, sigmas: Floats) -> Floats:
        """[datum, point]: the means at these first-order distances; negative ones lead away."""
        tilts = np.concatenate([-_TILTS[::-1], _TILTS])
        distances = np.maximum.accumulate(self._sigmas(tilts))
        # Counts cannot fall below 0, so one side may end early; beyond, only nuisances are pulled.
        return self._means(np.interp(sigmas, distances, tilts))

    def nearest_to(self, y: Floats) -> Floats:
        """[datum, 1]: the point of the line that the data project on."""
        model = self.model
        middle = self._means(np.full(1, 0.5))
        variance = np.concatenate([middle[: model.counts] + ZERO_RATE, model.sigma**2])
        weights = (self.direction / variance)[:, 0]
        squared_length = np.maximum(weights @ self.direction, NOTHING)
        tilt = weights @ (y - self.origin[:, 0]) / squared_length
        return self._means(tilt)

    def _means(self, tilts: Floats) -> Floats:
        """[datum, tilt]: the points of the line, with no count below 0."""
        counts = self.model.counts
        means = self.origin + self.direction * tilts
        least = _LEAST_SHARE * np.minimum(self.origin, np.abs(self.origin + self.direction))
        means[:counts] = np.maximum(means[:counts], least[:counts])
        return means

    def _sigmas(self, tilts: Floats) -> Floats:
        """The signed distance of each point from the origin, by the likelihood ratio."""
        origin = self.origin.copy()
        origin[: self.model.counts] += ZERO_RATE
        half_q = np.maximum(self.model.nll(self._means(tilts), origin), 0)
        return np.asarray(np.sign(tilts) * np.sqrt(2 * half_q))
