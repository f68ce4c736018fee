"""What each of the four methods answers.

For data generated at one POI value (`truth`, with the nuisance parameters profiled there), what is
the chance that the signed r, tested at a POI value, lies beyond a threshold? Z, CLs, expected
values, limits and intervals are all written on that question and on its inverse, the quantile.

Arrays hold one entry for each question, so that a method can answer many at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import special

from countsig_hep.core import Accuracy, Floats, Note
from countsig_hep.fit import Profile


class Side(Enum):
    """Which outcomes count as beyond a threshold t; ties always do."""

    ABOVE = "r >= t"
    BELOW = "r <= t"
    OUTSIDE = "|r| >= |t|"


class Threshold(NamedTuple):
    tested: Floats
    r: Floats
    # For a quantile, its place in sigmas. It is taken under POI = 1 if `tested` is 0, else under 0.
    sigmas: Floats | None = None
    # [(under the tested POI, under 0), entry]: normal scores, where the method has no use for `r`.
    scores: Floats | None = None


def _exact(_entry: int) -> Floats:
    return np.empty(0)


class Tail(NamedTuple):
    """The probability 1 - Phi(z); as a normal score it keeps its digits near both 0 and 1."""

    truth: Floats
    threshold: Threshold
    z: Floats
    # For one entry, the independent parts of the sampling error of z. Tails of one sample share
    # these parts, so any function of them gets its error by the chain rule.
    influence: Callable[[int], Floats] = _exact

    @property
    def log_p(self) -> Floats:
        return np.asarray(special.log_ndtr(-self.z))

    def log_p_influence(self, entry: int) -> Floats:
        # The clip keeps the slope finite where the tail is empty.
        slope = np.sqrt(2 / np.pi) / special.erfcx(min(self.z[entry], 1e6) / np.sqrt(2))
        return np.asarray(-slope * self.influence(entry))


def error_of(influence: Floats) -> float:
    return float(np.sqrt(influence @ influence)) if np.isfinite(influence).all() else np.inf


class Anchor(NamedTuple):
    """A tested value that a number rests on; toys are fitted within the factor `reach` of it."""

    poi: float
    reach: float


class PrecisionTarget(NamedTuple):
    """One number of a result: its sampling error, the error it may have, and its tails."""

    error: float
    allowed: float
    tails: Sequence[Tail]  # of one entry each
    essential: bool = True  # if not, as for a band, its target is given up where it is costly
    reach: float = 1.0

    @property
    def anchor(self) -> Anchor:
        return Anchor(float(self.tails[0].threshold.tested[0]), self.reach)


class Method(ABC):
    """One method on one data set."""

    name: str
    # How closely a limit can be located; the tolerance is in sigmas.
    accuracy = Accuracy(tolerance=0.005, precision=1e-6)
    sampled = False

    def __init__(self, profile: Profile) -> None:
        self.profile, self.model = profile, profile.model

    def observed(self, tested: Floats) -> Threshold:
        """The data's own r."""
        return Threshold(tested, self.profile.r(tested))

    @abstractmethod
    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        """The r of the outcome at the quantile Phi(sigmas), ranked by CLs or Z; see `Threshold`."""

    @abstractmethod
    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        """`truth` is the tested POI, or 0."""

    def one_sided(self, threshold: Threshold) -> Threshold:
        """The threshold for a statistic that is 0 at all r >= 0, where every outcome reaches it."""
        return threshold._replace(r=np.where(threshold.r < 0, threshold.r, np.inf))

    def plan_range(self, low: float, high: float, side: Side, anchors: Sequence[Anchor]) -> None:  # noqa: B027
        """Announce a range of tested values, with guesses, for one sample of toys to serve."""

    def refine(self, needs: Sequence[PrecisionTarget]) -> bool:
        """Improve the tails of the `needs` if they are too rough, and say whether they changed."""
        return False

    def notes(self, needs: Sequence[PrecisionTarget]) -> list[Note]:
        """The warnings on the final result."""
        return []

    def close(self) -> None:  # noqa: B027
        """Release workers and progress bars."""
