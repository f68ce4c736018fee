"""Whether a result by toys rests on lopsided variations.

Toys are drawn at the fitted nuisance parameters. Near the turning point of a one-sided variation,
the distribution of r changes abruptly with them, so the toys' answer is precise but not robust. Few
events also make toys differ from first order, and that correction is sound. The two are told apart
by taking the correction again on the symmetrised model:

    shift = (Z_toys - r) - (Z_symmetrised - r_symmetrised),

or the like for the logarithm of a limit. Each question scales its shift, so that 1 is fragile.
"""

from dataclasses import dataclass, replace

import numpy as np

from countsig_hep.core import FitError, InputError, Note, listing
from countsig_hep.fit import Profile, poi_response
from countsig_hep.infer._question import Answer, Question
from countsig_hep.likelihood import symmetrised
from countsig_hep.methods import ToySettings, choose

# The symmetrised model's own correction is seldom larger than this, in units of a fragile shift.
# So a correction below it hides no fragile one, and needs no check.
_SMALL_CORRECTION = 0.5
# The symmetrised result need only be precise beside a fragile shift.
_LEEWAY = 1.6
# A shift must also be this many errors of the toys.
_NOISE_ERRORS = 2.5
# The named variations make up this share of the lopsidedness.
_NAMED_SHARE = 0.7


@dataclass(frozen=True)
class Fragility:
    noun: str
    alternatives: dict[str, float]
    first_order_is_cautious: bool
    variations: list[str]

    def note(self, used: str) -> Note:
        digits = ".2f" if self.noun.endswith("Z") else ".3g"
        toys, first, symmetric = (
            "no result" if np.isnan(value) else format(value, digits)
            for value in self.alternatives.values()
        )
        text = (
            f"The {self.noun} is fragile: toys give {toys}, first order {first}, and the "
            f"symmetrised model {symmetric}; this is the value by "
            f"{'toys' if used == 'toys' else 'first order'}. The cause is one-sided or lopsided "
            f"variations, mainly {listing(self.variations)}, with which no method is safe. Check "
            f"whether their asymmetry is physical; if it is not, symmetrise them (--symmetrise, "
            f"or symmetrise in Python). Otherwise quote the more cautious value."
        )
        return Note("fragile", text)


def check_fragility(question: Question, answer: Answer, options: ToySettings) -> Fragility | None:
    """None unless the `answer` is by toys, and fragile."""
    if not answer.method.sampled:
        return None
    toys = question.headline(answer)
    small = abs(question.correction(toys, question.headline(question.guess))) < _SMALL_CORRECTION
    if small or question.symmetric_model is None:
        return None
    first_order = question.headline(question.first_order)
    correction = question.correction(toys, first_order)
    # If symmetrising makes a yield negative, no part of the correction is shown to be sound.
    value, sound = symmetric_headline(question, options)[0], 0.0
    if value is not None and (twin := question.symmetrised):
        sound = twin.correction(value, twin.headline(twin.guess))
    # A few toys must not be taken for a lopsided model.
    noise = abs(
        question.correction(toys + min(answer.errors[0], abs(toys)), first_order) - correction
    )
    if abs(correction - sound) <= max(1, _NOISE_ERRORS * noise):
        return None
    symmetric = np.nan if value is None else value
    alternatives = {"toys": toys, "asymptotic": first_order, "symmetrised": symmetric}
    return Fragility(question.noun, alternatives, correction < 0, lopsided(question.profile))


def symmetric_headline(
    question: Question, options: ToySettings
) -> tuple[float | None, float | None]:
    """The headline for the symmetrised model and its error, by the method that can be trusted."""
    if (twin := question.symmetrised) is None:
        return None, None
    options = replace(options, ntoys=None, target_error=None, importance=True, leeway=_LEEWAY)
    try:
        answer = twin.solve(choose("auto", [twin], options).name, options)
    except (InputError, FitError):
        return None, None
    return twin.headline(answer), answer.error(0)


def advice(question: Question, fragile: bool) -> str:
    """Why first order fails, for the verdict of a cross-check."""
    if not fragile:
        return "The cause is few events, or nuisance parameters that are not linear: use toys."
    return (
        f"The cause is lopsided variations, with which no method is safe: look at "
        f"{listing(lopsided(question.profile))}."
    )


def lopsided(profile: Profile) -> list[str]:
    """The variations whose even part looks most like the signal, largest first."""
    model, theta = profile.model, profile.null.tested.theta
    moved = np.flatnonzero(model.interpolated)
    points = np.repeat(theta, 3 * moved.size, axis=1)
    points[np.tile(moved, 3), np.arange(3 * moved.size)] = np.repeat([-1, 0, 1], moved.size)
    with np.errstate(all="ignore"):
        change = model.rates(points) - (symmetrised(model) or model).rates(points)
        # How far r moves for one more event in each bin.
        score = poi_response(model, theta)[: model.bins] / np.maximum(model.rates(theta), 0.1)
        below, centre, above = np.nan_to_num(score.T @ change).reshape(3, -1)
    sizes = np.abs(below + above - 2 * centre)
    order = np.argsort(-sizes)
    count = 1 + np.searchsorted(np.cumsum(sizes[order]), _NAMED_SHARE * sizes.sum())
    return model.pars.named(moved[order[:count]])
