"""pyhf's interpolation codes with their first two derivatives in alpha."""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.likelihood._matrices import Matrix
from countsig_hep.likelihood._rates import matrix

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


def _within_one(alpha: Floats) -> Floats:
    # np.clip costs several times as much on small arrays.
    return np.minimum(np.maximum(alpha, -1.0), 1.0)


def histosys(code: str, alpha: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """(odd, even, even', even''), where odd' = 1.

    The shift of a bin is odd * (hi - lo) / 2 + even * ((hi + lo) / 2 - nominal).
    """
    if code == "code0":
        return alpha, np.abs(alpha), np.where(alpha > 0, 1.0, -1.0), np.zeros_like(alpha)
    inner = _within_one(alpha)
    square = inner * inner
    if code == "code2":
        odd, inside = alpha - (alpha > 1), inner == alpha
        return odd, np.where(inside, square, 2 * np.abs(odd)), 2 * inner, 2.0 * inside
    even = square * (1.875 + square * (0.375 * square - 1.25)) + np.abs(alpha - inner)
    slope = inner * (3.75 + square * (2.25 * square - 5))
    return alpha, even, slope, 3.75 + square * (11.25 * square - 15)


class Factors(NamedTuple):
    """Each is [factor, batch]."""

    log: Floats  # ln |f|
    slope: Floats  # f' / f
    curvature: Floats  # f'' / f


class Normsys:
    """The factors of many normsys modifiers, one per row."""

    def __init__(self, code: str, parameter: Ints, hi: Floats, lo: Floats) -> None:
        self.parameters, place = np.unique(parameter, return_inverse=True)
        self.smooth = code == "code4"
        up, down = np.log(hi), -np.log(lo)
        self.up, self.down, self.place = up[:, None], down[:, None], place
        ends = [hi, hi * up, hi * up**2, lo, lo * down, lo * down**2, np.ones_like(hi)]
        value = _SEXTIC @ ends
        slope = _DERIVATIVE @ value

        def per_factor(weights: Floats) -> Matrix:
            """The matrix that sums stacked functions of each alpha, with [function, factor]."""
            size, rows = weights.shape
            columns = place[:, None] + self.parameters.size * np.arange(size)
            shape = (rows, size * self.parameters.size)
            return matrix(np.arange(rows).repeat(size), columns.ravel(), shape, weights.T.ravel())

        self.value, self.slope = per_factor(value), per_factor(slope[:-1])
        self.curvature = per_factor((_DERIVATIVE @ slope)[:-2])
        self.exponent = per_factor(np.stack([up, down]))

    def __call__(self, theta: Floats, derivatives: bool, out: Factors) -> Bools | None:
        """Fill `out`, and return which factors are negative, if any is."""
        alpha, batch = theta[self.parameters], theta.shape[1]
        inner = _within_one(alpha) if self.smooth else 0.0
        beyond = alpha - inner
        out.log[:] = self.exponent @ np.concatenate([np.maximum(beyond, 0), np.minimum(beyond, 0)])
        if not self.smooth:
            out.slope[:] = np.where(alpha[self.place] > 0, self.up, self.down)
            out.curvature[:] = out.slope**2
            return None
        # The sextic meets the exponential with two equal derivatives, so it is only extended.
        powers = np.empty((7, *alpha.shape))
        powers[0], powers[1] = 1, inner
        for k in range(2, 7):
            np.multiply(powers[k - 1], inner, out=powers[k])
        stacked = powers.reshape(-1, batch)
        value = self.value @ stacked
        if derivatives:
            np.divide(self.slope @ stacked[: 6 * len(alpha)], value, out=out.slope)
            np.divide(self.curvature @ stacked[: 5 * len(alpha)], value, out=out.curvature)
        # Between very unequal variations it can dip below 0.
        negative = value < 0 if value.min() < 0 else None
        out.log[:] += np.log(value if negative is None else np.abs(value), out=value)
        return negative
