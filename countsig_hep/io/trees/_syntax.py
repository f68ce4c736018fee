"""The text of an expression as a tree of nodes, by precedence climbing. The text is never run."""

import re
from collections import Counter
from typing import NamedTuple

from countsig_hep.io.trees._languages import Language

COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>0[xX][0-9a-fA-F_]+ | 0[bB][01_]+ | 0[oO][0-7_]+
        | (?:[0-9][0-9_]*\.?[0-9_]* | \.[0-9][0-9_]*)(?:[eE][+-]?[0-9]+)?)
    | (?P<name>@?[^\W\d]\w*(?:(?:::|@?\.)\w+)*\$?)
    | (?P<symbol>\*\*|&&|\|\||<<|>>|[<>=!]=|[-+*/%^&|<>!~?:,.()\[\]])
    )""",
    re.VERBOSE,
)
_SYNONYMS = {"**": "^", "and": "&&", "or": "||"}
_PREFIXES = {"-": "negative", "+": "positive", "!": "!", "~": "~", "not": "not"}


class ExpressionError(Exception):
    """What is wrong with an expression, worded to follow its text."""


class Node(NamedTuple):
    """`kind` is an operator, or "number", "name", "call", "index", "chain" or "()"."""

    kind: str
    parts: tuple["Node", ...] = ()
    # A number, the name of a branch or a function, or the comparisons of a chain.
    value: int | float | str = ""


class _Grammar(NamedTuple):
    levels: dict[str, int]  # an operator of a higher level binds more tightly
    from_right: set[str]  # a+b+c is a+(b+c) for these
    chains: bool  # whether a<x<b is a range


def _levels(*groups: str) -> dict[str, int]:
    return {name: level for level, group in enumerate(groups, 1) for name in group.split()}


_LOGIC = ("||", "&&", "not", "|", "&")
# TTree::Draw splits the text at one operator after another, so each has a level of its own. Even
# a*b/c is a*(b/c) there, which decides on which side of a cut a rounded value falls.
_ROOT_ARITHMETIC = ("+", "- negative positive", "%", ">>", "<<", "*", "/", "^", "! ~")
_ROOT_FROM_RIGHT = {"+", "%", ">>", "<<", "*", *COMPARISONS}
_NUMPY_ARITHMETIC = ("<< >>", "+ -", "* / %", "negative positive ! ~", "^")
_GRAMMARS = {
    Language.ROOT: _Grammar(
        _levels(*_LOGIC, *COMPARISONS, *_ROOT_ARITHMETIC), _ROOT_FROM_RIGHT, chains=False
    ),
    Language.HERE: _Grammar(
        _levels(*_LOGIC, " ".join(COMPARISONS), *_ROOT_ARITHMETIC), _ROOT_FROM_RIGHT, chains=True
    ),
    Language.NUMPY: _Grammar(
        _levels(*_LOGIC, " ".join(COMPARISONS), *_NUMPY_ARITHMETIC), {"^"}, chains=True
    ),
}


class Syntax:
    """An expression's `nodes` in each dialect, and the `names` that it needs from a tree."""

    def __init__(self, text: str) -> None:
        tokens = _tokens(text)
        parsers = {dialect: _Parser(tokens, grammar) for dialect, grammar in _GRAMMARS.items()}
        self.nodes = {dialect: parser.whole() for dialect, parser in parsers.items()}
        here = self.nodes[Language.HERE]
        self.names = set(_names(here))
        # If not, there is no reading by ROOT to compare with.
        self.root_reads = parsers[Language.HERE].root_reads
        self.chained = here != self.nodes[Language.ROOT]
        self.stale_choices = _stale_choices(here)
        # The grouping of + - * / alone changes only the rounding.
        self.regrouped = here != self.nodes[Language.NUMPY] and any(
            node.kind in ("%", "<<", ">>", "^") for node in walk(here)
        )


def walk(node: Node) -> list[Node]:
    """The node and all below it."""
    found = [node]
    for each in found:
        found += each.parts
    return found


def _names(node: Node) -> list[str]:
    return [str(each.value) for each in walk(node) if each.kind == "name"]


def _stale_choices(whole: Node) -> list[Node]:
    """The choices c ? a : b in which b is the first to name a branch that is needed after it."""
    found, seen, uses = [], set(), Counter(_names(whole))
    pending: list[tuple[Node, Node | None]] = [(whole, None)]
    while pending:  # in the order of the text; a node that is some b comes with its choice
        node, choice = pending.pop()
        inside = Counter(_names(node) if choice else ())
        if choice and any(name not in seen and uses[name] > n for name, n in inside.items()):
            found.append(choice)
        if node.kind == "name":
            seen.add(str(node.value))
        for i, part in reversed(list(enumerate(node.parts))):
            pending.append((part, node if node.kind == "?:" and i == 2 else None))
    return found


def unwrapped(node: Node) -> Node:
    return unwrapped(node.parts[0]) if node.kind == "()" else node


class _Token(NamedTuple):
    kind: str
    text: str


def _tokens(text: str) -> list[_Token]:
    text = text.partition("#")[0].rstrip()
    tokens, at = [], 0
    while at < len(text):
        if not (match := _TOKEN.match(text, at)):
            character = text[at:].lstrip()[0]
            advice = "; write == to compare" if character == "=" else ""
            raise ExpressionError(
                f"is not arithmetic on branches: {character!r} is not allowed{advice}"
            )
        kind = str(match.lastgroup)
        tokens.append(_Token(kind, match[kind]))
        at = match.end()
    return [*tokens, _Token("end", "")]


