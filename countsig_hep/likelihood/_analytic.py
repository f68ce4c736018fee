"""Rates of the seven built-in modifier types, with analytic first and second derivatives.

A cell is one sample in one bin, and a bin's rate is the sum of its cells:

    cell = (nominal + sum_p [odd_p alpha_p + even_p e(alpha_p)]) * prod_f factor_f(theta)

The sum holds the histosys, with pyhf's interpolation e. Each factor is a normsys or a parameter
itself, and depends on one parameter, so its part of a derivative is cell * factor' / factor. In
a dialect, a morphed template (`_morphs`) stands in the place of the nominal.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.likelihood._buffers import Buffers
from countsig_hep.likelihood._corners import Corners
from countsig_hep.likelihood._interpolation import (
    Factors,
    Normsys,
    even_derivatives,
    histosys_terms,
)
from countsig_hep.likelihood._matrices import Arrow, Matrix, matrix
from countsig_hep.likelihood._morphs import Morphed, MorphTable
from countsig_hep.likelihood._rates import (
    ZERO_FACTOR,
    ZERO_FACTOR_SINGLE,
    Expansion,
    Rates,
    require_dense_size,
)
from countsig_hep.likelihood._tables import Shifts, Tables


class TabledRates(Rates):
    """Rates that follow from `tables`, whole or in blocks."""

    approximate: "TabledRates | None" = None  # once a `Likelihood` has needed them

    def __init__(self, tables: Tables, shared: int, local_bin: Ints, dtype: Any) -> None:
        super().__init__(len(tables.nominal), shared, local_bin, dtype)
        self.tables = tables
        self.shift_code = tables.shift_code
        self.sample_names = tables.sample_names

    @abstractmethod
    def sharp(self, theta: Floats) -> Floats:
        """The rates without the rounding of a floor's corner."""

    def cancellation(self, theta: Floats) -> Floats:
        tables = self.tables
        varies = tables.shifts is not None or tables.log_shifts is not None or tables.hi.size
        # In a dialect the floor has the last word on what is physical.
        if tables.tool or not varies:
            return super().cancellation(theta)
        # A negative scale factor is meant, as for a deficit; a negative interpolation is not.
        theta = theta.copy()
        theta[tables.linear] = np.abs(theta[tables.linear])
        lost: Floats = np.maximum(-self.cells(theta), 0) * (tables.nominal >= 0)[:, :, None]
        return lost


def _dense(shifts: Shifts | None, tables: Tables) -> Floats | None:
    """[odd or even, bin, slot, shared parameter]; None if no shared parameter has a shift."""
    if shifts is None:
        return None
    wide = shifts.parameter < tables.shared
    if not wide.any():
        return None
    dense = np.zeros((2, tables.nominal.size, tables.shared))
    dense[:, shifts.cell[wide], shifts.parameter[wide]] = shifts.odd[wide], shifts.even[wide]
    return dense.reshape(2, *tables.nominal.shape, -1)


