"""The toys of another ensemble (`_ensembles`) as a method.

They have one sample for each tested value, a node. A search along the POI gets first order plus a
correction, which is measured at a few nodes and interpolated in the data's r. Each root then gets a
node close to it, so the interpolation finds a root but does not decide it.
"""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from countsig_hep.core import Accuracy, Bools, Floats, Note, Workers, progress_bar
from countsig_hep.fit import Profile
from countsig_hep.likelihood import one_thread
from countsig_hep.methods._asymptotic import Asymptotic
from countsig_hep.methods._interface import Anchor, Method, PrecisionTarget, Side, Tail, Threshold
from countsig_hep.methods.toys._ensembles import ENSEMBLES, plan_point
from countsig_hep.methods.toys._growth import (
    PILOT,
    final_size,
    next_size,
    sample_notes,
    shares_of_fits,
)
from countsig_hep.methods.toys._preselection import Focus
from countsig_hep.methods.toys._sample import ToySample
from countsig_hep.methods.toys._settings import ToySettings
from countsig_hep.methods.toys._statistic import Statistic
from countsig_hep.methods.toys._tails import Distribution, Quantiles

# A node serves the tested values whose r is within this of its own.
_NODE_REACH = 0.2
# A correction is extrapolated at most so far in r, and with a slope that keeps the tail monotonic.
_FURTHEST = 1.0
_STEEPEST = 0.7
# Stands in for the infinite correction of a tail that holds every toy.
_LARGEST_CORRECTION = 8.0
# The seeds of other samples have a smaller number in this place.
_FIRST_STREAM = 10


class _Node:
    """The sample for one tested value, with a hypothesis for each of the `truths`."""

    def __init__(
        self, sample: ToySample, truths: list[float], side: Side, statistic: Statistic
    ) -> None:
        self.sample = sample
        self.side = side
        self._truths = truths
        self._statistic = statistic

    def distribution(self, truth: float) -> Distribution:
        hypothesis = self._truths.index(truth)
        weights = self.sample.weights
        return Distribution(self.sample.r[0], weights.log_weights[hypothesis], weights, hypothesis)

    def quantiles(self) -> Quantiles:
        with_signal = self.distribution(1.0)
        return Quantiles(with_signal, with_signal.order)

    def inside(self, r: float) -> Bools:
        return self.distribution(self._truths[0]).beyond(r, self.side, self._window(r))

    def z(self, truth: float, r: float) -> float:
        """The normal score of the tail beyond `r`; a lower limit if no toy is there."""
        toys = self.distribution(truth)
        inside = self.inside(r)
        if inside.any():
            return toys.z(inside)
        return toys.z_of_empty_tail(null_share=self.sample.proposal.chances[0])

    def influence(self, truth: float, r: float, sigmas: float | None = None) -> Floats:
        """The independent errors of `z`. If `r` is a quantile, `sigmas` says which."""
        toys = self.distribution(truth)
        inside = self.inside(r)
        if not inside.any():
            return np.full(2 * inside.size, np.inf)
        influence = toys.influence(inside, toys.chance_beyond(r, self.side, self._window(r)))
        if sigmas is None or inside.all():
            return influence
        ends, of_quantile = self.quantiles().bracket(sigmas)
        low, high = (np.clip(self.z(truth, end) - toys.z(inside), -1, 1) for end in ends)
        return np.asarray(influence + (high - low) * of_quantile)

    def foci(self, r: float, share: float) -> list[Focus]:
        cuts = [r, -r] if self.side is Side.OUTSIDE else [r]
        share /= len(cuts) * len(self._truths)
        hypotheses = range(len(self._truths))
        return [Focus(i, self.sample.r[0], cut, share) for i in hypotheses for cut in cuts]

    def _window(self, r: float) -> float:
        return float(self._statistic.tie_window(r))


