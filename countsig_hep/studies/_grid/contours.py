"""Smooth contours through a signal grid, with every computed point on its own side.

Each point has a margin: its Z less that of the contour, where CLs counts as Z = Phi^-1(1 - CLs).
A thin-plate spline (Duchon, 1977) runs through the margins, and the contour is where it is 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from countsig_hep.core import Bools, Floats, Header, Note, Record, Rows, Warned, listing
from countsig_hep.io import csv_text
from countsig_hep.studies._grid.layout import Layout, spans_decades
from countsig_hep.studies._grid.mesh import Mesh

_BANDS = ("expected_minus2", "expected_minus1", "expected", "expected_plus1", "expected_plus2")
_DISCOVERY_SIGMAS = (3, 5)
# Beyond these margins, in sigmas, a value would only steepen the spline. The bound inside is the
# tighter one, so that cutting values off tends to shrink the area and not to widen it.
_FAR_OUTSIDE = -6.5
_FAR_INSIDE = 3.5
# The spline's stiffness, in units of the area per point: enough to iron out one noisy point.
_STIFFNESS = 0.4
# Smoothing moves no point's Z by more than this.
_MOST_MOVE = 0.1
# Nor does it bring a point closer to the contour than this.
_CLEARANCE = 0.02
# The spline is followed on at least so many triangles.
_LEAST_TRIANGLES = 15_000


@dataclass(frozen=True, repr=False)
class Contour(Record):
    """One contour of a grid, such as the observed exclusion.

    Attributes
    ----------
    lines : tuple of arrays
        Each is [vertex, label], and has the inside on its left. Inside, a point is excluded or
        reaches the significance. A closed line ends on its first vertex.
    area : tuple of arrays
        Closed rings around the inside: the lines, joined along the border of the grid.
    extent : str
        Where the inside is: "in part", "everywhere" or "nowhere". Only the first has `lines`.
    """

    lines: tuple[Floats, ...]
    area: tuple[Floats, ...]

    @property
    def extent(self) -> str:
        """Where the inside is: "in part", "everywhere" or "nowhere"."""
        if self.lines:
            return "in part"
        return "everywhere" if self.area else "nowhere"

    def _tables(self) -> list[Rows]:
        return [[("lines", len(self.lines)), ("reached", self.extent)]]


@dataclass(frozen=True, repr=False)
class Contours(Warned):
    """The contours of a grid in the plane of its two labels, from `Grid.contours`.

    Attributes
    ----------
    labels : tuple of str
        The two labels, in the order of a vertex's coordinates.
    log : tuple of str
        Those of them that were interpolated in their logarithm.
    curves : dict of Contour
        By name: "observed", "expected" and "expected_minus2" to "expected_plus2" for an
        exclusion, and "observed_3sigma" to "expected_5sigma" for a discovery. A blind grid has
        no observed ones.
    warnings, warning_codes : tuple of str
        Why the contours may mislead, such as next to a failed point.
    """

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
        return [[Header(["contour", "lines", "reached"]), *rows]]


def contours_of(
    layout: Layout,
    observed: Floats | None,
    expected: Floats,
    level: float | None,
    failed: Sequence[str],
) -> Contours:
    """The contours of CLs = `level` or, without a level, those of Z.

    `observed` is [point], or None in a blind analysis, and `expected` is [band, point]. Both are
    NaN where there is no value. `failed` names the points that failed.
    """
    layout.require_plane()
    blank = blank_points(observed, expected, level)
    curves = curves_through(layout, _margins(observed, expected, level), blank)
    logarithmic = tuple(name for name, on in zip(layout.labels, layout.log, strict=True) if on)
    return Contours(layout.labels, logarithmic, curves, tuple(_warnings(layout, failed)))


def curves_through(layout: Layout, by_name: dict[str, Floats], blank: Bools) -> dict[str, Contour]:
    """For each name, the contour on which its margins, one for each point, fall to 0."""
    square = layout.in_square()
    mesh = Mesh.over(square)
    # This falls from 1 at a point without a result to 0 at its neighbours.
    blankness = blank.astype(float)
    while len(mesh.triangles) < _LEAST_TRIANGLES:
        mesh, blankness = mesh.refined(blankness)

    curves = {}
    for name, margins in by_name.items():
        # Where a value is missing, nothing is claimed.
        missing = blank | np.isnan(margins)
        margins = np.where(missing, _FAR_OUTSIDE, margins.clip(_FAR_OUTSIDE, _FAR_INSIDE))
        field = _field(mesh, square, margins, blank)
        field += blankness * np.minimum(_FAR_OUTSIDE - field, 0)
        lines, rings = mesh.outline(_without_islands(mesh, field, len(square)))
        curves[name] = Contour(
            tuple(map(layout.from_square, lines)), tuple(map(layout.from_square, rings))
        )
    return curves


def blank_points(observed: Floats | None, expected: Floats, level: float | None) -> Bools:
    """Which points failed or have no signal. They say nothing about the trend around them."""
    values = expected if observed is None else np.vstack([observed, expected])
    says_nothing = np.isnan(values)
    if level is not None:
        says_nothing |= values >= 1
    return np.asarray(says_nothing.all(axis=0))


def _margins(observed: Floats | None, expected: Floats, level: float | None) -> dict[str, Floats]:
    """For each contour's name, how many sigmas inside it each point lies."""
    values = {} if observed is None else {"observed": observed}
    if level is None:
        values["expected"] = expected[_BANDS.index("expected")]
        return {
            f"{name}_{sigmas}sigma": z - sigmas
            for name, z in values.items()
            for sigmas in _DISCOVERY_SIGMAS
        }
    values.update(zip(_BANDS, expected, strict=True))
    return {
        name: special.ndtri(level) - special.ndtri(cls.clip(0, 1)) for name, cls in values.items()
    }


