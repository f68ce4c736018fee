"""What an answer by toys must pass before it is reported, and what is done if it does not.

1. The toys' weights average to 1. The sample checks that as it grows.
2. No tail lies many sigma from its first-order value.
3. It does not contradict another result, as its question judges. That holds for every method.

A failure is retried with plain toys, which need no proposal, prediction or preselection.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from countsig_hep.core import FitError, Note
from countsig_hep.counting import z_from_log_p
from countsig_hep.infer._route.answer import Answer
from countsig_hep.methods import (
    Asymptotic,
    Method,
    Side,
    Tail,
    ToySettings,
    UnsoundWeightsError,
    error_of,
)

# Few events and lopsided variations move a tail by up to 2 sigma. Toys may lie this far from first
# order, or far out in a tail this share of the way, and so many of their errors more.
_MOST_SIGMAS = 2.5
_MOST_SHARE = 0.4
_ERRORS = 3.0
# Lower scores count as this one. The lowest outcome of few events has a score of minus infinity.
_LOWEST_SCORE = -1.0
# Two answers by toys agree within so many errors.
_AGREEMENT = 4.0


class Gap(NamedTuple):
    """The normal scores of one tail, which are too far apart."""

    toys: float
    first_order: float

    def __str__(self) -> str:
        return (
            f"a tail of {self.toys:.2f} sigma, where the asymptotic value is {self.first_order:.2f}"
        )


def checked_toys(run: Callable[[ToySettings], Answer], settings: ToySettings, side: Side) -> Answer:
    """The answer that `run` gives by toys, or that of plain toys if it fails a check."""
    try:
        answer = run(settings)
    except UnsoundWeightsError as error:
        return _in_place_of_weighted(_run_plain(run, settings), str(error), side)
    gap = _first_gap(answer, side)
    if gap is None:
        return answer

    if settings.importance:
        plain = _run_plain(run, settings)
        if _contradict(answer, plain):
            return _in_place_of_weighted(plain, f"the weighted toys gave {gap}", side)
    answer.notes.append(_far_note(gap))
    return answer


def without_contradiction(
    answer: "Answer",
    contradiction: Callable[["Answer"], Note | None],
    run: Callable[[ToySettings], "Answer"],
    settings: ToySettings,
    side: Side,
) -> "Answer":
    """The answer, or that of plain toys if they end its `contradiction`, which else is noted."""
    note = contradiction(answer)
    if note is None:
        return answer
    if answer.method.sampled and settings.importance:
        plain = _run_plain(run, settings)
        if contradiction(plain) is None:
            return _in_place_of_weighted(plain, "its result contradicted the significance", side)
    answer.notes.append(note)
    return answer


def _run_plain(run: Callable[[ToySettings], Answer], settings: ToySettings) -> Answer:
    # Plain toys could take for ever to reach the user's target, so they keep the default budget.
    if settings.ntoys is None:
        settings = settings.with_default_size()
    try:
        return run(replace(settings, importance=False))
    except UnsoundWeightsError as error:
        raise FitError(
            f"{error}, even with plain toys, so toys give no result for this model. The likely "
            f"cause is a yield or a constraint of extreme size; the method 'asymptotic' needs "
            f"no toys"
        ) from None


def _contradict(one: Answer, other: Answer) -> bool:
    """Whether any two numbers differ by more than their errors allow."""
    with np.errstate(invalid="ignore"):
        distances = np.abs(one.values - other.values)
    return bool((distances > _AGREEMENT * np.hypot(one.errors, other.errors)).any())


def _in_place_of_weighted(plain: Answer, fault: str, side: Side) -> Answer:
    text = (
        f"The result is by plain toys, because importance sampling failed a check: {fault}. Plain "
        f"toys do not reach far into a tail, so look at the stated error."
    )
    plain.notes.append(Note("plain_toys", text))
    if gap := _first_gap(plain, side):
        plain.notes.append(_far_note(gap))
    return plain


def _far_note(gap: Gap) -> Note:
    text = (
        f"The toys give {gap}. Few events do not explain so large a difference, so do not quote "
        f"either value before you know its cause. Look for one-sided variations, bounds, and "
        f"parameters that nothing constrains."
    )
    return Note("far_from_first_order", text)


def _first_gap(answer: Answer, side: Side) -> Gap | None:
    """The first tail that is too far off, of those under the tested hypothesis of a main number."""
    for target in answer.targets:
        for tail in target.tails:
            under_tested = tail.truth[0] == tail.threshold.tested[0]
            if target.essential and under_tested and (gap := _gap(answer.method, tail, side)):
                return gap
    return None


def _gap(method: Method, tail: Tail, side: Side) -> Gap | None:
    toys = float(tail.z[0])
    r = float(tail.threshold.r[0])
    if not np.isfinite(r):
        return None
    # For a plain normal r, which needs no fit. It can be too low where the POI has a floor.
    normal = {Side.ABOVE: r, Side.BELOW: -r, Side.OUTSIDE: abs(r)}[side]
    if not _is_far(toys, normal, method):
        return None

    error = error_of(tail.influence(0))
    if np.isinf(error):
        # No toy is in the tail, and the result already says that it is only a bound.
        return None
    first_order = float(Asymptotic(method.profile).tail(tail.truth, tail.threshold, side).z[0])
    return Gap(toys, first_order) if _is_far(toys, first_order, method, error) else None


def _is_far(toys: float, first_order: float, method: Method, error: float = 0.0) -> bool:
    # The largest r of several signals has a p-value of up to that many times the local one.
    log_p = special.log_ndtr(-first_order) + np.log(method.signals)
    lowest = max(float(z_from_log_p(min(log_p, 0.0))), _LOWEST_SCORE)
    highest = max(first_order, _LOWEST_SCORE)
    toys = max(toys, _LOWEST_SCORE)
    room = max(_MOST_SIGMAS, _MOST_SHARE * max(toys, lowest)) + _ERRORS * error
    return toys < lowest - room or toys > highest + room
