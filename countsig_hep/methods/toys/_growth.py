"""How many toys a sample needs, and what to say if it stays short of them."""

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
# A quantile of few distinct outcomes jumps between them, and its error shows only a near jump.
_LEAST_DISCRETE = 2000
# An error from fewer toys in the tail can be far too small, so up to this size a sample grows.
_LEAST_IN_TAIL, _MOST_FOR_TAIL = 40, 5000
# A sample grows by these factors at least and at most, since one heavy toy can inflate an error.
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 3.0
# The bands may take this share of the default budget, and the other numbers all of it.
_BAND_SHARE = 0.1
# Importance sampling that has not reached a tail with this many toys will never do so.
_HOPELESS = 1000


def _shortfall(need: PrecisionTarget) -> float:
    """The factor by which the toys are too few."""
    return (need.error / need.allowed) ** 2


def shares(needs: Sequence[PrecisionTarget]) -> Floats:
    """How new fits are divided among the numbers: by how far each is from its target."""
    return np.array([np.clip(_shortfall(need), 0.1, 10) for need in needs])


def next_size(
    size: int,
    most: int,
    needs: Sequence[PrecisionTarget],
    fixed: bool,
    in_tail: int = 0,
    discrete: bool = False,
) -> int:
    """`in_tail` counts the fitted toys beyond the threshold of the main number."""
    if not needs:
        return size
    if size < _LEAST_TOYS:
        return min(_LEAST_TOYS, most)
    if fixed:
        return min(int(_MOST_GROWTH**2 * size), most)
    wanted = max(size, min(_LEAST_DISCRETE, most)) if discrete else size
    if 0 < in_tail < _LEAST_IN_TAIL and size < _MOST_FOR_TAIL:
        wanted = max(wanted, min(int(_MOST_GROWTH * size), most))
    for need in needs:
        allowed = most if need.essential else int(_BAND_SHARE * most)
        if np.isinf(need.error) and size >= _HOPELESS:
            continue
        if _shortfall(need) > 1:
            growth = np.clip(_shortfall(need), _LEAST_GROWTH, _MOST_GROWTH)
            wanted = max(wanted, min(int(size * growth), allowed))
    return wanted


def sample_notes(
    sample: ToySample, needs: Sequence[PrecisionTarget], options: ToySettings
) -> list[Note]:
    notes = []
    if needs and sample.failed.any():
        text = (
            f"The fits of {sample.failed.sum()} of {sample.size} toys failed even from more "
            f"starts. They count with the r that they reached. Check the model for parameters "
            f"that nothing constrains."
        )
        notes.append(Note("toy_fits_failed", text))
    if needs and sample.size < PILOT:
        text = (
            f"With only {sample.size} toys, neither the result nor its error can be trusted, and "
            f"a limit may seem not to exist. Use a few hundred at least."
        )
        notes.append(Note("too_few_toys", text))
    missed = [x for x in needs if x.essential and x.allowed < x.error < np.inf]
    if missed and not options.fixed:
        allowed = "the default budget of " if options.by_default else ""
        text = (
            f"The target error was not reached within {allowed}{sample.size} toys; the stated "
            f"error holds. The usual cause is a result that sits on a step of discrete data, or "
            f"on a flat curve. For more toys, give target_error (--target-error) without ntoys."
        )
        notes.append(Note("target_missed", text))
    return notes
