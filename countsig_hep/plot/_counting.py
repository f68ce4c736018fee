"""Plots of counting studies."""

from typing import Any

import numpy as np

from countsig_hep.core import Floats, InputError, Ints
from countsig_hep.plot._canvas import (
    MEDIAN_Z,
    Axes,
    axes_or_new,
    draw_curves,
    label_methods,
    literal,
)
from countsig_hep.studies import (
    KNOWN,
    CutScan,
    Growth,
    Luminosity,
    Observation,
    Sensitivity,
    median_curves,
    observed_curves,
    tau_at,
)

_STAR: dict[str, Any] = {
    "marker": "*",
    "linestyle": "",
    # Not from the style, whose colours may vanish on the map.
    "color": "tab:red",
    "markeredgecolor": "black",
    "markersize": 14,
    "zorder": 5,
    "clip_on": False,
}


def sensitivity(result: Sensitivity, ax: "Axes | None" = None) -> Axes:
    """The median Z by each method against the background, around that of the result.

    >>> import countsig_hep as cs
    >>> cs.plot.sensitivity(cs.studies.sensitivity(5, 14.5, tau=2)).get_xlabel()
    'background $b$'
    """
    ax, factor, methods = axes_or_new(ax), np.logspace(-1, 1, 121), ("naive", "q0", "rstar")
    tau = tau_at(factor, result.tau, result.held_fixed)
    curves = median_curves(result.signal, result.background * factor, tau, every=6)
    draw_curves(ax, curves, methods, "C0")
    label_methods(ax, methods, result.held_fixed == KNOWN, "C0")
    z = next(z for m in ("reference", "rstar", "q0") if (z := result.median[m]) is not None)
    ax.plot(result.background, z, label=f"$b$ = {result.background:.4g}: $Z$ = {z:.2f}", **_STAR)
    ax.set(xscale="log", xlabel="background $b$", ylabel=MEDIAN_Z)
    ax.set_ylim(0, 1.4 * max(curves.z["q0"].max(), z, 0.1))
    held = KNOWN if result.held_fixed == KNOWN else f"{result.held_fixed} fixed"
    ax.legend(title=f"$s$ = {result.signal:.4g}, {held}", loc="upper right")
    return ax


def observation(result: Observation, ax: Axes) -> Axes:
    methods = ("q0", "rstar")
    most = np.ceil(max(1.3 * result.n, result.b + 5 * np.sqrt(result.b), 5))
    draw_curves(ax, observed_curves(result.b, result.tau, most), methods, "C0")
    label_methods(ax, methods, np.isinf(result.tau), "C0")
    ax.axvline(result.n, color="C3", label=f"observed $n$ = {result.n:g}")
    ax.set(xlabel="count $n$", ylabel="significance $Z$", ylim=(0, None))
    ax.legend(loc="upper left")
    return ax


def luminosity(result: Luminosity, ax: "Axes | None" = None) -> Axes:
    """The median Z against the luminosity, with the targets and any ceiling.

    >>> import countsig_hep as cs
    >>> cs.plot.luminosity(cs.studies.luminosity(5, 14.5, tau=2)).get_xscale()
    'log'
    """
    ax = axes_or_new(ax)
    growth = Growth(result.signal, result.background, result.tau, result.held_fixed)
    scales = np.geomspace(min(result.scales), max(result.scales), 60)
    z, summed = growth.z(scales), growth.summed(scales)
    if not summed.all():
        ax.plot(scales[~summed], z[~summed], color="C0", label="$r^*$")
    if summed.any():
        ax.plot(
            scales[summed], z[summed], "o", color="C0", markersize=3.5, label="summed reference"
        )
    for i, (target, scale) in enumerate(result.required.items(), 1):
        reach = "unreachable" if scale is None else f"at scale {scale:.3g}"
        ax.axhline(target, color=f"C{i}", linestyle="--", label=rf"{target:g}$\sigma$ {reach}")
        if scale is not None:
            ax.plot(scale, target, "o", color=f"C{i}")
    if result.z_limit is not None:
        ax.axhline(
            result.z_limit, color="0.5", linestyle=":", label=f"limit $Z$ = {result.z_limit:.2f}"
        )
    ax.set(xscale="log", xlabel="luminosity scale factor", ylabel=MEDIAN_Z)
    ax.set_ylim(0, 1.9 * max(result.required, default=max(z)))
    ax.legend(title=result._held(), loc="upper left")
    return ax


