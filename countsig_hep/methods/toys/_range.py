"""One toy sample as the source of tails for a range of the POI. Discovery is the range 0 to 0.

The weights follow the tested value exactly, since they cost no fit. The toys' r is fitted at a few
nodes only. Between them, its difference from the data's r is interpolated, and beyond them it is
held: a tail depends only on how the toys rank against the threshold, and that changes slowly. Every
number of a result gets a node close to it, so the interpolation finds a root but does not decide
it.

Expected values rest on the Asimov data of the fit without a signal, and not on the data. The same
toys serve them, with a second set of weights.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Workers
from countsig_hep.fit import Profile, resting_on_bounds, true_means
from countsig_hep.likelihood import one_thread
from countsig_hep.methods._interface import Anchor, PrecisionTarget, Side, Threshold
from countsig_hep.methods.toys._growth import PILOT
from countsig_hep.methods.toys._poi_grid import PoiGrid
from countsig_hep.methods.toys._preselection import Focus
from countsig_hep.methods.toys._proposal import Proposal, discovery_plan, excess_plan, range_plan
from countsig_hep.methods.toys._sample import ToySample
from countsig_hep.methods.toys._statistic import Fits, Statistic, Task
from countsig_hep.methods.toys._tails import Distribution, Quantiles, ToyTail

# Stands in for the infinite r where a rate is negative, so that it can be interpolated.
_EXCLUDED_R = 1e3
# If the data's r is interpolated worse than this, the main number gets a node within that factor.
_JUMP = 0.1
_REACH_AT_JUMP = 1.01
# Discrete outcomes change their ranking in steps, which interpolation puts in the wrong places.
_REACH_IF_DISCRETE = 1.01
# If ln CLs may change by this much on the way to a quantile's node, it gets one within that factor.
_MOST_DRIFT = 0.05
_REACH_AT_DRIFT = 1.06
# CLb is 1 if the data's r lies this many sigmas above that of the outcomes without a signal.
_CLB_IS_ONE = 4.5


class PoiRange:
    """The tails on one `side`, for tested values from `low` to `high`.

    `truth` is the POI under which a tail is taken, and `tested` the one at which r is computed. The
    sample's hypotheses are POI = 0, and then the values of the grid as fitted to the data. Those
    fitted to the Asimov data follow, if they differ; a tail that is `expected` is taken under them.
    """

    def __init__(
        self,
        profile: Profile,
        low: float,
        high: float,
        side: Side,
        *,
        anchors: Sequence[Anchor],
        further: Floats,
        statistic: Statistic,
        workers: Workers[Task, Fits],
        bar: Any,
        seed: tuple[int, ...],
        importance: bool,
        observed_only: bool,
    ) -> None:
        """The `anchors` give the first nodes. The sample has no toys until `grow` is called.

        A sample for CLs also serves the expected values, unless it is `observed_only`.
        """
        self.low = low
        self.high = high
        self.side = side
        self._profile = profile
        self._statistic = statistic
        self._grid = PoiGrid(profile, low, high)
        self._distributions: dict[tuple[float, float, bool], Distribution] = {}
        self._quantiles: dict[float, Quantiles] = {}

        with one_thread(), np.errstate(all="ignore"):
            self.nodes = self._grid.nodes_for(anchors, existing=np.empty(0))
            self._fit_data()
            is_for_cls = side is Side.BELOW
            self.clb_is_one = is_for_cls and observed_only and self._is_far_from_null()
            self._has_asimov = is_for_cls and not observed_only and self._asimov_differs()
            hypotheses = self._hypotheses()
            if high == 0:
                plan = discovery_plan(profile.null, further)
            elif self.clb_is_one:
                plan = excess_plan(profile, self.nodes, hypotheses)
            else:
                ends = self._data_poi[[0, -1]]
                tested = self._grid.feasible(np.r_[self.nodes, ends])
                plan = range_plan(profile, tested, hypotheses, side)
            # Plain toys are drawn from the hypotheses themselves.
            plain = hypotheses if self._grid.values.any() else hypotheses[:, :1]
            components = plan.components if importance else plain
            self.sample = ToySample(
                Proposal(components, hypotheses, profile.model.sigma),
                plan.predictor,
                workers,
                bar,
                seed=seed,
                chunk_size=statistic.chunk_size,
                preselect=importance,
                keep_data=not self._is_point,
                several_minima=bool(profile.model.curved.any()),
            )
            self.sample.fit_at(self.nodes, profile.fits(self.nodes).theta)

    def holds(self, poi: float) -> bool:
        return self.low <= poi <= self.high

    @property
    def _is_point(self) -> bool:
        """Whether one value is tested, as for a Z or one CLs, so that nothing is interpolated."""
        return self.low == self.high

    @property
    def is_irregular(self) -> bool:
        """Whether the error of a small sample cannot be trusted.

        With few distinct outcomes, CLs and quantiles jump, and an error shows only a near jump.
        A bound gives a tail a second part, which is not predicted and takes many fits to see.
        """
        return (self.sample.is_discrete and self.high != 0) or self._rests_on_bound()

    def _rests_on_bound(self) -> bool:
        at_nodes = replace(self._profile.null, tested=self._profile.fits(self.nodes))
        limiting, _ = resting_on_bounds(at_nodes)
        return bool(limiting)

    # The tails and the quantiles.

    def z(self, truth: float, tested: float, r: float, expected: bool = False) -> float:
        """The normal score of the tail beyond `r`."""
        if truth == 0 and self.clb_is_one:
            return -np.inf
        tail = self._tail(truth, tested, r, expected)
        if tail.size:
            return tail.z
        toys = tail.toys
        if self.side is Side.ABOVE:
            return toys.z_of_empty_tail(null_share=self.sample.proposal.chances[0])
        # The most extreme toy gives a bound.
        extreme = toys.r.min() if self.side is Side.BELOW else np.abs(toys.r).max()
        return self.z(truth, tested, float(extreme), expected)

    def influence(self, truth: float, tested: float, r: float, sigmas: float | None) -> Floats:
        """The independent errors of `z`. If `r` is a quantile, `sigmas` says which."""
        if truth == 0 and self.clb_is_one:
            return np.zeros(2 * self.sample.size)
        tail = self._tail(truth, tested, r, expected=sigmas is not None)
        if sigmas is None:
            return tail.influence()
        z_beyond = partial(self.z, truth, tested, expected=True)
        return tail.influence_at_quantile(self._quantiles_at(tested), sigmas, z_beyond)

    def toys_beyond(self, threshold: Threshold) -> int:
        """How many fitted toys lie beyond a threshold of one entry."""
        return self._tail(0.0, float(threshold.tested[0]), float(threshold.r[0])).size

    def _tail(self, truth: float, tested: float, r: float, expected: bool = False) -> ToyTail:
        window = float(self._statistic.tie_window(r))
        return ToyTail(self.distribution(truth, tested, expected), r, self.side, window)

    def quantile(self, tested: float, sigmas: Floats) -> Floats:
        if self._beyond_edge(tested):
            return np.full(sigmas.size, -_EXCLUDED_R)
        return self._quantiles_at(tested).at(sigmas)

    def _quantiles_at(self, tested: float) -> Quantiles:
        if tested in self._quantiles:
            return self._quantiles[tested]
        if tested == 0:
            with_signal = self.distribution(1.0, tested)
            quantiles = Quantiles(with_signal, with_signal.order)
        else:
            # CLs need not rise with r, and a band is a quantile of CLs itself.
            background = self.distribution(0.0, tested)
            windows = self._statistic.tie_window(background.r)
            log_cls = self.distribution(tested, tested, expected=True).log_cumulative(windows)
            log_cls -= background.log_cumulative(windows)
            log_cls[background.r[background.order] >= 0] = np.inf
            ranking = background.order[np.argsort(log_cls, kind="stable")]
            quantiles = Quantiles(background, ranking)
        self._quantiles[tested] = quantiles
        return quantiles

    # The toys at any value of the range, by interpolation.

    def distribution(self, truth: float, tested: float, expected: bool = False) -> Distribution:
        key = truth, tested, expected and truth != 0
        if key not in self._distributions:
            # Every truth has the same toys, with other weights.
            r = self._toys_r(tested) if truth == 0 else self.distribution(0.0, tested).r
            log_weights = self._log_weights(truth, expected)
            nearest = self.nearest_hypothesis(truth, expected)
            self._distributions[key] = Distribution(r, log_weights, self.sample.weights, nearest)
        return self._distributions[key]

    def nearest_hypothesis(self, truth: float, expected: bool) -> int:
        if truth == 0:
            return 0
        return self._first_hypothesis(expected) + int(np.abs(self._grid.values - truth).argmin())

    def _first_hypothesis(self, expected: bool) -> int:
        """The place of the grid's lowest value among the hypotheses."""
        return 1 + self._grid.values.size if expected and self._has_asimov else 1

    def _log_weights(self, truth: float, expected: bool) -> Floats:
        """Each fitted toy's ln(weight), between the two hypotheses around `truth`."""
        rows = self.sample.weights.log_weights
        values = self._grid.values
        if truth == 0 or values.size == 1:
            return np.asarray(rows[self.nearest_hypothesis(truth, expected)])
        rows = rows[self._first_hypothesis(expected) :]
        place = np.interp(truth, values, np.arange(values.size))
        lower = min(int(place), values.size - 2)
        log_weights = rows[lower] + (place - lower) * (rows[lower + 1] - rows[lower])
        return np.asarray(log_weights - np.log(np.exp(log_weights).sum()))

    def _toys_r(self, tested: float) -> Floats:
        """Each fitted toy's r, between the two nodes around `tested`."""
        if self._is_point:
            return np.asarray(self.sample.r[0])
        here = np.sqrt(self._grid.stretched(tested))
        at_nodes = np.sqrt(self._grid.stretched(self.nodes))
        place = np.interp(here, at_nodes, np.arange(self.nodes.size))
        lower = int(place)
        below = self._r_less_observed(lower)
        above = self._r_less_observed(min(lower + 1, self.nodes.size - 1))
        return np.asarray(self._data_r_at(tested) + below + (place - lower) * (above - below))

    def _r_less_observed(self, node: int) -> Floats:
        toys_r = np.clip(self.sample.r[node], -_EXCLUDED_R, _EXCLUDED_R)
        return np.asarray(toys_r - self.observed(self.nodes[node]))

    # The data.

    def observed(self, tested: float) -> float:
        """The data's r, interpolated between its fits."""
        if self._is_point:
            return float(self._profile.r(self.nodes)[0])
        if self._beyond_edge(tested):
            return -_EXCLUDED_R
        return self._data_r_at(tested)

    def _data_r_at(self, tested: float) -> float:
        return float(np.interp(np.sqrt(tested), np.sqrt(self._data_poi), self._data_r))

    def _beyond_edge(self, tested: float) -> bool:
        """Whether a rate is negative there, which excludes it whatever the data."""
        return tested > self._grid.edge

    def _fit_data(self) -> None:
        """Fit the data at the nodes, and take up all other fits to them that were made so far."""
        self._data_poi = self._grid.fit_data(self.nodes)
        self._data_r = np.clip(self._profile.r(self._data_poi), -_EXCLUDED_R, _EXCLUDED_R)

    def _hypotheses(self) -> Floats:
        """The means [datum, hypothesis]."""
        profile = self._profile
        # If no toy is needed without a signal, the free fit takes that hypothesis's place.
        first = profile.null.free if self.clb_is_one else profile.null.tested
        means = [true_means(profile.model, first.theta), self._grid.means(profile, self._data_poi)]
        if self._has_asimov:
            means.append(self._grid.means(profile.background, self._data_poi))
        return np.hstack(means)

    def _asimov_differs(self) -> bool:
        """Whether the fits to the Asimov data give other hypotheses than those to the data."""
        profile = self._profile
        if profile.null.asimov or not np.any(profile.model.pars.nuisance & profile.model.acting):
            return False
        asimov = profile.background
        is_same_data = np.allclose(profile.y, asimov.y, rtol=1e-6, atol=1e-6)
        return not is_same_data and bool(asimov.feasible(self._data_poi).any())

    def _is_far_from_null(self) -> bool:
        """Whether, at every tested value, all outcomes without a signal have the lower r."""
        if not self._profile.model.poi_is_factor:
            return False
        poi = self._data_poi[[0, -1]]
        lead = self._profile.r(poi) - self._profile.background.r(poi)
        return bool(np.all(lead > _CLB_IS_ONE))

    # More toys, and more nodes.

    def grow(self, size: int, foci: list[Focus]) -> None:
        if foci and self._rests_on_bound():
            # The prediction knows nothing of the bound, so half of the new fits ignore it.
            self.sample.grow((self.sample.size + size) // 2, foci)
            foci = []
        self.sample.grow(size, foci)
        self._clear_caches()

    def add_nodes(self, targets: Sequence[PrecisionTarget], *, drop_unused: bool) -> bool:
        """Give each number a node close enough to it, and say whether that changed the sample."""
        nodes = self._grid.nodes_for(self._anchors(targets), self.nodes)
        if np.isin(nodes, self.nodes).all():
            return False
        self.nodes = nodes if drop_unused else np.union1d(nodes, self.nodes)
        self._fit_data()
        self.sample.reweigh(self._hypotheses())
        self.sample.fit_at(self.nodes, self._profile.fits(self.nodes).theta)
        self._clear_caches()
        return True

    def _clear_caches(self) -> None:
        self._distributions.clear()
        self._quantiles.clear()

    def _anchors(self, targets: Sequence[PrecisionTarget]) -> list[Anchor]:
        """Each number's own anchor, and stricter ones wherever interpolation is poor."""
        anchors = [target.anchor for target in targets]
        main = min(anchors, key=lambda anchor: anchor.reach)
        if self._jumps_near(main.poi):
            anchors.append(Anchor(main.poi, _REACH_AT_JUMP))
        if self.sample.is_discrete:
            anchors += [Anchor(target.anchor.poi, _REACH_IF_DISCRETE) for target in targets]
        for target in targets:
            if self._drift(target) > _MOST_DRIFT:
                anchors.append(Anchor(target.anchor.poi, _REACH_AT_DRIFT))
        return anchors

    def _jumps_near(self, poi: float) -> bool:
        """Whether the data's r is badly interpolated, as where the fit moves to another minimum."""
        if self._is_point or self._beyond_edge(poi):
            return False
        fitted_r = self._profile.r(np.array([poi]))[0]
        return bool(abs(fitted_r - self.observed(poi)) > _JUMP)

    def _drift(self, target: PrecisionTarget) -> float:
        """How much ln CLs may change with the toys' ranking, between a quantile and its node.

        The rate of change comes from the rankings at the two nearest nodes.
        """
        tested = target.anchor.poi
        sigmas = target.tails[0].threshold.sigmas
        if sigmas is None or self._is_point or self.sample.size <= PILOT:
            return 0.0
        if self.nodes.size == 1:
            return np.inf
        distances = np.log(self._grid.stretched(self.nodes) / self._grid.stretched(tested))
        nearest = np.argsort(np.abs(distances))[:2]

        # The quantile fixes CLb, so ln CLs changes as ln CLsb does.
        background = np.exp(self.distribution(0.0, tested).log_weights)
        with_signal = np.exp(self.distribution(tested, tested, expected=True).log_weights)
        clsb = []
        for r in self.sample.r[nearest]:
            order = np.argsort(r)
            clb_curve = np.cumsum(background[order])
            clsb_curve = np.cumsum(with_signal[order])
            clsb.append(np.interp(special.ndtr(sigmas[0]), clb_curve, clsb_curve))
        rate = np.ptp(np.log(np.maximum(clsb, 1e-300))) / np.ptp(distances[nearest])
        return float(rate * abs(distances[nearest[0]]))
