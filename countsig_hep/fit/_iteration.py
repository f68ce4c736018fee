"""One iteration of a batch of fits: evaluate -ln L after the planned step, and plan the next.

Bounds are handled by projection. A bin with no events does not keep its own rate positive, so it
gets a pseudo-count c, which adds -c ln(rate) to the objective and shrinks as the fit converges.
This is an interior-point barrier, and leaves at most c in -ln L for each such bin.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats, Ints
from countsig_hep.counting import half_deviance
from countsig_hep.fit._steps import Secant, Slopes, Step, dot, secant_step
from countsig_hep.likelihood import Buffers, Expansion, Likelihood

# The longest move of an interpolation parameter, in units of its constraint's width.
_LONGEST_MOVE = 1.5
# The share of a rate that one step may take away: of a bin with events, and of an empty one.
_MOST_DROP = 0.9
_MOST_DROP_IF_EMPTY = 0.99
# The pseudo-count follows this share of the decrement, and shrinks by at most this factor a step.
_PSEUDO_SHARE = 0.02
_PSEUDO_SHRINK = 50
# A multiplier keeps at least this share of pseudo-count / rate, its value at the minimum.
_LEAST_MULTIPLIER_SHARE = 0.1
# Added to the rate of an empty bin, so that its logarithm is finite at 0.
_RATE_OFFSET = 1e-14
# The rounding error of -ln L, per square root of the total count.
_DOUBLE_ROUNDING = 1e-13
_SINGLE_ROUNDING = 2e-6
# That holds about one sigma from a count. A Poisson constraint of more events is hardly pulled at
# all, so its rounding grows no further.
_MOST_ROUNDED_CONSTRAINT = 1e12


class Schedule(NamedTuple):
    """Which steps a descent takes, and when it ends."""

    step: Step
    tolerance: float  # on the Newton decrement, about twice the distance from the minimum
    iterations: int
    first_pseudo_count: float
    last_pseudo_count: float
    # Far from the minimum the expected information is the better guide.
    fisher_iterations: int = 0
    # The last step is too short to need checking, and doubles the correct digits.
    take_last_step: bool = False
    # Correct an inexact step by the curvature seen along the last one.
    secant: bool = False
    # A fit that gains less than this in -ln L over several steps has converged well enough.
    least_gain: float = 0.0
    # Shorten a failed step to the bound that clipped it. Cheap steps leave that to the exact ones.
    land_on_bounds: bool = False


@dataclass
class Problem:
    """The data and the parameters' bounds; one column per fit."""

    y: Floats
    lower: Floats
    upper: Floats

    def select(self, columns: Ints) -> "Problem":
        return Problem(*(array.take(columns, 1) for array in (self.y, self.lower, self.upper)))

    def clip(self, theta: Floats) -> Floats:
        # np.clip costs several times as much on small arrays.
        return np.minimum(np.maximum(theta, self.lower), self.upper)


@dataclass
class State:
    """Where each fit stands, and its next move. The fit is the last axis of every member."""

    theta: Floats
    nll: Floats
    pseudo_count: Floats
    barrier: Floats  # the objective is nll + pseudo_count * barrier
    step: Floats
    length: Floats  # the fraction of the step to try
    decrement: Floats
    count_gradient: Floats  # the part of the gradient that the counts make
    first: Floats  # [count, fit]: the slope of the objective in each mean
    multiplier: Floats  # [count, fit]: the barrier's force on an empty bin, now and after the step
    next_multiplier: Floats
    corners: Floats  # of floors; see `Expansion.watch_corners`

    def select(self, columns: Ints) -> "State":
        return State(*(array.take(columns, -1) for array in vars(self).values()))

    def go_back(self, earlier: "State", columns: Ints) -> None:
        """Undo the step of these fits."""
        for new, old in zip(vars(self).values(), vars(earlier).values(), strict=True):
            new[..., columns] = old[..., columns]

    def objective(self, pseudo_count: Floats) -> Floats:
        return self.nll + pseudo_count * self.barrier


