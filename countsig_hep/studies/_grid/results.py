"""What a signal grid returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from countsig_hep.core import (
    FAILED,
    Floats,
    Header,
    Note,
    Record,
    Rows,
    Tag,
    Warned,
    codes_of,
    distinct,
    value_cell,
    warn,
    z_cell,
)
from countsig_hep.infer import (
    Exclusion,
    ExpectedSignificance,
    GlobalSignificance,
    Limit,
    Significance,
    median_error,
    method_tag,
    method_title,
)
from countsig_hep.io import csv_text
from countsig_hep.studies._grid.contours import Contours, contours_of
from countsig_hep.studies._grid.layout import Layout, LogLabels
from countsig_hep.studies._report import BLIND

_Z_FIELDS = ("z", "z_error", "method", "r", "rstar", "rstar_reliable")
_BAND_COLUMNS = ("minus2", "minus1", "median", "plus1", "plus2")


@dataclass(frozen=True, repr=False)
class GridPoint(Record):
    """One signal of a grid, with its results or else its error.

    Attributes
    ----------
    name : str
        That of its patch, file or mass.
    values : dict
        Its coordinates by their labels, such as {"mass": 400}. A lone patch has none.
    observed : Significance or None
        For a discovery grid that is not blind.
    expected : ExpectedSignificance or None
        For a discovery grid.
    error : str or None
        Why the point failed. It then has no results.
    exclusion : Exclusion or None
        For an exclusion grid: the CLs of the predicted signal.
    limit : Limit or None
        For an exclusion grid with limits.
    fragile : bool
        Whether any of its results is.
    """

    name: str
    values: dict[str, Any]
    observed: Significance | None = None
    expected: ExpectedSignificance | None = None
    error: str | None = None
    exclusion: Exclusion | None = None
    limit: Limit | None = None

    @property
    def fragile(self) -> bool:
        """Whether any of its results is; that result has the `alternatives`."""
        return any(result.fragile for result in self._results())

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python types; a number that is not finite becomes None."""
        return {**super().to_dict(), "fragile": self.fragile}

    def _results(self) -> list[Significance | Exclusion | Limit]:
        return [x for x in (self.observed, self.expected, self.exclusion, self.limit) if x]

    def _tables(self) -> list[Rows]:
        if self.exclusion:
            return [_exclusion_table([self], blind=False)]
        blind = self.expected is not None and self.observed is None
        return [_discovery_table([self], blind)]


@dataclass(frozen=True, repr=False)
class Grid(Warned):
    """The results at every point of a signal grid, from `studies.grid`.

    It prints as a table, and has `to_dict()`, `to_csv()` and `contours()`.

    Attributes
    ----------
    points : tuple of GridPoint
        In the order in which they were given.
    warnings, warning_codes : tuple of str
        What holds for the grid as a whole, with a summary of the points' own warnings.
    test : str
        "discovery" or "exclusion".
    level : float or None
        For an exclusion, the CLs below which a point is excluded.
    blind : bool
        Whether there are expected results only.
    global_significance : GlobalSignificance or None
        That of the largest excess, if it was asked for.
    """

    points: tuple[GridPoint, ...]
    warnings: tuple[Note, ...]
    test: str = "discovery"
    level: float | None = None
    blind: bool = False
    global_significance: GlobalSignificance | None = None

    def to_csv(self) -> str:
        """One row per point. Text that a spreadsheet would run as a formula gets a leading '."""
        labels = list(dict.fromkeys(label for point in self.points for label in point.values))
        columns_of = _z_columns if self.test == "discovery" else _cls_columns
        # A point without results has all of the columns, each of them empty.
        rows: Rows = [["name", *labels, *columns_of(GridPoint("", {}))]]
        for point in self.points:
            coordinates = [point.values.get(label) for label in labels]
            rows.append([point.name, *coordinates, *columns_of(point).values()])
        return csv_text(rows)

    def contours(self, log: LogLabels = None) -> Contours:
        """The contours in the plane of the grid's two labels, as `plot.grid` draws them.

        Parameters
        ----------
        log : str, list of str or bool, optional
            The labels to interpolate in their logarithm: True is both, and False is neither. By
            default, they are those that span decades.

        Returns
        -------
        Contours
            Its `curves` are "observed", "expected" and "expected_minus2" to "expected_plus2" for
            an exclusion, and "observed_3sigma" to "expected_5sigma" for a discovery. Each has
            `lines`, which are arrays of vertices. `to_csv()` gives them all as text.

        Raises
        ------
        InputError
            If the points do not span a plane, or `log` names no label with positive values.
        """
        points = self._placed().points
        observed, expected = _z_or_cls(points)
        failed = [point.name for point in points if point.error]
        found = contours_of(
            self._layout(log), None if self.blind else observed, expected, self.level, failed
        )
        warn(*found.warnings)
        return found

    def _placed(self) -> "Grid":
        """Without the files that could not be read, if the other points have coordinates."""
        placed = tuple(point for point in self.points if point.values or not point.error)
        return replace(self, points=placed) if any(point.values for point in placed) else self

    def _layout(self, log: LogLabels) -> Layout:
        return Layout.of([point.values for point in self._placed().points], log)

    def _tables(self) -> list[Rows]:
        table_of = _discovery_table if self.test == "discovery" else _exclusion_table
        tables = [table_of(self.points, self.blind)]
        if self.global_significance:
            tables += self.global_significance._tables()
        return tables

    def _notes(self) -> list[str]:
        notes = [BLIND] if self.blind else []
        notes += [f"{point.name} failed: {point.error}" for point in self.points if point.error]
        return [*notes, *super()._notes()]


