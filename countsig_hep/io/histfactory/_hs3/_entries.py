"""A JSON object that checks the types of its values, and names its place in every error."""

import math
from typing import Any

import numpy as np

from countsig_hep.core import Floats, InputError, nearest
from countsig_hep.io.histfactory._conventions import LARGEST_NUMBER, as_bound

MAX_LIST_ENTRIES = 1_000_000  # of objects or names
# Keys that describe an object and change nothing.
_REMARKS = {"name", "title", "description", "comment", "tags", "dict"}


class JsonEntry:
    def __init__(self, fields: Any, place: str) -> None:
        self.place = place
        if not isinstance(fields, dict):
            raise self.error("this must be a JSON object")
        self.fields: dict[str, Any] = fields

    def __contains__(self, key: str) -> bool:
        return key in self.fields

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def allow(self, *keys: str) -> None:
        """Refuse any other key, since it might change the likelihood."""
        for key in self.fields:
            if key not in keys and key not in _REMARKS:
                raise self.error(f"the key {key!r:.60} cannot be read; {nearest(key[:100], keys)}")

    def value(self, key: str, default: Any = None) -> Any:
        if key not in self.fields and default is None:
            raise self.error(f"the key '{key}' is missing")
        return self.fields.get(key, default)

    @property
    def name(self) -> str:
        return self.text("name")

    def text(self, key: str, default: str | None = None) -> str:
        value = self.value(key, default)
        if not isinstance(value, str) or (key in self and not value):
            raise self.error(f"'{key}' must be a name, not {value!r:.40}")
        return value

    def texts(self, key: str) -> list[str]:
        values = self._list(key)
        if not all(isinstance(value, str) and value for value in values):
            raise self.error(f"'{key}' must be a list of names")
        return values

    def flag(self, key: str) -> bool:
        value = self.value(key, False)
        if value not in (True, False):
            raise self.error(f"'{key}' must be true or false, not {value!r:.40}")
        return bool(value)

    def number(self, key: str, default: float | None = None) -> float:
        value = as_number(self.value(key, default))
        if not abs(value) < LARGEST_NUMBER:
            raise self.error(f"'{key}' must be a finite number, not {self.fields[key]!r:.40}")
        return value

    def bound(self, key: str, default: float) -> float:
        """May be infinite."""
        if self.fields.get(key) is None:
            return default
        value = as_number(self.fields[key])
        if math.isnan(value):
            raise self.error(f"'{key}' must be a number, not {self.fields[key]!r:.40}")
        return as_bound(value)

    def numbers(self, key: str, size: int | None = None) -> Floats:
        values = self.value(key)
        if not isinstance(values, list):
            raise self.error(f"'{key}' must be a list of numbers")
        if size not in (None, len(values)):
            raise self.error(f"'{key}' has {len(values)} numbers for {size} bins")
        array = np.fromiter(map(as_number, values), np.float64, len(values))
        if not (np.abs(array) < LARGEST_NUMBER).all():
            raise self.error(f"'{key}' must hold finite numbers only")
        return array

    def child(self, key: str, optional: bool = False) -> "JsonEntry":
        fields = (self.fields.get(key) or {}) if optional else self.value(key)
        return JsonEntry(fields, f"{self.place}, {key}")

    def children(self, key: str, kind: str) -> list["JsonEntry"]:
        """A list's objects, each of which is called a `kind` in messages."""
        entries = []
        for number, fields in enumerate(self._list(key), 1):
            name = fields.get("name") if isinstance(fields, dict) else None
            label = f"{name!r:.100}" if isinstance(name, str) else number
            entries.append(JsonEntry(fields, f"{self.place}, {kind} {label}"))
        return entries

    def named(self, key: str, kind: str) -> dict[str, "JsonEntry"]:
        found: dict[str, JsonEntry] = {}
        for entry in self.children(key, kind):
            if found.setdefault(entry.name, entry).fields != entry.fields:
                raise entry.error(f"another {kind} has the same name")
        return found

    def _list(self, key: str) -> list[Any]:
        values = self.fields.get(key)
        if values is None:
            return []
        if not isinstance(values, list):
            raise self.error(f"'{key}' must be a list")
        if len(values) > MAX_LIST_ENTRIES:
            raise self.error(f"'{key}' has more than the limit of {MAX_LIST_ENTRIES:,} entries")
        return values


def as_number(value: Any) -> float:
    """NaN for what is none. ROOT writes some numbers as text."""
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
