"""CLs (Read 2002), observed and expected: what a single CLs and the limit both rest on.

    CLs(mu) = P(r(mu) <= t | mu) / P(r(mu) <= t | 0)

The threshold t is the data's own r, or a quantile of the outcomes without a signal. Six curves
follow: the observed one is number 0, and the expected ones from -2 to +2 sigma are 1 to 5.

The nuisance parameters at mu are fitted to the data for the observed curve. For the expected ones
they are fitted to the Asimov data of the fit at 0, so an excess acts only through that fit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats, Ints, Note, Rows, check_choice, value_cell
from countsig_hep.counting import BAND_SIGMAS, LogCls
from countsig_hep.fit import Profile, fit_notes, widened_bound_notes
from countsig_hep.infer._questions.search import poi_scale
from countsig_hep.infer._route.guards import with_guard
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import (
    ExcessToys,
    Method,
    Methods,
    Side,
    Tail,
    ToySettings,
    error_of,
    has_large_excess,
)

OBSERVED, MEDIAN = 0, 3
EXPECTED = (1, 2, 3, 4, 5)
BAND_NAMES = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")
# Ties can make the sampling exact; the relative error from the fits' tolerance remains.
FIT_ERROR = 0.0015
# Where a test must show some power, in units of the POI's scale.
_POWER_AT = (5.5, 16, 1000)
# Two bands are out of order if they are so by this many errors, and by this share.
_DISORDER_ERRORS, _DISORDER_SHARE = 2, 0.01
# From this r of the test of POI = 0, the fit there says nothing of the data, and CLb is 1.
_EXCLUDED_BY_FAR = 10.0


def exclusion_profile(
    model: Likelihood, y: Floats | None, test_stat: str, hints: Floats | None = None
) -> Profile:
    """The profile likelihood of the data. Without data, that of the nominal background."""
    check_choice("test_stat", test_stat, ("qtilde", "q"))
    floor = 0.0 if test_stat == "qtilde" else -np.inf
    return Profile.of(model, model.asimov(0.0) if y is None else y, floor, hints)


def all_curves(blind: bool) -> tuple[int, ...]:
    """The numbers of the curves, with that of the main number first."""
    expected = (MEDIAN, *(curve for curve in EXPECTED if curve != MEDIAN))
    return expected if blind else (OBSERVED, *expected)


class ClsTails(NamedTuple):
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


def cls_tails(method: Method, poi: Floats | float, curve: Ints | int) -> ClsTails:
    """The entries are either all observed or all expected."""
    tested = np.atleast_1d(poi)
    curves = np.atleast_1d(curve)
    if curves[0] == OBSERVED:
        threshold = method.observed(tested)
    else:
        threshold = method.quantile(tested, np.array(BAND_SIGMAS, dtype=float)[curves - 1])
    threshold = method.one_sided(threshold)
    return ClsTails(
        signal=method.tail(tested, threshold, Side.BELOW),
        background=method.tail(np.zeros(tested.size), threshold, Side.BELOW),
    )


def log_cls(method: Method, poi: Floats, curve: Ints) -> Floats:
    """ln CLs at each POI, on its own curve; the two arrays broadcast."""
    poi, curve = np.broadcast_arrays(poi, curve)
    logs = np.zeros(poi.shape)
    for kind in (curve == OBSERVED, curve != OBSERVED):
        chosen = kind & (poi > 0)
        if chosen.any():
            logs[chosen] = cls_tails(method, poi[chosen], curve[chosen]).log_cls
    return logs


class ClsQuestion(Question):
    """A question with one value for each of its `curves`, of which the first is the main number."""

    side = Side.BELOW

    def __init__(self, profile: Profile, curves: tuple[int, ...], methods: Methods | None) -> None:
        super().__init__(profile, methods)
        self.curves = curves
        self.blind = OBSERVED not in curves

    def open_method(self, name: str, settings: ToySettings) -> Method:
        if name == "toys" and has_large_excess(self.profile):
            return ExcessToys(self.profile, settings)
        return super().open_method(name, settings)

    @property
    def _null_is_excluded(self) -> bool:
        return _EXCLUDED_BY_FAR < self.profile.null.r < np.inf

    def default_answer(self, name: str, settings: ToySettings) -> Answer:
        """No toys are drawn at a fit that is excluded by far, and on a bound or not physical.

        They would be slow, and would refine expected values that rest on an arbitrary point.
        """
        is_arbitrary = self._null_is_excluded and bool(fit_notes(self.profile.null))
        if name != "toys" or not is_arbitrary or not self.guarded_part:
            return self.answer_by(name, settings)
        first_order = self.answer_by("asymptotic", settings)
        return with_guard(self, first_order, self.guarded_part.answer_by(name, settings))

    def fit_notes(self, answer: Answer) -> list[Note]:
        """Where the background alone is excluded by far, the `caveat` stands for its fit's."""
        if not self._null_is_excluded:
            return super().fit_notes(answer)
        null = self.profile.null
        pairs = [replace(null, poi=null.poi_hat, tested=null.free, notes=null.free_notes)]
        poi = answer.targets[0].anchor.poi
        # Below the fitted POI the statistic is 0, whatever the fit there.
        if poi > null.poi_hat and self.profile.feasible(np.array([poi]))[0]:
            pairs.append(self.profile.pair(poi))
        notes = [note for pair in pairs for note in fit_notes(pair)]
        points = np.hstack([pair.points for pair in pairs])
        return [*self.model.warnings, *notes, *widened_bound_notes(self.model, points)]

    def caveat(self) -> str:
        if not self._null_is_excluded:
            return ""
        return (
            f"Post-fit expected values assume the background alone, which the data exclude by "
            f"{self.profile.null.r:.0f} sigma, so they mean little."
        )

    def has_power(self) -> bool:
        """Whether some POI lies one sigma from the data, or from the expectation without signal."""
        values = poi_scale(self.profile) * np.array(_POWER_AT)[:, None]
        profiles = self.profile.background, self.profile
        return any(profile.q(poi)[0] > 1 for poi in values for profile in profiles)

    def bands(self, values: Floats) -> tuple[float, ...]:
        """The expected ones of the values, from -2 to +2 sigma."""
        return tuple(float(values[self.curves.index(curve)]) for curve in EXPECTED)

    def band_order_notes(self, answer: Answer) -> list[Note]:
        """Quantiles must rise. They are never sorted or clamped, since that would hide a fault."""
        values = np.array(self.bands(answer.values))
        errors = np.array(self.bands(answer.errors))
        slack = _DISORDER_ERRORS * np.hypot(errors[1:], errors[:-1])
        falling = np.flatnonzero(values[:-1] > (1 + _DISORDER_SHARE) * values[1:] + slack)
        if not falling.size:
            return []
        lower, upper = BAND_NAMES[falling[0] : falling[0] + 2]
        text = (
            f"The expected values are out of order: that at {lower} is above that at {upper}, "
            f"so at least one of them is wrong. Compare with another method."
        )
        return [Note("bands_out_of_order", text)]

    def _profile_of(self, model: Likelihood) -> Profile:
        return Profile.of(model, self.profile.y, self.profile.floor)


def expected_rows(what: str, values: Sequence[float], errors: Sequence[float] | None) -> Rows:
    rows: Rows = []
    for i, band in enumerate(BAND_NAMES):
        error = errors[i] if errors else None
        rows.append((f"expected {what}, {band}", value_cell(values[i], error)))
    return rows
