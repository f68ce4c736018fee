"""A pyhf model as arrays: rates, derivatives and fits, batched over data sets. Internal.

The batch is the last axis of every array, so NumPy's inner loops stay long for small models.
"""

from countsig_hep.likelihood._analytic import AnalyticRates
from countsig_hep.likelihood._descent import Minimum
from countsig_hep.likelihood._fit import FREE, finish, fits_roughly, local_fit, polish
from countsig_hep.likelihood._matrices import (
    Factor,
    Matrix,
    as_dense,
    restricted,
    scaled,
    with_column,
)
from countsig_hep.likelihood._model import Likelihood
from countsig_hep.likelihood._pair import (
    FitPair,
    asimov_pair,
    asimov_pairs,
    both_pairs,
    fit_pair,
    fit_pairs,
    rival_signal,
)
from countsig_hep.likelihood._parameters import as_list, plain
from countsig_hep.likelihood._path import ProfilePath, background_path
from countsig_hep.likelihood._physical import signal_is_flipped
from countsig_hep.likelihood._search import best_fit, keep_below, quick_fit
from countsig_hep.likelihood._steps import poi_response, poi_sigma
from countsig_hep.likelihood._threads import one_thread
from countsig_hep.likelihood._tolerances import (
    EXCLUDED_Q,
    KINK_MARGIN,
    NOTHING,
    ON_BOUND,
    ROUGH_TOLERANCE,
    SEARCH_TOLERANCE,
    TOY_TOLERANCE,
    ZERO_RATE,
)

__all__ = [
    "EXCLUDED_Q",
    "FREE",
    "KINK_MARGIN",
    "NOTHING",
    "ON_BOUND",
    "ROUGH_TOLERANCE",
    "SEARCH_TOLERANCE",
    "TOY_TOLERANCE",
    "ZERO_RATE",
    "AnalyticRates",
    "Factor",
    "FitPair",
    "Likelihood",
    "Matrix",
    "Minimum",
    "ProfilePath",
    "as_dense",
    "as_list",
    "asimov_pair",
    "asimov_pairs",
    "background_path",
    "best_fit",
    "both_pairs",
    "finish",
    "fit_pair",
    "fit_pairs",
    "fits_roughly",
    "keep_below",
    "local_fit",
    "one_thread",
    "plain",
    "poi_response",
    "poi_sigma",
    "polish",
    "quick_fit",
    "restricted",
    "rival_signal",
    "scaled",
    "signal_is_flipped",
    "with_column",
]
