"""Every cut of a scan, as arrays: its yields, its r* median, or why it is excluded."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import Floats, InputError, Ints
from countsig_hep.counting import median_invalid, median_z
from countsig_hep.studies._inputs import Axis, Inputs
from countsig_hep.studies._uncertainty import Uncertainty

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
    """Events with `low` <= x < `high` on each axis. `z` is the r* median, or None if `excluded`."""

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
        self._axes: list[Axis] = inputs.axes
        b = inputs.values["background"]
        layers = {"s": inputs.values["signal"], "b": b}
        if np.isfinite(inputs.variance).all():
            layers["variance"] = inputs.variance
        if np.any(b < 0):
            layers["negative"] = np.maximum(-b, 0)
        if "control" in inputs.values:
            layers["control"] = inputs.values["control"]
        self._shape = tuple(_count(size, kind) for size in b.shape)
        if math.prod(self._shape) > MAX_CUTS:
            raise InputError(
                f"the scan has {math.prod(self._shape):.3g} cuts and the limit is {MAX_CUTS:.0e}: "
                f"rebin, narrow the range, or scan lower or upper cuts only"
            )
        stack = np.stack(list(layers.values()))
        for _ in b.shape:
            stack = np.moveaxis(_window_sums(np.ascontiguousarray(stack), kind), -1, 1)
        sums = dict(zip(layers, stack.reshape(len(layers), -1), strict=True))
        self.signal, self.background = sums["s"], sums["b"]
        self._ends = [_window_ends(size, kind) for size in b.shape]
        self.z, self._reason = np.empty(len(self)), np.zeros(len(self), dtype=np.int8)
        self._sums, self._uncertainty = sums, uncertainty
        with np.errstate(all="ignore"):
            for start in range(0, len(self), _BLOCK):
                self._rate(slice(start, start + _BLOCK), mc_error)

    def _tau(self, where: Any) -> Floats:
        part = {name: values[where] for name, values in self._sums.items()}
        return self._uncertainty.tau(
            part["b"], part.get("variance", np.array(np.nan)), part.get("control")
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

    def _bins(self, index: Any) -> list[tuple[Ints, Ints]]:
        """For each axis, the first bin and the end of the cuts at `index`."""
        places = np.unravel_index(index, self._shape)
        return [(first[i], end[i]) for (first, end), i in zip(self._ends, places, strict=True)]

    def __len__(self) -> int:
        return self.signal.size

    def __iter__(self) -> Iterator[Cut]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        i = range(len(self))[index]
        spans = list(zip(self._axes, self._bins(i), strict=True))
        reason = _REASONS[self._reason[i]]
        return Cut(
            ", ".join(axis.describe(int(first), int(end)) for axis, (first, end) in spans),
            tuple(float(axis.edges[first]) for axis, (first, _) in spans),
            tuple(float(axis.edges[end]) for axis, (_, end) in spans),
            float(self.signal[i]),
            float(self.background[i]),
            float(self._tau(i)),
            None if reason else float(self.z[i]),
            reason,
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


def _window_sums(values: Floats, kind: str) -> Floats:
    """Sums over the last axis. Differences of one running sum would round a steep tail away."""
    size = values.shape[-1]
    if kind == "lower":
        return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
    out, done = np.empty((*values.shape[:-1], _count(size, kind))), 0
    for first in range(size if kind == "window" else 1):
        np.add.accumulate(values[..., first:], axis=-1, out=out[..., done : done + size - first])
        done += size - first
    return out
