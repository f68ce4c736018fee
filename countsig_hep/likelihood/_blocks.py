"""The rates of a large model, as those of its blocks of bins side by side (`_partition`).

Each block is a small dense model of its own. So time and memory grow as the number of blocks.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.likelihood._analytic import AnalyticRates, Derivatives, TabledRates
from countsig_hep.likelihood._buffers import Buffers
from countsig_hep.likelihood._matrices import Matrix, assembled
from countsig_hep.likelihood._partition import BlockTables, partition
from countsig_hep.likelihood._rates import Expansion, require_dense_size
from countsig_hep.likelihood._tables import Tables

# One block at a time is in the cache, so a batch need not shrink further with more blocks.
_MOST_MEMORY = 40_000


def rates_of(tables: Tables, dtype: Any = np.float64) -> TabledRates:
    """In blocks, if that pays."""
    parts = partition(tables)
    return AnalyticRates(tables, dtype) if parts is None else BlockRates(tables, parts, dtype)


class Block(NamedTuple):
    """Its `parameters` are places in the whole model: the `common`, the `own` and the `local`."""

    bins: slice
    parameters: Ints
    common: Ints
    own: Ints
    local: Ints
    rates: AnalyticRates

    @property
    def shared(self) -> Ints:
        """The columns of its Jacobian."""
        return self.parameters[: self.rates.shared]


class BlockRates(TabledRates):
    """Its local parameters are the blocks' affair, so to its users all parameters are shared."""

    def __init__(self, tables: Tables, parts: list[BlockTables], dtype: Any = np.float64) -> None:
        size = tables.shared + tables.local_bin.size
        super().__init__(tables, size, np.empty(0, dtype=np.intp), dtype)
        self.blocks = []
        for bins, parameters, common, own_tables in parts:
            with_others, own, local = np.split(parameters, [common, own_tables.shared])
            rates = AnalyticRates(own_tables, dtype)
            self.blocks.append(Block(bins, parameters, with_others, own, local, rates))
            self.own_bin[local] = bins.start + own_tables.local_bin
        self.common = np.unique(np.concatenate([block.common for block in self.blocks]))
        require_dense_size(self.common.size)
        self.watched_corners = sum(block.rates.watched_corners for block in self.blocks)

    @property
    def work(self) -> int:
        return sum(block.rates.work for block in self.blocks)

    @property
    def memory(self) -> int:
        sizes = [block.rates.memory for block in self.blocks]
        return max(*sizes, min(sum(sizes), _MOST_MEMORY))

    def __call__(self, theta: Floats) -> Floats:
        return np.concatenate([block.rates(theta[block.parameters]) for block in self.blocks])

    def sharp(self, theta: Floats) -> Floats:
        return np.concatenate([block.rates.sharp(theta[block.parameters]) for block in self.blocks])

    def cells(self, theta: Floats) -> Floats:
        return np.concatenate([block.rates.cells(theta[block.parameters]) for block in self.blocks])

    def sample_yields(self, theta: Floats) -> Floats:
        parts = [block.rates.sample_yields(theta[block.parameters]) for block in self.blocks]
        return np.concatenate(parts)

    def expand(self, theta: Floats, buffers: Buffers | None = None) -> "BlockExpansion":
        return BlockExpansion(self, theta, buffers or Buffers())

    def single_moves(self, theta: Floats, parameters: Ints, values: Floats) -> Matrix:
        return self._moves(AnalyticRates.single_moves, 1, theta, parameters, values)

    def sample_moves(self, theta: Floats, parameters: Ints, values: Floats) -> Matrix:
        slots = self.tables.nominal.shape[1]
        return self._moves(AnalyticRates.sample_moves, slots, theta, parameters, values)

    def _moves(
        self,
        of_block: Callable[..., Matrix],
        rows_per_bin: int,
        theta: Floats,
        parameters: Ints,
        values: Floats,
    ) -> Matrix:
        place = np.empty(self.shared, dtype=np.intp)
        rows = np.arange(self.bins * rows_per_bin).reshape(self.bins, -1)
        pieces = []
        for block in self.blocks:
            place[:] = -1
            place[block.parameters] = np.arange(block.parameters.size)
            moves = np.flatnonzero(place[parameters] >= 0)
            own_theta = theta[block.parameters]
            changes = of_block(block.rates, own_theta, place[parameters[moves]], values[moves])
            pieces.append((changes, rows[block.bins].ravel(), moves))
        return assembled(pieces, shape=(rows.size, parameters.size))


