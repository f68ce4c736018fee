"""Whether the output that the manual shows is what an example prints.

Words must be equal, whatever the spaces between them, and `...` stands for any that are left out.
Numbers must agree to the digits shown. Those by toys may differ a little, since the random numbers
depend on NumPy's version.
"""

import re
from decimal import Decimal
from functools import cache
from typing import NamedTuple

NUMBER = r"(?<![\w.])[-+]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?(?!\w)"
TOKEN = re.compile(rf"(?P<number>{NUMBER})|\.\.\.|\+-|\w+|\S")
CUT_OFF = re.compile(r"\d\.\.\.|\.\.\.(?:\d|e-\d| +\+-)")
USES_TOYS = re.compile(r"\btoys\b|\bglobal", re.IGNORECASE)
ROW_WITHOUT_TOYS = re.compile(r"(pyhf|asymptotic|r\*)  ")

STATED_ERRORS = 5  # Two runs differ by 1.4 errors on average.
RELATIVE = 0.05
# Errors and small probabilities rest on few toys, and the number of toys adapts to the result.
RELATIVE_IF_ROUGH = 0.35
SMALL = 0.1


class Token(NamedTuple):
    text: str
    value: float | None
    tolerance: float = 0.0


def last_digit(number):
    return 10.0 ** Decimal(number.replace(",", "")).as_tuple().exponent


def toy_noise(value, before, after):
    """How far a number by toys may move, given the text on either side of it."""
    rough = RELATIVE_IF_ROUGH * abs(value)
    if error := re.match(rf" +\+- +({NUMBER})", after):
        return STATED_ERRORS * float(error[1])
    if before.rstrip().endswith("+-") or abs(value) < SMALL or "toys" in after.split()[:1]:
        return rough
    return RELATIVE * abs(value)


def tokens(text, by_toys=False):
    for line in text.splitlines():
        noisy = by_toys and not ROW_WITHOUT_TOYS.match(line)
        for found in TOKEN.finditer(line):
            if not found["number"]:
                yield Token(found[0], None)
                continue
            value = float(found[0].replace(",", ""))
            tolerance = 0.500001 * last_digit(found[0])
            if noisy:
                tolerance += toy_noise(value, line[: found.start()], line[found.end() :])
                tolerance += 0.5 * last_digit(found[0]) * ("." in found[0])
            yield Token(found[0], value, tolerance)


def same(shown, printed):
    if shown.value is None or printed.value is None:
        return shown.text == printed.text
    return abs(shown.value - printed.value) <= shown.tolerance


def agrees(shown, printed, source=""):
    """`source` is the example's code, which may ask for toys that its output does not mention."""
    wanted = list(tokens(shown, by_toys=bool(USES_TOYS.search(source + printed))))
    got = list(tokens(printed))

    @cache
    def rest_agrees(i, j):
        while i < len(wanted) and wanted[i].text != "...":
            if j == len(got) or not same(wanted[i], got[j]):
                return False
            i += 1
            j += 1
        if i == len(wanted):
            return j == len(got)
        return any(rest_agrees(i + 1, k) for k in range(j, len(got) + 1))

    return rest_agrees(0, 0)
