"""What a fit must know of the corners of floors, on which its minimum often rests.

A rounded corner has a large curvature, but only over a tiny range, so Newton's method would step
over it again and again. As in a primal-dual method, each corner therefore has a second slope s,
between 0 and 1: that which the last step has predicted. The step takes the mean curvature between
the cell's height and the height where the slope is s. That is large for a cell that belongs on its
corner, and soon vanishes for the others. It changes the number of steps, and no minimum.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats

# One step takes a predicted slope at most to this share of its distance from 0 or 1.
_LEAST_SHARE_LEFT = 0.15
# And it keeps this far from them, which single precision can tell.
_MARGIN = 1e-6


class Corners(NamedTuple):
    """Corners as further data of a linear system: they add slopes^2 / variance to it."""

    slopes: Floats  # [fit, corner, shared parameter]
    variance: Floats  # [corner, fit]


def rounded_share(height: Floats, rounding: Floats | float) -> Floats:
    """t, such that the rounded max(height, 0) is t max(height, rounding), with the slope t^2."""
    return np.asarray(rounding / (2 * rounding - np.minimum(height, rounding)))


class CornerState(NamedTuple):
    """Each is [corner, fit]."""

    height: Floats
    slope: Floats
    predicted: Floats
    curvature: Floats

    @staticmethod
    def after(earlier: Floats | None, height: Floats, rounding: Floats) -> "CornerState":
        """At these heights. `earlier` is the stacked state before the step, if there was one."""
        if earlier is None:
            predicted = np.full_like(height, 0.5)
        else:
            last = CornerState(*earlier)
            least = np.maximum(_LEAST_SHARE_LEFT * last.predicted, _MARGIN)
            most = 1 - np.maximum(_LEAST_SHARE_LEFT * (1 - last.predicted), _MARGIN)
            predicted = np.minimum(np.maximum(last.slope_after(height - last.height), least), most)
        share = rounded_share(height, rounding)
        root = np.sqrt(predicted)
        above = np.maximum(height - rounding, 0)
        curvature = (share + root) / (rounding / (share * root) + above / (1 - root))
        return CornerState(height, share * share, predicted, curvature)

    def slope_after(self, move: Floats) -> Floats:
        return self.slope + self.curvature * move

    def overshoot(self, move: Floats) -> Floats:
        """How far the predicted slope leaves its range: the cell is then held back in vain."""
        slope = self.slope_after(move)
        return np.asarray(np.clip(np.maximum(slope - 1, -slope), 0, 1))
