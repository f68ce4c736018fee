"""Refits near a fit whose covariance S is known, each with one more parameter j held.

Holding one of many parameters hardly changes the Hessian. So S, taken at a given value of j,

    step = -(S - S_j S_j^T / S_jj) gradient,

is nearly the Newton step, and costs only a gradient and a solution with the known factors. The
steps end only where the gradient is 0, so an inexact S costs steps and changes no minimum. A fit
whose steps do not shrink quickly is given up, and is left to the descent.
"""

import numpy as np

from countsig_hep.core import Floats, Ints
from countsig_hep.fit._covariance import Covariance
from countsig_hep.fit._descent import Minimum
from countsig_hep.likelihood import Likelihood

# In the decrement, which is the square of a step in units of the errors: the most that the first
# may have, the most that each may keep of the one before, and what the last has at most.
_FIRST_DECREMENT = 0.1
_MOST_KEPT = 0.1
_LAST_DECREMENT = 1e-11


def nearby_fits(
    model: Likelihood, y: Floats, held: Floats, start: Floats, spread: Covariance
) -> Minimum:
    """The minimum nearest to each column of `start`. A fit that was given up has not converged."""
    is_held = ~np.isnan(held)
    found = Minimum.not_found(np.where(is_held, held, start))
    # The covariance must describe every parameter that floats.
    newly_held = is_held & (model.pars.free & ~spread.undetermined)[:, None]
    suitable = (newly_held.sum(axis=0) == 1) & is_held[spread.undetermined].all(axis=0)
    running = np.flatnonzero(suitable)
    if not running.size:
        return found
    parameter = newly_held[:, running].argmax(axis=0)
    slopes = spread.slopes(parameter)

    most_decrement = np.full(running.size, _FIRST_DECREMENT)
    while running.size:
        theta = found.theta[:, running]
        with np.errstate(all="ignore"):
            nll, gradient = _nll_and_gradient(model, y, theta)
            step = _step(spread, gradient * ~is_held[:, running], parameter, slopes)
            decrement = -(gradient * step).sum(axis=0)
            theta += step
        inside = (theta >= model.pars.lower[:, None]) & (theta <= model.pars.upper[:, None])
        good = np.isfinite(nll) & (np.abs(decrement) < most_decrement) & inside.all(axis=0)
        done = good & (decrement < _LAST_DECREMENT)
        found.theta[:, running[good]] = theta[:, good]
        found.nll[running[done]] = nll[done] - decrement[done] / 2
        found.converged[running[done]] = True

        go_on = good & ~done
        running = running[go_on]
        parameter = parameter[go_on]
        slopes = slopes[:, go_on]
        most_decrement = _MOST_KEPT * decrement[go_on]
    return found


def _nll_and_gradient(model: Likelihood, y: Floats, theta: Floats) -> tuple[Floats, Floats]:
    """-ln L is infinite unless every count has a positive mean."""
    point = model.rates.expand(theta)
    means = model.means(theta, point.rate)
    positive = (means[: model.counts] > 0).all(axis=0)
    first, _ = model.slopes(y[:, None], means)
    return np.where(positive, model.nll(y[:, None], means), np.inf), model.backward(point, first)


def _step(spread: Covariance, gradient: Floats, parameter: Ints, slopes: Floats) -> Floats:
    """The step with all floating, less the move that takes each held `parameter` back."""
    step = -spread.times(gradient)
    step -= slopes * step[parameter, np.arange(parameter.size)]
    return step
