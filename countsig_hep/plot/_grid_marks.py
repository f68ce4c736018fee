"""The points of a signal grid in a plot: their values, and marks on those that need a word."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.infer import doubted
from countsig_hep.plot._canvas import CAUTION, Axes
from countsig_hep.plot._counting import STAR
from countsig_hep.plot._style import font_size
from countsig_hep.studies import Grid, GridPoint


def point_values(points: Sequence[GridPoint], limits: bool = False) -> tuple[Floats, Floats]:
    """Observed [point] and expected [band, point]: Z, CLs or the limit; NaN where there is none."""
    values = np.full((len(points), 6), np.nan)
    for row, point in zip(values, points, strict=True):
        if point.expected:
            row[:] = (point.observed.z if point.observed else None, *point.expected.bands)
        elif limits and point.limit:
            row[:] = (point.limit.observed, *point.limit.expected)
        elif point.exclusion and not limits:
            row[:] = (point.exclusion.cls, *point.exclusion.expected)
    values[np.isinf(values)] = np.nan
    return values[:, 0], values[:, 1:].T


def mark_points(ax: Axes, result: Grid, points: Sequence[GridPoint], places: Floats) -> None:
    """Ring the points that are in doubt, and star the one behind a global significance."""
    in_doubt = [any(z and doubted(z) for z in (p.observed, p.expected)) for p in points]
    mark(ax, places[in_doubt], "s", "$r^*$ not reliable", color="black")
    fragile = [point.fragile for point in points]
    mark(ax, places[fragile], "o", "fragile")
    found = result.global_significance
    if found and found.r > 0:
        best = [point.name == found.point for point in points]
        ax.plot(*places[best].T, label=f"local $Z$ = {found.z_local:.2f}", **STAR)


def mark(ax: Axes, places: Floats, marker: str, label: str, **style: Any) -> None:
    """An open marker that is larger than a point's own in every style."""
    if not len(places):
        return
    size = font_size()
    usual: dict[str, Any] = {
        "color": CAUTION,
        "markersize": size,
        "markeredgewidth": size / 7,
        "zorder": 6,
    }
    ax.plot(*places.T, marker, fillstyle="none", clip_on=False, label=label, **usual | style)
