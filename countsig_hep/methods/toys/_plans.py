"""Where the proposal of a toy sample has its components, and around what r is predicted.

The choice affects only the size of the errors: see `Proposal`.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit import FitPair, Line, Profile, rival_signal, true_means
from countsig_hep.methods._interface import Side
from countsig_hep.methods.toys._prediction import Predictor

# Toys that are drawn further than this from a hypothesis, in sigmas, say little about it.
_REACH = 1.5


class Plan(NamedTuple):
    components: Floats  # [datum, component]
    predictor: Predictor


def discovery_plan(pair: FitPair, further: Floats) -> Plan:
    """The null hypothesis, and points around the data's r and at the `further` values of r."""
    model = pair.model
    line = Line(model, pair.tested.theta, pair.free.theta)
    # The tail starts at r, but a one-sided variation can shift the toys' r either way.
    around = [-2, -1, 0, 0, 0, 1, 2] if pair.asimov else [-pair.r / 2, -0.5, 0, 0, 0.7, 1.7]
    components = [line.origin, line.at(line.side * np.r_[pair.r + np.array(around), further])]
    if (rival := rival_signal(pair)) is not None:
        # The null hypothesis reaches a large r along this signal too.
        other = Line(model, pair.tested.theta, rival)
        components.append(other.at(abs(pair.r) * np.array([0.8, 1.0, 1.2])))
    focus = line.at(np.array([max(abs(pair.r), 0.5)]))
    return Plan(np.hstack(components), Predictor(line.origin, focus, model.sigma))


def range_plan(profile: Profile, tested: Floats, hypotheses: Floats, side: Side) -> Plan:
    """The hypotheses at the rising `tested` values, and the thresholds that their tests meet.

    Of all the `hypotheses` [datum, hypothesis] of the range, none is left far from a component.
    """
    model, null, free = profile.model, profile.null.tested.theta, profile.null.free.theta
    fits = profile.fits(tested).theta
    # Each line leads from a tested hypothesis through that of no signal.
    low, middle, high = (Line(model, fits[:, [i]], null) for i in (0, tested.size // 2, -1))
    components = [true_means(model, np.c_[fits, null, free]), middle.nearest_to(profile.y)]
    if side is Side.BELOW:
        # The strongest expected exclusions matter at low values, and the weakest at high ones.
        components += [true_means(model, null), low.at(low.length + np.array([1.0, 2]))]
        components.append(high.at(high.length - np.array([1.0, 2])))
    else:
        components += [
            low.at(low.side * np.array([-1.0, -2])),
            high.at(high.side * np.array([1.0, 2])),
        ]
    focus = middle.at(np.array([np.clip(middle.length, 1, 2.5)]))
    covering = _covering(np.hstack(components), hypotheses, model.sigma)
    return Plan(covering, Predictor(middle.origin, focus, model.sigma))


def _covering(components: Floats, hypotheses: Floats, sigma: Floats) -> Floats:
    """The components, and the furthest hypothesis for as long as one is out of their reach."""
    counts = len(components) - sigma.size

    def in_sigmas(means: Floats) -> Floats:
        return np.concatenate([2 * np.sqrt(np.maximum(means[:counts], 0)), means[counts:] / sigma])

    while True:
        offsets = in_sigmas(hypotheses)[:, :, None] - in_sigmas(components)[:, None]
        distances = np.linalg.norm(offsets, axis=0).min(axis=1)
        if not distances.max() > _REACH:
            return components
        components = np.c_[components, hypotheses[:, distances.argmax()]]
