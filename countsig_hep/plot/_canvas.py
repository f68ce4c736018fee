"""Axes, labels and files: what all plots share."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from countsig_hep.core import InputError, import_extra
from countsig_hep.io import PathLike, write_atomically
from countsig_hep.studies import Curves

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"
MEDIAN_Z = "median significance $Z$"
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


def literal(text: str) -> str:
    """Users' text, safe from being read as mathematics."""
    return text.replace("$", r"\$")


def draw_curves(
    ax: Axes, curves: Curves, methods: tuple[str, ...], colour: str, faint: bool = False
) -> None:
    """Line styles tell the methods apart; `faint` also draws r* where it is not valid."""
    for method in methods:
        z = curves.z[method]
        if method == "rstar":
            if faint:
                ax.plot(curves.x, z, color=colour, alpha=0.3)
            z = np.where(curves.rstar_valid, z, np.nan)
        ax.plot(curves.x, z, _LINES[method], color=colour)
    ax.plot(curves.points, curves.reference, "o", color=colour, markersize=3.5)


def label_methods(ax: Axes, methods: tuple[str, ...], known: bool, colour: str = "0.3") -> None:
    """Legend entries for `draw_curves`."""
    names = {
        "naive": r"$s/\sqrt{b}$" if known else r"$s/\sqrt{b+\sigma_b^2}$",
        "q0": "$q_0$",
        "rstar": "$r^*$ with continuity correction" if known else "$r^*$",
    }
    for method in methods:
        ax.plot([], [], _LINES[method], color=colour, label=names[method])
    ax.plot([], [], "o", color=colour, markersize=3.5, label="summed reference")
