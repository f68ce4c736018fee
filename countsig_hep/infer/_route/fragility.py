"""Whether a result by toys rests on lopsided variations.

Toys are drawn at the fitted nuisance parameters. Near the turning point of a one-sided variation,
the distribution of r changes abruptly with them, so the toys' answer is precise but not robust. Few
events also make toys differ from first order, and that correction is sound. The two are told apart
by taking the correction again on the symmetrised model:

    shift = (Z_toys - r) - (Z_symmetrised - r_symmetrised),

or the like for the logarithm of a limit. Each question scales its shift, so that 1 is fragile.

A fragile observed result is also computed in two other ensembles (`guards`). A fit that lies away
from the turning point hides the shift, but not from those. So where `lopsided.biases` suggests it,
their shifts are taken too, and count if they make the result more cautious.
"""

from dataclasses import dataclass, replace

import numpy as np

from countsig_hep.core import FitError, Floats, InputError, Note, listing
from countsig_hep.infer._route.answer import METHOD_NAMES
from countsig_hep.infer._route.choice import choose_method
from countsig_hep.infer._route.guards import cautious_answer, guards, in_ensemble, with_guard
from countsig_hep.infer._route.lopsided import biases, lopsided
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.infer._route.rows import alternative_cell
from countsig_hep.likelihood import lopsided_parameters, one_thread
from countsig_hep.methods import AVERAGED, NOMINAL, Side, ToySettings

# A result is fragile if its shift is over this in Z, or a factor over this in a limit.
FRAGILE_Z, FRAGILE_RATIO = 0.3, 1.15
# The symmetrised model's own correction is seldom larger than this, in units of a fragile shift.
# So a correction below it hides no fragile one, and needs no check.
_SMALL_CORRECTION = 0.6
# In the same units: another ensemble is tried if its shift is estimated to be over the first value,
# and to exceed that of the ordinary toys by the second.
_LEAST_OTHER_SHIFT, _LEAST_HIDDEN_SHIFT = 0.75, 0.25
# The symmetrised result need only be precise beside a fragile shift.
_LEEWAY = 1.6
# A shift must also be this many errors of the toys.
_NOISE_ERRORS = 2.5

_WHY_CAUTIOUS = {
    "toys": "the asymptotic formulae take the yields to be linear in the variations",
    "asymptotic": "toys hold only if the true nuisance parameters equal the fitted ones",
    NOMINAL: "such data are more likely with the variations at nominal than at their fit",
    AVERAGED: "such data are more likely for most values of the variations than at their fit",
}


@dataclass(frozen=True)
class Fragility:
    """The main number of a fragile result by each method, and the variations to blame."""

    noun: str
    alternatives: dict[str, float]
    first_order_is_cautious: bool  # more so than toys
    variations: list[str]
    cautious_method: str
    to_quote: str  # its result, in words
    follows_limit: bool = False  # then the result to quote is by another method

    def reporting(self, question: Question, answer: Answer) -> "Fragility":
        """For the default's `answer`. CLs beside a limit need not be the most cautious one."""
        reported = question.to_quote(answer)
        if reported == self.to_quote:
            return self
        return replace(self, to_quote=reported, follows_limit=True)

    def note(self, asked_for_toys: bool) -> Note:
        """The warning, for a result by the default method or by toys that were asked for."""
        names = METHOD_NAMES | {"asymptotic": "asymptotic"}
        values = [
            f"{names[name]} {alternative_cell(value, self.noun)}"
            for name, value in self.alternatives.items()
        ]
        why = f"That is the most cautious, because {_WHY_CAUTIOUS[self.cautious_method]}"
        if self.follows_limit:
            why = "That value agrees with the limit, which is the most cautious one"
        text = (
            f"The {self.noun} is fragile: quote {self.to_quote}. {why}. The values are: "
            f"{', '.join(values)}. "
        )
        if asked_for_toys and self.cautious_method != "toys":
            text += "This result is by toys, as asked. "
        text += (
            f"The cause is one-sided or lopsided variations, mainly {listing(self.variations)}. If "
            f"their asymmetry is not physical, symmetrise them (--symmetrise, or symmetrise in "
            f"Python)."
        )
        return Note("fragile", text)


