"""Local fits: from a start to the nearest minimum, over bounds and kinks.

Cheap structured steps come first; exact ones take over the fits that these leave unconverged, and
polish reported ones. Where pyhf's interpolation has kinks, each descent keeps to one smooth piece,
in which Newton's method is valid, and a fit that rests on a kink is tried in the next piece.
"""

import math

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit._descent import Minimum, descend
from countsig_hep.fit._iteration import Problem, Schedule
from countsig_hep.fit._steps import exact_step, structured_step
from countsig_hep.fit._tolerances import (
    FINAL_PSEUDO_COUNT,
    KINK_MARGIN,
    LOWER_BY,
    ROUGH_TOLERANCE,
    SEARCH_TOLERANCE,
    TOY_TOLERANCE,
)
from countsig_hep.likelihood import Likelihood, one_thread

# In place of a value of the POI: it is fitted.
FREE = np.nan

# An ordinary fit.
_SEARCH = Schedule(
    step=structured_step,
    tolerance=SEARCH_TOLERANCE,
    iterations=30,
    first_pseudo_count=0.05,
    last_pseudo_count=1e-7,
    fisher_iterations=2,
    secant=True,
)
# One of many starts, of which only the lowest will matter.
_ROUGH = _SEARCH._replace(
    tolerance=ROUGH_TOLERANCE,
    iterations=48,
    last_pseudo_count=ROUGH_TOLERANCE / 20,
    least_gain=5e-3,
)
# A fit with approximate rates. The exact model will check its last step.
_TOYS = _ROUGH._replace(tolerance=TOY_TOLERANCE, iterations=96, take_last_step=True)
# A fit that the structured steps have left unconverged.
_RESCUE = _SEARCH._replace(
    step=exact_step,
    iterations=40,
    first_pseudo_count=1e-3,
    fisher_iterations=0,
    secant=False,
    land_on_bounds=True,
)
_RESCUE_ROUNDS = 25
# The pseudo-counts at which a fit that creeps along an empty bin's rate of 0 converges in turn.
_BARRIER_PATH = (1.0, 0.1, 0.01, 1e-3)
# The last digits of a reported fit.
_POLISH = Schedule(
    step=exact_step,
    tolerance=1e-11,
    iterations=40,
    first_pseudo_count=_SEARCH.last_pseudo_count,
    last_pseudo_count=FINAL_PSEUDO_COUNT,
    take_last_step=True,
    land_on_bounds=True,
)
# A fit that gains less than this in a whole round of exact steps is at the bottom of a valley
# with no lowest point, as when the POI grows without end while a nuisance shrinks the signal.
_LEAST_RESCUE_GAIN = 1e-3
# A converged fit that gains more than this from an unfinished polish was not at its minimum.
_MOST_POLISH_GAIN = 10 * _LEAST_RESCUE_GAIN
# The rates of so many points fit in the processor's cache.
_CACHED_COLUMNS = 128


def fits_roughly(model: Likelihood) -> bool:
    """Whether it pays to end fits early.

    Without curved parameters the last digits cost one step. On the kinks of clipping, slow
    progress does not show that a minimum is near.
    """
    return bool(model.curved.any()) and not model.kinked_by_clipping


