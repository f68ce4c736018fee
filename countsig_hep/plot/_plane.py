"""A signal grid in the plane of its two labels: the contours, and the points behind them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from countsig_hep.core import Floats, import_extra
from countsig_hep.methods import BY_TOYS
from countsig_hep.plot._canvas import YELLOW, Axes
from countsig_hep.plot._grid_marks import mark, mark_points, point_values
from countsig_hep.plot._style import font_size, line_width
from countsig_hep.studies import Contours, Grid

# The name, the legend's text, the colour and the style of each contour that is drawn.
_EXCLUSION_LINES = (
    ("expected", "expected", "black", "--"),
    ("observed", "observed", "tab:red", "-"),
)
_DISCOVERY_LINES = tuple(
    (f"{side}_{sigmas}sigma", rf"{side} {sigmas}$\sigma$", colour, style)
    for sigmas, colour in ((3, "tab:orange"), (5, "tab:red"))
    for side, style in (("expected", "--"), ("observed", "-"))
)


def draw_plane(ax: Axes, result: Grid, places: Floats, contours: Contours, markers: bool) -> None:
    curves = contours.curves
    exclusion = result.level is not None
    if exclusion:
        _draw_band(ax, curves["expected_minus1"].area, curves["expected_plus1"].area)
    elif markers:
        _draw_significances(ax, result, places)
    collection = import_extra("matplotlib.collections", "plot").LineCollection
    width = 1.1 * line_width()
    for name, label, colour, style in _EXCLUSION_LINES if exclusion else _DISCOVERY_LINES:
        if name not in curves:
            continue
        if lines := curves[name].lines:
            ax.add_collection(
                collection(
                    lines, colors=colour, linestyles=style, linewidths=width, zorder=3, gid=name
                )
            )
        else:
            label += f" ({curves[name].extent})"
        ax.plot([], [], label=label, linewidth=width, color=colour, linestyle=style)
    _draw_theory(ax, contours, result.blind)
    if exclusion and markers:
        _draw_verdicts(ax, result, places)
    mark_points(ax, result, result.points, places)
    mark(ax, places[[bool(point.error) for point in result.points]], "x", "failed")
    # Set by hand, since some styles round the limits far beyond the points.
    ax.set(xlim=_padded(ax.xaxis, places[:, 0]), ylim=_padded(ax.yaxis, places[:, 1]))


def _draw_theory(ax: Axes, contours: Contours, blind: bool) -> None:
    """Dotted, on both sides of the observed contour, or in a blind grid of the expected one."""
    side, colour = ("expected", "black") if blind else ("observed", "tab:red")
    names = [name for name in contours.curves if "_theory_" in name]
    style: dict[str, Any] = {"color": colour, "linestyle": ":", "linewidth": 0.8 * line_width()}
    for name in names:
        for line in contours.curves[name].lines:
            ax.plot(*line.T, zorder=3, gid=name, **style)
    if names:
        ax.plot([], [], label=rf"{side} $\pm1\sigma$ theory", **style)


def _padded(axis: Any, values: Floats) -> Any:
    scale = axis.get_transform()
    ends = scale.transform(np.array([values.min(), values.max()]))
    return scale.inverted().transform(ends + 0.03 * np.ptp(ends) * np.array([-1, 1]))


def _draw_band(ax: Axes, wider: Sequence[Floats], narrower: Sequence[Floats]) -> None:
    """What the -1 sigma expectation excludes, and the +1 sigma one does not."""
    path = import_extra("matplotlib.path", "plot").Path
    patch = import_extra("matplotlib.patches", "plot").PathPatch
    # A ring that runs the other way round cuts a hole.
    rings = [path(ring, closed=True) for ring in (*wider, *(ring[::-1] for ring in narrower))]
    if rings:
        band = path.make_compound_path(*rings)
        ax.add_artist(patch(band, facecolor=YELLOW, linewidth=0, zorder=0, gid="band"))
    ax.fill([], [], color=YELLOW, label=r"expected $\pm1\sigma$")


def _draw_significances(ax: Axes, result: Grid, places: Floats) -> None:
    observed, expected = point_values(result.points)
    z, name = (expected[2], "expected") if result.blind else (observed, "observed local")
    top = np.nanmax([*z, 1])
    x, y = places.T
    dots = ax.scatter(
        x,
        y,
        (0.6 * font_size()) ** 2,
        c=z,
        vmin=0,
        vmax=top,
        cmap="viridis",
        zorder=2,
        clip_on=False,
    )
    ax.figure.colorbar(dots, ax=ax, label=f"{name} $Z$")


def _draw_verdicts(ax: Axes, result: Grid, places: Floats) -> None:
    """A full marker is an excluded point, so that the contour can be checked by eye."""
    assert result.level is not None
    observed, expected = point_values(result.points)
    cls, verdict = (expected[2], "expected excluded") if result.blind else (observed, "excluded")
    sampled = np.array([bool(p.exclusion and p.exclusion.method in BY_TOYS) for p in result.points])
    size = 0.35 * font_size()

    def draw(chosen: Floats, marker: str, face: str, label: str | None = None) -> None:
        style: dict[str, Any] = {
            "color": "0.25",
            "markersize": size,
            "markeredgewidth": size / 5,
            "zorder": 4,
        }
        ax.plot(*chosen.T, marker, markerfacecolor=face, label=label, **style)

    for side, face, name in (
        (cls < result.level, "0.25", verdict),
        (cls >= result.level, "white", "not excluded"),
    ):
        if side.any():
            draw(places[side & ~sampled], "o", face, name)
            draw(places[side & sampled], "D", face)
    if sampled.any():
        draw(places[:0], "D", "0.7", "points with toys")
