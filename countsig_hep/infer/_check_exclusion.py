"""pyhf's asymptotic CLs and limit beside ours by formula, r* and toys, with the reasons."""

import contextlib
from dataclasses import dataclass

import numpy as np

from countsig_hep.core import (
    FitError,
    Floats,
    InputError,
    Note,
    Record,
    Rows,
    Warned,
    distinct,
    value_text,
)
from countsig_hep.fit import Profile
from countsig_hep.infer._cls import OBSERVED, log_cls
from countsig_hep.infer._exclusion import (
    exclusion_profile,
    joint_questions,
    joint_results,
    require_feasible,
)
from countsig_hep.infer._fragility import advice
from countsig_hep.infer._limit_results import Exclusion, Limit, median_error
from countsig_hep.infer._pyhf import Fault, Pyhf
from countsig_hep.likelihood import Likelihood, symmetrised
from countsig_hep.methods import Asymptotic, ToySettings

# Relative differences below these are not worth a verdict: between two fits, in CLs; and against
# toys, in CLs and in a limit.
_FIT_SLACK, _CLS_SLACK, _LIMIT_SLACK = 0.02, 0.15, 0.05
# Each of pyhf's tests may take a minute, so its limit is looked for with at most so many.
_MOST_CALLS = 6


@dataclass(frozen=True, repr=False)
class LimitComparison(Record):
    """One method's observed and median expected values; None where it fails or is not asked."""

    cls: float | None
    expected_cls: float | None
    limit: float | None
    expected_limit: float | None
    cls_error: float | None = None
    limit_error: float | None = None
    expected_limit_error: float | None = None
    reliable: bool = True

    def _tables(self) -> list[Rows]:
        return [list(zip(_COLUMNS, self._cells(), strict=True))]

    def _cells(self) -> list[str]:
        return [
            value_text(self.cls, self.cls_error),
            value_text(self.expected_cls),
            value_text(self.limit, self.limit_error),
            value_text(self.expected_limit, self.expected_limit_error),
        ]


_COLUMNS = ("CLs", "expected CLs", "limit", "expected limit")


@dataclass(frozen=True, repr=False)
class ExclusionCrosscheck(Warned):
    """CLs at `poi` and the limit at `level` by four methods; the rest as for discovery.

    `asymptotic_limit` and `toy_limit` are the full results behind those rows.
    """

    poi: float
    level: float
    pyhf: LimitComparison
    asymptotic: LimitComparison
    rstar: LimitComparison
    toys: LimitComparison
    verdict: str
    causes: tuple[str, ...]
    asymptotic_limit: Limit
    toy_limit: Limit
    warnings: tuple[Note, ...]
    symmetrised: LimitComparison | None = None

    def _tables(self) -> list[Rows]:
        rstar = self.rstar._cells() if self.rstar.reliable else ["not reliable"] * len(_COLUMNS)
        rows: Rows = [
            (f"POI = {self.poi:g}", *_COLUMNS),
            ("pyhf", *self.pyhf._cells()),
            ("asymptotic", *self.asymptotic._cells()),
            ("r*", *rstar),
            ("toys", *self.toys._cells()),
        ]
        if self.symmetrised:
            rows.append(("symmetrised", *self.symmetrised._cells()))
        return [rows]

    def _notes(self) -> list[str]:
        return [self.verdict, *super()._notes()]


def check_exclusion(
    model: Likelihood,
    y: Floats,
    theirs: Pyhf,
    poi: float,
    level: float,
    options: ToySettings,
    blind: bool,
) -> ExclusionCrosscheck:
    """If `blind`, y is the nominal expectation without a signal."""
    answer = theirs.hypotest(poi, "qtilde")
    profile = exclusion_profile(model, y, "qtilde", answer.fits(asimov=False) if answer else None)
    require_feasible(profile, poi)
    questions = joint_questions(profile, poi, level, blind)
    reliable = not any(question.rstar_doubts(options) for question in questions)
    results = {
        method: joint_results(*questions, method, options)
        for method in ("asymptotic", "toys", *["rstar"] * reliable)
    }
    rows = {"rstar": LimitComparison(None, None, None, None, reliable=False)}
    rows |= {method: _row(*found) for method, found in results.items()}
    if symmetric := symmetrised(model):
        # Symmetrising can make a yield negative.
        with contextlib.suppress(InputError, FitError):
            twins = joint_questions(exclusion_profile(symmetric, y, "qtilde"), poi, level, blind)
            rows["symmetrised"] = _row(*joint_results(*twins, "auto", options))

    ours = rows["asymptotic"]
    side = "expected_" if blind else ""
    fault = None
    pairs = [(answer.observed, ours.cls), (answer.expected, ours.expected_cls)] if answer else []
    if not answer or any(x is not None and abs(_off(value, x)) > _FIT_SLACK for value, x in pairs):
        fault = theirs.fault(answer, [profile.pair(poi), profile.background.pair(poi)])
    found, limit_fault = _pyhf_limit(theirs, profile, getattr(ours, f"{side}limit"), level)
    fault = fault or limit_fault
    row = LimitComparison(
        cls=None if blind or not answer else answer.observed,
        expected_cls=answer.expected if answer else None,
        limit=None if blind else found,
        expected_limit=found if blind else None,
        reliable=fault is None,
    )
    verdict, causes = _verdict(row, ours, rows["toys"], fault, side)
    fragile = any(result.fragile for result in results["toys"])
    if fragile or "asymptotics" in causes:
        verdict = f"{verdict} {advice(questions[0], fragile)}"
    return ExclusionCrosscheck(
        poi=poi,
        level=level,
        pyhf=row,
        asymptotic=ours,
        rstar=rows["rstar"],
        toys=rows["toys"],
        verdict=verdict,
        causes=(*causes, *["fragile"] * fragile),
        asymptotic_limit=results["asymptotic"][0],
        toy_limit=results["toys"][0],
        warnings=distinct(note for result in results["toys"] for note in result.warnings),
        symmetrised=rows.get("symmetrised"),
    )


