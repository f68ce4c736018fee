"""Plots of the profile likelihood: for a discovery, and with an interval."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from countsig_hep.core import Floats, InputError, value_text
from countsig_hep.infer import ExpectedSignificance, Significance, doubted
from countsig_hep.plot._canvas import (
    METHOD_NAMES,
    SIGNAL_STRENGTH,
    Axes,
    axes_or_new,
    check_result,
    finish,
    fragile_lines,
    legend,
    with_error,
    z_label,
)
from countsig_hep.plot._docs import documented
from countsig_hep.plot._style import line_width
from countsig_hep.plot._text import typeset
from countsig_hep.studies import Report

if TYPE_CHECKING:
    from countsig_hep.infer import Interval

_RATIO = r"$-2\ln\lambda$"
# The axis always reaches 2 sigma.
_LEAST_TOP = 4.0


@documented
def discovery(
    result: Significance | Sequence[Significance],
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The profile likelihood against the POI, with the significance and its method.

    The dot at 0 is q0 for an excess. A fragile result is named as such, with its values.

    Parameters
    ----------
    result : Significance, or a list of them
        What `cs.infer.discovery` or `cs.infer.asimov_median` returns. Give both in a list for
        the two curves of `countsig discovery --plot`.
    {ax}
    {labels}

    {returns}

    Raises
    ------
    InputError
        If `result` is of another kind, or was restored from a checkpoint.
    MissingExtraError
        If matplotlib is not installed.

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/onoff.json")
    >>> model = workspace.model()
    >>> ax = cs.plot.discovery(cs.infer.discovery(workspace.data(model), model))
    >>> print(ax.get_legend().get_texts()[0].get_text())
    observed, ... = 1.4
    $Z$ = 2.04, reference sum
    """
    results = list(result) if isinstance(result, list | tuple) and result else [result]
    checked = [_with_profile(each) for each in results]
    ax, cautions = axes_or_new(ax), []
    top = 1.15 * max(_LEAST_TOP, *(each.r**2 for each, _, _ in checked))
    for each, poi, q in checked:
        if isinstance(each, ExpectedSignificance):
            side, detail, style, colour = "expected", f" ({each.expectation})", "--", "C0"
        else:
            side, detail, style, colour = "observed", rf", $\hat\mu$ = {each.poi_hat:.3g}", "-", "k"
        method = METHOD_NAMES[each.method] + " (not reliable)" * doubted(each)
        label = f"{side}{detail}\n{z_label(each.z, each.z_error)}, {method}"
        ax.plot(*_up_to(top, poi, q), style, color=colour, linewidth=line_width(), label=label)
        ax.plot(0, np.interp(0, poi, q), "o", color=colour, clip_on=False, zorder=5)
        cautions += fragile_lines(f"{side} $Z$", each, ".2f")
    _draw_sigmas(ax, top)
    ax.set(xlabel=SIGNAL_STRENGTH, ylabel=_RATIO, ylim=(0, top))
    legend(finish(ax, title, xlabel, ylabel), cautions=cautions)
    return ax


def _with_profile(result: object) -> tuple[Significance, Floats, Floats]:
    check_result(result, Significance, "cs.infer.discovery or cs.infer.asimov_median")
    assert isinstance(result, Significance)
    if result._profile is None:
        raise InputError(
            "this result has no likelihood to draw, as happens to one that comes from a grid or "
            "a checkpoint; compute it with cs.infer.discovery or cs.infer.asimov_median"
        )
    return result, *result._profile()


