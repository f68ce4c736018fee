"""Toys as a method: tails of the sample for each range of the POI, grown until they are precise."""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from countsig_hep.core import Accuracy, Floats, Note, Workers, progress_bar
from countsig_hep.fit import Profile
from countsig_hep.likelihood import one_thread
from countsig_hep.methods._interface import Anchor, Method, PrecisionTarget, Side, Tail, Threshold
from countsig_hep.methods.toys._growth import PILOT, next_size, sample_notes, shares
from countsig_hep.methods.toys._preselection import Focus
from countsig_hep.methods.toys._range import Range
from countsig_hep.methods.toys._sample import ToySample
from countsig_hep.methods.toys._settings import ToySettings
from countsig_hep.methods.toys._statistic import Statistic

# The ratio of the ends of the widest range that one sample serves, and of each further one.
_WIDEST, _FURTHER = 16.0, 8.0


class Toys(Method):
    name, sampled = "toys", True
    accuracy = Accuracy(tolerance=0.005, precision=1e-3, clearance=0.2)

    def __init__(
        self, profile: Profile, options: ToySettings, further: Sequence[float] = ()
    ) -> None:
        """A discovery sample also reaches the `further` values of r."""
        super().__init__(profile)
        self._options, self._further = options, np.array(further, dtype=float)
        self._ranges: list[Range] = []
        self._side, self._planned, self._anchors = Side.BELOW, np.empty(0), list[Anchor]()
        statistic = Statistic(self.model, profile.floor, profile.null.free.theta)
        self._resources = ExitStack()
        self._bar = self._resources.enter_context(progress_bar(0, "toy", options.progress))
        self._workers = self._resources.enter_context(Workers(statistic, options.executor))

    def close(self) -> None:
        self._resources.close()

    @property
    def ntoys(self) -> int:
        """The number of toys fitted, over all samples."""
        return sum(each.sample.size for each in self._ranges)

    def plan_range(self, low: float, high: float, side: Side, anchors: Sequence[Anchor]) -> None:
        if not self._ranges:
            parts = int(np.ceil(np.log(high / low) / np.log(_WIDEST))) if low else 1
            inner = np.geomspace(low, high, parts + 1)[1:-1] if low else np.empty(0)
            self._side, self._planned, self._anchors = side, np.r_[low, inner, high], list(anchors)

    def _ends(self, poi: float) -> tuple[float, float]:
        """The range that a tested value belongs to."""
        if not self._planned.size:
            return poi, poi
        while poi > self._planned[-1]:
            self._planned = np.r_[self._planned, self._planned[-1] * _FURTHER]
        if poi < self._planned[0]:
            self._planned = np.r_[0.0, self._planned]
        upper = max(int(np.searchsorted(self._planned, poi)), 1)
        return float(self._planned[upper - 1]), float(self._planned[upper])

    def _range(self, poi: float) -> Range:
        for known in self._ranges:
            if known.holds(poi):
                return known
        low, high = self._ends(poi)
        new = Range(self.profile, low, high, self._side if high else Side.ABOVE)
        anchors = [x for x in self._anchors if new.holds(x.poi)] or [Anchor(poi, 1.0)]
        # Observed and expected significances get independent toys.
        seed = self._options.seed, int(self.profile.null.asimov), len(self._ranges)
        with one_thread(), np.errstate(all="ignore"):
            new.start(anchors, self._further, self._workers, self._options, seed)
        new.sample.grow(min(PILOT, self._most(new)), [], self._bar)
        self._ranges.append(new)
        return new

    def _most(self, span: Range) -> int:
        return self._options.most_toys(span.statistic.work, span.nodes.size + 1)

    def sample(self, poi: float) -> ToySample:
        return self._range(poi).sample

    def observed(self, tested: Floats) -> Threshold:
        return Threshold(tested, np.array([self._range(x).observed(x) for x in tested.tolist()]))

    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        r = np.empty(tested.size)
        for poi in np.unique(tested).tolist():
            r[tested == poi] = self._range(poi).quantile(poi, sigmas[tested == poi])
        return Threshold(tested, r, sigmas)

    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        """The `side` is that of `plan_range`; without one, of discovery at 0 and CLs elsewhere."""
        entries = np.c_[truth, threshold.tested, threshold.r].tolist()

        def influence(i: int) -> Floats:
            own, tested, r = entries[i]
            sigmas = None if threshold.sigmas is None else float(threshold.sigmas[i])
            return self._range(tested).influence(own, tested, r, sigmas)

        z = [self._range(tested).z(own, tested, r) for own, tested, r in entries]
        return Tail(truth, threshold, np.array(z), influence)

    def _needs_of(self, span: Range, needs: Sequence[PrecisionTarget]) -> list[PrecisionTarget]:
        return [need for need in needs if self._range(need.anchor.poi) is span]

    def refine(self, needs: Sequence[PrecisionTarget]) -> bool:
        changed = False
        for span in self._ranges:
            if not (own := self._needs_of(span, needs)):
                continue
            sample = span.sample
            foci = [
                focus
                for need, share in zip(own, shares(own), strict=True)
                for focus in _foci(span, need, share)
            ]
            in_tail = span.toys_beyond(own[0].tails[0].threshold) if own[0].essential else 0
            most, fixed = self._most(span), self._options.fixed
            size = next_size(sample.size, most, own, fixed, in_tail, sample.is_discrete)
            # The pilot's nodes were guesses, and later toys need not be fitted there.
            in_pilot = sample.size <= PILOT and size > sample.size
            moved = span.anchor(own, in_pilot, self._bar)
            changed |= moved or size > sample.size
            if size > sample.size and (in_pilot or not moved):
                sample.grow(size, foci, self._bar)
                span.forget()
        return changed

    def notes(self, needs: Sequence[PrecisionTarget]) -> list[Note]:
        return [
            note
            for span in self._ranges
            for note in sample_notes(span.sample, self._needs_of(span, needs), self._options)
        ]


def _foci(span: Range, need: PrecisionTarget, share: float) -> list[Focus]:
    threshold = need.tails[0].threshold
    tested, r = float(threshold.tested[0]), float(threshold.r[0])
    truths = {float(tail.truth[0]) for tail in need.tails}
    if threshold.sigmas is not None:
        truths.add(0.0 if tested else 1.0)
    places = [r, -r] if span.side is Side.OUTSIDE else [r]
    toys = span.distribution(0.0, tested).r
    return [
        Focus(span.hypothesis(truth), toys, place, share / len(truths) / len(places))
        for truth in sorted(truths)
        for place in places
    ]
