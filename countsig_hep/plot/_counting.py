"""Plots of counting studies."""

from typing import Any

import numpy as np

from countsig_hep.core import Floats, level_text
from countsig_hep.counting import limit_of, median_limit_of, summable
from countsig_hep.plot._canvas import (
    MEDIAN_Z,
    METHOD_NAMES,
    SIGNAL_STRENGTH,
    Axes,
    axes_or_new,
    check_result,
    draw_curves,
    finish,
    fragile_lines,
    label_methods,
    legend,
)
from countsig_hep.plot._docs import documented
from countsig_hep.plot._text import typeset
from countsig_hep.plot._ticks import plain_ticks
from countsig_hep.studies import (
    KNOWN,
    Binning,
    ByMethod,
    Cut,
    Growth,
    Luminosity,
    Observation,
    Sensitivity,
    bin_axes,
    held_text,
    median_curves,
    observed_curves,
    tau_at,
)

STAR: dict[str, Any] = {
    "marker": "*",
    "linestyle": "",
    # Not from the style, whose colours may vanish on a map.
    "color": "tab:red",
    "markeredgecolor": "black",
    "markersize": 14,
    "zorder": 5,
    "clip_on": False,
}
_LIMIT_RANGE = 1000
# No factor leads away from a background of 0, so its plot runs up to this many events.
_BEYOND_NO_BACKGROUND = 5
_LIMIT_LINES = {"asymptotic": ("--", "asymptotic"), "rstar": ("-", "$r^*$")}


