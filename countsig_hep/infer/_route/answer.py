"""What a method gives in answer to a question."""

from dataclasses import dataclass, field

from countsig_hep.core import Curve, Floats, Note
from countsig_hep.methods import AVERAGED, NOMINAL, Method, PrecisionTarget

# As a sentence calls them, after "by".
METHOD_NAMES = {
    "toys": "toys",
    "asymptotic": "the asymptotic formulae",
    "q0": "the asymptotic formulae",
    "rstar": "r*",
    "reference": "the reference sum",
    NOMINAL: "toys at the nominal variations",
    AVERAGED: "toys averaged over the constraints",
    "symmetrised": "the symmetrised model",
}


@dataclass(frozen=True)
class Answer:
    """The numbers of a result, by one method. The `errors` are absolute."""

    method: Method
    values: Floats
    errors: Floats
    targets: list[PrecisionTarget]  # the first is that of the first value
    notes: list[Note] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)  # those whose roots the values are
    # If the method gave only the guarded number, the answer that gave the others.
    base: "Answer | None" = None

    @property
    def of_rest(self) -> "Answer":
        """The answer behind the numbers that are not guarded."""
        return self.base or self

    def error(self, i: int) -> float | None:
        """That of one value; None unless the method samples."""
        return float(self.errors[i]) if self.method.sampled else None
