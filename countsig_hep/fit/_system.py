"""The linear systems behind a structured step and behind the scan, for a batch of fits."""

import numpy as np
from scipy.linalg import lapack

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.likelihood import Buffers, Corners, Expansion, times

# A diagonal is raised by a few units of rounding, so that its matrix is not exactly singular.
_DIAGONAL_NUDGE = 1 + 1e-15


def solve_each(matrices: Floats, right: Floats) -> Floats:
    """matrices^-1 right, both [fit, unknown, column]; NaN for a singular matrix."""
    try:
        return np.asarray(np.linalg.solve(matrices, right))
    except np.linalg.LinAlgError:
        # NumPy refuses the whole batch for one singular matrix; LAPACK marks only that one.
        solutions = []
        for matrix, side in zip(matrices, right, strict=True):
            *_, solution, singular = lapack.dgesv(matrix, side)
            solutions.append(solution * np.nan if singular else solution)
        return np.array(solutions)


def with_corners(
    jacobian: Floats, variance: Floats, corners: Corners | None
) -> tuple[Floats, Floats]:
    """The Jacobian and the variances of the bins, and after them those of the corners."""
    if corners is None:
        return jacobian, variance
    rows = np.concatenate([jacobian, corners.slopes], axis=1)
    return rows, np.concatenate([variance, corners.variance])


class LocalSystem:
    """The local parameters, eliminated bin by bin. Each widens the `variance` of its bin."""

    def __init__(self, point: Expansion, variance: Floats, diagonal: Floats, free: Bools) -> None:
        self._rates = point.model
        self._diagonal = diagonal
        self._response = point.local * free / diagonal
        self.variance = variance + self._rates.sum_local @ (self._response * point.local)

    def shift(self, gradient: Floats) -> Floats:
        """[bin, fit]: how the rates would move with the local parameters' own solutions."""
        return np.asarray(self._rates.sum_local @ (self._response * gradient))

    def solve(self, gradient: Floats, shift: Floats) -> Floats:
        """Their part of H^-1 gradient. `shift` is their own plus that by all other parameters."""
        residual = (shift / self.variance)[self._rates.local_bin]
        return np.asarray(gradient / self._diagonal - self._response * residual)


class SharedSystem:
    """The system of the parameters that may act on any bin.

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
        return solve_each(self.matrix, right).astype(self.jacobian.dtype, copy=False)
