"""The predicted cross-section of each point of a grid, from a table as people save it."""

import csv
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from countsig_hep.core import Floats, InputError, Ints, listing
from countsig_hep.io import PathLike, parse_json, read_bytes, source_name

if TYPE_CHECKING:
    from countsig_hep.studies._grid.results import GridPoint

CrossSectionTable: TypeAlias = PathLike | Mapping[Any, Any] | Sequence[Mapping[str, Any]]
_Row: TypeAlias = dict[str, Any]

_VALUE = "(?:crosssections?|xsec|xsection|xs|sigma|σ)"  # noqa: RUF001
_ERROR = f"{_VALUE}?(?:rel|relative|theory|total)?(?:uncertainty|uncert|unc|error|err)"
# What a column holds, by its title without case, unit and punctuation.
_ROLES = {
    "name": "name|point|patch|signal",
    "cross_section": _VALUE,
    "uncertainty": _ERROR,
    "up": f"(?:{_ERROR}|{_VALUE})?(?:up|plus)",
    "down": f"(?:{_ERROR}|{_VALUE})?(?:down|dn|minus)",
}
_BARNS = {"b": 1.0, "mb": 1e-3, "ub": 1e-6, "nb": 1e-9, "pb": 1e-12, "fb": 1e-15, "ab": 1e-18}
_BRACKETS = r"[\[(]([^\[\]()]*)[\])]"
_UNIT = re.compile(rf"\s*{_BRACKETS}$|[\s_/]+([munpfa]b|percent|[GT]eV)$|[\s_]*(%)$", re.I)
# After a number, as in "68% CL", it is no unit.
_PERCENT = re.compile(r"(?<!\d)(?<!\d )(%|per ?cent)", re.I)


@dataclass(frozen=True)
class CrossSections:
    """Each is [point]: the prediction, and it moved by one sigma. `unit` may be empty."""

    central: Floats
    low: Floats
    high: Floats
    unit: str

    def at(self, points: Ints) -> "CrossSections":
        return CrossSections(self.central[points], self.low[points], self.high[points], self.unit)

    @property
    def uncertain(self) -> bool:
        return bool((self.high > self.low).any())


def cross_sections_of(table: CrossSectionTable, points: Sequence["GridPoint"]) -> CrossSections:
    """Rows are found by the points' names, or else by their coordinates. Other rows are ignored."""
    source = "the table of cross-sections"
    if isinstance(table, str | os.PathLike):
        source = source_name(table)
        rows = _read_rows(table, source)
    else:
        rows = _rows_of(table, source)
    titles = list(dict.fromkeys(title for row in rows for title in row))
    labels = list(dict.fromkeys(label for point in points for label in point.values))
    coordinates = _coordinate_columns(titles, labels)
    columns = _columns([title for title in titles if title not in coordinates.values()], source)
    if "name" not in columns and not coordinates:
        raise InputError(
            f"{source} needs a column that says which point a row is for: "
            f"{listing(['name', *labels])}. It has {listing(titles, 8)}"
        )

    values = []
    missing = []
    by_point = _rows_by_point(rows, points, columns.get("name"), coordinates)
    for point, found in zip(points, by_point, strict=True):
        numbers = {_numbers(row, columns, f"{source}, point '{point.name}'") for row in found}
        if len(numbers) > 1:
            raise InputError(f"{source} has {len(found)} differing rows for point '{point.name}'")
        if not numbers and not point.error:
            missing.append(point.name)
        values.append(numbers.pop() if numbers else (np.nan,) * 3)
    if missing:
        raise InputError(
            f"{source} has no row for the point(s) {listing(missing)}; each point needs one, with "
            f"its name{f' or its {listing(labels)}' if labels else ''}"
        )
    central, low, high = np.array(values).T
    return CrossSections(central, low, high, _split_title(columns["cross_section"])[1])


