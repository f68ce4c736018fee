"""The likelihood of a pyhf model: every datum is Poisson or Gaussian around a mean."""

from dataclasses import replace
from typing import Any, SupportsInt

import numpy as np
import pyhf

from countsig_hep._arrays import Bools, Floats, Ints, checked
from countsig_hep._errors import InputError
from countsig_hep.counting._tails import half_deviance
from countsig_hep.likelihood.analytic import AnalyticRates
from countsig_hep.likelihood.numeric import NumericRates, pyhf_rates
from countsig_hep.likelihood.parameters import plain, read_parameters
from countsig_hep.likelihood.rates import Expansion, Rates
from countsig_hep.likelihood.spec import read_breaks, read_tables

# Workspaces often hold such a count in place of 0, to keep other tools from dividing by it.
NEGLIGIBLE_COUNT = 1e-6


class Likelihood:
    """Data are ordered: bins, Poisson constraints (together the `counts`), Gaussian constraints.

    The constraints of fixed parameters are constants, and are left out.
    """

    def __init__(
        self, pdf: Any, init_pars: Any = None, par_bounds: Any = None, fixed_params: Any = None
    ) -> None:
        if not isinstance(pdf, pyhf.Model):
            raise InputError(
                f"pdf must be a pyhf.Model, such as workspace.model(); got {type(pdf).__name__}"
            )
        config = pdf.config
        self.pars = read_parameters(pdf, init_pars, par_bounds, fixed_params)
        self.bins = config.nmaindata
        self.channels: dict[str, slice] = dict(config.channel_slices)
        self.breaks = {i: at for i, at in read_breaks(pdf).items() if self.pars.free[i]}
        self._read_constraints(config)

        scales = {"normfactor", "lumi", "shapefactor", "shapesys", "staterror"}
        self.curved = np.zeros(config.npars, dtype=bool)
        for name, kind in config.modifiers:
            if kind not in scales and name in config.par_map:
                self.curved[config.par_slice(name)] = True
        # Custom modifiers may bring parameters under other names.
        for name in set(config.par_order) - {name for name, _ in config.modifiers}:
            self.curved[config.par_slice(name)] = True
        self.curved &= self.pars.free
        self.bend_scale = (self.curved / np.where(self.width > 0, self.width, np.inf))[:, None]
        clips = [pdf.main_model.clip_sample_data, pdf.main_model.clip_bin_data]
        self.kinked_by_clipping = any(clip is not None for clip in clips)
        self.never_negative = any(clip is not None and clip >= 0 for clip in clips)
        with np.errstate(all="ignore"):
            self.rates = self._choose_rates(pdf)
            self._probe()

    def _read_constraints(self, config: Any) -> None:
        rows, position = [], self.bins
        free = self.pars.free
        for name in config.auxdata_order:
            paramset, start = config.param_set(name), config.par_slice(name).start
            gaussian = paramset.pdf_type == "normal"
            for i, value in enumerate(paramset.width() if gaussian else paramset.factors):
                if free[start + i]:
                    if not 0 < value < np.inf:
                        raise InputError(
                            f"the constraint on '{self.pars.names[start + i]}' needs a positive, "
                            f"finite {'sigma' if gaussian else 'factor'}; got {value}"
                        )
                    rows.append((gaussian, position + i, start + i, value))
            position += paramset.n_parameters
        kind, source, parameter, values = np.array(sorted(rows), dtype=float).reshape(-1, 4).T
        self.data_size = position
        self.source = np.concatenate([np.arange(self.bins), source]).astype(np.intp)
        self.constrained = parameter.astype(np.intp)
        self.counts = self.bins + int((kind == 0).sum())
        self.aux_slope = np.where(kind == 0, values, 1.0)[:, None]
        self.sigma = values[kind == 1, None]
        self.width = np.zeros(free.size)
        self.width[self.constrained] = np.where(kind == 0, values**-0.5, values)

    def _choose_rates(self, pdf: Any) -> Rates:
        """The analytic rates, if they are seen to be the model's own."""
        tables = read_tables(pdf)
        if tables is not None:
            rates, points = AnalyticRates(pdf, tables), self._generic_points()
            ours = rates(points)
            theirs = np.stack([pyhf_rates(pdf, point) for point in points.T], axis=1)
            tolerance = 1e-9 if pyhf.get_backend()[0].precision == "64b" else 1e-3
            scale = np.abs(tables.nominal).sum(axis=1, keepdims=True) + np.abs(ours)
            if not np.any(np.abs(ours - theirs) > tolerance * scale):
                return rates
        return NumericRates(pdf, self.breaks)

    def _generic_points(self) -> Floats:
        """Two points at which nothing vanishes by accident, with alphas on both sides of 1."""
        offset = np.cos(np.arange(self.curved.size) * 2.4)[:, None] * [1.0, -1.0]
        reach = np.where(self.curved, np.where(self.width > 0, 1.5 * self.width, 0.1), 0.1)
        centre = np.where(self.curved, self.pars.init, np.abs(self.pars.init) + 0.2)
        return self.clip(centre[:, None] + reach[:, None] * offset)

    def _probe(self) -> None:
        """Find the data and parameters that matter, and whether the POI may be negative."""
        pars, point = self.pars, self.rates.expand(self._generic_points())
        usable = np.isfinite(point.rate).all(axis=0)
        if not usable.any():
            where = int(np.argmin(np.isfinite(point.rate[:, 0])))
            raise InputError(f"the model's yield in {self.describe(where)} is not finite")
        shared = np.abs(point.shared[:, :, usable]).sum(axis=2) > 1e-50
        shared &= pars.free[: self.rates.shared]
        local = (np.abs(point.local[:, usable]).sum(axis=1) > 1e-50) & pars.free[
            self.rates.shared :
        ]
        self.signal_bins = shared[:, pars.poi]
        if not self.signal_bins.any():
            raise InputError(
                f"the signal has no yield: no bin depends on the parameter of interest "
                f"'{pars.names[pars.poi]}'"
            )
        self.acting = np.concatenate([shared.any(axis=0), local])
        self.live = np.concatenate([shared.any(axis=1), self.acting[self.constrained]])
        self.live[self.rates.local_bin[local]] = True

        # The rates without a signal: at the initial values, and with the nuisances moved.
        moved = np.concatenate([pars.init[:, None], self._generic_points()], axis=1)
        self.backgrounds = self.rates(self.with_poi(moved, 0.0))

        # Clipping, or a custom modifier such as sqrt(mu), leaves no negative side to fit on.
        if self.never_negative or isinstance(self.rates, NumericRates):
            below, null, above = self.rates(self.initial([-1e-3, 0, 1e-3])).T
            if not np.abs(below + above - 2 * null).sum() < 0.1 * np.abs(above - null).sum():
                lower = pars.lower.copy()
                lower[pars.poi] = 0.0
                self.pars = replace(pars, lower=lower)

    def clip(self, theta: Floats) -> Floats:
        return np.clip(theta, self.pars.lower[:, None], self.pars.upper[:, None])

    def with_poi(self, theta: Floats, poi: Any) -> Floats:
        """Copies of theta with the POI set; columns and values broadcast."""
        out: Floats = theta + np.zeros(np.shape(poi))
        out[self.pars.poi] = poi
        return out

    def initial(self, poi: Any) -> Floats:
        """The initial values, in one column for each value of the POI."""
        return self.with_poi(self.pars.init[:, None], poi)

    def centre(self, y: Floats) -> Floats:
        """The initial values, with each constrained parameter where its datum puts it."""
        out: Floats = np.repeat(self.pars.init[:, None], y.shape[1], axis=1)
        out[self.constrained] = y[self.bins :] / self.aux_slope
        return out

    def describe(self, index: SupportsInt) -> str:
        datum = int(index)
        for name, bins in self.channels.items():
            if bins.start <= datum < bins.stop:
                return f"channel '{name}', bin {datum - bins.start}"
        return f"the constraint on '{self.pars.names[self.constrained[datum - self.bins]]}'"

    def read_data(self, data: Any) -> Floats:
        """pyhf's data vector, checked and in this class's order."""
        array = checked("data", plain(data), "finite")
        if array.shape != (self.data_size,):
            hint = ""
            if array.shape == (self.bins,):
                hint = "; the auxdata are missing: use workspace.data(model)"
            raise InputError(
                f"data must hold {self.bins} bin counts and {self.data_size - self.bins} "
                f"auxiliary values; got shape {array.shape}{hint}"
            )
        return self.tidy(array[self.source], "count")

    def tidy(self, y: Floats, what: str) -> Floats:
        counts = y[: self.counts]
        for datum in np.flatnonzero(~(counts >= -NEGLIGIBLE_COUNT)):
            raise InputError(f"the {what} in {self.describe(datum)} is negative: {y[datum]:g}")
        return np.concatenate([counts * (counts > NEGLIGIBLE_COUNT), y[self.counts :]])

    def means(self, theta: Floats, rate: Floats | None = None) -> Floats:
        """The expectation of every datum; `rate` saves computing the bins again."""
        bins = self.rates(theta) if rate is None else rate
        return np.concatenate([bins, self.aux_slope * theta[self.constrained]])

    def nll(self, y: Floats, means: Floats) -> Floats:
        """-ln L, counted from the saturated model."""
        pulls = (y[self.counts :] - means[self.counts :]) / self.sigma
        poisson = half_deviance(y[: self.counts], means[: self.counts])
        total: Floats = poisson.sum(axis=0) + np.einsum("an,an->n", pulls, pulls) / 2
        return total

    def slopes(self, y: Floats, means: Floats, fisher: bool = False) -> tuple[Floats, Floats]:
        """The first two derivatives of -ln L in each mean; the second observed or expected."""
        first, second = np.empty((2, *means.shape))
        inverse = 1 / means[: self.counts]
        ratio = y[: self.counts] * inverse
        first[: self.counts] = 1 - ratio
        second[: self.counts] = inverse if fisher else ratio * inverse
        second[self.counts :] = self.sigma**-2
        first[self.counts :] = (means[self.counts :] - y[self.counts :]) * self.sigma**-2
        return first, second

    def backward(self, point: Expansion, weights: Floats) -> Floats:
        """(d means / d theta)^T weights."""
        out = point.backward(weights[: self.bins])
        out[self.constrained] += self.aux_slope * weights[self.bins :]
        return out

    def gram(self, point: Expansion, weights: Floats, i: int, k: int) -> Floats:
        """As `Expansion.gram`, over all data."""
        out = point.gram(weights[: self.bins], i, k)
        out[self.constrained, self.constrained] += self.aux_slope[:, 0] ** 2 * weights[self.bins :]
        return out

    def jacobian(self, point: Expansion, data: Ints, i: int) -> Floats:
        """The rows of d means / d theta for some of the data, at point i."""
        out, split = np.zeros((data.size, self.width.size)), self.rates.shared
        main = data < self.bins
        out[main, :split] = point.shared[data[main], :, i]
        out[:, split:] = (data[:, None] == self.rates.local_bin) * point.local[:, i]
        aux = data[~main] - self.bins
        out[~main, self.constrained[aux]] = self.aux_slope[aux, 0]
        return out

    def signal_is_flipped(self, theta: Floats) -> Bools:
        """Where the nuisance parameters have turned the signal against its nominal direction."""
        with np.errstate(all="ignore"):
            point = self.rates.expand(np.c_[self.initial(1.0), theta])
            slopes = point.shared[:, self.pars.poi]
            flipped: Bools = (slopes[:, 0] / (1 + np.abs(point.rate[:, 0]))) @ slopes[:, 1:] < 0
        return flipped
