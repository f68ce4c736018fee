"""pyhf's asymptotic significance beside q0, r* and toys, with the reason for any difference."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from countsig_hep.core import (
    NOT_RELIABLE,
    Floats,
    Header,
    Note,
    Record,
    Rows,
    Warned,
    z_cell,
    z_text,
)
from countsig_hep.fit import FitPair, both_pairs
from countsig_hep.infer._crosscheck.pyhf_answer import Fault, Pyhf, PyhfResult
from countsig_hep.infer._crosscheck.verdict import what_to_quote, with_cause
from countsig_hep.infer._questions.discovery import Discovery, Significance
from countsig_hep.infer._questions.observed_and_expected import expected_z, observed_z
from countsig_hep.infer._questions.toy_discovery import ToySignificance, toy_result
from countsig_hep.infer._route.fragility import symmetrised_answer
from countsig_hep.infer._route.remarks import joint_warnings
from countsig_hep.infer._route.solve import solve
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

    def _cells(self, hide_unreliable: bool = False) -> list[object]:
        return [
            NOT_RELIABLE if hide_unreliable and not reliable else z_cell(z, error)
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
        return [[(f"Z of toys at an asymptotic Z of {self.r:g}", z_cell(self.z, self.z_error))]]


@dataclass(frozen=True, repr=False)
class Crosscheck(Warned):
    """Four methods and the `default` side by side, and a `verdict` that says what to quote.

    `causes` lists why pyhf is off, if it is: "bound", "minimum" or "failure" for its fit,
    "asymptotics" for the approximation, and "fragile" if that is due to lopsided variations.
    `null_toys` holds the toys behind the observed Z, and `tail` what they give at 2 and 3 sigma.
    `symmetrised` is the default result for the symmetrised model, or None if that is no other.
    `default_method` is what the default took for the observed Z, or if blind for the expected one.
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
    default: Comparison | None = None
    default_method: str = ""

    def _tables(self) -> list[Rows]:
        rows: Rows = [
            Header(["Z", "observed", "expected (post-fit)"]),
            ("pyhf", *self.pyhf._cells()),
            ("asymptotic", *self.q0._cells()),
            ("r*", *self.rstar._cells(hide_unreliable=True)),
            ("toys", *self.toys._cells()),
        ]
        if self.default:
            rows.append(("default", *self.default._cells()))
        if self.symmetrised:
            rows.append(("symmetrised", *self.symmetrised._cells()))
        return [rows]

    def _notes(self) -> list[str]:
        return [self.verdict, *super()._notes()]


def check_discovery(
    model: Likelihood, y: Floats, theirs: Pyhf, settings: ToySettings, blind: bool
) -> Crosscheck:
    """If `blind`, y is the nominal expectation with the signal."""
    pyhf_result = theirs.hypotest(0.0, "q0")
    # Starting from pyhf's minima too, ours cannot be the worse ones.
    data, asimov = both_pairs(model, y, pyhf_result.fits(asimov=False) if pyhf_result else None)
    observed = Discovery(data, further_r=_TAIL_SIGMAS)
    expected = Discovery(asimov, fitted_to=y)

    by_toys = solve(observed, "toys", settings)
    null_toys = toy_result(by_toys)
    median = expected.expected_result(solve(expected, "toys", settings))
    further = zip(_TAIL_SIGMAS, by_toys.answer.values[1:], by_toys.answer.errors[1:], strict=True)
    tails = tuple(TailCheck(r, float(z), float(error)) for r, z, error in further)
    unset = settings.with_default_size()
    default = observed_z(data, "auto", unset)
    default_median = expected_z(asimov, y, "auto", unset)

    pyhf_row, faults = _pyhf_row(theirs, pyhf_result, [data, asimov])
    rows = {
        "pyhf": pyhf_row,
        "q0": Comparison(max(data.r, 0.0), max(asimov.r, 0.0)),
        "rstar": _rstar_row(observed, expected),
        "toys": Comparison(null_toys.z, median.z, null_toys.z_error, median.z_error),
        "default": Comparison(default.z, default_median.z, default.z_error, default_median.z_error),
    }
    if symmetrised := _symmetrised_row(observed, expected, settings):
        rows["symmetrised"] = symmetrised
    if blind:
        rows = {name: _without_observed(row) for name, row in rows.items()}
        faults[0] = None

    verdict, causes = _verdict(rows["pyhf"], rows["q0"], rows["toys"], tails, faults)
    fragile = median.fragile or (null_toys.fragile and not blind)
    verdict, causes = with_cause(verdict, causes, observed, fragile)
    if blind:
        advice = _advice("expected Z", default_median, median)
    else:
        advice = _advice("Z", default, null_toys)
    return Crosscheck(
        **rows,
        verdict=f"{verdict} {advice}",
        causes=causes,
        null_toys=null_toys,
        warnings=joint_warnings(() if blind else null_toys.warnings, median.warnings),
        tail=tails,
        default_method=default_median.method if blind else default.method,
    )


