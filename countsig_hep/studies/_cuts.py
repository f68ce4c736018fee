"""Every cut of a scan, as arrays: its yields, its r* median, or why it is skipped."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from countsig_hep.core import (
    Axis,
    Floats,
    InputError,
    Ints,
    Note,
    Record,
    Rows,
    listing,
    scalar,
    z_cell,
)
from countsig_hep.counting import median_invalid, median_z
from countsig_hep.studies._samples.bin_yields import BinYields
from countsig_hep.studies._samples.inputs import Inputs
from countsig_hep.studies._samples.samples import percent_hint
from countsig_hep.studies._samples.uncertainty import Uncertainty, systematic_size

KINDS = ("window", "lower", "upper")
MAX_CUTS = 10_000_000
MAX_MC_ERROR = 0.3
# Negative weights may take this share of a cut's background before they count as its cause.
_NEGATIVE_SHARE = 0.1
_REASONS = (
    None,
    "no background",
    "negative background bins",
    "large MC error",
    "no control events",
    "no signal",
    "r* not valid",
)
_BLOCK = 32_768


@dataclass(frozen=True)
class Cut(Record):
    """Events with `low` <= x < `high` on each axis.

    `z` is the r* median, or None if the cut was skipped; `excluded` then has the reason.

    Only a scan's `best` cut has `z_corrected`, which is `z` less the optimism of choosing the
    best, and `z_mc_error`. Quote those. They are None if the MC error is not known.

    Examples
    --------
    >>> from countsig_hep.studies import cutscan
    >>> file = "workspaces/yields.root"
    >>> best = cutscan(f"{file}:SR/signal", f"{file}:SR/ttbar", tau=2).best
    >>> best.z_corrected < best.z
    True
    """

    selection: str
    low: tuple[float, ...]
    high: tuple[float, ...]
    signal: float
    background: float
    tau: float
    z: float | None
    excluded: str | None
    z_mc_error: float | None = field(default=None, compare=False)
    z_corrected: float | None = field(default=None, compare=False)

    def _tables(self) -> list[Rows]:
        rows: Rows = [
            ("cut", self.selection),
            ("signal s", self.signal),
            ("background b", self.background),
        ]
        if self.excluded:
            rows.append(("skipped for", self.excluded))
        else:
            rows.append(("r* median", z_cell(self.z)))
        if self.z_corrected is not None:
            rows.append(("corrected", z_cell(self.z_corrected, self.z_mc_error)))
        return [rows]


class Cuts(Sequence[Cut]):
    """All cuts of a scan. `z`, `signal` and `background` hold them as arrays, NaN for no Z.

    Without the `axes` that name the cuts, there are only those arrays.
    """

    def __init__(
        self,
        yields: BinYields,
        kind: str,
        uncertainty: Uncertainty,
        max_mc_error: float,
        axes: Sequence[Axis] = (),
        method: str = "rstar",
    ) -> None:
        shape = yields.background.shape
        _check_size(shape, kind)
        self.axes = list(axes)
        self._shape = tuple(_count(size, kind) for size in shape)
        self._ends = [_window_ends(size, kind) for size in shape]
        self._uncertainty = uncertainty
        self._sums = _summed_yields(yields, kind)
        self.signal = self._sums["s"]
        self.background = self._sums["b"]
        self.z = np.empty(len(self))
        self._reason = np.zeros(len(self), dtype=np.int8)
        with np.errstate(all="ignore"):
            for start in range(0, len(self), _BLOCK):
                self._rate(slice(start, start + _BLOCK), max_mc_error, method)

    def _tau(self, where: Any) -> Floats:
        part = {name: values[where] for name, values in self._sums.items()}
        mc = part.get("variance", np.array(np.nan))
        return self._uncertainty.tau(
            part["b"], mc, part.get("control"), part.get("systematic", 0.0)
        )

    def _rate(self, block: slice, max_mc_error: float, method: str) -> None:
        s, b = self.signal[block], self.background[block]
        tau = self._tau(block)
        sums = self._sums
        # In the order of _REASONS.
        faults = (
            b == 0,
            "negative" in sums and sums["negative"][block] > np.maximum(_NEGATIVE_SHARE * b, 0),
            "variance" in sums and sums["variance"][block] > (max_mc_error * b) ** 2,
            tau <= 0,
            s <= 0,
            median_invalid(s, b, tau),
        )
        reason = self._reason[block]
        for code in range(len(faults), 0, -1):
            np.copyto(reason, code, where=faults[code - 1])
        self.z[block] = median_z(s, b, tau, method)
        self.z[block][reason > 0] = np.nan

    def best_index(self) -> int | None:
        return None if self._reason.all() else int(np.nanargmax(self.z))

    def window(self, first: int, end: int) -> Cut:
        """Of a scan of the windows on one axis, that of the bins from `first` up to `end`."""
        firsts, _ = self._ends[0]
        found: Cut = self[np.searchsorted(firsts, first) + end - first - 1]
        return found

    def bins(self, index: Any) -> list[tuple[Ints, Ints]]:
        """For each axis, the first bin and the end of the cuts at `index`."""
        places = np.unravel_index(index, self._shape)
        return [(first[i], end[i]) for (first, end), i in zip(self._ends, places, strict=True)]

    def __len__(self) -> int:
        return int(self.signal.size)

    def __iter__(self) -> Iterator[Cut]:
        return (Cut(*row) for block in self.blocks() for row in block)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [Cut(*row) for row in self._rows(np.array(chosen, dtype=np.intp))]
        return Cut(*next(self._rows(np.array([chosen]))))

    def blocks(self) -> Iterator[Iterator[tuple[Any, ...]]]:
        """The members of each `Cut`, a bounded number of cuts at a time."""
        for start in range(0, len(self), _BLOCK):
            yield self._rows(np.arange(start, min(start + _BLOCK, len(self))))

    def _rows(self, index: Ints) -> Iterator[tuple[Any, ...]]:
        spans = list(zip(self.axes, self.bins(index), strict=True))
        texts = [map(axis.describe, first.tolist(), end.tolist()) for axis, (first, end) in spans]
        reasons = [_REASONS[code] for code in self._reason[index].tolist()]
        return zip(
            map(", ".join, zip(*texts, strict=True)),
            zip(*(axis.limits[first].tolist() for axis, (first, _) in spans), strict=True),
            zip(*(axis.limits[end].tolist() for axis, (_, end) in spans), strict=True),
            self.signal[index].tolist(),
            self.background[index].tolist(),
            np.broadcast_to(self._tau(index), index.shape).tolist(),
            (
                None if reason else z
                for reason, z in zip(reasons, self.z[index].tolist(), strict=True)
            ),
            reasons,
            strict=True,
        )


def mc_error_limit(inputs: Inputs, max_mc_error: Any, plural: str, notes: list[Note]) -> float:
    """The checked `max_mc_error`. Notes where the cuts or bins cannot be held to it."""
    limit = scalar("max_mc_error", max_mc_error, "positive", infinite=True)
    notes += inputs.zero_sumw2_notes()
    notes += percent_hint("max_mc_error (--max-mc-error)", limit)
    if inputs.without_sumw2:
        text = (
            f"There is no Sumw2 in {listing(inputs.without_sumw2)}, so {plural} are not checked "
            f"for their MC error, and the best one may be a fluctuation. Fill it with Sumw2."
        )
        notes.append(Note("no_sumw2", text))
    return limit


def least_factor(shape: tuple[int, ...], kind: str, most: int) -> int:
    """How many bins must be merged on each axis to leave at most so many cuts."""
    return next(factor for factor in itertools.count(1) if _total(shape, kind, factor) <= most)


def _total(shape: tuple[int, ...], kind: str, factor: int = 1) -> int:
    return math.prod(_count(-(-size // factor), kind) for size in shape)


def _check_size(shape: tuple[int, ...], kind: str) -> None:
    factor = least_factor(shape, kind, MAX_CUTS)
    if factor > 1:
        raise InputError(
            f"the scan has {_total(shape, kind):.3g} cuts and the limit is {MAX_CUTS:.0e}: merge "
            f"bins with --rebin {factor} (rebin={factor}; or that many times more, if it is "
            f"given), narrow the range, or scan lower or upper cuts only"
        )


def _count(size: int, kind: str) -> int:
    return size * (size + 1) // 2 if kind == "window" else size


def _window_ends(size: int, kind: str) -> tuple[Ints, Ints]:
    bins = np.arange(size)
    if kind == "lower":
        return bins, np.full(size, size)
    if kind == "upper":
        return np.zeros_like(bins), bins + 1
    return bins.repeat(size - bins), np.concatenate([(bins + 1)[i:] for i in bins])


def _summed_yields(yields: BinYields, kind: str) -> dict[str, Floats]:
    """Over the bins of each cut. What a scan does not need is left out."""
    b = yields.background
    layers = {"s": yields.signal, "b": b}
    if np.isfinite(yields.variance).all():
        layers["variance"] = yields.variance
    if np.any(b < 0):
        layers["negative"] = np.maximum(-b, 0)
    if yields.control is not None:
        layers["control"] = yields.control
    sums = dict(zip(layers, _cut_sums(np.stack(list(layers.values())), kind), strict=True))
    if len(yields.shifts):
        shifts = yields.shifts.reshape(-1, *b.shape)
        (sums["systematic"],) = _cut_sums(shifts, kind, _systematic_variance)
    return sums


def _systematic_variance(sums: Floats) -> Floats:
    """From [up and down of each systematic, ...] to [1, ...]."""
    sizes = systematic_size(sums.reshape(len(sums) // 2, 2, -1))
    return np.asarray(np.einsum("sc,sc->c", sizes, sizes).reshape(1, *sums.shape[1:]))


def _cut_sums(
    layers: Floats, kind: str, reduce: Callable[[Floats], Floats] | None = None
) -> Floats:
    """[layer, bins...] to [layer, cut]; `reduce` merges the layers before they take up memory."""
    for left in reversed(range(layers.ndim - 1)):
        sums = _window_sums(np.ascontiguousarray(layers), kind, None if left else reduce)
        layers = np.moveaxis(sums, -1, 1)
    return layers.reshape(len(layers), -1)


def _window_sums(values: Floats, kind: str, reduce: Callable[[Floats], Floats] | None) -> Floats:
    """Sums over the last axis. Differences of one running sum would round a steep tail away."""
    size = values.shape[-1]
    if kind == "lower":
        sums = np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
        return reduce(sums) if reduce else sums
    out = np.empty((1 if reduce else len(values), *values.shape[1:-1], _count(size, kind)))
    done = 0
    for first in range(size if kind == "window" else 1):
        place = out[..., done : done + size - first]
        if reduce:
            place[...] = reduce(np.add.accumulate(values[..., first:], axis=-1))
        else:
            np.add.accumulate(values[..., first:], axis=-1, out=place)
        done += size - first
    return out
