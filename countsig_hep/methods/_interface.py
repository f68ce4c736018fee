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
from countsig_hep.counting import Scores
from countsig_hep.fit import LEVEL_R, Profile


class Side(Enum):
    """Which outcomes count as beyond a threshold t; ties always do."""

    ABOVE = "r >= t"
    BELOW = "r <= t"
    OUTSIDE = "|r| >= |t|"


class Threshold(NamedTuple):
    """A value of the signed r, in the test of a value of the POI."""

    tested: Floats
    r: Floats
    # For a quantile, its place in sigmas. It is taken under POI = 1 if `tested` is 0, else under 0.
    sigmas: Floats | None = None
    # Its place in the distribution of r, if the method knows that already.
    scores: Scores | None = None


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


def tail_of_scores(truth: Floats, threshold: Threshold, scores: Scores, side: Side) -> Tail:
    """The chance to lie above or below a threshold whose `scores` are known."""
    score = np.where(truth == threshold.tested, scores.under_tested, scores.under_zero)
    return Tail(truth, threshold, score if side is Side.ABOVE else -score)


def error_of(influence: Floats) -> float:
    """The sampling error whose independent parts these are."""
    return float(np.sqrt(influence @ influence)) if np.isfinite(influence).all() else np.inf


class Anchor(NamedTuple):
    """A tested value that a number rests on; toys are fitted within the factor `reach` of it."""

    poi: float
    reach: float


class PrecisionTarget(NamedTuple):
    """One number of a result: its sampling error, the error it may have, and its tails.

    A question hands these to its method, and so tells the toys where to grow.
    """

    error: float
    allowed: float
    tails: Sequence[Tail]  # of one entry each, at one threshold
    essential: bool = True  # if not, as for a band, its target is given up where it is costly
    reach: float = 1.0  # see `Anchor`

    @classmethod
    def exact(cls, tails: Sequence[Tail]) -> "PrecisionTarget":
        """For a number that was not sampled."""
        return cls(0.0, np.inf, tails)

    @property
    def threshold(self) -> Threshold:
        return self.tails[0].threshold

    @property
    def anchor(self) -> Anchor:
        return Anchor(float(self.threshold.tested[0]), self.reach)


class Method(ABC):
    """One method on one data set."""

    name: str
    # How closely a limit can be located; the tolerance is in sigmas.
    accuracy = Accuracy(tolerance=0.005, precision=1e-6)
    sampled = False
    signals = 1  # its r is the largest over so many signal models

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.model = profile.model

    @property
    def ntoys(self) -> int:
        """How many toys were fitted so far."""
        return 0

    def planned_toys(self, targets: Sequence[PrecisionTarget]) -> int:
        """An estimate of `ntoys` once the `targets` are met."""
        return self.ntoys

    def observed(self, tested: Floats) -> Threshold:
        """The data's own r."""
        return Threshold(tested, self.profile.r(tested))

    @abstractmethod
    def quantile(self, tested: Floats, sigmas: Floats) -> Threshold:
        """The r of the outcome at the quantile Phi(sigmas), ranked by CLs or Z; see `Threshold`."""

    @abstractmethod
    def tail(self, truth: Floats, threshold: Threshold, side: Side) -> Tail:
        """The chance of an r beyond the threshold. The `truth` is the tested POI, or 0."""

    def one_sided(self, threshold: Threshold) -> Threshold:
        """The threshold for a statistic that is 0 at all r >= 0, where every outcome reaches it."""
        # Along a flat direction r is 0, but the fits leave a little of it, of either sign.
        zero = LEVEL_R if self.sampled else 0.0
        return threshold._replace(r=np.where(threshold.r < -zero, threshold.r, np.inf))

    def plan_range(self, low: float, high: float, side: Side, anchors: Sequence[Anchor]) -> None:  # noqa: B027
        """Announce a range of tested values, with guesses, for one sample of toys to serve."""

    def refine(self, targets: Sequence[PrecisionTarget]) -> bool:
        """Improve the tails of any `targets` that are missed, and say whether they changed."""
        return False

    def notes(self, targets: Sequence[PrecisionTarget]) -> list[Note]:
        """The warnings on the final result."""
        return []

    def close(self) -> None:  # noqa: B027
        """Release workers and progress bars."""
