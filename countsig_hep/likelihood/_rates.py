"""What the fits need of a model's bin rates, however these are computed."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from countsig_hep.core import Bools, Floats, InputError, Ints
from countsig_hep.likelihood._buffers import Buffers
from countsig_hep.likelihood._corners import Corners, CornerState
from countsig_hep.likelihood._matrices import Arrow, Matrix, matrix, times

# Stands in for a factor of exactly 0, so that rate / factor is still the derivative.
ZERO_FACTOR = 1e-60
# The same in single precision, where its square must not underflow.
ZERO_FACTOR_SINGLE = 1e-12
# A rate, slope or information below this is that stand-in times a yield, and so is really 0.
NOTHING = 1e20 * ZERO_FACTOR
# A dense matrix over so many parameters takes 0.8 GB.
_MOST_DENSE = 10_000
_MOVES_AT_ONCE = 256


def require_dense_size(parameters: int) -> None:
    if parameters > _MOST_DENSE:
        raise InputError(
            f"the model has {parameters} parameters that must all be fitted together, since each "
            f"acts on many bins; the limit is {_MOST_DENSE}. Drop negligible variations"
        )


class Rates(ABC):
    """Bin rates as a function of the parameters.

    The first `shared` parameters may act on any bin. Each later one is local: it acts on the one
    bin given by `local_bin`, which keeps the cost of a fit linear in the number of such bins.
    """

    shift_code = "code4p"  # the interpolation that `Expansion.variation` refers to
    sample_names: dict[str, list[str]]  # by channel, in the order of the slots
    watched_corners = 0  # those of floors that are near enough for a fit to follow them

    def __init__(self, bins: int, shared: int, local_bin: Ints, dtype: Any = np.float64) -> None:
        self.bins, self.shared, self.local_bin, self.dtype = bins, shared, local_bin, dtype
        # [parameter]: the bin of each local one, also within a block; -1 for the others.
        self.own_bin = np.r_[np.full(shared, -1), local_bin]
        count = local_bin.size
        self.sum_local = matrix(local_bin, np.arange(count), (bins, count), dtype)
        # The local parameters that share a bin, each with itself too.
        order = np.argsort(local_bin, kind="stable")
        first = np.searchsorted(local_bin[order], local_bin)
        sharing = np.bincount(local_bin, minlength=bins)[local_bin]
        one = np.arange(count).repeat(sharing)
        place = np.arange(one.size) - (np.cumsum(sharing) - sharing)[one]
        two = order[first[one] + place]
        self.local_pairs = one, two
        self.local_slot = place[one == two]  # its number among those of its bin

    @property
    @abstractmethod
    def work(self) -> int:
        """Roughly the numbers computed for one expansion: a measure of time that no clock moves."""

    @property
    def memory(self) -> int:
        """Roughly the numbers that one expansion holds."""
        return self.work

    def cells(self, theta: Floats) -> Floats:
        """[bin, slot, batch]: each sample's yield, as far as samples are told apart."""
        return self(theta)[:, None]

    def sample_yields(self, theta: Floats) -> Floats:
        """As `cells`, with every sample in its slot however long that takes."""
        return self.cells(theta)

    def sample_moves(self, theta: Floats, parameters: Ints, values: Floats) -> Matrix:
        """[cell, move]: as `single_moves`, for the `sample_yields`."""
        here = self.sample_yields(theta).reshape(-1, 1)
        parts = [sparse.csr_array((here.size, 0))]
        for first in range(0, parameters.size, _MOVES_AT_ONCE):
            part = slice(first, first + _MOVES_AT_ONCE)
            points = np.repeat(theta, 1 + parameters[part].size, axis=1)
            points[parameters[part], np.arange(1, points.shape[1])] = values[part]
            # Counted within the batch, so that a cell which does not move has no rounding.
            cells = self.sample_yields(points).reshape(here.size, -1)
            parts.append(sparse.csr_array(cells[:, 1:] - cells[:, :1]))
        return sparse.hstack(parts)

    def cancellation(self, theta: Floats) -> Floats:
        """[bin, slot, batch]: the yield taken away by samples that nuisances have made negative."""
        return np.zeros((self.bins, 1, theta.shape[1]))

    def single_moves(self, theta: Floats, parameters: Ints, values: Floats) -> Matrix:
        """[bin, move]: how the rates change if one parameter of `theta` alone takes its value."""
        points = np.repeat(theta, 1 + parameters.size, axis=1)
        points[parameters, 1 + np.arange(parameters.size)] = values
        rates = self(points)
        return rates[:, 1:] - rates[:, :1]

    @abstractmethod
    def __call__(self, theta: Floats) -> Floats:
        """[parameter, batch] to [bin, batch]."""

    @abstractmethod
    def expand(self, theta: Floats, buffers: Buffers | None = None) -> "Expansion":
        """The rates with their derivatives; valid until the `buffers` are used again."""


