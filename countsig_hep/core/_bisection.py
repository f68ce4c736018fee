"""The root search for curves that are cheap to evaluate: closed formulae and sums over outcomes.

It bisects whole arrays at once, and needs no slope, so a step does not mislead it. A curve whose
every point costs a fit goes to `_roots` instead, which makes do with far fewer points.
"""

from collections.abc import Callable

import numpy as np

from countsig_hep.core._errors import InputError
from countsig_hep.core._types import Bools, Floats

Condition = Callable[[Floats], Bools]

# A bracket is moved by this factor at a time. Below this share of its guess a root is 0.
_STRIDE, _NEGLIGIBLE = 1.5, 1e-13
_OUT_OF_REACH = 1e100
# A summed CLs is saw-toothed. Later crossings are looked for at so many points, so far apart.
_PROBES, _PROBE_SPACING = 16, 0.005


def bisect_crossing(
    reached: Condition,
    guess: Floats,
    failure: str = "the target significance is out of reach",
    precision: float = 1e-13,
    saw_toothed: bool = False,
) -> Floats:
    """The least x >= 0 from which on `reached(x)` always holds; `failure` says that there is none.

    If the curve is `saw_toothed`, `reached` must also take arrays with one more axis in front.
    """
    low, high = _bracket(reached, guess, failure)
    if saw_toothed:
        first = _bisect(reached, low, high, _PROBE_SPACING / 4)
        low, high = _last_tooth(reached, first)
    return _bisect(reached, low, high, precision)


def _bracket(reached: Condition, guess: Floats, failure: str) -> tuple[Floats, Floats]:
    """The search comes from above, because r* has spurious crossings at very small counts."""
    high = np.array(guess, dtype=np.float64)
    while not (done := reached(high)).all():
        if high.max() > _OUT_OF_REACH:
            raise InputError(failure)
        high = np.where(done, high, _STRIDE * high)
    low = high / _STRIDE
    while (too_high := (low > 0) & reached(low)).any():
        lower = np.where(low > _NEGLIGIBLE * guess, low / _STRIDE, 0.0)
        high = np.where(too_high, low, high)
        low = np.where(too_high, lower, low)
    return low, np.where(low > 0, high, 0.0)


def _last_tooth(reached: Condition, crossing: Floats) -> tuple[Floats, Floats]:
    """A bracket that starts at the last point near the `crossing` where the condition fails."""
    probes = np.multiply.outer(1 + _PROBE_SPACING * np.arange(-1, _PROBES), crossing)
    low = np.max(probes, axis=0, where=~reached(probes), initial=0.0)
    low = np.where(low > 0, low, crossing / (1 + _PROBE_SPACING / 2))
    return low, np.maximum(crossing, low + _PROBE_SPACING * crossing)


def _bisect(reached: Condition, low: Floats, high: Floats, precision: float) -> Floats:
    while np.any(high - low > precision * high):
        middle = (low + high) / 2
        above = reached(middle)
        low = np.where(above, low, middle)
        high = np.where(above, middle, high)
    return high
