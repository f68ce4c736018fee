"""Bounds that stand for none.

Combine and ROOT can leave a factor unbounded, but a workspace must hold finite bounds, and
pyhf's fitters lose their precision between huge ones. So the reader writes moderate bounds, and
marks them by their fraction, which survives any copy of the workspace. The fits lift those.
"""

import math

import numpy as np

from countsig_hep.core import Bools, Floats

# 0.0009765625, which is exact in binary and in JSON.
_MARK = 2.0**-10
# Without a better guide, a marked bound lies so many times beyond the known values.
_FAR = 100


def open_bound(least: float) -> float:
    """A marked bound above `least`, which is at least 1. Its negative is marked too."""
    return math.ceil(least) + _MARK


def finite_bounds(low: float, high: float, value: float) -> list[float]:
    """The range of a parameter that starts at `value`, with marked bounds for infinite ones."""
    far = open_bound(_FAR * max(1.0, *(abs(x) for x in (low, high, value) if math.isfinite(x))))
    return [max(low, -far), min(high, far)]


def is_open_bound(bounds: Floats) -> Bools:
    fraction, whole = np.modf(np.abs(bounds))
    return np.asarray((fraction == _MARK) & (whole > 0))
