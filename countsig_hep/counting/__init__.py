"""The counting experiments of Canonero and Cowan (arXiv:2607.29436), vectorised."""

from countsig_hep.counting._significance import (
    median_significance,
    pvalue,
    required_signal,
    significance,
)
from countsig_hep.counting._statistics import estimates, statistics

# For the packages above; not public.
# isort: split
from countsig_hep.counting._inputs import observation as observation
from countsig_hep.counting._inputs import scale_factor as scale_factor
from countsig_hep.counting._methods import median_z as median_z
from countsig_hep.counting._methods import observed_z as observed_z
from countsig_hep.counting._reference import MAX_TOTAL as MAX_TOTAL
from countsig_hep.counting._solve import first_crossing as first_crossing
from countsig_hep.counting._tails import half_deviance as half_deviance
from countsig_hep.counting._tails import z_from_log_p as z_from_log_p
from countsig_hep.counting._validity import MEDIAN_IS_0 as MEDIAN_IS_0
from countsig_hep.counting._validity import MEDIAN_RULE as MEDIAN_RULE
from countsig_hep.counting._validity import OBSERVED_RULE as OBSERVED_RULE
from countsig_hep.counting._validity import complaints as complaints
from countsig_hep.counting._validity import median_invalid as median_invalid
from countsig_hep.counting._validity import observed_invalid as observed_invalid

__all__ = [
    "estimates",
    "median_significance",
    "pvalue",
    "required_signal",
    "significance",
    "statistics",
]
