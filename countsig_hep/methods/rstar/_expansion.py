"""r* by the construction of Davison, Fraser and Reid (2006); see docs/mathematics.md.

    r* = r + ln(u / r) / r
    u = |phi(free) - phi(null), d phi / d nuisances at null| / |d phi / d theta at free|
        * sqrt(det j(free) / det j_nuisances(null))

j is the observed information, and phi(theta) = J(free)^T eta(theta), with the Jacobian J of the
means and the natural parameter eta of each datum: ln(mean) for a count, mean / sigma^2 otherwise.
r* is standard normal to second order for counts, if the likelihood is smooth and has one minimum.
"""

from dataclasses import dataclass

import numpy as np

from countsig_hep.core import Floats, Ints
from countsig_hep.fit import FitPair, local_fit, polish
from countsig_hep.likelihood import (
    Factor,
    Likelihood,
    Matrix,
    as_dense,
    restricted,
    scaled,
    with_column,
)

# The columns of the `Geometry` of a pair. The tested fit is the null of the formula.
TESTED_FIT, FREE_FIT = 0, 1

# Within this of r = 0 the correction is 0 / 0, and is interpolated from outside.
_BRIDGE = 0.02
# It is interpolated from these multiples of that distance.
_BRIDGE_NODES = np.array([-2.0, -1.0, 1.0, 2.0])
# The width is at least the cube root of this times -ln L, so that rounding stays small.
_ROUNDING = 1e-8
# Smaller residuals than this are rounding.
_NO_RESIDUAL = 1e-12
# A curvature counts as taking at most this share of a parameter's information away.
_MOST_CANCELLED = 0.99
# So many parameters are looked at together, to keep the memory linear in their number.
_CHUNK = 512


class Geometry:
    """Means and information matrices at several fitted points; the last is the free fit."""

    def __init__(self, model: Likelihood, y: Floats, theta: Floats) -> None:
        self.model = model
        self.y = y[:, None]
        self.theta = theta
        self.point = model.rates.expand(theta)
        self.means = model.means(theta, self.point.rate)
        # Data that depend on no parameter drop out, and their mean may well be 0.
        self.means[~model.live] = 1.0
        # [datum, fit]: the first two derivatives of -ln L in each mean, and the expected second.
        self.first, self.second = model.slopes(self.y, self.means)
        _, self.precision = model.slopes(self.y, self.means, fisher=True)
        self._expected: dict[int, Matrix] = {}

    def expected_information(self, fit: int) -> Matrix:
        if fit not in self._expected:
            self._expected[fit] = self.model.gram(self.point, self.precision[:, fit], fit, fit)
        return self._expected[fit]

    def curvature(self, fit: int) -> Matrix:
        """The part of the observed information that second derivatives of the rates make."""
        return self.point.hessian(self.first[: self.model.bins, fit], fit)


@dataclass(frozen=True)
class Correction:
    shift: float  # r* - r
    definite: bool  # whether both observed informations are positive definite
    # For each parameter, how much of the shift rests on the curvature of its interpolation.
    curvature_shifts: Floats


def correction(pair: FitPair, geometry: Geometry, kept: Ints) -> Correction | None:
    """r* - r over the parameters `kept`, the POI first; None where it is undefined."""
    free = _Information(geometry, FREE_FIT, kept)
    width = _bridge_width(pair)
    if abs(pair.r) >= width:
        null = _Information(geometry, TESTED_FIT, kept[1:])
        return _direct_correction(geometry, null, free, pair.r)
    if not free.definite:
        return None
    return _interpolated_correction(pair, free, width)


