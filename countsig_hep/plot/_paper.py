"""The six figures of Canonero and Cowan, arXiv:2607.29436."""

from pathlib import Path
from typing import Any, Literal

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
    legend,
    new_figure,
    save,
)
from countsig_hep.plot._style import Look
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
# The width and the height of a figure with six panels, in those of a single one.
_SIX_PANELS = (11 / 6.4, 2.5)
_FIRST_ORDER, _ALL = ("naive", "q0"), ("naive", "q0", "rstar")


def figures(
    folder: PathLike, format: str = "png", *, style: str | None = None, label: str | None = None
) -> list[Path]:
    """Write the paper's six figures into `folder`, and return their paths.

    The summed reference stands in for the paper's Monte Carlo points, with no 5 sigma ceiling.
    r* is dash-dotted where it is not valid.

    Parameters
    ----------
    folder : str or path
        Where to write. It is made if it does not exist.
    format : str
        The files' ending, such as "png", "pdf" or "svg".
    style : str, optional
        The name of a style of mplhep, such as "ATLAS", or of matplotlib.
    label : str, optional
        An experiment's label, such as "ATLAS Internal".

    Returns
    -------
    list of pathlib.Path
        The six files, in the paper's order.

    Raises
    ------
    InputError
        If the format or the style is unknown, or the folder cannot be written.
    MissingExtraError
        If matplotlib is not installed, or the style needs mplhep and that is not.

    Examples
    --------
    The sums take some ten seconds.

    >>> from countsig_hep.plot import figures
    >>> figures("paper")[0].name  # doctest: +SKIP
    'figure1_median_known.png'
    """
    file_format(f"figure.{format}")
    look = Look.named(style, label)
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
    one_count = {"$b$ = 1": observed_curves(1.0, np.inf, 12)}
    with look.applied():
        drawn = {
            "median_known": _medians([known], _FIRST_ORDER, look),
            "median_onoff": _medians(onoff, _FIRST_ORDER, look),
            "observed_known": _observed(one_count, True, look),
            "observed_onoff": _observed(controls, False, look),
            "median_known_rstar": _medians([known], _ALL, look),
            "median_onoff_rstar": _medians(onoff, _ALL, look),
        }
        paths = [Path(folder) / f"figure{i}_{name}.{format}" for i, name in enumerate(drawn, 1)]
        for path, figure in zip(paths, drawn.values(), strict=True):
            save(figure, path)
    return paths


def _draw(ax: Axes, panel: _Panel, methods: tuple[str, ...], known: bool) -> None:
    for i, (name, curves) in enumerate(panel.items()):
        draw_curves(ax, curves, methods, f"C{i}", everywhere=True)
        ax.plot([], [], "s", color=f"C{i}", label=name)
    label_methods(ax, methods, known, as_paper=True)
    if "rstar" in methods and not all(curves.rstar_valid.all() for curves in panel.values()):
        ax.plot([], [], color="0.3", **NOT_VALID, label="$r^*$ where not valid")


def _medians(panels: list[_Panel], methods: tuple[str, ...], look: Look) -> Any:
    known = len(panels) == 1
    figure = new_figure()
    if not known:
        figure.set_size_inches(figure.get_size_inches() * _SIX_PANELS)
    for ax, panel in zip(
        np.ravel(figure.subplots(*(() if known else (3, 2)))), panels, strict=True
    ):
        _draw(ax, panel, methods, known)
        top = 1.25 * max(curves.z["q0"].max() for curves in panel.values())
        ax.set(
            xscale="log", xlabel="background $b$", ylabel=MEDIAN_Z, xlim=(0.1, 100), ylim=(0, top)
        )
        _add_legend(ax, "upper right", look)
    return figure


def _observed(panel: _Panel, known: bool, look: Look) -> Any:
    figure = new_figure()
    ax = figure.subplots()
    _draw(ax, panel, ("q0", "rstar"), known)
    ax.set(xlabel="observed count $n$", ylabel="significance $Z$", ylim=(0, None))
    _add_legend(ax, "upper left", look)
    return figure


def _add_legend(ax: Axes, corner: Literal["upper left", "upper right"], look: Look) -> None:
    """In the corner that the paper's curves leave free, unless a label needs the room."""
    look.add_label(ax)
    if look.label:
        for line in ax.lines:
            # The naive formula would run on, through the label and the legend.
            z = np.asarray(line.get_ydata())
            line.set_ydata(np.where(z <= ax.get_ylim()[1], z, np.nan))
        legend(ax, columns=3)
    else:
        ax.legend(loc=corner)
