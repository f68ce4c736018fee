"""How many toys a sample needs, and what to say if it stays short of them.

An error falls as one over the root of the number of toys, which gives the size to aim for. But the
error of a small sample is itself uncertain, so a sample grows in steps, and has some least sizes.
"""

from collections.abc import Sequence

import numpy as np

from countsig_hep.core import Floats, Note
from countsig_hep.methods._interface import PrecisionTarget
from countsig_hep.methods.toys._sample import ToySample
from countsig_hep.methods.toys._settings import ToySettings

# The first toys are fitted evenly, to train the prediction.
PILOT = 64
# With fewer toys, an error that is small by chance would end the run.
_LEAST_TOYS = 256
# So many toys are fitted where a small sample can have far too small an error.
_LEAST_IRREGULAR = 2000
# An error from fewer toys in the tail can be far too small, so up to this size a sample grows.
_LEAST_IN_TAIL = 40
_MOST_FOR_TAIL = 5000
# A sample grows by these factors at least and at most, since one heavy toy can inflate an error.
_LEAST_GROWTH = 1.25
_MOST_GROWTH = 3.0
# A fixed number of toys cannot be overshot, so its steps serve only to improve the prediction.
_FIXED_GROWTH = 9
# The bands may take this share of the default budget, and the other numbers all of it.
_BAND_SHARE = 0.1
# Importance sampling that has not reached a tail with this many toys will never do so.
_HOPELESS = 1000


def _shortfall(target: PrecisionTarget) -> float:
    """The factor by which the toys are too few."""
    return (target.error / target.allowed) ** 2


def shares_of_fits(targets: Sequence[PrecisionTarget]) -> Floats:
    """How new fits are divided among the numbers: by how far each is from its target."""
    return np.array([np.clip(_shortfall(target), 0.1, 10) for target in targets])


def next_size(
    size: int,
    most: int,
    targets: Sequence[PrecisionTarget],
    *,
    fixed: bool,
    in_tail: int = 0,
    irregular: bool = False,
) -> int:
    """The number of fitted toys to have next, up to `most`; it is `size` if those will do.

    With `fixed`, the user asked for `most` toys whatever the errors. `in_tail` counts the fitted
    toys beyond the threshold of the main number.
    """
    if not targets:
        return size
    if size < _LEAST_TOYS:
        return min(_LEAST_TOYS, most)
    if fixed:
        return min(_FIXED_GROWTH * size, most)

    wanted = [size]
    if irregular:
        wanted.append(min(_LEAST_IRREGULAR, most))
    if 0 < in_tail < _LEAST_IN_TAIL and size < _MOST_FOR_TAIL:
        wanted.append(min(int(_MOST_GROWTH * size), most))
    for target in targets:
        hopeless = np.isinf(target.error) and size >= _HOPELESS
        if _shortfall(target) > 1 and not hopeless:
            growth = np.clip(_shortfall(target), _LEAST_GROWTH, _MOST_GROWTH)
            wanted.append(min(int(size * growth), _budget(target, most)))
    return max(wanted)


def final_size(
    size: int,
    most: int,
    targets: Sequence[PrecisionTarget],
    *,
    fixed: bool,
    irregular: bool = False,
) -> int:
    """An estimate of where `next_size` will end."""
    if not targets:
        return size
    if fixed:
        return most
    wanted = [size, min(_LEAST_IRREGULAR if irregular else _LEAST_TOYS, most)]
    # The pilot's errors overstate the need, since its toys were not preselected.
    gain = _LEAST_TOYS / PILOT if size <= PILOT else 1
    for target in targets:
        if np.isfinite(target.error) and _shortfall(target) > 1:
            wanted.append(int(min(size * _shortfall(target) / gain, _budget(target, most))))
    return max(wanted)


def _budget(target: PrecisionTarget, most: int) -> int:
    return most if target.essential else int(_BAND_SHARE * most)


def sample_notes(
    sample: ToySample, targets: Sequence[PrecisionTarget], settings: ToySettings
) -> list[Note]:
    """The warnings on a finished sample; none if no number of the result rests on it."""
    if not targets:
        return []
    notes = []
    if sample.failed.any():
        text = (
            f"The fits of {sample.failed.sum()} of {sample.size} toys failed even from more "
            f"starts. They count with the value that they reached. Check the model for parameters "
            f"that nothing constrains."
        )
        notes.append(Note("toy_fits_failed", text))
    if sample.size < PILOT:
        text = (
            f"With only {sample.size} toys, neither the result nor its error can be trusted, and "
            f"a limit may seem not to exist. Use a few hundred at least."
        )
        notes.append(Note("too_few_toys", text))
    missed = any(target.essential and target.allowed < target.error < np.inf for target in targets)
    if missed and not settings.fixed:
        budget = "the default budget of " if settings.by_default else ""
        text = (
            f"The target error was not reached within {budget}{sample.size} toys; the stated "
            f"error holds. The usual cause is a result that sits on a step of discrete data, or "
            f"on a flat curve. For more toys, give target_error (--target-error) without ntoys."
        )
        notes.append(Note("target_missed", text))
    return notes
