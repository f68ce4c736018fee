"""A check of the drawn toys that costs no fit: their weights must average to 1.

The weight of a toy is a ratio of two densities, p / g, and the toys are drawn from g. So its mean
is the integral of p, for every hypothesis and every component. Any other mean shows that the toys
do not follow g, that the densities have lost their digits, or that g does not reach a hypothesis.
`Weights` normalises the weights, which would hide all three.
"""

import numpy as np

from countsig_hep.core import FitError, Floats

# A mean may miss 1 by so many of its errors, and by this much more: with a long tail of weights,
# the error is itself often too small.
_MOST_ERRORS = 6.0
_SLACK = 0.1
# One absurd weight makes the error as large as the mean, so no miss may exceed this.
_MOST_MISS = 4.0
# The mean of fewer toys says too little.
_LEAST_DRAWN = 500


class UnsoundWeightsError(FitError):
    """The toys' weights do not average to 1."""


def check_weights(log_weights: Floats, ratios: Floats) -> None:
    """Raise unless each row of both results of `Proposal.weigh` averages to a weight of 1."""
    drawn = ratios.shape[1]
    if drawn < _LEAST_DRAWN:
        return
    with np.errstate(all="ignore"):
        for weights in (np.exp(log_weights), ratios):
            means = weights.mean(axis=1)
            if np.abs(means - 1).max() <= _SLACK:
                continue
            errors = weights.std(axis=1) / np.sqrt(drawn)
            # Written so that NaN fails.
            sound = np.abs(means - 1) <= np.fmin(_SLACK + _MOST_ERRORS * errors, _MOST_MISS)
            if not sound.all():
                raise UnsoundWeightsError(
                    f"the toys' weights average to {means[sound.argmin()]:.3g} and not to 1"
                )
