"""Significances, limits and intervals of pyhf models, and a cross-check of pyhf."""

from countsig_hep.infer import intervals
from countsig_hep.infer._calculator import RStarCalculator, hypotest
from countsig_hep.infer._crosscheck import crosscheck
from countsig_hep.infer._discovery import asimov_median, discovery, toy_significance
from countsig_hep.infer._exclusion import exclusion, upper_limit
from countsig_hep.infer._interval import interval

# For the packages above; not public.
# isort: split
from countsig_hep.infer._check_discovery import Crosscheck as Crosscheck
from countsig_hep.infer._check_exclusion import ExclusionCrosscheck as ExclusionCrosscheck
from countsig_hep.infer._crosscheck import TESTS as TESTS
from countsig_hep.infer._exclusion import exclusion_and_limit as exclusion_and_limit
from countsig_hep.infer._exclusion import exclusion_profile as exclusion_profile
from countsig_hep.infer._exclusion import limit_at as limit_at
from countsig_hep.infer._global import GlobalSignificance as GlobalSignificance
from countsig_hep.infer._global import global_significance as global_significance
from countsig_hep.infer._interval_results import Interval as Interval
from countsig_hep.infer._limit_results import BAND_NAMES as BAND_NAMES
from countsig_hep.infer._limit_results import Exclusion as Exclusion
from countsig_hep.infer._limit_results import Limit as Limit
from countsig_hep.infer._limit_results import Scan as Scan
from countsig_hep.infer._limit_results import median_error as median_error
from countsig_hep.infer._remarks import doubts_among as doubts_among
from countsig_hep.infer._remarks import joint_warnings as joint_warnings
from countsig_hep.infer._remarks import ran_toys as ran_toys
from countsig_hep.infer._remarks import unused_toys as unused_toys
from countsig_hep.infer._results import ExpectedSignificance as ExpectedSignificance
from countsig_hep.infer._results import Significance as Significance
from countsig_hep.infer._results import doubted as doubted
from countsig_hep.infer._results import method_text as method_text
from countsig_hep.infer._results import reason_notes as reason_notes
from countsig_hep.infer._significance import EXPECTATIONS as EXPECTATIONS
from countsig_hep.infer._significance import observed_and_expected as observed_and_expected

__all__ = [
    "RStarCalculator",
    "asimov_median",
    "crosscheck",
    "discovery",
    "exclusion",
    "hypotest",
    "interval",
    "intervals",
    "toy_significance",
    "upper_limit",
]
