"""The four ways to a tail probability, and the one choice among them. Internal.

Read `_interface` first: it says what a method answers. `_choice` says which one is used.
"""

from countsig_hep.methods._asymptotic import Asymptotic
from countsig_hep.methods._choice import ASKED, BY_TOYS, Choice, Facts, Methods, choose, method_name
from countsig_hep.methods._interface import (
    Anchor,
    Method,
    PrecisionTarget,
    Side,
    Tail,
    Threshold,
    error_of,
)
from countsig_hep.methods._sum import Sum
from countsig_hep.methods.toys import (
    AVERAGED,
    ENSEMBLES,
    NOMINAL,
    PILOT,
    EnsembleSearch,
    ExcessToys,
    LargestExcessToys,
    Proposal,
    Toys,
    ToySettings,
    UnsoundWeightsError,
    has_large_excess,
    toy_settings,
)

__all__ = [
    "ASKED",
    "AVERAGED",
    "BY_TOYS",
    "ENSEMBLES",
    "NOMINAL",
    "PILOT",
    "Anchor",
    "Asymptotic",
    "Choice",
    "EnsembleSearch",
    "ExcessToys",
    "Facts",
    "LargestExcessToys",
    "Method",
    "Methods",
    "PrecisionTarget",
    "Proposal",
    "Side",
    "Sum",
    "Tail",
    "Threshold",
    "ToySettings",
    "Toys",
    "UnsoundWeightsError",
    "choose",
    "error_of",
    "has_large_excess",
    "method_name",
    "toy_settings",
]
