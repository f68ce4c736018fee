"""pyhf's asymptotic CLs and limit beside ours by formula, r* and toys, with the reasons."""

from dataclasses import dataclass

import numpy as np

from countsig_hep.core import (
    NOT_RELIABLE,
    FitError,
    Floats,
    Header,
    InputError,
    Note,
    Record,
    Rows,
    Warned,
    distinct,
    value_cell,
    value_text,
)
from countsig_hep.fit import Profile
from countsig_hep.infer._crosscheck.pyhf_answer import Fault, Pyhf, PyhfResult
from countsig_hep.infer._crosscheck.verdict import what_to_quote, with_cause
from countsig_hep.infer._questions.cls import Exclusion, require_feasible
from countsig_hep.infer._questions.cls_curves import OBSERVED, exclusion_profile, log_cls
from countsig_hep.infer._questions.limit import Limit, median_error
from countsig_hep.infer._questions.limit_and_cls import joint_questions, joint_results
from countsig_hep.infer._route.choice import try_rstar
from countsig_hep.likelihood import Likelihood, one_thread, symmetrised
from countsig_hep.methods import Asymptotic, ToySettings

# Relative differences below these are not worth a verdict: between two fits, in CLs; and against
# toys, in CLs and in a limit.
_FIT_SLACK, _CLS_SLACK, _LIMIT_SLACK = 0.02, 0.15, 0.05
# Each of pyhf's tests may take a minute, so its limit is looked for with at most so many.
_MOST_CALLS = 6
# CLs this small decides nothing, and pyhf's loses its digits.
_NEGLIGIBLE = 1e-9
_COLUMNS = ("CLs", "expected CLs", "limit", "expected limit")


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
    expected_cls_error: float | None = None

    def _tables(self) -> list[Rows]:
        return [list(zip(_COLUMNS, self._cells(), strict=True))]

    def _cells(self) -> list[object]:
        return [
            value_cell(self.cls, self.cls_error),
            value_cell(self.expected_cls, self.expected_cls_error),
            value_cell(self.limit, self.limit_error),
            value_cell(self.expected_limit, self.expected_limit_error),
        ]


@dataclass(frozen=True, repr=False)
class ExclusionCrosscheck(Warned):
    """CLs at `poi` and the limit at `level` by four methods and the default.

    `asymptotic_limit` and `toy_limit` are the full results behind those rows. The rest is as for a
    `Crosscheck`.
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
    default: LimitComparison | None = None
    default_method: str = ""

    def _tables(self) -> list[Rows]:
        rstar = self.rstar._cells() if self.rstar.reliable else [NOT_RELIABLE] * len(_COLUMNS)
        rows: Rows = [
            Header([f"POI = {self.poi:g}", *_COLUMNS]),
            ("pyhf", *self.pyhf._cells()),
            ("asymptotic", *self.asymptotic._cells()),
            ("r*", *rstar),
            ("toys", *self.toys._cells()),
        ]
        if self.default:
            rows.append(("default", *self.default._cells()))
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
    settings: ToySettings,
    blind: bool,
) -> ExclusionCrosscheck:
    """If `blind`, y is the nominal expectation without a signal."""
    pyhf_result = theirs.hypotest(poi, "qtilde")
    hints = pyhf_result.fits(asimov=False) if pyhf_result else None
    profile = exclusion_profile(model, y, "qtilde", hints)
    require_feasible(profile, poi)
    questions = joint_questions(profile, poi, level, blind)
    methods = ["asymptotic", "toys"]
    with one_thread():
        if not try_rstar(questions, settings):
            methods.append("rstar")
    results = {method: joint_results(*questions, method, settings) for method in methods}
    rows = {method: _row(*found) for method, found in results.items()}
    rows.setdefault("rstar", LimitComparison(None, None, None, None, reliable=False))
    pyhf_row, fault = _pyhf_row(theirs, pyhf_result, profile, rows["asymptotic"], poi, level)
    default_limit, default_cls = joint_results(*questions, "auto", settings.with_default_size())

    verdict, causes = _verdict(pyhf_row, rows["asymptotic"], rows["toys"], fault)
    fragile = any(result.fragile for result in results["toys"])
    verdict, causes = with_cause(verdict, causes, questions[0], fragile)
    toy_limit = results["toys"][0]
    return ExclusionCrosscheck(
        poi=poi,
        level=level,
        pyhf=pyhf_row,
        asymptotic=rows["asymptotic"],
        rstar=rows["rstar"],
        toys=rows["toys"],
        verdict=f"{verdict} {_advice(default_limit, toy_limit)}",
        causes=causes,
        asymptotic_limit=results["asymptotic"][0],
        toy_limit=toy_limit,
        warnings=distinct(note for result in results["toys"] for note in result.warnings),
        symmetrised=_symmetrised_row(profile, poi, level, settings, blind),
        default=_row(default_limit, default_cls),
        default_method=default_limit.method,
    )


def _pyhf_row(
    theirs: Pyhf,
    result: PyhfResult | None,
    profile: Profile,
    ours: LimitComparison,
    poi: float,
    level: float,
) -> tuple[LimitComparison, Fault | None]:
    """With the fault of pyhf's fit, where its numbers are not those of `ours`."""
    blind = ours.limit is None
    fault = None
    if not _agrees(result, ours):
        fault = theirs.fault(result, [profile.pair(poi), profile.background.pair(poi)])
    start = ours.expected_limit if blind else ours.limit
    assert start is not None
    limit, limit_fault = _pyhf_limit(theirs, profile, start, level)
    fault = fault or limit_fault
    row = LimitComparison(
        cls=None if blind or not result else result.observed,
        expected_cls=result.expected if result else None,
        limit=None if blind else limit,
        expected_limit=limit if blind else None,
        reliable=fault is None,
    )
    return row, fault


