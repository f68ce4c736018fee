"""The proposal for toys that average over the constraints (Cousins and Highland 1992).

A toy draws the constrained parameters from their `Priors`, and then its counts n from the rates
m at those parameters. Free parameters stay at their fit, and the auxiliary data stay as observed.

Its weight is a ratio of densities of the parameters and the counts together. A component of the
mixture tilts a hypothesis by exp(w . n), for a direction w in which the signal shows:

- the counts come from the rates m exp(w);
- the parameters lean towards a high m . (exp(w) - 1), which is taken as linear on each side of
  each parameter.

The weights are exact whatever the tilts are. Each hypothesis is a component, which bounds them.
"""

from dataclasses import dataclass

import numpy as np

from countsig_hep.core import Floats, Ints
from countsig_hep.likelihood import NOTHING, Likelihood, Matrix
from countsig_hep.methods.toys._priors import Priors, Tilts
from countsig_hep.methods.toys._proposal import Draws, Proposal, draw_counts, mixture_weights

# The rates of so many toys fit in the processor's cache.
_CHUNK = 256
# A tilt is adjusted on so many trial toys, until their mean is this many sigmas from its target.
_TRIAL_TOYS = 48
_NEAR_TARGET = 0.3
# One adjustment moves a tilt by at most so many sigmas, and so many are made at most.
_LONGEST_STEP = 2.0
_MOST_STEPS = 25
# However close a bound is, a tilt may move u by so much.
_LEAST_ROOM = 3.0


class AveragedRates:
    """The rates of the hypotheses `truths` [parameter, hypothesis], at any u of the priors."""

    def __init__(self, model: Likelihood, y: Floats, truths: Floats) -> None:
        self.model = model
        self.truths = truths
        self.priors = Priors(model, y)
        # [side][hypothesis][bin, parameter]: how the rates change over one sigma up and down.
        fitted = self.priors.scores(truths[self.priors.parameters, 0])
        self._changes = [self._changes_towards(side, fitted) for side in (1, -1)]
        # [side, parameter]: how far the bounds are, in u.
        pars = model.pars
        bounds = (each[self.priors.parameters] for each in (pars.upper, pars.lower))
        up, down = map(self.priors.scores, bounds)
        self._room = np.maximum([up, -down], _LEAST_ROOM)

    def _changes_towards(self, side: int, fitted: Floats) -> list[Matrix]:
        """Over the last sigma before the fit: the tail's toys lie there, and a rate may be bent."""
        far = np.maximum(side * fitted, 1)
        centre, start, end = self.priors.values(side * np.c_[0 * far, far - 1, far]).T
        parameters = self.priors.parameters
        move = self.model.rates.single_moves
        changes = []
        for truth in self.truths.T:
            theta = truth[:, None].copy()
            theta[parameters, 0] = centre
            changes.append(move(theta, parameters, end) - move(theta, parameters, start))
        return changes

    def __call__(self, u: Floats) -> Floats:
        """[hypothesis, bin, toy]. A rate that the variations make negative counts as 0."""
        rates = np.empty((self.truths.shape[1], self.model.bins, u.shape[1]))
        for first in range(0, u.shape[1], _CHUNK):
            chunk = slice(first, first + _CHUNK)
            values = self.priors.values(u[:, chunk])
            for hypothesis, truth in enumerate(self.truths.T):
                theta = np.repeat(truth[:, None], values.shape[1], axis=1)
                theta[self.priors.parameters] = values
                rates[hypothesis, :, chunk] = self.model.rates(theta)
        return np.maximum(rates, 0)

    def tilts(self, bases: Ints, directions: Floats) -> Tilts:
        """For components that tilt the hypotheses `bases` along `directions` [bin, component]."""
        gains = np.expm1(directions)
        slopes = np.empty((2, self.priors.parameters.size, bases.size))
        for hypothesis in np.unique(bases):
            own = bases == hypothesis
            slopes[:, :, own] = [side[hypothesis].T @ gains[:, own] for side in self._changes]
        # A tilt centres u on its slope, and beyond a bound it would gain nothing.
        return Tilts(*np.minimum(slopes, self._room[:, :, None]))


