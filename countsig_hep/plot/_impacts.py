"""The ranking of nuisance parameters: pulls beside impacts, or the gain in sensitivity.

The rows fill the lower part of the axes. The top left corner, and the space above the axes, are
left free for an experiment's label.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from countsig_hep.core import Floats, InputError, import_extra, level_text
from countsig_hep.plot._canvas import Axes, axes_or_new, finish
from countsig_hep.plot._text import typeset
from countsig_hep.studies import Impacts

_TOP = 15
# The height of the strip for the label and the legend, in lines of the style's font.
_STRIP = 5.0
# Where the panel of pulls ends and that of impacts begins, as a share of the axes' width.
_SPLIT = 0.42
_LONGEST_NAME = 36
_UP, _DOWN = "#3f7fd0", "#f0a030"
_MARKS = {
    "second_minimum": ("second minimum", "D", "tab:purple"),
    "one_sided": ("one-sided", ">", "tab:green"),
    "at_bound": ("at bound", "s", "tab:gray"),
    "failed": ("refit failed", "X", "tab:red"),
}


def impacts(
    result: Impacts,
    ax: "Axes | None" = None,
    *,
    by: str | None = None,
    top: int | None = None,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The ranking of the nuisance parameters, with their pulls; or what knowing each would gain.

    Parameters
    ----------
    result : Impacts
        From `countsig_hep.studies.impacts`.
    ax : matplotlib axes, optional
        Where to draw. The default is a new figure that is tall enough for the rows.
    by : str, optional
        "poi" draws the pulls and the shifts of the POI. "z" and "limit" draw the median Z or limit
        if a group or a parameter were known. The default is the result's `ranked_by`.
    top : int, optional
        How many parameters to draw; 15 by default.
    title, xlabel, ylabel : str, optional
        Labels in place of the defaults. `xlabel` is that of the impacts.

    Returns
    -------
    matplotlib axes
        They hold the names and the legend, and take an experiment's label. The panels of pulls and
        impacts are their `child_axes`.

    Raises
    ------
    InputError
        If `by` or `top` is not valid, or the result lacks the Z or the limit that is asked for.

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/search.json")
    >>> model = workspace.model()
    >>> result = cs.studies.impacts(workspace.data(model), model)
    >>> [name.get_text() for name in cs.plot.impacts(result, top=2).get_yticklabels()]
    ['top_scale', 'jes']
    """
    if not isinstance(result, Impacts):
        raise InputError(
            f"this plot takes a result of cs.studies.impacts; got {type(result).__name__}"
        )
    result = result.ranked(result.ranked_by if by is None else by, _TOP if top is None else top)
    by = result.ranked_by
    if by != "poi" and getattr(result, by) in (None, math.inf):
        raise InputError(f"this result has no median {by} to compare with; its warnings say why")
    if ax is None:
        ax = axes_or_new(None)
        _make_room(ax, result)
    if by == "poi":
        _draw_ranking(ax, result, xlabel)
    else:
        _draw_gains(ax, result, xlabel)
    return finish(ax, title, None, ylabel)


def impacts_alone(result: Impacts, ax: Axes, top: int | None, **labels: Any) -> Axes:
    """`impacts` on axes that have their figure to themselves."""
    _make_room(ax, result.ranked(result.ranked_by, top or _TOP))
    return impacts(result, ax, top=top, **labels)


def _font_size() -> float:
    return float(import_extra("matplotlib", "plot").rcParams["font.size"])


def _rows(result: Impacts) -> Sequence[Any]:
    return result.parameters if result.ranked_by == "poi" else (*result.groups, *result.parameters)


def _make_room(ax: Axes, result: Impacts) -> None:
    figure: Any = ax.figure
    rows = _rows(result)
    line = _font_size() / 72  # in inches
    longest = min(max((len(row.name) for row in rows), default=0), _LONGEST_NAME)
    width = (36 + 0.45 * longest) * line
    height = (_STRIP + 6 + 1.5 * max(len(rows), 6)) * line
    figure.set_size_inches(max(figure.get_figwidth(), width), height)


