"""A question about one data set, which any method can answer."""

from abc import ABC, abstractmethod
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from countsig_hep.core import Curve, FitError, Floats, InputError, Note
from countsig_hep.fit import Profile, fit_notes
from countsig_hep.likelihood import Likelihood, one_thread, symmetrised
from countsig_hep.methods import (
    Asymptotic,
    Method,
    PrecisionTarget,
    RStar,
    Side,
    ToySettings,
    open_method,
    toy_settings,
)

_NO_TOYS = toy_settings(None, None, 0, None, False)
# A guess is interpolated within a bracket that is up to this share of its upper end.
_GUESSED_BRACKET = 0.6


@dataclass(frozen=True)
class Answer:
    """The numbers of a result. The `errors` are absolute, and 0 unless the method samples."""

    method: Method
    values: Floats
    errors: Floats
    needs: list[PrecisionTarget]
    notes: list[Note] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)  # those whose roots the values are

    def error(self, i: int) -> float | None:
        return float(self.errors[i]) if self.method.sampled else None


class Question(ABC):
    # What the headline number is called, and the tail that it rests on.
    noun: str
    side: Side

    def __init__(self, profile: Profile, rstar: RStar | None = None) -> None:
        """Questions about the same data can share their `rstar`."""
        self.profile, self.model, self.rstar = profile, profile.model, rstar or RStar(profile)
        self._answers: dict[tuple[str, int | None, float | None], Answer] = {}

    @abstractmethod
    def ask(self, method: Method, options: ToySettings) -> Answer:
        """The answer from the method as it stands."""

    @abstractmethod
    def headline(self, answer: Answer) -> float:
        """The number by which fragility is judged."""

    @abstractmethod
    def correction(self, value: float, first_order: float) -> float:
        """How much more cautious a headline is than first order, in units of a fragile shift."""

    @abstractmethod
    def about(self, model: Likelihood) -> "Question":
        """The same question, cut down to its headline, about another model of the same data."""

    @property
    def size(self) -> float:
        """The r that toys would have to reach."""
        return self.profile.null.r

    @property
    def has_power(self) -> bool:
        """Whether any value of the POI could be told from another."""
        return True

    def solve(self, name: str, options: ToySettings) -> Answer:
        """The final answer of the method with that name."""
        key = (name, *((options.ntoys, options.target_error) if name == "toys" else (None, None)))
        if key not in self._answers:
            with closing(open_method(name, self.rstar, options)) as method:
                self._answers[key] = self.converge(method, options)
        return self._answers[key]

    @one_thread()
    def converge(self, method: Method, options: ToySettings) -> Answer:
        while True:
            revisions = self.profile.all_revisions
            answer = self.ask(method, options)
            if not method.refine(answer.needs) and revisions == self.profile.all_revisions:
                break
        answer.notes.extend(method.notes(answer.needs))
        return answer

    @cached_property
    def first_order(self) -> Answer:
        return self.solve("asymptotic", _NO_TOYS)

    @cached_property
    def guess(self) -> Answer:
        """First order to about a per cent, which takes a search fewer fits."""
        method = Asymptotic(self.profile)
        method.accuracy = method.accuracy._replace(precision=_GUESSED_BRACKET)
        return self.ask(method, _NO_TOYS)

    @cached_property
    def symmetric_model(self) -> Likelihood | None:
        return symmetrised(self.model)

    @cached_property
    def symmetrised(self) -> "Question | None":
        """About the symmetrised model; None if there is no other one, or it cannot be fitted."""
        try:
            return self.about(self.symmetric_model) if self.symmetric_model else None
        except (InputError, FitError):
            return None

    def rstar_doubts(self, options: ToySettings) -> list[str]:
        """The reasons against r* for the first of the numbers that has any."""
        if doubts := self.rstar.at_null.doubts:
            return doubts
        for need in self.solve("rstar", options).needs:
            if doubts := self.rstar.doubts(need.tails[0].threshold, self.side):
                return doubts
        return []

    def fit_notes(self, answer: Answer) -> list[Note]:
        """On the fits to the data, at 0 and where the headline is decided."""
        poi = float(answer.needs[0].tails[0].threshold.tested[0])
        notes = [*self.model.warnings, *fit_notes(self.profile.null)]
        if poi and self.profile.feasible(np.array([poi]))[0]:
            notes += fit_notes(self.profile.pair(poi))
        return notes
