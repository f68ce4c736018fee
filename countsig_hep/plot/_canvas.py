"""Axes, labels and files: what all plots share."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from countsig_hep.core import Floats, InputError, import_extra, z_text
from countsig_hep.io import PathLike, write_atomically
from countsig_hep.plot._style import (
    add_fallback_font,
    below_label,
    font_size,
    line_width,
    title_pad,
)
from countsig_hep.plot._text import typeset
from countsig_hep.studies import ZCurves

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"
MEDIAN_Z = "median significance $Z$"
# Thin and dash-dotted in full colour, since a pale line vanishes in a projector.
NOT_VALID: dict[str, Any] = {"linestyle": "-.", "linewidth": 1.1}
GREEN, YELLOW = "#5fc25f", "#f7e24a"
CAUTION = "#b3001b"
SIGNAL_STRENGTH = r"signal strength $\mu$"
METHOD_NAMES = {
    "asymptotic": "asymptotic",
    "q0": "asymptotic",
    "rstar": "$r^*$",
    "reference": "reference sum",
    "toys": "toys",
    "toys_nominal": "toys at nominal variations",
    "averaged": "averaged toys",
}
# As shares of the axes.
_LEGEND_WIDTH, _LEGEND_HEIGHT, _LEAST_DATA_HEIGHT = 0.94, 0.3, 0.35
_CORNER_WIDTH, _CORNER_HEIGHT = 0.5, 0.55
_VALUES_A_LINE = 3
_LINES = {"naive": ":", "q0": "--", "rstar": "-"}


def axes_or_new(ax: "Axes | None") -> Axes:
    if ax is not None:
        return ax
    new: Axes = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    return new


def new_figure(**options: Any) -> Any:
    """A figure that needs no display and leaves pyplot alone."""
    return import_extra("matplotlib.figure", "plot").Figure(layout="constrained", **options)


def file_format(path: PathLike) -> str:
    canvas = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in set(canvas.get_supported_filetypes()) - {"pgf"}:
        raise InputError(
            f"the plot's file name must end in .png, .pdf, .svg or the like; got {path}"
        )
    return kind


def save(figure: Any, path: PathLike) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=file_format(path), dpi=150)
    write_atomically(path, content.getvalue())


def check_result(result: object, kinds: type | tuple[type, ...], source: str) -> None:
    if not isinstance(result, kinds):
        raise InputError(f"this plot takes a result of {source}; got {type(result).__name__}")


def finish(ax: Axes, title: str | None, xlabel: str | None, ylabel: str | None) -> Axes:
    """Put the user's own labels in place of the defaults."""
    if title is not None:
        ax.set_title(typeset(title), pad=title_pad())
    for setter, text in ((ax.set_xlabel, xlabel), (ax.set_ylabel, ylabel)):
        if text is not None:
            setter(typeset(text))
    add_fallback_font(ax)
    return ax


def legend(
    ax: Axes,
    title: str | None = None,
    columns: int = 2,
    headroom: bool = True,
    cautions: Sequence[str] = (),
    corner: bool = False,
) -> Any:
    """Inside the axes, below the room for an experiment's label, and small enough to fit.

    The y range grows to make room for both. `cautions` are further lines of the title, in red.
    A legend in the upper right `corner` leaves the range alone. Returns its box in the axes.
    """
    width, height = (_CORNER_WIDTH, _CORNER_HEIGHT) if corner else (_LEGEND_WIDTH, _LEGEND_HEIGHT)
    figure: Any = ax.figure
    size = 0.85 * font_size()
    for _ in range(8):
        box = ax.legend(
            title="\n".join(filter(None, [title, *cautions])) or None,
            loc="upper right" if corner else "upper center",
            bbox_to_anchor=(0.99 if corner else 0.5, 1.0),
            bbox_transform=below_label(ax),
            ncols=1 if corner else columns,
            fontsize=size,
            title_fontsize=size,
            columnspacing=1.0,
            handlelength=1.6,
            borderpad=0.3,
            labelspacing=0.3,
            frameon=not headroom,
        )
        box.get_title().set_multialignment("center")
        if cautions:
            box.get_title().set_color(CAUTION)
        add_fallback_font(box)
        # A legend in the layout would shrink the axes to make room for itself.
        box.set_in_layout(False)
        figure.draw_without_rendering()
        extent = box.get_window_extent().transformed(ax.transAxes.inverted())
        excess = max(extent.width / width, extent.height / height)
        if excess <= 1:
            break
        size *= 0.98 / excess
    if headroom and not corner:
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(np.array(ax.get_ylim()))
        share = max(extent.y0 - 0.02, _LEAST_DATA_HEIGHT)
        ax.set_ylim(*scale.inverted().transform(np.array([low, low + (high - low) / share])))
    return extent


