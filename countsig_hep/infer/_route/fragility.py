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
from countsig_hep.infer._route.choice import choose_method
from countsig_hep.infer._route.question import Answer, Question
from countsig_hep.likelihood import one_thread, symmetrised
from countsig_hep.methods import ToySettings

# A result is fragile if its shift is over this in Z, or a factor over this in a limit.
FRAGILE_Z, FRAGILE_RATIO = 0.4, 1.15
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
    """The main number of a fragile result by each method, and the variations to blame."""

    noun: str
    alternatives: dict[str, float]
    first_order_is_cautious: bool
    variations: list[str]

    def note(self, used: str) -> Note:
        """The warning, for a result that reports the value of the method `used`."""
        digits = ".2f" if self.noun.endswith("Z") else ".3g"
        shown = {
            name: "no result" if np.isnan(value) else format(value, digits)
            for name, value in self.alternatives.items()
        }
        text = (
            f"The {self.noun} is fragile: toys give {shown['toys']}, first order "
            f"{shown['asymptotic']}, and the symmetrised model {shown['symmetrised']}; this is "
            f"the value by "
            f"{'toys' if used == 'toys' else 'first order'}. The cause is one-sided or lopsided "
            f"variations, mainly {listing(self.variations)}, with which no method is safe. Check "
            f"whether their asymmetry is physical; if it is not, symmetrise them (--symmetrise, "
            f"or symmetrise in Python). Otherwise quote the more cautious value."
        )
        return Note("fragile", text)


def check_fragility(question: Question, answer: Answer, settings: ToySettings) -> Fragility | None:
    """None unless the `answer` is by toys, and fragile."""
    if not answer.method.sampled:
        return None
    toys = question.main_number(answer)
    roughly = question.caution(toys, question.main_number(question.rough_first_order))
    if abs(roughly) < _SMALL_CORRECTION or question.symmetrised_model is None:
        return None

    first_order = question.main_number(question.answer_by("asymptotic", settings))
    correction = question.caution(toys, first_order)
    symmetric, _ = symmetrised_value(question, settings)
    # If symmetrising makes a yield negative, no part of the correction is shown to be sound.
    sound_correction = 0.0
    if symmetric is not None and (twin := question.symmetrised):
        sound_correction = twin.caution(symmetric, twin.main_number(twin.rough_first_order))
    # A few toys must not be taken for a lopsided model.
    one_error_off = toys + min(answer.errors[0], abs(toys))
    noise = abs(question.caution(one_error_off, first_order) - correction)
    if abs(correction - sound_correction) <= max(1, _NOISE_ERRORS * noise):
        return None

    alternatives = {
        "toys": toys,
        "asymptotic": first_order,
        "symmetrised": np.nan if symmetric is None else symmetric,
    }
    return Fragility(question.noun, alternatives, correction < 0, lopsided(question.profile))


def toys_caution(question: Question, toys: Answer, settings: ToySettings) -> float:
    """How much more cautious the answer by toys is than first order."""
    first_order = question.answer_by("asymptotic", settings)
    return question.caution(question.main_number(toys), question.main_number(first_order))


@one_thread()
def symmetrised_value(
    question: Question, settings: ToySettings
) -> tuple[float | None, float | None]:
    """The main number for the symmetrised model and its error, by the default method."""
    twin = question.symmetrised
    if twin is None:
        return None, None
    settings = replace(settings.with_default_size(), importance=True, leeway=_LEEWAY)
    try:
        answer = twin.answer_by(choose_method([twin], "auto", settings).name, settings)
    except (InputError, FitError):
        return None, None
    return twin.main_number(answer), answer.error(0)


def caution_by_ratio(value: float, first_order: float) -> float:
    """`Question.caution` for a limit or a length. It is large if only one of the two exists."""
    if value == first_order:
        return 0.0
    with np.errstate(divide="ignore"):
        log_ratio = np.log(value) - np.log(first_order)
    return float(np.clip(log_ratio, -10, 10) / np.log(FRAGILE_RATIO))


def lopsided(profile: Profile) -> list[str]:
    """The variations whose even part looks most like the signal, largest first."""
    model = profile.model
    theta = profile.null.tested.theta
    variations = np.flatnonzero(model.interpolated)
    # Each variation in turn at -1, at 0 and at +1.
    columns = np.arange(3 * variations.size)
    points = np.repeat(theta, columns.size, axis=1)
    points[np.tile(variations, 3), columns] = np.repeat([-1, 0, 1], variations.size)
    with np.errstate(all="ignore"):
        asymmetry = model.rates(points) - (symmetrised(model) or model).rates(points)
        # How far r moves for one more event in each bin.
        per_event = poi_response(model, theta)[: model.bins] / np.maximum(model.rates(theta), 0.1)
        below, centre, above = np.nan_to_num(per_event.T @ asymmetry).reshape(3, -1)
    sizes = np.abs(below + above - 2 * centre)
    order = np.argsort(-sizes)
    count = 1 + np.searchsorted(np.cumsum(sizes[order]), _NAMED_SHARE * sizes.sum())
    return model.pars.named(variations[order[:count]])
