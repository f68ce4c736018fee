"""Every constraint of a model, also those that a reader had to write as a channel."""

import numpy as np

from countsig_hep.core import Floats, Ints
from countsig_hep.likelihood._model import Likelihood
from countsig_hep.likelihood._rates import NOTHING


def constraint_bins(model: Likelihood) -> Ints:
    """The bins of the channels that only hold a constraint."""
    chosen = np.zeros(model.bins, dtype=bool)
    for name, bins in model.channels.items():
        chosen[bins] = name in model.dialect.constraint_channels
    return np.flatnonzero(chosen)


def constraints_of(model: Likelihood, y: Floats) -> tuple[Floats, Floats]:
    """[parameter]: where the data `y` centre its constraint, and its width, which may be 0."""
    centre = model.centre(y[:, None])[:, 0]
    width = model.width.copy()
    bins = constraint_bins(model)
    if not bins.size:
        return centre, width
    # The mean of such a bin is its slope times one parameter.
    slopes = model.rates.expand(model.pars.init[:, None]).rows(bins, 0) * model.pars.free
    row, parameter = np.nonzero(slopes > NOTHING)
    slope = slopes[row, parameter]
    centre[parameter] = y[bins[row]] / slope
    width[parameter] = slope**-0.5
    return centre, width
