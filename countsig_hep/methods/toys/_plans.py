"""Where the proposal of a toy sample has its components, and around what r is predicted.

The choice affects only the size of the errors: see `Proposal`.
"""

from typing import NamedTuple

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.fit import FitPair, Line, Profile, rival_signal, true_means
from countsig_hep.methods._interface import Side
from countsig_hep.methods.toys._prediction import Predictor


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


def range_plan(profile: Profile, tested: Floats, side: Side) -> Plan:
    """The hypotheses at the rising `tested` values, and the thresholds that their tests meet."""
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
    return Plan(np.hstack(components), Predictor(middle.origin, focus, model.sigma))
