"""Sparing the schema: a patch is valid if it adds only forms that a valid workspace has.

A form is a place in the workspace, with list positions left out, and what the schema looks at
there: a dictionary's keys, a list's length, or a value's type. The schema takes longer than a fit.
"""

import re
from typing import Any, TypeAlias

from countsig_hep.core import Spec

Form: TypeAlias = tuple[str, object]
_POSITION = re.compile(r"/(\d+|-)(?=/|$)")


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
        fixed_text = place.endswith(("(lumi)/name", "/version"))
        found.add((place, value if fixed_text else float if type(value) is int else type(value)))
    return found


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
