"""The one route from questions to their results.

One method is chosen for all of them (`choice`), and answers each (`question`). An answer by toys
is checked for fragility (`fragility`), and may give way to a more cautious value (`guards`).

Each question then turns its `Solution` into its own class of result.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from countsig_hep.core import Note, distinct
from countsig_hep.infer._route.choice import choose_method
from countsig_hep.infer._route.fragility import Fragility, check_fragility
from countsig_hep.infer._route.guards import (
    boldness,
    cautious_answer,
    in_ensemble,
    with_guard,
)
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.infer._route.remarks import asimov_remark
from countsig_hep.likelihood import one_thread
from countsig_hep.methods import ENSEMBLES, Choice, ToySettings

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
        if asked == "auto":
            answers = [question.default_answer(choice.name, settings) for question in questions]
        else:
            answers = [question.answer_by(choice.name, settings) for question in questions]
        # Toys that were asked for may be very many, and the checks on them need not be.
        checking = settings if asked == "auto" else settings.with_default_size()
        fragilities = [
            check_fragility(question, answer, checking)
            for question, answer in zip(questions, answers, strict=True)
        ]
        any_fragility = next(filter(None, fragilities), None)

        reported = answers
        reason = choice.reason
        if any_fragility and asked == "auto":
            reported = _most_cautious(questions, answers, fragilities, settings)
            reason = f"The {any_fragility.noun} is fragile, so the most cautious value is given."
            fragilities = [
                fragility and fragility.reporting(question, shown)
                for question, shown, fragility in zip(questions, reported, fragilities, strict=True)
            ]
            any_fragility = next(filter(None, fragilities))

        if not any_fragility and reported[0].base:
            reason += " The expected values are asymptotic."
        reason = f"{reason} {lead.caveat()}".rstrip()
        solutions = []
        for question, answer, shown, fragility in zip(
            questions, answers, reported, fragilities, strict=True
        ):
            notes = [*choice.notes, *question.fit_notes(shown.of_rest), *shown.notes]
            # A question that loses its toys to another's fragility must say why.
            if any_fragility and (fragility or shown is not answer):
                notes.append((fragility or any_fragility).note(asked_for_toys=asked != "auto"))
            notes += asimov_remark(question.profile)
            seed = settings.seed if answer.method.sampled else None
            sampled = shown if shown.method.sampled else answer
            ntoys = sampled.method.ntoys if sampled.method.sampled else None
            solutions.append(Solution(shown, reason, distinct(notes), fragility, seed, ntoys))
    return solutions


def _most_cautious(
    questions: Sequence[Question],
    by_toys: Sequence[Answer],
    fragilities: Sequence[Fragility | None],
    settings: ToySettings,
) -> list[Answer]:
    """The answers to report if any is fragile. The leading question decides for all."""
    lead = questions[0]
    first_order = lead.answer_by("asymptotic", settings)
    favoured = any(each.first_order_is_cautious for each in filter(None, fragilities))
    bases = list(by_toys)
    if favoured and lead.toys_caution(by_toys[0], first_order) < 0:
        bases = [question.answer_by("asymptotic", settings) for question in questions]

    chosen = cautious_answer(lead, bases[0], by_toys[0], settings)
    if chosen is bases[0]:
        return bases
    name = chosen.method.name
    reported = [chosen]
    for question, base in zip(questions[1:], bases[1:], strict=True):
        if name in ENSEMBLES:
            guard = in_ensemble(question, name, base, settings)
        else:
            guard = question.answer_by(name, settings)
        # Another question follows the lead, but not to a bolder value.
        if guard is None or boldness(question, guard) > boldness(question, base):
            guard = base
        reported.append(with_guard(question, base, guard))
    return reported
