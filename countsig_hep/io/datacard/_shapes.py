"""Shape lines as a histosys and a normsys of one name.

With the nominal N, the templates L and U, and the scale s, the histosys has N + s (U' - N), where
U' is U scaled to the integral of N. The normsys has (sum U / sum N)^s. The same holds for L.
The dialect has the rest: the floor, the logarithmic morph, and the range over which the two sides
are joined, which is the column's least scale (at most 1) over the line's own.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats, InputError
from countsig_hep.io.datacard._card import SHAPE_KINDS, Nuisance, sides
from countsig_hep.io.datacard._differences import smooth_sign
from countsig_hep.io.datacard._histograms import Histograms, explained
from countsig_hep.io.datacard._model import GAUSSIAN_RANGE, Draft, DraftSample
from countsig_hep.io.datacard._templates import floored, require_bins
from countsig_hep.io.workspace.dialects import log_ratios

# Combine's range for the type that is spelt exactly "shape".
_SHAPE_RANGE = (-4.0, 4.0)
# Combine leaves out a change of the integral that is smaller than this on both sides.
_LEAST_CHANGE = 0.001
# Templates are stored in single precision, so smaller shares of a bin are rounding.
_ROUNDING = 1e-6
# The values of a parameter at which a morph is checked for negative bins.
_PROBES = np.array([-2, -1, -0.5, -0.2, 0.2, 0.5, 1, 2])[:, None]


class _Morph(NamedTuple):
    nuisance: Nuisance
    scale: float


def add_shapes(draft: Draft, histograms: Histograms) -> None:
    morphs: dict[int, list[_Morph]] = {}
    for nuisance in draft.card.of_kind(*SHAPE_KINDS):
        for number, entry in nuisance.entries.items():
            if (sample := draft.samples.get(number)) is None:
                continue
            if _has_templates(sample, nuisance, histograms):
                if isinstance(entry, tuple):
                    raise nuisance.line.error(
                        f"'{nuisance.name}' has histograms for {sample.column}, so its entry must "
                        f"be one number and not down/up"
                    )
                morphs.setdefault(number, []).append(_Morph(nuisance, entry))
            elif not nuisance.kind.endswith("?"):
                draft.differences.add("no_histograms", nuisance.name)
            elif entry != 1:
                sample.normalise(nuisance.name, sides(entry))
                _declare(nuisance, draft)
    for number, found in morphs.items():
        _morph_sample(draft.samples[number], found, draft, histograms)


def _declare(nuisance: Nuisance, draft: Draft) -> None:
    if nuisance.name not in draft.settings:
        narrow = draft.card.first_line(nuisance.name).spelling == "shape"
        draft.declare(nuisance.name, _SHAPE_RANGE if narrow else GAUSSIAN_RANGE)


def _has_templates(sample: DraftSample, nuisance: Nuisance, histograms: Histograms) -> bool:
    if sample.errors is None:
        return False
    channel, process, *_ = sample.column
    return not nuisance.kind.endswith("?") or histograms.has_variation(
        channel, process, f"{nuisance.histogram_name}Up"
    )


def _morph_sample(
    sample: DraftSample, morphs: list[_Morph], draft: Draft, histograms: Histograms
) -> None:
    morphing = sample.morphing
    assert morphing is not None
    morphing.logarithmic = morphs[0].nuisance.kind.startswith("shapeN")
    nominal = morphing.nominal
    mc_stats = draft.card.mc_stats.get(sample.column.channel)
    smooth_range = min(1.0, *(morph.scale for morph in morphs))
    for nuisance, scale in morphs:
        name, first = nuisance.name, morphs[0].nuisance
        if nuisance.kind.rstrip("?") != first.kind.rstrip("?"):
            raise nuisance.line.error(
                f"{sample.column} has both shape and shapeN lines: '{first.name}' and '{name}'"
            )
        varied = _varied(sample, nuisance, histograms)
        draft.reserve(varied.size, nuisance.line)
        if mc_stats is None or mc_stats.splits_normalisation:
            ratios = varied.sum(axis=1) / nominal.sum()
            varied = varied / ratios[:, None]
            if np.abs(ratios - 1).max() >= _LEAST_CHANGE:
                down, up = (ratios**scale).tolist()
                sample.normalise(name, (down, up))
                _declare(nuisance, draft)

        shifts = scale * (varied - nominal)
        if np.all(np.abs(shifts) <= 1e-12 * np.abs(nominal)):
            continue
        _declare(nuisance, draft)
        exact = scale * log_ratios(varied, nominal) if morphing.logarithmic else shifts
        morphing.terms.setdefault(name, []).append((smooth_range / scale, exact))
        if morphing.logarithmic:
            draft.differences.add("shapeN", name)
        lopsided = np.any(np.abs(shifts.sum(axis=0)) > _ROUNDING * np.abs(nominal))
        if scale != smooth_range and lopsided:
            draft.differences.add("scale", name)
        if _goes_negative(nominal, shifts):
            draft.differences.add("floor", name)
        if min(nominal.min(), (nominal + shifts).min()) < 0:
            # With the floor on both, the plain yields are Combine's at 0 and at one sigma.
            shifts = floored(nominal + shifts, morphing.renormalised) - sample.nominal
        sample.shifts[name] = sample.shifts.get(name, 0.0) + shifts


def _varied(sample: DraftSample, nuisance: Nuisance, histograms: Histograms) -> Floats:
    """[(down, up), bin]."""
    channel, process, *_ = sample.column
    try:
        up, down = (
            histograms.variation(channel, process, nuisance.histogram_name + side)
            for side in ("Up", "Down")
        )
    except InputError as error:
        raise explained(error, nuisance.line) from None
    for template in (up, down):
        require_bins(template, sample.nominal.size)
        if template.values.sum() <= 0:
            raise nuisance.line.error(
                f"{template.name} has the integral {template.values.sum():g}; a variation needs a "
                f"positive one"
            )
    return np.array([down.values, up.values])


def _goes_negative(nominal: Floats, shifts: Floats) -> bool:
    down, up = shifts
    morphed = nominal + _PROBES / 2 * (up - down + smooth_sign(_PROBES) * (up + down))
    return bool(np.any((morphed < -_ROUNDING * np.abs(nominal)) & ((down != 0) | (up != 0))))
