"""The constraint terms of a model: one auxiliary datum for each constrained parameter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import Floats, InputError, Ints
from countsig_hep.likelihood._parameters import Parameters


@dataclass(frozen=True)
class Constraints:
    """Poisson terms first, then Gaussian ones. Those of fixed parameters are left out."""

    parameter: Ints  # [term]
    position: Ints  # [term]: where pyhf's data vector has its datum
    slope: Floats  # [term, 1]: the datum's mean over the parameter
    sigma: Floats  # [Gaussian term, 1]
    width: Floats  # [parameter]: its uncertainty, or 0 if it has no constraint

    @property
    def poisson_terms(self) -> int:
        return self.parameter.size - self.sigma.size


def read_constraints(config: Any, pars: Parameters) -> Constraints:
    terms, position, free = [], config.nmaindata, pars.free
    for name in config.auxdata_order:
        paramset, start = config.param_set(name), config.par_slice(name).start
        gaussian = paramset.pdf_type == "normal"
        for i, value in enumerate(paramset.width() if gaussian else paramset.factors):
            if not free[start + i]:
                continue
            if not 0 < value < np.inf:
                raise InputError(
                    f"the constraint on '{pars.names[start + i]}' needs a positive, "
                    f"finite {'sigma' if gaussian else 'factor'}; got {value}"
                )
            terms.append((gaussian, position + i, start + i, value))
        position += paramset.n_parameters
    kinds, positions, parameters, values = np.array(sorted(terms), dtype=float).reshape(-1, 4).T
    poisson, parameter = kinds == 0, parameters.astype(np.intp)
    width = np.zeros(free.size)
    width[parameter] = np.where(poisson, values**-0.5, values)
    return Constraints(
        parameter=parameter,
        position=positions.astype(np.intp),
        slope=np.where(poisson, values, 1.0)[:, None],
        sigma=values[~poisson, None],
        width=width,
    )
