"""The check of our rates against pyhf's; on an excerpt, if a model's tensors are not built."""

import numpy as np
import pyhf

from countsig_hep.core import Floats, Model
from countsig_hep.io import dialect_of, dialects, excerpt
from countsig_hep.likelihood._analytic import TabledRates
from countsig_hep.likelihood._numeric import pyhf_rates

# Our rates leave out most of Combine's floors, which are below this share of the largest yield.
_FLOOR_SHARE = 1e-6
# What our stand-ins for 0 leave in an empty bin is far below this.
_LEAST_RATE = 1e-25


def rates_agree(ours: Floats, theirs: Floats, yields: Floats, pdf: Model) -> bool:
    """The rates are [bin, point], and `yields` [bin] is the size of their nominal terms."""
    tolerance = 1e-9 if pyhf.get_backend()[0].precision == "64b" else 1e-3
    scale = yields[:, None] + np.abs(ours)
    allowed = tolerance * scale + _LEAST_RATE
    dialect = dialect_of(pdf)
    if dialect.tool == dialects.COMBINE:
        allowed += _FLOOR_SHARE * (1 + scale.max(axis=0))
    if dialect.bin_floor:
        ours = np.maximum(ours, dialect.bin_floor)
    return not np.any(np.abs(ours - theirs) > allowed)


def agrees_with_excerpt(rates: TabledRates, pdf: Model, points: Floats) -> bool:
    """Whether the first channel has pyhf's rates, where only the excerpt's parameters act."""
    small = excerpt(pdf)
    config = pdf.config
    # A variation does nothing at 0, and a factor at 1.
    theta = np.ones_like(points)
    for name, kind in config.modifiers:
        if kind in ("histosys", "normsys"):
            theta[config.par_slice(name)] = 0
    small_theta = np.ones((small.config.npars, points.shape[1]))
    for name in small.config.par_map.keys() & config.par_map.keys():
        # Of a staterror that spans channels, the first channel has the first parameters.
        start = config.par_slice(name).start
        own = slice(start, start + small.config.param_set(name).n_parameters)
        theta[own] = small_theta[small.config.par_slice(name)] = points[own]
    theirs = np.stack([pyhf_rates(small, point) for point in small_theta.T], axis=1)
    nominal = [sample["data"] for sample in small.spec["channels"][0]["samples"]]
    return rates_agree(rates.sharp(theta)[: len(theirs)], theirs, np.abs(nominal).sum(axis=0), pdf)