def _row(limit: Limit, cls: Exclusion) -> LimitComparison:
    return LimitComparison(
        cls=cls.cls,
        expected_cls=cls.expected[2],
        limit=limit.observed,
        expected_limit=limit.expected[2],
        cls_error=cls.cls_error,
        limit_error=limit.observed_error,
        expected_limit_error=median_error(limit),
    )


def _off(value: float, truth: float) -> float:
    # CLs this small decides nothing, and pyhf's loses its digits.
    return (value + 1e-9) / (truth + 1e-9) - 1


def _pyhf_limit(
    theirs: Pyhf, profile: Profile, ours: float, level: float
) -> tuple[float | None, Fault | None]:
    """Newton's method on pyhf's CLs, from our asymptotic limit and with our slope."""
    pars, fault, poi = profile.model.pars, None, ours
    if not np.isfinite(ours):
        return None, None
    near = log_cls(Asymptotic(profile), ours * np.array([0.98, 1.02]), np.full(2, OBSERVED))
    slope = float(np.diff(near)[0]) / 0.04
    for _ in range(_MOST_CALLS):
        if poi > (bound := theirs.bounds[pars.poi, 1]):
            return None, Fault(
                "bound",
                f"pyhf cannot reach the limit, beyond its bound of {bound:g} on "
                f"'{pars.names[pars.poi]}'",
            )
        answer = theirs.hypotest(poi, "qtilde")
        miss = np.log(max(answer.observed, 1e-300) / level) if answer else np.inf
        if abs(miss) > _FIT_SLACK:
            fault = fault or theirs.fault(answer, [profile.pair(poi), profile.background.pair(poi)])
        if answer is None:
            break
        poi *= float(np.exp(np.clip(-miss / slope, -0.7, 0.7)))
        if abs(miss) <= _FIT_SLACK:
            return poi, fault
    return None, fault


def _verdict(
    theirs: LimitComparison,
    ours: LimitComparison,
    toys: LimitComparison,
    fault: Fault | None,
    side: str,
) -> tuple[str, tuple[str, ...]]:
    amounts, off = [], False
    for name, key, slack in (("CLs", "cls", _CLS_SLACK), ("limit", "limit", _LIMIT_SLACK)):
        # With more events than the tested signal, toys give CLs = 1 by convention.
        prefix = "expected_" if key == "cls" and toys.cls == 1 else side
        value, formula, truth = (getattr(row, prefix + key) for row in (theirs, ours, toys))
        error = getattr(toys, f"{prefix}{key}_error", None)
        name = prefix.replace("_", " ") + name
        if not np.isfinite(truth + formula):
            amounts.append(f"there is no {name} to compare")
            continue
        off |= abs(_off(formula, truth)) > max(slack, 3 * (error or 0) / (truth + 1e-9))
        if value is None:
            amounts.append(
                f"pyhf gives no {name}, and the formulae are {_off(formula, truth):+.0%} off"
            )
        else:
            amounts.append(
                f"pyhf's {name} is {_off(value, truth):+.0%} off ({value:.3g} against {truth:.3g})"
            )
    why = fault.words if fault else "pyhf's fit is sound"
    approximation = "does not hold" if off else "holds"
    link = "but" if bool(fault) != off else "and"
    causes = (*([fault.cause] if fault else []), *(["asymptotics"] if off else []))
    return (
        f"Against toys, {' and '.join(amounts)}: {why}, {link} the asymptotic "
        f"approximation {approximation}.",
        causes,
    )
