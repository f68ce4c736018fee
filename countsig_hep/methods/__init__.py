"""The four ways to a tail probability, and the one choice among them. Internal."""

from countsig_hep.methods._asymptotic import Asymptotic
from countsig_hep.methods._choice import ASKED, choose, method_name, open_method
from countsig_hep.methods._interface import (
    Anchor,
    Method,
    PrecisionTarget,
    Side,
    Tail,
    Threshold,
    error_of,
)
from countsig_hep.methods.rstar import RStar
from countsig_hep.methods.toys import Toys, ToySettings, largest_r_tail, toy_settings

__all__ = [
    "ASKED",
    "Anchor",
    "Asymptotic",
    "Method",
    "PrecisionTarget",
    "RStar",
    "Side",
    "Tail",
    "Threshold",
    "ToySettings",
    "Toys",
    "choose",
    "error_of",
    "largest_r_tail",
    "method_name",
    "open_method",
    "toy_settings",
]
