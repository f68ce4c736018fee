"""The bytes of a datacard as lines of words, and its words as entries and ranges."""

import json
import re
from collections.abc import Iterator

from countsig_hep.core import InputError
from countsig_hep.io.datacard._card import LOG_KINDS, CardLine, Entry, Range, to_number

MAX_CARD_BYTES = 64 * 2**20
# Names and patterns are compared with each other, so their length must be bounded too.
MAX_WORD_LENGTH = 1000


def read_lines(raw: bytes, source: str) -> Iterator[CardLine]:
    """The lines that hold more than a comment."""
    if len(raw) > MAX_CARD_BYTES:
        limit = MAX_CARD_BYTES // 2**20
        raise InputError(f"{source} is larger than the limit of {limit} MiB for a datacard")
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        # A legacy code page, most likely in a comment. Latin-1 keeps different names different.
        text = raw.decode("latin-1")
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        found = CardLine(source, number, line.partition("#")[0].split())
        if any(len(word) > MAX_WORD_LENGTH and word.strip("-=") for word in found.words):
            raise found.error(f"a word is longer than the limit of {MAX_WORD_LENGTH} characters")
        if found.words:
            yield found


def looks_like_entry(word: str) -> bool:
    return not word.strip("-") or all(to_number(part) is not None for part in word.split("/"))


def read_entry(word: str, kind: str, line: CardLine) -> Entry | None:
    """None if the entry has no effect."""
    value = to_number(word)
    if value is not None:
        if value < 0 and kind != "trG":
            raise line.error(f"an entry of the type {kind} cannot be negative; got {word}")
        return None if value == 0 or (value == 1 and kind in LOG_KINDS) else value
    if not word.strip("-"):
        return None
    down, _, up = (to_number(part) for part in word.partition("/"))
    if down is None or up is None:
        raise line.error(
            f"{word!r:.40} is not an entry: write a number, down/up or a dash for each column, "
            f"and any comment after the last"
        )
    if kind not in LOG_KINDS and not kind.endswith("?"):
        raise line.error(f"the type {kind} takes no entry of the form down/up; got {word}")
    if min(down, up) <= 0:
        raise line.error(f"both factors of {word} must be positive")
    return None if down == up == 1 else (down, up)


def read_range(words: list[str], start: float, line: CardLine) -> Range | None:
    """The `[low,high]` that may follow a start value."""
    text = "".join(words)
    if not text or (text[0].isalpha() and "[" not in text):
        return None  # nothing, or a comment
    inside, closed, _ = text[1:].partition("]")
    ends = [to_number(part) for part in inside.split(",")]
    low, high = ends if len(ends) == 2 else (None, None)
    if text[0] != "[" or not closed or low is None or high is None or low > high:
        raise line.error(f"a range is written [low,high]; got {' '.join(words)!r:.40}")
    if not low <= start <= high:
        raise line.error(f"the value {start:g} lies outside its range [{low:g},{high:g}]")
    return low, high
