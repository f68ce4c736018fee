"""The correlation matrix of a fit, for the parameters that have a large correlation."""

from numbers import Real
from typing import Any

import numpy as np

from countsig_hep.core import InputError, Ints
from countsig_hep.infer import Fit
from countsig_hep.plot._canvas import Axes, axes_or_new, check_result, finish
from countsig_hep.plot._docs import documented
from countsig_hep.plot._style import font_size, label_room
from countsig_hep.plot._text import name_text

_MOST_SHOWN = 50
# The smallest number that is written into a cell, as a share of the style's font size.
_LEGIBLE = 0.45
# A cell with a larger correlation is dark, and gets a white number.
_DARK = 0.6


@documented
def correlation(
    result: Fit,
    ax: "Axes | None" = None,
    *,
    threshold: float = 0.2,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The correlations of the fitted parameters, with their values while these are legible.

    Parameters
    ----------
    result : Fit
        From `countsig_hep.infer.fit`.
    {ax}
    threshold : float
        A parameter is shown if its correlation with another is at least this large in size. Of
        over 50 such parameters, the POI and the most correlated are shown.
    {labels}

    {returns}

    Raises
    ------
    InputError
        If `result` is of another kind, or `threshold` is not between 0 and 1.
    MissingExtraError
        If matplotlib is not installed.

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/search.json")
    >>> model = workspace.model()
    >>> result = cs.infer.fit(workspace.data(model), model, method="asymptotic")
    >>> [name.get_text() for name in cs.plot.correlation(result).get_yticklabels()]
    ['jes', 'top_scale', 'mu']
    """
    check_result(result, Fit, "cs.infer.fit")
    shown, caption = _chosen(result, threshold)
    if ax is None:
        ax = axes_or_new(None)
        _make_room(ax, result, shown)
    ax.set_xlabel(caption, loc="center", fontsize=0.85 * font_size())
    ax.minorticks_off()
    ax.tick_params(left=False, right=False, top=False, bottom=False)
    finish(ax, title, xlabel, ylabel)
    if shown.size:
        _draw_matrix(ax, result, shown)
    else:
        ax.set(xticks=[], yticks=[])
        ax.text(0.5, 0.5, "no correlation to show", ha="center", transform=ax.transAxes)
    return finish(ax, None, None, None)


def correlation_alone(result: Fit, ax: Axes, threshold: float, **labels: Any) -> Axes:
    """`correlation` on axes that have their figure to themselves."""
    _make_room(ax, result, _chosen(result, threshold)[0])
    return correlation(result, ax, threshold=threshold, **labels)


def _chosen(result: Fit, threshold: float) -> tuple[Ints, str]:
    """The parameters to show, in the fit's order, and a caption that says which they are."""
    if not (isinstance(threshold, Real) and 0 <= threshold <= 1):
        raise InputError(f"the threshold must be a number from 0 to 1; got {threshold!r:.40}")
    count = len(result.parameters)
    sizes = np.abs(np.nan_to_num(result.correlation)).reshape(count, count)
    np.fill_diagonal(sizes, 0)
    largest = sizes.max(axis=1, initial=0)
    passing = np.flatnonzero(largest >= threshold)
    rule = f"parameters with a correlation of {threshold:g} or more"
    if not passing.size:
        return passing, f"no {rule}; the largest is {largest.max(initial=0):.2f}"
    if passing.size <= _MOST_SHOWN:
        return passing, f"the {passing.size} of {count} {rule}"
    is_poi = np.array([each.name == result.poi_name for each in result.parameters])
    order = np.argsort(-(largest + is_poi)[passing], kind="stable")
    caption = f"the {_MOST_SHOWN} most correlated of {passing.size} {rule}"
    return np.sort(passing[order[:_MOST_SHOWN]]), caption


def _make_room(ax: Axes, result: Fit, shown: Ints) -> None:
    figure: Any = ax.figure
    line = font_size() / 72  # in inches
    longest = max((len(name_text(result.parameters[i].name)) for i in shown), default=0)
    side = (np.clip(2.2 * shown.size, 28, 60) + 0.5 * min(longest, 36)) * line
    figure.set_size_inches(side + 8 * line, side + 6 * line)


def _draw_matrix(ax: Axes, result: Fit, shown: Ints) -> None:
    figure: Any = ax.figure
    count = shown.size
    matrix = result.correlation[np.ix_(shown, shown)]
    names = [name_text(result.parameters[i].name) for i in shown]
    edges = np.arange(count + 1) - 0.5
    mesh = ax.pcolormesh(edges, edges, matrix, cmap="RdBu_r", vmin=-1, vmax=1)
    figure.colorbar(mesh, ax=ax, label="correlation", aspect=30, pad=0.02)

    def name_cells(size: float) -> None:
        ax.set_xticks(range(count), names, rotation=90, fontsize=size)
        ax.set_yticks(range(count), names, fontsize=size)

    # The size of a cell is known once the names have taken their room.
    name_size = min(0.85 * font_size(), 0.5 * 72 * min(figure.get_size_inches()) / count)
    name_cells(name_size)
    figure.draw_without_rendering()
    box = ax.get_window_extent()
    width, height = np.array([box.width, box.height]) * 72 / figure.dpi
    free = min(label_room(height), 0.5)
    ax.set_ylim(count - 0.5, count - 0.5 - count / (1 - free))
    cell = min(width, height * (1 - free)) / count
    name_cells(min(name_size, 0.8 * cell))

    size = min(0.85 * font_size(), cell / 3)
    if size < _LEGIBLE * font_size():
        return
    for row, column in np.argwhere(np.isfinite(matrix)):
        value = matrix[row, column]
        # Adding 0 turns the -0.0 that rounding may leave into 0.0.
        text = f"{round(value, 2) + 0:.2f}"
        colour = "white" if abs(value) > _DARK else "black"
        ax.text(
            column, row, text, ha="center", va="center", size=size, color=colour, in_layout=False
        )
