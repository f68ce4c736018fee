"""`autoMCStats`: the uncertainty of each bin from the size of the simulated samples.

Where a bin has more effective events than the threshold, Combine adds one Gaussian term of the
width sqrt(sum (c e)^2), with each process's bin error e and current factors c. A histosys of +-e
for each process has the same profile, since Gaussian terms add in quadrature. A staterror would
not: its width follows the morphed content, and is 0 in an empty bin.

In the other bins each process has its own parameter: Poisson if it has few effective events.
"""

import math
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats
from countsig_hep.io.datacard._card import McStats
from countsig_hep.io.datacard._model import GAUSSIAN_RANGE, LEAST_FACTOR, Draft, DraftSample

# Combine's test of whether a content is at least its error, with room for rounding.
_ONE_EVENT = 0.999


class _Channel(NamedTuple):
    """Arrays are [sample, bin]."""

    name: str
    settings: McStats
    samples: list[DraftSample]
    errors: Floats
    events: Floats  # the effective number
    poisson: Bools
    gaussian: Bools  # a term of its own, or a part of the bin's one term


def add_mc_stats(draft: Draft) -> None:
    channels = []
    for name, samples in draft.channels.items():
        settings = draft.card.mc_stats.get(name)
        if settings is None or settings.threshold < 0:
            continue
        if any(sample.errors is not None for sample in samples):
            channels.append(_classify(name, settings, samples))
        else:
            draft.differences.add("no_histograms", "autoMCStats")
    for channel in channels:
        terms = int(channel.gaussian.sum())
        draft.reserve(2 * terms * channel.errors.shape[1], channel.settings.line)
        if _reaches_zero(channel, draft):
            draft.differences.add("floor", f"{channel.name} autoMCStats")
        _add_poisson(channel, draft)
        _add_gaussian(channel, draft)


def _effective_events(content: Floats, variance: Floats) -> Floats:
    """Rounded half up, and 0 where there is no error."""
    events: Floats = np.floor(content**2 / np.where(variance > 0, variance, np.inf) + 0.5)
    return events


def _classify(name: str, settings: McStats, samples: list[DraftSample]) -> _Channel:
    contents = np.array([sample.nominal for sample in samples])
    errors = np.array([0 * s.nominal if s.errors is None else s.errors for s in samples])
    weights = np.array(
        [s.weight * (settings.include_signal or not s.column.is_signal) for s in samples]
    )
    variance = weights**2 @ errors**2
    many = _effective_events(weights @ contents, variance) > settings.threshold
    uncertain = (errors > 0) & (variance > 0)
    events = _effective_events(contents, errors**2)
    few = (contents >= _ONE_EVENT * errors) & (events <= settings.threshold)
    poisson = uncertain & few & ~many
    return _Channel(name, settings, samples, errors, events, poisson, uncertain & ~poisson)


def _reaches_zero(channel: _Channel, draft: Draft) -> bool:
    """Whether two sigma take the background below zero in a bin that has no data to stop it."""
    weights = np.array([s.weight * (not s.column.is_signal) for s in channel.samples])
    total = weights @ [sample.nominal for sample in channel.samples]
    width = np.sqrt(weights**2 @ (channel.errors * channel.gaussian) ** 2)
    empty = draft.data[channel.name] == 0 if draft.data else True
    return bool(np.any(empty & (total < 2 * width)))


def _add_poisson(channel: _Channel, draft: Draft) -> None:
    for sample, chosen, events in zip(
        channel.samples, channel.poisson, channel.events, strict=True
    ):
        if chosen.any():
            name = draft.fresh(f"prop_bin{channel.name}_{sample.column.process}")
            events = np.where(chosen, events, 1.0)
            sample.poisson[name] = chosen / np.sqrt(events)
            # pyhf's own bound of 10 is within reach of the data where there are few events.
            bounds = [[LEAST_FACTOR, float(math.ceil(10 + 40 / count))] for count in events]
            draft.settings[name] = {"name": name, "bounds": bounds}


def _add_gaussian(channel: _Channel, draft: Draft) -> None:
    for row, index in np.argwhere(channel.gaussian).tolist():
        sample = channel.samples[row]
        name = draft.fresh(f"prop_bin{channel.name}_bin{index}_{sample.column.process}")
        draft.declare(name, GAUSSIAN_RANGE)
        error = channel.errors[row, index]
        shifts = np.zeros((2, sample.nominal.size))
        shifts[:, index] = -error, error
        sample.shifts[name] = shifts
