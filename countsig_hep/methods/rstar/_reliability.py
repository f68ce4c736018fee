"""r* for a fitted model, and the reasons, if any, not to trust it.

The expansion behind r* needs one regular minimum, a smooth likelihood around it, and data that are
nearly continuous. Each function here tests one of these, and gives its reason as a clause.
"""

from dataclasses import dataclass, replace

import numpy as np

from countsig_hep.core import Floats, Ints, Note, listing
from countsig_hep.counting import (
    MAX_TOTAL,
    MEDIAN_IS_0,
    MEDIAN_RULE,
    median_invalid,
    observed_invalid,
    observed_z,
)
from countsig_hep.fit import (
    ON_BOUND,
    FitPair,
    fit_notes,
    poi_response,
    resting_on_bounds,
    rival_signal,
)
from countsig_hep.likelihood import Factor, one_thread, restricted, scaled
from countsig_hep.methods._counting import Counting, lone_count, recognise
from countsig_hep.methods.rstar._boundaries import (
    crosses_floor,
    held_by_kinks,
    identifiable,
    vanishing_rates,
)
from countsig_hep.methods.rstar._expansion import FREE_FIT, Correction, Geometry, correction
from countsig_hep.methods.rstar._lattice import lattice_error, lattice_step

# docs/methods.md shows how well these limits separate good from bad against toys.
_MOST_CURVATURE_SHIFT = 0.08
_MOST_SHIFT = 0.15
_MOST_LATTICE_ERROR = 0.05
_MOST_CHANCE_OF_NONE = 0.1
# For a signal of both signs: the step that one event makes, in sigma.
_MOST_MIXED_STEP = 0.5
# A doubt names the parameters that make this share of the shift from curvature.
_NAMED_SHARE = 0.8
# The signal bins must hold about one effective event.
_LEAST_SIGNAL_EVENTS = 0.9
# A rate matters to a test if its logarithm differs by more than this between the two fits.
_LEAST_LOG_CHANGE = 0.05
# A count with a higher mean is as good as never 0.
_FEW = 7.0
# The slopes of so many data are held at a time, to keep the memory linear in the number of bins.
_DATA_AT_A_TIME = 64
# For a counting experiment: how far r* may be from the sum, and the counts at which it never is.
_MOST_GAP = 0.1
_PLENTY = 100
# For expected limits: the step of whole counts in sigma, and the least cosine between two tests.
_MOST_STEP = 0.2
_LEAST_COSINE = 0.985

_UNDETERMINED = "the data leave a parameter undetermined"


@dataclass(frozen=True)
class Assessment:
    """r* for one test. It can be trusted if there are no doubts."""

    rstar: float  # or r, where r* is undefined
    doubts: list[str]  # the reasons against r*
    notes: tuple[Note, ...] = ()  # what the user should know whichever method is used


@one_thread()
def assess(pair: FitPair) -> Assessment:
    """r* for the test of this pair of fits, with the reasons against it."""
    with np.errstate(all="ignore"):
        return _assess(pair)


def _assess(pair: FitPair) -> Assessment:
    r = pair.r
    if np.isinf(r):
        return Assessment(r, ["there are events where no background is expected"])
    has_fit_notes = bool(fit_notes(pair))
    counting = recognise(pair) if pair.poi == 0 and not has_fit_notes else None
    if counting and np.isinf(counting.tau):
        # One count and nothing to profile: the only test with a continuity correction.
        return Assessment(counting.z("rstar"), _counting_doubts(counting))
    is_median = pair.asimov and pair.poi == 0
    if is_median and not has_fit_notes and (means := lone_count(pair)):
        return _median_of_lone_count(*means)

    # Cases in which r* is undefined.
    pars = pair.model.pars
    geometry = Geometry(pair.model, pair.y, pair.points)
    if doubts := vanishing_rates(pair, geometry):
        return Assessment(r, doubts)
    if pair.poi_hat <= pars.lower[pars.poi] + ON_BOUND:
        return Assessment(r, ["the data show a deficit, and the model has no negative signal"])
    kept, notes = identifiable(pair, geometry)
    if kept is None:
        return Assessment(r, [_UNDETERMINED], tuple(notes))

    doubts = held_by_kinks(pair, geometry) + crosses_floor(geometry) + _factors_at_zero(pair)
    found = correction(pair, geometry, kept)
    if found is None:
        doubts.append(_UNDETERMINED)
    elif counting:
        doubts += _counting_doubts(counting)
        if counting.total > MAX_TOTAL:
            # There is no sum to compare with, as for few events on a very well known background.
            doubts += _discreteness(pair, geometry)
    else:
        doubts += _strong_curvature(pair, found)
        doubts += _few_signal_events(pair, geometry)
        doubts += _changing_signal(pair)
        doubts += _few_control_events(pair, geometry, kept)
        doubts += _discreteness(pair, geometry)
        if not doubts and abs(found.shift) > _MOST_SHIFT:
            doubts.append(f"it moves Z by {found.shift:+.2f}, too much for a correction")
    if has_fit_notes:
        doubts.append("a fit is on a bound or not physical")
    rstar = r if found is None else r + found.shift
    return Assessment(rstar, doubts, tuple(notes))


