"""The upper limit: the POI beyond which CLs stays below the level, for each of the six curves.

The search runs on how many sigmas CLs lies above the level, which is nearly a straight line in the
POI. For a method other than first order it starts from rough first-order limits.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from countsig_hep.core import (
    Curve,
    Floats,
    Ints,
    Note,
    Rows,
    Warned,
    last_crossings,
    level_text,
    value_cell,
)
from countsig_hep.fit import Profile
from countsig_hep.infer._questions.cls import Exclusion
from countsig_hep.infer._questions.cls_curves import (
    BAND_NAMES,
    FIT_ERROR,
    MEDIAN,
    OBSERVED,
    ClsQuestion,
    all_curves,
    cls_tails,
    expected_rows,
    log_cls,
)
from countsig_hep.infer._questions.limit_scan import (
    Scan,
    scan_around,
    scan_at,
    scan_between,
    scan_of_guarded,
)
from countsig_hep.infer._questions.search import (
    is_far,
    look_alikes,
    poi_scale,
    require_room,
    root_error,
    sigmas_of,
    sigmas_per_log_p,
    signal_events,
    stays_allowed,
)
from countsig_hep.infer._route.fragility import caution_by_ratio
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.infer._route.rows import method_rows, reason_notes
from countsig_hep.infer._route.solve import Solution, solve
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import (
    ENSEMBLES,
    Anchor,
    EnsembleSearch,
    ExcessToys,
    Method,
    PrecisionTarget,
    Sum,
    ToySettings,
)

# The default relative errors: of the observed and the median limit, and of the bands.
_LIMIT_ERROR, _BAND_ERROR = 0.02, 0.05
# A band with a larger relative error gets a warning.
_ROUGH_BAND = 0.1
# The first POI values to try, in units of its scale. The last one looks for a later crossing.
_FIRST = np.array([0.6, 1.3, 2.2, 3.4, 5.5, 16])
# With an excess, these are also tried beyond the fitted POI.
_BEYOND_EXCESS = np.array([1.3, 3.4])
# Other methods start from the asymptotic limits, with this margin, and toys at so many points.
_MARGIN, _TOY_POINTS = 1.4, 14
# After a large excess, toys go at most this many times as far beyond the fitted POI as that limit.
_MARGIN_BEYOND_FIT = 2.2
# Toys are fitted within these factors of a limit. The data's rank among the toys moves with the
# POI, but a quantile's rank is fixed, so it needs a close node only where the ranking changes.
_OBSERVED_REACH, _MEDIAN_REACH, _BAND_REACH = 1.06, 1.25, 1.55


@dataclass(frozen=True, repr=False)
class Limit(Warned):
    """The upper limit on the POI, at which CLs falls to `level`; infinite if it never does.

    `observed` is None in a blind analysis. `expected` holds the limits without a signal from -2 to
    +2 sigma. The errors are None unless they were sampled. The other attributes are as for an
    `Exclusion`.
    """

    observed: float | None
    observed_error: float | None
    expected: tuple[float, ...]
    expected_error: tuple[float, ...] | None
    level: float
    method: str
    scan: Scan
    warnings: tuple[Note, ...]
    method_reason: str = ""
    expected_method: str = ""
    fragile: bool = False
    alternatives: dict[str, float] | None = field(default=None, hash=False)
    seed: int | None = None
    ntoys: int | None = None

    def _notes(self) -> list[str]:
        return [*reason_notes(self.method_reason), *super()._notes()]

    def _tables(self) -> list[Rows]:
        cl = level_text(self.level)
        rows: Rows = []
        if self.observed is None:
            rows.append(("confidence level", cl))
        else:
            observed = value_cell(self.observed, self.observed_error)
            rows.append((f"observed limit ({cl} CL)", observed))
        rows += expected_rows("limit", self.expected, self.expected_error)
        return [[*rows, *method_rows(self, "limit")]]


def median_error(result: Limit | Exclusion) -> float | None:
    return result.expected_error[2] if result.expected_error else None


def solve_limit(
    profile: Profile,
    level: float,
    method: str,
    settings: ToySettings,
    blind: bool,
    scan: Floats | None = None,
) -> Limit:
    question = UpperLimit(profile, level, all_curves(blind), scan)
    return question.result(solve(question, method, settings))


class UpperLimit(ClsQuestion):
    """The values are the limits of the curves."""

    def __init__(
        self,
        profile: Profile,
        level: float,
        curves: tuple[int, ...],
        scan: Floats | None = None,
        shown_at: Floats | None = None,
    ) -> None:
        """The result's scan is computed at the POI values `scan`, or interpolated to `shown_at`."""
        super().__init__(profile, curves, None)
        self.level = level
        self.noun = "expected limit" if self.blind else "observed limit"
        self._level_sigmas = float(sigmas_of(np.log(level)))
        self._scan = scan
        self._shown_at = shown_at
        self._scale = poi_scale(profile)
        require_room(profile, self._scale)
        self._look_alikes = look_alikes(profile, self._scale)

    def open_method(self, name: str, settings: ToySettings) -> Method:
        if name in ENSEMBLES:
            return EnsembleSearch(self.profile, name, settings, self.side)
        return super().open_method(name, settings)

    def ask(self, method: Method, settings: ToySettings) -> Answer:
        if isinstance(method, Sum):
            return self._summed(method)
        if isinstance(method, ExcessToys):
            found = self._search_apart(method)
        elif method.name == "asymptotic":
            found = self._search(method, self.curves, self._points_by_scale())
        else:
            guesses = self._plan(method, *self._range_by_first_order(self.curves))
            found = self._search(method, self.curves, guesses)
        limits = np.array([curve.root for curve in found])
        exists = np.isfinite(limits)
        if not method.sampled:
            # Fit at all roots in one batch, which costs no more than a fit at one.
            log_cls(method, limits[exists], np.array(self.curves)[exists])

        by_curve = [
            self._targets(method, settings, curve_id, curve)
            for curve_id, curve in zip(self.curves, found, strict=True)
        ]
        relative = [max(target.error for target in own) for own in by_curve]
        errors = np.hypot(relative, FIT_ERROR) * np.where(exists, limits, 0)
        main_targets = [own[0] for own in by_curve]
        step_targets = [target for own in by_curve for target in own[1:]]
        targets = [*main_targets, *step_targets, *self._scan_targets(method)]
        notes = [*self._missing(limits, main_targets), *self._rough_bands(limits, errors, settings)]
        return Answer(method, limits, errors, targets, notes, found)

    def _plan(self, method: Method, low: float, high: float, anchors: list[Anchor]) -> Floats:
        """The first POI values to try. Toys are told their range, so that one sample serves it."""
        method.plan_range(low, high, self.side, anchors)
        return np.geomspace(low, high, _TOY_POINTS if method.name == "toys" else _FIRST.size)

    def _search(self, method: Method, curves: tuple[int, ...], guesses: Floats) -> list[Curve]:
        """The limits of these curves, which are all computed at the same values of the POI."""
        curve_ids = np.array(curves)

        def above_level(poi: Floats, which: Ints) -> Floats:
            return self._level_sigmas - sigmas_of(log_cls(method, poi, curve_ids[which]))

        def far(poi: float, _which: int) -> bool:
            return is_far(self.profile, self._scale, poi)

        first = np.union1d(guesses, [0, *self._look_alikes])
        return last_crossings(above_level, [first] * len(curves), method.accuracy, far, "the limit")

    def _search_apart(self, method: ExcessToys) -> list[Curve]:
        """After a large excess, the observed limit and the expected ones each have their range."""
        observed, expected = self.curves[:1], self.curves[1:]
        poi_hat = self.profile.null.poi_hat
        low, high, anchors = self._range_by_first_order(observed)
        if anchors:
            # With many events, a margin that is a factor would span many sigmas.
            beyond_fit = max(anchors[0].poi - poi_hat, self._scale)
            high = min(high, poi_hat + _MARGIN_BEYOND_FIT * beyond_fit)
        else:
            high = _FIRST[-2] * poi_hat
        guesses = self._plan(method.for_observed, max(low, poi_hat), high, anchors)
        found = self._search(method, observed, guesses)
        if expected:
            guesses = self._plan(method.for_expected, *self._range_by_first_order(expected))
            found += self._search(method, expected, guesses)
        return found

    def _summed(self, method: Sum) -> Answer:
        curve_ids = np.array(self.curves)
        limits = method.limits(
            lambda poi: log_cls(method, poi, curve_ids), self.level, curve_ids.size
        )
        target = PrecisionTarget.exact(cls_tails(method, limits[0], curve_ids[0]))
        return Answer(method, limits, np.zeros(limits.size), [target])

    def _points_by_scale(self) -> Floats:
        """The first POI values to try, when nothing is known of the limits."""
        points = self._scale * _FIRST
        poi_hat = self.profile.null.poi_hat
        if poi_hat > self._scale:
            points = np.r_[points, poi_hat + self._scale * _BEYOND_EXCESS]
        return np.unique(points[points != poi_hat])

    def _range_by_first_order(self, curves: tuple[int, ...]) -> tuple[float, float, list[Anchor]]:
        """The ends of a range around the rough first-order limits, and an anchor at each."""
        anchors = [
            Anchor(limit, _reach(curve_id))
            for limit, curve_id in zip(self.rough_first_order.values, self.curves, strict=True)
            if np.isfinite(limit) and curve_id in curves
        ]
        expected_at = [anchor.poi for anchor in anchors] or self._scale * _FIRST[1:4]
        return min(expected_at) / _MARGIN, max(expected_at) * _MARGIN, anchors

    def _targets(
        self, method: Method, settings: ToySettings, curve_id: int, curve: Curve
    ) -> list[PrecisionTarget]:
        """One for each point that decides the curve's limit, with that limit's relative error."""
        exists = np.isfinite(curve.root)
        if exists and not method.sampled:
            return [PrecisionTarget.exact(cls_tails(method, curve.root, curve_id))]
        is_band = curve_id not in (OBSERVED, MEDIAN)
        allowed = settings.target(_BAND_ERROR if is_band else _LIMIT_ERROR)
        essential = not (is_band and settings.by_default)
        targets: list[PrecisionTarget] = []
        for poi in curve.deciding_points:
            tails = cls_tails(method, poi, curve_id)
            error = tails.error * sigmas_per_log_p(self._level_sigmas)
            if not exists:
                return [stays_allowed(curve, error, tails, _BAND_REACH)]
            if targets and np.isinf(error):
                continue  # Beyond the step no toy is as extreme, or a rate is negative.
            relative = root_error(curve, error) / poi
            if curve.root_is_unplanned:
                relative = max(relative, _error_by_mean_slope(curve, error))
            targets.append(PrecisionTarget(relative, allowed, tails, essential, _reach(curve_id)))
        return targets

    def _scan_targets(self, method: Method) -> list[PrecisionTarget]:
        """These ask for no precision, but get toys fitted near each POI that the user gave."""
        if self._scan is None or not method.sampled:
            return []
        targets = []
        for poi in self._scan[self._scan > 0]:
            tails = cls_tails(method, poi, self.curves[0])
            targets.append(PrecisionTarget(0.0, 1.0, tails, essential=False, reach=_BAND_REACH))
        return targets

    def result(self, solution: Solution) -> Limit:
        answer = solution.answer
        if answer.base:
            scan = scan_of_guarded(self._scan, answer, self.curves, self.level)
        elif self._scan is not None:
            scan = scan_at(self._scan, answer, self.curves, self.level)
        elif self._shown_at is not None:
            scan = scan_between(self._shown_at, answer, self.curves, self.level)
        else:
            scan = scan_around(answer, self.curves, self.level, _FIRST[-2] * self._scale)
        notes = [*self._below_no_events(answer), *self.band_order_notes(answer)]
        return Limit(
            observed=None if self.blind else self.main_number(answer),
            observed_error=None if self.blind else answer.error(0),
            expected=self.bands(answer.values),
            expected_error=self.bands(answer.errors) if answer.of_rest.method.sampled else None,
            level=self.level,
            scan=scan,
            expected_method=answer.of_rest.method.name,
            **solution.fields(*notes, blind=self.blind),
        )

    def r_to_reach(self) -> float:
        """Only a deficit puts the data far into a tail of CLs; an excess just moves the limit."""
        return min(self.profile.null.r, 0.0)

    def caution(self, value: float, first_order: float) -> float:
        return caution_by_ratio(value, first_order)

    @cached_property
    def guarded_part(self) -> Question | None:
        return None if self.blind else UpperLimit(self.profile, self.level, self.curves[:1])

    def for_model(self, model: Likelihood) -> Question:
        return UpperLimit(self._profile_of(model), self.level, self.curves[:1])

    def _missing(self, limits: Floats, targets: list[PrecisionTarget]) -> list[Note]:
        absent = np.flatnonzero(np.isinf(limits))
        if not absent.size:
            return []
        names = ["observed", *(f"expected {band}" for band in BAND_NAMES)]
        missing = [names[curve_id] for curve_id in sorted(self.curves[i] for i in absent)]
        text = (
            f"There is no {', no '.join(missing)} limit: CLs stays above {self.level:g} however "
            f"large the POI is. Nuisance parameters can absorb the signal or shrink it to nothing; "
            f"constrain them, or add a control region."
        )
        if any(targets[i].error > targets[i].allowed for i in absent):
            text += " Far out, CLs is within its error of the level, so a huge limit may exist."
        return [Note("no_limit", text)]

    def _rough_bands(self, limits: Floats, errors: Floats, settings: ToySettings) -> list[Note]:
        rough = [
            BAND_NAMES[curve_id - 1]
            for curve_id, limit, error in sorted(zip(self.curves, limits, errors, strict=True))
            if curve_id not in (OBSERVED, MEDIAN) and error > _ROUGH_BAND * limit
        ]
        text = (
            f"The expected limit at {' and '.join(rough)} is only rough, with an error of over "
            f"{_ROUGH_BAND:.0%}: CLs is nearly flat there, or moves in steps. For more toys, give "
            f"target_error (--target-error)."
        )
        return [Note("rough_band", text)] if rough and settings.by_default else []

    def _below_no_events(self, answer: Answer) -> list[Note]:
        """With no events and a certain signal, CLs is exp(-s), and no limit is lower than that."""
        limit = self.main_number(answer)
        has_events = self.profile.y[: self.model.bins][self.model.signal_bins].any()
        if self.blind or has_events or np.isinf(limit) or not answer.method.sampled:
            return []
        bound = -np.log(self.level)
        events = signal_events(self.profile, limit)
        if events * (1 + 3 * answer.errors[0] / limit) >= 0.99 * bound:
            return []
        text = (
            f"The limit of {events:.3g} events is below the {bound:.3g} that a count of 0 gives "
            f"for a certain signal. That is no fault: with an uncertain signal, the fit lowers its "
            f"efficiency, and the statistic then also depends on that efficiency's measurement."
        )
        return [Note("limit_below_zero_count", text)]


def _reach(curve: int) -> float:
    return {OBSERVED: _OBSERVED_REACH, MEDIAN: _MEDIAN_REACH}.get(curve, _BAND_REACH)


def _error_by_mean_slope(curve: Curve, error: float) -> float:
    """A root's relative error, from how long the curve takes for its last sigma.

    Far beyond the first-order limits a curve is flat, and its local slope is mostly noise.
    """
    start = curve.x[(curve.x > 0) & (curve.f < 1)][0]
    return float(min(error * np.log(curve.root / start), 1.0))
