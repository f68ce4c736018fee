"""The one toy sample: drawn from a proposal, fitted where it matters, and reweighted.

Toys are drawn and chosen in this process, from one generator. Only their fits go to an executor, in
chunks whose size depends on the model alone, so no executor can change a result.
"""

import logging
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from countsig_hep.core import Bools, Floats, Workers
from countsig_hep.likelihood import one_thread
from countsig_hep.methods.toys._prediction import regress
from countsig_hep.methods.toys._preselection import Focus, priorities, select, with_every_outcome
from countsig_hep.methods.toys._proposal import Proposal
from countsig_hep.methods.toys._statistic import Fits, Task
from countsig_hep.methods.toys._weights import Weights

_log = logging.getLogger(__name__)

# With this many, the draws take a fraction of the fits' time and add a fraction of their error.
_DRAWS_PER_FIT = 16
# The most numbers that the toys which wait for a fit may hold.
_MOST_NUMBERS = 12_000_000
# With fewer distinct outcomes than this share of the toys, single outcomes carry much weight.
_DISTINCT_SHARE = 0.8
# A toy is surprising if its r outgrows the prediction by so many median misses, and by this much.
_SURPRISE, _LEAST_SURPRISE = 3.5, 0.4


class Features(Protocol):
    """What r is predicted from; it may learn from the first fits."""

    def learn(self, y: Floats, fits: Fits) -> None: ...

    def features(self, y: Floats) -> Floats: ...


