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
from countsig_hep.fit._pair import FitPair, limit_pair
from countsig_hep.fit._physical import prefer
from countsig_hep.fit._precise import unphysical_notes
from countsig_hep.fit._search import best_fit, quick_fit
from countsig_hep.fit._tolerances import ON_BOUND, SAME_MINIMUM
from countsig_hep.likelihood import Likelihood

# Two fits may be in different minima if an interpolated parameter differs by more than this.
_OTHER_MINIMUM = 1.0
# The POI at which a rate turns negative is found to this share, by so many values at a time.
_EDGE_PRECISION, _EDGE_POINTS = 1e-9, 7


class Profile:
    """`null` is the test of POI = 0, whose free fit all other tests share."""

    def __init__(self, null: FitPair, floor: float = -np.inf) -> None:
        self.model, self.y, self.null, self.floor = null.model, null.y, null, floor
        self._known = {null.poi_hat: null.free, 0.0: null.tested}
        self._pairs = {0.0: null}
        self._tried: set[tuple[float, float]] = set()
        # How often a fit that was already handed out has been replaced by a better one.
        self.revisions = 0

    @classmethod
    def of(
        cls, model: Likelihood, y: Floats, floor: float, hints: Floats | None = None
    ) -> "Profile":
        """For limits and intervals, which allow events where no background is expected."""
        return cls(limit_pair(model, y, hints, floor), floor)

    @cached_property
    def background(self) -> "Profile":
        """The profile of the Asimov data of the fit at POI = 0."""
        truth = self.null.tested.theta
        y = self.model.tidy(self.model.means(truth)[:, 0], "expected yield")
        exact = Minimum(truth, np.zeros(1), np.ones(1, dtype=bool))
        return Profile(FitPair(self.model, y, 0.0, exact, exact, asimov=True))

    @cached_property
    def unfloored(self) -> "Profile":
        """The same data, with a fitted POI that may be negative."""
        at_floor = self.null.poi_hat <= self.floor + ON_BOUND
        return Profile.of(self.model, self.y, -np.inf) if at_floor else self

    @property
    def all_revisions(self) -> int:
        """With those of the profiles that were derived from this one. A search must start anew."""
        derived = [vars(self).get(name) for name in ("background", "unfloored")]
        return self.revisions + sum(other.revisions for other in derived if other)

    def fits(self, poi: Floats) -> Minimum:
        """One fit for each value; its nll is infinite if the model has a negative rate there."""
        new = np.array([x for x in np.unique(poi).tolist() if x not in self._known])
        if new.size and (new := self._fit_between(new)).size:
            self._fit(new)
            self._mend()
        return Minimum.join(
            [self.null.free.take(slice(0)), *map(self._known.__getitem__, poi.tolist())]
        )

    def _in_order(self) -> tuple[Floats, Minimum, Bools]:
        """The values with a finite likelihood, their fits, and the gaps that may change minimum."""
        poi = np.sort([x for x, fit in self._known.items() if np.isfinite(fit.nll[0])])
        fits = Minimum.join([self._known[x] for x in poi.tolist()])
        moves = np.abs(np.diff(fits.theta[self.model.interpolated])).max(axis=0, initial=0)
        return poi, fits, moves > _OTHER_MINIMUM

    def _fit_between(self, poi: Floats) -> Floats:
        """Follow a minimum that both neighbours found, and return the values that are left."""
        known, fits, changes = self._in_order()
        place = np.interp(poi, known, np.arange(known.size), left=np.nan, right=np.nan)
        inside = np.flatnonzero(np.isfinite(place))
        inside = inside[~changes[place[inside].astype(int).clip(max=changes.size - 1)]]
        if not (inside.size and self.model.poi_is_factor):
            return poi
        values, y = poi[inside], np.repeat(self.y[:, None], inside.size, axis=1)
        start = np.array([np.interp(values, known, row) for row in fits.theta])
        found = local_fit(self.model, y, start, values)
        done = np.flatnonzero(found.converged & np.isfinite(found.nll))
        self._known.update((float(values[i]), found.take([i])) for i in done)
        return np.delete(poi, inside[done])

    def _mend(self) -> None:
        """Refit neighbours that lie in different minima from each other, until neither gains.

        The lowest minimum is continuous in the POI, so a search that missed it at one value is
        put right by the values beside it.
        """
        model = self.model
        while True:
            poi, fits, changes = self._in_order()
            gaps = np.flatnonzero(changes)
            pairs = [
                (own, other)
                for own, other in zip(np.r_[gaps, gaps + 1], np.r_[gaps + 1, gaps], strict=True)
                if (poi[own], fits.nll[other]) not in self._tried
                and poi[own] not in (0, self.null.poi_hat)
            ]
            self._tried.update((poi[own], fits.nll[other]) for own, other in pairs)
            if not pairs:
                return
            own, other = np.transpose(pairs)
            y = np.repeat(self.y[:, None], own.size, axis=1)
            found = quick_fit(model, y, fits.theta[:, other], poi[own])
            for i in prefer(model, fits, own, found, margin=SAME_MINIMUM):
                self._known[poi[i]] = fits.take([i])
                self._pairs.pop(poi[i], None)
                self.revisions += 1

    def fitted(self) -> Floats:
        """The values, from 0 up, that have a finite likelihood and were fitted so far."""
        return np.sort([x for x, fit in self._known.items() if x >= 0 and np.isfinite(fit.nll[0])])

    def nearest(self, poi: Floats) -> Floats:
        """For each value, the nearest one that was fitted with a finite likelihood."""
        known = np.array([x for x, fit in self._known.items() if np.isfinite(fit.nll[0])])
        return np.asarray(known[np.abs(known - poi[:, None]).argmin(axis=1)])

    def _fit(self, poi: Floats) -> None:
        """Fit from several starts, the nearest earlier fit among them."""
        hints = np.hstack([self._known[x].theta for x in self.nearest(poi)])[:, :, None]
        found = best_fit(self.model, np.repeat(self.y[:, None], poi.size, axis=1), poi, hints).best
        for value in poi[np.isfinite(found.nll) & ~found.converged]:
            name = self.model.pars.names[self.model.pars.poi]
            raise FitError(
                f"the fit at {name} = {value:g} did not converge. The likely cause is a parameter "
                f"that the data leave undetermined, or a likelihood that is not smooth"
            )
        self._known.update((x, found.take([i])) for i, x in enumerate(poi.tolist()))

    def q(self, poi: Floats) -> Floats:
        """r^2, which is -2 ln of the profile likelihood ratio."""
        return np.maximum(2 * (self.fits(poi).nll - self.null.free.nll), 0)

    def feasible(self, poi: Floats) -> Bools:
        """Whether each value has a fit without a negative rate."""
        return np.isfinite(self.q(poi))

    def edge_below(self, poi: float) -> float:
        """The POI at which a rate turns negative on the way up to `poi`; infinite if none does."""
        if self.feasible(np.array([poi]))[0]:
            return np.inf
        known = self.fitted()
        inside, outside = known[known < poi][-1], poi
        while outside - inside > _EDGE_PRECISION * max(inside, 1e-4 * poi):
            trials = np.linspace(inside, outside, _EDGE_POINTS + 2)
            last = np.flatnonzero(self.feasible(trials))[-1]
            inside, outside = trials[last : last + 2]
        return float(inside)

    def r(self, poi: Floats) -> Floats:
        r = np.sign(self.null.poi_hat - poi) * np.sqrt(self.q(poi))
        return np.where(poi == 0, self.null.r, r)

    def pair(self, poi: float) -> FitPair:
        """The test of one value, finished to rounding error."""
        if poi not in self._pairs:
            values = np.array([poi])
            fit = polish(self.model, self.y[:, None], self.fits(values), values)
            notes = unphysical_notes(self.model, fit, fit)[0]
            self._pairs[poi] = replace(self.null, poi=poi, tested=fit, notes=notes)
        return self._pairs[poi]
