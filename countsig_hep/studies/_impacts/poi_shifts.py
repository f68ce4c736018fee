"""How far the fitted POI moves when one nuisance parameter is held away from its fitted value.

    shift = fitted POI with the parameter held at (value +- width) - fitted POI

The width is the constraint's (pre-fit) or the fit's error (post-fit), as in cabinetry's ranking.
Every shift is a full refit; the covariance only says where that refit starts.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from countsig_hep.core import Bools, FitError, Floats, InputError, Ints, Note, listing
from countsig_hep.fit import (
    FREE,
    Covariance,
    Minimum,
    covariance,
    held_fits,
    lower_minimum,
    nearest_fits,
    precise_fit,
    signal_is_flipped,
    widened_bound_notes,
)
from countsig_hep.likelihood import Likelihood
from countsig_hep.studies._impacts.batches import Batches

SHIFTS = ("prefit_up", "prefit_down", "postfit_up", "postfit_down")
# A second minimum counts if it is within two sigma of the best in -ln L, and this many pre-fit
# widths away from it.
_MOST_NLL_ABOVE = 2.0
_LEAST_DISTANCE = 0.1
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

    value: Floats
    error: Floats
    shift: Floats  # [one of SHIFTS, parameter]; NaN if it has no width, or failed
    failed: Bools  # the same shape
    at_bound: Bools
    one_sided: Bools
    second_minimum: Bools
    notes: list[Note]


def poi_shifts(batches: Batches, y: Floats, truth: Floats | None) -> PoiShifts:
    """`truth` is given if `y` is its Asimov data, which it fits exactly."""
    model = batches.model
    lower_start = None
    for _ in range(_ATTEMPTS):
        if truth is None:
            best, (fit_notes,) = precise_fit(model, y, np.array([FREE]), lower_start)
        else:
            best = Minimum(truth, np.zeros(1), np.ones(1, dtype=bool))
            fit_notes = ()
        shifts, refits = _shifts_from(batches, y, best)
        lower_start = lower_minimum(model, best, refits)
        if lower_start is None:
            shifts.notes.extend(fit_notes)
            shifts.notes.extend(widened_bound_notes(model, best.theta))
            return shifts
    raise FitError(
        "the free fit has no stable minimum: refits with one parameter held keep finding lower "
        "ones. The likely cause is many large one-sided variations"
    )


def _shifts_from(batches: Batches, y: Floats, best: Minimum) -> tuple[PoiShifts, Minimum]:
    """The shifts from the fit `best`, and all the refits that were made."""
    model = batches.model
    pars = model.pars
    poi = pars.poi
    spread = covariance(model, y, best.theta)
    if spread.undetermined[poi]:
        raise InputError(
            f"the data do not determine '{pars.names[poi]}', so nothing has an impact on it; "
            f"undetermined are {listing(pars.named(spread.undetermined))}. Fix or constrain one"
        )
    value = best.theta[:, 0]
    error = spread.errors

    # Each refit has a `kind`, which is its place in SHIFTS, and holds one `parameter`.
    moves = np.array([model.width, -model.width, error, -error]) * pars.nuisance
    kind, parameter = np.nonzero(np.abs(moves) > 0)
    wanted = value[parameter] + moves[kind, parameter]
    lowest = pars.lower + _ABOVE_BOUND * (model.width > 0)
    target = np.clip(wanted, lowest[parameter], pars.upper[parameter])

    held = np.full((value.size, parameter.size), FREE)
    held[parameter, np.arange(parameter.size)] = target
    slopes = spread.matrix[:, parameter] / spread.matrix[parameter, parameter]
    start = best.theta + slopes * (target - value[parameter])
    parts = batches.run(partial(held_fits, y=y), held, start)
    refits = Minimum.join([part.best for part in parts])
    nearest = Minimum.join([part.nearest for part in parts])
    physical = np.concatenate([part.physical for part in parts])

    shift = np.full(moves.shape, np.nan)
    shift[kind, parameter] = np.where(refits.converged, refits.theta[poi] - value[poi], np.nan)
    failed = np.zeros(moves.shape, dtype=bool)
    failed[kind, parameter] = ~refits.converged
    # A refit has jumped if its lowest minimum is not the one nearest to its start.
    jump = np.abs(refits.theta[poi] - nearest.theta[poi])
    jumped = refits.converged & nearest.converged & (jump > _LEAST_JUMP * error[poi])
    with_second_minimum, searches = _second_minima(batches, y, best)

    def among(indices: Ints) -> Bools:
        return np.isin(np.arange(value.size), indices)

    shifts = PoiShifts(
        value=value,
        error=np.where(spread.poi_at_edge & ~pars.nuisance, np.nan, error),
        shift=shift,
        failed=failed,
        at_bound=among(parameter[target != wanted]),
        one_sided=_one_sided(shift, _LEAST_SHIFT * error[poi]),
        second_minimum=among(with_second_minimum) | among(parameter[jumped]),
        notes=_doubts(model, best, spread, among(parameter[refits.converged & ~physical])),
    )
    return shifts, Minimum.join([refits, searches])


def _one_sided(shift: Floats, least: float) -> Bools:
    """Where the POI moves one way only, in the pre-fit or in the post-fit pair of shifts."""
    up = shift[0::2]
    down = shift[1::2]
    larger = np.maximum(np.abs(up), np.abs(down))
    # The product is the larger shift times the smaller, and negative if they are opposite.
    one_way = up * down > -_NO_SIDE * larger**2
    return np.asarray((one_way & (larger > least)).any(axis=0))


def _second_minima(batches: Batches, y: Floats, best: Minimum) -> tuple[Ints, Minimum]:
    """The parameters along which there is a second minimum, and the fits that looked for one.

    A one-sided variation is alike on both sides of its nominal value, so each side gets a start.
    """
    model = batches.model
    parameter = np.flatnonzero(model.interpolated).repeat(2)
    column = np.arange(parameter.size)
    side = (-1) ** column
    width = model.width[parameter]
    value = best.theta[parameter, 0]
    nominal = model.centre(y[:, None])[parameter, 0]
    start = best.theta.repeat(parameter.size, axis=1)
    start[parameter, column] = nominal + side * np.maximum(np.abs(value - nominal), width)
    found = Minimum.join(batches.run(partial(nearest_fits, y=y), np.full(start.shape, FREE), start))
    elsewhere = np.abs(found.theta[parameter, column] - value) > _LEAST_DISTANCE * width
    nearly_as_good = found.nll < best.nll + _MOST_NLL_ABOVE
    return parameter[found.converged & elsewhere & nearly_as_good], found


def _doubts(model: Likelihood, best: Minimum, spread: Covariance, unphysical: Bools) -> list[Note]:
    pars = model.pars
    notes = []
    if spread.poi_at_edge:
        text = (
            f"The fitted '{pars.names[pars.poi]}' is as low as the model allows, as when a signal "
            f"bin is empty. So it has no error, and its shifts only show how that edge moves. The "
            f"impacts of a blind run (--blind) do not have this problem."
        )
        notes.append(Note("impacts_poi_at_edge", text))
    if signal_is_flipped(model, best.theta)[0]:
        text = (
            "The fit pulls the signal's uncertainties until its yield changes sign, so the signs "
            "of the POI and of its shifts mislead. Check the signal's systematics."
        )
        notes.append(Note("signal_flipped", text))
    if spread.undetermined.any():
        text = (
            f"The data do not determine {listing(pars.named(spread.undetermined))}. Such a "
            f"parameter has no error and no post-fit impact; fix or constrain it."
        )
        notes.append(Note("impacts_undetermined", text))
    if not spread.from_hessian:
        text = (
            "The likelihood is not curved in every direction at its minimum, so the errors, by "
            "which the post-fit impacts move each parameter, come from the expected information."
        )
        notes.append(Note("impacts_expected_errors", text))
    if unphysical.any():
        text = (
            f"A sample has a negative yield in a refit for {listing(pars.named(unphysical))}. "
            f"Build the model with pyhf's clip_sample_data=0.0 to forbid negative yields."
        )
        notes.append(Note("impacts_unphysical_refit", text))
    return notes
