"""The plot of a cut scan."""

import numpy as np

from countsig_hep.core import Floats, InputError, Ints, import_extra
from countsig_hep.plot._canvas import MEDIAN_Z, Axes, axes_or_new, check_result, finish, legend
from countsig_hep.plot._counting import STAR, corrected_lines
from countsig_hep.plot._docs import documented
from countsig_hep.plot._text import selection_text, typeset
from countsig_hep.studies import CutScan

_SKIPPED = "0.85"


@documented
def cutscan(
    result: CutScan,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The r* median of the cuts, with the best one marked and skipped ones grey.

    Lower and upper cuts give a curve, and windows a map of their two ends. In two dimensions the
    map has the best rectangle for each lower left corner (upper right, for upper cuts).

    Parameters
    ----------
    result : CutScan
        What `cs.studies.cutscan` returns.
    {ax}
    {labels}

    {returns}

    Raises
    ------
    InputError
        If `result` is of another kind, or has more than two axes.
    MissingExtraError
        If matplotlib is not installed.

    Examples
    --------
    >>> import countsig_hep as cs
    >>> file = "workspaces/yields.root"
    >>> scan = cs.studies.cutscan(f"{file}:SR/signal", f"{file}:SR/ttbar", tau=2, kind="lower")
    >>> cs.plot.cutscan(scan).get_xlabel()
    'lower cut on mass [GeV]'
    """
    check_result(result, CutScan, "cs.studies.cutscan")
    cuts = result.cuts
    if len(cuts.axes) > 2:
        raise InputError(f"only scans of one or two axes can be drawn; got {len(cuts.axes)}")
    ax = axes_or_new(ax)
    ends = cuts.bins(np.arange(len(cuts)))
    # Each plotted direction is (histogram axis, 0 for the lower or 1 for the upper cut).
    directions = [(i, int(result.kind == "upper")) for i in range(len(ends))]
    if result.kind == "window" and len(ends) == 1:
        directions.append((0, 1))
    values = [cuts.axes[i].edges[side:][: cuts.axes[i].size] for i, side in directions]
    cells = tuple(ends[i][side] - side for i, side in directions)
    (_draw_curve if len(directions) == 1 else _draw_map)(ax, result, values, cells)
    for (i, side), target in zip(directions, (ax.xaxis, ax.yaxis), strict=False):
        axis = cuts.axes[i]
        target.set_label_text(
            f"{'upper' if side else 'lower'} cut on {typeset(axis.title or axis.name)}"
        )
        if axis.labels:
            target.set_ticks(axis.edges[:-1] + side, [typeset(text) for text in axis.labels])
    finish(ax, title, xlabel, ylabel)
    ticks = ax.get_yticks()
    low, high = ax.get_ylim()
    legend(ax)
    if len(directions) > 1 and not cuts.axes[directions[1][0]].labels:
        # The room for the legend is no part of the scan.
        ax.set_yticks(ticks[(ticks >= low) & (ticks <= high)])
    return ax


def _draw_map(ax: Axes, result: CutScan, values: list[Floats], cells: tuple[Ints, ...]) -> None:
    z, scanned = np.full((2, *map(len, values)), np.nan)
    scanned[cells] = 0.0
    np.fmax.at(z, cells, result.cuts.z)
    grey = import_extra("matplotlib.colors", "plot").ListedColormap([_SKIPPED])
    ax.pcolormesh(*values, scanned.T, shading="nearest", cmap=grey, rasterized=True)
    if result.best:
        mesh = ax.pcolormesh(*values, z.T, shading="nearest", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=MEDIAN_Z)
        best = np.nanargmax(result.cuts.z)
        place = [x[cell[best]] for x, cell in zip(values, cells, strict=True)]
        ax.plot(*place, label=_best_label(result), **STAR)
    if np.isnan(z[cells]).any():
        ax.plot([], [], "s", color=_SKIPPED, markersize=10, label="skipped")


def _draw_curve(ax: Axes, result: CutScan, values: list[Floats], cells: tuple[Ints, ...]) -> None:
    x, z = values[0][cells[0]], result.cuts.z
    skipped = np.isnan(z)
    ax.plot(x, z, "o-", color="C0", markersize=3.5, label="$r^*$")
    if skipped.any():
        ax.plot(
            x[skipped], np.zeros(skipped.sum()), "x", color="0.5", clip_on=False, label="skipped"
        )
    if result.best:
        ax.plot(x[np.nanargmax(z)], np.nanmax(z), label=_best_label(result), **STAR)
    ax.set(ylabel=MEDIAN_Z, ylim=(0, 1.08 * np.max(z[~skipped], initial=0.1)))


def _best_label(result: CutScan) -> str:
    assert result.best is not None
    cuts = result.cuts
    spans = zip(cuts.axes, cuts.bins(np.nanargmax(cuts.z)), strict=True)
    lines = [selection_text(axis.describe(int(first), int(end))) for axis, (first, end) in spans]
    return "\n".join([f"best: $Z$ = {result.best.z:.2f}", *corrected_lines(result.best), *lines])
