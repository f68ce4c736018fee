"""The covariance of a fit: the inverse of the Hessian of -ln L, as MINUIT's HESSE gives it.

That needs a minimum which is level, and curved in every direction. Otherwise:
- A parameter on a bound is taken as held there. Its own error is the distance d at which -2 ln L
  has risen by 1: 2 g d + c d^2 = 1, for the slope g and the profiled curvature c of -ln L.
- An empty bin whose rate is fitted to 0 is a wall, and the errors are those along it.
- A parameter that the data leave undetermined has no error.
- If the Hessian is still not positive definite, the expected information stands in for it.

The Hessian of a large model is sparse and its inverse is not. So only the factorised Hessian is
kept, and columns of the covariance are solved for when they are needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.fit._tolerances import ON_BOUND
from countsig_hep.likelihood import (
    NOTHING,
    Expansion,
    Factor,
    Likelihood,
    Matrix,
    as_dense,
    one_thread,
    plus_diagonal,
    restricted,
    scaled,
)

# A smaller rate in an empty bin is 0, and a wall is as stiff as the information of this rate.
_LEAST_RATE = 1e-5
# A direction with less information than this, on a unit diagonal, is undetermined; and so is a
# parameter with more than this share in such directions.
_FLAT = 1e-11
# A constraint that gives this share of its parameter's information keeps it out of such directions.
_FIRM = 1e-6
# So many columns are solved for at once.
_COLUMNS_AT_ONCE = 128


class _PortableFactor(Factor):
    """A sparse factorisation cannot be pickled, so a worker makes it again."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        self._given = matrix

    def __reduce__(self) -> tuple[type, tuple[Matrix]]:
        return type(self), (self._given,)


class _Inverse(NamedTuple):
    """The inverse of a scaled matrix. A parameter on a bound is correlated with no other."""

    factor: Factor  # of the matrix, with a unit row and column for each parameter on a bound
    weight: Floats  # [parameter]: the variance of a parameter on a bound, and 1 for the others


@dataclass(frozen=True)
class Covariance:
    """The covariance of the fitted parameters, and where it is not the usual one."""

    undetermined: Bools  # [parameter]
    poi_at_edge: bool  # a bound or a wall keeps it from going lower
    from_hessian: bool  # and not from the expected information
    redundant: int  # how many floating parameters could be left out without any loss
    _factor: Factor
    _scale: Floats  # [parameter]: the covariance is the factor's inverse, scaled on both sides

    @one_thread()
    def times(self, vectors: Floats) -> Floats:
        """The covariance times `vectors` [parameter, column]."""
        scale = self._scale[:, None]
        return scale * self._factor.solve(scale * vectors)

    def columns(self, parameters: Ints) -> Floats:
        """[parameter, one of `parameters`]; 0 for a fixed parameter."""
        units = np.zeros((self._scale.size, parameters.size))
        units[parameters, np.arange(parameters.size)] = 1.0
        return self.times(units)

    def slopes(self, parameters: Ints) -> Floats:
        """[parameter, one of `parameters`]: how the fit follows that one; 0 if it has no error."""
        distinct, place = np.unique(parameters, return_inverse=True)
        columns = self.columns(distinct)
        variances = columns[distinct].diagonal()
        return (columns / np.where(variances > 0, variances, np.inf))[:, place]

    def matrix(self) -> Floats:
        """All columns, which for 10,000 parameters take 800 MB."""
        size = self._scale.size
        matrix = np.empty((size, size))
        for part in _in_parts(np.arange(size)):
            matrix[:, part] = self.columns(part)
        return matrix

    @cached_property
    def variances(self) -> Floats:
        """The diagonal of the matrix."""
        variances = np.zeros(self._scale.size)
        for part in _in_parts(np.flatnonzero(self._scale)):
            variances[part] = self.columns(part)[part].diagonal()
        return variances

    @property
    def errors(self) -> Floats:
        """Each parameter's error; NaN for an undetermined one."""
        return np.where(self.undetermined, np.nan, np.sqrt(self.variances))


class _Derivatives(NamedTuple):
    """Derivatives of -ln L in the parameters."""

    gradient: Floats
    hessian: Matrix
    information: Matrix  # the expected Hessian
    constraint_information: Floats  # [parameter]: the constraints' part of its diagonal
    walls: Bools  # [count]


@one_thread()
def covariance(
    model: Likelihood, y: Floats, theta: Floats, held: Bools | None = None
) -> Covariance:
    """The covariance at `theta` [parameter, 1], which is the fit to `y` [datum].

    The `held` parameters count as undetermined, and do not float for the others' errors.
    """
    pars = model.pars
    floating = pars.free if held is None else pars.free & ~held
    values = theta[:, 0]
    distance_to_bound = np.minimum(values - pars.lower, pars.upper - values)
    on_bound = floating & (distance_to_bound <= ON_BOUND * (1 + np.abs(values)))
    derivatives = _derivatives(model, y, theta, floating & ~on_bound)

    # Scale to a unit diagonal. A parameter that is fixed or has no effect gets a scale of 0.
    diagonal = derivatives.information.diagonal()
    informed = floating & (diagonal > NOTHING)
    scale = np.where(informed, diagonal, np.inf) ** -0.5
    hessian = _scaled_without(derivatives.hessian, scale)
    information = _scaled_without(derivatives.information, scale)

    # Curvature that is added along the flat directions changes no other parameter's error.
    loose = informed & (derivatives.constraint_information < _FIRM * diagonal)
    flat = _flat_directions(information, loose)
    in_flat = (flat**2).sum(axis=1) > _FLAT
    hessian = _plus_curvature(hessian, flat, in_flat)

    inverse = _inverse(hessian, derivatives.gradient * scale, on_bound)
    from_hessian = inverse is not None
    if inverse is None:
        factor = _PortableFactor(_plus_curvature(information, flat, in_flat))
        inverse = _Inverse(factor, np.ones(scale.size))
    wall_in_signal_bin = (derivatives.walls[: model.bins] & model.signal_bins).any()
    return Covariance(
        undetermined=pars.free & (in_flat | ~informed),
        poi_at_edge=bool(on_bound[pars.poi] or wall_in_signal_bin),
        from_hessian=from_hessian,
        redundant=flat.shape[1] + int(np.count_nonzero(floating & ~informed)),
        _factor=inverse.factor,
        _scale=scale * np.sqrt(inverse.weight),
    )


