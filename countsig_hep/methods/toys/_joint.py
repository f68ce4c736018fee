"""One set of toy data that several models of the same observations all read.

Bins are matched by channel name, and auxiliary data by parameter name. A Poisson constraint that is
the same wherever it occurs is one count. Every other constraint shares one standard normal draw u:
each model gets the quantile Phi(u) of its own distribution, so each sees exactly its own toys.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from countsig_hep.core import Floats, Ints
from countsig_hep.fit import FitPair, true_means
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods.toys._proposal import NORMAL_MEAN

# Keeps a Poisson quantile finite and not negative.
_LEAST_CHANCE = 1e-15
# Stands in for the width of a count whose mean is 0.
_LEAST_WIDTH = 1e-9


@dataclass(frozen=True)
class View:
    """How one model reads the joint data."""

    model: Likelihood
    rows: Ints  # [datum]: its place in the joint data
    standardised: Ints  # the data that come from a standard normal draw
    means: Floats  # [datum, 1]: without a signal
    held: Floats | None = None  # auxiliary data that all toys keep

    @property
    def _widths(self) -> Floats:
        """The standard deviations of the `standardised` data."""
        poisson_widths = np.sqrt(self.means[: self.model.counts])
        return np.asarray(np.r_[poisson_widths, self.model.sigma][self.standardised])

    def read(self, joint: Floats) -> Floats:
        """This model's data [datum, toy]."""
        y = joint[self.rows]
        poisson = self.standardised[self.standardised < self.model.counts]
        poisson = poisson[self.means[poisson, 0] <= NORMAL_MEAN]
        chances = np.clip(special.ndtr(y[poisson]), _LEAST_CHANCE, 1 - _LEAST_CHANCE)
        y[self.standardised] = self.means[self.standardised] + self._widths * y[self.standardised]
        if poisson.size:
            y[poisson] = stats.poisson.ppf(chances, self.means[poisson])
        if self.held is not None:
            y[self.model.bins :] = self.held[:, None]
        return y

    def joint_gradient(self, gradient: Floats, joint_size: int) -> Floats:
        """A gradient in this model's data, as one in the joint data."""
        joint = np.zeros((joint_size, gradient.shape[1]))
        joint[self.rows] = gradient
        joint[self.rows[self.standardised]] *= self._widths
        return joint

    def moved(self, null: Floats, origin: Floats, means: Floats) -> Floats:
        """The joint means `null`, shifted as this model's are from `origin` to each of `means`."""
        shift = means - origin
        shift[self.standardised] /= np.maximum(self._widths, _LEAST_WIDTH)
        joint = np.repeat(null, means.shape[1], axis=1)
        joint[self.rows] += shift
        return joint


@dataclass(frozen=True)
class JointData:
    """The `counts` come first, and then the standard normal draws.

    No model reads the last draw, which is left to pick toys at random.
    """

    null: Floats  # [joint datum, 1]: the means without a signal
    counts: int
    views: list[View]


class _Constraint(NamedTuple):
    name: str  # of its parameter
    parameter: int  # its index in the model
    factor: float | None  # the mean count over the parameter; None for a normal constraint


def _constraints(model: Likelihood) -> list[_Constraint]:
    """A model's constraints, in the order of its auxiliary data."""
    poisson_count = model.counts - model.bins
    constraints = []
    for i, parameter in enumerate(model.constrained):
        factor = float(model.aux_slope[i, 0]) if i < poisson_count else None
        constraints.append(_Constraint(model.pars.names[parameter], parameter, factor))
    return constraints


def join(pairs: Sequence[FitPair]) -> JointData:
    """The truth is the first pair's fit without a signal, and the others' for what it lacks."""
    truth: dict[str, float] = {}
    factors: dict[str, set[float | None]] = {}
    for pair in pairs:
        for name, parameter, factor in _constraints(pair.model):
            truth.setdefault(name, float(pair.tested.theta[parameter, 0]))
            factors.setdefault(name, set()).add(factor)

    # The means of the constraints that are one count for all models, and the names of the rest.
    shared_counts: dict[str, float] = {}
    standardised_names = []
    for name, found in factors.items():
        factor, *other_factors = found
        if factor is None or other_factors:
            standardised_names.append(name)
        else:
            shared_counts[name] = truth[name] * factor

    first = pairs[0].model
    rates = true_means(first, pairs[0].tested.theta)[: first.bins, 0]
    normal_draws = len(standardised_names) + 1
    null = np.r_[rates, list(shared_counts.values()), np.zeros(normal_draws)]
    row_of = {name: first.bins + i for i, name in enumerate([*shared_counts, *standardised_names])}

    def view_of(model: Likelihood) -> View:
        names = [constraint.name for constraint in _constraints(model)]
        all_bins = np.arange(first.bins)
        bins = np.concatenate([all_bins[first.channels[channel]] for channel in model.channels])
        aux_means = model.aux_slope[:, 0] * [truth[name] for name in names]
        return View(
            model,
            rows=np.r_[bins, [row_of[name] for name in names]].astype(np.intp),
            standardised=model.bins + np.flatnonzero([name not in shared_counts for name in names]),
            means=np.r_[rates[bins], aux_means][:, None],
        )

    views = [view_of(pair.model) for pair in pairs]
    return JointData(null[:, None], first.bins + len(shared_counts), views)