@one_thread()
def local_fit(
    model: Likelihood,
    y: Floats,
    start: Floats,
    poi: Floats,
    poi_floor: float = -np.inf,
    *,
    rivals: int = 1,
    rough: float | None = None,
) -> Minimum:
    """The minimum nearest to each column of `start`, for the same column of `y`.

    Each entry of `poi` is the value at which that fit holds the POI, or FREE. A free POI stays
    above `poi_floor`. Each run of `rivals` columns holds starts of the same fit.

    A `rough` fit is one of many: it may end at that decrement, and if it is slow it is left
    unconverged, for `finish` to take up should it matter.
    """
    # Rivals stay in one batch.
    size = rivals * max(model.batch_size // rivals, 1)
    if poi.size > 2 * size:
        batches = []
        for first in range(0, poi.size, size):
            part = slice(first, first + size)
            found = local_fit(
                model, y[:, part], start[:, part], poi[part], poi_floor, rivals=rivals, rough=rough
            )
            batches.append(found)
        return Minimum.join(batches)

    schedule = _choose_schedule(model, y, rough)
    with np.errstate(all="ignore"):
        problem = _problem(model, y, poi, poi_floor)
        if not model.breaks:
            return _fit_in_piece(model, problem, start, schedule, rivals)
        # No start is given up, as one that is behind in one smooth piece may win in the next.
        found = _fit_in_piece(model, problem, start, schedule)
        _cross_kinks(model, problem, found, schedule)
    return found


@one_thread()
def polish(
    model: Likelihood, y: Floats, found: Minimum, poi: Floats, poi_floor: float = -np.inf
) -> Minimum:
    """The local fits `found`, finished to rounding error."""
    with np.errstate(all="ignore"):
        problem = _narrowed_to_piece(model, _problem(model, y, poi, poi_floor), found.theta)
        polished = descend(model, problem, found.theta, _POLISH)
    nll = np.where(np.isinf(polished.nll), found.nll, polished.nll)
    # Stalling on a kink is harmless; running out of steps while still descending is not.
    stayed_converged = found.converged & (nll > found.nll - _MOST_POLISH_GAIN)
    return Minimum(polished.theta, nll, polished.converged | stayed_converged)


@one_thread()
def finish(model: Likelihood, y: Floats, found: Minimum, poi: Floats, poi_floor: float) -> None:
    """Continue, in place, the rough fits that were left unconverged."""
    if not fits_roughly(model) or found.converged.all():
        return
    with np.errstate(all="ignore"):
        problem = _narrowed_to_piece(model, _problem(model, y, poi, poi_floor), found.theta)
        _rescue(model, problem, found, _ROUGH)


def descend_roughly(model: Likelihood, problem: Problem, start: Floats) -> Minimum:
    """One descent within the problem's own bounds, which only shows how low each minimum lies."""
    return descend(model, problem, problem.clip(start), _ROUGH)


def feasible_nll(model: Likelihood, y: Floats, theta: Floats) -> Floats:
    """-ln L, or infinity where a rate is negative."""
    parts = np.array_split(theta, math.ceil(theta.shape[1] / _CACHED_COLUMNS), axis=1)
    means = np.concatenate([model.means(part) for part in parts], axis=1)
    feasible = (means[: model.counts] >= 0).all(axis=0)
    return np.where(feasible, model.nll(y, means), np.inf)


def _choose_schedule(model: Likelihood, y: Floats, rough: float | None) -> Schedule:
    if model.is_approximate:
        return _TOYS
    # Without an empty bin, no rate is near enough to 0 for an unchecked step to cross it.
    no_empty_bin = bool((y[: model.counts] >= 1).all())
    if rough and fits_roughly(model):
        return _ROUGH._replace(tolerance=rough, take_last_step=no_empty_bin)
    return _SEARCH._replace(take_last_step=no_empty_bin)


def _problem(model: Likelihood, y: Floats, poi: Floats, poi_floor: float) -> Problem:
    """The data with the model's bounds. A POI is held by closing its bounds on its value."""
    pars = model.pars
    is_free = np.isnan(poi)
    lowest_poi = np.where(is_free, max(pars.lower[pars.poi], poi_floor), poi)
    highest_poi = np.where(is_free, np.inf, poi)
    lower = model.with_poi(pars.lower[:, None], lowest_poi)
    upper = model.with_poi(pars.upper[:, None], highest_poi)
    return Problem(y, lower, upper)


def _narrowed_to_piece(model: Likelihood, problem: Problem, theta: Floats) -> Problem:
    """The problem, with its bounds narrowed to the smooth piece that holds `theta`."""
    if not model.breaks:
        return problem
    lower = problem.lower.copy()
    upper = problem.upper.copy()
    for i, kinks in model.breaks.items():
        edges = np.array([-np.inf, *kinks, np.inf])
        piece = np.searchsorted(kinks, theta[i], side="right")
        lower[i] = np.clip(edges[piece] + KINK_MARGIN, lower[i], upper[i])
        upper[i] = np.clip(edges[piece + 1] - KINK_MARGIN, lower[i], upper[i])
    return Problem(problem.y, lower, upper)


def _fit_in_piece(
    model: Likelihood, problem: Problem, start: Floats, schedule: Schedule, rivals: int = 1
) -> Minimum:
    """The minimum within the smooth piece of each start."""
    start = np.clip(start, problem.lower, problem.upper)
    problem = _narrowed_to_piece(model, problem, start)
    found = descend(model, problem, problem.clip(start), schedule, rivals)
    # A rough fit may stay unconverged, unless it has to reach a kink.
    if not schedule.least_gain or model.breaks:
        _rescue(model, problem, found, schedule)
    return found


def _cross_kinks(model: Likelihood, problem: Problem, best: Minimum, schedule: Schedule) -> None:
    """Move the fits that rest on a kink into the next piece, for as long as that lowers them."""
    fits = np.arange(best.nll.size)
    while True:
        across = _across_kinks(model, best.theta[:, fits])
        on_kink = (across != best.theta[:, fits]).any(axis=0)
        fits = fits[on_kink]
        if not fits.size:
            return
        beyond = _fit_in_piece(model, problem.select(fits), across[:, on_kink], schedule)
        gained = beyond.converged & (beyond.nll < best.nll[fits] - LOWER_BY)
        fits = fits[gained]
        best.put(fits, beyond.take(gained))


def _across_kinks(model: Likelihood, theta: Floats) -> Floats:
    """`theta`, with each parameter that rests on a kink mirrored to its other side."""
    across = theta.copy()
    for i, kinks in model.breaks.items():
        for kink in kinks:
            resting = np.abs(theta[i] - kink) < 2 * KINK_MARGIN
            across[i, resting] = 2 * kink - theta[i, resting]
    return across


def _rescue(model: Likelihood, problem: Problem, found: Minimum, schedule: Schedule) -> None:
    """Take exact steps, in place, for the fits that the structured ones left unconverged."""
    rescue = _RESCUE._replace(tolerance=schedule.tolerance, least_gain=schedule.least_gain)
    for attempt in range(_RESCUE_ROUNDS):
        slow = found.unfinished()
        if not slow.size:
            break
        before = found.take(slow)
        after = descend(model, problem.select(slow), before.theta, rescue)
        if attempt == 0:
            _follow_barrier_path(model, problem.select(slow), after, rescue)
        in_valley = np.abs(before.nll - after.nll) < _LEAST_RESCUE_GAIN
        after.converged[in_valley] = True
        found.put(slow, after)


def _follow_barrier_path(
    model: Likelihood, problem: Problem, found: Minimum, rescue: Schedule
) -> None:
    """Refit, in place, the unfinished fits with an empty bin, keeping clear of its rate of 0.

    Where that wall is curved, as for a product of free factors, a fit that meets it early can take
    only tiny steps along it. A large pseudo-count holds the fit away until it is near the minimum.
    """
    slow = found.unfinished()
    slow = slow[(problem.y[: model.counts, slow] == 0).any(axis=0)]
    if not slow.size:
        return
    problem = problem.select(slow)
    theta = found.theta[:, slow]
    for count in _BARRIER_PATH:
        stage = rescue._replace(
            tolerance=count / 10, first_pseudo_count=count, last_pseudo_count=count, least_gain=0.0
        )
        theta = descend(model, problem, theta, stage).theta
    refits = descend(model, problem, theta, rescue)
    lower = refits.nll < found.nll[slow]
    found.put(slow[lower], refits.take(lower))
