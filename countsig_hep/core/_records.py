"""Results that print as a table, in a terminal or a notebook, and turn into strict JSON."""

import dataclasses
import math
import textwrap
from collections.abc import Sequence
from typing import Any

from countsig_hep.core._cells import Rows, as_cell, printable
from countsig_hep.core._html import page
from countsig_hep.core._notes import Note, codes_of, is_routine, note_line


class Record:
    """The base of the frozen result classes."""

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python types; a number that is not finite becomes None."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {f.name: jsonable(getattr(self, f.name)) for f in fields if f.repr}

    def _tables(self) -> list[Rows]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        return []

    def __str__(self) -> str:
        parts = [_aligned(rows) for rows in self._tables()]
        wrap = textwrap.TextWrapper(
            100, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
        notes = "\n".join(wrap.fill(printable(note)) for note in self._notes())
        return "\n\n".join([*parts, notes] if notes else parts)

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html(())

    def _html(self, warnings: Sequence[Note]) -> str:
        doubts = [note for note in warnings if not is_routine(note)]
        coded = list(zip(codes_of(doubts), map(printable, doubts), strict=True))
        said = set(map(note_line, doubts))
        remarks = [printable(note) for note in self._notes() if note not in said]
        return page(coded, self._tables(), remarks)


class Warned(Record):
    """A result with `warnings`; `warning_codes` has the code of each, in the same order."""

    warnings: tuple[Note, ...]

    @property
    def warning_codes(self) -> tuple[str, ...]:
        return codes_of(self.warnings)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python types; a number that is not finite becomes None."""
        return {**super().to_dict(), "warning_codes": list(self.warning_codes)}

    def _notes(self) -> list[str]:
        return list(map(note_line, self.warnings))

    def _repr_html_(self) -> str:
        return self._html(self.warnings)


def number_or_none(value: float) -> float | None:
    """A result has None where an array has NaN."""
    return None if math.isnan(value) else float(value)


def jsonable(value: Any) -> Any:
    if isinstance(value, Record):
        return value.to_dict()
    if isinstance(value, Note):
        return str(value)
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _aligned(rows: Rows) -> str:
    cells = [[str(as_cell(value)) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
