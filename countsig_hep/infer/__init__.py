"""Significances, limits and intervals of pyhf models, and a cross-check of pyhf."""

from countsig_hep.infer import intervals
from countsig_hep.infer._asimov_median import asimov_median
from countsig_hep.infer._crosscheck.crosscheck import crosscheck
from countsig_hep.infer._crosscheck.discovery import Comparison, Crosscheck, TailCheck
from countsig_hep.infer._crosscheck.exclusion import ExclusionCrosscheck, LimitComparison
from countsig_hep.infer._discovery import discovery
from countsig_hep.infer._exclusion import exclusion
from countsig_hep.infer._fit.fit import fit
from countsig_hep.infer._fit.results import ChannelYields, Fit, FittedParameter, GoodnessOfFit
from countsig_hep.infer._interval import interval
from countsig_hep.infer._pyhf_api.discovery_calculator import RStarCalculator
from countsig_hep.infer._pyhf_api.hypotest import hypotest
from countsig_hep.infer._questions.cls import Exclusion
from countsig_hep.infer._questions.discovery import ExpectedSignificance, Significance
from countsig_hep.infer._questions.fit_errors import ProfileScan
from countsig_hep.infer._questions.global_excess import GlobalSignificance
from countsig_hep.infer._questions.interval_result import Interval
from countsig_hep.infer._questions.limit import Limit
from countsig_hep.infer._questions.limit_scan import Scan
from countsig_hep.infer._questions.toy_discovery import ToySignificance
from countsig_hep.infer._toy_significance import toy_significance
from countsig_hep.infer._upper_limit import upper_limit

# For the packages above; not public.
# isort: split
from countsig_hep.infer._crosscheck.crosscheck import TESTS as TESTS
from countsig_hep.infer._questions.cls_curves import BAND_NAMES as BAND_NAMES
from countsig_hep.infer._questions.cls_curves import exclusion_profile as exclusion_profile
from countsig_hep.infer._questions.global_excess import global_significance as global_significance
from countsig_hep.infer._questions.limit import median_error as median_error
from countsig_hep.infer._questions.limit import solve_limit as solve_limit
from countsig_hep.infer._questions.limit_and_cls import exclusion_and_limit as exclusion_and_limit
from countsig_hep.infer._questions.observed_and_expected import EXPECTATIONS as EXPECTATIONS
from countsig_hep.infer._questions.observed_and_expected import (
    observed_and_expected as observed_and_expected,
)
from countsig_hep.infer._questions.observed_and_expected import pull_remark as pull_remark
from countsig_hep.infer._route.remarks import doubts_among as doubts_among
from countsig_hep.infer._route.remarks import joint_warnings as joint_warnings
from countsig_hep.infer._route.remarks import ran_toys as ran_toys
from countsig_hep.infer._route.remarks import unused_toys as unused_toys
from countsig_hep.infer._route.rows import alternative_cell as alternative_cell
from countsig_hep.infer._route.rows import doubted as doubted
from countsig_hep.infer._route.rows import method_tag as method_tag
from countsig_hep.infer._route.rows import method_title as method_title
from countsig_hep.infer._route.rows import reason_notes as reason_notes

__all__ = [
    "ChannelYields",
    "Comparison",
    "Crosscheck",
    "Exclusion",
    "ExclusionCrosscheck",
    "ExpectedSignificance",
    "Fit",
    "FittedParameter",
    "GlobalSignificance",
    "GoodnessOfFit",
    "Interval",
    "Limit",
    "LimitComparison",
    "ProfileScan",
    "RStarCalculator",
    "Scan",
    "Significance",
    "TailCheck",
    "ToySignificance",
    "asimov_median",
    "crosscheck",
    "discovery",
    "exclusion",
    "fit",
    "hypotest",
    "interval",
    "intervals",
    "toy_significance",
    "upper_limit",
]