class EnsembleToys(Method):
    """It has quantiles only for discovery."""

    sampled = True
    accuracy = Accuracy(tolerance=0.02, precision=5e-3)

    def __init__(self, profile: Profile, ensemble: str, settings: ToySettings) -> None:
        super().__init__(profile)
        self.name = ensemble
        self._settings = settings
        self._first_order = Asymptotic(profile)
        self._statistic = Statistic(self.model, profile.floor, profile.null.free.theta)
        self._nodes: dict[float, _Node] = {}
        self._search_side: Side | None = None
        self._resources = ExitStack()
        self._bar = self._resources.enter_context(progress_bar(0, "toy", settings.progress))
        self._workers = self._resources.enter_context(Workers(self._statistic, settings.executor))

    def close(self) -> None:
        self._resources.close()

    @property
    def ntoys(self) -> int:
        return sum(node.sample.size for node in self._nodes.values())

    def planned_toys(self, targets: Sequence[PrecisionTarget]) -> int:
        planned = self.ntoys
        for poi, own in self._by_node(targets).items():
            size = self._nodes[poi].sample.size
            planned += final_size(size, self._most_toys(), own, fixed=self._settings.fixed) - size
        return planned

    def plan_range(self, low: float, high: float, side: Side, anchors: Sequence[Anchor]) -> None:
        self._search_side = side

    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        assert not tested.any()
        return Threshold(tested, self._open_node(0.0, Side.ABOVE).quantiles().at(sigmas), sigmas)

    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        if self._search_side:
            return self._corrected_tail(truth, threshold, side)
        nodes = [self._open_node(tested, side) for tested in threshold.tested.tolist()]
        z = [node.z(*entry) for node, *entry in zip(nodes, truth, threshold.r, strict=True)]

        def influence(i: int) -> Floats:
            sigmas = None if threshold.sigmas is None else float(threshold.sigmas[i])
            return nodes[i].influence(truth[i], threshold.r[i], sigmas)

        return Tail(truth, threshold, np.array(z), influence)

    def _corrected_tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        """The threshold is the data's own."""
        # Where the one-sided statistic is 0, every outcome reaches it.
        is_certain = np.isposinf(threshold.r) & (side is Side.BELOW)
        finite = threshold._replace(r=np.where(is_certain, 0.0, threshold.r))
        z = np.where(is_certain, -np.inf, self._first_order.tail(truth, finite, side).z)
        if not self._nodes:
            return Tail(truth, threshold, z, lambda _entry: np.zeros(1))
        at_nodes = self.observed(np.array(sorted(self._nodes, reverse=True)))
        is_tested = truth == threshold.tested
        for kind in np.unique(is_tested):
            corrections = self._corrections(at_nodes, side, under_tested=kind)
            own = is_tested == kind
            if side is Side.OUTSIDE:
                # Nodes below the fitted POI say nothing of values above it.
                own &= threshold.r > 0
            z[own] += _extended(threshold.r[own], at_nodes.r, corrections)

        def influence(i: int) -> Floats:
            if is_certain[i]:
                return np.zeros(1)
            poi, _ = self._nearest_node(threshold.r[i])
            r = float(self.profile.r(np.array([poi]))[0])
            return self._nodes[poi].influence(poi if is_tested[i] else 0.0, r)

        return Tail(truth, threshold, z, influence)

    def _corrections(self, at_nodes: Threshold, side: Side, under_tested: bool) -> Floats:
        """By how much the toys' z exceeds that of first order at each node."""
        truths = at_nodes.tested * under_tested
        entries = zip(at_nodes.tested.tolist(), truths, at_nodes.r, strict=True)
        by_toys = np.array([self._nodes[poi].z(truth, r) for poi, truth, r in entries])
        with np.errstate(invalid="ignore"):
            corrections = by_toys - self._first_order.tail(truths, at_nodes, side).z
        return np.asarray(
            np.nan_to_num(corrections).clip(-_LARGEST_CORRECTION, _LARGEST_CORRECTION)
        )

    def _nearest_node(self, r: float) -> tuple[float, float]:
        """Its POI, and how far the data's r there is from `r`."""
        poi = np.array(list(self._nodes))
        distances = np.abs(self.profile.r(poi) - r)
        return float(poi[distances.argmin()]), float(distances.min())

    def refine(self, targets: Sequence[PrecisionTarget]) -> bool:
        if self._search_side and self._add_node(targets, self._search_side):
            return True
        changed = False
        for poi, own in self._by_node(targets).items():
            changed |= self._grow(poi, own)
        return changed

    def _add_node(self, targets: Sequence[PrecisionTarget], side: Side) -> bool:
        """For the first target that has none within its reach. One node may move all the roots."""
        for target in targets:
            r = float(target.threshold.r[0])
            if not self._nodes or self._nearest_node(r)[1] > _NODE_REACH:
                poi = target.anchor.poi
                if np.isfinite(r) and poi not in self._nodes:
                    self._open_node(poi, side)
                    self._grow(poi, [target])
                    return True
        return False

    def _by_node(self, targets: Sequence[PrecisionTarget]) -> dict[float, list[PrecisionTarget]]:
        found: dict[float, list[PrecisionTarget]] = {}
        for target in targets if self._nodes else ():
            if np.isinf(target.threshold.r[0]) and self._search_side:
                continue
            poi = target.anchor.poi
            if self._search_side:
                poi, _ = self._nearest_node(target.threshold.r[0])
            found.setdefault(poi, []).append(target)
        return found

    def _grow(self, poi: float, targets: Sequence[PrecisionTarget]) -> bool:
        node = self._nodes[poi]
        cuts = [float(target.threshold.r[0]) for target in targets]
        is_rough = np.isinf(targets[0].allowed)
        # A root is judged before its node has toys, but any other number by the pilot's.
        if is_rough and not (self._search_side or self._settings.fixed):
            return False
        size = next_size(
            node.sample.size,
            self._most_toys(),
            targets,
            fixed=self._settings.fixed,
            in_tail=0 if is_rough else int(node.inside(cuts[0]).sum()),
        )
        if size <= node.sample.size:
            return False
        foci = []
        for r, share in zip(cuts, shares_of_fits(targets), strict=True):
            foci += node.foci(r, share)
        node.sample.grow(size, foci)
        return True

    def notes(self, targets: Sequence[PrecisionTarget]) -> list[Note]:
        notes = []
        for poi, own in self._by_node(targets).items():
            notes += sample_notes(self._nodes[poi].sample, own, self._settings)
        return notes

    def _most_toys(self) -> int:
        return self._settings.most_toys(self._statistic.work, fits=2)

    def _open_node(self, poi: float, side: Side) -> _Node:
        """The node at a tested value. A new one starts with the pilot's toys."""
        if poi in self._nodes:
            return self._nodes[poi]
        with one_thread(), np.errstate(all="ignore"):
            plan = plan_point(self.name, self.profile, poi, side)
        stream = _FIRST_STREAM + ENSEMBLES.index(self.name)
        sample = ToySample(
            plan.proposal,
            plan.predictor,
            self._workers,
            self._bar,
            seed=(self._settings.seed, stream, int(self.profile.null.asimov), len(self._nodes)),
            chunk_size=self._statistic.chunk_size,
            preselect=True,
            keep_data=False,
            several_minima=bool(self.model.curved.any()),
        )
        tested = np.array([poi])
        sample.fit_at(tested, self.profile.fits(tested).theta)
        sample.grow(min(PILOT, self._most_toys()), foci=[])
        self._nodes[poi] = _Node(sample, plan.truths, side, self._statistic)
        return self._nodes[poi]


def _extended(r: Floats, known_r: Floats, corrections: Floats) -> Floats:
    """The `corrections`, interpolated at `r`, and continued for a little way beyond both ends."""
    if known_r.size > 1:
        slopes = np.diff(corrections) / np.maximum(np.diff(known_r), _NODE_REACH)
        first, last = np.clip(slopes[[0, -1]], -_STEEPEST, _STEEPEST) * _FURTHEST
        known_r = np.r_[known_r[0] - _FURTHEST, known_r, known_r[-1] + _FURTHEST]
        corrections = np.r_[corrections[0] - first, corrections, corrections[-1] + last]
    return np.asarray(np.interp(r, known_r, corrections))
