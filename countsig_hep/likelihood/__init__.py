"""A pyhf model as arrays: rates, constraints and derivatives, batched over data sets. Internal.

The batch is the last axis of every array, so NumPy's inner loops stay long for small models.
"""

from countsig_hep.likelihood._analytic import AnalyticRates, Derivatives, TabledRates
from countsig_hep.likelihood._blocks import Block, BlockExpansion
from countsig_hep.likelihood._buffers import Buffers
from countsig_hep.likelihood._constraints import constraint_bins, constraints_of
from countsig_hep.likelihood._corners import Corners
from countsig_hep.likelihood._interpolation import histosys
from countsig_hep.likelihood._matrices import (
    MOST_DENSE_LOCALS,
    Arrow,
    Factor,
    Matrix,
    as_dense,
    assembled,
    plus_diagonal,
    restricted,
    scaled,
    times,
    with_column,
)
from countsig_hep.likelihood._model import Likelihood
from countsig_hep.likelihood._parameters import as_list, plain
from countsig_hep.likelihood._rates import NOTHING, Expansion, require_dense_size
from countsig_hep.likelihood._symmetrised import lopsided_parameters, symmetrised
from countsig_hep.likelihood._threads import one_thread

__all__ = [
    "MOST_DENSE_LOCALS",
    "NOTHING",
    "AnalyticRates",
    "Arrow",
    "Block",
    "BlockExpansion",
    "Buffers",
    "Corners",
    "Derivatives",
    "Expansion",
    "Factor",
    "Likelihood",
    "Matrix",
    "TabledRates",
    "as_dense",
    "as_list",
    "assembled",
    "constraint_bins",
    "constraints_of",
    "histosys",
    "lopsided_parameters",
    "one_thread",
    "plain",
    "plus_diagonal",
    "require_dense_size",
    "restricted",
    "scaled",
    "symmetrised",
    "times",
    "with_column",
]
