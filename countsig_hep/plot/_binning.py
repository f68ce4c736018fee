"""The plot of a binning."""

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.plot._canvas import (
    Axes,
    axes_or_new,
    check_result,
    finish,
    fragile_lines,
    legend,
)
from countsig_hep.plot._counting import corrected_lines
from countsig_hep.plot._docs import documented
from countsig_hep.plot._text import typeset
from countsig_hep.studies import Binning, unmerged_inputs

_COLOURS = {"background": "C0", "signal": "C1"}
# The far tail of a peak would squeeze everything else together.
_SHOWN_BELOW_LOWEST = 30


@documented
def binning(
    result: Binning,
    ax: "Axes | None" = None,
    *,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Axes:
    """The signal and the background in the best bins, over the original histograms.

    A merged bin is drawn at the mean of the original bins in it, so that the two can be compared.

    Parameters
    ----------
    result : Binning
        What `cs.studies.binning` returns.
    {ax}
    {labels}

    {returns}

    {raises}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> file = "workspaces/yields.root"
    >>> result = cs.studies.binning(f"{file}:SR/signal", f"{file}:SR/ttbar", bins=3, tau=2)
    >>> cs.plot.binning(result).get_xlabel()
    'mass [GeV]'
    """
    check_result(result, Binning, "cs.studies.binning")
    ax = axes_or_new(ax)
    inputs = unmerged_inputs(result)
    (axis,) = inputs.axes
    merged_counts = np.diff(np.searchsorted(axis.edges, result.edges))
    means: dict[str, Floats] = {}
    for role, colour in _COLOURS.items():
        means[role] = np.array([each[role] for each in result.bins]) / merged_counts
        ax.stairs(inputs.values[role], axis.edges, fill=True, color=colour, alpha=0.25)
        ax.stairs(means[role], result.edges, baseline=None, color=colour, linewidth=2, label=role)

    lowest = max(
        min(means["signal"].min(), means["background"].min()),
        min(means["signal"].max(), means["background"].min()) / _SHOWN_BELOW_LOWEST,
    )
    bottom = lowest / 3
    top = 1.5 * max(inputs.values[role].max() for role in _COLOURS)
    ax.vlines(result.edges[1:-1], bottom, top, color="0.4", linestyle=":", linewidth=1)
    ax.set(yscale="log", ylim=(bottom, top), ylabel="events per original bin")
    ax.set(xlim=axis.edges[[0, -1]], xlabel=typeset(axis.title or axis.name))
    if axis.labels:
        ax.set_xticks(axis.edges[:-1] + 0.5, [typeset(text) for text in axis.labels])
    finish(ax, title, xlabel, ylabel)
    count = len(result.bins)
    summary = f"{count} {'bin' if count == 1 else 'bins'}: $Z$ = {result.z:.2f}"
    cautions = fragile_lines("$Z$ of the fit", result.combined, ".2f")
    legend(ax, ", ".join([summary, *corrected_lines(result)]), cautions=cautions)
    return ax
