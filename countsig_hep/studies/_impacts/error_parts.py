"""What the POI's error is made of.

The part that is due to some parameters is the root of the POI's variance less its variance with
them fixed at their fit. Fixing them does not move the minimum, so this needs no refit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats
from countsig_hep.fit import covariance
from countsig_hep.likelihood import Likelihood, constraints_of
from countsig_hep.studies._impacts.poi_shifts import PoiShifts


class ErrorParts(NamedTuple):
    """Each is NaN if the POI has no error."""

    stat: float  # the error with all constrained parameters fixed
    syst: float
    groups: list[float]


def error_parts(
    model: Likelihood, y: Floats, shifts: PoiShifts, groups: Sequence[Bools]
) -> ErrorParts:
    poi = model.pars.poi
    total = shifts.error[poi] ** 2

    def variance_without(fixed: Bools) -> float:
        if np.isnan(total) or not fixed.any():
            return float(total)
        spread = covariance(model, y, shifts.value[:, None], fixed | shifts.degenerate)
        # A variance from the Hessian cannot be compared with one from the expected information.
        if spread.from_hessian != shifts.from_hessian:
            return np.nan
        return float(np.minimum(spread.columns(np.array([poi]))[poi, 0], total))

    constrained = (constraints_of(model, y)[1] > 0) & model.pars.nuisance
    stat = variance_without(constrained)
    parts = [np.sqrt(total - variance_without(group)) for group in groups]
    return ErrorParts(np.sqrt(stat), np.sqrt(total - stat), parts)
