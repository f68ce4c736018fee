"""Names that a card's patterns select, in a time that no pattern can stretch.

Python's `re` backtracks, so that `(a*)*b` would run for ever on a long name. Here a regular
expression maps the set of positions at which it may start to the set at which it may end, each
held as the bits of an integer. `re` sees only the parts that match one character.
"""

import fnmatch
import re
import warnings
from collections.abc import Callable, Collection
from typing import NoReturn, TypeAlias

from countsig_hep.io.datacard._card import CardLine

_MAX_DEPTH = 20
# The steps that any card may take, and those that it earns with each byte.
_FREE_STEPS, _STEPS_PER_BYTE = 3_000_000, 10

_CHARACTER = re.compile(r"\[\^?\]?(?:[^\]\\]|\\.)*\]|\\[dDwWsS\W_]|[^\\\[()|*+?^$]")
_REPEAT = re.compile(r"([*+?])\??|\{(?=[0-9,])([0-9]{0,4})(,?)([0-9]{0,4})\}\??")
_GROUP = re.compile(r"\((\?[:=!])?")

_Step: TypeAlias = Callable[[str, int], int]


class Budget:
    """Edits and patterns visit many columns each, so their work is capped by the card's size."""

    def __init__(self, card_bytes: int) -> None:
        self.left = _FREE_STEPS + _STEPS_PER_BYTE * card_bytes

    def spend(self, steps: int, line: CardLine) -> None:
        self.left -= steps
        if self.left < 0:
            raise line.error(
                "the patterns and edits up to here take more steps than the limit for a card of "
                "this size; simplify them, or write out their effect"
            )


def globbed(
    pattern: str, names: Collection[str], wild: bool, line: CardLine, budget: Budget
) -> list[str]:
    """The names that a shell pattern matches or, if it is not `wild`, the one that it spells."""
    if not wild or not set(pattern) & set("*?["):
        budget.spend(1, line)
        return [pattern] if pattern in names else []
    budget.spend(len(names), line)
    if pattern == "*":
        return list(names)
    budget.spend(len(pattern) * sum(map(len, names)) // 100, line)
    return [name for name in names if fnmatch.fnmatchcase(name, pattern)]


class NamePattern:
    """A regular expression for whole names, without references back."""

    def __init__(self, pattern: str, line: CardLine, budget: Budget) -> None:
        self.pattern, self.line, self.budget = pattern, line, budget
        self._at = 0
        self._known: dict[str, bool] = {}
        self._literal = re.fullmatch(r"[\w/-]*", pattern) is not None
        if not self._literal:
            self._whole = self._alternatives(0)
            if self._at < len(pattern):
                self._refuse()

    def select(self, names: Collection[str]) -> list[str]:
        if self._literal:
            self.budget.spend(1, self.line)
            return [self.pattern] if self.pattern in names else []
        self.budget.spend(len(names), self.line)
        for name in names:
            if name not in self._known:
                # A name such as "W+jets" stands for itself too.
                self._known[name] = name == self.pattern or self._whole(name, 1) >> len(name) == 1
        return [name for name in names if self._known[name]]

    def _refuse(self) -> NoReturn:
        raise self.line.error(
            f"{self.pattern!r:.60} is not a regular expression that can be read, at character "
            f"{self._at + 1}; for any text write .* and not *"
        )

    def _take(self, token: re.Pattern[str]) -> re.Match[str] | None:
        if found := token.match(self.pattern, self._at):
            self._at = found.end()
        return found

    def _skip(self, character: str) -> bool:
        found = self.pattern.startswith(character, self._at)
        self._at += found
        return found

    def _alternatives(self, depth: int) -> _Step:
        branches: list[list[_Step]] = [[]]
        while self.pattern[self._at : self._at + 1] not in ("", ")"):
            if self._skip("|"):
                branches.append([])
            else:
                branches[-1].append(self._repeated(self._atom(depth)))

        def step(name: str, starts: int) -> int:
            ends = 0
            for branch in branches:
                reached = starts
                for part in branch:
                    self.budget.spend(1, self.line)
                    if not (reached := part(name, reached)):
                        break
                ends |= reached
            self.budget.spend(len(branches), self.line)
            return ends

        return step

    def _atom(self, depth: int) -> _Step:
        if self._skip("^"):
            return lambda _name, starts: starts & 1
        if self._skip("$"):
            return lambda name, starts: starts & 1 << len(name)
        if group := self._take(_GROUP):
            if depth >= _MAX_DEPTH:
                self._refuse()
            inner = self._alternatives(depth + 1)
            if not self._skip(")"):
                self._refuse()
            if group[1] not in ("?=", "?!"):
                return inner
            wanted = group[1] == "?="
            return lambda name, starts: sum(
                1 << i for i in self._bits(starts) if bool(inner(name, 1 << i)) == wanted
            )
        character = self._take(_CHARACTER) or self._refuse()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)  # on sets such as [[a]
                matches = re.compile(character[0]).match
        except re.error:
            self._refuse()
        return lambda name, starts: sum(2 << i for i in self._bits(starts) if matches(name, i))

    def _bits(self, positions: int) -> list[int]:
        self.budget.spend(positions.bit_count() * (1 + positions.bit_length() // 256), self.line)
        found = []
        while positions:
            found.append(positions.bit_length() - 1)
            positions ^= 1 << found[-1]
        return found

    def _repeated(self, atom: _Step) -> _Step:
        repeat = self._take(_REPEAT)
        if repeat is None:
            return atom
        sign, low, comma, high = repeat.groups()
        least = int(sign == "+") if sign else int(low or 0)
        most = {"?": 1}.get(sign) if sign else int(high) if high else None if comma else least
        if most is not None and most < least:
            self._refuse()

        def step(name: str, starts: int) -> int:
            self.budget.spend(least, self.line)
            for _ in range(least):
                starts = atom(name, starts)
            ends, count = starts, least
            while starts and count != most:
                starts = atom(name, starts) & ~ends
                ends, count = ends | starts, count + 1
            return ends

        return step
