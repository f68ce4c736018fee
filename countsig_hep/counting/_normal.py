"""Tail probabilities of a signed root r that is normal with unit width.

These are the formulae of Cowan, Cranmer, Gross and Vitells (2011), which pyhf uses. The counting
functions and the methods for pyhf models both take them from here.

If the fitted signal is normal with a fixed width, the mean of r is 0 under the tested signal. It is
-A without a signal, where the separation A is the size of r on the Asimov data of the background.
A floor of 0 on the fitted signal turns a normal value x < -A into r = -sqrt(-2 A x - A^2).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from countsig_hep.core import Floats

BAND_SIGMAS = (-2, -1, 0, 1, 2)


class LogCls(NamedTuple):
    """ln CLs+b and ln CLb."""

    signal: Floats
    background: Floats

    @property
    def ratio(self) -> Floats:
        """ln CLs. It is at most 0, and -inf where both tails are empty."""
        with np.errstate(invalid="ignore"):
            difference = self.signal - self.background
        return np.minimum(np.nan_to_num(difference, nan=-np.inf, neginf=-np.inf), 0.0)


class Scores(NamedTuple):
    """Where a threshold lies in the distribution of r: Phi(score) is the chance of a lower r."""

    under_tested: Floats
    under_zero: Floats

    @property
    def log_cls(self) -> LogCls:
        return LogCls(special.log_ndtr(self.under_tested), special.log_ndtr(self.under_zero))


def unfloored(r: Floats, separation: Floats, tested: Floats) -> Floats:
    """The normal value x that the floor turns into r."""
    with np.errstate(all="ignore"):
        x = -(r**2 + separation**2) / (2 * separation)
    # A signal that cannot be told from none leaves r as it is.
    on_floor = (r < -separation) & ((separation > 0) | (tested == 0))
    return np.where(on_floor, x, r)


def floored(x: Floats, separation: Floats) -> Floats:
    """The inverse of `unfloored`."""
    q = np.maximum(-2 * separation * x - separation**2, 0)
    return np.where(x < -separation, -np.sqrt(q), x)


def first_order_scores(x: Floats, separation: Floats) -> Scores:
    """The scores of the normal value x."""
    with np.errstate(invalid="ignore"):
        # A signal that makes a rate negative is excluded, whatever the background does.
        return Scores(x, np.where(np.isinf(x), 0, x + separation))


def log_p_outside(low: Floats, high: Floats) -> Floats:
    """ln of the chance that a standard normal value lies outside `low` to `high`."""
    both = np.logaddexp(special.log_ndtr(low), special.log_ndtr(-high))
    return np.asarray(np.minimum(both, 0))
