"""How every result shows its method: a row of its table, and a line with the reason."""

import math
from typing import Any

from countsig_hep.core import Number, Rows, Tag
from countsig_hep.methods import ASKED


def doubted(result: Any) -> bool:
    """Whether the result is a significance by an r* that cannot be trusted."""
    return result.method == "rstar" and not getattr(result, "rstar_reliable", True)


def method_tag(result: Any) -> Tag:
    """The name of the result's method, with any doubt that goes with it."""
    name = result.method.replace("q0", "asymptotic")
    if doubted(result):
        return Tag(f"{name} (not reliable)", doubted=True)
    if result.fragile:
        return Tag(f"{name} (fragile)", doubted=True)
    return Tag(name)


def alternative_cell(value: float, form: str) -> Number | str:
    return "no result" if math.isnan(value) else Number(value, form)


def alternative_rows(result: Any, noun: str) -> Rows:
    """For a fragile result, its main number by each method."""
    form = ".2f" if noun == "Z" else ".3g"
    alternatives = result.alternatives or {}
    return [
        (f"{noun}, {name}", alternative_cell(value, form)) for name, value in alternatives.items()
    ]


def method_rows(result: Any, noun: str) -> Rows:
    return [("method", method_tag(result)), *alternative_rows(result, noun)]


def reason_notes(*reasons: str) -> list[str]:
    """Why a method was chosen, unless that says only that the user chose it."""
    return [f"Method: {reason}" for reason in dict.fromkeys(reasons) if reason not in ("", ASKED)]
