"""The fitted POI's errors, where -2 ln L has risen by 1, and the profile likelihood for a plot."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from countsig_hep.core import (
    Accuracy,
    Curve,
    FitError,
    Floats,
    Header,
    Ints,
    Note,
    Record,
    Rows,
    last_crossings,
    value_cell,
)
from countsig_hep.fit import Profile, poi_sigma
from countsig_hep.infer._questions.search import is_far, poi_scale

# The first distances from the fitted POI to try, in units of its uncertainty.
FIRST_DISTANCES = np.array([0.5, 0.85, 1.15, 1.6, 2.3, 3.3])
_ACCURACY = Accuracy(tolerance=0.005, precision=1e-4)
# In units of the POI's scale without a signal.
_MOST_UNCERTAINTY = 1e9
_SCAN_POINTS = 61
# A scan goes this factor beyond the interval's ends, and at most so many uncertainties otherwise.
_SCAN_MARGIN, _SCAN_REACH = 1.15, 9.9


@dataclass(frozen=True, repr=False)
class ProfileScan(Record):
    """-2 ln of the profile likelihood ratio, `q`, at each `poi`; interpolated between the fits."""

    poi: tuple[float, ...]
    q: tuple[float, ...]

    def _tables(self) -> list[Rows]:
        rows = zip(map(value_cell, self.poi), map(value_cell, self.q), strict=True)
        return [[Header(["POI", "-2 ln L"]), *rows]]


class FitErrors(NamedTuple):
    down: float
    up: float
    # The POI values that the search tried, and the signed r at each.
    poi: Floats
    r: Floats
    notes: tuple[Note, ...]


def uncertainty(profile: Profile) -> float:
    """About that of the POI at its fitted value."""
    at_fit = poi_sigma(profile.model, profile.null.free.theta)
    scale = poi_scale(profile)
    # A factor on the signal that is fitted to 0 leaves the POI without any effect there.
    if at_fit > _MOST_UNCERTAINTY * scale:
        return scale
    return max(at_fit, scale / 2)


def search_outwards(
    profile: Profile,
    function: Callable[[Floats], Floats],
    first: list[Floats],
    accuracy: Accuracy,
    lowest: float,
) -> list[Curve]:
    """The last crossings of `function(poi)`, as distances below and above the fitted POI.

    `first` has the first distances to try on each side, and the POI stays above `lowest`.
    """
    centre = profile.null.poi_hat
    scale = first[1][-1]
    signs = np.array([-1, 1])

    def at(distance: Floats, side: Ints) -> Floats:
        return function(np.maximum(centre + signs[side] * distance, lowest))

    def far(distance: float, side: int) -> bool:
        return is_far(profile, scale, signs[side] * distance + centre)

    from_centre = [np.r_[0, distances] for distances in first]
    furthest = [centre - lowest, np.inf]
    accuracy = accuracy._replace(shared=False)
    return last_crossings(at, from_centre, accuracy, far, "the interval", furthest)


def fit_errors(profile: Profile) -> FitErrors:
    """If a fit fails on the way down, the lower error is only a bound, and a note says so."""
    centre = profile.null.poi_hat
    fitted = [centre]

    def inside(poi: Floats) -> Floats:
        q = profile.q(poi)
        fitted.extend(poi)
        return 1 - np.sqrt(q)

    pars = profile.model.pars
    lowest = pars.lower[pars.poi]
    first = uncertainty(profile) * FIRST_DISTANCES
    notes = []
    try:
        below, above = search_outwards(profile, inside, [first, first], _ACCURACY, lowest)
    except FitError as error:
        # The interval seldom needs such a value. A failure anywhere else is raised again here.
        lowest = min(fitted)
        below, above = search_outwards(profile, inside, [first, first], _ACCURACY, lowest)
        if np.isinf(below.root):
            text = (
                f"The lower error is only a bound, and the true one is larger: -2 ln L has not "
                f"risen by 1 at {lowest:.3g}, and {error}. The interval does not rest on that fit."
            )
            notes.append(Note("lower_error_is_bound", text))
    # Both curves start at the centre, which is kept once.
    poi = np.r_[centre - below.x[:0:-1], centre + above.x]
    r = np.r_[1 - below.f[:0:-1], above.f - 1]
    down = min(below.root, centre - lowest)
    return FitErrors(float(down), float(above.root), poi, r, tuple(notes))


def profile_scan(profile: Profile, errors: FitErrors, ends: Floats, floor: float) -> ProfileScan:
    """The smooth curve through the fits, out to 3 sigma and beyond the interval's `ends`.

    The room beyond an end stops at the interval's `floor`.
    """
    centre = profile.null.poi_hat
    poi = errors.poi[np.isfinite(errors.r)]
    r = errors.r[np.isfinite(errors.r)]
    ends = ends[np.isfinite(ends)]
    beyond = np.maximum(centre + _SCAN_MARGIN * (ends - centre), floor)
    # A yield may be negative beyond an end, and the curve must then reach the end itself.
    wanted = np.r_[ends, beyond]
    missing = wanted[(wanted < poi[0]) | (wanted > poi[-1])]
    if missing.size:
        poi = np.r_[poi, missing]
        r = np.r_[r, profile.r(missing)]
    possible = np.isfinite(r)
    poi, first = np.unique(poi[possible], return_index=True)
    curve = PchipInterpolator(poi, r[possible][first])
    top = min(poi[-1], max([centre + _SCAN_REACH * uncertainty(profile), *wanted]))
    bottom = max(poi[0], min([2 * centre - top, *wanted]))
    fine = np.union1d(np.linspace(bottom, top, _SCAN_POINTS), [centre])
    return ProfileScan(tuple(fine.tolist()), tuple((curve(fine) ** 2).tolist()))