class Batch:
    """The fits that are still running, in the precision of the model's rates."""

    def __init__(self, model: Likelihood, problem: Problem, schedule: Schedule) -> None:
        dtype = model.rates.dtype
        self.model = model
        self.schedule = schedule
        self.buffers = Buffers()
        # Only the counts stay data. The Gaussian data enter as the centres of their constraints.
        self.problem = Problem(
            y=np.ascontiguousarray(problem.y[: model.counts], dtype),
            lower=np.ascontiguousarray(problem.lower, dtype),
            upper=np.ascontiguousarray(problem.upper, dtype),
        )
        self.centre = model.centre(problem.y).astype(dtype, copy=False)
        # Where each running fit stands in the original problem.
        self.columns = np.arange(problem.y.shape[1])
        # What rounding leaves uncertain in -ln L.
        unit = _DOUBLE_ROUNDING if dtype == np.float64 else _SINGLE_ROUNDING
        bins, constraints = np.split(self.problem.y, [model.bins])
        total = bins.sum(axis=0) + np.minimum(constraints, _MOST_ROUNDED_CONSTRAINT).sum(axis=0)
        self.rounding = unit * (1 + np.sqrt(total))
        limited = model.curved & (model.width > 0)
        inverse_limit = np.where(limited, 1 / (_LONGEST_MOVE * model.width), 0)
        self.inverse_longest_move = inverse_limit.astype(dtype)[:, None]

    def keep(self, running: Ints) -> None:
        """Drop all other fits."""
        self.problem = self.problem.select(running)
        self.centre = self.centre.take(running, 1)
        self.columns = self.columns[running]
        self.rounding = self.rounding[running]

    def before_first_step(self, start: Floats) -> State:
        """A state with a step of 0 and an infinite nll, which any feasible start improves on."""
        y = self.problem.y
        schedule = self.schedule
        theta = np.ascontiguousarray(start, y.dtype)
        zeros = np.zeros_like(y[0])
        has_empty = (y == 0).any(axis=0)
        pseudo_count = np.where(has_empty, schedule.first_pseudo_count, schedule.last_pseudo_count)
        return State(
            theta=theta,
            nll=zeros + np.inf,
            pseudo_count=pseudo_count.astype(y.dtype),
            barrier=zeros,
            step=np.zeros_like(theta),
            length=zeros + 1,
            decrement=zeros,
            count_gradient=np.zeros_like(theta),
            first=np.zeros_like(y),
            multiplier=np.ones_like(y),
            next_multiplier=np.ones_like(y),
            corners=np.zeros((1, self.model.rates.watched_corners, zeros.size), y.dtype),
        )

    def try_step(self, state: State, iteration: int) -> State:
        """The state after the planned step, should that be accepted."""
        model = self.model
        problem = self.problem
        schedule = self.schedule

        # -ln L at the new point: of the counts, and of the Gaussian constraints.
        theta = problem.clip(state.theta + state.length * state.step)
        point = model.rates.expand(theta, self.buffers)
        means = self._with_constraints(point.rate, theta)
        corners = state.corners
        if model.rates.watched_corners:
            corners = point.watch_corners(corners if iteration else None)
        offset = theta - self.centre
        gradient = model.precision * offset
        nll = half_deviance(problem.y, means).sum(axis=0) + dot(gradient, offset) / 2

        # The slopes of the objective, which includes the barrier.
        pseudo_count = _next_pseudo_count(state, schedule, iteration)
        barrier = _Barrier(model, problem, means, state, pseudo_count)
        first, second = barrier.slopes(fisher=iteration < schedule.fisher_iterations)
        count_gradient = self._backward(point, first)
        gradient += count_gradient
        held_below = (theta <= problem.lower) & (gradient >= 0)
        held_above = (theta >= problem.upper) & (gradient <= 0)
        slopes = Slopes(gradient, first, second, free=~(held_below | held_above))

        if schedule.secant and iteration > schedule.fisher_iterations:
            secant = self._secant(state, theta, point, second)
            step = secant_step(schedule.step, model, point, slopes, secant, self.buffers)
        else:
            step = schedule.step(model, point, slopes, self.buffers)

        # Stop short of where a rate would reach 0, or an interpolation parameter would go too far.
        drop = -self._forward(point, step) / barrier.means
        drop_over_limit = np.where(barrier.empty, drop / _MOST_DROP_IF_EMPTY, drop / _MOST_DROP)
        move_over_limit = (np.abs(step) * self.inverse_longest_move).max(axis=0)
        length = 1 / np.maximum(drop_over_limit.max(axis=0, initial=1.0), move_over_limit)
        decrement = -dot(gradient, step)
        if model.rates.watched_corners:
            decrement += point.held_back(first[: model.bins], step)
        return State(
            theta=theta,
            nll=nll,
            pseudo_count=pseudo_count,
            barrier=barrier.value,
            step=step,
            length=length,
            decrement=decrement,
            count_gradient=count_gradient,
            first=first,
            multiplier=barrier.multiplier,
            next_multiplier=barrier.multiplier_after(drop),
            corners=corners,
        )

    def _secant(self, earlier: State, theta: Floats, point: Expansion, second: Floats) -> Secant:
        """Only the rates' curvature is taken from the last move; the rest of H is known."""
        move = theta - earlier.theta
        change = self._backward(point, second * self._forward(point, move) + earlier.first)
        change += self.model.precision * move - earlier.count_gradient
        return Secant(move, change)

    def _with_constraints(self, bins: Floats, theta: Floats) -> Floats:
        """[count, fit]: the bins, and then what `theta` gives the Poisson constraints."""
        model = self.model
        if model.counts == model.bins:
            return bins
        return np.concatenate([bins, model.poisson_slope * theta[model.poisson_parameters]])

    def _forward(self, point: Expansion, step: Floats) -> Floats:
        """J step, with the Jacobian J of the counts' means."""
        return self._with_constraints(point.forward(step), step)

    def _backward(self, point: Expansion, weights: Floats) -> Floats:
        """J^T weights."""
        model = self.model
        out = point.backward(weights[: model.bins])
        if model.counts > model.bins:
            out[model.poisson_parameters] += model.poisson_slope * weights[model.bins :]
        return out


