"""The toys of another ensemble (`_ensembles`) as a method.

They have one sample for each tested value, a node. `_ensemble_search` searches along the POI.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from countsig_hep.core import Floats, Note
from countsig_hep.fit import Profile
from countsig_hep.likelihood import one_thread
from countsig_hep.methods._interface import PrecisionTarget, Side, Tail, Threshold
from countsig_hep.methods.toys._base import ToyMethod
from countsig_hep.methods.toys._ensembles import ENSEMBLES, plan_point
from countsig_hep.methods.toys._growth import (
    PILOT,
    final_size,
    next_size,
    sample_notes,
    shares_of_fits,
)
from countsig_hep.methods.toys._preselection import Focus, foci_at
from countsig_hep.methods.toys._sample import ToySample
from countsig_hep.methods.toys._settings import ToySettings
from countsig_hep.methods.toys._statistic import Statistic
from countsig_hep.methods.toys._tails import Distribution, Quantiles, ToyTail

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

    def _distribution(self, truth: float) -> Distribution:
        hypothesis = self._truths.index(truth)
        weights = self.sample.weights
        return Distribution(self.sample.r[0], weights.log_weights[hypothesis], weights, hypothesis)

    def quantiles(self) -> Quantiles:
        with_signal = self._distribution(1.0)
        return Quantiles(with_signal, with_signal.order)

    def tail(self, truth: float, r: float) -> ToyTail:
        window = float(self._statistic.tie_window(r))
        return ToyTail(self._distribution(truth), r, self.side, window)

    def z(self, truth: float, r: float) -> float:
        """The normal score of the tail beyond `r`; a lower limit if no toy is there."""
        tail = self.tail(truth, r)
        if tail.size:
            return tail.z
        return tail.toys.z_of_empty_tail(null_share=self.sample.proposal.chances[0])

    def influence(self, truth: float, r: float, sigmas: float | None = None) -> Floats:
        """The independent errors of `z`. If `r` is a quantile, `sigmas` says which."""
        tail = self.tail(truth, r)
        if sigmas is None:
            return tail.influence()
        return tail.influence_at_quantile(self.quantiles(), sigmas, partial(self.z, truth))

    def foci(self, r: float, share: float) -> list[Focus]:
        return foci_at(r, self.side, self.sample.r[0], range(len(self._truths)), share)


class EnsembleToys(ToyMethod):
    """It has quantiles only for discovery."""

    def __init__(self, profile: Profile, ensemble: str, settings: ToySettings) -> None:
        self._statistic = Statistic(profile.model, profile.floor, profile.null.free.theta)
        super().__init__(profile, settings, self._statistic)
        self.name = ensemble
        self._nodes: dict[float, _Node] = {}

    @property
    def ntoys(self) -> int:
        return sum(node.sample.size for node in self._nodes.values())

    def planned_toys(self, targets: Sequence[PrecisionTarget]) -> int:
        planned = self.ntoys
        for poi, own in self._by_node(targets).items():
            size = self._nodes[poi].sample.size
            planned += final_size(size, self._most_toys(), own, fixed=self._settings.fixed) - size
        return planned

    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        assert not tested.any()
        return Threshold(tested, self._open_node(0.0, Side.ABOVE).quantiles().at(sigmas), sigmas)

    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        nodes = [self._open_node(tested, side) for tested in threshold.tested.tolist()]
        z = [node.z(*entry) for node, *entry in zip(nodes, truth, threshold.r, strict=True)]

        def influence(i: int) -> Floats:
            sigmas = None if threshold.sigmas is None else float(threshold.sigmas[i])
            return nodes[i].influence(truth[i], threshold.r[i], sigmas)

        return Tail(truth, threshold, np.array(z), influence)

    def refine(self, targets: Sequence[PrecisionTarget]) -> bool:
        changed = False
        for poi, own in self._by_node(targets).items():
            if not self._pilot_will_do(own[0]):
                changed |= self._grow(poi, own)
        return changed

    def _pilot_will_do(self, target: PrecisionTarget) -> bool:
        """Whether a number that may stay rough needs not even the least size of a sample."""
        return bool(np.isinf(target.allowed)) and not self._settings.fixed

    def _by_node(self, targets: Sequence[PrecisionTarget]) -> dict[float, list[PrecisionTarget]]:
        found: dict[float, list[PrecisionTarget]] = {}
        for target in targets if self._nodes else ():
            poi = self._node_for(target)
            if poi is not None:
                found.setdefault(poi, []).append(target)
        return found

    def _node_for(self, target: PrecisionTarget) -> float | None:
        """The POI of the node whose toys give a number, if any do."""
        return target.anchor.poi

    def _grow(self, poi: float, targets: Sequence[PrecisionTarget]) -> bool:
        node = self._nodes[poi]
        cuts = [float(target.threshold.r[0]) for target in targets]
        is_rough = np.isinf(targets[0].allowed)
        size = next_size(
            node.sample.size,
            self._most_toys(),
            targets,
            fixed=self._settings.fixed,
            in_tail=0 if is_rough else node.tail(poi, cuts[0]).size,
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
