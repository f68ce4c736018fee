"""Where a thorough search starts its fits. Arrays are [parameter, start].

The starts are the initial values, and pairs of opposite points scattered around them with a fixed
seed. They only decide which local minima are seen, so more of them can never raise a fit.
"""

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.likelihood import NOTHING, Likelihood

# How many pairs of opposite starts, and how far they scatter in constraint widths.
_PLAIN = (1, 0.7)  # in a model without interpolation
_ORDINARY = (4, 0.7)
_EXTREME = (24, 1.0)  # in one with extreme variations
# The logarithm of a scale factor scatters by its constraint's width, and at most by this.
_MOST_LOG_SPREAD = 0.5
# One start has its POI scaled by this: a signal with negative bins is feasible only if it is small.
_SMALL_SIGNAL = 1e-6

# A start inflates a sample by so many sigma in all, and by at most so many in one parameter.
_INFLATION = 2.5
_MOST_PULL = 1.5
# A sample is inflated only if one sigma raises its logarithm by this much.
_LEAST_GAIN = 0.3

# A negative rate is lifted to this share of its size above 0, and this much more, in so many steps.
_LIFT_SHARE = 0.05
_LEAST_LIFT = 1e-3
_LIFT_STEPS = 30
# In a lift, the width of an unconstrained parameter is its size and this much more.
_LEAST_WIDTH = 0.1
# A factor below this share of its initial value is as good as 0.
_VANISHED = 1e-4
# A factor that has taken the signal with it starts again at this share of its initial value.
_REVIVED = 1e-6
# A lift takes no factor to 0 that is constrained more than so many widths from there.
_MOST_PULL_TO_ZERO = 10.0


def search_starts(model: Likelihood) -> Floats:
    """The initial values, the scattered starts, and for extreme variations the inflated ones."""
    initial = model.pars.init[:, None]
    starts = [initial, _scattered(model)]
    if model.extreme:
        starts.append(initial + _inflations(model))
    return np.concatenate(starts, axis=1)


def lifted(model: Likelihood, theta: Floats) -> Floats:
    """`theta`, with its nuisance parameters moved until no rate is negative, if they can be.

    A signal with a negative bin needs that beyond some POI. A factor on a whole bin, such as the
    luminosity, can only empty it, and no fit finds back from there. So that is the last resort.
    """
    result = _lift(model, theta, may_empty=np.zeros(len(theta), dtype=bool))
    negative = (model.rates(result) < 0).any(axis=0)
    if negative.any():
        near_zero = (model.width == 0) | (model.pars.init < _MOST_PULL_TO_ZERO * model.width)
        result = np.where(negative, _lift(model, theta, may_empty=near_zero), result)
    return result


def _lift(model: Likelihood, theta: Floats, may_empty: Bools) -> Floats:
    """Each step goes down the gradient of the rates' squared deficits.

    It does so in units of the constraints' widths, as far as a linear model says.
    """
    lower = model.pars.lower[:, None]
    upper = model.pars.upper[:, None]
    nuisance = model.pars.nuisance[:, None]
    width = np.where(model.width[:, None] > 0, model.width[:, None], np.abs(theta) + _LEAST_WIDTH)
    for _ in range(_LIFT_STEPS):
        point = model.rates.expand(theta)
        deficit = np.where(point.rate < 0, _LEAST_LIFT - (1 + _LIFT_SHARE) * point.rate, 0)
        slope = point.backward(deficit)
        only_scales = np.isclose(slope * theta, (deficit * point.rate).sum(axis=0), atol=0)
        direction = slope * width**2 * nuisance * (may_empty[:, None] | ~only_scales)
        can_move = np.where(direction > 0, theta < upper, theta > lower)
        direction *= can_move
        gain = (deficit * point.forward(direction)).sum(axis=0)
        if not (gain > 0).any():
            break
        length = np.where(gain > 0, (deficit**2).sum(axis=0) / gain, 0)
        theta = np.where(nuisance, np.clip(theta + direction * length, lower, upper), theta)
    return theta


