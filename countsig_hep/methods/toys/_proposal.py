"""The proposal: the mixture that toys are drawn from, and their weights under each hypothesis.

A toy y comes from one of the components g_k, with the chance a_k, and weighs

    w_h(y) = p_h(y) / g(y),  with g = a_1 g_1 + ... + a_K g_K,

under the hypothesis h. The mean of w_h over the toys in a tail is that tail's probability under h,
whatever the components are (Hesterberg 1995). Components that lie in the tail make it precise, and
a component at h keeps every weight below its 1 / a_k, so a poor choice of the others costs at most
that factor.

A component or a hypothesis is a mean for every datum: Poisson for counts, normal for the rest.
The plans at the end of this file place the components, and so affect only the errors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit import FitPair, Line, Profile, rival_signal, true_means
from countsig_hep.methods._interface import Side
from countsig_hep.methods.toys._prediction import Predictor

# Stands in for a mean of 0 in a logarithm: a count above 0 then weighs nothing.
_NO_RATE = 1e-280
# Toys that are drawn further than this from a hypothesis, in sigmas, say little about it.
_REACH = 1.5
# A count with a larger mean, as in a narrow constraint, is drawn as normal: its skewness is below
# 1e-5. NumPy's Poisson generator loses its digits from about 1e13, and refuses 1e19.
NORMAL_MEAN = 1e10


class Draws(NamedTuple):
    y: Floats  # [datum, toy]
    log_weights: Floats  # [hypothesis, toy]: ln w_h
    ratios: Floats  # [component, toy]: g_k / g


def mixture_weights(
    log_hypotheses: Floats, log_components: Floats, chances: Floats
) -> tuple[Floats, Floats]:
    """The `log_weights` and the `ratios` of `Draws`, from the logarithms of the densities."""
    # Relative to each toy's likeliest component, so that the exponential cannot overflow.
    peak = log_components.max(axis=0)
    densities = np.exp(log_components - peak)
    mixture = chances @ densities
    return log_hypotheses - peak - np.log(mixture), densities / mixture


@dataclass(frozen=True)
class Proposal:
    components: Floats  # [datum, component]
    hypotheses: Floats  # [datum, hypothesis]
    sigma: Floats  # [normal datum, 1]; the counts come before these data
    first_share: float = 1.0  # how many times as likely the first component is as each other one

    @property
    def chances(self) -> Floats:
        """[component]: the chances a_k."""
        shares = np.ones(self.components.shape[1])
        shares[0] = self.first_share
        return np.asarray(shares / shares.sum())

    @property
    def counts(self) -> int:
        """How many of the data are Poisson counts."""
        return len(self.components) - self.sigma.size

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """The data [datum, toy] of `size` new toys."""
        component = rng.choice(self.chances.size, size, p=self.chances)
        y = self.components[:, component]
        y[: self.counts] = draw_counts(rng, y[: self.counts])
        noise = rng.standard_normal((size, self.sigma.size), dtype=np.float32).T
        y[self.counts :] += noise * self.sigma
        return y

    def weigh(self, y: Floats) -> tuple[Floats, Floats]:
        """The log-weights ln w_h [hypothesis, toy], and the ratios g_k / g [component, toy]."""
        log_densities = self._log_densities(y, np.c_[self.hypotheses, self.components])
        log_hypotheses, log_components = np.split(log_densities, [self.hypotheses.shape[1]])
        return mixture_weights(log_hypotheses, log_components, self.chances)

    def sample(self, rng: np.random.Generator, size: int) -> Draws:
        """New toys with their weights."""
        y = self.draw(rng, size)
        return Draws(y, *self.weigh(y))

    def _log_densities(self, y: Floats, means: Floats) -> Floats:
        """ln p(y) [column of means, toy], up to a term that depends on the toy alone.

        What is left is linear in y, for Poisson and normal data alike. Data and means are counted
        from one typical mean of each datum. Otherwise terms of the size (mean / sigma)^2 would
        have to cancel, and a narrow constraint would leave only their rounding.
        """
        counts = self.counts
        typical = means.max(axis=1, keepdims=True)
        typical[:counts] = np.maximum(typical[:counts], _NO_RATE)
        gaps = means - typical

        shares = np.maximum(means[:counts] / typical[:counts], _NO_RATE)
        log_shares = np.log(shares)
        np.log1p(gaps[:counts] / typical[:counts], out=log_shares, where=shares > 0.5)
        pulls = gaps[counts:] / self.sigma

        slopes = np.concatenate([log_shares, pulls / self.sigma])
        poisson_offsets = (gaps[:counts] - typical[:counts] * log_shares).sum(axis=0)
        offsets = poisson_offsets + (pulls**2).sum(axis=0) / 2
        return np.asarray(slopes.T @ (y - typical) - offsets[:, None])


def draw_counts(rng: np.random.Generator, means: Floats) -> Floats:
    """A Poisson count for each mean, however large."""
    huge = means > NORMAL_MEAN
    counts = rng.poisson(np.where(huge, 0.0, means)).astype(float)
    counts[huge] = np.round(rng.normal(means[huge], np.sqrt(means[huge])))
    return counts


class Plan(NamedTuple):
    """Where a proposal has its components, and a predictor of r for the toys near the threshold."""

    components: Floats  # [datum, component]
    predictor: Predictor


def discovery_plan(pair: FitPair, further: Floats) -> Plan:
    """The null hypothesis, and points around the data's r and at the `further` values of r."""
    model = pair.model
    line = Line(model, pair.tested.theta, pair.free.theta)
    # In sigmas from the data's r. An offset that is repeated gets more toys.
    if pair.asimov:
        # The median and its bands.
        offsets = np.array([-2.0, -1.0, 0.0, 0.0, 0.0, 1.0, 2.0])
    else:
        # The tail starts at r, but a one-sided variation can shift the toys' r either way.
        offsets = np.array([-pair.r / 2, -0.5, 0.0, 0.0, 0.7, 1.7])
    r_values = np.r_[pair.r + offsets, further]
    components = [line.origin, line.at(line.side * r_values)]

    rival = rival_signal(pair)
    if rival is not None:
        # The null hypothesis reaches a large r along this signal too.
        rival_line = Line(model, pair.tested.theta, rival)
        components.append(rival_line.at(abs(pair.r) * np.array([0.8, 1.0, 1.2])))

    near_threshold = line.at(np.array([max(abs(pair.r), 0.5)]))
    return Plan(np.hstack(components), Predictor(line.origin, near_threshold, model.sigma))


