"""What `impacts` returns, and its tables."""

import math
from dataclasses import dataclass, field, replace

from countsig_hep.core import (
    FAILED,
    Header,
    Note,
    Number,
    Record,
    Rows,
    Tag,
    Warned,
    check_choice,
    fitted_cell,
    level_text,
    value_cell,
    whole_number,
)
from countsig_hep.io import csv_text
from countsig_hep.studies._impacts.poi_shifts import SHIFTS

_RANKINGS = ("poi", "z", "limit")
_MARKS = {"second_minimum": "second minimum", "one_sided": "one-sided", "at_bound": "at bound"}
_NUMBERS = ("value", "error", "pull", "constraint", *SHIFTS, "z_if_known", "limit_if_known")
_POI_ERRORS = ("poi_error", "poi_error_stat", "poi_error_syst")
_BLIND = "The analysis is blind: the fit is to the nominal Asimov data, with the POI at 1."


@dataclass(frozen=True, repr=False)
class Impact(Record):
    """One nuisance parameter. A number is None if it does not exist, or is named in `failed`.

    Attributes
    ----------
    name : str
        The parameter's name, such as "jes" or "mc[0]".
    value, error : float
        From the free fit, with the error from its Hessian.
    pull, constraint : float or None
        The value's distance from the auxiliary measurement, and the error, in units of the
        pre-fit width. An unconstrained parameter has neither, and no pre-fit shifts.
    prefit_up, prefit_down, postfit_up, postfit_down : float or None
        The change of the fitted POI with the parameter held above or below its value, by its
        pre-fit width or by its error.
    z_if_known, limit_if_known : float or None
        The asymptotic median Z and limit with the parameter held at its true value.
    second_minimum : bool
        Whether the likelihood has another minimum along it, or in a refit with it held.
    one_sided : bool
        Whether the POI moves one way only, whichever way the parameter is moved.
    at_bound : bool
        Whether a bound of the parameter cut a move short.
    failed : tuple of str
        The names of the attributes whose refit failed.
    """

    name: str
    value: float
    error: float | None
    pull: float | None
    constraint: float | None
    prefit_up: float | None
    prefit_down: float | None
    postfit_up: float | None
    postfit_down: float | None
    z_if_known: float | None
    limit_if_known: float | None
    second_minimum: bool
    one_sided: bool
    at_bound: bool
    failed: tuple[str, ...]

    def _tables(self) -> list[Rows]:
        return [_shift_rows((self,)), _known_rows((self,))]


@dataclass(frozen=True, repr=False)
class GroupImpact(Record):
    """The sensitivity if a group of nuisance parameters were known.

    Attributes
    ----------
    name : str
        The group's name, as given in `groups`.
    parameters : tuple of str
        The free nuisance parameters that its patterns match.
    z_if_known, limit_if_known : float or None
        The asymptotic median Z and limit with all of them held at their true values.
    failed : tuple of str
        The names of those two whose refit failed. Such a number is None.
    poi_error : float or None
        The group's part of the POI's error: the root of the POI's variance less its variance with
        the group fixed at its fit.
    """

    name: str
    parameters: tuple[str, ...]
    z_if_known: float | None
    limit_if_known: float | None
    failed: tuple[str, ...]
    poi_error: float | None = None

    def _tables(self) -> list[Rows]:
        return [_known_rows((self,)), [("part of the POI's error", _error_cell(self.poi_error))]]


