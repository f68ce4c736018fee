"""The preselection: which of the drawn toys are worth a fit.

A draw costs about a hundredth of a fit. The fit only tells on which side of a threshold the toy
lies, so it is worth most for a heavy toy that could lie on either side: the variance is least if
the chance of a fit is proportional to w sqrt(p (1 - p)), where p is the toy's chance to be beyond
the threshold (Neyman allocation). Every toy keeps a chance above 0, and `Weights` divides by it, so
the preselection changes a result's error and not its expectation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.methods._interface import Side

# The share of the fits that is spread evenly: the control sample for a wrong prediction.
_EVEN_SHARE = 0.1
# The share that is spread over the distinct outcomes, if the toys are discrete.
_OUTCOME_SHARE = 0.3
# The share of a threshold's fits that goes to a gap beside it, if any toys are predicted there.
_GAP_SHARE = 0.25
# An outcome is common if it holds this share of the fitted toys.
_COMMON = 0.15
# No toy counts as heavier than this above those at the threshold, in ln(weight).
_HEAVIEST = 3.0
# The least error that a prediction is credited with.
_LEAST_SPREAD = 0.03
# A toy's priority falls beyond this many errors of the prediction, and then as this power.
_WIDTH = 2.2
_POWER = 3
# So many fitted toys are needed to place a threshold among the predictions.
_LEAST_NEAR = 8
# The middle half of a normal distribution is this many sigmas wide.
_QUARTILE_RANGE = 1.35


class Focus(NamedTuple):
    """A threshold that a result depends on, and near which toys should be fitted."""

    hypothesis: int  # the one under which the tail is taken
    r: Floats  # [fitted toy]: at the tested POI
    threshold: float
    share: float  # of the new fits, relative to the other foci


def foci_at(
    threshold: float, side: Side, r: Floats, hypotheses: Sequence[int], share: float
) -> list[Focus]:
    """The foci of a tail under each of the `hypotheses`. They divide the `share` among them."""
    cuts = [threshold, -threshold] if side is Side.OUTSIDE else [threshold]
    share_of_each = share / len(hypotheses) / len(cuts)
    return [Focus(hypothesis, r, cut, share_of_each) for hypothesis in hypotheses for cut in cuts]


def priorities(predicted: Floats, log_weights: Floats, fitted: Ints, foci: list[Focus]) -> Floats:
    """What the fit of each drawn toy is worth, with a mean of 1."""
    worth = np.zeros(predicted.size)
    total_share = 0.0
    for focus in foci:
        located = _locate_threshold(predicted[fitted], focus.r, focus.threshold)
        if located is None:
            continue
        centre, spread = located
        distance = np.abs(predicted - centre) / spread
        # The errors of the prediction have long tails, so this falls as a power.
        closeness = (1 + (distance / _WIDTH) ** 2) ** (-_POWER / 2)

        # Far out in a tail the bulk is heavier than any power, and would take every fit without a
        # ceiling on the weights.
        own_log_weights = log_weights[focus.hypothesis]
        at_threshold = distance <= max(distance.min(), 1)
        ceiling = np.median(own_log_weights[at_threshold]) + _HEAVIEST
        weights = np.exp(np.minimum(own_log_weights - ceiling, 0))

        own_worth = closeness * weights
        own_worth /= own_worth.mean()
        gap_worth = weights * _in_gap(predicted, fitted, focus, least_width=_WIDTH * spread)
        if gap_worth.any():
            own_worth += _GAP_SHARE * (gap_worth / gap_worth.mean() - own_worth)
        worth += focus.share * own_worth
        total_share += focus.share
    if not total_share:
        return np.ones(predicted.size)
    return _EVEN_SHARE + (1 - _EVEN_SHARE) * worth / total_share


def _in_gap(predicted: Floats, fitted: Ints, focus: Focus, least_width: float) -> Bools:
    """The drawn toys that are predicted between the fitted ones on the two sides of a threshold.

    With few events, one common outcome may lie at the threshold and the next one far from it. No
    fit then tells on which side a rare outcome between them lies, and it would join the nearer.
    """
    inside = np.zeros(predicted.size, dtype=bool)
    # Any other gap only shows that toys are still few, and filling it makes errors too small.
    at_threshold = np.abs(focus.r - focus.threshold) < _LEAST_SPREAD
    if at_threshold.mean() < _COMMON:
        return inside
    of_fitted = predicted[fitted]
    # An outcome at the threshold has a gap on either side.
    for cut in (focus.threshold - _LEAST_SPREAD, focus.threshold + _LEAST_SPREAD):
        below = focus.r < cut
        if below.all() or not below.any():
            continue
        low = of_fitted[below].max()
        high = of_fitted[~below].min()
        if high - low > least_width:
            inside |= (low + _LEAST_SPREAD < predicted) & (predicted < high - _LEAST_SPREAD)
    return inside


def with_every_outcome(priority: Floats, predicted: Floats) -> Floats:
    """For discrete toys: a share of the fits goes to all distinct outcomes alike.

    Otherwise a rare outcome may get none, and another in its stratum would take its weight unseen.
    """
    # Toys with the same data have the same prediction, up to rounding.
    _, outcome, repeats = np.unique(predicted.round(9), return_inverse=True, return_counts=True)
    rarity = 1 / repeats[outcome]
    return np.asarray((1 - _OUTCOME_SHARE) * priority + _OUTCOME_SHARE * rarity / rarity.mean())


def _locate_threshold(predicted: Floats, r: Floats, threshold: float) -> tuple[float, float] | None:
    """The prediction that goes with an r at the threshold, and its scatter there.

    `predicted` and `r` are those of the fitted toys. If they are too few to tell, it gives None.
    """
    finite = np.isfinite(r)
    if finite.sum() < _LEAST_NEAR or not np.isfinite(threshold):
        return None
    predicted = predicted[finite]
    r = r[finite]

    # The nearest quarter of the toys. At the sample's edge, that would reach too far to one side.
    on_rarer_side = min((r < threshold).sum(), (r > threshold).sum())
    count = max(min(r.size // 4, 2 * on_rarer_side), _LEAST_NEAR)
    near = np.argsort(np.abs(r - threshold))[:count]

    # Each of them is moved along the trend to where its r is the threshold.
    slope = _robust_sigma(predicted) / max(_robust_sigma(r), _LEAST_SPREAD)
    at_threshold = predicted[near] + slope * (threshold - r[near])
    return float(np.median(at_threshold)), max(_robust_sigma(at_threshold), _LEAST_SPREAD)


def _robust_sigma(values: Floats) -> float:
    """The standard deviation of a normal distribution with the same middle half."""
    return float(np.ptp(np.quantile(values, [0.25, 0.75])) / _QUARTILE_RANGE)


def select(
    priority: Floats, uniforms: Floats, chance: Floats, waiting: Ints, count: int
) -> tuple[Ints, Floats]:
    """The places in `waiting` of `count` more toys to fit, and every drawn toy's new chance.

    Each toy has one uniform random number, and is fitted once its chance exceeds that. The chances
    rise in proportion to the priority until just `count` more do (priority sampling).
    """
    if count >= waiting.size:
        return np.arange(waiting.size), np.ones(chance.size)
    # The factor on the priorities at which each waiting toy would be fitted.
    factors = uniforms[waiting] / priority[waiting]
    order = np.argpartition(factors, count)
    first_left_out = factors[order[count]]
    return np.sort(order[:count]), np.clip(first_left_out * priority, chance, 1)
