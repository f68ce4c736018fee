"""Every constraint of a model, also those that a reader had to write as a channel."""

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.likelihood._model import Likelihood
from countsig_hep.likelihood._rates import NOTHING


def constraints_of(model: Likelihood, y: Floats) -> tuple[Floats, Floats]:
    """[parameter]: where the data `y` centre its constraint, and its width, which may be 0."""
    centre = model.centre(y[:, None])[:, 0]
    width = model.width.copy()
    channels = [name for name in model.dialect.constraint_channels if name in model.channels]
    if not channels:
        return centre, width
    # The mean of such a bin is its slope times one parameter.
    bins = np.concatenate([np.arange(model.bins)[model.channels[name]] for name in channels])
    slopes = model.rates.expand(model.pars.init[:, None]).rows(bins, 0) * model.pars.free
    row, parameter = np.nonzero(slopes > NOTHING)
    slope = slopes[row, parameter]
    centre[parameter] = y[bins[row]] / slope
    width[parameter] = slope**-0.5
    return centre, width
