"""The most cautious value of a fragile result's observed number.

One number of a question is guarded: an observed Z, CLs or limit, or an interval's lower end. It is
computed by toys, by first order and in the two other ensembles, and the most cautious one counts.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from countsig_hep.core import FitError, InputError
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.methods import ENSEMBLES, PILOT, Side, ToySettings

# An answer that is this many errors bolder than another needs no more toys.
_CLEAR_ERRORS = 4
# The same after the first few toys, whose error can be too small by half.
_CLEAR_PILOT_ERRORS = 8


def boldness(question: Question, answer: Answer) -> float:
    """The guarded number, with the sign that makes the cautious one the lower."""
    value = float(answer.values[question.guarded_index])
    return -value if question.side is Side.BELOW else value


def in_ensemble(
    question: Question, ensemble: str, rival: Answer, settings: ToySettings
) -> Answer | None:
    """The guarded number; rough if the `rival` is clearly more cautious, and None if it fails."""
    assert question.guarded_part
    index = question.guarded_index

    def clearly_loses(answer: Answer) -> bool:
        lead = boldness(question, answer) - boldness(question, rival)
        errors = _CLEAR_PILOT_ERRORS if answer.method.ntoys <= PILOT else _CLEAR_ERRORS
        return bool(lead > errors * answer.errors[index])

    try:
        answer = question.guarded_part.answer_by(ensemble, settings, good_enough=clearly_loses)
    except (InputError, FitError):
        return None
    # With no toy in the tail, the value is only a bound.
    return None if np.isinf(answer.errors[index]) else answer


def guards(question: Question, toys: Answer, settings: ToySettings) -> dict[str, Answer | None]:
    """The answers among which the most cautious is chosen, by the names of their methods."""
    found: dict[str, Answer | None] = {}
    if question.guarded_part:
        found = {"toys": toys, "asymptotic": question.answer_by("asymptotic", settings)}
        for ensemble in ENSEMBLES:
            rival = _most_cautious(question, toys, found)
            found[ensemble] = in_ensemble(question, ensemble, rival, settings)
    return found


def cautious_answer(
    question: Question, base: Answer, toys: Answer, settings: ToySettings
) -> Answer:
    """The `base` answer with the most cautious guarded number, or itself if it has that."""
    candidates = guards(question, toys, settings)
    return with_guard(question, base, _most_cautious(question, base, candidates))


def _most_cautious(question: Question, base: Answer, others: Mapping[str, Answer | None]) -> Answer:
    """The `base`, unless one of the `others` is more cautious."""
    answers = [base, *filter(None, others.values())]
    return min(answers, key=lambda answer: boldness(question, answer))


def with_guard(question: Question, base: Answer, guard: Answer) -> Answer:
    """The `base` answer, with the guarded number of `guard`."""
    if guard is base or base.values.size == 1:
        return guard
    index = question.guarded_index
    values = base.values.copy()
    errors = base.errors.copy()
    values[index] = guard.values[index]
    errors[index] = guard.errors[index]
    notes = guard.notes + base.notes
    return replace(guard, values=values, errors=errors, notes=notes, base=base.of_rest)
