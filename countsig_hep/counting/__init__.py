"""The counting experiments of Canonero and Cowan (arXiv:2607.29436), vectorised."""

from countsig_hep.counting._interval import interval
from countsig_hep.counting._limits import cls, median_upper_limit, upper_limit
from countsig_hep.counting._significance import (
    median_significance,
    pvalue,
    required_signal,
    significance,
)
from countsig_hep.counting._statistics import Estimates, Statistics, estimates, statistics

# For the packages above; not public.
# isort: split
from countsig_hep.counting._auto import summable as summable
from countsig_hep.counting._auto import sums_for_z as sums_for_z
from countsig_hep.counting._auto import z_is_summable as z_is_summable
from countsig_hep.counting._cls import null_background as null_background
from countsig_hep.counting._cls import rstar_scores as rstar_scores
from countsig_hep.counting._inputs import observation as observation
from countsig_hep.counting._inputs import scale_factor as scale_factor
from countsig_hep.counting._interval import ONE_SIGMA as ONE_SIGMA
from countsig_hep.counting._interval import summed_or_rstar as summed_or_rstar
from countsig_hep.counting._interval import unified_interval as unified_interval
from countsig_hep.counting._limit_methods import limit_from as limit_from
from countsig_hep.counting._limit_methods import limit_guess as limit_guess
from countsig_hep.counting._limit_methods import limit_of as limit_of
from countsig_hep.counting._limit_methods import log_tails as log_tails
from countsig_hep.counting._limit_methods import median_limit_of as median_limit_of
from countsig_hep.counting._methods import median_z as median_z
from countsig_hep.counting._methods import observed_z as observed_z
from countsig_hep.counting._normal import BAND_SIGMAS as BAND_SIGMAS
from countsig_hep.counting._normal import LogCls as LogCls
from countsig_hep.counting._normal import Scores as Scores
from countsig_hep.counting._normal import first_order_scores as first_order_scores
from countsig_hep.counting._normal import floored as floored
from countsig_hep.counting._normal import log_p_outside as log_p_outside
from countsig_hep.counting._normal import unfloored as unfloored
from countsig_hep.counting._reference import MAX_TOTAL as MAX_TOTAL
from countsig_hep.counting._summed_cls import summed_bands as summed_bands
from countsig_hep.counting._summed_cls import summed_quantile as summed_quantile
from countsig_hep.counting._summed_cls import summed_tail as summed_tail
from countsig_hep.counting._summed_cls import summed_tails as summed_tails
from countsig_hep.counting._summed_cls import tested_root as tested_root
from countsig_hep.counting._tails import half_deviance as half_deviance
from countsig_hep.counting._tails import z_from_log_p as z_from_log_p
from countsig_hep.counting._two_sided import rstar_two_sided as rstar_two_sided
from countsig_hep.counting._two_sided import summed_two_sided as summed_two_sided
from countsig_hep.counting._validity import MEDIAN_IS_0 as MEDIAN_IS_0
from countsig_hep.counting._validity import MEDIAN_RULE as MEDIAN_RULE
from countsig_hep.counting._validity import OBSERVED_RULE as OBSERVED_RULE
from countsig_hep.counting._validity import complaints as complaints
from countsig_hep.counting._validity import median_invalid as median_invalid
from countsig_hep.counting._validity import observed_invalid as observed_invalid

__all__ = [
    "Estimates",
    "Statistics",
    "cls",
    "estimates",
    "interval",
    "median_significance",
    "median_upper_limit",
    "pvalue",
    "required_signal",
    "significance",
    "statistics",
    "upper_limit",
]
