"""The signed r of a chunk of toys at a few POI values: an executor's unit of work."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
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
# Toys that differ by more than this in r never tie, unless their r is within the fits' rounding.
_WIDEST_TIE = 0.003
# Added to a rate in the gradient, whose logarithm would be infinite in an empty bin.
_EXTRA_RATE = 0.01


class Task(NamedTuple):
    """A chunk of toys to fit."""

    y: Floats  # [datum, toy]
    tested: Floats
    starts: Floats  # [parameter, tested value]: the fits to the data
    thorough: Bools  # [toy]: whether it gets the data's search in any case
    free: Floats | None = None  # the `Fits.free` of toys that were fitted at other values before

    def of_toys(self, toys: Ints) -> "Task":
        """The same task for some of its toys."""
        free = None if self.free is None else self.free[:, toys]
        return self._replace(y=self.y.take(toys, axis=1), thorough=self.thorough[toys], free=free)


class Fits(NamedTuple):
    """What the fits of some toys gave. The toy is the last axis."""

    r: Floats  # [tested value, toy]; infinite where a rate is negative at that value
    retried: Bools
    failed: Bools
    gradient: Floats  # [datum, toy]: of r^2 / 2 in the data, at the middle tested value
    free: Floats  # [(-ln L, POI), toy]: all that r needs of the free fit

    def of_toys(self, toys: Ints) -> "Fits":
        """Those of some toys, which may be repeated."""
        return Fits._make(field[..., toys] for field in self)


@dataclass(frozen=True)
class Statistic:
    """The function from a `Task` to its `Fits`.

    All fits of a task form one batch: every toy at the first tested value, then every toy at the
    next, and at the end every toy's free fit.
    """

    model: Likelihood
    floor: float  # the lowest value that the fitted POI may take
    free_start: Floats  # the free fit to the data
    origin: float = 0.0  # the POI from which a task's tested values are counted

    @property
    def chunk_size(self) -> int:
        """How many fits to advance together."""
        return self.model.for_toys.batch_size

    @property
    def work(self) -> int:
        """The cost of one fit, in the units of `Rates.work`."""
        if self.model.extreme:
            return self.model.rates.work * _SEARCH_COST
        return self.model.rates.work

    @one_thread()
    def __call__(self, task: Task) -> Fits:
        """Quick fits for all toys, and the data's search for those that do not converge.

        With extreme variations one start misses the lowest minimum too often, so all get it.
        """
        task = task._replace(tested=task.tested + self.origin)
        toys = task.y.shape[1]
        tested, free = self._split(self._quick_fits(task), task.y)

        retried = _unconverged(task.tested, tested, free) | task.thorough | self.model.extreme
        if retried.any():
            self._search(task, retried, tested, free)

        middle = task.tested.size // 2
        at_middle = tested.take(middle * toys + np.arange(toys))
        return Fits(
            r=self._signed_r(task.tested, tested, free),
            retried=retried,
            failed=_unconverged(task.tested, tested, free),
            gradient=self._gradient(at_middle, free),
            free=np.array([free.nll, free.theta[self.model.pars.poi]]),
        )

    def _quick_fits(self, task: Task) -> Minimum:
        """The whole batch. A free fit that the task brings along is not made again.

        Its nuisance parameters then stay the data's, so the toy's `gradient` means nothing.
        """
        model = self.model.for_toys
        toys = task.y.shape[1]
        # A free fit starts from the data's. The tested fit may have explained an excess by a
        # nuisance parameter, or have shrunk a large signal, and a local fit finds no way back.
        starts = np.c_[task.starts, self.free_start].repeat(toys, axis=1)
        y, poi = _batch(task.y, task.tested)
        # A search takes the whole of a toy's free fit as a hint.
        if task.free is None or model.extreme:
            return quick_fit(model, y, starts, poi, self.floor)

        found = Minimum.not_found(starts)
        found.nll[-toys:], found.theta[model.pars.poi, -toys:] = task.free
        found.converged[-toys:] = True
        to_fit = np.flatnonzero(np.r_[np.ones(poi.size - toys, dtype=bool), task.thorough])
        start = starts[:, to_fit]
        found.put(to_fit, quick_fit(model, y[:, to_fit], start, poi[to_fit], self.floor))
        return found

    def _split(self, found: Minimum, y: Floats) -> tuple[Minimum, Minimum]:
        """The tested and the free fits of a batch. No free fit is left worse than a tested one."""
        toys = y.shape[1]
        tested = found.take(slice(None, -toys))
        free = found.take(slice(-toys, None))
        best_value = tested.nll.reshape(-1, toys).argmin(axis=0)
        best_tested = tested.take(best_value * toys + np.arange(toys))
        keep_below(self.model.for_toys, y, free, best_tested, self.floor)
        return tested, free

    def _search(self, task: Task, chosen: Bools, tested: Minimum, free: Minimum) -> None:
        """Replace the fits of the `chosen` toys by those of the full search."""
        y = task.y[:, chosen]
        their_tested = np.tile(chosen, task.tested.size)
        # Each search also starts from its own quick fit, and from the toy's free one.
        own_fits = np.c_[tested.theta[:, their_tested], free.theta[:, chosen]]
        free_fits = np.tile(free.theta[:, chosen], task.tested.size + 1)
        hints = np.stack([own_fits, free_fits], axis=2)

        batch_y, batch_poi = _batch(y, task.tested)
        found = best_fit(self.model.for_toys, batch_y, batch_poi, hints, self.floor).best
        new_tested, new_free = self._split(found, y)
        tested.put(their_tested, new_tested)
        free.put(chosen, new_free)

    def _signed_r(self, values: Floats, tested: Minimum, free: Minimum) -> Floats:
        with np.errstate(invalid="ignore"):
            half_q = tested.nll.reshape(values.size, -1) - free.nll
            root = np.sqrt(2 * np.maximum(half_q, 0))
        poi_hat = free.theta[self.model.for_toys.pars.poi]
        sign = np.where(poi_hat < values[:, None], -1, 1)
        return np.asarray(sign * np.nan_to_num(root, nan=0.0, posinf=np.inf))

    def _gradient(self, tested: Minimum, free: Minimum) -> Floats:
        """The gradient of r^2 / 2 in the data. The fits are stationary, so only means enter."""
        counts = self.model.counts
        model = self.model.for_toys.approximate or self.model
        with np.errstate(all="ignore"):
            tested_means = model.means(tested.theta)
            free_means = model.means(free.theta)
            ratios = (free_means[:counts] + _EXTRA_RATE) / (tested_means[:counts] + _EXTRA_RATE)
            poisson = np.log(ratios)
        normal = (free_means - tested_means)[counts:] / self.model.sigma**2
        return np.asarray(np.nan_to_num(np.concatenate([poisson, normal]), posinf=0, neginf=0))

    def tie_window(self, r: Floats | float) -> Floats:
        """Toys this close to `r` in r^2 tie with it. That is well above the fits' rounding."""
        least = 10 * SEARCH_TOLERANCE
        most = TOY_TOLERANCE if fits_roughly(self.model) else least
        widest = 2 * _WIDEST_TIE * np.abs(r)
        return np.minimum(np.maximum(widest, least), most)


def _batch(y: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The data and the POI of each fit, for the toys `y` at the tested `values` and then free."""
    poi = np.r_[values, FREE]
    return np.tile(y, poi.size), poi.repeat(y.shape[1])


def _unconverged(values: Floats, tested: Minimum, free: Minimum) -> Bools:
    """[toy]: whether any of its fits has failed."""
    # A POI other than 0 at which some rate is negative is excluded, and no failure.
    excluded = np.isinf(tested.nll).reshape(values.size, -1) & (values[:, None] != 0)
    sound = tested.converged.reshape(excluded.shape) | excluded
    return np.asarray(~(sound.all(axis=0) & free.converged))
