"""A question about one data set, which any method can answer.

A question writes its numbers in terms of tail probabilities, in `ask`. `answer_by` asks it again
and again while the method's toys grow, until every number is precise enough. An answer by
toys must then pass `toy_checks`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from countsig_hep.core import FitError, Floats, InputError, Note
from countsig_hep.fit import Profile, fit_notes, widened_bound_notes
from countsig_hep.infer._route.answer import METHOD_NAMES
from countsig_hep.infer._route.answer import Answer as Answer
from countsig_hep.infer._route.forecast import Forecast
from countsig_hep.infer._route.rows import alternative_cell
from countsig_hep.infer._route.toy_checks import checked_toys, without_contradiction
from countsig_hep.likelihood import Likelihood, symmetrised
from countsig_hep.methods import (
    BY_TOYS,
    Asymptotic,
    Method,
    Methods,
    Side,
    ToySettings,
    toy_settings,
)

_NO_TOYS = toy_settings(ntoys=None, target_error=None, seed=0, executor=None, progress=False)
# A rough root is interpolated within a bracket that is up to this share of its upper end.
_ROUGH_BRACKET = 0.6

GoodEnough = Callable[[Answer], bool]
# A method's name, with its settings if it samples.
_Key = tuple[str, ToySettings | None]


class Question(ABC):
    # What the main number is called in a warning, and which tail of r it rests on.
    noun: str
    side: Side
    is_checked = True  # for fragility
    is_reported = True  # and not only a check on another question
    guarded_index = 0  # which of the values is guarded; see `guards`

    def __init__(self, profile: Profile, methods: Methods | None = None) -> None:
        """Questions about the same data can share their `methods`."""
        self.profile = profile
        self.model = profile.model
        self.methods = methods or Methods(profile)
        self._answers: dict[_Key, Answer] = {}
        self._rough_answers: dict[_Key, Answer] = {}  # those whose toys ended as good enough

    @abstractmethod
    def ask(self, method: Method, settings: ToySettings) -> Answer:
        """The numbers from the method's tails as they stand, with the precision that each needs."""

    def answer_by(
        self, name: str, settings: ToySettings, good_enough: GoodEnough | None = None
    ) -> Answer:
        """The final answer of the method with that name. It is computed once.

        Toys need not meet their targets while their answer is `good_enough`. Such a rough answer
        serves a later caller only if it is good enough for that one too.
        """
        key = (name, replace(settings, executor=None) if name in BY_TOYS else None)
        if key in self._answers:
            return self._answers[key]
        rough = self._rough_answers.get(key)
        if rough and good_enough and good_enough(rough):
            return rough

        run = partial(self._run, name, good_enough)
        answer = checked_toys(run, settings, self.side) if name == "toys" else run(settings)
        judge = partial(self.contradiction, settings=settings)
        answer = without_contradiction(answer, judge, run, settings, self.side)
        if good_enough and good_enough(answer):
            self._rough_answers[key] = answer
        else:
            self._answers[key] = answer
        return answer

    def default_answer(self, name: str, settings: ToySettings) -> Answer:
        """The answer if "auto" has chosen that method, which may leave some numbers to another."""
        return self.answer_by(name, settings)

    def caveat(self) -> str:
        """A sentence to follow the reason for the method, if the reader needs one."""
        return ""

    def contradiction(self, answer: Answer, settings: ToySettings) -> Note | None:
        """The warning on an answer that the significance of the same data rules out."""
        return None

    def _run(self, name: str, good_enough: GoodEnough | None, settings: ToySettings) -> Answer:
        forecast = Forecast(self.noun, self._first_order_apart)
        with closing(self.open_method(name, settings)) as method:
            while True:
                revisions = self.profile.all_revisions
                answer = self.ask(method, settings)
                targets = answer.targets
                if good_enough and good_enough(answer):
                    targets = [target._replace(allowed=np.inf) for target in targets]
                if settings.progress and self.is_reported:
                    forecast.update(method.ntoys, method.planned_toys(targets))
                toys_changed = method.refine(targets)
                fits_changed = self.profile.all_revisions != revisions
                if not (toys_changed or fits_changed):
                    break
            answer.notes.extend(method.notes(answer.targets))
        return answer

    def _first_order_apart(self) -> str:
        """From fits of its own, since further ones in the profile would move the toys."""
        question = self.for_model(self.model)
        return question.in_brief(question.answer_by("asymptotic", _NO_TOYS))

    def in_brief(self, answer: Answer) -> str:
        """The result alone, for a sentence."""
        return f"{self.main_number(answer):.3g}"

    def open_method(self, name: str, settings: ToySettings) -> Method:
        return self.methods.open(name, settings)

    @cached_property
    def rough_first_order(self) -> Answer:
        """First order to about a per cent, which takes a search fewer fits."""
        method = Asymptotic(self.profile)
        method.accuracy = method.accuracy._replace(precision=_ROUGH_BRACKET)
        return self.ask(method, _NO_TOYS)

    def fit_notes(self, answer: Answer) -> list[Note]:
        """The warnings on the fits to the data: at 0, and where the first value is decided."""
        pairs = [self.profile.null]
        poi = float(answer.targets[0].threshold.tested[0])
        if poi and self.profile.feasible(np.array([poi]))[0]:
            pairs.append(self.profile.pair(poi))
        notes = list(self.model.warnings)
        for pair in pairs:
            notes += fit_notes(pair)
        # An expected band alone may be decided beyond a bound.
        tested = np.array([target.anchor.poi for target in answer.targets])
        points = [self.profile.points_near(tested), *(pair.points for pair in pairs)]
        return notes + widened_bound_notes(self.model, np.hstack(points))

    # What the choice of a method needs to know, if r* cannot be used.

    def r_to_reach(self) -> float:
        """How far into a tail toys would have to go."""
        return self.profile.null.r

    def has_power(self) -> bool:
        """Whether any value of the POI could be told from another."""
        return True

    # What the check for fragility needs to know.

    def main_number(self, answer: Answer) -> float:
        """The number by which fragility is judged."""
        return float(answer.values[0])

    @abstractmethod
    def caution(self, value: float, first_order: float) -> float:
        """How much more cautious a main number is than first order. A shift of 1 is fragile."""

    def toys_caution(self, toys: Answer, first_order: Answer) -> float:
        """Positive if toys are the more cautious of the two."""
        return self.caution(self.main_number(toys), self.main_number(first_order))

    def corrections(self, answer: Answer, first_order: Answer) -> Floats:
        """The `caution` of each number that can make a result fragile; the guarded one first."""
        return np.array([self.toys_caution(answer, first_order)])

    def to_quote(self, answer: Answer) -> str:
        """The result and its method, for a sentence."""
        value = alternative_cell(self.main_number(answer), self.noun)
        return f"{value}, by {METHOD_NAMES[answer.method.name]}"

    @cached_property
    def guarded_part(self) -> "Question | None":
        """The question that gives the guarded number. Expected values have none."""
        return None

    def guarded_poi(self, answer: Answer) -> float:
        """The tested value that decides the guarded number."""
        return answer.targets[0].anchor.poi

    @abstractmethod
    def for_model(self, model: Likelihood) -> "Question":
        """The same question, cut down to its main number, about another model of the same data."""

    @cached_property
    def symmetrised_model(self) -> Likelihood | None:
        """None if the model has no lopsided variation."""
        return symmetrised(self.model)

    @cached_property
    def symmetrised(self) -> "Question | None":
        """The question about the symmetrised model, if there is one that can be fitted."""
        if self.symmetrised_model is None:
            return None
        try:
            twin = self.for_model(self.symmetrised_model)
        except (InputError, FitError):
            return None
        twin.is_reported = False
        return twin
