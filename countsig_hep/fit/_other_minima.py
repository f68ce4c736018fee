"""Other local minima along one parameter: of a one-sided variation, or of a curved POI.

Moving alpha from its fitted value by d changes the rates by u = odd * d + even * [e(alpha + d) -
e(alpha)]. With all other parameters profiled to second order, -ln L then rises by

    height(d) = residual . u + u^T C^-1 u / 2 + the rise of alpha's constraint,

where C is the covariance of the bins. A dip in this curve only proposes a start; a fit decides.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.fit._block_system import BlockSystem, VariationProducts
from countsig_hep.fit._descent import Minimum
from countsig_hep.fit._local import feasible_nll, local_fit
from countsig_hep.fit._physical import keep_better
from countsig_hep.fit._response import visible_move
from countsig_hep.fit._system import LocalSystem, SharedSystem
from countsig_hep.fit._tolerances import KINK_MARGIN, ROUGH_TOLERANCE, SAME_MINIMUM, TOY_TOLERANCE
from countsig_hep.likelihood import BlockExpansion, Buffers, Expansion, Likelihood, histosys

_ALPHAS = np.linspace(-2.4, 2.4, 17)
# A dip nearer than this to the fitted alpha is the fit's own.
_LEAST_DISTANCE = 0.4
# A rate below this is held up by the barrier, so its slope says nothing.
_LEAST_RATE = 1e-3
# Added to each count, so that an empty bin has a finite variance.
_EXTRA_COUNT = 0.1
# An unconstrained parameter counts as constrained to so many times its size.
_UNCONSTRAINED_WIDTH = 30
# Added to a parameter's size, which may be 0.
_LEAST_SIZE = 0.1
# Taking a parameter out of the covariance leaves at least this share of its precision.
_LEAST_PRECISION_SHARE = 1e-3
# The range of e''(alpha) in pyhf's smooth interpolation.
_LEAST_CURVATURE, _MOST_CURVATURE = -1.25, 3.75
# The scan of a POI goes this far beyond its scales, with so many points in a decade.
_POI_MARGIN = 1e3
_PER_DECADE = 4


class ScanSettings(NamedTuple):
    """How hard to look for other minima."""

    most_height: float  # a dip is refitted if its height is below this
    most_dips: int  # for one fit in one round
    tolerance: float  # of the refits
    # A parameter is scanned if residual . even * e'' can cancel this share of its constraint's
    # curvature. Below a share of 1, height(d) is positive everywhere.
    least_share: float
    across_jumps: bool = False  # whether to try each jump of code 2, which the scan cannot see


THOROUGH_SCAN = ScanSettings(
    most_height=0.5, most_dips=4, tolerance=ROUGH_TOLERANCE, least_share=0.0, across_jumps=True
)
QUICK_SCAN = ScanSettings(most_height=0.1, most_dips=2, tolerance=TOY_TOLERANCE, least_share=0.5)


class Dips(NamedTuple):
    """For each dip: the fit that has it, the parameter along which it lies, and its place."""

    fit: Ints
    parameter: Ints
    alpha: Floats

    def select(self, chosen: Bools) -> "Dips":
        return Dips(self.fit[chosen], self.parameter[chosen], self.alpha[chosen])

    def starts(self, theta: Floats) -> Floats:
        """[parameter, dip]: its fit's column of `theta`, with the one parameter moved."""
        start = theta[:, self.fit]
        start[self.parameter, np.arange(self.fit.size)] = self.alpha
        return start


def move_to_lower_minima(
    model: Likelihood,
    y: Floats,
    best: Minimum,
    poi: Floats,
    poi_floor: float,
    settings: ScanSettings,
) -> None:
    """Move each of the fits `best` from one local minimum to the next, while that lowers it."""
    if not model.interpolated.any():
        return
    moving = np.flatnonzero(np.isfinite(best.nll))
    while moving.size:
        parts = [moving[i : i + model.batch_size] for i in range(0, moving.size, model.batch_size)]
        with np.errstate(all="ignore"):
            dips_by_part = [find_dips(model, y, best.theta, part, settings) for part in parts]
        if settings.across_jumps:
            dips_by_part += _across_jumps(model, best.theta, moving)
        dips = Dips(*(np.concatenate(arrays) for arrays in zip(*dips_by_part, strict=True)))
        owner = dips.fit
        if not owner.size:
            break
        start = dips.starts(best.theta)
        found = local_fit(
            model, y[:, owner], start, poi[owner], poi_floor, rough=settings.tolerance
        )
        moving = keep_better(model, best, owner, found, margin=SAME_MINIMUM)


