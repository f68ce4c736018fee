"""Wildcards, and which of their matches are meant.

One folder often holds the samples, their variations and the data, and their sum means nothing.
Only names can tell them apart, so a warning says what was left out, and what was taken in doubt.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from countsig_hep.core import InputError, Note, conventions, listing

_MOST_NAMED = 30
_NOMINAL = re.compile(
    "|".join(sorted(conventions.NOMINAL_WORDS, key=len, reverse=True)), re.IGNORECASE
)


class Wanted(Enum):
    SIMULATION = auto()
    DATA = auto()  # or the simulation, if no match is data
    EITHER = auto()  # the simulation, or the data if all matches are data
    EVERYTHING = auto()


class _Reason(Enum):
    """To leave a match out, as the warning puts it."""

    DATA = "as data"
    NOT_DATA = "as not the observed data"
    TOTAL = "as sums of other samples"
    VARIATION = "as variations"


class _Name(NamedTuple):
    text: str
    words: conventions.Words  # without those for "nominal"
    is_paired: bool


def is_pattern(text: str) -> bool:
    return "*" in text or "?" in text


def matches(pattern: str, name: str) -> bool:
    """* and ? stand for any characters and for one, within one part of a path."""
    wild = {"*": "[^/]*", "?": "[^/]"}
    regex = "".join(wild.get(c) or re.escape(c) for c in re.sub(r"\*+", "*", pattern))
    return bool(re.fullmatch(regex, name))


def meant(
    names: Sequence[str], shown: Sequence[str], pattern: str, wanted: Wanted, notes: list[Note]
) -> list[int]:
    """The matches to take. `names` are the parts of their paths that the wildcards matched."""
    if wanted is Wanted.EVERYTHING:
        return list(range(len(names)))
    left_out = _other_kinds(names, pattern, wanted)
    rest = [i for i in range(len(names)) if i not in left_out]
    variations, lookalikes = _variations([names[i] for i in rest])
    left_out |= {rest[i]: _Reason.VARIATION for i in variations}
    taken = [i for i in rest if i not in left_out]

    doubts = {rest[i]: "variations" for i in lookalikes}
    if wanted is not Wanted.DATA and not all(conventions.mentions_data(names[i]) for i in taken):
        doubts |= {i: "data" for i in taken if conventions.mentions_data(names[i])}
    if len(taken) > 2:
        shared = _shared_words([names[i] for i in taken])
        sums = [i for i in taken if conventions.may_be_total(_leaf(names[i]), shared)]
        doubts |= dict.fromkeys(sums, "sums of other samples")
    if left_out:
        groups = [
            f"{listing(group, _MOST_NAMED)} {reason.value}"
            for reason in _Reason
            if (group := [shown[i] for i, why in left_out.items() if why is reason])
        ]
        text = f"Of {pattern}, these were left out: {'; '.join(groups)}."
        notes.append(Note("wildcard_left_out", f"{text} To take one, give it by itself."))
    for kind in ("data", "variations", "sums of other samples"):
        if group := [shown[i] for i in taken if doubts.get(i) == kind]:
            text = (
                f"Of {pattern}, these were added although they are named like {kind}: "
                f"{listing(group, _MOST_NAMED)}. If they are no samples of their own, give the "
                f"samples one by one."
            )
            notes.append(Note("doubtful_match", text))
    return taken


def _other_kinds(names: Sequence[str], pattern: str, wanted: Wanted) -> dict[int, _Reason]:
    """The data and the totals among samples, or the samples among data."""
    everything = range(len(names))
    shared = _shared_words(names)
    data = {
        i
        for i in everything
        if any(conventions.is_data(part, shared) for part in names[i].split("/"))
    }
    if wanted is Wanted.DATA:
        data = data or {i for i in everything if conventions.mentions_data(names[i])}
    only_data = len(data) == len(names)
    if only_data and wanted is Wanted.SIMULATION and not _spells_out_data(pattern):
        raise InputError(
            f"{pattern} matches nothing but data, {listing(names)}; to take data as a signal or "
            f"a background, give the full name"
        )
    if only_data or (data and wanted is Wanted.DATA):
        observed = {i for i in data if conventions.is_measured(names[i])} or data
        return {i: _Reason.NOT_DATA for i in everything if i not in observed}
    reasons = dict.fromkeys(sorted(data), _Reason.DATA)
    totals = [
        i for i in everything if i not in data and conventions.is_total(_leaf(names[i]), shared)
    ]
    if len(data) + len(totals) < len(names):
        reasons |= dict.fromkeys(totals, _Reason.TOTAL)
    return reasons


def _shared_words(names: Sequence[str]) -> set[str]:
    """Those that all samples have, such as the name of their region."""
    plain = [name for name in names if not conventions.mentions_data(name)]
    words = [set(conventions.words_of(name)) for name in plain]
    return set.intersection(*words) if words else set()


def _spells_out_data(pattern: str) -> bool:
    return any(
        is_pattern(part) and conventions.mentions_data(part) for part in re.split("[/:]", pattern)
    )


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _variations(texts: Sequence[str]) -> tuple[list[int], set[int]]:
    """Those that are variations, the least certain first, and those that only may be."""
    names = _parsed(texts)
    certain, possible = _of_other_names(names)
    if any("/" in text for text in texts):  # They may have a folder or a file of their own.
        certain |= _of_other_names(_parsed([_leaf(text) for text in texts]))[0]
    has_nominal = any(conventions.side_of(name.words) is None for name in names)
    for i, name in enumerate(names):
        if (
            has_nominal
            and conventions.side_of(name.words)
            and conventions.names_a_systematic(name.words)
        ):
            certain.add(i)
        elif name.is_paired and conventions.PLAIN_SIDE_WORDS.intersection(name.words):
            possible.add(i)
    if len(certain) == len(names):
        return [], certain
    return sorted(certain, key=lambda i: (names[i].is_paired, i)), possible - certain


def _parsed(texts: Sequence[str]) -> list[_Name]:
    words = [
        tuple(w for w in conventions.words_of(text) if w not in conventions.NOMINAL_WORDS)
        for text in texts
    ]
    return list(map(_Name, texts, words, conventions.paired(words)))


def _of_other_names(names: Sequence[_Name]) -> tuple[set[int], set[int]]:
    """Those that certainly vary another of the names, and those that possibly do."""
    frequency = Counter(word for name in names for word in name.words)
    # Each is filed under its rarest word, so that thousands of names need not all be compared.
    nominals: dict[str, set[_Name]] = defaultdict(set)
    certain, possible = set(), set()
    for i in sorted(range(len(names)), key=lambda i: len(names[i].words)):
        name = names[i]
        pairs = [
            (nominal, added)
            for word in ("", *name.words)
            for nominal in nominals[word]
            if (added := _added_words(name.words, nominal.words))
        ]
        if any(_varies(name, *pair) for pair in pairs):
            certain.add(i)
            continue
        if any(_may_vary(name, *pair) for pair in pairs):
            possible.add(i)
        nominals[min(name.words, key=frequency.__getitem__, default="")].add(name)
    return certain, possible


def _added_words(words: conventions.Words, shorter: conventions.Words) -> conventions.Words:
    """Nothing unless `words` has all of the `shorter` ones."""
    added = list(words)
    for word in shorter:
        if word not in added:
            return ()
        added.remove(word)
    return tuple(added)


def _varies(name: _Name, nominal: _Name, added: conventions.Words) -> bool:
    if conventions.names_a_systematic(added) or _replaces_nominal(name.text, nominal.text):
        return True
    if name.is_paired:
        has_plain_side = not conventions.PLAIN_SIDE_WORDS.isdisjoint(added)
        return has_plain_side or added[-1] in conventions.SIDE_WORDS
    # A lone side must say what is varied: single_top_up may be a process.
    return (
        len(added) > 1
        and added[-1] in conventions.PLAIN_SIDE_WORDS
        and name.text.startswith(nominal.text)
    )


def _may_vary(name: _Name, nominal: _Name, added: conventions.Words) -> bool:
    extends = re.match(rf"{re.escape(nominal.text)}[\W_]", name.text)
    return (
        bool(extends) or conventions.names_a_generator(added) or added[-1] in conventions.SIDE_WORDS
    )


def _says_nominal(text: str) -> bool:
    return not conventions.NOMINAL_WORDS.isdisjoint(conventions.words_of(text))


def _replaces_nominal(text: str, other: str) -> bool:
    """As ttbar_PS does in ttbar_nominal."""
    if _says_nominal(text) or not _says_nominal(other):
        return False
    before, *_, after = _NOMINAL.split(other)
    return text.startswith(before) and text.endswith(after)
