"""Toys for CLs where the data show a large excess.

The observed limit then lies far above the expected ones, and toys that serve one say nothing of the
other. So each gets a sample of its own: one around the fits to the data, and one around those to
the Asimov data of the fit without a signal. Below the fitted POI the observed CLs is 1, and needs
no toys.
"""

from collections.abc import Sequence

import numpy as np

from countsig_hep.core import Floats, Note, distinct
from countsig_hep.fit import Profile
from countsig_hep.methods._interface import Method, PrecisionTarget, Side, Tail, Threshold
from countsig_hep.methods.toys._method import Toys
from countsig_hep.methods.toys._settings import ToySettings

# From this r of the test of POI = 0, two samples cost less than one that spans both.
_LARGE_EXCESS = 5.0


def has_large_excess(profile: Profile) -> bool:
    return profile.null.r > _LARGE_EXCESS


class ExcessToys(Method):
    """Plan the ranges of its two parts, `for_observed` and `for_expected`, each on its own."""

    name = Toys.name
    sampled = True
    accuracy = Toys.accuracy

    def __init__(self, profile: Profile, settings: ToySettings) -> None:
        super().__init__(profile)
        self.for_observed = Toys(profile, settings, observed_only=True)
        self.for_expected = Toys(profile.background, settings, floor=profile.floor)

    def close(self) -> None:
        self.for_expected.close()
        self.for_observed.close()

    @property
    def ntoys(self) -> int:
        return self.for_observed.ntoys + self.for_expected.ntoys

    def planned_toys(self, targets: Sequence[PrecisionTarget]) -> int:
        return sum(toys.planned_toys(own) for toys, own in self._divided(targets))

    def observed(self, tested: Floats) -> Threshold:
        """Up to the fitted POI it is that of `one_sided`, which every outcome reaches."""
        r = np.full(tested.size, np.inf)
        above_fit = tested > self.profile.null.poi_hat
        r[above_fit] = self.for_observed.observed(tested[above_fit]).r
        return Threshold(tested, r)

    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        return self.for_expected.quantile(tested, sigmas)

    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        if threshold.sigmas is not None:
            return self.for_expected.tail(truth, threshold, side)
        above_fit = threshold.tested > self.profile.null.poi_hat
        sampled_part = Threshold(threshold.tested[above_fit], threshold.r[above_fit])
        sampled = self.for_observed.tail(truth[above_fit], sampled_part, side)
        z = np.full(truth.size, -np.inf)
        z[above_fit] = sampled.z

        def influence(entry: int) -> Floats:
            if not above_fit[entry]:
                return np.empty(0)
            return sampled.influence(int(above_fit[:entry].sum()))

        return Tail(truth, threshold, z, influence)

    def refine(self, targets: Sequence[PrecisionTarget]) -> bool:
        changed = [toys.refine(own) for toys, own in self._divided(targets)]
        return any(changed)

    def notes(self, targets: Sequence[PrecisionTarget]) -> list[Note]:
        notes = [note for toys, own in self._divided(targets) for note in toys.notes(own)]
        return list(distinct(notes))

    def _divided(
        self, targets: Sequence[PrecisionTarget]
    ) -> list[tuple[Toys, list[PrecisionTarget]]]:
        """Each part, with the targets that rest on its toys."""
        observed = []
        expected = []
        for target in targets:
            if target.threshold.sigmas is not None:
                expected.append(target)
            elif target.anchor.poi > self.profile.null.poi_hat:
                observed.append(target)
        return [(self.for_observed, observed), (self.for_expected, expected)]
