"""The tables of a model with Combine's likelihood: its rates, derivatives and fits."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from cards import COUNTING, SHAPES, point, read
from helpers import in_blocks
from random_cards import RandomCard
from scipy import optimize

import countsig_hep as cs
from countsig_hep.fit import fit_pair
from countsig_hep.likelihood import Likelihood, TabledRates, as_dense
from countsig_hep.likelihood._blocks import rates_of

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def random_likelihood(folder, seed):
    card = RandomCard(np.random.default_rng(seed), True, [None, 1, 2][seed % 3])
    workspace, _ = read(folder, card.text, card.histograms)
    return card, workspace, workspace.model()


@pytest.mark.parametrize("seed", range(12))
def test_the_tables_have_combines_rates_and_their_own_derivatives(tmp_path, seed):
    card, _, pdf = random_likelihood(tmp_path, seed)
    with in_blocks(0.0 if seed % 2 else 1e9):
        model = Likelihood(pdf)
    assert isinstance(model.rates, TabledRates)
    at, expected = card.draw()
    theta = point(pdf, at)[:, None]
    assert np.maximum(model.rates(theta)[:, 0], 0) == pytest.approx(expected, abs=2e-4)

    # The Hessian leaves out the curvature of a rounded corner, so these have none to speak of.
    with in_blocks(0.0 if seed % 2 else 1e9):
        rates = rates_of(replace(model.rates.tables, rounding=1e-12))
    rng = np.random.default_rng(seed)
    weights, direction = rng.normal(size=(model.bins, 1)), rng.normal(size=theta.shape)
    step = 1e-6 * direction
    here, above, below = (rates.expand(x) for x in (theta, theta + step, theta - step))
    slope = (above.rate - below.rate) / 2e-6
    assert here.forward(direction) == pytest.approx(slope, rel=1e-5, abs=1e-5)
    curvature = (above.backward(weights) - below.backward(weights)) / 2e-6
    hessian = as_dense(here.hessian(weights[:, 0], 0))
    assert hessian @ direction == pytest.approx(curvature, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_no_simplex_finds_a_lower_point_nearby(tmp_path, seed):
    _, workspace, pdf = random_likelihood(tmp_path, seed)
    data = workspace.data(pdf)
    model = Likelihood(pdf)
    theta = fit_pair(model, model.read_data(data)).tested.theta[:, 0]
    free = model.pars.nuisance

    def nll(values):
        moved = theta.copy()
        moved[free] = np.clip(values, model.pars.lower[free], model.pars.upper[free])
        return -pdf.logpdf(moved, data)[0]

    options = {"maxfev": 300, "initial_simplex": theta[free] + 0.01 * np.eye(free.sum() + 1)[:, 1:]}
    found = optimize.minimize(nll, theta[free], method="Nelder-Mead", options=options)
    assert found.fun > nll(theta[free]) - 1e-4


# At -1/2 sigma the fakes are gone from the last bin, whose deficit holds the fit there.
ON_THE_FLOOR = {
    "data_obs": [600, 400, 50],
    "sig": [30, 0, 0],
    "ttbar": [450, 380, 100],
    "wjets": [60, 20, 20],
    "wjets_fakeUp": [20, 20, 60],
    "wjets_fakeDown": [100, 20, -20],
}
FAKES = f"{SHAPES}fake shape - - 1\n* autoMCStats -1"


def test_a_fit_on_the_corner_is_exact_and_not_left_to_rstar(tmp_path):
    workspace, _ = read(tmp_path, FAKES, ON_THE_FLOOR)
    model = workspace.model()
    data = workspace.data(model)
    alpha = np.linspace(-4, 4, 80_001)
    counts = np.array(ON_THE_FLOOR["data_obs"])[:, None]
    background = np.array(
        [450 + np.maximum(60 - 40 * alpha, 0), 100 + np.maximum(20 + 40 * alpha, 0)]
    )
    terms = background - counts[::2] + counts[::2] * np.log(counts[::2] / background)
    free = terms[1] + alpha**2 / 2
    assert alpha[free.argmin()] == pytest.approx(-0.5)
    z = np.sqrt(2 * ((terms[0] + free).min() - free.min()))
    assert cs.infer.discovery(data, model, method="asymptotic").z == pytest.approx(z, abs=1e-3)
    default = cs.infer.discovery(data, model, ntoys=500)
    assert default.method != "rstar"
    assert "reaches its floor" in default.method_reason


def test_empty_bins_do_not_keep_a_template_from_its_floor(tmp_path):
    """The first bin pulls the variation far beyond where it empties the second."""
    histograms = {
        "data_obs": [160, 0],
        "sig": [5, 1],
        "ttbar": [100, 1],
        "ttbar_jesUp": [120, -1],
        "ttbar_jesDown": [80, 3],
    }
    card = SHAPES.replace("a a a", "a a").replace(" wjets", "").replace("0 1 2", "0 1")
    card = card.replace("-1 -1 -1", "-1 -1") + "jes shape - 1\n* autoMCStats -1 0 2"
    workspace, _ = read(tmp_path, card, histograms)
    pdf = workspace.model()
    model = Likelihood(pdf)
    fitted = fit_pair(model, model.read_data(workspace.data(pdf))).tested.theta
    best = optimize.brentq(lambda a: 20 - 20 * 160 / (100 + 20 * a) + a, 0, 4)
    assert fitted[pdf.config.par_slice("jes"), 0] == pytest.approx([best], abs=1e-4)


def test_a_fit_may_end_where_a_straight_factor_is_zero(tmp_path):
    """The empty first channel takes x to its bound, where y has nothing left to scale."""
    card = COUNTING.replace("12 30", "0 28") + "x trG - 0.5 - - -\ny trG - 0.1 - - -"
    workspace, _ = read(tmp_path, card)
    pdf = workspace.model()
    model = Likelihood(pdf)
    assert isinstance(model.rates, TabledRates)
    fitted = fit_pair(model, model.read_data(workspace.data(pdf))).tested.theta[:, 0]
    assert fitted == pytest.approx(point(pdf, {"r": 0, "x": -2, "y": 0}), abs=1e-6)


def test_a_count_with_straight_factors_takes_a_new_variation(tmp_path):
    workspace, _ = read(tmp_path, COUNTING + "x trG 0.5 - - - -\ny trG 0.1 - - - -")
    shift = {"name": "new", "type": "histosys", "data": {"hi_data": [4], "lo_data": [2]}}
    workspace["channels"][0]["samples"][0]["modifiers"].append(shift)
    pdf = workspace.model()
    theta = point(pdf, {"x": 1, "y": 2, "new": -4})
    rates = Likelihood(pdf).rates
    assert isinstance(rates, TabledRates)
    assert rates(theta[:, None])[:, 0] == pytest.approx([8 + (3 - 4) * 1.5 * 1.2, 28])


def test_a_copy_forgets_the_approximate_model(tmp_path):
    _, _, pdf = random_likelihood(tmp_path, 0)
    model = Likelihood(pdf)
    assert model.for_toys.pars is model.pars
    other = copy.copy(model)
    other.pars = model.pars.with_poi_floor(0.0)
    assert other.for_toys.approximate.pars is other.pars
