"""Weights with which the fitted toys alone stand for all drawn ones, and the error of a tail.

The drawn toys are sorted by their predicted r and cut into strata. A fitted toy i, whose chance of
a fit was pi_i, counts for itself and for a share of the unfitted toys of its stratum s:

    W_i = w_i + w_i (1 / pi_i - 1) c_s,  c_s = (sum of w over the unfitted toys of s)
                                               / (sum of w (1 / pi - 1) over its fitted ones).

With c_s = 1 this is the estimator of Horvitz and Thompson, which holds whatever is predicted.
The factor c_s tends to 1, and makes each stratum weigh exactly what its drawn toys weigh
(post-stratification). So a stratum that lies on one side of a threshold adds no error from the
fits: a good prediction makes the error small, and a bad one only makes it large.

A toy that is far heavier than its own and the adjacent strata is most likely a badly predicted one
from the bulk, and the others say nothing of it. Such toys stay out of both sums, and keep c_s = 1.

The error of a tail has two independent parts: which toys were drawn, and which were fitted.
"""

import numpy as np
from scipy import ndimage

from countsig_hep.core import Bools, Floats, Ints

# Smaller strata follow the prediction more closely, but know their own c_s less well.
_LEAST_STRATUM = 12
# Whole counts gather the predictions in clusters. A stratum also ends at a gap that is this many
# times wider than the spread of so many toys on its two sides.
_WIDE_GAP, _LEAST_CLUSTER = 3.0, 4
# A toy is typical up to this far above the median ln(weight) of its stratum's first toys.
_HEAVY, _MEDIAN_OF = 2.0, 200
# The misses of all toys can overstate those of one stratum, so their effect is capped.
_MOST_CAUTION, _MOST_MISSES = 2.0, 1000
# Predictions this close differ by rounding.
_TIE = 1e-9
# The logarithm of no weight.
_NOTHING = -1e300
# Keeps c_s defined in a stratum all of whose fitted toys were certain to be fitted.
_LEAST_OTHERS = 1e-3


