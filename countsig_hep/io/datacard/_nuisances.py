"""The nuisance types that scale a whole column: lnN, lnU, unif, trG, gmN and gmM."""

import math

import numpy as np

from countsig_hep.io.datacard._card import (
    POI,
    SHAPE_KINDS,
    Card,
    CardLine,
    Entry,
    Nuisance,
    ProcessColumn,
    sides,
)
from countsig_hep.io.datacard._differences import interpolation_gap
from countsig_hep.io.datacard._model import GAUSSIAN_RANGE, LEAST_FACTOR, Draft, DraftSample

# A gmN may miss its column's rate by this share, or by one sideband event.
_GAMMA_TOLERANCE = 0.05
# Combine's range for a gmM: this many widths around 1, and no lower than this.
_GMM_WIDTHS, _GMM_LEAST = 5, 0.01
# Factors whose product is this near to 1 are symmetric. A symmetric one is exact up to a gap in
# the interpolation that only factors beyond the second number can reach.
_SYMMETRIC, _MILD, _NEGLIGIBLE_GAP = 1e-6, 2.0, 1e-4

_UNIT_GAUSSIAN = {"lnN", *SHAPE_KINDS}

_Acting = list[tuple[DraftSample, Entry]]


def check_names(card: Card) -> None:
    """Lines of one name share a parameter, so they must agree on its constraint."""
    for name, lines in card.nuisances.items():
        first = lines[0]
        kinds = {each.kind for each in lines}
        if clash := _clash(name, lines):
            earlier, later = clash
            raise later.line.error(
                f"'{name}' has the type {_type(later)} here, but {_type(earlier)} on line "
                f"{earlier.line.number}"
            )
        if variable := card.variables.get(name):
            raise variable.line.error(
                f"the {variable.line.words[1]} '{name}' is also a {first.kind} nuisance, on line "
                f"{first.line.number}; pyhf cannot use one parameter as both"
            )
        param = card.gaussians.get(name)
        if param and (param[:2] != (0, 1) or not kinds <= _UNIT_GAUSSIAN):
            raise param.line.error(
                f"the param '{name}' contradicts the constraint of line {first.line.number}"
            )
    named = [*card.nuisances.get(POI, ()), card.variables.get(POI), card.gaussians.get(POI)]
    for each in filter(None, named):
        raise each.line.error(
            f"'{POI}' is the signal strength, and cannot be a nuisance too; rename the nuisance"
        )


def _clash(name: str, lines: list[Nuisance]) -> tuple[Nuisance, Nuisance] | None:
    first = lines[0]
    for other in lines:
        both_gaussian = {first.kind, other.kind} <= _UNIT_GAUSSIAN
        if not both_gaussian and (other.kind, other.arguments) != (first.kind, first.arguments):
            return first, other
    # Combine refuses this pair where the card spells it out, but not where a renaming makes it.
    written = {each.spelling: each for each in lines if each.histogram_name == name}
    pair = [each for spelling, each in written.items() if spelling in ("lnN", "shape")]
    return (pair[0], pair[1]) if len(pair) == 2 else None


def _type(nuisance: Nuisance) -> str:
    return " ".join([nuisance.kind, *(f"{x:g}" for x in nuisance.arguments)])


def add_nuisances(draft: Draft) -> None:
    builders = {"lnU": _flat, "unif": _flat, "trG": _truncated, "gmN": _sideband, "gmM": _gamma}
    _check_sidebands(draft.card)
    samples = draft.samples
    for lines in draft.card.nuisances.values():
        first = lines[0]
        if first.kind in builders:
            acting = [
                (samples[column], entry)
                for nuisance in lines
                for column, entry in nuisance.entries.items()
                if column in samples
            ]
            if acting:
                builders[first.kind](first, acting, draft)
    for nuisance in draft.card.of_kind("lnN"):
        # Equal entries share their pair, which spares a large card most of its allocations.
        pairs = {entry: sides(entry) for entry in set(nuisance.entries.values())}
        for column, entry in nuisance.entries.items():
            if column in samples:
                samples[column].normalise(nuisance.name, pairs[entry])
        if not samples.keys().isdisjoint(nuisance.entries):
            draft.declare(nuisance.name, GAUSSIAN_RANGE)


def _common_entry(nuisance: Nuisance, acting: _Acting) -> Entry:
    entry = acting[0][1]
    if any(other != entry for _, other in acting):
        raise nuisance.line.error(
            f"the entries of the {nuisance.kind} '{nuisance.name}' differ, which pyhf cannot "
            f"express; they must all be equal"
        )
    return entry


def _flat(nuisance: Nuisance, acting: _Acting, draft: Draft) -> None:
    """A parameter without a constraint: the factor itself is a bounded normfactor."""
    entry, line = _common_entry(nuisance, acting), nuisance.line
    if nuisance.kind == "lnU":
        (low, high), start = sorted(sides(entry)), 1.0
        if not low <= 1 <= high:
            raise line.error(
                f"both factors of the lnU '{nuisance.name}' lie on one side of 1, which pyhf "
                f"cannot express"
            )
    else:
        low, high = (1 + sides(entry)[1] * end for end in nuisance.arguments)
        start = (low + high) / 2
        if low > high:
            raise line.error(f"the range of the unif '{nuisance.name}' ends before it begins")
    draft.declare(nuisance.name, (low, high), start)
    for sample, _ in acting:
        sample.multiply(nuisance.name, start, line)


