"""The parameters along which the likelihood has a second minimum that is nearly as good.

A one-sided variation is alike on both sides of its nominal value, so each side gets a start.

Most variations of a large model are too nearly straight for that. Let one change the rates by
odd * alpha + even * e(alpha), with the other parameters profiled to second order. If -ln L is level
both at the fit and a distance d from it, where the rates are U sigma away, then

    (1 - s) d^2 + U^2 <= 2 max|e'| E U |d|.

Here s is the share of the constraint's curvature that the fit's residuals can cancel, and E is the
size of `even` in sigmas of the counts. No d solves this if s + (max|e'| E)^2 < 1. A small s alone
is not enough: a variation that turns back passes the fitted rates a second time.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.fit import FREE, Minimum, is_large_and_smooth, lower_minimum, nearest_fits
from countsig_hep.likelihood import Likelihood
from countsig_hep.studies._impacts.batches import Batches

# A second minimum counts if it is within two sigma of the best in -ln L, and this many pre-fit
# widths away from it.
_MOST_NLL_ABOVE = 2.0
_LEAST_DISTANCE = 0.1
# The largest e' and e'' of pyhf's smooth interpolation.
_MOST_SLOPE = 1.35
_MOST_CURVATURE = 3.75
# The bound on s + (max|e'| E)^2, with a margin for what is not of second order.
_MOST_BEND = 0.5


class _Searches(NamedTuple):
    """What is kept of a batch of searches."""

    second: Ints  # the parameters that have a second minimum
    all_returned: bool  # every search has ended in the best fit
    lower: Minimum  # the search that is better than that, if there is one


def second_minima(batches: Batches, y: Floats, best: Minimum) -> tuple[Ints, Minimum]:
    """The parameters with a second minimum, and a fit that is better than `best`, if any."""
    model = batches.model
    parameters = np.flatnonzero(model.interpolated)
    straight = np.zeros(parameters.size, dtype=bool)
    if is_large_and_smooth(model):
        straight = _nearly_straight(model, y, best.theta, parameters)
    parts = _search(batches, y, best, parameters[~straight])
    if all(part.all_returned for part in parts):
        batches.bar.update(2 * np.count_nonzero(straight))
    elif straight.any():
        # A straight variation can follow a bent one into its other minimum.
        parts += _search(batches, y, best, parameters[straight])
    second = np.concatenate([part.second for part in parts])
    return second, lower_minimum(model, best, Minimum.join([part.lower for part in parts]))


def _nearly_straight(model: Likelihood, y: Floats, theta: Floats, parameters: Ints) -> Bools:
    """For each of the `parameters`, whether its own even part can make no second minimum."""
    counts = y[: model.bins, None]
    bend = np.empty(parameters.size)
    with np.errstate(all="ignore"):
        rate = model.rates(theta)
        residual = 1 - counts / rate
        # An empty bin has no curvature, but its rate must stay positive.
        weight = np.maximum(counts / rate, 1) / rate
        for first in range(0, parameters.size, model.batch_size):
            part = slice(first, first + model.batch_size)
            even = _even_parts(model, theta, parameters[part])
            cancelled = _MOST_CURVATURE * np.abs((residual * even).sum(axis=0))
            bend[part] = cancelled + _MOST_SLOPE**2 * (weight * even**2).sum(axis=0)
    return np.asarray(bend < _MOST_BEND)


def _even_parts(model: Likelihood, theta: Floats, parameters: Ints) -> Floats:
    """[bin, one of `parameters`], with all other parameters at `theta`."""

    def rates_at(alpha: float) -> Floats:
        moved = theta.repeat(parameters.size, axis=1)
        moved[parameters, np.arange(parameters.size)] = alpha
        return model.rates(moved)

    return (rates_at(1.0) + rates_at(-1.0)) / 2 - rates_at(0.0)


def _search(batches: Batches, y: Floats, best: Minimum, parameters: Ints) -> list[_Searches]:
    """Free fits that each start with one of the `parameters` on one side of its nominal value."""
    model = batches.model
    parameter = parameters.repeat(2)
    side = (-1) ** np.arange(parameter.size)
    nominal = model.centre(y[:, None])[parameter, 0]
    distance = np.maximum(np.abs(best.theta[parameter, 0] - nominal), model.width[parameter])
    fit = partial(_fit_from, model, y, best, parameter, nominal + side * distance)
    return batches.run(fit, parameter.size)


def _fit_from(
    model: Likelihood, y: Floats, best: Minimum, parameters: Ints, values: Floats, part: slice
) -> _Searches:
    """A `part` of the searches, each of which starts one of the `parameters` at its value."""
    parameter = parameters[part]
    column = np.arange(parameter.size)
    start = best.theta.repeat(parameter.size, axis=1)
    start[parameter, column] = values[part]
    found = nearest_fits(model, y, np.full(start.shape, FREE), start)
    moved = np.abs(found.theta - best.theta) > _LEAST_DISTANCE * model.width[:, None]
    nearly_as_good = found.converged & (found.nll < best.nll + _MOST_NLL_ABOVE)
    second = parameter[moved[parameter, column] & nearly_as_good]
    all_returned = bool(found.converged.all() and not moved[model.interpolated].any())
    return _Searches(second, all_returned, lower_minimum(model, best, found))
