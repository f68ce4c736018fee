"""A pyhf model's specification, read into flat tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyhf

from countsig_hep.core import Bools, Floats, InputError, Ints, Model, Spec
from countsig_hep.io import clips_of, dialect_of, dialects, main_model_like
from countsig_hep.likelihood._interpolation import BREAKS

BUILT_IN = {"histosys", "normsys", "normfactor", "lumi", "shapefactor", "shapesys", "staterror"}
# The corner of a floor is rounded over this share of the bin's Poisson sigma; see `_morphs`.
_ROUNDING = 1e-5


class Shifts(NamedTuple):
    """The variations that move a cell; each entry is one pair of a cell and a parameter."""

    cell: Ints
    parameter: Ints
    odd: Floats
    even: Floats

    def take(self, entries: Bools | Ints) -> "Shifts":
        return Shifts(
            self.cell[entries], self.parameter[entries], self.odd[entries], self.even[entries]
        )


class Templates(NamedTuple):
    """What a dialect does to each cell, as [bin, slot]; see `_morphs`."""

    nominal: Floats  # before the floor
    floor: Floats
    logarithmic: Bools
    total: Floats  # that of its sample in its channel if that is kept, and else 0
    channel: Ints  # [bin]

    def take(self, bins: slice) -> "Templates":
        return Templates(*(array[bins] for array in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Tables:
    """A cell is one sample in one bin; its rate is (nominal + shifts) * factors.

    Factors are numbered: first the distinct normsys variations, then the `linear` parameters.
    """

    nominal: Floats  # [bin, slot]; a channel's samples fill the first slots
    shifts: Shifts | None  # None without a histosys
    norm_parameter: Ints  # [normsys factor], like `hi` and `lo`
    hi: Floats
    lo: Floats
    norm_slope: Floats  # not 0 for a straight factor of Combine, 1 + slope * theta
    linear: Ints  # the parameters that are themselves factors
    cell: Ints  # each pair (cell, factor) says that this factor acts on this cell
    factor: Ints
    shared: int  # the parameters from here on act on one bin each
    local_bin: Ints
    poi: int
    channel_starts: Ints  # the first bin of each
    sample_names: dict[str, list[str]]  # by channel, in the order of the slots
    shift_code: str
    norm_code: str
    clip_sample: float | None
    clip_bin: float | None
    # Like `shifts`, but added to the logarithm of the cell; see `approximate`.
    log_shifts: Shifts | None = None
    # In a dialect, the `morphs` of the `templates` stand for the nominal; `shifts` come after them.
    tool: str | None = None
    templates: Templates | None = None
    morphs: Shifts | None = None
    morph_width: Floats = field(default_factory=lambda: np.empty(0))  # [entry of the morphs]
    rounding: float = _ROUNDING


class _Sample(NamedTuple):
    channel: str
    slot: int
    name: str
    data: list[float]
    modifiers: list[Spec]


def _declared_code(pdf: Model, kind: str) -> str:
    """pyhf's name for the interpolation of the "histosys" or the "normsys"."""
    applier = main_model_like(pdf).modifiers_appliers.get(kind)
    return str(getattr(applier, "interpcode", "code4" if kind == "normsys" else "code4p"))


def _histosys_code(pdf: Model) -> str:
    """The declared code, with the two forms of code2 told apart by what the model does."""
    code = _declared_code(pdf, "histosys")
    has_histosys = any(kind == "histosys" for _, kind in pdf.config.modifiers)
    if code != "code2" or not has_histosys:
        return code
    # Below -1, shifts are proportional to alpha + 1 in the corrected form, and else to alpha.
    near = _largest_shift(pdf, alpha=-1.25)
    far = _largest_shift(pdf, alpha=-2.0)
    return "code2_corrected" if np.isclose(far, 4 * near, rtol=0.01, atol=0) else "code2"


def _largest_shift(pdf: Model, alpha: float) -> float:
    """The size of the largest shift by any one histosys. In the yields, several could cancel."""
    tensorlib, _ = pyhf.get_backend()
    batch = () if pdf.batch_size is None else (pdf.batch_size,)
    pars = tensorlib.astensor(np.full((*batch, pdf.config.npars), alpha))
    shifts = pdf.main_model.modifiers_appliers["histosys"].apply(pars)
    return float(np.abs(np.asarray(shifts)).max())


def _samples(pdf: Model) -> Iterator[_Sample]:
    """The samples, with the channels in pyhf's order."""
    channels = {channel["name"]: channel["samples"] for channel in pdf.spec["channels"]}
    for channel in pdf.config.channels:
        for slot, sample in enumerate(channels[channel]):
            yield _Sample(channel, slot, sample["name"], sample["data"], sample["modifiers"])


