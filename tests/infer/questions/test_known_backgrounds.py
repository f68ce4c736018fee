"""Toy limits and intervals of two bins with known backgrounds, against a sum over all outcomes."""

import numpy as np
import pytest
from enumerated import Enumerated
from helpers import build, sample, signal_sample

import countsig_hep as cs

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def both(counts, signal, background):
    model = build(counts, sr=[signal_sample(signal), sample("bkg", background)])
    return model, Enumerated(counts, signal, background, top=10)


def assert_close(found, errors, wanted, exact):
    assert np.all(np.abs(np.array(found) - wanted) <= 3 * np.array(errors) + 2 * exact.poi[1])


@pytest.mark.parametrize(
    "case",
    [
        ([3, 0], [2, -0.5], [3, 1]),
        ([2, 0], [1, -0.5], [3, 1]),
        ([20, 1], [1, -1], [20, 3]),
        ([3, 0], [1, -1], [3, 0.5]),
        ([2, 0], [1, 2], [3, 0.5]),
    ],
)
def test_limits_up_to_the_signal_that_empties_a_bin(case):
    model, exact = both(*case)
    limit = cs.infer.upper_limit(*model)
    errors = [limit.observed_error, *limit.expected_error]
    assert_close([limit.observed, *limit.expected], errors, exact.limits(), exact)


@pytest.mark.parametrize("cl", [0.6827, 0.95])
@pytest.mark.parametrize(
    "case",
    [
        ([6, 0], [2, -0.5], [3, 1]),
        ([3, 0], [2, -0.5], [3, 1]),
        ([20, 1], [1, -1], [20, 3]),
        ([7, 2], [1, -1], [5, 4]),
    ],
)
def test_intervals_up_to_the_signal_that_empties_a_bin(case, cl):
    model, exact = both(*case)
    found = cs.infer.interval(*model, cl=cl)
    errors = [found.low_error, found.high_error]
    assert_close([found.low, found.high], errors, exact.interval(cl), exact)


@pytest.mark.parametrize(
    ("count", "background", "low", "high"), [(5, 10_000, 2.75, 7.81), (2, 1000, 0.74, 4.25)]
)
def test_a_signal_that_takes_nearly_all_of_a_large_background(count, background, low, high):
    """The events that are left have Feldman and Cousins's interval for no background."""
    found = cs.infer.interval(
        *build([count], sr=[signal_sample([-1]), sample("bkg", [background])]), seed=1
    )
    assert [background - found.high, background - found.low] == pytest.approx([low, high], abs=0.1)


def test_a_rare_outcome_keeps_its_own_weight():
    """With this seed the preselection alone fits no toy with one event in each bin."""
    model, exact = both([0, 0], [1, -0.01], [0.01, 0.03])
    limit = cs.infer.upper_limit(*model, seed=1)
    assert_close(limit.expected[0], limit.expected_error[0], exact.limits()[1], exact)
