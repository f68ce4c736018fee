"""Inversion of a rising function that may have steps, for whole arrays at once."""

from collections.abc import Callable

import numpy as np

from countsig_hep.core import Bools, Floats, InputError

_PRECISION = 1e-13


def first_crossing(reached: Callable[[Floats], Bools], guess: Floats) -> Floats:
    """The least x >= 0 from which on `reached(x)` holds.

    The search comes from above, because r* has spurious crossings at very small counts.
    """
    high = np.array(guess, dtype=np.float64)
    while not (done := reached(high)).all():
        if high.max() > 1e100:
            raise InputError("the target significance is out of reach")
        high = np.where(done, high, 2 * high)
    low = high
    while (descending := (low > 0) & reached(low)).any():
        high = np.where(descending, low, high)
        low = np.where(descending, np.where(low > _PRECISION * guess, low / 1.5, 0.0), low)
    high = np.where(low > 0, high, 0.0)
    while np.any(high - low > _PRECISION * high):
        middle = (low + high) / 2
        above = reached(middle)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return high
