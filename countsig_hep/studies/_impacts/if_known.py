"""The first-order median Z and limit if some nuisance parameters were known.

On the Asimov data of the initial values the free fit is exact, whatever is held at its true value.
So q(mu) is twice the -ln L of one fit, with the POI at mu and the known parameters held, and

    Z = sqrt(q(0)) on the data of POI = 1,
    the limit solves sqrt(q(mu)) = Phi^-1(1 - level / 2) on the data of POI = 0.

The second is the median of the asymptotic CLs limit, at which CLb = 1/2.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.fit import (
    FREE,
    Covariance,
    FitPair,
    covariance,
    held_fits,
    is_large_and_smooth,
    poi_sigma,
)
from countsig_hep.likelihood import Likelihood
from countsig_hep.studies._impacts.batches import Batches

# Knowing more never loses sensitivity. A loss of over this share shows a minimum that was missed
# with nothing known, and then all is done again from there.
_MOST_LOSS = 1e-3
_MOST_ATTEMPTS = 4
# The search for a limit ends with sqrt(q) this near to its goal, or fails after so many steps.
_PRECISION = 1e-5
_MOST_STEPS = 60
# It also ends with a Newton step this short in ln(POI), which leaves less than its square.
_LAST_STEP = 3e-4
# One step changes the POI by this factor at most.
_LARGEST_STEP = 10.0
# Beyond this multiple of the start there is no limit.
_NO_LIMIT = 1e6

# For each case, the parameters that are known in it.
Cases: TypeAlias = Sequence[Ints]


class _Solved(NamedTuple):
    value: Floats  # [fit]; NaN if it failed
    theta: Floats  # [parameter, fit]


class _Kept(NamedTuple):
    """What is kept of a batch. The merit of a case is its Z, or minus its limit."""

    value: Floats
    worst_merit: float
    # [parameter, 1]: the fit that has it, if that shows a loss; else it has no column.
    worst_theta: Floats


def z_if_known(batches: Batches, known: Cases, pair: FitPair) -> tuple[float, Floats]:
    """Z with nothing known, and in each case of `known`.

    `pair` is the discovery test on the nominal Asimov data.
    """
    start = pair.tested.theta
    return _with_and_without(batches, pair.y, known, _significances, start, higher_is_better=True)


def limit_if_known(batches: Batches, known: Cases, level: float) -> tuple[float, Floats]:
    """The same for the limit, which is infinite if there is none."""
    model = batches.model
    goal = -special.ndtri(level / 2)
    y = model.asimov(0.0)
    guess = goal * poi_sigma(model, model.initial(0.0))
    if model.curved[model.pars.poi]:
        # q may fall again, as with interference, and the limit is its last crossing.
        grid = guess * np.geomspace(1e-2, 1e2, 41)
        start = model.initial(grid)
        root = _root_q(model, y, np.full(start.shape, FREE), start, grid, thorough=False)[0]
        guess = np.max(grid, where=root < goal, initial=grid[0])
    solve = partial(_limits, goal=goal)
    return _with_and_without(batches, y, known, solve, model.initial(guess), higher_is_better=False)


def _with_and_without(
    batches: Batches,
    y: Floats,
    known: Cases,
    solve: Callable[..., _Solved],
    start: Floats,
    higher_is_better: bool,
) -> tuple[float, Floats]:
    """What `solve` gives with nothing known, and in each case of `known`."""
    model = batches.model
    sign = 1 if higher_is_better else -1
    for _ in range(_MOST_ATTEMPTS):
        nominal = solve(model, y, np.full(start.shape, FREE), start, thorough=True)
        spread = None
        if np.isfinite(nominal.value[0]):
            start = nominal.theta
            if is_large_and_smooth(model):
                spread = covariance(model, y, start, held=model.pars.free & ~model.pars.nuisance)
        # Z may be near 0, where a share of it would allow for no rounding.
        scale = nominal.value[0] + 1 if higher_is_better else nominal.value[0]
        least_merit = sign * nominal.value[0] - _MOST_LOSS * scale
        solve_near = partial(solve, spread=spread)
        fit = partial(_solve_cases, model, y, known, solve_near, start, sign, least_merit)
        parts = batches.run(fit, len(known))
        value = np.concatenate([part.value for part in parts])
        lost = sign * value < least_merit
        if not lost.any():
            break
        start = min(parts, key=lambda part: part.worst_merit).worst_theta
    return float(nominal.value[0]), np.where(lost, np.nan, value)


def _solve_cases(
    model: Likelihood,
    y: Floats,
    known: Cases,
    solve: Callable[..., _Solved],
    start: Floats,
    sign: int,
    least_merit: float,
    part: slice,
) -> _Kept:
    """A `part` of the cases. `sign` is that of a gain in sensitivity."""
    cases = known[part]
    held = np.full((len(start), len(cases)), FREE)
    for column, parameters in enumerate(cases):
        held[parameters, column] = model.pars.init[parameters]
    value, theta = solve(model, y, held, start.repeat(len(cases), axis=1))
    merit = np.where(np.isnan(value), np.inf, sign * value)
    worst = np.argsort(merit, kind="stable")[:1]
    return _Kept(value, float(merit.min()), theta[:, worst[merit[worst] < least_merit]])


def _root_q(
    model: Likelihood,
    y: Floats,
    held: Floats,
    start: Floats,
    poi: Floats,
    thorough: bool,
    spread: Covariance | None = None,
) -> tuple[Floats, Floats, Bools]:
    """sqrt(q) at each `poi`, the fitted parameters, and whether each fit converged."""
    held = model.with_poi(held, poi)
    fit = held_fits(model, y, held, model.with_poi(start, poi), thorough, spread).best
    return np.sqrt(2 * np.maximum(fit.nll, 0)), fit.theta, fit.converged


def _significances(
    model: Likelihood,
    y: Floats,
    held: Floats,
    start: Floats,
    thorough: bool = False,
    spread: Covariance | None = None,
) -> _Solved:
    z, theta, converged = _root_q(model, y, held, start, np.zeros(held.shape[1]), thorough, spread)
    return _Solved(np.where(converged, z, np.nan), theta)


def _limits(
    model: Likelihood,
    y: Floats,
    held: Floats,
    start: Floats,
    goal: float,
    thorough: bool = False,
    spread: Covariance | None = None,
) -> _Solved:
    """sqrt(q) is nearly a power of the POI, so steps are taken in the logarithms of both.

    They are Newton steps where the slope is known, and else secant steps. Each column keeps a
    bracket, which is halved when a step would leave it.
    """
    size = held.shape[1]
    found = _Solved(np.full(size, np.nan), start.copy())
    # x is ln(POI), and `miss` is ln(sqrt(q) / goal), which is negative where the POI is allowed.
    first_x = np.log(start[model.pars.poi])
    x = first_x.copy()
    allowed = np.full(size, -np.inf)
    excluded = np.full(size, np.inf)
    last_x = np.full(size, np.nan)
    last_miss = np.full(size, np.nan)
    todo = np.arange(size)
    for _ in range(_MOST_STEPS):
        if not todo.size:
            break
        tried = x[todo]
        root, theta, converged = _root_q(
            model, y, held[:, todo], found.theta[:, todo], np.exp(tried), thorough, spread
        )
        found.theta[:, todo[converged]] = theta[:, converged]
        with np.errstate(divide="ignore", invalid="ignore"):
            miss = np.log(root / goal)
            power = (miss - last_miss[todo]) / (tried - last_x[todo])
            exact_power = np.exp(tried) * _poi_slope(model, y, theta) / root**2
        newton = converged & np.isfinite(exact_power) & (exact_power > 0)
        power = np.where(newton, exact_power, power)
        power = np.where(np.isfinite(power) & (power > 0), power, 1.0)
        step = np.clip(-miss / power, -np.log(_LARGEST_STEP), np.log(_LARGEST_STEP))
        solved = converged & (np.abs(miss) < _PRECISION)
        solved |= newton & (np.abs(step) < _LAST_STEP)
        no_limit = converged & (miss < 0) & (tried - first_x[todo] > np.log(_NO_LIMIT))
        found.value[todo[solved]] = np.exp(tried + step)[solved]
        found.value[todo[no_limit]] = np.inf

        last_x[todo] = tried
        last_miss[todo] = miss
        allowed[todo[miss < 0]] = tried[miss < 0]
        excluded[todo[miss > 0]] = tried[miss > 0]
        # A bracket that closes on no root had its upper end in a worse minimum.
        excluded[excluded - allowed < _PRECISION**2] = np.inf
        x[todo] += step
        todo = todo[~solved & ~no_limit]
        outside = todo[(x[todo] <= allowed[todo]) | (x[todo] >= excluded[todo])]
        x[outside] = (allowed[outside] + excluded[outside]) / 2
    return found


def _poi_slope(model: Likelihood, y: Floats, theta: Floats) -> Floats:
    """[fit]: the slope of the profiled -ln L in the POI, which is that with all else held.

    It is NaN if a fit may rest on a clipped rate or on an empty bin, whose force is not known.
    """
    counts = y[: model.bins, None]
    if not (model.poi_is_factor and counts.all()):
        return np.full(theta.shape[1], np.nan)
    with np.errstate(all="ignore"):
        point = model.rates.expand(theta)
        slopes = (1 - counts / point.rate) * point.slope(model.pars.poi)
    return np.asarray(slopes.sum(axis=0))
