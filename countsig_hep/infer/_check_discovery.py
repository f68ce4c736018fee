"""pyhf's asymptotic significance beside q0, r* and toys, with the reason for any difference."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Note, Record, Rows, Warned, z_text
from countsig_hep.fit import both_pairs
from countsig_hep.infer._fragility import advice, symmetric_headline
from countsig_hep.infer._pyhf import Fault, Pyhf, PyhfResult
from countsig_hep.infer._remarks import asimov_remark, joint_warnings
from countsig_hep.infer._significance import Discovery
from countsig_hep.infer._toy_result import ToySignificance, toy_result
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import ToySettings

# Differences in Z below these are not worth a verdict: between two fits, and against toys.
_FIT_SLACK, _ASYMPTOTIC_SLACK = 0.02, 0.1
_COLUMNS = ("observed", "expected")
_TAIL_SIGMAS = (2.0, 3.0)


@dataclass(frozen=True, repr=False)
class Comparison(Record):
    """One method's observed and post-fit expected Z; None where pyhf failed.

    The errors are set for toys. A Z is not `reliable` if it is an r* that cannot be trusted, or
    pyhf's from a wrong fit.
    """

    observed: float | None
    expected: float | None
    observed_error: float | None = None
    expected_error: float | None = None
    observed_reliable: bool = True
    expected_reliable: bool = True

    def _tables(self) -> list[Rows]:
        return [list(zip(_COLUMNS, self._cells(), strict=True))]

    def _cells(self, hide_unreliable: bool = False) -> list[str]:
        return [
            "not reliable" if hide_unreliable and not reliable else z_text(z, error)
            for z, error, reliable in (
                (self.observed, self.observed_error, self.observed_reliable),
                (self.expected, self.expected_error, self.expected_reliable),
            )
        ]


@dataclass(frozen=True, repr=False)
class TailCheck(Record):
    """The Z that toys give for an observation with sqrt(q0) = `r`."""

    r: float
    z: float
    z_error: float

    def _tables(self) -> list[Rows]:
        return [[(f"Z of toys at sqrt(q0) = {self.r:g}", z_text(self.z, self.z_error))]]


@dataclass(frozen=True, repr=False)
class Crosscheck(Warned):
    """Four methods side by side, and a `verdict`.

    `causes` lists why pyhf is off, if it is: "bound", "minimum" or "failure" for its fit,
    "asymptotics" for the approximation, and "fragile" if that is due to lopsided variations.
    `null_toys` holds the toys behind the observed Z, and `tail` what they give at 2 and 3 sigma.
    `symmetrised` is the default result for the symmetrised model, or None if that is no other.
    """

    pyhf: Comparison
    q0: Comparison
    rstar: Comparison
    toys: Comparison
    verdict: str
    causes: tuple[str, ...]
    null_toys: ToySignificance
    warnings: tuple[Note, ...]
    tail: tuple[TailCheck, ...]
    symmetrised: Comparison | None = None

    def _tables(self) -> list[Rows]:
        rows: Rows = [
            ("Z", "observed", "expected (post-fit)"),
            ("pyhf", *self.pyhf._cells()),
            ("asymptotic", *self.q0._cells()),
            ("r*", *self.rstar._cells(hide_unreliable=True)),
            ("toys", *self.toys._cells()),
        ]
        if self.symmetrised:
            rows.append(("symmetrised", *self.symmetrised._cells()))
        return [rows]

    def _notes(self) -> list[str]:
        return [self.verdict, *super()._notes()]


def check_discovery(
    model: Likelihood, y: Floats, theirs: Pyhf, options: ToySettings, blind: bool
) -> Crosscheck:
    """If `blind`, y is the nominal expectation with the signal."""
    answer = theirs.hypotest(0.0, "q0")
    # Starting from pyhf's minima too, ours cannot be the worse ones.
    pairs = both_pairs(model, y, answer.fits(asimov=False) if answer else None)
    questions = Discovery(pairs[0], further=_TAIL_SIGMAS), Discovery(pairs[1], y)
    q0, found = [max(pair.r, 0.0) for pair in pairs], [x.rstar.at_null for x in questions]
    null_toys, sampled = toy_result(questions[0], options)
    median = questions[1].expected("toys", options)
    tails = tuple(
        TailCheck(r, float(z), float(error))
        for r, z, error in zip(_TAIL_SIGMAS, sampled.values[1:], sampled.errors[1:], strict=True)
    )

    pyhf_z = _significances(answer)
    faults = [
        None if z is not None and abs(z - ours) <= _FIT_SLACK else theirs.fault(answer, [pair])
        for z, ours, pair in zip(pyhf_z, q0, pairs, strict=True)
    ]
    rstar = [max(each.rstar, 0.0) for each in found]
    rows = [
        Comparison(*pyhf_z, None, None, faults[0] is None, faults[1] is None),
        Comparison(q0[0], q0[1]),
        Comparison(rstar[0], rstar[1], None, None, not found[0].doubts, not found[1].doubts),
        Comparison(null_toys.z, median.z, null_toys.z_error, median.z_error),
    ]
    (z, error), (expected, expected_error) = (symmetric_headline(x, options) for x in questions)
    if z is not None and expected is not None:
        rows.append(Comparison(max(z, 0.0), max(expected, 0.0), error, expected_error))
    notes = [*null_toys.warnings, *asimov_remark(questions[0].profile)]
    fragile = median.fragile or (null_toys.fragile and not blind)
    if blind:
        rows = [
            replace(row, observed=None, observed_error=None, observed_reliable=True) for row in rows
        ]
        faults[0], notes = None, []
    verdict, causes = _verdict(rows[0], rows[1], rows[3], tails, faults)
    if fragile or "asymptotics" in causes:
        verdict = f"{verdict} {advice(questions[0], fragile)}"
    return Crosscheck(
        pyhf=rows[0],
        q0=rows[1],
        rstar=rows[2],
        toys=rows[3],
        verdict=verdict,
        causes=(*causes, *["fragile"] * fragile),
        null_toys=null_toys,
        warnings=joint_warnings(notes, median.warnings),
        tail=tails,
        symmetrised=next(iter(rows[4:]), None),
    )


def _significances(answer: PyhfResult | None) -> tuple[float | None, float | None]:
    if answer is None:
        return None, None
    z, expected = -float(special.ndtri(answer.observed)), float(answer.calculator.sqrtqmuA_v)
    if z == np.inf:  # pyhf's p-value has underflowed.
        z = float(answer.calculator.teststatistic(0.0)) + expected
    return max(z, 0.0) + 0.0, expected


def _verdict(
    theirs: Comparison,
    q0: Comparison,
    toys: Comparison,
    tails: tuple[TailCheck, ...],
    faults: list[Fault | None],
) -> tuple[str, tuple[str, ...]]:
    clauses, causes = [], []
    # Only the first column that shows a fault is quoted, to keep this one sentence.
    for name, fault in zip(_COLUMNS, faults, strict=True):
        if fault:
            z, right = getattr(theirs, name), getattr(q0, name)
            gives = "no Z" if z is None else f"{z:.2f}"
            clauses.append(
                f"{fault.words}, giving {gives} where the {name} sqrt(q0) is {right:.2f}"
            )
            causes.append(fault.cause)
            break
    if not any(faults):
        clauses.append("pyhf's fit is sound")
    centre, centre_off = _judge_approximation(q0, toys)
    tail, tail_off = _judge_tail(tails)
    if centre_off or tail_off:
        causes.append("asymptotics")
    sentence = (", but " if any(faults) != centre_off else ", and ").join([*clauses, centre])
    return f"{sentence}; {tail}.", tuple(causes)


def _differs(z: float, toys: float, error: float) -> bool:
    return abs(z - toys) > max(_ASYMPTOTIC_SLACK, 3 * error)


def _judge_approximation(q0: Comparison, toys: Comparison) -> tuple[str, bool]:
    columns = [name for name in _COLUMNS if getattr(toys, name) is not None]
    errors = [getattr(toys, f"{name}_error") for name in columns]
    for name, error in zip(columns, errors, strict=True):
        z, sampled = getattr(q0, name), getattr(toys, name)
        if _differs(z, sampled, error):
            return (
                f"the asymptotic approximation is off by {z - sampled:+.2f} in the {name} Z "
                f"(toys give {z_text(sampled, error)})"
            ), True
    slack = max(_ASYMPTOTIC_SLACK, *(3 * error for error in errors))
    if slack >= 1:
        return "the toys are too few to test the asymptotic approximation", False
    return f"the asymptotic Z is within {slack:.2f} of the toys' here", False


def _judge_tail(tails: tuple[TailCheck, ...]) -> tuple[str, bool]:
    places = " and ".join(f"{tail.r:g}" for tail in tails)
    if not all(np.isfinite(tail.z_error) for tail in tails):
        return f"the toys do not reach the tail at {places} sigma", False
    values = " and ".join(f"{tail.z:.2f}" for tail in tails)
    off = any(_differs(tail.r, tail.z, tail.z_error) for tail in tails)
    state = "is off" if off else "holds"
    return f"in the tail it {state}: sqrt(q0) of {places} mean {values} sigma", off