def _median_of_lone_count(b: float, n: float) -> Assessment:
    """r* for the Asimov count n over a known background b, with the continuity correction."""
    known = np.array(np.inf)
    if n > b:
        rstar = observed_z(np.array(n), np.array(b), known, "rstar")
    else:
        # The tail of a negative signal is the complement of that from n + 1 up.
        rstar = -observed_z(np.array(n + 1), np.array(b), known, "rstar")
    if median_invalid(np.array(abs(n - b)), np.array(min(n, b)), known):
        doubt = f"{MEDIAN_RULE}, and the Asimov data are n = {n:g} and b = {b:g}"
        return Assessment(float(rstar), [doubt])
    return Assessment(float(rstar), [])


def quantile_doubts(pair: FitPair, same_fluctuation: bool = True) -> list[str]:
    """The reasons against taking quantiles of r from r*, judged by a test on smooth data.

    With `same_fluctuation`, that test and the test of POI = 0 must also respond to the same
    fluctuation of the data, as the denominator of CLs needs.
    """
    model = pair.model
    means = np.where(model.live[:, None], model.means(pair.points), 1.0)
    # Both comparisons are written so that NaN gives a doubt.
    with np.errstate(all="ignore"):
        if not lattice_step(pair, means) <= _MOST_STEP:
            return ["there are few events"]
        if not same_fluctuation or _cosine_with_null_test(pair, means) >= _LEAST_COSINE:
            return []
    return ["the signal is uncertain, or its shape matters"]


def _cosine_with_null_test(pair: FitPair, means: Floats) -> float:
    """The correlation, in data without a signal, of the pair's test with the test of POI = 0."""
    model = pair.model
    counts = model.counts
    tested_means, free_means = means.T
    variance = np.r_[free_means[:counts], model.sigma[:, 0] ** 2]
    # Each test is close to a weighted sum of the data.
    weights = (tested_means - free_means) / variance
    weights[:counts] = np.log(tested_means[:counts] / free_means[:counts])
    null_weights = poi_response(model, pair.free.theta)[:, 0] / variance
    covariance = (weights * variance) @ null_weights
    return float(covariance / np.sqrt((weights**2 @ variance) * (null_weights**2 @ variance)))


def _counting_doubts(counting: Counting) -> list[str]:
    """A counting experiment has its own rules, and a sum over outcomes to compare r* with."""
    n, b, tau = counting.n, counting.b, counting.tau
    m = tau * b
    background = f"b = {b:g}" if np.isinf(tau) else f"m = {m:g}"
    counts = f"n = {n:g} and {background}"
    if counting.asimov:
        if median_invalid(n - b, b, tau):
            return [f"{MEDIAN_RULE}, and the Asimov data are {counts}"]
        return []
    if observed_invalid(n, b, tau):
        return [f"a count is 0 or a fraction of one event ({counts})"]
    can_be_summed = counting.total <= MAX_TOTAL and n % 1 == 0
    if can_be_summed and min(n, m) < _PLENTY:
        gap = abs(max(counting.z("rstar"), 0) - max(counting.z("reference"), 0))
        if gap > _MOST_GAP:
            return [f"with counts as low as {counts} it is {gap:.2f} off"]
    return []


def _factors_at_zero(pair: FitPair) -> list[str]:
    _, at_zero = resting_on_bounds(pair)
    if not at_zero:
        return []
    return [f"{listing(at_zero)} is fitted to 0, the edge of its range"]


def _strong_curvature(pair: FitPair, found: Correction) -> list[str]:
    """r* takes the curvature at the fits for that of the whole likelihood."""
    doubts = []
    if not found.definite:
        doubts.append("the likelihood is not bell-shaped around a fit")
    shifts = found.curvature_shifts
    total = shifts.sum()
    if total > _MOST_CURVATURE_SHIFT:
        largest_first = np.argsort(-shifts)
        count = 1 + np.searchsorted(np.cumsum(shifts[largest_first]), _NAMED_SHARE * total)
        names = listing(pair.model.pars.named(largest_first[:count]))
        doubts.append(f"the interpolation of {names} is one-sided or strongly asymmetric")
    return doubts


