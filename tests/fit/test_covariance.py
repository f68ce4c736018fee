"""The covariance of small and of large models, against the inverse of a Hessian written out."""

import pickle
import tracemalloc

import numpy as np
import pytest
from helpers import build, modifier, sample, signal_sample

from countsig_hep.fit import _covariance, covariance
from countsig_hep.likelihood import Likelihood

MC_ERROR = 0.1
# With the second, the model's matrices are sparse.
SIZES = [5, 400]


def spectrum(bins, factors=("k",), **channels):
    """A rising signal, over a background with free `factors` and MC errors; and the two yields."""
    s = np.linspace(0.1, 3, bins)
    b = np.linspace(30, 5, bins)
    scales = [modifier(name, "normfactor") for name in factors]
    background = sample("bkg", b, modifier("mc", "staterror", (MC_ERROR * b).tolist()), *scales)
    counts = [1] * (bins + len(channels))
    _, pdf = build(counts, sr=[signal_sample(s), background], **channels)
    return Likelihood(pdf), s, b


def expected_covariance(s, b):
    """In mu, k and each bin's mc, on the nominal Asimov data."""
    jacobian = np.column_stack([s, b, np.diag(b)])
    constraints = np.diag(np.r_[0, 0, np.full(b.size, MC_ERROR**-2)])
    return np.linalg.inv(jacobian.T @ (jacobian / (s + b)[:, None]) + constraints)


def places(model, bins):
    return np.array([model.pars.names.index(x) for x in ("mu", "k", *mc_names(bins))])


def mc_names(bins):
    return [f"mc[{i}]" for i in range(bins)]


@pytest.mark.parametrize("from_hessian", [True, False])
@pytest.mark.parametrize("bins", SIZES)
def test_the_matrix_its_columns_and_the_errors(bins, from_hessian, monkeypatch):
    if not from_hessian:
        monkeypatch.setattr(_covariance, "_inverse", lambda *_: None)
    model, s, b = spectrum(bins)
    found = covariance(model, model.asimov(1.0), model.initial(1.0))
    order = places(model, bins)
    expected = expected_covariance(s, b)
    np.testing.assert_allclose(found.matrix()[np.ix_(order, order)], expected, atol=1e-12)
    np.testing.assert_allclose(found.columns(order[[3, 0]])[order], expected[:, [3, 0]], atol=1e-12)
    np.testing.assert_allclose(found.errors[order], expected.diagonal() ** 0.5)
    assert found.from_hessian == from_hessian
    assert not found.undetermined.any()


@pytest.mark.parametrize("bins", SIZES)
def test_a_flat_direction_changes_no_other_error(bins):
    model, s, b = spectrum(bins, factors=("k", "j"))
    found = covariance(model, model.asimov(1.0), model.initial(1.0))
    assert sorted(model.pars.named(found.undetermined)) == ["j", "k"]
    expected = expected_covariance(s, b).diagonal() ** 0.5
    expected[1] = np.nan
    np.testing.assert_allclose(found.errors[places(model, bins)], expected)


@pytest.mark.parametrize("bins", SIZES)
def test_a_held_parameter_does_not_float(bins):
    model, s, b = spectrum(bins, factors=("k", "j"))
    held = np.array(model.pars.names) == "j"
    found = covariance(model, model.asimov(1.0), model.initial(1.0), held)
    assert model.pars.named(found.undetermined) == ["j"]
    assert not found.matrix()[held].any()
    expected = expected_covariance(s, b).diagonal() ** 0.5
    np.testing.assert_allclose(found.errors[places(model, bins)], expected)


@pytest.mark.parametrize("bins", SIZES)
def test_a_parameter_on_its_bound_is_correlated_with_no_other(bins):
    """In the empty control region -2 ln L is 2 * 4 * edge, which is 1 at an eighth."""
    model, s, b = spectrum(bins, cr=[sample("other", [4], modifier("edge", "normfactor"))])
    edge = model.pars.names.index("edge")
    theta = model.initial(1.0)
    theta[edge] = 0.0
    y = model.tidy(model.means(theta)[:, 0], "count")
    found = covariance(model, y, theta)
    assert found.errors[edge] == pytest.approx(1 / 8)
    assert np.flatnonzero(found.matrix()[edge]).tolist() == [edge]
    expected = expected_covariance(s, b).diagonal() ** 0.5
    np.testing.assert_allclose(found.errors[places(model, bins)], expected)


@pytest.mark.parametrize("bins", SIZES)
def test_a_worker_gets_the_same_covariance(bins):
    model, *_ = spectrum(bins)
    found = covariance(model, model.asimov(1.0), model.initial(1.0))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).matrix(), found.matrix())


def test_the_errors_of_a_large_model_need_no_dense_matrix():
    bins = 1500
    model, *_ = spectrum(bins, factors=("k", "j"))
    tracemalloc.start()
    try:
        errors = covariance(model, model.asimov(1.0), model.initial(1.0)).errors
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert np.count_nonzero(errors > 0) == bins + 1
    assert peak < 8 * bins**2 / 2
