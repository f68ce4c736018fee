"""A TTree, an RNTuple or an array of events filled into a histogram, as TTree::Draw fills it.

An event enters with the product of the tree's own weight, the value of the cut and the weight.
"""

import contextlib
import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from countsig_hep.core import (
    Axis,
    Binned,
    Bools,
    Floats,
    InputError,
    Ints,
    Note,
    Progress,
    listing,
    progress_bar,
    scalar,
    whole_number,
)
from countsig_hep.io.trees._evaluation import Events
from countsig_hep.io.trees._expressions import Expression
from countsig_hep.io.trees._names import EventArray, Scope, Tree
from countsig_hep.io.trees._operations import real, truth
from countsig_hep.io.trees._tree_notes import TreeNotes

_AXIS_NAMES, _MOST_BINS = ("x", "y"), 10_000_000
_EDGE_SAMPLE = 4096


class _Variable:
    """An expression with its equal bins."""

    def __init__(self, given: Any, name: str) -> None:
        if isinstance(given, str) or not isinstance(given, Sequence) or len(given) != 4:
            raise InputError(f"a variable is (expression, bins, low, high); got {given!r:.80}")
        low, high = (scalar(f"an end of '{given[0]}'", end, "finite") for end in given[2:])
        if not 0 < high - low < np.inf:
            raise InputError(
                f"the variable '{given[0]}' needs low < high; got {low:g} and {high:g}"
            )
        self.expression = Expression(given[0], "variable")
        self.bins, self._low, self._high = whole_number("bins", given[1], 1), low, high
        self._name = name

    @cached_property
    def axis(self) -> Axis:
        edges = np.linspace(self._low, self._high, self.bins + 1)
        if not np.all(edges[1:] > edges[:-1]):
            raise InputError(f"the bins of the {self.expression} are too narrow to tell apart")
        return Axis(edges, None, self._name, self.expression.text)

    @cached_property
    def _rounding(self) -> float:
        """How far from its true place an edge may have been computed."""
        largest = max(abs(self._low), abs(self._high))
        return float(min(4 * np.spacing(largest), 1e-3 * (self._high - self._low) / self.bins))

    @cached_property
    def _limits(self) -> Floats:
        """Where each bin starts, from the underflow on, and then where the overflow ends."""
        edges = self.axis.edges
        # An edge that is a whole number but for its rounding must not put that number a bin low.
        whole = np.rint(edges)
        inner = np.where(np.abs(edges - whole) <= self._rounding, whole, edges)
        # No value is at or above NaN, so even infinity stays in the overflow.
        return np.concatenate([[-np.inf], inner, [np.nan]])

    def bin_of(self, x: Floats) -> Ints:
        """0 is the underflow. The edges correct a guess that is rounded to the next bin."""
        with np.errstate(over="ignore"):
            guess = (x - self._low) * (self.bins / (self._high - self._low)) + 1
        found: Ints = np.clip(guess, 0, self.bins + 1, out=guess).astype(np.intp)
        found -= x < self._limits.take(found)
        found += x >= self._limits[1:].take(found)
        return found

    def rounded_low(self, x: Floats, bins: Ints) -> Bools:
        """Marks values such as 0.3 below an edge of 0.1 * 3; empty if a sample has none."""

        def marks(step: int) -> Bools:
            return x[::step] >= self._limits[1:].take(bins[::step]) - self._rounding

        # Only a variable with few distinct values meets the edges, and then it does so often.
        sample = marks(1 + x.size // _EDGE_SAMPLE)
        return marks(1) if sample.any() else sample[:0]


class Filling:
    """The user's cut, weight and variables, checked before any file is opened."""

    def __init__(
        self,
        cut: str | None = None,
        weight: str | None = None,
        variables: Any = None,
        progress: Progress = True,
    ) -> None:
        self._cut = None if cut is None else Expression(cut, "cut")
        self._weight = None if weight is None else Expression(weight, "weight")
        if variables is not None and not isinstance(variables, Sequence):
            raise InputError(f"a variable is (expression, bins, low, high); got {variables!r:.80}")
        given = (
            [variables] if variables and isinstance(variables[0], str) else list(variables or ())
        )
        if len(given) > len(_AXIS_NAMES):
            raise InputError(f"give at most {len(_AXIS_NAMES)} variables; got {len(given)}")
        self._variables = list(map(_Variable, given, _AXIS_NAMES))
        if math.prod(variable.bins for variable in self._variables) > _MOST_BINS:
            raise InputError(f"the variables have more than the limit of {_MOST_BINS:.0e} bins")
        self._progress, self._expects_weight = progress, weight is None
        self._notes = TreeNotes()

    @property
    def given(self) -> bool:
        return bool(self._cut or self._weight or self._variables)

    def unweighted(self) -> "Filling":
        """For data. Its notes join this one's."""
        other = copy.copy(self)
        other._weight, other._expects_weight = None, False
        return other

    def notes(self) -> list[Note]:
        """Of all the trees that were filled."""
        return self._notes.notes()

    def idle_on(self, names: Sequence[str]) -> list[Note]:
        """What to say of these yields, which are no trees."""
        if not (self.given and names):
            return []
        text = (
            f"The cut, weight and variables had no effect on {listing(names)}: they act on trees "
            f"only."
        )
        return [Note("not_a_tree", text)]

    def fill(self, stored: Any, path: str, key: str) -> Binned:
        """From uproot's tree, which is under `key` in the file at `path`."""
        with contextlib.ExitStack() as files:
            return self._histogram(Tree(stored, path, key, files))

    def fill_from_array(self, array: Any, name: str) -> Binned:
        return self._histogram(EventArray(array, name))

    def _histogram(self, tree: Tree | EventArray) -> Binned:
        content = np.zeros((2, *(variable.bins + 2 for variable in self._variables)))
        # A job that selected no event may never have made its branches.
        if tree.entries or tree.names:
            self._fill(tree, content.reshape(2, -1))
        if tree.weight != 1:
            content[0] *= tree.weight
            content[1] *= tree.weight**2
        return Binned(tuple(variable.axis for variable in self._variables), content)

    def _fill(self, tree: Tree | EventArray, sums: Floats) -> None:
        expressions = [self._cut, self._weight, *(x.expression for x in self._variables)]
        scope = Scope(tree, filter(None, expressions))
        if self._expects_weight and tree.entries:
            self._notes.unweighted(tree.source, tree.names, scope.leaves)
        with progress_bar(tree.entries, "event", self._progress) as bar:
            for events in scope.events():
                self._add(events, tree.source, sums)
                bar.update(events.size)

    def _add(self, events: Events, source: str, sums: Floats) -> None:
        """Add one step's weights and their squares to `sums`, [2, bin]."""
        passed, factors = self._passed(events, source)
        expressions = [*filter(None, [self._weight]), *(x.expression for x in self._variables)]
        results = [expression(events) for expression in expressions]
        for expression, result in zip(expressions, results, strict=True):
            for differences, changed in result.disputed.items():
                self._notes.dispute(differences, expression, source, changed[passed])
            if result.undecided is not None:
                self._notes.count("missing_entry", expression, source, result.undecided[passed])
                passed = passed[~result.undecided[passed]]
        values = [real(result.values[passed]) for result in results]
        weights = _finite(values.pop(0), self._weight, source) if self._weight else None
        if factors is not None:
            factors = _finite(factors[passed], self._cut, source)
            weights = factors if weights is None else weights * factors
        if not self._variables:
            if weights is None:
                sums += passed.size
            else:
                sums[:, 0] += weights.sum(), np.square(weights).sum()
            return
        bins: Any = 0
        for variable, x in zip(self._variables, values, strict=True):
            if np.isnan(x).any():
                text = variable.expression.text
                raise InputError(f"'{text}' is NaN in some events of {source}; cut them away")
            own = variable.bin_of(x)
            self._notes.count(
                "on_bin_edge", variable.expression, source, variable.rounded_low(x, own)
            )
            bins = bins * (variable.bins + 2) + own
        np.add.at(sums[0], bins, 1.0 if weights is None else weights)
        np.add.at(sums[1], bins, 1.0 if weights is None else np.square(weights))

    def _passed(self, events: Events, source: str) -> tuple[Ints, Floats | None]:
        """The events that pass; and the cut's value in all events, if it weighs them."""
        if self._cut is None:
            return np.arange(events.size), None
        values, undecided, disputed = self._cut(events)
        for differences, changed in disputed.items():
            self._notes.dispute(differences, self._cut, source, changed)
        passes = truth(values)
        if undecided is not None:
            # A missing entry stands in as 0. If that fails the cut anyway, as with x[0] > 30,
            # nobody is surprised; in a veto, or if no event has the entry, they would be.
            surprising = undecided if undecided.all() else undecided & passes
            self._notes.count("missing_entry", self._cut, source, surprising)
            passes = passes & ~undecided
        passed = np.flatnonzero(passes)
        if values.dtype == np.bool_:
            return passed, None
        if values.dtype.kind != "f":  # A flag or a test of bits is meant as a condition.
            self._notes.count("integer_cut", self._cut, source, values[passed] != 1)
            return passed, None
        if self._weight:
            self._notes.count("weighted_twice", self._cut, source, values[passed] != 1)
        return passed, values


def _finite(weights: Floats, expression: Expression | None, source: str) -> Floats:
    if not np.isfinite(weights).all():
        raise InputError(
            f"the {expression} is NaN or infinite in some events of {source}; cut them away"
        )
    return weights
