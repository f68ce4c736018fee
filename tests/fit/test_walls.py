"""Fits whose way to the minimum leads along a bound, or along an empty bin's rate of 0."""

import json

import numpy as np
import pytest
from helpers import atlas, fault, load
from scipy import optimize, special

import countsig_hep as cs
from countsig_hep.fit import Profile, fit_pair
from countsig_hep.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def abcd_q(mu):
    """With a negative signal, the background of A must make up for it: B = C = sqrt(-5 mu D)."""

    def q(d):
        return 2 * (2 * np.sqrt(-5 * mu * d) + special.kl_div(10, d))

    return optimize.minimize_scalar(q, bounds=(0.01, 10), method="bounded").fun


def test_a_curved_wall():
    data, pdf = load(json.loads(fault("models/abcd_empty").read_text()))
    model = Likelihood(pdf)
    for mu in (-0.01, -0.23, -1.0):
        profile = Profile.of(model, model.read_data(data), -np.inf)
        assert profile.q(np.array([mu]))[0] == pytest.approx(abcd_q(mu), abs=1e-3)
    found = cs.infer.interval(data, pdf, method="asymptotic")
    # Above 0, q = 10 mu.
    assert (found.low, found.high) == pytest.approx((0, 0.1), abs=1e-3)
    assert abcd_q(-found.error_down) == pytest.approx(1, abs=0.02)


def test_a_minimum_on_a_bound_is_reached():
    case = json.loads(fault("models/fit_fails").read_text())
    _, pdf = atlas(case["workspace"])
    model = Likelihood(pdf)
    pair = fit_pair(model, model.read_data(case["data"]))
    assert pair.free.theta[model.pars.names.index("mu_ST"), 0] == 5
    # The signal acts in one bin, which a free fit must therefore match.
    assert model.rates(pair.free.theta)[0, 0] == pytest.approx(case["data"][0], abs=1e-5)
    assert -1 < pair.r < 0
