"""Rates of the seven built-in modifier types, with analytic first and second derivatives."""

from typing import Any

import numpy as np
from scipy import sparse

from countsig_hep.core import Floats, Model
from countsig_hep.likelihood._buffers import Buffers
from countsig_hep.likelihood._interpolation import Normsys, histosys
from countsig_hep.likelihood._rates import Expansion, Rates, matrix
from countsig_hep.likelihood._tables import Tables, interpolation_code
from countsig_hep.likelihood._tolerances import ZERO_FACTOR


class AnalyticRates(Rates):
    def __init__(self, pdf: Model, tables: Tables) -> None:
        bins, self.slots = tables.nominal.shape
        super().__init__(bins, tables.shared, tables.local_bin)
        self.tables, cells = tables, tables.nominal.size
        self.clip_sample = pdf.main_model.clip_sample_data
        self.clip_bin = pdf.main_model.clip_bin_data
        # pyhf clips the samples that a channel lacks, too.
        self.absent = (len(pdf.config.samples) - self.slots) * max(self.clip_sample or 0, 0)

        self.shift_code = interpolation_code(pdf, "histosys")
        self.shifts = tables.shifts.reshape(cells, -1)
        self.shifts_by_bin = self.shifts.reshape(bins, self.slots, -1).transpose(0, 2, 1).copy()
        self.norm_parameter = tables.norm_parameter
        self.normsys = Normsys(
            interpolation_code(pdf, "normsys"), self.norm_parameter, tables.hi, tables.lo
        )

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
        self.norm_acts = self.acts[:, :count].T
        self.to_parameter = matrix(self.norm_parameter, np.arange(count), (self.shared, count))
        wide = self.parameter[tables.factor] < self.shared
        self.shared_cell, self.shared_factor = tables.cell[wide], tables.factor[wide]
        self.local_acts = matrix(
            self.parameter[tables.factor[~wide]] - self.shared,
            tables.cell[~wide],
            (self.local_bin.size, cells),
        )
        self.locals_overlap = np.bincount(tables.cell[~wide], minlength=1).max() > 1

    def __call__(self, theta: Floats) -> Floats:
        return _Cells(self, theta, derivatives=False).rate

    def expand(self, theta: Floats, buffers: Buffers | None = None) -> Expansion:
        return _Derivatives(self, theta, buffers or Buffers())


class _Cells:
    """The rates and the intermediate results that their derivatives use."""

    def __init__(self, model: AnalyticRates, theta: Floats, derivatives: bool) -> None:
        tables, grid = model.tables, (model.bins, model.slots, theta.shape[1])
        linear = theta[tables.linear]
        linear[linear == 0] = ZERO_FACTOR
        factor, self.log_slope = linear, 1 / linear
        if model.norm_parameter.size:
            norm, *relative = model.normsys(theta, derivatives)
            factor = np.concatenate([norm, linear])
            if derivatives:
                self.log_slope = np.concatenate([relative[0], self.log_slope])
                self.norm_curvature = relative[1]
        self.product = np.exp(model.acts @ np.log(np.abs(factor)))
        if (negative := factor < 0).any():
            self.product *= 1 - 2 * ((model.acts @ negative.astype(float)).astype(np.intp) & 1)

        base = tables.nominal.reshape(-1, 1)
        if tables.shift_parameter.size:
            odd, even, self.even_slope, self.even_curvature = histosys(
                model.shift_code, theta[tables.shift_parameter]
            )
            base = base + model.shifts @ np.concatenate([odd, even])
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


class _Derivatives(_Cells, Expansion):
    model: AnalyticRates

    def __init__(self, model: AnalyticRates, theta: Floats, buffers: Buffers) -> None:
        super().__init__(model, theta, derivatives=True)
        self.model, batch, dense = model, theta.shape[1], model.bins * model.shared
        terms = (model.sum_terms @ self.cell) * self.log_slope[model.term_factor]
        jacobian = model.to_jacobian @ terms
        self.shared = jacobian[:dense].reshape(model.bins, model.shared, batch)
        self.local = jacobian[dense:]
        if count := model.tables.shift_parameter.size:
            product = self.product.reshape(model.bins, model.slots, batch)
            scaled = buffers.get("shifts", model.bins, 2 * count, batch)
            np.matmul(model.shifts_by_bin, product, out=scaled)
            self.even = scaled[:, count:]
            slope = buffers.get("shift slopes", model.bins, count, batch)
            np.multiply(self.even, self.even_slope, out=slope)
            slope += scaled[:, :count]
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

    def hessian(self, weights: Floats, i: int) -> Floats:
        model, tables, split = self.model, self.model.tables, self.model.shared
        by_cell = np.repeat(weights, model.slots)
        weighted, slopes = by_cell * self.cell[:, i], self.log_slope[:, i]
        logs = np.zeros((by_cell.size, split))
        logs[model.shared_cell, model.parameter[model.shared_factor]] = slopes[model.shared_factor]

        # `first` holds the first derivatives of the weighted cells; factors then act on those.
        first = logs * weighted[:, None]
        out = np.zeros((split + model.local_bin.size,) * 2)
        block = out[:split, :split]
        block += first.T @ logs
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
        if model.local_bin.size:
            inverse = slopes[-model.local_bin.size :, None]
            out[split:, :split] = model.local_acts @ first * inverse
            out[:split, split:] = out[split:, :split].T
            if model.locals_overlap:
                acts = sparse.csr_array(model.local_acts)
                out[split:, split:] = ((acts * weighted) @ acts.T).toarray() * inverse * inverse.T
                np.fill_diagonal(out[split:, split:], 0)
        return out
