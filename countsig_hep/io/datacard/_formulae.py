"""The formula of a `rateParam`, as a constant times whole powers of its variables.

The text is parsed by this grammar, and never evaluated as code:

    sum     = product {("+" | "-") product}      of constants only
    product = signed {("*" | "/") signed}
    signed  = {"+" | "-"} atom [("^" | "**") signed]
    atom    = number | variable | "(" sum ")" | "pow(" sum "," sum ")"
"""

import math
import re
from collections import Counter
from typing import NamedTuple, NoReturn

from countsig_hep.io.datacard._card import CardLine, Product

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_PLACE = r"@([0-9]{1,4})|x\[([0-9]{1,4})\]"
_TOKEN = re.compile(rf"{_NUMBER}|{_PLACE}|[A-Za-z_][\w:]*|\*\*|.", re.ASCII)
_POWER_FUNCTIONS = ("pow", "TMath::Power")
_MAX_DEPTH = 50


class _Term(NamedTuple):
    constant: float
    powers: dict[str, int]
    is_integer: bool = False  # in C++, to which ROOT compiles a formula


def read_formula(name: str, text: str, variables: list[str], line: CardLine) -> Product:
    """`variables` are what @0, @1, ... stand for. They may be written by name too."""
    term = _Parser(name, text, variables, line).whole()
    return Product(term.constant, {each: power for each, power in term.powers.items() if power})


class _Parser:
    def __init__(self, name: str, text: str, variables: list[str], line: CardLine) -> None:
        self.name = name
        self.text = text
        self.variables = variables
        self.line = line
        # The next token is the last.
        self.tokens = ["", *reversed([match[0] for match in _TOKEN.finditer(text)])]

    def whole(self) -> _Term:
        try:
            term = self._sum(0)
        except ArithmeticError:
            self._refuse("which divides by 0 or overflows")
        self._expect("")
        if not math.isfinite(term.constant):
            self._refuse("which overflows")
        return term

    def _refuse(self, cause: str) -> NoReturn:
        raise self.line.error(
            f"the rateParam '{self.name}' has the formula {self.text!r:.60}, {cause}"
        )

    def _unsupported(self, what: str) -> NoReturn:
        self._refuse(
            f"with {what}; pyhf can express only products and quotients of variables and "
            f"numbers, such as (0.5*@0*@1/@2)"
        )

    def _unexpected(self, token: str) -> NoReturn:
        self._unsupported(f"an unexpected {token!r:.40}" if token else "an early end")

    def _take(self, *choices: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in choices else None

    def _expect(self, token: str) -> None:
        if self._take(token) is None:
            self._unexpected(self.tokens[-1])

    def _sum(self, depth: int) -> _Term:
        left = self._product(depth)
        while sign := self._take("+", "-"):
            right = self._product(depth)
            if left.powers or right.powers:
                self._unsupported("a variable in a sum")
            total = left.constant + (right.constant if sign == "+" else -right.constant)
            left = _Term(total, {}, left.is_integer and right.is_integer)
        return left

    def _product(self, depth: int) -> _Term:
        left = self._signed(depth)
        while sign := self._take("*", "/"):
            right = self._signed(depth)
            integers = left.is_integer and right.is_integer
            powers = Counter(left.powers)
            if sign == "*":
                constant = left.constant * right.constant
                powers.update(right.powers)
            else:
                constant = left.constant / right.constant
                powers.subtract(right.powers)
            if integers and not constant.is_integer():
                self._refuse("which divides whole numbers, as C++ rounds; write 1./2 and not 1/2")
            left = _Term(constant, powers, integers)
        return left

    def _signed(self, depth: int) -> _Term:
        if depth > _MAX_DEPTH:
            self._refuse("which is nested too deeply")
        if sign := self._take("+", "-"):
            term = self._signed(depth + 1)
            return term._replace(constant=-term.constant) if sign == "-" else term
        base = self._atom(depth)
        return self._power(base, self._signed(depth + 1)) if self._take("^", "**") else base

    def _power(self, base: _Term, exponent: _Term) -> _Term:
        whole = exponent.constant.is_integer()
        if exponent.powers or (not whole and (base.powers or base.constant < 0)):
            self._unsupported("a power that is not a whole number")
        powers = {each: power * int(exponent.constant) for each, power in base.powers.items()}
        return _Term(base.constant**exponent.constant, powers)

    def _atom(self, depth: int) -> _Term:
        if self._take("("):
            inner = self._sum(depth + 1)
            self._expect(")")
            return inner
        if self._take(*_POWER_FUNCTIONS):
            self._expect("(")
            base = self._sum(depth + 1)
            self._expect(",")
            exponent = self._sum(depth + 1)
            self._expect(")")
            return self._power(base, exponent)
        token = self.tokens.pop()
        if re.fullmatch(_NUMBER, token):
            return _Term(float(token), {}, token.isdigit())
        if place := re.fullmatch(_PLACE, token):
            number = int(place[1] or place[2])
            if number >= len(self.variables):
                self._refuse(f"which uses {token}, but the line names no such variable")
            return _Term(1.0, {self.variables[number]: 1})
        if token not in self.variables or not token:
            self._unexpected(token)
        return _Term(1.0, {token: 1})
