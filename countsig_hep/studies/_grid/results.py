"""What a signal grid returns."""

from dataclasses import dataclass, replace
from typing import Any

from countsig_hep.core import (
    Note,
    Record,
    Rows,
    Warned,
    codes_of,
    distinct,
    value_text,
    warn,
    z_text,
)
from countsig_hep.infer import (
    Exclusion,
    ExpectedSignificance,
    GlobalSignificance,
    Limit,
    Significance,
    median_error,
    method_text,
)
from countsig_hep.io import csv_text
from countsig_hep.studies._grid.contours import Contours, contours_of
from countsig_hep.studies._grid.layout import Layout, LogLabels
from countsig_hep.studies._report import BLIND

_Z_FIELDS = ("z", "z_error", "method", "r", "rstar", "rstar_reliable")
_BAND_COLUMNS = ("minus2", "minus1", "median", "plus1", "plus2")


@dataclass(frozen=True, repr=False)
class GridPoint(Record):
    """One signal: its results, or else its `error`. `values` are its coordinates in a patchset.

    Discovery sets `observed` (unless blind) and `expected`; exclusion sets `exclusion`, and maybe
    `limit`.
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
        return Grid((self,), (), "exclusion" if self.exclusion else "discovery")._tables()


@dataclass(frozen=True, repr=False)
class Grid(Warned):
    """The `points` in the order of their patches; `level` is set for the `test` "exclusion".

    `global_significance` is None unless it was asked for.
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
        columns = _z_columns if self.test == "discovery" else _cls_columns
        header = ["name", *labels, *columns(GridPoint("", {})), "warnings", "error"]
        rows: Rows = [[*header, "warning_codes", "fragile"]]
        for point in self.points:
            notes = distinct(note for result in point._results() for note in result.warnings)
            row = [point.name, *map(point.values.get, labels), *columns(point).values()]
            rows.append(
                [*row, " ".join(notes), point.error, " ".join(codes_of(notes)), point.fragile]
            )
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
        found = contours_of(self._placed(), log)
        warn(*found.warnings)
        return found

    def _placed(self) -> "Grid":
        """Without the files that could not be read, if the other points have coordinates."""
        placed = tuple(point for point in self.points if point.values or not point.error)
        return replace(self, points=placed) if any(point.values for point in placed) else self

    def _layout(self, log: LogLabels) -> Layout:
        return Layout.of([point.values for point in self._placed().points], log)

    def _tables(self) -> list[Rows]:
        if self.test == "discovery":
            kind = next((f" ({p.expected.expectation})" for p in self.points if p.expected), "")
            rows: Rows = [("point", "observed Z", "method", f"expected Z{kind}", "method")]
            rows += [(p.name, *_z_cells(p.observed), *_z_cells(p.expected)) for p in self.points]
            hidden = {1, 2} if self.blind else set()
        else:
            rows = [
                (
                    "point",
                    "observed CLs",
                    "expected CLs",
                    "method",
                    "observed limit",
                    "expected limit",
                )
            ]
            rows += [(point.name, *_cls_cells(point)) for point in self.points]
            hidden = {1, 4} if self.blind else set()
            hidden |= set() if any(point.limit for point in self.points) else {4, 5}
        rows = [[cell for i, cell in enumerate(row) if i not in hidden] for row in rows]
        return [rows, *(self.global_significance._tables() if self.global_significance else ())]

    def _notes(self) -> list[str]:
        failures = [f"{p.name} failed: {p.error}" for p in self.points if p.error]
        return [*[BLIND] * self.blind, *failures, *super()._notes()]


def _z_cells(result: Significance | None) -> tuple[str, str]:
    if result is None:
        return "-", "failed"
    return z_text(result.z, result.z_error), method_text(result)


def _cls_cells(point: GridPoint) -> list[str]:
    found, limit = point.exclusion, point.limit
    if found is None:
        return ["-", "-", "failed", "-", "-"]
    method = methods_text(found.method, found.expected_method) + " (fragile)" * point.fragile
    cells = [value_text(found.cls, found.cls_error), f"{found.expected[2]:.3g}", method]
    if limit is None:
        return [*cells, "-", "-"]
    return [
        *cells,
        value_text(limit.observed, limit.observed_error),
        value_text(limit.expected[2], median_error(limit)),
    ]


def methods_text(observed: str, expected: str) -> str:
    return observed if expected in ("", observed) else f"{observed}, expected by {expected}"


def _z_columns(point: GridPoint) -> dict[str, object]:
    sides = {"observed": point.observed, "expected": point.expected}
    cells = {
        f"{side}_{name}": getattr(result, name, None)
        for side, result in sides.items()
        for name in _Z_FIELDS
    }
    return {**cells, "expectation": point.expected and point.expected.expectation}


def _cls_columns(point: GridPoint) -> dict[str, object]:
    found, limit = point.exclusion, point.limit
    cells: dict[str, object] = {
        name: getattr(found, name, None) for name in ("cls", "cls_error", "method")
    }
    cells |= {
        f"expected_cls_{band}": found and found.expected[i] for i, band in enumerate(_BAND_COLUMNS)
    }
    cells |= {"limit": limit and limit.observed, "limit_error": limit and limit.observed_error}
    return cells | {
        f"expected_limit_{band}": limit and limit.expected[i]
        for i, band in enumerate(_BAND_COLUMNS)
    }
