"""What the plot of a fit shows: its bins, and the layers of its stack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats, InputError, nearest
from countsig_hep.infer import ChannelYields, Fit
from countsig_hep.plot._text import name_text

# Reds are kept for the signal.
_BACKGROUND_COLOURS = (
    *("#5b9bd5", "#ffb02e", "#7cc47f", "#9467bd", "#92dadd", "#a96b59"),
    *("#e6dc6a", "#3c6e9f", "#b9ac70", "#2f8f7a", "#c5b0d5", "#717581"),
)
_SIGNAL_COLOURS = ("#d62728", "#f58a9b", "#8c1420")
_OTHER_BACKGROUNDS, _OTHER_SIGNALS = "#cfcfcf", "#e377c2"
# If the widths differ by a larger factor, the narrow bins would vanish on a true axis.
_MOST_UNEQUAL = 30


@dataclass(frozen=True)
class ShownBins:
    """The yields [bin] of one channel, or of all with a bin for each."""

    samples: dict[str, Floats]
    total: Floats
    error: Floats
    observed: Floats | None
    edges: Floats  # on the axis
    scale: Floats  # what multiplies a bin's events, to make up for its width
    name: str | None = None  # of the one channel
    channels: list[str] | None = None  # the bins' names in a summary
    has_real_edges: bool = False
    edge_values: Floats | None = None  # the real edges of bins that are drawn equally wide
    xlabel: str = ""
    ylabel: str = "events"

    @property
    def centres(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2


class Layer(NamedTuple):
    label: str
    yields: Floats
    colour: str


def check_channel(name: str, names: Sequence[str]) -> None:
    if name not in names:
        raise InputError(f"there is no channel '{name}' to draw; {nearest(str(name), names)}")


def shown_bins(result: Fit, channel: str | None, prefit: bool) -> ShownBins:
    names = [each.name for each in result.channels]
    if channel is None and len(names) > 1:
        sums = [each.summed or each for each in result.channels]
        return replace(_side_by_side(sums, prefit), channels=names)
    name = names[0] if channel is None else channel
    check_channel(name, names)
    chosen = result.channels[names.index(name)]
    bins = replace(_side_by_side([chosen], prefit), name=name, ylabel="events / bin")
    if chosen.edges is None:
        return replace(bins, xlabel="bin")

    edges = np.array(chosen.edges)
    widths = np.diff(edges)
    narrowest = widths.min()
    bins = replace(bins, xlabel="observable")
    if not widths.max() <= _MOST_UNEQUAL * narrowest:
        return replace(bins, edge_values=edges)
    bins = replace(bins, edges=edges, has_real_edges=True)
    # Edges may have been stored in single precision.
    if np.allclose(widths, narrowest, rtol=1e-3, atol=0):
        return bins
    return replace(bins, scale=narrowest / widths, ylabel=f"events / {narrowest:.3g}")


def _side_by_side(channels: Sequence[ChannelYields], prefit: bool) -> ShownBins:
    """The bins of the `channels`, numbered from 0 as in the CSV."""
    total = np.concatenate([each.prefit if prefit else each.total for each in channels])
    error = np.concatenate([each.prefit_error if prefit else each.error for each in channels])
    counts = [each.observed for each in channels if each.observed is not None]
    samples: dict[str, Floats] = {}
    first = 0
    for each in channels:
        for name, yields in (each.prefit_samples if prefit else each.samples).items():
            samples.setdefault(name, np.zeros(total.size))[first : first + len(yields)] = yields
        first += len(each.total)
    observed = np.concatenate(counts) if counts else None
    edges = np.linspace(-0.5, total.size - 0.5, total.size + 1)
    return ShownBins(samples, total, error, observed, edges, scale=np.ones(total.size))


def stack_layers(result: Fit, bins: ShownBins) -> list[Layer]:
    """From the bottom: the backgrounds, the smallest first, and then the signals."""
    names = dict.fromkeys(name for each in result.channels for name in each.samples)
    signals = [name for name in names if name in result.signal_samples]
    backgrounds = [name for name in names if name not in result.signal_samples]
    return [
        *_layers(bins, backgrounds, _BACKGROUND_COLOURS, _OTHER_BACKGROUNDS, "backgrounds"),
        *_layers(bins, signals, _SIGNAL_COLOURS, _OTHER_SIGNALS, "signals"),
    ]


def _layers(
    bins: ShownBins, names: list[str], colours: Sequence[str], other_colour: str, kind: str
) -> list[Layer]:
    """If the colours run out, the samples with the least share of any bin become one layer."""
    sizes = np.sum(np.abs(list(bins.samples.values())), axis=0)
    sizes = np.where(sizes > 0, sizes, np.inf)
    shown = [name for name in names if name in bins.samples and bins.samples[name].any()]
    shown.sort(key=lambda name: -np.max(np.abs(bins.samples[name]) / sizes))
    count = len(shown) if len(shown) <= len(colours) else len(colours) - 1
    kept, others = shown[:count], shown[count:]
    # While there are enough colours, a sample has the same one in all plots of a fit.
    coloured = names if len(names) <= len(colours) else [name for name in names if name in kept]
    kept.sort(key=lambda name: np.abs(bins.samples[name]).sum())
    layers = [
        Layer(_label(name, bins.samples[name]), bins.samples[name], colours[coloured.index(name)])
        for name in kept
    ]
    if others:
        yields = np.sum([bins.samples[name] for name in others], axis=0)
        layers.insert(0, Layer(f"{len(others)} other {kind}", yields, other_colour))
    return layers


def _label(name: str, yields: Floats) -> str:
    text = name_text(name)
    # A legend leaves out a label that is empty or starts with an underscore.
    if not text or text.startswith("_"):
        text = f" {text}"
    return f"{text} (negative)" if yields.sum() < 0 else text