def cutscan(result: CutScan, ax: "Axes | None" = None) -> Axes:
    """The r* median of the cuts, with the best one marked and excluded ones grey.

    Lower and upper cuts give a curve, and windows a map of their two ends. In two dimensions the
    map has the best rectangle for each lower left corner (upper right, for upper cuts).

    >>> import countsig_hep as cs
    >>> file = "workspaces/yields.root"
    >>> scan = cs.studies.cutscan(f"{file}:SR/signal", f"{file}:SR/ttbar", tau=2, kind="lower")
    >>> cs.plot.cutscan(scan).get_xlabel()
    'lower cut on mass [GeV]'
    """
    ax, cuts = axes_or_new(ax), result.cuts
    if len(cuts._axes) > 2:
        raise InputError(f"only scans of one or two axes can be drawn; got {len(cuts._axes)}")
    ends = cuts._bins(np.arange(len(cuts)))
    # Each plotted direction is (histogram axis, 0 for the lower or 1 for the upper cut).
    directions = [(i, int(result.kind == "upper")) for i in range(len(ends))]
    if result.kind == "window" and len(ends) == 1:
        directions.append((0, 1))
    values = [cuts._axes[i].edges[side:][: cuts._axes[i].edges.size - 1] for i, side in directions]
    cells = tuple(ends[i][side] - side for i, side in directions)
    (_draw_curve if len(directions) == 1 else _draw_map)(ax, result, values, cells)
    for (i, side), target in zip(directions, (ax.xaxis, ax.yaxis), strict=False):
        axis = cuts._axes[i]
        target.set_label_text(f"{'upper' if side else 'lower'} cut on {literal(axis.title)}")
        if axis.labels:
            target.set_ticks(axis.edges[:-1] + side, [literal(text) for text in axis.labels])
    ax.legend(
        loc="upper left" if len(directions) == 1 else "lower right", frameon=len(directions) > 1
    )
    return ax


def _draw_map(ax: Axes, result: CutScan, values: list[Floats], cells: tuple[Ints, ...]) -> None:
    z, scanned = np.full((2, *map(len, values)), np.nan)
    scanned[cells] = 0.15
    np.fmax.at(z, cells, result.cuts.z)
    ax.pcolormesh(*values, scanned.T, shading="nearest", cmap="Greys", vmin=0, vmax=1)
    if result.best:
        ax.figure.colorbar(ax.pcolormesh(*values, z.T, shading="nearest"), ax=ax, label=MEDIAN_Z)
        best = np.nanargmax(result.cuts.z)
        place = [x[cell[best]] for x, cell in zip(values, cells, strict=True)]
        ax.plot(*place, label=_best_label(result), **_STAR)
    if np.isnan(z[cells]).any():
        ax.plot([], [], "s", color="0.87", markersize=10, label="excluded")


def _draw_curve(ax: Axes, result: CutScan, values: list[Floats], cells: tuple[Ints, ...]) -> None:
    x, z = values[0][cells[0]], result.cuts.z
    excluded = np.isnan(z)
    ax.plot(x, z, "o-", color="C0", markersize=3.5, label="$r^*$")
    if excluded.any():
        ax.plot(
            x[excluded], np.zeros(excluded.sum()), "x", color="0.5", clip_on=False, label="excluded"
        )
    if result.best:
        ax.plot(x[np.nanargmax(z)], np.nanmax(z), label=_best_label(result), **_STAR)
    ax.set(ylabel=MEDIAN_Z, ylim=(0, 1.5 * np.max(z[~excluded], initial=0.1)))


def _best_label(result: CutScan) -> str:
    assert result.best is not None
    return f"best: {literal(result.best.selection)}, $Z$ = {result.best.z:.2f}"
