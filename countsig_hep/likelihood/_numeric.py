"""Rates from the model's own `expected_data`, differentiated numerically: for custom modifiers."""

from functools import cached_property

import numpy as np
import pyhf

from countsig_hep.core import Floats, InputError, Ints, Model
from countsig_hep.likelihood._buffers import Buffers
from countsig_hep.likelihood._rates import Expansion, Rates, require_dense_size

# Balances truncation against rounding in a second difference.
_STEP = 2e-4
# One call of pyhf takes about as long as this many numbers do on the analytic route.
_WORK_PER_CALL = 10_000


def pyhf_rates(pdf: Model, pars: Floats, by_sample: bool = False) -> Floats:
    """The bin rates as pyhf computes them, on its active backend; or else [sample, bin]."""
    tensorlib, _ = pyhf.get_backend()
    batch = pars.tolist() if pdf.batch_size is None else [pars.tolist()] * pdf.batch_size
    options = {"return_by_sample": True} if by_sample else {}
    with np.errstate(all="ignore"):
        expected = pdf.main_model.expected_data(batch, **options)
    rates = np.array(tensorlib.tolist(expected), dtype=np.float64)
    rows = rates.reshape(-1, pdf.config.nmaindata)
    first: Floats = rows[: len(pdf.config.samples)] if by_sample else rows[0]
    return first


def pyhf_logpdf(pdf: Model, pars: Floats, data: Floats) -> float:
    tensorlib, _ = pyhf.get_backend()
    given = [
        x.tolist() if pdf.batch_size is None else [x.tolist()] * pdf.batch_size
        for x in (pars, data)
    ]
    return float(np.ravel(tensorlib.tolist(pdf.logpdf(*map(tensorlib.astensor, given))))[0])


class NumericRates(Rates):
    def __init__(self, pdf: Model, breaks: dict[int, list[float]], interpolated: Ints) -> None:
        if pyhf.get_backend()[0].precision != "64b":
            raise InputError(
                "a model with custom modifiers needs a 64-bit pyhf backend; call pyhf.set_backend "
                "with precision='64b'"
            )
        require_dense_size(pdf.config.npars)
        super().__init__(pdf.config.nmaindata, pdf.config.npars, np.empty(0, dtype=np.intp))
        self.pdf, self.breaks, self.interpolated = pdf, breaks, interpolated
        self.sample_names = {
            channel["name"]: [sample["name"] for sample in channel["samples"]]
            for channel in pdf.spec["channels"]
        }
        self.bounds = np.array(pdf.config.suggested_bounds(), dtype=np.float64)
        self.unit = np.clip(np.diff(self.bounds)[:, 0] / 10, 1e-12, 1.0)

    @property
    def work(self) -> int:
        return 2 * self.shared * _WORK_PER_CALL

    def __call__(self, theta: Floats) -> Floats:
        return np.stack([pyhf_rates(self.pdf, column) for column in theta.T], axis=1)

    def sample_yields(self, theta: Floats) -> Floats:
        config = self.pdf.config
        by_sample = np.array([pyhf_rates(self.pdf, point, by_sample=True) for point in theta.T]).T
        cells = np.zeros((self.bins, max(map(len, self.sample_names.values())), theta.shape[1]))
        for channel, names in self.sample_names.items():
            bins = config.channel_slices[channel]
            cells[bins, : len(names)] = by_sample[bins][:, list(map(config.samples.index, names))]
        return cells

    def expand(self, theta: Floats, buffers: Buffers | None = None) -> Expansion:
        return _Differences(self, theta)

    def stencil(self, point: Floats) -> tuple[Floats, Floats]:
        """The centre and the steps of differences that cross no kink and no bound."""
        step, centre = _STEP * np.maximum(np.abs(point), self.unit), point.copy()
        for parameter, (value, h) in enumerate(zip(point, step, strict=True)):
            lower, upper = self.bounds[parameter]
            for edge in (lower, upper, *self.breaks.get(parameter, ())):
                if abs(value - edge) <= h:
                    centre[parameter] = (
                        edge + (1.001 if value > edge or value == lower else -1.001) * h
                    )
        return centre, step


class _Differences(Expansion):
    model: NumericRates

    def __init__(self, model: NumericRates, theta: Floats) -> None:
        self.model, self.theta, self.rate = model, theta, model(theta)

    @cached_property
    def _derivatives(self) -> Floats:
        """[first or second, batch, bin, parameter]."""
        model, theta = self.model, self.theta
        first, second = out = np.empty((2, theta.shape[1], model.bins, len(theta)))
        for i, point in enumerate(theta.T):
            centre, step = model.stencil(point)
            moved, offsets = centre - point, np.diag(step)
            middle = np.repeat(self.rate[:, i, None], point.size, axis=1)
            centres = point[:, None] + np.diag(moved)
            if moved.any():
                middle[:, moved != 0] = model(centres[:, moved != 0])
            above, below = model(centres + offsets), model(centres - offsets)
            second[i] = (above + below - 2 * middle) / step**2
            first[i] = (above - below) / (2 * step) - moved * second[i]
        return out

    @cached_property
    def jacobian(self) -> Floats:
        return np.asarray(self._derivatives[0])

    @cached_property
    def _variations(self) -> Floats:
        model = self.model
        out = np.zeros((2, self.theta.shape[1], model.bins, len(self.theta)))
        for parameter in model.interpolated:
            points = np.tile(self.theta, 3)
            points[parameter] = np.repeat([-1.0, 0.0, 1.0], self.theta.shape[1])
            below, middle, above = np.split(model(points).T, 3)
            out[:, :, :, parameter] = (above - below) / 2, (above + below) / 2 - middle
        return out

    def variation(self, part: int) -> Floats:
        return np.asarray(self._variations[part])

    def diagonal(self, weights: Floats) -> Floats:
        out: Floats = np.einsum("nbp,bn->pn", self._derivatives[1], weights)
        return out

    def hessian(self, weights: Floats, i: int, corners: bool = False) -> Floats:
        point = self.theta[:, i]
        centre, step = self.model.stencil(point)
        out = np.diag(weights @ self._derivatives[1, i])
        signs = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
        for pair in np.transpose(np.triu_indices(point.size, 1)):
            points = np.repeat(point[:, None], 4, axis=1)
            points[pair] = centre[pair, None] + signs * step[pair, None]
            mixed = weights @ (self.model(points) @ signs.prod(axis=0)) / (4 * step[pair].prod())
            out[pair[0], pair[1]] = out[pair[1], pair[0]] = mixed
        return out
