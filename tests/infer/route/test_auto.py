"""A counting experiment has one answer, whether it is given as numbers or as a model."""

import pytest
from helpers import small_model

import countsig_hep as cs

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
COUNTS = [(9, 2, 1.0), (2, 1, 0.5), (0, 3, 2.0), (4, 0, 3.0), (260, 400, 2.0)]


def model_of(n, m, tau):
    """With a signal of one event, so that the POI counts events."""
    workspace = cs.onoff_workspace(1.0, max(m, 1) / tau, tau=tau, n=n, m=m)
    model = workspace.model()
    return workspace.data(model), model


def test_the_default_z_is_the_sum_and_still_shows_both_roots():
    result = cs.infer.discovery(*small_model("onoff"))
    assert result.method == "reference"
    assert (result.z, result.r, result.rstar) == pytest.approx((2.043, 2.195, 2.135), abs=5e-4)
    assert cs.significance(9, m=2, tau=1.0) == pytest.approx(result.rstar)


def test_the_cross_check_says_to_quote_the_default():
    result = cs.infer.crosscheck(*small_model("onoff"), progress=False)
    assert result.default_method == "reference"
    assert result.default.observed == pytest.approx(2.043, abs=5e-4)
    assert "Quote" in result.verdict
    assert "2.04" in result.verdict


@pytest.mark.parametrize(("n", "m", "tau"), COUNTS)
def test_auto_means_one_thing(n, m, tau):
    count = {"m": m, "tau": tau, "method": "auto"}
    pair = model_of(n, m, tau)
    assert cs.infer.discovery(*pair).z == pytest.approx(cs.significance(n, **count), abs=1e-6)
    assert cs.infer.upper_limit(*pair).observed == pytest.approx(cs.upper_limit(n, **count), 1e-4)
    interval = cs.infer.interval(*pair)
    assert (interval.low, interval.high) == pytest.approx(cs.interval(n, **count), abs=2e-3)


def test_there_is_one_two_sided_rstar():
    interval = cs.infer.interval(*model_of(2, 1, 0.5), method="rstar")
    _, high = cs.interval(2, m=1, tau=0.5, method="rstar")
    assert interval.high == pytest.approx(high, rel=1e-3)
    assert high == pytest.approx(3.27, abs=0.01)
