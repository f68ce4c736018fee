"""Cheaper tables for the toys of a model with thousands of normsys variations.

The logarithm of a mild normsys is very nearly a histosys, and all of those together cost one matrix
product. What this changes in r is measured on the toys that are refitted like the data.
"""

from dataclasses import replace

import numpy as np

from countsig_hep.likelihood._interpolation import Factors, Normsys, histosys
from countsig_hep.likelihood._tables import Tables

# With fewer variations there is little to gain.
_LEAST_VARIATIONS = 1000
# A variation is mild if the substitute is within this of its logarithm, at these alphas.
_MOST_ERROR, _ALPHAS = 1e-3, np.array([-0.7, -0.35, 0.35, 0.7])


def simplified(tables: Tables) -> Tables | None:
    count = tables.hi.size
    if count < _LEAST_VARIATIONS or (tables.norm_code, tables.shift_code) != ("code4", "code4p"):
        return None
    log_hi, log_lo = np.log(tables.hi), np.log(tables.lo)
    sizes = np.array([log_hi - log_lo, log_hi + log_lo]) / 2  # [odd or even, variation]
    exact = Factors(*np.empty((3, count, _ALPHAS.size)))
    Normsys("code4", np.zeros(count, dtype=np.intp), tables.hi, tables.lo)(
        _ALPHAS[None], False, exact
    )
    substitute = sizes.T @ np.array(histosys("code4p", _ALPHAS)[:2])
    mild = np.abs(substitute - exact.log).max(axis=1) < _MOST_ERROR

    # The linear factors, which follow the variations, all stay.
    stays = np.r_[~mild, np.ones(tables.linear.size, dtype=bool)]
    kept = stays[tables.factor]
    parameters = np.union1d(tables.shift_parameter, tables.norm_parameter[mild])
    shifts, log_shifts = np.zeros((2, *tables.nominal.shape, 2, parameters.size))
    shifts[..., np.searchsorted(parameters, tables.shift_parameter)] = tables.shifts
    cell, moved = np.unravel_index(tables.cell[~kept], tables.nominal.shape), tables.factor[~kept]
    columns = np.searchsorted(parameters, tables.norm_parameter[moved])
    log_shifts[cell[0], cell[1], :, columns] = sizes.T[moved]
    return replace(
        tables,
        shift_parameter=parameters,
        shifts=shifts,
        log_shifts=log_shifts,
        norm_parameter=tables.norm_parameter[~mild],
        hi=tables.hi[~mild],
        lo=tables.lo[~mild],
        cell=tables.cell[kept],
        factor=(np.cumsum(stays) - 1)[tables.factor[kept]],
    )