@dataclass(frozen=True, kw_only=True)
class AveragedProposal(Proposal):
    """`components` has their rough means, and below the bins the data that no parameter moves.

    Those rows are constant, except that the last `sigma.size` get normal noise.
    """

    rates: AveragedRates
    bases: Ints  # [component]: the hypothesis that it tilts
    directions: Floats  # [bin, component]
    tilts: Tilts  # of the parameters, which go with those directions

    def sample(self, rng: np.random.Generator, size: int) -> Draws:
        component = rng.choice(self.chances.size, size, p=self.chances)
        u = self.tilts.draw(rng, component)
        rates = self.rates(u)
        bins = len(self.directions)
        own_rates = rates[self.bases[component], :, np.arange(size)].T
        counts = draw_counts(rng, own_rates * np.exp(self.directions[:, component]))

        # All densities are relative to that of the first hypothesis.
        log_rates = np.log(np.maximum(rates, NOTHING))
        log_hypotheses = (counts * (log_rates - log_rates[0]) - (rates - rates[0])).sum(axis=1)
        log_components = log_hypotheses[self.bases] + self.tilts.log_ratios(u)
        log_components += self.directions.T @ counts
        for k, (base, direction) in enumerate(zip(self.bases, self.directions.T, strict=True)):
            log_components[k] -= np.expm1(direction) @ rates[base]

        y = self.components[:, component]
        y[:bins] = counts
        y[self.counts :] += self.sigma * rng.standard_normal((self.sigma.size, size))
        return Draws(y, *mixture_weights(log_hypotheses, log_components, self.chances))


def averaged(plain: Proposal, rates: AveragedRates, bases: Ints) -> AveragedProposal:
    """The proposal whose components reach the counts of the `plain` one's.

    The k-th of them starts from the hypothesis `bases[k]`. One that equals it is not tilted.
    """
    bins = rates.model.bins
    targets = plain.components[:bins]
    origins = plain.hypotheses[:bins, bases]
    possible = (origins > NOTHING) & (targets > NOTHING)
    directions = np.log(np.where(possible, targets, 1) / np.where(possible, origins, 1))
    directions *= _strengths(rates, bases, directions, targets)
    tilts = rates.tilts(bases, directions)
    return AveragedProposal(
        **vars(plain), rates=rates, bases=bases, directions=directions, tilts=tilts
    )


def _strengths(rates: AveragedRates, bases: Ints, directions: Floats, targets: Floats) -> Floats:
    """[component]: the factor on each direction w with which w . n has the mean w . `targets`.

    In a tilted family the mean grows by the variance, which gives Newton's step.
    """
    rng = np.random.default_rng(0)
    component = np.arange(bases.size).repeat(_TRIAL_TOYS)
    wanted = (directions * targets).sum(axis=0)
    w = directions[:, component]
    strengths = np.zeros(bases.size)
    for _ in range(_MOST_STEPS):
        tilted = directions * strengths
        u = rates.tilts(bases, tilted).draw(rng, component)
        means = rates(u)[bases[component], :, np.arange(component.size)].T
        means *= np.exp(tilted[:, component])
        score = (w * means).sum(axis=0).reshape(bases.size, -1)
        poisson_variance = (w**2 * means).sum(axis=0).reshape(bases.size, -1).mean(axis=1)
        sigma = np.sqrt(score.var(axis=1) + poisson_variance + NOTHING)
        distance = (wanted - score.mean(axis=1)) / sigma
        if np.abs(distance).max() < _NEAR_TARGET:
            break
        step = np.clip(distance, -_LONGEST_STEP, _LONGEST_STEP) / sigma
        # With hardly any events sigma is tiny, and a step must not multiply a rate without bound.
        longest = _LONGEST_STEP / np.maximum(np.abs(directions).max(axis=0), NOTHING)
        strengths += np.clip(step, -longest, longest)
    return strengths