def _changing_signal(pair: FitPair) -> list[str]:
    """With interference, other POI values fit other fluctuations, which r* does not count."""
    if rival_signal(pair) is None:
        return []
    pars = pair.model.pars
    return [f"the signal changes its shape or its sign with '{pars.names[pars.poi]}'"]


def _few_signal_events(pair: FitPair, geometry: Geometry) -> list[str]:
    """The counting experiments' limits, applied to effective counts."""
    model = pair.model
    rates = geometry.means[: model.bins, FREE_FIT]
    backgrounds = model.rates(model.with_poi(pair.free.theta, 0.0))[:, 0]
    # Each bin counts by its purity, as it does in the score for the POI.
    purity = np.abs(geometry.point.column(model.pars.poi)[:, FREE_FIT]) / rates
    weights = purity * (purity @ rates) / (purity**2 @ rates)
    n = weights @ rates
    b = weights @ backgrounds
    too_few = median_invalid(n - b, b, np.inf) if pair.asimov else n < _LEAST_SIGNAL_EVENTS
    if too_few:
        return [f"the signal bins hold only {n:.2g} effective events"]
    return []


def _few_control_events(pair: FitPair, geometry: Geometry, kept: Ints) -> list[str]:
    """Rates that matter to the test and are measured by few events: the m = 0 boundary is near."""
    model = pair.model
    null, fitted = geometry.means[: model.counts].T
    matters = np.abs(np.log(fitted / null)) > _LEAST_LOG_CHANGE
    # The Poisson constraint of a bin's own parameter matters whenever the bin does.
    own_bins = model.rates.own_bin[model.poisson_parameters]
    is_local = own_bins >= 0
    matters[model.bins + np.flatnonzero(is_local)] |= matters[own_bins[is_local]]
    scarce = np.flatnonzero(matters & (fitted < _FEW))
    if not scarce.size:
        return []

    events = _effective_events(geometry, kept, scarce)
    events_at_null = events * (null / fitted)[scarce]
    is_control = ~np.isin(scarce, np.flatnonzero(model.signal_bins))
    chance_of_none = np.exp(-events_at_null)[is_control].sum()
    if events.min() >= MEDIAN_IS_0 and chance_of_none <= _MOST_CHANCE_OF_NONE:
        return []
    return [
        f"the rate in {model.describe(scarce[events.argmin()])} is measured "
        f"by only {events.min():.2g} effective events"
    ]


def _effective_events(geometry: Geometry, kept: Ints, data: Ints) -> Floats:
    """The count that would measure the mean of each of these data as well as the free fit does."""
    information = restricted(geometry.expected_information(FREE_FIT), kept)
    scale = information.diagonal() ** -0.5
    factor = Factor(scaled(information, scale))
    events = []
    for part in np.array_split(data, 1 + data.size // _DATA_AT_A_TIME):
        slopes = geometry.model.jacobian(geometry.point, part, FREE_FIT)[:, kept] * scale
        variance = np.einsum("dp,pd->d", slopes, factor.solve(slopes.T))
        events.append(geometry.means[part, FREE_FIT] ** 2 / variance)
    return np.concatenate(events)


def _discreteness(pair: FitPair, geometry: Geometry) -> list[str]:
    """r* takes whole counts for continuous ones."""
    counts = pair.model.counts
    most_error = _MOST_LATTICE_ERROR
    if pair.asimov and pair.poi == 0:
        # The median is the Z of an outcome, so the nearest one is judged.
        pair = replace(pair, y=np.r_[np.round(pair.y[:counts]), pair.y[counts:]])
        most_error = _MOST_GAP
    elif pair.asimov or np.any(pair.y[: pair.model.bins] % 1):
        return []
    # Events of opposite effect make r far from the weighted sum whose error is estimated below.
    signal = geometry.point.column(pair.model.pars.poi)[:, FREE_FIT]
    if signal.min() < 0 < signal.max() and lattice_step(pair, geometry.means) > _MOST_MIXED_STEP:
        return ["there are few events, and the signal is negative in some bins"]
    error = lattice_error(pair, geometry.means)
    if abs(error) <= most_error:
        return []
    direction = "high" if error > 0 else "low"
    return [f"the counts are so discrete that it can be about {abs(error):.2f} too {direction}"]
