"""A pyhf model's specification, read into flat tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep._arrays import Floats, Ints
from countsig_hep._errors import InputError
from countsig_hep.likelihood.interpolation import BREAKS

BUILT_IN = {"histosys", "normsys", "normfactor", "lumi", "shapefactor", "shapesys", "staterror"}


@dataclass(frozen=True)
class Tables:
    """A cell is one sample in one bin; its rate is (nominal + shifts) * factors."""

    nominal: Floats  # [bin, slot]; a channel's samples fill the first slots
    shift_parameter: Ints
    shifts: Floats  # [bin, slot, odd or even, shift]
    normsys: Floats  # [(parameter, hi, lo), factor]
    linear: Ints  # the parameters that are themselves factors, numbered after the normsys
    cell: Ints  # each pair (cell, factor) says that this factor acts on this cell
    factor: Ints
    shared: int
    local_bin: Ints


def interpolation_code(pdf: Any, kind: str) -> str:
    applier = pdf.main_model.modifiers_appliers.get(kind)
    return str(getattr(applier, "interpcode", "code4" if kind == "normsys" else "code4p"))


def _samples(pdf: Any) -> Iterator[tuple[str, int, Any, Any]]:
    """(channel, slot, sample, modifiers) in pyhf's order; of equal names pyhf keeps the last."""
    found: dict[str, dict[str, Any]] = {name: {} for name in pdf.config.channels}
    for channel in pdf.spec["channels"]:
        found[channel["name"]].update((sample["name"], sample) for sample in channel["samples"])
    for name, samples in found.items():
        for slot, sample in enumerate(samples.values()):
            modifiers = {(m["type"], m["name"]): m for m in sample["modifiers"]}
            yield name, slot, sample, modifiers.values()


def read_tables(pdf: Any) -> Tables | None:
    """The tables, or None where the model holds something that they cannot express."""
    config = pdf.config
    if any(kind not in BUILT_IN for _, kind in config.modifiers):
        return None
    index = {name: config.par_slice(name).start for name in config.par_order}
    shifting = sorted(index[name] for name, kind in config.modifiers if kind == "histosys")
    column = {parameter: i for i, parameter in enumerate(shifting)}
    samples = list(_samples(pdf))
    slots = 1 + max(slot for _, slot, _, _ in samples)
    nominal = np.zeros((config.nmaindata, slots))
    shifts = np.zeros((config.nmaindata, slots, 2, len(shifting)))
    normsys: dict[tuple[int, float, float], int] = {}
    cell: list[int] = []
    factor: list[int] = []  # a normsys' number, or the complement of a linear parameter's
    local: dict[int, int] = {}
    # A staterror that spans channels has one parameter per bin, channel after channel.
    offsets: dict[str, dict[str, int]] = {}

    for channel, slot, sample, modifiers in samples:
        bins = config.channel_slices[channel]
        size, cells = (
            bins.stop - bins.start,
            range(bins.start * slots + slot, bins.stop * slots, slots),
        )
        nominal[bins, slot] = sample["data"]
        columns, ends = [], []
        for modifier in modifiers:
            kind, name, data = modifier["type"], modifier["name"], modifier["data"]
            parameter = index[name]
            if kind == "histosys":
                columns.append(column[parameter])
                ends.append((data["hi_data"], data["lo_data"]))
                continue
            cell += cells
            if kind == "normsys":
                key = (parameter, *_normsys_ends(modifier, sample, channel))
                factor += [normsys.setdefault(key, len(normsys))] * size
            elif kind in ("normfactor", "lumi"):
                factor += [~parameter] * size
            else:
                if kind != "shapefactor":
                    seen = offsets.setdefault(name, {})
                    if channel not in seen:
                        seen[channel] = sum(config.channel_nbins[other] for other in seen)
                    parameter += seen[channel]
                    local.update((parameter + i, bins.start + i) for i in range(size))
                if parameter + size > config.par_slice(name).stop:
                    raise InputError(
                        f"{kind} '{name}' is shared by channels with different numbers of bins"
                    )
                factor += range(~parameter, ~parameter - size, -1)
        if columns:
            hi, lo = np.array(ends, dtype=np.float64).transpose(1, 2, 0)
            shifts[bins, slot, 0, columns] = (hi - lo) / 2
            shifts[bins, slot, 1, columns] = (hi + lo) / 2 - nominal[bins, slot, None]

    factors = np.array(factor, dtype=np.intp)
    linear, place = np.unique(~factors[factors < 0], return_inverse=True)
    factors[factors < 0] = len(normsys) + place
    shared = 1 + max((i for i in range(config.npars) if i not in local), default=0)
    return Tables(
        nominal,
        np.array(shifting, dtype=np.intp),
        shifts,
        np.array(list(normsys), dtype=np.float64).reshape(-1, 3).T,
        linear,
        np.array(cell, dtype=np.intp),
        factors,
        shared,
        np.array([local[i] for i in range(shared, config.npars)], dtype=np.intp),
    )


def _normsys_ends(modifier: Any, sample: Any, channel: str) -> tuple[float, float]:
    hi, lo = float(modifier["data"]["hi"]), float(modifier["data"]["lo"])
    if not (0 < hi < np.inf and 0 < lo < np.inf):
        raise InputError(
            f"normsys '{modifier['name']}' on sample '{sample['name']}' in channel '{channel}' "
            f"needs a positive hi and lo; got hi = {hi:g}, lo = {lo:g}"
        )
    return hi, lo


def read_breaks(pdf: Any) -> dict[int, list[float]]:
    """For each parameter that has any, the values at which the rates have a kink or a jump."""
    points = {kind: BREAKS[interpolation_code(pdf, kind)] for kind in ("histosys", "normsys")}
    found: dict[int, set[float]] = {}
    for _, _, sample, modifiers in _samples(pdf) if any(points.values()) else ():
        for modifier in modifiers:
            at, data = points.get(modifier["type"]), modifier["data"]
            if not at:
                continue
            if modifier["type"] == "normsys":
                bend = data["hi"] * data["lo"] - 1
            else:
                bend = np.add(data["hi_data"], data["lo_data"]) - 2 * np.array(sample["data"])
            if len(at) > 1 or np.any(np.abs(bend) > 1e-12):
                found.setdefault(pdf.config.par_slice(modifier["name"]).start, set()).update(at)
    return {parameter: sorted(at) for parameter, at in found.items()}