def read_tables(pdf: Model) -> Tables | None:
    """The tables, or None where the model holds something that they cannot express."""
    if any(kind not in BUILT_IN for _, kind in pdf.config.modifiers):
        return None
    samples = list(_samples(pdf))
    builder = _Builder(pdf.config, 1 + max(sample.slot for sample in samples), dialect_of(pdf))
    for sample in samples:
        builder.add(sample)
    return builder.tables(pdf)


class _Builder:
    """Collects the entries of the tables, one sample at a time."""

    def __init__(self, config: Any, slots: int, dialect: dialects.Dialect) -> None:
        self.config, self.slots, self.dialect = config, slots, dialect
        self.first_parameter = {name: config.par_slice(name).start for name in config.par_order}
        self.nominal = np.zeros((config.nmaindata, slots))
        self.shapes: list[Shifts] = []  # for each sample with a histosys
        self.morphs: list[Shifts] = []
        self.morph_widths: list[Floats] = []
        self.morphed: list[tuple[slice, int, dialects.MorphedSample]] = []  # with bins and slot
        # The number of each distinct (parameter, hi, lo, slope), and the cells that these act on.
        self.variations: dict[tuple[int, float, float, float], int] = {}
        self.norm_cell: list[int] = []
        self.norm_factor: list[int] = []
        self.linear_cell: list[int] = []
        self.linear_parameter: list[int] = []
        self.sample_names: dict[str, list[str]] = {}
        self.local_bin: dict[int, int] = {}
        # A staterror that spans channels has one parameter per bin, channel after channel.
        self.offsets: dict[str, dict[str, int]] = {}

    def add(self, sample: _Sample) -> None:
        bins = self.config.channel_slices[sample.channel]
        cells = range(bins.start * self.slots + sample.slot, bins.stop * self.slots, self.slots)
        self.nominal[bins, sample.slot] = sample.data
        self.sample_names.setdefault(sample.channel, []).append(sample.name)
        shapes = []
        for modifier in sample.modifiers:
            if modifier["type"] == "histosys":
                shapes.append(modifier)
            elif modifier["type"] == "normsys":
                self._add_norm(cells, modifier["name"], *_sides(modifier, sample))
            else:
                self.linear_cell += cells
                self.linear_parameter += self._scale_factors(modifier, sample.channel)
        whole = {"name": sample.name, "data": sample.data, "modifiers": shapes}
        if morphed := self.dialect.morphed(sample.channel, whole):
            shapes = morphed.added
            for name, slope in morphed.slopes.items():
                self._add_norm(cells, name, 1.0, 1.0, slope)
            if morphed.terms:
                self._add_morphs(morphed, cells)
                self.morphed.append((bins, sample.slot, morphed))
        if shapes:
            sides = [[shape["data"][key] for shape in shapes] for key in ("lo_data", "hi_data")]
            lo, hi = np.array(sides, dtype=np.float64)
            even = (hi + lo) / 2 - self.nominal[bins, sample.slot]
            names = [shape["name"] for shape in shapes]
            self.shapes.append(self._entries(names, (hi - lo) / 2, even, cells)[0])

    def _add_morphs(self, morphed: dialects.MorphedSample, cells: range) -> None:
        names, widths, *sides = zip(*morphed.terms, strict=True)
        down, up = np.array(sides)
        entries, term = self._entries(names, (up - down) / 2, (up + down) / 2, cells)
        if term.size:
            self.morphs.append(entries)
            self.morph_widths.append(np.array(widths)[term])

    def _entries(
        self, names: Sequence[str], odd: Floats, even: Floats, cells: range
    ) -> tuple[Shifts, Ints]:
        """What is not 0 in the [variation, bin] of one sample, and the variation of each entry."""
        parameters = _integers([self.first_parameter[name] for name in names])
        row, column = acts = np.nonzero((odd != 0) | (even != 0))
        cell = cells.start + cells.step * column
        return Shifts(cell, parameters[row], odd[acts], even[acts]), row

    def _templates(self) -> Templates:
        sizes = [bins.stop - bins.start for bins in self.config.channel_slices.values()]
        templates = Templates(
            nominal=self.nominal.copy(),
            floor=np.full(self.nominal.shape, -np.inf),
            logarithmic=np.zeros(self.nominal.shape, dtype=bool),
            total=np.zeros(self.nominal.shape),
            channel=np.arange(len(sizes)).repeat(sizes),
        )
        for bins, slot, morphed in self.morphed:
            templates.nominal[bins, slot] = morphed.nominal
            # An empty bin stays empty, since a floor of 1e-9 would only hide that it is.
            templates.floor[bins, slot] = morphed.floor * (self.nominal[bins, slot] > 0)
            templates.logarithmic[bins, slot] = morphed.logarithmic
            if morphed.renormalised or morphed.logarithmic:
                templates.total[bins, slot] = morphed.nominal.sum()
        return templates

    def _add_norm(self, cells: range, name: str, hi: float, lo: float, slope: float = 0.0) -> None:
        key = (self.first_parameter[name], hi, lo, slope)
        self.norm_cell += cells
        self.norm_factor += [self.variations.setdefault(key, len(self.variations))] * len(cells)

    def _scale_factors(self, modifier: Spec, channel: str) -> Sequence[int]:
        """The parameter that multiplies each bin of the channel."""
        kind, name = modifier["type"], modifier["name"]
        first, size = self.first_parameter[name], self.config.channel_nbins[channel]
        if kind in ("normfactor", "lumi"):
            return [first] * size
        if kind != "shapefactor":
            seen = self.offsets.setdefault(name, {})
            if channel not in seen:
                seen[channel] = sum(self.config.channel_nbins[other] for other in seen)
            first += seen[channel]
            first_bin = self.config.channel_slices[channel].start
            self.local_bin.update((first + i, first_bin + i) for i in range(size))
        if first + size > self.config.par_slice(name).stop:
            raise InputError(
                f"{kind} '{name}' is shared by channels with different numbers of bins; give it "
                f"another name in each"
            )
        return range(first, first + size)

    def tables(self, pdf: Model) -> Tables:
        parameters = range(self.config.npars)
        # The POI is never eliminated, even if it is the factor of one bin.
        wide = [i for i in parameters if i not in self.local_bin]
        shared = 1 + max([self.config.poi_index or 0, *wide])
        linear, place = np.unique(_integers(self.linear_parameter), return_inverse=True)
        variations = np.array(list(self.variations), dtype=float).reshape(-1, 4)
        norm_parameter, hi, lo, norm_slope = variations.T
        clip_sample, clip_bin = clips_of(pdf)
        templates = self._templates() if self.morphed else None
        return Tables(
            nominal=np.maximum(self.nominal, templates.floor) if templates else self.nominal,
            shifts=_joined(self.shapes),
            tool=self.dialect.tool,
            templates=templates,
            morphs=_joined(self.morphs),
            morph_width=np.concatenate([np.empty(0), *self.morph_widths]),
            norm_parameter=norm_parameter.astype(np.intp),
            hi=hi,
            lo=lo,
            norm_slope=norm_slope,
            linear=linear,
            cell=_integers(self.norm_cell + self.linear_cell),
            factor=np.concatenate([_integers(self.norm_factor), len(self.variations) + place]),
            shared=shared,
            poi=self.config.poi_index,
            channel_starts=_integers([bins.start for bins in self.config.channel_slices.values()]),
            sample_names=self.sample_names,
            shift_code=_histosys_code(pdf),
            norm_code=_declared_code(pdf, "normsys"),
            clip_sample=clip_sample,
            clip_bin=clip_bin,
            local_bin=_integers([self.local_bin[i] for i in parameters[shared:]]),
        )