@documented
def sensitivity(
    result: Sensitivity,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The median Z or limit against the background, around that of the result; or for each bin.

    The limits of the bins are on the signal strength, so that they can be compared.

    Parameters
    ----------
    result : Sensitivity
        What `cs.studies.sensitivity` returns.
    {ax}
    {labels}

    {returns}

    {raises}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> cs.plot.sensitivity(cs.studies.sensitivity(5, 14.5, tau=2)).get_xlabel()
    'background $b$'
    """
    check_result(result, Sensitivity, "cs.studies.sensitivity")
    ax = axes_or_new(ax)
    (_draw_bins if result.bins else _draw_against_background)(ax, result)
    finish(ax, title, xlabel, ylabel)
    state = KNOWN if np.isinf(result.tau) else rf"$\tau$ = {result.tau:.3g}"
    if np.isfinite(result.tau) and result.background:
        state += rf", $\sigma_b/b$ = {result.sigma_b / result.background:.3g}"
        if not result.bins:
            state += f" ({_symbols(result.held_fixed)} fixed)"
    if result.bins and result.level:
        state += f", {level_text(result.level)} CL"
    cautions = []
    if result.combined:
        cautions = fragile_lines("$Z$ of the fit", result.combined, ".2f")
    elif result.combined_limit:
        cautions = fragile_lines("limit of the fit", result.combined_limit)
    legend(ax, f"$s$ = {result.signal:.4g}, {state}", cautions=cautions)
    if not result.bins and result.level is None:
        _cover_curves(ax)
    plain_ticks(ax)
    return ax


def _cover_curves(ax: Axes) -> None:
    """The naive formula leaves the frame at the top, and may pass behind the legend."""
    box: Any = ax.get_legend()
    box.set_frame_on(True)
    box.get_frame().set(facecolor=ax.get_facecolor(), edgecolor="0.8", alpha=1)


def corrected_lines(best: Cut | Binning) -> list[str]:
    """For a legend: the Z to quote, if it is known."""
    if best.z_corrected is None:
        return []
    return [rf"corrected: {best.z_corrected:.2f} $\pm$ {best.z_mc_error:.2f} (MC)"]


def _limit_label(level: float) -> str:
    return f"{level_text(level)} CL limit on $s$ [events]"


def _symbols(text: str) -> str:
    return text.replace("sigma_b/b", r"$\sigma_b/b$").replace("tau", r"$\tau$")


def _best(values: ByMethod) -> float:
    """The value of the most exact method that has one."""
    found = (values.get(method) for method in ("reference", "rstar", "q0", "asymptotic"))
    return next((value for value in found if value is not None), np.nan)


def _draw_against_background(ax: Axes, result: Sensitivity) -> None:
    factor, methods = np.logspace(-1, 1, 121), ("naive", "q0", "rstar")
    if result.background:
        b, tau = result.background * factor, tau_at(factor, result.background, result.uncertainties)
        ax.set_xscale("log")
    else:
        b = np.linspace(0, _BEYOND_NO_BACKGROUND, factor.size)[1:]  # r* has no value at 0.
        tau = np.full(b.size, result.tau)
    if result.level is None:
        curves = median_curves(result.signal, b, tau, every=6)
        draw_curves(ax, curves, methods, "C0")
        label_methods(ax, methods, result.held_fixed == KNOWN, "C0")
        symbol = "$Z$"
        median = _best(result.median) if result.z is None else result.z
        observed = result.observed
        top = curves.z["q0"].max()
    else:
        for method, (style, name) in _LIMIT_LINES.items():
            limits = median_limit_of(b, tau, result.level, method)
            ax.plot(b, limits, style, color="C0", label=f"median, {name}")
        ax.axhline(result.signal, color="0.5", linestyle=":", label="the signal")
        symbol = "limit"
        median = _best(result.median_limit or {})
        observed = result.observed_limit
        top = max(limits.max(), result.signal)
    ax.plot(
        result.background,
        median,
        label=f"$b$ = {result.background:.4g}: {symbol} = {median:.2f}",
        **STAR,
    )
    if observed:
        seen = _best(observed)
        label = f"observed $n$ = {result.n:g}: {symbol} = {seen:.2f}"
        ax.plot(result.background, seen, "D", color="black", zorder=6, clip_on=False, label=label)
        top = max(top, seen)
    ax.set(xlabel="background $b$", ylim=(0, 1.05 * max(top, median, 0.1)))
    ax.set_ylabel(MEDIAN_Z if result.level is None else _limit_label(result.level))


def _draw_bins(ax: Axes, result: Sensitivity) -> None:
    assert result.bins is not None
    axes = bin_axes(result)
    edges = axes[0].edges if len(axes) == 1 else np.arange(len(result.bins) + 1.0)
    (_draw_bin_significances if result.level is None else _draw_bin_limits)(ax, result, edges)
    name = typeset(axes[0].title or axes[0].name) if len(axes) == 1 else "bin number"
    ax.set(xlabel=name, xlim=edges[[0, -1]])
    if len(axes) == 1 and axes[0].labels:
        ax.set_xticks((edges[1:] + edges[:-1]) / 2, [typeset(text) for text in axes[0].labels])


def _draw_bin_significances(ax: Axes, result: Sensitivity, edges: Floats) -> None:
    z = np.array([_best(each["median"]) for each in result.bins or ()])
    ax.stairs(np.nan_to_num(z), edges, fill=True, color="C0", alpha=0.6, label="each bin alone")
    fit = result.combined.z if result.combined else None
    observed = _best(result.observed) if result.observed else None
    summed = _best(result.median) if result.median["rstar"] is None else result.median["rstar"]
    totals = _draw_totals(ax, result, summed, fit, observed, ".2f")
    ax.set(ylabel=MEDIAN_Z, ylim=(0, 1.05 * np.nanmax([*z, *totals, 0.1])))


def _draw_bin_limits(ax: Axes, result: Sensitivity, edges: Floats) -> None:
    def strength(limit: ByMethod | None, signal: float) -> float:
        return _best(limit or {}) / signal if signal > 0 else np.nan

    limits = np.array([strength(x["median_limit"], x["signal"]) for x in result.bins or ()])
    # A bin with next to no signal would squeeze all the others together.
    drawn = limits < _LIMIT_RANGE * np.min(limits[limits > 0], initial=np.inf)
    steps = np.where(drawn, limits, np.nan)
    ax.stairs(steps, edges, baseline=None, color="C0", linewidth=2, label="each bin alone")
    summed = strength(result.median_limit, result.signal)
    fit = result.combined_limit.expected[2] if result.combined_limit else None
    observed = strength(result.observed_limit, result.signal) if result.observed_limit else None
    shown = [*limits[drawn], *_draw_totals(ax, result, summed, fit, observed, ".3g"), 1.0]
    ax.axhline(1, color="0.7", linewidth=0.8, zorder=0)
    top = 1.5 * max(shown)
    if not drawn.all():
        centres = ((edges[1:] + edges[:-1]) / 2)[~drawn]
        ax.plot(centres, np.full(centres.size, top), "^", color="C0", label="higher, or no limit")
    name = f"limit on the {SIGNAL_STRENGTH}"
    ax.set(yscale="log", ylabel=name, ylim=(min(shown) / 1.5, 1.1 * top))


def _draw_totals(
    ax: Axes,
    result: Sensitivity,
    summed: float,
    fit: float | None,
    observed: float | None,
    digits: str,
) -> list[float]:
    """A line for each value of all bins together; returns those that could be drawn."""
    lines = [("all bins summed", summed, "--", "C1")]
    if fit is not None:
        lines.append(("all bins in one fit", fit, "-", "C2"))
    if observed is not None:
        lines.append((f"observed $n$ = {result.n:g}, summed", observed, ":", "black"))
    for name, value, style, colour in lines:
        if np.isfinite(value):
            ax.axhline(value, linestyle=style, color=colour, label=f"{name}: {value:{digits}}")
        else:
            ax.plot([], [], linestyle=style, color=colour, label=f"{name}: none")
    return [value for _, value, _, _ in lines if np.isfinite(value)]


def observation(
    result: Observation,
    ax: Axes,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    methods = ("q0", "rstar")
    most = np.ceil(max(1.3 * result.n, result.b + 5 * np.sqrt(result.b), 5))
    if result.level is None:
        draw_curves(ax, observed_curves(result.b, result.tau, most), methods, "C0")
        label_methods(ax, methods, np.isinf(result.tau), "C0")
    else:
        n, b, tau = np.broadcast_arrays(
            np.unique(np.linspace(0, most, 30).round()), result.b, result.tau
        )
        for method, (style, name) in _LIMIT_LINES.items():
            ax.plot(n, limit_of(n, b, tau, result.level, method), style, color="C0", label=name)
        if summable(n, b, tau).all():
            summed = limit_of(n, b, tau, result.level, "reference")
            ax.plot(n, summed, "o", color="C0", markersize=3.5, label=METHOD_NAMES["reference"])
    value = _best(result.limit or result.observed)
    ax.plot(result.n, value, label=f"observed $n$ = {result.n:g}: {value:.2f}", **STAR)
    name = "significance $Z$" if result.level is None else _limit_label(result.level)
    ax.set(xlabel="count $n$", ylabel=name, ylim=(0, None))
    legend(finish(ax, title, xlabel, ylabel))
    return ax


@documented
def luminosity(
    result: Luminosity,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The median Z against the luminosity, with the targets and any ceiling.

    Parameters
    ----------
    result : Luminosity
        What `cs.studies.luminosity` returns.
    {ax}
    {labels}

    {returns}

    {raises}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> cs.plot.luminosity(cs.studies.luminosity(5, 14.5, tau=2)).get_xscale()
    'log'
    """
    check_result(result, Luminosity, "cs.studies.luminosity")
    ax, growth = axes_or_new(ax), Growth(result.signal, result.background, result.uncertainties)
    # The curve runs through every marker, not only over the listed scales.
    marked = [*result.scales, *(scale for scale in result.required.values() if scale)]
    scales = np.union1d(np.geomspace(min(marked) / 1.5, max(marked) * 1.5, 60), marked)
    z, summed = growth.z(scales), growth.summed(scales)
    if not summed.all():
        ax.plot(scales[~summed], z[~summed], color="C0", label="$r^*$")
    if summed.any():
        ax.plot(
            scales[summed],
            z[summed],
            "o",
            color="C0",
            markersize=3.5,
            label=METHOD_NAMES["reference"],
        )
    for i, (target, scale) in enumerate(result.required.items(), 1):
        reach = "unreachable" if scale is None else f"at scale {scale:.3g}"
        ax.axhline(target, color=f"C{i}", linestyle="--", label=rf"{target:g}$\sigma$ {reach}")
        if scale is not None:
            ax.plot(scale, target, "o", color=f"C{i}")
    if result.z_limit is not None:
        ax.axhline(
            result.z_limit, color="0.5", linestyle=":", label=f"ceiling $Z$ = {result.z_limit:.2f}"
        )
    ax.set(xscale="log", xlabel="luminosity scale factor", ylabel=MEDIAN_Z)
    top = 1.1 * max(z.max(), *result.required, 0.1)
    if top > 4 * max(result.required, default=top):
        # On a linear scale the targets would lie flat on the axis.
        ax.set(yscale="log", ylim=(min(result.required) / 3, top))
    else:
        ax.set_ylim(0, top)
    legend(finish(ax, title, xlabel, ylabel), _symbols(held_text(result)))
    plain_ticks(ax)
    return ax
