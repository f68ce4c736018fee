"""The plot of a signal grid: against its one label, in the plane of its two, or point by point."""

import itertools
from collections.abc import Sequence

import numpy as np

from countsig_hep.core import level_text
from countsig_hep.plot._boundary import Boundary
from countsig_hep.plot._canvas import Axes, axes_or_new, check_result, finish, legend, z_label
from countsig_hep.plot._docs import documented
from countsig_hep.plot._plane import draw_plane
from countsig_hep.plot._series import MOST_NAMES, Series, draw_cls, draw_limits, draw_p0
from countsig_hep.plot._text import typeset
from countsig_hep.plot._ticks import plain_ticks
from countsig_hep.studies import (
    CrossSections,
    CrossSectionTable,
    Grid,
    Layout,
    contours_with_theory,
    cross_sections_of,
    excluded_ranges,
    ranges_text,
    require_limits,
)

# More ranges than these do not fit into the legend.
_MOST_RANGES = 3


@documented
def grid(
    result: Grid,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    log: str | Sequence[str] | bool | None = None,
    cross_section: CrossSectionTable | None = None,
    markers: bool = True,
    boundary: str | Sequence[str] | None = None,
) -> Axes:
    """The local p0 or the limit against a patchset's label, or contours in the plane of two.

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
    cross_section : path, dict or list of dict, optional
        The cross-section to which each point's signal is normalised: a CSV or JSON file, or its
        rows. Limits are then drawn on the cross-section, with the theory's curve and band.
        Contours gain those for the cross-section moved by one sigma. Both need the points' limits.
    markers : bool, optional
        False hides the points of a plane, but for those that are fragile or failed.
    boundary : str or list of str, optional
        A line in the plane, as an equation of its labels: "m1 = m2 + 125". Text after a semicolon
        names it in the legend.

    {returns}

    Raises
    ------
    InputError
        If `result` is of another kind, `log` names no label with positive values, or the table
        or the boundary does not fit the grid.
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
    placed = result._placed()
    layout = result._layout(log)
    equations = [boundary] if isinstance(boundary, str) else list(boundary or ())
    boundaries = [Boundary.read(equation, layout) for equation in equations]
    theory = None
    if cross_section is not None:
        require_limits(result)
        theory = cross_sections_of(cross_section, placed.points)
    ax = axes_or_new(ax)
    heading = f"{level_text(result.level)} CL" if result.level else _global_text(result)
    if layout.labels and layout.log[0] and (layout.is_series() or not layout.why_no_plane()):
        ax.set_xscale("log")
    if not layout.why_no_plane():
        ax.set(xlabel=typeset(layout.labels[0]), ylabel=typeset(layout.labels[1]))
        ax.set_yscale("log" if layout.log[1] else "linear")
        contours = contours_with_theory(placed, cross_section, log)
        draw_plane(ax, placed, layout.places, contours, markers)
        for each, style in zip(boundaries, itertools.cycle(("-.", ":")), strict=False):
            each.draw(ax, style)
    else:
        _draw_series(ax, placed, layout, theory)
        if layout.is_series() and any(point.limit for point in placed.points):
            _draw_excluded(ax, result, log)
            heading = f"excluded at {heading}: {'; '.join(_range_lines(result, log))}"
    fragile = bool(result.global_significance and result.global_significance.fragile)
    legend(
        finish(ax, title, xlabel, ylabel),
        heading,
        columns=3 if len(ax.get_legend_handles_labels()[1]) > 4 else 2,
        cautions=["The global value is fragile."] if fragile else [],
    )
    plain_ticks(ax)
    return ax


def _draw_series(ax: Axes, result: Grid, layout: Layout, theory: CrossSections | None) -> None:
    """Against the first label if that tells the points apart, and else by their names."""
    joined = layout.is_series()
    x = layout.places[:, 0] if joined else np.arange(len(result.points), dtype=float)
    order = np.argsort(x)
    series = Series(result, [result.points[i] for i in order], x[order], joined)
    if result.level is None:
        draw_p0(ax, series)
    elif any(point.limit for point in result.points):
        draw_limits(ax, series, theory.at(order) if theory else None)
    else:
        draw_cls(ax, series, result.level)
    if joined:
        ax.set(xlabel=typeset(layout.labels[0]), xlim=(x.min(), x.max()))
    elif x.size <= MOST_NAMES:
        names = [typeset(point.name) for point in result.points]
        ax.set_xticks(x, names, rotation=0 if len(names) < 5 else 90)
    else:
        ax.set_xlabel("point number")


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


def _range_lines(result: Grid, log: str | Sequence[str] | bool | None) -> list[str]:
    """For the legend's heading: the excluded ranges in numbers."""
    lines = []
    for name, ranges in excluded_ranges(result, log=log).items():
        text = ranges_text(ranges[:_MOST_RANGES], result._layout(log))
        if len(ranges) > _MOST_RANGES:
            text += f" and {len(ranges) - _MOST_RANGES} more"
        lines.append(f"{name} {text}")
    return lines


def _draw_excluded(ax: Axes, result: Grid, log: str | Sequence[str] | bool | None) -> None:
    """A bar along the axis under each excluded range."""
    name = "expected" if result.blind else "observed"
    label = "expected excluded" if result.blind else "excluded"
    for i, (low, high) in enumerate(excluded_ranges(result, log=log)[name]):
        ax.axvspan(low, high, 0, 0.025, color="0.55", linewidth=0, label=None if i else label)
