"""The four ways to a tail probability, and the one choice among them. Internal."""

from countsig_hep.methods._asymptotic import Asymptotic
from countsig_hep.methods._choice import ASKED, choose, method_name, open_method
from countsig_hep.methods._interface import Anchor, Method, Need, Side, Tail, Threshold, error_of
from countsig_hep.methods.rstar import RStar
from countsig_hep.methods.toys import Settings, Toys, largest_r_tail, toy_settings

__all__ = [
    "ASKED",
    "Anchor",
    "Asymptotic",
    "Method",
    "Need",
    "RStar",
    "Settings",
    "Side",
    "Tail",
    "Threshold",
    "Toys",
    "choose",
    "error_of",
    "largest_r_tail",
    "method_name",
    "open_method",
    "toy_settings",
]
