"""From a pair of fits to a tail probability by toys. Internal."""

from countsig_hep.toys._discovery import BAND_SIGMAS, expected_toys, observed_tails, observed_toys
from countsig_hep.toys._result import ToySignificance
from countsig_hep.toys._settings import AUTO_ERROR, Settings, toy_settings

__all__ = [
    "AUTO_ERROR",
    "BAND_SIGMAS",
    "Settings",
    "ToySignificance",
    "expected_toys",
    "observed_tails",
    "observed_toys",
    "toy_settings",
]
