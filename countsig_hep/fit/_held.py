"""Fits to one data set in which each column holds other parameters.

A parameter is held by closing its bounds, which the descent has for each column, so all fits
advance in one batch. Holding one parameter can move the others into another minimum, so each fit
is followed by the same look for other minima as a reported fit. A fit that the batch leaves
in doubt goes alone through the full search, on a copy of the model with its parameters fixed.

`held` is [parameter, fit]: the value of each held parameter, and FREE for the others.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.fit._covariance import Covariance
from countsig_hep.fit._descent import Minimum, descend
from countsig_hep.fit._iteration import Problem, Schedule
from countsig_hep.fit._local import descend_roughly, local_fit, polish
from countsig_hep.fit._nearby import nearby_fits
from countsig_hep.fit._other_minima import QUICK_SCAN, THOROUGH_SCAN, find_dips
from countsig_hep.fit._physical import keep_better, signal_is_flipped, unphysical
from countsig_hep.fit._search import best_fit
from countsig_hep.fit._starts import search_starts
from countsig_hep.fit._steps import exact_step, structured_step
from countsig_hep.fit._tolerances import SAME_MINIMUM
from countsig_hep.likelihood import Likelihood, TabledRates, one_thread

# The results are small differences of fitted values: this leaves 3e-5 of a parameter's error.
_TOLERANCE = 1e-9
_CHEAP = Schedule(
    step=structured_step,
    tolerance=_TOLERANCE,
    iterations=60,
    first_pseudo_count=0.05,
    last_pseudo_count=1e-7,
    secant=True,
    take_last_step=True,
)
_EXACT = _CHEAP._replace(step=exact_step, first_pseudo_count=1e-3, secant=False)
# With up to this many interpolated parameters, every fit can afford scattered starts.
_FEW_VARIATIONS = 30
# In a model with more terms of single bins than this, such as those for MC statistics, only a few
# of the fits that hold one try the scattered starts.
_MANY_BIN_TERMS, _PROBES = 100, 3
# A rough fit that ends further from a minimum, in an interpolated parameter, is elsewhere.
_ELSEWHERE = 0.1
# It leaves out the parameters whose even part cannot cancel their constraint.
_SELECTIVE_SCAN = THOROUGH_SCAN._replace(least_share=QUICK_SCAN.least_share)


class HeldFits(NamedTuple):
    best: Minimum
    nearest: Minimum  # where the start led, before other minima were looked for
    physical: Bools  # [fit]: of `best`


@one_thread()
def held_fits(
    model: Likelihood,
    y: Floats,
    held: Floats,
    start: Floats,
    thorough: bool = False,
    spread: Covariance | None = None,
) -> HeldFits:
    """The best fit to `y` [datum] for each column of `held` and `start`.

    If `thorough`, every column gets the full search. The covariance `spread` of a similar fit
    makes those of a large model quicker.
    """
    all_fits = np.arange(held.shape[1])
    if spread is not None and is_large_and_smooth(model):
        nearest = nearby_fits(model, y, held, start, spread)
        rest = np.flatnonzero(~nearest.converged)
        nearest.put(rest, nearest_fits(model, y, held[:, rest], start[:, rest]))
    else:
        nearest = nearest_fits(model, y, held, start)
    best = nearest.take(all_fits)  # a copy
    if not all_fits.size:
        return HeldFits(best, nearest, best.converged)

    analytic = isinstance(model.rates, TabledRates)
    if analytic and model.interpolated.any():
        _look_for_other_minima(model, y, held, best)
    physical = ~unphysical(model, best.theta)
    doubtful = all_fits if thorough or not analytic else _doubtful_fits(model, held, best, physical)
    for i in doubtful:
        fixed_model = _with_fixed(model, held[:, i])
        poi = held[model.pars.poi, [i]]
        hints = np.stack([start[:, [i]], best.theta[:, [i]]], axis=2)
        found = best_fit(fixed_model, y[:, None], poi, hints).best
        best.put([i], polish(fixed_model, y[:, None], found, poi))
        physical[i] = not unphysical(model, best.theta[:, [i]])[0]
    return HeldFits(best, nearest, physical)


def is_large_and_smooth(model: Likelihood) -> bool:
    """Whether the short cuts hold and pay that rest on the curvature of the likelihood.

    They do not hold at kinks, and a model with few variations can afford to do without them.
    """
    many = np.count_nonzero(model.interpolated) > _FEW_VARIATIONS
    return bool(many and model.poi_is_factor and not (model.extreme or model.breaks))


def lower_minimum(model: Likelihood, best: Minimum, refits: Minimum) -> Minimum:
    """The best of the `refits` if it is better than the one fit `best`, and else no fit."""
    winner = best.take([0])
    owner = np.zeros(refits.nll.size, dtype=np.intp)
    replaced = keep_better(model, winner, owner, refits, margin=SAME_MINIMUM)
    return winner.take(replaced[winner.converged[replaced]])


@one_thread()
def nearest_fits(
    model: Likelihood, y: Floats, held: Floats, start: Floats, rough: bool = False
) -> Minimum:
    """The minimum nearest to each column of `start`. A `rough` fit only shows how low it lies."""
    found = Minimum.not_found(start.copy())
    if not (model.breaks or model.kinked_by_clipping):
        for first in range(0, held.shape[1], model.batch_size):
            part = slice(first, first + model.batch_size)
            found.put(part, _smooth_fits(model, y, held[:, part], start[:, part], rough))
        return found

    # Only `local_fit` can cross kinks, and it needs a model in which the parameters are fixed.
    for run in _runs_of_equal_columns(held):
        fixed_model = _with_fixed(model, held[:, run[0]])
        poi = held[model.pars.poi, run]
        data = np.repeat(y[:, None], run.size, axis=1)
        fits = local_fit(fixed_model, data, start[:, run], poi)
        if not rough:
            fits = polish(fixed_model, data, fits, poi)
        found.put(run, fits)
    return found


def _doubtful_fits(model: Likelihood, held: Floats, best: Minimum, physical: Bools) -> Ints:
    """The fits that need the full search."""
    doubtful = ~best.converged | ~physical
    doubtful |= signal_is_flipped(model, best.theta)
    if not model.poi_is_factor:
        # There can be other minima along a free POI itself.
        doubtful |= np.isnan(held[model.pars.poi])
    return np.flatnonzero(doubtful)


def _runs_of_equal_columns(held: Floats) -> list[Ints]:
    """Neighbours that hold the same values, as the starts of one fit do, can share a batch."""
    size = held.shape[1]
    if not size:
        return []
    same = np.isclose(held[:, 1:], held[:, :-1], rtol=0, atol=0, equal_nan=True).all(axis=0)
    return np.split(np.arange(size), np.flatnonzero(~same) + 1)


def _smooth_fits(model: Likelihood, y: Floats, held: Floats, start: Floats, rough: bool) -> Minimum:
    """One batch of fits in a model without kinks."""
    problem = Problem(
        y=np.repeat(y[:, None], held.shape[1], axis=1),
        lower=np.where(np.isnan(held), model.pars.lower[:, None], held),
        upper=np.where(np.isnan(held), model.pars.upper[:, None], held),
    )
    with np.errstate(all="ignore"):
        if rough:
            return descend_roughly(model, problem, start)
        found = descend(model, problem, problem.clip(start), _CHEAP)
        slow = found.unfinished()
        if slow.size:
            found.put(slow, descend(model, problem.select(slow), found.theta[:, slow], _EXACT))
    return found


def _look_for_other_minima(model: Likelihood, y: Floats, held: Floats, best: Minimum) -> None:
    """Move the fits `best` to lower minima.

    A scan finds minima along one parameter. Scattered starts, which cost ten times as much, also
    find those that need several to move; a large model gets them where the scan has found any.
    """
    converged = np.flatnonzero(best.converged)
    moved = _follow_dips(model, y, held, best, converged)
    scatter_all = model.extreme or np.count_nonzero(model.interpolated) <= _FEW_VARIATIONS
    fits = converged if scatter_all else moved
    if scatter_all and not (model.extreme or moved.size):
        fits = np.setdiff1d(fits, _with_one_minimum(model, y, held, best, fits))
    if fits.size:
        starts = search_starts(model)
        owner = fits.repeat(starts.shape[1])
        improved = _try_starts(model, y, held, best, owner, np.tile(starts, fits.size))
        _follow_dips(model, y, held, best, improved)


def _with_one_minimum(
    model: Likelihood, y: Floats, held: Floats, best: Minimum, fits: Ints
) -> Ints:
    """Those of the `fits` that need no scattered starts, because others have tried them.

    Holding the term of one bin changes the likelihood along the variations very little. So the
    fits in which the variations have moved most are probed. If every start leads back to
    their own minimum, the others have only one too.
    """
    bin_terms = model.pars.nuisance & (model.width > 0) & (model.rates.own_bin >= 0)
    is_held = ~np.isnan(held[:, fits]) & model.pars.nuisance[:, None]
    alike = fits[(is_held.sum(axis=0) == 1) & is_held[bin_terms].any(axis=0)]
    if np.count_nonzero(bin_terms) <= _MANY_BIN_TERMS or alike.size <= _PROBES or model.breaks:
        return fits[:0]
    alphas = best.theta[model.interpolated]
    moves = alphas[:, alike] - np.median(alphas[:, alike], axis=1, keepdims=True)
    probes = alike[np.argsort(-np.linalg.norm(moves, axis=0), kind="stable")[:_PROBES]]
    starts = search_starts(model)
    owner = probes.repeat(starts.shape[1])
    rough = nearest_fits(model, y, held[:, owner], np.tile(starts, probes.size), rough=True)
    distances = np.abs(rough.theta[model.interpolated] - alphas[:, owner]).max(axis=0)
    is_lower = rough.nll < best.nll[owner] - SAME_MINIMUM
    is_elsewhere = np.isfinite(rough.nll) & (distances > _ELSEWHERE)
    return fits[:0] if (is_lower | is_elsewhere).any() else alike


def _follow_dips(model: Likelihood, y: Floats, held: Floats, best: Minimum, fits: Ints) -> Ints:
    """Move the `fits` to the scan's minima while that lowers them; returns those that moved."""
    data = np.repeat(y[:, None], held.shape[1], axis=1)
    moved: Ints = np.empty(0, dtype=np.intp)
    settings = _SELECTIVE_SCAN if is_large_and_smooth(model) else THOROUGH_SCAN
    while fits.size:
        with np.errstate(all="ignore"):
            dips = find_dips(model, data, best.theta, fits, settings)
        floating = np.isnan(held[dips.parameter, dips.fit])
        dips = dips.select(floating)
        fits = _try_starts(model, y, held, best, dips.fit, dips.starts(best.theta))
        moved = np.union1d(moved, fits)
    return moved


