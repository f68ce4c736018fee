"""Plots of limits and cross-checks on pyhf models."""

import numpy as np
from scipy import special

from countsig_hep.core import level_text, value_text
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
    with_error,
    z_label,
)
from countsig_hep.plot._counting import STAR
from countsig_hep.plot._docs import documented
from countsig_hep.studies import LimitReport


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
        label=rf"$\frac{{1}}{{2}}\chi^2_1$: {z_of(result.q0)}",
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
    ax.plot(scan.poi, scan.cls or scan.expected[2], color="C0", label="asymptotic formulae")
    for name, row, marker, colour in (
        ("pyhf", result.pyhf, "s", "C0"),
        ("symmetrised", result.symmetrised, "D", "white"),
    ):
        value = None if row is None else row.expected_limit if blind else row.limit
        if value is None or not np.isfinite(value):
            continue
        label = f"{name}: {value:.3g}"
        ax.plot(value, result.level, marker, color=colour, mec="black", zorder=5, label=label)
        ax.set_xlim(min(ax.get_xlim()[0], 0.8 * value), max(ax.get_xlim()[1], 1.1 * value))


@documented
def limit(
    result: Limit,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """CLs against the POI, with its expected bands and the crossing of the level.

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
    >>> cs.plot.limit(cs.infer.upper_limit(workspace.data(model), model)).get_yscale()
    'log'
    """
    check_result(result, Limit, "cs.infer.upper_limit")
    ax = axes_or_new(ax)
    _draw_scan(ax, result, "limit")
    legend(
        finish(ax, title, xlabel, ylabel),
        f"{level_text(result.level)} CL, by {METHOD_NAMES[result.method]}",
        cautions=fragile_lines("expected limit" if result.observed is None else "limit", result),
    )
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


def _draw_scan(ax: Axes, result: Limit, name: str) -> None:
    poi = np.array(result.scan.poi)
    bands(ax, poi, np.array(result.scan.expected))
    if result.scan.cls:
        ax.plot(poi, result.scan.cls, color="black", label="observed")
    ax.axhline(result.level, color="tab:red", linewidth=1)
    value, error = result.observed, result.observed_error
    if value is None:
        name, value, error = (
            f"expected {name}",
            result.expected[2],
            median_error(result),
        )
    if np.isfinite(value):
        text = with_error(value_text(value, error)) if error else f"{value:.3g}"
        ax.plot(value, result.level, label=f"{name}: {text}", **STAR)
    else:
        ax.plot([], [], " ", label=f"{name}: none")
    ax.set(
        yscale="log",
        xlabel=SIGNAL_STRENGTH,
        ylabel=r"$\mathrm{CL}_s$",
        xlim=poi[[0, -1]],
        ylim=(result.level / 30, 1.05),
    )
    ax.set_yticks([tick for tick in ax.get_yticks() if result.level / 30 <= tick <= 1])
