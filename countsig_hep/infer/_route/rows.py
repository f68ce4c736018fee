"""How every result shows its method: a row of its table, and a line with the reason."""

import math
from typing import Any

from scipy import special

from countsig_hep.core import Number, Rows, Tag, rough_cell, value_cell
from countsig_hep.methods import ASKED

# Where a table's name for a method is not that of the JSON.
_TITLES = {"q0": "asymptotic", "rstar": "r*"}
# The relative errors that toys leave by default on CLs, and on a limit or an interval.
_CLS_SHARE, _LIMIT_SHARE = 0.1, 0.02


def method_title(method: str) -> str:
    """The one name that all tables give a method."""
    return _TITLES.get(method, method)


def doubted(result: Any) -> bool:
    """Whether the result is a significance by an r* that cannot be trusted."""
    return result.method == "rstar" and not getattr(result, "rstar_reliable", True)


def method_tag(result: Any) -> Tag:
    """The name of the result's method, with any doubt that goes with it."""
    name = method_title(result.method)
    if doubted(result):
        return Tag(f"{name} (not reliable)", doubted=True)
    if result.fragile:
        return Tag(f"{name} (fragile)", doubted=True)
    return Tag(name)


def p_cell(p: float, z_error: float | None) -> Number | str:
    """A p-value, with the error that follows from that of its Z."""
    if not z_error or not 0 < p < 1:
        return Number(p, ".3g")
    density = math.exp(-(special.ndtri(p) ** 2) / 2) / math.sqrt(2 * math.pi)
    return value_cell(p, density * z_error)


def alternative_cell(value: float, noun: str) -> Number | str:
    """One of the values of a fragile result, most of which are by toys."""
    if math.isnan(value):
        return "no result"
    if noun.endswith("Z"):
        return Number(value, ".2f")
    return rough_cell(value, _CLS_SHARE if noun.endswith("CLs") else _LIMIT_SHARE)


def alternative_rows(result: Any, noun: str) -> Rows:
    """For a fragile result, its main number by each method."""
    alternatives = result.alternatives or {}
    return [
        (f"{noun}, {name}", alternative_cell(value, noun)) for name, value in alternatives.items()
    ]


def method_rows(result: Any, noun: str) -> Rows:
    return [("method", method_tag(result)), *alternative_rows(result, noun)]


def reason_notes(*reasons: str) -> list[str]:
    """Why a method was chosen, unless that says only that the user chose it."""
    return [f"Method: {reason}" for reason in dict.fromkeys(reasons) if reason not in ("", ASKED)]