class BlockExpansion(Expansion):
    """`parts` has each block with its own expansion."""

    model: BlockRates

    def __init__(self, model: BlockRates, theta: Floats, buffers: Buffers) -> None:
        self.model = model
        self.parts = [
            (block, block.rates.expand(theta[block.parameters], buffers.part(i)))
            for i, block in enumerate(model.blocks)
        ]
        self.rate = np.concatenate([point.rate for _, point in self.parts])

    @cached_property
    def jacobian(self) -> Floats:
        raise NotImplementedError("a model in blocks has no dense Jacobian: use its `parts`")

    def variation(self, part: int) -> Floats:
        raise NotImplementedError("a model in blocks has no dense variations: use its `parts`")

    def _summed(self, term: Callable[[Block, Derivatives], Floats], like: Floats) -> Floats:
        """[parameter, batch]: the sum of each block's term over its leading parameters."""
        total = np.zeros((self.model.shared, like.shape[1]), like.dtype)
        for block, point in self.parts:
            values = term(block, point)
            total[block.parameters[: len(values)]] += values
        return total

    def backward(self, weights: Floats) -> Floats:
        return self._summed(lambda block, point: point.backward(weights[block.bins]), weights)

    def diagonal(self, weights: Floats) -> Floats:
        return self._summed(lambda block, point: point.diagonal(weights[block.bins]), weights)

    def even_pull(self, weights: Floats) -> Floats:
        return self._summed(lambda block, point: point.even_pull(weights[block.bins]), weights)

    def square_sums(self, parameters: Ints, weights: Floats) -> Floats:
        total = np.zeros((parameters.size, weights.shape[1]))
        row = np.full(self.model.shared, -1)
        row[parameters] = np.arange(parameters.size)
        for block, point in self.parts:
            rows = row[block.shared]
            columns = np.flatnonzero(rows >= 0)
            total[rows[columns]] += point.square_sums(columns, weights[block.bins])
        return total

    def forward(self, step: Floats) -> Floats:
        return np.concatenate(
            [point.forward(step[block.parameters]) for block, point in self.parts]
        )

    def column(self, parameter: int) -> Floats:
        out = np.zeros_like(self.rate)
        for block, point in self.parts:
            for place in np.flatnonzero(block.shared == parameter).tolist():
                out[block.bins] = point.column(place)
        return out

    def slope(self, parameter: int) -> Floats:
        out = np.zeros_like(self.rate)
        for block, point in self.parts:
            linear = block.rates.tables.linear
            for place in linear[block.parameters[linear] == parameter].tolist():
                out[block.bins] = point.slope(place)
        return out

    def rows(self, bins: Ints, i: int) -> Floats:
        out = np.zeros((bins.size, self.model.shared))
        for block, point in self.parts:
            inside = np.flatnonzero((block.bins.start <= bins) & (bins < block.bins.stop))
            if inside.size:
                own_rows = point.rows(bins[inside] - block.bins.start, i)
                out[np.ix_(inside, block.parameters)] = own_rows
        return out

    def pattern(self, points: Bools) -> tuple[Ints, Ints]:
        bins, parameters = [], []
        for block, point in self.parts:
            own_bins, own_parameters = point.pattern(points)
            bins.append(block.bins.start + own_bins)
            parameters.append(block.parameters[own_parameters])
        return np.concatenate(bins), np.concatenate(parameters)

    def _square(self, term: Callable[[Block, Derivatives], Matrix]) -> Matrix:
        pieces = [
            (term(block, point), block.parameters, block.parameters) for block, point in self.parts
        ]
        return assembled(pieces, shape=(self.model.shared, self.model.shared))

    def hessian(self, weights: Floats, i: int, corners: bool = False) -> Matrix:
        return self._square(lambda block, point: point.hessian(weights[block.bins], i, corners))

    def watch_corners(self, earlier: Floats | None) -> Floats:
        states = []
        first = 0
        for block, point in self.parts:
            own = slice(first, first + block.rates.watched_corners)
            states.append(point.watch_corners(None if earlier is None else earlier[:, own]))
            first = own.stop
        return np.concatenate(states, axis=1)

    def floored(self) -> tuple[Floats, Floats]:
        stopped, moves = zip(*(point.floored() for _, point in self.parts), strict=True)
        return np.concatenate(stopped), np.concatenate(moves)

    def held_back(self, weights: Floats, step: Floats) -> Floats | float:
        return sum(
            point.held_back(weights[block.bins], step[block.shared]) for block, point in self.parts
        )

    def gram(self, weights: Floats, i: int, k: int) -> Matrix:
        return self._square(lambda block, point: point.gram(weights[block.bins], i, k))
