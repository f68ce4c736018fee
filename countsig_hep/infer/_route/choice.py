"""Gathering the facts on which `methods.choose` decides."""

from collections.abc import Sequence

from countsig_hep.core import FitError
from countsig_hep.infer._route.question import Question
from countsig_hep.methods import Choice, Facts, Side, ToySettings, choose


def choose_method(questions: Sequence[Question], asked: str, settings: ToySettings) -> Choice:
    """One method for all `questions`. If it would be r*, that is tried, and may be turned down."""
    lead = questions[0]
    facts = Facts(lead.methods.counting, is_significance=lead.side is Side.ABOVE)
    # At first nothing is known against r*.
    choice = choose(asked, facts)
    if choice.name != "rstar":
        return choice
    try:
        doubts = try_rstar(questions, settings)
    except FitError:
        if asked != "auto":
            raise
        doubts = ["its search does not converge"]
    if not doubts:
        return choice
    facts = facts._replace(rstar_doubts=doubts)
    if asked == "auto":
        facts = facts._replace(r_to_reach=lead.r_to_reach(), has_power=lead.has_power())
    return choose(asked, facts)


def try_rstar(questions: Sequence[Question], settings: ToySettings) -> list[str]:
    """Answer by r*, and give the reasons against the first number that has any.

    r* can be judged only where it is used, and for a limit that place is the result itself.
    """
    rstar = questions[0].methods.rstar
    if rstar.at_null.doubts:
        return rstar.at_null.doubts
    for question in questions:
        for target in question.answer_by("rstar", settings).targets:
            if doubts := rstar.doubts(target.threshold, question.side):
                return doubts
    return []