def off_saddle(model: Likelihood, theta: Floats) -> Floats:
    """`theta`, in which all free factors that are 0, but one, are back at their initial values.

    If two of them multiply one sample, neither has a slope, and no fit would bring the sample back.
    """
    pars = model.pars
    factors = pars.nuisance & model.acting & (model.width == 0) & (pars.lower == 0)
    if factors.sum() < 2:
        return theta
    initial = pars.init[:, None]
    vanished = factors[:, None] & (theta <= _VANISHED * initial)
    return np.where(vanished & (vanished.cumsum(axis=0) > 1), initial, theta)


def revived_signal(
    model: Likelihood, y: Floats, theta: Floats, start: Floats
) -> tuple[Ints, Floats]:
    """The columns of `theta` in which a factor at 0 has removed the signal, and new starts.

    The POI has no slope there, although a tiny factor and a huge POI can give any signal. The new
    starts give it the size that it has in `start`.
    """
    pars = model.pars
    initial = pars.init[:, None]
    factors = pars.nuisance & model.acting & (pars.lower == 0)
    # A constraint that is centred below 0 draws its factor there, but a fit stops on the way.
    drawn_to_zero = (model.precision > 0) & (model.centre(y) < 0)
    vanished = factors[:, None] & ((theta < _REVIVED * initial) | drawn_to_zero)
    columns = np.flatnonzero(vanished.any(axis=0) & (start[pars.poi] > 0))
    revived = np.where(vanished, _REVIVED * initial, theta)[:, columns]
    if not columns.size:
        return columns, revived

    def signal_size(points: Floats) -> Floats:
        return np.asarray(np.abs(model.rates.expand(points).slope(pars.poi)).sum(axis=0))

    with np.errstate(all="ignore"):
        share_left = signal_size(revived) / signal_size(start[:, columns])
        revived[pars.poi] = start[pars.poi, columns] / share_left
    is_gone = (share_left > 0) & (share_left < _VANISHED)
    return columns[is_gone], revived[:, is_gone]


def _scattered(model: Likelihood) -> Floats:
    """Interpolation parameters are shifted, and scale factors are rescaled to stay positive."""
    if model.extreme:
        pairs, spread = _EXTREME
    elif model.curved.any():
        pairs, spread = _ORDINARY
    else:
        pairs, spread = _PLAIN
    width = model.width[:, None]
    centre = model.pars.init[:, None]
    scatter = np.random.default_rng(0).normal(size=(centre.size, pairs))
    scatter = np.concatenate([scatter, -scatter], axis=1)

    shifted = centre + spread * width * scatter
    log_spread = np.where(width > 0, np.minimum(width, _MOST_LOG_SPREAD), _MOST_LOG_SPREAD)
    rescaled = np.where(centre > 0, centre, 1.0) * np.exp(log_spread * scatter)
    starts: Floats = np.where(model.curved[:, None] & (width > 0), shifted, rescaled)
    starts[model.pars.poi, -1] *= _SMALL_SIGNAL
    return starts


def _inflations(model: Likelihood) -> Floats:
    """Moves that each let one background explain an excess in a signal bin.

    A sample that many large variations multiply has a basin of its own, which scattered starts
    find once in hundreds.
    """
    # The yield of each sample in each signal bin: nominal, and with each alpha at +1 and -1 sigma.
    alphas = np.flatnonzero(model.interpolated)
    one_sigma = np.zeros((model.width.size, alphas.size))
    one_sigma[alphas, np.arange(alphas.size)] = model.width[alphas]
    points = model.initial(0.0) + np.c_[np.zeros(model.width.size), one_sigma, -one_sigma]
    yields = model.rates.cells(points)[model.signal_bins].reshape(-1, points.shape[1])
    yields = yields[yields[:, 0] > NOTHING]

    # [yield, alpha]: how much the better side of each alpha raises the logarithm of each yield.
    log_rise = np.log(np.maximum(yields[:, 1:] / yields[:, :1], 1))
    up, down = np.split(log_rise, 2, axis=1)
    gain = np.maximum(up, down)
    total_gain = np.linalg.norm(gain, axis=1)
    chosen = total_gain > _LEAST_GAIN
    direction = np.where(up > down, gain, -gain)[chosen] / total_gain[chosen, None]
    pulls = np.clip(_INFLATION * direction, -_MOST_PULL, _MOST_PULL)
    # Rounding merges the moves that are nearly the same.
    distinct_pulls = np.unique(pulls.round(1), axis=0)
    return np.asarray(one_sigma @ distinct_pulls.T)
