"""A likelihood whose variations keep only half the difference between their two sides.

With d = (hi - lo) / 2, a histosys becomes nominal + d and nominal - d, and a normsys becomes
sqrt(1 + d^2) + d and its inverse. This is `countsig_hep.symmetrise`, without a new pyhf model.
"""

import copy
from dataclasses import replace

import numpy as np

from countsig_hep.core import Bools
from countsig_hep.likelihood._analytic import AnalyticRates
from countsig_hep.likelihood._model import Likelihood

_ROUNDING = 1e-9


def symmetrised(model: Likelihood) -> Likelihood | None:
    """None if that would change nothing, or if custom modifiers hide the variations."""
    if not isinstance(model.rates, AnalyticRates):
        return None
    tables = model.rates.tables
    half = (tables.hi - tables.lo) / 2
    hi, shifts = np.hypot(1, half) + half, tables.shifts
    lopsided = np.abs(hi - tables.hi).max(initial=0)
    if shifts is not None:
        lopsided, shifts = (
            max(lopsided, np.abs(shifts[1]).max()),
            np.stack([shifts[0], 0 * shifts[1]]),
        )
    if lopsided < _ROUNDING:
        return None
    other = copy.copy(model)
    vars(other).pop("for_toys", None)
    other.rates = AnalyticRates(replace(tables, shifts=shifts, hi=hi, lo=1 / hi))
    return other


def lopsided_parameters(model: Likelihood) -> Bools:
    """[parameter]: whether symmetrising changes a variation of that nuisance parameter."""
    lopsided = np.zeros(model.width.size, dtype=bool)
    if not isinstance(model.rates, AnalyticRates):
        return lopsided
    tables = model.rates.tables
    lopsided[tables.norm_parameter[np.abs(tables.hi * tables.lo - 1) >= _ROUNDING]] = True
    if tables.shifts is not None:
        lopsided[: tables.shared] |= np.abs(tables.shifts[1]).max(axis=(0, 1)) >= _ROUNDING
    return lopsided & model.interpolated
