"""The signed r of a chunk of toys at a few POI values: an executor's unit of work."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats
from countsig_hep.fit import (
    FREE,
    SEARCH_TOLERANCE,
    TOY_TOLERANCE,
    Minimum,
    best_fit,
    fits_roughly,
    keep_below,
    quick_fit,
)
from countsig_hep.likelihood import Likelihood, one_thread

# The search of a model with extreme variations costs as much as this many quick fits.
_SEARCH_COST = 16


class Fits(NamedTuple):
    """The toy is the last axis."""

    r: Floats  # [tested value, toy]; infinite where a rate is negative at that value
    retried: Bools
    failed: Bools
    gradient: Floats  # [datum, toy]: of r^2 / 2 in the data, at the middle tested value


class Task(NamedTuple):
    y: Floats  # [datum, toy]
    tested: Floats
    starts: Floats  # [parameter, tested value]: the fits to the data
    thorough: Bools  # [toy]: whether it gets the data's search in any case


@dataclass(frozen=True)
class Statistic:
    model: Likelihood
    floor: float
    free_start: Floats  # the free fit to the data

    @property
    def chunk_size(self) -> int:
        """The fits to advance together."""
        return self.model.for_toys.batch_size

    @property
    def work(self) -> int:
        return self.model.rates.work * (_SEARCH_COST if self.model.extreme else 1)

    @one_thread()
    def __call__(self, task: Task) -> Fits:
        """Quick fits for all toys, and the data's search for those that do not converge.

        With extreme variations one start misses the lowest minimum too often, so all get it.
        """
        (y, values, starts, thorough), model = task, self.model.for_toys
        size, count = y.shape[1], values.size
        # A free fit starts from the data's. The tested fit may have explained an excess by a
        # nuisance parameter, or have shrunk a large signal, and a local fit finds no way back.
        poi = np.r_[values, FREE].repeat(size)
        starts = np.c_[starts, self.free_start].repeat(size, axis=1)
        found = quick_fit(model, np.tile(y, count + 1), starts, poi, self.floor)
        tested, free = found.take(slice(-size)), found.take(slice(-size, None))
        keep_below(model, y, free, _lowest(tested, size), self.floor)

        retried = _unsettled(values, tested, free) | thorough | self.model.extreme
        if retried.any():
            self._search(task, retried, tested, free)
        with np.errstate(invalid="ignore"):
            size_of_r = np.sqrt(2 * np.maximum(tested.nll.reshape(count, size) - free.nll, 0))
        side = np.where(free.theta[model.pars.poi] < values[:, None], -1, 1)
        middle = tested.take(count // 2 * size + np.arange(size))
        r = side * np.nan_to_num(size_of_r, nan=0.0, posinf=np.inf)
        return Fits(r, retried, _unsettled(values, tested, free), self._gradient(middle, free))

    def _search(self, task: Task, chosen: Bools, tested: Minimum, free: Minimum) -> None:
        model, y, count = self.model.for_toys, task.y[:, chosen], task.tested.size
        size, columns = y.shape[1], np.tile(chosen, count)
        poi = np.r_[task.tested, FREE].repeat(size)
        own = np.c_[tested.theta[:, columns], free.theta[:, chosen]]
        hints = np.stack([own, np.tile(free.theta[:, chosen], count + 1)], axis=2)
        found = best_fit(model, np.tile(y, count + 1), poi, hints, self.floor).best
        held, floating = found.take(slice(-size)), found.take(slice(-size, None))
        keep_below(model, y, floating, _lowest(held, size), self.floor)
        tested.put(columns, held)
        free.put(chosen, floating)

    def _gradient(self, tested: Minimum, free: Minimum) -> Floats:
        """The fits are stationary, so only their means enter."""
        counts, model = self.model.counts, self.model.for_toys.approximate or self.model
        with np.errstate(all="ignore"):
            before, after = (model.means(fit.theta) for fit in (tested, free))
            poisson = np.log((after[:counts] + 0.01) / (before[:counts] + 0.01))
        normal = (after - before)[counts:] / self.model.sigma**2
        return np.asarray(np.nan_to_num(np.concatenate([poisson, normal]), posinf=0, neginf=0))

    def tie_window(self, r: Floats | float) -> Floats:
        """Toys this close in r^2 tie: well above what the fits leave, but at most 0.003 in r."""
        least = 10 * SEARCH_TOLERANCE
        most = TOY_TOLERANCE if fits_roughly(self.model) else least
        return np.minimum(np.maximum(0.006 * np.abs(r), least), most)


def _unsettled(values: Floats, tested: Minimum, free: Minimum) -> Bools:
    # A POI above 0 at which some rate is negative is excluded, and no failure.
    excluded = np.isinf(tested.nll).reshape(values.size, -1) & (values[:, None] > 0)
    settled = tested.converged.reshape(excluded.shape) | excluded
    return ~(settled.all(axis=0) & free.converged)


def _lowest(tested: Minimum, size: int) -> Minimum:
    """For each toy, the best of its fits at the tested values."""
    return tested.take(tested.nll.reshape(-1, size).argmin(axis=0) * size + np.arange(size))