def fragile_lines(name: str, result: Any, digits: str = ".3g") -> list[str]:
    """For `cautions`: the values of a fragile result, and nothing for a sound one."""
    if not result.fragile:
        return []
    values = [
        f"{METHOD_NAMES.get(key, key)} {value:{digits}}"
        for key, value in (result.alternatives or {}).items()
    ]
    if not values:
        return [f"fragile {name}"]
    first, more = ", ".join(values[:_VALUES_A_LINE]), ", ".join(values[_VALUES_A_LINE:])
    return [f"fragile {name}: {first},", more] if more else [f"fragile {name}: {first}"]


def bands(ax: Axes, x: Floats, values: Floats) -> None:
    """The median with its green and yellow bands; `values` is [band, x]."""
    ax.plot(x, values[2], "--", color="black", linewidth=line_width(), label="expected")
    for sigmas, colour, order in ((1, GREEN, 1.0), (2, YELLOW, 0.9)):
        ax.fill_between(
            x,
            values[2 - sigmas],
            values[2 + sigmas],
            color=colour,
            linewidth=0,
            zorder=order,
            label=rf"expected $\pm{sigmas}\sigma$",
        )


def level_line(ax: Axes, level: float) -> None:
    """The CLs below which a signal is excluded."""
    label = rf"$\mathrm{{CL}}_s$ = {level:g}"
    ax.axhline(level, color="tab:red", linewidth=0.7 * line_width(), label=label)


def with_error(text: str) -> str:
    return text.replace("+-", r"$\pm$")


def z_label(z: float, error: float | None) -> str:
    """With its error if it was sampled; an infinite error marks a lower bound."""
    text = with_error(z_text(z, error)) if error else f"{z:.2f}"
    return f"$Z$ {text}" if text.startswith(">") else f"$Z$ = {text}"


def draw_curves(
    ax: Axes, curves: ZCurves, methods: tuple[str, ...], colour: str, everywhere: bool = False
) -> None:
    """Line styles tell the methods apart; `everywhere` also draws r* where it is not valid."""
    for method in methods:
        z = curves.z[method]
        if method == "rstar":
            if everywhere:
                ax.plot(
                    curves.x, np.where(curves.rstar_valid, np.nan, z), color=colour, **NOT_VALID
                )
            z = np.where(curves.rstar_valid, z, np.nan)
        ax.plot(curves.x, z, _LINES[method], color=colour)
    ax.plot(curves.points, curves.reference, "o", color=colour, markersize=3.5)


def label_methods(
    ax: Axes, methods: tuple[str, ...], known: bool, colour: str = "0.3", as_paper: bool = False
) -> None:
    """Legend entries for `draw_curves`. The paper's figures keep its symbol for "asymptotic"."""
    names = {
        "naive": r"$s/b^{1/2}$" if known else r"$s/(b+\sigma_b^2)^{1/2}$",
        "q0": "$q_0$" if as_paper else METHOD_NAMES["q0"],
        "rstar": "$r^*$ with continuity correction" if known else "$r^*$",
    }
    for method in methods:
        ax.plot([], [], _LINES[method], color=colour, label=names[method])
    ax.plot([], [], "o", color=colour, markersize=3.5, label=METHOD_NAMES["reference"])