def _pyhf_row(
    theirs: Pyhf, result: PyhfResult | None, pairs: list[FitPair]
) -> tuple[Comparison, list[Fault | None]]:
    """With the fault of each column, where pyhf's Z is not that of our fits."""
    values = _significances(result)
    faults: list[Fault | None] = []
    for z, pair in zip(values, pairs, strict=True):
        agrees = z is not None and abs(z - max(pair.r, 0.0)) <= _FIT_SLACK
        faults.append(None if agrees else theirs.fault(result, [pair]))
    row = Comparison(
        *values, observed_reliable=faults[0] is None, expected_reliable=faults[1] is None
    )
    return row, faults


def _rstar_row(observed: Discovery, expected: Discovery) -> Comparison:
    on_data = observed.methods.rstar.at_null
    on_asimov = expected.methods.rstar.at_null
    return Comparison(
        observed=max(on_data.rstar, 0.0),
        expected=max(on_asimov.rstar, 0.0),
        observed_reliable=not on_data.doubts,
        expected_reliable=not on_asimov.doubts,
    )


def _symmetrised_row(
    observed: Discovery, expected: Discovery, settings: ToySettings
) -> Comparison | None:
    on_data = symmetrised_answer(observed, settings)
    on_asimov = symmetrised_answer(expected, settings)
    if on_data is None or on_asimov is None:
        return None
    z, median = (max(float(answer.values[0]), 0.0) for answer in (on_data, on_asimov))
    return Comparison(z, median, on_data.error(0), on_asimov.error(0))


def _without_observed(row: Comparison) -> Comparison:
    return replace(row, observed=None, observed_error=None, observed_reliable=True)


def _advice(noun: str, default: Significance, toys: Significance | ToySignificance) -> str:
    return what_to_quote(
        noun,
        default=f"{default.z:.2f}"
        if default.z_error is None
        else z_text(default.z, default.z_error),
        method=default.method,
        toys=z_text(toys.z, toys.z_error),
        refuted=_differs(default.z, toys.z, toys.z_error or 0.0),
        finer=(toys.z_error or 0.0) < (default.z_error or 0.0),
        fragile=default.fragile,
    )


def _significances(answer: PyhfResult | None) -> tuple[float | None, float | None]:
    if answer is None:
        return None, None
    z = -float(special.ndtri(answer.observed))
    expected = float(answer.calculator.sqrtqmuA_v)
    if z == np.inf:  # pyhf's p-value has underflowed.
        z = float(answer.calculator.teststatistic(0.0)) + expected
    # Adding 0 turns -0.0 into 0.0.
    return max(z, 0.0) + 0.0, expected


def _verdict(
    theirs: Comparison,
    q0: Comparison,
    toys: Comparison,
    tails: tuple[TailCheck, ...],
    faults: list[Fault | None],
) -> tuple[str, tuple[str, ...]]:
    on_fit = "pyhf's fit is sound"
    causes = []
    # Only the first column that shows a fault is quoted, to keep this one sentence.
    for name, fault in zip(_COLUMNS, faults, strict=True):
        if fault:
            z = getattr(theirs, name)
            gives = "no Z" if z is None else f"{z:.2f}"
            right = getattr(q0, name)
            on_fit = f"{fault.words}, giving {gives} where the {name} asymptotic Z is {right:.2f}"
            causes.append(fault.cause)
            break
    on_centre, centre_off = _judge_approximation(q0, toys)
    on_tail, tail_off = _judge_tail(tails)
    if centre_off or tail_off:
        causes.append("asymptotics")
    link = "but" if any(faults) != centre_off else "and"
    return f"{on_fit}, {link} {on_centre}; {on_tail}.", tuple(causes)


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
    return f"in the tail it {state}: asymptotic Zs of {places} mean {values} sigma", off
