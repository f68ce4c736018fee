"""From a pair of fits to a tail probability by r*, with the reasons to doubt it. Internal."""

from countsig_hep.rstar._boundaries import resting_on_bounds
from countsig_hep.rstar._reliability import assess

__all__ = ["assess", "resting_on_bounds"]
