"""What HistFactory fills in where XML and HS3 are silent, and how large their models may be."""

import itertools
import math
import sys
from collections.abc import Sequence

import numpy as np

from countsig_hep.core import Floats, InputError
from countsig_hep.io.histfactory.description import GaussianTerm, PoissonTerm, RootParameter

ALPHA = RootParameter(0.0, -5.0, 5.0)
UNIT_GAUSSIAN = GaussianTerm(0.0, 1.0)
FREE_GAMMA = RootParameter(1.0, 0.0, 1000.0)
CONSTANT_GAMMA = RootParameter(1.0, 0.0, 10.0, constant=True)
# A constrained gamma ends this many sigmas above 1.
GAMMA_SIGMAS = 5
# The interpolation needs the logarithm of a factor. With this for 0, it is ROOT's to 1e-12.
LEAST_NORM = sys.float_info.epsilon
# No yield or error is this large, and its square would soon overflow.
LARGEST_NUMBER = 1e100
# Older versions of RooFit write this for an open end.
_ROOFIT_INFINITY = 1e30

# A yield takes up to 150 bytes on its way into a workspace, and a modifier or a bin's parameter
# 1,000.
MAX_YIELDS = 10_000_000
MAX_BIN_PARAMETERS = 500_000
MAX_MODIFIERS = 500_000


class SizeBudget:
    """Counts what a model holds, before it is built."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.yields = 0
        self.bin_parameters = 0
        self.modifiers = 0

    def add_yields(self, count: int) -> None:
        self.yields += count
        self._check(self.yields, MAX_YIELDS, "bins in all its histograms")

    def add_bin_parameters(self, count: int) -> None:
        self.bin_parameters += count
        self._check(self.bin_parameters, MAX_BIN_PARAMETERS, "factors on single bins")

    def add_modifier(self) -> None:
        self.modifiers += 1
        self._check(self.modifiers, MAX_MODIFIERS, "samples and modifiers")

    def _check(self, count: int, limit: int, what: str) -> None:
        if count > limit:
            raise InputError(f"{self.source} has more than the limit of {limit:,} {what}")


def as_bound(value: float) -> float:
    return value if abs(value) < _ROOFIT_INFINITY else math.copysign(math.inf, value)


def constrained_gamma(
    sigma: float, poisson: bool, threshold: float = 0.0
) -> tuple[RootParameter, GaussianTerm | PoissonTerm | None]:
    """The factor on a bin with the relative error `sigma`, and its constraint."""
    variance = sigma * sigma
    if sigma <= 0 or variance < sys.float_info.min:
        return CONSTANT_GAMMA, None
    parameter = RootParameter(1.0, 0.0, 1 + GAMMA_SIGMAS * sigma, constant=sigma < threshold)
    tau = 1 / variance
    return parameter, PoissonTerm(tau, tau) if poisson else GaussianTerm(1.0, sigma)


def relative_errors(variances: Floats, totals: Floats) -> Floats:
    """0 where the total is not positive."""
    sigmas = np.zeros(len(totals))
    return np.asarray(np.divide(np.sqrt(variances), totals, out=sigmas, where=totals > 0))


def gamma_names(name: str, shape: Sequence[int]) -> list[str]:
    """With x running fastest, as in a TH1."""
    places = itertools.product(*(range(size) for size in reversed(shape)))
    return [f"gamma_{name}_bin_" + "_".join(map(str, reversed(place))) for place in places]


def same_edges(first: Sequence[Floats], second: Sequence[Floats]) -> bool:
    """Of all axes. Edges are often rounded to single precision."""
    if [len(edges) for edges in first] != [len(edges) for edges in second]:
        return False
    return all(
        bool(np.all(np.abs(one - other) <= 1e-3 * np.diff(one).min() + 1e-6 * np.abs(one)))
        for one, other in zip(first, second, strict=True)
    )
