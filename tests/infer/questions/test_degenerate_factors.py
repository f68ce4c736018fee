"""Factors that the data cannot tell from the POI, with bounds and without."""

import json
from pathlib import Path

import pyhf
import pytest
from scipy import optimize, stats

import countsig_hep as cs

MODELS = Path(__file__).parents[2] / "data" / "faults" / "models"

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def data_and_model(workspace):
    model = workspace.model()
    return workspace.data(model), model


def card(name, tmp_path=None, more=""):
    path = MODELS / name
    if more:
        text = path.read_text().rstrip()
        path = tmp_path / name
        path.write_text(f"{text}{more}\n")
    return data_and_model(cs.read_datacard(path))


def workspace(name):
    return data_and_model(cs.read_workspace(MODELS / name))


def test_the_interval_beside_a_flat_direction():
    found = cs.infer.interval(*card("flat_direction.txt"))
    assert [found.low, found.high] == pytest.approx([1.19, 2.45], abs=0.03)


def test_the_limit_beside_a_flat_direction():
    """CLs is a ratio of Poisson sums, with the background of each fit on one of its bounds."""

    def cls(mu):
        return stats.poisson.cdf(30, 10 * mu + 12 / 1.2) / stats.poisson.cdf(30, 12 * 1.2)

    limit = optimize.brentq(lambda mu: cls(mu) - 0.05, 1, 10)
    found = cs.infer.upper_limit(*card("flat_direction.txt"))
    assert found.observed == pytest.approx(limit, rel=0.015)


def test_only_a_test_without_power_is_said_to_have_no_sensitivity():
    bounded = cs.infer.discovery(*card("flat_direction.txt"))
    assert "poi_degenerate" in bounded.warning_codes
    assert "no sensitivity" not in " ".join(bounded.warnings)
    assert "no sensitivity" in " ".join(cs.infer.discovery(*card("free_background.txt")).warnings)


def test_the_impact_of_a_flat_direction_spans_its_bounds(tmp_path):
    found = cs.studies.impacts(*card("flat_direction.txt", tmp_path, "\neff lnN 1.1 -"))
    by_name = {each.name: each for each in found.parameters}
    u = by_name["u"]
    ends = [found.poi_hat + u.postfit_up, found.poi_hat + u.postfit_down]
    assert ends == pytest.approx([(30 - 12 * 1.2) / 10, (30 - 12 / 1.2) / 10], abs=1e-3)
    assert u.error is None
    assert by_name["eff"].prefit_down == pytest.approx(0.1 * found.poi_hat, rel=1e-3)
    assert "poi_degenerate" in found.warning_codes


@pytest.mark.parametrize("method", ["auto", "asymptotic"])
def test_a_rate_param_without_a_range_absorbs_any_signal(method):
    converted = json.dumps(cs.read_datacard(MODELS / "free_background.txt"), allow_nan=False)
    data, model = data_and_model(pyhf.Workspace(json.loads(converted)))
    assert cs.infer.upper_limit(data, model, method=method).observed == float("inf")
    assert cs.infer.interval(data, model, method=method).high == float("inf")


@pytest.mark.parametrize("least", [0, -5])
def test_a_stated_range_is_kept(tmp_path, least):
    arguments = card("free_background.txt", tmp_path, f" [{least},95]")
    found = cs.infer.interval(*arguments, method="asymptotic")
    mean = optimize.brentq(
        lambda m: stats.poisson.logpmf(9, 9) - stats.poisson.logpmf(9, m) - 0.5, 9, 20
    )
    assert found.poi_hat + found.error_up == pytest.approx((mean - 2 * least) / 3, rel=0.01)


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("on_bound.json", {"on_bound"}),
        ("abcd_unit_yields.json", {"bound_widened", "pulled_normalisation"}),
    ],
)
def test_impacts_warn_of_their_fits(name, codes):
    assert codes <= set(cs.studies.impacts(*workspace(name)).warning_codes)


def test_toys_reach_the_end_of_a_long_plateau(tmp_path):
    """Every POI fits the 9 events exactly, until the factor is on its bound."""
    arguments = card("free_background.txt", tmp_path, " [-95,95]")
    edge = (9 + 2 * 95) / 3
    assert edge < cs.infer.interval(*arguments).high < edge + 1.2
    impacts = cs.studies.impacts(*arguments)
    assert impacts.poi_hat + impacts.parameters[0].postfit_down == pytest.approx(edge, rel=1e-4)
