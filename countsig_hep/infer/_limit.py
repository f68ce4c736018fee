"""The upper limit: the POI beyond which CLs stays below the level, for each of the six curves."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from countsig_hep.core import Curve, Floats, Ints, Note, last_crossings
from countsig_hep.fit import Profile
from countsig_hep.infer._cls import FIT_ERROR, MEDIAN, OBSERVED, ClsQuestion, cls_tails, log_cls
from countsig_hep.infer._limit_results import BAND_NAMES, Limit, Scan
from countsig_hep.infer._question import Answer, Question
from countsig_hep.infer._route import Settled
from countsig_hep.infer._search import (
    is_far,
    log_p_of,
    look_alikes,
    poi_scale,
    require_room,
    root_error,
    sigmas_of,
    sigmas_per_log_p,
    signal_events,
)
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import Anchor, Method, PrecisionTarget, ToySettings

# The default relative errors: of the observed and the median limit, and of the bands.
_LIMIT_ERROR, _BAND_ERROR = 0.02, 0.05
# A band with a larger relative error gets a warning.
_ROUGH_BAND = 0.1
# A limit is fragile if its shift is a factor over this.
FRAGILE_RATIO = 1.15
# The first POI values to try, in units of its scale. The last one looks for a later crossing.
_FIRST = np.array([0.6, 1.3, 2.2, 3.4, 5.5, 16])
# Other methods start from the asymptotic limits, with this margin, and toys at so many points.
_MARGIN, _TOY_POINTS = 1.4, 14
# Toys are fitted within these factors of a limit. The data's rank among the toys moves with the
# POI, but a quantile's rank is fixed, so it needs a close node only where the ranking changes.
_OBSERVED_REACH, _MEDIAN_REACH, _BAND_REACH = 1.06, 1.25, 1.55
_SCAN_POINTS = 61


class UpperLimit(ClsQuestion):
    def __init__(
        self, profile: Profile, level: float, curves: tuple[int, ...], scan: Floats | None = None
    ) -> None:
        """The result's scan is at the POI values `scan`, if they are given."""
        super().__init__(profile, curves, None)
        self.level, self.noun = level, "expected limit" if self.blind else "observed limit"
        self._scale, self._scan = poi_scale(profile), scan
        require_room(profile, self._scale)
        self._look_alikes = look_alikes(profile, self._scale)
        self._cut = float(sigmas_of(np.log(level)))

    @property
    def size(self) -> float:
        """Only a deficit puts the data far into a tail of CLs; an excess just moves the limit."""
        return min(self.profile.null.r, 0.0)

    def _first_points(self, method: Method) -> Floats:
        poi_hat = max(self.profile.null.poi_hat, 0)
        points = np.r_[
            self._scale * _FIRST, poi_hat + self._scale * _FIRST[1:5:2] * (poi_hat > self._scale)
        ]
        if method.name == "asymptotic":
            return np.unique(points[points != poi_hat])
        guesses = zip(self.guess.values, self.curves, strict=True)
        anchors = [Anchor(poi, _reach(number)) for poi, number in guesses if np.isfinite(poi)]
        rough = [anchor.poi for anchor in anchors] or points[1:4]
        low, high = min(rough) / _MARGIN, max(rough) * _MARGIN
        method.plan_range(low, high, self.side, anchors)
        return np.geomspace(low, high, _TOY_POINTS if method.sampled else _FIRST.size)

    def ask(self, method: Method, options: ToySettings) -> Answer:
        numbers = np.array(self.curves)

        def allowed(poi: Floats, which: Ints) -> Floats:
            return self._cut - sigmas_of(log_cls(method, poi, numbers[which]))

        def far(poi: float, _curve: int) -> bool:
            return is_far(self.profile, self._scale, poi)

        first = [np.union1d(self._first_points(method), [0, *self._look_alikes])] * numbers.size
        curves = last_crossings(allowed, first, method.accuracy, far, "the limit")
        limits = np.array([curve.root for curve in curves])
        if not method.sampled:
            # The fits at all roots cost no more than those at one.
            allowed(limits[np.isfinite(limits)], np.flatnonzero(np.isfinite(limits)))
        groups = [
            self._needs(method, options, first[0][-1], *each)
            for each in zip(self.curves, curves, strict=True)
        ]
        needs = [group[0] for group in groups] + [need for group in groups for need in group[1:]]
        relative = np.hypot([max(need.error for need in group) for group in groups], FIT_ERROR)
        errors = relative * np.where(np.isinf(limits), 0, limits)
        for poi in () if self._scan is None or not method.sampled else self._scan[self._scan > 0]:
            tails = cls_tails(method, np.array([poi]), numbers[:1])
            needs.append(PrecisionTarget(0.0, 1.0, tails, False, _BAND_REACH))
        notes = [*self._missing(limits, needs), *self._rough_bands(limits, errors, options)]
        return Answer(method, limits, errors, needs, notes, curves)

    def _needs(
        self, method: Method, options: ToySettings, planned: float, number: int, curve: Curve
    ) -> list[PrecisionTarget]:
        """The search was `planned` to end at that POI."""
        exists, main = np.isfinite(curve.root), number in (OBSERVED, MEDIAN)
        target = options.target(_LIMIT_ERROR if main else _BAND_ERROR)
        needs: list[PrecisionTarget] = []
        for poi in curve.witnesses if method.sampled or not exists else [curve.root]:
            tails = cls_tails(method, np.array([poi]), np.array([number]))
            error = tails.error * sigmas_per_log_p(self._cut)
            if needs and np.isinf(error):
                continue  # Beyond the step no toy is as extreme, or a rate is negative.
            if exists:
                relative, essential = root_error(curve, error) / poi, main or not options.by_default
                if method.sampled and poi > planned:
                    relative = max(relative, _error_by_mean_slope(curve, error))
                needs.append(PrecisionTarget(relative, target, tails, essential, _reach(number)))
            else:
                # CLs must be seen to stay above the level.
                needs.append(
                    PrecisionTarget(min(error, 1.0), curve.f[-1] / 2, tails, False, _BAND_REACH)
                )
        return needs

    def _missing(self, limits: Floats, needs: list[PrecisionTarget]) -> list[Note]:
        names = ["observed", *(f"expected {band}" for band in BAND_NAMES)]
        missing = [names[i] for i in sorted(np.array(self.curves)[np.isinf(limits)])]
        text = (
            f"There is no {', no '.join(missing)} limit: CLs stays above {self.level:g} however "
            f"large the POI is. Nuisance parameters can absorb the signal or shrink it to nothing; "
            f"constrain them, or add a control region."
        )
        if any(
            np.isinf(x) and need.error > need.allowed
            for x, need in zip(limits, needs, strict=False)
        ):
            text += " Far out, CLs is within its error of the level, so a huge limit may exist."
        return [Note("no_limit", text)] if missing else []

    def _rough_bands(self, limits: Floats, errors: Floats, options: ToySettings) -> list[Note]:
        rough = [
            BAND_NAMES[number - 1]
            for number, limit, error in sorted(zip(self.curves, limits, errors, strict=True))
            if number not in (OBSERVED, MEDIAN) and error > _ROUGH_BAND * limit
        ]
        text = (
            f"The expected limit at {' and '.join(rough)} is only rough, with an error of over "
            f"{_ROUGH_BAND:.0%}: CLs is nearly flat there, or moves in steps. For more toys, give "
            f"target_error (--target-error)."
        )
        return [Note("rough_band", text)] if rough and options.by_default else []

    def correction(self, value: float, first_order: float) -> float:
        return log_ratio(value, first_order)

    def about(self, model: Likelihood) -> Question:
        return UpperLimit(self._profile_of(model), self.level, self.curves[:1])

    def result(self, settled: Settled) -> Limit:
        answer = settled.answer
        return Limit(
            observed=None if self.blind else self.headline(answer),
            observed_error=None if self.blind else answer.error(0),
            expected=self.bands(answer.values),
            expected_error=self.bands(answer.errors) if answer.method.sampled else None,
            level=self.level,
            scan=self._curves_for_plot(answer),
            expected_method=answer.method.name,
            **settled.fields(*self._below_no_events(answer), blind=self.blind),
        )

    def _below_no_events(self, answer: Answer) -> list[Note]:
        """With no events and a certain signal, CLs is exp(-s), and no limit is lower than that."""
        limit, bound = self.headline(answer), -np.log(self.level)
        if (
            self.blind
            or np.isinf(limit)
            or self.profile.y[: self.model.bins][self.model.signal_bins].any()
        ):
            return []
        events = signal_events(self.profile, limit)
        if (
            answer.method.name != "toys"
            or events * (1 + 3 * answer.errors[0] / limit) >= 0.99 * bound
        ):
            return []
        text = (
            f"The limit of {events:.3g} events is below the {bound:.3g} that a count of 0 gives "
            f"for a certain signal. That is no fault: with an uncertain signal, the fit lowers its "
            f"efficiency, and the statistic then also depends on that efficiency's measurement."
        )
        return [Note("limit_below_zero_count", text)]

    def _curves_for_plot(self, answer: Answer) -> Scan:
        method, known = answer.method, answer.curves[0].x
        finite = answer.values[np.isfinite(answer.values)]
        end = min(1.25 * finite.max(), known[-1]) if finite.size else _FIRST[-2] * self._scale
        poi = np.linspace(0, end, _SCAN_POINTS)
        if self._scan is not None:
            poi = self._scan
        elif method.sampled:
            poi = known[(known > 0) & (known <= max(_MARGIN * end, known[2]))]
        if self._scan is None and method.accuracy.shared and not method.sampled:
            # Each point would cost fits, and these curves are smooth.
            sigmas = [np.minimum(self._cut - curve.f, 1e3) for curve in answer.curves]
            logs = log_p_of(PchipInterpolator(known, sigmas, axis=1)(poi))
        else:
            grids = np.meshgrid(poi, self.curves)
            logs = log_cls(method, grids[0].ravel(), grids[1].ravel()).reshape(grids[0].shape)
        cls = dict(zip(self.curves, map(tuple, np.exp(logs).tolist()), strict=True))
        return Scan(tuple(poi.tolist()), cls.get(OBSERVED), tuple(cls[i] for i in range(1, 6)))


def _reach(curve: int) -> float:
    return {OBSERVED: _OBSERVED_REACH, MEDIAN: _MEDIAN_REACH}.get(curve, _BAND_REACH)


def _error_by_mean_slope(curve: Curve, error: float) -> float:
    """A root's relative error, from how long the curve takes for its last sigma.

    Far beyond the first-order limits a curve is flat, and its local slope is mostly noise.
    """
    start = curve.x[(curve.x > 0) & (curve.f < 1)][0]
    return float(min(error * np.log(curve.root / start), 1.0))


def log_ratio(value: float, first_order: float) -> float:
    """The correction to a limit or a length; it is large if only one of the two exists."""
    if value == first_order:
        return 0.0
    with np.errstate(divide="ignore"):
        return float(np.clip(np.log(value) - np.log(first_order), -10, 10) / np.log(FRAGILE_RATIO))
