"""The data over the stacked samples of a fit, with the error band and a panel of ratios."""

from typing import Any, cast

import numpy as np
from scipy import special

from countsig_hep.core import Floats, import_extra
from countsig_hep.infer import Fit
from countsig_hep.plot._canvas import Axes, axes_or_new, check_result, finish, legend
from countsig_hep.plot._docs import documented
from countsig_hep.plot._fit_bins import ShownBins, shown_bins, stack_layers
from countsig_hep.plot._style import font_size
from countsig_hep.plot._text import name_text

_BAND: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.25", "hatch": "////", "linewidth": 0}
# The axis is logarithmic if the bins' totals span more than this factor.
_LOG_RANGE = 50
# A logarithmic axis ends here, unless all bins have fewer events.
_FEWEST_EVENTS = 0.01
# The panel of ratios reaches at least and at most so far from 1.
_LEAST_REACH, _MOST_REACH = 0.02, 1.4
_PANEL_HEIGHTS = (3, 1)
_ONE_SIGMA_TAIL = special.ndtr(-1.0)


@documented
def fit(
    result: Fit,
    ax: "Axes | None" = None,
    *,
    channel: str | None = None,
    prefit: bool = False,
    log: bool | None = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The data over the stacked samples, with the total's error and the ratio of the two.

    The lower quarter of the axes is split off for the ratios, as the figure's last axes.

    Parameters
    ----------
    result : Fit
        From `countsig_hep.infer.fit`.
    {ax}
    channel : str, optional
        The channel whose bins are drawn. Without it, each of several channels is one bin.
    prefit : bool
        Whether to draw the yields before the fit.
    log : bool, optional
        Whether the axis of events is logarithmic. By default it is if the totals span a factor 50.
    {labels}

    {returns}

    Raises
    ------
    InputError
        If `result` is of another kind, or has no such `channel`.
    MissingExtraError
        If matplotlib is not installed.

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/search.json")
    >>> result = cs.infer.fit(None, workspace.model())
    >>> cs.plot.fit(result, channel="SR", prefit=True).get_legend().get_title().get_text()
    'SR, pre-fit, blind'
    """
    check_result(result, Fit, "cs.infer.fit")
    bins = shown_bins(result, channel, prefit)
    if ax is None:
        ax = axes_or_new(None)
        _make_room(ax, bins)
    panel = _split_off_panel(ax)
    _draw_yields(ax, result, bins)
    _set_range(ax, bins, log)
    _draw_ratios(panel, bins)
    _label_bins(panel, bins)
    ax.set_ylabel(bins.ylabel)
    prediction = "pre-fit" if prefit else "fit"
    panel.set_ylabel(f"{'ratio to' if result.blind else 'data /'} {prediction}", loc="center")
    finish(panel, None, xlabel, None)
    finish(ax, title, None, ylabel)
    entries = len(ax.get_legend_handles_labels()[1])
    legend(ax, _heading(result, bins, prefit), columns=3 if entries <= 9 else 4)
    return ax


def fit_alone(result: Fit, ax: Axes, channel: str | None, prefit: bool, **options: Any) -> Axes:
    """`fit` on axes that have their figure to themselves."""
    _make_room(ax, shown_bins(result, channel, prefit))
    return fit(result, ax, channel=channel, prefit=prefit, **options)


def _make_room(ax: Axes, bins: ShownBins) -> None:
    figure: Any = ax.figure
    line = font_size() / 72  # in inches
    names = bins.channels or []
    longest = max((len(name_text(name)) for name in names), default=0)
    width = min(8 + 0.95 * len(names), 100) * line
    height = (38 + 0.4 * min(longest, 36)) * line
    figure.set_size_inches(np.maximum(figure.get_size_inches(), (max(width, 36 * line), height)))


def _split_off_panel(ax: Axes) -> Axes:
    figure: Any = ax.figure
    place = ax.get_subplotspec()
    if place is None:
        left, bottom, width, height = ax.get_position().bounds
        lower = height * _PANEL_HEIGHTS[1] / sum(_PANEL_HEIGHTS)
        ax.set_position((left, bottom + lower, width, height - lower))
        panel = figure.add_axes((left, bottom, width, 0.9 * lower), sharex=ax)
    else:
        rows = place.subgridspec(2, 1, height_ratios=_PANEL_HEIGHTS, hspace=0.03)
        ax.set_subplotspec(rows[0])
        panel = figure.add_subplot(rows[1], sharex=ax)
    ax.tick_params(labelbottom=False)
    return cast("Axes", panel)


def _heading(result: Fit, bins: ShownBins, prefit: bool) -> str:
    parts = [] if bins.name is None else [name_text(bins.name)]
    parts.append("pre-fit" if prefit else "post-fit")
    if result.poi is not None:
        parts.append(f"{name_text(result.poi_name)} held at {result.poi:g}")
    if result.blind:
        parts.append("blind")
    return ", ".join(parts)


def _poisson_errors(counts: Floats) -> Floats:
    """[(down, up), bin]: to the ends of Garwood's central 68% interval."""
    low = np.where(counts > 0, special.gammaincinv(counts, _ONE_SIGMA_TAIL), 0.0)
    high = special.gammainccinv(counts + 1, _ONE_SIGMA_TAIL)
    return np.array([counts - low, high - counts])


def _draw_points(ax: Axes, x: Floats, y: Floats, errors: Floats, label: str | None = None) -> None:
    size = font_size() * (0.4 if x.size <= 40 else 0.25)
    ax.errorbar(x, y, errors, fmt="o", color="black", markersize=size, elinewidth=1.2, label=label)


def _draw_yields(ax: Axes, result: Fit, bins: ShownBins) -> None:
    """Negative yields are stacked downwards from 0, so the total has a line of its own."""
    edges, scale = bins.edges, bins.scale
    above = np.zeros(scale.size)
    below = np.zeros(scale.size)
    for label, yields, colour in stack_layers(result, bins):
        heights = yields * scale
        base = np.where(heights < 0, below, above)
        ax.stairs(
            base + heights, edges, baseline=base, fill=True, color=colour, linewidth=0, label=label
        )
        above = above + np.maximum(heights, 0)
        below = below + np.minimum(heights, 0)
    total, error = bins.total * scale, bins.error * scale
    ax.stairs(total, edges, baseline=None, color="black", linewidth=1.0)
    ax.stairs(total + error, edges, baseline=total - error, fill=True, label="uncertainty", **_BAND)
    if bins.observed is not None:
        errors = _poisson_errors(bins.observed) * scale
        _draw_points(ax, bins.centres, bins.observed * scale, errors, "data")
    ax.set_xlim(edges[0], edges[-1])


def _set_range(ax: Axes, bins: ShownBins, log: bool | None) -> None:
    counts = np.zeros(bins.total.size) if bins.observed is None else bins.observed
    tops = [bins.total + bins.error, sum(np.maximum(x, 0) for x in bins.samples.values())]
    if bins.observed is not None:
        tops.append(counts + _poisson_errors(counts)[1])
    heights = np.array(tops) * bins.scale
    top = np.max(heights, where=np.isfinite(heights), initial=0.0) or 1.0
    events = np.array([bins.total, counts])
    filled = (events * bins.scale)[events > _FEWEST_EVENTS * min(events.max(), 1.0)]
    filled = filled[filled > 0]
    if log is None:
        log = bool(filled.size and filled.max() > _LOG_RANGE * filled.min())
        log = log and bins.total.min() > -_FEWEST_EVENTS
    if log:
        ax.set_yscale("log")
        ax.set_ylim(np.min(filled, initial=top) / 20, 1.3 * top)
    else:
        negative = sum(np.minimum(x, 0) for x in bins.samples.values()) * bins.scale
        ax.set_ylim(1.1 * np.min(negative, initial=0.0), 1.02 * top)


def _draw_ratios(panel: Axes, bins: ShownBins) -> None:
    """A bin without a positive total has no ratio. Arrows point to those beyond the panel."""
    total = np.where(bins.total > 0, bins.total, np.nan)
    band = np.nan_to_num(bins.error / total)
    panel.stairs(1 + band, bins.edges, baseline=1 - band, fill=True, **_BAND)
    panel.axhline(1, color="black", linewidth=0.8, linestyle="--")
    distances = band
    if bins.observed is not None:
        ratio = bins.observed / total
        errors = _poisson_errors(bins.observed) / total
        _draw_points(panel, bins.centres, ratio, errors)
        distances = np.r_[band, np.nan_to_num(np.abs(ratio - 1) + errors[0])]
    reach = np.clip(1.2 * distances.max(), _LEAST_REACH, _MOST_REACH)
    panel.set_ylim(max(1 - reach, 0), 1 + reach)
    # A tick at 0 would run into the first label of the other axis.
    panel.locator_params(axis="y", nbins=4, prune="lower" if reach >= 1 else None)
    if bins.observed is not None:
        # Data in a bin that predicts nothing are beyond any range.
        beyond = bins.centres[bins.observed > (1 + reach) * np.maximum(bins.total, 0)]
        panel.plot(beyond, np.full(beyond.size, 1 + 0.85 * reach), "^", color="black", mfc="white")


def _label_bins(panel: Axes, bins: ShownBins) -> None:
    ticker = import_extra("matplotlib.ticker", "plot")
    panel.set_xlabel(bins.xlabel)
    if bins.has_real_edges:
        return
    panel.xaxis.set_minor_locator(ticker.NullLocator())
    if bins.channels is not None:
        _name_ticks(panel, bins.centres, [name_text(name) for name in bins.channels])
    elif bins.edge_values is not None:
        step = 1 + bins.edges.size // 25
        _name_ticks(panel, bins.edges[::step], [f"{x:g}" for x in bins.edge_values[::step]])
    else:
        panel.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))


def _name_ticks(panel: Axes, places: Floats, names: list[str]) -> None:
    """Level if they fit, and else upright and as small as they must be."""
    figure: Any = panel.figure
    points = panel.get_position().width * figure.get_figwidth() * 72 / len(names)
    size = 0.85 * font_size()
    if 0.65 * size * max(map(len, names)) < points:
        panel.set_xticks(places, names, fontsize=size)
    else:
        panel.set_xticks(places, names, fontsize=min(size, 0.85 * points), rotation=90)