def _agrees(result: PyhfResult | None, ours: LimitComparison) -> bool:
    if result is None:
        return False
    pairs = (result.observed, ours.cls), (result.expected, ours.expected_cls)
    return all(own is None or abs(_off(value, own)) <= _FIT_SLACK for value, own in pairs)


def _symmetrised_row(
    profile: Profile, poi: float, level: float, settings: ToySettings, blind: bool
) -> LimitComparison | None:
    model = symmetrised(profile.model)
    if model is None:
        return None
    try:
        twins = joint_questions(exclusion_profile(model, profile.y, "qtilde"), poi, level, blind)
        return _row(*joint_results(*twins, "auto", settings))
    except (InputError, FitError):
        return None  # Symmetrising can make a yield negative.


def _advice(default: Limit, toys: Limit) -> str:
    value, error = _main_limit(default)
    by_toys, toys_error = _main_limit(toys)
    if np.isinf(value) and np.isinf(by_toys):
        return "There is no limit to quote."
    both_exist = np.isfinite(value + by_toys)
    return what_to_quote(
        "expected limit" if default.observed is None else "limit",
        default=value_text(value, error),
        method=default.method,
        toys=value_text(by_toys, toys_error),
        refuted=not both_exist or _differs(value, by_toys, toys_error, _LIMIT_SLACK),
        finer=(toys_error or 0.0) < (error or 0.0),
        fragile=default.fragile,
    )


def _main_limit(limit: Limit) -> tuple[float, float | None]:
    """The observed limit, or if blind the median, with its error."""
    if limit.observed is None:
        return limit.expected[2], median_error(limit)
    return limit.observed, limit.observed_error


def _differs(value: float, toys: float, error: float | None, slack: float) -> bool:
    return abs(_off(value, toys)) > max(slack, 3 * (error or 0) / (toys + _NEGLIGIBLE))


def _row(limit: Limit, cls: Exclusion) -> LimitComparison:
    return LimitComparison(
        cls=cls.cls,
        expected_cls=cls.expected[2],
        limit=limit.observed,
        expected_limit=limit.expected[2],
        cls_error=cls.cls_error,
        limit_error=limit.observed_error,
        expected_limit_error=median_error(limit),
        expected_cls_error=median_error(cls),
    )


def _off(value: float, truth: float) -> float:
    return (value + _NEGLIGIBLE) / (truth + _NEGLIGIBLE) - 1


def _pyhf_limit(
    theirs: Pyhf, profile: Profile, ours: float, level: float
) -> tuple[float | None, Fault | None]:
    """Newton's method on pyhf's CLs, from our asymptotic limit and with our slope."""
    if not np.isfinite(ours):
        return None, None
    below, above = log_cls(Asymptotic(profile), ours * np.array([0.98, 1.02]), np.array(OBSERVED))
    slope = float(above - below) / 0.04  # of ln CLs against ln POI
    pars = profile.model.pars
    bound = theirs.bounds[pars.poi, 1]
    poi = ours
    fault = None
    for _ in range(_MOST_CALLS):
        if poi > bound:
            name = pars.names[pars.poi]
            words = f"pyhf cannot reach the limit, beyond its bound of {bound:g} on '{name}'"
            return None, Fault("bound", words)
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
    theirs: LimitComparison, ours: LimitComparison, toys: LimitComparison, fault: Fault | None
) -> tuple[str, tuple[str, ...]]:
    blind = toys.limit is None
    # With more events than the tested signal, toys give an observed CLs of 1 by convention.
    cls = "expected_cls" if blind or toys.cls == 1 else "cls"
    limit = "expected_limit" if blind else "limit"
    amounts = []
    formulae_off = False
    for key, slack in ((cls, _CLS_SLACK), (limit, _LIMIT_SLACK)):
        name = key.replace("_", " ").replace("cls", "CLs")
        value, formula, truth = (getattr(row, key) for row in (theirs, ours, toys))
        if not np.isfinite(truth + formula):
            amounts.append(f"there is no {name} to compare")
            continue
        formulae_off |= _differs(formula, truth, getattr(toys, f"{key}_error", None), slack)
        if value is None:
            off = _off(formula, truth)
            amounts.append(f"pyhf gives no {name}, and the formulae are {off:+.0%} off")
        else:
            off = _off(value, truth)
            amounts.append(f"pyhf's {name} is {off:+.0%} off ({value:.3g} against {truth:.3g})")

    causes = [fault.cause] if fault else []
    if formulae_off:
        causes.append("asymptotics")
    on_fit = fault.words if fault else "pyhf's fit is sound"
    link = "but" if bool(fault) != formulae_off else "and"
    holds = "does not hold" if formulae_off else "holds"
    verdict = (
        f"Against toys, {' and '.join(amounts)}: {on_fit}, {link} the asymptotic "
        f"approximation {holds}."
    )
    return verdict, tuple(causes)
