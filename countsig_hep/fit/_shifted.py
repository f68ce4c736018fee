"""A profile likelihood whose POI is counted from another origin.

Toys serve a range of values from 0 up. For an interval that may be negative, they get a profile
that is counted from a value below the interval.
"""

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit._descent import Minimum
from countsig_hep.fit._pair import FitPair
from countsig_hep.fit._profile import Profile


class ShiftedProfile(Profile):
    """The fits of `profile`, at values that are the POI less `origin`. `null` tests the origin.

    The fits themselves hold the true POI.
    """

    def __init__(self, profile: Profile, origin: float) -> None:
        super().__init__(profile.pair(origin), profile.floor)
        self.origin = origin
        self._profile = profile
        # The true POI of each value that was handed out, so that rounding costs no second fit.
        self._true_values: dict[float, float] = {}

    def fits(self, poi: Floats) -> Minimum:
        return self._profile.fits(self._true(poi))

    def r(self, poi: Floats) -> Floats:
        return self._profile.r(self._true(poi))

    def pair(self, poi: float) -> FitPair:
        return self._profile.pair(float(self._true(np.array([poi]))[0]))

    def _true(self, poi: Floats) -> Floats:
        return np.array([self._true_values.get(x, x + self.origin) for x in poi.tolist()])

    def _feasible_values(self) -> Floats:
        true_values = self._profile._feasible_values()
        values = true_values - self.origin
        self._true_values.update(zip(values.tolist(), true_values.tolist(), strict=True))
        return values
