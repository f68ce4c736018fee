"""A model in blocks is the same model."""

from unittest import mock

import numpy as np
import pyhf
import pytest
from helpers import CODES, build, in_blocks, modifier, random_model, sample, signal_sample

import countsig_hep as cs
from countsig_hep.fit import FREE, quick_fit
from countsig_hep.fit._other_minima import _products
from countsig_hep.fit._steps import Slopes, exact_step, structured_step
from countsig_hep.likelihood import AnalyticRates, Buffers, Factor, Likelihood, as_dense
from countsig_hep.likelihood._blocks import BlockRates

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def combination(seed, channels=3, bins=3, **options):
    """Parameters of every type and level, with several to a bin, and a channel that has none."""
    rng = np.random.default_rng(seed)

    def shape(name, nominal, where=slice(None), even=0.05):
        odd = np.zeros(bins)
        odd[where] = rng.normal(0, 0.1, bins)[where]
        lopsided = even * rng.normal() * (odd != 0)
        sides = {
            "hi_data": nominal * (1 + odd + lopsided),
            "lo_data": nominal * (1 - odd + lopsided),
        }
        return modifier(name, "histosys", {key: side.tolist() for key, side in sides.items()})

    def norm(name):
        return modifier(name, "normsys", {"hi": rng.uniform(1, 1.2), "lo": rng.uniform(0.8, 1)})

    built = {"quiet": [sample("top", [7.0])]}
    for c in range(channels):
        top, fakes, signal = rng.uniform(5, 30, (3, bins))
        on_top = [shape("jes", top), norm("jes"), norm(f"xs{c}"), shape(f"own{c}", top)]
        on_top += [shape(f"mc{c}_{i}", top, i, even=0) for i in range(bins)]
        on_top += [modifier(f"stat{c}", "staterror", (0.05 * top).tolist())]
        on_fakes = [shape(f"pair{c // 2}", fakes), shape(f"bent{c}", fakes, 0)]
        on_fakes += [shape(f"mc{c}_0", fakes, 0, even=0), shape(f"fake_mc{c}", fakes, 0, even=0)]
        on_fakes += [modifier(f"k{c}", "normfactor")] * (c == 1)
        on_fakes += [modifier(f"g{c}", "shapesys", (0.1 * fakes).tolist())]
        samples = [sample("top", top, *on_top), sample("fakes", fakes, *on_fakes)]
        built[f"c{c}"] = [*samples, signal_sample(signal / 4, norm("jes"))] if c else samples
    _, model = build([], options=options, **built)
    counts = rng.poisson(model.expected_actualdata(model.config.suggested_init()))
    return [*counts.astype(float), *model.config.auxdata], model


CASES = {
    **{f"combination {name}": (combination, 0, options) for name, options in CODES.items()},
    **{f"random {seed}": (random_model, seed, {}) for seed in range(3)},
}


@pytest.mark.parametrize("gain", [0.0, 1e9])
@pytest.mark.parametrize("case", CASES)
def test_derivatives_steps_and_scans_are_those_of_the_dense_model(case, gain):
    make, seed, options = CASES[case]
    data, pdf = make(seed, **options)
    whole = Likelihood(pdf)
    with in_blocks(gain):
        cut = Likelihood(pdf)
    assert isinstance(whole.rates, AnalyticRates)
    if not isinstance(cut.rates, BlockRates):
        assert gain and (make is random_model or "code2" in case)
        return
    for name in ("acting", "live", "signal_bins", "extreme", "unconstrained"):
        assert np.array_equal(getattr(whole, name), getattr(cut, name))

    rng = np.random.default_rng(0)
    size = whole.width.size
    spread = np.where(whole.curved, 0.8, 0.05)[:, None]
    theta = whole.pars.clip(whole.pars.init[:, None] + spread * rng.normal(size=(size, 2)))
    y = np.repeat(whole.read_data(data)[:, None], 2, axis=1)
    weights, step = rng.normal(size=(whole.bins, 2)), rng.normal(size=(size, 2))
    free = whole.pars.free[:, None] & (rng.random((size, 2)) < 0.8)
    scanned = np.flatnonzero(cut.interpolated)

    def everything(model):
        point = model.rates.expand(theta)
        first, second = (x[: model.counts] for x in model.slopes(y, model.means(theta)))
        yield from (point.rate, point.forward(step), point.backward(weights))
        yield from (point.slope(model.pars.poi), point.column(scanned[0]))
        yield point.rows(np.array([2, 0]), 1)
        yield as_dense(point.hessian(weights[:, 0], 1))
        yield as_dense(point.gram(weights[:, 0], 0, 1))
        yield as_dense(model.rates.single_moves(theta[:, :1], scanned, np.ones(scanned.size)))
        yield model.rates.cancellation(3 * theta)
        yield structured_step(model, point, Slopes(step, first, second, free), Buffers())
        with mock.patch("countsig_hep.fit._steps.MOST_DENSE_LOCALS", 0 if model is cut else 300):
            yield exact_step(model, point, Slopes(step, first, second, free), Buffers())
        yield np.array(_products(model, point, y[: model.bins], theta, np.c_[scanned, scanned]))

    for dense, in_parts in zip(everything(whole), everything(cut), strict=True):
        assert in_parts == pytest.approx(dense, rel=1e-6, abs=1e-8 * np.abs(dense).max())


