"""The toy sample of one range: drawn from a proposal, fitted where it matters, and reweighted.

Toys are drawn and chosen in this process, from one generator. Only their fits go to an executor, in
chunks whose size depends on the model alone, so no executor can change a result.
"""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from countsig_hep.core import Bools, Floats, Ints, Workers
from countsig_hep.likelihood import one_thread
from countsig_hep.methods.toys._prediction import Features, regress
from countsig_hep.methods.toys._preselection import Focus, priorities, select, with_every_outcome
from countsig_hep.methods.toys._proposal import Proposal
from countsig_hep.methods.toys._statistic import Fits, Task
from countsig_hep.methods.toys._weight_check import check_weights
from countsig_hep.methods.toys._weights import Weights

_log = logging.getLogger(__name__)

# With this many, the draws take a fraction of the fits' time and add a fraction of their error.
_DRAWS_PER_FIT = 16
# The most numbers that the toys which wait for a fit may hold.
_MOST_NUMBERS = 12_000_000
# With fewer distinct outcomes than this share of the toys, single outcomes carry much weight.
_DISTINCT_SHARE = 0.8
# A toy is surprising if its r outgrows the prediction by so many median misses, and by this much.
_SURPRISE = 3.5
_LEAST_SURPRISE = 0.4


class ToySample:
    """Many drawn toys, of which `size` are fitted; the others wait, and may be fitted later.

    Call `fit_at` and then `grow`. After that, `r` and `weights` describe the fitted toys.
    """

    weights: Weights

    def __init__(
        self,
        proposal: Proposal,
        predictor: Features,
        workers: Workers[Task, Fits],
        bar: Any,
        *,
        seed: tuple[int, ...],
        chunk_size: int,
        preselect: bool,
        keep_data: bool,
        several_minima: bool,
    ) -> None:
        """`bar` shows the progress, and a worker gets about `chunk_size` tested fits at a time.

        Without `preselect`, every drawn toy is fitted. Only with `keep_data` can the tested values
        and the hypotheses change later. With `several_minima`, surprising toys are fitted again.
        """
        self.proposal = proposal
        self._predictor = predictor
        self._workers = workers
        self._bar = bar
        self._rng = np.random.default_rng(seed)
        self._chunk_size = chunk_size
        self._preselect = preselect
        self._keep_data = keep_data
        self._several_minima = several_minima
        self._tested = np.empty(0)
        self._starts = np.empty((0, 0))  # [parameter, tested value]

        # Every drawn toy, along the last axis.
        self._log_weights = np.empty((proposal.hypotheses.shape[1], 0))
        self._ratios = np.empty((proposal.components.shape[1], 0))
        self._features = np.empty((0, 0))
        self._uniforms = np.empty(0)  # a toy is fitted once its chance exceeds this
        self._chance = np.empty(0)
        self._coefficients = np.empty(0)  # [feature]: they turn the features into a predicted r

        # The toys that wait: their indices among the drawn ones, and their data.
        self._waiting: Ints = np.empty(0, dtype=np.intp)
        self._waiting_y = np.empty((len(proposal.components), 0))

        # The fitted toys, likewise.
        self._fitted: Ints = np.empty(0, dtype=np.intp)
        self._fitted_y = np.empty((len(proposal.components), 0))
        self._free = np.empty((2, 0))  # their `Fits.free`
        self._surprising = np.zeros(0, dtype=bool)
        self.r = np.empty((0, 0))  # [tested value, fitted toy]
        self.failed = np.zeros(0, dtype=bool)
        self.retried = 0  # how many needed the full search
        self._outcomes: set[int] = set()  # the hashes of their distinct data
        self.is_discrete = False  # whether many repeat another

    @property
    def size(self) -> int:
        """The number of fitted toys."""
        return self._fitted.size

    @property
    def _drawn(self) -> int:
        return self._uniforms.size

    def reweigh(self, hypotheses: Floats) -> None:
        """Replace the hypotheses. `weights` follows with the next `fit_at` or `grow`."""
        self.proposal = replace(self.proposal, hypotheses=hypotheses)
        self._log_weights[:, self._waiting] = self.proposal.weigh(self._waiting_y)[0]
        self._log_weights[:, self._fitted] = self.proposal.weigh(self._fitted_y)[0]

    @one_thread()
    def fit_at(self, tested: Floats, starts: Floats) -> None:
        """Have r at these values of the POI, for the toys so far and for those to come."""
        r_at = dict(zip(self._tested.tolist(), self.r, strict=True))
        new = ~np.isin(tested, self._tested)
        self._tested = tested
        self._starts = starts
        if not self.size:
            self.r = np.empty((tested.size, 0))
            return

        self._bar.total += self.size
        task = Task(self._fitted_y, tested[new], starts[:, new], self._surprising, self._free)
        fits = self._run(task)
        self._free = fits.free
        r_at.update(zip(tested[new].tolist(), fits.r, strict=True))
        self.r = np.array([r_at[poi] for poi in tested.tolist()])
        self.failed = self.failed | fits.failed
        self._update_weights()

    @one_thread()
    def grow(self, size: int, foci: list[Focus]) -> None:
        """Fit toys until there are `size`: evenly at first, and then mostly near the `foci`."""
        numbers_per_toy = len(self._waiting_y) + len(self._log_weights)
        most_waiting = max(_MOST_NUMBERS // numbers_per_toy, self._chunk_size)
        fitted_before = self._fitted
        self._bar.total += size - self.size
        # This takes one pass, unless the toys would need too much memory.
        while self.size < size:
            to_fit = min(size - self.size, most_waiting)
            wanted = _DRAWS_PER_FIT * size - self._drawn if self._preselect else to_fit
            needed = to_fit - self._waiting.size
            room = most_waiting - self._waiting.size
            self._draw(max(min(wanted, room), needed))

            priority = self._priorities(fitted_before, foci)
            chosen, self._chance = select(
                priority, self._uniforms, self._chance, self._waiting, to_fit
            )
            self._fit(chosen)
        self._update_weights()

    def _draw(self, count: int) -> None:
        """Add so many toys to those that wait."""
        if count <= 0:
            return
        y, log_weights, ratios = self.proposal.sample(self._rng, count)
        self._waiting = np.r_[self._waiting, self._drawn + np.arange(count)]
        self._waiting_y = np.hstack([self._waiting_y, y])
        self._log_weights = np.hstack([self._log_weights, log_weights])
        self._ratios = np.hstack([self._ratios, ratios])
        self._uniforms = np.r_[self._uniforms, self._rng.random(count)]
        self._chance = np.r_[self._chance, np.zeros(count)]
        # The first toys get their features once the predictor has learnt from their fits.
        if self.size:
            self._features = np.hstack([self._features, self._predictor.features(y)])

    def _priorities(self, fitted: Ints, foci: list[Focus]) -> Floats:
        """What each drawn toy's fit is worth. The `foci` have the r of the toys `fitted`."""
        if not fitted.size:
            return np.ones(self._drawn)
        predicted = self._coefficients @ self._features
        priority = priorities(predicted, self._log_weights, fitted, foci)
        if self.is_discrete:
            return with_every_outcome(priority, predicted)
        return priority

    def _fit(self, chosen: Ints) -> None:
        """Fit the toys at these places among the waiting ones, and move them to the fitted."""
        y = self._waiting_y[:, chosen]
        fitted = np.r_[self._fitted, self._waiting[chosen]]
        fits = self._fit_everywhere(y, thorough=False)
        if not self.size:
            self._predictor.learn(y, fits)
            self._features = self._predictor.features(self._waiting_y)

        surprising = self._surprises(fitted, np.hstack([self.r, fits.r]))[self.size :]
        surprising &= ~fits.retried
        if surprising.any():
            self._bar.total += int(surprising.sum())
            again = self._fit_everywhere(y[:, surprising], thorough=True)
            fits.r[:, surprising] = again.r
            fits.failed[surprising] = again.failed
            fits.free[:, surprising] = again.free

        self._waiting = np.delete(self._waiting, chosen)
        self._waiting_y = np.delete(self._waiting_y, chosen, axis=1)
        self._fitted = fitted
        self._surprising = np.r_[self._surprising, surprising]
        self.r = np.hstack([self.r, fits.r])
        self.failed = np.r_[self.failed, fits.failed]
        self.retried += int(fits.retried.sum())
        if self._keep_data:
            self._fitted_y = np.hstack([self._fitted_y, y])
            self._free = np.hstack([self._free, fits.free])
        self._outcomes.update(hash(toy.tobytes()) for toy in y.T)
        self.is_discrete = len(self._outcomes) < _DISTINCT_SHARE * self.size

    def _surprises(self, fitted: Ints, r: Floats) -> Bools:
        """Which of the toys `fitted` have an r that is far larger in size than predicted.

        A quick fit that misses the lowest minimum at the tested POI makes r too large. That moves a
        heavy toy from the bulk into the tail, where a few of them shift the result.
        """
        mean_r = r.mean(axis=0)
        finite = np.isfinite(mean_r)
        if not (self._several_minima and finite.any()):
            return np.zeros(mean_r.size, dtype=bool)
        features = self._features[:, fitted]
        predicted = regress(features, mean_r) @ features
        excess = (mean_r - predicted) * np.sign(mean_r)
        median_miss = float(np.median(np.abs(excess[finite])))
        return np.asarray(finite & (excess > max(_SURPRISE * median_miss, _LEAST_SURPRISE)))

    def _update_weights(self) -> None:
        """Predict r anew from all fits so far, and let the fitted toys stand for the drawn ones."""
        check_weights(self._log_weights, self._ratios)
        self._coefficients = regress(self._features[:, self._fitted], self.r.mean(axis=0))
        predicted = self._coefficients @ self._features
        chance = self._chance[self._fitted]
        self.weights = Weights(predicted, self._log_weights, self._ratios, self._fitted, chance)
        _log.info("%d toys of %d are fitted at %s", self.size, self._drawn, self._tested)

    def _fit_everywhere(self, y: Floats, *, thorough: bool) -> Fits:
        """The fits of the toys `y` at all tested values."""
        return self._run(Task(y, self._tested, self._starts, np.full(y.shape[1], thorough)))

    def _run(self, task: Task) -> Fits:
        """The fits of a task's toys. Those with the same data are fitted once."""
        toys = task.y.shape[1]
        first_with: dict[tuple[bytes, bool], int] = {}
        outcomes = zip((y.tobytes() for y in task.y.T), task.thorough.tolist(), strict=True)
        firsts = [first_with.setdefault(outcome, toy) for toy, outcome in enumerate(outcomes)]
        if len(first_with) == toys:
            return self._run_in_chunks(task)
        distinct, place = np.unique(firsts, return_inverse=True)
        self._bar.update(toys - distinct.size)
        fits = self._run_in_chunks(task.of_toys(distinct))
        return fits.of_toys(place)

    def _run_in_chunks(self, task: Task) -> Fits:
        """Give the task to the workers in chunks, and join their results in order."""
        toys = task.y.shape[1]
        chunk_count = min(math.ceil(toys * task.tested.size / self._chunk_size), toys)
        chunks = np.array_split(np.arange(toys), chunk_count)
        parts = (task.of_toys(chunk) for chunk in chunks)
        done = {}
        for position, fits in self._workers.completed(parts):
            done[position] = fits
            self._bar.update(chunks[position].size)
        in_order = [done[position] for position in range(chunk_count)]
        return Fits(*(np.hstack(field) for field in zip(*in_order, strict=True)))
