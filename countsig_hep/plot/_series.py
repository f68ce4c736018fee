"""A signal grid along one axis: the local p0, or the limits with the theory's cross-section."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from countsig_hep.core import Floats, import_extra
from countsig_hep.plot._canvas import SIGNAL_STRENGTH, Axes, bands, level_line
from countsig_hep.plot._grid_marks import mark, mark_points, point_values
from countsig_hep.plot._style import font_size, line_width
from countsig_hep.plot._text import typeset
from countsig_hep.studies import CrossSections, Grid, GridPoint

MOST_NAMES = 30
# The axis of p0 always shows 3 sigma. It follows the expectation this far beyond the observation.
_LEAST_SIGMAS, _SIGMAS_BEYOND = 3, 3
# A p-value underflows soon after.
_MOST_SIGMAS = 36
# The lines of whole sigmas keep this share of the axis between them, for their labels.
_SIGMA_SPACING = 0.045


@dataclass(frozen=True)
class Series:
    """The points in the order of `x`. Unless they are `joined`, each stands by itself."""

    result: Grid
    points: Sequence[GridPoint]
    x: Floats
    joined: bool

    def spread(self, values: Floats) -> tuple[Floats, Floats]:
        """The x and the values of a curve: through the points, or as one step for each."""
        if self.joined:
            return self.x, values
        return np.add.outer(self.x, [-0.4, 0.4, np.nan]).ravel(), values.repeat(3, axis=-1)

    def draw_observed(self, ax: Axes, observed: Floats, expected: Floats) -> None:
        """A point without a value leaves a gap, so that no line claims one for it."""
        if not self.result.blind:
            ax.plot(
                self.x,
                observed,
                "o-" if self.joined else "o",
                color="black",
                linewidth=line_width(),
                markersize=line_width() * (2.7 if len(self.points) <= MOST_NAMES else 1.4),
                clip_on=False,
                zorder=3,
                label="observed",
            )
        shown = expected if self.result.blind else observed
        mark_points(ax, self.result, self.points, np.c_[self.x, shown])
        failed = np.array([bool(point.error) for point in self.points], dtype=bool)
        on_axis = np.c_[self.x, np.zeros(self.x.size)]
        mark(ax, on_axis[failed], "x", "failed", transform=ax.get_xaxis_transform())
        no_limit = np.isnan(shown) & ~failed
        mark(ax, on_axis[no_limit], "^", "no limit", transform=ax.get_xaxis_transform())


def draw_p0(ax: Axes, series: Series) -> None:
    observed, by_band = point_values(series.points)
    observed = observed.clip(max=_MOST_SIGMAS)
    expected = by_band[2].clip(max=_MOST_SIGMAS)
    p0 = special.ndtr(-observed)
    median = special.ndtr(-expected)
    series.draw_observed(ax, p0, median)
    bound = [bool(p.observed and p.observed.z_error == np.inf) for p in series.points]
    beyond = np.array(bound) | (observed == _MOST_SIGMAS)
    mark(ax, np.c_[series.x, p0][beyond], "v", "upper bound", color="black")
    label = "expected with a signal"
    ax.plot(*series.spread(median), "--", color="C0", linewidth=line_width(), label=label)

    seen = np.nanmax([*observed, _LEAST_SIGMAS])
    hoped = np.nanmax([*expected, _LEAST_SIGMAS])
    # A large expected Z would press the observed curve flat against the top.
    most = hoped if series.result.blind else max(seen, min(hoped, seen + _SIGMAS_BEYOND))
    bottom = special.ndtr(-most - 0.4)
    ax.set(yscale="log", ylabel="local $p_0$", ylim=(bottom, 1))
    _draw_sigmas(ax, bottom)
    _end_ticks_at_one(ax)


def _draw_sigmas(ax: Axes, bottom: float) -> None:
    previous = 1.0
    for sigmas in range(1, int(-special.ndtri(bottom)) + 1):
        p = special.ndtr(-sigmas)
        if np.log(p / previous) / np.log(bottom) < _SIGMA_SPACING:
            continue
        previous = p
        ax.axhline(p, color="tab:red", linestyle=":", linewidth=0.6 * line_width(), zorder=1)
        ax.annotate(
            rf"{sigmas}$\sigma$",
            (1, p),
            (0.5 * font_size(), 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            color="tab:red",
            va="center",
        )


def _end_ticks_at_one(ax: Axes) -> None:
    """The room for the legend lies above 1, where a probability has no ticks."""
    ticker = import_extra("matplotlib.ticker", "plot")
    decades = int(-np.log10(ax.get_ylim()[0]))
    step = decades // 9 + 1
    ax.yaxis.set_major_locator(ticker.FixedLocator(10.0 ** -np.arange(0, decades + 1, step)))
    powers = 10.0 ** -np.arange(1, decades + 2)
    minor = np.outer(powers, np.arange(2, 10)).ravel() if step == 1 else np.empty(0)
    ax.yaxis.set_minor_locator(ticker.FixedLocator(minor))
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def draw_cls(ax: Axes, series: Series, level: float) -> None:
    # A smaller CLs is drawn on the lower edge.
    least = level / 100
    observed, expected = (np.maximum(each, least) for each in point_values(series.points))
    series.draw_observed(ax, observed, expected[2])
    bands(ax, *series.spread(expected))
    level_line(ax, level)
    ax.set(yscale="log", ylabel=r"$\mathrm{CL}_s$", ylim=(least, 1.1))
    _end_ticks_at_one(ax)


def draw_limits(ax: Axes, series: Series, theory: CrossSections | None) -> None:
    """On the signal strength or, with a `theory` in the order of the points, the cross-section."""
    scale = 1.0 if theory is None else theory.central
    observed, expected = (each * scale for each in point_values(series.points, limits=True))
    series.draw_observed(ax, observed, expected[2])
    bands(ax, *series.spread(expected))
    if theory is None:
        ax.axhline(1, color="tab:red", linewidth=line_width(), label=r"theory, $\mu$ = 1")
        name = SIGNAL_STRENGTH
        predicted = np.ones(1)
    else:
        predicted = np.array([theory.low, theory.central, theory.high])
        x, (low, central, high) = series.spread(predicted)
        ax.plot(x, central, color="tab:red", linewidth=line_width(), label="theory")
        if theory.uncertain:
            label = r"theory $\pm1\sigma$"
            ax.fill_between(x, low, high, color="tab:red", alpha=0.3, linewidth=0, label=label)
        name = "cross-section" + (f" [{typeset(theory.unit)}]" if theory.unit else "")
    shown = np.concatenate([observed, expected.ravel(), predicted.ravel()])
    shown = shown[shown > 0]
    # Set by hand, since some styles round the range to whole decades.
    ax.set(yscale="log", ylabel=f"limit on the {name}", ylim=(shown.min() / 1.3, shown.max() * 1.1))
