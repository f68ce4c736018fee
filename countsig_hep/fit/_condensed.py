"""The exact Hessian of a model with many local parameters, with those eliminated bin by bin.

Each block's Hessian is an arrow [[A, U], [U^T, L]], in which L has a small square for each bin.
What is left for the other parameters is the sum of the Schur complements A - U L^-1 U^T. That needs
only dense products, and is several times quicker than factorising the whole sparse matrix.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats, Ints
from countsig_hep.likelihood import (
    Arrow,
    BlockExpansion,
    Derivatives,
    Expansion,
    Factor,
    Likelihood,
    assembled,
    plus_diagonal,
)


class _Part(NamedTuple):
    """One block's Hessian, and the places of its parameters in the whole model."""

    hessian: Arrow
    shared: Ints
    local: Ints
    bin: Ints  # [local parameter]
    slot: Ints  # its number among those of its bin


class CondensedHessian:
    """That of fit `i`. `first` and `second` are the derivatives of -ln L in the data's means."""

    def __init__(
        self, model: Likelihood, point: Expansion, first: Floats, second: Floats, i: int
    ) -> None:
        size = model.width.size
        self._constraints = np.zeros(size)
        self._constraints[model.constrained] = model.aux_slope[:, 0] ** 2 * second[model.bins :]
        self._wide = np.flatnonzero(model.rates.own_bin < 0)
        self._parts = []
        self.gram_diagonal = self._constraints.copy()
        self.diagonal = self._constraints.copy()
        for bins, parameters, part in _blocks_of(model, point):
            gram = part.gram_arrow(second[bins], i, i)
            hessian = gram.plus(part.hessian_arrow(first[bins], i, corners=True))
            self.gram_diagonal[parameters] += gram.diagonal()
            self.diagonal[parameters] += hessian.diagonal()
            rates = part.model
            shared, local = np.split(parameters, [rates.shared])
            self._parts.append(_Part(hessian, shared, local, rates.local_bin, rates.local_slot))

    def solve(self, scale: Floats, added: Floats, right: Floats) -> Floats | None:
        """With rows and columns times `scale`, and `added` on the diagonal; None if indefinite."""
        diagonal = self._constraints * scale**2 + added
        right = right.copy()
        eliminated = []
        pieces = []
        for part in self._parts:
            shared_scale = scale[part.shared]
            lower = part.hessian.lower * scale[part.local, None] * shared_scale
            solved = _solve_locals(part, scale, diagonal, np.c_[lower, right[part.local]])
            if solved is None:
                return None
            taken = lower.T @ solved
            complement = part.hessian.shared * shared_scale * shared_scale[:, None] - taken[:, :-1]
            places = np.searchsorted(self._wide, part.shared)
            pieces.append((complement, places, places))
            right[part.shared] -= taken[:, -1]
            eliminated.append(solved)

        matrix = assembled(pieces, shape=(self._wide.size, self._wide.size))
        matrix = matrix.toarray() if len(pieces) == 1 else matrix
        factor = Factor(plus_diagonal(matrix, diagonal[self._wide]))
        if not factor.definite:
            return None
        out = np.empty_like(right)
        out[self._wide] = factor.solve(right[self._wide])
        for part, solved in zip(self._parts, eliminated, strict=True):
            out[part.local] = solved[:, -1] - solved[:, :-1] @ out[part.shared]
        return out


def _blocks_of(model: Likelihood, point: Expansion) -> list[tuple[slice, Ints, Derivatives]]:
    if isinstance(point, BlockExpansion):
        return [(block.bins, block.parameters, part) for block, part in point.parts]
    assert isinstance(point, Derivatives)
    return [(slice(model.bins), np.arange(model.width.size), point)]


def _solve_locals(part: _Part, scale: Floats, diagonal: Floats, right: Floats) -> Floats | None:
    """L^-1 right; None unless L is positive definite. Each bin's square is padded to one size."""
    if not part.local.size:
        return right
    one, two = part.hessian.pairs
    own_scale = scale[part.local]
    bins = part.bin.max() + 1
    size = part.slot.max() + 1
    squares = np.tile(np.eye(size), (bins, 1, 1))
    values = part.hessian.values * own_scale[one] * own_scale[two]
    squares[part.bin[one], part.slot[one], part.slot[two]] = values
    squares[part.bin, part.slot, part.slot] += diagonal[part.local]
    padded = np.zeros((bins, size, right.shape[1]))
    padded[part.bin, part.slot] = right
    try:
        np.linalg.cholesky(squares)
        return np.asarray(np.linalg.inv(squares) @ padded)[part.bin, part.slot]
    except np.linalg.LinAlgError:
        return None
