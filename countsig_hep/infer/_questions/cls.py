"""CLs at one value of the POI, observed and expected. `cls_curves` has its formula."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from countsig_hep.core import InputError, Note, Rows, Warned, rough_cell, value_cell
from countsig_hep.fit import Profile
from countsig_hep.infer._questions.cls_curves import (
    FIT_ERROR,
    MEDIAN,
    OBSERVED,
    ClsQuestion,
    all_curves,
    cls_tails,
    expected_rows,
)
from countsig_hep.infer._questions.search import is_feasible
from countsig_hep.infer._route.fragility import FRAGILE_Z
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.infer._route.rows import method_rows, reason_notes
from countsig_hep.infer._route.solve import Solution, solve
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import Method, Methods, PrecisionTarget, ToySettings

CLS_ERROR = 0.05
# By default a CLs far below any level need not be as precise: its target widens below this value,
# up to this factor, and further to this share of ln CLs below it.
_SMALL_CLS, _MOST_WIDENING, _LOG_SHARE = 0.01, 4, 0.02
# Expected values may have this many times the error of the observed one.
_MEDIAN_ERROR, _BAND_ERROR = 1.5, 4


@dataclass(frozen=True, repr=False)
class Exclusion(Warned):
    """CLs of the signal at `poi`: `cls` = `clsb` / `clb`. These are None in a blind analysis.

    `expected` holds CLs without a signal from -2 to +2 sigma, in pyhf's order. `method` is
    "asymptotic", "rstar", "reference" or "toys"; `cls_error` is None unless it was sampled.
    `method_reason` says why it was used, and `expected_method` is that of `expected`, which differs
    only for a nominal expectation or a fragile result. If the result is `fragile`, `alternatives`
    has the observed CLs (the median if blind) by the methods that a `Significance` has. `ntoys`
    counts the toys that were fitted and `seed` repeats them; both are None if none ran.
    `expected_error` has the errors of `expected` if those were sampled, and is otherwise None.
    """

    poi: float
    cls: float | None
    cls_error: float | None
    clsb: float | None
    clb: float | None
    expected: tuple[float, ...]
    method: str
    warnings: tuple[Note, ...]
    method_reason: str = ""
    expected_method: str = ""
    fragile: bool = False
    alternatives: dict[str, float] | None = field(default=None, hash=False)
    seed: int | None = None
    ntoys: int | None = None
    expected_error: tuple[float, ...] | None = None

    def _notes(self) -> list[str]:
        return [*reason_notes(self.method_reason), *super()._notes()]

    def _tables(self) -> list[Rows]:
        rows: Rows = [("tested POI", self.poi)]
        if self.cls is not None:
            rows.append(("observed CLs", value_cell(self.cls, self.cls_error)))
            for title, tail in (("CLs+b", self.clsb), ("CLb", self.clb)):
                rows.append(
                    (title, rough_cell(tail) if tail and self.cls_error else value_cell(tail))
                )
        rows += expected_rows("CLs", self.expected, self.expected_error)
        return [[*rows, *method_rows(self, "CLs")]]


def cls_at(
    profile: Profile, poi: float, method: str, settings: ToySettings, blind: bool
) -> Exclusion:
    if poi == 0:
        return _without_signal(blind)
    require_feasible(profile, poi)
    question = Cls(profile, poi, all_curves(blind))
    return question.result(solve(question, method, settings))


def require_feasible(profile: Profile, poi: float) -> None:
    if not is_feasible(profile, poi):
        raise InputError(f"the model has a negative or undefined yield at POI = {poi:g}")


def _without_signal(blind: bool) -> Exclusion:
    """The two hypotheses are the same; the tails are pyhf's."""
    tail = None if blind else 0.5
    return Exclusion(
        poi=0.0,
        cls=None if blind else 1.0,
        cls_error=None,
        clsb=tail,
        clb=tail,
        expected=(1.0,) * 5,
        method="asymptotic",
        warnings=(),
        method_reason="At a POI of 0, CLs is 1 by any method.",
        expected_method="asymptotic",
    )


