"""Numbers and choices as people type them.

A spelling with one reading is accepted. One with two, such as 1,500, gets a message.
"""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import click

# What slides, papers and word processors put in place of "-".
DASHES = "\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}"
PLUS_MINUS = r"(?:±|\+/?-|\\?pm)"
_DECIMAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# No one asks for a confidence level below this many per cent, but "2" may mean two sigma.
_LEAST_PERCENT = 50


def plain_minus(text: str) -> str:
    return re.sub(f"[{DASHES}]", "-", text)


def as_number(text: str) -> float | None:
    try:
        return float(plain_minus(text))
    except ValueError:
        return None


def ends_of_range(text: str) -> tuple[str, str] | None:
    """Of a range that is written as 600-900, 600..900 or [600,900]."""
    end = rf"({_DECIMAL}|[-+]?inf)"
    plain = plain_minus(text).replace("..", ":").strip("[]() ")
    found = re.fullmatch(rf"{end}\s*(?:[-:,;]|to)\s*{end}\s*(?:[MGT]eV)?", plain)
    return (found[1], found[2]) if found else None


def mistake_in_number(text: str, option: str = "") -> str | None:
    """What to write instead, if `text` is a known way to miswrite a number for the `option`."""
    text = plain_minus(text.strip())
    is_background = option in ("b", "background")
    if found := re.fullmatch(rf"({_DECIMAL})\s*{PLUS_MINUS}\s*({_DECIMAL}\s*%?)", text):
        value, error = found.groups()
        if not is_background:
            return f"it has an uncertainty, which this option does not take; write {value}"
        if error.endswith("%"):
            error = f"{float(value) * float(error[:-1]) / 100:g}"
        return f"the uncertainty has its own option, so write --b {value} --sigma-b {error}"
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?%?", text):
        advice = f"for a decimal, write {text.replace(',', '.')}"
        if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
            advice += f"; for thousands, write {text.replace(',', '')}"
        return advice
    if re.fullmatch(rf"[\[(]?{_DECIMAL}(?:[,;' ]\s*{_DECIMAL})+[\])]?", text):
        return "write one number, with a decimal point and no other separator"
    if re.fullmatch(rf"{_DECIMAL}\s*%", text):
        if option == "sigma_b":
            return "--sigma-b is in events, and not in per cent"
        return "this option takes no per cent"
    if re.fullmatch(rf"(?:{_DECIMAL}\s*[x*\N{{MULTIPLICATION SIGN}}]\s*)?10(?:\^|\*\*).+", text):
        return "write a power of ten as in 2e3"
    if re.fullmatch(rf"{_DECIMAL}\s*[-+*/]\s*{_DECIMAL}", text):
        return "write one number, since no arithmetic is done"
    if re.fullmatch(rf"{_DECIMAL}\s*(?:[kM]|[MGT]eV|/?[fp]b\S*|events?|sigma|σ)", text):  # noqa: RUF001
        return "write it in digits alone, without a unit"
    if re.fullmatch(r"[-+]?\.?\d[-+±\d\s.,;()^_{}%]*", text) and as_number(text) is None:
        return "write one plain number, such as 5.5 or 2e3"
    return None


class NumberType(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """A real number, with any kind of minus sign."""

    name = "float"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        if isinstance(value, float):
            return value  # A default, which must stay recognisable as one.
        text = str(value).strip()
        try:
            return self.read(text)
        except ValueError:
            advice = mistake_in_number(text, (param and param.name) or "")
            self.fail(f"{text!r} is not a number" + (f": {advice}" if advice else ""), param, ctx)

    def read(self, text: str) -> float:
        return float(plain_minus(text))


class _Count(NumberType):
    """A whole number, also as 1e5."""

    name = "integer"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        if str(value).isdecimal():
            return int(value)  # A float would round a long seed.
        number = super().convert(value, param, ctx)
        if not number.is_integer():
            self.fail(f"{value!r} is not a whole number", param, ctx)
        return int(number)


class _Fraction(NumberType):
    """0.2, or 20%."""

    name = "fraction"

    def read(self, text: str) -> float:
        number = super().read(text.removesuffix("%"))
        return number / 100 if text.endswith("%") else number


class _ConfidenceLevel(_Fraction):
    """0.95, 95% or 95."""

    def read(self, text: str) -> float:
        number = super().read(text)
        if _LEAST_PERCENT <= number < 100 and not text.endswith("%"):
            number /= 100
        # Rounded, so that 99.7 is the very same as 0.997.
        return float(f"{number:.15g}")


NUMBER = NumberType()
COUNT = _Count()
FRACTION = _Fraction()
CONFIDENCE_LEVEL = _ConfidenceLevel()


def _letters(word: str) -> str:
    return re.sub(f"[-_ {DASHES}]", "", word).casefold()


class Words(click.Choice):  # type: ignore[type-arg,unused-ignore]
    """A choice in any case, with or without hyphens. `unlisted` maps words that --help omits."""

    def __init__(self, choices: Sequence[str], unlisted: Mapping[str, str] | None = None) -> None:
        super().__init__(choices)
        meanings = {word: word for word in choices} | dict(unlisted or {})
        self._meanings = {_letters(word): meaning for word, meaning in meanings.items()}

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if meaning := self._meanings.get(_letters(value)):
            return meaning
        if "r*" in self._meanings and value.startswith("r") and os.path.exists(value):
            self.fail(f"the shell has replaced r* by the file {value!r}; write rstar", param, ctx)
        return super().convert(value, param, ctx)