class ToySample:
    """`r` [tested value, toy] and the `weights` describe the toys that were fitted."""

    def __init__(
        self,
        proposal: Proposal,
        predictor: Features,
        workers: Workers[Task, Fits],
        seed: tuple[int, ...],
        preselect: bool,
        keep_data: bool,
        several_minima: bool,
    ) -> None:
        """Only with `keep_data` can the tested values and the hypotheses change later."""
        self.proposal, self._predictor, self._workers = proposal, predictor, workers
        self._keep_data, self._preselect = keep_data, preselect
        self._several_minima = several_minima
        self._rng = np.random.default_rng(seed)
        self.size = self.retried = 0
        self.failed = self._surprising = np.zeros(0, dtype=bool)
        self._tested, self.r, self._coefficients = np.empty(0), np.empty((0, 0)), np.empty(0)
        # Of every drawn toy.
        self._log_weights = np.empty((proposal.hypotheses.shape[1], 0))
        self._ratios = np.empty((proposal.components.shape[1], 0))
        self._features, self._lots, self._chance = np.empty((0, 0)), np.empty(0), np.empty(0)
        # The drawn toys that were fitted, in the order of `r`; and the others, with their data.
        self._fitted, self._waiting = np.empty((2, 0), dtype=np.intp)
        self._y = self._fitted_y = np.empty((len(proposal.components), 0))

    @property
    def is_discrete(self) -> bool:
        """Whether many of the toys with kept data repeat another one."""
        toys = self._fitted_y.shape[1]
        return len({toy.tobytes() for toy in self._fitted_y.T}) < _DISTINCT_SHARE * toys

    def reweigh(self, hypotheses: Floats) -> None:
        """Takes effect with the next `test` or `grow`."""
        self.proposal = replace(self.proposal, hypotheses=hypotheses)
        for toys, y in ((self._waiting, self._y), (self._fitted, self._fitted_y)):
            self._log_weights[:, toys] = self.proposal.weigh(y)[0]

    @one_thread()
    def test(self, tested: Floats, starts: Floats, chunk_fits: int, bar: Any = None) -> None:
        """Have r at these values of the POI, for the toys so far and for those to come."""
        rows, new = (
            dict(zip(self._tested.tolist(), self.r, strict=True)),
            ~np.isin(tested, self._tested),
        )
        self._tested, self._starts, self._chunk_fits = tested, starts, chunk_fits
        if not self.size:
            self.r = np.empty((tested.size, 0))
            return
        bar.total += self.size
        fits = self._run(self._fitted_y, new, self._surprising, bar)
        rows.update(zip(tested[new].tolist(), fits.r, strict=True))
        self.r, self.failed = (
            np.array([rows[poi] for poi in tested.tolist()]),
            self.failed | fits.failed,
        )
        self._update()

    @one_thread()
    def grow(self, size: int, foci: list[Focus], bar: Any) -> None:
        """Fit toys until there are `size`: evenly at first, and then mostly near the `foci`."""
        room = max(_MOST_NUMBERS // (len(self._y) + len(self._log_weights)), self._chunk_fits)
        earlier, bar.total = self._fitted, bar.total + size - self.size
        while self.size < size:
            count = min(size - self.size, room)
            wanted = _DRAWS_PER_FIT * size - self._lots.size if self._preselect else count
            self._draw(max(min(wanted, room - self._waiting.size), count - self._waiting.size))
            priority = np.ones(self._lots.size)
            if earlier.size:
                predicted = self._coefficients @ self._features
                priority = priorities(predicted, self._log_weights, earlier, foci)
                if self.is_discrete:
                    priority = with_every_outcome(priority, predicted)
            self._fit(priority, count, bar)
        self._update()

    def _update(self) -> None:
        self._coefficients = regress(self._features[:, self._fitted], self.r.mean(axis=0))
        predicted = self._coefficients @ self._features
        chance = self._chance[self._fitted]
        self.weights = Weights(predicted, self._log_weights, self._ratios, self._fitted, chance)
        _log.info("%d toys of %d are fitted at %s", self.size, self._lots.size, self._tested)

    def _draw(self, count: int) -> None:
        if count <= 0:
            return
        y = self.proposal.draw(self._rng, count)
        log_weights, ratios = self.proposal.weigh(y)
        self._waiting = np.r_[self._waiting, self._lots.size + np.arange(count)]
        self._y = np.hstack([self._y, y])
        self._log_weights = np.hstack([self._log_weights, log_weights])
        self._ratios = np.hstack([self._ratios, ratios])
        self._lots = np.r_[self._lots, self._rng.random(count)]
        self._chance = np.r_[self._chance, np.zeros(count)]
        if self.size:
            self._features = np.hstack([self._features, self._predictor.features(y)])

    def _fit(self, priority: Floats, count: int, bar: Any) -> None:
        places, self._chance = select(priority, self._lots, self._chance, self._waiting, count)
        y, everywhere = self._y[:, places], np.ones(self._tested.size, dtype=bool)
        fits = self._run(y, everywhere, np.zeros(count, dtype=bool), bar)
        if not self.size:
            self._predictor.learn(y, fits)
            self._features = self._predictor.features(self._y)
        self._fitted = np.r_[self._fitted, self._waiting[places]]
        surprising = self._surprises(np.hstack([self.r, fits.r]))[self.size :] & ~fits.retried
        if surprising.any():
            bar.total += int(surprising.sum())
            again = self._run(y[:, surprising], everywhere, surprising[surprising], bar)
            fits.r[:, surprising], fits.failed[surprising] = again.r, again.failed
        self.r = np.hstack([self.r, fits.r])
        if self._keep_data:
            self._fitted_y = np.hstack([self._fitted_y, y])
        self.size, self.retried = self.size + count, self.retried + int(fits.retried.sum())
        self.failed = np.r_[self.failed, fits.failed]
        self._surprising = np.r_[self._surprising, surprising]
        self._waiting, self._y = np.delete(self._waiting, places), np.delete(self._y, places, 1)

    def _surprises(self, r: Floats) -> Bools:
        """The fitted toys whose r is far larger in size than predicted.

        A quick fit that misses the lowest minimum at the tested POI makes r too large. That moves a
        heavy toy from the bulk into the tail, where a few of them shift the result.
        """
        features, mean = self._features[:, self._fitted], r.mean(axis=0)
        finite = np.isfinite(mean)
        if not (self._several_minima and finite.any()):
            return np.zeros(mean.size, dtype=bool)
        excess = (mean - regress(features, mean) @ features) * np.sign(mean)
        usual = float(np.median(np.abs(excess[finite])))
        return np.asarray(finite & (excess > max(_SURPRISE * usual, _LEAST_SURPRISE)))

    def _run(self, y: Floats, chosen: Bools, thorough: Bools, bar: Any) -> Fits:
        """Fit toys at the `chosen` of the tested values."""
        tested, starts, done = self._tested[chosen], self._starts[:, chosen], {}
        count = min(-(-y.shape[1] * tested.size // self._chunk_fits), y.shape[1])
        chunks = np.array_split(np.arange(y.shape[1]), count)
        tasks = (Task(y.take(toys, 1), tested, starts, thorough[toys]) for toys in chunks)
        for i, fits in self._workers.completed(tasks):
            done[i] = fits
            bar.update(chunks[i].size)
        return Fits(*map(np.hstack, zip(*(done[i] for i in range(count)), strict=True)))
