"""Maximum-likelihood fits: quick ones for toys, and thorough ones for the numbers reported."""

import logging

import numpy as np
from scipy import optimize

from countsig_hep.core import FitError, Floats, InputError, listing
from countsig_hep.likelihood._analytic import AnalyticRates
from countsig_hep.likelihood._descent import Minimum, Problem, Schedule, descend
from countsig_hep.likelihood._model import Likelihood
from countsig_hep.likelihood._steps import exact_step, structured_step
from countsig_hep.likelihood._threads import one_thread
from countsig_hep.likelihood._tolerances import (
    FINAL_PSEUDO_COUNT,
    KINK_MARGIN,
    LOWER_BY,
    SEARCH_TOLERANCE,
)

_log = logging.getLogger(__name__)
_SEARCH = Schedule(
    step=structured_step,
    tolerance=SEARCH_TOLERANCE,
    iterations=30,
    first_pseudo_count=0.05,
    last_pseudo_count=1e-7,
    fisher_iterations=2,
)
_RESCUE = _SEARCH._replace(
    step=exact_step, iterations=40, first_pseudo_count=1e-3, fisher_iterations=0
)
_RESCUE_ROUNDS = 25
_POLISH = Schedule(
    step=exact_step,
    tolerance=1e-13,
    iterations=40,
    first_pseudo_count=_SEARCH.last_pseudo_count,
    last_pseudo_count=FINAL_PSEUDO_COUNT,
    take_last_step=True,
)
FREE = np.nan
# A fit that gains less than this in a whole round of exact steps is at the bottom of a valley
# with no lowest point, as when the POI grows without end while a nuisance shrinks the signal.
_FLAT = 1e-3


@one_thread()
def local_fit(
    model: Likelihood,
    y: Floats,
    start: Floats,
    poi: Floats,
    poi_floor: float = -np.inf,
    rivals: int = 1,
) -> Minimum:
    """The nearest minimum for each column, good to about 1e-6; `poi` is a value or FREE."""
    with np.errstate(all="ignore"):
        lower, upper = _bounds(model, poi, poi_floor)
        # A start that is behind in one smooth piece may still win in the next.
        rivals = 1 if model.breaks else rivals
        best = _smooth_fit(model, y, np.clip(start, lower, upper), lower, upper, rivals)
        # Each fit keeps to one smooth piece of the model; from a kink, the next piece is tried.
        rows = np.arange(poi.size)
        for _ in range(20 if model.breaks else 0):
            across = _across_kinks(model, best.theta[:, rows])
            resting = (across != best.theta[:, rows]).any(axis=0)
            rows = rows[resting]
            if not rows.size:
                break
            limits = lower[:, rows], upper[:, rows]
            other = _smooth_fit(model, y[:, rows], np.clip(across[:, resting], *limits), *limits)
            gained = other.converged & (other.nll < best.nll[rows] - LOWER_BY)
            rows = rows[gained]
            best.put(rows, other.take(gained))
    return best


def best_fit(
    model: Likelihood,
    y: Floats,
    poi: Floats,
    hints: Floats | None = None,
    poi_floor: float = -np.inf,
) -> Minimum:
    """The lowest minimum from several starts, for one data set `y` and each entry of `poi`."""
    starts = _starts(model, y, hints)
    count = starts.shape[1]
    _log.debug("%d starts for each of %d fits", count, poi.size)
    found = local_fit(
        model,
        _columns(y, count * poi.size),
        np.tile(starts, poi.size),
        poi.repeat(count),
        poi_floor,
        count,
    )
    # An unfinished fit wins only if it is clearly lower, and then counts as a failure.
    ranking = (found.nll + 1e-3 * ~found.converged).reshape(poi.size, count)
    signs = np.sign(found.theta[model.pars.poi]).reshape(poi.size, count)
    for i in np.flatnonzero((signs.min(axis=1) < 0) & (signs.max(axis=1) > 0)):
        # A negative POI times a signal that nuisances have turned negative is no deficit.
        ranking[i] += 1e6 * model.signal_is_flipped(found.theta[:, i * count : (i + 1) * count])
    return found.take(ranking.argmin(axis=1) + count * np.arange(poi.size))


def precise_fit(model: Likelihood, y: Floats, poi: Floats, hints: Floats | None = None) -> Minimum:
    """`best_fit`, finished to rounding error. Raises if there is no minimum."""
    best = polish(model, y, best_fit(model, y, poi, hints), poi)
    for i in np.flatnonzero(~best.converged):
        raise _failure(model, y, best.theta[:, i], best.nll[i], poi[i])
    return best


@one_thread()
def polish(model: Likelihood, y: Floats, found: Minimum, poi: Floats) -> Minimum:
    with np.errstate(all="ignore"):
        limits = _piece(model, found.theta, *_bounds(model, poi, -np.inf))
        fine = descend(model, Problem(_columns(y, poi.size), *limits), found.theta, _POLISH)
    nll = np.where(np.isinf(fine.nll), found.nll, fine.nll)
    # Stalling on a kink is harmless; running out of steps while still descending is not.
    settled = found.converged & (nll > found.nll - 10 * _FLAT)
    return Minimum(fine.theta, nll, fine.converged | settled)


def _columns(y: Floats, count: int) -> Floats:
    return np.repeat(y[:, None], count, axis=1)


