"""The morphed templates of Combine and ROOT, with their first two derivatives.

A cell's shifts x = sum_p [odd_p alpha_p + even_p w e(alpha_p / w)] have pyhf's e, joined within a
width w. Its content is m = max(nominal + x, floor), or m = nominal exp(x) in a logarithmic morph.
A template that keeps its total T is then scaled by R = T / sum(m), over the bins of its channel.

A minimum often rests on the corner of the floor, where Newton's method fails. So the corner is
rounded: a height u above the floor that is below some c becomes c^2 / (2 c - u). That adds c / 2
at the corner, and less on either side. With c a small share of the bin's Poisson sigma, -ln L
changes by about that share. Its tail also shows a fit the way back to a bin that it has emptied.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.likelihood._buffers import Buffers
from countsig_hep.likelihood._corners import Corners, CornerState, rounded_share
from countsig_hep.likelihood._interpolation import even_derivatives, histosys_terms
from countsig_hep.likelihood._tables import Tables

# The rounding is at most this share of what the variations move the cell by.
_MOST_ROUNDED_SHARE = 0.1
# The rounding of a cell that has no floor, or nothing that moves it.
_NO_ROUNDING = 1e-30
# A fit watches the corners that lie within so many sigmas of the nominal.
_WATCHED_SIGMAS = 8
# A bin with less is as good as empty, for the pseudo-count of a fit.
_NEARLY_EMPTY = 0.05
# A cheap step knows of so many, if their curvature is this share of a constraint's.
_MOST_CORNERS = 64
_LEAST_CORNER_CURVATURE = 0.1


class MorphTable:
    """The constant part. A column is a parameter with one width; the shared parameters lead."""

    def __init__(self, tables: Tables, dtype: Any) -> None:
        assert tables.morphs is not None
        assert tables.templates is not None
        cell, parameter, odd, even = tables.morphs
        templates = tables.templates
        self.bins, self.slots = tables.nominal.shape
        self.shared = tables.shared

        self.parameter, width, column = _columns(parameter, tables.morph_width, self.shared)
        self.width = width.astype(dtype)[:, None]
        # [further column, shared parameter]
        self.fold = (self.parameter[self.shared :, None] == np.arange(self.shared)).astype(dtype)
        # [odd or even, cell, column]
        self.shifts = np.zeros((2, tables.nominal.size, self.parameter.size), dtype)
        for table, values in zip(self.shifts, (odd, even), strict=True):
            np.add.at(table.reshape(-1), cell * self.parameter.size + column, values)

        # The rest is [cell, 1].
        size = np.sqrt(np.square(np.abs(self.shifts).sum(axis=0), dtype=np.float64).sum(axis=1))
        nominal = templates.nominal.ravel()
        floor = templates.floor.ravel()
        is_logarithmic = templates.logarithmic.ravel()
        has_corner = (size > 0) & ~is_logarithmic
        total = np.abs(tables.nominal).sum(axis=1).repeat(self.slots) + size
        rounding = tables.rounding * np.minimum(total, np.sqrt(total))
        rounding = np.minimum(rounding, _MOST_ROUNDED_SHARE * size)

        def per_cell(with_corner: Floats, without: Any) -> Floats:
            return np.where(has_corner, with_corner, without).astype(dtype)[:, None]

        # A cell without a corner lies far below a "floor" that is its constant part.
        constant = np.where(is_logarithmic & (nominal > 0), 0.0, np.maximum(nominal, floor))
        self.floor = per_cell(floor, constant)
        self.height = per_cell(nominal - floor, -1.0)
        self.rounding = per_cell(np.maximum(rounding, _NO_ROUNDING), _NO_ROUNDING)
        self.has_corner = has_corner[:, None]
        self.watched = np.flatnonzero(has_corner & (nominal - floor < _WATCHED_SIGMAS * size))
        self.watched_size = size[self.watched, None].astype(dtype)
        self.watched_shifts = self.shifts[:, self.watched]
        self.logarithmic = np.flatnonzero(is_logarithmic)
        self.log_nominal = np.maximum(nominal[self.logarithmic], 0).astype(dtype)[:, None]

        # The channels with a template that keeps its total, and those totals [slot, 1] or 0.
        edges = np.r_[0, np.flatnonzero(np.diff(templates.channel)) + 1, self.bins]
        self.totals = [
            (slice(low, high), templates.total[low].astype(dtype)[:, None])
            for low, high in pairwise(edges.tolist())
            if templates.total[low].any()
        ]

    @property
    def work(self) -> int:
        return int(self.bins * (self.parameter.size * (1 + bool(self.totals)) + 8 * self.slots))

    def folded(self, by_column: Floats) -> Floats:
        """The last axis from columns to shared parameters."""
        if not self.fold.size:
            return by_column
        return np.asarray(by_column[..., : self.shared] + by_column[..., self.shared :] @ self.fold)


def bins_held_by_floors(tables: Tables) -> Bools:
    """[bin]: floors alone may empty its background, and no positive factors can take it below 0."""
    held = np.zeros(len(tables.nominal), dtype=bool)
    if tables.morphs is None or tables.templates is None:
        return held
    cell, _, odd, even = tables.morphs
    squares = np.bincount(cell, np.square(np.abs(odd) + np.abs(even)), tables.nominal.size)
    least = tables.templates.nominal.ravel() - _WATCHED_SIGMAS * np.sqrt(squares)
    poi_factor = tables.hi.size + np.flatnonzero(tables.linear == tables.poi)
    least[tables.cell[np.isin(tables.factor, poi_factor)]] = 0
    held[cell // tables.nominal.shape[1]] = True
    held &= np.maximum(least, 0).reshape(tables.nominal.shape).sum(axis=1) < _NEARLY_EMPTY
    held &= (tables.nominal >= 0).all(axis=1)
    # A straight factor can be negative.
    is_straight = np.isin(tables.factor, np.flatnonzero(tables.norm_slope))
    held[tables.cell[is_straight] // tables.nominal.shape[1]] = False
    if tables.shifts:
        held[tables.shifts.cell // tables.nominal.shape[1]] = False
    return held


def _columns(parameter: Ints, width: Floats, shared: int) -> tuple[Ints, Floats, Ints]:
    """The parameter and the width of each column, and the column of each entry."""
    widths, width_number = np.unique(width, return_inverse=True)
    pairs, entry_pair = np.unique(parameter * widths.size + width_number, return_inverse=True)
    pair_parameter, pair_width = np.divmod(pairs, widths.size)
    is_further = np.r_[False, np.diff(pair_parameter) == 0]
    pair_column = np.where(is_further, shared + np.cumsum(is_further) - 1, pair_parameter)
    column_parameter = np.r_[np.arange(shared), pair_parameter[is_further]]
    column_width = np.ones(column_parameter.size)
    column_width[pair_column] = widths[pair_width]
    return column_parameter, column_width, pair_column[entry_pair]


class Morphed:
    """The templates at a batch of points. Arrays are [cell, batch] unless they say otherwise.

    A `scale` is the derivative of some sum, such as -ln L, in each cell's `content`.
    """

    def __init__(self, table: MorphTable, theta: Floats, sharp: bool = False) -> None:
        self.table = table
        self._alpha = theta[table.parameter]
        self._batch = theta.shape[1]
        even = table.width * histosys_terms("code4p", self._alpha / table.width)[1]
        shift = table.shifts[0] @ self._alpha + table.shifts[1] @ even

        rounding = _NO_ROUNDING if sharp else table.rounding
        self.height = table.height + shift * table.has_corner
        self._share = rounded_share(self.height, rounding)
        self._unscaled = table.floor + np.maximum(self.height, rounding) * self._share
        self.slope = np.square(self._share)  # of the unscaled content in the shift
        if table.logarithmic.size:
            morphed = table.log_nominal * np.exp(shift[table.logarithmic])
            self._unscaled[table.logarithmic] += morphed
            self.slope[table.logarithmic] = morphed

        # R, and each bin's 1 / sum(m); the second is 0 where a template is not rescaled.
        self._rescaling: Any = 1.0
        self._inverse_sum: Floats | None = None
        if table.totals:
            self._rescale()
        self.content = self._unscaled * self._rescaling
        self._watch: CornerState | None = None

    def watch_corners(self, earlier: Floats | None) -> Floats:
        """Follow the corners from the `earlier` state of a fit; returns the new one."""
        watched = self.table.watched
        self._watch = CornerState.after(earlier, self.height[watched], self.table.rounding[watched])
        return np.array(self._watch)

    def _grid(self, by_cell: Floats) -> Floats:
        """A view as [bin, slot, ...]."""
        return by_cell.reshape(self.table.bins, self.table.slots, -1)

    def _rescale(self) -> None:
        self._rescaling = np.ones_like(self._unscaled)
        self._inverse_sum = np.zeros_like(self._unscaled)
        for bins, total in self.table.totals:
            sums = self._grid(self._unscaled)[bins].sum(axis=0)
            inverse = (total != 0) / np.where(total != 0, sums, 1)
            self._grid(self._inverse_sum)[bins] = inverse
            self._grid(self._rescaling)[bins] = total * inverse + (total == 0)

    def _corner_curvature(self, i: int) -> Floats:
        """[cell]: that of the unscaled content in the shift, at point i."""
        table = self.table
        rounding = table.rounding[:, 0]
        in_corner = table.has_corner[:, 0] & (self.height[:, i] < rounding)
        curvature: Floats = 2 * self._share[:, i] ** 3 * in_corner / rounding
        if self._watch:
            curvature[table.watched] = self._watch.curvature[:, i]
        return curvature

    @cached_property
    def _even_derivatives(self) -> tuple[Floats, Floats]:
        """[column, batch]."""
        slope, curvature = even_derivatives("code4p", self._alpha / self.table.width)
        return slope, curvature / self.table.width

    def _on_unscaled(self, scale: Floats, fits: slice = slice(None)) -> Floats:
        """The derivative in each unscaled content. What one bin gains, the others lose."""
        if self._inverse_sum is None:
            return scale
        direct = scale * self._rescaling[:, fits]
        weighted = self._grid(direct * (self._unscaled * self._inverse_sum)[:, fits])
        for bins, _ in self.table.totals:
            self._grid(direct)[bins] -= weighted[bins].sum(axis=0)
        return np.asarray(direct)

    def jacobian(self, product: Floats, buffers: Buffers) -> Floats:
        """[bin, batch, shared parameter], with the `product` of each cell's factors."""
        even_slope = np.ascontiguousarray(self._even_derivatives[0].T)
        return self._changes(product, 1.0, even_slope, buffers, "morphs")

    def variation(self, product: Floats, part: int, buffers: Buffers) -> Floats:
        """As `jacobian`, for the odd (0) or the even (1) shifts alone."""
        return self._changes(product, 1.0 - part, float(part), buffers, "morph variation")

    def _changes(
        self, product: Floats, of_odd: float, of_even: Floats | float, buffers: Buffers, name: str
    ) -> Floats:
        """The change of the rates by the odd shifts (once or not at all) and by the even ones."""
        table = self.table
        odd, even = (self._grid(part) for part in table.shifts)
        shape = (table.bins, self._batch, table.parameter.size)
        out = buffers.get(name, shape, odd.dtype)
        scratch = buffers.get("scratch", shape, odd.dtype)
        weights = self._grid(product * self._rescaling * self.slope).transpose(0, 2, 1)
        np.matmul(weights, even, out=out)
        out *= of_even
        if of_odd:
            out += np.matmul(weights, odd, out=scratch)
        if self._inverse_sum is None:
            return table.folded(out)

        shares = self._grid(self.slope * self._inverse_sum)
        cells = self._grid(product * self.content)
        for bins, _ in table.totals:
            # [slot, batch, column]: the relative growth of each template's total.
            by_slot = np.ascontiguousarray(shares[bins].transpose(1, 2, 0))
            growth = by_slot @ even[bins].transpose(1, 0, 2) * of_even
            if of_odd:
                growth += by_slot @ odd[bins].transpose(1, 0, 2)
            by_fit = np.ascontiguousarray(cells[bins].transpose(2, 0, 1))
            np.matmul(by_fit, growth.transpose(1, 0, 2), out=scratch[bins].transpose(1, 0, 2))
            out[bins] -= scratch[bins]
        return table.folded(out)

    def even_pull(self, scale: Floats, times_curvature: bool = False) -> Floats:
        """[shared parameter, batch]: the sum of the even shifts, or of their second derivatives."""
        pull = self.table.shifts[1].T @ (self._on_unscaled(scale) * self.slope)
        if times_curvature:
            pull *= self._even_derivatives[1]
        return self.table.folded(pull.T).T

    def derivatives(self, scale: Floats, i: int, corners: bool) -> tuple[Floats, Floats]:
        """At point i: the slopes of the contents [cell, parameter], and the Hessian of their sum.

        The sum has the weights `scale` [cell]. The curvature of the `corners` helps a fit, but
        says nothing of the likelihood a sigma away.
        """
        table = self.table
        even_slope, even_curvature = (part[:, i] for part in self._even_derivatives)
        moves = table.folded(table.shifts[0] + table.shifts[1] * even_slope)
        weights = self._on_unscaled(scale[:, None].copy(), slice(i, i + 1))[:, 0]
        slope = self.slope[:, i]
        # Only a corner that bends -ln L upwards can hold a fit.
        curvature = self._corner_curvature(i) * (weights > 0) if corners else np.zeros_like(slope)
        curvature[table.logarithmic] = slope[table.logarithmic]

        curved = np.flatnonzero(curvature)
        hessian = moves[curved].T @ (moves[curved] * (weights * curvature)[curved, None])
        diagonal = (weights * slope) @ table.shifts[1] * even_curvature
        hessian.flat[:: table.shared + 1] += table.folded(diagonal)
        slopes = moves * slope[:, None]
        if self._inverse_sum is None:
            return slopes, hessian

        by_bin = self._grid(slopes)
        for bins, _ in table.totals:
            own = by_bin[bins]
            # [slot, parameter]
            growth = (own * self._grid(self._inverse_sum[:, i])[bins]).sum(axis=0)
            cross = (own * self._grid(weights)[bins]).sum(axis=0).T @ growth
            hessian -= cross + cross.T
            own -= self._grid(self._unscaled[:, i])[bins] * growth
        return slopes * self._rescaling[:, i, None], hessian

    def corners(self, scale: Floats) -> Corners | None:
        """The watched ones that hold a fit most firmly."""
        table = self.table
        if self._watch is None or not table.watched.size:
            return None
        curvature = self._on_unscaled(scale)[table.watched] * self._watch.curvature
        firmness = curvature * np.square(table.watched_size)
        is_firm = firmness > _LEAST_CORNER_CURVATURE
        count = min(int(is_firm.sum(axis=0).max()), _MOST_CORNERS)
        if not count:
            return None
        chosen = np.argpartition(-firmness, count - 1, axis=0)[:count]
        is_firm = np.take_along_axis(is_firm, chosen, axis=0)
        odd, even = table.watched_shifts[:, chosen.T]
        slopes = table.folded(odd + even * self._even_derivatives[0].T[:, None])
        variance = 1 / np.where(is_firm, np.take_along_axis(curvature, chosen, axis=0), 1)
        return Corners(slopes * is_firm.T[:, :, None], variance)

    def held_back(self, scale: Floats, step: Floats) -> Floats:
        """[batch]: about what the decrement of a `step` lacks, since it keeps cells on corners."""
        table = self.table
        assert self._watch is not None
        step = step[table.parameter]
        odd, even = table.watched_shifts
        overshoot = self._watch.overshoot(odd @ step + even @ (step * self._even_derivatives[0]))
        pull = np.maximum(self._on_unscaled(scale)[table.watched], 0)
        return np.asarray(np.square(pull * table.watched_size * overshoot).sum(axis=0))
