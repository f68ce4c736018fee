"""What a method gives in answer to a question."""

from dataclasses import dataclass, field

from countsig_hep.core import Curve, Floats, Note
from countsig_hep.methods import Method, PrecisionTarget


@dataclass(frozen=True)
class Answer:
    """The numbers of a result, by one method. The `errors` are absolute."""

    method: Method
    values: Floats
    errors: Floats
    targets: list[PrecisionTarget]  # the first is that of the first value
    notes: list[Note] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)  # those whose roots the values are

    def error(self, i: int) -> float | None:
        """That of one value; None unless the method samples."""
        return float(self.errors[i]) if self.method.sampled else None
