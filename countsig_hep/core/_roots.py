"""The root search for curves whose every point costs a fit: the limits and intervals of models.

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
from functools import lru_cache, partial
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
    """How closely a root is located, and how the search makes sure that it is the last one."""

    tolerance: float  # a point with f this close to 0, and relatively as close to the root, ends it
    precision: float  # a bracket this narrow, relatively, holds a step
    probes: int = 0  # how many points to try just beyond a root
    probe_spacing: float = 0.005  # relative to the root
    shared: bool = True  # whether all curves at one x cost about as much as one
    clearance: float = 0.0  # a noisy curve that ends less far below 0 may yet level off above it


@dataclass
class Curve:
    """The computed points of one curve, and its `root`: infinite if there is none.

    The `deciding_points` are those on which that verdict rests: the root, or both sides of a step
    there, or the furthest point if there is no root. A noisy curve must be precise at each.
    """

    planned_end: float  # the last of the first points
    end: float  # x never exceeds it
    x: Floats = field(default_factory=lambda: np.empty(0))
    f: Floats = field(default_factory=lambda: np.empty(0))
    root: float = np.nan
    deciding_points: tuple[float, ...] = ()
    _rounds: int = 0
    _looked_beyond: float = -np.inf

    @property
    def root_is_unplanned(self) -> bool:
        """Whether it lies beyond the first points, where a curve tends to be flat."""
        return self.root > self.planned_end

    def add(self, x: Floats, f: Floats) -> None:
        self.x, first = np.unique(np.r_[self.x, x], return_index=True)
        self.f = np.r_[self.f, f][first]

    def advance(self, accuracy: Accuracy, is_far: Callable[[float], bool], what: str) -> Floats:
        """Update the root, and return the points to try next: none if the search is over."""
        last_positive = int(np.flatnonzero(self.f > 0)[-1])
        if last_positive == self.x.size - 1:
            return self._go_further(is_far, what)
        points = self._narrow(last_positive, accuracy)
        far_out = min(_LAST_STRETCH * self.root, self.end)
        is_marginal = self.f[-1] > -accuracy.clearance and self.x[-1] < far_out / 2
        if is_marginal and self.root_is_unplanned and not points.size:
            return np.array([far_out])
        return points

    def _go_further(self, is_far: Callable[[float], bool], what: str) -> Floats:
        furthest = float(self.x[-1])
        self.root = np.inf
        self.deciding_points = (furthest,)
        horizon = self.planned_end * _FURTHEST
        if furthest >= self.end or (self._stays_positive(horizon) and is_far(furthest)):
            return np.empty(0)
        if furthest > horizon:
            raise FitError(f"{what} was not found: the search went as far as {furthest:.3g}")
        return np.array([2 * furthest, 4 * furthest])

    def _stays_positive(self, horizon: float) -> bool:
        """Whether it would up to the `horizon`, if it went on falling at its last rate in ln x."""
        fall = np.interp(self.x[-1] / _LAST_STRETCH, self.x, self.f) - self.f[-1]
        return bool(fall * math.log(horizon / self.x[-1], _LAST_STRETCH) < self.f[-1])

    def _narrow(self, start: int, accuracy: Accuracy) -> Floats:
        """The next points within the bracket from the point `start` to the one after it."""
        bracket = slice(start, start + 2)
        low, high = self.x[bracket]
        self.root = self._interpolated(start)
        near_root = np.abs(self.x[bracket] - self.root) <= accuracy.tolerance * self.root
        at_zero = np.any(near_root & (np.abs(self.f[bracket]) <= accuracy.tolerance))
        # The last planned point is at 0 only by chance. Toys beyond it come from another sample,
        # so it must be among the deciding points, or its own would never be made precise.
        at_zero &= low != self.planned_end
        is_step = not at_zero and high - low <= accuracy.precision * high
        self.deciding_points = (float(low), float(high)) if is_step else (self.root,)
        if at_zero or is_step:
            return self._look_beyond(accuracy)
        self._rounds += 1
        if self._rounds <= _SMOOTH_ROUNDS:
            return np.array([self.root])
        thirds = np.linspace(low, high, 4)[1:3]
        return np.append(thirds, self.root)

    def _look_beyond(self, accuracy: Accuracy) -> Floats:
        if self.root < self._looked_beyond:
            return np.empty(0)
        self._looked_beyond = self.root * (1 + accuracy.probe_spacing / 2)
        return self.root * (1 + accuracy.probe_spacing * np.arange(1, accuracy.probes + 1))

    def _interpolated(self, start: int) -> float:
        if not np.isfinite(self.f[start : start + 2]).all():
            return float(self.x[start : start + 2].mean())
        around = np.arange(max(start - 1, 0), min(start + 3, self.x.size))
        around = around[np.isfinite(self.f[around])]
        return _crossing(tuple(self.x[around]), tuple(self.f[around]), *self.x[start : start + 2])


# A curve that has its root is asked again in each round, for as long as another one has not.
@lru_cache(maxsize=16)
def _crossing(x: tuple[float, ...], f: tuple[float, ...], low: float, high: float) -> float:
    """Where the monotone interpolation of the points falls to 0, between `low` and `high`."""
    from scipy.interpolate import PchipInterpolator  # Slow to import, and seldom needed.

    fine = np.linspace(low, high, 65)
    values = PchipInterpolator(x, f)(fine)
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
    highest = np.array(ends or [np.inf] * count)
    curves = [Curve(points[-1], end) for points, end in zip(first, highest, strict=True)]
    wanted = list(first)
    for _ in range(_MOST_ROUNDS):
        if accuracy.shared:
            wanted = [np.unique(np.concatenate(wanted))] * count
        owner = np.repeat(np.arange(count), [points.size for points in wanted])
        if not owner.size:
            _merge_equal_roots(curves, min(accuracy.precision, accuracy.tolerance))
            return curves
        x = np.minimum(np.concatenate(wanted), highest[owner])
        f = function(x, owner)
        if np.isnan(f).any():
            failed = x[np.isnan(f)][0]
            raise FitError(f"{what} was not found: the test is undefined at {failed:.6g}")
        wanted = []
        for i, curve in enumerate(curves):
            curve.add(x[owner == i], f[owner == i])
            wanted.append(curve.advance(accuracy, partial(_of_curve, is_far, i), what))
    raise FitError(f"{what} was not found: the search did not converge")


def _of_curve(is_far: Callable[[float, int], bool], curve: int, x: float) -> bool:
    return is_far(x, curve)


def _merge_equal_roots(curves: list[Curve], precision: float) -> None:
    """Curves of discrete data can coincide, and then rounding must not put them out of order."""
    for one, other in itertools.combinations(curves, 2):
        if math.isclose(one.root, other.root, rel_tol=2 * precision):
            other.root = one.root
