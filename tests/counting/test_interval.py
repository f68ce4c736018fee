"""Unified intervals of counting experiments, against sums and formulae written out here."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import histogram, reference
from scipy import optimize, special, stats

from countsig_hep import InputError, ValidityWarning
from countsig_hep.cli import main
from countsig_hep.core import DEFAULT_LEVEL
from countsig_hep.counting import interval, summed_two_sided
from countsig_hep.studies import observe


def log_likelihood(s, n, m, tau):
    """With the background profiled, by the plain root of its quadratic."""
    linear = n + m - (1 + tau) * s
    b = (linear + np.sqrt(linear**2 + 4 * (1 + tau) * m * s)) / (2 * (1 + tau))
    return special.xlogy(n, s + b) - s - b + special.xlogy(m, tau * b) - tau * b, b


def plain_p(s, n, m, tau, most=70):
    """A sum over every (n, m) of a square."""

    def t(n, m):
        best = np.maximum(n - m / tau, 0)
        return 2 * (log_likelihood(best, n, m, tau)[0] - log_likelihood(s, n, m, tau)[0])

    on, off = np.arange(most)[:, None], np.arange(most)
    b = log_likelihood(s, n, m, tau)[1]
    mass = stats.poisson.pmf(on, s + b) * stats.poisson.pmf(off, tau * b)
    return mass[t(on, off) >= t(n, m) - 1e-9].sum()


def plain_known_p(s, n, b):
    counts = np.arange(90)[:, None]
    log_mass = special.xlogy(counts, s + b) - s - b - special.gammaln(counts + 1)
    ratio = log_mass - stats.poisson.logpmf(counts, counts.clip(b))
    return (np.exp(log_mass) * (ratio <= ratio[n] + 1e-10)).sum(axis=0)


def gaussian_interval(x, cl):
    """The unified interval for the mean, at least 0, of a unit Gaussian that was measured as x."""
    mean = np.arange(0.001, x + 5, 0.001)
    t = (x - mean) ** 2 - min(x, 0) ** 2
    below = np.where(t > mean**2, (t + mean**2) / (2 * mean), np.sqrt(t))
    return mean[special.ndtr(-np.sqrt(t)) + special.ndtr(-below) > 1 - cl][[0, -1]]


@pytest.mark.parametrize("case", reference("intervals")["counting"], ids=str)
def test_the_reference_intervals(case):
    arguments = {name: value for name, value in case.items() if name != "interval"}
    # The reference scanned s in steps of 0.004.
    assert interval(**arguments) == pytest.approx(case["interval"], abs=0.0041)


@pytest.mark.parametrize(
    ("n", "m", "tau"), [(9, 2, 1), (0, 5, 2), (3, 10, 2), (5, 0, 4), (0, 0, 1)]
)
def test_the_summed_p_value(n, m, tau):
    s = np.array([0.0, 0.3, 2.0, 7.0, 15.0])
    found = summed_two_sided(s, np.array(float(n)), np.array(m / tau), np.array(float(tau)))
    assert np.exp(found) == pytest.approx([plain_p(x, n, m, tau) for x in s], rel=1e-7)


def test_gaps_are_spanned_with_a_known_background():
    s, gaps = np.arange(0, 16, 0.004), 0
    for n, b in [(n, b) for n in (0, 1, 4) for b in (0.0, 2.4, 3.5, 5.0, 9.0)]:
        accepted = np.flatnonzero(plain_known_p(s, n, b) > 0.1)
        gaps += np.any(np.diff(accepted) > 1)
        assert interval(n, b, cl=0.9) == pytest.approx(s[accepted[[0, -1]]], abs=0.0041)
    assert gaps >= 2


@pytest.mark.parametrize("seed", range(6))
def test_the_ends_are_the_outermost_accepted_signals(seed):
    rng = np.random.default_rng(seed)
    n, m, tau = rng.integers(0, 10), rng.integers(0, 10), rng.uniform(0.7, 4)
    cl = (0.6827, 0.95)[seed % 2]
    low, high = interval(n, m=m, tau=tau, cl=cl)
    assert min(plain_p(s, n, m, tau) for s in (low, high)) > 1 - cl
    steps = np.r_[1e-4, np.arange(0.01, 1, 0.01)]
    outside = np.r_[high + steps, low - steps[steps <= low]]
    assert max(plain_p(s, n, m, tau) for s in outside) <= 1 - cl


def test_a_known_background_is_covered():
    counts = np.arange(60)
    low, high = interval(counts, 3.2, cl=0.9)
    s = np.linspace(0, 20, 401)[:, None]
    assert (stats.poisson.pmf(counts, s + 3.2) * ((low <= s) & (s <= high))).sum(axis=1).min() > 0.9


def test_the_asymptotic_interval():
    def excess(s):
        return 2 * (log_likelihood(35, 40, 10, 2)[0] - log_likelihood(s, 40, 10, 2)[0]) - 1

    wilks = optimize.brentq(excess, 1, 35), optimize.brentq(excess, 35, 99)
    for method in ("asymptotic", "q0"):
        found = interval(40, m=10, tau=2, cl=special.erf(0.5**0.5), method=method)
        assert found == pytest.approx(wilks, abs=1e-4)


@pytest.mark.parametrize("method", ["reference", "rstar", "asymptotic"])
def test_large_counts_give_the_interval_of_a_gaussian(method):
    measured = np.array([-1, 0, 1.5, 3])
    ends = interval(1e8 + 1e4 * measured, 1e8, cl=0.9, method=method)
    expected = np.transpose([gaussian_interval(x, 0.9) for x in measured])
    assert np.array(ends) / 1e4 == pytest.approx(expected, abs=0.002)


def test_rstar_is_nearer_to_the_sum_than_first_order():
    summed, rstar, first = (
        np.array(interval([25, 40], m=[30, 8], tau=[5, 0.5], cl=0.95, method=method))
        for method in ("reference", "rstar", "asymptotic")
    )
    assert np.all(np.abs(rstar - summed) < np.abs(first - summed))


def test_rstar_warns_where_it_is_far_from_the_sum():
    with pytest.warns(ValidityWarning, match="1 of 2 points, such as n = 0") as caught:
        rstar = np.array(interval([0, 25], m=[5, 30], tau=[2, 5], method="rstar"))
    assert caught[0].message.codes == ("rstar_unreliable",)
    auto = np.array(interval([0, 25], m=[5, 30], tau=[2, 5], method="auto"))
    summed = np.array(interval([0, 25], m=[5, 30], tau=[2, 5], method="reference"))
    assert np.array_equal(auto, summed)
    assert rstar[:, 1] == pytest.approx(summed[:, 1], rel=0.03)


def test_counts_too_large_to_sum_get_rstar():
    sigma = np.sqrt(1.01e6 + 1e6)
    assert interval(1.01e6, m=1e6, tau=1) == pytest.approx((1e4 - sigma, 1e4 + sigma), abs=1)
    with pytest.warns(ValidityWarning, match="misses an end of the interval"):
        interval(0, b=0.5, sigma_b=1e-4)


def test_arguments_broadcast():
    low, high = interval([[0], [7]], b=[0.5, 2.0, 4.0], sigma_b=[0, 1, 1])
    assert low.shape == high.shape == (2, 3)
    assert (low[1, 0], high[1, 0]) == interval(7, 0.5)
    assert (low[1, 2], high[1, 2]) == interval(7, m=16, tau=4)
    assert interval(histogram([0, 7]), 0.5)[1] == pytest.approx(high[:, 0])
    assert interval([], 1.0)[0].shape == (0,)
    assert type(interval(1, 0)[0]) is float


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"b": 1, "cl": 90}, "cl must lie between 0 and 1"),
        ({"b": 1, "cl": 0}, "cl must lie between 0 and 1"),
        ({"b": -1}, "b must be finite and non-negative"),
        ({}, "background is missing"),
        ({"b": 1, "m": 2}, "not both"),
        ({"b": 0, "sigma_b": 1}, "tau = b / sigma_b"),
        ({"b": [1, 2, 3]}, "do not broadcast"),
        ({"b": 1, "method": "toys"}, "method must be one of"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(InputError, match=cause):
        interval([3, 4], **arguments)


def test_the_command_shows_the_interval():
    words = ["significance", "--n", "9", "--m", "2", "--tau", "1"]
    assert "68.27% CL interval on s\nreference  3.59" in CliRunner().invoke(main, words).stdout
    found = json.loads(CliRunner().invoke(main, [*words, "--json"]).stdout)["interval"]
    expected = {"low": 3.6, "high": 10.716, "cl": 0.6827, "method": "reference"}
    assert found == pytest.approx(expected, abs=0.0041)


def test_cl_is_the_intervals_or_the_limits():
    found = observe(6, 3, None, None, None, "discovery", 0.05, None, cl=0.9).interval
    assert (found.low, found.high, found.cl) == pytest.approx((0.152, 8.468, 0.9), abs=0.0041)
    excluded = observe(0, 3, None, None, None, "exclusion", DEFAULT_LEVEL, None, cl=0.9)
    assert excluded.limit["reference"] == pytest.approx(np.log(10))
    assert excluded.interval is None
