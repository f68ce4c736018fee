"""The root finder behind every limit and interval of a model.

For each of several curves f(x), with x > 0, it finds the last crossing: the largest x at which f is
still positive. The curves may be noisy or move in steps. For each one it

1. brackets the crossing, going further out until the sign changes;
2. narrows the bracket by monotone interpolation, and by trisection where that is slow, until f is 0
   within the tolerance or is seen to step across 0;
3. tries a few points beyond the root, and starts again from any later x at which f is positive.
   A noisy curve that ends barely below 0, beyond its first points, is also tried much further out.
   A separate region further out is found only if the caller puts a first point in it.

A curve has no crossing only if, at an x that the caller calls far, it falls too slowly to reach 0
within twelve decades. Any other failure raises a FitError, so "there is none" is never said for
"it was not found".
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from countsig_hep.core._errors import FitError
from countsig_hep.core._types import Floats, Ints

# The search gives up at this factor beyond the first points, or after this many rounds.
_FURTHEST, _MOST_ROUNDS = 1e12, 120
# The factor in x over which a curve is seen to level off.
_LAST_STRETCH = 8.0
# A smooth curve needs no more rounds of interpolation than this.
_SMOOTH_ROUNDS = 3


class Accuracy(NamedTuple):
    tolerance: float  # a point with f this close to 0, and relatively as close to the root, ends it
    precision: float  # a bracket this narrow, relatively, holds a step
    teeth: int = 0  # how many points to try just beyond a root
    shared: bool = True  # whether all curves at one x cost about as much as one
    tooth: float = 0.005  # the relative spacing of the teeth
    clearance: float = 0.0  # a noisy curve that ends less far below 0 may yet level off above it


@dataclass
class Curve:
    """The computed points of one curve, and its `root`: infinite if there is none.

    The `witnesses` are the points on which that verdict rests: the root, or both sides of a step
    there, or the furthest point if there is no root. A noisy curve must be precise at each.
    """

    x: Floats = field(default_factory=lambda: np.empty(0))
    f: Floats = field(default_factory=lambda: np.empty(0))
    root: float = np.nan
    witnesses: tuple[float, ...] = ()
    _rounds: int = 0
    _looked_beyond: float = -np.inf

    def add(self, x: Floats, f: Floats) -> None:
        self.x, first = np.unique(np.r_[self.x, x], return_index=True)
        self.f = np.r_[self.f, f][first]

    def stays_positive(self, horizon: float) -> bool:
        """Whether it would up to the `horizon`, if it went on falling at its last rate in ln x."""
        fall = np.interp(self.x[-1] / _LAST_STRETCH, self.x, self.f) - self.f[-1]
        return bool(fall * math.log(horizon / self.x[-1], _LAST_STRETCH) < self.f[-1])

    def narrow(self, last: int, accuracy: Accuracy) -> Floats:
        """Update the root from the bracket that starts at `last`; return the points to try next."""
        (low, high), ends = self.x[last : last + 2], self.f[last : last + 2]
        self.root = self._interpolated(last)
        near = np.abs(np.array([low, high]) - self.root) <= accuracy.tolerance * self.root
        at_level = np.any(near & (np.abs(ends) <= accuracy.tolerance))
        is_step = not at_level and high - low <= accuracy.precision * high
        self.witnesses = (float(low), float(high)) if is_step else (self.root,)
        if at_level or is_step:
            if self.root < self._looked_beyond:
                return np.empty(0)
            self._looked_beyond = self.root * (1 + accuracy.tooth / 2)
            return self.root * (1 + accuracy.tooth * np.arange(1, accuracy.teeth + 1))
        self._rounds += 1
        thirds = np.linspace(low, high, 4)[1:3]
        return np.append(thirds if self._rounds > _SMOOTH_ROUNDS else [], self.root)

    def _interpolated(self, last: int) -> float:
        if not np.isfinite(self.f[last : last + 2]).all():
            return float(self.x[last : last + 2].mean())
        from scipy.interpolate import PchipInterpolator  # Slow to import, and seldom needed.

        around = np.arange(max(last - 1, 0), min(last + 3, self.x.size))
        around = around[np.isfinite(self.f[around])]
        fine = np.linspace(self.x[last], self.x[last + 1], 65)
        values = PchipInterpolator(self.x[around], self.f[around])(fine)
        return float(np.interp(0.0, np.maximum.accumulate(-values), fine))


def last_crossings(
    function: Callable[[Floats, Ints], Floats],
    first: Sequence[Floats],
    accuracy: Accuracy,
    is_far: Callable[[float, int], bool],
    what: str,
    ends: Sequence[float] | None = None,
) -> list[Curve]:
    """The curves of `function(x, curve)`, each started from its rising points `first`.

    A curve must be positive at its first point. `is_far(x, curve)` says that nothing new is
    to be expected beyond x, and x never exceeds its entry of `ends`. `what` names the result in an
    error.
    """
    count = len(first)
    curves, limits = [Curve() for _ in first], np.array(ends or [np.inf] * count)

    def next_points(i: int, curve: Curve) -> Floats:
        positive = np.flatnonzero(curve.f > 0)
        if positive[-1] < curve.x.size - 1:
            points = curve.narrow(int(positive[-1]), accuracy)
            beyond = min(_LAST_STRETCH * curve.root, limits[i])
            marginal = curve.f[-1] > -accuracy.clearance and curve.x[-1] < beyond / 2
            in_doubt = marginal and curve.root > first[i][-1]
            return np.array([beyond]) if in_doubt and not points.size else points
        curve.root, furthest = np.inf, float(curve.x[-1])
        curve.witnesses = (furthest,)
        horizon = first[i][-1] * _FURTHEST
        if furthest >= limits[i] or (curve.stays_positive(horizon) and is_far(furthest, i)):
            return np.empty(0)
        if furthest > horizon:
            raise FitError(f"{what} was not found: the search went as far as {furthest:.3g}")
        return np.array([2 * furthest, 4 * furthest])

    wanted = list(first)
    for _ in range(_MOST_ROUNDS):
        if accuracy.shared:
            wanted = [np.unique(np.concatenate(wanted))] * count
        owner = np.repeat(np.arange(count), [points.size for points in wanted])
        if not owner.size:
            return _with_equal_roots_merged(curves, min(accuracy.precision, accuracy.tolerance))
        x = np.minimum(np.concatenate(wanted), limits[owner])
        f = function(x, owner)
        if np.isnan(f).any():
            failed = x[np.isnan(f)][0]
            raise FitError(f"{what} was not found: the test is undefined at {failed:.6g}")
        for i, curve in enumerate(curves):
            curve.add(x[owner == i], f[owner == i])
        wanted = [next_points(*each) for each in enumerate(curves)]
    raise FitError(f"{what} was not found: the search did not converge")


def _with_equal_roots_merged(curves: list[Curve], precision: float) -> list[Curve]:
    """Curves of discrete data can coincide, and then rounding must not put them out of order."""
    for one, other in itertools.combinations(curves, 2):
        if math.isclose(one.root, other.root, rel_tol=2 * precision):
            other.root = one.root
    return curves
