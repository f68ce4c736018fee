"""A dialect as pyhf's modifiers, so that pyhf and cabinetry evaluate its likelihood too.

All arithmetic is that of pyhf's backend, so it can be differentiated there. Tensors are
[modifier, sample, batch, bin], as in pyhf.
"""

import functools
from typing import Any

import numpy as np
import pyhf
from pyhf.modifiers import histosys_builder, normsys_builder, normsys_combined

from countsig_hep.core import Floats, Spec, Tensor
from countsig_hep.io.workspace.dialects import (
    COMBINE,
    COMBINE_NORM_WIDTH,
    Dialect,
    MorphedSample,
    MorphTerm,
)


def modifier_set(spec: Spec, dialect: Dialect) -> dict[str, tuple[Any, Any]]:
    modifiers = dict(pyhf.modifiers.histfactory_set)
    morphs = functools.partial(Morphs, spec=spec, dialect=dialect)
    modifiers["histosys"] = (_ParametersOnly, morphs)
    if dialect.tool == COMBINE:
        modifiers["normsys"] = (normsys_builder, CombineNormsys)
    if dialect.parameters:
        for kind, (builder, applier) in modifiers.items():
            modifiers[kind] = (_with_demands(builder, dialect), applier)
    return modifiers


def _with_demands(builder: Any, dialect: Dialect) -> Any:
    class Builder(builder):  # type: ignore[misc]
        def finalize(self) -> Any:
            collected = super().finalize()
            for name, needs in self.required_parsets.items():
                needs[:] = [dialect.demands(name, each) for each in needs]
            return collected

    return Builder


def _even(alpha: Tensor, width: Tensor) -> Tensor:
    """|alpha|, rounded within the `width` as by pyhf's code4p."""
    tensorlib, _ = pyhf.get_backend()
    inner = tensorlib.clip(alpha / width, -1.0, 1.0)
    square = inner * inner
    return alpha * inner * (15 + square * (3 * square - 10)) / 8


class _ParametersOnly(histosys_builder):  # type: ignore[misc]
    """`Morphs` reads the specification itself, so pyhf need not collect dense tables."""

    def append(self, key: str, channel: str, sample: str, modifier: Any, defined: Any) -> None:
        if modifier and modifier["name"] not in self.required_parsets:
            super().append(key, channel, sample, modifier, defined)

    def finalize(self) -> Spec:
        return {}


class Morphs:
    """In place of pyhf's histosys: one shift, from the nominal to the morphed template."""

    name = "histosys"
    op_code = "addition"
    interpcode = "code4p"

    def __init__(
        self,
        *,
        pdfconfig: Any,
        spec: Spec,
        dialect: Dialect,
        batch_size: int | None = None,
        **_: Any,
    ) -> None:
        self.dialect = dialect
        self.batch_size = batch_size
        self._arrays = _morph_arrays(spec, pdfconfig, dialect)
        self._precompute()
        pyhf.events.subscribe("tensorlib_changed")(self._precompute)

    def _precompute(self) -> None:
        tensorlib, _ = pyhf.get_backend()
        self._tensors = {
            key: tensorlib.astensor(array, dtype="int" if "parameter" in key else "float")
            for key, array in self._arrays.items()
        }

    def apply(self, pars: Tensor) -> Tensor:
        tensorlib, _ = pyhf.get_backend()
        given = self._tensors
        by_batch = tensorlib.reshape(pars, (self.batch_size or 1, -1))
        by_parameter = tensorlib.einsum("np->pn", by_batch)
        alpha = tensorlib.gather(by_parameter, given["parameter"])
        even = _even(alpha, given["width"])

        def shift(chosen: Tensor) -> Tensor:
            odd_part = tensorlib.einsum("tn,tsb->snb", alpha * chosen, given["odd"])
            return odd_part + tensorlib.einsum("tn,tsb->snb", even * chosen, given["even"])

        morph = shift(1 - given["is_added"])
        in_log = given["logarithmic"]
        bins = given["nominal"] * tensorlib.exp(morph * in_log) + morph * (1 - in_log)
        bins = self._with_total(bins, in_log)
        bins = tensorlib.where(bins < given["floor"], given["floor"], bins)
        bins = self._with_total(bins, given["renormalised"])
        bins = bins + shift(given["is_added"])
        if "slopes" in given:
            linear = tensorlib.gather(by_parameter, given["factor_parameter"])
            factors = 1 + tensorlib.einsum("fn,fsb->fsnb", linear, given["slopes"])
            bins = bins * tensorlib.product(factors, axis=0)
        change = bins - given["written"]
        return tensorlib.reshape(change, (1, *tensorlib.shape(change)))

    def _with_total(self, bins: Tensor, chosen: Tensor) -> Tensor:
        """The `chosen` templates, scaled to their nominal totals."""
        tensorlib, _ = pyhf.get_backend()
        in_channel = self._tensors["in_channel"]
        totals = tensorlib.einsum("snb,bc->snc", bins, in_channel)
        totals = tensorlib.einsum("snc,bc->snb", totals, in_channel)
        others = 1 - chosen
        return bins * (chosen * self._tensors["total"] + others) / (chosen * totals + others)


