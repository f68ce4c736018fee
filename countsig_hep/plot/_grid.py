"""The plot of a signal grid: against its one label, in the plane of its two, or point by point."""

from collections.abc import Sequence

import numpy as np

from countsig_hep.core import Floats, level_text
from countsig_hep.plot._canvas import (
    Axes,
    axes_or_new,
    bands,
    check_result,
    finish,
    legend,
    z_label,
)
from countsig_hep.plot._docs import documented
from countsig_hep.plot._grid_marks import mark, mark_points, point_values
from countsig_hep.plot._plane import draw_plane
from countsig_hep.plot._text import typeset
from countsig_hep.studies import Grid, GridPoint

_MOST_NAMES = 30


@documented
def grid(
    result: Grid,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    log: str | Sequence[str] | bool | None = None,
) -> Axes:
    """The local Z or the limit against a patchset's label, or contours in the plane of two.

    The contours are those of `result.contours(log)`: they are smooth, leave every computed point
    on its own side, and end at the outermost points. Fragile and failed points are marked.

    Parameters
    ----------
    result : Grid
        What `cs.studies.grid` returns. Its global significance is given, if it has one.
    {ax}
    {labels}
    log : str, list of str or bool, optional
        The labels to draw and interpolate in their logarithm: True is all, and False is none. By
        default, they are those that span decades.

    {returns}

    Raises
    ------
    InputError
        If `result` is of another kind, or `log` names no label with positive values.
    MissingExtraError
        If matplotlib is not installed.

    Examples
    --------
    >>> import countsig_hep as cs
    >>> result = cs.studies.grid("workspaces/background.json", "workspaces/patchset.json")
    >>> cs.plot.grid(result).get_xlabel()
    'mass'
    """
    check_result(result, Grid, "cs.studies.grid")
    points = result._placed().points
    layout = result._layout(log)
    labels = layout.labels
    places = layout.places
    ax = axes_or_new(ax)
    scales = ["log" if on else "linear" for on in layout.log]
    if not layout.why_no_plane():
        ax.set(xscale=scales[0], yscale=scales[1])
        ax.set(xlabel=typeset(labels[0]), ylabel=typeset(labels[1]))
        draw_plane(ax, result._placed(), places, log)
    elif labels and np.unique(places[:, 0]).size == len(points):
        order = np.argsort(places[:, 0])
        x = places[order, 0]
        ax.set(xscale=scales[0], xlabel=typeset(labels[0]), xlim=x[[0, -1]])
        _draw_series(ax, result, [points[i] for i in order], x, joined=True)
    else:
        _draw_series(ax, result, points, np.arange(len(points), dtype=float), joined=False)
        if len(points) <= _MOST_NAMES:
            names = [typeset(point.name) for point in points]
            ax.set_xticks(range(len(names)), names, rotation=0 if len(names) < 5 else 90)
        else:
            ax.set_xlabel("point number")
    heading = f"{level_text(result.level)} CL" if result.level else _global_text(result)
    fragile = bool(result.global_significance and result.global_significance.fragile)
    legend(
        finish(ax, title, xlabel, ylabel),
        heading,
        columns=3 if len(ax.get_legend_handles_labels()[1]) > 4 else 2,
        cautions=["The global value is fragile."] if fragile else [],
    )
    return ax


def _global_text(result: Grid) -> str | None:
    found = result.global_significance
    if found is None:
        return None
    failed = sum(bool(point.error) for point in result.points)
    noun = "point" if failed == 1 else "points"
    without = f" (without {failed} failed {noun})" if failed else ""
    if found.r <= 0:
        return f"no excess at any point{without}"
    # A toy Z that is only a bound gives no trials factor.
    trials = float(f"{found.trials_factor or np.nan:.3g}")
    factor = f", trials factor {trials:g}" if np.isfinite(trials) else ""
    return f"global {z_label(found.z, found.z_error)}{factor}{without}"


def _draw_series(
    ax: Axes, result: Grid, points: Sequence[GridPoint], x: Floats, joined: bool
) -> None:
    """A point without a value leaves a gap, so that no line claims one for it."""
    limits = any(point.limit for point in points)
    observed, expected = point_values(points, limits)
    if result.level and not limits:
        # A smaller CLs is drawn on the lower edge.
        observed = np.maximum(observed, result.level / 100)
        expected = np.maximum(expected, result.level / 100)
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
    shown = expected[2] if result.blind else observed
    mark_points(ax, result, points, np.c_[x, shown])
    failed = np.array([bool(point.error) for point in points], dtype=bool)
    on_axis = np.c_[x, np.zeros(x.size)]
    mark(ax, on_axis[failed], "x", "failed", transform=ax.get_xaxis_transform())
    no_limit = np.isnan(shown) & ~failed
    mark(ax, on_axis[no_limit], "^", "no limit", transform=ax.get_xaxis_transform())
    if result.level is None:
        top = 1.05 * np.nanmax([*observed, *expected[4], 1])
        ax.set(ylabel="local significance $Z$", ylim=(0, top))
        return
    ax.axhline(1 if limits else result.level, color="tab:red", linewidth=1)
    ax.set(
        yscale="log", ylabel=r"limit on the signal strength $\mu$" if limits else r"$\mathrm{CL}_s$"
    )
    if not limits:
        ax.set_ylim(result.level / 100, 1.1)
