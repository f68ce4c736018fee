"""pyhf's asymptotic answer beside q0, r* and toys, with the reason for any difference."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyhf
from scipy import special

from countsig_hep.core import Executor, Floats, Model, Record, Rows, Tensor, listing, warn, z_text
from countsig_hep.infer._results import joint_warnings
from countsig_hep.likelihood import FitPair, Likelihood, as_list, both_pairs, plain
from countsig_hep.rstar import assess
from countsig_hep.toys import ToySignificance, expected_toys, observed_tails, toy_settings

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
class Crosscheck(Record):
    """Four methods side by side, and a one-sentence `verdict`.

    `causes` lists why pyhf is off, if it is: "bound", "minimum" or "failure" for its fit, and
    "asymptotics" for the approximation. `null_toys` holds the toys behind the observed Z,
    and `tail` what they give at 2 and 3 sigma.
    """

    pyhf: Comparison
    q0: Comparison
    rstar: Comparison
    toys: Comparison
    verdict: str
    causes: tuple[str, ...]
    null_toys: ToySignificance
    warnings: tuple[str, ...]
    tail: tuple[TailCheck, ...]

    def _tables(self) -> list[Rows]:
        rows: Rows = [
            ("Z", "observed", "expected (post-fit)"),
            ("pyhf", *self.pyhf._cells()),
            ("q0", *self.q0._cells()),
            ("r*", *self.rstar._cells(hide_unreliable=True)),
            ("toys", *self.toys._cells()),
        ]
        return [rows]

    def _notes(self) -> list[str]:
        return [self.verdict, *super()._notes()]


def crosscheck(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool = True,
) -> Crosscheck:
    """Compare `pyhf.infer.hypotest` with our q0, r* and toys; options as for `toy_significance`.

    >>> import countsig_hep as cs, pyhf
    >>> model = pyhf.simplemodels.uncorrelated_background([3.0], [400.0], [10.0])
    >>> report = cs.infer.crosscheck([520.0, *model.config.auxdata], model)
    >>> round(report.pyhf.observed, 1), round(report.q0.observed, 1), report.causes
    (3.4, 5.1, ('bound',))
    """
    options = toy_settings(ntoys, target_error, seed, executor, progress)
    model = Likelihood(pdf, init_pars, par_bounds, fixed_params)
    y = model.read_data(data)
    theirs = _Pyhf(data, pdf, init_pars, par_bounds, fixed_params)
    # Starting from pyhf's minima too, ours cannot be the worse ones.
    pairs = both_pairs(model, y, theirs.fits[0] if theirs.fits else None)
    q0 = [max(pair.r, 0.0) for pair in pairs]
    found = [assess(pair) for pair in pairs]
    null_toys, tail = observed_tails(pairs[0], options, _TAIL_SIGMAS)
    median = expected_toys(pairs[1], options)
    toys = Comparison(null_toys.z, max(median.z[2], 0.0), null_toys.z_error, median.error)

    faults = [theirs.fault(i, pair) for i, pair in enumerate(pairs)]
    tails = tuple(TailCheck(r, *found) for r, found in zip(_TAIL_SIGMAS, tail, strict=True))
    verdict, causes = _verdict(theirs.z, q0, toys, tails, faults)
    alarms = joint_warnings(
        [*found[0].cautions, *null_toys.warnings], [*found[1].cautions, *median.warnings]
    )
    warn(*alarms)
    return Crosscheck(
        Comparison(*theirs.z, None, None, faults[0] is None, faults[1] is None),
        Comparison(q0[0], q0[1]),
        Comparison(
            max(found[0].rstar, 0.0),
            max(found[1].rstar, 0.0),
            None,
            None,
            not found[0].doubts,
            not found[1].doubts,
        ),
        toys,
        verdict,
        causes,
        null_toys,
        tuple(dict.fromkeys(joint_warnings(found[0].doubts, found[1].doubts) + alarms)),
        tails,
    )


class _Pyhf:
    """What pyhf itself answers, and where its fits ended."""

    def __init__(self, data: Tensor, pdf: Model, *given: Any) -> None:
        init, bounds, fixed = map(as_list, given)
        self.bounds = np.array(bounds or pdf.config.suggested_bounds(), dtype=float)
        self.z: tuple[float | None, float | None] = (None, None)
        self.fits: list[Floats] = []
        try:
            with np.errstate(all="ignore"):
                p0, _, calculator = pyhf.infer.hypotest(
                    0.0,
                    as_list(data),
                    pdf,
                    init,
                    bounds,
                    fixed,
                    test_stat="q0",
                    return_expected=True,
                    return_calculator=True,
                )
        except Exception as error:  # Whatever stops pyhf is a finding here.
            self.failure = type(error).__name__
            return
        at = calculator.fitted_pars
        z, expected = -float(special.ndtri(float(p0))), float(calculator.sqrtqmuA_v)
        if z == np.inf:  # pyhf's p-value has underflowed.
            z = float(calculator.teststatistic(0.0)) + expected
        self.failure = "its result is not a number"
        if np.isfinite(z + expected):
            self.z = (max(z, 0.0) + 0.0, expected)
            self.fits = [
                np.array([plain(pars) for pars in group], dtype=float).T
                for group in (
                    (at.fixed_poi_fit_to_data, at.free_fit_to_data),
                    (at.fixed_poi_fit_to_asimov, at.free_fit_to_asimov, at.asimov_pars),
                )
            ]

    def fault(self, column: int, pair: FitPair) -> tuple[str, str] | None:
        """(cause, words) if pyhf's fit is what makes its Z differ from our q0."""
        z, pars = self.z[column], pair.model.pars
        if z is None:
            return "failure", f"pyhf's fit fails ({self.failure})"
        if abs(z - max(pair.r, 0)) <= _FIT_SLACK:
            return None
        ours = np.c_[pair.points, pair.free.theta] if pair.asimov else pair.points
        lower, upper = self.bounds[:, :1], self.bounds[:, 1:]
        near, fits = 1e-3 * (upper - lower), self.fits[column]
        held = ((ours > upper) & (fits > upper - near)) | ((ours < lower) & (fits < lower + near))
        if held.any():
            return (
                "bound",
                f"pyhf's fit stops at a bound of {listing(pars.named(held.any(axis=1)))}",
            )
        return "minimum", "pyhf's fit ends in a worse minimum"


