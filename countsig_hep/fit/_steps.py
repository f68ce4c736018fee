"""Newton-type steps, -H^-1 gradient: with a cheap H for whole batches, or with the exact one.

With the means m of the counts, the Hessian of -ln L is

    H = constraints + J^T diag(d2(-ln L)/dm2) J + sum_b d(-ln L)/dm_b * (second derivatives of m_b).

The structured step keeps only the diagonal of the last term, and the corners of floors.
Any positive definite H leads
downhill and has the same fixed point, so this choice changes the number of steps and no minimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats
from countsig_hep.fit._block_system import BlockSystem
from countsig_hep.fit._condensed import CondensedHessian
from countsig_hep.fit._system import LocalSystem, SharedSystem, with_corners
from countsig_hep.likelihood import (
    MOST_DENSE_LOCALS,
    NOTHING,
    BlockExpansion,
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

    The local parameters are eliminated bin by bin, which leaves a `SharedSystem`. A large model
    does that block by block.
    """
    free = slopes.free
    diagonal = _diagonal(model, point, slopes)
    variance = 1 / slopes.second[: model.bins]
    gradient = slopes.gradient * free
    unconstrained = model.unconstrained
    pulls = slopes.first[: model.bins]
    if isinstance(point, BlockExpansion):
        blocks = BlockSystem(point, variance, diagonal, free, unconstrained, buffers, pulls)
        return -blocks.solve(gradient)

    jacobian = point.jacobian
    corners = point.corners(pulls)
    if not point.local.size:
        rows = with_corners(jacobian, variance, corners)
        system = SharedSystem(*rows, diagonal, free, unconstrained, buffers)
        return np.negative(system.solve(gradient), out=gradient)

    shared = slice(model.rates.shared)
    local = slice(model.rates.shared, None)
    locals_ = LocalSystem(point, variance, diagonal[local], free[local])
    variance = locals_.variance
    shift = locals_.shift(gradient[local])
    gradient[shared] -= times(jacobian.transpose(0, 2, 1), shift / variance) * free[shared]
    rows = with_corners(jacobian, variance, corners)
    system = SharedSystem(*rows, diagonal[shared], free[shared], unconstrained, buffers)
    solved = np.empty_like(gradient)
    solved[shared] = system.solve(gradient[shared])
    solved[local] = locals_.solve(gradient[local], shift + times(jacobian, solved[shared]))
    return np.negative(solved, out=solved)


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
    shared[model.unconstrained] += point.square_sums(model.unconstrained, ridge)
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
    many_locals = np.count_nonzero(model.rates.own_bin >= 0) > MOST_DENSE_LOCALS
    form = CondensedHessian if many_locals else _WholeHessian
    for i in np.flatnonzero(finite).tolist():
        weights = np.concatenate([second[:, i], gaussian_precision])
        hessian = form(model, point, first[:, i], weights, i)
        # Scale to a unit diagonal. A parameter that is held or has no effect gets a scale of 0.
        size = np.maximum(hessian.gram_diagonal, np.abs(hessian.diagonal))
        scale = np.where(free[:, i] & (size > NOTHING), size**-0.5, 0.0)
        left_out = np.where(scale == 0, 1.0, 0.0)
        step[:, i] = np.nan
        for damping in _DAMPINGS:
            solved = hessian.solve(scale, left_out + damping, gradient[:, i] * scale)
            if solved is not None:
                step[:, i] = -solved * scale
                break
    return step


class _WholeHessian:
    """As a `CondensedHessian`, for few local parameters."""

    def __init__(
        self, model: Likelihood, point: Expansion, first: Floats, second: Floats, i: int
    ) -> None:
        gram = model.gram(point, second, i, i)
        self._matrix = gram + point.hessian(first[: model.bins], i, corners=True)
        self.gram_diagonal = gram.diagonal()
        self.diagonal = self._matrix.diagonal()

    def solve(self, scale: Floats, added: Floats, right: Floats) -> Floats | None:
        factor = Factor(plus_diagonal(scaled(self._matrix, scale), added))
        return factor.solve(right) if factor.definite else None
