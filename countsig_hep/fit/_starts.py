"""Where a thorough search starts its fits. Arrays are [parameter, start].

The starts are the initial values, and pairs of opposite points scattered around them with a fixed
seed. They only decide which local minima are seen, so more of them can never raise a fit.
"""

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.likelihood import NOTHING, Likelihood

# How many pairs of opposite starts, and how far they scatter in constraint widths: in a model
# without interpolation, in an ordinary one, and in one with extreme variations.
_PLAIN, _ORDINARY, _EXTREME = (1, 0.7), (4, 0.7), (24, 1.0)
# A start inflates a sample by so many sigma in all, if one sigma raises its logarithm by this much.
_INFLATION, _LEAST_GAIN = 2.5, 0.3
# A negative rate is lifted to this share of its size above 0, and this much more, in so many steps.
_LIFT_SHARE, _LEAST_LIFT, _LIFT_STEPS = 0.05, 1e-3, 30


def search_starts(model: Likelihood) -> Floats:
    initial = model.pars.init[:, None]
    inflated = [initial + _inflations(model)] if model.extreme else []
    return np.concatenate([initial, _scattered(model), *inflated], axis=1)


def lifted(model: Likelihood, theta: Floats) -> Floats:
    """`theta`, with its nuisance parameters moved until no rate is negative, if they can be.

    A signal with a negative bin needs that beyond some POI. Each step goes down the gradient of the
    rates' squared deficits, in units of the constraints' widths, as far as a linear model says.
    """
    pars = model.pars
    lower, upper = pars.lower[:, None], pars.upper[:, None]
    width = np.where(model.width[:, None] > 0, model.width[:, None], np.abs(theta) + 0.1)
    for _ in range(_LIFT_STEPS):
        point = model.rates.expand(theta)
        deficit = np.where(point.rate < 0, _LEAST_LIFT - (1 + _LIFT_SHARE) * point.rate, 0)
        direction = point.backward(deficit) * width**2 * pars.nuisance[:, None]
        direction *= np.where(direction > 0, theta < upper, theta > lower)
        gain = (deficit * point.forward(direction)).sum(axis=0)
        if not (gain > 0).any():
            break
        step = direction * np.where(gain > 0, (deficit**2).sum(axis=0) / gain, 0)
        theta = np.where(pars.nuisance[:, None], np.clip(theta + step, lower, upper), theta)
    return theta


def _scattered(model: Likelihood) -> Floats:
    pars, width, centre = model.pars, model.width[:, None], model.pars.init[:, None]
    pairs, spread = _EXTREME if model.extreme else _ORDINARY if model.curved.any() else _PLAIN
    scatter = np.random.default_rng(0).normal(size=(pars.init.size, pairs))
    scatter = np.concatenate([scatter, -scatter], axis=1)
    shifted = centre + spread * width * scatter
    log_spread = np.where(width > 0, np.minimum(width, 0.5), 0.5)
    rescaled = np.where(centre > 0, centre, 1.0) * np.exp(log_spread * scatter)
    starts: Floats = np.where(model.curved[:, None] & (width > 0), shifted, rescaled)
    # A signal with negative bins is feasible only at small strengths.
    starts[pars.poi, -1] *= 1e-6
    return starts


def _inflations(model: Likelihood) -> Floats:
    """Moves that each let one background explain an excess in a signal bin.

    A sample that many large variations multiply has a basin of its own, which scattered starts
    find once in hundreds.
    """
    moved = np.flatnonzero(model.interpolated)
    steps = np.zeros((model.width.size, moved.size))
    steps[moved, np.arange(moved.size)] = model.width[moved]
    points = model.initial(0.0) + np.c_[0 * steps[:, 0], steps, -steps]
    cells = model.rates.cells(points)[model.signal_bins].reshape(-1, points.shape[1])
    cells = cells[cells[:, 0] > NOTHING]
    up, down = np.split(np.log(np.maximum(cells[:, 1:] / cells[:, :1], 1)), 2, axis=1)
    gain = np.maximum(up, down)
    size = np.linalg.norm(gain, axis=1)
    chosen = size > _LEAST_GAIN
    direction = np.where(up > down, gain, -gain)[chosen] / size[chosen, None]
    moves = np.unique(np.clip(_INFLATION * direction, -1.5, 1.5).round(1), axis=0)
    return np.asarray(steps @ moves.T)
