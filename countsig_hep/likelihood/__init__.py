"""A pyhf model as arrays: rates, derivatives and fits, batched over data sets. Internal.

The batch is the last axis of every array, so NumPy's inner loops stay long for small models.
"""

from countsig_hep.likelihood._analytic import AnalyticRates
from countsig_hep.likelihood._descent import Minimum
from countsig_hep.likelihood._fit import FREE, best_fit, local_fit, polish
from countsig_hep.likelihood._model import Likelihood
from countsig_hep.likelihood._pair import FitPair, asimov_pair, both_pairs, fit_pair
from countsig_hep.likelihood._parameters import as_list, plain
from countsig_hep.likelihood._threads import one_thread
from countsig_hep.likelihood._tolerances import (
    KINK_MARGIN,
    NOTHING,
    ON_BOUND,
    SEARCH_TOLERANCE,
    ZERO_RATE,
)

__all__ = [
    "FREE",
    "KINK_MARGIN",
    "NOTHING",
    "ON_BOUND",
    "SEARCH_TOLERANCE",
    "ZERO_RATE",
    "AnalyticRates",
    "FitPair",
    "Likelihood",
    "Minimum",
    "as_list",
    "asimov_pair",
    "best_fit",
    "both_pairs",
    "fit_pair",
    "local_fit",
    "one_thread",
    "plain",
    "polish",
]
