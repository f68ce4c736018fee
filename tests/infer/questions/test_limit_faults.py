"""Small models whose limits are hard to get right; the values are from sums and plain toys."""

import json

import limit_invariants
import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from helpers import (
    atlas,
    build,
    custom_modifier,
    fault,
    load,
    modifier,
    onoff,
    sample,
    signal_sample,
    simple,
)

import countsig_hep as cs
from countsig_hep.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def model(name):
    return load(json.loads(fault(f"limits/{name}").read_text()))


def command(*words):
    result = CliRunner().invoke(main, [*map(str, words), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("seed", range(24))
def test_invariants(seed):
    assert limit_invariants.check(seed) in ("reference", "rstar", "toys", "asymptotic")


def test_a_known_background_is_summed():
    limit = cs.infer.upper_limit(*model("known_b2"))
    assert limit.method == "reference"
    assert limit.expected == pytest.approx([2.996, 3.82, 4.82, 5.98, 8.54], abs=0.005)


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("bands_normsys30", [12.5, 16.3, 23.5, 36.0, 55.9]),
        ("bands_stat40", [13.1, 18.9, 34.4, np.inf, np.inf]),
        ("bands_disordered", [3.0, 4.3, 9.2, np.inf, np.inf]),
    ],
)
def test_bands_with_an_uncertain_signal(name, wanted):
    limit = cs.infer.upper_limit(*model(name))
    for found, error, value in zip(limit.expected, limit.expected_error, wanted, strict=True):
        assert found == pytest.approx(value, abs=0.03 * min(value, 100) + 2 * error)
    assert ("no_limit" in limit.warning_codes) == (np.inf in wanted)


@pytest.mark.parametrize(("name", "wanted"), [("wide_range", 8.60), ("negative_signal_bin", 1.3)])
def test_observed_limits(name, wanted):
    limit = cs.infer.upper_limit(*model(name))
    assert limit.observed == pytest.approx(wanted, abs=0.02 * wanted + 2 * limit.observed_error)


@pytest.mark.parametrize("seed", [0, 5])
def test_a_step_between_two_samples_of_toys_is_no_limit(seed):
    """With these seeds the first toys rise above the level again, up to the end of their range."""
    limit = cs.infer.upper_limit(*model("wide_range"), seed=seed)
    assert [limit.observed, limit.expected[2]] == pytest.approx([8.6, 7.25], rel=0.06)


def test_a_band_does_not_exist_if_enough_outcomes_have_no_signal_efficiency():
    """The signal's auxiliary count has a mean of 2.8, and is 0 in 6% of the outcomes."""
    limit = cs.infer.upper_limit(*model("slow_shapesys"))
    assert np.isinf(limit.expected).tolist() == [False] * 4 + [True]


@pytest.mark.parametrize("seed", [1, 8])
def test_a_band_gets_its_own_fits_where_the_ranking_changes(seed):
    """The value is from a separate sum; with a distant node it comes out near 3.3."""
    limit = cs.infer.upper_limit(*model("slow_shapesys"), seed=seed)
    assert limit.expected[3] == pytest.approx(4.02, abs=3 * limit.expected_error[3])


def test_a_curve_that_levels_off_above_the_level_has_no_limit():
    """CLs stays near 0.06, and with this seed the last sample of toys has it just below 0.05."""
    assert cs.infer.upper_limit(*model("wide_range"), seed=12).expected[3] == np.inf


def test_a_band_on_a_flat_curve_is_called_rough():
    """Separate runs of toys give a CLs between 0.05 and 0.1 at +2 sigma, from 90 to 190 events."""
    limit = cs.infer.upper_limit(*atlas("regions/2hadtau-SRhighMass"))
    assert "rough_band" in limit.warning_codes
    assert limit.expected_error[4] > 0.1 * limit.expected[4]


