"""Whether the chi-squared formula gives the goodness of a fit to 10%, down to p = 0.001.

It is exact for Gaussian data whose means are linear in parameters without bounds. So it needs many
events, no bound within reach of the fit, and means that lie nearly in a plane.
"""

import math

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit import Covariance
from countsig_hep.likelihood import NOTHING, Likelihood, as_dense

# Every count needs so many events; more with many degrees of freedom, and with so few that the
# steps of whole counts show.
_MANY_EVENTS = 100
_EVENTS_PER_ROOT_NDOF = 12
_FEW_NDOF, _VERY_MANY_EVENTS = 3, 1000
# Every bound must be so many errors away.
_ERRORS_TO_BOUND = 3
# Over so many sigmas of each parameter, the means may leave the plane by this sum of chi-squares.
_REACH = 2
_MOST_BENDING = 0.25


def formula_holds(
    model: Likelihood, theta: Floats, spread: Covariance, counts: Floats, ndof: int
) -> bool:
    """For the fit `theta` [parameter, 1], at which the measured `counts` are expected."""
    needed = max(_MANY_EVENTS, _EVENTS_PER_ROOT_NDOF * math.sqrt(ndof))
    if ndof < _FEW_NDOF:
        needed = _VERY_MANY_EVENTS
    if np.any(counts < needed) or model.extreme or model.kinked_by_clipping:
        return False
    errors = np.sqrt(spread.variances)
    distance = np.minimum(theta[:, 0] - model.pars.lower, model.pars.upper - theta[:, 0])
    if np.any((errors > 0) & (distance < _ERRORS_TO_BOUND * errors)):
        return False
    with np.errstate(all="ignore"):
        return _bending(model, theta, spread) <= _MOST_BENDING


def _bending(model: Likelihood, theta: Floats, spread: Covariance) -> float:
    """The chi-square of the variations' even parts, less what a refit would absorb of them."""
    errors = np.sqrt(spread.variances)
    point = model.rates.expand(theta)
    means = model.means(theta, point.rate)
    variance = np.r_[np.maximum(means[: model.counts], NOTHING), model.sigma**2]
    curved = np.flatnonzero(model.curved & (errors > 0))
    # A one-sided variation has a second minimum as far away as its constraint is wide.
    steps = _REACH * np.maximum(errors, model.width)[curved]
    up = model.rates.single_moves(theta, curved, theta[curved, 0] + steps)
    down = model.rates.single_moves(theta, curved, theta[curved, 0] - steps)
    even = np.zeros((means.size, curved.size))
    even[: model.bins] = as_dense(up + down) / 2
    total = 0.0
    for column in even.T[:, :, None]:
        gradient = model.backward(point, column / variance)
        total += (column**2 / variance).sum() - (gradient * spread.times(gradient)).sum()
    return float(total)
