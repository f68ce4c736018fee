"""Rates of the seven built-in modifier types, with analytic first and second derivatives."""

from typing import Any

import numpy as np
from scipy import sparse

from countsig_hep.core import Floats
from countsig_hep.likelihood._buffers import Buffers
from countsig_hep.likelihood._interpolation import Factors, Normsys, histosys
from countsig_hep.likelihood._matrices import Matrix, arrow
from countsig_hep.likelihood._rates import Expansion, Rates, matrix
from countsig_hep.likelihood._tables import Tables
from countsig_hep.likelihood._tolerances import ZERO_FACTOR


class AnalyticRates(Rates):
    def __init__(self, tables: Tables) -> None:
        bins, self.slots = tables.nominal.shape
        super().__init__(bins, tables.shared, tables.local_bin)
        self.tables, cells = tables, tables.nominal.size
        self.clip_sample, self.clip_bin = tables.clip_sample, tables.clip_bin
        # pyhf clips the samples that a channel lacks, too.
        names = {name for samples in tables.sample_names.values() for name in samples}
        self.absent = (len(names) - self.slots) * max(self.clip_sample or 0, 0)

        self.shift_code = tables.shift_code
        self.shifts = tables.shifts.reshape(cells, -1)
        self.log_shifts = (
            None if tables.log_shifts is None else tables.log_shifts.reshape(cells, -1)
        )
        # A shift's slope is weighted by the cell's factors, and a log shift's by the whole cell.
        both = [tables.shifts] if tables.log_shifts is None else [tables.shifts, tables.log_shifts]
        stacked = np.concatenate(both, axis=1).reshape(bins, len(both) * self.slots, -1)
        self.shifts_by_bin = stacked.transpose(0, 2, 1).copy()
        self.norm_parameter = tables.norm_parameter
        self.normsys = Normsys(tables.norm_code, self.norm_parameter, tables.hi, tables.lo)

        self.parameter = np.concatenate([self.norm_parameter, tables.linear])
        factors = self.parameter.size
        self.acts = matrix(tables.cell, tables.factor, (cells, factors))
        # A term is the part of one bin's rate that one factor scales.
        keys = tables.cell // self.slots * factors + tables.factor
        keys, term = np.unique(keys, return_inverse=True)
        term_bin, self.term_factor = np.divmod(keys, max(factors, 1))
        self.sum_terms = matrix(term, tables.cell, (keys.size, cells))
        parameter, dense = self.parameter[self.term_factor], bins * self.shared
        place = np.where(
            parameter < self.shared,
            term_bin * self.shared + parameter,
            dense + parameter - self.shared,
        )
        self.to_jacobian = matrix(
            place, np.arange(keys.size), (dense + self.local_bin.size, keys.size)
        )
        count = self.norm_parameter.size
        self.norm_acts, self.linear_acts = self.acts[:, :count].T, self.acts[:, count:]
        self.to_parameter = matrix(self.norm_parameter, np.arange(count), (self.shared, count))
        wide = self.parameter[tables.factor] < self.shared
        self.shared_cell, self.shared_factor = tables.cell[wide], tables.factor[wide]
        self.local_acts = matrix(
            self.parameter[tables.factor[~wide]] - self.shared,
            tables.cell[~wide],
            (self.local_bin.size, cells),
        )
        # For each pair of local parameters, the cells that both scale.
        self.pair_acts = None
        if np.bincount(tables.cell[~wide], minlength=1).max() > 1:
            acts, (one, two) = sparse.csr_array(self.local_acts), self.local_pairs
            self.pair_acts = acts[one].multiply(acts[two])

    @property
    def work(self) -> int:
        return int(
            self.bins * (self.shared + 8 * self.slots)
            + self.tables.cell.size
            + 3 * self.tables.hi.size
        )

    def cells(self, theta: Floats) -> Floats:
        """[bin, slot, batch]: each sample's yield."""
        return np.asarray(
            _Cells(self, theta, derivatives=False, buffers=Buffers()).cell.reshape(
                self.bins, self.slots, -1
            )
        )

    def cancellation(self, theta: Floats) -> Floats:
        if not (self.tables.shift_parameter.size or self.tables.hi.size):
            return super().cancellation(theta)
        # A negative scale factor is meant, as for a deficit; a negative interpolation is not.
        theta = theta.copy()
        theta[self.tables.linear] = np.abs(theta[self.tables.linear])
        return np.maximum(-self.cells(theta), 0) * (self.tables.nominal >= 0)[:, :, None]

    def __call__(self, theta: Floats) -> Floats:
        return _Cells(self, theta, derivatives=False, buffers=Buffers()).rate

    def expand(self, theta: Floats, buffers: Buffers | None = None) -> Expansion:
        return Derivatives(self, theta, buffers or Buffers())


