"""Newton-type steps, -H^-1 gradient: with a cheap H for whole batches, or with the exact one.

With the means m of the counts, the Hessian of -ln L is

    H = constraints + J^T diag(d2(-ln L)/dm2) J + sum_b d(-ln L)/dm_b * (second derivatives of m_b).

The structured step keeps only the diagonal of the last term. Any positive definite H leads
downhill and has the same fixed point, so this choice changes the number of steps and no minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.likelihood import (
    NOTHING,
    Buffers,
    Expansion,
    Factor,
    Likelihood,
    plus_diagonal,
    scaled,
    times,
)

# Added to the unit diagonal, one after the other, until the Hessian is positive definite.
_DAMPINGS = (1e-14, 1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 1e3)
# The share of the data's information that lets unconstrained parameters be inverted.
_RIDGE = 1e-10
# For that ridge no rate is known to better than 1%, which is this relative variance.
_RIDGE_RELATIVE_VARIANCE = 1e-4
# A curvature that is as good as 0, but can be divided by.
_TINY_CURVATURE = 1e-30
# The rates' curvature may take a constraint's down to this share, so that H stays positive.
_LEAST_CURVATURE_SHARE = 0.25
# A diagonal is raised by a few units of rounding, so that its matrix is not exactly singular.
_DIAGONAL_NUDGE = 1 + 1e-15


class Slopes(NamedTuple):
    """Derivatives of -ln L."""

    gradient: Floats  # [parameter, fit]
    first: Floats  # [count, fit]: in each mean
    second: Floats  # [count, fit]
    free: Bools  # [parameter, fit]: not held by a bound


class Secant(NamedTuple):
    """The last move of the parameters, and how the gradient changed along it."""

    move: Floats  # [parameter, fit]
    gradient_change: Floats  # [parameter, fit]


Step = Callable[[Likelihood, Expansion, Slopes, Buffers], Floats]


def dot(one: Floats, two: Floats) -> Floats:
    """The scalar product of each column of `one` with that of `two`."""
    return np.asarray(np.einsum("pn,pn->n", one, two))


def structured_step(
    model: Likelihood, point: Expansion, slopes: Slopes, buffers: Buffers
) -> Floats:
    """The cheap step, for all fits at once.

    The shared parameters come first, and then the local ones, which act on one bin each. Those are
    eliminated bin by bin, which leaves a `SharedSystem`.
    """
    rates = model.rates
    shared = slice(rates.shared)
    local = slice(rates.shared, None)
    free = slopes.free
    diagonal = _diagonal(model, point, slopes)
    variance = 1 / slopes.second[: model.bins]
    gradient = slopes.gradient * free

    if point.local.size:
        # A local parameter widens its bin's variance, and its own step would shift the bin's rate.
        response = point.local * free[local] / diagonal[local]
        variance += rates.sum_local @ (response * point.local)
        local_shift = rates.sum_local @ (response * gradient[local])
        transposed = point.jacobian.transpose(0, 2, 1)
        gradient[shared] -= times(transposed, local_shift / variance) * free[shared]

    system = SharedSystem(
        point.jacobian, variance, diagonal[shared], free[shared], model.unconstrained, buffers
    )
    step = np.empty_like(slopes.gradient)
    np.negative(system.solve(gradient[shared]), out=step[shared])

    if point.local.size:
        residual = (times(point.jacobian, step[shared]) - local_shift) / variance
        step[local] = -gradient[local] / diagonal[local] - response * residual[rates.local_bin]
    return step


def _diagonal(model: Likelihood, point: Expansion, slopes: Slopes) -> Floats:
    """[parameter, fit]: the cheap H, less the bins' term J^T diag(d2(-ln L)/dm2) J."""
    bins = model.bins
    diagonal = np.empty_like(slopes.gradient)
    diagonal[:] = model.precision + _TINY_CURVATURE
    if model.counts > bins:
        diagonal[model.poisson_parameters] += model.poisson_slope**2 * slopes.second[bins:]

    shared = diagonal[: model.rates.shared]
    rate_curvature = point.diagonal(slopes.first[:bins])
    np.maximum(shared + rate_curvature, shared * _LEAST_CURVATURE_SHARE, out=shared)

    ridge = _RIDGE / (1 + np.abs(point.rate) + _RIDGE_RELATIVE_VARIANCE * point.rate**2)
    squares = np.square(point.jacobian[:, :, model.unconstrained], dtype=np.float64)
    shared[model.unconstrained] += np.einsum("nbp,bn->pn", squares, ridge)
    return diagonal


