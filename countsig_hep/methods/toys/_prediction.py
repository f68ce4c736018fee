"""A prediction of a toy's r that costs no fit: a linear regression on a few features of its data.

The first feature is the log-likelihood ratio between the tested hypothesis and a point near the
threshold. The others are learnt from the first toys, whose fits also give the gradient g of r in
the standardised data x. If r = a . x + x^T H x / 2, then g = a + H x, so the mean of g gives a, and
its regression on x gives H. A few dozen toys cannot give all of H, so two parts are taken: its
diagonal, and its block in the directions along which g varies most.

Nothing relies on the prediction being right: see `Weights`.
"""

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.likelihood import NOTHING
from countsig_hep.methods.toys._statistic import Fits

# The size of the block of H. A larger one is mostly noise.
_DIRECTIONS = 8
# H is drawn towards 0 as if so many more toys had shown no curvature.
_RIDGE = 3.0
# The gradient of r is that of r^2 / 2 divided by r, so a toy counts less below this r^2.
_SMALL_Q = 0.5


class Predictor:
    def __init__(self, origin: Floats, tilted: Floats, sigma: Floats) -> None:
        """The data's means: under the tested hypothesis, and near the threshold; see `Proposal`."""
        counts = len(origin) - sigma.size
        # A rate of 0 would make the ratio infinite.
        least = 0.02 * np.maximum(origin[:counts], tilted[:counts]) + NOTHING
        ratio = np.maximum(tilted[:counts], least) / np.maximum(origin[:counts], least)
        slopes = np.concatenate([np.log(ratio), (tilted - origin)[counts:] / sigma**2])
        self._centre, self._scale = tilted, np.r_[np.sqrt(tilted[:counts] + 0.1), sigma]
        slopes = (slopes * self._scale)[:, 0]
        self._ratio = slopes / max(float(np.linalg.norm(slopes)), NOTHING)

    def learn(self, y: Floats, fits: Fits) -> None:
        r = np.nan_to_num(fits.r[len(fits.r) // 2], posinf=0, neginf=0)
        care = r / np.sqrt(r**2 + _SMALL_Q)
        # These two, like the residuals, are multiplied by each toy's care.
        gradients = fits.gradient * self._scale / np.sqrt(r**2 + _SMALL_Q)
        x = (y - self._centre) / self._scale * care
        total = max(float(care @ care), NOTHING)
        slope = gradients @ care / total
        residuals = gradients - np.outer(slope, care)
        x -= np.outer(x @ care / total, care)

        self._diagonal = (residuals * x).sum(axis=1) / ((x**2).sum(axis=1) + _RIDGE)
        directions = np.linalg.svd(residuals, full_matrices=False)[0][:, :_DIRECTIONS].T
        along = directions @ x
        moments = along @ along.T + _RIDGE * np.eye(len(along))
        self._block = np.linalg.solve(moments, along @ (directions @ residuals).T)
        far_slope = fits.gradient @ r * self._scale[:, 0] / max(float(r @ r), NOTHING)
        self._projections = np.vstack([self._ratio, slope, far_slope, directions])

    def features(self, y: Floats) -> Floats:
        """[feature, toy]."""
        x = y - self._centre
        x /= self._scale
        projected = self._projections @ x
        (ratio, linear, far), along = projected[:3], projected[3:]
        block = np.einsum("kn,kn->n", along, self._block @ along)
        diagonal = self._diagonal @ np.square(x, out=x)
        curved = [block, diagonal, linear**2, block * linear, diagonal * linear]
        return np.stack([np.ones_like(ratio), ratio, linear, far, *curved])


def regress(features: Floats, r: Floats) -> Floats:
    """The coefficients that predict r."""
    finite = np.isfinite(r)
    return np.asarray(np.linalg.lstsq(features[:, finite].T, r[finite], rcond=1e-8)[0], dtype=float)