class _Cells:
    """The rates and the intermediate results that their derivatives use."""

    def __init__(
        self, model: AnalyticRates, theta: Floats, derivatives: bool, buffers: Buffers
    ) -> None:
        tables, grid = model.tables, (model.bins, model.slots, theta.shape[1])
        # Factors are multiplied as logarithms, which makes it one sparse product.
        self.logs, self.log_slope, curvature = buffers.get(
            "factors", 3, model.parameter.size, theta.shape[1]
        )
        count, negative = tables.hi.size, None
        self.norm_curvature = curvature[:count]
        if count:
            norms = Factors(self.logs[:count], self.log_slope[:count], self.norm_curvature)
            negative = model.normsys(theta, derivatives, norms)
        linear = theta[tables.linear]
        linear[linear == 0] = ZERO_FACTOR
        self.logs[count:], self.log_slope[count:] = np.log(np.abs(linear)), 1 / linear
        self.product = np.exp(model.acts @ self.logs)
        for acts, flips in ((model.norm_acts.T, negative), (model.linear_acts, linear < 0)):
            if flips is not None and flips.any():
                self.product *= 1 - 2 * ((acts @ flips.astype(float)).astype(np.intp) & 1)

        base = tables.nominal.reshape(-1, 1)
        if tables.shift_parameter.size:
            odd, even, self.even_slope, self.even_curvature = histosys(
                model.shift_code, theta[tables.shift_parameter]
            )
            basis = np.concatenate([odd, even])
            base = base + model.shifts @ basis
            if model.log_shifts is not None:
                self.product *= np.exp(model.log_shifts @ basis)
        self.cell = kept = base * self.product

        # A clipped rate is constant: it counts in the sum and not in the derivatives.
        if model.clip_sample is not None:
            kept = np.maximum(self.cell, model.clip_sample)
            self._freeze(self.cell < model.clip_sample)
        self.rate: Floats = kept.reshape(grid).sum(axis=1) + model.absent
        if model.clip_bin is not None:
            self._freeze(np.repeat(self.rate < model.clip_bin, model.slots, axis=0))
            self.rate = np.maximum(self.rate, model.clip_bin)

    def _freeze(self, clipped: Any) -> None:
        self.cell, self.product = self.cell * ~clipped, self.product * ~clipped


