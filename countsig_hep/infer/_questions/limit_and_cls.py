"""The limit together with CLs of the nominal signal, as a report or a grid's point gives them."""

from dataclasses import replace

import numpy as np

from countsig_hep.core import Floats, Note
from countsig_hep.fit import Profile
from countsig_hep.infer._questions.cls import Cls, Exclusion, cls_at
from countsig_hep.infer._questions.cls_curves import all_curves, exclusion_profile
from countsig_hep.infer._questions.limit import Limit, UpperLimit
from countsig_hep.infer._questions.search import is_feasible
from countsig_hep.infer._route.question import Answer
from countsig_hep.infer._route.remarks import joint_warnings
from countsig_hep.infer._route.solve import Solution, solve, solve_together
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import ENSEMBLES, ExcessToys, Method, ToySettings

# A limit is close to a POI within this share of it, or within so many errors.
_CLOSE_SHARE, _CLOSE_ERRORS = 0.25, 5


def exclusion_and_limit(
    model: Likelihood,
    y: Floats | None,
    method: str,
    settings: ToySettings,
    level: float | None,
    test_stat: str = "qtilde",
    nominal: bool = False,
) -> tuple[Exclusion, Limit | None]:
    """CLs at POI = 1 and, with a `level`, the limit. Expected values are post-fit or `nominal`."""

    def results_for(
        data: Floats | None, shown_at: Floats | None = None
    ) -> tuple[Limit | None, Exclusion]:
        profile = exclusion_profile(model, data, test_stat)
        blind = data is None
        if level is None:
            return None, cls_at(profile, 1.0, method, settings, blind)
        return _limit_and_cls(profile, level, method, settings, blind, shown_at)

    limit, cls = results_for(y)
    if y is None or not nominal:
        return cls, limit
    nominal_limit, nominal_cls = results_for(None, np.array(limit.scan.poi) if limit else None)
    cls = replace(
        cls,
        expected=nominal_cls.expected,
        expected_error=nominal_cls.expected_error,
        expected_method=nominal_cls.method,
        warnings=joint_warnings(cls.warnings, nominal_cls.warnings),
        seed=nominal_cls.seed if cls.seed is None else cls.seed,
        ntoys=_toys_of_both(cls, nominal_cls),
    )
    if limit and nominal_limit:
        limit = _with_expected_of(limit, nominal_limit)
    return cls, limit


def joint_questions(
    profile: Profile, poi: float, level: float, blind: bool, shown_at: Floats | None = None
) -> tuple[UpperLimit, Cls]:
    """The limit and CLs at `poi`, which share their fits."""
    limit = UpperLimit(profile, level, all_curves(blind), shown_at=shown_at)
    return limit, Cls(profile, poi, limit.curves, limit.methods)


def joint_results(
    limit: UpperLimit, cls: Cls, method: str, settings: ToySettings
) -> tuple[Limit, Exclusion]:
    """By one method, and in agreement on whether the tested POI is excluded."""
    for_limit, for_cls = solve_together([limit, cls], method, settings)
    answer = for_limit.answer
    beyond_limit = cls.poi - limit.main_number(answer)
    excluded_by_cls = cls.main_number(for_cls.answer) < limit.level
    disagree = excluded_by_cls != (beyond_limit > 0)
    # Further apart, the two can differ rightly: interference allows a later range of the POI.
    close = abs(beyond_limit) < max(_CLOSE_SHARE * cls.poi, _CLOSE_ERRORS * answer.errors[0])
    if answer.method.sampled and close and disagree:
        # The limit is that POI within the errors of the two samples, so one of them must decide.
        decided = _cls_by_toys_of_limit(cls, for_cls.answer, answer.method, settings)
        for_cls = replace(for_cls, answer=decided, ntoys=for_limit.ntoys)
        if for_cls.fragility and method == "auto":
            note = for_cls.fragility.reporting(cls, decided).note(asked_for_toys=False)
            for_cls = _with_fragile_note(for_cls, note)
            if not for_limit.fragility:
                for_limit = _with_fragile_note(for_limit, note)
    return limit.result(for_limit), cls.result(for_cls)


def _with_fragile_note(solution: Solution, new: Note) -> Solution:
    notes = tuple(new if note.code == "fragile" else note for note in solution.notes)
    return replace(solution, notes=notes)


def _cls_by_toys_of_limit(cls: Cls, own: Answer, toys: Method, settings: ToySettings) -> Answer:
    if not (isinstance(toys, ExcessToys) or toys.name in ENSEMBLES):
        return cls.ask(toys, settings)
    # These toys have no expected values at this POI, so only the observed CLs changes.
    observed = Cls(cls.profile, cls.poi, cls.curves[:1], cls.methods).ask(toys, settings)
    return replace(
        observed,
        values=np.r_[observed.values, own.values[1:]],
        errors=np.r_[observed.errors, own.errors[1:]],
        base=own.of_rest,
    )


def _limit_and_cls(
    profile: Profile,
    level: float,
    method: str,
    settings: ToySettings,
    blind: bool,
    shown_at: Floats | None,
) -> tuple[Limit, Exclusion]:
    limit, cls = joint_questions(profile, 1.0, level, blind, shown_at)
    if is_feasible(profile, 1.0):
        return joint_results(limit, cls, method, settings)
    for_limit = solve(limit, method, settings)
    note = Note("negative_yield", "At POI = 1 the model has a negative yield, so CLs there is 0.")
    for_cls = Solution(cls.answer_by("asymptotic", settings), "The signal is impossible.", (note,))
    return limit.result(for_limit), cls.result(for_cls)


def _with_expected_of(limit: Limit, nominal: Limit) -> Limit:
    """The two scans are at the same values of the POI."""
    on_observed = [
        note for note in limit.warnings if note.code != "no_limit" or limit.observed == np.inf
    ]
    return replace(
        limit,
        expected=nominal.expected,
        expected_error=nominal.expected_error,
        expected_method=nominal.method,
        scan=replace(limit.scan, expected=nominal.scan.expected),
        warnings=joint_warnings(on_observed, nominal.warnings),
        seed=nominal.seed if limit.seed is None else limit.seed,
        ntoys=_toys_of_both(limit, nominal),
    )


def _toys_of_both(observed: Exclusion | Limit, nominal: Exclusion | Limit) -> int | None:
    return (observed.ntoys or 0) + (nominal.ntoys or 0) or None
