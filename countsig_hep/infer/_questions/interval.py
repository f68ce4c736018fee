"""The unified interval for the POI (Feldman and Cousins 1998).

The interval spans all values mu that the two-sided test does not reject:

    P(|r(mu)| >= |observed r(mu)| | mu) > 1 - cl,

where mu and the fitted POI have a floor of 0, or none. Each end is searched for outwards from the
fitted POI.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from countsig_hep.core import Curve, FitError, Floats, Note
from countsig_hep.fit import Profile, ShiftedProfile, fit_notes, fit_pair, widened_bound_notes
from countsig_hep.infer._questions.fit_errors import (
    FIRST_DISTANCES,
    FitErrors,
    profile_scan,
    search_outwards,
    uncertainty,
)
from countsig_hep.infer._questions.interval_result import Interval
from countsig_hep.infer._questions.search import (
    fit_edges_of_plateau,
    look_alikes,
    poi_scale,
    require_room,
    root_error,
    sigmas_of,
    sigmas_per_log_p,
    stays_allowed,
)
from countsig_hep.infer._questions.zero_check import contradiction_with_z
from countsig_hep.infer._route.answer import METHOD_NAMES
from countsig_hep.infer._route.fragility import FRAGILE_Z, caution_by_ratio
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.infer._route.solve import Solution
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import (
    ENSEMBLES,
    Anchor,
    Asymptotic,
    EnsembleSearch,
    Method,
    Methods,
    PrecisionTarget,
    Side,
    Sum,
    Tail,
    Toys,
    ToySettings,
    error_of,
)

# The default error of each end, as a share of the interval's length.
_END_ERROR = 0.02
# Other methods start from the asymptotic ends, out to this factor: toys at so many points, and r*.
_MARGIN, _TOY_POINTS, _RSTAR_POINTS = 1.8, 12, 4
# Toys are fitted this close to an end, as a factor on the interval's length.
_REACH = 1.06
# With few events p is saw-toothed, so toys look beyond an end at so many points, so far apart.
_PROBES, _PROBE_SPACING = 12, 0.025
_HIGH, _LOW = 0, 1
# Toys cannot rightly make an interval so many times shorter than first order does.
_MOST_SHRINKING = 1000
# The lower end is fragile at this share of the shift that makes a Z so. Near 0 the test is
# one-sided, with smaller shifts in two-sided sigmas, and a fragile Z must not leave it unmarked.
_LOW_END_SHARE = 0.75
# Without a floor, toys start so many times as far below the fitted POI as first order ends.
_TOY_DEPTH = 4.0


def interval_profile(model: Likelihood, y: Floats, allow_negative: bool) -> Profile:
    """The profile of the data, with the floor that its POI has."""
    pars = model.pars
    is_constrained = model.width[pars.poi] > 0
    has_negative_side = pars.lower[pars.poi] < 0
    if not ((allow_negative or is_constrained) and has_negative_side):
        return Profile.of(model, y, floor=0.0)
    if is_constrained:
        # A factor such as the luminosity cannot be 0, so its nominal value is tested instead.
        return Profile(fit_pair(model, y, float(pars.init[pars.poi])))
    return Profile.of(model, y, floor=-np.inf)


class UnifiedInterval(Question):
    """The values are the upper and the lower end."""

    noun = "interval's length"
    side = Side.OUTSIDE
    guarded_index = _LOW

    def __init__(self, profile: Profile, cl: float, blind: bool = False) -> None:
        self._blind = blind
        self._floored = profile.floor == 0
        super().__init__(profile, Methods(profile, closed_formulae=self._floored))
        self.cl = cl
        self._level_sigmas = float(sigmas_of(np.log1p(-cl)))
        self._centre = profile.null.poi_hat
        self._scale = poi_scale(profile)
        alike = look_alikes(profile, self._scale)
        if self._floored:
            require_room(profile, self._scale)
        else:
            alike = np.r_[alike, look_alikes(profile, -self._scale)]
        self._look_alikes = alike - self._centre

    def open_method(self, name: str, settings: ToySettings) -> Method:
        if name == "toys" and not self._floored:
            return Toys(ShiftedProfile(self.profile, self._toy_origin), settings)
        if name in ENSEMBLES:
            return EnsembleSearch(self.profile, name, settings, self.side)
        return super().open_method(name, settings)

    @cached_property
    def _toy_origin(self) -> float:
        """The lowest value that toys test if there is no floor."""
        low = self.rough_first_order.values[1]
        if np.isinf(low):
            low = self._centre - uncertainty(self.profile) * FIRST_DISTANCES[-1]
        origin = self._centre - _TOY_DEPTH * max(self._centre - low, self._scale / 2)
        if self._is_feasible(origin):
            return float(origin)
        return self.profile.edge_between(self._centre, origin)

    def _is_feasible(self, poi: float) -> bool:
        return bool(self.profile.feasible(np.array([poi]))[0])

    def _lowest(self, method: Method) -> float:
        """The lowest value that the method can test."""
        return method.profile.origin if method.name == "toys" else self.profile.floor

    def ask(self, method: Method, settings: ToySettings) -> Answer:
        if isinstance(method, Sum):
            return self._summed(method)
        centre = self._centre

        def above_level(poi: Floats) -> Floats:
            log_p = np.zeros(poi.size)
            away = poi != centre
            if away.any():
                log_p[away] = self._tail(method, poi[away]).log_p
            return self._level_sigmas - sigmas_of(log_p)

        accuracy = method.accuracy
        if method.name == "toys":
            accuracy = accuracy._replace(probes=_PROBES, probe_spacing=_PROBE_SPACING)
        downwards, upwards = self._plan_search(method)
        first = [
            np.union1d(downwards, -self._look_alikes[self._look_alikes < 0]),
            np.union1d(upwards, self._look_alikes[self._look_alikes > 0]),
        ]
        lowest = self._lowest(method)
        below, above = search_outwards(self.profile, above_level, first, accuracy, lowest)
        high = centre + above.root
        low = max(centre - below.root, lowest)
        if low == lowest > self.profile.floor:
            low = self._end_beyond_toys()

        length = high - low if np.isfinite(high - low) else 2 * abs(centre) + self._scale
        high_error, high_targets = self._error_of_end(method, settings, above, +1, length)
        low_error, low_targets = self._error_of_end(method, settings, below, -1, length)
        if method.name in ENSEMBLES:
            # They are asked only for the lower end.
            high_targets = []
        return Answer(
            method,
            values=np.array([high, low]),
            errors=np.array([high_error, low_error]),
            targets=[*high_targets, *low_targets],
            notes=self._open_ends(high, low),
        )

    def _tail(self, method: Method, poi: Floats) -> Tail:
        tested = poi - method.profile.origin
        return method.tail(tested, method.observed(tested), self.side)

    def _end_beyond_toys(self) -> float:
        """The lower end, if toys accept the lowest value that they test."""
        origin = self._toy_origin
        is_edge = not self._is_feasible(origin - self._scale / 100)
        if is_edge:
            return origin
        if np.isinf(self.rough_first_order.values[1]):
            return -np.inf
        raise FitError(
            f"the interval's lower end was not found: toys accept all values down to {origin:.3g}, "
            f"far beyond the asymptotic end"
        )

    def _summed(self, method: Sum) -> Answer:
        low, high = method.interval(self.cl)
        target = PrecisionTarget.exact([self._tail(method, np.array([high]))])
        ends = np.array([high, low])
        return Answer(method, ends, np.zeros(2), [target], self._open_ends(high, low))

    def _plan_search(self, method: Method) -> tuple[Floats, Floats]:
        """The first distances to try, down and up. Toys are told the range that they must serve."""
        if method.name == "asymptotic":
            distances = uncertainty(self.profile) * max(self._level_sigmas, 1) * FIRST_DISTANCES
            return distances, distances
        centre = self._centre
        high, low = self.rough_first_order.values
        if np.isinf(high):
            high = centre + uncertainty(self.profile) * FIRST_DISTANCES[-1]
        lowest = self._lowest(method)
        if np.isinf(low):
            low = max(centre - uncertainty(self.profile) * FIRST_DISTANCES[-1], lowest)
        # With few events the first-order ends can be far too close.
        down, up = _MARGIN * np.maximum([centre - low, high - centre], self._scale / 2)
        origin = method.profile.origin
        top = centre + up - origin
        bottom = centre - down - origin
        if bottom <= top / 10:
            bottom = 0.0
        anchors = [Anchor(max(end - origin, 0.0), _REACH) for end in (low, high)]
        if method.name == "toys" and not method.ntoys:
            fit_edges_of_plateau(method.profile, self._scale)
        method.plan_range(bottom, top, self.side, anchors)
        points = _TOY_POINTS if method.name == "toys" else _RSTAR_POINTS
        # The last point must lie within that range, whatever the rounding.
        shares = np.linspace(0, 1 - 1e-9, 1 + points)[1:]
        return down * shares, up * shares

    def _error_of_end(
        self, method: Method, settings: ToySettings, curve: Curve, sign: int, length: float
    ) -> tuple[float, list[PrecisionTarget]]:
        """Its error, and a target for each point that decides it."""
        worst = 0.0
        targets = []
        lowest = self._lowest(method)
        for distance in curve.deciding_points:
            poi = max(self._centre + sign * distance, lowest)
            if poi == self._centre == lowest:
                continue
            tail = self._tail(method, np.array([poi]))
            error = sigmas_per_log_p(self._level_sigmas) * error_of(tail.log_p_influence(0))
            reach = 1 + (_REACH - 1) * length / max(poi - method.profile.origin, length / 4)
            if np.isinf(curve.root):
                targets.append(stays_allowed(curve, error, [tail], reach))
            elif np.isfinite(error) or distance == curve.deciding_points[0]:
                end_error = root_error(curve, error)
                worst = max(worst, end_error)
                share = end_error / length if length else 0.0
                allowed = settings.target(_END_ERROR)
                targets.append(PrecisionTarget(share, allowed, [tail], reach=reach))
        return worst, targets

    def result(self, solution: Solution, errors: FitErrors) -> Interval:
        answer = solution.answer
        unfloored = self.profile.unfloored
        pars = self.model.pars
        interval = Interval(
            poi_hat=unfloored.null.poi_hat,
            error_down=errors.down,
            error_up=errors.up,
            low=float(answer.values[1]),
            high=float(answer.values[0]),
            low_error=answer.error(1),
            high_error=answer.of_rest.error(0),
            cl=self.cl,
            scan=profile_scan(unfloored, errors, answer.values, self.profile.floor),
            poi_name=pars.names[pars.poi],
            blind=self._blind,
            **solution.fields(*self._far_too_short(answer), blind=self._blind),
        )
        return replace(interval, warnings=(*interval.warnings, *errors.notes))

    def contradiction(self, answer: Answer, settings: ToySettings) -> Note | None:
        # Without a floor the test at 0 is two-sided, and Z does not decide it.
        # The other ensembles only ever lower the end, and so cannot exclude 0.
        if not self._floored or answer.method.name in ENSEMBLES:
            return None
        return contradiction_with_z(answer, self.cl, settings)

    def fit_notes(self, answer: Answer) -> list[Note]:
        """The warnings on the free fit, and on those at the ends. One at 0 may be far off."""
        profile = self.profile
        null = profile.null
        pairs = [replace(null, poi=null.poi_hat, tested=null.free, notes=null.free_notes)]
        origin = answer.method.profile.origin
        main = answer.targets[0].anchor.poi + origin
        if self._is_feasible(main):
            pairs.append(profile.pair(main))
        low = answer.values[1]
        if np.isfinite(low):
            # A fit that the search has made already will do.
            near_low = profile.nearest(np.array([low]))
            at_low = replace(pairs[0], poi=float(near_low[0]), tested=profile.fits(near_low))
            pairs.append(null if low == null.poi else at_low)
        notes = [note for pair in pairs for note in fit_notes(pair)]
        points = np.hstack([pair.points for pair in pairs])
        return [*self.model.warnings, *notes, *widened_bound_notes(self.model, points)]

    def r_to_reach(self) -> float:
        """The ends lie at a moderate r, however large an excess is."""
        return self._level_sigmas

    def main_number(self, answer: Answer) -> float:
        return float(answer.values[0] - answer.values[1])

    def caution(self, value: float, first_order: float) -> float:
        return caution_by_ratio(value, first_order)

    def toys_caution(self, toys: Answer, first_order: Answer) -> float:
        """By the upper end, since the lower one is guarded."""
        reaches = (answer.values[_HIGH] - self._centre for answer in (toys, first_order))
        return self.caution(*reaches)

    def corrections(self, answer: Answer, first_order: Answer) -> Floats:
        """Of the lower end and the upper one, in sigmas of their tests, and of the length."""
        low, high = (self._end_beyond_first_order(answer.values[end]) for end in (_LOW, _HIGH))
        length = self.caution(self.main_number(answer), self.main_number(first_order))
        return np.array([low / (_LOW_END_SHARE * FRAGILE_Z), high / FRAGILE_Z, length])

    def _end_beyond_first_order(self, end: float) -> float:
        """By how many sigmas first order would reject this end."""
        if np.isinf(end) or end == self._centre:
            return 0.0
        log_p = self._tail(Asymptotic(self.profile), np.array([end])).log_p
        sigmas = float(np.nan_to_num(sigmas_of(log_p)[0] - self._level_sigmas, posinf=0))
        # An end on the floor could have gone further.
        return max(sigmas, 0.0) if end == self.profile.floor else sigmas

    def in_brief(self, answer: Answer) -> str:
        high, low = answer.values
        return f"{low:.3g} to {high:.3g}"

    def to_quote(self, answer: Answer) -> str:
        high, low = answer.values
        for_low = METHOD_NAMES[answer.method.name]
        for_high = METHOD_NAMES[answer.of_rest.method.name]
        return f"the lower end {low:.3g}, by {for_low}, and the upper end {high:.3g}, by {for_high}"

    @cached_property
    def guarded_part(self) -> Question | None:
        return None if self._blind else self

    def guarded_poi(self, answer: Answer) -> float:
        return float(answer.values[_LOW])

    def for_model(self, model: Likelihood) -> Question:
        return UnifiedInterval(interval_profile(model, self.profile.y, not self._floored), self.cl)

    def _far_too_short(self, answer: Answer) -> list[Note]:
        """Where the likelihood is nearly level, a small error in the toys' r moves the ends far."""
        if not answer.method.sampled:
            return []
        length = self.main_number(answer)
        first_order = self.main_number(self.rough_first_order)
        if not _MOST_SHRINKING * length < first_order < np.inf:
            return []
        text = (
            f"The interval by toys is {length:.3g} long, the asymptotic one {first_order:.3g}. "
            f"The "
            f"likelihood is nearly level, so do not quote either. Look for a constraint that is "
            f"wider than 100%, or a parameter that nothing constrains."
        )
        return [Note("far_from_first_order", text)]

    def _open_ends(self, high: float, low: float) -> list[Note]:
        notes = []
        if low == 0 and self._floored:
            text = (
                f"The {100 * self.cl:g}% interval reaches 0, so at this level the data do not show "
                f"a signal, and the upper end acts as a limit. It is no CLs limit."
            )
            notes.append(Note("interval_reaches_zero", text))
        if np.isinf(high):
            text = (
                "The interval has no upper end: nuisance parameters can absorb a signal of any "
                "size, or shrink it to nothing. Constrain them, or add a control region."
            )
            notes.append(Note("no_upper_end", text))
        if np.isinf(low):
            text = (
                "The interval has no lower end: nuisance parameters can make up for a negative "
                "signal of any size. Constrain them, or add a control region."
            )
            notes.append(Note("no_lower_end", text))
        return notes