def _z_or_cls(points: Sequence[GridPoint]) -> tuple[Floats, Floats]:
    """The observed [point] and expected [band, point] CLs or Z; NaN where there is none."""
    values = np.full((len(points), 1 + len(_BAND_COLUMNS)), np.nan)
    for row, point in zip(values, points, strict=True):
        if point.exclusion:
            row[:] = (point.exclusion.cls, *point.exclusion.expected)
        elif point.expected:
            row[:] = (point.observed.z if point.observed else None, *point.expected.bands)
    return values[:, 0], values[:, 1:].T


def _discovery_table(points: Sequence[GridPoint], blind: bool) -> Rows:
    expectations = [point.expected.expectation for point in points if point.expected]
    titles = ["point"]
    if not blind:
        titles += ["observed Z", "method"]
    titles += [f"expected Z ({expectations[0]})" if expectations else "expected Z", "method"]
    rows: Rows = [Header(titles)]
    for point in points:
        observed = () if blind else _z_cells(point.observed)
        rows.append((point.name, *observed, *_z_cells(point.expected)))
    return rows


def _z_cells(result: Significance | None) -> tuple[object, Tag]:
    """The Z and its method."""
    if result is None:
        return None, FAILED
    method = method_tag(result)
    return z_cell(result.z, result.z_error), method


def _exclusion_table(points: Sequence[GridPoint], blind: bool) -> Rows:
    titles = ["point", "observed CLs", "expected CLs", "method"]
    if any(point.limit for point in points):
        titles += ["observed limit", "expected limit"]
    if blind:
        titles = [title for title in titles if not title.startswith("observed")]
    rows: Rows = [Header(titles)]
    for point in points:
        cells = _cls_cells(point)
        rows.append([cells.get(title) for title in titles])
    return rows


def _cls_cells(point: GridPoint) -> dict[str, object]:
    """The cells that the point has, by the titles of their columns."""
    exclusion = point.exclusion
    if exclusion is None:
        return {"point": point.name, "method": FAILED}
    method = method_title(exclusion.method)
    if exclusion.expected_method not in ("", exclusion.method):
        method += f", expected by {method_title(exclusion.expected_method)}"
    if point.fragile:
        method += " (fragile)"
    cells: dict[str, object] = {
        "point": point.name,
        "observed CLs": value_cell(exclusion.cls, exclusion.cls_error),
        "expected CLs": value_cell(exclusion.expected[2], median_error(exclusion)),
        "method": Tag(method, doubted=point.fragile),
    }
    if limit := point.limit:
        cells["observed limit"] = value_cell(limit.observed, limit.observed_error)
        cells["expected limit"] = value_cell(limit.expected[2], median_error(limit))
    return cells


# The CSV's columns, by their titles. Scripts count on their order, so new ones go last.


def _z_columns(point: GridPoint) -> dict[str, object]:
    columns: dict[str, object] = {}
    for side, result in (("observed", point.observed), ("expected", point.expected)):
        for name in _Z_FIELDS:
            columns[f"{side}_{name}"] = getattr(result, name, None)
    columns["expectation"] = point.expected.expectation if point.expected else None
    by_side = {"observed_ntoys": point.observed, "expected_ntoys": point.expected}
    return columns | _warning_columns(point) | _toy_columns(by_side)


def _cls_columns(point: GridPoint) -> dict[str, object]:
    exclusion = point.exclusion
    limit = point.limit
    columns: dict[str, object] = {}
    for name in ("cls", "cls_error", "method"):
        columns[name] = getattr(exclusion, name, None)
    for i, band in enumerate(_BAND_COLUMNS):
        columns[f"expected_cls_{band}"] = exclusion.expected[i] if exclusion else None
    columns["limit"] = limit.observed if limit else None
    columns["limit_error"] = limit.observed_error if limit else None
    for i, band in enumerate(_BAND_COLUMNS):
        columns[f"expected_limit_{band}"] = limit.expected[i] if limit else None
    by_result = {"cls_ntoys": exclusion, "limit_ntoys": limit}
    columns |= _warning_columns(point) | _toy_columns(by_result)
    columns["expected_cls_median_error"] = median_error(exclusion) if exclusion else None
    columns["expected_limit_median_error"] = median_error(limit) if limit else None
    return columns


def _warning_columns(point: GridPoint) -> dict[str, object]:
    notes = distinct(note for result in point._results() for note in result.warnings)
    return {
        "warnings": " ".join(notes),
        "error": point.error,
        "warning_codes": " ".join(codes_of(notes)),
        "fragile": point.fragile,
    }


def _toy_columns(
    results: Mapping[str, Significance | Exclusion | Limit | None],
) -> dict[str, object]:
    """The seed, which a point's results share, and each one's number of toys under its key."""
    seeds = [result.seed for result in results.values() if result and result.seed is not None]
    columns: dict[str, object] = {"seed": seeds[0] if seeds else None}
    for title, result in results.items():
        columns[title] = result.ntoys if result else None
    return columns
