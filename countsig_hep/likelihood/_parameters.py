"""A model's parameters as the fits use them: start values, bounds, fixed flags and constraints."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyhf

from countsig_hep.core import Bools, Floats, InputError, Ints, Model, Tensor, checked
from countsig_hep.io import is_open_bound

# At this size the drawn toys of one run take some GB.
MAX_PARAMETERS = 100_000
# pyhf's own ranges for normfactor and shapefactor, and for shapesys and staterror.
_DEFAULT_SCALE_BOUNDS = ((0.0, 10.0), (1e-10, 10.0))


@dataclass(frozen=True)
class Parameters:
    names: list[str]
    poi: int
    init: Floats
    lower: Floats  # equal to upper for a fixed parameter
    upper: Floats
    widened_from: Floats  # the upper bound that was lifted, or else infinite

    @property
    def free(self) -> Bools:
        return self.lower < self.upper

    @property
    def nuisance(self) -> Bools:
        """The free parameters other than the parameter of interest."""
        mask = self.free
        mask[self.poi] = False
        return mask

    def clip(self, theta: Floats) -> Floats:
        return np.clip(theta, self.lower[:, None], self.upper[:, None])

    def with_poi_floor(self, floor: float) -> "Parameters":
        lower = self.lower.copy()
        lower[self.poi] = floor
        return replace(self, lower=lower)

    def named(self, selection: Any) -> list[str]:
        return [self.names[i] for i in np.arange(len(self.names))[selection]]


def plain(value: Any) -> Any:
    """A tensor of any backend as a list; anything else as it is."""
    if isinstance(value, list | tuple | np.ndarray) or not hasattr(value, "shape"):
        return value
    return value.tolist() if hasattr(value, "tolist") else pyhf.get_backend()[0].tolist(value)


def as_list(value: Any) -> list[Any] | None:
    """A copy for pyhf, which asks for an argument's truth (arrays refuse) and writes into it."""
    return None if value is None else list(plain(value))


def read_parameters(
    pdf: Model, init_pars: Tensor, par_bounds: Tensor, fixed_params: Tensor
) -> Parameters:
    config = pdf.config
    names = config.par_names
    poi = config.poi_index
    if poi is None:
        raise InputError(
            "the model has no parameter of interest (POI): set the measurement's 'poi', "
            "or name it when building the model, as in pyhf.Model(spec, poi_name='mu')"
        )
    size = len(names)
    if size > MAX_PARAMETERS:
        raise InputError(
            f"the model has {size} parameters; the limit is {MAX_PARAMETERS}. Merge bins, join "
            f"small samples, or leave out channels"
        )
    init = _setting("init_pars", init_pars, config.suggested_init, (size,))
    fixed = _setting("fixed_params", fixed_params, config.suggested_fixed, (size,)) != 0
    bounds = _setting("par_bounds", par_bounds, config.suggested_bounds, (size, 2))
    lower, upper = bounds.T.copy()
    if fixed[poi]:
        raise InputError(
            f"the parameter of interest (POI) '{names[poi]}' is fixed: it must float. Leave it "
            f"out of --fix, fixed_params and the measurement's fixed parameters"
        )
    checked("init_pars", init, "finite")

    stated = np.zeros(size, dtype=bool)
    for setting in pdf.spec.get("parameters", ()):
        if "bounds" in setting and setting["name"] in config.par_map:
            stated[config.par_slice(setting["name"])] = True
    widened_from = np.full(size, np.inf)
    for default in _DEFAULT_SCALE_BOUNDS:
        widened = (bounds == default).all(axis=1) & ~stated
        lower[widened], upper[widened] = 0.0, np.inf
        widened_from[widened] = default[1]
    lower[is_open_bound(lower)] = -np.inf
    upper[is_open_bound(upper)] = np.inf
    lower[poi], upper[poi] = -np.inf, np.inf
    lower[fixed] = upper[fixed] = init[fixed]
    outside = ~((lower <= init) & (init <= upper))
    if outside.any():
        i = outside.argmax()
        raise InputError(
            f"the initial value {init[i]:g} of '{names[i]}' lies outside its bounds "
            f"[{lower[i]:g}, {upper[i]:g}]; change the value, or widen the bounds"
        )
    return Parameters(names, poi, init, lower, upper, widened_from)


def _setting(name: str, given: Any, suggested: Any, shape: tuple[int, ...]) -> Floats:
    given = plain(given)
    try:
        array = np.array(suggested() if given is None or len(given) == 0 else given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must hold numbers in the shape {shape}; got {given!r:.80}"
        ) from None
    if array.shape != shape:
        raise InputError(f"{name} must have the shape {shape} for this model; got {array.shape}")
    return array


@dataclass(frozen=True)
class Constraints:
    """One auxiliary datum for each constrained parameter that is free; Poisson terms come first."""

    parameter: Ints  # [term]
    position: Ints  # [term]: where pyhf's data vector has its datum
    slope: Floats  # [term, 1]: the datum's mean over the parameter
    sigma: Floats  # [Gaussian term, 1]
    width: Floats  # [parameter]: its uncertainty, or 0 if it has no constraint

    @property
    def poisson_terms(self) -> int:
        return self.parameter.size - self.sigma.size


def read_constraints(config: Any, pars: Parameters) -> Constraints:
    free = pars.free
    position = config.nmaindata
    terms = []
    for name in config.auxdata_order:
        paramset = config.param_set(name)
        start = config.par_slice(name).start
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
    poisson = kinds == 0
    parameter = parameters.astype(np.intp)
    width = np.zeros(free.size)
    width[parameter] = np.where(poisson, values**-0.5, values)
    return Constraints(
        parameter=parameter,
        position=positions.astype(np.intp),
        slope=np.where(poisson, values, 1.0)[:, None],
        sigma=values[~poisson, None],
        width=width,
    )