def profile(
    report: Report,
    ax: Axes,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """What `countsig discovery` draws: both curves, over the POI by its name."""
    results = [each for each in (report.observed, report.expected) if each]
    if xlabel is None:
        xlabel = f"parameter of interest {report.model.pars.names[report.model.pars.poi]}"
    return discovery(results, ax, title=title, xlabel=xlabel, ylabel=ylabel)


@documented
def interval(
    result: "Interval",
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The profile likelihood against the POI, with the fitted value and the interval.

    The error bar ends where the curve has risen by 1. The shaded interval is the unified one, whose
    ends need not lie at any one height of the curve.

    Parameters
    ----------
    result : Interval
        What `cs.infer.interval` returns.
    {ax}
    {labels}

    {returns}

    {raises}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/search.json")
    >>> model = workspace.model()
    >>> cs.plot.interval(cs.infer.interval(workspace.data(model), model)).get_xlabel()
    'parameter of interest mu'
    """
    if not hasattr(result, "error_up"):
        check_result(result, (), "cs.infer.interval")
    ax, poi, q = axes_or_new(ax), np.array(result.scan.poi), np.array(result.scan.q)
    ends = [end for end in (result.low, result.high) if np.isfinite(end)]
    top = 1.15 * np.nanmax([_LEAST_TOP, *np.interp(ends, poi, q)])
    curve = _up_to(top, poi, q)
    ax.plot(*curve, color="black", linewidth=line_width(), label="profile likelihood")

    shown = [*curve[0][np.isfinite(curve[1])], *ends, result.poi_hat]
    margin = 0.04 * np.ptp(shown)
    left, right = min(shown) - margin, max(shown) + margin
    _draw_fit(ax, result, left, right)
    low = _end_text(result.low, result.low_error)
    high = _end_text(result.high, result.high_error)
    span = f"{low} to {high}"
    if np.isinf(result.low):
        span = f"up to {high}, with no lower end" if np.isfinite(result.high) else "no end"
    elif np.isinf(result.high):
        span = f"from {low}, with no upper end"
    ax.fill_betweenx(
        [0, top],
        max(result.low, left),
        min(result.high, right),
        color="C0",
        alpha=0.25,
        linewidth=0,
        label=f"{100 * result.cl:.4g}% CL, {METHOD_NAMES[result.method]}:\n{span}",
    )
    _draw_sigmas(ax, top)
    name = typeset(f"parameter of interest {result.poi_name}")
    ax.set(xlabel=name, ylabel=_RATIO, xlim=(left, right), ylim=(0, top))
    cautions = ["fragile interval: it rests on lopsided variations"] * result.fragile
    legend(finish(ax, title, xlabel, ylabel), cautions=cautions)
    return ax


def _draw_fit(ax: Axes, result: "Interval", left: float, right: float) -> None:
    """The fitted value with its errors. One that does not exist runs to the edge of the plot."""
    errors = np.array([result.error_down, result.error_up], dtype=float)
    exists = np.isfinite(errors)
    ends = np.where(exists, result.poi_hat + errors * [-1, 1], [left, right])
    smallest = min(errors[exists & (errors > 0)], default=1.0)
    decimals = max(1 - int(np.floor(np.log10(smallest))), 0)
    down, up = (f"{x:.{decimals}f}" if np.isfinite(x) else r"\infty" for x in errors)
    label = rf"fit: ${result.poi_hat:.{decimals}f}^{{+{up}}}_{{-{down}}}$"
    ax.plot(ends, [1, 1], color="tab:red", label=label)
    ax.plot(ends[exists], np.ones(exists.sum()), "|", color="tab:red", markersize=10)
    ax.plot(result.poi_hat, 1, "o", color="tab:red")


def _end_text(value: float, error: float | None) -> str:
    return with_error(value_text(value, error)) if error else f"{value:.3g}"


def _up_to(top: float, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The curve where it is below `top`, above which the legend has its room."""
    crossed = np.flatnonzero((y[:-1] - top) * (y[1:] - top) < 0)
    crossed = crossed[np.isfinite(y[crossed] + y[crossed + 1])]
    share = (top - y[crossed]) / (y[crossed + 1] - y[crossed])
    x = np.insert(x, crossed + 1, x[crossed] + share * (x[crossed + 1] - x[crossed]))
    y = np.insert(y, crossed + 1, top)
    return x, np.where(y <= top, y, np.nan)


def _draw_sigmas(ax: Axes, top: float) -> None:
    for sigmas in (1, 2, 3, 5):
        if top / 40 < sigmas**2 < top:
            ax.axhline(sigmas**2, color="0.7", linewidth=0.8, zorder=0)
            ax.annotate(
                rf"{sigmas}$\sigma$",
                (0.97, sigmas**2),
                xycoords=ax.get_yaxis_transform(),
                color="0.4",
                ha="right",
                va="bottom",
                fontsize="small",
            )
