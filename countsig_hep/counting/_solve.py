"""Inversion of a rising function that may have steps, for whole arrays at once."""

from collections.abc import Callable

import numpy as np

from countsig_hep.core import Bools, Floats, InputError

_PRECISION = 1e-13
# Later crossings are looked for at this many steps of this relative size above the first.
_TEETH, _TOOTH = 16, 0.005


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
    return _bisect(reached, low, np.where(low > 0, high, 0.0), _PRECISION)


def last_crossing(
    excluded: Callable[[Floats], Bools], guess: Floats, precision: float = 1e-8
) -> Floats:
    """The least x > 0 above which `excluded(x)` always holds, if it has small teeth.

    `excluded` also takes arrays with one more axis in front.
    """
    high = np.array(guess, dtype=np.float64)
    while not (done := excluded(high)).all():
        if high.max() > 1e100:
            raise InputError("no signal is large enough to be excluded at this level")
        high = np.where(done, high, 1.5 * high)
    low = high / 1.5
    while (descending := (low > _PRECISION * guess) & excluded(low)).any():
        high, low = np.where(descending, low, high), np.where(descending, low / 1.5, low)
    high = _bisect(excluded, low, high, _TOOTH / 4)
    beyond = np.multiply.outer(1 + _TOOTH * np.arange(-1, _TEETH), high)
    allowed = ~excluded(beyond)
    low = np.max(beyond, axis=0, where=allowed, initial=0.0)
    low = np.where(low > 0, low, high / (1 + _TOOTH / 2))
    return _bisect(excluded, low, np.maximum(high, low + _TOOTH * high), precision)


def _bisect(
    reached: Callable[[Floats], Bools], low: Floats, high: Floats, precision: float
) -> Floats:
    while np.any(high - low > precision * high):
        middle = (low + high) / 2
        above = reached(middle)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return high
