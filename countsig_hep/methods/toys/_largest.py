"""The tail of the largest r over several signal models, which gives a global significance.

The proposal mixes the null hypothesis with each model's signal at the observed r. For each model,
the log-likelihood ratio T between that signal and none is linear in the data, and near the
threshold t it predicts r = T / t + t / 2. A toy is fitted only at the models whose prediction comes
near its largest one, and only until one of them crosses the threshold. In the control sample, which
holds one toy in six, all models are tried; each toy there that crosses the threshold only then
counts six times, which keeps the estimate unbiased.
"""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Note, Workers, progress_bar
from countsig_hep.counting import z_from_log_p
from countsig_hep.fit import FitPair, Line, Profile
from countsig_hep.likelihood import NOTHING, one_thread
from countsig_hep.methods._interface import Method, PrecisionTarget, Side, Tail, Threshold, error_of
from countsig_hep.methods.toys._growth import PILOT, next_size, sample_notes
from countsig_hep.methods.toys._joint import JointData, View, join
from countsig_hep.methods.toys._prediction import Predictor
from countsig_hep.methods.toys._preselection import Focus
from countsig_hep.methods.toys._proposal import Proposal
from countsig_hep.methods.toys._sample import ToySample
from countsig_hep.methods.toys._settings import ToySettings
from countsig_hep.methods.toys._statistic import Fits, Statistic, Task
from countsig_hep.methods.toys._tails import Distribution

# A model is fitted if its predicted r is within this of the toy's largest.
_MARGIN = 1.0
_CONTROL_EVERY = 6
# The null hypothesis's share of the proposal, beside all signals together. Towards r = 0 it grows
# to the second value, because the tail then lies in the bulk.
_LEAST_NULL, _MOST_NULL = 0.25, 10.0
# Each model fits only some of a chunk's toys, so a chunk is this many of its batches.
_BATCHES = 4
_ZERO = np.zeros(1)


class LargestTail(NamedTuple):
    z: float  # signed
    error: float
    ntoys: int
    notes: list[Note]


@dataclass(frozen=True)
class _Linear:
    """The predicted r of each model."""

    slopes: Floats  # [model, joint datum]
    offsets: Floats  # [model, 1]

    def __call__(self, y: Floats) -> Floats:
        return self.slopes @ y + self.offsets


@dataclass(frozen=True)
class _Features:
    """The largest prediction, and what the first fits teach about the nuisance parameters."""

    linear: _Linear
    learnt: Predictor

    def learn(self, y: Floats, fits: Fits) -> None:
        self.learnt.learn(y, fits)

    def features(self, y: Floats) -> Floats:
        top = self.linear(y).max(axis=0)
        return np.vstack([self.learnt.features(y), top, top**2])


@dataclass(frozen=True)
class _Largest:
    """The rows of r are the largest of the chosen models, and that of all in the control sample.

    Only the side of the `threshold` matters, so beyond it r is an estimate from the first crossing.
    """

    views: list[View]
    starts: list[Floats]  # each model's fit to the data without a signal
    predict: _Linear
    threshold: float

    @one_thread()
    def __call__(self, task: Task) -> Fits:
        predicted, size = self.predict(task.y), task.y.shape[1]
        behind = predicted.max(axis=0) - predicted
        control = special.ndtr(task.y[-1]) < 1 / _CONTROL_EVERY
        r, (retried, failed) = np.full((2, size), -np.inf), np.zeros((2, size), dtype=bool)
        gradient = np.zeros_like(task.y)
        for view, start, lag in zip(self.views, self.starts, behind, strict=True):
            chosen = (lag <= _MARGIN) & (r[0] < self.threshold)
            toys = np.flatnonzero(chosen | (control & (r[1] < self.threshold)))
            if not toys.size:
                continue
            own = Task(view.read(task.y[:, toys]), _ZERO, start, task.thorough[toys])
            fits = Statistic(view.model, -np.inf, start)(own)
            found = fits.r[0] + lag[toys] * (fits.r[0] >= self.threshold)
            leads = chosen[toys] & (found > r[0, toys])
            r[0, toys[leads]] = found[leads]
            r[1, toys] = np.maximum(r[1, toys], found)
            gradient[:, toys[leads]] = view.joint_gradient(fits.gradient[:, leads], len(task.y))
            retried[toys] |= fits.retried
            failed[toys] |= fits.failed
        return Fits(r, retried, failed, gradient)


def _plan(pairs: Sequence[FitPair], joint: JointData) -> tuple[Proposal, _Features]:
    t, counts, null = max(pairs[0].r, 1.0), joint.counts, joint.null
    signals = []
    for pair, view in zip(pairs, joint.views, strict=True):
        line = Line(pair.model, pair.tested.theta, pair.tested.theta)
        # A lopsided variation can shift r, so the best point gets a component on either side too.
        sigmas = t + np.array([0.0, -t / 2, 1] if pair is pairs[0] else [0.0])
        signals.append(view.moved(null, line.origin, line.at(sigmas)))
    components = np.hstack([null, *signals])
    components[:counts] = np.maximum(components[:counts], 0.01 * null[:counts])

    at_t = np.hstack([signal[:, :1] for signal in signals])
    least = 0.02 * np.maximum(at_t[:counts], null[:counts]) + NOTHING
    ratios = np.maximum(at_t[:counts], least) / np.maximum(null[:counts], least)
    slopes = np.r_[np.log(ratios), at_t[counts:]].T / t
    offsets = t - np.einsum("md,dm->m", slopes, at_t)[:, None]
    sigma = np.ones((len(null) - counts, 1))
    null_share = len(pairs) * max(_LEAST_NULL, _MOST_NULL * np.exp(-(pairs[0].r ** 2) / 2))
    features = _Features(_Linear(slopes, offsets), Predictor(null, components[:, [1]], sigma))
    return Proposal(components, null, sigma, max(null_share, 1)), features


