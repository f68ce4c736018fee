"""The goodness of a fit: how often data from the fitted model would be fitted as badly.

The statistic t is -2 ln of the likelihood over the saturated one. Its chi-squared distribution
needs many events and a nearly linear model, so otherwise toys are drawn at the fit.

Few toys need a fit. The t at any parameters is an upper bound on the fitted one, so a toy that
falls below the data's t on the way to its minimum is not in the tail. A few steps with the
information matrix of the truth, which all toys share, show that for nearly all of them.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from countsig_hep.core import Bools, Floats, Ints, Note, Workers, progress_bar
from countsig_hep.counting import half_deviance
from countsig_hep.fit import (
    FREE,
    Covariance,
    Minimum,
    best_fit,
    covariance,
    quick_fit,
    true_means,
)
from countsig_hep.infer._fit.formula import formula_holds
from countsig_hep.infer._fit.results import GoodnessOfFit
from countsig_hep.likelihood import NOTHING, Likelihood, constraint_bins, one_thread
from countsig_hep.methods import Proposal, ToySettings

# The relative error of p that toys aim at, and that above which they warn.
_TARGET_ERROR, _ROUGH_ERROR = 0.035, 0.1
# By default toys stop once a bound on p, at this confidence level, is below the least p.
_LEAST_P, _BOUND_CL = 0.001, 0.999
# With fewer toys in the tail, p is given as that bound in any case.
_LEAST_IN_TAIL = 5
_FIRST_TOYS = 256
# Toys that tie with the data count. This is above the rounding of their fits, in t.
_TIE = 1e-4
_BOUNDING_STEPS = 3
# Drawing and bounding a toy costs about this share of fitting it.
_COST_OF_A_DRAW = 0.02
# A rate is taken as at least this for the weights of those steps.
_LEAST_RATE = 1e-3


def goodness_of_fit(
    model: Likelihood,
    y: Floats,
    fitted: Minimum,
    poi: float | None,
    method: str,
    settings: ToySettings,
) -> tuple[GoodnessOfFit, list[Note]]:
    """Of the fit to `y` [datum] with the POI held at `poi`, or free."""
    means = true_means(model, fitted.theta)
    held = held_poi(model, poi)
    spread = covariance(model, means[:, 0], fitted.theta, held)
    idle = _idle_constraints(model)
    left_out = half_deviance(y[idle], means[idle, 0]).sum()
    statistic = max(2 * float(fitted.nll[0] - left_out), 0.0)
    can_count = _can_count(model, means[:, 0], poi)
    can_count[idle] = False
    ndof = max(int(can_count.sum()) - _unconstrained_directions(model, spread, poi), 0)
    if not ndof:
        return GoodnessOfFit(statistic, 0, None, None, None, None), settings.unused()

    p_asymptotic = float(stats.chi2.sf(statistic, ndof))
    counts = np.r_[means[: model.bins, 0][can_count], means[model.bins : model.counts, 0]]
    if method == "auto" and formula_holds(model, fitted.theta, spread, counts, ndof):
        method = "asymptotic"
    if method == "asymptotic":
        found = GoodnessOfFit(statistic, ndof, p_asymptotic, None, p_asymptotic, "asymptotic")
        return found, settings.unused()

    judge = _Judge(model, fitted.theta, FREE if poi is None else poi, statistic, spread, idle)
    in_tail, toys = _count_tail(judge, Proposal(means, means, model.sigma), settings)
    p, error = _estimate(in_tail, toys, settings)
    found = GoodnessOfFit(
        statistic, ndof, p, error, p_asymptotic, "toys", toys, settings.seed, math.isinf(error)
    )
    if settings.by_default and p > _LEAST_P and error > _ROUGH_ERROR * p:
        text = (
            f"The goodness of fit is rough: the default budget ended after {toys} toys, with "
            f"{in_tail} of them fitted as badly as the data. Give ntoys or target_error for more."
        )
        return found, [Note("rough_goodness_of_fit", text)]
    return found, []


def held_poi(model: Likelihood, poi: float | None) -> Bools:
    """[parameter]: the POI, if it is held."""
    held = np.zeros(model.width.size, dtype=bool)
    held[model.pars.poi] = poi is not None
    return held


def _idle_constraints(model: Likelihood) -> Ints:
    """The bins that hold a fixed parameter's constraint. Like pyhf's own, these do not count."""
    bins = constraint_bins(model)
    return bins[~model.live[bins]]


def _can_count(model: Likelihood, means: Floats, poi: float | None) -> Bools:
    """[bin]: one that nothing in this fit can fill is no measurement."""
    moves = model.live[: model.bins]
    if poi == 0:
        moves = moves & (np.abs(model.backgrounds) > NOTHING).any(axis=1)
    return moves | (means[: model.bins] > NOTHING)


def _unconstrained_directions(model: Likelihood, spread: Covariance, poi: float | None) -> int:
    """A constrained parameter brings its own datum, and so takes no degree of freedom."""
    held = held_poi(model, poi)
    unconstrained = model.pars.free & ~held & (model.width == 0)
    # A held POI keeps its constraint, which is then one more datum.
    return int(unconstrained.sum() - spread.redundant - np.count_nonzero(model.width[held]))


@dataclass(frozen=True)
class _Judge:
    """From toys [datum, toy] to how many are in the tail, and how many were fitted."""

    model: Likelihood
    truth: Floats  # [parameter, 1]
    poi: float  # or FREE
    statistic: float
    spread: Covariance  # at the truth
    idle: Ints  # the bins that do not count

    @one_thread()
    def __call__(self, y: Floats) -> tuple[int, int]:
        with np.errstate(all="ignore"):
            if self.idle.size:
                y = y.copy()
                y[self.idle] = self.model.rates(self.truth)[self.idle]
            y = self._not_ruled_out(y)
        fits = y.shape[1]
        if not fits:
            return 0, 0
        model = self.model.for_toys
        poi = np.full(fits, self.poi)
        found = quick_fit(model, y, self.truth.repeat(fits, axis=1), poi)
        # A missed minimum can only put a toy into the tail.
        doubtful = np.flatnonzero(self._in_tail(found.nll) & (~found.converged | model.extreme))
        if doubtful.size:
            hints = found.theta[:, doubtful, None]
            found.put(doubtful, best_fit(model, y[:, doubtful], poi[doubtful], hints).best)
        return int(self._in_tail(found.nll).sum()), fits

    def _in_tail(self, nll: Floats) -> Bools:
        return 2 * nll >= self.statistic - _TIE

    def _not_ruled_out(self, y: Floats) -> Floats:
        model = self.model
        point = model.rates.expand(self.truth)
        means = model.means(self.truth, point.rate)
        variance = np.r_[np.maximum(means[: model.counts], _LEAST_RATE), model.sigma**2]
        y = y[:, self._in_tail(model.nll(y, means))]
        theta = self.truth
        for _ in range(_BOUNDING_STEPS):
            if not y.size:
                break
            step = self.spread.times(model.backward(point, (y - means) / variance))
            theta = model.pars.clip(theta + step)
            means = model.means(theta)
            is_feasible = (means[: model.counts] >= 0).all(axis=0)
            stays = ~is_feasible | self._in_tail(np.nan_to_num(model.nll(y, means), nan=np.inf))
            y, theta, means = y[:, stays], theta[:, stays], means[:, stays]
        return y


def _count_tail(judge: _Judge, proposal: Proposal, settings: ToySettings) -> tuple[int, int]:
    """The number of toys in the tail, and of all toys."""
    model = judge.model
    rng = np.random.default_rng(settings.seed)
    target = settings.target(_TARGET_ERROR)
    most = settings.most_toys(model.rates.work, fits=1)
    in_tail = toys = fits = 0
    wanted = most if settings.fixed else min(_FIRST_TOYS, most)
    bar = progress_bar(wanted, "toy", settings.progress)
    with bar, Workers(judge, settings.executor) as workers:
        while wanted > toys:
            bar.total = wanted
            sizes = _chunks(wanted - toys, model, share_fitted=(fits + 1) / (toys + 1))
            for i, (hits, fitted) in workers.completed(proposal.draw(rng, n) for n in sizes):
                in_tail += hits
                fits += fitted
                bar.update(sizes[i])
            toys = wanted
            if settings.by_default:
                if _upper_bound(in_tail, toys) < _LEAST_P:
                    break
                # The default budget counts fits, of which most toys need none.
                limit = int(most / (fits / toys + _COST_OF_A_DRAW))
            else:
                limit = most
            p = (in_tail + 1) / (toys + 1)
            needed = math.ceil((1 - p) / (p * target**2))
            if needed > toys:
                wanted = min(max(needed, toys + toys // 8), 4 * toys, limit)
    return in_tail, toys


def _chunks(toys: int, model: Likelihood, share_fitted: float) -> list[int]:
    """Sizes that leave about one batch of fits in each; they do not depend on the executor."""
    size = int(model.for_toys.batch_size / max(share_fitted, 1 / 8))
    return [min(size, toys - first) for first in range(0, toys, size)]


def _upper_bound(in_tail: int, toys: int) -> float:
    return 1.0 if in_tail == toys else float(stats.beta.ppf(_BOUND_CL, in_tail + 1, toys - in_tail))


def _estimate(in_tail: int, toys: int, settings: ToySettings) -> tuple[float, float]:
    """p and its error, or a bound on p with an infinite error."""
    bound = _upper_bound(in_tail, toys)
    ended_early = settings.by_default and bound < _LEAST_P and in_tail < _TARGET_ERROR**-2
    if ended_early or in_tail < min(_LEAST_IN_TAIL, toys):
        return bound, math.inf
    p = in_tail / toys
    return p, math.sqrt(p * max(1 - p, 1 / toys) / toys)
