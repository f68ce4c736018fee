"""The value of an expression's nodes on the events of one step, in one dialect."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import Bools
from countsig_hep.io.trees import _languages
from countsig_hep.io.trees._columns import Column, aligned, entry, reduced, union
from countsig_hep.io.trees._languages import Language
from countsig_hep.io.trees._operations import (
    FUNCTIONS,
    Operations,
    flipped_bits,
    is_function,
    real,
    truth,
)
from countsig_hep.io.trees._syntax import ExpressionError, Node, Syntax, unwrapped, walk

# The functions of an event's lists, with their numbers of arguments: ROOT's, and awkward's.
_OF_ROOT = {"Sum$": 1, "Length$": 1, "Max$": 1, "Min$": 1, "MaxIf$": 2, "MinIf$": 2, "Alt$": 2}
_OF_AWKWARD = ("count", "sum", "any", "all")


class Events(NamedTuple):
    """What each name stands for, in `size` events."""

    size: int
    columns: Mapping[str, Column]
    aliases: Mapping[str, Syntax]


def check_calls(syntax: Syntax) -> None:
    for node in walk(syntax.nodes[Language.HERE]):
        name, count = str(node.value), len(node.parts)
        of_lists = _OF_ROOT.get(name) == count or (name.lower() in _OF_AWKWARD and count == 1)
        if node.kind == "call" and not of_lists and not is_function(name, count):
            if "." in name:
                raise ExpressionError(
                    f"calls the method {name}(), but no code of a stored object is run; use its "
                    f"data members, as in p4.fCoordinates.fPt"
                )
            known = ", ".join([*FUNCTIONS, *_OF_ROOT, *_OF_AWKWARD])
            raise ExpressionError(
                f"calls {name}() with {count} argument(s); the functions are {known}"
            )


class Evaluation(Operations):
    def __init__(self, events: Events, dialect: Language) -> None:
        super().__init__(dialect)
        self._events = events
        self._named: dict[str, Column] = {}
        self._stale_choices: list[Node] = []
        # The events in which TTree::Draw may use an earlier event's value.
        self.stale: Bools | None = None

    def of(self, syntax: Syntax) -> Column:
        self.meets(_languages.CHAIN, syntax.chained)
        self.meets(_languages.GROUPING, syntax.regrouped)
        self._stale_choices += syntax.stale_choices
        return self._value(syntax.nodes[self.dialect])

    def _value(self, node: Node) -> Column:
        parts = node.parts
        match node.kind:
            case "number":
                return Column(self.widened(np.asarray(node.value)))
            case "name":
                return self._name(str(node.value))
            case "()":
                return self._value(parts[0])
            case "index":
                return self._entry(*parts)
            case "call" if node.value in _OF_ROOT:
                return self._of_root(str(node.value), parts)
            case "call" if (name := str(node.value).lower()) in _OF_AWKWARD:
                return self._of_awkward(name, parts[0])
            case "&" | "|":
                return self._bitwise_pair(node.kind, parts)
        columns = []
        for part in parts:  # A comprehension would double the depth of the recursion.
            columns.append(self._value(part))
        return self._combined(node, columns)

    def _combined(self, node: Node, columns: Sequence[Column]) -> Column:
        match node.kind:
            case "call":
                return _applied(functools.partial(self.call, str(node.value)), columns)
            case "negative":
                return _applied(lambda x: -real(x), columns)
            case "positive":
                return _applied(real, columns)
            case "!":
                return _applied(np.logical_not, columns)
            case "~":
                return _applied(self.inverted, columns)
            case "?:":
                if node in self._stale_choices and not columns[0].offsets:
                    holds = np.broadcast_to(truth(columns[0].values), self._events.size)
                    self.stale = union([self.stale, holds])
                return _choice(*columns)
            case "chain":
                return _applied(functools.partial(self._chain, str(node.value).split()), columns)
            case "&&" | "||":
                either = node.kind == "||"
                join = np.logical_or if either else np.logical_and
                result = _applied(lambda *x: functools.reduce(join, map(truth, x)), columns)
                return _decided(result, columns, either)
        return _applied(functools.partial(self.binary, node.kind), columns)

    def _name(self, name: str) -> Column:
        if name not in self._named:
            if name in self._events.aliases:
                self._named[name] = self.of(self._events.aliases[name])
            else:
                column = self._events.columns[name]
                self._named[name] = column._replace(values=self.widened(column.values))
        return self._named[name]

    def _chain(self, operators: list[str], *values: Any) -> Any:
        pairs = zip(operators, itertools.pairwise(values), strict=True)
        return functools.reduce(np.logical_and, (self.binary(x, *pair) for x, pair in pairs))

    def _bitwise_pair(self, operator: str, sides: Sequence[Node]) -> Column:
        """`&` or `|`. Here ~ flips bits if it makes a mask: in x & ~y, and beside a number."""
        nodes = [unwrapped(side) for side in sides]
        flipped = [node.kind == "~" for node in nodes]
        operands = [unwrapped(node.parts[0]) if node.kind == "~" else node for node in nodes]
        columns = [self._value(node) for node in operands]
        clears = operator == "&" and sum(flipped) == 1
        has_number = any(node.kind == "number" for node in operands)
        is_mask = (clears or has_number) and all(x.values.dtype != np.bool_ for x in columns)
        columns = [
            _applied(flipped_bits if is_mask else self.inverted, [column]) if flip else column
            for column, flip in zip(columns, flipped, strict=True)
        ]
        result = _applied(functools.partial(self.binary, operator), columns)
        if operator == "&" or result.values.dtype == np.bool_:
            return _decided(result, columns, deciding=operator == "|")
        return result

    def _list(self, node: Node) -> Column:
        column = self._value(node)
        if not column.offsets:
            what = f"'{node.value}'" if node.kind == "name" else "a number"
            raise ExpressionError(f"takes {what} for a list, but it has one value in each event")
        return column

    def _entry(self, node: Node, place: Node) -> Column:
        whole, index = self._list(node), self._value(place)
        if index.offsets:
            raise ExpressionError("has a list as an index, which is not supported")
        # The bounds keep NaN and huge values outside every list, and within an integer.
        at = np.clip(np.nan_to_num(real(index.values), nan=2.0**62), -(2.0**62), 2.0**62)
        at = at.astype(np.intp)
        from_end = place.kind == "negative" and place.parts[0].kind == "number" and at < 0
        if self.meets(_languages.BEYOND_THE_LIST, from_end):
            at = np.diff(whole.offsets[0]) + at
        found, absent = entry(whole, at)
        own, is_fixed = absent if absent.any() else None, place.kind == "number"
        self.meets(_languages.BEYOND_THE_LIST, own is not None and not is_fixed)
        return found._replace(
            lacking=union([whole.lacking, index.lacking, own if is_fixed else None]),
            undecided=union([whole.undecided, index.undecided, own]),
        )

    def _of_root(self, name: str, arguments: Sequence[Node]) -> Column:
        """These never lack an entry: an event that does has no values to run over."""
        columns = [self._value(argument) for argument in arguments]
        result = _alternative(*columns) if name == "Alt$" else self._over_list(name, columns)
        first = columns[0]
        if self.dialect is Language.ROOT and first.undecided is not None:
            # But ROOT does not recover from a computed index that is beyond its list.
            failed = first.undecided if first.lacking is None else first.undecided & ~first.lacking
            return result._replace(undecided=union([result.undecided, failed]))
        return result

    def _over_list(self, name: str, columns: Sequence[Column]) -> Column:
        arrays, frame = aligned(columns)
        bounds = frame.bounds if frame.offsets else np.arange(self._events.size + 1)
        values, *condition = (np.broadcast_to(x, bounds[-1]) for x in arrays)
        if condition:
            kept = np.flatnonzero(condition[0])
            values, bounds = values[kept], np.searchsorted(kept, bounds)
        if name == "Length$":
            result = real(np.diff(bounds))
        elif name == "Sum$":
            result = reduced(np.add, real(values), bounds)
        else:
            result = self._extreme(name.startswith("Max"), real(values), bounds)
        return Column(
            result if frame.incomplete is None else np.where(frame.incomplete, 0.0, result)
        )

    def _extreme(self, largest: bool, values: Any, bounds: Any) -> Any:
        result = reduced(np.maximum if largest else np.minimum, values, bounds)
        if self.meets(_languages.NAN_IN_EXTREME, np.isnan(result)):
            # ROOT starts from the first value, so only there does a NaN stay.
            first = values[np.minimum(bounds[:-1], values.size - 1)]
            others = reduced(np.fmax if largest else np.fmin, values, bounds)
            return np.where(np.isnan(first), result, others)
        return result

    def _of_awkward(self, name: str, argument: Node) -> Column:
        whole = self._list(argument)
        values, bounds = whole.values, whole.bounds
        is_condition = values.dtype == np.bool_ and unwrapped(argument).kind != "name"
        if name == "count" and not is_condition:
            result = np.diff(whole.offsets[0])
        elif name in ("count", "sum"):
            wide = values.astype(np.int64) if values.dtype == np.bool_ else values
            result = reduced(np.add, wide, bounds)
        elif name == "any":
            result = reduced(np.logical_or, truth(values), bounds)
        else:
            result = ~reduced(np.logical_or, ~truth(values), bounds)
        return whole._replace(values=result, offsets=())


def _applied(function: Callable[..., Any], columns: Sequence[Column]) -> Column:
    values, frame = aligned(columns)
    return frame._replace(values=function(*values))


def _decided(result: Column, parts: Sequence[Column], deciding: bool) -> Column:
    """A part that decides the result alone makes up for another's missing entry."""
    undecided = result.undecided
    if undecided is None or result.offsets:
        return result
    for part in parts:
        leaves_open = truth(part.values) != deciding
        if part.undecided is not None:
            leaves_open = leaves_open | part.undecided
        undecided = undecided & leaves_open
    return result._replace(undecided=undecided)


def _choice(condition: Column, if_true: Column, if_false: Column) -> Column:
    result = _applied(
        lambda test, a, b: np.where(test, real(a), real(b)), [condition, if_true, if_false]
    )
    if result.undecided is None or result.offsets:
        return result
    masks = (False if side.undecided is None else side.undecided for side in (if_true, if_false))
    chosen = np.broadcast_to(np.where(condition.values, *masks), result.undecided.shape)
    return result._replace(undecided=union([condition.undecided, chosen]))


def _alternative(first: Column, second: Column) -> Column:
    if first.offsets or second.offsets:
        raise ExpressionError("has a whole list in Alt$(); give one entry, as in Alt$(x[1], 0)")
    if (absent := first.incomplete) is None:
        return Column(real(first.values))
    lacking = None if second.incomplete is None else absent & second.incomplete
    values = np.where(absent, real(second.values), real(first.values))
    return Column(values, (), lacking, lacking)
