"""A point's results as a checkpoint stores them, and back, whichever release wrote them."""

import math
from typing import Any

from countsig_hep.core import UNCODED, Note, codes_of, jsonable
from countsig_hep.infer import Exclusion, ExpectedSignificance, Limit, Scan, Significance
from countsig_hep.studies._grid.point import Outcome


def stored(outcome: Outcome) -> dict[str, Any]:
    entry = {"observed": outcome.first, "expected": outcome.second, "alarms": outcome.alarms}
    return dict(jsonable(entry), alarm_codes=codes_of(outcome.alarms))


def restore(entry: dict[str, Any], exclusion: bool) -> Outcome:
    first, second = (_fields(entry[key]) for key in ("observed", "expected"))
    alarms = list(_notes(entry["alarms"], entry.get("alarm_codes")))
    if exclusion:
        return Outcome(_exclusion(first), _limit(second) if second else None, alarms)
    observed = Significance(**_z_fields(first)) if first else None
    return Outcome(observed, ExpectedSignificance(**_z_fields(second)), alarms)


def _notes(texts: list[str], codes: list[str] | None) -> tuple[Note, ...]:
    return tuple(map(Note, codes or [UNCODED] * len(texts), texts))


def _fields(stored: dict[str, Any] | None) -> dict[str, Any]:
    if not stored:
        return {}
    fields = {key: _tuples(value) for key, value in stored.items() if key != "warning_codes"}
    fields["warnings"] = _notes(stored["warnings"], stored.get("warning_codes"))
    fields.setdefault("method_reason", "An earlier version chose it, and left it in a checkpoint.")
    if found := fields.get("alternatives"):
        fields["alternatives"] = {key: math.nan if x is None else x for key, x in found.items()}
    return fields


def _tuples(stored: Any) -> Any:
    if isinstance(stored, dict):
        return {key: _tuples(value) for key, value in stored.items()}
    return tuple(map(_tuples, stored)) if isinstance(stored, list) else stored


# JSON has no infinity, so each of these puts it back where null stands for it.


def _z_fields(fields: dict[str, Any]) -> dict[str, Any]:
    if fields["method"] == "toys" and fields["z_error"] is None:
        fields["z_error"] = math.inf
    if "z_signed" not in fields:
        # Version 0.1.0 did not store it.
        formula = {"rstar": fields["rstar"], "q0": fields["r"]}.get(fields["method"], math.nan)
        fields["z_signed"] = fields["z"] or formula
    elif fields["z_signed"] is None:
        fields["z_signed"] = -math.inf
    return fields


def _exclusion(fields: dict[str, Any]) -> Exclusion:
    if fields["method"] == "toys" and fields["cls"] is not None and fields["cls_error"] is None:
        fields["cls_error"] = math.inf
    return Exclusion(**{"expected_method": fields["method"], **fields})


def _limit(fields: dict[str, Any]) -> Limit:
    scan = Scan(**fields["scan"])
    observed = math.inf if fields["observed"] is None and scan.cls else fields["observed"]
    expected = tuple(math.inf if x is None else x for x in fields["expected"])
    return Limit(
        **{
            "expected_method": fields["method"],
            **fields,
            "observed": observed,
            "expected": expected,
            "scan": scan,
        }
    )
