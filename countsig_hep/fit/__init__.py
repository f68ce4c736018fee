"""Minima of a likelihood: local fits, the search, the fits behind a test, the profile. Internal."""

from countsig_hep.fit._covariance import Covariance, covariance
from countsig_hep.fit._descent import Minimum
from countsig_hep.fit._held import held_fits, is_large_and_smooth, lower_minimum, nearest_fits
from countsig_hep.fit._line import Line, true_means
from countsig_hep.fit._local import FREE, finish, fits_roughly, local_fit, polish
from countsig_hep.fit._pair import (
    FitPair,
    asimov_pair,
    asimov_pairs,
    both_pairs,
    fit_notes,
    fit_pair,
    fit_pairs,
    resting_on_bounds,
    rival_signal,
    widened_bound_notes,
)
from countsig_hep.fit._physical import signal_is_flipped
from countsig_hep.fit._precise import precise_fit
from countsig_hep.fit._profile import Profile
from countsig_hep.fit._response import poi_response, poi_sigma
from countsig_hep.fit._search import best_fit, keep_below, quick_fit
from countsig_hep.fit._shifted import ShiftedProfile
from countsig_hep.fit._tolerances import (
    KINK_MARGIN,
    LEVEL_R,
    ON_BOUND,
    ROUGH_TOLERANCE,
    SEARCH_TOLERANCE,
    TOY_TOLERANCE,
    ZERO_RATE,
)

__all__ = [
    "FREE",
    "KINK_MARGIN",
    "LEVEL_R",
    "ON_BOUND",
    "ROUGH_TOLERANCE",
    "SEARCH_TOLERANCE",
    "TOY_TOLERANCE",
    "ZERO_RATE",
    "Covariance",
    "FitPair",
    "Line",
    "Minimum",
    "Profile",
    "ShiftedProfile",
    "asimov_pair",
    "asimov_pairs",
    "best_fit",
    "both_pairs",
    "covariance",
    "finish",
    "fit_notes",
    "fit_pair",
    "fit_pairs",
    "fits_roughly",
    "held_fits",
    "is_large_and_smooth",
    "keep_below",
    "local_fit",
    "lower_minimum",
    "nearest_fits",
    "poi_response",
    "poi_sigma",
    "polish",
    "precise_fit",
    "quick_fit",
    "resting_on_bounds",
    "rival_signal",
    "signal_is_flipped",
    "true_means",
    "widened_bound_notes",
]
