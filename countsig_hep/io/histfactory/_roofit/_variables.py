"""RooFit's variables and categories: their values, ranges, bins and states."""

import math

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.io.histfactory._roofit._objects import RooObject
from countsig_hep.io.histfactory.description import RootParameter

_OLD_INFINITY = 1e30  # RooNumber::infinity() of early versions
_FORMULAE = ("RooFormulaVar", "RooGenericPdf", "RooPolyVar", "RooAddition")


def argument(node: RooObject, proxy: str) -> RooObject:
    return node.child(proxy).child("_arg")


def is_constant(node: RooObject) -> bool:
    if node.kind == "RooRealVar":
        return "Constant" in node.texts("_boolAttrib")
    return node.kind == "RooConstVar"


def value_of(variable: RooObject) -> float:
    value = variable.number("_value")
    if not math.isfinite(value):
        raise variable.refused(f"its value is {value}")
    return value


def what_it_is(node: RooObject) -> str:
    """For the refusal of a node that stands in the place of a parameter."""
    return "a formula" if node.kind in _FORMULAE else "no plain parameter"


def limits_of(variable: RooObject) -> tuple[float, float]:
    binning = variable.child("_binning")
    if binning.kind == "RooRangeBinning":
        low, high = binning.doubles("_range").tolist()
    elif binning.kind in ("RooUniformBinning", "RooBinning"):
        low = binning.number("_xlo")
        high = binning.number("_xhi")
    else:
        raise variable.refused(f"its range is a {binning.kind}, and only fixed ones are supported")
    if not low <= high:
        raise variable.refused(f"its range is from {low:g} to {high:g}")
    return (
        -math.inf if low <= -_OLD_INFINITY else low,
        math.inf if high >= _OLD_INFINITY else high,
    )


def parameter_of(variable: RooObject) -> RootParameter:
    return RootParameter(value_of(variable), *limits_of(variable), is_constant(variable))


def edges_of(variable: RooObject) -> Floats:
    if variable.kind != "RooRealVar":
        raise variable.refused("the axis of a histogram must be a real variable")
    low, high = limits_of(variable)
    binning = variable.child("_binning")
    if binning.kind == "RooBinning":
        boundaries = binning.doubles("_boundaries")
        edges = boundaries[(low <= boundaries) & (boundaries <= high)]
    else:
        bins = max(int(binning.number("_nbins")), 0) if binning.has("_nbins") else 1
        variable.buffer.spend("numbers", bins)
        edges = np.linspace(low, high, bins + 1)
    if edges.size < 2 or not np.isfinite(edges).all() or not (np.diff(edges) > 0).all():
        raise variable.refused("its bin edges are not finite and rising")
    return edges


def states_of(category: RooObject) -> dict[str, int]:
    """The index of each label."""
    if category.has("_stateNames"):
        return category.integers_by_text("_stateNames")
    states = category.children("_types")  # before ROOT 6.22
    return {state.text("_label"): int(state.number("_value")) for state in states}
