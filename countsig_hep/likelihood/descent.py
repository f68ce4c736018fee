"""One local minimisation per data set, all advanced together.

Bounds are handled by projection. A bin with no events does not keep its own rate positive, so it
gets a pseudo-count that shrinks to nothing as the fit converges: an interior-point barrier.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from countsig_hep._arrays import Bools, Floats
from countsig_hep.likelihood.model import Likelihood
from countsig_hep.likelihood.rates import Expansion

Step = Callable[[Likelihood, Expansion, Floats, Floats, Floats, Bools], Floats]

# The longest move of an interpolation parameter, in units of its constraint's width.
_TRUST = 1.5


class Schedule(NamedTuple):
    step: Step
    tolerance: float  # on the Newton decrement, about twice the distance from the minimum
    iterations: int
    pseudo_count: tuple[float, float]  # at the start and at the end
    # Far from the minimum the expected information is the better guide.
    fisher_iterations: int
    finish: bool = False


class Minimum(NamedTuple):
    theta: Floats
    nll: Floats
    converged: Bools

    def take(self, columns: Any) -> "Minimum":
        return Minimum(self.theta[:, columns], self.nll[columns], self.converged[columns])

    def put(self, columns: Any, other: "Minimum") -> None:
        self.theta[:, columns], self.nll[columns], self.converged[columns] = other


def descend(
    model: Likelihood,
    y: Floats,
    start: Floats,
    lower: Floats,
    upper: Floats,
    schedule: Schedule,
    rivals: int = 1,
) -> Minimum:
    """All arrays have one column per fit. An infeasible start ends with an infinite nll.

    So does one that is given up: each run of `rivals` columns holds starts of the same fit, and
    once most have converged, the stragglers go on only if they are ahead.
    """
    batch = start.shape[1]
    result = Minimum(start.copy(), np.full(batch, np.inf), np.zeros(batch, dtype=bool))
    rows = np.arange(batch)
    theta, step = start, np.zeros_like(start)
    nll, barrier, decrement, length = np.full(batch, np.inf), *np.zeros((2, batch)), np.ones(batch)
    initial, final = schedule.pseudo_count
    pseudo = np.where((y[: model.counts] == 0).any(axis=0), initial, final)
    any_empty = pseudo.max() > final
    noise = 1e-13 * (1 + np.sqrt(y[: model.counts].sum(axis=0)))

    for iteration in range(schedule.iterations):
        trial = np.minimum(np.maximum(theta + length * step, lower), upper)
        next_pseudo = pseudo
        if iteration and any_empty:
            next_pseudo = np.maximum(np.clip(0.02 * decrement, pseudo / 50, pseudo), final)
        new = _Trial(model, y, trial, lower, upper, pseudo, next_pseudo, schedule, iteration)
        merit = nll + pseudo * barrier + noise + 1e-14 * nll
        better = (new.nll + pseudo * new.barrier <= merit) & np.isfinite(new.nll + new.decrement)

        if better.all():
            theta, step, length, pseudo = trial, new.step, new.length, next_pseudo
            nll, barrier, decrement = new.nll, new.barrier, new.decrement
        else:
            length = np.where(better, new.length, _shorter(length, theta, step, lower, upper))
            theta, step = np.where(better, trial, theta), np.where(better, new.step, step)
            nll, barrier = np.where(better, new.nll, nll), np.where(better, new.barrier, barrier)
            decrement = np.where(better, new.decrement, decrement)
            pseudo = np.where(better, next_pseudo, pseudo)

        converged = better & (np.abs(decrement) < schedule.tolerance + noise**2) & (pseudo <= final)
        if rivals > 2 and result.converged.any():
            finished = np.where(result.converged, result.nll, np.inf).reshape(-1, rivals)
            most = result.converged.reshape(-1, rivals).sum(axis=1) > rivals / 2
            lead = np.where(most, finished.min(axis=1), np.inf)
            nll = np.where(nll > lead[rows // rivals] - 1e-5, np.inf, nll)
            converged &= np.isfinite(nll)
        done = converged | (~better & (length < 1e-9)) | np.isinf(nll)
        if iteration == schedule.iterations - 1:
            done[:] = True
        if done.any():
            # The step in hand is too short to need checking, and doubles the correct digits.
            last = np.clip(theta + step * converged, lower, upper) if schedule.finish else theta
            result.put(rows[done], Minimum(last[:, done], nll[done], converged[done]))
            keep = np.flatnonzero(~done)
            if not keep.size:
                break
            y, theta, step, lower, upper = (a.take(keep, 1) for a in (y, theta, step, lower, upper))
            rows, nll, barrier, decrement = rows[keep], nll[keep], barrier[keep], decrement[keep]
            length, pseudo, noise = length[keep], pseudo[keep], noise[keep]
    return result


class _Trial:
    """The objective at a trial point, and the step to take from there if it is accepted."""

    def __init__(
        self,
        model: Likelihood,
        y: Floats,
        theta: Floats,
        lower: Floats,
        upper: Floats,
        pseudo: Floats,
        next_pseudo: Floats,
        schedule: Schedule,
        iteration: int,
    ) -> None:
        counts, point = model.counts, model.rates.expand(theta)
        means = model.means(theta, point.rate)
        self.nll, self.barrier = model.nll(y, means), np.zeros(theta.shape[1])
        fisher, empty = iteration < schedule.fisher_iterations, y[:counts] == 0
        if any_empty := empty.any():
            # Clipped rates cannot turn negative, so their barrier is moved out of the way.
            means[:counts] += empty * (1.0 if model.never_negative else 1e-14)
            self.barrier = -np.where(empty, np.log(means[:counts]), 0).sum(axis=0)
            y = y.copy()
            y[:counts] += empty * next_pseudo
        first, second = model.slopes(y, means, fisher)
        if any_empty and not fisher:
            # The old pseudo-count's curvature makes the step land on the new one's optimum.
            second[:counts] *= np.where(empty, pseudo / next_pseudo, 1.0)

        gradient = model.backward(point, first)
        free = ((theta > lower) | (gradient < 0)) & ((theta < upper) | (gradient > 0))
        self.step = schedule.step(model, point, gradient, first, second, free)
        self.decrement = -np.einsum("pn,pn->n", gradient, self.step)

        # Stop short of where a rate would reach 0, or an interpolation would be outrun.
        drop = -point.forward(self.step) / means[: model.bins]
        overshoot = (drop / np.where(empty[: model.bins], 0.99, 0.9)).max(axis=0)
        outrun = (np.abs(self.step) * model.bend_scale).max(axis=0) / _TRUST
        self.length = 1 / np.maximum(np.maximum(overshoot, outrun), 1.0)


def _shorter(length: Floats, theta: Floats, step: Floats, lower: Floats, upper: Floats) -> Floats:
    """After a failed step: go just to the first bound that it crossed, or a third as far."""
    room = (np.where(step > 0, upper, lower) - theta) / step
    first = np.where(room > 0, room, np.inf).min(axis=0) * (1 + 1e-12)
    return np.where(first < 0.999 * length, first, length / 3)
