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
_WIDE_GAP = 3.0
_LEAST_CLUSTER = 4
# A toy is typical up to this far above the median ln(weight) of so many toys of its stratum.
_HEAVY = 2.0
_MEDIAN_OF = 200
# The misses of all toys can overstate those of one stratum, so they raise a variance at most by
# this factor.
_MOST_CAUTION = 2.0
# So many quantiles of the misses stand for them all.
_MOST_MISSES = 1000
# Predictions this close differ by rounding.
_TIE = 1e-9
# The logarithm of no weight, and the largest one whose weight can still be squared.
_LOG_OF_ZERO = -1e300
_LARGEST_LOG = 300
# Keeps c_s defined in a stratum all of whose fitted toys were certain to be fitted.
_LEAST_OTHERS = 1e-3
# Keeps the factors of the control variates positive.
_LEAST_BALANCE = 0.1


class Weights:
    """`log_weights` has ln W [hypothesis, fitted toy]; the W of each hypothesis sum to 1."""

    def __init__(
        self, predicted: Floats, log_weights: Floats, ratios: Floats, fitted: Ints, chance: Floats
    ) -> None:
        """`predicted` is the r of every drawn toy, with the two results of `Proposal.weigh`.

        `fitted` has the indices of the fitted ones among them, and `chance` their pi.
        """
        log_weights = log_weights + np.log(_balance(ratios))
        edges = _stratum_edges(np.sort(predicted[fitted]))
        strata = np.searchsorted(edges, predicted, side="right")
        typical = _are_typical(log_weights, strata)
        self._stratum = strata[fitted]
        self._typical = typical[:, fitted]
        self._chance = chance

        # The two terms of W with c_s = 1: a toy's own weight, and what it carries for others.
        log_own = log_weights[:, fitted]
        log_carried = log_own + np.log(1 / chance - 1 + _LEAST_OTHERS)

        # With c_s, the typical fitted toys of a stratum share the weight of its unfitted ones.
        typical_unfitted = typical
        typical_unfitted[:, fitted] = False
        log_unfitted = _log_sums(np.where(typical_unfitted, log_weights, _LOG_OF_ZERO), strata)
        log_shares = np.where(self._typical, log_carried, _LOG_OF_ZERO)
        log_shares -= _log_sums(log_shares, self._stratum)[:, self._stratum]
        log_shared = log_shares + log_unfitted[:, self._stratum]
        log_carried = np.where(self._typical, log_shared, log_carried)

        log_whole = np.logaddexp(log_own, log_carried)
        log_total = _log_sums(log_whole, group=np.zeros_like(self._stratum))
        self.log_weights: Floats = log_whole - log_total
        self._log_carried = log_carried - log_total
        self._shares = np.where(self._typical, np.exp(log_shares), 0.0)

        # An orthonormal basis of what `_balance` takes out of the error.
        controls = (ratios[:, fitted] / np.sqrt(chance)).T
        vectors, singular_values, _ = np.linalg.svd(controls, full_matrices=False)
        self._control_basis = vectors[:, singular_values > 1e-4 * singular_values[0]]

    def influence(
        self, hypothesis: int, inside: Bools, log_scale: float, chance_beyond: Floats | None
    ) -> Floats:
        """The independent parts of the error of P(inside), divided by exp(`log_scale`).

        Each fitted toy has two: one for having been drawn, and one for having been fitted.
        `chance_beyond` is its chance to pass the threshold given its prediction, if that is known.
        """
        p = np.exp(self.log_weights[hypothesis]) @ inside
        deviation = inside - p
        weights = _scaled(self.log_weights[hypothesis], log_scale)
        carried = _scaled(self._log_carried[hypothesis], log_scale)

        # What the control variates explain is no error, but each costs a degree of freedom.
        drawing = weights * deviation * np.sqrt(self._chance)
        controls = self._control_basis.shape[1]
        if inside.size > 2 * controls:
            drawing -= self._control_basis @ (drawing @ self._control_basis)
            drawing /= np.sqrt(1 - controls / inside.size)

        # A typical toy is compared with the other fitted toys of its stratum, as in a jackknife.
        shares = self._shares[hypothesis]
        stratum_mean = np.bincount(self._stratum, shares * inside)[self._stratum]
        deviation_in_stratum = (inside - stratum_mean) / np.maximum(1 - shares, 1e-6)
        residual = np.where(self._typical[hypothesis], deviation_in_stratum, deviation)
        fitting = carried * residual / np.sqrt(np.maximum(1 - self._chance, 0.5))

        # Until a heavy toy is seen to cross, the tail and its error are both too small.
        seen_variance = fitting @ fitting
        if chance_beyond is not None and seen_variance:
            expected_variance = carried**2 @ (chance_beyond * (1 - chance_beyond))
            variance = np.clip(expected_variance, seen_variance, _MOST_CAUTION * seen_variance)
            fitting *= np.sqrt(variance / seen_variance)
        return np.concatenate([drawing, fitting])

    def possible_r(self, r: Floats) -> tuple[Floats, Ints]:
        """The r [stratum, miss] that each stratum's toys could have had; and the toys' strata.

        The misses are quantiles of how far all toys lie from the medians of their own strata.
        """
        by_stratum_then_r = np.lexsort((r, self._stratum))
        sizes = np.bincount(self._stratum)
        middles = np.cumsum(sizes) - (sizes + 1) // 2
        medians = r[by_stratum_then_r[middles]]
        with np.errstate(invalid="ignore"):
            misses = np.sort(np.nan_to_num(r - medians[self._stratum]))
        step = 1 + misses.size // _MOST_MISSES
        return medians[:, None] + misses[::step], self._stratum


