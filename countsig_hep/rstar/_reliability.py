"""r* for a fitted model, and the reasons, if any, not to trust it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from countsig_hep.core import Ints, listing
from countsig_hep.counting import MEDIAN_IS_0, log_poisson, median_invalid, z_from_log_p
from countsig_hep.likelihood import ON_BOUND, FitPair, one_thread
from countsig_hep.rstar import _boundaries
from countsig_hep.rstar._counting import TOLERATED_ERROR, Counting, recognise
from countsig_hep.rstar._expansion import Correction, Geometry, correction

# docs/methods.md shows how well these limits separate good from bad against toys.
_MOST_BEND = 0.1
_MOST_SHIFT = 0.5
_MOST_CHANCE_OF_NONE = 0.1
# A count with a higher mean is as good as never 0.
_FEW = 7.0


@dataclass(frozen=True)
class Assessment:
    rstar: float
    doubts: list[str]  # reasons against r*
    cautions: list[str]  # what the user should know whichever method gives Z
    counting: Counting | None  # set if the summed reference describes the model


@one_thread()
def assess(pair: FitPair) -> Assessment:
    with np.errstate(all="ignore"):
        return _assess(pair)


def _assess(pair: FitPair) -> Assessment:
    r, geometry = pair.r, Geometry(pair.model, pair.y, pair.points)
    cautions, at_zero = _boundaries.resting_on_bounds(pair)
    cautions += _boundaries.flipped_signal(pair)
    counting = None if cautions else recognise(pair)
    if counting and np.isinf(counting.tau):
        # One count and nothing to profile: the only model with a continuity correction.
        return Assessment(counting.z("rstar"), counting.doubts(), [], counting)
    if vanishing := _boundaries.vanishing_rates(pair, geometry):
        return Assessment(r, vanishing, cautions, counting)
    pars = pair.model.pars
    if pair.poi_hat <= pars.lower[pars.poi] + ON_BOUND:
        reason = "r* is undefined, and set to r: the model has no negative signal for a deficit."
        return Assessment(r, [reason], cautions, counting)
    kept, notes = _boundaries.identifiable(pair, geometry)
    if kept is None:
        return Assessment(r, notes, cautions + notes, None)

    doubts = cautions + at_zero + _boundaries.held_by_kinks(pair, geometry)
    found = correction(pair, geometry, kept)
    if found is None:
        doubts.append("r* is undefined, and set to r, because the information matrix is singular.")
    elif counting:
        doubts += counting.doubts()
    else:
        doubts += _curvature(pair, found) + _low_counts(pair, geometry)
        doubts += _scarce_controls(pair, geometry, kept)
        doubts += _ties(pair, geometry, r + found.shift)
        if not doubts and abs(found.shift) > _MOST_SHIFT:
            doubts.append(f"r* differs from r by {found.shift:+.2f}, too much for a correction.")
    return Assessment(r + found.shift if found else r, doubts, cautions + notes, counting)


def _curvature(pair: FitPair, found: Correction) -> list[str]:
    doubts = []
    if not found.definite:
        doubts.append("r* does not hold: the observed information is not positive definite.")
    if (total := found.bends.sum()) > _MOST_BEND:
        order = np.argsort(-found.bends)
        main = order[: 1 + np.searchsorted(np.cumsum(found.bends[order]), 0.8 * total)]
        doubts.append(
            f"r* is not reliable: {total:.2f} of it rests on the curved interpolation of "
            f"{listing(pair.model.pars.named(main))} (asymmetric or one-sided variations)."
        )
    return doubts


def _low_counts(pair: FitPair, geometry: Geometry) -> list[str]:
    """The counting experiments' limits, applied to effective counts."""
    model = pair.model
    bins = geometry.means[: model.bins, 1]
    # Each bin counts by its purity, as it does in the score for the POI.
    purity = np.abs(geometry.point.shared[:, model.pars.poi, 1]) / bins
    events = purity * (purity @ bins) / (purity**2 @ bins)
    n, b = events @ bins, events @ model.rates(model.with_poi(pair.free.theta, 0.0))[:, 0]
    if n < 0.9 if not pair.asimov else median_invalid(n - b, b, np.inf):
        return [f"r* is not reliable: the signal bins hold only {n:.2g} effective events."]
    return []


def _scarce_controls(pair: FitPair, geometry: Geometry, kept: Ints) -> list[str]:
    """Rates that matter to the test and are measured by few events: the m = 0 boundary is near."""
    model = pair.model
    null, fitted = geometry.means[: model.counts].T
    matters = np.abs(np.log(fitted / null)) > 0.05
    # A bin's own constraint matters whenever the bin does.
    local = model.constrained[: model.counts - model.bins] - model.rates.shared
    matters[model.bins :][local >= 0] |= matters[model.rates.local_bin[local[local >= 0]]]
    scarce = np.flatnonzero(matters & (fitted < _FEW))
    if not scarce.size:
        return []
    slopes = model.jacobian(geometry.point, scarce, 1)[:, kept] / fitted[scarce, None]
    information = geometry.expected_information(1)[np.ix_(kept, kept)]
    events = 1 / np.einsum("dp,pd->d", slopes, np.linalg.solve(information, slopes.T))
    control = ~np.isin(scarce, np.flatnonzero(model.signal_bins))
    chance_of_none = np.exp(-events * (null / fitted)[scarce])[control].sum()
    if events.min() >= MEDIAN_IS_0 and chance_of_none <= _MOST_CHANCE_OF_NONE:
        return []
    return [
        f"r* is not reliable: the rate in {model.describe(scarce[events.argmin()])} is measured "
        f"by only {events.min():.2g} effective events."
    ]


def _ties(pair: FitPair, geometry: Geometry, rstar: float) -> list[str]:
    """With discrete data alone, r* counts half of the toys that tie with the observation."""
    model, y = pair.model, pair.y[pair.model.live]
    if pair.asimov or model.live[model.counts :].any() or np.any(y % 1):
        return []
    null, free = geometry.means[model.live].T
    # Counts with equal ratios enter the likelihood ratio only through their sum.
    _, group = np.unique(np.log(free / null).round(8), return_inverse=True)
    counts, means = (np.bincount(group, x).astype(np.float64) for x in (y, null))
    log_tie = log_poisson(counts, means).sum()
    inclusive = z_from_log_p(np.logaddexp(special.log_ndtr(-rstar), log_tie - np.log(2)))
    if (gap := max(rstar, 0) - max(float(inclusive), 0)) > TOLERATED_ERROR:
        return [
            f"r* is about {gap:.2f} too high: so few counts would need a continuity correction."
        ]
    return []
