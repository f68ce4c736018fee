"""Toys as a method: tails of the sample for each range of the POI, grown until they are precise.

Most results need one range, and so one sample. A sample is made when a value in its range is first
asked for, with only the pilot's toys; each call of `refine` then adds toys or nodes.
"""

from collections.abc import Sequence

import numpy as np

from countsig_hep.core import Accuracy, Floats, Note
from countsig_hep.fit import Profile
from countsig_hep.methods._interface import Anchor, PrecisionTarget, Side, Tail, Threshold
from countsig_hep.methods.toys._base import ToyMethod
from countsig_hep.methods.toys._growth import (
    PILOT,
    final_size,
    next_size,
    sample_notes,
    shares_of_fits,
)
from countsig_hep.methods.toys._preselection import Focus, foci_at
from countsig_hep.methods.toys._range import PoiRange
from countsig_hep.methods.toys._sample import ToySample
from countsig_hep.methods.toys._settings import ToySettings
from countsig_hep.methods.toys._statistic import Statistic

# The ratio of the ends of the widest range that one sample serves.
_WIDEST_RANGE = 16.0
# The same for each range that is added above the planned ones.
_ADDED_RANGE = 8.0


class Toys(ToyMethod):
    name = "toys"
    accuracy = Accuracy(tolerance=0.005, precision=1e-3, clearance=0.2)

    def __init__(
        self,
        profile: Profile,
        settings: ToySettings,
        further: Sequence[float] = (),
        *,
        floor: float | None = None,
        observed_only: bool = False,
    ) -> None:
        """A discovery sample also reaches the `further` values of r.

        The toys' fitted POI has the profile's `floor` by default. If they are `observed_only`, no
        expected CLs may be asked of them.
        """
        floor = profile.floor if floor is None else floor
        self._statistic = Statistic(profile.model, floor, profile.null.free.theta, profile.origin)
        super().__init__(profile, settings, self._statistic)
        self._further = np.array(further, dtype=float)
        self._observed_only = observed_only
        self._ranges: list[PoiRange] = []

        # Set by `plan_range`. Without it, each tested value is a range of its own.
        self._boundaries = np.empty(0)
        self._side = Side.BELOW
        self._anchors: list[Anchor] = []

    @property
    def ntoys(self) -> int:
        """The number of toys fitted, over all samples."""
        return sum(poi_range.sample.size for poi_range in self._ranges)

    def planned_toys(self, targets: Sequence[PrecisionTarget]) -> int:
        return sum(
            final_size(
                poi_range.sample.size,
                self._most_toys(poi_range),
                self._targets_in(poi_range, targets),
                fixed=self._settings.fixed,
                irregular=poi_range.is_irregular,
            )
            for poi_range in self._ranges
        )

    def sample(self, poi: float) -> ToySample:
        """The sample that serves this tested value."""
        return self._open_range(poi).sample

    def observed(self, tested: Floats) -> Threshold:
        r = [self._open_range(poi).observed(poi) for poi in tested.tolist()]
        return Threshold(tested, np.array(r))

    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        r = np.empty(tested.size)
        for poi in np.unique(tested).tolist():
            entries = tested == poi
            r[entries] = self._open_range(poi).quantile(poi, sigmas[entries])
        return Threshold(tested, r, sigmas)

    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        """The toys of a range are placed for one `side`, so that is fixed when the range opens.

        It is the side given to `plan_range`, or else that of discovery at 0 and of CLs elsewhere.
        """
        entries = np.c_[truth, threshold.tested, threshold.r].tolist()
        expected = threshold.sigmas is not None
        z = [
            self._open_range(tested).z(true_poi, tested, r, expected)
            for true_poi, tested, r in entries
        ]

        def influence(entry: int) -> Floats:
            true_poi, tested, r = entries[entry]
            sigmas = None if threshold.sigmas is None else float(threshold.sigmas[entry])
            return self._open_range(tested).influence(true_poi, tested, r, sigmas)

        return Tail(truth, threshold, np.array(z), influence)

    def refine(self, targets: Sequence[PrecisionTarget]) -> bool:
        changed = False
        for poi_range in self._ranges:
            own_targets = self._targets_in(poi_range, targets)
            if own_targets:
                changed |= self._refine_range(poi_range, own_targets)
        return changed

    def _refine_range(self, poi_range: PoiRange, targets: Sequence[PrecisionTarget]) -> bool:
        """Give one sample the nodes or the toys that it lacks, and say whether it changed."""
        sample = poi_range.sample
        foci = []
        for target, share in zip(targets, shares_of_fits(targets), strict=True):
            foci += _foci(poi_range, target, share)
        main = targets[0]
        size = next_size(
            sample.size,
            self._most_toys(poi_range),
            targets,
            fixed=self._settings.fixed,
            in_tail=poi_range.toys_beyond(main.tails[0].threshold) if main.essential else 0,
            irregular=poi_range.is_irregular,
        )
        too_few = size > sample.size

        # The pilot's nodes were guesses, and later toys need not be fitted there.
        leaving_pilot = too_few and sample.size <= PILOT
        new_nodes = poi_range.add_nodes(targets, drop_unused=leaving_pilot)
        # New nodes move the numbers, so these are found again before toys are spent on them.
        if leaving_pilot or (too_few and not new_nodes):
            poi_range.grow(size, foci)
        return too_few or new_nodes

    def notes(self, targets: Sequence[PrecisionTarget]) -> list[Note]:
        notes = []
        for poi_range in self._ranges:
            own_targets = self._targets_in(poi_range, targets)
            notes += sample_notes(poi_range.sample, own_targets, self._settings)
        return notes

    def plan_range(self, low: float, high: float, side: Side, anchors: Sequence[Anchor]) -> None:
        if self._ranges:
            return
        self._side = side
        self._anchors = list(anchors)
        inner = np.empty(0)
        if low > 0:
            parts = int(np.ceil(np.log(high / low) / np.log(_WIDEST_RANGE)))
            inner = np.geomspace(low, high, parts + 1)[1:-1]
        self._boundaries = np.r_[low, inner, high]

    def _open_range(self, poi: float) -> PoiRange:
        """The range that holds a tested value. If none does, one is opened, with its pilot."""
        for poi_range in self._ranges:
            if poi_range.holds(poi):
                return poi_range

        low, high = self._ends_around(poi)
        anchors = [anchor for anchor in self._anchors if low <= anchor.poi <= high]
        poi_range = PoiRange(
            self.profile,
            low,
            high,
            side=Side.ABOVE if high == 0 else self._side,
            anchors=anchors or [Anchor(poi, reach=1.0)],
            further=self._further,
            statistic=self._statistic,
            workers=self._workers,
            bar=self._bar,
            # Each range gets independent toys, and so do observed and expected significances.
            seed=(self._settings.seed, int(self.profile.null.asimov), len(self._ranges)),
            importance=self._settings.importance,
            observed_only=self._observed_only,
        )
        poi_range.grow(min(PILOT, self._most_toys(poi_range)), foci=[])
        self._ranges.append(poi_range)
        return poi_range

    def _ends_around(self, poi: float) -> tuple[float, float]:
        """The two boundaries around a tested value; they are extended if it lies outside."""
        if not self._boundaries.size:
            return poi, poi
        while poi > self._boundaries[-1]:
            self._boundaries = np.r_[self._boundaries, self._boundaries[-1] * _ADDED_RANGE]
        if poi < self._boundaries[0]:
            self._boundaries = np.r_[0.0, self._boundaries]
        upper = max(int(np.searchsorted(self._boundaries, poi)), 1)
        return float(self._boundaries[upper - 1]), float(self._boundaries[upper])

    def _targets_in(
        self, poi_range: PoiRange, targets: Sequence[PrecisionTarget]
    ) -> list[PrecisionTarget]:
        return [target for target in targets if self._open_range(target.anchor.poi) is poi_range]

    def _most_toys(self, poi_range: PoiRange) -> int:
        # A toy takes one fit at each node, and the free one.
        return self._settings.most_toys(self._statistic.work, fits=poi_range.nodes.size + 1)


def _foci(poi_range: PoiRange, target: PrecisionTarget, share: float) -> list[Focus]:
    """Where new fits would help one number; they divide its `share` among them."""
    threshold = target.tails[0].threshold
    tested = float(threshold.tested[0])
    r = float(threshold.r[0])
    truths = {float(tail.truth[0]) for tail in target.tails}
    expected = threshold.sigmas is not None
    if poi_range.clb_is_one:
        truths.discard(0.0)
    if expected:
        # A quantile also rests on the hypothesis under which it is taken.
        truths.add(1.0 if tested == 0 else 0.0)

    toys_r = poi_range.distribution(0.0, tested).r
    hypotheses = [poi_range.nearest_hypothesis(truth, expected) for truth in sorted(truths)]
    return foci_at(r, poi_range.side, toys_r, hypotheses, share)