class _Information:
    """The information at one fitted point, over the parameters that float there."""

    def __init__(self, geometry: Geometry, fit: int, kept: Ints) -> None:
        self.fit = fit
        self.kept = kept
        curvature = geometry.curvature(fit)
        expected = restricted(geometry.expected_information(fit), kept)
        gram = geometry.model.gram(geometry.point, geometry.second[:, fit], fit, fit)
        observed = restricted(gram + curvature, kept)
        # Parameters differ in size by many orders, so all matrices are scaled to a unit diagonal.
        self.scale = expected.diagonal() ** -0.5
        self.expected = Factor(scaled(expected, self.scale))
        self.observed = Factor(scaled(observed, self.scale))
        self.definite = self.observed.definite
        self.curvature_terms = self._curvature_terms(geometry, curvature.diagonal())

    def log_determinant(self, factor: Factor) -> float:
        """ln det of the matrix whose scaled form has this `factor`."""
        return float(factor.log_determinant() - 2 * np.log(self.scale).sum())

    def solve(self, factor: Factor, right: Floats) -> Floats:
        """The inverse of the matrix whose scaled form has this `factor`, times `right`."""
        return np.asarray(factor.solve(right * self.scale[:, None]) * self.scale[:, None])

    def _curvature_terms(self, geometry: Geometry, local_curvature: Floats) -> Floats:
        """[way, parameter]: each parameter's term in ln det j, judged in three ways.

        From the local curvature; from that over 1 sigma, which sees kinks and curves just beside
        the fitted value; and from a second minimum, which r* knows nothing of.
        """
        model = geometry.model
        theta = geometry.theta[:, [self.fit]]
        terms = np.zeros((3, theta.size))
        # r* does not depend on how an unconstrained POI is parametrised.
        exempt = (self.kept == model.pars.poi) & (model.width[self.kept] == 0)
        # A local parameter is linear.
        exempt |= model.rates.own_bin[self.kept] >= 0
        places = np.flatnonzero(model.curved[self.kept] & ~exempt)
        if not places.size:
            return terms
        # With no residuals, as at the fit to Asimov data, no curvature enters j.
        if np.abs(geometry.first[model.live, self.fit]).max() < _NO_RESIDUAL:
            return terms

        curved = self.kept[places]
        variance = self._variances(places)
        sigma = np.sqrt(variance)
        local = local_curvature[curved] * variance
        wide = _curvature_over_sigma(geometry, self.fit, curved, sigma)
        terms[:2, curved] = np.log1p(np.maximum(np.nan_to_num([local, wide]), -_MOST_CANCELLED))
        pulled = curved[np.abs(theta[curved, 0]) > sigma / 2]
        if pulled.size:
            for part in _in_chunks(pulled):
                terms[2, part] = -2 * np.log1p(_mirror_likelihood(geometry, theta, part))
        return terms

    def _variances(self, places: Ints) -> Floats:
        """The expected variances of the parameters at these places in `kept`."""
        variances = []
        for part in _in_chunks(places):
            columns = np.arange(part.size)
            unit_vectors = np.zeros((self.kept.size, part.size))
            unit_vectors[part, columns] = 1
            variances.append(self.solve(self.expected, unit_vectors)[part, columns])
        return np.concatenate(variances)


