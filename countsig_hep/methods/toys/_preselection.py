"""The preselection: which of the drawn toys are worth a fit.

A draw costs about a hundredth of a fit. The fit only tells on which side of a threshold the toy
lies, so it is worth most for a heavy toy that could lie on either side: the variance is least if
the chance of a fit is proportional to w sqrt(p (1 - p)), where p is the toy's chance to be beyond
the threshold (Neyman allocation). Every toy keeps a chance above 0, and `Weights` divides by it, so
the preselection changes a result's error and not its expectation.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats, Ints

# The share of the fits that is spread evenly: the control sample for a wrong prediction.
_EVEN_SHARE = 0.1
# The share that is spread over the distinct outcomes, if the toys are discrete.
_OUTCOME_SHARE = 0.3
# No toy counts as heavier than this above those at the threshold, in ln(weight).
_HEAVIEST = 3.0
# The least error that a prediction is credited with.
_LEAST_SPREAD = 0.03
# A toy's priority falls beyond this many errors of the prediction, and then as this power.
_WIDTH, _POWER = 2.2, 3


class Focus(NamedTuple):
    """A threshold that a result depends on."""

    hypothesis: int
    r: Floats  # [fitted toy]: at the tested POI
    threshold: float
    share: float


def priorities(predicted: Floats, log_weights: Floats, fitted: Ints, foci: list[Focus]) -> Floats:
    """[drawn toy], with a mean of 1: what a fit is worth."""
    worth, total = np.zeros(predicted.size), 0.0
    for focus in foci:
        place = _place(predicted[fitted], focus.r, focus.threshold)
        if place is None:
            continue
        distance = np.abs(predicted - place[0]) / place[1]
        # The errors of the prediction have long tails, so this falls as a power. But far out in a
        # tail the bulk is heavier than any power, and would take every fit without a ceiling.
        either_side = (1 + (distance / _WIDTH) ** 2) ** (-_POWER / 2)
        logs = log_weights[focus.hypothesis]
        ceiling = np.median(logs[distance <= max(distance.min(), 1)]) + _HEAVIEST
        own = either_side * np.exp(np.minimum(logs - ceiling, 0))
        worth += focus.share * own / own.mean()
        total += focus.share
    return _EVEN_SHARE + (1 - _EVEN_SHARE) * worth / total if total else np.ones(predicted.size)


def with_every_outcome(priority: Floats, predicted: Floats) -> Floats:
    """For discrete toys: a share of the fits goes to all distinct outcomes alike.

    Otherwise a rare outcome may get none, and another in its stratum would take its weight unseen.
    """
    _, outcome, repeats = np.unique(predicted.round(9), return_inverse=True, return_counts=True)
    rarity = 1 / repeats[outcome]
    return np.asarray((1 - _OUTCOME_SHARE) * priority + _OUTCOME_SHARE * rarity / rarity.mean())


def _place(predicted: Floats, r: Floats, threshold: float) -> tuple[float, float] | None:
    """The prediction that goes with an r at the threshold, and its scatter there."""
    finite = np.isfinite(r)
    if finite.sum() < 8 or not np.isfinite(threshold):
        return None
    predicted, r = predicted[finite], r[finite]
    # The toys near the threshold, each moved along the trend to where its r is the threshold.
    slope = _width(predicted) / max(_width(r), _LEAST_SPREAD)
    # At the edge of the sample, a quarter of it would reach far from the threshold.
    fewer_side = min((r < threshold).sum(), (r > threshold).sum())
    near = np.argsort(np.abs(r - threshold))[: max(min(r.size // 4, 2 * fewer_side), 8)]
    at_threshold = predicted[near] + slope * (threshold - r[near])
    return float(np.median(at_threshold)), max(_width(at_threshold), _LEAST_SPREAD)


def _width(values: Floats) -> float:
    """The standard deviation of a normal distribution with the same middle half."""
    return float(np.ptp(np.quantile(values, [0.25, 0.75])) / 1.35)


def select(
    priority: Floats, lots: Floats, chance: Floats, waiting: Ints, count: int
) -> tuple[Ints, Floats]:
    """The places in `waiting` of `count` more toys, and the new chances of all.

    A toy is fitted once its chance exceeds its lot, which is uniform and drawn once. The chances
    rise in proportion to the priority until just so many more do (priority sampling).
    """
    if count >= waiting.size:
        return np.arange(waiting.size), np.ones(chance.size)
    prices = lots[waiting] / priority[waiting]
    order = np.argpartition(prices, count)
    return np.sort(order[:count]), np.clip(prices[order[count]] * priority, chance, 1)
