"""Every cut of a scan, as arrays: its yields, its r* median, or why it is skipped."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import Axis, Floats, InputError, Ints
from countsig_hep.counting import median_invalid, median_z
from countsig_hep.studies._samples.inputs import Inputs
from countsig_hep.studies._samples.uncertainty import Uncertainty, systematic_size

KINDS = ("window", "lower", "upper")
MAX_CUTS = 10_000_000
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
class Cut:
    """Events with `low` <= x < `high` on each axis.

    `z` is the r* median, or None if the cut was skipped; `excluded` then has the reason.
    """

    selection: str
    low: tuple[float, ...]
    high: tuple[float, ...]
    signal: float
    background: float
    tau: float
    z: float | None
    excluded: str | None


class Cuts(Sequence[Cut]):
    """All cuts of a scan. `z`, `signal` and `background` hold them as arrays, NaN for no Z."""

    def __init__(
        self, inputs: Inputs, kind: str, uncertainty: Uncertainty, mc_error: float
    ) -> None:
        b = inputs.values["background"]
        self.axes: list[Axis] = inputs.axes
        self._shape = tuple(_count(size, kind) for size in b.shape)
        _check_size(b.shape, kind)
        self._ends = [_window_ends(size, kind) for size in b.shape]

        layers = {"s": inputs.values["signal"], "b": b}
        if np.isfinite(inputs.variance).all():
            layers["variance"] = inputs.variance
        if np.any(b < 0):
            layers["negative"] = np.maximum(-b, 0)
        if "control" in inputs.values:
            layers["control"] = inputs.values["control"]
        sums = dict(zip(layers, _cut_sums(np.stack(list(layers.values())), kind), strict=True))
        if inputs.shifts:
            shifts = np.concatenate(list(inputs.shifts.values()))
            (sums["systematic"],) = _cut_sums(shifts, kind, _systematic_variance)
        self.signal, self.background = sums["s"], sums["b"]
        self._sums, self._uncertainty = sums, uncertainty
        self.z, self._reason = np.empty(len(self)), np.zeros(len(self), dtype=np.int8)
        with np.errstate(all="ignore"):
            for start in range(0, len(self), _BLOCK):
                self._rate(slice(start, start + _BLOCK), mc_error)

    def _tau(self, where: Any) -> Floats:
        part = {name: values[where] for name, values in self._sums.items()}
        mc = part.get("variance", np.array(np.nan))
        return self._uncertainty.tau(
            part["b"], mc, part.get("control"), part.get("systematic", 0.0)
        )

    def _rate(self, block: slice, mc_error: float) -> None:
        s, b, tau, sums = self.signal[block], self.background[block], self._tau(block), self._sums
        faults = (
            b == 0,
            "negative" in sums and sums["negative"][block] > np.maximum(_NEGATIVE_SHARE * b, 0),
            "variance" in sums and sums["variance"][block] > (mc_error * b) ** 2,
            tau <= 0,
            s <= 0,
            median_invalid(s, b, tau),
        )
        reason = self._reason[block]
        for code in range(len(faults), 0, -1):
            np.copyto(reason, code, where=faults[code - 1])
        self.z[block] = median_z(s, b, tau, "rstar")
        self.z[block][reason > 0] = np.nan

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


def _check_size(shape: tuple[int, ...], kind: str) -> None:
    def cuts(factor: int) -> int:
        return math.prod(_count(-(-size // factor), kind) for size in shape)

    if cuts(1) > MAX_CUTS:
        factor = next(factor for factor in itertools.count(2) if cuts(factor) <= MAX_CUTS)
        raise InputError(
            f"the scan has {cuts(1):.3g} cuts and the limit is {MAX_CUTS:.0e}: merge bins with "
            f"--rebin {factor} (rebin={factor}; or that many times more, if it is given), narrow "
            f"the range, or scan lower or upper cuts only"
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
    out, done = np.empty((1 if reduce else len(values), *values.shape[1:-1], _count(size, kind))), 0
    for first in range(size if kind == "window" else 1):
        place = out[..., done : done + size - first]
        if reduce:
            place[...] = reduce(np.add.accumulate(values[..., first:], axis=-1))
        else:
            np.add.accumulate(values[..., first:], axis=-1, out=place)
        done += size - first
    return out
