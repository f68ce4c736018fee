"""Plots of limits and cross-checks on pyhf models."""

from typing import Any

import numpy as np
from scipy import special

from countsig_hep.core import Floats, level_text, value_text
from countsig_hep.infer import Crosscheck, ExclusionCrosscheck, Limit, median_error
from countsig_hep.plot._canvas import (
    METHOD_NAMES,
    SIGNAL_STRENGTH,
    Axes,
    axes_or_new,
    bands,
    check_result,
    finish,
    fragile_lines,
    legend,
    level_line,
    with_error,
    z_label,
)
from countsig_hep.plot._counting import STAR
from countsig_hep.plot._docs import documented
from countsig_hep.plot._style import label_room, line_width
from countsig_hep.studies import LimitReport

_CLS_TOP = 1.05
# A scan that starts within this share of its range from 0 is joined to CLs = 1 there.
_NEAR_ZERO = 0.25
_CURVE_POINTS = 200


@documented
def crosscheck(
    result: Crosscheck | ExclusionCrosscheck,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The toys' distribution of q0 against the half chi-square, with the Z that each gives.

    pyhf's own q0 has a line of its own, which lies on ours unless its fit went wrong. For an
    exclusion, the plot has CLs against the POI by toys and by the asymptotic formulae.

    Parameters
    ----------
    result : Crosscheck or ExclusionCrosscheck
        What `cs.infer.crosscheck` returns.
    {ax}
    {labels}

    {returns}

    {raises}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/onoff.json")
    >>> model = workspace.model()
    >>> cs.plot.crosscheck(cs.infer.crosscheck(workspace.data(model), model)).get_yscale()
    'log'
    """
    check_result(result, (Crosscheck, ExclusionCrosscheck), "cs.infer.crosscheck")
    ax = axes_or_new(ax)
    if isinstance(result, ExclusionCrosscheck):
        _draw_both_scans(ax, result)
        _legend_beside_scan(finish(ax, title, xlabel, ylabel), result.toy_limit)
    else:
        _draw_null(ax, result)
        legend(finish(ax, title, xlabel, ylabel))
    return ax


def _draw_null(ax: Axes, result: Crosscheck) -> None:
    toys, blind = result.null_toys, result.toys.observed is None
    side = "expected" if blind else "observed"

    def z_of(row: object) -> str:
        z, error = getattr(row, side), getattr(row, f"{side}_error")
        return "no value" if z is None else z_label(z, error)

    observed, theirs = max(toys.r, 0) ** 2, getattr(result.pyhf, side)
    edges = np.linspace(0, max(1.3 * observed + 3, 9), 31)
    # np.histogram takes differences of a running sum, in which the tail's tiny weights vanish.
    where = np.minimum(np.digitize(toys.q0, edges) - 1, edges.size - 1)
    peak = np.zeros(edges.size)
    np.maximum.at(peak, where, toys.weights)
    relative = toys.weights / np.where(peak > 0, peak, 1)[where]
    mass = (peak * np.bincount(where, relative, edges.size))[:-1]
    error = (peak * np.sqrt(np.bincount(where, relative**2, edges.size)))[:-1]
    tail = special.ndtr(-np.sqrt(edges))
    tail[0] = 1  # The first bin also holds the half at q0 = 0.
    expected, filled = -np.diff(tail), mass > 0
    ax.stairs(
        expected,
        edges,
        baseline=None,
        color="C1",
        linewidth=2,
        label=f"asymptotic: {z_of(result.q0)}",
    )
    centres = (edges[1:] + edges[:-1]) / 2
    label = f"toys: {z_of(result.toys)}"
    ax.errorbar(
        centres[filled], mass[filled], error[filled], fmt="o", color="C0", markersize=4, label=label
    )
    bottom = max(expected[-1] / 30, 1e-300)
    ax.plot(
        [observed, observed],
        [bottom, 1],
        color="tab:red",
        linestyle="--",
        label=f"{side}: $q_0$ = {observed:.2f}",
    )
    if theirs is None:
        ax.plot([], [], " ", label="pyhf: fails")
    else:
        wrong = "" if getattr(result.pyhf, f"{side}_reliable") else " (wrong fit)"
        label = f"pyhf{wrong}: $q_0$ = {theirs**2:.2f}, {z_of(result.pyhf)}"
        ax.plot([theirs**2] * 2, [bottom, 1], ":", color="black", label=label)
    if result.symmetrised:
        ax.plot([], [], " ", label=f"symmetrised: {z_of(result.symmetrised)}")
    ax.set(
        yscale="log",
        xlabel="$q_0$",
        ylabel="probability per bin, no signal",
        xlim=(0, edges[-1]),
    )
    ax.set_ylim(bottom, 1)


def _draw_both_scans(ax: Axes, result: ExclusionCrosscheck) -> None:
    _draw_scan(ax, result.toy_limit, "toys")
    scan, blind = result.asymptotic_limit.scan, result.toy_limit.observed is None
    cls = scan.cls or scan.expected[2]
    ax.plot(scan.poi, cls, color="C0", linewidth=line_width(), label="asymptotic")
    for name, row, marker, colour in (
        ("pyhf", result.pyhf, "s", "C0"),
        ("symmetrised", result.symmetrised, "D", "white"),
    ):
        value = None if row is None else row.expected_limit if blind else row.limit
        if value is None or not np.isfinite(value):
            continue
        label = f"{name}: {value:.3g}"
        ax.plot(value, result.level, marker, color=colour, mec="black", zorder=5, label=label)
        ax.set_xlim(right=max(ax.get_xlim()[1], 1.1 * value))


@documented
def limit(
    result: Limit,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """CLs against the POI, with its expected bands, and the observed and expected limits.

    A fragile limit is named as such, with its values.

    Parameters
    ----------
    result : Limit
        What `cs.infer.upper_limit` returns.
    {ax}
    {labels}

    {returns}

    {raises}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/search.json")
    >>> model = workspace.model()
    >>> cs.plot.limit(cs.infer.upper_limit(workspace.data(model), model)).get_xlabel()
    'signal strength ...'
    """
    check_result(result, Limit, "cs.infer.upper_limit")
    ax = axes_or_new(ax)
    _draw_scan(ax, result, "limit")
    finish(ax, title, xlabel, ylabel)
    heading = f"{level_text(result.level)} CL, {METHOD_NAMES[result.method]}"
    if result.fragile:
        # Its values are too wide for the corner.
        name = "expected limit" if result.observed is None else "limit"
        legend(ax, heading, columns=3, cautions=fragile_lines(name, result))
    else:
        _legend_beside_scan(ax, result, heading)
    return ax


def limit_with_name(
    report: LimitReport, ax: Axes, title: str | None, xlabel: str | None, ylabel: str | None
) -> Axes:
    return limit(
        report.limit,
        ax,
        title=title,
        xlabel=xlabel or f"parameter of interest {report.poi_name}",
        ylabel=ylabel,
    )


def _curves(result: Limit) -> tuple[Floats, Floats]:
    """The POI, and CLs as [curve, POI]: the five expected curves, and then any observed one."""
    scan = result.scan
    order = np.argsort(scan.poi)
    poi = np.array(scan.poi)[order]
    cls = np.array([*scan.expected, scan.cls] if scan.cls else scan.expected)[:, order]
    if 0 < poi[0] < _NEAR_ZERO * poi[-1]:
        # Toys are not drawn at 0, where both hypotheses are the same and CLs is 1.
        poi = np.insert(poi, 0, 0)
        cls = np.insert(cls, 0, 1, axis=1)
    # CLs falls about exponentially, so that straight lines between few points would miss the limit.
    fine = np.union1d(poi, np.linspace(poi[0], poi[-1], _CURVE_POINTS))
    logs = np.log(np.maximum(cls, np.finfo(float).tiny))
    return fine, np.exp([np.interp(fine, poi, curve) for curve in logs])


def _draw_scan(ax: Axes, result: Limit, name: str) -> None:
    poi, cls = _curves(result)
    if result.scan.cls:
        ax.plot(poi, cls[-1], color="black", linewidth=line_width(), zorder=3, label="observed")
    bands(ax, poi, cls)
    level_line(ax, result.level)

    def mark(label: str, value: float, error: float | None, style: dict[str, Any]) -> None:
        if np.isfinite(value):
            text = with_error(value_text(value, error)) if error else f"{value:.3g}"
            ax.plot(value, result.level, label=f"{label}: {text}", **style)
        else:
            ax.plot([], [], " ", label=f"{label}: none")

    if result.observed is not None:
        mark(name, result.observed, result.observed_error, STAR)
    ring = STAR | {"marker": "o", "color": "white", "markersize": 8, "zorder": 4}
    mark("expected limit", result.expected[2], median_error(result), ring)
    ax.set(
        xlabel=SIGNAL_STRENGTH,
        ylabel=r"$\mathrm{CL}_s$",
        xlim=(min(poi[0], 0), poi[-1]),
        ylim=(0, _CLS_TOP),
        yticks=np.linspace(0, 1, 6),
    )


def _legend_beside_scan(ax: Axes, result: Limit, heading: str | None = None) -> None:
    """In the corner that the falling curves leave free; the POI's axis grows until they do."""
    box = legend(ax, heading, corner=True)
    points = ax.get_window_extent().height * 72 / ax.figure.dpi
    top = _CLS_TOP / (1 - min(label_room(points), 0.5))
    ax.set_ylim(0, top)
    poi, cls = _curves(result)
    in_the_way = poi[(cls > box.y0 * top).any(axis=0)]
    left, right = ax.get_xlim()
    needed = left + (in_the_way.max(initial=left) - left) / (box.x0 - 0.02)
    ax.set_xlim(left, max(right, needed))
