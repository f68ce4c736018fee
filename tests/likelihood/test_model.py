import copy
import tracemalloc

import numpy as np
import pyhf
import pytest
from helpers import (
    CODES,
    build,
    custom_modifier,
    modifier,
    random_model,
    sample,
    signal_sample,
    staterror_model,
)
from scipy import special, stats

import countsig_hep as cs
from countsig_hep.fit._local import FREE, local_fit
from countsig_hep.fit._precise import precise_fit
from countsig_hep.likelihood import _matrices
from countsig_hep.likelihood._analytic import AnalyticRates
from countsig_hep.likelihood._model import Likelihood

variants = pytest.mark.parametrize("options", CODES.values(), ids=CODES)


def random_points(model, seed, count=4):
    rng = np.random.default_rng(seed)
    spread = np.where(model.curved, 1.2, 0.1)[:, None]
    return model.pars.clip(
        model.pars.init[:, None] + spread * rng.normal(size=(spread.size, count))
    )


@variants
@pytest.mark.parametrize("seed", range(4))
def test_means_and_likelihood_are_pyhfs(seed, options):
    data, pdf = random_model(seed, scale=5, **options)
    model = Likelihood(pdf)
    assert isinstance(model.rates, AnalyticRates)
    theta = random_points(model, seed)
    theta[model.pars.poi, :2] = 0, -0.1
    means = model.means(theta)
    expected = np.array([pdf.expected_data(point) for point in theta.T]).T
    assert means == pytest.approx(expected[model.source], rel=1e-12)
    total = model.nll(model.read_data(data)[:, None], means)
    total += [pdf.logpdf(point, data)[0] for point in theta.T]
    assert np.ptp(total) < 1e-9


@variants
@pytest.mark.parametrize("seed", range(3))
def test_derivatives_against_differences_of_pyhf(seed, options):
    _, pdf = random_model(seed, scale=5, **options)
    model, rng, h = Likelihood(pdf), np.random.default_rng(seed), 1e-4
    theta = random_points(model, seed, count=2)
    point, weights = model.rates.expand(theta), rng.normal(size=model.bins)
    u, v = h * rng.normal(size=(2, len(theta)))

    def f(step):
        return weights @ pdf.expected_actualdata(theta[:, 1] + step)

    gradient = point.backward(np.c_[weights, weights])[:, 1]
    assert gradient @ u == pytest.approx((f(u) - f(-u)) / 2, rel=1e-5)
    assert weights @ point.forward(np.c_[u, u])[:, 1] == pytest.approx(gradient @ u)
    mixed = (f(u + v) - f(u - v) - f(v - u) + f(-u - v)) / 4
    assert u @ point.hessian(weights, 1) @ v == pytest.approx(mixed, rel=1e-4, abs=1e-12)


@variants
@pytest.mark.parametrize(("seed", "scale"), [(0, 20), (3, 3), (4, 3), (7, 1.5)])
def test_no_minimum_is_worse_than_pyhfs(seed, scale, options):
    data, pdf = random_model(seed, scale, asymmetry=3, **options)
    model = Likelihood(pdf)
    ours = precise_fit(model, model.read_data(data), np.array([0.0, FREE]))[0].theta.T
    with np.errstate(all="ignore"):
        theirs = [pyhf.infer.mle.fixed_poi_fit(0.0, data, pdf), pyhf.infer.mle.fit(data, pdf)]
    for mine, other in zip(ours, theirs, strict=True):
        assert pdf.logpdf(mine, data)[0] > pdf.logpdf(other, data)[0] - 1e-5


def test_a_batch_gives_what_single_fits_give():
    _, pdf = random_model(1, scale=2)
    model = Likelihood(pdf)
    start = np.repeat(model.pars.init[:, None], 6, axis=1)
    y = model.means(start)
    y[: model.counts] = np.random.default_rng(0).poisson(y[: model.counts])
    batch = local_fit(model, y, start, np.full(6, FREE))
    single = [precise_fit(model, column, np.array([FREE]))[0].nll[0] for column in y.T]
    assert batch.converged.all()
    assert batch.nll == pytest.approx(single, abs=1e-5)


@pytest.mark.filterwarnings("ignore:The effective sample", "ignore:No toy", "ignore:With only")
@pytest.mark.parametrize("counts", [[14.0, 9.0], [3.0, 2.0], [6.02, 3.01]])
def test_a_custom_modifier_gives_the_same_result(counts):
    def model(norm, **options):
        bkg = sample("bkg", [6, 3], norm, modifier("g", "shapesys", [1.0, 0.8]))
        return build(counts, options=options, sr=[signal_sample([3, 4]), bkg])

    custom = model(modifier("norm", "custom"), **custom_modifier(lambda alpha: 1.25**alpha, True))
    built_in = model(
        modifier("norm", "normsys", {"hi": 1.25, "lo": 0.8}),
        modifier_settings={"normsys": {"interpcode": "code1"}},
    )
    ours, expected = (cs.infer.discovery(*each) for each in (custom, built_in))
    assert (ours.r, ours.rstar) == pytest.approx((expected.r, expected.rstar), abs=2e-6)
    assert ours.warning_codes == ("numerical_derivatives", *expected.warning_codes)
    ours, expected = (
        cs.infer.toy_significance(*each, ntoys=8, importance=False) for each in (custom, built_in)
    )
    assert ours.q0 == pytest.approx(expected.q0, abs=1e-4)


