"""The unified interval for the POI (Feldman and Cousins 1998).

The interval spans all values mu >= 0 that the two-sided test does not reject:

    P(|r(mu)| >= |observed r(mu)| | mu) > 1 - cl,

where the fitted POI has a floor of 0. Each end is searched for outwards from the fitted POI.
"""

from dataclasses import dataclass, field

import numpy as np

from countsig_hep.core import Curve, Floats, Note, Rows, Warned, level_text, value_cell
from countsig_hep.fit import Profile
from countsig_hep.infer._questions.fit_errors import (
    FIRST_DISTANCES,
    FitErrors,
    ProfileScan,
    profile_scan,
    search_outwards,
    uncertainty,
)
from countsig_hep.infer._questions.search import (
    look_alikes,
    poi_scale,
    require_room,
    root_error,
    sigmas_of,
    sigmas_per_log_p,
    stays_allowed,
)
from countsig_hep.infer._route.fragility import caution_by_ratio
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.infer._route.rows import method_rows, reason_notes
from countsig_hep.infer._route.solve import Solution
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import (
    Anchor,
    Method,
    PrecisionTarget,
    Side,
    Sum,
    Tail,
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
_BLIND = "The analysis is blind: these are the nominal Asimov data with the signal."


@dataclass(frozen=True, repr=False)
class Interval(Warned):
    """The fitted POI with its errors, and the unified interval from `low` to `high` at `cl`.

    -2 ln L has risen by 1 at `poi_hat - error_down` and at `poi_hat + error_up`. An end or an error
    that does not exist is infinite. The errors of the ends are None unless they were sampled. If
    the result is `fragile`, `alternatives` has the interval's length by three methods. `ntoys`
    counts the toys that were fitted and `seed` repeats them; both are None if none ran.
    """

    poi_hat: float
    error_down: float
    error_up: float
    low: float
    high: float
    low_error: float | None
    high_error: float | None
    cl: float
    method: str
    method_reason: str
    scan: ProfileScan
    poi_name: str
    blind: bool
    warnings: tuple[Note, ...]
    fragile: bool = False
    alternatives: dict[str, float] | None = field(default=None, hash=False)
    seed: int | None = None
    ntoys: int | None = None

    def _tables(self) -> list[Rows]:
        title = f"{level_text(1 - self.cl)} CL interval"
        rows: Rows = [
            (f"fitted {self.poi_name}", value_cell(self.poi_hat)),
            ("error down", value_cell(self.error_down)),
            ("error up", value_cell(self.error_up)),
            (f"{title}, low", value_cell(self.low, self.low_error or None)),
            (f"{title}, high", value_cell(self.high, self.high_error or None)),
        ]
        return [[*rows, *method_rows(self, "length")]]

    def _notes(self) -> list[str]:
        notes = [*reason_notes(self.method_reason), *super()._notes()]
        return [_BLIND, *notes] if self.blind else notes


class UnifiedInterval(Question):
    """The values are the upper and the lower end."""

    noun = "interval's length"
    side = Side.OUTSIDE

    def __init__(self, profile: Profile, cl: float) -> None:
        super().__init__(profile)
        self.cl = cl
        self._level_sigmas = float(sigmas_of(np.log1p(-cl)))
        self._centre = profile.null.poi_hat
        self._scale = poi_scale(profile)
        require_room(profile, self._scale)
        self._look_alikes = look_alikes(profile, self._scale) - self._centre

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
        if method.sampled:
            accuracy = accuracy._replace(probes=_PROBES, probe_spacing=_PROBE_SPACING)
        downwards, upwards = self._plan_search(method)
        first = [
            np.union1d(downwards, -self._look_alikes[self._look_alikes < 0]),
            np.union1d(upwards, self._look_alikes[self._look_alikes > 0]),
        ]
        below, above = search_outwards(self.profile, above_level, first, accuracy, lowest=0.0)
        high = centre + above.root
        low = max(centre - below.root, 0.0)

        length = high - low if np.isfinite(high) else 2 * centre + self._scale
        high_error, high_targets = self._error_of_end(method, settings, above, +1, length)
        low_error, low_targets = self._error_of_end(method, settings, below, -1, length)
        return Answer(
            method,
            values=np.array([high, low]),
            errors=np.array([high_error, low_error]),
            targets=[*high_targets, *low_targets],
            notes=self._open_ends(high, low),
        )

    def _tail(self, method: Method, poi: Floats) -> Tail:
        return method.tail(poi, method.observed(poi), self.side)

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
        # With few events the first-order ends can be far too close.
        down, up = _MARGIN * np.maximum([centre - low, high - centre], self._scale / 2)
        top = centre + up
        bottom = centre - down if centre - down > top / 10 else 0.0
        method.plan_range(bottom, top, self.side, [Anchor(low, _REACH), Anchor(high, _REACH)])
        points = _TOY_POINTS if method.sampled else _RSTAR_POINTS
        # The last point must lie within that range, whatever the rounding.
        shares = np.linspace(0, 1 - 1e-9, 1 + points)[1:]
        return down * shares, up * shares

    def _error_of_end(
        self, method: Method, settings: ToySettings, curve: Curve, sign: int, length: float
    ) -> tuple[float, list[PrecisionTarget]]:
        """Its error, and a target for each point that decides it."""
        worst = 0.0
        targets = []
        for distance in curve.deciding_points:
            poi = max(self._centre + sign * distance, 0.0)
            if poi == self._centre == 0:
                continue
            tail = self._tail(method, np.array([poi]))
            error = sigmas_per_log_p(self._level_sigmas) * error_of(tail.log_p_influence(0))
            reach = 1 + (_REACH - 1) * length / max(poi, length / 4)
            if np.isinf(curve.root):
                targets.append(stays_allowed(curve, error, [tail], reach))
            elif np.isfinite(error) or distance == curve.deciding_points[0]:
                end_error = root_error(curve, error)
                worst = max(worst, end_error)
                share = end_error / length if length else 0.0
                allowed = settings.target(_END_ERROR)
                targets.append(PrecisionTarget(share, allowed, [tail], reach=reach))
        return worst, targets

    def result(self, solution: Solution, errors: FitErrors, blind: bool) -> Interval:
        answer = solution.answer
        unfloored = self.profile.unfloored
        pars = self.model.pars
        return Interval(
            poi_hat=unfloored.null.poi_hat,
            error_down=errors.down,
            error_up=errors.up,
            low=float(answer.values[1]),
            high=float(answer.values[0]),
            low_error=answer.error(1),
            high_error=answer.error(0),
            cl=self.cl,
            scan=profile_scan(unfloored, errors, answer.values),
            poi_name=pars.names[pars.poi],
            blind=blind,
            **solution.fields(blind=blind),
        )

    def r_to_reach(self) -> float:
        """The ends lie at a moderate r, however large an excess is."""
        return self._level_sigmas

    def main_number(self, answer: Answer) -> float:
        return float(answer.values[0] - answer.values[1])

    def caution(self, value: float, first_order: float) -> float:
        return caution_by_ratio(value, first_order)

    def for_model(self, model: Likelihood) -> Question:
        return UnifiedInterval(Profile.of(model, self.profile.y, 0.0), self.cl)

    def _open_ends(self, high: float, low: float) -> list[Note]:
        notes = []
        if low == 0:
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
        return notes
