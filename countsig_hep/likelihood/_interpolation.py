"""pyhf's interpolation codes with their first two derivatives in alpha.

A histosys shifts a bin by odd(alpha) * (hi - lo) / 2 + even(alpha) * ((hi + lo) / 2 - nominal),
where odd' = 1. A normsys is hi^alpha above 0 and lo^-alpha below; code4 joins the two by a sextic
within |alpha| < 1. Combine's joins their logarithms as code4p would, within |alpha| < 1/2. It
also has straight factors, 1 + slope * alpha, which are held as a normsys with hi = lo = 1.

code2 is a parabola within |alpha| <= 1 and a straight line on each side. The upper line passes
through the nominal yield at alpha = 1. The lower one does so at alpha = 0 in pyhf 0.7.6, and at
alpha = -1 since pyhf's pull request 2668; that form is "code2_corrected" here. Both forms jump at
alpha = 1 and -1, and they have the same derivatives.
"""

from functools import cached_property
from typing import Any

import numpy as np

from countsig_hep.core import Floats, Ints
from countsig_hep.io import dialects
from countsig_hep.likelihood._matrices import Matrix, matrix
from countsig_hep.likelihood._rates import ZERO_FACTOR_SINGLE

# Where each of pyhf's codes has a kink or a jump.
BREAKS = {"code0": (0.0,), "code1": (0.0,), "code2": (-1.0, 1.0)}
_CODE2_FORMS = ("code2", "code2_corrected")

_POWERS = np.arange(7)
_DERIVATIVE = np.diag(_POWERS[1:].astype(float), 1)
# Takes the value, slope and curvature at alpha = 1 and -1, and the value at 0, to a sextic.
_SEXTIC = np.linalg.inv(
    [
        *(x**_POWERS @ np.linalg.matrix_power(_DERIVATIVE, k) for x in (1, -1) for k in range(3)),
        0.0**_POWERS,
    ]
)


def histosys_terms(code: str, alpha: Floats) -> tuple[Floats, Floats]:
    """(odd, even)."""
    size = np.abs(alpha)
    if code == "code0":
        return alpha, size
    if code in _CODE2_FORMS:
        odd = alpha - (alpha > 1)
        if code == "code2_corrected":
            odd = odd + (alpha < -1)
        return odd, np.where(size <= 1, alpha * alpha, 2 * np.abs(odd))
    inner = np.minimum(size, 1.0)
    square = inner * inner
    return alpha, square * (1.875 + square * (0.375 * square - 1.25)) + (size - inner)


def even_derivatives(code: str, alpha: Floats) -> tuple[Floats, Floats]:
    """(even', even'')."""
    if code == "code0":
        return np.where(alpha > 0, 1.0, -1.0), np.zeros_like(alpha)
    inner = _within_one(alpha)
    if code in _CODE2_FORMS:
        return 2 * inner, 2.0 * (inner == alpha)
    square = inner * inner
    return inner * (3.75 + square * (2.25 * square - 5)), 3.75 + square * (11.25 * square - 15)


