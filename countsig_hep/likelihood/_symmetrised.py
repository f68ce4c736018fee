"""A likelihood whose variations keep only half the difference between their two sides.

With d = (hi - lo) / 2, a histosys becomes nominal + d and nominal - d, and a normsys becomes
sqrt(1 + d^2) + d and its inverse. This is `countsig_hep.symmetrise`, without a new pyhf model.
"""

import copy
from dataclasses import replace

import numpy as np

from countsig_hep.core import Bools
from countsig_hep.likelihood._analytic import TabledRates
from countsig_hep.likelihood._blocks import rates_of
from countsig_hep.likelihood._model import Likelihood
from countsig_hep.likelihood._tables import Shifts

_ROUNDING = 1e-9


def symmetrised(model: Likelihood) -> Likelihood | None:
    """None if that would change nothing, or if custom modifiers hide the variations."""
    if not isinstance(model.rates, TabledRates):
        return None
    tables = model.rates.tables
    half = (tables.hi - tables.lo) / 2
    hi = np.hypot(1, half) + half
    lopsided = np.abs(hi - tables.hi).max(initial=0)
    for shifts in filter(None, (tables.shifts, tables.morphs)):
        lopsided = max(lopsided, np.abs(shifts.even).max(initial=0))
    if lopsided < _ROUNDING:
        return None
    other = copy.copy(model)
    tables = replace(tables, shifts=_odd_parts(tables.shifts), morphs=_odd_parts(tables.morphs))
    other.rates = rates_of(replace(tables, hi=hi, lo=1 / hi))
    other.interpolated = model.interpolated & (other.rates.own_bin < 0)
    return other


def _odd_parts(shifts: Shifts | None) -> Shifts | None:
    return shifts._replace(even=np.zeros_like(shifts.even)) if shifts else None


def lopsided_parameters(model: Likelihood) -> Bools:
    """[parameter]: whether symmetrising changes a variation of that nuisance parameter."""
    lopsided = np.zeros(model.width.size, dtype=bool)
    if not isinstance(model.rates, TabledRates):
        return lopsided
    tables = model.rates.tables
    lopsided[tables.norm_parameter[np.abs(tables.hi * tables.lo - 1) >= _ROUNDING]] = True
    for shifts in filter(None, (tables.shifts, tables.morphs)):
        lopsided[shifts.parameter[np.abs(shifts.even) >= _ROUNDING]] = True
    return lopsided & model.interpolated
