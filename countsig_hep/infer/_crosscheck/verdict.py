"""The sentences that end the verdict of either cross-check: the cause, and what to quote."""

from countsig_hep.core import listing
from countsig_hep.infer._route.answer import METHOD_NAMES
from countsig_hep.infer._route.lopsided import biases, lopsided
from countsig_hep.infer._route.question import Question
from countsig_hep.likelihood import lopsided_parameters

# Lopsided variations matter if they move r by this much, in the mean or in the data.
_LEAST_EFFECT = 0.1


def with_cause(
    verdict: str, causes: tuple[str, ...], question: Question, fragile: bool
) -> tuple[str, tuple[str, ...]]:
    """The verdict and its causes, with the reason why first order fails, if it does."""
    if fragile:
        variations = listing(lopsided(question.profile))
        cause = (
            f"The cause is lopsided variations, with which no method is safe: look at {variations}."
        )
        return f"{verdict} {cause}", (*causes, "fragile")
    if "asymptotics" in causes:
        verdict += " The cause is few events, or yields that are not linear in their uncertainties."
    if _variations_matter(question):
        verdict += (
            f" Lopsided variations matter here, though too little to call the result fragile: look "
            f"at {listing(lopsided(question.profile))}."
        )
    return verdict, causes


def _variations_matter(question: Question) -> bool:
    if not lopsided_parameters(question.model).any():
        return False
    null = question.profile.null
    effects = list(biases(question.model, null.y, null.tested.theta))
    if twin := question.symmetrised:
        effects.append(twin.profile.null.r - null.r)
    return max(map(abs, effects)) > _LEAST_EFFECT


def what_to_quote(
    noun: str, default: str, method: str, toys: str, *, refuted: bool, finer: bool, fragile: bool
) -> str:
    """The `default` value by that `method`, unless it is a formula that the toys have `refuted`.

    `finer` says that the default is by toys too, and has the larger error.
    """
    by = METHOD_NAMES[method]
    if fragile:
        return f"Quote the default {noun}, {default} (by {by}), and say that it is fragile."
    if finer:
        return f"Quote the toys' {noun}, {toys}; the default gives the same with fewer toys."
    if refuted and method not in ("reference", "toys"):
        return f"Quote the toys' {noun}, {toys}: they do not bear out the default (by {by})."
    return f"Quote the default {noun}, {default} (by {by})."
