"""A prediction of a toy's r that costs no fit: a linear regression on a few features of its data.

The first feature is the log-likelihood ratio between the tested hypothesis and a point near the
threshold. The others are learnt from the first toys, whose fits also give the gradient g of r in
the standardised data x. If r = a . x + x^T H x / 2, then g = a + H x, so the mean of g gives a, and
its regression on x gives H. A few dozen toys cannot give all of H, so two parts are taken: its
diagonal, and its block in the directions along which g varies most.

Nothing relies on the prediction being right: see `Weights`.
"""

from typing import Protocol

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
# In a ratio of two rates, the smaller counts as at least this share of the larger.
_LEAST_RATE_SHARE = 0.02
# Added to the variance of a count, so that an empty bin can be standardised.
_EXTRA_VARIANCE = 0.1


class Features(Protocol):
    """What r is predicted from; it may learn from the first fits."""

    def learn(self, y: Floats, fits: Fits) -> None: ...

    def features(self, y: Floats) -> Floats: ...


class Predictor:
    """The features of one model's toys. `learn` must be called before `features`."""

    def __init__(self, origin: Floats, near_threshold: Floats, sigma: Floats) -> None:
        """`origin` has the data's means [datum, 1] under the tested hypothesis.

        `near_threshold` has those of data whose r is near the threshold.
        """
        counts = len(origin) - sigma.size
        self._centre = near_threshold
        self._scale = np.r_[np.sqrt(near_threshold[:counts] + _EXTRA_VARIANCE), sigma]

        # The log-likelihood ratio of the two is linear in the data.
        poisson_slopes = log_rate_ratio(near_threshold[:counts], origin[:counts])
        normal_slopes = (near_threshold - origin)[counts:] / sigma**2
        slopes = (np.concatenate([poisson_slopes, normal_slopes]) * self._scale)[:, 0]
        self._ratio_direction = slopes / max(float(np.linalg.norm(slopes)), NOTHING)

    def learn(self, y: Floats, fits: Fits) -> None:
        """Estimate a and H from the fitted toys `y`, by weighted least squares."""
        middle = len(fits.r) // 2
        r = np.nan_to_num(fits.r[middle], posinf=0, neginf=0)
        # Each toy's g and x are multiplied by its weight, which spares the division by a small r.
        safe_r = np.sqrt(r**2 + _SMALL_Q)
        weight = r / safe_r
        gradients = fits.gradient * self._scale / safe_r
        x = (y - self._centre) / self._scale * weight

        # a is the mean of g. What is left of g is regressed on x, less its mean.
        total_weight = max(float(weight @ weight), NOTHING)
        slope = gradients @ weight / total_weight
        residuals = gradients - np.outer(slope, weight)
        x -= np.outer(x @ weight / total_weight, weight)
        self._diagonal = (residuals * x).sum(axis=1) / ((x**2).sum(axis=1) + _RIDGE)

        # The block of H, in the directions along which g varies most.
        singular_vectors, _, _ = np.linalg.svd(residuals, full_matrices=False)
        directions = singular_vectors[:, :_DIRECTIONS].T
        along = directions @ x
        moments = along @ along.T + _RIDGE * np.eye(len(along))
        self._block = np.linalg.solve(moments, along @ (directions @ residuals).T)

        # The mean of g with the weights r^2, which is the slope far out in the tails.
        far_slope = fits.gradient @ r * self._scale[:, 0] / max(float(r @ r), NOTHING)
        self._projections = np.vstack([self._ratio_direction, slope, far_slope, directions])

    def features(self, y: Floats) -> Floats:
        """The values [feature, toy] on which r is regressed."""
        x = y - self._centre
        x /= self._scale
        projected = self._projections @ x
        log_ratio, linear, far_linear = projected[:3]
        along = projected[3:]
        # The two parts of x^T H x.
        block = np.einsum("kn,kn->n", along, self._block @ along)
        diagonal = self._diagonal @ np.square(x, out=x)
        constant = np.ones_like(linear)
        products = [linear**2, block * linear, diagonal * linear]
        return np.stack([constant, log_ratio, linear, far_linear, block, diagonal, *products])


def log_rate_ratio(rates: Floats, reference: Floats) -> Floats:
    """ln(rates / reference), kept finite where one of them is 0."""
    least = _LEAST_RATE_SHARE * np.maximum(rates, reference) + NOTHING
    return np.asarray(np.log(np.maximum(rates, least) / np.maximum(reference, least)))


def regress(features: Floats, r: Floats) -> Floats:
    """The coefficients [feature] that predict r, by least squares over the toys with a finite r."""
    finite = np.isfinite(r)
    coefficients = np.linalg.lstsq(features[:, finite].T, r[finite], rcond=1e-8)[0]
    return np.asarray(coefficients, dtype=float)
