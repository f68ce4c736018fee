"""Quotients of free factors as products, by a change of variables.

A normfactor can only multiply. The ABCD method has the yields b c / d, b, c and d; with the ratio
t = c / d in place of c, they are b t, b, t d and d. The likelihood has no term in c or d alone, so
its profile stays the same.

In general a variable has a power in each column. Replacing v by v / d adds the powers of v to
those of d, and changes no others. So each divisor needs numerators that bring all its powers to 0
or 1. Where that fails, its inverse may do.

The divisor keeps its range. That of a numerator is no range of the ratio, so it is lost.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import TypeAlias

from countsig_hep.io.datacard._card import CardLine, Range
from countsig_hep.io.datacard._model import Draft
from countsig_hep.io.datacard._patterns import Budget

Powers: TypeAlias = dict[int, int]  # by the column's number, where they are not 0

UNBOUNDED = (-math.inf, math.inf)
# A fit does not move a yield further than this from its count.
_SIGMAS = 5.0
# A yield below this is as good as none.
_NO_EVENTS = 0.01
# An end of a ratio's range beyond this is out of reach, and would cost pyhf's fits precision.
_LARGEST_END = 1e6


@dataclass
class RateFactor:
    """A variable of the rateParams."""

    name: str
    start: float
    bounds: Range
    powers: Powers
    line: CardLine
    constrained: bool = False
    frozen: bool = False

    @property
    def is_free(self) -> bool:
        return not (self.constrained or self.frozen)

    @property
    def only_multiplies(self) -> bool:
        return all(power == 1 for power in self.powers.values())


def remove_quotients(factors: list[RateFactor], draft: Draft, budget: Budget) -> None:
    """Change the `factors` in place, until each only multiplies. Some may then act nowhere."""
    waiting = [factor for factor in factors if not factor.only_multiplies]
    if not waiting:
        return
    change = _Change(factors, draft, budget)
    # A divisor that has been settled can be the numerator of another.
    while left := [factor for factor in waiting if not change.settle(factor)]:
        if len(left) == len(waiting):
            raise left[0].line.error(_why_not(left[0], draft))
        waiting = left


def _why_not(factor: RateFactor, draft: Draft) -> str:
    number = min(factor.powers, key=lambda each: (factor.powers[each] == 1, factor.powers[each]))
    column = draft.card.columns[number]
    if factor.powers[number] > 1:
        return f"'{factor.name}' multiplies {column} twice or more, which pyhf cannot express"
    if factor.constrained:
        return f"the param '{factor.name}' divides {column}, which pyhf cannot express"
    return (
        f"'{factor.name}' divides {column}, and no ratio of free factors turns all its uses into "
        f"products, which alone pyhf can express"
    )


class _Change:
    def __init__(self, factors: list[RateFactor], draft: Draft, budget: Budget) -> None:
        self.draft = draft
        self.budget = budget
        self.factors = factors
        self.names = {factor.name for factor in factors}
        self.by_column = self._by_column()
        # Judged on the card's own variables, before any is replaced.
        self.tight = {each.name for each in factors if self._may_reach_range(each)}

    def _by_column(self) -> dict[int, list[RateFactor]]:
        found: dict[int, list[RateFactor]] = {}
        for factor in self.factors:
            for column in factor.powers:
                found.setdefault(column, []).append(factor)
        return found

    def settle(self, divisor: RateFactor) -> bool:
        """Whether a change was found, and made, after which the `divisor` only multiplies."""
        if not divisor.is_free or min(divisor.powers.values()) > 0:
            return False
        if divisor.start <= 0:
            raise divisor.line.error(
                f"'{divisor.name}' is a divisor, so it must start above 0, even if its region is "
                f"empty; got {divisor.start:g}"
            )
        inverse = {column: -power for column, power in divisor.powers.items()}
        # The inverse keeps its range, but would be degenerate with a factor on the same columns.
        for twin in self.by_column[next(iter(inverse))]:
            if twin.is_free and twin.only_multiplies and twin.powers == inverse:
                self._replace(divisor, [twin], {}, inverted=False)
                return True
        only_divides = set(inverse.values()) == {1}
        for powers in (inverse,) if only_divides else (divisor.powers, inverse):
            if found := self._numerators(divisor, powers):
                self._replace(divisor, *found, inverted=powers is inverse)
                return True
        return False

    def _numerators(
        self, divisor: RateFactor, start: Powers
    ) -> tuple[list[RateFactor], Powers] | None:
        """The factors whose powers bring `start` to 0 or 1, and that sum. A depth-first search."""
        stack: list[tuple[list[RateFactor], Powers]] = [([], start)]
        while stack:
            chosen, powers = stack.pop()
            self.budget.spend(1 + len(powers) // 10, divisor.line)
            if any(power > 1 for power in powers.values()):
                continue
            column = next((each for each, power in powers.items() if power < 0), None)
            if column is None:
                return chosen, {each: 1 for each, power in powers.items() if power}
            used = {factor.name for factor in (divisor, *chosen)}
            candidates = [
                factor
                for factor in self.by_column[column]
                if factor.name not in used and factor.is_free and factor.only_multiplies
            ]
            candidates.sort(key=lambda factor: self._merit(factor, divisor))
            for factor in candidates:
                self.budget.spend(1 + len(factor.powers) // 10, divisor.line)
                summed = Counter(powers)
                summed.update(factor.powers)
                stack.append(([*chosen, factor], summed))
        return None

    def _merit(self, factor: RateFactor, divisor: RateFactor) -> tuple[bool, bool, int]:
        """Best is a numerator that loses no range and no group, and serves many columns."""
        return (
            factor.name not in self.tight,
            not self._broken_groups(factor, divisor),
            len(factor.powers.keys() & divisor.powers.keys()),
        )

    def _broken_groups(self, factor: RateFactor, divisor: RateFactor) -> list[str]:
        """To hold c and d is to hold c / d and d, but nothing holds c alone."""
        return [
            name
            for name, members in self.draft.card.groups.items()
            if factor.name in members and divisor.name not in members
        ]

    def _replace(
        self, divisor: RateFactor, numerators: list[RateFactor], powers: Powers, inverted: bool
    ) -> None:
        # A fit cannot take a divisor through 0.
        divisor.bounds = max(divisor.bounds[0], 0.0), divisor.bounds[1]
        link = f"times_{divisor.name}" if inverted else f"over_{divisor.name}"
        if inverted:
            divisor.start = 1 / divisor.start
            divisor.bounds = _ratio_range((1.0, 1.0), divisor.bounds)
            self._rename(divisor, f"one_over_{divisor.name}")
        # A ratio that stands for both variables everywhere has exactly their range.
        keeps_range = not powers and len(numerators) == 1
        for factor in numerators:
            if factor.name in self.tight and not keeps_range:
                self.draft.differences.add("quotient_range", factor.name)
            for group in self._broken_groups(factor, divisor):
                self.draft.differences.add("quotient_group", group)
                del self.draft.card.groups[group]
            factor.start /= divisor.start
            factor.bounds = _ratio_range(factor.bounds, divisor.bounds)
            self._rename(factor, f"{factor.name}_{link}")
        if self._has_range(divisor) and not powers:
            self.tight.update(factor.name for factor in numerators)
        for column in divisor.powers:
            self.by_column[column].remove(divisor)
        for column in powers:
            self.by_column[column].append(divisor)
        divisor.powers = powers

    def _rename(self, factor: RateFactor, name: str) -> None:
        name = self.draft.fresh(name)
        while name in self.names:
            name = self.draft.fresh(f"{name}_")
        self.names.add(name)
        if factor.name in self.tight:
            self.tight.add(name)
        self.draft.card.rename_in_groups(factor.name, name)
        factor.name = name

    @staticmethod
    def _has_range(factor: RateFactor) -> bool:
        """Other than a sign, which a ratio keeps."""
        return factor.bounds[0] not in (0, -math.inf) or factor.bounds[1] < math.inf

    def _may_reach_range(self, factor: RateFactor) -> bool:
        """No, if the count of a region in which it acts alone keeps it away from both ends."""
        if not self._has_range(factor):
            return False
        draft = self.draft
        lines = [line for lines in draft.card.nuisances.values() for line in lines]
        low, high = factor.bounds
        for column, power in factor.powers.items():
            sample = draft.samples[column]
            unit = sample.weight * float(sample.nominal.sum())
            if power != 1 or len(self.by_column[column]) > 1 or sample.column.is_signal:
                continue
            if unit <= 0 or any(column in line.entries for line in lines):
                continue
            channel = sample.column.channel
            count = draft.data[channel].sum() if draft.data else abs(factor.start) * unit
            spread = _SIGMAS * math.sqrt(count)
            is_all = len(draft.channels[channel]) == 1
            low_is_far = low == -math.inf or 0 <= low * unit <= _NO_EVENTS
            low_is_far |= is_all and low * unit < max(count - spread, 0)
            if low_is_far and high * unit > count + spread + _SIGMAS**2 / 2:
                return False
        return True


def _ratio_range(numerator: Range, divisor: Range) -> Range:
    """All values of the ratio. The divisor is positive."""
    low, high = numerator
    least = 1 / divisor[1]
    most = 1 / divisor[0] if divisor[0] else math.inf
    low *= least if low >= 0 else most
    high *= most if high > 0 else least
    return low if low > -_LARGEST_END else -math.inf, high if high < _LARGEST_END else math.inf
