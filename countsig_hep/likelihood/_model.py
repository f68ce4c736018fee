"""The likelihood of a pyhf model: every datum y is Poisson or Gaussian around a mean m(theta).

    -ln L = sum over counts [m - y + y ln(y / m)] + sum over the others (y - m)^2 / (2 sigma^2)

This is pyhf's, less a constant of the data. Each model is compared with pyhf's own rates and
`logpdf` when it is read.
"""

import copy
from functools import cached_property
from typing import Any, SupportsInt

import numpy as np
import pyhf

from countsig_hep.core import Floats, InputError, Ints, Model, Tensor, checked
from countsig_hep.counting import half_deviance
from countsig_hep.io import (
    build_if_edited,
    check_model,
    clips_of,
    dialect_of,
    idle_settings,
    is_unbuilt,
    lost_dialect,
)
from countsig_hep.likelihood._analytic import TabledRates
from countsig_hep.likelihood._approximate import approximate_rates
from countsig_hep.likelihood._matrices import Matrix, plus_diagonal
from countsig_hep.likelihood._morphs import bins_held_by_floors
from countsig_hep.likelihood._numeric import NumericRates, pyhf_logpdf, pyhf_rates
from countsig_hep.likelihood._parameters import plain, read_constraints, read_parameters
from countsig_hep.likelihood._rates import NOTHING, Expansion
from countsig_hep.likelihood._survey import (
    choose_rates,
    curved_parameters,
    find_influence,
    generic_points,
    has_extreme_variation,
    has_negative_side,
)
from countsig_hep.likelihood._tables import read_breaks

# Fewer numbers a step leave Python's overhead to dominate; more fall out of the cache.
_BATCH_WORK = 2_000_000
# Workspaces often hold such a count in place of 0, to keep other tools from dividing by it.
_NEGLIGIBLE_COUNT = 1e-6
# Double precision resolves a constraint of this relative width to 1e-5 sigma. A narrower one is
# widened to it, which adds 1e-22 n to the relative variance of a count n.
_LEAST_WIDTH = 1e-11


