"""The three ways to read an expression, and each point on which they differ.

Results come from `HERE`. That is ROOT's reading, except where ROOT's is plainly not what was
meant. Where an expression meets a difference, it is computed again in the other dialect, so that
the warning can say how many events are at stake.
"""

from enum import Enum, auto
from typing import NamedTuple


class Language(Enum):
    HERE = auto()
    ROOT = auto()
    NUMPY = auto()


class Difference(NamedTuple):
    other: Language  # the one that disagrees with HERE
    text: str  # what TTree::Draw does, and what the user can write instead


DIVISION = Difference(Language.NUMPY, "a division by zero gives 0")
ROOT_OF_NEGATIVE = Difference(Language.NUMPY, "sqrt() drops the sign of a negative number")
OUT_OF_DOMAIN = Difference(
    Language.NUMPY, "log(), acos() and the like give 0 where they are not defined"
)
OVERFLOW = Difference(Language.NUMPY, "exp() stops growing at 700")
REMAINDER = Difference(Language.NUMPY, "% cuts both sides to whole numbers, which fmod() does not")
UNSIGNED = Difference(Language.NUMPY, "the result of a bit operation has no sign")
TILDE = Difference(
    Language.NUMPY, "there is no ~, so it is taken for ! unless it makes a mask, as in x & ~4"
)
NAN_IN_EXTREME = Difference(Language.NUMPY, "a minimum or a maximum can pass over a NaN")
GROUPING = Difference(
    Language.NUMPY,
    "a%b*c is a%(b*c), a+b>>c is a+(b>>c), and a**b**c is (a**b)**c, so add parentheses",
)

CHAIN = Difference(
    Language.ROOT, "it takes a<x<b for a<(x<b), while here that is a range; write a<x && x<b"
)
LOWEST_BIT = Difference(
    Language.ROOT,
    "it takes & and | between a condition and a number bit by bit, while here they mean && and "
    "||; write those",
)
ROUNDED = Difference(
    Language.ROOT, "it rounds whole numbers above 2**53, while here they keep all their bits"
)
NOT_WHOLE = Difference(
    Language.ROOT, "its % and int() turn NaN and numbers above 2**63 into an arbitrary value"
)
GUARDED_ENTRY = Difference(
    Language.ROOT,
    "it drops every event that lacks an entry, while here one stays if the rest of the expression "
    "decides; write Alt$(x[i], 0) to get the same in both",
)
STALE = Difference(
    Language.ROOT,
    "where c holds in c ? a : b, it may keep an earlier event's value of a branch that is first "
    "named in b and then used again, while here each event has its own",
)
BEYOND_THE_LIST = Difference(
    Language.ROOT,
    "it gives NaN for a negative index and for a computed one beyond the list, while here x[-1] "
    "is the last entry and an event without the entry is left out",
)
