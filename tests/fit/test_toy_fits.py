"""The cheaper rates of toys find the minima of the exact likelihood."""

import numpy as np
import pytest
from helpers import atlas, build, modifier, random_model, sample, signal_sample

from countsig_hep.fit import FREE, fit_pair, local_fit, polish, quick_fit
from countsig_hep.fit._iteration import Batch
from countsig_hep.likelihood import Likelihood


def toys(model, theta, size):
    rng = np.random.default_rng(0)
    means = model.means(theta).repeat(size, axis=1)
    counts = rng.poisson(np.maximum(means[: model.counts], 0))
    return np.concatenate([counts, rng.normal(means[model.counts :], model.sigma)])


def many_mild_variations():
    """A large control region, in which their small errors add up to many sigma."""
    scale = 9e3
    norms = [modifier(f"n{i}", "normsys", {"hi": 1.1, "lo": 0.99}) for i in range(12)]
    sr = [signal_sample([0.1 * scale]), sample("bkg", [scale], *norms[:6])]
    return build([11 * scale, 1.2 * scale], cr=[sample("bkg", [10 * scale], *norms)], sr=sr)


MODELS = {
    "all modifiers": lambda: random_model(1),
    "empty bins": lambda: random_model(7, scale=1.5),
    "a large control region": many_mild_variations,
    "2836 normsys": lambda: atlas("regions/1Lbb-SR_HM_disc"),
}


@pytest.mark.parametrize("name", MODELS)
def test_r_is_within_three_thousandths(name):
    data, pdf = MODELS[name]()
    model = Likelihood(pdf)
    pair = fit_pair(model, model.read_data(data))
    y = toys(model, pair.free.theta, 24)
    start = pair.tested.theta.repeat(24, axis=1)
    nll = []
    for poi in (np.zeros(24), np.full(24, FREE)):
        cheap = quick_fit(model.for_toys, y, start, poi)
        exact = polish(model, y, local_fit(model, y, cheap.theta, poi), poi)
        assert cheap.converged.all()
        nll.append(np.array([cheap.nll, exact.nll]))
        start = cheap.theta
    null_nll, free_nll = nll
    cheap_r, exact_r = np.sqrt(2 * np.maximum(null_nll - free_nll, 0))
    assert cheap_r == pytest.approx(exact_r, abs=0.003)


def test_a_fit_takes_few_steps(monkeypatch):
    data, pdf = atlas("2L0J")
    model = Likelihood(pdf)
    null = fit_pair(model, model.read_data(data)).tested.theta
    try_step = Batch.try_step
    steps = []

    def counted(batch, state, iteration):
        steps.append(state.nll.size)
        return try_step(batch, state, iteration)

    monkeypatch.setattr(Batch, "try_step", counted)
    cheap = model.for_toys.approximate
    local_fit(cheap, toys(model, null, 100), null.repeat(100, axis=1), np.zeros(100))
    assert sum(steps) < 800


def test_yields_beyond_single_precision():
    norm = modifier("norm", "normsys", {"hi": 1.1, "lo": 1 / 1.1})
    model = Likelihood(build([], sr=[signal_sample([1e6], norm), sample("bkg", [1e12])])[1])
    excess = np.linspace(0.1, 3, 30)
    y = np.array([1e12 + 1e6 * excess, 0 * excess])
    found = quick_fit(model.for_toys, y, model.initial(0 * excess), np.full(30, FREE))
    assert found.theta[model.pars.poi] == pytest.approx(excess, abs=0.005)
