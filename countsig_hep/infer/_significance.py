"""The discovery significance, observed and expected, from the tail of r without a signal.

    Z = Phi^-1(1 - p),  p = P(r(0) >= t | POI = 0)

The threshold t is the data's own r, or a quantile of r with the signal present.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Note
from countsig_hep.counting import BAND_SIGMAS
from countsig_hep.fit import FitPair, Profile, asimov_pair, both_pairs, fit_pair
from countsig_hep.infer._question import Answer, Question
from countsig_hep.infer._remarks import pull_remark
from countsig_hep.infer._results import ExpectedSignificance, Significance
from countsig_hep.infer._route import settle
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import (
    Method,
    PrecisionTarget,
    Side,
    Tail,
    Threshold,
    ToySettings,
    error_of,
)

EXPECTATIONS = ("nominal", "post-fit")
Z_ERROR = 0.03
# A Z is fragile if its shift is over this.
FRAGILE_Z = 0.4
# The other numbers of a significance, such as its bands, may have this many times its error.
_SIDE_ERROR = 4
# With fewer effective toys in the tail, an error says little.
_LEAST_EFFECTIVE = 30
_ZERO = np.zeros(1)


class Discovery(Question):
    """The signed Z of the data, and then those of the `further` values of r.

    For Asimov data, which were fitted to `observed` if that is given, they are the median and then
    the bands.
    """

    side = Side.ABOVE

    def __init__(
        self, pair: FitPair, observed: Floats | None = None, further: tuple[float, ...] = ()
    ) -> None:
        super().__init__(Profile(pair))
        self.noun = "expected Z" if pair.asimov else "observed Z"
        self._observed, self.further = observed, further
        self._sigmas: tuple[int, ...] = (0, *BAND_SIGMAS[:2], *BAND_SIGMAS[3:])

    def ask(self, method: Method, options: ToySettings) -> Answer:
        if self.profile.null.asimov:
            thresholds = [method.quantile(_ZERO, np.full(1, float(k))) for k in self._sigmas]
        else:
            others = [Threshold(_ZERO, np.array([r])) for r in self.further]
            thresholds = [method.observed(_ZERO), *others]
        tails = [method.tail(_ZERO, threshold, self.side) for threshold in thresholds]
        errors = np.array([error_of(tail.influence(0)) for tail in tails])
        target, main = options.target(Z_ERROR), tails[0]
        needs = [PrecisionTarget(errors[0], min(target, _rough_error(main)), [main])]
        for tail, error in zip(tails[1:], errors[1:], strict=True):
            needs.append(PrecisionTarget(error, _SIDE_ERROR * target, [tail], essential=False))
        z = np.concatenate([tail.z for tail in tails])
        return Answer(method, z, errors, needs, _scarcity_notes(main, errors[0]))

    def headline(self, answer: Answer) -> float:
        return float(answer.values[0])

    def correction(self, value: float, first_order: float) -> float:
        # Z is floored at 0, so two deficits are the same result.
        if max(value, first_order) <= 0 or np.isinf(value):
            return 0.0
        return (first_order - value) / FRAGILE_Z

    def about(self, model: Likelihood) -> Question:
        null = self.profile.null
        pair = asimov_pair(model, self._observed) if null.asimov else fit_pair(model, null.y)
        return _Signed(pair, self._observed)

    def rstar_doubts(self, options: ToySettings) -> list[str]:
        return self.rstar.at_null.doubts

    def fit_notes(self, answer: Answer) -> list[Note]:
        return [*super().fit_notes(answer), *self.rstar.at_null.notes]

    def _fields(self, method: str, options: ToySettings) -> tuple[Answer, dict[str, Any]]:
        (settled,), pair = settle([self], method, options), self.profile.null
        answer, found = settled.answer, self.rstar.at_null
        z, fields = max(0.0, self.headline(answer)), settled.fields()
        return answer, fields | {
            "z": z,
            "p": float(special.ndtr(-z)),
            "z_error": answer.error(0),
            "method": "q0" if fields["method"] == "asymptotic" else fields["method"],
            "r": pair.r,
            "rstar": found.rstar,
            "poi_hat": pair.poi_hat,
            "rstar_reliable": not found.doubts,
            "z_signed": self.headline(answer),
            "_pair": pair,
        }

    def observed(self, method: str, options: ToySettings) -> Significance:
        return Significance(**self._fields(method, options)[1])

    def expected(self, method: str, options: ToySettings) -> ExpectedSignificance:
        answer, fields = self._fields(method, options)
        bands = answer.values[np.argsort(self._sigmas)]
        return ExpectedSignificance(
            **fields,
            expectation="nominal" if self._observed is None else "post-fit",
            bands=tuple(max(0.0, float(z)) for z in bands),
        )


class _Signed(Discovery):
    """The headline alone; its correction counts for deficits too."""

    def __init__(self, pair: FitPair, observed: Floats | None) -> None:
        super().__init__(pair, observed)
        self._sigmas = self._sigmas[:1]

    def correction(self, value: float, first_order: float) -> float:
        return float(np.nan_to_num((first_order - value) / FRAGILE_Z, posinf=0))


def effective_toys(z: float, error: float) -> float:
    """The plain toys that would have to lie on the smaller side of the threshold for this error."""
    if not (np.isfinite(z) and 0 < error < np.inf):
        return 0.0
    return float((special.erfcx(abs(z) / np.sqrt(2)) / error) ** 2 * np.pi / 2)


def _rough_error(tail: Tail) -> float:
    """The error at which an excess has just enough effective toys."""
    z = float(tail.z[0])
    return float(np.sqrt(effective_toys(z, 1.0) / _LEAST_EFFECTIVE)) if 0 < z < np.inf else np.inf


def _scarcity_notes(tail: Tail, error: float) -> list[Note]:
    if np.isinf(error):
        text = (
            "No toy reached the observed r, so Z is only a lower limit: use more toys, with "
            "importance sampling."
        )
        return [Note("no_toy_in_tail", text)]
    if error > _rough_error(tail):
        text = (
            f"The effective sample size in the tail is only "
            f"{effective_toys(tail.z[0], error):.1f}, "
            f"so Z and its error are rough: use more toys."
        )
        return [Note("few_toys_in_tail", text)]
    return []


def observed_and_expected(
    model: Likelihood, y: Floats | None, method: str, expectation: str, options: ToySettings
) -> tuple[Significance | None, ExpectedSignificance]:
    """`y` is None in a blind analysis."""
    if y is None:
        return None, Discovery(asimov_pair(model, None)).expected(method, options)
    if expectation == "post-fit":
        data, asimov = both_pairs(model, y)
        expected = Discovery(asimov, y).expected(method, options)
    else:
        data, asimov = fit_pair(model, y), asimov_pair(model, None)
        expected = Discovery(asimov).expected(method, options)
        expected = replace(expected, warnings=(*expected.warnings, *pull_remark(data, asimov)))
    return Discovery(data).observed(method, options), expected