def _stratum_edges(ordered: Floats) -> Floats:
    """The predictions at which one stratum ends, from those of the fitted toys in rising order."""
    size = max(_LEAST_STRATUM, int(np.sqrt(ordered.size) / 2))
    # The last stratum of a cluster also takes the toys that would not fill another.
    starts = [cluster[: max(cluster.size - size, 0) + 1 : size] for cluster in _clusters(ordered)]
    firsts = np.unique(np.concatenate(starts))
    firsts = firsts[firsts > ordered[0]]
    # Halfway between two fitted toys, so that a stratum does not reach across a step in the counts.
    below = ordered[np.searchsorted(ordered, firsts) - 1]
    return np.asarray(np.maximum((firsts + below) / 2, np.nextafter(below, np.inf)))


def _clusters(ordered: Floats) -> list[Floats]:
    """The rising predictions, split at each gap that is wide compared with the toys beside it."""
    run = _LEAST_CLUSTER
    # The width of every run of so many neighbours, and of the two runs beside each gap.
    spreads = ordered[run - 1 :] - ordered[: 1 - run]
    beside = spreads[:-run] + spreads[run:]
    gaps = np.diff(ordered)[run - 1 : 1 - run]
    wide = gaps > _WIDE_GAP * beside + _TIE
    return np.split(ordered, run + np.flatnonzero(wide))


def _are_typical(log_weights: Floats, strata: Ints) -> Bools:
    """[hypothesis, drawn toy]: whether a toy is not far heavier than its stratum."""
    order = _order_by_group(strata)
    members = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
    medians = np.transpose(
        [np.median(log_weights[:, toys[:_MEDIAN_OF]], axis=1) for toys in members]
    )
    # Weights can change quickly across a wide stratum, up to those of the next one.
    medians = ndimage.maximum_filter1d(medians, size=3, axis=1)
    return np.asarray(log_weights <= medians[:, strata] + _HEAVY)


def _balance(ratios: Floats) -> Floats:
    """Factors near 1 on the drawn toys, with which each component's weights average exactly 1.

    These are control variates (Owen and Zhou 2000). They take out the chance in how many toys came
    from where, so that normalising a hypothesis's weights adds no noise to its far tails.
    """
    moments = ratios @ ratios.T / ratios.shape[1]
    slopes = np.linalg.lstsq(moments, 1 - ratios.mean(axis=1), rcond=1e-8)[0]
    return np.asarray(np.maximum(1 + slopes @ ratios, _LEAST_BALANCE))


def _scaled(logs: Floats, log_scale: float) -> Floats:
    return np.asarray(np.exp(np.minimum(logs - log_scale, _LARGEST_LOG)))


def _order_by_group(group: Ints) -> Ints:
    # NumPy sorts 16-bit integers in linear time.
    return np.argsort(group.astype(np.uint16), kind="stable")


def _log_sums(logs: Floats, group: Ints) -> Floats:
    """[row, group]: ln of the sums of exp(logs), which may lie far below the smallest float."""
    sizes = np.bincount(group)
    starts = np.cumsum(sizes) - sizes
    ordered = logs.take(_order_by_group(group), axis=1)
    peaks = np.maximum.reduceat(ordered, starts, axis=1)
    ordered -= peaks.repeat(sizes, axis=1)
    return np.asarray(peaks + np.log(np.add.reduceat(np.exp(ordered), starts, axis=1)))
