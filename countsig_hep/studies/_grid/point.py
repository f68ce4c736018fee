"""One point of a signal grid: the unit of work, and its key in a checkpoint."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from countsig_hep.core import FitError, Floats, InputError, Note
from countsig_hep.fit import FitPair, fit_pair
from countsig_hep.infer import (
    Exclusion,
    ExpectedSignificance,
    Limit,
    Significance,
    doubts_among,
    exclusion_and_limit,
    joint_warnings,
    observed_and_expected,
)
from countsig_hep.io import Form, ModelChoice, build_model, forms_of
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import ToySettings

# Keys have always held these in place of the defaults: the most toys, and the target error of a
# discovery and of an exclusion.
_KEYED_TOYS, _KEYED_ERRORS = 10_000_000, (0.03, 0.05)


class Outcome(NamedTuple):
    """The observed and the expected Z, or the exclusion and the limit."""

    first: Significance | Exclusion | None
    second: ExpectedSignificance | Limit | None
    alarms: list[Note]
    pair: FitPair | None = None  # the fits behind the observed Z, if they were asked for


@dataclass(frozen=True)
class Job:
    """Everything but the patch; it goes to each worker once."""

    workspace: str
    choice: ModelChoice
    method: str
    expected: str
    options: ToySettings
    level: float | None  # set for an exclusion
    limits: bool
    nominal_exclusion: bool = False
    keep_fits: bool = False

    @cached_property
    def _valid_forms(self) -> set[Form]:
        return forms_of(json.loads(self.workspace), "", set())

    def key(self, patch: str) -> str:
        """A digest of all that a point depends on. Defaults add nothing, so old keys hold."""
        options, exclusion = self.options, self.level is not None
        default_error = _KEYED_ERRORS[exclusion]
        toys = [
            options.ntoys or _KEYED_TOYS,
            default_error if options.by_default else options.target_error,
        ]
        method = "q0" if self.method == "asymptotic" and not exclusion else self.method
        parts: list[object] = [
            self.workspace,
            self.choice.measurement,
            method,
            self.expected,
            *toys,
            options.seed,
        ]
        parts += [list(self.choice.symmetrise)] if self.choice.symmetrise else []
        later = [self.choice.poi, self.choice.fix, self.level, self.limits]
        parts += later * any(later)
        # The same numbers mean another budget and other targets if they are given explicitly.
        parts += ["explicit"] * (not options.by_default and toys == [_KEYED_TOYS, default_error])
        parts += ["nominal"] * self.nominal_exclusion
        return hashlib.sha256((json.dumps(parts) + patch).encode()).hexdigest()

    def __call__(self, patch: str) -> Outcome | str:
        """The results, or the error."""
        try:
            return self._outcome(*self._model(patch))
        except (InputError, FitError) as error:
            return str(error)
        except Exception as error:  # One point must not take the others with it.
            return f"{type(error).__name__}: {error}"

    def fits(self, patch: str) -> FitPair:
        """Those behind the observed Z, for a point that was read from a checkpoint."""
        model, y = self._model(patch)
        assert y is not None
        return fit_pair(model, y)

    def _model(self, patch: str) -> tuple[Likelihood, Floats | None]:
        patches = [("the patch", json.loads(patch))]
        data, pdf = build_model(json.loads(self.workspace), patches, self.choice, self._valid_forms)
        model = Likelihood(pdf)
        return model, None if data is None else model.read_data(data)

    def _outcome(self, model: Likelihood, y: Floats | None) -> Outcome:
        if self.level is not None:
            level = self.level if self.limits else None
            cls, limit = exclusion_and_limit(
                model, y, self.method, self.options, level, nominal=self.nominal_exclusion
            )
            return Outcome(
                cls, limit, doubts_among([*cls.warnings, *(limit.warnings if limit else ())])
            )
        observed, expected = observed_and_expected(
            model, y, self.method, self.expected, self.options
        )
        alarms = doubts_among(
            joint_warnings(observed.warnings if observed else (), expected.warnings)
        )
        pair = observed._pair if observed and self.keep_fits else None
        # A large grid must not hold every point's model.
        return Outcome(
            observed and replace(observed, _pair=None), replace(expected, _pair=None), alarms, pair
        )
