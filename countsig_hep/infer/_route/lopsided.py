"""What lopsided variations do to r, estimated without toys.

A variation's even part e moves the yields by e * even(alpha). The fitted alpha scatters by one
sigma around the true one, so the fitted background is off on average by

    e * [mean of even(alpha + u) - even(alpha)],  with a standard normal u.

That is largest at the turning point, and lowers r by as many sigmas as it looks like the signal.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit import Profile, poi_response
from countsig_hep.likelihood import Likelihood, histosys, lopsided_parameters, symmetrised

# The named variations make up this share of the lopsidedness.
_NAMED_SHARE = 0.7
# A smaller rate would make one event count for too much.
_LEAST_RATE = 0.1
# The mean over u is taken at so many points.
_POINTS = 9


class Biases(NamedTuple):
    """By how much r falls short on average, if the variations are truly at each of these values."""

    fitted: float
    nominal: float
    measured: float  # by the auxiliary data


def biases(model: Likelihood, y: Floats, theta: Floats) -> Biases:
    """For the fit `theta` to the data `y`."""
    variations = np.flatnonzero(lopsided_parameters(model))
    with np.errstate(all="ignore"):
        sizes = model.rates.expand(theta).even_pull(_per_event(model, theta))[variations, 0]
    sizes = np.nan_to_num(sizes)
    u, weights = np.polynomial.hermite_e.hermegauss(_POINTS)
    code = model.rates.shift_code

    def bias(alpha: Floats) -> float:
        mean_even = histosys(code, alpha[:, None] + u)[1] @ weights / weights.sum()
        return float(sizes @ (mean_even - histosys(code, alpha)[1]))

    measured = model.centre(y[:, None])[variations, 0]
    return Biases(bias(theta[variations, 0]), bias(np.zeros(variations.size)), bias(measured))


def lopsided(profile: Profile) -> list[str]:
    """The variations whose even part looks most like the signal, largest first."""
    model = profile.model
    theta = profile.null.tested.theta
    variations = np.flatnonzero(model.interpolated)
    # Each variation in turn at -1, at 0 and at +1.
    moves = np.tile(variations, 3), np.repeat([-1.0, 0.0, 1.0], variations.size)
    symmetric = symmetrised(model) or model
    with np.errstate(all="ignore"):
        changes = [each.rates.single_moves(theta, *moves) for each in (model, symmetric)]
        asymmetry = (changes[0] - changes[1]).T @ _per_event(model, theta)
    below, centre, above = np.nan_to_num(asymmetry).reshape(3, -1)
    sizes = np.abs(below + above - 2 * centre)
    order = np.argsort(-sizes)
    count = 1 + np.searchsorted(np.cumsum(sizes[order]), _NAMED_SHARE * sizes.sum())
    return model.pars.named(variations[order[:count]])


def _per_event(model: Likelihood, theta: Floats) -> Floats:
    """[bin, 1]: how far r moves for one more event."""
    return poi_response(model, theta)[: model.bins] / np.maximum(model.rates(theta), _LEAST_RATE)