def test_toys_cover_a_scan_that_goes_far_beyond_the_limit():
    """With so many events the asymptotic CLs is nearly exact, even at 19 sigma."""
    data, pdf = simple([10], [10_000], [10], [10_000])
    scan, limit = np.array([10, 50, 110, 200.0]), cs.infer.intervals.upper_limits.upper_limit
    toys, formula = (limit(data, pdf, scan, 0.05, True, method=x)[2][1] for x in ("toys", "q0"))
    assert np.log([x[0] for x in toys]) == pytest.approx(np.log([x[0] for x in formula]), rel=0.05)


def test_a_test_without_power_excludes_nothing():
    """The signal's auxiliary count is 0.04, so the fit can switch any signal off for free."""
    signal = signal_sample([40], modifier("eff", "shapesys", [200]))
    data, pdf = build([5], sr=[signal, sample("bkg", [6])])
    limit, found = cs.infer.upper_limit(data, pdf), cs.infer.exclusion(data, pdf)
    assert (limit.observed, limit.method, found.method) == (np.inf, "asymptotic", "asymptotic")
    assert found.cls > 0.05
    assert "first_order" in found.warning_codes


def test_no_background():
    assert cs.infer.upper_limit(*model("no_background")).observed == pytest.approx(4.7439, abs=1e-4)
    assert cs.upper_limit(1, b=0) == pytest.approx(4.7439, abs=1e-4)
    found = command("significance", "--n", 1, "--b", 0, "--test", "exclusion")
    assert found["limit"]["reference"] == pytest.approx(4.7439, abs=1e-4)


def test_events_in_one_bin_of_several_without_a_background():
    """The other bin's background is known and has no signal, so the limit is that of one event."""
    norm = modifier("norm", "normsys", {"hi": 1.2, "lo": 1 / 1.2})
    data, pdf = build([1, 9], sr=[signal_sample([1, 0]), sample("bkg", [0, 10], norm)])
    limit = cs.infer.upper_limit(data, pdf)
    assert limit.observed == pytest.approx(4.744, abs=0.01 + 3 * limit.observed_error)


@pytest.mark.parametrize("method", ["asymptotic", "auto"])
def test_clipping_that_never_acts_changes_nothing(method):
    spec = cs.read_workspace("workspaces/search.json")
    limit = cs.infer.upper_limit(*load(spec, clip_sample_data=1e-9), method=method, ntoys=600)
    assert limit.observed == pytest.approx(2.198, abs=0.01 + 3 * (limit.observed_error or 0))


def test_the_sum_is_only_for_a_rate_that_is_linear_in_the_poi():
    signal = sample("signal", [1], modifier("mu", "custom"))
    data, pdf = build([3], options=custom_modifier(np.square), sr=[signal, sample("bkg", [3])])
    limit = cs.infer.upper_limit(data, pdf, ntoys=200)
    assert limit.method == "toys"
    assert limit.observed == pytest.approx(cs.upper_limit(3, 3.0) ** 0.5, rel=0.03)


def test_a_report_has_one_method():
    found = command("limit", fault("limits/two_methods"))
    assert found["limit"]["method"] == found["exclusion"]["method"]
    assert (found["limit"]["observed"] < 1) == (found["exclusion"]["cls"] < 0.05)


@pytest.mark.parametrize("seed", range(6))
def test_a_report_does_not_contradict_itself_at_a_limit_of_one(seed, tmp_path):
    spec = cs.read_workspace("workspaces/onoff.json")
    signal = next(s for c in spec["channels"] for s in c["samples"] if s["name"] == "signal")
    signal["data"] = [signal["data"][0] * cs.infer.upper_limit(*load(spec)).observed]
    (tmp_path / "w.json").write_text(json.dumps(spec))
    found = command("limit", tmp_path / "w.json", "--method", "toys", "--seed", seed)
    assert (found["limit"]["observed"] < 1) == (found["exclusion"]["cls"] < 0.05)


def test_nominal_expected_values_name_their_own_method(tmp_path):
    """r* is not reliable for the data's empty bin, but is for the nominal expectation."""
    spec = json.loads(fault("limits/known_b2").read_text())
    spec["channels"][0]["samples"] = [
        signal_sample([9, 9]),
        sample("bkg", [80, 90], modifier("s", "shapesys", [9, 9])),
    ]
    spec["observations"][0]["data"] = [0, 90]
    (tmp_path / "w.json").write_text(json.dumps(spec))
    limit = command("limit", tmp_path / "w.json", "--expected", "nominal")["limit"]
    assert limit["method"] != limit["expected_method"] == "rstar"


