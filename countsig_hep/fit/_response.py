"""How far the POI must move to be seen: its sigma, and the change of the data's means with it.

Both come from the expected information I. The direction I^-1 e_POI moves the POI with the nuisance
parameters profiled, and its POI entry is sigma^2.

A POI that is no plain factor may have no slope where it stands, as with mu^2 or a clipped signal
at 0. Its information is then taken where it has first moved the rates by one sigma.

The information knows no bounds. A bounded factor that is degenerate with the POI would make sigma
all but infinite, although it can follow the POI only to its bound. So such a parameter is held.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit._steps import Slopes, structured_step
from countsig_hep.likelihood import Buffers, Likelihood

# A smaller mean would give its count more information than one event does.
_LEAST_MEAN = 0.01
# A visible move is first found to a factor of 10, and then within that decade.
_DECADES = np.geomspace(1e-12, 1e12, 25)
_WITHIN_DECADE = np.geomspace(0.1, 1, 11)
# A parameter cannot follow the POI if one sigma moves it by this many times the way to a bound.
_MOST_OVERSHOOT = 3.0


class _Response(NamedTuple):
    change: Floats  # [datum, 1]: of the means, over one sigma of the POI
    sigma: float


def poi_response(model: Likelihood, theta: Floats) -> Floats:
    """[datum, 1]: how the means move over one sigma of the POI, if the nuisances follow it."""
    return _response(model, theta).change


def poi_sigma(model: Likelihood, theta: Floats) -> float:
    """The POI's uncertainty at `theta` from the expected information; 1 if there is none."""
    return _response(model, theta).sigma


def visible_move(model: Likelihood, theta: Floats) -> float:
    """The least rise of the POI that moves the rates by a chi-square of 1; 0 if none does."""
    decade = _first_visible(model, theta, _DECADES)
    if not decade:
        return 0.0
    return _first_visible(model, theta, decade * _WITHIN_DECADE)


def _first_visible(model: Likelihood, theta: Floats, moves: Floats) -> float:
    poi = theta[model.pars.poi, 0]
    with np.errstate(all="ignore"):
        rates = model.rates(model.with_poi(theta, poi + np.r_[0, moves]))
        before = rates[:, :1]
        after = rates[:, 1:]
        chi_square = ((after - before) ** 2 / np.maximum(before, 1)).sum(axis=0)
        visible = chi_square >= 1
    return float(moves[visible.argmax()]) if visible.any() else 0.0


def _response(model: Likelihood, theta: Floats) -> _Response:
    """The response at `theta`, or that a visible move further on if its sigma is smaller."""
    responses = [_linear_response(model, theta)]
    if not model.poi_is_factor:
        poi = theta[model.pars.poi] + visible_move(model, theta)
        responses.append(_linear_response(model, model.with_poi(theta, poi)))
    usable = [response for response in responses if 0 < response.sigma < np.inf]
    if not usable:
        return _Response(np.zeros_like(responses[0].change), 1.0)
    return min(usable, key=lambda response: response.sigma)


def _linear_response(model: Likelihood, theta: Floats) -> _Response:
    """I^-1 e_POI is the Newton step for a gradient of -e_POI and no residuals."""
    with np.errstate(all="ignore"):
        point = model.rates.expand(theta)
        means = model.means(theta, point.rate)
        information = 1 / np.maximum(means[: model.counts], _LEAST_MEAN)
        along_poi = np.zeros((len(theta), 1))
        along_poi[model.pars.poi] = 1.0
        slopes = Slopes(
            gradient=-along_poi,
            first=np.zeros_like(information),
            second=information,
            free=(model.pars.free & model.acting)[:, None],
        )
        longest_move = _MOST_OVERSHOOT * _way_to_bound(model, theta)
        while True:
            step = structured_step(model, point, slopes, Buffers())
            sigma = float(np.sqrt(step[model.pars.poi, 0]))
            stopped = slopes.free & (np.abs(step) / sigma > longest_move)
            if not stopped.any():
                return _Response(model.forward(point, step) / sigma, sigma)
            slopes = slopes._replace(free=slopes.free & ~stopped)


def _way_to_bound(model: Likelihood, theta: Floats) -> Floats:
    """[parameter, 1]: to the nearer bound, from `theta` or the initial value if that is further."""
    pars = model.pars
    values = np.c_[theta, pars.init]
    down = values.max(axis=1) - pars.lower
    up = pars.upper - values.min(axis=1)
    return np.where(pars.nuisance, np.minimum(down, up), np.inf)[:, None]
