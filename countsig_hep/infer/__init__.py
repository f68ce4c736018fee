"""Discovery significances of pyhf models: r*, the Asimov median, toys and a cross-check."""

from countsig_hep.infer._calculator import RStarCalculator, hypotest
from countsig_hep.infer._crosscheck import crosscheck
from countsig_hep.infer._discovery import asimov_median, discovery, toy_significance

# For the packages above; not public.
# isort: split
from countsig_hep.infer._crosscheck import Crosscheck as Crosscheck
from countsig_hep.infer._method import EXPECTATIONS as EXPECTATIONS
from countsig_hep.infer._method import METHODS as METHODS
from countsig_hep.infer._method import evaluate as evaluate
from countsig_hep.infer._method import observed_and_expected as observed_and_expected
from countsig_hep.infer._results import ExpectedSignificance as ExpectedSignificance
from countsig_hep.infer._results import Significance as Significance
from countsig_hep.infer._results import joint_warnings as joint_warnings

__all__ = [
    "RStarCalculator",
    "asimov_median",
    "crosscheck",
    "discovery",
    "hypotest",
    "toy_significance",
]
