"""One local minimisation of -ln L per data set, all advanced together.

Each iteration takes a Newton-type step, and shortens it until the objective falls. A fit has
converged when its decrement, -gradient . step, is small: half of that is what is left to gain.
A fit that has ended leaves the batch. The objective and the step are those of `_iteration`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import Bools, Floats, Ints
from countsig_hep.fit._iteration import Batch, Problem, Schedule, State
from countsig_hep.fit._tolerances import SEARCH_TOLERANCE
from countsig_hep.likelihood import Likelihood

# A step that fails is shortened by this factor.
_SHORTENING = 3
# A step to a bound is this much longer, so that rounding does not leave it short.
_OVERSHOOT = 1 + 1e-6
# A step that still fails at this fraction of its length has stalled.
_STALLED = 1e-9
# Rounding may raise a large -ln L by this share of itself.
_RELATIVE_ROUNDING = 1e-14
# The gain over so many steps is compared with the schedule's `least_gain`.
_GAIN_STEPS = 8
# With a larger decrement, a fit that makes no progress is stuck and not at the bottom of a valley.
_VALLEY_DECREMENT = 0.05
# A slow start must lead the converged ones by this much in -ln L to go on.
_LEAD = 5 * SEARCH_TOLERANCE


class Minimum(NamedTuple):
    """Where a batch of fits has ended. `nll` is -ln L, and infinite for a fit that found none."""

    theta: Floats  # [parameter, fit]
    nll: Floats  # [fit]
    converged: Bools  # [fit]

    @staticmethod
    def not_found(theta: Floats) -> "Minimum":
        """A place for fits that are still to be made, one for each column of `theta`."""
        size = theta.shape[1]
        return Minimum(theta, np.full(size, np.inf), np.zeros(size, dtype=bool))

    @staticmethod
    def of_asimov_data(truth: Floats) -> "Minimum":
        """The parameters that made Asimov data fit them exactly."""
        return Minimum(truth, np.zeros(1), np.ones(1, dtype=bool))

    @staticmethod
    def join(parts: Sequence["Minimum"]) -> "Minimum":
        """The fits of all parts, side by side."""
        return Minimum(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def take(self, columns: Any) -> "Minimum":
        """Some of the fits."""
        return Minimum(self.theta[:, columns], self.nll[columns], self.converged[columns])

    def put(self, columns: Any, other: "Minimum") -> None:
        """Overwrite some of the fits."""
        self.theta[:, columns] = other.theta
        self.nll[columns] = other.nll
        self.converged[columns] = other.converged

    def unfinished(self) -> Ints:
        """The fits that have a finite likelihood, but have not converged."""
        return np.flatnonzero(~self.converged & np.isfinite(self.nll))


def descend(
    model: Likelihood, problem: Problem, start: Floats, schedule: Schedule, rivals: int = 1
) -> Minimum:
    """The minimum nearest to each column of `start`; an infeasible one ends with an infinite nll.

    Each run of `rivals` columns holds starts of the same fit. Once most of them have converged,
    the others go on only if they are ahead. Those that are given up have an infinite nll too.
    """
    has_floored_bin = (problem.y[: model.counts][model.held_by_floors] == 0).any(axis=0)
    if not has_floored_bin.any():
        return _descend(model, problem, start, schedule, rivals)

    # The barrier of an empty bin would fight its floors, and positive factors need none. So they
    # stay positive at first, and only a fit that ends on 0 goes on beyond it.
    narrowed = np.zeros(start.shape, dtype=bool)
    narrowed[model.factors] = has_floored_bin
    narrowed &= (problem.lower < 0) & (start >= 0)
    positive = Problem(problem.y, np.where(narrowed, 0.0, problem.lower), problem.upper)
    found = _descend(model, positive, start, schedule, rivals)
    on_zero = np.flatnonzero((narrowed & (found.theta == 0)).any(axis=0) & np.isfinite(found.nll))
    if on_zero.size:
        beyond = _descend(model, problem.select(on_zero), found.theta[:, on_zero], schedule)
        # Where the barrier has only led astray, the fit on 0 stands.
        lower = beyond.nll < found.nll[on_zero]
        found.put(on_zero[lower], beyond.take(lower))
    return found


def _descend(
    model: Likelihood, problem: Problem, start: Floats, schedule: Schedule, rivals: int = 1
) -> Minimum:
    result = Minimum.not_found(start.copy())
    batch = Batch(model, problem, schedule)
    state = batch.before_first_step(start)
    nll_at_last_check = np.full(start.shape[1], np.inf)

    for iteration in range(schedule.iterations):
        state, accepted = _advance(batch, state, iteration)

        converged = accepted & (np.abs(state.decrement) < schedule.tolerance + batch.rounding**2)
        converged &= state.pseudo_count <= schedule.last_pseudo_count
        if schedule.least_gain and (iteration + 1) % _GAIN_STEPS == 0:
            slow = nll_at_last_check[batch.columns] - state.nll < schedule.least_gain
            converged |= slow & (state.decrement < _VALLEY_DECREMENT)
            nll_at_last_check[batch.columns] = state.nll
        if rivals > 2 and result.converged.any():
            leading_nll = _leading_nll(result, rivals)[batch.columns // rivals]
            behind = state.nll > leading_nll - _LEAD
            state.nll = np.where(behind, np.inf, state.nll)
            converged &= ~behind

        stalled = ~accepted & (state.length < _STALLED)
        done = converged | stalled | np.isinf(state.nll)
        if iteration == schedule.iterations - 1:
            done[:] = True
        if not done.any():
            continue

        ended = np.flatnonzero(done)
        result.put(batch.columns[ended], _end_points(state, schedule, ended, accepted, converged))
        running = np.flatnonzero(~done)
        if not running.size:
            break
        batch.keep(running)
        state = state.select(running)
    return result._replace(theta=problem.clip(result.theta))


def _advance(batch: Batch, earlier: State, iteration: int) -> tuple[State, Bools]:
    """The next state, and which steps were accepted. The other fits stay, with a shorter step."""
    state = batch.try_step(earlier, iteration)
    # Both objectives have the earlier pseudo-count, so that they can be compared.
    before = earlier.objective(earlier.pseudo_count)
    after = state.objective(earlier.pseudo_count)
    accepted = after <= before + batch.rounding + _RELATIVE_ROUNDING * earlier.nll
    accepted &= np.isfinite(state.nll + state.decrement)
    if not accepted.all():
        rejected = np.flatnonzero(~accepted)
        state.go_back(earlier, rejected)
        state.length[rejected] /= _SHORTENING
        if batch.schedule.land_on_bounds:
            _land_on_bound(state, batch.problem, rejected)
    return state, accepted


def _land_on_bound(state: State, problem: Problem, shortened: Ints) -> None:
    """A step that was shortened past the first bound on its way ends on that bound instead.

    Clipping bends a step, which can turn it uphill. Steps that are only shortened would then come
    ever nearer to the bound, but never reach it, and so the parameter would never be held.
    """
    step = state.step[:, shortened]
    bound = np.where(step > 0, problem.upper[:, shortened], problem.lower[:, shortened])
    lengths = (bound - state.theta[:, shortened]) / step
    to_bound = np.where(lengths > 0, lengths, np.inf).min(axis=0) * _OVERSHOOT
    length = state.length[shortened]
    passed = (length < to_bound) & (to_bound * _OVERSHOOT < length * _SHORTENING)
    state.length[shortened] = np.where(passed, to_bound, length)


def _end_points(
    state: State, schedule: Schedule, ended: Ints, accepted: Bools, converged: Bools
) -> Minimum:
    """The results of the fits `ended`. A converged one is credited with what is left to gain."""
    theta = state.theta.take(ended, 1)
    if schedule.take_last_step:
        safe = accepted & converged & (np.abs(state.decrement) < schedule.tolerance)
        last_step = state.step.take(ended, 1) * state.length[ended]
        theta += np.where(safe[ended], last_step, 0)
    left_to_gain = np.where(converged, np.minimum(state.decrement, schedule.tolerance), 0) / 2
    nll = state.nll - left_to_gain
    return Minimum(theta, nll[ended], converged[ended])


def _leading_nll(result: Minimum, rivals: int) -> Floats:
    """For each fit, the lowest converged nll; infinite until most of its starts have converged."""
    converged_nll = np.where(result.converged, result.nll, np.inf).reshape(-1, rivals)
    most_converged = result.converged.reshape(-1, rivals).sum(axis=1) > rivals / 2
    return np.where(most_converged, converged_nll.min(axis=1), np.inf)
