"""Where the r* formula cannot be trusted. docs/onoff.md has the map behind these limits."""

import numpy as np

from countsig_hep.core import Bools, Floats, Note

# The median of a Poisson count is 0, at most 1, and at most 2 for means below these.
MEDIAN_IS_0, _MEDIAN_IS_1, _MEDIAN_IS_2 = 0.7, 1.7, 2.7
_SMALL_BACKGROUND = 0.5

MEDIAN_RULE = (
    f"r* medians need s + b >= {_MEDIAN_IS_1} ({_MEDIAN_IS_2} if b < {_SMALL_BACKGROUND}) "
    f"and tau * b >= {MEDIAN_IS_0}"
)
OBSERVED_RULE = (
    "r* is not to be trusted where the signal region (n) or the control region (m) has less than "
    "one event"
)


def median_invalid(s: Floats | float, b: Floats | float, tau: Floats | float) -> Bools:
    least = np.where(b < _SMALL_BACKGROUND, _MEDIAN_IS_2, _MEDIAN_IS_1)
    return (s + b < least) | (tau * b < MEDIAN_IS_0)


def observed_invalid(n: Floats, b: Floats, tau: Floats) -> Bools:
    return (n < 1) | (tau * b < MEDIAN_IS_0)


def complaints(rule: str, invalid: Bools, **values: Floats | float) -> list[Note]:
    """One sentence for a whole array, with its first offending point; none if all are valid."""
    if not invalid.any():
        return []
    first = np.argmax(invalid)
    point = ", ".join(
        f"{name} = {np.broadcast_to(value, invalid.shape).flat[first]:g}"
        for name, value in values.items()
        if np.isfinite(value).any()
    )
    count = f"{invalid.sum()} of {invalid.size} points, such as " if invalid.size > 1 else ""
    text = (
        f"{rule}; got {count}{point}. There, use the method 'reference', which sums over "
        f"all outcomes."
    )
    return [Note("rstar_unreliable", text)]
