"""Each test fails without one part of the search."""

import numpy as np
import pytest
from helpers import CODES, atlas, build, custom_modifier, modifier, sample, signal_sample
from scipy import optimize, special

from countsig_hep.fit import FREE, Profile, best_fit, fit_pair, keep_below, local_fit, quick_fit
from countsig_hep.likelihood import Likelihood

NULL = np.zeros(1)
FLOATING = np.array([FREE])


def shape(hi, lo, name="alpha"):
    return modifier(name, "histosys", {"hi_data": hi, "lo_data": lo})


def read(data, pdf):
    model = Likelihood(pdf)
    return model, model.read_data(data)[:, None]


def point(*values):
    return np.array(values, dtype=float)[:, None]


def pyhf_nll(data, pdf, poi):
    """pyhf's -ln L at our best fit, and the least yield of a sample there."""
    theta = best_fit(*read(data, pdf), np.array([poi])).best.theta[:, 0]
    return -pdf.logpdf(theta, data)[0], pdf.main_model.expected_data(theta, True).min()


def test_a_fit_crosses_a_kink():
    samples = [signal_sample([1]), sample("bkg", [10], shape([12], [5]))]
    model, y = read(*build([4], options=CODES["code0-code1"], sr=samples))
    lowest = optimize.minimize_scalar(
        lambda a: special.kl_div(4, 10 + 5 * a) + a**2 / 2, bounds=(-1.9, 0), method="bounded"
    )
    assert local_fit(model, y, point(1, 0), NULL).nll[0] == pytest.approx(lowest.fun, abs=1e-5)


def test_a_start_with_a_negative_rate_retreats():
    samples = [signal_sample([1]), sample("bkg", [2], shape([4], [0]))]
    model, y = read(*build([0], sr=samples))
    found = quick_fit(model.for_toys, y, point(-1.001, 0), NULL)
    # The rate is 0 at alpha = -1, which costs 1 / 2.
    assert found.nll[0] == pytest.approx(0.5, abs=2e-3)


def test_a_deficit_is_not_fitted_by_a_negative_signal():
    samples = [signal_sample([5], shape([9], [1])), sample("bkg", [20])]
    model, _ = read(*build([12], sr=samples))
    # The start has a signal yield below 0, with which a positive POI fits the deficit.
    found = quick_fit(model.for_toys, point(12, -1), point(-2, 2.5), FLOATING)
    assert found.theta[:, 0] == pytest.approx([-1, -8], rel=0.1)


def test_a_free_fit_is_never_above_a_tested_one():
    samples = [signal_sample([0, 5]), sample("bkg", [10, 10], shape([13, 10], [25, 10]))]
    model, y = read(*build([40, 10], sr=samples))
    tested = local_fit(model, y, point(-2, 0), NULL)
    free = local_fit(model, y, point(2, 1), FLOATING)
    assert free.nll[0] > tested.nll[0] + 1
    keep_below(model, y, free, tested)
    assert free.nll[0] == pytest.approx(tested.nll[0], abs=1e-3)


@pytest.mark.parametrize("side", [-1, 1])
def test_of_mirrored_minima_the_hint_wins(side):
    model, y = read(*build([25], sr=[signal_sample([1]), sample("bkg", [10], shape([18], [18]))]))
    found = best_fit(model, y, NULL, hints=point(side, 0)[:, :, None]).best
    assert side * found.theta[0, 0] > 1


@pytest.mark.parametrize("count", [9, 20, 50])
def test_a_squared_poi_is_fitted_as_positive(count):
    samples = [sample("signal", [5], modifier("mu", "custom")), sample("bkg", [3])]
    model, y = read(*build([count], options=custom_modifier(lambda mu: mu**2), sr=samples))
    assert fit_pair(model, y[:, 0]).poi_hat == pytest.approx(np.sqrt((count - 3) / 5))


def test_a_signal_with_a_negative_bin_finds_a_feasible_start():
    model, y = read(*build([12, 1], sr=[signal_sample([100, -100]), sample("bkg", [10, 3])]))
    assert best_fit(model, y, FLOATING).best.theta[0, 0] == pytest.approx(0.02, rel=1e-3)


@pytest.mark.parametrize("poi", [1.5, 2.0, 3.0])
def test_a_nuisance_parameter_keeps_a_bin_with_a_negative_signal_above_zero(poi):
    """The background 1.3^alpha must reach the POI, and the empty bin then has a rate of 0."""
    norm = modifier("norm", "normsys", {"hi": 1.3, "lo": 1 / 1.3})
    model, y = read(*build([0], sr=[signal_sample([-1]), sample("bkg", [1], norm)]))
    alpha = np.log(poi) / np.log(1.3)
    assert best_fit(model, y, np.array([poi])).best.nll[0] == pytest.approx(alpha**2 / 2, abs=0.01)


def test_exact_steps_finish_a_fit_in_a_curved_valley():
    """With 0 as the signal's auxiliary count, -ln L falls to 0 as the POI grows without end."""
    samples = [
        signal_sample([4], modifier("gamma", "shapesys", [2.4])),
        sample("bkg", [0.1], modifier("b", "normsys", {"hi": 1.8, "lo": 0.5})),
    ]
    model, _ = read(*build([3], sr=samples))
    found = local_fit(model, point(3, 0, 0), model.initial(1.0), FLOATING)
    assert found.converged[0]
    assert found.nll[0] < 0.01


# The bounds below are the lowest physical minima that any search has found; pyhf vouches for ours.


def test_scattered_starts_find_a_lower_minimum():
    data, pdf = atlas("regions/3L-incSR_offWZ_highEt_b")
    assert pyhf_nll([5229, 3129, 9, *data[3:]], pdf, 0.0)[0] < 153.737 + 0.01


def test_a_profile_keeps_to_its_minimum():
    """At 65 the search alone ends in a minimum that is not physical."""
    model, y = read(*atlas("regions/2L0J-SR_SF_1J_100_120"))
    q = Profile.of(model, y[:, 0], floor=0.0).q(np.arange(40, 75, 2.5))
    assert (np.diff(q) > 0).all()


@pytest.mark.parametrize(
    ("counts", "poi", "lowest"), [((18, 38), 0.0, 113.698), ((24, 52), 13.7, 209.252)]
)
def test_extreme_variations_get_their_starts(counts, poi, lowest):
    data, pdf = atlas("staus")
    nll, least_yield = pyhf_nll([72, 27, *counts, 1184, *data[5:]], pdf, poi)
    assert nll < lowest + 0.01
    assert least_yield > -0.1