class AnalyticRates(TabledRates):
    """Dense in the shared parameters. The local ones are factors, and then symmetric shifts."""

    def __init__(self, tables: Tables, dtype: Any = np.float64) -> None:
        require_dense_size(tables.shared)
        super().__init__(tables, tables.shared, tables.local_bin, dtype)
        bins, self.slots = tables.nominal.shape
        cells = tables.nominal.size
        self.nominal = tables.nominal.reshape(-1, 1).astype(dtype)
        self.zero = ZERO_FACTOR if dtype == np.float64 else ZERO_FACTOR_SINGLE
        # pyhf clips the samples that a channel lacks, too.
        names = {name for samples in tables.sample_names.values() for name in samples}
        self.absent = (len(names) - self.slots) * max(tables.clip_sample or 0, 0)

        # [odd or even, bin, slot, parameter], with the slots of the log shifts after the others.
        plain, logarithmic = _dense(tables.shifts, tables), _dense(tables.log_shifts, tables)
        self.has_shifts, self.has_log_shifts = plain is not None, logarithmic is not None
        kinds = [table for table in (plain, logarithmic) if table is not None]
        self.shifts = np.concatenate(kinds, axis=2, dtype=dtype) if kinds else None
        self.morphs = None if tables.morphs is None else MorphTable(tables, dtype)
        self.watched_corners = self.morphs.watched.size if self.morphs else 0
        self.normsys = Normsys(
            tables.norm_code, tables.norm_parameter, tables.hi, tables.lo, dtype, tables.norm_slope
        )
        self.parameter = np.concatenate([tables.norm_parameter, tables.linear])
        factors, norms = self.parameter.size, tables.hi.size
        self.acts = matrix(tables.cell, tables.factor, (cells, factors), dtype)
        self.norm_acts, self.linear_acts = self.acts[:, :norms].T, self.acts[:, norms:]
        self.to_parameter = matrix(
            tables.norm_parameter, np.arange(norms), (self.shared, norms), dtype
        )

        # A term is the part of one bin's rate that one factor scales.
        keys = tables.cell // self.slots * factors + tables.factor
        keys, term = np.unique(keys, return_inverse=True)
        term_bin, self.term_factor = np.divmod(keys, max(factors, 1))
        self.sum_terms = matrix(term, tables.cell, (keys.size, cells), dtype)
        # The terms of one parameter in one bin make an entry of the Jacobian; local ones come last.
        keys, entry = np.unique(
            self.parameter[self.term_factor] * bins + term_bin, return_inverse=True
        )
        self.sum_entries = matrix(entry, np.arange(entry.size), (keys.size, entry.size), dtype)
        self.entry_parameter, self.entry_bin = np.divmod(keys[keys < self.shared * bins], bins)

        wide = self.parameter[tables.factor] < self.shared
        self.shared_cell, self.shared_factor = tables.cell[wide], tables.factor[wide]
        local = self.parameter[tables.factor[~wide]] - self.shared
        self.local_factors = int(np.count_nonzero(tables.linear >= self.shared))
        self.local_acts = matrix(local, tables.cell[~wide], (self.local_factors, cells), dtype)
        # [local shift, cell]: the change of the cell over one unit of that parameter.
        self.local_shifts = None
        if tables.shifts is not None and (count := self.local_bin.size - self.local_factors):
            cell, parameter, odd, _ = tables.shifts.take(tables.shifts.parameter >= self.shared)
            rows = parameter - self.shared - self.local_factors
            self.local_shifts = matrix(rows, cell, (count, cells), dtype, odd)

    @cached_property
    def pair_acts(self) -> Matrix | None:
        """For each pair of local parameters, the product of their entries in each cell.

        None if no local factor shares a cell with another local parameter.
        """
        acts = sparse.csr_array(self.local_acts)
        factors_in_cell = acts.sum(axis=0)
        if self.local_shifts is not None:
            acts = sparse.csr_array(sparse.vstack([acts, sparse.csr_array(self.local_shifts)]))
        if not np.any(factors_in_cell * ((acts != 0).sum(axis=0) > 1)):
            return None
        one, two = self.local_pairs
        return acts[one].multiply(acts[two])

    @property
    def work(self) -> int:
        return self.memory + self.tables.cell.size + 2 * self.tables.hi.size

    @property
    def memory(self) -> int:
        shifts = self.local_bin.size - self.local_factors
        morphs = self.morphs.work if self.morphs else 0
        cells = self.bins * (self.shared + 8 * self.slots)
        return int(cells + self.tables.hi.size + shifts + morphs)

    def __call__(self, theta: Floats) -> Floats:
        return self.expand(theta).rate

    def expand(self, theta: Floats, buffers: Buffers | None = None) -> "Derivatives":
        return Derivatives(self, theta.astype(self.dtype, copy=False), buffers or Buffers())

    def sharp(self, theta: Floats) -> Floats:
        return Derivatives(self, theta, Buffers(), sharp=True).rate

    def cells(self, theta: Floats) -> Floats:
        return np.asarray(self.expand(theta).cell).reshape(self.bins, self.slots, -1)

    def sample_yields(self, theta: Floats) -> Floats:
        return np.asarray(self.expand(theta).sample_yields).reshape(self.bins, self.slots, -1)


