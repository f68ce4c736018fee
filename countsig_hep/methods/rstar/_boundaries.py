"""Fits that are not regular: on a bound or a kink, with a rate of 0, or with idle parameters."""

import numpy as np
from scipy.linalg import lapack

from countsig_hep.core import Ints, Note, listing
from countsig_hep.fit import KINK_MARGIN, ZERO_RATE, FitPair
from countsig_hep.likelihood import NOTHING, Matrix, as_dense, restricted
from countsig_hep.methods.rstar._expansion import FREE_FIT, TESTED_FIT, Geometry

# A fitted rate below this share of its nominal value is 0.
_VANISHED_SHARE = 1e-6
# So is one as small as the barrier leaves it, if it is so many times larger elsewhere.
_BARRIER_RATE = 10 * ZERO_RATE
_LEAST_FALL = 100
# A kink holds a parameter if -ln L has a steeper slope than this there.
_LEAST_KINK_SLOPE = 0.01
# A cell is clear of its floor's corner if that stops nearly none or nearly all of its variations.
_CLEAR_OF_CORNER = 0.01
# Corners are harmless while those variations are below this share of a Poisson sigma.
_LEAST_FLOORED_MOVE = 0.1
# A parameter is redundant if the others leave it less than this share of its information.
_RANK_TOLERANCE = 1e-13
# Along a flat direction, a larger r shows that a bound has stopped a fit.
_LEAST_R = 1e-3


def vanishing_rates(pair: FitPair, geometry: Geometry) -> list[str]:
    """The doubt, if a fit takes the rate of an empty bin to 0."""
    model = pair.model
    nominal = np.abs(model.means(model.initial(1.0))[: model.counts, 0])
    fitted = geometry.means[: model.counts]
    # A rate that is as small as the barrier leaves it in both fits is just small.
    largest = np.maximum(fitted.max(axis=1), nominal)
    at_barrier = np.minimum(_BARRIER_RATE, largest / _LEAST_FALL)
    vanishes = fitted.min(axis=1) < np.maximum(_VANISHED_SHARE * nominal, at_barrier)
    empty = (pair.y == 0) & model.live
    where = np.flatnonzero(vanishes & empty[: model.counts])
    if not where.size:
        return []
    return [f"a fitted rate is 0 in {model.describe(where[0])}, where r* is undefined"]


def held_by_kinks(pair: FitPair, geometry: Geometry) -> list[str]:
    """The doubt, if a fit rests on a kink although -ln L is not level there."""
    model = pair.model
    slope = np.abs(model.backward(geometry.point, geometry.first))
    held = []
    for i, kinks in model.breaks.items():
        distance = np.abs(pair.points[i] - np.array(kinks)[:, None])  # [kink, fit]
        if np.any((distance < 2 * KINK_MARGIN) & (slope[i] > _LEAST_KINK_SLOPE)):
            held.append(i)
    if not held:
        return []
    return [f"a fit rests on a kink in the interpolation of {listing(model.pars.named(held))}"]


def crosses_floor(geometry: Geometry) -> list[str]:
    """The doubt, if a template meets its floor at one of the two fits or between them."""
    stopped, sigmas = geometry.point.floored()
    is_above = (stopped < _CLEAR_OF_CORNER).all(axis=1)
    is_below = (stopped > 1 - _CLEAR_OF_CORNER).all(axis=1)
    lost_move = np.sqrt(np.square(sigmas[~(is_above | is_below)]).sum(axis=0)).max()
    if lost_move < _LEAST_FLOORED_MOVE:
        return []
    return ["a morphed template reaches its floor, where the likelihood has a kink"]


def identifiable(pair: FitPair, geometry: Geometry) -> tuple[Ints | None, list[Note]]:
    """The POI and the nuisance parameters that are not redundant, and the notes on the others.

    r* does not depend on which of several redundant parameters is left out. None means that the
    test itself is irregular.
    """
    model = pair.model
    pars = model.pars
    floating = pars.nuisance & model.acting
    all_parameters = np.r_[pars.poi, np.flatnonzero(floating)]
    # A parameter with a constraint is always determined.
    unconstrained = np.flatnonzero(floating & (model.width == 0))
    if not unconstrained.size:
        return all_parameters, []

    tested_information = geometry.expected_information(TESTED_FIT)
    free_information = geometry.expected_information(FREE_FIT)
    independent = _independent(tested_information, unconstrained)
    needed = np.r_[pars.poi, independent]
    if _independent(free_information, needed).size < needed.size:
        is_bounded = np.isfinite(pars.upper - pars.lower)[unconstrained].all()
        outcome = "There is no sensitivity until a control region or a constraint is added."
        if is_bounded or abs(pair.r) > _LEAST_R:
            outcome = "The fitted value is one of many, and the result rests on the bounds."
        text = (
            f"The data cannot tell the parameter of interest '{pars.names[pars.poi]}' from "
            f"{listing(pars.named(unconstrained))}, which nothing constrains: they are "
            f"degenerate. {outcome}"
        )
        return None, [Note("poi_degenerate", text)]

    redundant = np.setdiff1d(unconstrained, independent)
    if not redundant.size:
        return all_parameters, []
    names = listing(pars.named(redundant))
    if _independent(free_information, np.r_[pars.poi, unconstrained]).size > needed.size:
        text = (
            f"The asymptotic formulae and r* fail, because {names} has no effect without a signal. "
            f"Use toys, or fix that parameter."
        )
        return None, [Note("undetermined_without_signal", text)]
    text = (
        f"The free parameters {listing(pars.named(unconstrained))} are degenerate; "
        f"r* leaves out {names}, which does not change the result. Fix or remove it."
    )
    kept = all_parameters[~np.isin(all_parameters, redundant)]
    return kept, [Note("redundant_parameters", text)]


def _independent(information: Matrix, among: Ints) -> Ints:
    """A largest set among these parameters that the data determine, by a pivoted Cholesky."""
    among = among[information.diagonal()[among] > NOTHING]
    if not among.size:
        return np.asarray(among)
    block = as_dense(restricted(information, among))
    scale = block.diagonal() ** -0.5
    _, pivots, rank, _ = lapack.dpstrf(block * scale * scale[:, None], tol=_RANK_TOLERANCE)
    # LAPACK counts from 1.
    chosen: Ints = np.sort(among[pivots[:rank] - 1])
    return chosen