def _verdict(
    theirs: tuple[float | None, float | None],
    q0: list[float],
    toys: Comparison,
    tails: tuple[TailCheck, ...],
    faults: list[tuple[str, str] | None],
) -> tuple[str, tuple[str, ...]]:
    clauses, causes = [], []
    # Only the first column that shows a fault is quoted, to keep this one sentence.
    for name, z, right, fault in zip(_COLUMNS, theirs, q0, faults, strict=True):
        if fault:
            gives = "no Z" if z is None else f"{z:.2f}"
            clauses.append(f"{fault[1]}, giving {gives} where the {name} sqrt(q0) is {right:.2f}")
            causes.append(fault[0])
            break
    if not any(faults):
        clauses.append("pyhf's fit is sound")
    sampled = [(toys.observed, toys.observed_error), (toys.expected, toys.expected_error)]
    centre, centre_off = _judge_approximation(
        q0, [(z or 0.0, error or 0.0) for z, error in sampled]
    )
    tail, tail_off = _judge_tail(tails)
    if centre_off or tail_off:
        causes.append("asymptotics")
    sentence = (", but " if any(faults) != centre_off else ", and ").join([*clauses, centre])
    return f"{sentence}; {tail}.", tuple(causes)


def _differs(z: float, toys: float, error: float) -> bool:
    return abs(z - toys) > max(_ASYMPTOTIC_SLACK, 3 * error)


def _judge_approximation(q0: list[float], toys: list[tuple[float, float]]) -> tuple[str, bool]:
    for name, z, (sampled, error) in zip(_COLUMNS, q0, toys, strict=True):
        if _differs(z, sampled, error):
            return (
                f"the asymptotic approximation is off by {z - sampled:+.2f} in the {name} Z "
                f"(toys give {z_text(sampled, error)})"
            ), True
    slack = max(_ASYMPTOTIC_SLACK, *(3 * error for _, error in toys))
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
