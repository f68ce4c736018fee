"""The tail of the largest r over several signal models, which gives a global significance.

The proposal mixes the null hypothesis with each model's signal at the observed r. For each model,
the log-likelihood ratio T between that signal and none is linear in the data, and near the
threshold t it predicts r = T / t + t / 2. A toy is fitted only at the models whose prediction comes
near its largest one, and only until one of them crosses the threshold. In the control sample, which
holds one toy in six, all models are tried; each toy there that crosses the threshold only then
counts six times, which keeps the estimate unbiased.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from countsig_hep.core import Floats, Note
from countsig_hep.counting import z_from_log_p
from countsig_hep.fit import FitPair, Line, Profile, poi_sigma, true_means
from countsig_hep.likelihood import one_thread
from countsig_hep.methods._interface import PrecisionTarget, Side, Tail, Threshold, error_of
from countsig_hep.methods.toys._averaged import AveragedRates, averaged
from countsig_hep.methods.toys._base import ToyMethod
from countsig_hep.methods.toys._ensembles import AVERAGED, NOMINAL, true_parameters
from countsig_hep.methods.toys._growth import PILOT, final_size, next_size, sample_notes
from countsig_hep.methods.toys._joint import JointData, View, join
from countsig_hep.methods.toys._prediction import Predictor, log_rate_ratio
from countsig_hep.methods.toys._preselection import Focus
from countsig_hep.methods.toys._proposal import Proposal
from countsig_hep.methods.toys._sample import ToySample
from countsig_hep.methods.toys._settings import ToySettings
from countsig_hep.methods.toys._statistic import Fits, Statistic, Task
from countsig_hep.methods.toys._tails import Distribution, ToyTail, log_normal_density

# A model is fitted if its predicted r is within this of the toy's largest.
_MARGIN = 1.0
# One toy in so many is in the control sample.
_CONTROL_EVERY = 6
# The null hypothesis's share of the proposal, beside all signals together. Towards r = 0 it grows
# to the second value, because the tail then lies in the bulk.
_LEAST_NULL = 0.25
_MOST_NULL = 10.0
# A component keeps at least this share of each rate without a signal.
_LEAST_RATE_SHARE = 0.01
# Each model fits only some of a chunk's toys, so a chunk is this many of its batches.
_BATCHES = 4
# The two rows of a toy's r: the largest over the chosen models, and in the control sample over all.
_CHOSEN = 0
_CHECKED = 1
_ROWS = 2
_ZERO = np.zeros(1)


@dataclass(frozen=True)
class _Linear:
    """The predicted r [model, toy], which is linear in the joint data."""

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
        largest = self.linear(y).max(axis=0)
        return np.vstack([self.learnt.features(y), largest, largest**2])


@dataclass(frozen=True)
class _LargestStatistic:
    """The function from a `Task` of joint toys to their largest r, in the two rows above.

    Only the side of the `threshold` matters, so beyond it r is an estimate from the first crossing.
    """

    views: list[View]
    starts: list[Floats]  # each model's fit to the data without a signal
    predict: _Linear
    threshold: float

    @one_thread()
    def __call__(self, task: Task) -> Fits:
        joint_size, size = task.y.shape
        predicted = self.predict(task.y)
        # [model, toy]: how far a model is predicted below the toy's best one.
        lags = predicted.max(axis=0) - predicted
        # The last datum is a standard normal draw that no model reads.
        in_control = special.ndtr(task.y[-1]) < 1 / _CONTROL_EVERY

        r = np.full((_ROWS, size), -np.inf)
        retried = np.zeros(size, dtype=bool)
        failed = np.zeros(size, dtype=bool)
        gradient = np.zeros_like(task.y)
        for view, start, lag in zip(self.views, self.starts, lags, strict=True):
            chosen = (lag <= _MARGIN) & (r[_CHOSEN] < self.threshold)
            checked = in_control & (r[_CHECKED] < self.threshold)
            toys = np.flatnonzero(chosen | checked)
            if not toys.size:
                continue
            own_task = Task(view.read(task.y[:, toys]), _ZERO, start, task.thorough[toys])
            fits = Statistic(view.model, floor=-np.inf, free_start=start)(own_task)
            retried[toys] |= fits.retried
            failed[toys] |= fits.failed

            # A toy that has crossed is fitted no further; its best model should be `lag` higher.
            own_r = fits.r[0]
            found = np.where(own_r >= self.threshold, own_r + lag[toys], own_r)
            r[_CHECKED, toys] = np.maximum(r[_CHECKED, toys], found)
            leads = chosen[toys] & (found > r[_CHOSEN, toys])
            r[_CHOSEN, toys[leads]] = found[leads]
            gradient[:, toys[leads]] = view.joint_gradient(fits.gradient[:, leads], joint_size)
        # There is no one free fit, and no other tested value that could use it.
        return Fits(r, retried, failed, gradient, free=np.full((2, size), np.nan))


def _plan(pairs: Sequence[FitPair], joint: JointData) -> tuple[Proposal, _Features]:
    """The proposal, and what r is predicted from."""
    best = pairs[0]
    counts = joint.counts
    null = joint.null
    t = max(best.r, 1.0)

    # For each model, the joint means of its signal: at r = t in the first column.
    signals = []
    for pair, view in zip(pairs, joint.views, strict=True):
        # With no second fit to lead to, a line follows the signal.
        line = Line(pair.model, pair.tested.theta, pair.tested.theta)
        # A lopsided variation can shift r, so the best point gets a component on either side too.
        sigmas = [t, t / 2, t + 1] if pair is best else [t]
        signals.append(view.moved(null, line.origin, line.at(np.array(sigmas))))

    components = np.hstack([null, *signals])
    components[:counts] = np.maximum(components[:counts], _LEAST_RATE_SHARE * null[:counts])
    sigma = np.ones((len(null) - counts, 1))
    null_share = max(_LEAST_NULL, _MOST_NULL * np.exp(-(best.r**2) / 2))
    proposal = Proposal(components, null, sigma, first_share=max(len(pairs) * null_share, 1))

    # The slopes of T / t, with the offset that predicts r = t for each signal's own means.
    at_t = np.hstack([signal[:, :1] for signal in signals])
    slopes = np.r_[log_rate_ratio(at_t[:counts], null[:counts]), at_t[counts:]].T / t
    offsets = t - np.einsum("md,dm->m", slopes, at_t)[:, None]
    best_signal = components[:, [1]]
    return proposal, _Features(_Linear(slopes, offsets), Predictor(null, best_signal, sigma))


def _plan_in(
    ensemble: str, pairs: Sequence[FitPair], profile: Profile
) -> tuple[JointData, Proposal, _Features]:
    """`profile` is that of the first pair, from which the toys are drawn."""
    best, *others = pairs
    if ensemble == NOMINAL:
        truth = best.tested._replace(theta=true_parameters(ensemble, profile, _ZERO))
        pairs = [replace(best, tested=truth), *others]
    joint = join(pairs)
    proposal, features = _plan(pairs, joint)
    if ensemble != AVERAGED:
        return joint, proposal, features

    # Only the counts vary, so they must show the whole signal. The last draw stays random.
    model = best.model
    components = [joint.null]
    for pair, view in zip(pairs, joint.views, strict=True):
        null = pair.tested.theta
        poi = poi_sigma(pair.model, null) * max(best.r, 1.0) * np.array([0.0, 1.0])
        means = true_means(pair.model, pair.model.with_poi(null, poi))
        components.append(view.moved(joint.null, means[:, :1], means[:, 1:]))
    plain = replace(proposal, components=np.hstack(components), sigma=proposal.sigma[-1:])
    rates = AveragedRates(model, best.y, best.tested.theta)
    views = [
        replace(view, held=pair.y[model.bins :])
        for view, pair in zip(joint.views, pairs, strict=True)
    ]
    proposal = averaged(plain, rates, bases=np.zeros(len(components), dtype=np.intp))
    return replace(joint, views=views), proposal, features


class LargestExcessToys(ToyMethod):
    """The chance without a signal that any model's r reaches the largest observed one.

    `pairs` has each model's discovery test of the same data. The first has the largest r.
    """

    def __init__(self, pairs: Sequence[FitPair], ensemble: str, settings: ToySettings) -> None:
        """The `ensemble` is "toys" or one of `_ensembles`."""
        best = pairs[0]
        profile = Profile(best)
        self.name = ensemble
        self.signals = len(pairs)
        self._threshold = best.r
        one_model = Statistic(best.model, floor=-np.inf, free_start=best.free.theta)
        self._tie_window = float(one_model.tie_window(best.r))
        self._most_toys = settings.most_toys(one_model.work, fits=2)

        with one_thread(), np.errstate(all="ignore"):
            joint, proposal, features = _plan_in(ensemble, pairs, profile)
        if not settings.importance:
            proposal = Proposal(joint.null, joint.null, proposal.sigma)
        starts = [pair.tested.theta for pair in pairs]
        statistic = _LargestStatistic(joint.views, starts, features.linear, best.r)
        super().__init__(profile, settings, statistic)

        self._sample = ToySample(
            proposal,
            features,
            self._workers,
            self._bar,
            # Independent of the local toys, which have 0 or 1 in the second place.
            seed=(settings.seed, 2),
            chunk_size=_ROWS * _BATCHES * one_model.chunk_size,
            preselect=settings.importance,
            keep_data=False,
            several_minima=bool(best.model.curved.any()),
        )
        # The sample takes the rows of r for tested values; the statistic has its own starts.
        self._sample.fit_at(np.arange(_ROWS, dtype=float), starts=np.empty((0, _ROWS)))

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
            self._sample.grow(min(PILOT, self._most_toys), foci=[])
        z, error = _estimate(self._sample, self._threshold, self._tie_window)
        return Tail(truth, threshold, np.full(truth.size, z), lambda _entry: np.array([error]))

    def planned_toys(self, targets: Sequence[PrecisionTarget]) -> int:
        return final_size(self._sample.size, self._most_toys, targets, fixed=self._settings.fixed)

    def refine(self, targets: Sequence[PrecisionTarget]) -> bool:
        sample = self._sample
        size = next_size(sample.size, self._most_toys, targets, fixed=self._settings.fixed)
        if size <= sample.size:
            return False
        focus = Focus(hypothesis=0, r=sample.r[_CHOSEN], threshold=self._threshold, share=1.0)
        sample.grow(size, [focus])
        return True

    def notes(self, targets: Sequence[PrecisionTarget]) -> list[Note]:
        return sample_notes(self._sample, targets, self._settings)


def _estimate(sample: ToySample, threshold: float, window: float) -> tuple[float, float]:
    """The z of the tail and its error, with the toys that only the control sample found there."""
    log_weights = sample.weights.log_weights[0]
    chosen = Distribution(sample.r[_CHOSEN], log_weights, sample.weights, hypothesis=0)
    tail = ToyTail(chosen, threshold, Side.ABOVE, window)
    if not tail.size:
        return chosen.z_of_empty_tail(null_share=sample.proposal.chances[0]), np.inf
    z = tail.z
    error = error_of(tail.influence())

    checked = Distribution(sample.r[_CHECKED], log_weights, sample.weights, hypothesis=0)
    missed = ToyTail(checked, threshold, Side.ABOVE, window).inside & ~tail.inside
    if not missed.any():
        return z, error
    log_missed = log_weights[missed] + np.log(_CONTROL_EVERY)
    log_p = special.logsumexp([special.log_ndtr(-z), *log_missed])
    corrected_z = float(z_from_log_p(log_p))
    # The misses are rare, so each one's weight is also its share in the error.
    missed_error = error_of(np.exp(log_missed - log_normal_density(max(corrected_z, 0))))
    return corrected_z, float(np.hypot(error, missed_error))
