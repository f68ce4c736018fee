"""The profile likelihood of one data set: its fits along the POI.

    r(mu) = sign(mu_hat - mu) sqrt(2 (nll(mu) - nll(mu_hat)))

With a floor of 0 on the fitted POI mu_hat, r^2 is the statistic t-tilde of Cowan, Cranmer, Gross
and Vitells (2011), and its part at negative r is q-tilde.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from countsig_hep.core import Bools, FitError, Floats
from countsig_hep.fit._descent import Minimum
from countsig_hep.fit._local import local_fit, polish
from countsig_hep.fit._pair import FitPair, asimov_data, null_pair_for_limits
from countsig_hep.fit._physical import keep_better
from countsig_hep.fit._precise import unphysical_notes
from countsig_hep.fit._search import best_fit, quick_fit
from countsig_hep.fit._tolerances import ON_BOUND, SAME_MINIMUM
from countsig_hep.likelihood import Likelihood

# Two fits may be in different minima if an interpolated parameter differs by more than this.
_OTHER_MINIMUM = 1.0
# The POI at which a rate turns negative is found to this share, by so many values at a time.
_EDGE_PRECISION = 1e-9
_EDGE_POINTS = 7
# An edge at 0 has no size of its own, so an edge counts as at least this share of the range.
_LEAST_EDGE_SHARE = 1e-4


class Profile:
    """The fits of one data set at any values of the POI. Each is made when first needed, and kept.

    `null` is the test of POI = 0, whose free fit all other tests share. `floor` is the lowest
    value that the POI may take in that fit. An interval without a floor may start from the test of
    another value, since 0 can be impossible for a constrained POI.
    """

    # The POI from which the arguments of the methods are counted; see `ShiftedProfile`.
    origin = 0.0

    def __init__(self, null: FitPair, floor: float = -np.inf) -> None:
        self.model = null.model
        self.y = null.y
        self.null = null
        self.floor = floor
        # How often a fit that was already handed out has been replaced by a better one.
        self.revisions = 0
        # Both by the value of the POI.
        self._fits = {null.poi_hat: null.free, null.poi: null.tested}
        self._pairs = {null.poi: null}
        # The refits from a neighbour that were made: the POI, and the neighbour's nll.
        self._refitted: set[tuple[float, float]] = set()

    @classmethod
    def of(
        cls, model: Likelihood, y: Floats, floor: float, hints: Floats | None = None
    ) -> "Profile":
        """The profile for a limit or an interval. They allow events without any background."""
        return cls(null_pair_for_limits(model, y, hints, floor), floor)

    @cached_property
    def background(self) -> "Profile":
        """The profile of the Asimov data of the fit at POI = 0."""
        truth = self.null.tested.theta
        y = asimov_data(self.model, truth)
        exact = Minimum.of_asimov_data(truth)
        return Profile(FitPair(self.model, y, 0.0, tested=exact, free=exact, asimov=True))

    @cached_property
    def unfloored(self) -> "Profile":
        """The profile of the same data, with a fitted POI that may be negative."""
        at_floor = self.null.poi_hat <= self.floor + ON_BOUND
        return Profile.of(self.model, self.y, -np.inf) if at_floor else self

    @property
    def all_revisions(self) -> int:
        """The revisions of this profile and of the derived ones. If it grows, search anew."""
        # `vars` has a cached property only once it was computed, so this makes no fit.
        derived = [vars(self).get(name) for name in ("background", "unfloored")]
        return self.revisions + sum(other.revisions for other in derived if other)

    def fits(self, poi: Floats) -> Minimum:
        """One fit for each value; its nll is infinite if the model has a negative rate there."""
        missing = np.array([value for value in np.unique(poi).tolist() if value not in self._fits])
        if missing.size:
            missing = self._fit_between_neighbours(missing)
        if missing.size:
            self._search(missing)
            self._refit_from_neighbours()
        # The empty part gives the arrays their shape if there are no values.
        empty = self.null.free.take(slice(0))
        return Minimum.join([empty, *(self._fits[value] for value in poi.tolist())])

    def q(self, poi: Floats) -> Floats:
        """r^2, which is -2 ln of the profile likelihood ratio."""
        return np.maximum(2 * (self.fits(poi).nll - self.null.free.nll), 0)

    def r(self, poi: Floats) -> Floats:
        """The signed root of q; positive where the fitted POI is the larger."""
        r = np.sign(self.null.poi_hat - poi) * np.sqrt(self.q(poi))
        return np.where(poi == self.null.poi, self.null.r, r)

    def pair(self, poi: float) -> FitPair:
        """The test of one value, finished to rounding error."""
        if poi not in self._pairs:
            values = np.array([poi])
            fit = polish(self.model, self.y[:, None], self.fits(values), values)
            notes = unphysical_notes(self.model, fit, fit)[0]
            self._pairs[poi] = replace(self.null, poi=poi, tested=fit, notes=notes)
        return self._pairs[poi]

    def feasible(self, poi: Floats) -> Bools:
        """Whether each value has a fit without a negative rate."""
        return np.isfinite(self.q(poi))

    def fitted(self) -> Floats:
        """The values, from 0 up, that have a finite likelihood and were fitted so far."""
        values = np.sort(self._feasible_values())
        return values[values >= 0]

    def nearest(self, poi: Floats) -> Floats:
        """For each value, the nearest one that was fitted with a finite likelihood."""
        known = self._feasible_values()
        distances = np.abs(known - poi[:, None])
        return np.asarray(known[distances.argmin(axis=1)])

    def points_near(self, poi: Floats) -> Floats:
        """[parameter, fit]: the nearest fits so far, to the data and to any Asimov data."""
        points = self.fits(self.nearest(poi)).theta
        if "background" in vars(self):
            points = np.c_[points, self.background.points_near(poi)]
        return points

    def edge_below(self, poi: float) -> float:
        """The POI at which a rate turns negative on the way up to `poi`; infinite if none does."""
        if self.feasible(np.array([poi]))[0]:
            return np.inf
        known = self.fitted()
        return self.edge_between(known[known < poi][-1], poi)

    def edge_between(self, inside: float, outside: float) -> float:
        """The last feasible POI on the way from `inside`, which is so, to `outside`."""
        least_size = _LEAST_EDGE_SHARE * max(abs(inside), abs(outside))
        while abs(outside - inside) > _EDGE_PRECISION * max(abs(inside), least_size):
            trials = np.linspace(inside, outside, _EDGE_POINTS + 2)
            last_feasible = np.flatnonzero(self.feasible(trials))[-1]
            inside, outside = trials[last_feasible : last_feasible + 2]
        return float(inside)

    def _feasible_values(self) -> Floats:
        """The values that were fitted with a finite likelihood, in the order of their fits."""
        return np.array([value for value, fit in self._fits.items() if np.isfinite(fit.nll[0])])

    def _in_order(self) -> tuple[Floats, Minimum, Bools]:
        """The feasible values, their fits, and for each gap whether the minimum may jump in it."""
        poi = np.sort(self._feasible_values())
        fits = Minimum.join([self._fits[value] for value in poi.tolist()])
        alphas = fits.theta[self.model.interpolated]
        largest_move = np.abs(np.diff(alphas)).max(axis=0, initial=0)
        return poi, fits, largest_move > _OTHER_MINIMUM

    def _repeated_data(self, size: int) -> Floats:
        """[datum, fit]: the data, once for each fit of a batch."""
        return np.repeat(self.y[:, None], size, axis=1)

    def _fit_between_neighbours(self, poi: Floats) -> Floats:
        """Follow a minimum that both neighbours found, and return the values that are left."""
        if not self.model.poi_is_factor:
            return poi
        known, fits, jumps = self._in_order()
        place = np.interp(poi, known, np.arange(known.size), left=np.nan, right=np.nan)
        between = np.flatnonzero(np.isfinite(place))
        gap = place[between].astype(int).clip(max=jumps.size - 1)
        between = between[~jumps[gap]]
        if not between.size:
            return poi

        values = poi[between]
        start = np.array([np.interp(values, known, parameter) for parameter in fits.theta])
        found = local_fit(self.model, self._repeated_data(values.size), start, values)
        done = np.flatnonzero(found.converged & np.isfinite(found.nll))
        for i in done:
            self._fits[float(values[i])] = found.take([i])
        return np.delete(poi, between[done])

    def _search(self, poi: Floats) -> None:
        """Fit from several starts, the nearest earlier fit among them."""
        hints = np.hstack([self._fits[value].theta for value in self.nearest(poi)])
        found = best_fit(self.model, self._repeated_data(poi.size), poi, hints[:, :, None]).best
        failed = poi[found.unfinished()]
        if failed.size:
            name = self.model.pars.names[self.model.pars.poi]
            raise FitError(
                f"the fit at {name} = {failed[0]:g} did not converge. The likely cause is a "
                f"parameter that the data leave undetermined, or a likelihood that is not smooth. "
                f"Look at the errors and correlations in `countsig fit`"
            )
        for i, value in enumerate(poi.tolist()):
            self._fits[value] = found.take([i])

    def _refit_from_neighbours(self) -> None:
        """Refit neighbours that lie in different minima from each other, until neither gains.

        The lowest minimum is continuous in the POI, so a search that missed it at one value is
        put right by the values beside it.
        """
        # These two fits had the thorough search, and results already rest on them.
        final = (self.null.poi, self.null.poi_hat)
        while True:
            poi, fits, jumps = self._in_order()
            left = np.flatnonzero(jumps)
            right = left + 1
            refits = [
                (own, neighbour)
                for own, neighbour in zip(np.r_[left, right], np.r_[right, left], strict=True)
                if poi[own] not in final and (poi[own], fits.nll[neighbour]) not in self._refitted
            ]
            if not refits:
                return
            own, neighbour = np.transpose(refits)
            self._refitted.update(zip(poi[own], fits.nll[neighbour], strict=True))

            data = self._repeated_data(own.size)
            found = quick_fit(self.model, data, fits.theta[:, neighbour], poi[own])
            for i in keep_better(self.model, fits, own, found, margin=SAME_MINIMUM):
                self._fits[poi[i]] = fits.take([i])
                self._pairs.pop(poi[i], None)
                self.revisions += 1