def secant_step(
    solve: Step,
    model: Likelihood,
    point: Expansion,
    slopes: Slopes,
    secant: Secant,
    buffers: Buffers,
) -> Floats:
    """The step of `solve`, after one BFGS update of its H with the `secant`."""
    move = secant.move * slopes.free
    change = secant.gradient_change
    curvature = dot(move, change)
    inverse_curvature = np.where(curvature > _TINY_CURVATURE, 1 / curvature, 0)
    along_move = inverse_curvature * dot(move, slopes.gradient)
    remainder = slopes._replace(gradient=slopes.gradient - along_move * change)
    step = solve(model, point, remainder, buffers)
    step -= move * (along_move + inverse_curvature * dot(change, step))
    return step


def exact_step(model: Likelihood, point: Expansion, slopes: Slopes, buffers: Buffers) -> Floats:
    """The step with the full Hessian, fit by fit; damped where that is not positive definite."""
    gradient, first, second, free = slopes
    step = np.zeros_like(gradient)
    gaussian_precision = model.sigma[:, 0] ** -2
    finite = np.isfinite(gradient).all(axis=0)
    for i in np.flatnonzero(finite).tolist():
        weights = np.concatenate([second[:, i], gaussian_precision])
        gram = model.gram(point, weights, i, i)
        hessian = gram + point.hessian(first[: model.bins, i], i)
        # Scale to a unit diagonal. A parameter that is held or has no effect gets a scale of 0.
        size = np.maximum(gram.diagonal(), np.abs(hessian.diagonal()))
        scale = np.where(free[:, i] & (size > NOTHING), size**-0.5, 0.0)
        hessian = scaled(hessian, scale)
        left_out = np.where(scale == 0, 1.0, 0.0)
        for damping in _DAMPINGS:
            factor = Factor(plus_diagonal(hessian, left_out + damping))
            if factor.definite:
                break
        step[:, i] = -factor.solve(gradient[:, i] * scale) * scale
    return step