def _across_jumps(model: Likelihood, theta: Floats, fits: Ints) -> list[Dips]:
    """A start just across each jump, from the side on which the fit lies."""
    starts = []
    for parameter, points in model.breaks.items():
        # The other codes have only a kink, at 0.
        for jump in (point for point in points if point != 0):
            across = np.where(theta[parameter, fits] < jump, jump + KINK_MARGIN, jump - KINK_MARGIN)
            starts.append(Dips(fits, np.full(fits.size, parameter), across))
    return starts


def find_dips(
    model: Likelihood, y: Floats, theta: Floats, fits: Ints, settings: ScanSettings
) -> Dips:
    """The dips that are worth a fit, around the columns `fits` of `theta`."""
    interpolated = np.flatnonzero(model.interpolated)
    point = model.rates.expand(theta.take(fits, 1))
    if settings.least_share and not model.breaks:
        # Scan only the fits that may have a dip, along their likeliest parameters.
        share = _cancelled_share(model, point, y[: model.bins, fits], interpolated)
        candidates = (share > settings.least_share).sum(axis=0)
        has_candidates = candidates > 0
        if not has_candidates.any():
            return Dips(fits[:0], fits[:0], np.empty(0))
        likeliest = np.argsort(-share[:, has_candidates], axis=0)[: candidates.max()]
        scanned = interpolated[likeliest]
        if not has_candidates.all():
            fits = fits[has_candidates]
            point = model.rates.expand(theta.take(fits, 1))
    else:
        scanned = interpolated[:, None].repeat(fits.size, axis=1)

    height, alpha = _scan(model, point, y.take(fits, 1), theta.take(fits, 1), scanned)
    lowest_rows = np.argsort(height, axis=0)[: settings.most_dips]
    low_enough = np.take_along_axis(height, lowest_rows, axis=0) < settings.most_height
    rank, column = np.nonzero(low_enough)
    row = lowest_rows[rank, column]
    return Dips(fits[column], scanned[row, column], alpha[row, column])


def _residual(point: Expansion, counts: Floats) -> Floats:
    """[bin, fit]: the slope of -ln L in each rate."""
    residual = np.where(point.rate > _LEAST_RATE, 1 - counts / point.rate, 0)
    return residual.astype(point.rate.dtype)


def _cancelled_share(
    model: Likelihood, point: Expansion, counts: Floats, parameters: Ints
) -> Floats:
    """[parameter, fit]: the most of its constraint's curvature that the residuals can cancel."""
    pull = point.even_pull(_residual(point, counts))[parameters]
    share = -np.minimum(pull * _LEAST_CURVATURE, pull * _MOST_CURVATURE)
    share *= model.width[parameters, None] ** 2
    return np.asarray(share)


def _products(
    model: Likelihood, point: Expansion, counts: Floats, theta: Floats, scanned: Ints
) -> VariationProducts:
    fits = np.arange(theta.shape[1])
    residual = _residual(point, counts)
    variance, diagonal, floating = _profiled_terms(model, point, counts, theta)
    if isinstance(point, BlockExpansion):
        blocks = BlockSystem(point, variance, diagonal, floating, model.unconstrained, Buffers())
        parameters = np.unique(scanned)
        rows = np.searchsorted(parameters, scanned)
        sums = blocks.variation_products(parameters, residual)
        return VariationProducts(*(each[rows, fits] for each in sums))

    shared = slice(model.rates.shared)
    if point.local.size:
        local = slice(model.rates.shared, None)
        variance = LocalSystem(point, variance, diagonal[local], floating[local]).variance
    system = SharedSystem(
        point.jacobian, variance, diagonal[shared], floating[shared], model.unconstrained, Buffers()
    )
    odd = point.variation(0)[fits, :, scanned]  # [scanned, fit, bin]
    even = point.variation(1)[fits, :, scanned]
    changes = np.concatenate([odd, even]).transpose(1, 2, 0)
    weighted_odd, weighted_even = np.split(system.solve_covariance(changes).transpose(2, 0, 1), 2)
    return VariationProducts(
        residual_odd=np.einsum("pnb,bn->pn", odd, residual),
        residual_even=np.einsum("pnb,bn->pn", even, residual),
        odd_odd=np.einsum("pnb,pnb->pn", odd, weighted_odd),
        odd_even=np.einsum("pnb,pnb->pn", odd, weighted_even),
        even_even=np.einsum("pnb,pnb->pn", even, weighted_even),
    )


