"""What there is to say of the trees of one study. Each remark is made once, for all its trees."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from countsig_hep.core import Note, listing
from countsig_hep.io.trees._languages import Difference, Language

_WEIGHT_LIKE = re.compile(r"weight|wgt|wght|(^|[_.])wt($|_)|^(evt|event|mc|gen)_?w$", re.IGNORECASE)
# The texts name the {expression}, its {events}, and the {causes}.
_REMARKS = (
    Note(
        "root_arithmetic",
        "NumPy would give the {expression} another value in {events}. It was read as in "
        "TTree::Draw, where {causes}. Check that this is meant.",
    ),
    Note(
        "differs_from_root",
        "TTree::Draw reads the {expression} differently, which affects {events}: {causes}.",
    ),
    Note(
        "integer_cut",
        "The {expression} is a whole number other than 0 and 1 in {events}. Each counts once "
        "here, while TTree::Draw would weigh it by that number. Compare it, as in (...) != 0, or "
        "give it as the weight (--weight).",
    ),
    Note(
        "weighted_twice",
        "The {expression} is a number other than 0 and 1 in {events}. As in TTree::Draw it weighs "
        "them, and the weight (--weight) does so too. Check that no factor is in both.",
    ),
    Note(
        "on_bin_edge",
        "The {expression} is within rounding of a bin edge in {events}, which fall into the "
        "bin below it, as in TTree::Draw. Shift the bins by half a step of its values, or fill it "
        "as a whole number.",
    ),
    Note(
        "missing_entry",
        "The {expression} needs an entry of a list that is missing in {events}. They were left "
        "out, as in TTree::Draw. Require the entry in the cut, as in Length$(x) > 1, or give it a "
        "default, as in Alt$(x[1], 0).",
    ),
)
_TEXTS = {remark.code: remark for remark in _REMARKS}


class TreeNotes:
    def __init__(self) -> None:
        # By code and expression: the events at stake in each tree, and the causes.
        self._events: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        self._causes: dict[tuple[str, str], set[str]] = defaultdict(set)
        self._unused_weights: dict[str, list[str]] = {}

    def count(self, code: str, expression: object, source: str, events: Any) -> None:
        """`events` marks those that the remark is about."""
        if number := int(np.count_nonzero(events)):
            self._events[code, str(expression)][source] += number

    def dispute(
        self, differences: frozenset[Difference], expression: object, source: str, events: Any
    ) -> None:
        from_root = any(each.other is Language.ROOT for each in differences)
        code = "differs_from_root" if from_root else "root_arithmetic"
        if events.any():
            self.count(code, expression, source, events)
            self._causes[code, str(expression)] |= {each.text for each in differences}

    def unweighted(self, source: str, names: Iterable[str], used: Iterable[str]) -> None:
        """Of a tree that was filled with no weight."""
        likely = [name for name in names if _WEIGHT_LIKE.search(name)]
        if likely and not any(map(_WEIGHT_LIKE.search, used)):
            self._unused_weights[source] = sorted(likely, key=len)

    def notes(self) -> list[Note]:
        found = []
        for (code, expression), counts in self._events.items():
            text = _TEXTS[code].format(
                expression=expression,
                events=f"{counts.total()} event(s) of {listing(list(counts), 2)}",
                causes="; and ".join(sorted(self._causes[code, expression])),
            )
            found.append(Note(code, text))
        if unused := self._unused_weights:
            names = list(dict.fromkeys(name for names in unused.values() for name in names))
            text = (
                f"The events of {listing(list(unused), 2)} were not weighted, although "
                f"{listing(names, 3)} may hold their weights. To use one, give "
                f"weight='{names[0]}' (--weight {names[0]}); to count events, give the weight 1."
            )
            found.append(Note("unused_weight", text))
        return found
