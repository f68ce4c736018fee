"""How far an exclusion reaches, also if the predicted cross-section is one sigma off.

A cross-section that is f times the prediction is excluded where the limit on the signal strength
is below f. So all of this needs the limit at each point.
"""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import special

from countsig_hep.core import Bools, Floats, InputError
from countsig_hep.studies._grid.contours import Contours, blank_points, curves_through
from countsig_hep.studies._grid.cross_sections import (
    CrossSections,
    CrossSectionTable,
    cross_sections_of,
)
from countsig_hep.studies._grid.layout import Layout, LogLabels
from countsig_hep.studies._grid.results import Grid, _z_or_cls

Ranges: TypeAlias = list[tuple[float, float]]
# With a limit this close to 1, the noise of toys would decide the slope between the two.
_NEAR_ONE = 0.05
# The end of a range is written to this share of the distance between the points.
_PRECISION = 0.04


def excluded_ranges(
    result: Grid, cross_section: CrossSectionTable | None = None, log: LogLabels = None
) -> dict[str, Ranges]:
    """The ranges of a grid's label, such as a mass, in which the predicted signal is excluded.

    The logarithm of the limit is interpolated linearly between the points, as `plot.grid` draws
    it. A range stops at the outermost points, and at the last point before one without a limit.

    Parameters
    ----------
    result : Grid
        An exclusion along one label, with limits, from `cs.studies.grid`.
    cross_section : path, dict or list of dict, optional
        The predicted cross-section of each point with its uncertainty, as for `plot.grid`.
    log : str, list of str or bool, optional
        Whether the label is interpolated in its logarithm; by default, if it spans decades.

    Returns
    -------
    dict
        A list of (from, to) for "observed" and for "expected". An uncertain cross-section adds
        "observed_theory_down" and "observed_theory_up". A blind grid has "expected" in their place.

    Raises
    ------
    InputError
        If the grid has no limits or does not run along one label, or the table does not fit it.

    Examples
    --------
    >>> import countsig_hep as cs
    >>> files = "workspaces/background.json", "workspaces/patchset.json"
    >>> result = cs.studies.grid(*files, test="exclusion", method="asymptotic")
    >>> list(cs.studies.excluded_ranges(result))
    ['observed', 'expected']
    """
    limits = _limits(result)
    layout = result._layout(log)
    if not layout.is_series():
        raise InputError("excluded ranges need a grid along one numeric label, such as a mass")
    if cross_section is not None:
        theory = cross_sections_of(cross_section, result._placed().points)
        side = _side(result)
        limits |= {name: limits[side] / factor for name, factor in _factors(theory, side).items()}
    order = np.argsort(layout.places[:, 0])
    x = layout.places[order, 0]
    return {name: _below_one(x, found[order], layout.log[0]) for name, found in limits.items()}


def ranges_text(ranges: Ranges, layout: Layout) -> str:
    """An end between two points has just the digits that their distance warrants."""
    x = np.sort(layout.places[:, 0])

    def text(end: float) -> str:
        if end not in x:
            after = np.searchsorted(x, end)
            precision = _PRECISION * min(x[after] - x[after - 1], abs(end) or np.inf)
            end = round(end, -int(np.floor(np.log10(precision))))
        return f"{end:.10g}"

    ends = [(text(low), text(high)) for low, high in ranges]
    return ", ".join(low if low == high else f"{low} to {high}" for low, high in ends) or "none"


def contours_with_theory(
    result: Grid, cross_section: CrossSectionTable | None, log: LogLabels
) -> Contours:
    """The grid's contours, and with a table those for the cross-section moved by one sigma."""
    contours = result.contours(log)
    if cross_section is None:
        return contours
    points = result._placed().points
    limits = _limits(result)
    side = _side(result)
    theory = cross_sections_of(cross_section, points)
    require_uncertainty(theory)
    assert result.level is not None

    cls = np.full(len(points), np.nan)
    for i, point in enumerate(points):
        if point.exclusion:
            cls[i] = point.exclusion.expected[2] if result.blind else point.exclusion.cls
    # The margin in sigmas is about linear in the signal strength. It is 0 at the limit and known
    # at 1, so that these contours become the nominal one as the uncertainty vanishes.
    limit = limits[side]
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = (special.ndtri(result.level) - special.ndtri(cls)) / (1 - limit)
        usable = np.isfinite(slope) & (slope > 0) & (np.abs(1 - limit) > _NEAR_ONE)
        asymptotic_slope = -special.ndtri(result.level / 2) / limits["expected"]
        slope = np.where(usable, slope, asymptotic_slope)
        margins = {name: slope * (f - limit) for name, f in _factors(theory, side).items()}
    curves = curves_through(result._layout(log), margins, _blank(result))
    return replace(contours, curves=contours.curves | curves)


def _blank(result: Grid) -> Bools:
    """The points that failed or have no signal, as for the nominal contours."""
    observed, expected = _z_or_cls(result._placed().points)
    return blank_points(None if result.blind else observed, expected, result.level)


def require_limits(result: Grid) -> None:
    if not isinstance(result, Grid):
        raise InputError(f"this takes a result of cs.studies.grid; got {type(result).__name__}")
    if not any(point.limit for point in result.points):
        raise InputError(
            "cross-sections and excluded ranges need the limit at each point: compute the grid "
            "with test='exclusion' and limits=True"
        )


def require_uncertainty(theory: CrossSections) -> None:
    if not theory.uncertain:
        raise InputError(
            "contours take just the uncertainty from the table of cross-sections, and it has "
            "none; add a column 'uncertainty', or 'up' and 'down'"
        )


def _side(result: Grid) -> str:
    return "expected" if result.blind else "observed"


def _limits(result: Grid) -> dict[str, Floats]:
    """The observed and the median expected limit of each point; NaN where there is none."""
    require_limits(result)
    found = [point.limit for point in result._placed().points]
    expected = np.array([limit.expected[2] if limit else np.nan for limit in found])
    if result.blind:
        return {"expected": expected}
    observed = np.array([limit.observed if limit else np.nan for limit in found])
    return {"observed": observed, "expected": expected}


def _factors(theory: CrossSections, side: str) -> dict[str, Floats]:
    if not theory.uncertain:
        return {}
    return {
        f"{side}_theory_down": theory.low / theory.central,
        f"{side}_theory_up": theory.high / theory.central,
    }


def _below_one(x: Floats, limits: Floats, log: bool) -> Ranges:
    with np.errstate(divide="ignore"):
        heights = np.log(limits)

    def end(inside: int, outside: int) -> float:
        if not (0 <= outside < x.size and np.isfinite(heights[[inside, outside]]).all()):
            return float(x[inside])
        share = heights[inside] / (heights[inside] - heights[outside])
        if log:
            return float(x[inside] * (x[outside] / x[inside]) ** share)
        return float(x[inside] + share * (x[outside] - x[inside]))

    steps = np.diff((heights < 0).astype(int), prepend=0, append=0)
    firsts = np.flatnonzero(steps > 0).tolist()
    lasts = (np.flatnonzero(steps < 0) - 1).tolist()
    return [(end(i, i - 1), end(j, j + 1)) for i, j in zip(firsts, lasts, strict=True)]
