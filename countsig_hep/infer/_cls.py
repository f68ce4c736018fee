"""CLs at one value of the POI (Read 2002), observed and expected.

    CLs(mu) = P(r(mu) <= t | mu) / P(r(mu) <= t | 0)

The threshold t is the data's own r, or a quantile of the outcomes without a signal. Six curves
follow: the observed one is number 0, and the expected ones from -2 to +2 sigma are 1 to 5.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Ints, Note
from countsig_hep.counting import BAND_SIGMAS, LogCls
from countsig_hep.fit import Profile
from countsig_hep.infer._limit_results import Exclusion
from countsig_hep.infer._question import Answer, Question
from countsig_hep.infer._route import Settled
from countsig_hep.infer._search import poi_scale
from countsig_hep.infer._significance import FRAGILE_Z
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import Method, PrecisionTarget, RStar, Side, Tail, ToySettings, error_of

CLS_ERROR = 0.05
OBSERVED, MEDIAN, CURVES = 0, 3, 6
# By default a CLs far below any level need not be as precise: its target widens below this value,
# up to this factor, and further to this share of ln CLs below it.
_SMALL_CLS, _MOST_WIDENING, _LOG_SHARE = 0.01, 4, 0.02
# Expected values have no stated error. They may have this many times that of the observed one.
_MEDIAN_ERROR, _BAND_ERROR = 1.5, 4
# Ties can make the sampling exact; the relative error from the fits' tolerance remains.
FIT_ERROR = 0.0015
# Where a test must show some power, in units of the POI's scale.
_POWER_AT = (5.5, 16, 1000)


class Tails(NamedTuple):
    """CLs+b and CLb."""

    signal: Tail
    background: Tail

    @property
    def log_cls(self) -> Floats:
        return LogCls(self.signal.log_p, self.background.log_p).ratio

    @property
    def error(self) -> float:
        """That of ln CLs, for the first entry."""
        with np.errstate(invalid="ignore"):
            return error_of(self.signal.log_p_influence(0) - self.background.log_p_influence(0))


def cls_tails(method: Method, poi: Floats, curve: Ints) -> Tails:
    """The entries are either all observed or all expected."""
    if curve[0] == OBSERVED:
        threshold = method.observed(poi)
    else:
        threshold = method.quantile(poi, np.array(BAND_SIGMAS, dtype=float)[curve - 1])
    threshold = method.one_sided(threshold)
    return Tails(*(method.tail(truth, threshold, Side.BELOW) for truth in (poi, 0 * poi)))


def log_cls(method: Method, poi: Floats, curve: Ints) -> Floats:
    out = np.zeros(poi.size)
    for chosen in ((curve == OBSERVED) & (poi > 0), (curve != OBSERVED) & (poi > 0)):
        if chosen.any():
            out[chosen] = cls_tails(method, poi[chosen], curve[chosen]).log_cls
    return out


class ClsQuestion(Question):
    """A question with one value for each of its `curves`, of which the first is the headline."""

    side = Side.BELOW

    def __init__(self, profile: Profile, curves: tuple[int, ...], rstar: RStar | None) -> None:
        super().__init__(profile, rstar)
        self.curves = curves

    @staticmethod
    def all_curves(blind: bool) -> tuple[int, ...]:
        return (MEDIAN, 1, 2, 4, 5) if blind else (OBSERVED, MEDIAN, 1, 2, 4, 5)

    @property
    def blind(self) -> bool:
        return OBSERVED not in self.curves

    @property
    def has_power(self) -> bool:
        """Whether some POI lies one sigma from the data, or from the expectation without signal."""
        values = poi_scale(self.profile) * np.array(_POWER_AT)[:, None]
        profiles = self.profile.background, self.profile
        return any(profile.q(poi)[0] > 1 for poi in values for profile in profiles)

    def headline(self, answer: Answer) -> float:
        return float(answer.values[0])

    def bands(self, values: Floats) -> tuple[float, ...]:
        """The expected ones of the values, from -2 to +2 sigma."""
        return tuple(float(values[self.curves.index(curve)]) for curve in range(1, CURVES))

    def _profile_of(self, model: Likelihood) -> Profile:
        return Profile.of(model, self.profile.y, self.profile.floor)


class Cls(ClsQuestion):
    def __init__(
        self, profile: Profile, poi: float, curves: tuple[int, ...], rstar: RStar | None = None
    ) -> None:
        super().__init__(profile, curves, rstar)
        self.poi, self.noun = poi, "expected CLs" if self.blind else "observed CLs"

    @property
    def size(self) -> float:
        return float(self.profile.r(np.array([self.poi]))[0])

    def ask(self, method: Method, options: ToySettings) -> Answer:
        poi = np.array([self.poi])
        tails = [cls_tails(method, poi, np.array([curve])) for curve in self.curves]
        logs = np.concatenate([each.log_cls for each in tails])
        errors = np.array([each.error for each in tails])
        needs = []
        for curve, each, log, error in zip(self.curves, tails, logs, errors, strict=True):
            target = options.target(CLS_ERROR)
            if options.by_default or curve != OBSERVED:
                widening = np.exp(
                    np.clip((np.log(_SMALL_CLS) - log) / 4, 0, np.log(_MOST_WIDENING))
                )
                target = max(target * widening, _LOG_SHARE * (np.log(_SMALL_CLS) - log))
            target *= {OBSERVED: 1, MEDIAN: _MEDIAN_ERROR}.get(curve, _BAND_ERROR)
            needs.append(PrecisionTarget(error, target, each, essential=curve == self.curves[0]))
        cls, notes = np.exp(logs), []
        if np.isinf(errors[0]):
            text = "No toy was as extreme as the data, so CLs is only an upper limit."
            notes.append(Note("no_toy_in_tail", text))
        errors = np.hypot(errors, FIT_ERROR * (logs < 0)) * np.where(np.isinf(errors), 1, cls)
        return Answer(method, cls, errors, needs, notes)

    def correction(self, value: float, first_order: float) -> float:
        # In sigmas. Above 1/2, CLs is a matter of convention.
        z, first_z = -special.ndtri(np.clip([value, first_order], 1e-300, 0.5))
        return float(first_z - z) / FRAGILE_Z

    def about(self, model: Likelihood) -> Question:
        return Cls(self._profile_of(model), self.poi, self.curves[:1])

    def result(self, settled: Settled) -> Exclusion:
        answer, notes = settled.answer, []
        clsb, clb = (float(np.exp(tail.log_p[0])) for tail in answer.needs[0].tails)
        if not self.blind and clsb == clb == 1 and answer.method.name in ("toys", "reference"):
            text = (
                f"CLs at {self.poi:g} is exactly 1, because the fitted POI is at least as large: "
                f"the statistic is then 0, which every outcome reaches. The asymptotic formulae "
                f"leave out that tie, and give 0.5 or more. Neither excludes the signal."
            )
            notes.append(Note("cls_is_one", text))
        return Exclusion(
            poi=self.poi,
            cls=None if self.blind else self.headline(answer),
            cls_error=None if self.blind else answer.error(0),
            clsb=None if self.blind else clsb,
            clb=None if self.blind else clb,
            expected=self.bands(answer.values),
            expected_method=answer.method.name,
            **settled.fields(*notes, blind=self.blind),
        )
