"""Cutting a model's tables into blocks of bins, so that each holds only what acts on it.

Real models are sparse in three levels. A *local* parameter acts on one bin and linearly, an *own*
one within one block, and a *common* one on several. A fit eliminates them in that order. Blocks pay
only if few parameters are common, so the cut with the least estimated work is taken, and a small
model stays whole.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats, Ints
from countsig_hep.likelihood._tables import Shifts, Tables

# Work is counted in multiplications for one step of one fit. A model with less stays whole.
_LEAST_WORK = 500_000
# Each block costs this much more, in calls to NumPy and LAPACK.
_WORK_PER_BLOCK = 10_000
# Blocks must save this factor, since small batches feel their overhead more.
_LEAST_GAIN = 2.0
# Channels are joined until a block has so many bins, and a finer cut splits them at so many.
_LEAST_BINS, _FINE_BINS = 8, 16
# Fewer variations of one bin are not worth setting apart.
_LEAST_LOCAL_SHIFTS = 32
# An even part below this share of the odd one is rounding.
_ROUNDING = 1e-9


class BlockTables(NamedTuple):
    """One block. Its tables number its parameters: common, own, local factors, local shifts."""

    bins: slice
    parameters: Ints  # their places in the whole model
    common: int  # how many are common
    tables: Tables


def partition(tables: Tables) -> list[BlockTables] | None:
    """The blocks, or None if the tables are best used as they are."""
    bins, slots = tables.nominal.shape
    whole_work = _dense_work(bins, slots, tables.shared)
    if whole_work < _LEAST_WORK:
        return None
    own_bin = _own_bins(tables)
    bin_of, parameter = _acting(tables)
    wide = own_bin[parameter] < 0
    cuts = [np.array([0, bins]), _by_channels(tables)]
    # A template that keeps its total ties the bins of its channel together.
    if tables.templates is None or not tables.templates.total.any():
        cuts.append(_by_channels(tables, most=_FINE_BINS))
    work = np.array([_work(edges, bin_of[wide], parameter[wide], slots) for edges in cuts])
    work[1:] *= _LEAST_GAIN
    edges = cuts[work.argmin()]
    if edges.size == 2 and (own_bin[: tables.shared] < 0).all():
        return None
    return split(tables, edges, own_bin)


def _acting(tables: Tables) -> tuple[Ints, Ints]:
    """The bin and the parameter of every entry; the plain shifts come first."""
    kinds = tables.shifts, tables.log_shifts, tables.morphs
    shifts = [table for table in kinds if table is not None]
    of_factor = np.concatenate([tables.norm_parameter, tables.linear])
    cells = np.concatenate([*(table.cell for table in shifts), tables.cell])
    parameters = np.concatenate([*(table.parameter for table in shifts), of_factor[tables.factor]])
    return cells // tables.nominal.shape[1], parameters


def _own_bins(tables: Tables) -> Ints:
    """[parameter]: the bin of a local one, and -1 for the others."""
    own_bin: Ints = np.r_[np.full(tables.shared, -1), tables.local_bin]
    shifts = tables.shifts
    # Code 2 jumps even in a symmetric variation.
    if shifts is None or tables.shift_code not in ("code0", "code4p"):
        return own_bin
    bin_of, parameter = _acting(tables)
    first = np.full(own_bin.size, len(tables.nominal))
    last = np.full(own_bin.size, -1)
    np.minimum.at(first, parameter, bin_of)
    np.maximum.at(last, parameter, bin_of)
    is_local = first == last
    is_local[parameter[shifts.cell.size :]] = False
    is_local[shifts.parameter[np.abs(shifts.even) > _ROUNDING * np.abs(shifts.odd)]] = False
    is_local[tables.poi] = False
    if is_local.sum() >= _LEAST_LOCAL_SHIFTS:
        own_bin[is_local] = first[is_local]
    return own_bin


def _by_channels(tables: Tables, most: int | None = None) -> Ints:
    """The edges of blocks of whole channels, or of pieces of at `most` so many bins."""
    bins = len(tables.nominal)
    starts = np.r_[tables.channel_starts, bins]
    if most:
        pieces = [np.arange(low, high, most) for low, high in pairwise(starts)]
        starts = np.concatenate([*pieces, [bins]])
    edges = [0]
    for start in starts.tolist():
        if start - edges[-1] >= _LEAST_BINS and bins - start >= _LEAST_BINS:
            edges.append(start)
    return np.array([*edges, bins])


def _dense_work(bins: Floats | int, slots: int, parameters: Floats | int) -> Floats:
    """Of the Jacobian, and of a linear system over the bins or the parameters."""
    smaller = np.minimum(bins, parameters)
    return np.asarray(bins * parameters * (2.0 * slots + smaller) + smaller**3 / 3)


def _work(edges: Ints, bin_of: Ints, parameter: Ints, slots: int) -> float:
    block, member = _members(edges, bin_of, parameter)
    is_common = np.bincount(member) > 1
    bins = np.diff(edges).astype(float)
    common = np.bincount(block, is_common[member], minlength=bins.size)
    own = np.bincount(block, ~is_common[member], minlength=bins.size).astype(float)
    of_common = bins * common * (2 * slots + 2 * np.minimum(bins, own) + common)
    per_block = _dense_work(bins, slots, own) + of_common + _WORK_PER_BLOCK
    return float(per_block.sum() + float(is_common.sum()) ** 3 / 3)


def _members(edges: Ints, bin_of: Ints, parameter: Ints) -> tuple[Ints, Ints]:
    """The distinct pairs of a block and a parameter that acts on it, by block."""
    size = parameter.max(initial=0) + 1
    block = np.searchsorted(edges, bin_of, side="right") - 1
    return np.divmod(np.unique(block * size + parameter), size)


def split(tables: Tables, edges: Ints, own_bin: Ints) -> list[BlockTables]:
    """The blocks between these `edges` of bins. Each has the POI, so that none is empty."""
    slots = tables.nominal.shape[1]
    bin_of, parameter = _acting(tables)
    bin_of = np.r_[bin_of, edges[:-1]]
    parameter = np.r_[parameter, np.full(edges.size - 1, tables.poi)]
    block, member = _members(edges, bin_of, parameter)

    common, own, local_factor, local_shift = range(4)
    level = np.where(np.bincount(member, minlength=own_bin.size) > 1, common, own)
    level[own_bin >= 0] = local_shift
    level[tables.shared :] = local_factor

    factor_entries = _by_block(tables.cell // slots, edges)
    shifts = _split_shifts(tables.shifts, slots, edges)
    log_shifts = _split_shifts(tables.log_shifts, slots, edges)
    morphs = _split_shifts(tables.morphs, slots, edges)
    morph_entries = _by_block(tables.morphs.cell // slots, edges) if tables.morphs else None
    place = np.zeros(own_bin.size, dtype=np.intp)
    parts = []
    for i, members in enumerate(np.split(member, np.flatnonzero(np.diff(block)) + 1)):
        members = members[np.argsort(level[members], kind="stable")]
        place[members] = np.arange(members.size)
        low, high = edges[i : i + 2].tolist()
        shared = int(np.count_nonzero(level[members] <= own))
        own_tables = replace(
            _with_factors(tables, factor_entries[i], place, first_cell=low * slots),
            nominal=tables.nominal[low:high],
            shifts=_renumbered(shifts[i], place),
            log_shifts=_renumbered(log_shifts[i], place),
            morphs=_renumbered(morphs[i], place),
            morph_width=tables.morph_width[morph_entries[i] if morph_entries else slice(0)],
            templates=tables.templates.take(slice(low, high)) if tables.templates else None,
            shared=shared,
            local_bin=own_bin[members[shared:]] - low,
            poi=int(place[tables.poi]),
        )
        count = int(np.count_nonzero(level[members] == common))
        parts.append(BlockTables(slice(low, high), members, count, own_tables))
    return parts


def _by_block(bin_of: Ints, edges: Ints) -> list[Ints]:
    """For each block, which of the entries lie in it."""
    order = np.argsort(bin_of, kind="stable")
    return np.split(order, np.searchsorted(bin_of[order], edges[1:-1]))


def _split_shifts(shifts: Shifts | None, slots: int, edges: Ints) -> list[Shifts | None]:
    """For each block its entries, with its own numbers for the cells; None if it has none."""
    if shifts is None:
        return [None] * (edges.size - 1)
    parts: list[Shifts | None] = []
    for low, entries in zip(edges, _by_block(shifts.cell // slots, edges), strict=False):
        own = shifts.take(entries)
        parts.append(own._replace(cell=own.cell - low * slots) if entries.size else None)
    return parts


def _renumbered(shifts: Shifts | None, place: Ints) -> Shifts | None:
    return None if shifts is None else shifts._replace(parameter=place[shifts.parameter])


def _with_factors(tables: Tables, entries: Ints, place: Ints, first_cell: int) -> Tables:
    """The tables with only these pairs of a cell and a factor, and the parameters at `place`."""
    factor = tables.factor[entries]
    is_norm = factor < tables.hi.size
    norms, norm_number = np.unique(factor[is_norm], return_inverse=True)
    parameters = place[tables.linear[factor[~is_norm] - tables.hi.size]]
    linear, linear_number = np.unique(parameters, return_inverse=True)
    factor[is_norm] = norm_number
    factor[~is_norm] = norms.size + linear_number
    return replace(
        tables,
        norm_parameter=place[tables.norm_parameter[norms]],
        hi=tables.hi[norms],
        lo=tables.lo[norms],
        norm_slope=tables.norm_slope[norms],
        linear=linear,
        cell=tables.cell[entries] - first_cell,
        factor=factor,
    )
