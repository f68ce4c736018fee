"""The first-order median Z and limit if some nuisance parameters were known.

On the Asimov data of the initial values the free fit is exact, whatever is held at its true value.
So q(mu) is twice the -ln L of one fit, with the POI at mu and the known parameters held, and

    Z = sqrt(q(0)) on the data of POI = 1,
    the limit solves sqrt(q(mu)) = Phi^-1(1 - level / 2) on the data of POI = 0.

The second is the median of the asymptotic CLs limit, at which CLb = 1/2.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from countsig_hep.core import Bools, Floats
from countsig_hep.fit import FREE, asimov_pair, held_fits, poi_sigma
from countsig_hep.likelihood import Likelihood
from countsig_hep.studies._impacts.batches import Batches

# Knowing more never loses sensitivity. A loss of over this share shows a minimum that was missed
# with nothing known, and then all is done again from there, so many times at most.
_MOST_LOSS, _ATTEMPTS = 1e-3, 4
# The search for a limit ends with sqrt(q) this near to its goal, or fails after so many steps.
_PRECISION, _STEPS = 1e-5, 60
# The largest factor of one step, and the multiple of the start beyond which there is no limit.
_STRIDE, _NO_LIMIT = 10.0, 1e6


class _Solved(NamedTuple):
    value: Floats  # [fit]; NaN if it failed
    theta: Floats  # [parameter, fit]


def z_if_known(batches: Batches, known: Bools) -> tuple[float, Floats]:
    """Z with nothing known, and for each column of `known` [parameter, case]."""
    model = batches.model
    pair = asimov_pair(model, None)
    solve = partial(_significances, y=pair.y)
    return _with_and_without(batches, known, solve, pair.tested.theta, better=1)


def limit_if_known(batches: Batches, known: Bools, level: float) -> tuple[float, Floats]:
    """The same for the limit, which is infinite if there is none."""
    model, goal = batches.model, -special.ndtri(level / 2)
    y = model.asimov(0.0)
    guess = goal * poi_sigma(model, model.initial(0.0))
    if model.curved[model.pars.poi]:
        # q may fall again, as with interference, and the limit is its last crossing.
        grid = guess * np.geomspace(1e-2, 1e2, 41)
        start = model.initial(grid)
        root = _root_q(model, y, np.full(start.shape, FREE), start, grid, thorough=False)[0]
        guess = np.max(grid, where=root < goal, initial=grid[0])
    solve = partial(_limits, y=y, goal=goal)
    return _with_and_without(batches, known, solve, model.initial(guess), better=-1)


def _with_and_without(
    batches: Batches, known: Bools, solve: Callable[..., _Solved], start: Floats, better: int
) -> tuple[float, Floats]:
    """`better` is the sign of a change that is a gain."""
    model = batches.model
    held = np.where(known, model.pars.init[:, None], FREE)
    for _ in range(_ATTEMPTS):
        nominal = solve(model, held=np.full(start.shape, FREE), start=start, thorough=True)
        start = nominal.theta if np.isfinite(nominal.value[0]) else start
        parts = batches.run(solve, held, start.repeat(held.shape[1], axis=1))
        value, theta = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
        lost = better * value < better * nominal.value - _MOST_LOSS * (nominal.value + (better > 0))
        if not lost.any():
            break
        start = theta[:, [np.nanargmin(better * value)]]
    return float(nominal.value[0]), np.where(lost, np.nan, value)


def _root_q(
    model: Likelihood, y: Floats, held: Floats, start: Floats, poi: Floats, thorough: bool
) -> tuple[Floats, Floats, Bools]:
    fit = held_fits(model, y, model.with_poi(held, poi), model.with_poi(start, poi), thorough).best
    return np.sqrt(2 * np.maximum(fit.nll, 0)), fit.theta, fit.converged


def _significances(
    model: Likelihood, y: Floats, held: Floats, start: Floats, thorough: bool = False
) -> _Solved:
    z, theta, converged = _root_q(model, y, held, start, np.zeros(held.shape[1]), thorough)
    return _Solved(np.where(converged, z, np.nan), theta)


def _limits(
    model: Likelihood, y: Floats, goal: float, held: Floats, start: Floats, thorough: bool = False
) -> _Solved:
    """sqrt(q) is nearly a power of the POI, so secant steps are taken in the logarithms of both.

    Each column keeps a bracket, which is halved when a step would leave it.
    """
    size = held.shape[1]
    found = _Solved(np.full(size, np.nan), start.copy())
    first = np.log(start[model.pars.poi])
    x, allowed, excluded = first.copy(), np.full(size, -np.inf), np.full(size, np.inf)
    last_x, last_miss = np.full((2, size), np.nan)
    i = np.arange(size)
    for _ in range(_STEPS):
        if not i.size:
            break
        root, theta, converged = _root_q(
            model, y, held[:, i], found.theta[:, i], np.exp(x[i]), thorough
        )
        found.theta[:, i[converged]] = theta[:, converged]
        with np.errstate(divide="ignore", invalid="ignore"):
            miss = np.log(root / goal)
            power = (miss - last_miss[i]) / (x[i] - last_x[i])
        power = np.where(np.isfinite(power) & (power > 0), power, 1.0)
        step = np.clip(-miss / power, -np.log(_STRIDE), np.log(_STRIDE))
        solved = converged & (np.abs(miss) < _PRECISION)
        endless = converged & (miss < 0) & (x[i] - first[i] > np.log(_NO_LIMIT))
        found.value[i[solved]], found.value[i[endless]] = np.exp(x[i] + step)[solved], np.inf

        last_x[i], last_miss[i] = x[i], miss
        allowed[i[miss < 0]], excluded[i[miss > 0]] = x[i[miss < 0]], x[i[miss > 0]]
        # A bracket that closes on no root had its upper end in a worse minimum.
        excluded[excluded - allowed < _PRECISION**2] = np.inf
        x[i] += step
        i = i[~solved & ~endless]
        outside = i[(x[i] <= allowed[i]) | (x[i] >= excluded[i])]
        x[outside] = (allowed[outside] + excluded[outside]) / 2
    return found
