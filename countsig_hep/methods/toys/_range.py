"""One toy sample as the source of tails for a range of the POI. Discovery is the range 0 to 0.

The weights follow the tested value exactly, since they cost no fit. The toys' r is fitted at a few
nodes only. Between them, its difference from the data's r is interpolated, and beyond them it is
held: a tail depends only on how the toys rank against the threshold, and that changes slowly. Every
number of a result gets a node close to it, so the interpolation finds a root but does not decide
it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Workers
from countsig_hep.fit import Profile, true_means
from countsig_hep.methods._interface import Anchor, PrecisionTarget, Side, Threshold
from countsig_hep.methods.toys._axis import Axis
from countsig_hep.methods.toys._growth import PILOT
from countsig_hep.methods.toys._plans import discovery_plan, range_plan
from countsig_hep.methods.toys._proposal import Proposal
from countsig_hep.methods.toys._sample import ToySample
from countsig_hep.methods.toys._settings import ToySettings
from countsig_hep.methods.toys._statistic import Fits, Statistic, Task
from countsig_hep.methods.toys._tails import Distribution, Quantiles

# Stands in for the infinite r where a rate is negative, so that it can be interpolated.
_EXCLUDED_R = 1e3
# If the data's r is interpolated worse than this, the main number gets a node within that factor.
_JUMP, _REACH_AT_JUMP = 0.1, 1.01
# Discrete outcomes change their ranking in steps, which interpolation puts in the wrong places.
_REACH_IF_DISCRETE = 1.01
# If ln CLs may change by this much on the way to a quantile's node, it gets one within that factor.
_MOST_DRIFT, _REACH_AT_DRIFT = 0.05, 1.06


class Range:
    """The sample's hypotheses are POI = 0, and then the values of `grid`."""

    def __init__(self, profile: Profile, low: float, high: float, side: Side) -> None:
        self.profile, self.low, self.high, self.side = profile, low, high, side
        self.statistic = Statistic(profile.model, profile.floor, profile.null.free.theta)
        self._axis = Axis(profile, low, high)
        self.grid = self._axis.grid
        self.nodes = np.empty(0)
        self.forget()

    def holds(self, poi: float) -> bool:
        return self.low <= poi <= self.high

    def forget(self) -> None:
        """To be called when the sample has changed."""
        self._distributions: dict[tuple[float, float], Distribution] = {}
        self._quantiles: dict[float, Quantiles] = {}

    def start(
        self,
        anchors: Sequence[Anchor],
        further: Floats,
        workers: Workers[Task, Fits],
        options: ToySettings,
        seed: tuple[int, ...],
    ) -> None:
        """Make the sample, which has no toys yet."""
        profile = self.profile
        self.nodes = self._axis.nodes_for(anchors, np.empty(0))
        hypotheses = self._follow_data()
        if self.high == 0:
            components, predictor = discovery_plan(profile.null, further)
        else:
            tested = self._axis.feasible(np.r_[self.nodes, self._fitted[[0, -1]]])
            components, predictor = range_plan(profile, tested, hypotheses, self.side)
        components = components if options.importance else hypotheses[:, :1]
        proposal = Proposal(components, hypotheses, profile.model.sigma)
        self.sample = ToySample(
            proposal,
            predictor,
            workers,
            seed,
            preselect=options.importance,
            keep_data=self.low < self.high,
            several_minima=bool(profile.model.curved.any()),
        )
        self.sample.test(self.nodes, profile.fits(self.nodes).theta, self.statistic.chunk_size)

    def anchor(self, needs: Sequence[PrecisionTarget], drop_others: bool, bar: Any) -> bool:
        """Give each need a node within its reach, and say whether that changed the sample."""
        anchors = [need.anchor for need in needs]
        first = min(anchors, key=lambda anchor: anchor.reach)
        if self._jumps_near(first.poi):
            anchors.append(Anchor(first.poi, _REACH_AT_JUMP))
        if self.sample.is_discrete:
            anchors += [Anchor(need.anchor.poi, _REACH_IF_DISCRETE) for need in needs]
        drifting = [need for need in needs if self._drift(need) > _MOST_DRIFT]
        anchors += [Anchor(need.anchor.poi, _REACH_AT_DRIFT) for need in drifting]
        nodes = self._axis.nodes_for(anchors, self.nodes)
        if np.isin(nodes, self.nodes).all():
            return False
        self.nodes = nodes if drop_others else np.union1d(nodes, self.nodes)
        self.sample.reweigh(self._follow_data())
        self.sample.test(
            self.nodes, self.profile.fits(self.nodes).theta, self.statistic.chunk_size, bar
        )
        self.forget()
        return True

    def _jumps_near(self, poi: float) -> bool:
        """Whether the data's r is badly interpolated, as where the fit moves to another minimum."""
        if self.low == self.high or self._impossible(poi):
            return False
        return bool(abs(self.profile.r(np.array([poi]))[0] - self.observed(poi)) > _JUMP)

    def _drift(self, need: PrecisionTarget) -> float:
        """How much ln CLs may change with the toys' ranking, between a quantile and its node.

        The rate of change comes from the rankings at the two nearest nodes.
        """
        tested, sigmas = need.anchor.poi, need.tails[0].threshold.sigmas
        if sigmas is None or self.low == self.high or self.sample.size <= PILOT:
            return 0.0
        if self.nodes.size == 1:
            return np.inf
        distances = np.log(self._axis.stretched(self.nodes) / self._axis.stretched(tested))
        nearest = np.argsort(np.abs(distances))[:2]
        weights = np.exp([self.distribution(truth, tested).log_weights for truth in (0.0, tested)])
        clsb = [
            np.interp(special.ndtr(sigmas[0]), *np.cumsum(weights[:, np.argsort(r)], axis=1))
            for r in self.sample.r[nearest]
        ]
        rate = np.ptp(np.log(np.maximum(clsb, 1e-300))) / np.ptp(distances[nearest])
        return float(rate * abs(distances[nearest[0]]))

    def _follow_data(self) -> Floats:
        """The means of the hypotheses, from all fits to the data so far."""
        profile, model = self.profile, self.profile.model
        self._fitted = self._axis.fit_data(self.nodes)
        self._data_r = np.clip(profile.r(self._fitted), -_EXCLUDED_R, _EXCLUDED_R)
        means = true_means(model, profile.fits(self._fitted).theta)
        on_grid = (
            [np.interp(self.grid, self._fitted, row) for row in means]
            if self.grid.size > 1
            else means
        )
        return np.asarray(np.c_[true_means(model, profile.null.tested.theta), on_grid])

    def _impossible(self, tested: float) -> bool:
        """Whether a rate is negative there, which excludes it whatever the data."""
        return tested > self._axis.edge

    def quantile(self, tested: float, sigmas: Floats) -> Floats:
        if self._impossible(tested):
            return np.full(sigmas.size, -_EXCLUDED_R)
        return self.quantiles(tested).at(sigmas)

    def observed(self, tested: float) -> float:
        if self.low == self.high:
            return float(self.profile.r(self.nodes)[0])
        if self._impossible(tested):
            return -_EXCLUDED_R
        return float(np.interp(np.sqrt(tested), np.sqrt(self._fitted), self._data_r))

    def _toys_r(self, tested: float) -> Floats:
        if self.low == self.high:
            return np.asarray(self.sample.r[0])
        here, *at = np.sqrt(self._axis.stretched(np.r_[tested, self.nodes]))
        place = np.interp(here, at, np.arange(self.nodes.size))
        rows = [int(place), min(int(place) + 1, self.nodes.size - 1)]
        at_nodes = np.clip(self.sample.r[rows], -_EXCLUDED_R, _EXCLUDED_R)
        below, above = at_nodes - [[self.observed(self.nodes[row])] for row in rows]
        data = np.interp(np.sqrt(tested), np.sqrt(self._fitted), self._data_r)
        return np.asarray(data + below + place % 1 * (above - below))

    def hypothesis(self, truth: float) -> int:
        return 1 + int(np.abs(self.grid - truth).argmin()) if truth else 0

    def distribution(self, truth: float, tested: float) -> Distribution:
        if (truth, tested) not in self._distributions:
            weights, nearest = self.sample.weights, self.hypothesis(truth)
            log_weights = weights.log_weights[nearest]
            if truth and self.grid.size > 1:
                place = np.interp(truth, self.grid, 1 + np.arange(self.grid.size))
                lower = min(int(place), self.grid.size - 1)
                below, above = weights.log_weights[lower : lower + 2]
                log_weights = below + (place - lower) * (above - below)
                log_weights -= np.log(np.exp(log_weights).sum())
            r = self.distribution(0.0, tested).r if truth else self._toys_r(tested)
            self._distributions[truth, tested] = Distribution(r, log_weights, weights, nearest)
        return self._distributions[truth, tested]

    def quantiles(self, tested: float) -> Quantiles:
        if tested not in self._quantiles:
            outcomes = self.distribution(0.0 if tested else 1.0, tested)
            ranking = outcomes.order
            if tested:
                # CLs need not rise with r, and a band is a quantile of CLs itself.
                windows = self.statistic.tie_window(outcomes.r)
                log_cls = self.distribution(tested, tested).log_cumulative(windows)
                log_cls -= outcomes.log_cumulative(windows)
                log_cls[outcomes.r[ranking] >= 0] = np.inf
                ranking = ranking[np.argsort(log_cls, kind="stable")]
            self._quantiles[tested] = Quantiles(outcomes, ranking)
        return self._quantiles[tested]

    def toys_beyond(self, threshold: Threshold) -> int:
        tested, r = float(threshold.tested[0]), float(threshold.r[0])
        window = float(self.statistic.tie_window(r))
        return int(self.distribution(0.0, tested).beyond(r, self.side, window).sum())

    def z(self, truth: float, tested: float, r: float) -> float:
        toys = self.distribution(truth, tested)
        inside = toys.beyond(r, self.side, float(self.statistic.tie_window(r)))
        if inside.any():
            return toys.z(inside)
        if self.side is Side.ABOVE:
            return toys.bound(self.sample.proposal.chances[0])
        # The most extreme toy gives a bound.
        extreme = toys.r.min() if self.side is Side.BELOW else np.abs(toys.r).max()
        return self.z(truth, tested, float(extreme))

    def influence(self, truth: float, tested: float, r: float, sigmas: float | None) -> Floats:
        """On `z`, where `sigmas` says which quantile the threshold is, if it is one."""
        toys = self.distribution(truth, tested)
        cut = r, self.side, float(self.statistic.tie_window(r))
        inside = toys.beyond(*cut)
        if not inside.any():
            return np.full(2 * inside.size, np.inf)
        # A quantile moves with the toys that cross it, so only a fixed threshold is at their mercy.
        influence = toys.influence(inside, toys.odds(*cut) if sigmas is None else None)
        if sigmas is not None and not inside.all():
            ends, moves = self.quantiles(tested).window(sigmas)
            centre = toys.z(inside)
            low, high = (np.clip(self.z(truth, tested, x) - centre, -1, 1) for x in ends)
            influence = influence + (high - low) * moves
        return influence