def test_the_confidence_level_by_either_name():
    data, pdf = model("known_b2")
    assert cs.infer.upper_limit(data, pdf, cl=0.9) == cs.infer.upper_limit(data, pdf, level=0.1)
    assert cs.upper_limit(2, 2.0, cl=0.9) == cs.upper_limit(2, 2.0, level=0.1)
    assert command("limit", fault("limits/known_b2"), "--cl", "90%")["limit"]["level"] == 0.1
    found = command("limit", fault("limits/known_b2"), "--level", "95%")
    assert "--cl 0.95" in found["warnings"][found["warning_codes"].index("low_confidence_level")]
    with pytest.raises(cs.InputError, match="not both"):
        cs.infer.upper_limit(data, pdf, level=0.1, cl=0.99)


def test_surprises_are_explained():
    data, pdf = simple([1, 1], [2, 3], [0.5, 0.5], [6, 7])
    found = cs.infer.exclusion(data, pdf, method="toys")
    assert (found.cls, found.warning_codes) == (1, ("cls_is_one",))
    signal = signal_sample([1], modifier("eff", "staterror", [0.3]))
    limit = cs.infer.upper_limit(*build([0], sr=[signal, sample("bkg", [6])]))
    assert limit.observed < 2.9
    assert "limit_below_zero_count" in limit.warning_codes


@pytest.mark.parametrize("seed", [0, 6])
def test_a_minimum_that_the_search_misses_is_taken_from_its_neighbours(seed):
    """Around 55 events the lowest minimum has an alpha of 2.5, and r must not jump."""
    limit = cs.infer.upper_limit(*atlas("regions/2L0J-SR_SF_1J_100_120"), method="toys", seed=seed)
    found = cs.infer.exclusion(
        *atlas("regions/2L0J-SR_SF_1J_100_120"), poi=limit.observed, method="toys"
    )
    assert found.cls == pytest.approx(0.05, abs=0.02)


def test_a_scan_can_start_at_zero():
    data, pdf = simple([12, 11], [50, 52], [3, 7], [51, 48])
    options = {"test_stat": "qtilde", "return_expected_set": True, "return_tail_probs": True}
    ours, theirs = (f(0.0, data, pdf, **options) for f in (cs.infer.hypotest, pyhf.infer.hypotest))
    assert np.hstack(ours) == pytest.approx(np.hstack(theirs), abs=1e-3)


@pytest.mark.parametrize("base", ["normal", "clipped_normal"])
def test_the_calculator_takes_other_arguments_as_pyhfs_does(base):
    data, pdf = simple([12, 11], [50, 52], [3, 7], [51, 48])
    options = {"return_calculator": True, "calc_base_dist": base}
    ours = cs.infer.hypotest(0.4, data, pdf, method="asymptotic", **options)[1]
    theirs = pyhf.infer.hypotest(0.4, data, pdf, **options)[1]
    for shift in (0, 0.7):
        found = [
            np.r_[
                x.pvalues(x.teststatistic(0.4) + shift, *x.distributions(0.4)),
                np.ravel(x.expected_pvalues(*x.distributions(0.4))),
            ]
            for x in (ours, theirs)
        ]
        assert found[0] == pytest.approx(found[1], rel=2e-3)


@pytest.mark.parametrize("option", [{"method": "asymptotic"}, {"calctype": "asymptotics"}])
def test_idle_ntoys_warn(option):
    with pytest.warns(cs.ValidityWarning, match="ntoys.* had no effect"):
        cs.infer.hypotest(1.0, *simple([12], [50], [3], [51]), ntoys=100, **option)