@dataclass(frozen=True, repr=False)
class Impacts(Warned):
    """The impacts of all nuisance parameters, from `studies.impacts`.

    It prints as a table, and has `to_dict()`, `to_csv()` and `ranked(by, top)`.

    Attributes
    ----------
    poi_name : str
        The parameter of interest.
    poi_hat, poi_error : float
        Its free fit. The error is None if the POI is as low as the model allows.
    z, limit : float or None
        The asymptotic medians on the nominal Asimov data. If one is missing, a warning says why.
    z_if_all_known, limit_if_all_known : float or None
        The same with every nuisance parameter held at its true value.
    level : float
        The value of CLs at the limits.
    blind : bool
        Whether the fit is to the nominal Asimov data with POI = 1, and not to observed ones.
    parameters : tuple of Impact
        The most important first.
    groups : tuple of GroupImpact
        Likewise; by their Z, unless the ranking is by the limit.
    warnings, warning_codes : tuple of str
        What needs care, such as a failed refit or a second minimum.
    ranked_by : str
        What makes a parameter important: "poi", "z" or "limit". See `ranked`.
    poi_error_stat, poi_error_syst : float or None
        The POI's error with all constrained parameters fixed at their fit, and the rest of
        `poi_error` in quadrature.
    """

    poi_name: str
    poi_hat: float
    poi_error: float | None
    z: float | None
    z_if_all_known: float | None
    limit: float | None
    limit_if_all_known: float | None
    level: float
    blind: bool
    parameters: tuple[Impact, ...]
    groups: tuple[GroupImpact, ...]
    warnings: tuple[Note, ...]
    ranked_by: str = "poi"
    # How many parameters the table lists.
    _listed: int = field(default=20, repr=False)
    poi_error_stat: float | None = None
    poi_error_syst: float | None = None

    def ranked(self, by: str = "poi", top: int | None = None) -> "Impacts":
        """A copy with the most important parameter first, and only the `top` ones if that is given.

        `by` is "poi" (the larger post-fit shift), "z" (the highest Z if known) or "limit" (the
        lowest limit if known). A parameter that lacks the number comes last.
        """
        check_choice("by", by, _RANKINGS)
        top = None if top is None else whole_number("top", top, 1)
        parameters = sorted(self.parameters, key=lambda x: -_importance(x, by))[:top]
        groups = sorted(self.groups, key=lambda x: -_importance(x, by))
        return replace(
            self,
            parameters=tuple(parameters),
            groups=tuple(groups),
            ranked_by=by,
            _listed=top or self._listed,
        )

    def to_csv(self) -> str:
        """One row for each parameter and group, and then those for nothing and for all known.

        A group's `poi_error` is its part. The row for nothing known has the whole error, with its
        statistical and systematic parts. A number that does not exist or has failed is empty. Text
        that a spreadsheet would run as a formula gets a leading '.
        """
        columns = (*_NUMBERS, *_MARKS)
        rows: Rows = [("name", "kind", *columns, "failed", *_POI_ERRORS)]
        nothing, everything = self._totals()
        for kind, entries in (
            ("parameter", self.parameters),
            ("group", self.groups),
            ("total", (nothing, everything)),
        ):
            for entry in entries:
                cells = (getattr(entry, column, None) for column in columns)
                owner = self if entry is nothing else entry
                errors = (getattr(owner, column, None) for column in _POI_ERRORS)
                rows.append((entry.name, kind, *cells, " ".join(entry.failed), *errors))
        return csv_text(rows)

    def _totals(self) -> tuple[GroupImpact, ...]:
        return (
            GroupImpact("(nothing)", (), self.z, self.limit, ()),
            GroupImpact("(all)", (), self.z_if_all_known, self.limit_if_all_known, ()),
        )

    def _tables(self) -> list[Rows]:
        listed = self.parameters[: self._listed]
        poi = fitted_cell(self.poi_hat, self.poi_error)
        fit: Rows = [(f"fitted {self.poi_name}", poi)]
        known = _known_rows((*self._totals(), *self.groups, *listed), self.level)
        tables = [fit, _shift_rows(listed), known] if listed else [fit, known]
        return tables if self.poi_error is None else [*tables, self._error_rows()]

    def _error_rows(self) -> Rows:
        return [
            Header(["source", f"error of {self.poi_name}"]),
            ("statistical", _error_cell(self.poi_error_stat)),
            ("systematic", _error_cell(self.poi_error_syst)),
            *((f"group {x.name}", _error_cell(x.poi_error)) for x in self.groups),
        ]

    def _notes(self) -> list[str]:
        notes = [
            f"The impacts are the shifts of {self.poi_name} with the parameter moved up and down. "
            f"Z and the limit are asymptotic medians on the nominal Asimov data."
        ]
        if len(self.parameters) > self._listed:
            notes.append(
                f"These are {self._listed} of {len(self.parameters)} parameters. For more, give "
                f"top (--top); JSON and CSV have them all."
            )
        if self.blind:
            notes.append(_BLIND)
        return [*notes, *super()._notes()]


def _importance(entry: Impact | GroupImpact, by: str) -> float:
    if by == "limit":
        return -math.inf if entry.limit_if_known is None else -entry.limit_if_known
    if by == "poi" and isinstance(entry, Impact):
        sizes = [abs(x) for x in (entry.postfit_up, entry.postfit_down) if x is not None]
        return max(sizes, default=-math.inf)
    return -math.inf if entry.z_if_known is None else entry.z_if_known


def _cell(entry: Impact | GroupImpact, name: str, form: str) -> Number | Tag | str:
    if name in entry.failed:
        return FAILED
    value = getattr(entry, name)
    if value is None or not math.isfinite(value):
        return value_cell(value)
    return Number(value, form)


def _error_cell(error: float | None) -> Number | str:
    return value_cell(None) if error is None else Number(error, "#.3g")


def _shift_rows(parameters: tuple[Impact, ...]) -> Rows:
    rows: Rows = [Header(["parameter", "fitted", "pre-fit up", "down", "post-fit up", "down", ""])]
    # All shifts get the decimals that give the largest three digits.
    largest = max(abs(getattr(x, shift) or 0) for x in parameters for shift in SHIFTS) or 1.0
    decimals = min(max(2 - math.floor(math.log10(largest)), 0), 9)
    for x in parameters:
        # Adding 0 turns the -0.0 that rounding may leave into 0.0.
        fitted = Number(round(x.value, 3) + 0, ".3f", x.error)
        shifts = [_cell(x, shift, f"+.{decimals}f") for shift in SHIFTS]
        marks = ", ".join(text for mark, text in _MARKS.items() if getattr(x, mark))
        rows.append((x.name, fitted, *shifts, Tag(marks, doubted=True) if marks else ""))
    return rows


def _known_rows(entries: tuple[Impact | GroupImpact, ...], level: float | None = None) -> Rows:
    limit = "median limit" if level is None else f"median {level_text(level)} CL limit"
    rows: Rows = [Header(["if known", "median Z", limit])]
    for x in entries:
        name = f"group {x.name}" if isinstance(x, GroupImpact) and x.parameters else x.name
        rows.append((name, _cell(x, "z_if_known", ".3f"), _cell(x, "limit_if_known", "#.4g")))
    return rows
