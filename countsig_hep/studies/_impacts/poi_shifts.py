"""How far the fitted POI moves when one nuisance parameter is held away from its fitted value.

    shift = fitted POI with the parameter held at (value +- width) - fitted POI

The width is the constraint's (pre-fit) or the fit's error (post-fit), as in cabinetry's ranking.
Every shift is a full refit; the covariance only says where that refit starts.

A bounded factor that is degenerate with the POI has no error. Its post-fit shifts take it to its
two bounds, and it is held for all other numbers, which would otherwise be arbitrary.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, FitError, Floats, InputError, Ints, Note, listing
from countsig_hep.fit import (
    FREE,
    Covariance,
    FitPair,
    Minimum,
    covariance,
    fit_notes,
    held_fits,
    lower_minimum,
    precise_fit,
    widened_bound_notes,
)
from countsig_hep.likelihood import NOTHING, Likelihood, constraints_of
from countsig_hep.studies._impacts.batches import Batches
from countsig_hep.studies._impacts.second_minima import second_minima

SHIFTS = ("prefit_up", "prefit_down", "postfit_up", "postfit_down")
# In units of the POI's error: the least shift that has a side, and the least jump of a refit.
_LEAST_SHIFT = 0.01
_LEAST_JUMP = 0.05
# A shift below this share of the opposite one leaves the impact one-sided.
_NO_SIDE = 0.05
# A Poisson constraint has no likelihood at 0 itself. This is pyhf's own bound for it.
_ABOVE_BOUND = 1e-10
# How often the free fit is made again, because a refit has found a lower minimum.
_ATTEMPTS = 4


@dataclass(frozen=True)
class PoiShifts:
    """The last axis of each array runs over all parameters of the model."""

    fit: FitPair  # the free fit, as the test of its own POI
    value: Floats
    error: Floats
    shift: Floats  # [one of SHIFTS, parameter]; NaN if it has no width, or failed
    failed: Bools  # the same shape
    at_bound: Bools
    one_sided: Bools
    second_minimum: Bools
    degenerate: Bools  # with the POI, and so held for the errors
    from_hessian: bool  # whether the errors are
    notes: list[Note]


class _Refits(NamedTuple):
    """What is kept of some refits; each array is [fit]."""

    poi: Floats  # NaN if it failed
    nearest_poi: Floats  # in the minimum that is nearest to its start; NaN if that fit failed
    physical: Bools
    lower: Minimum  # the refit that is better than the free fit, if there is one


def poi_shifts(batches: Batches, y: Floats, truth: Floats | None) -> PoiShifts:
    """`truth` is given if `y` is its Asimov data, which it fits exactly."""
    model = batches.model
    lower_start = None
    for _ in range(_ATTEMPTS):
        if truth is None:
            best, (on_minima,) = precise_fit(model, y, np.array([FREE]), lower_start)
        else:
            best = Minimum(truth, np.zeros(1), np.ones(1, dtype=bool))
            on_minima = ()
        shifts, lower = _shifts_from(batches, y, best)
        lower_start = lower.theta
        if not lower.nll.size:
            shifts.notes.extend(fit_notes(replace(shifts.fit, notes=on_minima)))
            shifts.notes.extend(widened_bound_notes(model, best.theta))
            return shifts
    raise FitError(
        "the free fit has no stable minimum: refits with one parameter held keep finding lower "
        "ones. The likely cause is many large one-sided variations"
    )


def _shifts_from(batches: Batches, y: Floats, best: Minimum) -> tuple[PoiShifts, Minimum]:
    """The shifts from the fit `best`, and the refit that is better than it, if there is one."""
    model = batches.model
    pars = model.pars
    poi = pars.poi
    spread, degenerate = _covariance_with_poi(model, y, best)
    value = best.theta[:, 0]
    error = spread.errors
    width = constraints_of(model, y)[1]

    # Each refit has a `kind`, which is its place in SHIFTS, and holds one `parameter`.
    moves = np.array([width, -width, error, -error]) * pars.nuisance
    moves[2:, degenerate] = np.array([pars.upper - value, pars.lower - value])[:, degenerate]
    parameter, kind = np.nonzero(np.abs(moves.T) > 0)
    wanted = value[parameter] + moves[kind, parameter]
    lowest = pars.lower + _ABOVE_BOUND * (width > 0)
    target = np.clip(wanted, lowest[parameter], pars.upper[parameter])

    refit = partial(_refit, model, y, best, spread, degenerate, parameter, target)
    parts = batches.run(refit, parameter.size)
    refitted_poi = np.concatenate([part.poi for part in parts])
    nearest_poi = np.concatenate([part.nearest_poi for part in parts])
    physical = np.concatenate([part.physical for part in parts])
    converged = ~np.isnan(refitted_poi)

    shift = np.full(moves.shape, np.nan)
    # One that rests on a bound already has no refit there.
    shift[2:, degenerate] = 0.0
    shift[kind, parameter] = refitted_poi - value[poi]
    failed = np.zeros(moves.shape, dtype=bool)
    failed[kind, parameter] = ~converged
    # A refit has jumped if its lowest minimum is not the one nearest to its start.
    jumped = np.abs(refitted_poi - nearest_poi) > _LEAST_JUMP * error[poi]
    with_second_minimum, lower = second_minima(batches, y, best)

    def among(indices: Ints) -> Bools:
        return np.isin(np.arange(value.size), indices)

    unphysical = among(parameter[converged & ~physical])
    shifts = PoiShifts(
        fit=FitPair(model, y, float(value[poi]), tested=best, free=best),
        value=value,
        error=np.where(spread.poi_at_edge & ~pars.nuisance, np.nan, error),
        shift=shift,
        failed=failed,
        at_bound=among(parameter[target != wanted]) | degenerate,
        one_sided=_one_sided(shift, _LEAST_SHIFT * error[poi]) & ~degenerate,
        second_minimum=among(with_second_minimum) | among(parameter[jumped]),
        degenerate=degenerate,
        from_hessian=spread.from_hessian,
        notes=_doubts(model, spread, degenerate, unphysical),
    )
    candidates = Minimum.join([*(part.lower for part in parts), lower])
    return shifts, lower_minimum(model, best, candidates)


def _refit(
    model: Likelihood,
    y: Floats,
    best: Minimum,
    spread: Covariance,
    degenerate: Bools,
    parameters: Ints,
    targets: Floats,
    part: slice,
) -> _Refits:
    """A `part` of the refits, each of which holds one of the `parameters` at its target."""
    parameter = parameters[part]
    target = targets[part]
    held = np.full((degenerate.size, parameter.size), FREE)
    held[degenerate] = best.theta[degenerate]
    held[parameter, np.arange(parameter.size)] = target
    start = best.theta + spread.slopes(parameter) * (target - best.theta[parameter, 0])
    along_flat = degenerate[parameter]
    if along_flat.any():
        start[:, along_flat] = _made_up_by_poi(model, best, held[:, along_flat])

    def poi_of(found: Minimum) -> Floats:
        return np.where(found.converged, found.theta[model.pars.poi], np.nan)

    fits = held_fits(model, y, held, start, spread=spread)
    lower = lower_minimum(model, best, fits.best)
    return _Refits(poi_of(fits.best), poi_of(fits.nearest), fits.physical, lower)


def _covariance_with_poi(model: Likelihood, y: Floats, best: Minimum) -> tuple[Covariance, Bools]:
    """A covariance in which the POI has an error, and the bounded factors that it holds for that.

    They are held one by one, so that each takes away a flat direction and nothing else.
    """
    pars = model.pars
    bounded = pars.nuisance & model.acting & np.isfinite(pars.upper - pars.lower)
    held = np.zeros_like(bounded)
    spread = covariance(model, y, best.theta)
    undetermined = spread.undetermined
    while spread.undetermined[pars.poi]:
        candidates = spread.undetermined & bounded & ~held
        if not candidates.any():
            raise InputError(
                f"the data do not determine '{pars.names[pars.poi]}', so nothing has an impact on "
                f"it; undetermined are {listing(pars.named(undetermined))}. Fix or constrain one"
            )
        held[candidates.argmax()] = True
        spread = covariance(model, y, best.theta, held)
    return spread, held


def _made_up_by_poi(model: Likelihood, best: Minimum, held: Floats) -> Floats:
    """Starts with the `held` values, and the POI that best restores the rates of the fit."""
    start = np.where(np.isnan(held), best.theta, held)
    poi = start[model.pars.poi]
    rates = model.rates(start)
    slopes = model.rates(model.with_poi(start, poi + 1)) - rates
    lost = model.rates(best.theta) - rates
    change = (slopes * lost).sum(axis=0) / np.maximum((slopes**2).sum(axis=0), NOTHING)
    return model.with_poi(start, poi + change)


def _one_sided(shift: Floats, least: float) -> Bools:
    """Where the POI moves one way only, in the pre-fit or in the post-fit pair of shifts."""
    up = shift[0::2]
    down = shift[1::2]
    larger = np.maximum(np.abs(up), np.abs(down))
    # The product is the larger shift times the smaller, and negative if they are opposite.
    one_way = up * down > -_NO_SIDE * larger**2
    return np.asarray((one_way & (larger > least)).any(axis=0))


def _doubts(
    model: Likelihood, spread: Covariance, degenerate: Bools, unphysical: Bools
) -> list[Note]:
    pars = model.pars
    notes = []
    if degenerate.any():
        text = (
            f"The data cannot tell '{pars.names[pars.poi]}' from "
            f"{listing(pars.named(degenerate))}, so its fitted value is one of many. The post-fit "
            f"impacts of such a parameter take it to its bounds. It is held for the other shifts "
            f"and errors, so the POI's error leaves it out."
        )
        notes.append(Note("poi_degenerate", text))
    if spread.poi_at_edge:
        text = (
            f"The fitted '{pars.names[pars.poi]}' is as low as the model allows, as when a signal "
            f"bin is empty. So it has no error, and its shifts only show how that edge moves. The "
            f"impacts of a blind run (--blind) do not have this problem."
        )
        notes.append(Note("impacts_poi_at_edge", text))
    undetermined = spread.undetermined & ~degenerate
    if undetermined.any():
        text = (
            f"The data do not determine {listing(pars.named(undetermined))}. Such a "
            f"parameter has no error and no post-fit impact; fix or constrain it."
        )
        notes.append(Note("impacts_undetermined", text))
    if not spread.from_hessian:
        text = (
            "The likelihood is flat or kinked in some direction at its minimum. So the errors, by "
            "which the post-fit impacts move each parameter, come from its expected curvature."
        )
        notes.append(Note("impacts_expected_errors", text))
    if unphysical.any():
        text = (
            f"A sample has a negative yield in a refit for {listing(pars.named(unphysical))}. "
            f"Build the model with pyhf's clip_sample_data=0.0 to forbid negative yields."
        )
        notes.append(Note("impacts_unphysical_refit", text))
    return notes
