"""The toys of another ensemble for a search along the POI, as for a limit or an interval.

A tail is first order plus a correction, which is measured at a few nodes and interpolated in the
data's r. Each root then gets a node close to it, so the interpolation finds a root but does not
decide it.
"""

from collections.abc import Sequence

import numpy as np

from countsig_hep.core import Accuracy, Floats
from countsig_hep.fit import Profile
from countsig_hep.methods._asymptotic import Asymptotic
from countsig_hep.methods._interface import PrecisionTarget, Side, Tail, Threshold
from countsig_hep.methods.toys._ensemble_method import EnsembleToys
from countsig_hep.methods.toys._settings import ToySettings

# A node serves the tested values whose r is within this of its own.
_NODE_REACH = 0.2
# A correction is extrapolated at most so far in r, and with a slope that keeps the tail monotonic.
_FURTHEST = 1.0
_STEEPEST = 0.7
# Stands in for the infinite correction of a tail that holds every toy.
_LARGEST_CORRECTION = 8.0


class EnsembleSearch(EnsembleToys):
    """For tails on one `side`."""

    accuracy = Accuracy(tolerance=0.02, precision=5e-3)

    def __init__(self, profile: Profile, ensemble: str, settings: ToySettings, side: Side) -> None:
        super().__init__(profile, ensemble, settings)
        self._side = side
        self._first_order = Asymptotic(profile)

    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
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
        return self._add_node(targets) or super().refine(targets)

    def _add_node(self, targets: Sequence[PrecisionTarget]) -> bool:
        """For the first target that has none within its reach. One node may move all the roots."""
        for target in targets:
            r = float(target.threshold.r[0])
            if not self._nodes or self._nearest_node(r)[1] > _NODE_REACH:
                poi = target.anchor.poi
                if np.isfinite(r) and poi not in self._nodes:
                    self._open_node(poi, self._side)
                    self._grow(poi, [target])
                    return True
        return False

    def _node_for(self, target: PrecisionTarget) -> float | None:
        r = target.threshold.r[0]
        return None if np.isinf(r) else self._nearest_node(r)[0]

    def _pilot_will_do(self, target: PrecisionTarget) -> bool:
        """Never, since a root is judged before its node has toys."""
        return False


def _extended(r: Floats, known_r: Floats, corrections: Floats) -> Floats:
    """The `corrections`, interpolated at `r`, and continued for a little way beyond both ends."""
    if known_r.size > 1:
        slopes = np.diff(corrections) / np.maximum(np.diff(known_r), _NODE_REACH)
        first, last = np.clip(slopes[[0, -1]], -_STEEPEST, _STEEPEST) * _FURTHEST
        known_r = np.r_[known_r[0] - _FURTHEST, known_r, known_r[-1] + _FURTHEST]
        corrections = np.r_[corrections[0] - first, corrections, corrections[-1] + last]
    return np.asarray(np.interp(r, known_r, corrections))