class Likelihood:
    """Data `y` are ordered: bins, Poisson constraints (together the `counts`), Gaussian ones.

    `theta` is always [parameter, batch], and `y` and `means` are [datum, batch].
    """

    approximate: "Likelihood | None" = None
    is_approximate = False

    def __init__(
        self,
        pdf: Model,
        init_pars: Tensor = None,
        par_bounds: Tensor = None,
        fixed_params: Tensor = None,
    ) -> None:
        if not isinstance(pdf, pyhf.Model):
            raise InputError(
                f"pdf must be a pyhf.Model, such as workspace.model(); got {type(pdf).__name__}"
            )
        config = pdf.config
        build_if_edited(pdf)
        check_model(pdf.spec)
        self.warnings = idle_settings(pdf.spec, config.par_order) + lost_dialect(pdf)
        self.dialect = dialect_of(pdf)
        pars = read_parameters(pdf, init_pars, par_bounds, fixed_params)
        constraints = read_constraints(config, pars)

        # The data.
        self.bins: int = config.nmaindata
        self.counts = self.bins + constraints.poisson_terms
        self.channels: dict[str, slice] = dict(config.channel_slices)
        self.data_size: int = config.nmaindata + config.nauxdata
        self.source = np.concatenate([np.arange(self.bins), constraints.position])
        self.constrained = constraints.parameter
        self.aux_slope = constraints.slope
        self.sigma = constraints.sigma
        self.poisson_parameters = self.constrained[: constraints.poisson_terms]
        self.poisson_slope = self.aux_slope[: constraints.poisson_terms]

        # The shape of the likelihood in each parameter.
        self.width = constraints.width
        self.curved = curved_parameters(config) & pars.free
        self.breaks = {i: at for i, at in read_breaks(pdf).items() if pars.free[i]}
        clips = clips_of(pdf)
        self.kinked_by_clipping = any(clip is not None for clip in clips)
        self.never_negative = any(clip is not None and clip >= 0 for clip in clips)

        with np.errstate(all="ignore"):
            points = generic_points(pars, self.curved, self.width)
            alphas = np.flatnonzero(self.curved & (self.width > 0))
            self.rates, notes_on_rates = choose_rates(pdf, points, self.breaks, alphas)
            self.warnings += notes_on_rates
            may_stop_at_zero = self.never_negative or isinstance(self.rates, NumericRates)
            if may_stop_at_zero and not has_negative_side(self.rates, pars):
                pars = pars.with_poi_floor(0.0)
            self.pars = pars
            # If not, the likelihood may be flat at 0, or have several minima along the POI.
            self.poi_is_factor = isinstance(self.rates, TabledRates) and not (
                self.curved[pars.poi] or self.kinked_by_clipping
            )
            # The rates without a signal: at the initial values, and with the nuisances moved.
            self.backgrounds = self.rates(self.with_poi(np.c_[pars.init, points], 0.0))
            influence = find_influence(self._finite(self.rates.expand(points)), pars)
        # [count]: the bins that need no barrier, while the parameters `factors` are not negative.
        self.held_by_floors = np.zeros(self.counts, dtype=bool)
        self.factors = np.empty(0, dtype=np.intp)
        if isinstance(self.rates, TabledRates):
            self.held_by_floors[: self.bins] = bins_held_by_floors(self.rates.tables)
            self.factors = self.rates.tables.linear
        self.signal_bins = influence.signal_bins
        self.acting = influence.acting
        shared = self.rates.shared
        self.unconstrained = np.flatnonzero((self.width[:shared] == 0) & pars.free[:shared])
        # The data whose mean depends on a free parameter.
        self.live = np.concatenate([influence.moving_bins, self.acting[self.constrained]])
        # The parameters that can make more than one minimum.
        self.interpolated = self.curved & (self.width > 0) & pars.nuisance & self.acting
        self.interpolated &= self.rates.own_bin < 0
        with np.errstate(all="ignore"):
            self.extreme = has_extreme_variation(self.rates, pars, self.width, self.interpolated)
            self._compare_likelihoods(pdf, points)
        self._widen_unresolved_constraints()
        # [parameter, 1]: that of its Gaussian constraint, or 0.
        self.precision = np.zeros((self.width.size, 1))
        self.precision[self.constrained[constraints.poisson_terms :]] = self.sigma**-2

    def __copy__(self) -> "Likelihood":
        """A copy is made to be changed, so it does not take over the model `for_toys`."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        vars(other).pop("for_toys", None)
        return other

    def _relative_widths(self) -> Floats:
        """[constraint]: its width over its parameter's initial value; infinite if that is 0."""
        with np.errstate(divide="ignore"):
            return self.width[self.constrained] / np.abs(self.pars.init[self.constrained])

    def _widen_unresolved_constraints(self) -> None:
        """Give each constraint at least `_LEAST_WIDTH`, around the same centre."""
        widening = np.maximum(_LEAST_WIDTH / self._relative_widths(), 1)[:, None]
        poisson, gaussian = np.split(widening, [self.counts - self.bins])
        self.width[self.constrained] *= widening[:, 0]
        self.sigma *= gaussian
        # A Poisson constraint is wider with fewer events, in its mean and in its datum alike.
        self.aux_slope[: poisson.size] /= poisson**2
        self.poisson_slope = self.aux_slope[: poisson.size]
        self._data_scale = np.ones(self.source.size)
        self._data_scale[self.bins : self.counts] = poisson[:, 0] ** -2

    @cached_property
    def for_toys(self) -> "Likelihood":
        """The same likelihood, with an `approximate` one to find its minima with, if that pays."""
        if self.approximate or not self.curved.any() or self.breaks or self.kinked_by_clipping:
            return self
        cheap, out = copy.copy(self), copy.copy(self)
        cheap.is_approximate = True
        if isinstance(self.rates, TabledRates):
            rates = self.rates
            if rates.approximate is None:
                aux_widths = self._relative_widths()[self.counts - self.bins :]
                rates.approximate = approximate_rates(rates.tables, self.poisson_slope, aux_widths)
            cheap.rates = rates.approximate
            cheap.precision = self.precision.astype(cheap.rates.dtype)
            cheap.poisson_slope = self.poisson_slope.astype(cheap.rates.dtype)
        out.approximate = cheap
        return out

    @property
    def batch_size(self) -> int:
        """How many fits to advance together: fixed by the model, so that seeds are portable."""
        return 8 * min(max(_BATCH_WORK // (8 * self.rates.memory), 2), 128)

    def _compare_likelihoods(self, pdf: Model, points: Floats) -> None:
        """Refuse a model whose `logpdf` is not the likelihood of its rates and constraints."""
        if is_unbuilt(pdf):
            return
        start = self.initial(1.0)
        # pyhf's own class gets the shortest check, because each point costs a tenth of a fit.
        stock = type(pdf) is pyhf.Model and "logpdf" not in vars(pdf)
        theta = start + 0.1 * (points[:, :2] - start)
        theta = theta if stock else np.c_[theta, points, self.initial([0.0, 5.0])]
        rates = self.rates(start)[:, 0]
        data = np.concatenate([np.where(rates > NOTHING, np.ceil(rates), 0), pdf.config.auxdata])
        means = self.means(theta)
        if self.dialect.tool:
            # The rates agree, but the logarithm of a nearly empty bin would show the floor.
            means[: self.bins] = np.transpose([pyhf_rates(pdf, point) for point in theta.T])
        ours = self.nll(data[self.source, None], means)
        usable = np.isfinite(ours) & (means[: self.counts] >= 0).all(axis=0)
        theirs = np.array([pyhf_logpdf(pdf, point, data) for point in theta.T[usable]])
        if theirs.size < 2 or np.isnan(theirs).all():
            return
        rounding = 1e-11 if pyhf.get_backend()[0].precision == "64b" else 1e-4
        size = np.abs(data).sum() + ours[usable].max()
        if not np.ptp(ours[usable] + theirs) < 1e-6 + rounding * size:
            raise InputError(
                f"the logpdf of this {type(pdf).__name__} is not the HistFactory likelihood of its "
                f"yields and constraints, so neither r* nor toys can follow it; write any extra "
                f"term as a modifier with a constraint"
            )

    def _finite(self, point: Expansion) -> Expansion:
        finite = np.isfinite(point.rate)
        if not finite.all(axis=0).any():
            where = self.describe(np.argmin(finite[:, 0]))
            raise InputError(
                f"the model's yield in {where} is not finite; check the samples and modifiers there"
            )
        return point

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
        return self.tidy(array[self.source] * self._data_scale, "count")

    def write_data(self, y: Floats, auxdata: Any) -> Floats:
        """The inverse of `read_data`; `auxdata` supplies the data of fixed parameters."""
        data = np.concatenate([np.zeros(self.bins), auxdata])
        data[self.source] = y / self._data_scale
        return data

    def asimov(self, poi: float) -> Floats:
        """[datum]: the nominal expectation at a POI value."""
        return self.tidy(self.means(self.initial(poi))[:, 0], "expected yield")

    def tidy(self, y: Floats, what: str) -> Floats:
        counts = y[: self.counts]
        invalid = ~(counts >= -_NEGLIGIBLE_COUNT)
        if invalid.any():
            datum = invalid.argmax()
            raise InputError(f"the {what} in {self.describe(datum)} is negative: {y[datum]:g}")
        return np.concatenate([counts * (counts > _NEGLIGIBLE_COUNT), y[self.counts :]])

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

    def forward(self, point: Expansion, step: Floats) -> Floats:
        """(d means / d theta) step."""
        return np.concatenate([point.forward(step), self.aux_slope * step[self.constrained]])

    def backward(self, point: Expansion, weights: Floats) -> Floats:
        """(d means / d theta)^T weights."""
        out = point.backward(weights[: self.bins])
        out[self.constrained] += self.aux_slope * weights[self.bins :]
        return out

    def gram(self, point: Expansion, weights: Floats, i: int, k: int) -> Matrix:
        """As `Expansion.gram`, over all data."""
        diagonal = np.zeros(self.width.size)
        diagonal[self.constrained] = self.aux_slope[:, 0] ** 2 * weights[self.bins :]
        return plus_diagonal(point.gram(weights[: self.bins], i, k), diagonal)

    def jacobian(self, point: Expansion, data: Ints, i: int) -> Floats:
        """The rows of d means / d theta for some of the data, at point i."""
        out = np.zeros((data.size, self.width.size))
        main = data < self.bins
        out[main] = point.rows(data[main], i)
        aux = data[~main] - self.bins
        out[~main, self.constrained[aux]] = self.aux_slope[aux, 0]
        return out