def _field(mesh: Mesh, square: Floats, margins: Floats, blank: Bools) -> Floats:
    """The smoothed margin at each node of the mesh, whose first nodes are the points."""
    known = ~blank
    if np.linalg.matrix_rank(np.c_[square[known], np.ones(known.sum())]) < 3:
        # Too few points have a result to span a plane by themselves.
        known = np.ones_like(blank)
    places = square[known]
    values = margins[known]
    if (values > 0).all() or (values <= 0).all():
        return np.full(len(mesh.nodes), values.min())

    low, high = _allowed_range(values)
    targets = values.copy()
    smoothing = np.full(values.size, _STIFFNESS / values.size)
    while True:
        spline = interpolate.RBFInterpolator(places, targets, smoothing=smoothing)
        fitted = spline(places)
        allowed = fitted.clip(low, high)
        strayed = (fitted != allowed) & (smoothing > 0)
        if not strayed.any():
            break
        # The spline is pinned there, at the nearest value that is allowed.
        targets[strayed] = allowed[strayed]
        smoothing[strayed] = 0
    field: Floats = spline(mesh.nodes)
    # Rounding must not take a point that lies on the contour to its other side.
    field[np.flatnonzero(known)] = allowed
    return field


def _allowed_range(margins: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest value to which smoothing may take each margin."""
    inside = margins > 0
    low = margins - _MOST_MOVE
    high = margins + _MOST_MOVE
    low = np.where(inside, np.maximum(low, np.minimum(margins, _CLEARANCE)), low)
    high = np.where(inside, high, np.minimum(high, np.maximum(margins, -_CLEARANCE)))
    return low, high


def _without_islands(mesh: Mesh, field: Floats, points: int) -> Floats:
    """A spline can overshoot into a loop around no computed point; such a region changes sides."""
    for inside in (True, False):
        regions = mesh.regions(field > 0)
        unfounded = ~np.isin(regions, regions[:points]) & ((field > 0) == inside)
        field = np.where(unfounded, -_CLEARANCE if inside else _CLEARANCE, field)
    return field


def _warnings(layout: Layout, failed: Sequence[str]) -> Iterator[Note]:
    if failed:
        yield Note(
            "contour_around_failed_point",
            f"The contours keep clear of {len(failed)} failed point(s), {listing(failed, 3)}. "
            f"Near them they show where a result is missing, and not where the sensitivity ends.",
        )
    for label, values in zip(layout.labels, layout.places.T, strict=True):
        if layout.log_by_default and values.min() <= 0 and spans_decades(values[values > 0]):
            yield Note(
                "contour_linear_over_decades",
                f"The label '{label}' spans decades, but it is interpolated linearly because it "
                f"is not positive everywhere, so the contours can be wrong between the points. "
                f"Leave out the points at which it is not positive, or give its logarithm.",
            )
