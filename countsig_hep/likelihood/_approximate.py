"""Cheaper rates, with which toys find their minima; -ln L there is then taken from the exact ones.

A mild normsys is replaced by ln f = alpha (ln hi - ln lo) / 2 + even(alpha) (ln hi + ln lo) / 2,
which equals pyhf's beyond |alpha| = 1. All of these together cost one matrix product. The
arithmetic is in single precision.

An error d in the rates moves a minimum by O(d), and so the exact -ln L there by O(d^2) only.
"""

from dataclasses import replace

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.likelihood._analytic import TabledRates
from countsig_hep.likelihood._blocks import rates_of
from countsig_hep.likelihood._interpolation import BREAKS, Normsys, histosys_terms
from countsig_hep.likelihood._tables import Shifts, Tables

# A normsys is mild if the substitute is within this of its logarithm, at these alphas.
_MOST_ERROR, _ALPHAS = 1e-3, np.array([-0.7, -0.35, 0.35, 0.7])
# And if that error is below this share of the Poisson sigma of each bin that it acts on.
_MOST_SIGMAS = 0.01
# Single precision no longer resolves the fluctuations of a larger yield.
_MOST_SINGLE_YIELD = 1e5
# Nor those of a larger count in a Poisson constraint, or of a Gaussian one that is narrower than
# this share of its parameter.
_MOST_SINGLE_COUNT = 1e7
_LEAST_SINGLE_WIDTH = 1e-5
# The corners of floors are rounded over this share of a bin's Poisson sigma, which saves steps.
_WIDE_ROUNDING = 3e-3


def approximate_rates(tables: Tables, aux_counts: Floats, aux_widths: Floats) -> TabledRates:
    """The Poisson constraints have `aux_counts`, and the Gaussian ones relative `aux_widths`."""
    single_will_do = (
        np.abs(tables.nominal).max() < _MOST_SINGLE_YIELD
        and (aux_counts < _MOST_SINGLE_COUNT).all()
        and (aux_widths > _LEAST_SINGLE_WIDTH).all()
    )
    dtype = np.float32 if single_will_do else np.float64
    is_smooth = tables.norm_code not in BREAKS and tables.shift_code == "code4p"
    if tables.hi.size and is_smooth:
        tables = _with_log_shifts(tables)
    return rates_of(replace(tables, rounding=_WIDE_ROUNDING), dtype)


def _with_log_shifts(tables: Tables) -> Tables:
    log_hi, log_lo = np.log(tables.hi), np.log(tables.lo)
    sizes = np.array([log_hi - log_lo, log_hi + log_lo]) / 2  # [odd or even, normsys]
    normsys = Normsys(tables.norm_code, 0 * tables.norm_parameter, tables.hi, tables.lo)
    exact = normsys(_ALPHAS[None]).log
    substitute = sizes.T @ np.array(histosys_terms("code4p", _ALPHAS))
    error = np.abs(substitute - exact).max(axis=1)
    yields = np.abs(tables.nominal)
    in_sigmas = (yields / np.sqrt(yields.sum(axis=1, keepdims=True) + 1)).ravel()
    largest = np.zeros(error.size + tables.linear.size)
    np.maximum.at(largest, tables.factor, in_sigmas[tables.cell])
    mild = (error < _MOST_ERROR) & (error * largest[: error.size] < _MOST_SIGMAS)
    mild &= tables.norm_slope == 0

    # The linear factors, which are numbered after the normsys, all stay.
    stays = np.r_[~mild, np.ones(tables.linear.size, dtype=bool)]
    kept = stays[tables.factor]
    moved = tables.factor[~kept]
    log_shifts = Shifts(tables.cell[~kept], tables.norm_parameter[moved], *sizes[:, moved])
    return replace(
        tables,
        log_shifts=log_shifts,
        norm_parameter=tables.norm_parameter[~mild],
        hi=tables.hi[~mild],
        lo=tables.lo[~mild],
        norm_slope=tables.norm_slope[~mild],
        cell=tables.cell[kept],
        factor=(np.cumsum(stays) - 1)[tables.factor[kept]],
    )