class LargestExcessToys(Method):
    """The chance without a signal that any model's r reaches the largest observed one.

    `pairs` has each model's discovery test of the same data. The first has the largest r.
    """

    name = "toys"
    sampled = True

    def __init__(self, pairs: Sequence[FitPair], settings: ToySettings) -> None:
        best = pairs[0]
        super().__init__(Profile(best))
        self._settings = settings
        self._threshold = best.r
        one_model = Statistic(best.model, -np.inf, best.free.theta)
        self._tie_window = float(one_model.tie_window(best.r))
        self._most_toys = settings.most_toys(one_model.work, fits=2)

        joint = join(pairs)
        with one_thread(), np.errstate(all="ignore"):
            proposal, features = _plan(pairs, joint)
        starts = [pair.tested.theta for pair in pairs]
        statistic = _Largest(joint.views, starts, features.linear, best.r)

        self._resources = ExitStack()
        workers = self._resources.enter_context(Workers(statistic, settings.executor))
        self._bar = self._resources.enter_context(progress_bar(0, "toy", settings.progress))
        self._sample = ToySample(
            proposal,
            features,
            workers,
            seed=(settings.seed, 2),
            preselect=True,
            keep_data=False,
            several_minima=bool(best.model.curved.any()),
        )
        chunk_fits = 2 * _BATCHES * best.model.for_toys.batch_size
        self._sample.test(np.arange(2.0), np.empty((0, 2)), chunk_fits)

    def close(self) -> None:
        self._resources.close()

    @property
    def ntoys(self) -> int:
        """The number of toys fitted."""
        return self._sample.size

    def observed(self, tested: Floats) -> Threshold:
        return Threshold(tested, np.full(tested.size, self._threshold))

    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        raise NotImplementedError(
            "the largest r has no quantiles: a toy's fits stop once one reaches the observed r"
        )

    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        """Only that above the observed r, without a signal. Its influence is its whole error."""
        at_zero = not (truth.any() or threshold.tested.any())
        if not (at_zero and side is Side.ABOVE and (threshold.r == self._threshold).all()):
            raise NotImplementedError(
                "the toys of the largest r give only the tail above the observed r, at POI = 0"
            )
        if not self._sample.size:
            self._sample.grow(min(PILOT, self._most_toys), [], self._bar)
        z, error = _estimate(self._sample, self._threshold, self._tie_window)
        return Tail(truth, threshold, np.full(truth.size, z), lambda _entry: np.array([error]))

    def refine(self, targets: Sequence[PrecisionTarget]) -> bool:
        sample = self._sample
        size = next_size(sample.size, self._most_toys, targets, self._settings.fixed)
        if size <= sample.size:
            return False
        focus = Focus(hypothesis=0, r=sample.r[0], threshold=self._threshold, share=1.0)
        sample.grow(size, [focus], self._bar)
        return True

    def notes(self, targets: Sequence[PrecisionTarget]) -> list[Note]:
        return sample_notes(self._sample, targets, self._settings)


def largest_r_tail(pairs: Sequence[FitPair], settings: ToySettings, allowed: float) -> LargestTail:
    """The tail of `LargestExcessToys`, refined until its error is at most `allowed`."""
    with closing(LargestExcessToys(pairs, settings)) as toys:
        while True:
            tail = toys.tail(_ZERO, toys.observed(_ZERO), Side.ABOVE)
            error = error_of(tail.influence(0))
            targets = [PrecisionTarget(error, allowed, [tail])]
            if not toys.refine(targets):
                return LargestTail(float(tail.z[0]), error, toys.ntoys, toys.notes(targets))


def _estimate(sample: ToySample, threshold: float, window: float) -> tuple[float, float]:
    log_weights = sample.weights.log_weights[0]
    chosen, checked = (Distribution(r, log_weights, sample.weights, 0) for r in sample.r)
    inside = chosen.beyond(threshold, Side.ABOVE, window)
    if not inside.any():
        return chosen.bound(sample.proposal.chances[0]), np.inf
    z, error = (
        chosen.z(inside),
        error_of(chosen.influence(inside, chosen.odds(threshold, Side.ABOVE, window))),
    )
    missed = log_weights[checked.beyond(threshold, Side.ABOVE, window) & ~inside]
    if not missed.size:
        return z, error
    missed = missed + np.log(_CONTROL_EVERY)
    corrected = float(z_from_log_p(special.logsumexp([special.log_ndtr(-z), *missed])))
    # The misses are rare, so each one's weight is also its share in the error.
    log_density = -(max(corrected, 0) ** 2) / 2 - np.log(2 * np.pi) / 2
    return corrected, float(np.hypot(error, error_of(np.exp(missed - log_density))))
