import json

import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from helpers import atlas, build, load, modifier, onoff, reference, sample, signal_sample, simple
from scipy import stats

import countsig_hep as cs
from countsig_hep.cli import main

ROWS = reference("intervals")


widened = pytest.mark.filterwarnings("ignore:A fit puts .* above 10")


def counting_model(row):
    if "b" in row:
        return build([row["n"]], sr=[signal_sample([1]), sample("bkg", [row["b"]])])
    return onoff(1, 2, row["tau"], row["n"], row["m"])


@widened
@pytest.mark.parametrize("row", ROWS["counting"], ids=str)
def test_counting_models_by_the_sum_and_by_toys(row):
    summed = cs.infer.interval(*counting_model(row), cl=row["cl"])
    assert summed.method == "reference"
    assert [summed.low, summed.high] == pytest.approx(row["interval"], abs=0.005)
    toys = cs.infer.interval(*counting_model(row), cl=row["cl"], method="toys")
    assert [toys.low, toys.high] == pytest.approx(
        row["interval"], abs=0.06 * (toys.high - toys.low)
    )
    assert ("interval_reaches_zero" in summed.warning_codes) == (summed.low == 0)


@widened
@pytest.mark.parametrize(
    "row", [*ROWS["profile"][:2], *ROWS["toys"]], ids=lambda row: row["workspace"]
)
def test_errors(row):
    found = cs.infer.interval(*atlas(row["workspace"]), method="asymptotic")
    ends = [found.poi_hat, found.poi_hat - found.error_down, found.poi_hat + found.error_up]
    assert ends == pytest.approx([row["poi_hat"], *row["first_order"]], rel=1e-3)


@pytest.mark.filterwarnings("ignore:A fit rests on the bound")
def test_the_lower_error_of_ttz_is_where_pyhfs_likelihood_has_risen_by_one():
    """The reference has 1.039, where a fit with q = 0.91 exists; pyhf vouches for it."""
    data, pdf = atlas("ttZ-3l")
    found = cs.infer.interval(data, pdf, method="asymptotic")
    assert [found.poi_hat, found.poi_hat + found.error_up] == pytest.approx(
        [1.1656, 1.3009], rel=1e-3
    )
    low = found.poi_hat - found.error_down
    fits = cs.infer.hypotest(low, data, pdf, method="asymptotic", return_calculator=True)[
        1
    ].fitted_pars
    q = 2 * (pdf.logpdf(fits.free_fit_to_data, data) - pdf.logpdf(fits.fixed_poi_fit_to_data, data))
    assert (low, q[0]) == pytest.approx((1.033, 1), abs=2e-3)


@widened
@pytest.mark.parametrize("row", ROWS["toys"], ids=lambda row: row["workspace"])
def test_toy_ends(row):
    found = cs.infer.interval(*atlas(row["workspace"]))
    assert max(found.low_error, found.high_error) <= 0.02 * (found.high - found.low)
    for end in ("high",) if row["workspace"] == "region-4L" else ("low", "high"):
        error = np.hypot(getattr(found, f"{end}_error"), row[f"{end}_error"])
        assert getattr(found, end) == pytest.approx(row[end], abs=3 * error)


def test_the_lower_end_of_4l_is_where_no_events_become_as_extreme_as_the_data():
    """The reference has 0.61. But no events have t = 2 mu, and alone have a chance over 1 - cl."""
    data, pdf = atlas("region-4L")
    found = cs.infer.interval(data, pdf)
    observed = np.interp(found.low, found.scan.poi, found.scan.q)
    assert observed == pytest.approx(2 * found.low, abs=0.1)
    fit = cs.infer.hypotest(0.5, data, pdf, method="asymptotic", return_calculator=True)[
        1
    ].fitted_pars
    assert (
        stats.poisson.pmf(0, min(pdf.expected_actualdata(fit.fixed_poi_fit_to_data))) > 1 - 0.6827
    )


def test_a_gaussian_measurement_by_every_method():
    data, pdf = simple([100, 50], [1e4, 2e4], [50, 80], [10600, 20250])
    for method in ("asymptotic", "auto", "toys"):
        found = cs.infer.interval(data, pdf, cl=0.9545, method=method)
        wanted = [found.poi_hat - 2 * found.error_down, found.poi_hat + 2 * found.error_up]
        assert found.method == method.replace("auto", "rstar")
        assert [found.low, found.high] == pytest.approx(
            wanted, abs=0.02 + 3 * (found.high_error or 0)
        )


def test_a_deficit_has_a_negative_fit_and_an_interval_from_zero():
    data, pdf = simple([10], [100], [5], [85])
    found = cs.infer.interval(data, pdf, method="asymptotic")
    bounds = [(-5, 5), (0.5, 1.5)]
    nll = [
        pyhf.infer.mle.fixed_poi_fit(x, data, pdf, par_bounds=bounds, return_fitted_val=True)[1]
        for x in found.poi_hat + np.array([0, -found.error_down, found.error_up])
    ]
    assert (found.poi_hat, found.low) == (pytest.approx(-1.5), 0)
    assert np.subtract(nll[1:], nll[0]) == pytest.approx([1, 1], abs=2e-3)


def test_an_upper_end_that_does_not_exist():
    signal = signal_sample([10], modifier("eff", "staterror", [15]))
    with pytest.warns(cs.ValidityWarning, match="no upper end"):
        found = cs.infer.interval(*build([130], sr=[signal, sample("bkg", [100])]), cl=0.95)
    assert (found.high, found.error_up, found.to_dict()["high"]) == (np.inf, np.inf, None)


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_a_fragile_interval_is_the_wider_one():
    found = cs.infer.interval(*atlas("regions/2L0J-SR_SF_1J_100_inf"))
    assert found.fragile
    assert found.high - found.low == max(found.alternatives.values())


def test_the_command_blind():
    result = CliRunner().invoke(main, ["interval", "workspaces/search.json", "--blind", "--json"])
    found = json.loads(result.stdout)["interval"]
    assert (
        found
        == cs.infer.interval(None, load(cs.read_workspace("workspaces/search.json"))[1]).to_dict()
    )
    assert (found["poi_hat"], found["warnings"]) == (pytest.approx(1), [])


@pytest.mark.parametrize("cl", [0, 1, 68, "x"])
def test_a_bad_confidence_level(cl):
    with pytest.raises(cs.InputError, match="cl must"):
        cs.infer.interval(*onoff(1, 2, 1, 5, 5), cl=cl)


@pytest.mark.parametrize(("n", "b", "cl"), [(0, 3.0, 0.9), (7, 5.0, 0.9), (1, 5.0, 0.95)])
def test_toys_find_the_last_of_the_steps_of_a_count(n, b, cl):
    """Beyond the first step the p-value is just above the level, or comes back to it."""
    model = build([n], sr=[signal_sample([1]), sample("bkg", [b])])
    wanted = cs.interval(n, b=b, cl=cl)[1]
    for seed in range(3):
        found = cs.infer.interval(*model, method="toys", cl=cl, seed=seed)
        assert found.high == pytest.approx(wanted, abs=3.5 * found.high_error + 0.005)
