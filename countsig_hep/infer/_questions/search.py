"""What the searches along the POI share: their scale, their unit, and when they may give up."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from countsig_hep.core import Curve, Floats, InputError
from countsig_hep.fit import LEVEL_R, Profile, poi_sigma
from countsig_hep.methods import PrecisionTarget, Tail

# A POI is far if its signal is this many times all events, or it is this many times its scale.
_DOMINANT, _FAR = 100, 1e6
# A slope is taken over this share of the distance to a root, on either side of it.
_SLOPE_WINDOW = 0.12
# Within this many errors of its level, a curve may lie on either side.
_DOUBT = 2.0
# Where a second allowed region is looked for, in units of the POI's scale.
_LOOK_ALIKES = np.geomspace(1, 1e3, 500)
# Fits that are as good as the free one make a plateau if they span this share of the POI's scale,
# and its edges are found to the same share.
_PLATEAU_SHARE = 0.05
_MOST_HALVINGS = 14


def sigmas_of(log_p: Floats | float) -> Floats:
    """The |r| whose two-sided p-value this is. CLs and p are nearly straight lines in this unit."""
    return np.asarray(-special.ndtri_exp(log_p - np.log(2)))


def log_p_of(sigmas: Floats) -> Floats:
    return np.asarray(np.minimum(special.log_ndtr(-sigmas) + np.log(2), 0))


def sigmas_per_log_p(sigmas: float) -> float:
    """The size of the slope of `sigmas_of`, which turns an error of ln p into that unit."""
    return float(np.sqrt(np.pi / 2) * special.erfcx(sigmas / np.sqrt(2)))


def signal_events(profile: Profile, poi: float) -> float:
    """The signal's events at the fit without it. A negative bin counts as a positive one."""
    model = profile.model
    with np.errstate(all="ignore"):
        rates = model.rates(model.with_poi(profile.null.tested.theta, [0.0, poi]))
    return float(np.abs(np.diff(rates)).sum())


def poi_scale(profile: Profile) -> float:
    """About the POI's uncertainty; with hardly any background, the POI of one event."""
    sigma = poi_sigma(profile.model, profile.null.tested.theta)
    events = signal_events(profile, sigma)
    return sigma / events if profile.model.poi_is_factor and 0 < events < 1 else sigma


def is_feasible(profile: Profile, poi: float) -> bool:
    """Whether the nuisance parameters can keep every rate possible at this POI."""
    model = profile.model
    with np.errstate(all="ignore"):
        rates = model.rates(model.with_poi(profile.null.tested.theta, [poi]))[:, 0]
    is_empty = profile.y[: model.bins] == 0
    # A fit at this value would steer later searches, so make one only if it is needed.
    if np.all((rates > 0) | ((rates == 0) & is_empty)):
        return True
    return bool(profile.feasible(np.array([poi]))[0])


def require_room(profile: Profile, scale: float) -> None:
    """Refuse a model that allows no POI above 0: its limit of 0 would say nothing of the data."""
    if not is_feasible(profile, scale / _FAR):
        raise InputError(
            "any POI above 0 makes a yield negative: the signal is negative in a bin that has no "
            "background. Merge or drop that bin, or build the model with clip_bin_data=0"
        )


def is_far(profile: Profile, scale: float, poi: float) -> bool:
    """Whether only nuisance parameters that absorb or shrink the signal can allow this POI."""
    events = profile.y[: profile.model.bins].sum() + 1
    return signal_events(profile, poi) >= _DOMINANT * events or abs(poi) >= _FAR * scale


def look_alikes(profile: Profile, scale: float) -> Floats:
    """Values of the POI, of the sign of `scale`, whose rates come back towards the free fit's.

    Interference makes such values, and the data can allow them although they exclude lower ones.
    """
    model = profile.model
    theta = profile.null.free.theta
    if model.poi_is_factor:
        return np.empty(0)
    poi = scale * _LOOK_ALIKES
    with np.errstate(all="ignore"):
        change = np.sqrt(model.rates(model.with_poi(theta, poi))) - np.sqrt(model.rates(theta))
    distance = (change**2).sum(axis=0)
    inner = distance[1:-1]
    is_minimum = (inner < distance[:-2]) & (inner < distance[2:])
    return np.asarray(poi[1:-1][is_minimum])


def fit_edges_of_plateau(profile: Profile, scale: float) -> None:
    """Where a degenerate factor makes r level, add fits on either side of where that ends.

    Toys interpolate r between the fits so far, which would cut off these corners.
    """
    poi = profile.fitted()
    level = np.flatnonzero(np.abs(profile.r(poi)) < LEVEL_R)
    precision = _PLATEAU_SHARE * scale
    if not level.size or np.ptp(poi[level]) < precision:
        return
    for last, beyond in ((level[0], level[0] - 1), (level[-1], level[-1] + 1)):
        if not 0 <= beyond < poi.size:
            continue
        inside, outside = poi[last], poi[beyond]
        for _ in range(_MOST_HALVINGS):
            middle = (inside + outside) / 2
            if abs(profile.r(np.array([middle]))[0]) < LEVEL_R:
                inside = middle
            else:
                outside = middle
            if abs(outside - inside) < precision * min(inside / scale, 1):
                break


def stays_allowed(
    curve: Curve, error: float, tails: Sequence[Tail], reach: float
) -> PrecisionTarget:
    """For a curve without a root: its furthest point must lie two errors above the level."""
    return PrecisionTarget(min(error, 1.0), curve.f[-1] / 2, tails, essential=False, reach=reach)


def root_error(curve: Curve, error: float) -> float:
    """The error of a curve's root, from the `error` of its value there."""
    window = curve.root * (1 + _SLOPE_WINDOW * np.array([-1, 1]))
    low, high = np.clip(window, curve.x[0], curve.x[-1])
    at_low, at_high = np.interp([low, high], curve.x, np.maximum(curve.f, -10))
    by_slope = error * (high - low) / max(at_low - at_high, 1e-9)
    # Beside a step of discrete data the curve can be flat, and the root could be anywhere on it.
    doubt = _DOUBT * error
    last_sure = curve.x[curve.f > doubt].max(initial=0)
    in_doubt = curve.x[(np.abs(curve.f) <= doubt) & (curve.x > last_sure)]
    by_steps = np.abs(in_doubt - curve.root).max(initial=0) / _DOUBT
    return float(min(max(by_slope, by_steps), curve.root))