def _truncated(nuisance: Nuisance, acting: _Acting, draft: Draft) -> None:
    """The factor 1 + v theta, in the range where none is negative."""
    low, high = GAUSSIAN_RANGE
    for sample, entry in acting:
        slope = sides(entry)[1]
        draft.reserve(2 * sample.nominal.size + len(sample.linear), nuisance.line)
        sample.add_linear(nuisance.name, 1.0, slope, nuisance.line)
        low, high = (max(low, -1 / slope), high) if slope > 0 else (low, min(high, -1 / slope))
    draft.declare(nuisance.name, (low, high))


def _check_sidebands(card: Card) -> None:
    taken: set[int] = set()
    for nuisance in card.of_kind("gmN"):
        (count,) = nuisance.arguments
        if count < 0 or not count.is_integer():
            raise nuisance.line.error(f"gmN needs a whole number of events; got {count:g}")
        for column in taken.intersection(nuisance.entries):
            raise nuisance.line.error(f"{card.columns[column]} has a second gmN")
        taken.update(nuisance.entries)


def _sideband(nuisance: Nuisance, acting: _Acting, draft: Draft) -> None:
    """The yield alpha n, where N events were seen for n expected. The factor is n / max(N, 1)."""
    (count,) = nuisance.arguments
    unit = max(count, 1.0)
    for sample, entry in acting:
        alpha, column = sides(entry)[1], sample.column
        integral = float(sample.nominal.sum())
        rate = sample.scale * integral if column.rate else 0.0
        if abs(alpha * count - rate) > max(_GAMMA_TOLERANCE * max(rate, 1.0), alpha):
            raise nuisance.line.error(
                f"the gmN '{nuisance.name}' gives {column} {count:g} x {alpha:g} = "
                f"{alpha * count:g} events, but its rate is {rate:g}"
            )
        if sample.errors is None:
            sample.nominal = np.array([alpha * unit])
        elif column.channel not in draft.card.mc_stats:
            sample.scale = alpha * unit / integral
    # Far beyond the reach of the constraint, so that data do not meet the bound.
    most = math.ceil(10 * (count + 10) / unit)
    draft.declare(nuisance.name, (LEAST_FACTOR, most), (count + 1) / unit)
    _constrain(nuisance.name, [sample for sample, _ in acting], count, unit, draft, nuisance.line)


def _gamma(nuisance: Nuisance, acting: _Acting, draft: Draft) -> None:
    """The density x^(k-1) exp(-k x) with k = 1 / sigma^2 is Poisson(k - 1; k x)."""
    sigma = sides(_common_entry(nuisance, acting))[1]
    if sigma > 1:
        raise nuisance.line.error(
            f"the gmM '{nuisance.name}' is wider than 1, which pyhf cannot express"
        )
    reach, k = _GMM_WIDTHS * sigma, sigma**-2
    draft.declare(nuisance.name, (max(_GMM_LEAST, 1 - reach), 1 + reach), 1.0)
    _constrain(nuisance.name, [sample for sample, _ in acting], k - 1, k, draft, nuisance.line)


def _constrain(
    name: str, samples: list[DraftSample], count: float, slope: float, draft: Draft, line: CardLine
) -> None:
    """Multiply the samples by the declared factor x, constrained by Poisson(count; slope x)."""
    setting = draft.settings[name]
    (start,) = setting["inits"]
    if len(samples) == 1 and samples[0].nominal.size == 1:
        samples[0].poisson[name] = np.array([slope**-0.5])
        samples[0].start *= start
        setting |= {"auxdata": [count], "factors": [slope]}
        # pyhf would hold the shapesys of a yield that is not positive.
        setting.setdefault("fixed", False)
        return
    # A shapesys cannot be shared among bins or samples, so the count becomes a channel.
    channel = draft.fresh(f"{name}_sideband")
    sideband = DraftSample(
        ProcessColumn(channel, "sideband", False, slope), np.array([slope]), None
    )
    draft.channels[channel] = [sideband]
    if draft.data:
        draft.data[channel] = np.array([count])
    for sample in (*samples, sideband):
        sample.multiply(name, start, line)


def note_interpolation(draft: Draft) -> None:
    """Name the normalisations that pyhf interpolates otherwise than Combine."""
    found = {
        (name, down, up)
        for sample in draft.samples.values()
        for name, (down, up) in sample.normalisations.items()
        if abs(down * up - 1) > _SYMMETRIC or not 1 / _MILD <= up <= _MILD
    }
    if not found:
        return
    names, *factors = zip(*found, strict=True)
    down, up = np.array(factors)
    gaps = interpolation_gap(down, up)
    if not np.isfinite(gaps).all():
        raise OverflowError
    differs = (np.abs(down * up - 1) > _SYMMETRIC) | (gaps > _NEGLIGIBLE_GAP)
    for index in sorted(np.flatnonzero(differs), key=lambda i: (-gaps[i], names[i])):
        draft.differences.add("interpolation", names[index])
    draft.differences.largest_gap = float(gaps.max())
