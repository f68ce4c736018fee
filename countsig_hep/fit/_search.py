"""Looking for the lowest physical minimum: thoroughly for data, and quickly for toys.

The likelihood ratio needs global minima, and asymmetric variations make several local ones.
`best_fit` takes the lowest of many starts, and `quick_fit` has one; both then scan for other minima
nearby. Neither proves a minimum to be global. In a model `for_toys`, both search with approximate
rates, and return the exact -ln L.
"""

import logging
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats, Ints
from countsig_hep.fit._descent import Minimum
from countsig_hep.fit._local import FREE, feasible_nll, finish, local_fit
from countsig_hep.fit._other_minima import (
    QUICK_SCAN,
    THOROUGH_SCAN,
    move_to_lower_minima,
    starts_along_poi,
)
from countsig_hep.fit._physical import keep_better, signal_is_flipped
from countsig_hep.fit._starts import lifted, off_saddle, revived_signal, search_starts
from countsig_hep.fit._tolerances import LOWER_BY, ROUGH_TOLERANCE, SAME_MINIMUM, TOY_TOLERANCE
from countsig_hep.likelihood import Likelihood, one_thread

_log = logging.getLogger(__name__)

# A fit whose exact -ln L is further than this from the approximate one is refitted exactly.
_MOST_MISMATCH = 0.005
# An infeasible start retreats by these shares of the way to the initial values, one by one.
_RETREATS = (0.03, 1.0)


class Search(NamedTuple):
    best: Minimum
    lowest: Minimum  # the lowest that was seen, physical or not


@one_thread()
def best_fit(
    model: Likelihood,
    y: Floats,
    poi: Floats,
    hints: Floats | None = None,
    poi_floor: float = -np.inf,
) -> Search:
    """The best minimum for each column of `y` and entry of `poi`, from several starts.

    `hints` [parameter, fit, hint] are further starts.
    """
    if model.rates.watched_corners and model.for_toys is not model:
        # The wide corners of the approximate rates save most steps of the many starts.
        best, lowest = best_fit(model.for_toys, y, poi, hints, poi_floor)
        exact = local_fit(model, y, best.theta, poi, poi_floor)
        keep_better(model, best, np.arange(poi.size), exact, margin=0.0)
        return Search(best, lowest)

    cheap = model.approximate or model
    best, lowest = _fit_from_all_starts(model, y, poi, hints, poi_floor)
    initial = model.pars.init[:, None]
    blocked, refits = _refit_blocked(cheap, y, best, initial, poi, ROUGH_TOLERANCE, lift_in=model)
    if blocked.size:
        keep_better(cheap, best, blocked, refits, margin=0.0)
    _search_poi(cheap, y, best, poi, poi_floor)
    move_to_lower_minima(cheap, y, best, poi, poi_floor, THOROUGH_SCAN)
    _finish_in_exact_model(model, y, best, poi, poi_floor)
    return Search(best, lowest)


@one_thread()
def quick_fit(
    model: Likelihood, y: Floats, start: Floats, poi: Floats, poi_floor: float = -np.inf
) -> Minimum:
    """One start for each column, and a scan for other minima; -ln L is the exact model's."""
    cheap = model.approximate or model
    best = _fit_from_near(cheap, y, off_saddle(model, start), poi, poi_floor)
    _search_poi(cheap, y, best, poi, poi_floor)
    _refit_flipped_signal(cheap, y, best, poi, poi_floor)
    _refit_vanished_signal(model, y, best, start, poi, poi_floor)
    move_to_lower_minima(cheap, y, best, poi, poi_floor, QUICK_SCAN)
    _finish_in_exact_model(model, y, best, poi, poi_floor)
    return best


def keep_below(
    model: Likelihood, y: Floats, free: Minimum, tested: Minimum, poi_floor: float = -np.inf
) -> None:
    """Refit, in place, each free fit that lies above its tested one, which found a better basin."""
    higher = np.flatnonzero(free.nll > tested.nll + LOWER_BY)
    if not higher.size:
        return
    poi = np.full(higher.size, FREE)
    start = tested.theta[:, higher]
    refits = local_fit(model, y[:, higher], start, poi, poi_floor, rough=ROUGH_TOLERANCE)
    finish(model, y[:, higher], refits, poi, poi_floor)
    improved = refits.nll < free.nll[higher]
    free.put(higher[improved], refits.take(improved))


def _fit_from_all_starts(
    model: Likelihood, y: Floats, poi: Floats, hints: Floats | None, poi_floor: float
) -> Search:
    """Rough fits from the model's own starts and from the hints, all in one batch."""
    cheap = model.approximate or model
    fits = np.arange(poi.size)
    starts = np.repeat(search_starts(model)[:, None], poi.size, axis=1)  # [parameter, fit, start]
    own_starts = starts.shape[2]
    if hints is not None:
        starts = np.concatenate([starts, hints], axis=2)
    per_fit = starts.shape[2]
    _log.debug("%d starts for each of %d fits", per_fit, poi.size)

    # One column for each start, and the fit that it belongs to.
    columns = starts.reshape(len(starts), -1)
    owner = fits.repeat(per_fit)
    # With extreme variations the starts that lead may well be unphysical, so none is given up.
    rivals = 1 if model.extreme else per_fit
    found = local_fit(
        cheap, y[:, owner], columns, poi[owner], poi_floor, rivals=rivals, rough=ROUGH_TOLERANCE
    )
    lowest_start = found.nll.reshape(-1, per_fit).argmin(axis=1)
    lowest = found.take(per_fit * fits + lowest_start)

    # Of mirrored minima, a hint's own wins, so that a path along the POI keeps to one.
    is_hint = np.arange(owner.size) % per_fit >= own_starts
    best = Minimum.not_found(np.repeat(model.pars.init[:, None], poi.size, axis=1))
    keep_better(cheap, best, owner, found, margin=np.where(is_hint, 0.0, ROUGH_TOLERANCE))
    return Search(best, lowest)