def _try_starts(
    model: Likelihood, y: Floats, held: Floats, best: Minimum, owner: Ints, start: Floats
) -> Ints:
    """Refit the columns `owner` of `best` from further starts; returns those that improved."""
    if not owner.size:
        return owner
    rough = nearest_fits(model, y, held[:, owner], start, rough=True)
    lower = np.flatnonzero(rough.nll < best.nll[owner] - SAME_MINIMUM)
    found = nearest_fits(model, y, held[:, owner[lower]], rough.theta[:, lower])
    return keep_better(model, best, owner[lower], found, margin=SAME_MINIMUM)


def _with_fixed(model: Likelihood, held: Floats) -> Likelihood:
    """The model with the nuisance parameters of one column of `held` fixed."""
    pars = model.pars
    fixed = ~np.isnan(held) & pars.nuisance
    # Their constraints stay, so that -ln L can be compared with the model's own.
    other = copy.copy(model)
    other.pars = replace(
        pars,
        init=np.where(fixed, held, pars.init),
        lower=np.where(fixed, held, pars.lower),
        upper=np.where(fixed, held, pars.upper),
    )
    other.interpolated = model.interpolated & ~fixed
    other.extreme = model.extreme and bool(other.interpolated.any())
    other.breaks = {i: kinks for i, kinks in model.breaks.items() if not fixed[i]}
    return other
