"""Sparing the schema: a patch, or an item of a list, is valid if it has only valid forms.

A form is a place in the workspace, with list positions left out, and what the schema looks at
there: a dictionary's keys, a list's length, or a value's type. The schema takes longer than a fit.
"""

import re
from typing import Any, TypeAlias

import pyhf

from countsig_hep.core import Spec

Form: TypeAlias = tuple[str, object]
_POSITION = re.compile(r"/(\d+|-)(?=/|$)")
# The lists whose items the schema judges one by one, and of which it needs at most one.
_LISTS = {"channels", "samples", "modifiers", "measurements", "parameters", "observations"}
_JSON_TYPES = {str, float, bool, type(None)}


def forms_of(value: Any, place: str, found: set[Form]) -> set[Form]:
    """Add the forms of `value` at `place` to `found`."""
    if isinstance(value, dict):
        # What a modifier must hold depends on its type.
        place += f"({value['type']})" if "type" in value else ""
        found.add((place, frozenset(value)))
        for key, item in value.items():
            forms_of(item, f"{place}/{key}", found)
    elif isinstance(value, list):
        # Only a pair of bounds has a fixed length.
        found.add((place, len(value) if "bounds" in place else bool(value)))
        if set(map(type, value)) - {int, float}:
            for item in value:
                forms_of(item, f"{place}/#", found)
        elif value:
            found.add((f"{place}/#", float))
    else:
        fixed_text = isinstance(value, str) and place.endswith(("(lumi)/name", "/version"))
        found.add((place, value if fixed_text else float if type(value) is int else type(value)))
    return found


def check_schema(value: Any, schema: str) -> None:
    """As `pyhf.schema.validate`, which gets the whole value only to say where its fault is."""
    try:
        pyhf.schema.validate(condensed(value), schema)
    except pyhf.exceptions.InvalidSpecification:
        pass
    else:
        return
    pyhf.schema.validate(value, schema)


def condensed(value: Any) -> Any:
    """A workspace or a part of one, without the items that show the schema nothing new."""
    if not isinstance(value, dict):
        return value
    return {
        key: _new_items(item) if key in _LISTS and isinstance(item, list) else condensed(item)
        for key, item in value.items()
    }


def _new_items(items: list[Any]) -> list[Any]:
    seen: set[Form] = set()
    kept = []
    for item in items:
        new = forms_of(item, "", set()) - seen
        if new:
            kept.append(condensed(item))
        # The type of another value, such as an array, does not tell what it holds.
        seen.update(form for form in new if not isinstance(form[1], type) or form[1] in _JSON_TYPES)
    return kept


def patch_forms(patch: list[Spec]) -> set[Form] | None:
    """None if what the patch does cannot be told without the workspace."""
    found: set[Form] = set()
    for step in patch:
        place = _POSITION.sub("/#", str(step.get("path")))
        if "/modifiers/#/" in place or "/bounds/#/" in place:
            return None
        if step.get("op") in ("add", "replace"):
            forms_of(step.get("value"), place, found)
        elif step.get("op") != "test" and not (step.get("op") == "remove" and place.endswith("#")):
            return None
    return found
