"""An interval must hold 0 just when the significance says so.

With a floor, the interval's test at 0 is the one-sided test of a discovery. So the interval holds 0
if and only if there is no excess, or Z < Phi^-1(cl). Nearly every interval agrees with first order
on that, which costs nothing to see. Only for the others is Z computed, by the interval's method.
"""

from dataclasses import replace

from scipy import special

from countsig_hep.core import Note
from countsig_hep.infer._questions.discovery import Discovery
from countsig_hep.infer._route.question import Answer
from countsig_hep.methods import ToySettings

# Z may lie on the wrong side by this much, for the interval's own test, and so many of its errors.
_SLACK = 0.15
_ERRORS = 3.0
# The check needs a rougher Z than a result does, by this factor on its error.
_LEEWAY = 2.0


def contradiction_with_z(answer: Answer, cl: float, settings: ToySettings) -> Note | None:
    """The warning, if Z contradicts the `answer`, which has an interval's upper and lower end."""
    null = answer.method.profile.null
    threshold = float(special.ndtri(cl))
    low = answer.values[1]
    holds_zero = low == 0
    by_first_order = null.r <= max(threshold, 0)
    if holds_zero == by_first_order or 0 < low <= _ERRORS * answer.errors[1]:
        return None
    if null.r <= 0:
        return _note(answer, cl, z=0.0)

    rough = replace(settings.with_default_size(), leeway=_LEEWAY, importance=True, progress=False)
    found = Discovery(null).answer_by(answer.method.name, rough)
    z = float(found.values[0])
    wrong_by = z - threshold if holds_zero else threshold - z
    return _note(answer, cl, z) if wrong_by > _SLACK + _ERRORS * found.errors[0] else None


def _note(answer: Answer, cl: float, z: float) -> Note:
    verb = "holds" if answer.values[1] == 0 else "excludes"
    text = (
        f"The interval {verb} 0, but Z is {z:.2f}, and at this level 0 is excluded from Z = "
        f"{max(special.ndtri(cl), 0):.2f} on. The two contradict each other, so do not quote the "
        f"lower end. Compare it with that of the method 'asymptotic', and look at the scan."
    )
    return Note("interval_contradicts_z", text)
