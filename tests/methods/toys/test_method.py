"""The two methods by toys, driven directly."""

from contextlib import closing

import numpy as np
import pytest
from helpers import build, load, sample, signal_sample, small_spec
from scipy import stats

from countsig_hep.fit import Profile, fit_pair
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import PrecisionTarget, Side, Threshold, error_of
from countsig_hep.methods.toys import LargestExcessToys, Toys, toy_settings
from countsig_hep.methods.toys._proposal import Proposal
from countsig_hep.methods.toys._statistic import Statistic, Task

ZERO = np.zeros(1)


def discovery_pair(signal):
    """Two bins with a known background, and an excess in the first."""
    data, pdf = build([125, 100], sr=[signal_sample(signal), sample("bkg", [100, 100])])
    model = Likelihood(pdf)
    return fit_pair(model, model.read_data(data))


def settings(ntoys=None):
    return toy_settings(ntoys, target_error=None, seed=1, executor=None, progress=False)


def refined_tail(method, allowed):
    while True:
        tail = method.tail(ZERO, method.observed(ZERO), Side.ABOVE)
        error = error_of(tail.influence(0))
        if not method.refine([PrecisionTarget(error, allowed, [tail])]):
            return tail.z[0], error


def test_the_toys_of_all_samples_are_counted():
    with closing(Toys(Profile(discovery_pair([10, 0])), settings(ntoys=300))) as toys:
        assert toys.ntoys == 0
        refined_tail(toys, allowed=0.1)
        assert toys.ntoys == 300
        other_sample = toys.sample(1.0)
        assert toys.ntoys == 300 + other_sample.size > 300


def test_the_largest_excess_of_two_independent_bins():
    pairs = [discovery_pair([10, 0]), discovery_pair([0, 10])]
    with closing(LargestExcessToys(pairs, "toys", settings())) as toys:
        z, error = refined_tail(toys, allowed=0.01)
    neither_reaches_125 = stats.poisson.cdf(124, 100) ** 2
    assert error <= 0.01
    assert z == pytest.approx(stats.norm.ppf(neither_reaches_125), abs=3 * error)


def test_the_largest_excess_has_only_its_observed_tail():
    pairs = [discovery_pair([10, 0]), discovery_pair([0, 10])]
    with closing(LargestExcessToys(pairs, "toys", settings())) as toys:
        with pytest.raises(NotImplementedError, match="no quantiles"):
            toys.quantile(ZERO, ZERO)
        with pytest.raises(NotImplementedError, match="above the observed r"):
            toys.tail(ZERO, Threshold(ZERO, np.array([4.0])), Side.ABOVE)


def test_each_distinct_outcome_is_fitted_once_in_a_round(monkeypatch):
    batches = []
    fit = Statistic.__call__

    def recorded(statistic, task):
        batches.append(task.y)
        return fit(statistic, task)

    monkeypatch.setattr(Statistic, "__call__", recorded)
    data, pdf = build([6], sr=[signal_sample([3]), sample("bkg", [2])])
    model = Likelihood(pdf)
    with closing(Toys(Profile(fit_pair(model, model.read_data(data))), settings(2000))) as toys:
        z, error = refined_tail(toys, allowed=0.1)
    assert toys.ntoys == 2000
    assert all(np.unique(y).size == y.size for y in batches)
    assert z == pytest.approx(stats.norm.isf(stats.poisson.sf(5, 2)), abs=4 * error)


@pytest.mark.parametrize("floor", [0.0, -np.inf])
def test_a_toy_keeps_its_free_fit_for_another_tested_value(floor):
    data, pdf = load(small_spec("mixed_modifiers"))
    model = Likelihood(pdf)
    profile = Profile.of(model, model.read_data(data), floor)
    statistic = Statistic(model, floor, profile.null.free.theta)
    means = model.means(profile.null.tested.theta)
    y = Proposal(means, means, model.sigma).draw(np.random.default_rng(0), 60)
    thorough = np.arange(60) < 5

    def fits_at(poi, free=None):
        tested = np.array([poi])
        return statistic(Task(y, tested, profile.fits(tested).theta, thorough, free))

    anew = fits_at(0.3)
    assert (anew.r > 0).any() and (anew.r < 0).any()
    assert fits_at(0.3, fits_at(2.0).free).r == pytest.approx(anew.r, abs=2e-3)
