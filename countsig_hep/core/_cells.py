"""What a result's tables are made of, and how many digits a number gets.

A table is a list of rows, of which the first may be a `Header`. A cell is a `Number`, a `Tag`, a
plain number, None, or text. The terminal and the notebook both draw their tables from these.
"""

import math
import numbers
import sys
from collections.abc import Sequence
from dataclasses import dataclass

Rows = list[Sequence[object]]
# As in the Particle Data Group's rule, an error keeps a second digit if it starts below this.
_TWO_DIGITS_BELOW = 3.55


class Header(tuple[str, ...]):
    """The row with the titles of the columns, as in `Header(["point", "Z"])`."""


@dataclass(frozen=True)
class Number:
    """A value, with its error if it was sampled. Both are shown in the format `form`."""

    value: float
    form: str = ".7g"
    error: float | None = None
    error_form: str | None = None  # if it differs from `form`
    bound: str = ""  # "<" or ">", if the value is only that
    power: str = ""  # a power of ten that the value and the error share, such as "e-09"
    remark: str = ""  # what follows, such as "(known)" or "to 2.5"

    @property
    def head(self) -> str:
        """All up to the last digit of the value."""
        return f"{self.bound} {self.value:{self.form}}".lstrip()

    def text(self, plus_minus: str = "+-") -> str:
        words = [self.head + self.power]
        if self.error is not None:
            words += [plus_minus, f"{self.error:{self.error_form or self.form}}{self.power}"]
        if self.remark:
            words.append(printable(self.remark))
        return " ".join(words)

    def __str__(self) -> str:
        return self.text()


@dataclass(frozen=True)
class Tag:
    """Words that stand out: the name of a method or, if `doubted`, a reason for caution."""

    words: str
    doubted: bool = False

    def __str__(self) -> str:
        return printable(self.words)


NOT_RELIABLE = Tag("not reliable", doubted=True)
FAILED = Tag("failed", doubted=True)


def as_cell(value: object) -> Number | Tag | str:
    if isinstance(value, Number | Tag):
        return value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        # A count keeps all its digits.
        return Number(value, ".0f" if 1e4 <= abs(value) < 1e9 else ".5g")
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return Number(int(value), "d")
    return printable(str(value))


def z_cell(z: float | None, error: float | None = None) -> Number | str:
    """Three decimals for a computed Z, and for a sampled one as many as its error warrants."""
    if z is None or math.isnan(z):
        return "-"
    if error is None:
        return Number(round(z, 3) + 0, ".3f")
    if not math.isfinite(error):
        return Number(z, ".2f", bound=">")
    return _with_error(z, error, min(_decimals(error), 6) if error > 0 else 3)


def value_cell(value: float | None, error: float | None = None) -> Number | str:
    """A CLs or a limit: four digits if computed, and if sampled as many as its error warrants."""
    if value is None or math.isnan(value):
        return "-"
    if math.isinf(value):
        return "none"
    if error is None or error == 0:
        return Number(value, ".0f" if 1e3 <= abs(value) < 1e6 else ".4g")
    if not math.isfinite(error):
        return Number(value, ".2g", bound="<")
    if error <= 1e-6 * abs(value):
        return Number(value, ".5g", error, error_form=".1g")
    power = max(math.floor(math.log10(max(abs(value), error))), sys.float_info.min_10_exp)
    if -4 <= power < 6:
        return _with_error(value, error, _decimals(error))
    unit = 10.0**power
    return _with_error(value / unit, error / unit, _decimals(error / unit), f"e{power:+03d}")


def rough_cell(value: float, share: float = 0.1) -> Number | str:
    """A sampled value whose error is not shown, and is about that `share` of it."""
    if not math.isfinite(value) or value == 0:
        return value_cell(value)
    power = math.floor(math.log10(abs(value)))
    decimals = -math.floor(math.log10(abs(value)) + math.log10(share))
    if -4 <= power < 6:
        return Number(round(value, decimals), f".{max(decimals, 0)}f")
    return Number(value, f".{decimals + power}e")


def fitted_cell(value: float, error: float | None) -> Number | str:
    """A fitted value, with two digits of its uncertainty as in a paper."""
    if not error or not 1e-4 <= max(abs(value), error) < 1e6:
        return value_cell(value, error or None)
    return _with_error(value, error, 1 - int(f"{error:.1e}".split("e")[1]))


def z_text(z: float | None, error: float | None = None) -> str:
    """`z_cell`, for a sentence or a plot."""
    return str(z_cell(z, error))


def value_text(value: float | None, error: float | None = None) -> str:
    """`value_cell`, for a sentence or a plot."""
    return str(value_cell(value, error))


def level_text(level: float) -> str:
    return f"{100 * (1 - level):g}%"


def _decimals(error: float) -> int:
    """The decimal place of an error's last significant digit; negative left of the point."""
    mantissa, power = f"{error:e}".split("e")
    return -int(power) + (float(mantissa) < _TWO_DIGITS_BELOW)


def _with_error(value: float, error: float, decimals: int, power: str = "") -> Number:
    # Adding 0 turns a rounded -0.0 into 0.0.
    rounded = round(value, decimals) + 0
    return Number(rounded, f".{max(decimals, 0)}f", round(error, decimals), power=power)


def printable(text: str) -> str:
    """Names come from users' files, and must not steer the terminal or break a row."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