def _scan(
    model: Likelihood, point: Expansion, y: Floats, theta: Floats, scanned: Ints
) -> tuple[Floats, Floats]:
    """The height and the alpha of the lowest dip along each parameter; an infinite height for none.

    `scanned` [scanned, fit] has the parameters to scan for each fit. The results have its shape.
    """
    sums = _products(model, point, y[: model.bins], theta, scanned)
    fits = np.arange(theta.shape[1])
    fitted = theta[scanned, fits]
    precision = model.width[scanned] ** -2

    # [alpha, scanned, fit]: the factors of odd and even in u.
    code = model.rates.shift_code
    _, fitted_even, even_slope, _ = histosys(code, fitted)
    d_odd = _ALPHAS[:, None, None] - fitted
    d_even = histosys(code, _ALPHAS)[1][:, None, None] - fitted_even

    # The covariance holds the scanned parameter too; Sherman and Morrison take it out again.
    own_odd = sums.odd_odd + even_slope * sums.odd_even
    own_even = sums.odd_even + even_slope * sums.even_even
    rest = precision - own_odd - even_slope * own_even
    rest = np.maximum(rest, _LEAST_PRECISION_SHARE * precision)

    # The height is quadratic in d_odd and d_even.
    odd_slope = sums.residual_odd + precision * (fitted - model.centre(y)[scanned, fits])
    odd_square = (precision + sums.odd_odd + own_odd**2 / rest) / 2
    mixed = sums.odd_even + own_odd * own_even / rest
    even_square = (sums.even_even + own_even**2 / rest) / 2
    height = d_odd * (odd_slope + d_odd * odd_square + d_even * mixed)
    height += d_even * (sums.residual_even + d_even * even_square)

    is_other_dip = _is_dip(height) & (np.abs(d_odd[1:-1]) > _LEAST_DISTANCE)
    dip_heights = np.where(is_other_dip, height[1:-1], np.inf)
    return dip_heights.min(axis=0), _ALPHAS[1:-1][dip_heights.argmin(axis=0)]


def _is_dip(curve: Floats) -> Bools:
    """For all points along the first axis but its two ends, whether they are local minima."""
    inner = curve[1:-1]
    return (inner < curve[:-2]) & (inner <= curve[2:])


def _profiled_terms(
    model: Likelihood, point: Expansion, counts: Floats, theta: Floats
) -> tuple[Floats, Floats, Bools]:
    """V, D and the floating parameters of the system whose C is the covariance of the bins."""
    pars = model.pars
    floating = (theta > pars.lower[:, None]) & (theta < pars.upper[:, None])
    # The POI counts as floating unless it is 0: too lenient a scan only costs a refit.
    floating[pars.poi] = theta[pars.poi] != 0
    wide = _UNCONSTRAINED_WIDTH * (np.abs(theta) + _LEAST_SIZE)
    width = np.where(model.width[:, None] > 0, model.width[:, None], wide)
    variance = np.maximum(point.rate, _LEAST_RATE) ** 2 / (counts + _EXTRA_COUNT)
    return variance, (width**-2).astype(point.rate.dtype), floating


def starts_along_poi(
    model: Likelihood, y: Floats, theta: Floats, poi_floor: float
) -> tuple[Ints, Floats]:
    """Starts for free fits whose POI is no plain factor: their columns of `theta`, and the starts.

    They are the minima of a scan with the other parameters held, around the POI's initial value
    and the value at which the signal becomes visible.
    """
    pars = model.pars
    initial = abs(pars.init[pars.poi]) or 1.0
    visible = visible_move(model, model.initial(0.0)) or initial
    low = min(initial, visible) / _POI_MARGIN
    high = max(initial, visible) * _POI_MARGIN
    values = np.geomspace(low, high, 1 + round(_PER_DECADE * np.log10(high / low)))
    if max(poi_floor, pars.lower[pars.poi]) < 0:
        values = np.concatenate([-values[::-1], values])
    with np.errstate(all="ignore"):
        nll = np.array([feasible_nll(model, y, model.with_poi(theta, value)) for value in values])
    # With an infinite value beyond each end, the ends can be minima too.
    padded = np.pad(nll, ((1, 1), (0, 0)), constant_values=np.inf)
    row, column = np.nonzero(_is_dip(padded))
    return column, model.with_poi(theta[:, column], values[row])
