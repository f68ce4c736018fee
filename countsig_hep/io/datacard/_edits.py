"""`nuisance edit` lines, each of which changes the lines that were read before it."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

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
    kind_of,
    sides,
    to_number,
)
from countsig_hep.io.datacard._differences import CombineDifferences
from countsig_hep.io.datacard._patterns import Budget, NamePattern
from countsig_hep.io.datacard._text import read_entry

_OPTIONS = ("ifexists", "addq", "overwrite", "p2n", "n2p")


def apply_edit(line: CardLine, card: Card, budget: Budget, differences: CombineDifferences) -> None:
    verb, *words = line.words[2:] or [""]
    if verb not in _VERBS:
        raise line.error(f"'nuisance edit' has no verb {verb!r:.40}; {nearest(verb[:40], _VERBS)}")
    action, usage = _VERBS[verb]
    arguments = [word for word in words if word not in _OPTIONS]
    if verb == "rename" and len(arguments) == 2:
        action, usage = _Edit.rename_all, "old new"
    if len(arguments) != len(usage.split()):
        raise line.error(f"write 'nuisance edit {verb} {usage}'")
    matched = action(_Edit(line, card, budget, set(words), differences), *arguments)
    if matched or "ifexists" in words:
        return
    # These are the edits that Combine lets pass without a match.
    in_any_channel = verb in ("drop", "merge", "split", "flip") and arguments[1] == "*"
    if not (in_any_channel or verb in ("add", "changepdf")):
        raise line.error(
            f"'nuisance edit {verb}' matches nothing above it; add 'ifexists' if that is meant"
        )
    differences.add("edit_unmatched", " ".join([verb, *arguments]))


@dataclass
class _Edit:
    """Each verb returns whether it matched anything."""

    line: CardLine
    card: Card
    budget: Budget
    options: set[str]
    differences: CombineDifferences

    def add(self, process: str, channel: str, name: str, spelling: str, value: str) -> bool:
        if ARGUMENTS.get(kind_of(spelling)) != 0:
            raise self.line.error(f"'nuisance edit add' cannot add the type {spelling!r:.40}")
        entry = self._new_entry(value, kind_of(spelling))
        columns = self._columns(process, channel)
        one_matters = spelling not in LOG_KINDS or "overwrite" in self.options
        if columns and one_matters and to_number(value) == 1:
            self.differences.add("edit_value_one", name)
        for column in columns:
            self._set(name, spelling, column, entry, self.options)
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
            self._take_over_histograms(nuisance, new)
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
        if moved or gaussian:
            self.budget.spend(len(card.renamed) // 10, self.line)
            earlier = [name for name, last in card.renamed.items() if last == old]
            card.renamed |= dict.fromkeys([*earlier, old], new)
        return bool(moved or gaussian)

    def _take_over_histograms(self, moved: Nuisance, new: str) -> None:
        """Combine keeps one name of histograms for each nuisance and column: the last given."""
        if moved.kind not in SHAPE_KINDS:
            return
        for other in list(self.card.nuisances.get(new, ())):
            shared = self._entries([other], list(moved.entries))
            if other.kind in SHAPE_KINDS and other.histogram_name != moved.histogram_name:
                entries = {column: other.entries.pop(column) for _, column in shared}
                if entries:
                    self.card.add(
                        replace(other, entries=entries, histogram_name=moved.histogram_name)
                    )
                    self.differences.add("rename_overwrites", new)

    def rename(self, process: str, channel: str, old: str, new: str) -> bool:
        columns, found = self._columns(process, channel), self._renamable(old)
        if old == new:
            return bool(columns and found)
        # A line that an earlier renaming has cut in parts is still one line for Combine.
        parts: dict[int, list[Nuisance]] = {}
        for nuisance in found:
            parts.setdefault(nuisance.line.number, []).append(nuisance)
        for pieces in parts.values():
            line = self._overwrite(new, pieces[0].spelling, columns)
            for nuisance in pieces:
                moved = {c: nuisance.entries.pop(c) for _, c in self._entries([nuisance], columns)}
                self.card.add(replace(nuisance, name=new, entries=moved, line=line))
        return bool(columns and found)

    def _overwrite(self, name: str, spelling: str, columns: list[int]) -> CardLine:
        """Clear the line into which Combine copies: the last of that name and type, if any."""
        alike = [each for each in self.card.nuisances.get(name, ()) if each.spelling == spelling]
        line = max((each.line for each in alike), default=self.line)
        target = [each for each in alike if each.line is line]
        for nuisance, column in self._entries(target, columns):
            del nuisance.entries[column]
            self.differences.add("rename_overwrites", name)
        return line

    def changepdf(self, name: str, spelling: str) -> bool:
        found = self._nuisances(name)
        kind = kind_of(spelling)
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
            nuisance.kind = kind
            nuisance.spelling = spelling
        if not found:
            for param in NamePattern(name, self.line, self.budget).select(self.card.gaussians):
                if kind != "param":
                    raise self.line.error(f"the param '{param}' cannot be changed to {kind!r:.40}")
        return bool(found)

    def freeze(self, name: str) -> bool:
        card = self.card
        select = NamePattern(name, self.line, self.budget).select
        free = {*select(card.variables), *select(card.flat_params)}
        constrained = [*select(card.nuisances), *select(card.gaussians)]
        # Combine looks among the nuisances only if no free variable matches.
        card.frozen.update(free or constrained)
        card.spared.update(dict.fromkeys(constrained if free else ()))
        return bool(free or constrained)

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
            if nuisance.entries.pop(column, None) == 1:
                self.differences.add("edit_value_one", nuisance.name)
                continue
            for name, value in zip(names_and_values[:2], names_and_values[2:], strict=True):
                if to_number(value) == 1 and nuisance.kind not in LOG_KINDS:
                    self.differences.add("edit_value_one", name)
                entry = self._new_entry(value, nuisance.kind)
                self._set(name, nuisance.spelling, column, entry, {"overwrite"})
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

    def _new_entry(self, value: str, kind: str) -> Entry | None:
        """In an edit, Combine takes 1 for no entry, whatever the type."""
        return None if to_number(value) == 1 else read_entry(value, kind, self.line)

    def _set(
        self, name: str, spelling: str, column: int, entry: Entry | None, options: set[str]
    ) -> None:
        kind = kind_of(spelling)
        if name not in self.card.nuisances:
            self.card.add(Nuisance(name, kind, (), {}, self.line, name, spelling))
        lines = self.card.nuisances[name]
        self.budget.spend(2 * len(lines), self.line)
        if all(each.kind != kind for each in lines):
            raise self.line.error(f"'{name}' has the type {lines[0].kind}, not {kind}")
        if entry is None:
            return
        holders = [each for each in lines if column in each.entries]
        target = next(each for each in (*holders, *lines) if each.kind == kind)
        where = self.card.columns[column]
        if len(holders) > 1 or (holders and holders[0] is not target):
            raise self.line.error(f"several lines of '{name}' act on {where}; join them first")
        is_set = target.entries.get(column, 1) != 1
        if is_set and "addq" in options:
            if kind not in LOG_KINDS:
                raise self.line.error(f"only lnN and lnU can be added in quadrature, not {kind}")
            entry = self._in_quadrature(target.entries[column], entry)
        elif is_set and "overwrite" not in options:
            raise self.line.error(
                f"'{name}' already has an entry for {where}; add 'addq' or 'overwrite'"
            )
        if kind in SHAPE_KINDS and not holders and target.histogram_name != name:
            # The histograms keep an old name only in the columns that were renamed.
            target = replace(target, entries={}, histogram_name=name)
            self.card.add(target)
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
