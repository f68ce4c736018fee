"""The last step of the route: which warnings a result carries, and which of them are raised."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from countsig_hep.core import Note, distinct, warn
from countsig_hep.fit import Profile
from countsig_hep.methods import ToySettings

Result = TypeVar("Result")


def doubts_among(notes: Iterable[Note]) -> list[Note]:
    """Those of the notes that cast doubt on a number."""
    return [note for note in notes if not note.routine]


def ran_toys(results: Iterable[Any]) -> bool:
    """Toys also ran for a fragile result that reports first order."""
    for result in filter(None, results):
        if result.fragile or "toys" in (result.method, getattr(result, "expected_method", "")):
            return True
    return False


def unused_toys(results: Iterable[Any], settings: ToySettings) -> list[Note]:
    """The note on options for toys that had no effect."""
    return [] if ran_toys(results) else settings.unused()


def as_warnings(notes: Iterable[Note]) -> list[Note]:
    """For a caller who gets bare numbers, and so would never see a routine note."""
    return [Note(note.code, note, routine=False) for note in notes]


def issue_warnings(
    result: Result, settings: ToySettings, on_arguments: Sequence[Note] = (), bare: bool = False
) -> Result:
    """Raise one ValidityWarning for any doubts, and add the notes on the arguments to the result.

    With `bare` numbers, an idle option warns too.
    """
    record: Any = result
    unused = unused_toys([result], settings)
    raised = [*on_arguments, *doubts_among(record.warnings)]
    if bare:
        raised += as_warnings(unused)
    warn(*raised)
    noted: Result = replace(record, warnings=(*on_arguments, *record.warnings, *unused))
    return noted


def joint_warnings(observed: Iterable[Note], expected: Iterable[Note]) -> tuple[Note, ...]:
    """The warnings on an observed and an expected result as one list, with the latter marked."""
    first = list(observed)
    marked = [note.reworded(f"Expected: {note}") for note in expected if note not in first]
    return distinct([*first, *marked])


def asimov_remark(profile: Profile) -> list[Note]:
    """Where the observed counts are just the model's expectation."""
    if profile.null.asimov:
        return []
    model = profile.model
    counts = profile.y[: model.bins]
    with_signal, without = model.rates(model.initial([1.0, 0.0])).T
    if np.allclose(with_signal, counts, rtol=1e-9, atol=1e-9):
        expectation = "signal plus background"
    elif np.allclose(without, counts, rtol=1e-9, atol=1e-9) and np.any(counts % 1):
        # Whole counts may equal a round background by chance.
        expectation = "background"
    else:
        return []
    text = (
        f"The observed counts equal the expected {expectation}, so they look like Asimov data, as "
        f"`--workspace` writes without `--observed`. If so, the observed result is no measurement."
    )
    return [Note("like_asimov", text)]