def _in_chunks(indices: Ints) -> list[Ints]:
    return np.array_split(indices, 1 + indices.size // _CHUNK)


def _curvature_over_sigma(geometry: Geometry, fit: int, curved: Ints, sigma: Floats) -> Floats:
    """For each parameter, the residuals times the rates' second difference over its `sigma`."""
    model = geometry.model
    theta = geometry.theta[:, [fit]]
    values = theta[curved, 0] + np.array([sigma, -sigma])
    change = model.rates.single_moves(theta, np.tile(curved, 2), values.ravel())
    up, down = (change.T @ geometry.first[: model.bins, fit]).reshape(2, -1)
    return np.asarray(up + down)


def _mirror_likelihood(geometry: Geometry, theta: Floats, pulled: Ints) -> Floats:
    """The likelihood at -alpha relative to the fit, where a hill lies between them; else 0."""
    model = geometry.model
    count = pulled.size
    # Each parameter mirrored, then each at 0, and last the fit itself.
    points = np.repeat(theta, 2 * count + 1, axis=1)
    points[pulled, np.arange(count)] *= -1
    points[pulled, count + np.arange(count)] = 0
    moved = np.tile(pulled, 2)
    changes = model.rates.single_moves(theta, moved, points[moved, np.arange(2 * count)])
    rates = model.rates(theta) + np.c_[as_dense(changes), np.zeros(model.bins)]
    means = np.where(model.live[:, None], model.means(points, rates), 1.0)
    nll = model.nll(geometry.y, means)
    at_mirror, at_zero = nll[:-1].reshape(2, count)
    at_fit = nll[-1]
    return np.where(at_zero > at_mirror, np.exp(at_fit - at_mirror), 0.0)


def _direct_correction(
    geometry: Geometry, null: _Information, free: _Information, r: float
) -> Correction | None:
    """ln(u / r) / r, by the formula at the top; None if it is not finite."""
    model = geometry.model
    counts = model.counts
    free_means = geometry.means[:, -1]
    null_means = geometry.means[:, null.fit]
    null_precision = geometry.precision[:, null.fit]

    eta_change = (free_means - null_means) * null_precision
    eta_change[:counts] = np.log(free_means[:counts] / null_means[:counts])
    # `backward` takes a column for each fit; only that of the free fit is needed.
    at_every_fit = eta_change[:, None] * np.ones_like(geometry.means)
    phi_change = model.backward(geometry.point, at_every_fit)[:, -1]
    # The POI's column of d phi / d theta at the null gives way to the difference of phi.
    phi_slopes = model.gram(geometry.point, null_precision, -1, null.fit)
    numerator = restricted(with_column(phi_slopes, model.pars.poi, phi_change), free.kept)

    log_u = free.log_determinant(Factor(scaled(numerator, free.scale), symmetric=False))
    # At the free fit, d phi / d theta is the expected information.
    log_u -= free.log_determinant(free.expected)
    log_u += (free.log_determinant(free.observed) - null.log_determinant(null.observed)) / 2
    shift = float((log_u - np.log(abs(r))) / r)
    if not np.isfinite(shift):
        return None
    largest_change = np.abs(free.curvature_terms - null.curvature_terms).max(axis=0)
    return Correction(shift, free.definite and null.definite, largest_change / (2 * abs(r)))


def _bridge_width(pair: FitPair) -> float:
    """The |r| below which the correction is interpolated."""
    counts = pair.y[: pair.model.counts]
    # Small counts make the correction vary quickly; rounding in -ln L limits how near one can go.
    smallest_count = np.min(counts[counts > 0], initial=1.0)
    wanted = _BRIDGE * np.sqrt(smallest_count)
    nearest_possible = np.cbrt(_ROUNDING * abs(pair.free.nll[0]))
    return float(min(max(wanted, nearest_possible), _BRIDGE))


def _interpolated_correction(pair: FitPair, free: _Information, width: float) -> Correction | None:
    """The correction near r = 0, from a cubic through tests on both sides of the fitted POI."""
    model = pair.model
    along_poi = np.eye(free.kept.size, 1)
    poi_sigma = np.sqrt(free.solve(free.observed, along_poi)[0, 0])
    poi = pair.poi_hat + width * poi_sigma * _BRIDGE_NODES
    start = model.with_poi(pair.free.theta, poi)
    data = np.repeat(pair.y[:, None], poi.size, axis=1)
    nodes = polish(model, data, local_fit(model, data, start, poi), poi)
    r = -np.sign(_BRIDGE_NODES) * np.sqrt(2 * (nodes.nll - pair.free.nll[0]))
    if not (nodes.converged.all() and np.all(np.diff(r) < 0)):
        return None

    geometry = Geometry(model, pair.y, np.concatenate([nodes.theta, pair.free.theta], axis=1))
    at_nodes = []
    for i in range(r.size):
        null = _Information(geometry, i, free.kept[1:])
        found = _direct_correction(geometry, null, free, r[i])
        if found is None:
            return None
        at_nodes.append(found)
    cubic = np.polynomial.Polynomial.fit(r, [node.shift for node in at_nodes], 3)
    return Correction(
        shift=float(cubic(pair.r)),
        definite=all(node.definite for node in at_nodes),
        curvature_shifts=np.maximum(at_nodes[0].curvature_shifts, at_nodes[-1].curvature_shifts),
    )