class Derivatives(Expansion):
    """The rates at once, and each derivative when it is first asked for."""

    model: AnalyticRates

    def __init__(
        self, model: AnalyticRates, theta: Floats, buffers: Buffers, sharp: bool = False
    ) -> None:
        self.model, self.theta, self.buffers = model, theta, buffers
        tables, batch = model.tables, theta.shape[1]
        self.linear = theta[tables.linear]
        self.linear[self.linear == 0] = model.zero
        self.norms: Factors | None = model.normsys(theta) if tables.hi.size else None

        # Factors are multiplied as logarithms, which makes it one matrix product.
        logs = model.linear_acts @ np.log(np.abs(self.linear))
        signs: list[tuple[Matrix, Bools | None]] = [(model.linear_acts, self.linear < 0)]
        if self.norms is not None:
            logs += model.norm_acts.T @ self.norms.log
            signs.append((model.norm_acts.T, self.norms.negative))
        self.morphed = Morphed(model.morphs, theta, sharp) if model.morphs else None
        base = self.morphed.content if self.morphed else model.nominal
        if model.shifts is not None:
            odd, even = histosys_terms(model.shift_code, theta[: model.shared])
            flat = model.shifts.reshape(2, -1, model.shared)
            shift = (flat[0] @ odd + flat[1] @ even).reshape(model.bins, -1, batch)
            if model.has_shifts:
                base = base + shift[:, : model.slots].reshape(-1, batch)
            if model.has_log_shifts:
                logs += shift[:, -model.slots :].reshape(-1, batch)
        if model.local_shifts is not None:
            base = base + model.local_shifts.T @ theta[model.shared + model.local_factors :]
        self.product = np.exp(logs, out=logs)
        for acts, negative in signs:
            if negative is not None and negative.any():
                self.product *= 1 - 2 * ((acts @ negative.astype(model.dtype)).astype(np.int8) & 1)
        self.cell = kept = base * self.product

        if tables.clip_sample is not None:
            kept = np.maximum(self.cell, tables.clip_sample)
            self._freeze(self.cell < tables.clip_sample)
        self.sample_yields = kept  # `cell` is 0 wherever a sample or its bin is clipped
        self.rate = kept.reshape(model.bins, model.slots, batch).sum(axis=1) + model.absent
        if tables.clip_bin is not None:
            self._freeze(np.repeat(self.rate < tables.clip_bin, model.slots, axis=0))
            self.rate = np.maximum(self.rate, tables.clip_bin)

    def _freeze(self, clipped: Any) -> None:
        """A clipped cell is constant: it counts in the sum and not in the derivatives."""
        self.cell, self.product = self.cell * ~clipped, self.product * ~clipped

    @cached_property
    def _log_slope(self) -> Floats:
        """[factor, batch]: factor' / factor."""
        if self.norms is None:
            return 1 / self.linear
        return np.concatenate([self.norms.slope, 1 / self.linear])

    @cached_property
    def _terms(self) -> Floats:
        return np.asarray(self.model.sum_terms @ self.cell)

    @cached_property
    def _entries(self) -> Floats:
        model = self.model
        return np.asarray(model.sum_entries @ (self._log_slope[model.term_factor] * self._terms))

    @cached_property
    def _even_derivatives(self) -> tuple[Floats, Floats]:
        return even_derivatives(self.model.shift_code, self.theta[: self.model.shared])

    @cached_property
    def _shift_weights(self) -> Floats:
        """[bin, slot, batch]: a shift counts with the cell's factors, a log shift with the cell."""
        model, grid = self.model, (self.model.bins, self.model.slots, -1)
        kinds = (model.has_shifts, self.product), (model.has_log_shifts, self.cell)
        parts = [weight.reshape(grid) for present, weight in kinds if present]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _shifted(self, part: int, buffer: str) -> Floats:
        """[bin, batch, parameter]: the odd (0) or even (1) shifts of the rates."""
        model = self.model
        out = self.buffers.get(buffer, (model.bins, self.theta.shape[1], model.shared), model.dtype)
        if model.shifts is None:
            out.fill(0)
            return out
        return np.matmul(self._shift_weights.transpose(0, 2, 1), model.shifts[part], out=out)

    def _plus_entries(self, table: Floats, entries: Floats) -> Floats:
        model = self.model
        table[model.entry_bin, :, model.entry_parameter] += entries[: model.entry_bin.size]
        return table.transpose(1, 0, 2)

    @cached_property
    def jacobian(self) -> Floats:
        if self.morphed and self.model.shifts is None:
            out = self.morphed.jacobian(self.product, self.buffers)
            return self._plus_entries(out, self._entries)
        out = self._shifted(1, "jacobian")
        if self.model.shifts is not None:
            out *= np.ascontiguousarray(self._even_derivatives[0].T)
            out += self._shifted(0, "scratch")
        if self.morphed:
            out += self.morphed.jacobian(self.product, self.buffers)
        return self._plus_entries(out, self._entries)

    @cached_property
    def local(self) -> Floats:
        of_factors = self._entries[self.model.entry_bin.size :]
        if self.model.local_shifts is None:
            return of_factors
        return np.concatenate([of_factors, self.model.local_shifts @ self.product])

    def slope(self, parameter: int) -> Floats:
        model, factor = self.model, np.searchsorted(self.model.tables.linear, parameter)
        scaled = model.linear_acts @ (np.arange(len(self.linear)) == factor)
        cells = (self.cell * scaled[:, None]).reshape(model.bins, model.slots, -1)
        return np.asarray(cells.sum(axis=1) / self.linear[factor])

    def _on_even_shifts(self, weights: Floats) -> Floats:
        model = self.model
        assert model.shifts is not None
        weighted = (self._shift_weights * weights[:, None]).reshape(-1, weights.shape[1])
        return np.asarray(model.shifts[1].reshape(-1, model.shared).T @ weighted)

    def _on_norms(self, weights: Floats, sizes: Floats) -> Floats:
        """For each parameter, the weighted sum of the cells that it scales, times the `sizes`."""
        model = self.model
        weighted = self.cell * np.repeat(weights, model.slots, axis=0)
        return np.asarray(model.to_parameter @ ((model.norm_acts @ weighted) * sizes))

    def _on_contents(self, weights: Floats) -> Floats:
        """[cell, batch]: the derivative of weights . rate in each morphed content."""
        return np.asarray(self.product * np.repeat(weights, self.model.slots, axis=0))

    def corners(self, weights: Floats) -> Corners | None:
        return self.morphed.corners(self._on_contents(weights)) if self.morphed else None

    def watch_corners(self, earlier: Floats | None) -> Floats:
        return self.morphed.watch_corners(earlier) if self.morphed else super().watch_corners(None)

    def floored(self) -> tuple[Floats, Floats]:
        if not self.morphed:
            return super().floored()
        table = self.morphed.table
        bins = table.watched // table.slots
        sigma = np.sqrt(np.abs(self.rate[bins]) + 1)
        move = np.abs(self.product[table.watched]) * table.watched_size / sigma
        return 1 - self.morphed.slope[table.watched], move

    def held_back(self, weights: Floats, step: Floats) -> Floats | float:
        return self.morphed.held_back(self._on_contents(weights), step) if self.morphed else 0.0

    def diagonal(self, weights: Floats) -> Floats:
        if self.model.shifts is None:
            out = np.zeros_like(self.theta[: self.model.shared])
        else:
            out = self._on_even_shifts(weights) * self._even_derivatives[1]
        if self.norms is not None:
            out += self._on_norms(weights, self.norms.curvature)
        if self.morphed:
            out += self.morphed.even_pull(self._on_contents(weights), times_curvature=True)
        return out

    def hessian(self, weights: Floats, i: int, corners: bool = False) -> Matrix:
        return self.hessian_arrow(weights, i, corners).matrix()

    def hessian_arrow(self, weights: Floats, i: int, corners: bool = False) -> Arrow:
        model, split = self.model, self.model.shared
        by_cell = np.repeat(weights, model.slots)
        weighted, slopes = by_cell * self.cell[:, i], self._log_slope[:, i]
        scale = by_cell * self.product[:, i]
        logs = np.zeros((by_cell.size, split))
        logs[model.shared_cell, model.parameter[model.shared_factor]] = slopes[model.shared_factor]

        # `first` holds the first derivatives of the weighted cells; factors then act on those.
        first = logs * weighted[:, None]
        block, diagonal = first.T @ logs, np.zeros(split)
        block.flat[:: split + 1] = 0
        if self.norms is not None:
            diagonal += model.to_parameter @ (
                model.norm_acts @ weighted * self.norms.curvature[:, i]
            )
        if model.shifts is not None:
            odd, even = model.shifts.reshape(2, -1, split)
            slope, curvature = (part[:, i] for part in self._even_derivatives)
            moved = (odd + even * slope) * scale[:, None]
            cross = moved.T @ logs
            block += cross + cross.T
            diagonal += scale @ even * curvature
            first += moved
        if self.morphed:
            content_slopes, of_morphs = self.morphed.derivatives(scale, i, corners)
            moved = content_slopes * scale[:, None]
            cross = moved.T @ logs
            block += cross + cross.T + of_morphs
            first += moved
        block.flat[:: split + 1] += diagonal
        inverse = slopes[slopes.size - model.local_factors :]
        mixed = model.local_acts @ first * inverse[:, None]
        if model.local_shifts is not None:
            mixed = np.concatenate([mixed, model.local_shifts @ (logs * scale[:, None])])
            inverse = np.r_[inverse, np.ones(model.local_shifts.shape[0])]
        one, two = pairs = model.local_pairs
        values = np.zeros(one.size)
        if model.pair_acts is not None:
            # Two factors act on the whole cell, a factor on a shift, and a shift on nothing.
            factors = (one < model.local_factors).astype(int) + (two < model.local_factors)
            sums = np.choose(factors, [values, model.pair_acts @ scale, model.pair_acts @ weighted])
            values = sums * inverse[one] * inverse[two] * (one != two)
        return Arrow(block, mixed.T, mixed, pairs, values)

    def _norm_variation(self, part: int) -> Floats:
        """[normsys, batch]: its odd (0) or even (1) variation, relative to its present value."""
        assert self.norms is not None
        return np.asarray(self.model.normsys.variations[part] * np.exp(-self.norms.log))

    def even_pull(self, weights: Floats) -> Floats:
        out = np.zeros_like(self.theta[: self.model.shared])
        if self.model.shifts is not None:
            out += self._on_even_shifts(weights)
        if self.norms is not None:
            out += self._on_norms(weights, self._norm_variation(1))
        if self.morphed:
            out += self.morphed.even_pull(self._on_contents(weights))
        return out

    def variation(self, part: int) -> Floats:
        model, table = self.model, self._shifted(part, f"variation {part}")
        if self.morphed:
            table += self.morphed.variation(self.product, part, self.buffers)
        if self.norms is None:
            return table.transpose(1, 0, 2)
        sizes = np.concatenate([self._norm_variation(part), np.zeros_like(self.linear)])
        entries = model.sum_entries @ (sizes[model.term_factor] * self._terms)
        return self._plus_entries(table, entries)
