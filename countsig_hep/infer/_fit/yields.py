"""The yields of a model with their errors, for every sum of cells that a table or a plot shows.

Each parameter moves the yields by half the difference between its value plus and minus its error.
These moves are added with the parameters' correlations, as in cabinetry.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countsig_hep.core import Floats, Ints
from countsig_hep.infer._fit.results import ByBin, ChannelYields
from countsig_hep.likelihood import NOTHING, Likelihood, Matrix

# The variances of so many sums are computed at once.
_SUMS_AT_ONCE = 512


class Prediction:
    """The cells [bin, slot] at some parameters, and how their errors move them.

    The last slot is the bin's total, which differs from the sum of the others if pyhf clips.
    """

    def __init__(
        self, model: Likelihood, theta: Floats, errors: Floats, correlation: Floats | None
    ) -> None:
        """`correlation` is over the free parameters; None if they are independent."""
        free = np.flatnonzero(model.pars.free)
        with np.errstate(all="ignore"):
            self.cells = np.c_[model.rates.sample_yields(theta)[:, :, 0], model.rates(theta)]
            self._moves = _moves(model, theta, free, np.nan_to_num(errors[free]))
        # The rates take a factor of 0 as a tiny number.
        self.cells[np.abs(self.cells) < NOTHING] = 0.0
        self._correlation = None if correlation is None else np.nan_to_num(correlation)

    def sums(self, adding: Matrix) -> tuple[Floats, Floats]:
        """The values and the errors of the sums that `adding` [sum, cell] makes."""
        moves = sparse.csr_array(adding @ self._moves)
        variances = np.empty(moves.shape[0])
        for first in range(0, variances.size, _SUMS_AT_ONCE):
            part = moves[first : first + _SUMS_AT_ONCE]
            weighted = part if self._correlation is None else part @ self._correlation
            variances[first : first + _SUMS_AT_ONCE] = part.multiply(weighted).sum(axis=1)
        return adding @ self.cells.ravel(), np.sqrt(np.maximum(variances, 0))


def _moves(model: Likelihood, theta: Floats, free: Ints, steps: Floats) -> Matrix:
    """[cell, free parameter]: half the change of a `Prediction`'s cells over -step to +step."""

    def half_change(moves: Callable[..., Matrix]) -> sparse.coo_array:
        up = moves(theta, free, theta[free, 0] + steps)
        down = moves(theta, free, theta[free, 0] - steps)
        return sparse.coo_array((up - down) / 2)

    samples = half_change(model.rates.sample_moves)
    slots = samples.shape[0] // model.bins
    bins, slot = np.divmod(samples.row, slots)
    # Entries of the same place add up, so the samples' own make their totals.
    totals, total_bins = samples, bins
    if model.kinked_by_clipping:
        totals = half_change(model.rates.single_moves)
        total_bins = totals.row
    rows = np.r_[bins * (slots + 1) + slot, total_bins * (slots + 1) + slots]
    entries = np.r_[samples.data, totals.data], (rows, np.r_[samples.col, totals.col])
    return sparse.csr_array(entries, shape=(model.bins * (slots + 1), free.size))


class _Table(NamedTuple):
    """Values and errors as [bin, sample], with the sums over bins and over samples last."""

    values: Floats
    errors: Floats

    def columns(self, names: list[str], rows: slice) -> tuple[dict[str, ByBin], dict[str, ByBin]]:
        values, errors = (
            {name: tuple(part[rows, i].tolist()) for i, name in enumerate(names)} for part in self
        )
        return values, errors

    def totals(self, rows: slice) -> tuple[ByBin, ByBin]:
        return tuple(self.values[rows, -1].tolist()), tuple(self.errors[rows, -1].tolist())


def channel_yields(
    model: Likelihood, counts: Floats | None, before: Prediction, after: Prediction
) -> tuple[ChannelYields, ...]:
    """Those of the analysis's own channels. `counts` [bin] is None if it is blind."""
    found = []
    for name, bins in model.channels.items():
        if name in model.dialect.constraint_channels:
            continue
        samples, adding = _adding(model, name, after.cells.shape)
        prefit, fitted = (
            _Table(*(part.reshape(-1, len(samples) + 1) for part in each.sums(adding)))
            for each in (before, after)
        )
        observed = None if counts is None else np.r_[counts[bins], counts[bins].sum()]

        summed = _yields(name, samples, observed, prefit, fitted, slice(-1, None))
        by_bin = _yields(name, samples, observed, prefit, fitted, slice(-1))
        edges = model.dialect.edges.get(name, ())
        has_edges = len(edges) == len(by_bin.total) + 1
        found.append(replace(by_bin, edges=tuple(edges) if has_edges else None, summed=summed))
    return tuple(found)


def sample_of_slots(model: Likelihood, channel: str) -> list[str]:
    """The sample that each slot belongs to; a reader may have split one into pieces."""
    pieces = model.dialect.pieces.get(channel, {})
    return [pieces.get(name, name) for name in model.rates.sample_names[channel]]


def _adding(model: Likelihood, channel: str, shape: tuple[int, ...]) -> tuple[list[str], Matrix]:
    """The channel's samples, and the matrix [entry of its `_Table`, cell]."""
    owners = sample_of_slots(model, channel)
    samples = list(dict.fromkeys(owners))
    bins = np.arange(model.bins)[model.channels[channel]]
    # The last slot goes into the last column; each cell into its bin's row and the last one.
    columns = np.array([*map(samples.index, owners), len(samples)])
    cells = (bins[:, None] * shape[1] + np.r_[: len(owners), shape[1] - 1]).ravel()
    width = len(samples) + 1
    by_bin = (np.arange(bins.size)[:, None] * width + columns).ravel()
    summed = np.tile(bins.size * width + columns, bins.size)
    entries = np.ones(2 * cells.size), (np.r_[by_bin, summed], np.tile(cells, 2))
    return samples, sparse.csr_array(entries, shape=((bins.size + 1) * width, math.prod(shape)))


def _yields(
    name: str,
    samples: list[str],
    observed: Floats | None,
    prefit: _Table,
    fitted: _Table,
    rows: slice,
) -> ChannelYields:
    return ChannelYields(
        name,
        None if observed is None else tuple(observed[rows].tolist()),
        *fitted.columns(samples, rows),
        *fitted.totals(rows),
        *prefit.totals(rows),
        *prefit.columns(samples, rows),
    )
