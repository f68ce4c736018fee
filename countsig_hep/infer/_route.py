"""The one route from a question to its result: choose a method, solve, and check for fragility."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from countsig_hep.core import Note, distinct
from countsig_hep.infer._fragility import Fragility, check_fragility
from countsig_hep.infer._question import Answer, Question
from countsig_hep.infer._remarks import asimov_remark
from countsig_hep.likelihood import one_thread
from countsig_hep.methods import ToySettings, choose

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settled:
    answer: Answer
    reason: str
    notes: tuple[Note, ...]
    fragility: Fragility | None

    def fields(self, *more: Note, blind: bool = False) -> dict[str, Any]:
        """What every result has."""
        notes = [x for x in self.notes if not (blind and x.code == "like_asimov")]
        return {
            "method": self.answer.method.name,
            "method_reason": self.reason,
            "warnings": distinct([*notes, *more]),
            "fragile": self.fragility is not None,
            "alternatives": self.fragility.alternatives if self.fragility else None,
        }


def _first_order_is_cautious(question: Question, toys: Answer) -> bool:
    headlines = question.headline(toys), question.headline(question.first_order)
    return question.correction(*headlines) < 0


@one_thread()
def settle(questions: Sequence[Question], method: str, options: ToySettings) -> list[Settled]:
    """All `questions` by one method, so that they cannot contradict each other; the first leads."""
    first = questions[0]
    name, reason, notes = choose(method, questions, options)
    _log.info("%s by %s; r = %.3f", first.noun, name, first.profile.null.r)
    answers = [question.solve(name, options) for question in questions]
    checks = [check_fragility(*each, options) for each in zip(questions, answers, strict=True)]
    inherited = []
    against_toys = [check for check in checks if check and check.first_order_is_cautious]
    if method == "auto" and against_toys and _first_order_is_cautious(first, answers[0]):
        # All questions lose their toys, and must say why.
        inherited = [against_toys[0].note("asymptotic")]
        answers = [question.first_order for question in questions]
        noun = against_toys[0].noun
        reason = f"The {noun} is fragile, and first order is more cautious than toys."
    elif method == "auto" and checks[0]:
        reason = f"The {first.noun} is fragile, and toys are more cautious than first order."

    settled = []
    for question, answer, check in zip(questions, answers, checks, strict=True):
        own = [*notes, *question.fit_notes(answer), *answer.notes]
        own += [check.note(answer.method.name)] if check else inherited
        own += asimov_remark(question.profile)
        settled.append(Settled(answer, reason, distinct(own), check))
    return settled
