"""The one choice among the four methods, for every command and every point of a grid.

"auto" takes the first of these that applies:

1. the sum, for one count whose outcomes can be summed (`counting/_auto` says when);
2. r*, if there is no reason to doubt it;
3. first order, where toys would take very long or could mislead;
4. toys.

`choose` computes nothing. It is told the `Facts`, which `infer/_route/choice` gathers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countsig_hep.core import InputError, Note, check_choice
from countsig_hep.counting import summable, sums_for_z
from countsig_hep.fit import Profile, fit_notes
from countsig_hep.methods._asymptotic import Asymptotic
from countsig_hep.methods._counting import Counting, recognise
from countsig_hep.methods._interface import Method
from countsig_hep.methods._sum import Sum
from countsig_hep.methods.rstar import RStar
from countsig_hep.methods.toys import AVERAGED, ENSEMBLES, EnsembleToys, Toys, ToySettings

METHODS = ("auto", "asymptotic", "q0", "rstar", "reference", "toys", AVERAGED)
BY_TOYS = ("toys", *ENSEMBLES)
ASKED = "The method was asked for."
# Beyond this r, toys take minutes and no decision depends on the correction.
_MOST_R_FOR_TOYS = 10.0


class Methods:
    """The methods for one data set. Questions about the same data share them, and so their fits."""

    def __init__(self, profile: Profile, closed_formulae: bool = True) -> None:
        """Without `closed_formulae`, a counting experiment is taken as any other model."""
        self._profile = profile
        # A fit that rests on a bound is not that of a counting experiment.
        may_count = closed_formulae and not fit_notes(profile.null)
        self.counting = recognise(profile.null) if may_count else None
        self.rstar = RStar(profile, self.counting)

    def open(self, name: str, settings: ToySettings) -> Method:
        """The method of that name, which the caller closes."""
        if name == "toys":
            return Toys(self._profile, settings)
        if name in ENSEMBLES:
            return EnsembleToys(self._profile, name, settings)
        if name == "rstar":
            return self.rstar
        if name == "reference":
            assert self.counting
            return Sum(self._profile, self.counting)
        return Asymptotic(self._profile)


class Facts(NamedTuple):
    """What the choice depends on. The last three are known only once r* has been tried."""

    counting: Counting | None
    is_significance: bool
    rstar_doubts: Sequence[str] = ()
    r_to_reach: float = 0.0  # how far into a tail toys would have to go
    has_power: bool = True  # whether any value of the POI could be told from another


class Choice(NamedTuple):
    name: str
    reason: str
    notes: tuple[Note, ...] = ()


def method_name(method: str) -> str:
    """The user's choice, checked; "q0" is another name for "asymptotic"."""
    check_choice("method", method, METHODS)
    return "asymptotic" if method == "q0" else method


def choose(asked: str, facts: Facts) -> Choice:
    """The method to use, with its reason."""
    against_rstar = f"r* is not reliable here: {'; '.join(facts.rstar_doubts)}"
    if asked == "reference" and facts.counting is None:
        raise InputError(
            "the method 'reference' is for one count that is linear in the POI, with a known "
            "background or one control count; for this model use 'toys'"
        )
    if asked == AVERAGED and not facts.is_significance:
        raise InputError(
            "the method 'averaged' gives only significances; for CLs, a limit or an interval use "
            "'auto' or 'toys'"
        )
    if asked == "rstar" and facts.rstar_doubts:
        text = f"{against_rstar}. It was used as asked; the method 'auto' avoids it."
        return Choice("rstar", ASKED, (Note("rstar_unreliable", text),))
    if asked != "auto":
        return Choice(asked, ASKED)

    if _is_summed(facts):
        if facts.rstar_doubts:
            return Choice(
                "reference",
                f"The reference sums all outcomes. It was used because {against_rstar}.",
            )
        return Choice("reference", "The model is one count, so the reference sums all outcomes.")
    if not facts.rstar_doubts:
        return Choice("rstar", "r* is reliable here.")
    if _MOST_R_FOR_TOYS < abs(facts.r_to_reach) < np.inf:
        reason = (
            f"The result is asymptotic, because it is beyond {_MOST_R_FOR_TOYS:g} sigma and "
            f"{against_rstar}."
        )
        text = (
            f"The result is asymptotic: r* is not reliable here, "
            f"and beyond {_MOST_R_FOR_TOYS:g} sigma toys run only if you ask for the method 'toys'."
        )
        return Choice("asymptotic", reason, (Note("first_order", text),))
    if not facts.has_power:
        # Toys could still exclude by a fluke, such as an auxiliary count far below 1.
        reason = "The result is asymptotic, because no signal can be told from the background."
        text = (
            "The result is asymptotic, because even a huge POI "
            "lies within one sigma of the data and of the background. Nuisance parameters absorb "
            "the signal or shrink it to nothing. Toys run only if you ask for the method 'toys'."
        )
        return Choice("asymptotic", reason, (Note("first_order", text),))
    return Choice("toys", f"Toys were used, because {against_rstar}.")


def _is_summed(facts: Facts) -> bool:
    if (counting := facts.counting) is None:
        return False
    counts = counting.n, counting.b, counting.tau
    if facts.is_significance:
        return bool(sums_for_z(*counts, counting.asimov, rstar_fails=bool(facts.rstar_doubts)))
    return bool(summable(*counts))
