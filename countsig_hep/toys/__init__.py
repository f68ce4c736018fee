"""From a pair of fits to a tail probability by toys. Internal."""

from countsig_hep.toys._discovery import (
    AUTO_ERROR,
    Settings,
    median_toys,
    observed_toys,
    toy_settings,
)
from countsig_hep.toys._result import ToySignificance

__all__ = [
    "AUTO_ERROR",
    "Settings",
    "ToySignificance",
    "median_toys",
    "observed_toys",
    "toy_settings",
]
