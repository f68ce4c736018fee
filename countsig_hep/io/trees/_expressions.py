"""A cut, a weight or a variable: its value in each event, and where ROOT or NumPy would differ."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import Bools, InputError
from countsig_hep.io.trees._evaluation import Evaluation, Events, check_calls
from countsig_hep.io.trees._languages import GUARDED_ENTRY, STALE, Difference, Language
from countsig_hep.io.trees._operations import real
from countsig_hep.io.trees._syntax import ExpressionError, Syntax

_MOST_CHARACTERS = 2000
# Two dialects that group a sum differently agree to about this, and count as equal.
_ROUNDING = 1e-12


class Values(NamedTuple):
    """An expression's value in each event."""

    values: Any
    # The events that have no value, because they lack an entry of a list.
    undecided: Bools | None
    # For the differences from one other dialect that were met, the events that change.
    disputed: dict[frozenset[Difference], Bools]


class Expression:
    """`what` names its role in messages: "cut", "weight", "variable" or "alias ..."."""

    def __init__(self, text: str, what: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"{what} must be an expression in a string; got {text!r:.60}")
        self.text, self._what = text, what
        with self._explained():
            if len(text) > _MOST_CHARACTERS:
                raise ExpressionError(f"is longer than {_MOST_CHARACTERS} characters")
            self.syntax = Syntax(text)
            check_calls(self.syntax)

    def __str__(self) -> str:
        return f"{self._what} {self.text!r:.120}"

    def __call__(self, events: Events) -> Values:
        values, undecided, evaluation = self._in_dialect(events, Language.HERE)
        disputed = {}
        for other in (Language.NUMPY, Language.ROOT)[: 1 + self.syntax.root_reads]:
            if differences := frozenset(each for each in evaluation.met if each.other is other):
                disputed[differences] = self._changed(events, other, values, undecided)
        if evaluation.stale is not None and self.syntax.root_reads:
            # It joins the other differences from ROOT, so that no event is counted twice.
            others = frozenset(each for each in evaluation.met if each.other is Language.ROOT)
            disputed[others | {STALE}] = evaluation.stale | disputed.pop(others, False)
        return Values(values, undecided, disputed)

    def _changed(
        self, events: Events, other: Language, values: Any, undecided: Bools | None
    ) -> Bools:
        try:
            theirs, dropped, _ = self._in_dialect(events, other)
        except InputError:  # The other dialect has no answer at all.
            return np.ones(events.size, dtype=np.bool_)
        # To a cut, an event that is dropped is one that fails.
        nothing = 0.0 if self._what == "cut" else np.nan
        one, two = (
            real(x) if mask is None else np.where(mask, nothing, real(x))
            for x, mask in ((values, undecided), (theirs, dropped))
        )
        changed: Bools = one != two
        with np.errstate(all="ignore"):
            changed[changed] = ~np.isclose(one[changed], two[changed], _ROUNDING, 0, equal_nan=True)
        return changed

    def _in_dialect(
        self, events: Events, dialect: Language
    ) -> tuple[Any, Bools | None, Evaluation]:
        evaluation = Evaluation(events, dialect)
        with self._explained(), np.errstate(all="ignore"):
            values, offsets, lacking, undecided = evaluation.of(self.syntax)
            if offsets:
                raise ExpressionError(
                    "has several values in each event, and TTree::Draw would count each of them; "
                    "take one entry, as in jet_pt[0], or use Sum$(), Max$() or Length$()"
                )
        values = np.broadcast_to(values, events.size)
        if lacking is not None and undecided is not None:
            kept = lacking & ~undecided
            evaluation.meets(GUARDED_ENTRY, kept & (values != 0) if self._what == "cut" else kept)
        if dialect is Language.ROOT and undecided is not None:
            # ROOT drops an event for a fixed index only. For a computed one, it gives up.
            return np.where(undecided, np.nan, values), lacking, evaluation
        return values, undecided, evaluation

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ExpressionError as problem:
            raise InputError(f"the {self} {problem}") from None
        except RecursionError:
            raise InputError(f"the {self} is nested too deeply") from None
