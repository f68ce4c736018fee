from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pyhf
import pytest
from helpers import (
    build,
    load,
    modifier,
    onoff,
    reference,
    sample,
    signal_sample,
    simple,
    small_model,
)
from scipy import stats

import countsig_hep as cs
from countsig_hep.fit import fit_pair
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods.toys import _statistic
from countsig_hep.methods.toys._statistic import Statistic, Task


@pytest.mark.parametrize("row", reference("small_models"), ids=lambda row: row["workspace"])
def test_small_models(row):
    toys = cs.infer.toy_significance(*small_model(row["workspace"]), seed=1)
    assert abs(toys.z - row["z_toys"]) < 3 * np.hypot(toys.z_error, row["z_toys_error"])
    assert (toys.ntoys, toys.failed_fits) == (10_000, 0)


@pytest.mark.parametrize(
    ("n", "m", "tau"),
    [
        (4, 1, 1),
        (3, 0, 1),
        (6, 19, 14.44),
        (25, 1, 1),
        (200, 10, 0.1),
        (70, 5, 1),
        (11, 20, 2),
        (9, 20, 2),
    ],
)
@pytest.mark.filterwarnings("ignore:A fit puts .* above 10")
def test_against_the_summed_reference(n, m, tau):
    toys = cs.infer.toy_significance(*onoff(3, 2, tau, n, m), ntoys=20_001)
    assert abs(toys.z - cs.significance(n, m=m, tau=tau, method="reference")) < 3 * toys.z_error
    assert toys.p == pytest.approx(stats.norm.sf(toys.z))
    assert stats.norm.sf(toys.z_signed) == pytest.approx(
        cs.counting.pvalue(n, m=m, tau=tau, method="reference"), rel=0.15
    )
    assert toys.z_error < 0.015


@pytest.mark.parametrize(("n", "importance"), [(25, True), (6, False)])
def test_the_error_is_the_scatter(n, importance):
    data, pdf = onoff(3, 2, 1, n, 1)
    runs = [
        cs.infer.toy_significance(data, pdf, ntoys=2000, seed=i, importance=importance)
        for i in range(100)
    ]
    true = cs.significance(n, m=1, tau=1, method="reference")
    pulls = np.array([(run.z - true) / run.z_error for run in runs])
    assert abs(pulls.mean()) < 0.3
    assert 0.8 < pulls.std() < 1.2


@pytest.mark.parametrize(("n", "m"), [(25, 1), (70, 5)])
@pytest.mark.filterwarnings("ignore:A fit puts .* above 10")
def test_the_first_few_hundred_toys_reach_far_into_the_tail(n, m):
    """Z is 5.1 and 8.2, where one toy from the bulk outweighs the whole tail."""
    data, pdf = onoff(3, 2, 1, n, m)
    options = {"target_error": 0.03, "ntoys": 2000}
    runs = [cs.infer.toy_significance(data, pdf, **options, seed=i) for i in range(60)]
    true = cs.significance(n, m=m, tau=1, method="reference")
    pulls = np.array([(run.z - true) / run.z_error for run in runs])
    assert np.sqrt(np.mean(pulls**2)) < 1.25
    assert np.mean([run.ntoys for run in runs]) < 275


@pytest.mark.parametrize(("n", "m", "seed"), [(25, 1, 339), (16, 0, 127)])
def test_a_toy_from_the_bulk_does_not_lend_its_weight_to_the_tail(n, m, seed):
    """With these seeds, a heavy toy is predicted to lie among those of the tail."""
    toys = cs.infer.toy_significance(*onoff(3, 2, 1, n, m), target_error=0.03, seed=seed)
    true = cs.significance(n, m=m, tau=1, method="reference")
    assert toys.z == pytest.approx(true, abs=3 * toys.z_error)


def lowering_variations(count):
    """Four variations that lower the background whichever way they go."""
    sides = [{"hi_data": [90 + i, 100 + i], "lo_data": [85 - i, 100]} for i in range(4)]
    shapes = [modifier(f"v{i}", "histosys", each) for i, each in enumerate(sides)]
    return build([count, 100], sr=[signal_sample([9, 0]), sample("bkg", [100, 100], *shapes)])