@pytest.mark.parametrize("clip", ["clip_sample_data", "clip_bin_data"])
def test_clipping_that_does_not_bite_changes_nothing(clip):
    samples = [signal_sample([4, 3]), sample("bkg", [5, 6], modifier("g", "shapesys", [1, 2]))]
    clipped = cs.infer.discovery(*build([12, 10], options={clip: 0.0}, sr=samples))
    assert clipped.method == "rstar"
    assert clipped.z == pytest.approx(cs.infer.discovery(*build([12, 10], sr=samples)).z)
    assert cs.infer.discovery(*build([3, 4], options={clip: 0.0}, sr=samples)).z == 0


def test_toys_leave_a_poi_that_has_no_slope_at_zero():
    options = custom_modifier(lambda mu: mu**2)
    signal = sample("signal", [5], modifier("mu", "custom"))
    data, pdf = build([9], options=options, sr=[signal, sample("bkg", [3])])
    toys = cs.infer.toy_significance(data, pdf, ntoys=400)
    assert abs(toys.z - cs.significance(9, 3.0, method="reference")) < 3 * toys.z_error < 0.2


def test_a_model_changed_after_building_is_taken_as_it_is():
    data, pdf = build([9.0], sr=[signal_sample([5]), sample("bkg", [1])])
    pdf.main_model.nominal_rates = pdf.main_model.nominal_rates * 2
    assert cs.infer.discovery(data, pdf).rstar == pytest.approx(cs.significance(9, 2.0), abs=1e-6)


def test_the_model_and_data_are_left_alone():
    data, pdf = random_model(2)
    settings = [pdf.config.suggested_init(), pdf.config.suggested_bounds()]
    before = copy.deepcopy([data, pdf.spec, settings])
    backend = pyhf.get_backend()
    cs.infer.crosscheck(data, pdf, *settings, ntoys=400)
    assert [data, pdf.spec, settings] == before
    assert pyhf.get_backend() == backend


def test_a_poi_that_is_no_plain_factor_is_searched_along(caplog):
    """With destructive interference the likelihood first falls, and only then rises."""
    norm = modifier("norm", "normsys", {"hi": 1.05, "lo": 0.95})
    samples = [
        sample("bkg", [40, 28], norm),
        signal_sample([6, 9]),
        sample("interference", [-25, -20], modifier("mu", "custom")),
    ]
    data, pdf = build([60, 100], options=custom_modifier(np.sqrt), sr=samples)
    with pytest.warns(cs.ValidityWarning, match="changes its shape or its sign"):
        result = cs.infer.discovery(data, pdf, method="rstar")
    assert result.r == pytest.approx(9.83, abs=0.005)
    assert "numerical derivatives" in caplog.text


@pytest.mark.parametrize("seed", range(3))
def test_eliminating_the_local_parameters_changes_nothing(monkeypatch, seed):
    data, pdf = random_model(seed, scale=30, asymmetry=0)
    dense = cs.infer.discovery(data, pdf, method="q0")
    monkeypatch.setattr(_matrices, "MOST_DENSE_LOCALS", 0)
    sparse = cs.infer.discovery(data, pdf, method="q0")
    assert (sparse.r, sparse.rstar) == pytest.approx((dense.r, dense.rstar), abs=1e-7)
    assert sparse.warnings == dense.warnings


def test_memory_is_linear_in_the_bins():
    peaks = []
    for bins in (500, 2000):
        data, pdf = staterror_model(bins)
        tracemalloc.start()
        assert cs.infer.discovery(data, pdf).method == "rstar"
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]


def test_toys_leave_a_signal_that_is_clipped_at_zero():
    data, pdf = build(
        [11], options={"clip_sample_data": 1.0}, sr=[signal_sample([5]), sample("bkg", [3])]
    )
    toys = cs.infer.toy_significance(data, pdf, ntoys=400)
    assert abs(toys.z - cs.significance(11, 4.0, method="reference")) < 3 * toys.z_error < 0.2


def test_toys_count_both_signs_of_an_interfering_signal():
    """The rate 400 + 10 mu - 100 sqrt(mu) fits any deficit and any excess, so both tails count."""
    samples = [
        sample("bkg", [400]),
        signal_sample([10]),
        sample("i", [-100], modifier("mu", "custom")),
    ]
    toys = cs.infer.toy_significance(
        *build([470], options=custom_modifier(np.sqrt), sr=samples), ntoys=250
    )
    n = np.arange(200, 700)
    extreme = special.kl_div(n, 400) >= special.kl_div(470, 400)
    exact = stats.norm.isf(stats.poisson.pmf(n, 400)[extreme].sum())
    assert abs(toys.z - exact) < 3 * toys.z_error < 0.15