def _morph_arrays(spec: Spec, config: Any, dialect: Dialect) -> dict[str, Any]:
    """Those of `Morphs`. A term is a parameter with one width, before or after the floor."""
    shape = (len(config.samples), 1, config.nmaindata)
    keys = ("written", "nominal", "total", "logarithmic", "renormalised")
    arrays: dict[str, Any] = {key: np.zeros(shape) for key in keys}
    arrays["floor"] = np.full(shape, -np.inf)
    # [odd or even, sample, bin] by (parameter, width, whether it is added). The first keeps the
    # tensors from being empty.
    shifts: dict[tuple[int, float, bool], Floats] = {(0, 1.0, True): np.zeros((2, *shape[::2]))}
    slopes: dict[int, Floats] = {}  # [sample, bin] by the parameter of a linear factor
    for channel in spec["channels"]:
        bins = config.channel_slices[channel["name"]]
        for sample in channel["samples"]:
            row = config.samples.index(sample["name"])
            data = np.array(sample["data"], dtype=np.float64)
            morphed = dialect.morphed(channel["name"], sample) or _as_in_pyhf(sample, data)
            nominal = np.maximum(morphed.nominal, 0) if morphed.logarithmic else morphed.nominal
            values = {
                "written": data,
                "nominal": nominal,
                "total": morphed.nominal.sum(),
                "logarithmic": morphed.logarithmic and nominal.any(),
                "renormalised": morphed.renormalised and nominal.any(),
                "floor": morphed.floor,
            }
            for key, value in values.items():
                arrays[key][row, 0, bins] = value
            added = [_plain_term(modifier, data) for modifier in morphed.added]
            for is_added, terms in ((False, morphed.terms), (True, added)):
                for name, width, down, up in terms:
                    term = (config.par_slice(name).start, width, is_added)
                    table = shifts.setdefault(term, np.zeros((2, *shape[::2])))
                    table[:, row, bins] += (up - down) / 2, (up + down) / 2
            for name, slope in morphed.slopes.items():
                table = slopes.setdefault(config.par_slice(name).start, np.zeros(shape[::2]))
                table[row, bins] = slope

    if slopes:
        arrays["factor_parameter"] = np.array(list(slopes))
        arrays["slopes"] = np.array(list(slopes.values()))
    parameter, width, is_added = np.array(list(shifts), dtype=np.float64).T
    arrays |= {"width": width[:, None], "is_added": is_added[:, None]}
    arrays["parameter"] = parameter.astype(np.int64)
    arrays["odd"], arrays["even"] = np.stack(list(shifts.values()), axis=1)
    sizes = [config.channel_nbins[name] for name in config.channels]
    arrays["in_channel"] = np.eye(len(sizes)).repeat(sizes, axis=0)
    return arrays


def _as_in_pyhf(sample: Spec, data: Floats) -> MorphedSample:
    shapes = [each for each in sample["modifiers"] if each["type"] == "histosys"]
    return MorphedSample(
        data, [], shapes, -np.inf, renormalised=False, logarithmic=False, slopes={}
    )


def _plain_term(modifier: Spec, data: Floats) -> MorphTerm:
    sides = modifier["data"]
    return MorphTerm(modifier["name"], 1.0, sides["lo_data"] - data, sides["hi_data"] - data)


class CombineNormsys(normsys_combined):  # type: ignore[misc]
    """pyhf's normsys with Combine's curve, which joins the two sides in the logarithm."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # Of pyhf's codes this is the cheapest to set up.
        super().__init__(*args, **{**kwargs, "interpcode": "code1"})
        self.interpcode = COMBINE
        if self._normsys_histoset:
            self.interpolator = _LogInterpolator(np.array(self._normsys_histoset))


class _LogInterpolator:
    def __init__(self, factors: Floats) -> None:
        """`factors` are [modifier, sample, (lo, 1, hi), bin]."""
        down, _, up = np.moveaxis(np.log(factors), 2, 0)
        self._parts = (up - down) / 2, (up + down) / 2

    def __call__(self, alpha: Tensor) -> Tensor:
        tensorlib, _ = pyhf.get_backend()
        odd, even = map(tensorlib.astensor, self._parts)
        log = tensorlib.einsum("mn,msb->msnb", alpha, odd)
        log = log + tensorlib.einsum("mn,msb->msnb", _even(alpha, COMBINE_NORM_WIDTH), even)
        return tensorlib.exp(log)
