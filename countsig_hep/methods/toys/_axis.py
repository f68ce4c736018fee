"""The values of the POI within one range: where its toys are weighed, and how near two nodes are.

A negative signal can empty a bin at some POI, the edge, beyond which every value is excluded. The
weights and r then vary with the logarithm of the distance to the edge, so the values crowd towards
it, and distances are taken on a scale that puts it at infinity.
"""

from collections.abc import Sequence

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit import Profile
from countsig_hep.methods._interface import Anchor

# The toys are weighed at this many values. The means there are interpolated between fits to the
# data, for which every so many of these values are tried.
_HYPOTHESES, _FIT_EVERY = 25, 4
# The values crowd from this share of an edge below it, with so many to a decade, until the
# emptied bin has at most this share of its events left, and this share of one event.
_CROWD_FROM, _PER_DECADE, _LEFT = 0.2, 5.5, 1e-3


class Axis:
    """`grid` has the values at which toys are weighed; `edge` is infinite if there is none."""

    def __init__(self, profile: Profile, low: float, high: float) -> None:
        self._profile, self.edge, self._last = profile, np.inf, np.inf
        # Discovery also weighs its toys to the signal, if the data are its Asimov data.
        self.grid = np.array([low or float(profile.null.asimov)])
        if low == high:
            return
        roots, self._step = np.linspace(np.sqrt(low), np.sqrt(high), _HYPOTHESES, retstep=True)
        self.grid = roots**2
        self.edge = profile.edge_below(float(self.grid[-1]))
        if self.edge < np.inf:
            crowd = self._towards_edge()
            self.grid, self._last = np.r_[self.grid[self.grid < crowd[0]], crowd], crowd[-1]
            profile.fits(crowd)

    def _towards_edge(self) -> Floats:
        ends = self._profile.fits(np.array([0.0, self.edge])).theta
        before, after = self._profile.model.rates(ends).T
        emptied = before[after < _LEFT * before]
        nearest = _LEFT / emptied.max(initial=1.0)
        count = int(np.ceil(_PER_DECADE * np.log10(_CROWD_FROM / nearest)))
        return np.asarray(self.edge * (1 - np.geomspace(_CROWD_FROM, nearest, count)))

    def fit_data(self, nodes: Floats) -> Floats:
        """Fit the data at the nodes and wherever a gap is left, and return all fitted values."""
        if self.grid.size == 1:
            return self.grid
        tried, known = self.grid[::_FIT_EVERY], self._profile.fitted()
        gaps = np.abs(np.sqrt(tried)[:, None] - np.sqrt(known)).min(axis=1)
        self._profile.fits(np.r_[nodes, self.grid[0], tried[gaps > _FIT_EVERY * self._step / 2]])
        known = self._profile.fitted()
        return np.union1d(known[(known >= self.grid[0]) & (known <= self.grid[-1])], nodes)

    def stretched(self, poi: Floats | float) -> Floats:
        inside = np.minimum(poi, self._last)
        return np.asarray(inside / np.sqrt(1 - inside / self.edge))

    def nodes_for(self, anchors: Sequence[Anchor], existing: Floats) -> Floats:
        """A node within the reach of each anchor: an existing one, if that will do."""
        nodes: list[float] = []
        for poi, reach in sorted(anchors, key=lambda anchor: anchor.reach):
            known, here = np.r_[nodes, existing], self.stretched(poi)
            there = self.stretched(known)
            near = known[(here / reach <= there) & (there <= here * reach)]
            nodes.append(near[0] if near.size else min(poi, self._last))
        return self.feasible(np.array(nodes))

    def feasible(self, poi: Floats) -> Floats:
        """The distinct values; one with a negative rate gives way to the nearest that has none."""
        return np.unique(np.where(self._profile.feasible(poi), poi, self._profile.nearest(poi)))
