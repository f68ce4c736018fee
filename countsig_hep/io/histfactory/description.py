"""A HistFactory model as ROOT evaluates it. The readers of XML, HS3 and RooWorkspaces fill this.

A sample's yield is max(nominal + its `shapes`, 0) times all its factors. Every name of a parameter
is ROOT's own, such as "alpha_jes", "gamma_stat_SR_bin_0" or "Lumi". Both kinds of variation have
ROOT's default interpolation; a reader refuses any other.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from countsig_hep.core import Floats, Note


class Wish(NamedTuple):
    """Which of a file's models is meant. None stands for the default."""

    workspace: str | None = None  # among the RooWorkspaces of a ROOT file
    measurement: str | None = None  # or the analysis, or the ModelConfig
    data: str | None = None  # the default is the observed data set, never the Asimov one
    blind: bool = False  # no data are needed
    poi: str | None = None  # not for the readers


class RootParameter(NamedTuple):
    value: float
    low: float  # may be infinite, like `high`
    high: float
    constant: bool = False


class GaussianTerm(NamedTuple):
    """Gaussian(observed | parameter, sigma)."""

    observed: float
    sigma: float


class PoissonTerm(NamedTuple):
    """Poisson(observed | tau x parameter), where `observed` need not be whole."""

    observed: float
    tau: float


class OverallSys(NamedTuple):
    """The factors at -1 and +1."""

    parameter: str
    low: float
    high: float


class HistoSys(NamedTuple):
    """The yields, and not their shifts, at -1 and +1."""

    parameter: str
    low: Floats
    high: Floats


@dataclass
class RootSample:
    name: str
    nominal: Floats  # events; the bins of a 2D histogram in any order that its channel shares
    shapes: list[HistoSys] = field(default_factory=list)
    norms: list[OverallSys] = field(default_factory=list)
    # The parameters that multiply every bin: NormFactors and Lumi.
    factors: list[str] = field(default_factory=list)
    # A parameter for each bin, of each StatError, ShapeSys and ShapeFactor.
    bin_factors: list[list[str]] = field(default_factory=list)
    floored: bool = True  # ROOT's `positiveDefinite`, which matters only with `shapes`


@dataclass
class RootChannel:
    name: str
    samples: list[RootSample]
    counts: Floats | None = None  # None without data
    edges: Floats | None = None  # None unless the channel has one observable


@dataclass
class RootModel:
    name: str  # of the measurement or the analysis
    channels: list[RootChannel]
    # Those that no sample uses are ignored, with their constraints.
    parameters: dict[str, RootParameter]
    constraints: dict[str, GaussianTerm | PoissonTerm]  # by parameter; a free one has none
    pois: list[str]  # may be empty
    notes: list[Note] = field(default_factory=list)
    files: list[str] = field(default_factory=list)  # the further files that were read
