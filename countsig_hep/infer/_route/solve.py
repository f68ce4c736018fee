"""The one route from questions to their results.

One method is chosen for all of them (`choice`), and answers each (`question`). An answer by toys
is checked for fragility (`fragility`), and may give way to a more cautious value.

Each question then turns its `Solution` into its own class of result.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from countsig_hep.core import Note, distinct
from countsig_hep.infer._route.choice import choose_method
from countsig_hep.infer._route.fragility import Fragility, check_fragility, toys_caution
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.infer._route.remarks import asimov_remark
from countsig_hep.likelihood import one_thread
from countsig_hep.methods import Choice, ToySettings

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Solution:
    """The answer to report, with why its method was used and what to warn of."""

    answer: Answer
    reason: str
    notes: tuple[Note, ...]
    fragility: Fragility | None = None
    # Of the toys, if any ran. They also ran for a fragile result that reports first order.
    seed: int | None = None
    ntoys: int | None = None

    def fields(self, *more_notes: Note, blind: bool = False) -> dict[str, Any]:
        """The fields that all classes of results share."""
        # Blind data are Asimov data on purpose.
        notes = [note for note in self.notes if not (blind and note.code == "like_asimov")]
        return {
            "method": self.answer.method.name,
            "method_reason": self.reason,
            "warnings": distinct([*notes, *more_notes]),
            "fragile": self.fragility is not None,
            "alternatives": self.fragility.alternatives if self.fragility else None,
            "seed": self.seed,
            "ntoys": self.ntoys,
        }


def solve(question: Question, asked: str, settings: ToySettings) -> Solution:
    """`asked` is the method that the user asked for, which may be "auto"."""
    return solve_together([question], asked, settings)[0]


def solve_together(
    questions: Sequence[Question], asked: str, settings: ToySettings, choice: Choice | None = None
) -> list[Solution]:
    """All `questions` by one method, so that they cannot contradict each other; the first leads.

    A caller who has made the `choice` already passes it on.
    """
    lead = questions[0]
    with one_thread():
        choice = choice or choose_method(questions, asked, settings)
        _log.info("%s by %s; r = %.3f", lead.noun, choice.name, lead.profile.null.r)
        answers = [question.answer_by(choice.name, settings) for question in questions]
        fragilities = [
            check_fragility(question, answer, settings)
            for question, answer in zip(questions, answers, strict=True)
        ]

        reason = choice.reason
        against_toys = None
        if asked == "auto":
            against_toys = _fragility_favouring_first_order(lead, answers[0], fragilities, settings)
            if against_toys:
                noun = against_toys.noun
                reason = f"The {noun} is fragile, and first order is more cautious than toys."
            elif fragilities[0]:
                reason = f"The {lead.noun} is fragile, and toys are more cautious than first order."

        solutions = []
        for question, answer, fragility in zip(questions, answers, fragilities, strict=True):
            reported = question.answer_by("asymptotic", settings) if against_toys else answer
            notes = [*choice.notes, *question.fit_notes(reported), *reported.notes]
            # A question that loses its toys to another's fragility must say why.
            if cause := fragility or against_toys:
                notes.append(cause.note(reported.method.name))
            notes += asimov_remark(question.profile)
            seed = settings.seed if answer.method.sampled else None
            ntoys = answer.method.ntoys if answer.method.sampled else None
            solutions.append(Solution(reported, reason, distinct(notes), fragility, seed, ntoys))
    return solutions


def _fragility_favouring_first_order(
    lead: Question, answer: Answer, fragilities: Sequence[Fragility | None], settings: ToySettings
) -> Fragility | None:
    """The fragility for which all questions report first order, as the more cautious value.

    There is none if first order would make the leading question less cautious.
    """
    for fragility in fragilities:
        if fragility and fragility.first_order_is_cautious:
            return fragility if toys_caution(lead, answer, settings) < 0 else None
    return None
