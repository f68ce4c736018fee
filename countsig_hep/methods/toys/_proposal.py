"""The proposal: the mixture that toys are drawn from, and their weights under each hypothesis.

A toy y comes from one of the components g_k, with the chance a_k, and weighs

    w_h(y) = p_h(y) / g(y),  with g = a_1 g_1 + ... + a_K g_K,

under the hypothesis h. The mean of w_h over the toys in a tail is that tail's probability under h,
whatever the components are (Hesterberg 1995). Components that lie in the tail make it precise, and
a component at h keeps every weight below its 1 / a_k, so a poor choice of the others costs at most
that factor.

A component or a hypothesis is a mean for every datum: Poisson for counts, normal for the rest.
"""

from dataclasses import dataclass

import numpy as np

from countsig_hep.core import Floats

# Stands in for a mean of 0 in a logarithm: a count above 0 then weighs nothing.
_NO_RATE = 1e-280


@dataclass(frozen=True)
class Proposal:
    components: Floats  # [datum, component]
    hypotheses: Floats  # [datum, hypothesis]
    sigma: Floats  # [normal datum, 1]; the counts come before these data
    first_share: float = 1.0  # how many times as likely the first component is as each other one

    @property
    def chances(self) -> Floats:
        shares = np.r_[self.first_share, np.ones(self.components.shape[1] - 1)]
        return np.asarray(shares / shares.sum())

    @property
    def counts(self) -> int:
        return len(self.components) - self.sigma.size

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """[datum, toy]."""
        y = self.components[:, rng.choice(self.chances.size, size, p=self.chances)]
        y[: self.counts] = rng.poisson(y[: self.counts])
        noise = rng.standard_normal((size, self.sigma.size), dtype=np.float32).T
        y[self.counts :] += noise * self.sigma
        return y

    def weigh(self, y: Floats) -> tuple[Floats, Floats]:
        """ln w_h [hypothesis, toy], and g_k / g [component, toy]."""
        logs = self._log_densities(y, np.c_[self.hypotheses, self.components])
        hypotheses, components = np.split(logs, [self.hypotheses.shape[1]])
        peak = components.max(axis=0)
        ratios = np.exp(components - peak)
        mixture = self.chances @ ratios
        return hypotheses - peak - np.log(mixture), ratios / mixture

    def _log_densities(self, y: Floats, means: Floats) -> Floats:
        """[column of means, toy], up to a term that depends on the toy alone."""
        rates, centres = means[: self.counts], means[self.counts :] / self.sigma
        # Relative to one rate for each datum, so that large counts do not cancel.
        typical = np.maximum(rates.max(axis=1, keepdims=True), _NO_RATE)
        log_rates = np.log(np.maximum(rates / typical, _NO_RATE))
        slopes = np.concatenate([log_rates, centres / self.sigma])
        offsets = (rates - typical).sum(axis=0) + (centres**2).sum(axis=0) / 2
        return np.asarray(slopes.T @ y - offsets[:, None])
