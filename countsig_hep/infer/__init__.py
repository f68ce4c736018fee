"""Discovery significances and limits of pyhf models: r*, toys and a cross-check of pyhf."""

from countsig_hep.infer._calculator import RStarCalculator, hypotest
from countsig_hep.infer._crosscheck import crosscheck
from countsig_hep.infer._discovery import asimov_median, discovery, toy_significance
from countsig_hep.infer._exclusion import exclusion, upper_limit

# For the packages above; not public.
# isort: split
from countsig_hep.infer._check_discovery import Crosscheck as Crosscheck
from countsig_hep.infer._check_exclusion import ExclusionCrosscheck as ExclusionCrosscheck
from countsig_hep.infer._curves import Curves as Curves
from countsig_hep.infer._exclusion import EXCLUSION_METHODS as EXCLUSION_METHODS
from countsig_hep.infer._exclusion import cls_at as cls_at
from countsig_hep.infer._exclusion import limit_at as limit_at
from countsig_hep.infer._exclusion import read_or_blind as read_or_blind
from countsig_hep.infer._exclusion_results import BAND_NAMES as BAND_NAMES
from countsig_hep.infer._exclusion_results import Exclusion as Exclusion
from countsig_hep.infer._exclusion_results import Limit as Limit
from countsig_hep.infer._exclusion_results import Scan as Scan
from countsig_hep.infer._exclusion_results import median_error as median_error
from countsig_hep.infer._method import EXPECTATIONS as EXPECTATIONS
from countsig_hep.infer._method import METHODS as METHODS
from countsig_hep.infer._method import TESTS as TESTS
from countsig_hep.infer._method import observed_and_expected as observed_and_expected
from countsig_hep.infer._remarks import LIKE_ASIMOV as LIKE_ASIMOV
from countsig_hep.infer._remarks import PULLED as PULLED
from countsig_hep.infer._results import ExpectedSignificance as ExpectedSignificance
from countsig_hep.infer._results import Significance as Significance
from countsig_hep.infer._results import doubted as doubted
from countsig_hep.infer._results import joint_warnings as joint_warnings
from countsig_hep.infer._results import method_text as method_text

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
