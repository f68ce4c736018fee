"""What the fits need of a model's bin rates, however these are computed."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from countsig_hep.core import Floats, Ints
from countsig_hep.likelihood._buffers import Buffers
from countsig_hep.likelihood._matrices import Matrix, arrow

_DENSE_UP_TO = 20_000


def matrix(rows: Ints, columns: Ints, shape: tuple[int, int], values: Floats | None = None) -> Any:
    """A matrix with a value (default 1) at each (row, column); dense where that is faster."""
    values = np.ones(len(rows)) if values is None else values
    if shape[0] * shape[1] > _DENSE_UP_TO:
        return sparse.csr_array((values, (rows, columns)), shape=shape)
    dense = np.zeros(shape)
    dense[rows, columns] = values
    return dense


class Rates(ABC):
    """Bin rates as a function of the parameters.

    The first `shared` parameters may act on any bin. Each later one is local: it acts on the one
    bin given by `local_bin`, which keeps the cost of a fit linear in the number of such bins.
    """

    def __init__(self, bins: int, shared: int, local_bin: Ints) -> None:
        self.bins, self.shared, self.local_bin = bins, shared, local_bin
        count = local_bin.size
        self.sum_local = matrix(local_bin, np.arange(count), (bins, count))
        # The local parameters that share a bin, each with itself too.
        order = np.argsort(local_bin, kind="stable")
        first = np.searchsorted(local_bin[order], local_bin)
        sharing = np.bincount(local_bin, minlength=bins)[local_bin]
        one = np.arange(count).repeat(sharing)
        place = np.arange(one.size) - (np.cumsum(sharing) - sharing)[one]
        two = order[first[one] + place]
        self.local_pairs = one, two

    @property
    @abstractmethod
    def work(self) -> int:
        """Roughly the numbers computed for one expansion: a measure of time that no clock moves."""

    def cancellation(self, theta: Floats) -> Floats:
        """[bin, slot, batch]: the yield taken away by samples that nuisances have made negative."""
        return np.zeros((self.bins, 1, theta.shape[1]))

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
    shared: Floats  # [bin, shared parameter, batch]
    local: Floats  # [local parameter, batch]

    @abstractmethod
    def diagonal(self, weights: Floats) -> Floats:
        """Roughly the diagonal of `hessian` in the shared parameters, for the whole batch."""

    @abstractmethod
    def hessian(self, weights: Floats, i: int) -> Matrix:
        """The second derivatives of weights . rate at point i."""

    def forward(self, step: Floats) -> Floats:
        """J step."""
        split = self.model.shared
        change: Floats = np.einsum("bpn,pn->bn", self.shared, step[:split])
        if self.local.size:
            change += self.model.sum_local @ (self.local * step[split:])
        return change

    def backward(self, weights: Floats) -> Floats:
        """J^T weights."""
        shared = np.einsum("bpn,bn->pn", self.shared, weights)
        return np.concatenate([shared, self.local * weights[self.model.local_bin]])

    def gram(self, weights: Floats, i: int, k: int) -> Matrix:
        """J(point i)^T diag(weights) J(point k)."""
        where = self.model.local_bin
        left, right = self.shared[:, :, i] * weights[:, None], self.shared[:, :, k]
        left_local, right_local = self.local[:, i] * weights[where], self.local[:, k]
        one, two = pairs = self.model.local_pairs
        upper, lower = left[where].T * right_local, left_local[:, None] * right[where]
        return arrow(left.T @ right, upper, lower, pairs, left_local[one] * right_local[two])
