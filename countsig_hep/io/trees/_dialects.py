"""The three ways to read an expression, and each point on which they differ.

Results come from `HERE`. That is ROOT's reading, except where ROOT's is plainly not what was
meant. Where an expression meets a difference, it is computed again in the other dialect, so that
the warning can say how many events are at stake.
"""

from enum import Enum, auto
from typing import NamedTuple


class Dialect(Enum):
    HERE = auto()
    ROOT = auto()
    NUMPY = auto()


class Difference(NamedTuple):
    other: Dialect  # the one that disagrees with HERE
    text: str  # what TTree::Draw does, and what the user can write instead


DIVISION = Difference(Dialect.NUMPY, "a division by zero gives 0")
ROOT_OF_NEGATIVE = Difference(Dialect.NUMPY, "sqrt() drops the sign of a negative number")
OUT_OF_DOMAIN = Difference(
    Dialect.NUMPY, "log(), acos() and the like give 0 where they are not defined"
)
OVERFLOW = Difference(Dialect.NUMPY, "exp() stops growing at 700")
REMAINDER = Difference(Dialect.NUMPY, "% cuts both sides to whole numbers, which fmod() does not")
UNSIGNED = Difference(Dialect.NUMPY, "the result of a bit operation has no sign")
TILDE = Difference(
    Dialect.NUMPY, "there is no ~, so it is taken for ! unless it makes a mask, as in x & ~4"
)
NAN_IN_EXTREME = Difference(Dialect.NUMPY, "a minimum or a maximum can pass over a NaN")
GROUPING = Difference(
    Dialect.NUMPY,
    "a%b*c is a%(b*c), a+b>>c is a+(b>>c), and a**b**c is (a**b)**c, so add parentheses",
)

CHAIN = Difference(
    Dialect.ROOT, "it takes a<x<b for a<(x<b), while here that is a range; write a<x && x<b"
)
LOWEST_BIT = Difference(
    Dialect.ROOT,
    "it takes & and | between a condition and a number bit by bit, while here they mean && and "
    "||; write those",
)
ROUNDED = Difference(
    Dialect.ROOT, "it rounds whole numbers above 2**53, while here they keep all their bits"
)
NOT_WHOLE = Difference(
    Dialect.ROOT, "its % and int() turn NaN and numbers above 2**63 into an arbitrary value"
)
GUARDED_ENTRY = Difference(
    Dialect.ROOT,
    "it drops every event that lacks an entry, while here one stays if the rest of the expression "
    "decides; write Alt$(x[i], 0) to get the same in both",
)
STALE = Difference(
    Dialect.ROOT,
    "where c holds in c ? a : b, it may keep an earlier event's value of a branch that is first "
    "named in b and then used again, while here each event has its own",
)
BEYOND_THE_LIST = Difference(
    Dialect.ROOT,
    "it gives NaN for a negative index and for a computed one beyond the list, while here x[-1] "
    "is the last entry and an event without the entry is left out",
)
