"""Plots of results on pyhf models."""

import numpy as np
from scipy import special

from countsig_hep.core import level_text, value_text, z_text
from countsig_hep.infer import Crosscheck, ExclusionCrosscheck, Limit, median_error
from countsig_hep.plot._canvas import Axes, axes_or_new, bands, finish, legend, with_error
from countsig_hep.plot._counting import STAR
from countsig_hep.plot._text import typeset
from countsig_hep.studies import LimitReport, Report, profile_curve

_METHODS = {
    "asymptotic": "the asymptotic formulae",
    "q0": "$q_0$",
    "rstar": "$r^*$",
    "reference": "the sum over outcomes",
    "toys": "toys",
}
_POI = r"signal strength $\mu$"


def crosscheck(
    result: Crosscheck | ExclusionCrosscheck,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The toys' distribution of q0 against the half chi-square, with pyhf's Z beside theirs.

    For an exclusion, CLs against the POI by toys and by the asymptotic formulae.

    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/onoff.json")
    >>> model = workspace.model()
    >>> cs.plot.crosscheck(cs.infer.crosscheck(workspace.data(model), model)).get_yscale()
    'log'
    """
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
    theirs, sampled, z_error = (
        getattr(result.pyhf, side),
        getattr(result.toys, side),
        getattr(result.toys, f"{side}_error"),
    )
    observed = max(toys.r, 0) ** 2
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
        label=r"$\frac{1}{2}\chi^2_1$; pyhf: "
        + ("fails" if theirs is None else f"$Z$ = {theirs:.3f}"),
    )
    centres = (edges[1:] + edges[:-1]) / 2
    label = "toys: $Z$ = " + with_error(z_text(sampled, z_error))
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
    theirs = result.pyhf.expected_limit if blind else result.pyhf.limit
    if theirs is not None:
        ax.plot(
            theirs,
            result.level,
            "s",
            color="C0",
            markeredgecolor="black",
            zorder=5,
            label=f"pyhf: {theirs:.3g}",
        )
        ax.set_xlim(min(ax.get_xlim()[0], 0.8 * theirs), max(ax.get_xlim()[1], 1.1 * theirs))


def limit(
    result: Limit,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """CLs against the POI, with its expected bands and the crossing of the level.

    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/search.json")
    >>> model = workspace.model()
    >>> cs.plot.limit(cs.infer.upper_limit(workspace.data(model), model)).get_yscale()
    'log'
    """
    ax = axes_or_new(ax)
    _draw_scan(ax, result, "limit")
    legend(
        finish(ax, title, xlabel, ylabel),
        f"{level_text(result.level)} CL, by {_METHODS[result.method]}",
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
    ax.set(
        yscale="log",
        xlabel=_POI,
        ylabel=r"$\mathrm{CL}_s$",
        xlim=poi[[0, -1]],
        ylim=(result.level / 30, 1.05),
    )
    ax.set_yticks([tick for tick in ax.get_yticks() if result.level / 30 <= tick <= 1])


def profile(
    report: Report,
    ax: Axes,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The profile likelihood against the POI, with the significances."""
    top = 4.0
    for result, asimov, style in ((report.observed, False, "-"), (report.expected, True, "--")):
        if result is None:
            continue
        poi, q = profile_curve(report, asimov)
        z = with_error(z_text(result.z, result.z_error)) if result.z_error else f"{result.z:.2f}"
        name = (
            f"expected ({report.expected.expectation})"
            if asimov
            else rf"observed, $\hat\mu$ = {result.poi_hat:.3g}"
        )
        colour = "C0" if asimov else "black"
        ax.plot(
            poi, q, style, color=colour, label=f"{name}\n$Z$ = {z} by {_METHODS[result.method]}"
        )
        ax.plot(0, result.r**2, "o", color=colour, clip_on=False, zorder=5)
        top = max(top, result.r**2)
    top *= 1.15
    for sigmas in (1, 2, 3, 5):
        if top / 40 < sigmas**2 < top:
            ax.axhline(sigmas**2, color="0.7", linewidth=0.8, zorder=0)
            ax.annotate(
                f"{sigmas}$^2$",
                (0.98, sigmas**2),
                xycoords=ax.get_yaxis_transform(),
                color="0.4",
                ha="right",
                va="bottom",
                fontsize="small",
            )
    for line in ax.lines:
        # Above this the legend has its room.
        line.set_ydata(np.where(np.asarray(line.get_ydata()) <= top, line.get_ydata(), np.nan))
    name = report.model.pars.names[report.model.pars.poi]
    ax.set(xlabel=typeset(f"parameter of interest {name}"), ylabel=r"$-2\ln\lambda$", ylim=(0, top))
    legend(finish(ax, title, xlabel, ylabel))
    return ax