class Cls(ClsQuestion):
    """The values are CLs at `poi`, on each of the curves."""

    def __init__(
        self, profile: Profile, poi: float, curves: tuple[int, ...], methods: Methods | None = None
    ) -> None:
        super().__init__(profile, curves, methods)
        self.poi = poi
        self.noun = "expected CLs" if self.blind else "observed CLs"

    def ask(self, method: Method, settings: ToySettings) -> Answer:
        tails = [cls_tails(method, self.poi, curve) for curve in self.curves]
        logs = np.concatenate([each.log_cls for each in tails])
        log_errors = np.array([each.error for each in tails])
        targets = []
        for i, curve in enumerate(self.curves):
            allowed = _allowed_error(curve, logs[i], settings)
            targets.append(PrecisionTarget(log_errors[i], allowed, tails[i], essential=i == 0))

        notes = []
        if np.isinf(log_errors[0]):
            text = "No toy was as extreme as the data, so CLs is only an upper limit."
            notes.append(Note("no_toy_in_tail", text))
        cls = np.exp(logs)
        relative = np.hypot(log_errors, np.where(logs < 0, FIT_ERROR, 0))
        errors = relative * np.where(np.isinf(relative), 1, cls)
        return Answer(method, cls, errors, targets, notes)

    def result(self, solution: Solution) -> Exclusion:
        answer = solution.answer
        clsb, clb = (float(np.exp(tail.log_p[0])) for tail in answer.targets[0].tails)
        notes = self.band_order_notes(answer)
        if (
            not self.blind
            and clsb == clb == 1
            and answer.method.name not in ("asymptotic", "rstar")
        ):
            text = (
                f"CLs at {self.poi:g} is exactly 1, because the fitted POI is at least as large: "
                f"the statistic is then 0, which every outcome reaches. The asymptotic formulae "
                f"leave out that tie, and give 0.5 or more. Neither excludes the signal."
            )
            notes.append(Note("cls_is_one", text))
        return Exclusion(
            poi=self.poi,
            cls=None if self.blind else self.main_number(answer),
            cls_error=None if self.blind else answer.error(0),
            clsb=None if self.blind else clsb,
            clb=None if self.blind else clb,
            expected=self.bands(answer.values),
            expected_error=self.bands(answer.errors) if answer.of_rest.method.sampled else None,
            expected_method=answer.of_rest.method.name,
            **solution.fields(*notes, blind=self.blind),
        )

    def r_to_reach(self) -> float:
        return float(self.profile.r(np.array([self.poi]))[0])

    def caution(self, value: float, first_order: float) -> float:
        # In sigmas. Above 1/2, CLs is a matter of convention.
        z, first_z = -special.ndtri(np.clip([value, first_order], 1e-300, 0.5))
        return float(first_z - z) / FRAGILE_Z

    @cached_property
    def guarded_part(self) -> Question | None:
        return None if self.blind else Cls(self.profile, self.poi, self.curves[:1], self.methods)

    def for_model(self, model: Likelihood) -> Question:
        return Cls(self._profile_of(model), self.poi, self.curves[:1])


def _allowed_error(curve: int, log_cls: float, settings: ToySettings) -> float:
    """The error that ln CLs may have."""
    allowed = settings.target(CLS_ERROR)
    if settings.by_default or curve != OBSERVED:
        depth = np.log(_SMALL_CLS) - log_cls
        widening = np.exp(np.clip(depth / 4, 0, np.log(_MOST_WIDENING)))
        allowed = max(allowed * widening, _LOG_SHARE * depth)
    if curve == OBSERVED:
        return allowed
    return allowed * (_MEDIAN_ERROR if curve == MEDIAN else _BAND_ERROR)
