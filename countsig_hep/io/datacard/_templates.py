"""A card's columns as nominal samples, and its observations as data."""

from collections.abc import Collection

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.io.datacard._card import FROM_HISTOGRAM, Card, ProcessColumn
from countsig_hep.io.datacard._histograms import Histograms, Template
from countsig_hep.io.datacard._model import FLOOR, Draft, DraftSample, Morphing

# Combine's tolerances for a histogram's integral, against the rate and against the observation.
_RATE_TOLERANCE, _DATA_TOLERANCE = 0.01, 0.005
# The largest integral of the data that Combine takes for an observation of 0.
_NEARLY_NO_DATA = 0.01


def add_samples(
    draft: Draft, channels: Collection[str], histograms: Histograms, blind: bool
) -> None:
    card = draft.card
    from_sidebands = {column for nuisance in card.of_kind("gmN") for column in nuisance.entries}
    for channel in channels:
        samples = {
            number: _sample(card.columns[number], draft, histograms)
            for number in card.channels[channel].values()
            if card.columns[number].rate != 0 or number in from_sidebands
        }
        draft.samples |= samples
        draft.channels[channel] = list(samples.values())
        _check_channel(channel, draft.channels[channel], card)
        if card.observations and not blind:
            draft.data[channel] = _data(channel, draft, histograms)


def floored(values: Floats, keep_total: bool) -> Floats:
    """Combine's floor on a template [..., bin], which renormalises unless autoMCStats is on."""
    if values.min() >= 0:
        return values
    kept = np.maximum(values, 0)
    if keep_total:
        kept *= values.sum(axis=-1, keepdims=True) / kept.sum(axis=-1, keepdims=True)
    return kept


def _sample(column: ProcessColumn, draft: Draft, histograms: Histograms) -> DraftSample:
    rates = draft.card.header["rate"]
    template = histograms.nominal(column.channel, column.process)
    if template is None:
        if column.rate == FROM_HISTOGRAM:
            raise rates.error(f"the rate of {column} is -1, but it has no histogram")
        return DraftSample(column, np.array([column.rate]), None)

    draft.reserve(template.values.size, template.line)
    draft.add_edges(column.channel, template.edges)
    integral = float(template.values.sum())
    if integral <= 0:
        raise template.line.error(
            f"{template.name} has the integral {integral:g}; to leave out {column}, give it the "
            f"rate 0"
        )
    stated = column.rate not in (FROM_HISTOGRAM, 0)
    if stated and abs(integral - column.rate) > _RATE_TOLERANCE * max(1.0, column.rate):
        raise rates.error(
            f"the rate of {column} is {column.rate:g}, but {template.name} has the integral "
            f"{integral:g}; correct the rate, or write -1"
        )
    as_it_is = column.channel in draft.card.mc_stats
    if template.values.min() < 0:
        draft.differences.add("negative", f"{column.channel}/{column.process}")
    nominal = floored(template.values, keep_total=not as_it_is)
    scale = column.rate / integral if stated and not as_it_is else 1.0
    morphing = Morphing(template.values, renormalised=not as_it_is)
    return DraftSample(column, nominal, template.errors, scale, morphing)


def _check_channel(channel: str, samples: list[DraftSample], card: Card) -> None:
    backgrounds = [sample for sample in samples if not sample.column.is_signal]
    if not backgrounds:
        raise card.header["rate"].error(
            f"channel '{channel}' has no background with a rate; give it one, or leave the "
            f"channel out with --mask"
        )
    if sum(sample.nominal.sum() for sample in backgrounds) < 0:
        raise card.header["rate"].error(f"the background of channel '{channel}' is negative")
    for sample in samples:
        if sample.nominal.size != samples[0].nominal.size:
            raise card.header["rate"].error(
                f"{sample.column} has {sample.nominal.size} bins, but process "
                f"'{samples[0].column.process}' has {samples[0].nominal.size}"
            )


def require_bins(template: Template, size: int) -> None:
    if template.values.size != size:
        raise template.line.error(
            f"{template.name} has {template.values.size} bins, but its channel has {size}"
        )


def _data(channel: str, draft: Draft, histograms: Histograms) -> Floats:
    line, stated = draft.card.header["observation"], draft.card.observations[channel]
    size = draft.channels[channel][0].nominal.size
    template = histograms.nominal(channel, "data_obs")
    if template is None:
        if stated == FROM_HISTOGRAM or size > 1:
            raise line.error(f"the observation of channel '{channel}' needs a data histogram")
        return np.array([stated])
    require_bins(template, size)
    if template.values.min() < 0:
        raise template.line.error(f"the data {template.name} have a negative bin")
    integral = template.values.sum()
    tolerance = _DATA_TOLERANCE * stated if stated else _NEARLY_NO_DATA
    if stated > 0 and integral == 0:
        draft.differences.add("empty_data", channel)
    elif stated != FROM_HISTOGRAM and abs(integral - stated) > tolerance:
        raise line.error(
            f"the observation of channel '{channel}' is {stated:g}, but {template.name} has the "
            f"integral {integral:g}; correct it, or write -1"
        )
    return template.values


def floor_empty_bins(draft: Draft) -> None:
    """Give Combine's floor to the bins whose data would be impossible without it."""
    for channel, counts in draft.data.items():
        backgrounds = [each for each in draft.channels[channel] if not each.column.is_signal]
        empty = (counts > 0) & (sum(each.nominal for each in backgrounds) == 0)
        for index in np.flatnonzero(empty):
            draft.differences.add("no_background", f"{channel}[{index}]")
        for sample in backgrounds if empty.any() else ():
            # Without autoMCStats, the floor is on the template of unit area.
            area = 1.0 if channel in draft.card.mc_stats else sample.nominal.sum()
            sample.nominal = sample.nominal + FLOOR * area * empty
