"""What pyhf itself answers, and why that may differ from the same formulae on our fits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyhf
from pyhf.infer.calculators import AsymptoticCalculator

from countsig_hep.core import Floats, Model, Tensor, listing
from countsig_hep.fit import FitPair
from countsig_hep.likelihood import Likelihood, as_list, plain

# pyhf's fit is on a bound within this share of the parameter's range.
_NEAR_BOUND = 1e-3


class Fault(NamedTuple):
    """What went wrong in pyhf's fit."""

    cause: str  # "bound", "minimum" or "failure"
    words: str


class PyhfResult(NamedTuple):
    """One asymptotic `hypotest`."""

    observed: float
    expected: float
    calculator: AsymptoticCalculator

    def fits(self, asimov: bool) -> Floats:
        """[parameter, fit]: the tested and the free fit, and for Asimov data also their truth."""
        at = self.calculator.fitted_pars
        if asimov:
            group = [at.fixed_poi_fit_to_asimov, at.free_fit_to_asimov, at.asimov_pars]
        else:
            group = [at.fixed_poi_fit_to_data, at.free_fit_to_data]
        return np.array([plain(pars) for pars in group], dtype=float).T


class Pyhf:
    """pyhf's own `hypotest`, on the user's arguments."""

    def __init__(
        self, model: Likelihood, y: Floats, data: Tensor, pdf: Model, *given: Tensor
    ) -> None:
        """`given` are the initial values, bounds and fixed flags; without `data`, `y` stands in."""
        self.pdf = pdf
        self.given = [as_list(each) for each in given]
        self.failure = ""
        self.bounds = np.array(self.given[1] or pdf.config.suggested_bounds(), dtype=float)
        if data is None:
            data = model.write_data(y, pdf.config.auxdata)
        self.data = as_list(data)

    def hypotest(self, poi: float, test_stat: str) -> PyhfResult | None:
        """None if pyhf fails; `failure` then says how."""
        try:
            with np.errstate(all="ignore"):
                observed, expected, calculator = pyhf.infer.hypotest(
                    poi,
                    self.data,
                    self.pdf,
                    *map(as_list, self.given),
                    test_stat=test_stat,
                    return_expected=True,
                    return_calculator=True,
                )
        except Exception as error:  # Whatever stops pyhf is a finding here.
            self.failure = type(error).__name__
            return None
        if not np.isfinite(float(observed) + float(expected)):
            self.failure = "its result is not a number"
            return None
        return PyhfResult(float(observed), float(expected), calculator)

    def fault(self, answer: PyhfResult | None, pairs: Sequence[FitPair]) -> Fault:
        """Why the answer is not that of our `pairs`."""
        if answer is None:
            return Fault("failure", f"pyhf's fit fails ({self.failure})")
        ours = np.hstack([np.c_[x.points, x.free.theta] if x.asimov else x.points for x in pairs])
        theirs = np.hstack([answer.fits(pair.asimov) for pair in pairs])
        lower, upper = self.bounds[:, :1], self.bounds[:, 1:]
        near = _NEAR_BOUND * (upper - lower)
        held_above = (ours > upper) & (theirs > upper - near)
        held_below = (ours < lower) & (theirs < lower + near)
        held = held_above | held_below
        if held.any():
            names = listing(pairs[0].model.pars.named(held.any(axis=1)))
            return Fault("bound", f"pyhf's fit stops at a bound of {names}")
        return Fault("minimum", "pyhf's fit ends in a worse minimum")
