"""Smooth contours through a signal grid, with every computed point on its own side.

Each point has a margin: its Z less that of the contour, where CLs counts as Z = Phi^-1(1 - CLs).
A thin-plate spline (Duchon, 1977) runs through the margins, and the contour is where it is 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import interpolate, special

from countsig_hep.core import Bools, Floats, Note, Record, Rows, Warned, listing
from countsig_hep.io import csv_text
from countsig_hep.studies._grid.layout import Layout, LogLabels, spans_decades
from countsig_hep.studies._grid.mesh import Mesh

if TYPE_CHECKING:
    from countsig_hep.studies._grid.results import Grid, GridPoint

_BANDS = ("expected_minus2", "expected_minus1", "expected", "expected_plus1", "expected_plus2")
_DISCOVERY_SIGMAS = (3, 5)
# Beyond these margins, in sigmas, a value would only steepen the spline. The bound inside is the
# tighter one, so that cutting values off tends to shrink the area and not to widen it.
_FAR_OUTSIDE, _FAR_INSIDE = -6.5, 3.5
# The spline's stiffness, in units of the area per point: enough to iron out one noisy point.
_STIFFNESS = 0.4
# Smoothing moves no point's Z by more than the first, nor closer to the contour than the second.
_MOST_MOVE, _CLEARANCE = 0.1, 0.02
# The spline is followed on at least so many triangles.
_LEAST_TRIANGLES = 15_000


@dataclass(frozen=True, repr=False)
class Contour(Record):
    """The `lines` of one contour, each an array [vertex, label] with the inside on its left.

    `area` has closed rings around the inside: the lines, joined along the border of the grid.
    """

    lines: tuple[Floats, ...]
    area: tuple[Floats, ...]

    @property
    def extent(self) -> str:
        """Where the inside is: "in part", "everywhere" or "nowhere"."""
        return "in part" if self.lines else "everywhere" if self.area else "nowhere"

    def _tables(self) -> list[Rows]:
        return [[("lines", len(self.lines)), ("reached", self.extent)]]


@dataclass(frozen=True, repr=False)
class Contours(Warned):
    """The `curves` by name, in the plane of two `labels`; `log` names the logarithmic ones."""

    labels: tuple[str, ...]
    log: tuple[str, ...]
    curves: dict[str, Contour]
    warnings: tuple[Note, ...]

    def to_csv(self) -> str:
        """One row for each vertex: the contour's name, the number of its line, and the labels."""
        rows: Rows = [("contour", "line", *self.labels)]
        for name, contour in self.curves.items():
            for number, line in enumerate(contour.lines):
                rows += [(name, number, *vertex) for vertex in line.tolist()]
        return csv_text(rows)

    def _tables(self) -> list[Rows]:
        rows = [(name, len(each.lines), each.extent) for name, each in self.curves.items()]
        return [[("contour", "lines", "reached"), *rows]]


def contours_of(grid: "Grid", log: LogLabels) -> Contours:
    layout = Layout.of([point.values for point in grid.points], log)
    layout.require_plane()
    square = layout.in_square()
    mesh, blank = Mesh.over(square), np.array([_is_blank(point) for point in grid.points])
    # This falls from 1 at a point without a result to 0 at its neighbours.
    blankness = blank.astype(float)
    while len(mesh.triangles) < _LEAST_TRIANGLES:
        mesh, blankness = mesh.refined(blankness)

    curves = {}
    for name, margins in _margins(grid):
        margins = np.where(blank, _FAR_OUTSIDE, margins.clip(_FAR_OUTSIDE, _FAR_INSIDE))
        field = _field(mesh, square, margins, blank)
        field += blankness * np.minimum(_FAR_OUTSIDE - field, 0)
        lines, rings = mesh.outline(_without_islands(mesh, field, len(square)))
        curves[name] = Contour(
            tuple(map(layout.from_square, lines)), tuple(map(layout.from_square, rings))
        )
    logarithmic = tuple(name for name, on in zip(layout.labels, layout.log, strict=True) if on)
    return Contours(layout.labels, logarithmic, curves, tuple(_cautions(grid, layout, log)))


