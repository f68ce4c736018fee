"""Warnings: sentences for people, each with a stable code for programs."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType

from countsig_hep.core._errors import ValidityWarning

# The code of a warning that was stored by a release without codes.
UNCODED = "uncoded"
_MOST_NAMED = 5
# These explain a number, and cast no doubt on it.
_ROUTINE_CODES = {
    "cls_is_one",
    "interval_reaches_zero",
    "like_asimov",
    "limit_below_zero_count",
    "no_excess",
    "numerical_derivatives",
    "pulled_normalisation",
    "toys_unused",
}


class Note(str):
    """A warning's text. Its `code` has an entry in docs/warnings.md, and never changes.

    A `routine` note is printed as a plain remark, and issues no ValidityWarning. Notes with one
    code that are each `about` something, such as a sample, are merged by `distinct`.
    """

    code: str
    routine: bool
    about: str

    def __new__(
        cls, code: str, text: str, *, routine: bool | None = None, about: str = ""
    ) -> "Note":
        note = super().__new__(cls, text)
        note.code = code
        note.routine = code in _ROUTINE_CODES if routine is None else routine
        note.about = about
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str.__str__(self)

    def reworded(self, text: str) -> "Note":
        return Note(self.code, text, routine=self.routine)


def codes_of(notes: Iterable[str]) -> tuple[str, ...]:
    return tuple(getattr(note, "code", UNCODED) for note in notes)


def is_routine(note: str) -> bool:
    return getattr(note, "routine", False)


def note_line(note: str) -> str:
    """As a terminal shows it."""
    (code,) = codes_of([note])
    return f"Note: {note}" if is_routine(note) else f"Warning [{code}]: {note}"


def distinct(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Each note once, and one for all the samples that have the same fault."""
    by_cause: dict[str, list[Note]] = {}
    for note in dict.fromkeys(notes):
        cause = note.code if getattr(note, "about", "") else note
        by_cause.setdefault(cause, []).append(note)
    return tuple(map(_merged, by_cause.values()))


def _merged(alike: list[Note]) -> Note:
    first, *others = sorted(alike, key=is_routine)
    if not others:
        return first
    named = ", ".join(note.about for note in others[:_MOST_NAMED])
    if len(others) > _MOST_NAMED:
        named += f" and {len(others) - _MOST_NAMED} more"
    return first.reworded(f"{first} The same holds for {named}.")


def warn(*notes: Note) -> None:
    """Issue one ValidityWarning for all doubts, at the first caller outside the package."""
    doubts = tuple(note for note in distinct(notes) if not is_routine(note))
    if not doubts:
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("countsig_hep."):
        frame, level = frame.f_back, level + 1
    codes = codes_of(doubts)
    # The code comes last, since a filter of warnings matches the start of the text.
    coded = (f"{note} [{code}]" for code, note in zip(codes, doubts, strict=True))
    warning = ValidityWarning(" ".join(coded))
    warning.codes = codes
    warnings.warn(warning, stacklevel=level)
