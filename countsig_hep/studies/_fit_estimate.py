"""The median Z of a fit of several bins, estimated without a fit.

Independent bins add their first-order Asimov values z_i in quadrature. Give bin i the Gaussian
variance (s_i / z_i)^2 that reproduces its z_i, and let each systematic move the bins by a column
of A. With W the inverse of those variances, Woodbury's identity gives

    Z^2 = s' (1 / W + A A')^-1 s = sum of z_i^2 - u' (1 + A' W A)^-1 u,  where u = A' W s

No result reports this Z. It measures how a fit responds to other samples, or to other bins.
"""

from dataclasses import replace

import numpy as np

from countsig_hep.core import Floats, Note
from countsig_hep.counting import median_z
from countsig_hep.studies._bins import shared_out
from countsig_hep.studies._cuts import MAX_MC_ERROR
from countsig_hep.studies._samples.bin_yields import BinYields
from countsig_hep.studies._samples.inputs import Inputs
from countsig_hep.studies._samples.selection import every_nth_edge
from countsig_hep.studies._samples.uncertainty import Uncertainty

# A fit gains much if it raises Z by this factor, which is worth twice the luminosity, and by this
# amount.
_LARGE_FACTOR = 1.4
_LARGE_GAIN = 0.5
_MOST_BINS_PER_AXIS = 64


class FitEstimate:
    """For the model of `study_workspace`, or with `common` one whose sigma_b moves all bins."""

    def __init__(self, inputs: Inputs, uncertainty: Uncertainty, common: bool = False) -> None:
        self._common_share = 0.0
        if uncertainty.option in ("sigma_b", "rel_sigma_b") and (common or inputs.varied):
            sigma_b = uncertainty.shares(inputs)[str(uncertainty.option)]
            self._common_share = sigma_b / inputs.values["background"].sum()
            uncertainty = replace(uncertainty, option=None, value=0.0)
        self._uncertainty = shared_out(inputs, uncertainty)

    def __call__(self, yields: BinYields) -> Floats:
        """From the bins along the last axis. Those without a signal or a background add nothing."""
        s, b = yields.signal, yields.background
        with np.errstate(all="ignore"):
            tau = self._uncertainty.tau(b, yields.variance, yields.control, 0.0)
            used = (b > 0) & (tau > 0)
            z = np.where(used & (s > 0), median_z(s, b, tau, "q0"), 0.0)
            # A bin without a signal still measures the systematics.
            weights = np.where(used, np.where(z > 0, (z / s) ** 2, 1 / (b + b / tau)), 0.0)
        squared = (z**2).sum(axis=-1)

        up, down = yields.shifts[:, 0], yields.shifts[:, 1]
        moves = np.copysign((np.abs(up) + np.abs(down)) / 2, up - down)
        if self._common_share:
            moves = np.concatenate([moves, [self._common_share * b]])
        if len(moves):
            moves = np.moveaxis(moves, 0, -2)
            weighted = moves * weights[..., None, :]
            overlap = weighted @ np.maximum(s, 0)[..., None]
            information = np.eye(moves.shape[-2]) + weighted @ moves.swapaxes(-1, -2)
            # The 1 on the diagonal is lost to rounding beside huge yields.
            lost = overlap * (np.linalg.pinv(information, hermitian=True) @ overlap)
            squared = squared - lost.sum(axis=(-1, -2))
        return np.where(used.any(axis=-1), np.sqrt(np.maximum(squared, 0)), np.nan)


def gain_notes(inputs: Inputs, uncertainty: Uncertainty, z: float) -> list[Note]:
    """If a fit of the bins would be much more sensitive than their sum, which gives `z`."""
    if inputs.unbinned.keys() & {"signal", "background"} or inputs.values["background"].size < 2:
        return []
    # A gain must not rest on how sigma_b is spread over the bins, which the user has not said.
    estimates = [FitEstimate(inputs, uncertainty, common) for common in (False, True)]
    yields = BinYields.of(inputs)
    factors = [-(-size // _MOST_BINS_PER_AXIS) for size in yields.background.shape]
    found: list[float] = []
    while not found or yields.background.size > 1:
        shape = yields.background.shape
        yields = yields.rebinned(list(map(every_nth_edge, shape, factors)))
        trusted = _without_poor_bins(yields.in_a_row())
        found.append(np.nan_to_num(min(float(estimate(trusted)) for estimate in estimates)))
        factors = [2] * len(shape)
    # The last value is that of the sum, whose first-order Z can differ from `z`.
    binned = max(found)
    summed = max(found[-1], z)
    if binned < max(_LARGE_FACTOR * summed, summed + _LARGE_GAIN):
        return []
    text = (
        f"The bins were summed, which gives a median Z of {z:.2f}. A fit of them would give about "
        f"{binned:.1f}: add --per-bin (per_bin=True), or let `binning` choose the bins."
    )
    return [Note("bins_would_gain", text)]


def _without_poor_bins(yields: BinYields) -> BinYields:
    """A bin in which the simulation has run out would promise a gain that is not there."""
    poor = yields.variance > (MAX_MC_ERROR * yields.background) ** 2
    return replace(yields, background=np.where(poor, 0.0, yields.background))
