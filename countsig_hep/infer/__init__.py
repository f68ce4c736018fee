"""Discovery significances and limits of pyhf models: r*, toys and a cross-check of pyhf."""

from countsig_hep.infer._calculator import RStarCalculator, hypotest
from countsig_hep.infer._crosscheck import crosscheck
from countsig_hep.infer._discovery import asimov_median, discovery, toy_significance
from countsig_hep.infer._exclusion import exclusion, upper_limit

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
    "exclusion",
    "hypotest",
    "toy_significance",
    "upper_limit",
]
