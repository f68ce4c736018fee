"""The linear system of a model in blocks, solved level by level.

Its matrix is H = D + J^T V^-1 J, as for a `SharedSystem`. In each block the local parameters widen
the variances V of their bins, and the own ones make those a covariance C. What is left for the
common parameters, with their columns G of the Jacobian, is the Schur complement

    S = D + the sum over the blocks of G^T C^-1 G.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.fit._system import LocalSystem, SharedSystem, solve_each, with_corners
from countsig_hep.likelihood import Block, BlockExpansion, Buffers, Expansion, times


class _BlockTerms:
    """One block with its local and own parameters eliminated."""

    def __init__(
        self,
        block: Block,
        point: Expansion,
        variance: Floats,
        diagonal: Floats,
        free: Bools,
        is_unconstrained: Bools,
        buffers: Buffers,
        pulls: Floats | None,
    ) -> None:
        self.block = block
        self.point = point
        self.free = free[block.own]
        self.local = LocalSystem(point, variance, diagonal[block.local], free[block.local])
        corners = None if pulls is None else point.corners(pulls[block.bins])
        jacobian, self.variance = with_corners(point.jacobian, self.local.variance, corners)
        if block.common.size:
            # Only the data may tell the common parameters apart, which takes double precision.
            jacobian = jacobian.astype(np.float64, copy=False)
        self.common_slopes = jacobian[:, :, : block.common.size] * free[block.common].T[:, None]
        self.own_slopes = jacobian[:, :, block.common.size :]
        self.system = None
        if block.own.size:
            unconstrained = np.flatnonzero(is_unconstrained[block.own])
            self.system = SharedSystem(
                self.own_slopes,
                self.variance,
                diagonal[block.own],
                self.free,
                unconstrained,
                buffers,
            )

    def solve_covariance(self, changes: Floats) -> Floats:
        """C^-1 changes, both [fit, bin, change]."""
        if self.system is None:
            return np.asarray(changes / self.variance.T[:, :, None])
        return self.system.solve_covariance(changes)

    def local_shift(self, gradient: Floats) -> Floats:
        """That of the `LocalSystem`, which does not move the corners."""
        shift = self.local.shift(gradient[self.block.local])
        corners = len(self.variance) - len(shift)
        return np.pad(shift, ((0, corners), (0, 0))) if corners else shift

    def solve_own(self, gradient: Floats, shift: Floats) -> Floats:
        """The own part of H^-1 `gradient`, given the `shift` of the rates by the others."""
        if self.system is None:
            return gradient[:0]
        taken = times(self.own_slopes.transpose(0, 2, 1), shift / self.variance)
        return self.system.solve((gradient[self.block.own] - taken) * self.free)


class VariationProducts(NamedTuple):
    """Sums over the bins for the odd and even variation of each parameter, as [parameter, fit]."""

    residual_odd: Floats  # residual . odd
    residual_even: Floats
    odd_odd: Floats  # odd^T C^-1 odd
    odd_even: Floats
    even_even: Floats


class BlockSystem:
    """`diagonal` and `free` are [parameter, fit], and `variance` is [bin, fit].

    A step gives the `pulls`, the slopes of -ln L in the rates, and so has the floors' corners too.
    """

    def __init__(
        self,
        point: BlockExpansion,
        variance: Floats,
        diagonal: Floats,
        free: Bools,
        unconstrained: Ints,
        buffers: Buffers,
        pulls: Floats | None = None,
    ) -> None:
        self._common = common = point.model.common
        self._diagonal = diagonal
        is_unconstrained = np.zeros(len(diagonal), dtype=bool)
        is_unconstrained[unconstrained] = True
        self._terms = [
            _BlockTerms(
                block,
                part,
                variance[block.bins],
                diagonal,
                free,
                is_unconstrained,
                buffers.part(i),
                pulls,
            )
            for i, (block, part) in enumerate(point.parts)
        ]
        # Each block's common parameters among all common ones.
        self._places = [np.searchsorted(common, terms.block.common) for terms in self._terms]

        everyone = np.arange(common.size)
        self._schur = np.zeros((diagonal.shape[1], common.size, common.size))
        self._schur[:, everyone, everyone] = diagonal[common].T
        for terms, places in zip(self._terms, self._places, strict=True):
            if not places.size:
                continue
            slopes = terms.common_slopes
            information = slopes.transpose(0, 2, 1) @ terms.solve_covariance(slopes)
            if places.size == common.size:
                self._schur += information
            else:
                self._schur[:, places[:, None], places] += information

    def solve(self, gradient: Floats) -> Floats:
        """H^-1 gradient; `gradient` is 0 where a parameter is not free."""
        # A variation that changes no yield is in no block, and has only its constraint.
        out = gradient / self._diagonal
        local_shifts = [terms.local_shift(gradient) for terms in self._terms]
        if self._common.size:
            right = gradient[self._common].astype(np.float64)
            for terms, places, shift in zip(self._terms, self._places, local_shifts, strict=True):
                shift = shift + times(terms.own_slopes, terms.solve_own(gradient, shift))
                right[places] -= times(
                    terms.common_slopes.transpose(0, 2, 1), shift / terms.variance
                )
            out[self._common] = solve_each(self._schur, right.T[:, :, None])[:, :, 0].T

        for terms, shift in zip(self._terms, local_shifts, strict=True):
            block = terms.block
            shift = shift + times(terms.common_slopes, out[block.common])
            out[block.own] = own = terms.solve_own(gradient, shift)
            shift += times(terms.own_slopes, own)
            out[block.local] = terms.local.solve(
                gradient[block.local], shift[: len(terms.point.rate)]
            )
        return out

    def variation_products(self, parameters: Ints, residual: Floats) -> VariationProducts:
        """For some `parameters`. C is the covariance of all bins, with all parameters profiled.

        By Woodbury's identity that takes t^T S^-1 t from the blocks' sum, with t = G^T C^-1 u.
        """
        size, fits = self._diagonal.shape
        row_of = np.full(size, -1)
        row_of[parameters] = np.arange(parameters.size)
        pulls = np.zeros((2, parameters.size, fits))
        products = np.zeros((3, parameters.size, fits))
        # [odd or even, fit, common, parameter]
        coupling = np.zeros((2, fits, self._common.size, parameters.size))
        for terms, places in zip(self._terms, self._places, strict=True):
            columns = np.flatnonzero(row_of[terms.block.shared] >= 0)
            if not columns.size:
                continue
            rows = row_of[terms.block.shared[columns]]
            changes = [terms.point.variation(part)[:, :, columns] for part in (0, 1)]
            weighted = np.split(terms.solve_covariance(np.concatenate(changes, axis=2)), 2, axis=2)
            products[:, rows] += _column_products(changes, weighted)
            for part in (0, 1):
                pulls[part, rows] += times(
                    changes[part].transpose(0, 2, 1), residual[terms.block.bins]
                )
                own_coupling = terms.common_slopes.transpose(0, 2, 1) @ weighted[part]
                coupling[part][:, places[:, None], rows] += own_coupling
        if self._common.size:
            inverse = solve_each(
                self._schur, np.broadcast_to(np.eye(self._common.size), self._schur.shape)
            )
            products -= _column_products(list(coupling), list(inverse @ coupling))
        return VariationProducts(*pulls, *products)


def _column_products(left: list[Floats], right: list[Floats]) -> Floats:
    """[odd-odd, odd-even or even-even, column, fit], from two pairs of [fit, row, column]."""
    pairs = (0, 0), (0, 1), (1, 1)
    return np.array([np.einsum("nbp,nbp->pn", left[i], right[k]) for i, k in pairs])
