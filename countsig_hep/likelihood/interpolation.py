"""pyhf's interpolation codes with their first two derivatives in alpha."""

import numpy as np

from countsig_hep._arrays import Floats

# Where each code is not differentiable. code2 even jumps there in pyhf 0.7.
BREAKS = {"code0": (0.0,), "code1": (0.0,), "code2": (-1.0, 1.0), "code4": (), "code4p": ()}

_POWERS = np.arange(7)
_DERIVATIVE = np.diag(_POWERS[1:].astype(float), 1)
# Takes the value, slope and curvature at alpha = 1 and -1, and the value at 0, to a sextic.
_SEXTIC = np.linalg.inv(
    [
        *(x**_POWERS @ np.linalg.matrix_power(_DERIVATIVE, k) for x in (1, -1) for k in range(3)),
        0.0**_POWERS,
    ]
)


def histosys(code: str, alpha: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """(odd, even, even', even''), where odd' = 1.

    The shift of a bin is odd * (hi - lo) / 2 + even * ((hi + lo) / 2 - nominal).
    """
    if code == "code0":
        return alpha, np.abs(alpha), np.where(alpha > 0, 1.0, -1.0), np.zeros_like(alpha)
    inner = np.clip(alpha, -1.0, 1.0)
    square = inner * inner
    if code == "code2":
        odd, inside = alpha - (alpha > 1), inner == alpha
        return odd, np.where(inside, square, 2 * np.abs(odd)), 2 * inner, 2.0 * inside
    even = square * (1.875 + square * (0.375 * square - 1.25)) + np.abs(alpha - inner)
    slope = inner * (3.75 + square * (2.25 * square - 5))
    return alpha, even, slope, 3.75 + square * (11.25 * square - 15)


class Normsys:
    """The factors of many normsys modifiers, one per row."""

    def __init__(self, code: str, hi: Floats, lo: Floats) -> None:
        up, down = np.log(hi), -np.log(lo)
        self.up, self.down = up[:, None], down[:, None]
        self.sextic: Floats | None = None
        if code == "code4":
            ends = [hi, hi * up, hi * up**2, lo, lo * down, lo * down**2, np.ones_like(hi)]
            value = _SEXTIC @ ends
            slope = _DERIVATIVE @ value
            self.sextic = np.stack([value.T, slope.T, (_DERIVATIVE @ slope).T], axis=1)

    def __call__(self, alpha: Floats) -> tuple[Floats, Floats, Floats]:
        """(f, f' / f, f'' / f)."""
        rate = np.where(alpha > 0, self.up, self.down)
        if self.sextic is None:
            return np.exp(rate * alpha), rate, rate * rate
        # The sextic meets the exponential with two equal derivatives, so it is only extended.
        inner = np.clip(alpha, -1.0, 1.0)
        powers = np.empty((7, *alpha.shape))
        powers[0], powers[1] = 1, inner
        for k in range(2, 7):
            np.multiply(powers[k - 1], inner, out=powers[k])
        value, slope, curvature = (self.sextic @ powers.transpose(1, 0, 2)).transpose(1, 0, 2)
        return value * np.exp(rate * (alpha - inner)), slope / value, curvature / value
