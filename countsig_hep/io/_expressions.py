"""Arithmetic on the branches of a tree, in NumPy's or ROOT's notation.

The text is parsed and then walked here, node by node. It is never run.
"""

import ast
import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from countsig_hep.core import Bools, InputError

_MOST_CHARACTERS = 2000
_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.true_divide,
    ast.Mod: np.fmod,
    ast.Pow: np.power,
}
_COMPARISONS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FUNCTIONS = {
    **{
        name: getattr(np, name)
        for name in (
            "sqrt",
            "exp",
            "log",
            "log10",
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "hypot",
        )
    },
    "abs": np.abs,
    "fabs": np.abs,
    "atan2": np.arctan2,
    "pow": np.power,
    "power": np.power,
    "min": np.minimum,
    "max": np.maximum,
}
# Over the entries of a jagged branch in each event, by their names in awkward.
_REDUCTIONS = {"count": "num", "sum": "sum", "any": "any", "all": "all"}
_CONSTANTS = {"true": True, "false": False, "pi": np.pi}
# In C, `!` binds as tightly as a sign does, and `&&` and `||` as loosely as `and` and `or`.
_FROM_ROOT = {"&&": " and ", "||": " or ", "!": "~+", "TMath::": "", "std::": ""}
_ROOT_TOKEN = re.compile(r"&&|\|\||!(?!=)|TMath::|std::")


class Column(NamedTuple):
    values: Any  # a number, a NumPy array, or a jagged awkward array
    # Events that lack an entry which the value needs.
    missing: Bools | None = None


_Compute: TypeAlias = Callable[[Mapping[str, Any]], Column]


