"""The counting experiments of Canonero and Cowan (arXiv:2607.29436), vectorised."""

from countsig_hep.counting._significance import (
    median_significance,
    pvalue,
    required_signal,
    significance,
)
from countsig_hep.counting._statistics import estimates, statistics

__all__ = [
    "estimates",
    "median_significance",
    "pvalue",
    "required_signal",
    "significance",
    "statistics",
]
