"""Drawing and fitting one chunk of toys: the unit of work that goes to an executor."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from countsig_hep.core import Bools, Floats
from countsig_hep.likelihood import (
    FREE,
    ZERO_RATE,
    AnalyticRates,
    Likelihood,
    Minimum,
    best_fit,
    local_fit,
    one_thread,
)

_PILOT = 128


class Toys(NamedTuple):
    q: Floats  # r |r|; infinite where the null hypothesis could not be fitted at all
    log_weight: Floats
    retried: Bools
    failed: Bools


@dataclass(frozen=True)
class Sampler:
    """Toy i is drawn at column i % columns of `sources`, and weighted to the first column."""

    model: Likelihood
    sources: Floats
    shares: Floats
    null: Floats  # where the fits at POI = 0 start
    seed: tuple[int, int]
    # Unless the threshold is negative, a deficit needs no free fit: its q0 is 0.
    poi_floor: float = 0.0

    @property
    def chunk_size(self) -> int:
        """Fixed by the model alone, so that a seed means the same on any executor."""
        rates = self.model.rates
        if not isinstance(rates, AnalyticRates):
            return 8
        footprint = rates.bins * (rates.shared + 8 * rates.slots)
        return 4 * int(np.clip(100_000 // footprint, 4, 256))

    @one_thread()
    def __call__(self, chunk: tuple[int, int]) -> Toys:
        """The toys of the chunk (number, size)."""
        number, size = chunk
        model, counts = self.model, self.model.counts
        rng = np.random.default_rng([*self.seed, number])
        means = model.means(self.sources)
        # A rate that was fitted to 0 is left at the barrier's distance from it.
        means[:counts] *= means[:counts] > ZERO_RATE
        drawn = means[:, np.arange(size) % self.shares.size]
        y = np.empty_like(drawn)
        y[:counts], y[counts:] = (
            rng.poisson(drawn[:counts]),
            rng.normal(drawn[counts:], model.sigma),
        )
        with np.errstate(all="ignore"):
            log_density = -np.array([model.nll(y, column[:, None]) for column in means.T])
            mixture = special.logsumexp(log_density, axis=0, b=self.shares[:, None])
        toys = Toys(
            np.full(size, np.inf), log_density[0] - mixture, *np.zeros((2, size), dtype=bool)
        )
        possible = np.isfinite(toys.log_weight)
        if possible.any():
            toys.q[possible], toys.retried[possible], toys.failed[possible] = self._fit(
                y[:, possible]
            )
        return toys

    def _fit(self, y: Floats) -> tuple[Floats, Bools, Bools]:
        model, size = self.model, y.shape[1]
        null = local_fit(model, y, np.repeat(self.null, size, axis=1), np.zeros(size))
        if model.curved.any():
            self._try_other_wells(y, null)
        # From the null fit, the free fit cannot end in a worse minimum.
        start = null.theta
        if model.curved[model.pars.poi]:
            # Unless the POI is no plain factor: a signal such as mu^2 has no slope at 0.
            start = model.with_poi(start, self.sources[model.pars.poi, -1] or 1.0)
        free = local_fit(model, y, start, np.full(size, FREE), self.poi_floor)
        retried = ~(null.converged & free.converged)
        for i in np.flatnonzero(retried):
            again = best_fit(
                model, y[:, i], np.array([0.0, FREE]), null.theta[:, [i]], self.poi_floor
            )
            null.put([i], again.take([0]))
            free.put([i], again.take([1]))
        return _signed_q(model, null, free), retried, ~(null.converged & free.converged)

    def _try_other_wells(self, y: Floats, null: Minimum) -> None:
        """Fit again from each toy's own auxiliary data, if that helps any of the first few.

        A one-sided variation makes a minimum on either side of 0, and the auxiliary datum decides
        which is lower. Missing it makes r too large in the toys, and Z too small.
        """
        model = self.model
        start = np.where(model.curved[:, None], model.centre(y), self.null)
        for part in np.split(np.arange(y.shape[1]), [_PILOT]):
            if not part.size:
                break
            other = local_fit(model, y[:, part], start[:, part], np.zeros(part.size))
            gained = other.converged & (other.nll < null.nll[part] - 1e-4)
            if not gained.any():
                break
            null.put(part[gained], other.take(gained))


def _signed_q(model: Likelihood, null: Minimum, free: Minimum) -> Floats:
    with np.errstate(invalid="ignore"):
        q = np.sign(free.theta[model.pars.poi]) * 2 * np.maximum(null.nll - free.nll, 0)
    return np.where(np.isfinite(null.nll), q, np.inf)
