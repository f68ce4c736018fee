"""The unified interval for the POI (Feldman and Cousins 1998), and the fit's own errors.

The interval spans all values mu >= 0 that the two-sided test does not reject:

    P(|r(mu)| >= |observed r(mu)| | mu) > 1 - cl,

where the fitted POI has a floor of 0. The errors are where the unfloored -2 ln L has risen by 1.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator

from countsig_hep.core import (
    Accuracy,
    Curve,
    Executor,
    Floats,
    Ints,
    Model,
    Note,
    Progress,
    Seed,
    Tensor,
    confidence_level,
    last_crossings,
)
from countsig_hep.counting import unified_interval
from countsig_hep.fit import Profile, poi_sigma
from countsig_hep.infer._docs import documented
from countsig_hep.infer._interval_results import Interval, ProfileScan
from countsig_hep.infer._limit import log_ratio
from countsig_hep.infer._question import Answer, Question
from countsig_hep.infer._remarks import announced
from countsig_hep.infer._route import settle
from countsig_hep.infer._search import (
    is_far,
    look_alikes,
    poi_scale,
    require_room,
    root_error,
    sigmas_of,
    sigmas_per_log_p,
)
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import (
    Anchor,
    Method,
    PrecisionTarget,
    Side,
    Tail,
    ToySettings,
    error_of,
    method_name,
    toy_settings,
)

# The default error of each end, as a share of the interval's length.
_END_ERROR = 0.02
# The first distances from the fitted POI to try, in units of its uncertainty.
_FIRST = np.array([0.5, 0.85, 1.15, 1.6, 2.3, 3.3])
# Other methods start from the asymptotic ends, and toys at so many points out to this factor.
_TOY_POINTS, _MARGIN = 12, 1.8
# Toys are fitted this close to an end, as a factor on the interval's length.
_REACH = 1.06
# With few events p is saw-toothed, so toys look beyond an end at so many points, so far apart.
_TEETH, _TOOTH = 12, 0.025
_SCAN_POINTS = 61


def _outwards(
    profile: Profile,
    function: Callable[[Floats], Floats],
    first: list[Floats],
    accuracy: Accuracy,
    lowest: float,
) -> list[Curve]:
    """The last crossings of `function(poi)`, as distances below and above the fitted POI."""
    centre, scale, signs = profile.null.poi_hat, first[1][-1], np.array([-1, 1])

    def at(distance: Floats, side: Ints) -> Floats:
        return function(np.maximum(centre + signs[side] * distance, lowest))

    def far(distance: float, side: int) -> bool:
        return is_far(profile, scale, signs[side] * distance + centre)

    accuracy, ends = accuracy._replace(shared=False), [centre - lowest, np.inf]
    return last_crossings(at, [np.r_[0, x] for x in first], accuracy, far, "the interval", ends)


class Unified(Question):
    """The values are the upper and the lower end."""

    noun, side = "interval's length", Side.OUTSIDE

    def __init__(self, profile: Profile, cl: float) -> None:
        super().__init__(profile)
        self.cl, self._cut = cl, float(sigmas_of(np.log1p(-cl)))
        scale = poi_scale(profile)
        require_room(profile, scale)
        self._look_alikes = look_alikes(profile, scale) - profile.null.poi_hat

    @property
    def size(self) -> float:
        """The ends lie at a moderate r, however large an excess is."""
        return self._cut

    def _first_distances(self, method: Method) -> list[Floats]:
        centre, counting = self.profile.null.poi_hat, self.rstar.counting
        if method.name == "asymptotic":
            return [uncertainty(self.profile) * max(self._cut, 1) * _FIRST] * 2
        high, low = self.guess.values
        if method.name == "reference" and counting:
            # Accepted values can lie on narrow islands, which only the sum itself can rule out.
            ends = unified_interval(counting.n, counting.b, counting.tau, self.cl, "reference")
            low, high = (float(end) / counting.signal for end in ends)
            return [
                x * np.array([0.5, 1 - 1e-5, 1 + 1e-5, 1.1]) + 1e-12
                for x in (centre - low, high - centre)
            ]
        if np.isinf(high):
            high = centre + uncertainty(self.profile) * _FIRST[-1]
        # With few events the first-order ends can be far too close.
        reach = _MARGIN * np.maximum([centre - low, high - centre], poi_scale(self.profile) / 2)
        bottom, top = centre - reach[0], centre + reach[1]
        anchors = [Anchor(end, _REACH) for end in (low, high)]
        method.plan_range(bottom if bottom > top / 10 else 0.0, top, self.side, anchors)
        steps = np.linspace(0, 1 - 1e-9, 1 + (_TOY_POINTS if method.sampled else 4))[1:]
        return [x * steps for x in reach]

    def _tail(self, method: Method, poi: Floats) -> Tail:
        return method.tail(poi, method.observed(poi), self.side)

    def ask(self, method: Method, options: ToySettings) -> Answer:
        centre = self.profile.null.poi_hat

        def accepted(poi: Floats) -> Floats:
            log_p, away = np.zeros(poi.size), poi != centre
            if away.any():
                log_p[away] = self._tail(method, poi[away]).log_p
            return self._cut - sigmas_of(log_p)

        accuracy = method.accuracy
        if method.sampled:
            accuracy = accuracy._replace(teeth=_TEETH, tooth=_TOOTH)
        first = [
            np.union1d(distances, others[others > 0])
            for distances, others in zip(
                self._first_distances(method), (-self._look_alikes, self._look_alikes), strict=True
            )
        ]
        below, above = _outwards(self.profile, accepted, first, accuracy, 0.0)
        ends = np.array([centre + above.root, max(centre - below.root, 0.0)])
        length = ends[0] - ends[1] if np.isfinite(ends[0]) else 2 * centre + poi_scale(self.profile)
        needs, errors, target = [], np.zeros(2), options.target(_END_ERROR)
        for i, (curve, sign) in enumerate(((above, 1), (below, -1))):
            crosses = np.isfinite(curve.root)
            for distance in curve.witnesses:
                poi = max(centre + sign * distance, 0.0)
                if poi == centre == 0:
                    continue
                tail = self._tail(method, np.array([poi]))
                error = sigmas_per_log_p(self._cut) * error_of(tail.log_p_influence(0))
                reach = 1 + (_REACH - 1) * length / max(poi, length / 4)
                if not crosses:
                    needs.append(
                        PrecisionTarget(min(error, 1.0), curve.f[-1] / 2, [tail], False, reach)
                    )
                elif np.isfinite(error) or distance == curve.witnesses[0]:
                    own = root_error(curve, error)
                    errors[i] = max(errors[i], own)
                    needs.append(
                        PrecisionTarget(
                            own / length if length else 0.0, target, [tail], True, reach
                        )
                    )
        return Answer(method, ends, errors, needs, self._notes(*ends))

    def _notes(self, high: float, low: float) -> list[Note]:
        notes = []
        if low == 0:
            text = (
                f"The {100 * self.cl:g}% interval reaches 0, so at this level the data do not show "
                f"a signal, and the upper end acts as a limit. It is no CLs limit."
            )
            notes.append(Note("interval_reaches_zero", text))
        if np.isinf(high):
            text = (
                "The interval has no upper end: nuisance parameters can absorb a signal of any "
                "size, or shrink it to nothing. Constrain them, or add a control region."
            )
            notes.append(Note("no_upper_end", text))
        return notes

    def headline(self, answer: Answer) -> float:
        return float(answer.values[0] - answer.values[1])

    def correction(self, value: float, first_order: float) -> float:
        return log_ratio(value, first_order)

    def about(self, model: Likelihood) -> Question:
        return Unified(Profile.of(model, self.profile.y, 0.0), self.cl)


def uncertainty(profile: Profile) -> float:
    """About that of the POI at its fitted value."""
    at_fit = poi_sigma(profile.model, profile.null.free.theta)
    return max(at_fit, poi_scale(profile) / 2)


def _errors(profile: Profile) -> tuple[Floats, Floats, Floats]:
    """The errors (down, up), and the signed r at the POI values that were tried."""
    pars = profile.model.pars
    accuracy = Accuracy(tolerance=0.005, precision=1e-4)

    def inside(poi: Floats) -> Floats:
        return 1 - np.sqrt(profile.q(poi))

    first = [uncertainty(profile) * _FIRST] * 2
    below, above = _outwards(profile, inside, first, accuracy, pars.lower[pars.poi])
    centre = profile.null.poi_hat
    poi = np.r_[centre - below.x[:0:-1], centre + above.x]
    r = np.r_[1 - below.f[:0:-1], above.f - 1]
    return np.array([min(below.root, centre - pars.lower[pars.poi]), above.root]), poi, r


def _scan(profile: Profile, poi: Floats, r: Floats, ends: Floats) -> ProfileScan:
    """The smooth curve through the fits, out to 3 sigma and at least beyond the interval."""
    centre = profile.null.poi_hat
    beyond = centre + 1.15 * (ends[np.isfinite(ends)] - centre)
    beyond = beyond[(beyond > poi[-1]) | ((beyond < poi[0]) & (beyond > 0))]
    if beyond.size:
        poi, r = np.r_[poi, beyond], np.r_[r, profile.r(beyond)]
    poi, first = np.unique(poi[np.isfinite(r)], return_index=True)
    curve = PchipInterpolator(poi, r[np.isfinite(r)][first])
    top = min(poi[-1], max([centre + _FIRST[-1] * 3 * uncertainty(profile), *beyond]))
    fine = np.union1d(np.linspace(max(poi[0], 2 * centre - top), top, _SCAN_POINTS), [centre])
    return ProfileScan(tuple(fine.tolist()), tuple((curve(fine) ** 2).tolist()))


@documented
def interval(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    cl: float = 0.6827,
    method: str = "auto",
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> Interval:
    """The fitted parameter of interest (POI) with its errors, and its unified interval.

    The errors are where -2 ln L has risen by 1, as with MINOS. The interval is that of Feldman and
    Cousins for a POI of at least 0, with the nuisance parameters profiled and ties counted.

    Parameters
    ----------
    {blind_data}
        That has a POI of 1.
    {model}
    cl : float, optional
        The interval's confidence level. The errors do not depend on it.
    {limit_method}
    {ntoys}
    target_error : float, optional
        Toys run until the error of each end is below this share of the interval's length. The
        default is 0.02.
    {running}

    Returns
    -------
    Interval
        The fit, the interval and the profile likelihood. An end that does not exist is infinite.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(1.0, 3.0, n=6)
    >>> model = workspace.model()
    >>> result = cs.infer.interval(workspace.data(model), model, cl=0.9)
    >>> round(result.poi_hat, 2), round(result.low, 2), round(result.high, 2)
    (3.0, 0.15, 8.47)
    """
    name, level = method_name(method), confidence_level(cl)
    options = toy_settings(ntoys, target_error, seed, executor, progress)
    model = Likelihood(pdf, init_pars, par_bounds, fixed_params)
    profile = Profile.of(model, model.asimov(1.0) if data is None else model.read_data(data), 0.0)
    (down, up), poi, r = _errors(profile.unfloored)
    (settled,) = settle([Unified(profile, level)], name, options)
    answer = settled.answer
    result = Interval(
        poi_hat=profile.unfloored.null.poi_hat,
        error_down=float(down),
        error_up=float(up),
        low=float(answer.values[1]),
        high=float(answer.values[0]),
        low_error=answer.error(1),
        high_error=answer.error(0),
        cl=level,
        scan=_scan(profile.unfloored, poi, r, answer.values),
        poi_name=model.pars.names[model.pars.poi],
        blind=data is None,
        **settled.fields(blind=data is None),
    )
    return announced(result, options)
