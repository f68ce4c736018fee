"""The values of the POI within one range: where its toys are weighed, and where they are fitted.

Weights cost little, so the toys are weighed on a grid of many values. Fits cost much, so the toys
are fitted only at a few, the nodes.

A negative signal can empty a bin at some POI, the edge, beyond which every value is excluded. The
weights and r then vary with the logarithm of the distance to the edge, so the values crowd towards
it, and distances are taken on a scale that puts it at infinity.
"""

from collections.abc import Sequence

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit import LEVEL_R, Profile, true_means
from countsig_hep.methods._interface import Anchor

# The toys are weighed at this many values, which are evenly spaced in the root of the POI.
_HYPOTHESES = 25
# The means there are interpolated between fits to the data, about one to so many values.
_FIT_EVERY = 4
# The values crowd from this share of an edge below it, with so many to a decade, until the
# emptied bin has at most this share of its events left, and this share of one event.
_CROWD_FROM = 0.2
_PER_DECADE = 5.5
_SHARE_LEFT = 1e-3
# If the fitted POI lies nearer still, they go on until the data's q is this small.
_Q_LEFT = 1e-4
# A plateau is at least this share of the range.
_LEAST_PLATEAU = 0.02


class PoiGrid:
    """The toys are weighed at the rising `values`; `edge` is infinite if there is none."""

    def __init__(self, profile: Profile, low: float, high: float) -> None:
        self._profile = profile
        self.edge = np.inf
        self._last_before_edge = np.inf
        if low == high:
            # Discovery also weighs its toys to the signal, if the data are its Asimov data.
            expected_discovery = low == 0 and profile.null.asimov
            self.values = np.array([1.0 if expected_discovery else low], dtype=float)
            return

        roots, self._root_step = np.linspace(np.sqrt(low), np.sqrt(high), _HYPOTHESES, retstep=True)
        self.values = np.union1d(roots**2, _corners_of_plateau(profile, low, high))
        self.edge = profile.edge_below(float(self.values[-1]))
        if self.edge < np.inf:
            crowded = self._towards_edge()
            self.values = np.r_[self.values[self.values < crowded[0]], crowded]
            self._last_before_edge = crowded[-1]
            profile.fits(crowded)

    def _towards_edge(self) -> Floats:
        """Rising values whose distance from the edge shrinks geometrically."""
        fits = self._profile.fits(np.array([0.0, self.edge])).theta
        rates_at_zero, rates_at_edge = self._profile.model.rates(fits).T
        emptied = rates_at_edge < _SHARE_LEFT * rates_at_zero
        # Distances are in shares of the edge.
        least_distance = _SHARE_LEFT / rates_at_zero[emptied].max(initial=1.0)
        # A free fit on the edge makes q linear in the distance, and an interval can end within it.
        nearest = self.edge * (1 - least_distance)
        if self._profile.null.poi_hat > nearest:
            q = self._profile.q(np.array([nearest]))[0]
            least_distance /= max(q / _Q_LEFT, 1.0)
        count = int(np.ceil(_PER_DECADE * np.log10(_CROWD_FROM / least_distance)))
        distances = np.geomspace(_CROWD_FROM, least_distance, count)
        return np.asarray(self.edge * (1 - distances))

    def fit_data(self, nodes: Floats) -> Floats:
        """Fit the data at the nodes and wherever a gap is left, and return all fitted values."""
        if self.values.size == 1:
            return self.values
        low, high = self.values[0], self.values[-1]
        candidates = self.values[::_FIT_EVERY]
        distances = np.abs(np.sqrt(candidates)[:, None] - np.sqrt(self._profile.fitted()))
        in_gap = distances.min(axis=1) > _FIT_EVERY * self._root_step / 2
        self._profile.fits(np.r_[nodes, low, candidates[in_gap]])

        fitted = self._profile.fitted()
        return np.union1d(fitted[(low <= fitted) & (fitted <= high)], nodes)

    def means(self, profile: Profile, fitted: Floats) -> Floats:
        """[datum, value]: the means, interpolated between the profile's fits at `fitted`."""
        if self.values.size > 1:
            fitted = fitted[profile.feasible(fitted)]
        means = true_means(profile.model, profile.fits(fitted).theta)
        if self.values.size == 1:
            return means
        return np.array([np.interp(self.values, fitted, row) for row in means])

    def stretched(self, poi: Floats | float) -> Floats:
        """The POI on the scale that puts the edge at infinity; without an edge, the POI itself."""
        inside = np.minimum(poi, self._last_before_edge)
        return np.asarray(inside / np.sqrt(1 - inside / self.edge))

    def nodes_for(self, anchors: Sequence[Anchor], existing: Floats) -> Floats:
        """A node within the reach of each anchor: an existing one, if that will do."""
        nodes: list[float] = []
        # The strictest come first, since their nodes may serve the others.
        for poi, reach in sorted(anchors, key=lambda anchor: anchor.reach):
            candidates = np.r_[nodes, existing]
            here = self.stretched(poi)
            there = self.stretched(candidates)
            within_reach = candidates[(here / reach <= there) & (there <= here * reach)]
            if within_reach.size:
                nodes.append(within_reach[0])
            else:
                nodes.append(min(poi, self._last_before_edge))
        return self.feasible(np.array(nodes))

    def feasible(self, poi: Floats) -> Floats:
        """The distinct values; one with a negative rate gives way to the nearest that has none."""
        return np.unique(np.where(self._profile.feasible(poi), poi, self._profile.nearest(poi)))


def _corners_of_plateau(profile: Profile, low: float, high: float) -> Floats:
    """The values within the range at which a stretch with an r of 0 ends.

    The fitted means stand still along it and then start to move, which no interpolation follows.
    """
    poi = profile.fitted()
    level = poi[np.abs(profile.r(poi)) < LEVEL_R]
    if not level.size or np.ptp(level) < _LEAST_PLATEAU * (high - low):
        return np.empty(0)
    corners = level[[0, -1]]
    return np.asarray(corners[(low < corners) & (corners < high)])