def range_plan(profile: Profile, tested: Floats, hypotheses: Floats, side: Side) -> Plan:
    """The hypotheses at the rising `tested` values, and the thresholds that their tests meet.

    Of all the `hypotheses` [datum, hypothesis] of the range, none is left far from a component.
    """
    model = profile.model
    null_fit = profile.null.tested.theta
    free_fit = profile.null.free.theta
    tested_fits = profile.fits(tested).theta
    # Each line leads from a tested hypothesis through that of no signal.
    low = Line(model, tested_fits[:, [0]], null_fit)
    middle = Line(model, tested_fits[:, [tested.size // 2]], null_fit)
    high = Line(model, tested_fits[:, [-1]], null_fit)

    components = [
        true_means(model, np.c_[tested_fits, null_fit, free_fit]),
        middle.nearest_to(profile.y),
    ]
    band_sigmas = np.array([1.0, 2.0])
    if side is Side.BELOW:
        # No signal gets a second share, since the expected limits are its quantiles.
        components.append(true_means(model, null_fit))
        # The strongest expected exclusions matter at low values, and the weakest at high ones.
        components.append(low.at(low.length + band_sigmas))
        components.append(high.at(high.length - band_sigmas))
    else:
        # A two-sided test also meets fluctuations below the lowest value and above the highest.
        components.append(low.at(-low.side * band_sigmas))
        components.append(high.at(high.side * band_sigmas))
    covering = _covering(np.hstack(components), hypotheses, model.sigma)

    near_threshold = middle.at(np.array([np.clip(middle.length, 1, 2.5)]))
    return Plan(covering, Predictor(middle.origin, near_threshold, model.sigma))


def excess_plan(profile: Profile, tested: Floats, hypotheses: Floats) -> Plan:
    """For CLs+b alone, where the data are so far from no signal that CLb needs no toys."""
    model = profile.model
    free_fit = profile.null.free.theta
    tested_fits = profile.fits(tested).theta
    line = Line(model, tested_fits[:, [tested.size // 2]], free_fit)
    components = np.c_[true_means(model, np.c_[tested_fits, free_fit]), line.nearest_to(profile.y)]
    near_threshold = line.at(np.array([np.clip(line.length, 1, 2.5)]))
    covering = _covering(components, hypotheses, model.sigma)
    return Plan(covering, Predictor(line.origin, near_threshold, model.sigma))


def _covering(components: Floats, hypotheses: Floats, sigma: Floats) -> Floats:
    """The components, and the furthest hypothesis for as long as one is out of their reach."""
    places = _in_sigmas(hypotheses, sigma)

    def distances_to(means: Floats) -> Floats:
        """[hypothesis]: from each to the nearest column of `means`."""
        offsets = places[:, :, None] - _in_sigmas(means, sigma)[:, None]
        return np.asarray(np.linalg.norm(offsets, axis=0).min(axis=1))

    distances = distances_to(components)
    while distances.max() > _REACH:
        furthest = hypotheses[:, [distances.argmax()]]
        components = np.c_[components, furthest]
        distances = np.minimum(distances, distances_to(furthest))
    return components


def _in_sigmas(means: Floats, sigma: Floats) -> Floats:
    """The means on a scale where every datum scatters by about 1; for a count that is 2 sqrt(n)."""
    counts = len(means) - sigma.size
    return np.concatenate([2 * np.sqrt(np.maximum(means[:counts], 0)), means[counts:] / sigma])
