"""Plots of results on pyhf models."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from countsig_hep.core import z_text
from countsig_hep.infer import Crosscheck
from countsig_hep.plot._canvas import Axes, axes_or_new, literal
from countsig_hep.studies import Grid, GridPoint

_MOST_NAMES = 30


def crosscheck(result: Crosscheck, ax: "Axes | None" = None) -> Axes:
    """The toys' distribution of q0 against the half chi-square, with the observed value.

    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/onoff.json")
    >>> model = workspace.model()
    >>> cs.plot.crosscheck(cs.infer.crosscheck(workspace.data(model), model)).get_yscale()
    'log'
    """
    ax, toys = axes_or_new(ax), result.null_toys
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
        label=r"$\frac{1}{2}\chi^2_1$ (asymptotic)",
    )
    centres = (edges[1:] + edges[:-1]) / 2
    label = "toys: $Z$ = " + z_text(toys.z, toys.z_error).replace("+-", r"$\pm$")
    ax.errorbar(
        centres[filled], mass[filled], error[filled], fmt="o", color="C0", markersize=4, label=label
    )
    ax.axvline(
        observed,
        color="C3",
        linestyle="--",
        label=rf"observed: $\sqrt{{q_0}}$ = {observed**0.5:.3f}",
    )
    ax.set(
        yscale="log",
        xlabel="$q_0$",
        ylabel="probability per bin, background only",
        xlim=(0, edges[-1]),
    )
    ax.set_ylim(max(expected[-1] / 30, 1e-300), 3)
    ax.legend(loc="lower left")
    return ax


def grid(result: Grid, ax: "Axes | None" = None) -> Axes:
    """The observed Z of each point over its expected bands; an unreliable r* is hollow.

    >>> import countsig_hep as cs
    >>> result = cs.studies.grid("workspaces/background.json", "workspaces/patchset.json")
    >>> cs.plot.grid(result).get_ylabel()
    'significance $Z$'
    """
    return points(result.points, axes_or_new(ax))


def points(entries: Sequence[GridPoint], ax: Axes) -> Axes:
    done = [(i, p.observed, p.expected) for i, p in enumerate(entries) if p.observed and p.expected]
    x = np.array([i for i, _, _ in done])
    bands = np.array([expected.bands for _, _, expected in done]).reshape(-1, 5).T
    for sigmas, alpha in ((2, 0.2), (1, 0.4)):
        low, high = bands[2 - sigmas], bands[2 + sigmas]
        ax.bar(
            x, high - low, 0.8, low, color="C0", alpha=alpha, label=rf"expected $\pm{sigmas}\sigma$"
        )
    kind = f" ({done[0][2].expectation})" if done else ""
    ax.hlines(bands[2], x - 0.4, x + 0.4, color="C0", label=f"expected{kind}")
    z = np.array([observed.z for _, observed, _ in done])
    doubted = np.array([any(r._doubted() for r in results) for _, *results in done], dtype=bool)
    size = 6 if len(entries) <= _MOST_NAMES else 2.5
    for chosen, fill, label in (
        (~doubted, "C3", "observed"),
        (doubted, "none", "observed, $r^*$ not reliable"),
    ):
        if chosen.any():
            ax.plot(
                x[chosen],
                z[chosen],
                "o",
                color="C3",
                markerfacecolor=fill,
                markersize=size,
                clip_on=False,
                label=label,
            )
    if len(entries) <= _MOST_NAMES:
        names = [literal(point.name) for point in entries]
        ax.set_xticks(range(len(names)), names, rotation=0 if len(names) < 5 else 90)
    else:
        ax.set_xlabel("point number")
    top = max(np.max(bands, initial=1), np.max(z, initial=1))
    ax.set(ylabel="significance $Z$", xlim=(-1, len(entries)), ylim=(0, 1.35 * top))
    ax.legend(loc="upper center", ncols=2)
    return ax
