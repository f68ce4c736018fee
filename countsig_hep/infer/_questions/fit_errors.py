"""The fitted POI's errors, where -2 ln L has risen by 1, and the profile likelihood for a plot."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from countsig_hep.core import (
    Accuracy,
    Curve,
    Floats,
    Header,
    Ints,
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
    def inside(poi: Floats) -> Floats:
        return 1 - np.sqrt(profile.q(poi))

    pars = profile.model.pars
    lowest = pars.lower[pars.poi]
    centre = profile.null.poi_hat
    first = uncertainty(profile) * FIRST_DISTANCES
    below, above = search_outwards(profile, inside, [first, first], _ACCURACY, lowest)
    # Both curves start at the centre, which is kept once.
    poi = np.r_[centre - below.x[:0:-1], centre + above.x]
    r = np.r_[1 - below.f[:0:-1], above.f - 1]
    return FitErrors(float(min(below.root, centre - lowest)), float(above.root), poi, r)


def profile_scan(profile: Profile, errors: FitErrors, ends: Floats, floor: float) -> ProfileScan:
    """The smooth curve through the fits, out to 3 sigma and beyond the interval's `ends`.

    An end on the interval's `floor` needs no room beyond it.
    """
    centre = profile.null.poi_hat
    poi, r = errors.poi, errors.r
    beyond = centre + _SCAN_MARGIN * (ends[np.isfinite(ends)] - centre)
    beyond = beyond[(beyond > poi[-1]) | ((beyond < poi[0]) & (beyond > floor))]
    if beyond.size:
        poi = np.r_[poi, beyond]
        r = np.r_[r, profile.r(beyond)]
    possible = np.isfinite(r)
    poi, first = np.unique(poi[possible], return_index=True)
    curve = PchipInterpolator(poi, r[possible][first])
    top = min(poi[-1], max([centre + _SCAN_REACH * uncertainty(profile), *beyond]))
    bottom = max(poi[0], min([2 * centre - top, *beyond]))
    fine = np.union1d(np.linspace(bottom, top, _SCAN_POINTS), [centre])
    return ProfileScan(tuple(fine.tolist()), tuple((curve(fine) ** 2).tolist()))