class Derivatives(_Cells, Expansion):
    model: AnalyticRates

    def __init__(self, model: AnalyticRates, theta: Floats, buffers: Buffers) -> None:
        super().__init__(model, theta, derivatives=True, buffers=buffers)
        self.model, batch, dense = model, theta.shape[1], model.bins * model.shared
        self.terms = model.sum_terms @ self.cell
        term_slopes = buffers.get("term slopes", *self.terms.shape)
        np.take(self.log_slope, model.term_factor, axis=0, out=term_slopes, mode="clip")
        term_slopes *= self.terms
        jacobian = model.to_jacobian @ term_slopes
        self.shared = jacobian[:dense].reshape(model.bins, model.shared, batch)
        self.local = jacobian[dense:]
        if count := model.tables.shift_parameter.size:
            product = self.product.reshape(model.bins, model.slots, batch)
            if model.log_shifts is not None:
                product = np.concatenate([product, self.cell.reshape(product.shape)], axis=1)
            scaled = buffers.get("shifts", model.bins, 2 * count, batch)
            np.matmul(model.shifts_by_bin, product, out=scaled)
            self.odd, self.even = scaled[:, :count], scaled[:, count:]
            slope = buffers.get("shift slopes", model.bins, count, batch)
            np.multiply(self.even, self.even_slope, out=slope)
            slope += self.odd
            self.shared[:, model.tables.shift_parameter] += slope

    def diagonal(self, weights: Floats) -> Floats:
        model = self.model
        out = np.zeros(self.shared.shape[1:])
        if model.norm_parameter.size:
            weighted = self.cell * np.repeat(weights, model.slots, axis=0)
            out += model.to_parameter @ ((model.norm_acts @ weighted) * self.norm_curvature)
        if model.tables.shift_parameter.size:
            bend = np.einsum("bpn,bn->pn", self.even, weights)
            out[model.tables.shift_parameter] += bend * self.even_curvature
        return out

    def hessian(self, weights: Floats, i: int) -> Matrix:
        model, tables, split = self.model, self.model.tables, self.model.shared
        by_cell = np.repeat(weights, model.slots)
        weighted, slopes = by_cell * self.cell[:, i], self.log_slope[:, i]
        logs = np.zeros((by_cell.size, split))
        logs[model.shared_cell, model.parameter[model.shared_factor]] = slopes[model.shared_factor]

        # `first` holds the first derivatives of the weighted cells; factors then act on those.
        first = logs * weighted[:, None]
        block = first.T @ logs
        curvature = np.zeros(split)
        if model.norm_parameter.size:
            curvature += model.to_parameter @ (
                model.norm_acts @ weighted * self.norm_curvature[:, i]
            )
        np.fill_diagonal(block, curvature)
        if count := (shifting := tables.shift_parameter).size:
            odd, even = model.shifts[:, :count], model.shifts[:, count:]
            scale = by_cell * self.product[:, i]
            moved = (odd + even * self.even_slope[:, i]) * scale[:, None]
            cross = moved.T @ logs
            block[shifting] += cross
            block[:, shifting] += cross.T
            block[shifting, shifting] += scale @ even * self.even_curvature[:, i]
            first[:, shifting] += moved
        inverse = slopes[slopes.size - model.local_bin.size :]
        mixed = model.local_acts @ first * inverse[:, None]
        one, two = pairs = model.local_pairs
        values = np.zeros(one.size)
        if model.pair_acts is not None:
            values = model.pair_acts @ weighted * inverse[one] * inverse[two] * (one != two)
        return arrow(block, mixed.T, mixed, pairs, values)

    def variations(self) -> tuple[Floats, Floats]:
        """(odd, even), each [bin, shared parameter, batch], with all other parameters held.

        A rate moves by odd * alpha + even * even(alpha): exactly for a histosys, and closely for a
        normsys within one sigma.
        """
        model, tables = self.model, self.model.tables
        odd, even = np.zeros((2, *self.shared.shape))
        if tables.hi.size:
            is_norm = model.term_factor < tables.hi.size
            factor = np.where(is_norm, model.term_factor, 0)
            unscaled = self.terms * np.exp(-self.logs[factor])
            sizes = (tables.hi - tables.lo) / 2, (tables.hi + tables.lo) / 2 - 1
            for out, size in zip((odd, even), sizes, strict=True):
                summed = model.to_jacobian @ (unscaled * (size[factor] * is_norm)[:, None])
                out += summed[: model.bins * model.shared].reshape(out.shape)
        if tables.shift_parameter.size:
            odd[:, tables.shift_parameter] += self.odd
            even[:, tables.shift_parameter] += self.even
        return odd, even
