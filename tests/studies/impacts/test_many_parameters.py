"""What keeps the impacts of a large model small and quick must change none of them."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import build, modifier, onoff, sample, signal_sample
from scipy import optimize, special

from countsig_hep.fit import FREE, _held, _nearby, covariance, nearest_fits, precise_fit
from countsig_hep.fit._nearby import nearby_fits
from countsig_hep.likelihood import Likelihood
from countsig_hep.studies import impacts
from countsig_hep.studies._impacts import batches, second_minima

pytestmark = pytest.mark.filterwarnings("ignore:The likelihood has a second minimum")

NUMBERS = ["prefit_up", "prefit_down", "postfit_up", "postfit_down", "z_if_known", "limit_if_known"]


def histosys(name, hi, lo):
    return modifier(name, "histosys", {"hi_data": list(hi), "lo_data": list(lo)})


def with_many_variations(control_count, *in_control):
    """35 small and slightly lopsided variations, and a control region that may have more."""
    rng = np.random.default_rng(0)
    b = np.array([60.0, 40.0, 20.0])
    small = []
    for i in range(35):
        odd = rng.normal(0, 0.02, 3)
        even = rng.normal(0, 0.003)
        small.append(histosys(f"small{i}", b * (1 + even + odd), b * (1 + even - odd)))
    shared = histosys("x", b * [1, 1.05, 1.1], b * [1, 0.95, 0.9])
    signal = [signal_sample([1, 5, 10]), sample("bkg", b, shared, *small)]
    return build([control_count, 63, 44, 31], cr=[sample("bkg", [400], *in_control)], sr=signal)


CASES = {
    "straight": (405, histosys("x", [420], [380])),
    "both sides fit an excess": (460, histosys("x", [450], [445])),
    # The fit has no residual here, and the yield is nominal again at x = -0.45.
    "turning back": (400, histosys("x", [600], [430])),
    "another minimum in a refit": (450, histosys("x", [440], [438]), histosys("y", [430], [370])),
}


@pytest.mark.parametrize("case", CASES)
def test_the_short_cuts_change_nothing(case, monkeypatch):
    data, pdf = with_many_variations(*CASES[case])
    assert _held.is_large_and_smooth(Likelihood(pdf))
    selective = impacts(data, pdf)
    monkeypatch.setattr(_held, "_SELECTIVE_SCAN", _held.THOROUGH_SCAN)
    monkeypatch.setattr(second_minima, "_MOST_BEND", 0.0)
    monkeypatch.setattr(_nearby, "_FIRST_DECREMENT", 0.0)
    monkeypatch.setattr(_held, "_CHEAP", _held._CHEAP._replace(tolerance=1e-12))
    everywhere = {x.name: x for x in impacts(data, pdf).parameters}
    for x in selective.parameters:
        other = everywhere[x.name]
        assert x.second_minimum == other.second_minimum
        for key in NUMBERS:
            assert getattr(x, key) == pytest.approx(getattr(other, key), abs=1e-6)
    assert any(x.second_minimum for x in selective.parameters) == (case != "straight")


def test_straight_variations_get_no_search(monkeypatch):
    search = second_minima._search
    searched = []

    def recording(batches, y, best, parameters):
        searched.extend(parameters)
        return search(batches, y, best, parameters)

    monkeypatch.setattr(second_minima, "_search", recording)
    assert len(impacts(*with_many_variations(*CASES["straight"])).parameters) == 36
    assert not searched


def test_nearby_fits_end_in_the_minimum_or_give_up():
    data, pdf = with_many_variations(*CASES["straight"])
    model = Likelihood(pdf)
    y = model.read_data(data)
    best, _ = precise_fit(model, y, np.array([FREE]))
    spread = covariance(model, y, best.theta)
    nuisance = np.flatnonzero(model.pars.nuisance)[:8]
    held = np.full((model.width.size, nuisance.size), FREE)
    held[nuisance, np.arange(nuisance.size)] = 0.3
    # The first fit holds two parameters, the second none, and the third has negative rates.
    held[nuisance[1], 0] = 0.3
    held[:, 1] = FREE
    start = best.theta.repeat(nuisance.size, axis=1)
    start[model.pars.poi, 2] = -100

    found = nearby_fits(model, y, held, start, spread)
    assert found.converged.tolist() == [False] * 3 + [True] * 5
    descended = nearest_fits(model, y, held[:, 3:], start[:, 3:])
    np.testing.assert_allclose(found.theta[:, 3:], descended.theta, atol=2e-6)
    np.testing.assert_allclose(found.nll[3:], descended.nll, rtol=0, atol=1e-9)


def test_an_executor_changes_nothing(monkeypatch):
    monkeypatch.setattr(batches, "_MOST_COLUMNS", 32)
    data, pdf = with_many_variations(*CASES["straight"])
    with ThreadPoolExecutor(2) as executor:
        assert impacts(data, pdf, executor=executor) == impacts(data, pdf)


def test_no_array_has_the_parameters_of_all_refits(monkeypatch):
    monkeypatch.setattr(batches, "_MOST_COLUMNS", 32)
    bins = 600
    b = np.linspace(30, 5, bins)
    background = sample("bkg", b, modifier("mc", "staterror", (0.1 * b).tolist()))
    _, pdf = build([1] * bins, sr=[signal_sample(np.linspace(0.1, 3, bins)), background])
    tracemalloc.start()
    try:
        result = impacts(None, pdf)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert all(x.postfit_up < 0 < x.postfit_down for x in result.parameters)
    assert peak < 8 * bins * (4 * bins)


@pytest.mark.parametrize("b", [0.3, 4.0, 1e4])
@pytest.mark.parametrize("tau", [1.0, 1e4])
def test_a_limit_is_precise_even_if_knowing_changes_little(b, tau):
    """With a large tau the first Newton step is also the last."""
    goal = special.ndtri(0.975) ** 2
    limit = optimize.brentq(lambda s: 2 * (s - b * np.log1p(s / b)) - goal, 0, 1e3, xtol=1e-13)
    (k,) = impacts(None, onoff(1.0, b, tau, 1, 1)[1]).parameters
    assert k.limit_if_known == pytest.approx(limit, rel=1e-7)


@pytest.mark.parametrize(("case", "is_spared"), [("straight", True), ("turning back", False)])
def test_mc_terms_share_their_scattered_starts_if_there_is_one_minimum(
    case, is_spared, monkeypatch
):
    count, variation = CASES[case]
    b = np.linspace(60, 20, 8)
    mc = modifier("mc", "staterror", list(0.1 * b))
    signal = [signal_sample([3] * 8), sample("bkg", b, mc, histosys("x", 1.02 * b, 0.98 * b))]
    data, pdf = build([count, *b + 4], cr=[sample("bkg", [400], variation)], sr=signal)
    expected = impacts(data, pdf)
    spared = []
    with_one_minimum = _held._with_one_minimum

    def watched(*arguments):
        spared.append(with_one_minimum(*arguments))
        return spared[-1]

    monkeypatch.setattr(_held, "_MANY_BIN_TERMS", 5)
    monkeypatch.setattr(_held, "_with_one_minimum", watched)
    assert impacts(data, pdf) == expected
    assert (spared[0].size > 0) == is_spared