class Expression:
    def __init__(self, text: str, what: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"{what} must be an expression in a string; got {text!r:.60}")
        self.text, self._what = text, what
        self._source = _ROOT_TOKEN.sub(
            lambda found: _FROM_ROOT[found[0]], " ".join(text.split())
        ).strip()
        self.branches: set[str] = set()
        self._indexed: list[tuple[str, int]] = []
        try:
            if len(text) > _MOST_CHARACTERS:
                raise self._error(f"is longer than {_MOST_CHARACTERS} characters")
            self._compute = self._compile(ast.parse(self._source, mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError, OverflowError, UnicodeError):
            raise self._error("is no valid expression") from None

    def __call__(self, events: Mapping[str, Any], size: int, among: Bools | None = None) -> Any:
        """One value for each event, or for those `among` them."""
        try:
            with np.errstate(all="ignore"):
                values, missing = self._compute(events)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError) as error:
            raise self._error(f"cannot be computed: {str(error).splitlines()[0][:120]}") from None
        if _is_jagged(values):
            raise self._error(
                "has several values in each event; take one entry, as in jet_pt[:, 0], or use "
                "count(), sum(), any() or all()"
            )
        if missing is not None and (missing if among is None else missing & among).any():
            name, index = max(self._indexed, key=lambda each: abs(each[1] + 0.5))
            raise self._error(
                f"needs an entry of '{name}' that some events lack; require it in the cut, as in "
                f"'count({name}) >= {index + 1 if index >= 0 else -index} && ...'"
            )
        values = np.broadcast_to(values, size)
        return values if among is None else values[among]

    def _error(self, problem: str) -> InputError:
        return InputError(f"the {self._what} {self.text!r:.120} {problem}")

    def _compile(self, node: ast.expr) -> _Compute:
        match node:
            case ast.Constant(value=bool(value)):
                return lambda _: Column(np.bool_(value))
            case ast.Constant(value=int(value) | float(value)):
                number = np.int64(value) if isinstance(value, int) else np.float64(value)
                return lambda _: Column(number)
            case ast.Name(id=name) if name in _CONSTANTS:
                return lambda _: Column(np.asarray(_CONSTANTS[name]))
            case ast.Name() | ast.Attribute() if re.fullmatch(r"[\w.]+", name := ast.unparse(node)):
                self.branches.add(name)
                return lambda events: Column(events[name])
            case (
                ast.UnaryOp(op=ast.Invert(), operand=ast.UnaryOp(op=ast.UAdd(), operand=x))
                | ast.UnaryOp(op=ast.Not(), operand=x)
            ):
                return self._apply(np.logical_not, [x])
            case ast.UnaryOp(op=ast.Invert(), operand=x):
                return self._apply(np.invert, [x])
            case ast.UnaryOp(op=op, operand=x):
                return self._apply(
                    _on_floats(np.negative if isinstance(op, ast.USub) else np.positive), [x]
                )
            case ast.BoolOp(op=op, values=parts):
                return self._logical(
                    np.logical_and if isinstance(op, ast.And) else np.logical_or, parts
                )
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as op, left=left, right=right):
                return self._logical(
                    np.bitwise_and if isinstance(op, ast.BitAnd) else np.bitwise_or, [left, right]
                )
            case ast.BinOp(op=ast.BitXor()):
                raise self._error("has ^, which means a power in TTree::Draw only; write ** or !=")
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _ARITHMETIC:
                return self._apply(_on_floats(_ARITHMETIC[type(op)]), [left, right])
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                return self._comparison(node)
            case ast.Subscript(
                value=x, slice=ast.Tuple(elts=[ast.Slice(None, None, None), i]) | i
            ) if re.fullmatch(r"-?\d{1,9}", ast.unparse(i)):
                return self._entry(x, int(ast.unparse(i)))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return self._call(name.lower(), arguments)
        raise self._error(
            f"is not arithmetic on branches: {ast.unparse(node)!r:.60} is not allowed"
        )

    def _apply(self, function: Callable[..., Any], nodes: Sequence[ast.expr]) -> _Compute:
        parts = [self._compile(node) for node in nodes]

        def compute(events: Mapping[str, Any]) -> Column:
            columns = [part(events) for part in parts]
            return Column(function(*(column.values for column in columns)), _missing(columns))

        return compute

    def _logical(self, function: Any, nodes: Sequence[ast.expr]) -> _Compute:
        parts, deciding = (
            [self._compile(node) for node in nodes],
            function in (np.logical_or, np.bitwise_or),
        )

        def compute(events: Mapping[str, Any]) -> Column:
            columns = [part(events) for part in parts]
            missing = _missing(columns)
            # A part that decides the result alone makes up for another's missing entry.
            for values, lacking in columns:
                if missing is not None and not _is_jagged(values):
                    decides = (values != 0) == deciding
                    missing = missing & ~(decides if lacking is None else decides & ~lacking)
            return Column(
                functools.reduce(function, (column.values for column in columns)), missing
            )

        return compute

    def _comparison(self, node: ast.Compare) -> _Compute:
        sides, source = [node.left, *node.comparators], self._source.encode()
        for side in sides:
            before, after = (
                source[: side.col_offset].rstrip(),
                source[side.end_col_offset :].lstrip(),
            )
            bare = not (before.endswith(b"(") and after.startswith(b")"))
            if bare and isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
                raise self._error(
                    "needs parentheses around each comparison beside & or |; or use && and ||"
                )
        if len(node.ops) == 1:
            return self._apply(_COMPARISONS[type(node.ops[0])], sides)

        def chain(*values: Any) -> Any:
            pairs = zip(node.ops, itertools.pairwise(values), strict=True)
            return functools.reduce(
                np.logical_and, (_COMPARISONS[type(op)](*pair) for op, pair in pairs)
            )

        return self._apply(chain, sides)

    def _entry(self, node: ast.expr, index: int) -> _Compute:
        part = self._compile(node)
        self._indexed.append((ast.unparse(node), index))

        def compute(events: Mapping[str, Any]) -> Column:
            import awkward as ak

            whole = self._jagged(part(events), node)
            present = ak.to_numpy(ak.num(whole.values)) > (index if index >= 0 else -index - 1)
            found = ak.to_numpy(whole.values[present][:, index]) if present.any() else np.zeros(0)
            values = np.zeros(present.size, dtype=found.dtype)
            values[present] = found
            return Column(values, _missing([whole, Column(values, ~present)]))

        return compute

    def _call(self, name: str, arguments: Sequence[ast.expr]) -> _Compute:
        if name in _FUNCTIONS and len(arguments) == _FUNCTIONS[name].nin:
            return self._apply(_on_floats(_FUNCTIONS[name]), arguments)
        if name not in _REDUCTIONS or len(arguments) != 1:
            known = ", ".join([*_FUNCTIONS, *_REDUCTIONS])
            raise self._error(
                f"calls {name}() with {len(arguments)} argument(s); the functions are {known}"
            )
        part = self._compile(arguments[0])

        def compute(events: Mapping[str, Any]) -> Column:
            import awkward as ak

            whole = self._jagged(part(events), arguments[0])
            return whole._replace(
                values=ak.to_numpy(getattr(ak, _REDUCTIONS[name])(whole.values, axis=1))
            )

        return compute

    def _jagged(self, column: Column, node: ast.expr) -> Column:
        if not _is_jagged(column.values):
            raise self._error(
                f"takes '{ast.unparse(node)}' for a list, but it has one value in each event"
            )
        return column


def _is_jagged(values: Any) -> bool:
    return bool(
        np.ndim(values) > 1 if isinstance(values, np.ndarray | np.generic) else values.ndim > 1
    )


def _missing(columns: Sequence[Column]) -> Bools | None:
    masks = [column.missing for column in columns if column.missing is not None]
    return functools.reduce(np.logical_or, masks) if masks else None


def _on_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    """As in TTree::Draw: the sum of two conditions counts them, and whole numbers do not wrap."""
    return lambda *values: function(
        *(x if getattr(x, "dtype", None) == np.float64 else x * 1.0 for x in values)
    )