def _sides(normsys: Spec, sample: _Sample) -> tuple[float, float]:
    hi, lo = float(normsys["data"]["hi"]), float(normsys["data"]["lo"])
    if not (0 < hi < np.inf and 0 < lo < np.inf):
        raise InputError(
            f"normsys '{normsys['name']}' on sample '{sample.name}' in channel "
            f"'{sample.channel}' needs a positive hi and lo; got hi = {hi:g}, lo = {lo:g}"
        )
    return hi, lo


def _joined(parts: list[Shifts]) -> Shifts | None:
    return Shifts(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


def _integers(values: list[int]) -> Ints:
    return np.array(values, dtype=np.intp)


def read_breaks(pdf: Model) -> dict[int, list[float]]:
    """For each parameter that has any, the values at which the rates have a kink or a jump."""
    codes = {kind: _declared_code(pdf, kind) for kind in ("histosys", "normsys")}
    broken = {kind: code for kind, code in codes.items() if code in BREAKS}
    if not broken:
        return {}
    found: dict[int, set[float]] = {}
    for sample in _samples(pdf):
        for modifier in sample.modifiers:
            code = broken.get(modifier["type"])
            if code is None:
                continue
            # code2 jumps for any variation; the others have no kink in a symmetric one.
            if code == "code2" or _is_lopsided(modifier, sample):
                parameter = pdf.config.par_slice(modifier["name"]).start
                found.setdefault(parameter, set()).update(BREAKS[code])
    return {parameter: sorted(points) for parameter, points in found.items()}


def _is_lopsided(variation: Spec, sample: _Sample) -> bool:
    sides = variation["data"]
    if variation["type"] == "normsys":
        asymmetry = sides["hi"] * sides["lo"] - 1
    else:
        asymmetry = np.add(sides["hi_data"], sides["lo_data"]) - 2 * np.array(sample.data)
    return bool(np.any(np.abs(asymmetry) > 1e-12))
