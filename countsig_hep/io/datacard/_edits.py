"""`nuisance edit` lines, each of which changes the lines that were read before it."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np

from countsig_hep.core import nearest
from countsig_hep.io.datacard._card import (
    ARGUMENTS,
    LOG_KINDS,
    SHAPE_KINDS,
    Card,
    CardLine,
    Entry,
    Nuisance,
    sides,
)
from countsig_hep.io.datacard._patterns import Budget, NamePattern
from countsig_hep.io.datacard._text import read_entry

_OPTIONS = ("ifexists", "addq", "overwrite", "p2n", "n2p")


def apply_edit(line: CardLine, card: Card, budget: Budget) -> None:
    verb, *words = line.words[2:] or [""]
    if verb not in _VERBS:
        raise line.error(f"'nuisance edit' has no verb {verb!r:.40}; {nearest(verb[:40], _VERBS)}")
    action, usage = _VERBS[verb]
    arguments = [word for word in words if word not in _OPTIONS]
    if verb == "rename" and len(arguments) == 2:
        action, usage = _Edit.rename_all, "old new"
    if len(arguments) != len(usage.split()):
        raise line.error(f"write 'nuisance edit {verb} {usage}'")
    if not action(_Edit(line, card, budget, set(words)), *arguments) and "ifexists" not in words:
        raise line.error(
            f"'nuisance edit {verb}' matches nothing above it; add 'ifexists' if that is meant"
        )


class _Edit:
    """Each verb returns whether it matched anything."""

    def __init__(self, line: CardLine, card: Card, budget: Budget, options: set[str]) -> None:
        self.line, self.card, self.budget, self.options = line, card, budget, options

    def add(self, process: str, channel: str, name: str, kind: str, value: str) -> bool:
        if ARGUMENTS.get(kind) != 0:
            raise self.line.error(f"'nuisance edit add' cannot add the type {kind!r:.40}")
        entry, columns = read_entry(value, kind, self.line), self._columns(process, channel)
        for column in columns:
            self._set(name, kind, column, entry, self.options)
        return bool(columns)

    def drop(self, process: str, channel: str, name: str) -> bool:
        columns, found = self._columns(process, channel), self._nuisances(name)
        for nuisance, column in self._entries(found, columns):
            del nuisance.entries[column]
        return bool(columns and found)

    def rename_all(self, old: str, new: str) -> bool:
        card, moved = self.card, self._renamable(old)
        card.nuisances.pop(old, None)
        for nuisance in moved:
            card.add(replace(nuisance, name=new))
        gaussian = card.gaussians.pop(old, None)
        if gaussian and old != new and old in card.variables:
            raise self.line.error(
                f"renaming the param '{old}' would leave the factor of line "
                f"{card.variables[old].line.number} without it; change the name in both lines"
            )
        if gaussian and card.gaussians.setdefault(new, gaussian)[:3] != gaussian[:3]:
            raise self.line.error(f"the params '{old}' and '{new}' differ, so cannot be joined")
        if old in card.frozen:
            card.frozen.remove(old)
            card.frozen.add(new)
        return bool(moved or gaussian)

    def rename(self, process: str, channel: str, old: str, new: str) -> bool:
        columns, found = self._columns(process, channel), self._renamable(old)
        if old != new:
            for other, column in self._entries(self.card.nuisances.get(new, []), columns):
                if any(column in nuisance.entries for nuisance in found):
                    raise self.line.error(
                        f"'{other.name}' already has an entry for {self.card.columns[column]}"
                    )
        for nuisance in found:
            moved = {c: nuisance.entries.pop(c) for _, c in self._entries([nuisance], columns)}
            self.card.add(replace(nuisance, name=new, entries=moved))
        return bool(columns and found)

    def changepdf(self, name: str, kind: str) -> bool:
        found = self._nuisances(name)
        for nuisance in found:
            kinds = {nuisance.kind, kind}
            self.budget.spend(len(nuisance.entries), self.line)
            pairs = any(isinstance(entry, tuple) for entry in nuisance.entries.values())
            takes_pairs = kind in LOG_KINDS or kind.endswith("?")
            same_family = kinds <= set(LOG_KINDS) or kinds <= set(SHAPE_KINDS) or len(kinds) == 1
            if (pairs and not takes_pairs) or not (same_family or kinds == {"lnN", "trG"}):
                raise self.line.error(
                    f"'{nuisance.name}' cannot be changed from {nuisance.kind} to {kind!r:.40}"
                    + " while it has entries of the form down/up" * (pairs and not takes_pairs)
                )
            if not same_family:
                change = math.log if kind == "trG" else math.exp
                nuisance.entries = {c: change(sides(x)[1]) for c, x in nuisance.entries.items()}
            nuisance.kind = nuisance.spelling = kind
        return bool(found)

    def freeze(self, name: str) -> bool:
        card, pattern = self.card, NamePattern(name, self.line, self.budget)
        known: list[Collection[str]] = [card.nuisances, card.gaussians, card.variables]
        found = [each for names in known for each in pattern.select(names)]
        card.frozen.update(found)
        return bool(found)

    def merge(self, process: str, channel: str, kept: str, merged: str) -> bool:
        columns = self._columns(process, channel)
        found = [each for each in self._nuisances(merged) if each.name != kept]
        for nuisance, column in self._entries(found, columns):
            if nuisance.kind not in LOG_KINDS:
                raise self.line.error(f"only lnN and lnU can be merged, not {nuisance.kind}")
            self._set(kept, nuisance.kind, column, nuisance.entries.pop(column), {"addq"})
        return bool(columns and found)

    def split(self, process: str, channel: str, old: str, *names_and_values: str) -> bool:
        columns, found = self._columns(process, channel), self._nuisances(old)
        for nuisance, column in self._entries(found, columns):
            if ARGUMENTS[nuisance.kind]:
                raise self.line.error(f"the type {nuisance.kind} cannot be split")
            nuisance.entries.pop(column, None)
            for name, value in zip(names_and_values[:2], names_and_values[2:], strict=True):
                entry = read_entry(value, nuisance.kind, self.line)
                self._set(name, nuisance.kind, column, entry, {"overwrite"})
        return bool(columns and found)

    def flip(self, process: str, channel: str, name: str) -> bool:
        if not self.options & {"p2n", "n2p"}:
            raise self.line.error("'nuisance edit flip' needs p2n, n2p or both")
        columns, found = self._columns(process, channel), self._nuisances(name)
        for nuisance, column in self._entries(found, columns):
            if nuisance.kind != "lnN":
                raise self.line.error(f"only lnN can be flipped, not {nuisance.kind}")
            entry = nuisance.entries[column]
            down, up = sides(entry)
            if ("p2n" if down < 1 else "n2p") in self.options:
                nuisance.entries[column] = (1 / down, 1 / up) if isinstance(entry, tuple) else down
        return bool(columns and found)

    def _columns(self, process: str, channel: str) -> list[int]:
        channels, processes = self._selector(channel), self._selector(process)
        columns = self.card.channels
        found = [columns[c][p] for c in channels(columns) for p in processes(columns[c])]
        self.budget.spend(len(found), self.line)
        return found

    def _selector(self, pattern: str) -> Callable[[Collection[str]], list[str]]:
        return list if pattern == "*" else NamePattern(pattern, self.line, self.budget).select

    def _nuisances(self, pattern: str) -> list[Nuisance]:
        names = NamePattern(pattern, self.line, self.budget).select(self.card.nuisances)
        found = [each for name in names for each in self.card.nuisances[name]]
        self.budget.spend(len(found), self.line)
        return found

    def _renamable(self, name: str) -> list[Nuisance]:
        found = list(self.card.nuisances.get(name, ()))
        self.budget.spend(10 * len(found), self.line)
        for nuisance in found:
            if nuisance.kind in ("gmN", "trG"):
                raise self.line.error(f"'{name}' cannot be renamed: its type is {nuisance.kind}")
        return found

    def _entries(self, found: list[Nuisance], columns: list[int]) -> Iterator[tuple[Nuisance, int]]:
        """Where the nuisances have an effect, as it is before the caller changes any."""
        self.budget.spend(len(found) * len(columns), self.line)
        return iter([(each, c) for each in found for c in columns if c in each.entries])

    def _set(
        self, name: str, kind: str, column: int, entry: Entry | None, options: set[str]
    ) -> None:
        if name not in self.card.nuisances:
            self.card.add(Nuisance(name, kind, (), {}, self.line, name, kind))
        lines = self.card.nuisances[name]
        self.budget.spend(2 * len(lines), self.line)
        if all(each.kind != kind for each in lines):
            raise self.line.error(f"'{name}' has the type {lines[0].kind}, not {kind}")
        holders = [each for each in lines if column in each.entries]
        target = next(each for each in (*holders, *lines) if each.kind == kind)
        where = self.card.columns[column]
        if len(holders) > 1 or (holders and holders[0] is not target):
            raise self.line.error(f"several lines of '{name}' act on {where}; join them first")
        if holders and "addq" in options:
            if kind not in LOG_KINDS:
                raise self.line.error(f"only lnN and lnU can be added in quadrature, not {kind}")
            old = target.entries[column]
            entry = old if entry is None else self._in_quadrature(old, entry)
        elif holders and "overwrite" not in options:
            raise self.line.error(
                f"'{name}' already has an entry for {where}; add 'addq' or 'overwrite'"
            )
        if entry is None:
            target.entries.pop(column, None)
        else:
            target.entries[column] = entry

    def _in_quadrature(self, first: Entry, second: Entry) -> Entry:
        factors = []
        for one, other in zip(sides(first), sides(second), strict=True):
            a, b = np.log([one, other])
            if a * b < 0:
                raise self.line.error(
                    f"the factors {one:g} and {other:g} go in opposite directions, so cannot be "
                    f"added in quadrature"
                )
            factors.append(math.exp(math.copysign(math.hypot(a, b), a + b)))
        down, up = factors
        return (down, up) if isinstance(first, tuple) or isinstance(second, tuple) else up


_VERBS: dict[str, tuple[Callable[..., bool], str]] = {
    "add": (_Edit.add, "process channel name type value"),
    "drop": (_Edit.drop, "process channel name"),
    "rename": (_Edit.rename, "process channel old new"),
    "changepdf": (_Edit.changepdf, "name type"),
    "freeze": (_Edit.freeze, "name"),
    "merge": (_Edit.merge, "process channel kept merged"),
    "split": (_Edit.split, "process channel old first second first-value second-value"),
    "flip": (_Edit.flip, "process channel name"),
}