def test_a_sparse_factor_solves_in_the_original_order():
    with in_blocks():
        model = Likelihood(combination(1)[1])
    point = model.rates.expand(model.initial([1.0]))
    matrix = model.gram(point, np.ones(model.source.size), 0, 0)
    right = np.random.default_rng(0).normal(size=(matrix.shape[0], 2))
    factor = Factor(matrix)
    assert factor.solve(right) == pytest.approx(np.linalg.solve(matrix.toarray(), right))
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])


def test_results_are_those_of_the_dense_model():
    data, pdf = combination(2)

    def results():
        z = cs.infer.discovery(data, pdf, method="rstar")
        limit = cs.infer.upper_limit(data, pdf, method="asymptotic")
        toys = cs.infer.discovery(data, pdf, method="toys", ntoys=128)
        return [z.r, z.rstar, limit.observed, *limit.expected], toys

    exact, toys = results()
    with in_blocks():
        exact_in_blocks, toys_in_blocks = results()
    assert exact_in_blocks == pytest.approx(exact, rel=2e-6)
    assert toys_in_blocks.z_signed == pytest.approx(toys.z_signed, abs=toys.z_error)


def test_a_variation_that_changes_no_yield_follows_its_constraint():
    idle = modifier("idle", "histosys", {"hi_data": [20.0], "lo_data": [20.0]})
    channels = {name: [sample("top", [20.0], idle), signal_sample([5.0])] for name in "ab"}
    _, pdf = build([], **channels)
    with in_blocks():
        model = Likelihood(pdf)
    assert isinstance(model.rates, BlockRates)
    y = model.read_data([25.0, 25.0, 1.5])[:, None]
    fit = quick_fit(model, y, model.initial(1.0), np.array([FREE]))
    assert fit.theta[pdf.config.par_slice("idle"), 0] == pytest.approx([1.5], abs=1e-3)


@pytest.mark.parametrize("gain", [0.0, 1e9])
def test_the_poi_may_be_the_factor_of_one_bin(gain):
    channels = {name: [sample("top", [20.0], modifier(name, "staterror", [4.0]))] for name in "abc"}
    listed = [{"name": name, "samples": samples} for name, samples in channels.items()]
    pdf = pyhf.Model({"channels": listed}, poi_name="b")
    data = [20.0, 30.0, 20.0, *pdf.config.auxdata]
    with in_blocks(gain):
        model = Likelihood(pdf)
    y = model.read_data(data)[:, None]
    fit = quick_fit(model, y, model.initial(1.0), np.array([FREE]))
    assert fit.theta[:, 0] == pytest.approx(pyhf.infer.mle.fit(data, pdf), abs=2e-3)


def test_only_a_large_and_sparse_model_is_cut():
    def rates(channels):
        shape = {"hi_data": [11] * 10, "lo_data": [9.5] * 10}
        built = []
        for c in range(channels):
            own = [modifier(f"v{c}_{i}", "histosys", shape) for i in range(12)]
            samples = [signal_sample([1] * 10), sample("bkg", [10] * 10, *own)]
            built.append({"name": f"c{c}", "samples": samples})
        return Likelihood(pyhf.Model({"channels": built}, poi_name="mu", validate=False)).rates

    assert isinstance(rates(3), AnalyticRates)
    assert [block.own.size for block in rates(10).blocks] == [12] * 10


def test_too_large_a_dense_part_is_refused(monkeypatch):
    monkeypatch.setattr("countsig_hep.likelihood._rates._MOST_DENSE", 8)
    _, pdf = combination(0)
    with pytest.raises(cs.InputError, match="must all be fitted together"):
        Likelihood(pdf)
    with in_blocks():
        assert Likelihood(pdf).width.size > 8
