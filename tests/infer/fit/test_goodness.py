"""The goodness of fit against sums over all outcomes, and against fitting every toy."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from helpers import build, modifier, random_model, sample, signal_sample
from scipy import special, stats

import countsig_hep as cs
from countsig_hep.infer._fit import goodness

KNOWN = [3, 1.5, 0.8, 0.4, 0.2, 0.1, 0.05, 0.02]


def background_only(counts, background, *modifiers, **options):
    samples = [signal_sample(np.ones(len(counts))), sample("top", background, *modifiers)]
    return cs.infer.fit(*build(counts, sr=samples), poi=0.0, **options).goodness_of_fit


def test_few_events_on_known_backgrounds():
    found = background_only([2, 1, 0, 0, 1, 0, 1, 1], KNOWN)
    assert (found.ndof, found.method) == (8, "toys")
    assert found.p_asymptotic == pytest.approx(0.064, abs=0.001)
    assert found.p == pytest.approx(0.0135, rel=0.1)
    assert found.p_error < 0.036 * found.p


@pytest.mark.parametrize("counts", [[1, 2, 3], [0, 2, 4], [0, 0, 3], [3, 2, 1]])
def test_a_fitted_normalisation_against_the_sum_with_its_ties(counts):
    shares = np.array([3, 2, 1]) / 6
    outcomes = np.array([counts, *itertools.product(range(22), repeat=3)])
    fitted = outcomes.sum(axis=1, keepdims=True) * shares
    t = 2 * special.rel_entr(outcomes, fitted).sum(axis=1)
    chance = stats.poisson.pmf(outcomes[1:], fitted[0]).prod(axis=1)
    found = background_only(counts, 6 * shares, modifier("k", "normfactor"))
    assert (found.statistic, found.ndof) == (pytest.approx(t[0], abs=1e-7), 2)
    assert found.p == pytest.approx(chance[t[1:] > t[0] - 1e-9].sum(), rel=0.1)


def test_a_tiny_p_is_a_bound():
    found = background_only([2, 1, 0, 0, 1, 0, 5, 4], KNOWN)
    assert found.p_is_bound
    assert math.isinf(found.p_error)
    assert 1e-5 < found.p < 0.001
    assert f"< {found.p:.2g}" in str(found)


def test_many_events_need_no_toys():
    found = background_only([520, 280, 190], [500, 300, 200])
    assert (found.method, found.p, found.p_error) == ("asymptotic", found.p_asymptotic, None)
    by_toys = background_only([520, 280, 190], [500, 300, 200], method="toys")
    assert by_toys.p == pytest.approx(found.p, abs=3 * by_toys.p_error)


def test_a_bin_that_nothing_can_fill_is_no_degree_of_freedom():
    samples = [signal_sample([1.0, 0.0, 0.0]), sample("top", [3.0, 2.0, 0.0])]
    assert cs.infer.fit(*build([5, 1, 0], sr=samples)).goodness_of_fit.ndof == 1


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_spares_only_toys_outside_the_tail(seed):
    data, model = random_model(seed, scale=3.0)
    with ThreadPoolExecutor(2) as pool:
        bounded = cs.infer.fit(data, model, ntoys=400, executor=pool).goodness_of_fit
    with mock.patch.object(goodness._Judge, "_not_ruled_out", lambda _, y: y):
        all_fitted = cs.infer.fit(data, model, ntoys=400).goodness_of_fit
    assert (bounded.ntoys, bounded.seed) == (400, 0)
    assert bounded.p == pytest.approx(all_fitted.p, abs=1.1 / 400)


def test_a_bin_that_only_the_signal_fills_does_not_count_without_it():
    found = background_only([3, 0], [2.0, 0.0], modifier("k", "normfactor"))
    assert (found.ndof, found.p) == (0, None)


MANY = np.array([1000.0, 800, 600, 500, 400])


def test_a_factor_on_its_bound_needs_toys():
    extra = sample("extra", [0, 0, 10, 50, 100], modifier("k", "normfactor"))
    samples = [signal_sample(np.ones(5)), sample("top", MANY), extra]
    data, model = build([1050, 760, 630, 470, 360], sr=samples)
    found = cs.infer.fit(data, model, poi=0.0).goodness_of_fit
    # Half of the toys stop at the bound, and so have one more degree of freedom.
    assert found.p == pytest.approx(stats.chi2.sf(found.statistic, [4, 5]).mean(), rel=0.1)
    assert found.p_asymptotic < 0.8 * found.p


@pytest.mark.parametrize(("down", "method"), [(-1, "asymptotic"), (1, "toys")])
def test_a_one_sided_variation_needs_toys(down, method):
    shift = MANY * [0.08, 0, -0.05, 0, 0]
    sides = {"hi_data": list(MANY + shift), "lo_data": list(MANY + down * shift)}
    variations = (
        modifier("jes", "histosys", sides),
        modifier("n", "normsys", {"hi": 1.1, "lo": 0.9}),
    )
    assert background_only([1060, 780, 590, 480, 410], MANY, *variations).method == method