@pytest.mark.filterwarnings("ignore:The observed Z is fragile")
def test_a_run_does_not_end_before_its_heavy_toys_are_seen():
    """At r = 2.3, plain toys give Z = 1.066: the tail is full of toys from the bulk."""
    model = lowering_variations(125)
    runs = [cs.infer.toy_significance(*model, target_error=0.03, seed=i) for i in range(12)]
    assert np.sqrt(np.mean([((run.z - 1.066) / run.z_error) ** 2 for run in runs])) < 1.7


@pytest.mark.parametrize("seed", range(4))
def test_a_deep_deficit_is_not_left_with_the_first_toys(seed):
    """Plain toys give Z = -2.53, but all of the first ones may lie above the data."""
    toys = cs.infer.toy_significance(*lowering_variations(70), target_error=0.05, seed=seed)
    assert toys.z_signed == pytest.approx(-2.53, abs=0.15)


def test_target_error():
    data, pdf = small_model("mixed_modifiers")
    assert 0.004 < cs.infer.toy_significance(data, pdf, target_error=0.005).z_error <= 0.005
    with pytest.warns(cs.ValidityWarning, match="not reached"):
        assert cs.infer.toy_significance(data, pdf, target_error=0.001, ntoys=3000).ntoys == 3000


@pytest.mark.parametrize(
    ("s", "b", "tau"), [(5, 14.5, 2), (10, 2, 8), (30, 10, 2), (0.001, 0.001, 100)]
)
def test_toy_median_is_near_the_true_median(s, b, tau):
    result = cs.infer.asimov_median(onoff(s, b, tau, 0, 0)[1], method="toys")
    assert result.z == pytest.approx(
        cs.median_significance(s, b, tau=tau, method="reference"), abs=0.1
    )


def test_too_few_toys_warn():
    data, pdf = onoff(3, 2, 1, 25, 1)
    with pytest.warns(cs.ValidityWarning, match="lower limit"):
        toys = cs.infer.toy_significance(data, pdf, ntoys=1000, importance=False)
    assert 2 < toys.z < 3
    assert toys.to_dict()["z_error"] is None
    with pytest.warns(cs.ValidityWarning, match="lower limit"):
        toys = cs.infer.toy_significance(data, pdf, ntoys=9000, target_error=0.1, importance=False)
    assert toys.ntoys < 9000
    with pytest.warns(cs.ValidityWarning, match="effective sample size"):
        cs.infer.toy_significance(data, pdf, ntoys=40)


@pytest.mark.parametrize("hopeless", [False, True])
def test_failed_fits_are_retried_and_counted(monkeypatch, hopeless):
    quick, thorough, spoilt = _statistic.quick_fit, _statistic.best_fit, []

    def fails_once(*arguments):
        found = quick(*arguments)
        if not spoilt:
            found.converged[0] = False
            spoilt.append(True)
        return found

    def fails(*arguments):
        found = thorough(*arguments)
        found.best.converged[0] = False
        return found

    data, pdf = small_model("onoff")
    sound = cs.infer.toy_significance(data, pdf, ntoys=1000)
    monkeypatch.setattr(_statistic, "quick_fit", fails_once)
    if hopeless:
        monkeypatch.setattr(_statistic, "best_fit", fails)
        with pytest.warns(cs.ValidityWarning, match="1 of 1000 toys failed"):
            toys = cs.infer.toy_significance(data, pdf, ntoys=1000)
    else:
        toys = cs.infer.toy_significance(data, pdf, ntoys=1000)
    assert (toys.retried_fits, toys.failed_fits) == (1, hopeless)
    assert toys.z == pytest.approx(sound.z, abs=1e-6)


def test_a_seed_gives_the_same_on_any_executor():
    data, pdf = small_model("mixed_modifiers")
    alone = cs.infer.toy_significance(data, pdf, target_error=0.01, seed=5)
    for pool in ThreadPoolExecutor(3), ProcessPoolExecutor(2, get_context("spawn")):
        with pool:
            assert (
                cs.infer.toy_significance(data, pdf, target_error=0.01, seed=5, executor=pool)
                == alone
            )
    assert cs.infer.toy_significance(data, pdf, target_error=0.01, seed=6).z != alone.z


