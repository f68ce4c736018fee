"""The size of a model changes the time of a fit, and not its result."""

import numpy as np
import pytest
from helpers import build, custom_modifier, modifier, sample, signal_sample
from scipy import special

from countsig_hep.fit import best_fit, quick_fit
from countsig_hep.likelihood import Likelihood

COUNT = 40.0
BACKGROUND = 10.0
UP, DOWN = 13.0, 25.0


def one_sided(name):
    """Both variations raise the yield. From alpha = 0 the slope leads to the higher minimum."""
    shape = modifier(name, "histosys", {"hi_data": [UP], "lo_data": [DOWN]})
    return [signal_sample([1]), sample("bkg", [BACKGROUND], shape)]


def lowest_by_a_grid():
    pdf = build([COUNT], sr=one_sided("a"))[1]
    alphas = np.linspace(-3, 3, 1201)
    rates = np.array([pdf.expected_actualdata([alpha, 0.0])[0] for alpha in alphas])
    return (special.kl_div(COUNT, rates) + (alphas - 0.5) ** 2 / 2).min()


def from_the_wrong_side(pdf, counts):
    """-ln L of the toys' fit, with every auxiliary datum at 0.5 and every alpha starting at 2."""
    model = Likelihood(pdf)
    y = np.r_[counts, np.full(model.sigma.size, 0.5)][:, None]
    start = np.where(model.curved, 2.0, 0.0)[:, None]
    return quick_fit(model.for_toys, y, start, np.zeros(1)).nll[0]


@pytest.fixture(scope="module")
def lowest():
    return lowest_by_a_grid()


@pytest.mark.parametrize("bins", [1, 199, 200, 1000])
def test_the_scan_runs_with_any_number_of_bins(lowest, bins):
    pdf = build([], a=one_sided("alpha"), b=[sample("bkg", [5] * bins)])[1]
    assert from_the_wrong_side(pdf, [COUNT, *[5] * bins]) == pytest.approx(lowest, abs=1e-3)


def test_any_number_of_parameters_can_change_sides(lowest):
    channels = {f"c{i}": one_sided(f"alpha{i}") for i in range(12)}
    nll = from_the_wrong_side(build([], **channels)[1], [COUNT] * 12)
    assert nll == pytest.approx(12 * lowest, abs=2e-3)


def test_a_custom_modifier_does_not_end_the_search(lowest):
    idle = sample("other", [5], modifier("k", "custom"))
    options = custom_modifier(lambda k: k)
    pdf = build([], options=options, a=one_sided("alpha"), b=[idle])[1]
    model = Likelihood(pdf)
    y = np.array([[COUNT], [5], [0.5]])
    assert from_the_wrong_side(pdf, y[:2, 0]) == pytest.approx(lowest, abs=1e-3)
    assert best_fit(model, y, np.zeros(1)).best.nll[0] == pytest.approx(lowest, abs=1e-3)
