"""A tail probability from toys, with each toy's share in its error."""

from typing import NamedTuple

import numpy as np
from scipy import special

from countsig_hep.core import Floats
from countsig_hep.counting import z_from_log_p


class Tail(NamedTuple):
    """The probability at or beyond a threshold."""

    log_p: float
    log_rest: float  # ln(1 - p), which keeps its digits for a deficit
    influence: Floats  # [drawn toy]: its share in the error of ln(p / (1 - p))
    effective: float  # the plain toys that would know the smaller side as well

    @property
    def z(self) -> float:
        if self.log_p < self.log_rest:
            return float(z_from_log_p(self.log_p))
        return -float(z_from_log_p(self.log_rest))

    @property
    def z_influence(self) -> Floats:
        if not np.isfinite(self.z):
            return self.influence
        # dZ = -p (1 - p) / phi(Z) times the change of the log odds.
        mills = np.sqrt(np.pi / 2) * special.erfcx(abs(self.z) / np.sqrt(2))
        return np.asarray(-mills * np.exp(max(self.log_p, self.log_rest)) * self.influence)

    @property
    def log_p_influence(self) -> Floats:
        return np.asarray(np.exp(self.log_rest) * self.influence)


def error_of(influence: Floats) -> float:
    return float(np.sqrt(influence @ influence))
