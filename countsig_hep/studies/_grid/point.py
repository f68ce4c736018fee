"""The work on one point of a signal grid: from its patch to its results."""

import json
from dataclasses import dataclass, replace
from functools import cached_property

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


@dataclass(frozen=True)
class Outcome:
    """The observed and the expected Z, or the exclusion and the limit, or else the error."""

    observed: Significance | None = None
    expected: ExpectedSignificance | None = None
    exclusion: Exclusion | None = None
    limit: Limit | None = None
    error: str | None = None
    doubts: tuple[Note, ...] = ()  # the warnings that put a result in doubt
    fits: FitPair | None = None  # those behind the observed Z, if the job keeps them


@dataclass(frozen=True)
class Job:
    """What all points share, which is everything but the patch. It goes to each worker once."""

    workspace: str  # as JSON
    choice: ModelChoice
    method: str
    expected: str
    options: ToySettings
    level: float | None  # set for an exclusion
    limits: bool
    nominal_exclusion: bool = False
    keep_fits: bool = False  # for a global significance

    @property
    def is_exclusion(self) -> bool:
        return self.level is not None

    def __call__(self, patch: str) -> Outcome:
        """Compute the point that this JSON patch makes."""
        try:
            model, y = self._model(patch)
            return self._exclusion(model, y) if self.is_exclusion else self._discovery(model, y)
        except (InputError, FitError) as error:
            return Outcome(error=str(error))
        except Exception as error:  # One point must not take the others with it.
            return Outcome(error=f"{type(error).__name__}: {error}")

    def fits(self, patch: str) -> FitPair:
        """The fits behind the observed Z, for a point that was read from a checkpoint."""
        model, y = self._model(patch)
        assert y is not None
        return fit_pair(model, y)

    @cached_property
    def _valid_forms(self) -> set[Form]:
        return forms_of(json.loads(self.workspace), "", set())

    def _model(self, patch: str) -> tuple[Likelihood, Floats | None]:
        """The point's likelihood and its data, which are None in a blind analysis."""
        patches = [("the patch", json.loads(patch))]
        data, pdf = build_model(json.loads(self.workspace), patches, self.choice, self._valid_forms)
        model = Likelihood(pdf)
        return model, None if data is None else model.read_data(data)

    def _exclusion(self, model: Likelihood, y: Floats | None) -> Outcome:
        level = self.level if self.limits else None
        exclusion, limit = exclusion_and_limit(
            model, y, self.method, self.options, level, nominal=self.nominal_exclusion
        )
        warnings = [*exclusion.warnings, *(limit.warnings if limit else ())]
        return Outcome(exclusion=exclusion, limit=limit, doubts=tuple(doubts_among(warnings)))

    def _discovery(self, model: Likelihood, y: Floats | None) -> Outcome:
        observed, expected = observed_and_expected(
            model, y, self.method, self.expected, self.options
        )
        warnings = joint_warnings(observed.warnings if observed else (), expected.warnings)
        # The results lose their fits, since a large grid must not hold every point's model.
        return Outcome(
            observed=replace(observed, _pair=None) if observed else None,
            expected=replace(expected, _pair=None),
            doubts=tuple(doubts_among(warnings)),
            fits=observed._pair if observed and self.keep_fits else None,
        )