def _fit_from_near(
    model: Likelihood, y: Floats, start: Floats, poi: Floats, poi_floor: float
) -> Minimum:
    """A local fit. A start with a negative rate retreats to the initial values, or is lifted."""
    found = local_fit(model, y, start, poi, poi_floor, rough=TOY_TOLERANCE)
    for share in _RETREATS:
        lost = np.flatnonzero(np.isinf(found.nll))
        if not lost.size:
            return found
        nearer = start[:, lost] + share * (model.pars.init[:, None] - start[:, lost])
        refits = local_fit(model, y[:, lost], nearer, poi[lost], poi_floor, rough=TOY_TOLERANCE)
        found.put(lost, refits)
    blocked, refits = _refit_blocked(model, y, found, start, poi, TOY_TOLERANCE, lift_in=model)
    found.put(blocked, refits)
    return found


def _refit_blocked(
    model: Likelihood,
    y: Floats,
    found: Minimum,
    start: Floats,
    poi: Floats,
    tolerance: float,
    *,
    lift_in: Likelihood,
) -> tuple[Ints, Minimum]:
    """The fits that are infeasible at a POI held away from 0, and their refits.

    The signal may make a rate negative there, so `start` is first lifted in the model `lift_in`.
    It has a column for each fit, or one for all.
    """
    blocked = np.flatnonzero(np.isinf(found.nll) & (np.abs(poi) > 0))
    if not blocked.size:
        return blocked, found.take(slice(0))
    if start.shape[1] > 1:
        start = start[:, blocked]
    with np.errstate(all="ignore"):
        start = lifted(lift_in, model.with_poi(start, poi[blocked]))
    return blocked, local_fit(model, y[:, blocked], start, poi[blocked], rough=tolerance)


def _search_poi(model: Likelihood, y: Floats, best: Minimum, poi: Floats, poi_floor: float) -> None:
    """Refit the free fits from other minima along the POI, if that is no plain factor."""
    free = np.flatnonzero(np.isnan(poi))
    if model.poi_is_factor or not free.size:
        return
    column, start = starts_along_poi(model, y[:, free], best.theta[:, free], poi_floor)
    if column.size:
        owner = free[column]
        found = local_fit(model, y[:, owner], start, poi[owner], poi_floor, rough=ROUGH_TOLERANCE)
        margin = SAME_MINIMUM if model.is_approximate else ROUGH_TOLERANCE
        keep_better(model, best, owner, found, margin)


def _refit_flipped_signal(
    model: Likelihood, y: Floats, best: Minimum, poi: Floats, poi_floor: float
) -> None:
    """Refit from the nominal signal where its uncertainties have turned it negative."""
    free = np.flatnonzero(np.isnan(poi))
    if not free.size or not model.interpolated.any():
        return
    owner = free[signal_is_flipped(model, best.theta[:, free])]
    if owner.size:
        start = model.initial(np.ones(owner.size))
        found = local_fit(model, y[:, owner], start, poi[owner], poi_floor, rough=ROUGH_TOLERANCE)
        keep_better(model, best, owner, found, margin=SAME_MINIMUM)


def _refit_vanished_signal(
    model: Likelihood, y: Floats, best: Minimum, start: Floats, poi: Floats, poi_floor: float
) -> None:
    """Refit the free fits that a wide constraint has led to a factor of 0 on the signal."""
    free = np.flatnonzero(np.isnan(poi))
    if not free.size or not model.poi_is_factor:
        return
    columns, revived = revived_signal(model, y[:, free], best.theta[:, free], start[:, free])
    if columns.size:
        owner = free[columns]
        cheap = model.approximate or model
        found = local_fit(cheap, y[:, owner], revived, poi[owner], poi_floor, rough=TOY_TOLERANCE)
        keep_better(cheap, best, owner, found, margin=LOWER_BY)


def _finish_in_exact_model(
    model: Likelihood, y: Floats, found: Minimum, poi: Floats, poi_floor: float
) -> None:
    """Take the exact -ln L at approximate minima, refit where the two disagree, and finish."""
    if model.approximate:
        with np.errstate(all="ignore"):
            exact_nll = feasible_nll(model, y, found.theta)
            agrees = np.abs(exact_nll - found.nll) < _MOST_MISMATCH
        found.nll[:] = exact_nll
        redo = np.flatnonzero(~agrees)
        if redo.size:
            refits = _fit_from_near(model, y[:, redo], found.theta[:, redo], poi[redo], poi_floor)
            found.put(redo, refits)
    finish(model, y, found, poi, poi_floor)
