"""Discovery significances of pyhf models: r*, the Asimov median, toys and a cross-check."""

from countsig_hep.infer._calculator import RStarCalculator, hypotest
from countsig_hep.infer._crosscheck import crosscheck
from countsig_hep.infer._discovery import asimov_median, discovery, toy_significance

__all__ = [
    "RStarCalculator",
    "asimov_median",
    "crosscheck",
    "discovery",
    "hypotest",
    "toy_significance",
]
