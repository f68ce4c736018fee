"""The check against pyhf of a model whose tensors are not built: on an excerpt of it."""

import numpy as np
import pyhf

from countsig_hep.core import Floats, Model
from countsig_hep.io import excerpt
from countsig_hep.likelihood._numeric import pyhf_rates
from countsig_hep.likelihood._rates import Rates


def agrees_with_excerpt(rates: Rates, pdf: Model, points: Floats) -> bool:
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
    ours = rates(theta)[: len(theirs)]
    tolerance = 1e-9 if pyhf.get_backend()[0].precision == "64b" else 1e-3
    nominal = [sample["data"] for sample in small.spec["channels"][0]["samples"]]
    scale = np.abs(nominal).sum(axis=0)[:, None] + np.abs(ours)
    return not np.any(np.abs(ours - theirs) > tolerance * scale)
