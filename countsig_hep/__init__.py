"""Significances and limits beyond first order, for counting experiments and pyhf models."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from countsig_hep.core import FitError, InputError, ValidityWarning

if _TYPE_CHECKING:
    from countsig_hep import counting, infer, plot, studies
    from countsig_hep.counting import (
        interval,
        median_significance,
        median_upper_limit,
        required_signal,
        significance,
        upper_limit,
    )
    from countsig_hep.datacards import read_datacard
    from countsig_hep.symmetry import symmetrise
    from countsig_hep.workspace import onoff_workspace, read_workspace
    from countsig_hep.yields import Systematic, read_yields

__version__ = "0.4.0"

__all__ = [
    "FitError",
    "InputError",
    "Systematic",
    "ValidityWarning",
    "counting",
    "infer",
    "interval",
    "median_significance",
    "median_upper_limit",
    "onoff_workspace",
    "plot",
    "read_datacard",
    "read_workspace",
    "read_yields",
    "required_signal",
    "significance",
    "studies",
    "symmetrise",
    "upper_limit",
]

# Loaded on first use: pyhf, uproot and matplotlib each take a good part of a second.
_HOMES = {
    "interval": "counting",
    "median_significance": "counting",
    "median_upper_limit": "counting",
    "upper_limit": "counting",
    "required_signal": "counting",
    "significance": "counting",
    "onoff_workspace": "workspace",
    "read_workspace": "workspace",
    "read_datacard": "datacards",
    "symmetrise": "symmetry",
    "read_yields": "yields",
    "Systematic": "yields",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
