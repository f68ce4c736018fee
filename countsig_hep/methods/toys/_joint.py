"""One set of toy data that several models of the same observations all read.

Bins are matched by channel name, and auxiliary data by parameter name. A Poisson constraint that is
the same wherever it occurs is one count. Every other constraint shares one standard normal draw u:
each model gets the quantile Phi(u) of its own distribution, so each sees exactly its own toys.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from countsig_hep.core import Floats, Ints
from countsig_hep.fit import FitPair, true_means
from countsig_hep.likelihood import Likelihood


@dataclass(frozen=True)
class View:
    """How one model reads the joint data."""

    model: Likelihood
    rows: Ints  # [datum]: its place in the joint data
    standardised: Ints  # the data that come from a standard normal draw
    means: Floats  # [datum, 1]: without a signal

    @property
    def _widths(self) -> Floats:
        counts = self.model.counts
        return np.asarray(np.r_[np.sqrt(self.means[:counts]), self.model.sigma][self.standardised])

    def read(self, joint: Floats) -> Floats:
        y, own = joint[self.rows], self.standardised
        poisson = own[own < self.model.counts]
        chances = np.clip(special.ndtr(y[poisson]), 1e-15, 1 - 1e-15)
        y[own] = self.means[own] + self._widths * y[own]
        if poisson.size:
            y[poisson] = stats.poisson.ppf(chances, self.means[poisson])
        return y

    def joint_gradient(self, gradient: Floats, size: int) -> Floats:
        """From one in this model's data."""
        out = np.zeros((size, gradient.shape[1]))
        out[self.rows] = gradient
        out[self.rows[self.standardised]] *= self._widths
        return out

    def moved(self, null: Floats, origin: Floats, means: Floats) -> Floats:
        """The joint means `null`, changed as this model's change from `origin` to `means`."""
        out, change = np.repeat(null, means.shape[1], axis=1), means - origin
        change[self.standardised] /= np.maximum(self._widths, 1e-9)
        out[self.rows] += change
        return out


@dataclass(frozen=True)
class JointData:
    """The `counts` come first, and then the standard normal draws. No model reads the last."""

    null: Floats  # [joint datum, 1]: the means without a signal
    counts: int
    views: list[View]


def _constraints(model: Likelihood) -> list[tuple[str, float | None]]:
    """Each one's parameter, with its factor if it is a Poisson constraint."""
    poisson = model.counts - model.bins
    return [
        (model.pars.names[parameter], float(model.aux_slope[i, 0]) if i < poisson else None)
        for i, parameter in enumerate(model.constrained)
    ]


def join(pairs: Sequence[FitPair]) -> JointData:
    """The truth is the first pair's fit without a signal, and the others' for what it lacks."""
    truth: dict[str, float] = {}
    factors: dict[str, set[float | None]] = {}
    for pair in pairs:
        for (name, factor), i in zip(_constraints(pair.model), pair.model.constrained, strict=True):
            truth.setdefault(name, float(pair.tested.theta[i, 0]))
            factors.setdefault(name, set()).add(factor)
    counted = {name: next(iter(x)) for name, x in factors.items() if len(x) == 1 and None not in x}
    first, names = pairs[0].model, [*counted, *(name for name in factors if name not in counted)]
    rows = {name: first.bins + i for i, name in enumerate(names)}
    rates = true_means(first, pairs[0].tested.theta)[: first.bins, 0]
    null = np.r_[rates, [truth[name] * (counted.get(name) or 0.0) for name in names], 0][:, None]

    views = []
    for model in (pair.model for pair in pairs):
        own = [name for name, _ in _constraints(model)]
        bins = np.concatenate([np.arange(first.bins)[first.channels[x]] for x in model.channels])
        means = np.r_[rates[bins], model.aux_slope[:, 0] * [truth[name] for name in own]][:, None]
        standardised = model.bins + np.flatnonzero([name not in counted for name in own])
        places = np.r_[bins, [rows[name] for name in own]].astype(np.intp)
        views.append(View(model, places, standardised, means))
    return JointData(null, first.bins + len(counted), views)