def check_fragility(question: Question, answer: Answer, settings: ToySettings) -> Fragility | None:
    """None unless the `answer` is by toys, and fragile."""
    if answer.method.name != "toys" or not question.is_checked:
        return None
    if not lopsided_parameters(question.model).any():
        return None
    roughly = question.corrections(answer, question.rough_first_order)
    suspects = _hiding_shifts(question, answer)
    if np.abs(roughly).max() < _SMALL_CORRECTION and not suspects:
        return None

    # If symmetrising makes a yield negative, no part of the correction is shown to be sound.
    symmetric = symmetrised_answer(question, settings)
    sound = np.zeros(roughly.size)
    if symmetric and (twin := question.symmetrised):
        sound = twin.corrections(symmetric, twin.rough_first_order)
    first_order = question.answer_by("asymptotic", settings)
    is_fragile = _beyond_noise(question, answer, first_order, sound).any()
    for ensemble in suspects:
        if not is_fragile and (other := in_ensemble(question, ensemble, answer, settings)):
            is_fragile = _beyond_noise(question, other, first_order, sound)[0] > 0
    if not is_fragile:
        return None

    first_order_is_cautious = question.toys_caution(answer, first_order) < 0
    cautious = first_order if first_order_is_cautious else answer
    alternatives = {
        "toys": question.main_number(answer),
        "asymptotic": question.main_number(first_order),
        "symmetrised": question.main_number(symmetric) if symmetric else np.nan,
    }
    for name, guard in guards(question, answer, settings).items():
        value = question.main_number(with_guard(question, cautious, guard)) if guard else np.nan
        alternatives.setdefault(name, value)
    quoted = cautious_answer(question, cautious, answer, settings)
    variations = lopsided(question.profile)
    return Fragility(
        question.noun,
        alternatives,
        first_order_is_cautious,
        variations,
        quoted.method.name,
        question.to_quote(quoted),
    )


def _hiding_shifts(question: Question, answer: Answer) -> list[str]:
    """The ensembles that may have a fragile shift which the toys at the fit do not show."""
    if not question.guarded_part:
        return []
    profile = question.profile
    poi = profile.nearest(np.array([question.guarded_poi(answer)]))
    bias = biases(question.model, profile.y, profile.fits(poi).theta)
    # If r falls short, a deficit is less rare than it seems, and an excess more so. In averaged
    # toys the truth scatters and not the fit, which turns the bias round.
    sign = 1 if question.side is Side.BELOW else -1
    shifts = {NOMINAL: sign * bias.nominal, AVERAGED: -sign * bias.measured}
    least = max(_LEAST_OTHER_SHIFT, abs(bias.fitted) / FRAGILE_Z + _LEAST_HIDDEN_SHIFT)
    return [ensemble for ensemble, shift in shifts.items() if shift / FRAGILE_Z > least]


def _beyond_noise(question: Question, answer: Answer, first_order: Answer, sound: Floats) -> Floats:
    """The shifts that are fragile, and 0 for the others.

    A few toys must not be taken for a lopsided model.
    """
    corrections = question.corrections(answer, first_order)
    noise = np.zeros(corrections.size)
    for i in {0, question.guarded_index}:
        values = answer.values.copy()
        values[i] += min(answer.errors[i], abs(values[i]))
        moved = question.corrections(replace(answer, values=values), first_order)
        noise = np.maximum(noise, np.abs(moved - corrections))
    shifts = corrections - sound
    return np.where(np.abs(shifts) > np.maximum(1, _NOISE_ERRORS * noise), shifts, 0.0)


@one_thread()
def symmetrised_answer(question: Question, settings: ToySettings) -> Answer | None:
    """The main number for the symmetrised model, by the default method."""
    twin = question.symmetrised
    if twin is None:
        return None
    settings = replace(settings.with_default_size(), importance=True, leeway=_LEEWAY)
    try:
        return twin.answer_by(choose_method([twin], "auto", settings).name, settings)
    except (InputError, FitError):
        return None


def caution_by_ratio(value: float, first_order: float) -> float:
    """`Question.caution` for a limit or a length. It is large if only one of the two exists."""
    if value == first_order:
        return 0.0
    with np.errstate(divide="ignore"):
        log_ratio = np.log(value) - np.log(first_order)
    return float(np.clip(log_ratio, -10, 10) / np.log(FRAGILE_RATIO))
