"""The one choice among the four methods, for every command and every point of a grid."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from countsig_hep.core import InputError, Note, check_choice
from countsig_hep.counting import MAX_TOTAL, MOST_SUMMED
from countsig_hep.methods._asymptotic import Asymptotic
from countsig_hep.methods._interface import Method, Side
from countsig_hep.methods._sum import Sum
from countsig_hep.methods.rstar import RStar
from countsig_hep.methods.toys import Toys, ToySettings

METHODS = ("auto", "asymptotic", "q0", "rstar", "reference", "toys")
ASKED = "The method was asked for."
# Beyond this r, toys take minutes and no decision depends on the correction.
_MOST_R_FOR_TOYS = 10.0


class Case(Protocol):
    """What the choice needs to know about a result."""

    rstar: RStar
    side: Side

    @property
    def size(self) -> float:
        """The r that toys would have to reach."""

    @property
    def has_power(self) -> bool:
        """Whether any value of the POI could be told from another."""

    def rstar_doubts(self, options: ToySettings) -> list[str]:
        """The reasons against r* for any of its numbers."""


class Choice(NamedTuple):
    name: str
    reason: str
    notes: tuple[Note, ...] = ()


def method_name(method: str) -> str:
    """The user's choice, checked; "q0" is another name for "asymptotic"."""
    check_choice("method", method, METHODS)
    return "asymptotic" if method == "q0" else method


def choose(asked: str, cases: Sequence[Case], options: ToySettings) -> Choice:
    """One method for all the `cases`, which are about the same data; the first leads."""
    first = cases[0]
    counting, discovery = first.rstar.counting, first.side is Side.ABOVE
    if asked == "reference" and counting is None:
        raise InputError(
            "the method 'reference' is for one count that is linear in the POI, with a known "
            "background or one control count; for this model use 'toys'"
        )
    if asked not in ("auto", "rstar"):
        return Choice(asked, ASKED)
    summable = counting is not None and counting.total <= (MAX_TOTAL if discovery else MOST_SUMMED)
    if asked == "auto" and summable and not discovery:
        return Choice("reference", "The model is a counting experiment, whose outcomes are summed.")

    reasons = next(filter(None, (case.rstar_doubts(options) for case in cases)), [])
    if not reasons:
        return Choice("rstar", ASKED if asked == "rstar" else "r* is reliable here.")
    against = f"r* is not reliable here: {'; '.join(reasons)}."
    if asked == "rstar":
        text = f"{against} It was used as asked; the method 'auto' avoids it."
        return Choice("rstar", ASKED, (Note("rstar_unreliable", text),))
    against = against.removesuffix(".")
    if summable:
        return Choice("reference", f"All outcomes were summed, because {against}.")
    if _MOST_R_FOR_TOYS < abs(first.size) < np.inf:
        text = (
            f"The result is asymptotic, the first-order approximation: r* is not reliable here, "
            f"and beyond {_MOST_R_FOR_TOYS:g} sigma toys run only if you ask for the method 'toys'."
        )
        reason = f"First order was used, because r is over {_MOST_R_FOR_TOYS:g} and {against}."
        return Choice("asymptotic", reason, (Note("first_order", text),))
    if not first.has_power:
        # Toys could still exclude by a fluke, such as an auxiliary count far below 1.
        text = (
            "The result is asymptotic, the first-order approximation, because even a huge POI "
            "lies within one sigma of the data and of the background. Nuisance parameters absorb "
            "the signal or shrink it to nothing. Toys run only if you ask for the method 'toys'."
        )
        reason = "First order was used, because the test has no power at all."
        return Choice("asymptotic", reason, (Note("first_order", text),))
    return Choice("toys", f"Toys were used, because {against}.")


def open_method(name: str, rstar: RStar, options: ToySettings) -> Method:
    """The method of that name, on the data of `rstar`."""
    if name == "reference" and rstar.counting:
        return Sum(rstar.profile, rstar.counting)
    if name == "toys":
        return Toys(rstar.profile, options)
    return rstar if name == "rstar" else Asymptotic(rstar.profile)