def _frame(ax: Axes, names: Sequence[str]) -> tuple[float, float]:
    """Name the rows. Returns the share of the height that they take, and their font size."""
    figure: Any = ax.figure
    points = ax.get_position().height * figure.get_figheight() * 72
    share = max(1 - _STRIP * _font_size() / points, 0.5)
    count = max(len(names), 1)
    size = min(0.85 * _font_size(), 0.75 * share * points / count)
    half = _LONGEST_NAME // 2
    short = [x if len(x) <= _LONGEST_NAME else f"{x[: half - 3]}...{x[-half:]}" for x in names]
    ax.set_yticks(range(len(names)), [typeset(name) for name in short], fontsize=size)
    ax.set(ylim=(count - 0.5, count - 0.5 - count / share), xticks=[])
    ax.tick_params(which="both", left=False, right=False, top=False, bottom=False)
    for row in range(0, len(names), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.94", linewidth=0, zorder=0)
    return share, size


def _panel(ax: Axes, left: float, right: float, share: float, rows: int, label: str) -> Axes:
    panel = ax.inset_axes((left, 0, right - left, share), facecolor="none", yticks=[])
    panel.set_ylim(max(rows, 1) - 0.5, -0.5)
    panel.set_xlabel(label, loc="center", fontsize=_font_size())
    panel.tick_params(labelsize=0.85 * _font_size())
    panel.locator_params(axis="x", nbins=5)
    return panel


def _column(rows: Sequence[Any], name: str) -> Floats:
    """NaN for a number that is missing or infinite, which matplotlib leaves out."""
    values = np.array([getattr(row, name) for row in rows], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def _draw_ranking(ax: Axes, result: Impacts, xlabel: str | None) -> None:
    rows = result.parameters
    place = np.arange(len(rows))
    share, size = _frame(ax, [row.name for row in rows])

    pulls = _panel(ax, 0, _SPLIT, share, len(rows), r"$(\hat\theta-\theta_0)\,/\,\Delta\theta$")
    pull = _column(rows, "pull")
    constraint = _column(rows, "constraint")
    pulls.errorbar(pull, place, xerr=constraint, fmt="o", color="black", markersize=0.45 * size)
    for x in (-1, 0, 1):
        pulls.axvline(x, color="0.6", linewidth=0.8, linestyle=":" if x else "-", zorder=1)
    reach = 1.1 * np.nanmax(np.r_[np.abs(pull) + constraint, 1.7])
    pulls.set_xlim(-reach, reach)
    for i in np.flatnonzero(np.isnan(pull)).tolist():
        # An unconstrained parameter has no pull, so its fitted value is written out.
        behind = {"color": "white" if i % 2 else "0.94", "pad": 0}
        text = _measured(rows[i].value, rows[i].error)
        pulls.text(0, i, text, ha="center", va="center", fontsize=0.9 * size, bbox=behind)

    label = f"shift of {result.poi_name}" if xlabel is None else xlabel
    shifts = _panel(ax, _SPLIT, 1, share, len(rows), typeset(label))
    reach = 0.0
    for stage, name in (("postfit", "post-fit"), ("prefit", "pre-fit")):
        both = _column(rows, f"{stage}_up"), _column(rows, f"{stage}_down")
        # Bars on the same side share their row, so that neither hides the other.
        shared = both[0] * both[1] > 0
        for values, sign, colour in zip(both, (1, -1), (_UP, _DOWN), strict=True):
            fill = colour if stage == "postfit" else "none"
            style: dict[str, Any] = {"facecolor": fill, "edgecolor": colour, "linewidth": 1}
            shifts.barh(place - 0.175 * sign * shared, values, 0.7 - 0.35 * shared, **style)
            ax.fill([], [], label=rf"{name} ${sign:+d}\sigma$", **style)
            reach = np.nanmax(np.r_[np.abs(values), reach])
    reach = reach or 1.0
    shifts.axvline(0, color="black", linewidth=0.8)
    shifts.set_xlim(-1.25 * reach, 1.25 * reach)
    _mark(ax, shifts, {mark: [bool(getattr(row, mark)) for row in rows] for mark in _MARKS}, size)
    fitted = f"{result.poi_name} = {_measured(result.poi_hat, result.poi_error)}"
    _legend(ax, fitted + (" (Asimov)" if result.blind else ""))


def _measured(value: float, error: float | None) -> str:
    """The error to two digits, and the value to the same decimal place."""
    if not error:
        return f"{value:.3g}"
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def _draw_gains(ax: Axes, result: Impacts, xlabel: str | None) -> None:
    by = result.ranked_by
    rows = _rows(result)
    share, size = _frame(ax, [row.name for row in rows])
    what = "$Z$" if by == "z" else f"{level_text(result.level)} CL limit"
    label = f"median {what} if known" if xlabel is None else typeset(xlabel)
    panel = _panel(ax, 0, 1, share, len(rows), label)
    nominal = getattr(result, by)
    all_known = getattr(result, f"{by}_if_all_known")
    place = np.arange(len(rows))
    gain = _column(rows, f"{by}_if_known") - nominal
    is_group = place < len(result.groups)
    for name, chosen, colour in (("group", is_group, _DOWN), ("parameter", ~is_group, _UP)):
        panel.barh(place[chosen], gain[chosen], 0.7, left=nominal, color=colour)
        if is_group.any():
            ax.fill([], [], color=colour, label=name)
    for name, value, style in (("nothing known", nominal, "-"), ("all known", all_known, "--")):
        if value is not None:
            panel.axvline(value, color="black", linestyle=style, linewidth=1.2)
            ax.plot([], [], style, color="black", linewidth=1.2, label=f"{name}: {value:.3g}")
    panel.use_sticky_edges = False
    panel.margins(x=0.1)
    panel.ticklabel_format(axis="x", useOffset=False)
    _mark(ax, panel, {"failed": [f"{by}_if_known" in row.failed for row in rows]}, size)
    _legend(ax, None)


def _mark(ax: Axes, panel: Axes, marked: dict[str, list[bool]], size: float) -> None:
    """Symbols at the right edge of the rows, side by side where a row has several."""
    before: Any = 0
    for mark, rows in marked.items():
        if not any(rows):
            continue
        name, marker, colour = _MARKS[mark]
        style: dict[str, Any] = {"color": colour, "markersize": 0.5 * size, "linestyle": "none"}
        x = np.where(rows, 0.97 - 0.04 * before, np.nan)
        across = panel.get_yaxis_transform()
        panel.plot(x, np.arange(len(rows)), marker=marker, transform=across, **style)
        ax.plot([], [], marker=marker, label=name, **style)
        before = before + np.array(rows)


def _legend(ax: Axes, title: str | None) -> None:
    size = 0.72 * _font_size()
    box = ax.legend(
        title=title and typeset(title),
        loc="upper right",
        ncols=2,
        fontsize=size,
        title_fontsize=size,
        frameon=False,
        columnspacing=1.0,
        handlelength=1.4,
        labelspacing=0.2,
        borderpad=0.1,
        borderaxespad=0.4,
    )
    box.set_in_layout(False)