def _in_parts(parameters: Ints) -> Iterator[Ints]:
    for first in range(0, parameters.size, _COLUMNS_AT_ONCE):
        yield parameters[first : first + _COLUMNS_AT_ONCE]


def _scaled_without(matrix: Matrix, scale: Floats) -> Matrix:
    """The scaled matrix, with a unit row and column wherever the scale is 0."""
    return plus_diagonal(scaled(matrix, scale), np.where(scale == 0, 1.0, 0.0))


def _flat_directions(information: Matrix, loose: Bools) -> Floats:
    """[parameter, direction], orthonormal. Only the `loose` parameters can be part of one.

    They are those of the information that is left to these when all others are profiled.
    """
    size = loose.size
    if not loose.any() or Factor(plus_diagonal(information, np.full(size, -_FLAT))).definite:
        return np.zeros((size, 0))
    chosen = np.flatnonzero(loose)
    coupling = as_dense(information[chosen]).T * ~loose[:, None]
    firm = Factor(_scaled_without(information, np.where(loose, 0.0, 1.0)))
    profiled = as_dense(restricted(information, chosen)) - coupling.T @ firm.solve(coupling)
    eigenvalues, directions = np.linalg.eigh(profiled)
    is_flat = eigenvalues < _FLAT
    flat = np.zeros((size, np.count_nonzero(is_flat)))
    flat[chosen] = directions[:, is_flat]
    return flat


def _plus_curvature(matrix: Matrix, flat: Floats, in_flat: Bools) -> Matrix:
    """The matrix, with a curvature of 1 along each of the `flat` directions."""
    if not in_flat.any():
        return matrix
    directions = sparse.csr_array(flat * in_flat[:, None])
    added = directions @ directions.T
    return matrix + (added.toarray() if isinstance(matrix, np.ndarray) else added)


def _inverse(hessian: Matrix, gradient: Floats, on_bound: Bools) -> _Inverse | None:
    """None unless the Hessian is positive definite away from the bounds."""
    inside = np.where(on_bound, 0.0, 1.0)
    factor = _PortableFactor(_scaled_without(hessian, inside) if on_bound.any() else hessian)
    if not factor.definite:
        return None

    # On a bound, solve 2 g d + c d^2 = 1 for 1 / d.
    weight = np.ones(on_bound.size)
    for edge in _in_parts(np.flatnonzero(on_bound)):
        coupling = as_dense(hessian[edge]).T * inside[:, None]
        curvature = hessian.diagonal()[edge] - (coupling * factor.solve(coupling)).sum(axis=0)
        slope = np.abs(gradient[edge])
        inverse_error = slope + np.sqrt(slope**2 + np.maximum(curvature, 0))
        if not np.all(inverse_error > 0):
            return None
        weight[edge] = inverse_error**-2
    return _Inverse(factor, weight)


def _derivatives(model: Likelihood, y: Floats, theta: Floats, floating: Bools) -> _Derivatives:
    with np.errstate(all="ignore"):
        point = model.rates.expand(theta)
    means = model.means(theta, point.rate)
    is_empty = y[: model.counts] == 0
    vanishing = np.flatnonzero(is_empty & (means[: model.counts, 0] < _LEAST_RATE))
    means[vanishing] = _LEAST_RATE

    # The derivatives in each mean.
    first, second = (slope[:, 0] for slope in model.slopes(y[:, None], means))
    expected_second = model.slopes(means, means)[1][:, 0]

    # A rate that is 0 because a factor is on its bound stops no floating parameter.
    typical_move = (1 + np.abs(theta[:, 0])) * floating
    responses = [np.abs(_mean_slopes(model, point, datum)) @ typical_move for datum in vanishing]
    walls = vanishing[np.array(responses) > _LEAST_RATE]
    first[walls] = 0.0
    second[walls] = expected_second[walls]

    from_constraints = np.zeros(len(theta))
    from_constraints[model.constrained] = model.aux_slope[:, 0] ** 2 * expected_second[model.bins :]
    return _Derivatives(
        gradient=model.backward(point, first[:, None])[:, 0],
        hessian=model.gram(point, second, 0, 0) + point.hessian(first[: model.bins], 0),
        information=model.gram(point, expected_second, 0, 0),
        constraint_information=from_constraints,
        walls=np.isin(np.arange(model.counts), walls),
    )


def _mean_slopes(model: Likelihood, point: Expansion, datum: np.intp) -> Floats:
    """[parameter]: the derivatives of one datum's mean."""
    weights = np.zeros((model.source.size, 1))
    weights[datum] = 1.0
    return model.backward(point, weights)[:, 0]