class _Barrier:
    """The pseudo-counts of the empty bins, in primal-dual form.

    Each has a multiplier, the force with which it holds its rate up. A curvature taken from that
    force, and not from the pseudo-count, lets one step follow a large cut in the pseudo-count.
    """

    def __init__(
        self, model: Likelihood, problem: Problem, means: Floats, state: State, pseudo_count: Floats
    ) -> None:
        self.y = y = problem.y
        self.pseudo_count = pseudo_count
        self.empty = y == 0
        self.any_empty = self.empty.any()
        if not self.any_empty:
            self.means = means
            self.value = state.barrier
            self.multiplier = state.multiplier
            return
        self.means = np.where(self.empty, means + _barrier_offset(model, problem), means)
        self.value = -np.where(self.empty, np.log(self.means), 0).sum(axis=0)
        moved = state.multiplier + state.length * (state.next_multiplier - state.multiplier)
        self.multiplier = np.maximum(moved, _LEAST_MULTIPLIER_SHARE * pseudo_count / self.means)

    def slopes(self, fisher: bool) -> tuple[Floats, Floats]:
        """The objective's first two derivatives in each mean; the second expected or observed."""
        ratio = self.y / self.means
        force = np.ones_like(ratio) if fisher else ratio
        if self.any_empty:
            ratio = np.where(self.empty, self.pseudo_count / self.means, ratio)
            force = np.where(self.empty, self.multiplier, force)
        return 1 - ratio, force / self.means

    def multiplier_after(self, drop: Floats) -> Floats:
        """The multipliers after a step that takes the share `drop` from each mean."""
        if not self.any_empty:
            return self.multiplier
        return self.pseudo_count / self.means + self.multiplier * drop


def _barrier_offset(model: Likelihood, problem: Problem) -> Floats | float:
    """Where clips or floors keep a rate from turning negative, its barrier is moved away."""
    if model.never_negative:
        return 1.0
    if not model.held_by_floors.any():
        return _RATE_OFFSET
    is_held = model.held_by_floors[:, None] & (problem.lower[model.factors] >= 0).all(axis=0)
    return np.where(is_held, 1.0, _RATE_OFFSET).astype(problem.y.dtype)


def _next_pseudo_count(state: State, schedule: Schedule, iteration: int) -> Floats:
    """It follows the decrement down to the schedule's last value, and never grows."""
    if iteration == 0:
        return state.pseudo_count
    wanted = np.maximum(_PSEUDO_SHARE * state.decrement, state.pseudo_count / _PSEUDO_SHRINK)
    return np.maximum(np.minimum(wanted, state.pseudo_count), schedule.last_pseudo_count)