class _Parser:
    def __init__(self, tokens: list[_Token], grammar: _Grammar) -> None:
        self._tokens, self._at, self._grammar = tokens, 0, grammar
        self.root_reads = True

    def whole(self) -> Node:
        node = self._choice()
        self._expect("")
        return node

    @property
    def _next(self) -> _Token:
        return self._tokens[self._at]

    def _take(self, text: str) -> bool:
        found = self._next.text == text
        self._at += found
        return found

    def _expect(self, text: str) -> None:
        if not self._take(text):
            raise self._unexpected(f"'{text}'" if text else "an operator")

    def _unexpected(self, wanted: str) -> ExpressionError:
        if not self._next.text:
            return ExpressionError(f"is no valid expression: {wanted} is missing at the end")
        return ExpressionError(
            f"is not arithmetic on branches: {wanted} is missing before '{self._next.text}'"
        )

    def _choice(self) -> Node:
        condition = self._operations(0)
        if not self._take("?"):
            return condition
        if_true = self._choice()
        self._expect(":")
        return Node("?:", (condition, if_true, self._choice()))

    def _operations(self, least: int) -> Node:
        """As far as the operators have at least this level."""
        left = self._prefixed(least)
        while True:
            written = self._next.text
            operator = _SYNONYMS.get(written, written)
            level = self._grammar.levels.get(operator, -1)
            if level < least or operator in _PREFIXES.values():
                return left
            self._at += 1
            self.root_reads &= not written.isalpha()
            chains = self._grammar.chains and operator in COMPARISONS
            from_right = operator in self._grammar.from_right and not chains
            right = self._operations(level if from_right else level + 1)
            left = _chained(operator, left, right) if chains else _joined(operator, left, right)

    def _prefixed(self, least: int) -> Node:
        operator = _PREFIXES.get(self._next.text)
        if operator is None or (operator == "not" and not self._operand_follows()):
            return self._indexed(self._atom())
        self._at += 1
        self.root_reads &= operator not in ("not", "~")
        operand = self._operations(max(least, self._grammar.levels[operator] + 1))
        return Node("!" if operator == "not" else operator, (operand,))

    def _operand_follows(self) -> bool:
        """If none does, `not` is the name of a branch."""
        after = self._tokens[self._at + 1]
        return after.kind in ("name", "number") or after.text in ("(", *_PREFIXES)

    def _atom(self) -> Node:
        kind, text = self._next
        if self._take("("):
            inner = self._choice()
            self._expect(")")
            return Node("()", (inner,))
        if kind not in ("number", "name"):
            raise self._unexpected("a value")
        self._at += 1
        if kind == "number":
            return Node("number", value=_number(text))
        if not self._take("("):
            return Node("name", value=text)
        arguments = []
        while not self._take(")"):
            arguments.append(self._choice())
            if not self._take(",") and self._next.text != ")":
                raise self._unexpected("')'")
        if text.endswith(".size") and not arguments:
            branch = Node("name", value=text.replace("@", "").removesuffix(".size"))
            return Node("call", (branch,), "count")
        return Node("call", tuple(arguments), text)

    def _indexed(self, node: Node) -> Node:
        indices, whole_list = [], False
        while self._take("["):
            if self._take("]"):
                whole_list = True
                continue
            if whole_list:
                raise ExpressionError("has an index after [], which is not supported")
            if self._take(":"):  # x[:, 0], in which the colon stands for the events
                self._expect(",")
                self.root_reads = False
            indices.append(self._choice())
            self._expect("]")
        if node.kind == "name" and self._take("."):  # jets[0].pt is jets.pt[0]
            if self._next.kind != "name":
                raise self._unexpected("the name of a member")
            node = Node("name", value=f"{node.value}.{self._next.text}")
            self._at += 1
        for index in indices:
            node = Node("index", (node, index))
        return node


def _number(text: str) -> int | float:
    try:
        if text[:2].lower() in ("0x", "0b", "0o"):
            whole = int(text, 0)
        elif text.replace("_", "").isdigit():
            whole = int(text)
        else:
            return float(text)
        return whole if whole < 2**64 else float(whole)
    except (ValueError, OverflowError):
        raise ExpressionError(f"is no valid expression: {text:.40} is no number") from None


def _chained(operator: str, left: Node, right: Node) -> Node:
    if left.kind in COMPARISONS:
        return Node("chain", (*left.parts, right), f"{left.kind} {operator}")
    if left.kind == "chain":
        return Node("chain", (*left.parts, right), f"{left.value} {operator}")
    return Node(operator, (left, right))


def _joined(operator: str, left: Node, right: Node) -> Node:
    if operator in ("&&", "||") and left.kind == operator:
        # Flat, so that a long list of cuts is not a deep tree.
        return Node(operator, (*left.parts, right))
    bare = any(side.kind in (*COMPARISONS, "chain") for side in (left, right))
    if operator in ("&", "|") and bare and not (_is_condition(left) and _is_condition(right)):
        # ROOT reads flags & 4 == 4 as flags & (4 == 4), and NumPy as (flags & 4) == 4.
        raise ExpressionError(
            "needs parentheses to show whether & or | comes before the comparison beside it, as "
            "in (flags & 4) == 4; between conditions, use && and ||"
        )
    return Node(operator, (left, right))


def _is_condition(node: Node) -> bool:
    if node.kind in ("()", "~", "&", "|"):
        return all(map(_is_condition, node.parts))
    return node.kind in (*COMPARISONS, "chain", "!", "&&", "||")