def _bounds(model: Likelihood, poi: Floats, poi_floor: float) -> tuple[Floats, Floats]:
    pars, free = model.pars, np.isnan(poi)
    lower = np.where(free, max(pars.lower[pars.poi], poi_floor), poi)
    upper = np.where(free, np.inf, poi)
    return model.with_poi(pars.lower[:, None], lower), model.with_poi(pars.upper[:, None], upper)


def _starts(model: Likelihood, y: Floats, hints: Floats | None) -> Floats:
    """The initial values, the hints, and pairs of opposite points scattered around the former."""
    pars = model.pars
    pairs = 4 if model.curved.any() and isinstance(model.rates, AnalyticRates) else 1
    scatter = np.random.default_rng(0).normal(size=(pars.init.size, pairs))
    scatter = np.concatenate([scatter, -scatter], axis=1)
    centre = model.centre(y[:, None])[:, 0]
    shifted = centre[:, None] + 0.7 * model.width[:, None] * scatter
    size = np.where(centre > 0, centre, 1.0)[:, None]
    scaled = size * np.exp(
        np.where(model.width > 0, np.minimum(model.width, 0.5), 0.5)[:, None] * scatter
    )
    starts = np.where((model.curved & (model.width > 0))[:, None], shifted, scaled)
    # A signal with negative bins is feasible only at small strengths.
    starts[pars.poi, -1] *= 1e-6
    return np.concatenate([pars.init[:, None], starts, *([] if hints is None else [hints])], axis=1)


def _piece(model: Likelihood, theta: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The bounds, narrowed to the smooth piece that holds theta."""
    if model.breaks:
        lower, upper = lower.copy(), upper.copy()
    for i, points in model.breaks.items():
        edges = np.array([-np.inf, *points, np.inf])
        piece = np.searchsorted(points, theta[i], side="right")
        lower[i] = np.clip(edges[piece] + KINK_MARGIN, lower[i], upper[i])
        upper[i] = np.clip(edges[piece + 1] - KINK_MARGIN, lower[i], upper[i])
    return lower, upper


def _across_kinks(model: Likelihood, theta: Floats) -> Floats:
    across = theta.copy()
    for i, points in model.breaks.items():
        for point in points:
            resting = np.abs(theta[i] - point) < 2 * KINK_MARGIN
            across[i, resting] = 2 * point - theta[i, resting]
    return across


def _smooth_fit(
    model: Likelihood, y: Floats, start: Floats, lower: Floats, upper: Floats, rivals: int = 1
) -> Minimum:
    lower, upper = _piece(model, start, lower, upper)
    problem = Problem(y, lower, upper)
    found = descend(model, problem, problem.clip(start), _SEARCH, rivals)
    for _ in range(_RESCUE_ROUNDS):
        slow = np.flatnonzero(~found.converged & np.isfinite(found.nll))
        if not slow.size:
            break
        before = found.take(slow)
        after = descend(model, problem.select(slow), before.theta, _RESCUE)
        for i in np.flatnonzero(~after.converged) if model.kinked_by_clipping else ():
            column = slow[i]
            after.put(
                [i],
                _over_kinks(
                    model, y[:, [column]], after.take([i]), lower[:, column], upper[:, column]
                ),
            )
        after.converged[np.abs(before.nll - after.nll) < _FLAT] = True
        found.put(slow, after)
    return found


def _over_kinks(
    model: Likelihood, y: Floats, stuck: Minimum, lower: Floats, upper: Floats
) -> Minimum:
    """Newton's method stalls on the kinks that clipping makes; a quasi-Newton method does not."""
    scale = np.where(model.width > 0, model.width, np.maximum(np.abs(stuck.theta[:, 0]), 0.1))

    def objective(x: Floats) -> tuple[float, Floats]:
        theta = (x * scale)[:, None]
        point = model.rates.expand(theta)
        means = model.means(theta, point.rate)
        if np.any(means[: model.counts] < 0):
            return float(stuck.nll[0]) + 1e3, np.zeros_like(x)
        means[: model.counts] += 1e-12
        gradient = model.backward(point, model.slopes(y, means)[0])
        return float(model.nll(y, means)[0]), gradient[:, 0] * scale

    fit = optimize.minimize(
        objective,
        stuck.theta[:, 0] / scale,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(lower / scale, upper / scale),
        options={"ftol": 1e-11, "maxiter": 100},
    )
    if not fit.fun < stuck.nll[0]:
        return stuck
    theta = np.clip(fit.x * scale, lower, upper)[:, None]
    return Minimum(theta, np.array([fit.fun]), np.array([False]))


def _failure(model: Likelihood, y: Floats, theta: Floats, nll: float, poi: float) -> Exception:
    pars = model.pars
    name = pars.names[pars.poi]
    which = "free fit" if np.isnan(poi) else f"fit at {name} = {poi:g}"
    if np.isfinite(nll):
        moved = np.abs(theta - pars.init) / np.where(model.width > 0, model.width, 1.0)
        return FitError(
            f"the {which} did not converge. The likely cause is a parameter that the data leave "
            f"undetermined, or a likelihood that is not smooth; furthest from their initial "
            f"values are {listing(pars.named(np.argsort(-moved)[:3]))}"
        )
    point = model.initial(pars.init[pars.poi] if np.isnan(poi) else poi)
    means = model.means(point)[: model.counts, 0]
    for datum in np.flatnonzero(~(means >= 0)):
        return InputError(
            f"the expected yield in {model.describe(datum)} is negative or undefined "
            f"({means[datum]:g}) for the {which}, at every start value tried"
        )
    return FitError(
        f"the {which} found no start value with a finite likelihood; check init_pars and par_bounds"
    )