@pytest.mark.parametrize("scan", [None, np.linspace(0, 3, 61)])
def test_the_twin_of_pyhfs_upper_limit(scan):
    data, pdf = simple([12, 11], [50, 52], [3, 7], [51, 48])
    theirs = pyhf.infer.intervals.upper_limits.upper_limit(data, pdf, scan, 0.05, True)
    ours = cs.infer.intervals.upper_limits.upper_limit(data, pdf, scan, 0.05, True, method="q0")
    assert (ours[0].shape, [x.shape for x in ours[1]]) == ((), [()] * 5)
    assert np.hstack(ours[:2]) == pytest.approx(np.hstack(theirs[:2]), rel=0.01)
    assert len(ours[2][0]) == len(ours[2][1])
    if scan is not None:
        flat = [[np.hstack(row) for row in each[2][1]] for each in (ours, theirs)]
        assert np.array(flat[0]) == pytest.approx(np.array(flat[1]), abs=1e-3)


def test_no_band_lies_beyond_the_signal_that_empties_a_bin():
    limit = cs.infer.upper_limit(*build([9, 0], sr=[signal_sample([3, -1]), sample("b", [5, 1])]))
    assert [limit.observed, *limit.expected[3:]] == pytest.approx([1, 1, 1], abs=0.01)
    assert not limit.warnings


def test_toys_have_a_fit_wherever_a_nuisance_parameter_can_refill_a_bin():
    """From a POI of 2 on, the fit raises the background. The values are from a separate sum."""
    norm = modifier("norm", "normsys", {"hi": 1.2, "lo": 0.8})
    data, pdf = build([3, 0], sr=[signal_sample([2, -0.5]), sample("bkg", [3, 1], norm)])
    found, limit = cs.infer.exclusion(data, pdf, poi=2.3), cs.infer.upper_limit(data, pdf)
    assert found.cls == pytest.approx(0.058, abs=3 * found.cls_error)
    assert limit.observed == pytest.approx(2.33, abs=3 * limit.observed_error)


@pytest.mark.parametrize("function", [cs.infer.upper_limit, cs.infer.interval])
def test_a_negative_signal_in_an_empty_bin_is_refused(function):
    with pytest.raises(cs.InputError, match="negative in a bin that has no background"):
        function(*build([3, 0], sr=[signal_sample([2, -0.5]), sample("bkg", [3, 0])]))


@pytest.mark.parametrize(
    ("n", "m", "wanted"),
    [(3, 0, [3.59, 3.59, 4.23, 6.09, 8.31]), (2, 2, [3.66, 3.74, 4.70, 6.74, 9.28])],
)
def test_summed_bands_are_quantiles_of_cls(n, m, wanted):
    """The values are from a separate enumeration of all outcomes, on the Asimov background."""
    workspace = cs.onoff_workspace(1.0, 2.0, tau=1.0, n=n, m=m)
    assert cs.infer.upper_limit(*load(workspace)).expected == pytest.approx(wanted, abs=0.03)


def test_a_later_allowed_region_is_found():
    """The rate 150 + mu^2 - 20 mu is the background's at mu = 20 too, and symmetric about 10."""
    options = custom_modifier(lambda mu: 150 + mu**2 - 20 * mu)
    data, pdf = build([150], options=options, sr=[sample("all", [1], modifier("mu", "custom"))])
    limit, interval = cs.infer.upper_limit(data, pdf), cs.infer.interval(data, pdf, cl=0.95)
    assert 20.8 < limit.observed < 21.5
    assert 20.8 < interval.high < 21.5


@pytest.mark.parametrize("seed", range(8))
def test_the_error_holds_on_a_deep_deficit(seed):
    """CLb is 0.0014, so the first few hundred toys hardly reach the tail."""
    data, pdf = onoff(2.6, 10, 2, 1, 20)
    toys = cs.infer.upper_limit(data, pdf, method="toys", seed=seed)
    assert toys.observed == pytest.approx(3.19609 / 2.6, abs=3.5 * toys.observed_error)
    at_limit = cs.infer.exclusion(data, pdf, poi=3.19609 / 2.6, method="toys", seed=seed)
    assert at_limit.cls == pytest.approx(0.05, abs=3.5 * at_limit.cls_error)
