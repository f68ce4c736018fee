"""The covariance of a fit: the inverse of the Hessian of -ln L, as MINUIT's HESSE gives it.

That needs a minimum which is level, and curved in every direction. Otherwise:
- A parameter on a bound is taken as held there. Its own error is the distance d at which -2 ln L
  has risen by 1: 2 g d + c d^2 = 1, for the slope g and the profiled curvature c of -ln L.
- An empty bin whose rate is fitted to 0 is a wall, and the errors are those along it.
- A parameter that the data leave undetermined has no error.
- If the Hessian is still not positive definite, the expected information stands in for it.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats
from countsig_hep.fit._tolerances import ON_BOUND
from countsig_hep.likelihood import NOTHING, Factor, Likelihood, as_dense, one_thread

# A smaller rate in an empty bin is 0, and a wall is as stiff as the information of this rate.
_LEAST_RATE = 1e-5
# A direction with less information than this, on a unit diagonal, is undetermined; and so is a
# parameter with more than this share in such directions.
_FLAT = 1e-11


class Covariance(NamedTuple):
    """The covariance of the fitted parameters, and where it is not the usual one."""

    matrix: Floats  # [parameter, parameter]; 0 for a fixed parameter
    undetermined: Bools  # [parameter]
    poi_at_edge: bool  # a bound or a wall keeps it from going lower
    from_hessian: bool  # and not from the expected information

    @property
    def errors(self) -> Floats:
        """Each parameter's error; NaN for an undetermined one."""
        return np.where(self.undetermined, np.nan, np.sqrt(self.matrix.diagonal()))


class _Derivatives(NamedTuple):
    """Derivatives of -ln L in the parameters."""

    gradient: Floats
    hessian: Floats
    information: Floats  # the expected Hessian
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
    gradient, hessian, information, walls = _derivatives(model, y, theta, floating & ~on_bound)

    # Scale to a unit diagonal. A parameter that is fixed or has no effect gets a scale of 0.
    informed = floating & (information.diagonal() > NOTHING)
    scale = np.where(informed, information.diagonal(), np.inf) ** -0.5
    hessian = hessian * scale * scale[:, None]
    information = information * scale * scale[:, None]

    # Curvature that is added along the flat directions changes no other parameter's error.
    eigenvalues, directions = np.linalg.eigh(information)
    flat = directions[:, eigenvalues < _FLAT]
    added_curvature = flat @ flat.T

    matrix = _inverse(hessian + added_curvature, gradient * scale, on_bound)
    from_hessian = matrix is not None
    if matrix is None:
        matrix = np.linalg.inv(information + added_curvature)
    wall_in_signal_bin = (walls[: model.bins] & model.signal_bins).any()
    return Covariance(
        matrix=matrix * np.outer(scale, scale),
        undetermined=pars.free & (added_curvature.diagonal() > _FLAT),
        poi_at_edge=bool(on_bound[pars.poi] or wall_in_signal_bin),
        from_hessian=from_hessian,
    )


def _inverse(hessian: Floats, gradient: Floats, on_bound: Bools) -> Floats | None:
    """The covariance; None unless the Hessian is positive definite away from the bounds."""
    inside = np.flatnonzero(~on_bound)
    matrix = np.zeros(hessian.shape)
    if inside.size:
        factor = Factor(hessian[np.ix_(inside, inside)])
        if not factor.definite:
            return None
        matrix[np.ix_(inside, inside)] = factor.solve(np.eye(inside.size))

    # On a bound, solve 2 g d + c d^2 = 1 for 1 / d.
    edge = np.flatnonzero(on_bound)
    profiled_rows = hessian[edge] - hessian[edge] @ matrix @ hessian
    curvature = profiled_rows[np.arange(edge.size), edge]
    slope = np.abs(gradient[edge])
    inverse_error = slope + np.sqrt(slope**2 + np.maximum(curvature, 0))
    if not np.all(inverse_error > 0):
        return None
    matrix[edge, edge] = inverse_error**-2
    return matrix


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
    typical_move = 1 + np.abs(theta[:, 0])
    response = np.abs(model.jacobian(point, vanishing, 0)) * typical_move * floating
    walls = vanishing[response.sum(axis=1) > _LEAST_RATE]
    first[walls] = 0.0
    second[walls] = expected_second[walls]
    return _Derivatives(
        gradient=model.backward(point, first[:, None])[:, 0],
        hessian=as_dense(model.gram(point, second, 0, 0) + point.hessian(first[: model.bins], 0)),
        information=as_dense(model.gram(point, expected_second, 0, 0)),
        walls=np.isin(np.arange(model.counts), walls),
    )
