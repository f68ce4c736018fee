"""The discovery significance, observed and expected, from the tail of r without a signal.

    Z = Phi^-1(1 - p),  p = P(r(0) >= t | POI = 0)

The threshold t is the data's own r, or a quantile of r with the signal present.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from countsig_hep.core import NOT_RELIABLE, Floats, Note, Number, Rows, Warned, z_cell
from countsig_hep.fit import FitPair, Profile, asimov_pair, fit_pair, poi_sigma
from countsig_hep.infer._route.answer import METHOD_NAMES
from countsig_hep.infer._route.fragility import FRAGILE_Z
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.infer._route.rows import method_rows, p_cell, reason_notes
from countsig_hep.infer._route.solve import Solution
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import (
    Method,
    PrecisionTarget,
    Side,
    Tail,
    Threshold,
    Toys,
    ToySettings,
    error_of,
)

Z_ERROR = 0.03
# The other numbers of a significance, such as its bands, may have this many times its error.
_SIDE_ERROR = 4
# With fewer effective toys in the tail, an error says little.
_LEAST_EFFECTIVE = 30
# The quantiles of an expected Z, in sigmas. The median comes first, as the main number.
_QUANTILES = (0, -2, -1, 1, 2)
# FRAGILE_Z is set by the rate of false claims at two sigma. An expected Z claims nothing, and
# beyond this r the shift is about a tenth of Z, so these two may have a little more.
_LARGE, _WIDER_FRAGILE_Z = 3.0, 0.4
# A method takes arrays of POI values; discovery tests only this one.
NO_SIGNAL = np.zeros(1)


@dataclass(frozen=True, repr=False)
class Significance(Warned):
    """A discovery significance `z` (floored at 0) with its p-value and diagnostics.

    `p` is 1 - Phi(`z`), so it is 0.5 for a deficit, as in pyhf. `method` is what gave `z`: "rstar",
    "q0" (asymptotic), "reference", "toys", "toys_nominal" or "averaged", and `method_reason` says
    why. `z_error` is None unless it was sampled. `r`, `rstar` and `z_signed` are signed. `rstar` is
    the formula's value even where `rstar_reliable` is false. If the result is `fragile`,
    `alternatives` has the signed Z by "toys", "asymptotic" and "symmetrised", and for observed data
    by "toys_nominal" and "averaged". `ntoys` counts the toys that were fitted and `seed` repeats
    them; both are None if none ran.
    """

    z: float
    p: float
    z_error: float | None
    method: str
    r: float
    rstar: float
    poi_hat: float
    rstar_reliable: bool
    warnings: tuple[Note, ...]
    z_signed: float
    method_reason: str = field(default="", kw_only=True)
    fragile: bool = field(default=False, kw_only=True)
    alternatives: dict[str, float] | None = field(default=None, kw_only=True, hash=False)
    seed: int | None = field(default=None, kw_only=True)
    ntoys: int | None = field(default=None, kw_only=True)
    # The fits behind the result; a grid's points do not keep them.
    _pair: FitPair | None = field(default=None, kw_only=True, repr=False, compare=False)

    @property
    def _profile(self) -> Callable[[], tuple[Floats, Floats]] | None:
        """For a plot: gives POI values, and -2 ln of the profile likelihood ratio."""
        return partial(_profile_curve, self._pair) if self._pair else None

    def _tables(self) -> list[Rows]:
        rows: Rows = [
            ("Z", z_cell(self.z, self.z_error)),
            ("p", p_cell(self.p, self.z_error)),
            *method_rows(self, "Z"),
            ("asymptotic", z_cell(self.r)),
            ("r*", z_cell(self.rstar) if self.rstar_reliable else NOT_RELIABLE),
            ("fitted POI", Number(self.poi_hat, ".4g")),
        ]
        return [rows]

    def _notes(self) -> list[str]:
        return [*reason_notes(self.method_reason), *super()._notes()]


@dataclass(frozen=True, repr=False)
class ExpectedSignificance(Significance):
    """The median significance of the nominal signal.

    `expectation` is "nominal" or "post-fit". `bands` holds Z at -2, -1, 0, +1 and +2 sigma,
    floored at 0: quantiles if toys gave the median, and otherwise of unit width as in pyhf.
    """

    expectation: str
    bands: tuple[float, ...]

    def _tables(self) -> list[Rows]:
        low2, low1, _, high1, high2 = self.bands
        # The quantiles of toys are less precise than their median.
        form = ".2f" if self.z_error is None else ".1f"
        rows: Rows = [
            *super()._tables()[0],
            ("expectation", self.expectation),
            ("1 sigma band", Number(low1, form, remark=f"to {high1:{form}}")),
            ("2 sigma band", Number(low2, form, remark=f"to {high2:{form}}")),
        ]
        return [rows]


class Discovery(Question):
    """The values are signed Zs. For `discovery` there is one, that of the data.

    For `asimov_median` the pair holds Asimov data, which are nominal or were fitted to the data
    `fitted_to`. The first value is then the median, and the others are its bands.

    The cross-check adds the Zs that an r of each of the `further_r` would have.
    """

    side = Side.ABOVE
    quantiles: tuple[int, ...] = _QUANTILES

    def __init__(
        self, pair: FitPair, fitted_to: Floats | None = None, further_r: tuple[float, ...] = ()
    ) -> None:
        super().__init__(Profile(pair))
        self.noun = "expected Z" if pair.asimov else "observed Z"
        self._fitted_to = fitted_to
        self._further_r = further_r

    def ask(self, method: Method, settings: ToySettings) -> Answer:
        if self.profile.null.asimov:
            thresholds = [method.quantile(NO_SIGNAL, np.full(1, float(k))) for k in self.quantiles]
        else:
            further = [Threshold(NO_SIGNAL, np.array([r])) for r in self._further_r]
            thresholds = [method.observed(NO_SIGNAL), *further]
        tails = [method.tail(NO_SIGNAL, threshold, self.side) for threshold in thresholds]
        z = np.concatenate([tail.z for tail in tails])
        errors = np.array([error_of(tail.influence(0)) for tail in tails])

        allowed = settings.target(Z_ERROR)
        main = tails[0]
        targets = [PrecisionTarget(errors[0], min(allowed, _largest_sound_error(main)), [main])]
        for tail, error in zip(tails[1:], errors[1:], strict=True):
            targets.append(PrecisionTarget(error, _SIDE_ERROR * allowed, [tail], essential=False))
        return Answer(method, z, errors, targets, _too_few_in_tail(main, errors[0]))

    def result(self, solution: Solution) -> Significance:
        return Significance(**self._fields(solution))

    def expected_result(self, solution: Solution) -> ExpectedSignificance:
        bands = solution.answer.values[np.argsort(self.quantiles)]
        return ExpectedSignificance(
            **self._fields(solution),
            expectation="nominal" if self._fitted_to is None else "post-fit",
            bands=tuple(max(0.0, float(z)) for z in bands),
        )

    def _fields(self, solution: Solution) -> dict[str, Any]:
        answer = solution.answer
        pair = self.profile.null
        assessment = self.methods.rstar.at_null
        signed = self.main_number(answer)
        z = max(0.0, signed)
        return solution.fields() | {
            "z": z,
            "p": float(special.ndtr(-z)),
            "z_error": answer.error(0),
            "method": "q0" if answer.method.name == "asymptotic" else answer.method.name,
            "r": pair.r,
            "rstar": assessment.rstar,
            "poi_hat": pair.poi_hat,
            "rstar_reliable": not assessment.doubts,
            "z_signed": signed,
            "_pair": pair,
        }

    def open_method(self, name: str, settings: ToySettings) -> Method:
        if name == "toys":
            return Toys(self.profile, settings, self._further_r)
        return super().open_method(name, settings)

    def fit_notes(self, answer: Answer) -> list[Note]:
        return [*super().fit_notes(answer), *self.methods.rstar.at_null.notes]

    def caution(self, value: float, first_order: float) -> float:
        # Z is floored at 0, so two deficits are the same result.
        if max(value, first_order) <= 0 or np.isinf(value):
            return 0.0
        if self.profile.null.asimov or first_order > _LARGE:
            return (first_order - value) / _WIDER_FRAGILE_Z
        return (first_order - value) / FRAGILE_Z

    def to_quote(self, answer: Answer) -> str:
        return f"{max(self.main_number(answer), 0):.2f}, by {METHOD_NAMES[answer.method.name]}"

    @cached_property
    def guarded_part(self) -> Question | None:
        if self.profile.null.asimov:
            return None
        return Discovery(self.profile.null) if self._further_r else self

    def for_model(self, model: Likelihood) -> Question:
        null = self.profile.null
        pair = asimov_pair(model, self._fitted_to) if null.asimov else fit_pair(model, null.y)
        return _SymmetrisedDiscovery(pair, self._fitted_to)


class _SymmetrisedDiscovery(Discovery):
    """The main number alone. Its correction counts for deficits too."""

    quantiles = _QUANTILES[:1]

    def caution(self, value: float, first_order: float) -> float:
        return float(np.nan_to_num((first_order - value) / FRAGILE_Z, posinf=0))


def effective_toys(z: float, error: float) -> float:
    """The plain toys that would have to lie on the smaller side of the threshold for this error."""
    if not (np.isfinite(z) and 0 < error < np.inf):
        return 0.0
    return float((special.erfcx(abs(z) / np.sqrt(2)) / error) ** 2 * np.pi / 2)


def _largest_sound_error(tail: Tail) -> float:
    """The error at which an excess has just enough effective toys."""
    z = float(tail.z[0])
    if not 0 < z < np.inf:
        return np.inf
    return float(np.sqrt(effective_toys(z, 1.0) / _LEAST_EFFECTIVE))


def _too_few_in_tail(tail: Tail, error: float) -> list[Note]:
    if np.isinf(error):
        text = (
            "No toy had so large an excess, so Z is only a lower limit: use more toys, with "
            "importance sampling."
        )
        return [Note("no_toy_in_tail", text)]
    if error > _largest_sound_error(tail):
        text = (
            f"The effective sample size in the tail is only "
            f"{effective_toys(tail.z[0], error):.1f}, "
            f"so Z and its error are rough: use more toys."
        )
        return [Note("few_toys_in_tail", text)]
    return []


def _profile_curve(pair: FitPair) -> tuple[Floats, Floats]:
    """POI values, and -2 ln of the profile likelihood ratio."""
    model = pair.model
    shown = [0.0, 1.0, pair.poi_hat]
    low = max(1.3 * min(shown), model.pars.lower[model.pars.poi])
    high = max(shown) + 2.5 * poi_sigma(model, pair.free.theta)
    poi = np.union1d(np.linspace(low, high, 30), [0.0, pair.poi_hat])
    return poi, Profile(pair).q(poi)