@pytest.mark.parametrize(
    "options", [{"ntoys": 0}, {"ntoys": 2.5}, {"seed": -1}, {"target_error": 0}, {"executor": 4}]
)
def test_bad_options(options):
    with pytest.raises(cs.InputError, match=next(iter(options))):
        cs.infer.toy_significance(*small_model("onoff"), **options)


def test_crosscheck_passes_a_sound_model():
    data, pdf = small_model("shared_control")
    report = cs.infer.crosscheck(data, pdf)
    assert report.causes == ()
    assert (report.pyhf.observed, report.rstar.observed) == pytest.approx(
        (3.16734, 3.162642), abs=1e-4
    )
    assert report.pyhf.expected == pytest.approx(report.q0.expected, abs=1e-3)


def test_crosscheck_tells_the_fit_from_the_approximation():
    bound = cs.infer.crosscheck(*simple([3], [400], [10], [520]))
    assert bound.causes == ("bound",)
    assert "bound of 'mu'" in bound.verdict
    rough = cs.infer.crosscheck(*onoff(5, 1, 1, 5, 0, [{"name": "k", "bounds": [[1e-9, 99]]}]))
    assert rough.causes == ("asymptotics",)
    assert "+0.2" in rough.verdict
    assert "not reliable" in str(rough)


def test_crosscheck_reports_a_poor_or_failing_optimiser():
    data, pdf = small_model("mixed_modifiers")
    try:
        for settings, cause in (({"tolerance": 3.0}, "minimum"), ({"maxiter": 1}, "failure")):
            pyhf.set_backend("numpy", pyhf.optimize.scipy_optimizer(**settings))
            report = cs.infer.crosscheck(data, pdf, ntoys=2000)
            assert report.causes[0] == cause
            assert report.q0.observed == pytest.approx(3.332906, abs=1e-5)
    finally:
        pyhf.set_backend("numpy", "scipy")


def test_toys_find_the_lower_of_two_minima():
    data, pdf = load(cs.read_workspace("workspaces/one_sided.json"))
    model = Likelihood(pdf)
    null = fit_pair(model, model.read_data(data)).tested.theta
    y, rng = np.repeat(model.means(null), 60, axis=1), np.random.default_rng(0)
    y[: model.counts] = rng.poisson(y[: model.counts] * [[1], [1], [1.5], [2]])
    y[model.counts :] = rng.normal(y[model.counts :], 2 * model.sigma)
    free = fit_pair(model, model.read_data(data)).free.theta
    r = Statistic(model, -np.inf, free)(Task(y, np.zeros(1), null, np.zeros(y.shape[1], bool))).r[0]
    thorough = [max(fit_pair(model, column).r, 0) for column in y.T]
    assert np.abs(np.maximum(r, 0) - thorough).mean() < 0.02


def test_the_bands_of_toys_are_quantiles():
    """With a known background, the quantiles of n give the bands exactly."""
    _, pdf = build([0], sr=[signal_sample([3.8]), sample("bkg", [1.2])])
    result = cs.infer.asimov_median(pdf, method="toys", target_error=0.004)
    counts = stats.poisson.ppf(stats.norm.cdf([-2, -1, 0, 1, 2]), 5.0)
    assert result.bands == pytest.approx(cs.significance(counts, 1.2, method="reference"), abs=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_a_prediction_that_fails_in_the_bulk_does_not_swamp_the_tail(seed):
    norm = modifier("norm", "normsys", {"hi": 1.3, "lo": 0.7})
    data, pdf = build([2, 10], sr=[signal_sample([2.7, 3.1]), sample("bkg", [0.8, 0.9], norm)])
    screened = cs.infer.toy_significance(data, pdf, target_error=0.02, ntoys=3000, seed=seed)
    even = cs.infer.toy_significance(data, pdf, ntoys=5000, seed=seed + 10)
    assert abs(screened.z - even.z) < 3 * np.hypot(screened.z_error, even.z_error) < 0.08