class Expansion(ABC):
    """Rates and their Jacobian J at a batch of points."""

    model: Rates
    rate: Floats  # [bin, batch]

    @cached_property
    @abstractmethod
    def jacobian(self) -> Floats:
        """[batch, bin, shared parameter]; the batch is first here, for matrix products."""

    @cached_property
    def local(self) -> Floats:
        """[local parameter, batch]: the slope of each one's bin."""
        return self.rate[:0]

    def column(self, parameter: int) -> Floats:
        """[bin, batch]: one column of J, for a shared parameter."""
        return self.jacobian[:, :, parameter].T

    def rows(self, bins: Ints, i: int) -> Floats:
        """[bin, parameter]: some rows of J at point i."""
        local = (bins[:, None] == self.model.local_bin) * self.local[:, i]
        return np.concatenate([self.jacobian[i, bins], local], axis=1)

    def pattern(self, points: Bools) -> tuple[Ints, Ints]:
        """The bins and the parameters of the entries of J that are not 0 at all these points."""
        bins, shared = np.nonzero(np.abs(self.jacobian[points]).sum(axis=0) > NOTHING)
        local = np.flatnonzero(np.abs(self.local[:, points]).sum(axis=1) > NOTHING)
        return np.r_[bins, self.model.local_bin[local]], np.r_[shared, self.model.shared + local]

    def square_sums(self, parameters: Ints, weights: Floats) -> Floats:
        """[parameter, batch]: the diagonal of `gram` for some shared parameters."""
        squares = np.square(self.jacobian[:, :, parameters], dtype=np.float64)
        return np.asarray(np.einsum("nbp,bn->pn", squares, weights))

    @abstractmethod
    def variation(self, part: int) -> Floats:
        """Like `jacobian`: the odd (0) or even (1) part of each variation, all else held.

        A rate moves by odd * alpha + even * even(alpha): exactly for a histosys, and closely for a
        normsys within one sigma.
        """

    def slope(self, parameter: int) -> Floats:
        """The `column` of a plain factor, which may be had without the others."""
        return self.column(parameter)

    def even_pull(self, weights: Floats) -> Floats:
        """[shared parameter, batch]: the sum of the even variations over the weighted bins."""
        return np.asarray(np.einsum("nbp,bn->pn", self.variation(1), weights))

    @abstractmethod
    def diagonal(self, weights: Floats) -> Floats:
        """Roughly the diagonal of `hessian` in the shared parameters, for the whole batch."""

    @abstractmethod
    def hessian(self, weights: Floats, i: int, corners: bool = False) -> Matrix:
        """The second derivatives of weights . rate at point i; for a fit, with the `corners`."""

    def watch_corners(self, earlier: Floats | None) -> Floats:
        """[part of a `CornerState`, corner, batch]: a fit's state, given that before its step."""
        return np.empty((len(CornerState._fields), 0, self.rate.shape[1]), self.rate.dtype)

    def corners(self, weights: Floats) -> Corners | None:
        """The watched corners that hold the fits, where `weights` are the slopes of -ln L."""
        return None

    def floored(self) -> tuple[Floats, Floats]:
        """[watched corner, batch]: the share of a cell's variations that its floor stops, and
        by how many of the bin's Poisson sigmas they would move it."""
        return self.rate[:0], self.rate[:0]

    def held_back(self, weights: Floats, step: Floats) -> Floats | float:
        """[batch]: about what the decrement of a step lacks, since it keeps cells on corners."""
        return 0.0

    def forward(self, step: Floats) -> Floats:
        """J step."""
        split = self.model.shared
        change = times(self.jacobian, step[:split])
        if self.local.size:
            change += self.model.sum_local @ (self.local * step[split:])
        return change

    def backward(self, weights: Floats) -> Floats:
        """J^T weights."""
        shared = times(self.jacobian.transpose(0, 2, 1), weights)
        return np.concatenate([shared, self.local * weights[self.model.local_bin]])

    def gram(self, weights: Floats, i: int, k: int) -> Matrix:
        """J(point i)^T diag(weights) J(point k)."""
        return self.gram_arrow(weights, i, k).matrix()

    def gram_arrow(self, weights: Floats, i: int, k: int) -> Arrow:
        where = self.model.local_bin
        left, right = self.jacobian[i] * weights[:, None], self.jacobian[k]
        left_local, right_local = self.local[:, i] * weights[where], self.local[:, k]
        one, two = pairs = self.model.local_pairs
        upper, lower = left[where].T * right_local, left_local[:, None] * right[where]
        return Arrow(left.T @ right, upper, lower, pairs, left_local[one] * right_local[two])
