"""The six figures of Canonero and Cowan, arXiv:2607.29436."""

from pathlib import Path
from typing import Any

import numpy as np

from countsig_hep.core import InputError
from countsig_hep.io import PathLike
from countsig_hep.plot._canvas import (
    MEDIAN_Z,
    NOT_VALID,
    Axes,
    draw_curves,
    file_format,
    label_methods,
    new_figure,
    save,
)
from countsig_hep.studies import (
    CONTROL_COUNTS,
    RELATIVE_SIGMAS,
    SIGNALS,
    TAUS,
    ZCurves,
    observed_curves,
    paper_medians,
)

_Panel = dict[str, ZCurves]
_FIRST_ORDER, _ALL = ("naive", "q0"), ("naive", "q0", "rstar")


def figures(folder: PathLike, format: str = "png") -> list[Path]:
    """Write the paper's six figures into `folder`, and return their paths.

    The summed reference stands in for the paper's Monte Carlo points, with no 5 sigma ceiling.
    r* is dash-dotted where it is not valid.

    >>> import tempfile
    >>> from countsig_hep.plot import figures
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print(figures(folder)[0].name)
    figure1_median_known.png
    """
    file_format(f"figure.{format}")
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    known = {f"$s$ = {s}": paper_medians(s) for s in SIGNALS}
    onoff = [
        panel
        for s in SIGNALS
        for panel in (
            {rf"$s$ = {s}, $\tau$ = {x:g}": paper_medians(s, tau=x) for x in TAUS},
            {
                rf"$s$ = {s}, $\sigma_b/b$ = {x:g}": paper_medians(s, relative=x)
                for x in RELATIVE_SIGMAS
            },
        )
    ]
    controls = {rf"$m$ = {m}, $\tau$ = 1": observed_curves(m, 1.0, 15) for m in CONTROL_COUNTS}
    drawn = {
        "median_known": _medians([known], _FIRST_ORDER),
        "median_onoff": _medians(onoff, _FIRST_ORDER),
        "observed_known": _observed({"$b$ = 1": observed_curves(1.0, np.inf, 12)}, True),
        "observed_onoff": _observed(controls, False),
        "median_known_rstar": _medians([known], _ALL),
        "median_onoff_rstar": _medians(onoff, _ALL),
    }
    paths = [Path(folder) / f"figure{i}_{name}.{format}" for i, name in enumerate(drawn, 1)]
    for path, figure in zip(paths, drawn.values(), strict=True):
        save(figure, path)
    return paths


def _draw(ax: Axes, panel: _Panel, methods: tuple[str, ...], known: bool) -> None:
    for i, (name, curves) in enumerate(panel.items()):
        draw_curves(ax, curves, methods, f"C{i}", everywhere=True)
        ax.plot([], [], "s", color=f"C{i}", label=name)
    label_methods(ax, methods, known)
    if "rstar" in methods and not all(curves.rstar_valid.all() for curves in panel.values()):
        ax.plot([], [], color="0.3", **NOT_VALID, label="$r^*$ where not valid")


def _medians(panels: list[_Panel], methods: tuple[str, ...]) -> Any:
    known = len(panels) == 1
    figure = new_figure() if known else new_figure(figsize=(11, 12))
    for ax, panel in zip(
        np.ravel(figure.subplots(*(() if known else (3, 2)))), panels, strict=True
    ):
        _draw(ax, panel, methods, known)
        top = 1.25 * max(curves.z["q0"].max() for curves in panel.values())
        ax.set(
            xscale="log", xlabel="background $b$", ylabel=MEDIAN_Z, xlim=(0.1, 100), ylim=(0, top)
        )
        ax.legend(loc="upper right")
    return figure


def _observed(panel: _Panel, known: bool) -> Any:
    figure = new_figure()
    ax = figure.subplots()
    _draw(ax, panel, ("q0", "rstar"), known)
    ax.set(xlabel="observed count $n$", ylabel="significance $Z$", ylim=(0, None))
    ax.legend(loc="upper left")
    return figure
