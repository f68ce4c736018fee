"""The plot of a signal grid: against its one label, in the plane of its two, or point by point."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from countsig_hep.core import Floats, import_extra, level_text
from countsig_hep.infer import doubted
from countsig_hep.plot._canvas import YELLOW, Axes, axes_or_new, bands, finish, legend
from countsig_hep.plot._text import typeset
from countsig_hep.studies import Grid, GridPoint

_MOST_NAMES = 30
# CLs is interpolated as a number of sigmas, within these: further out it would only steepen.
_MOST_SIGMAS = 5.0


def grid(
    result: Grid,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The local Z or the limit against a patchset's label, or contours in the plane of two.

    Contours are interpolated linearly in Z, and end at the outermost points.

    >>> import countsig_hep as cs
    >>> result = cs.studies.grid("workspaces/background.json", "workspaces/patchset.json")
    >>> cs.plot.grid(result).get_xlabel()
    'mass'
    """
    ax, points = axes_or_new(ax), [point for point in result.points if not point.error]
    labels, places = _coordinates(points)
    if len(labels) == 2 and np.linalg.matrix_rank(places - places[:, :1]) == 2:
        _draw_plane(ax, result, points, places)
        ax.set(xlabel=typeset(labels[0]), ylabel=typeset(labels[1]))
    elif labels and np.unique(places[0]).size == len(points) > 1:
        order = np.argsort(places[0])
        _draw_series(ax, result, [points[i] for i in order], places[0, order], joined=True)
        ax.set(xlabel=typeset(labels[0]), xlim=(places[0].min(), places[0].max()))
    else:
        _draw_series(ax, result, points, np.arange(len(points), dtype=float), joined=False)
        if len(points) <= _MOST_NAMES:
            names = [typeset(point.name) for point in points]
            ax.set_xticks(range(len(names)), names, rotation=0 if len(names) < 5 else 90)
        else:
            ax.set_xlabel("point number")
    legend(
        finish(ax, title, xlabel, ylabel),
        f"{level_text(result.level)} CL" if result.level else None,
    )
    return ax


def _coordinates(points: Sequence[GridPoint]) -> tuple[list[str], Floats]:
    """The labels that vary and their values [label, point]; none unless all are numbers."""
    labels = [
        name
        for name in (points[0].values if points else ())
        if len({str(p.values.get(name)) for p in points}) > 1
    ]
    try:
        places = np.array(
            [[point.values[name] for point in points] for name in labels], dtype=float
        )
    except (KeyError, TypeError, ValueError):
        return [], np.zeros((0, len(points)))
    return labels, places


def _curves(points: Sequence[GridPoint], limits: bool = False) -> tuple[Floats, Floats]:
    """Observed [point], NaN if blind, and expected [band, point]: Z, CLs or the limit."""
    rows: list[tuple[float | None, ...]] = []
    for point in points:
        if point.expected:
            rows.append((point.observed.z if point.observed else None, *point.expected.bands))
        elif limits and point.limit:
            rows.append((point.limit.observed, *point.limit.expected))
        elif point.exclusion:
            rows.append((point.exclusion.cls, *point.exclusion.expected))
    values = np.array(rows, dtype=float).reshape(-1, 6).T
    values[np.isinf(values)] = np.nan
    return values[0], values[1:]


def _draw_series(
    ax: Axes, result: Grid, points: Sequence[GridPoint], x: Floats, joined: bool
) -> None:
    limits = any(point.limit for point in points)
    observed, expected = _curves(points, limits)
    if joined:
        bands(ax, x, expected)
    else:
        # One step for each point, with a gap to the next.
        steps = np.add.outer(x, [-0.4, 0.4, np.nan]).ravel()
        bands(ax, steps, expected.repeat(3, axis=1))
    if not result.blind:
        ax.plot(
            x,
            observed,
            "o-" if joined else "o",
            color="black",
            markersize=5 if len(points) <= _MOST_NAMES else 2.5,
            clip_on=False,
            label="observed",
        )
    if any(in_doubt := [any(z and doubted(z) for z in (p.observed, p.expected)) for p in points]):
        marked = (expected[2] if result.blind else observed)[in_doubt]
        ax.plot(
            x[in_doubt],
            marked,
            "o",
            color="black",
            markerfacecolor="white",
            clip_on=False,
            label="$r^*$ not reliable",
        )
    if result.level is None:
        ax.set(
            ylabel="local significance $Z$",
            ylim=(0, 1.05 * np.nanmax([*observed, *expected[4], 1])),
        )
        return
    ax.axhline(1 if limits else result.level, color="tab:red", linewidth=1)
    ax.set(
        yscale="log", ylabel=r"limit on the signal strength $\mu$" if limits else r"$\mathrm{CL}_s$"
    )
    if not limits:
        ax.set_ylim(result.level / 100, 1.1)


def _draw_plane(ax: Axes, result: Grid, points: Sequence[GridPoint], places: Floats) -> None:
    triangulation = import_extra("matplotlib.tri", "plot").Triangulation
    # Triangles are chosen in a square, whatever the units of the two labels.
    triangles = triangulation(*(places / np.ptp(places, axis=1, keepdims=True))).triangles
    mesh = triangulation(*places, triangles)
    observed, expected = _curves(points)

    def contour(z: Floats, level: float, label: str | None, **style: Any) -> None:
        if z.min() < level < z.max():
            ax.tricontour(
                mesh,
                z,
                [level],
                colors=style["color"],
                linestyles=style["linestyle"],
                linewidths=2,
                zorder=3,
            )
        elif label:
            label += " (everywhere)" if z.min() >= level else " (nowhere)"
        ax.plot([], [], label=label, linewidth=2, **style)

    if result.level is None:
        shown, name = (expected[2], "expected") if result.blind else (observed, "observed local")
        dots = ax.scatter(
            places[0], places[1], c=shown, vmin=0, cmap="viridis", zorder=2, clip_on=False
        )
        ax.figure.colorbar(dots, ax=ax, label=f"{name} $Z$")
        for sigmas, colour in ((3, "tab:orange"), (5, "tab:red")):
            contour(
                expected[2], sigmas, rf"expected {sigmas}$\sigma$", color=colour, linestyle="--"
            )
            if not result.blind:
                contour(
                    observed, sigmas, rf"observed {sigmas}$\sigma$", color=colour, linestyle="-"
                )
    else:
        observed, expected = (
            np.clip(-special.ndtri(cls), -_MOST_SIGMAS, _MOST_SIGMAS)
            for cls in (observed, expected)
        )
        level = -float(special.ndtri(result.level))
        # The band is what the -1 sigma expectation excludes, and the +1 sigma one does not.
        for z, fill in ((expected[1], YELLOW), (expected[3], ax.get_facecolor())):
            if z.max() > level:
                ax.tricontourf(mesh, z, [level, 2 * _MOST_SIGMAS], colors=[fill], zorder=0)
        ax.fill([], [], color=YELLOW, label=r"expected $\pm1\sigma$")
        contour(expected[2], level, "expected", color="black", linestyle="--")
        if not result.blind:
            contour(observed, level, "observed", color="tab:red", linestyle="-")
        sampled = np.array([bool(p.exclusion and p.exclusion.method == "toys") for p in points])
        for chosen, marker, name in ((~sampled, ".", "points"), (sampled, "+", "points with toys")):
            if chosen.any():
                ax.plot(
                    *places[:, chosen],
                    marker,
                    color="0.35",
                    markersize=5,
                    clip_on=False,
                    label=name,
                )
    ax.use_sticky_edges = False
    ax.margins(0.03)
