"""Minima that no analyst means: a sample extrapolated to a negative yield, or a flipped signal.

pyhf's interpolation goes on linearly, so a large pull can turn a sample negative and cancel the
others. Such a minimum may be the lowest, but a physical one is preferred wherever one is found.
"""

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.fit._descent import Minimum
from countsig_hep.fit._tolerances import SAME_MINIMUM
from countsig_hep.likelihood import Likelihood, TabledRates

# The share of a bin's rate that negative yields may cancel.
_MOST_CANCELLED = 0.25
# Less than this many events is no cancellation to speak of, even in a bin whose rate is 0.
_LEAST_CANCELLED = 0.01
# Added to -ln L in a ranking, so that any other minimum is preferred.
PENALTY = 1e6


def _excess_cancellation(model: Likelihood, theta: Floats) -> tuple[Floats, Floats]:
    """What is cancelled beyond the allowance [bin, fit], and by each sample [bin, slot, fit]."""
    with np.errstate(all="ignore"):
        cancelled = model.rates.cancellation(theta)
        if not cancelled.any():
            # All is 0, so the rates need not be computed.
            return cancelled[:, 0], cancelled
        allowed = np.maximum(_MOST_CANCELLED * model.rates(theta), _LEAST_CANCELLED)
    return cancelled.sum(axis=1) - allowed, cancelled


def unphysical(model: Likelihood, theta: Floats) -> Bools:
    """For each column of `theta`, whether negative samples cancel too much of any bin."""
    excess, _ = _excess_cancellation(model, theta)
    return np.asarray((excess > 0).any(axis=0))


def negative_sample(model: Likelihood, theta: Floats) -> str:
    """A clause that names the sample which makes `theta` [parameter, 1] unphysical."""
    assert isinstance(model.rates, TabledRates)
    excess, cancelled = _excess_cancellation(model, theta)
    worst_bin = int(excess[:, 0].argmax())
    slot = int(cancelled[worst_bin, :, 0].argmax())
    channel = next(name for name, bins in model.channels.items() if worst_bin < bins.stop)
    name = model.rates.tables.sample_names[channel][slot]
    events = -cancelled[worst_bin, slot, 0]
    return f"sample '{name}' has {events:.3g} events in {model.describe(worst_bin)}"


def signal_is_flipped(model: Likelihood, theta: Floats) -> Bools:
    """For each column, whether the nuisances have turned the signal against its nominal self."""
    if model.curved[model.pars.poi]:
        # The slope of such a signal may change sign with the POI itself.
        return np.zeros(theta.shape[1], dtype=bool)
    with np.errstate(all="ignore"):
        # The nominal point goes first.
        point = model.rates.expand(np.concatenate([model.initial(1.0), theta], axis=1))
        signals = point.slope(model.pars.poi)
        weighted_nominal = signals[:, 0] / (1 + np.abs(point.rate[:, 0]))
        flipped: Bools = weighted_nominal @ signals[:, 1:] < 0
    return flipped


def keep_better(
    model: Likelihood, best: Minimum, owner: Ints, found: Minimum, margin: float | Floats
) -> Ints:
    """Replace each of `best` by the best fit that was `found` for it, if that wins by `margin`.

    `owner` has the column of `best` for each column of `found`. A physical minimum wins over any
    other. Returns the columns that were replaced.
    """
    size = best.nll.size
    candidates = Minimum.join([best, found])
    owners = np.concatenate([np.arange(size), owner])

    # The lowest score wins. An unfinished fit must be clearly lower, and then counts as a failure.
    score = candidates.nll + np.where(candidates.converged, 0.0, SAME_MINIMUM)
    score[size:] += margin
    competing = np.flatnonzero(np.isin(owners, owner) & np.isfinite(score))
    if not competing.size:
        return competing
    score[competing[unphysical(model, candidates.theta[:, competing])]] += PENALTY

    # A negative POI times a signal that nuisances have turned negative is no deficit. That matters
    # where the candidates for one fit disagree on the sign of the POI.
    poi = candidates.theta[model.pars.poi, competing]
    fit = owners[competing]
    disputed = competing[np.isin(fit, fit[poi < 0]) & np.isin(fit, fit[poi > 0])]
    if disputed.size:
        score[disputed[signal_is_flipped(model, candidates.theta[:, disputed])]] += 2 * PENALTY

    # Sorted by owner and then by score, the first candidate of each owner is its winner.
    order = np.lexsort((score, owners))
    winners = order[np.searchsorted(owners[order], np.arange(size))]
    replaced = np.flatnonzero(winners >= size)
    best.put(replaced, candidates.take(winners[replaced]))
    return replaced