def histosys(code: str, alpha: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """(odd, even, even', even'')."""
    return *histosys_terms(code, alpha), *even_derivatives(code, alpha)


def _within_one(alpha: Floats) -> Floats:
    # np.clip costs several times as much on small arrays.
    return np.minimum(np.maximum(alpha, -1.0), 1.0)


class Normsys:
    """The factors of many normsys modifiers, one per row."""

    def __init__(
        self,
        code: str,
        parameter: Ints,
        hi: Floats,
        lo: Floats,
        dtype: Any = np.float64,
        straight_slope: Floats | None = None,
    ) -> None:
        self.parameters, self.place = np.unique(parameter, return_inverse=True)
        self.smooth = code == "code4"
        self.joins_logarithms = code == dialects.COMBINE
        up, down = np.log(hi), -np.log(lo)
        self.up, self.down = up[:, None], down[:, None]
        self.variations = np.array([(hi - lo) / 2, (hi + lo) / 2 - 1], dtype)[:, :, None]
        if straight_slope is None:
            straight_slope = np.zeros_like(hi)
        self.straight = np.flatnonzero(straight_slope)
        self.straight_slope = straight_slope[self.straight, None].astype(dtype)
        self.variations[0, self.straight] = self.straight_slope
        ends = [hi, hi * up, hi * up**2, lo, lo * down, lo * down**2, np.ones_like(hi)]
        value = _SEXTIC @ ends
        slope = _DERIVATIVE @ value

        def per_factor(weights: Floats) -> Matrix:
            """The matrix that sums stacked functions of each alpha, with [function, factor]."""
            size, rows = weights.shape
            columns = (self.place[:, None] + self.parameters.size * np.arange(size)).ravel()
            shape = (rows, size * self.parameters.size)
            return matrix(np.arange(rows).repeat(size), columns, shape, dtype, weights.T.ravel())

        self.value, self.slope = per_factor(value), per_factor(slope[:-1])
        self.curvature = per_factor((_DERIVATIVE @ slope)[:-2])
        self.exponent = per_factor(np.stack([up, down]))
        self.log_parts = per_factor(np.stack([up + down, up - down]) / 2)

    def __call__(self, theta: Floats) -> "Factors":
        kind = _JoinedLogarithms if self.joins_logarithms else Factors
        return kind(self, theta[self.parameters])


class Factors:
    """ln |f|, f' / f and f'' / f, each [factor, batch]."""

    def __init__(self, normsys: Normsys, alpha: Floats) -> None:
        self.normsys, self.alpha, self.negative = normsys, alpha, None
        inner = _within_one(alpha) if normsys.smooth else 0.0
        beyond = alpha - inner
        self.log = normsys.exponent @ np.concatenate([np.maximum(beyond, 0), np.minimum(beyond, 0)])
        if not normsys.smooth:
            return
        # The sextic meets the exponential with two equal derivatives, so it is only extended.
        powers = np.empty((7, *alpha.shape), alpha.dtype)
        powers[0], powers[1] = 1, inner
        for k in range(2, 7):
            np.multiply(powers[k - 1], inner, out=powers[k])
        self.powers = powers.reshape(-1, alpha.shape[1])
        self.sextic = size = normsys.value @ self.powers
        # Between very unequal variations it can dip below 0.
        if size.min() < 0:
            self.negative, size = size < 0, np.abs(size)
        self.log += np.log(size)

    @cached_property
    def slope(self) -> Floats:
        normsys = self.normsys
        if not normsys.smooth:
            return np.where(self.alpha[normsys.place] > 0, normsys.up, normsys.down)
        return np.asarray(normsys.slope @ self.powers[: 6 * len(self.alpha)] / self.sextic)

    @cached_property
    def curvature(self) -> Floats:
        if not self.normsys.smooth:
            return self.slope**2
        return np.asarray(self.normsys.curvature @ self.powers[: 5 * len(self.alpha)] / self.sextic)


class _JoinedLogarithms(Factors):
    """ln f = odd * alpha + even * w e(alpha / w), with Combine's width w."""

    def __init__(self, normsys: Normsys, alpha: Floats) -> None:
        self.normsys, self.alpha, self.negative = normsys, alpha, None
        width = dialects.COMBINE_NORM_WIDTH
        even = width * histosys_terms("code4p", alpha / width)[1]
        self.log = normsys.log_parts @ np.concatenate([alpha, even])

        self._straight = 1 + normsys.straight_slope * alpha[normsys.place[normsys.straight]]
        self._straight[self._straight == 0] = ZERO_FACTOR_SINGLE
        self.log[normsys.straight] = np.log(np.abs(self._straight))
        if (self._straight < 0).any():
            self.negative = np.zeros(self.log.shape, dtype=bool)
            self.negative[normsys.straight] = self._straight < 0

    @cached_property
    def _even_derivatives(self) -> tuple[Floats, Floats]:
        width = dialects.COMBINE_NORM_WIDTH
        slope, curvature = even_derivatives("code4p", self.alpha / width)
        return slope, curvature / width

    @cached_property
    def slope(self) -> Floats:
        parts = np.concatenate([np.ones_like(self.alpha), self._even_derivatives[0]])
        slope = np.asarray(self.normsys.log_parts @ parts)
        slope[self.normsys.straight] = self.normsys.straight_slope / self._straight
        return slope

    @cached_property
    def curvature(self) -> Floats:
        parts = np.concatenate([np.zeros_like(self.alpha), self._even_derivatives[1]])
        curvature = np.asarray(self.slope**2 + self.normsys.log_parts @ parts)
        curvature[self.normsys.straight] = 0
        return curvature