def _is_blank(point: "GridPoint") -> bool:
    """Whether the point failed or has no signal. It then says nothing about the trend around it."""
    if point.exclusion:
        return all(cls is None or cls >= 1 for cls in _values(point))
    return point.expected is None


def _margins(grid: "Grid") -> Iterator[tuple[str, Floats]]:
    """Each contour's name, and how many sigmas inside it each point lies."""
    observed, *bands = np.array([_values(point) for point in grid.points], dtype=float).T
    if grid.level is None:
        sides = (
            {"expected": bands[2]} if grid.blind else {"observed": observed, "expected": bands[2]}
        )
        found = {f"{k}_{n}sigma": z - n for k, z in sides.items() for n in _DISCOVERY_SIGMAS}
    else:
        sides = ({} if grid.blind else {"observed": observed}) | dict(
            zip(_BANDS, bands, strict=True)
        )
        level = special.ndtri(grid.level)
        found = {name: level - special.ndtri(cls.clip(0, 1)) for name, cls in sides.items()}
    for name, margins in found.items():
        # Where a value is missing, nothing is claimed.
        yield name, np.nan_to_num(margins, nan=_FAR_OUTSIDE)


def _values(point: "GridPoint") -> Sequence[float | None]:
    """The observed CLs or Z, and its five expected values."""
    if point.exclusion:
        return point.exclusion.cls, *point.exclusion.expected
    if point.expected:
        return point.observed.z if point.observed else None, *point.expected.bands
    return [None] * (1 + len(_BANDS))


def _field(mesh: Mesh, square: Floats, margins: Floats, blank: Bools) -> Floats:
    """The smoothed margin at each node of the mesh, whose first nodes are the points."""
    known = ~blank
    if np.linalg.matrix_rank(np.c_[square[known], np.ones(known.sum())]) < 3:
        # Too few points have a result to span a plane by themselves.
        known = np.ones_like(blank)
    places, values = square[known], margins[known]
    if (values > 0).all() or (values <= 0).all():
        return np.full(len(mesh.nodes), values.min())

    low, high = values - _MOST_MOVE, values + _MOST_MOVE
    low = np.where(values > 0, np.maximum(low, np.minimum(values, _CLEARANCE)), low)
    high = np.where(values > 0, high, np.minimum(high, np.maximum(values, -_CLEARANCE)))
    targets, slack = values.copy(), np.full(values.size, _STIFFNESS / values.size)
    while True:
        spline = interpolate.RBFInterpolator(places, targets, smoothing=slack)
        fitted = spline(places)
        allowed = fitted.clip(low, high)
        strayed = (fitted != allowed) & (slack > 0)
        if not strayed.any():
            break
        # The spline is pinned there, at the nearest value that is allowed.
        targets[strayed], slack[strayed] = allowed[strayed], 0
    field: Floats = spline(mesh.nodes)
    # Rounding must not take a point that lies on the contour to its other side.
    field[np.flatnonzero(known)] = allowed
    return field


def _without_islands(mesh: Mesh, field: Floats, points: int) -> Floats:
    """A spline can overshoot into a loop around no computed point; such a region changes sides."""
    for inside in (True, False):
        regions = mesh.regions(field > 0)
        unfounded = ~np.isin(regions, regions[:points]) & ((field > 0) == inside)
        field = np.where(unfounded, -_CLEARANCE if inside else _CLEARANCE, field)
    return field


def _cautions(grid: "Grid", layout: Layout, log: LogLabels) -> Iterator[Note]:
    if failed := [point.name for point in grid.points if point.error]:
        yield Note(
            "contour_around_failed_point",
            f"The contours keep clear of {len(failed)} failed point(s), {listing(failed, 3)}. "
            f"Near them they show where a result is missing, and not where the sensitivity ends.",
        )
    for label, values in zip(layout.labels, layout.places.T, strict=True):
        if log is None and values.min() <= 0 and spans_decades(values[values > 0]):
            yield Note(
                "contour_linear_over_decades",
                f"The label '{label}' spans decades, but it is interpolated linearly because it "
                f"is not positive everywhere, so the contours can be wrong between the points. "
                f"Leave out the points at which it is not positive, or give its logarithm.",
            )