class SharedSystem:
    """The linear system behind a structured step and behind the scan, for a batch of fits.

    Its matrix is H = D + J^T V^-1 J, with a diagonal D over the shared parameters, the Jacobian J
    and the bins' variances V. By Woodbury's identity it can as well be solved over the bins, with
    their covariance C = V + J D^-1 J^T. The smaller of the two forms is used; the results are the
    same. The `unconstrained` parameters have next to nothing in D, so the bins' form keeps them as
    further unknowns.
    """

    def __init__(
        self,
        jacobian: Floats,  # [fit, bin, parameter]
        variance: Floats,  # [bin, fit]
        diagonal: Floats,  # [parameter, fit]
        free: Bools,  # [parameter, fit]
        unconstrained: Ints,
        buffers: Buffers,
    ) -> None:
        self.jacobian = jacobian
        self.variance = variance
        self.free = free
        self.unconstrained = unconstrained
        _, bins, parameters = jacobian.shape
        self.over_bins = bins + unconstrained.size < parameters
        if self.over_bins:
            self._build_over_bins(diagonal, buffers)
        else:
            self._build_over_parameters(diagonal)

    def _build_over_parameters(self, diagonal: Floats) -> None:
        """The matrix is H, and `scaled` is J in the free parameters."""
        # Double precision, because only the data may tell the unconstrained parameters apart.
        self.scaled = np.multiply(self.jacobian, self.free.T[:, None], dtype=np.float64)
        self.matrix = self.scaled.transpose(0, 2, 1) @ (self.scaled / self.variance.T[:, :, None])
        self._add_to_diagonal(diagonal)

    def _build_over_bins(self, diagonal: Floats, buffers: Buffers) -> None:
        """The matrix is C, bordered by the unconstrained parameters, and `scaled` is J D^-1."""
        jacobian = self.jacobian
        unconstrained = self.unconstrained
        fits, bins, parameters = jacobian.shape
        self.inverse_diagonal = self.free / diagonal
        self.inverse_diagonal[unconstrained] = 0
        scratch = buffers.get("scratch", (bins, fits, parameters), jacobian.dtype)
        rows = np.ascontiguousarray(self.inverse_diagonal.T)[:, None]
        self.scaled = np.multiply(jacobian, rows, out=scratch.transpose(1, 0, 2))

        unknowns = bins + unconstrained.size
        border = jacobian[:, :, unconstrained] * self.free[unconstrained].T[:, None]
        self.matrix = np.zeros((fits, unknowns, unknowns))
        self.matrix[:, :bins, :bins] = self.scaled @ jacobian.transpose(0, 2, 1)
        self.matrix[:, :bins, bins:] = border
        self.matrix[:, bins:, :bins] = border.transpose(0, 2, 1)
        self._add_to_diagonal(np.concatenate([self.variance, -diagonal[unconstrained]]))

    def solve(self, gradient: Floats) -> Floats:
        """H^-1 gradient, both [parameter, fit]; `gradient` is 0 where a parameter is not free."""
        if not self.over_bins:
            return self._solve(gradient.T[:, :, None])[:, :, 0].T
        bins = len(self.variance)
        right = np.concatenate([times(self.scaled, gradient), gradient[self.unconstrained]])
        solved = self._solve(right.T[:, :, None])[:, :, 0].T
        taken_by_bins = times(self.jacobian.transpose(0, 2, 1), solved[:bins])
        out = self.inverse_diagonal * (gradient - taken_by_bins)
        out[self.unconstrained] = -solved[bins:] * self.free[self.unconstrained]
        return np.asarray(out)

    def solve_covariance(self, changes: Floats) -> Floats:
        """C^-1 changes, both [fit, bin, change]."""
        if not self.over_bins:
            variance = self.variance.T[:, :, None]
            gradients = self.scaled.transpose(0, 2, 1) @ (changes / variance)
            absorbed = self.scaled @ self._solve(gradients)
            return np.asarray((changes - absorbed) / variance)
        fits, bins, count = changes.shape
        right = np.zeros((fits, bins + self.unconstrained.size, min(count, bins)))
        if count <= bins:
            right[:, :bins] = changes
            return self._solve(right)[:, :bins]
        # With more changes than bins it is cheaper to invert C.
        right[:, :bins] = np.eye(bins)
        return self._solve(right)[:, :bins] @ changes

    def _add_to_diagonal(self, values: Floats) -> None:
        stride = len(values) + 1
        diagonals = self.matrix.reshape(len(self.matrix), -1)[:, ::stride]
        diagonals *= _DIAGONAL_NUDGE
        diagonals += values.T

    def _solve(self, right: Floats) -> Floats:
        """matrix^-1 right, both [fit, unknown, column]; NaN for a singular matrix."""
        try:
            solved = np.linalg.solve(self.matrix, right)
        except np.linalg.LinAlgError:
            # NumPy refuses the whole batch for one singular matrix; LAPACK marks only that one.
            solutions = []
            for matrix, side in zip(self.matrix, right, strict=True):
                *_, solution, singular = lapack.dgesv(matrix, side)
                solutions.append(solution * np.nan if singular else solution)
            solved = np.array(solutions)
        return solved.astype(self.jacobian.dtype, copy=False)