def _read_rows(path: PathLike, source: str) -> list[_Row]:
    raw = read_bytes(path)
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")  # As Excel saves it on Windows.
    if text.lstrip().startswith(("{", "[")):
        return _rows_of(parse_json(raw, source), source)
    if "\0" in text:
        raise InputError(f"{source} is not a text file; save the table as CSV or JSON")
    lines = [line.strip(" ") for line in text.splitlines() if line.strip(" \t,;")]
    comments = [line.lstrip("# ") for line in lines if line.startswith("#")]
    lines = [line for line in lines if not line.startswith(("#", "sep="))]
    if not lines:
        raise InputError(f"{source} has no rows")
    delimiter = next((mark for mark in ";\t," if mark in lines[0]), None)
    header, *body = (_cells(line, delimiter) for line in lines)
    if comments and any(math.isfinite(_number(cell)) for cell in header):
        # NumPy writes the titles as a comment.
        body.insert(0, header)
        header = _cells(comments[-1], delimiter)
    for title in filter(None, header):
        if header.count(title) > 1:
            raise InputError(f"{source} has two columns with the title '{title}'")
    for cells in body:
        if any(cells[len(header) :]):
            raise InputError(
                f"{source} has {len(header)} titles, {listing(header, 8)}, but more cells in the "
                f"row {listing(cells, 8)}"
            )
    return [dict(zip(header, cells, strict=False)) for cells in body]


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        # A unit belongs to the word before it.
        return re.split(r"\s+(?![\s\[(%])", line)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"the table of cross-sections is not CSV: {error}") from None
    if delimiter == ";":
        # A spreadsheet that separates by semicolons writes decimal commas.
        cells = [re.sub(r"^([\s+-]*\d+),(\d)", r"\1.\2", cell) for cell in cells]
    return [cell.strip() for cell in cells]


def _rows_of(table: Any, source: str) -> list[_Row]:
    """From a list of rows, or from a mapping of each point to its number or its row."""
    if isinstance(table, Mapping):
        table = [
            {"name": key, **(entry if isinstance(entry, Mapping) else {"cross_section": entry})}
            for key, entry in table.items()
        ]
    if not isinstance(table, list | tuple) or not all(isinstance(row, Mapping) for row in table):
        raise InputError(
            f'{source} must be a list of rows, or map points to numbers, as in {{"mass_400": 1.2}}'
        )
    return [{str(title): cell for title, cell in row.items()} for row in table]


def _split_title(title: str) -> tuple[str, str]:
    """The bare word and the unit of a title such as "Cross-section [pb]"."""
    found = _UNIT.search(title)
    unit = "".join(found.groups("")).strip() if found else ""
    bare = title[: found.start()] if found else title
    return re.sub(rf"{_BRACKETS}|[\W_]", "", bare.lower()), unit


def _coordinate_columns(titles: Sequence[str], labels: Sequence[str]) -> dict[str, str]:
    """The title for each label that has one. An exact match goes first, as m and M may differ."""
    columns = {label: label for label in labels if label in titles}
    for label in labels:
        for title in titles:
            alike = _split_title(title)[0] == _split_title(label)[0]
            if alike and label not in columns and title not in columns.values():
                columns[label] = title
    return columns


def _columns(titles: Sequence[str], source: str) -> dict[str, str]:
    """The title for each role that has one."""
    columns = {}
    for role, pattern in _ROLES.items():
        found = [title for title in titles if re.fullmatch(pattern, _split_title(title)[0])]
        if len(found) > 1:
            raise InputError(f"{source} has several columns for '{role}': {listing(found)}")
        if found:
            columns[role] = found[0]
    if "cross_section" not in columns:
        raise InputError(
            f"{source} needs a column 'cross_section' (or 'xsec'), with the titles in its first "
            f"line. It has {listing(titles, 8) or 'no other'}"
        )
    for title in titles:
        # To pass over it would draw too narrow a band, or none.
        like_uncertainty = re.search(r"unc|err|(up|down)\b|_(up|down)_", title.lower())
        if like_uncertainty and title not in columns.values():
            raise InputError(
                f"{source} has the column '{title}', which is not understood; give the total as "
                f"'uncertainty', or as 'up' and 'down'"
            )
    if columns.keys() & {"uncertainty", "up", "down"} not in (
        set(),
        {"uncertainty"},
        {"up", "down"},
    ):
        raise InputError(f"{source} must have either 'uncertainty', or both 'up' and 'down'")
    return columns