class Weights:
    """`log_weights` is [hypothesis, fitted toy], and each row sums to 1."""

    def __init__(
        self, predicted: Floats, log_weights: Floats, ratios: Floats, fitted: Ints, chance: Floats
    ) -> None:
        """The first three describe the drawn toys; `ratios` are those of `Proposal.weigh`."""
        log_weights = log_weights + np.log(_balance(ratios))
        strata = np.searchsorted(_edges(np.sort(predicted[fitted])), predicted, side="right")
        self._stratum, self._chance = strata[fitted], chance

        order = np.argsort(strata.astype(np.uint16), kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
        medians = np.transpose([np.median(log_weights[:, x[:_MEDIAN_OF]], axis=1) for x in groups])
        # Weights can change quickly across a wide stratum, up to those of the next one.
        medians = ndimage.maximum_filter1d(medians, 3, axis=1)
        typical = log_weights <= medians[:, strata] + _HEAVY
        self._typical, own = typical[:, fitted], log_weights[:, fitted]
        others = own + np.log(1 / chance - 1 + _LEAST_OTHERS)

        # The typical toys' unfitted weight in each stratum, and each fitted one's share of it.
        typical[:, fitted] = False
        waiting = _log_sums(np.where(typical, log_weights, _NOTHING), strata)[:, self._stratum]
        log_shares = np.where(self._typical, others, _NOTHING)
        log_shares -= _log_sums(log_shares, self._stratum)[:, self._stratum]
        others = np.where(self._typical, log_shares + waiting, others)
        whole = np.logaddexp(own, others)
        total = _log_sums(whole, 0 * self._stratum)
        self.log_weights: Floats = whole - total
        self._shares, self._log_others = np.exp(log_shares) * self._typical, others - total

        # An orthonormal basis of what `_balance` takes out of the error.
        vectors, sizes, _ = np.linalg.svd((ratios[:, fitted] / np.sqrt(chance)).T, False)
        self._balanced = vectors[:, sizes > 1e-4 * sizes[0]]

    def influence(
        self, hypothesis: int, inside: Bools, log_scale: float, odds: Floats | None
    ) -> Floats:
        """The independent parts of the error of P(inside), divided by exp(`log_scale`).

        `odds` holds each toy's chance to have been on the other side, if that is known.
        """
        weights, others = (
            np.exp(np.minimum(logs[hypothesis] - log_scale, 300))
            for logs in (self.log_weights, self._log_others)
        )
        p = np.exp(self.log_weights[hypothesis]) @ inside
        drawing = weights * (inside - p) * np.sqrt(self._chance)
        if inside.size > 2 * self._balanced.shape[1]:
            drawing -= self._balanced @ (drawing @ self._balanced)
            drawing /= np.sqrt(1 - self._balanced.shape[1] / inside.size)

        # Each toy is compared with the other fitted toys of its stratum, as in a jackknife.
        shares = self._shares[hypothesis]
        mean = np.bincount(self._stratum, shares * inside)[self._stratum]
        surprise = (inside - mean) / np.maximum(1 - shares, 1e-6)
        surprise = np.where(self._typical[hypothesis], surprise, inside - p)
        fitting = others * surprise / np.sqrt(np.maximum(1 - self._chance, 0.5))
        seen = fitting @ fitting
        if odds is not None and seen:
            # Until a heavy toy is seen to cross, the tail and its error are both too small.
            feared = others**2 @ (odds * (1 - odds))
            fitting *= np.sqrt(np.clip(feared / seen, 1, _MOST_CAUTION))
        return np.concatenate([drawing, fitting])

    def alternatives(self, r: Floats) -> tuple[Floats, Ints]:
        """[stratum, miss]: the r that each stratum's toys could have had; and the toys' strata.

        The misses are quantiles of how far all toys lie from the medians of their own strata.
        """
        order, sizes = np.lexsort((r, self._stratum)), np.bincount(self._stratum)
        medians = r[order[np.cumsum(sizes) - (sizes + 1) // 2]]
        with np.errstate(invalid="ignore"):
            misses = np.sort(np.nan_to_num(r - medians[self._stratum]))
        return medians[:, None] + misses[:: 1 + misses.size // _MOST_MISSES], self._stratum


def _edges(ordered: Floats) -> Floats:
    """Those of the strata, from the fitted toys' predictions in rising order."""
    step = max(_LEAST_STRATUM, int(np.sqrt(ordered.size) / 2))
    spreads = ordered[_LEAST_CLUSTER - 1 :] - ordered[: 1 - _LEAST_CLUSTER]
    beside = spreads[:-_LEAST_CLUSTER] + spreads[_LEAST_CLUSTER:]
    gaps = np.diff(ordered)[_LEAST_CLUSTER - 1 : 1 - _LEAST_CLUSTER]
    clusters = np.split(ordered, _LEAST_CLUSTER + np.flatnonzero(gaps > _WIDE_GAP * beside + _TIE))
    firsts = np.unique(np.concatenate([x[: max(x.size - step, 0) + 1 : step] for x in clusters]))
    firsts = firsts[firsts > ordered[0]]
    # Halfway between two fitted toys, so that a stratum does not reach across a step in the counts.
    below = ordered[np.searchsorted(ordered, firsts) - 1]
    return np.asarray(np.maximum((firsts + below) / 2, np.nextafter(below, np.inf)))


def _balance(ratios: Floats) -> Floats:
    """Factors near 1 on the drawn toys, with which each component's weights average exactly 1.

    These are control variates (Owen and Zhou 2000). They take out the chance in how many toys came
    from where, so that normalising a hypothesis's weights adds no noise to its far tails.
    """
    moments = ratios @ ratios.T / ratios.shape[1]
    slopes = np.linalg.lstsq(moments, 1 - ratios.mean(axis=1), rcond=1e-8)[0]
    return np.asarray(np.maximum(1 + slopes @ ratios, 0.1))


def _log_sums(logs: Floats, group: Ints) -> Floats:
    """[row, group]: ln of the sums of exp(logs), which may lie far below the smallest float."""
    order, sizes = np.argsort(group.astype(np.uint16), kind="stable"), np.bincount(group)
    ordered, starts = logs.take(order, axis=1), np.cumsum(sizes) - sizes
    peaks = np.maximum.reduceat(ordered, starts, axis=1)
    ordered -= peaks.repeat(sizes, axis=1)
    return np.asarray(peaks + np.log(np.add.reduceat(np.exp(ordered), starts, axis=1)))
