"""Looking for the lowest physical minimum: thoroughly for data, and quickly for toys.

The likelihood ratio needs global minima, and asymmetric variations make several local ones.
`best_fit` takes the lowest of many starts, and `quick_fit` has one; both then scan for other minima
nearby. Neither proves a minimum to be global. In a model `for_toys`, both search with approximate
rates, and return the exact -ln L.
"""

import logging
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit._descent import Minimum
from countsig_hep.fit._local import FREE, feasible_nll, finish, local_fit
from countsig_hep.fit._other_minima import Effort, along_poi, move_to_lower_minima
from countsig_hep.fit._physical import prefer, signal_is_flipped
from countsig_hep.fit._starts import lifted, search_starts
from countsig_hep.fit._tolerances import LOWER_BY, ROUGH_TOLERANCE, SAME_MINIMUM, TOY_TOLERANCE
from countsig_hep.likelihood import Likelihood, one_thread

_log = logging.getLogger(__name__)

_THOROUGH = Effort(reach=0.5, dips=4, tolerance=ROUGH_TOLERANCE, least_share=0.0)
_QUICK = Effort(reach=0.1, dips=2, tolerance=TOY_TOLERANCE, least_share=0.5)
# A fit whose exact -ln L is further than this from the approximate one is refitted exactly.
_MOST_MISMATCH = 0.005
# The shares of the way to the initial values.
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
    cheap, fits = model.approximate or model, np.arange(poi.size)
    starts = np.repeat(search_starts(model)[:, None], poi.size, axis=1)
    own = starts.shape[2]
    starts = starts if hints is None else np.concatenate([starts, hints], axis=2)
    count = starts.shape[2]
    _log.debug("%d starts for each of %d fits", count, poi.size)
    owner, flat = fits.repeat(count), starts.reshape(len(starts), -1)
    # With extreme variations the starts that lead may well be unphysical.
    rivals = 1 if model.extreme else count
    found = local_fit(
        cheap, y[:, owner], flat, poi[owner], poi_floor, rivals=rivals, rough=ROUGH_TOLERANCE
    )
    lowest = found.take(found.nll.reshape(-1, count).argmin(axis=1) + count * fits)

    theta = np.repeat(model.pars.init[:, None], poi.size, axis=1)
    best = Minimum(theta, np.full(poi.size, np.inf), np.zeros(poi.size, dtype=bool))
    # Of mirrored minima, a hint's own wins, so that a path along the POI keeps to one.
    handicap = ROUGH_TOLERANCE * (np.arange(owner.size) % count < own)
    prefer(cheap, best, owner, found, handicap)
    blocked = np.flatnonzero(np.isinf(best.nll) & (np.abs(poi) > 0))
    if blocked.size:
        with np.errstate(all="ignore"):
            start = lifted(model, model.initial(poi[blocked]))
        found = local_fit(cheap, y[:, blocked], start, poi[blocked], rough=ROUGH_TOLERANCE)
        prefer(cheap, best, blocked, found, 0.0)
    _search_poi(cheap, y, best, poi, poi_floor)
    move_to_lower_minima(cheap, y, best, poi, poi_floor, _THOROUGH)
    _complete(model, y, best, poi, poi_floor)
    return Search(best, lowest)


@one_thread()
def quick_fit(
    model: Likelihood, y: Floats, start: Floats, poi: Floats, poi_floor: float = -np.inf
) -> Minimum:
    """One start for each column, and a scan for other minima; -ln L is the exact model's."""
    cheap = model.approximate or model
    best = _fit_from_near(cheap, y, start, poi, poi_floor)
    _search_poi(cheap, y, best, poi, poi_floor)
    _unflip(cheap, y, best, poi, poi_floor)
    move_to_lower_minima(cheap, y, best, poi, poi_floor, _QUICK)
    _complete(model, y, best, poi, poi_floor)
    return best


def _fit_from_near(
    model: Likelihood, y: Floats, start: Floats, poi: Floats, poi_floor: float
) -> Minimum:
    """A start at which a rate is just below 0 retreats towards the initial values, or is lifted."""
    found = local_fit(model, y, start, poi, poi_floor, rough=TOY_TOLERANCE)
    for share in _RETREATS:
        lost = np.flatnonzero(np.isinf(found.nll))
        if lost.size:
            nearer = start[:, lost] + share * (model.pars.init[:, None] - start[:, lost])
            again = local_fit(model, y[:, lost], nearer, poi[lost], poi_floor, rough=TOY_TOLERANCE)
            found.put(lost, again)
    blocked = np.flatnonzero(np.isinf(found.nll) & (np.abs(poi) > 0))
    if blocked.size:
        with np.errstate(all="ignore"):
            start = lifted(model, model.with_poi(start[:, blocked], poi[blocked]))
        again = local_fit(model, y[:, blocked], start, poi[blocked], rough=TOY_TOLERANCE)
        found.put(blocked, again)
    return found


def _complete(model: Likelihood, y: Floats, found: Minimum, poi: Floats, poi_floor: float) -> None:
    """Take the exact -ln L at approximate minima, refit where the two disagree, and finish."""
    if model.approximate:
        with np.errstate(all="ignore"):
            exact = feasible_nll(model, y, found.theta)
            doubted = np.flatnonzero(~(np.abs(exact - found.nll) < _MOST_MISMATCH))
        found.nll[:] = exact
        if doubted.size:
            start = found.theta[:, doubted]
            found.put(doubted, _fit_from_near(model, y[:, doubted], start, poi[doubted], poi_floor))
    finish(model, y, found, poi, poi_floor)


def keep_below(
    model: Likelihood, y: Floats, free: Minimum, tested: Minimum, poi_floor: float = -np.inf
) -> None:
    """Refit a free fit from a fit at a fixed POI that is lower: that one found a better basin."""
    higher = np.flatnonzero(free.nll > tested.nll + LOWER_BY)
    if higher.size:
        poi = np.full(higher.size, FREE)
        again = local_fit(
            model, y[:, higher], tested.theta[:, higher], poi, poi_floor, rough=ROUGH_TOLERANCE
        )
        finish(model, y[:, higher], again, poi, poi_floor)
        lower = again.nll < free.nll[higher]
        free.put(higher[lower], again.take(lower))


def _search_poi(model: Likelihood, y: Floats, best: Minimum, poi: Floats, poi_floor: float) -> None:
    free = np.flatnonzero(np.isnan(poi))
    if model.poi_is_factor or not free.size:
        return
    column, start = along_poi(model, y[:, free], best.theta[:, free], poi_floor)
    if column.size:
        owner = free[column]
        found = local_fit(model, y[:, owner], start, poi[owner], poi_floor, rough=ROUGH_TOLERANCE)
        margin = SAME_MINIMUM if model.is_approximate else ROUGH_TOLERANCE
        prefer(model, best, owner, found, margin)


def _unflip(model: Likelihood, y: Floats, best: Minimum, poi: Floats, poi_floor: float) -> None:
    """Refit from the nominal signal where its uncertainties have turned it negative."""
    free = np.flatnonzero(np.isnan(poi))
    if not free.size or not model.interpolated.any():
        return
    owner = free[signal_is_flipped(model, best.theta[:, free])]
    if owner.size:
        start = model.initial(np.ones(owner.size))
        found = local_fit(model, y[:, owner], start, poi[owner], poi_floor, rough=ROUGH_TOLERANCE)
        prefer(model, best, owner, found, margin=SAME_MINIMUM)