def _rows_by_point(
    rows: Sequence[_Row], points: Sequence["GridPoint"], name: str | None, places: dict[str, str]
) -> list[list[_Row]]:
    """For each point, the rows with its name, or else those with its coordinates."""
    by_name = defaultdict(list)
    by_place = defaultdict(list)
    for row in rows:
        key = row.get(name) if name else None
        by_name[str(key)].append(row)
        if places:
            cells = [row.get(title) for title in places.values()]
        else:
            # The key may be the coordinates themselves: 400, "700,150" or (700, 150).
            cells = [*str(key).strip("()[],").split(",")]
        by_place[_place(cells)].append(row)
    return [
        by_name[point.name] or by_place[_place(map(point.values.get, places or point.values))]
        for point in points
    ]


def _place(cells: Iterable[Any]) -> tuple[str, ...]:
    """Numbers count to six digits, since a table may have been saved with no more."""
    numbers = ((cell, _number(cell)) for cell in cells)
    return tuple(str(cell).strip(" '") if math.isnan(x) else f"{x:.6g}" for cell, x in numbers)


def _number(cell: Any) -> float:
    """NaN if it is none."""
    try:
        return float(str(cell).replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return math.nan


def _numbers(row: _Row, columns: dict[str, str], where: str) -> tuple[float, float, float]:
    """The cross-section, and its values one sigma lower and higher."""
    title = columns["cross_section"]
    central = _number(row.get(title))
    if not 0 < central < math.inf:
        raise InputError(f"{where}: '{title}' must be a positive number; got {row.get(title)!r}")
    sizes = {}
    for side in ("down", "up"):
        column = columns.get(side) or columns.get("uncertainty")
        size = _uncertainty(row.get(column), column, central, title) if column else 0.0
        if not math.isfinite(size) or (size < 0 and side == "up"):
            raise InputError(
                f"{where}: '{column}' must be a size such as 0.12 or 8%, or 0 if there is none; "
                f"got {row.get(column or '')!r}"
            )
        sizes[side] = abs(size)
    if sizes["down"] >= central:
        raise InputError(
            f"{where}: the uncertainty of {sizes['down']:g} is not below the cross-section of "
            f"{central:g}; if it is in per cent, write % after it or in its title"
        )
    if sizes["up"] >= central and "%" not in f"{columns['up']}{row[columns['up']]}":
        raise InputError(
            f"{where}: '{columns['up']}' is not below the cross-section. It must be the size of "
            f"the shift, and not the shifted cross-section; if it is one, give it in %"
        )
    return central, central - sizes["down"], central + sizes["up"]


def _uncertainty(cell: Any, title: str, central: float, central_title: str) -> float:
    """In the unit of the cross-section."""
    word, unit = _split_title(title)
    text = re.sub(r"^(±|\+/?-)", "", str(cell).strip())
    size = _number(text.removesuffix("%"))
    if text.endswith("%") or _PERCENT.search(title):
        return size / 100 * central
    if re.match(f"{_VALUE}?rel", word) or re.search(r"[\[(]\s*(rel|frac)", title.lower()):
        return size * central
    central_unit = _split_title(central_title)[1]
    if unit.lower() in _BARNS and central_unit.lower() in _BARNS:
        return size * _BARNS[unit.lower()] / _BARNS[central_unit.lower()]
    if unit.lower() not in ("", "abs", "abs.", "absolute", central_unit.lower()):
        raise InputError(
            f"the unit of the column '{title}' cannot be converted to that of '{central_title}'; "
            f"give both a unit such as [pb] or [fb], or give the uncertainty in [%]"
        )
    return size
