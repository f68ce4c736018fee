"""Expected values on odd models, and counts that are not whole."""

import inspect
import json
from dataclasses import replace

import numpy as np
import pyhf
import pytest
from helpers import ROOT, build, fault, load, modifier, onoff, sample, signal_sample
from scipy import stats

import countsig_hep as cs
from countsig_hep.infer import exclusion_and_limit
from countsig_hep.infer._questions.cls import Cls
from countsig_hep.infer._questions.cls_curves import all_curves, exclusion_profile
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import toy_settings

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")

SETTINGS = toy_settings(None, None, 0, None, False)


def model(name):
    return load(json.loads(fault(f"limits/{name}").read_text()))


def normsys(name, size):
    return modifier(name, "normsys", {"hi": size, "lo": 1 / size})


def one_bin(n, s, b, on_signal=(), on_background=()):
    samples = [signal_sample([s], *on_signal), sample("background", [b], *on_background)]
    return build([n], SR=samples)


# The last excess gets two samples of toys, and the others one.
@pytest.mark.parametrize("n", [70, 145, 300])
def test_expected_values_over_a_known_background_do_not_depend_on_the_count(n):
    data, pdf = one_bin(n, 1.0, 100.0, [normsys("eff", 1.3)])
    limit = cs.infer.upper_limit(data, pdf)
    assert limit.method == "toys"
    assert limit.expected == pytest.approx([12.5, 16.3, 23.5, 36.0, 55.9], rel=0.05)
    assert cs.infer.exclusion(data, pdf, poi=23.5).expected[2] == pytest.approx(0.05, rel=0.15)


def test_summed_expected_limits_are_those_of_the_asimov_data():
    # Without a signal, both data sets fit to a background of 10.
    excess = cs.infer.upper_limit(*onoff(1, 2, 1.0, 18, 2))
    asimov = cs.infer.upper_limit(*onoff(1, 2, 1.0, 10, 10))
    assert excess.method == "reference"
    assert excess.expected == pytest.approx(asimov.expected, rel=1e-6)


def test_a_huge_signal_needs_few_toys():
    data, pdf = model("huge_signal")
    limit = cs.infer.upper_limit(data, pdf, method="toys")
    # With millions of events and one lognormal factor, first order is close.
    first_order = cs.infer.upper_limit(data, pdf, method="asymptotic")
    assert limit.observed == pytest.approx(first_order.observed, rel=0.015)
    assert limit.expected == pytest.approx(first_order.expected, rel=0.08)
    assert limit.ntoys < 2000
    assert limit.scan.expected[2][-1] < 1e-10
    assert not limit.warnings
    assert "exclude by 80 sigma" in limit.method_reason


def test_no_toys_are_drawn_at_an_excluded_fit_on_a_bound():
    background = [
        {"name": "norm", "type": "normsys", "data": {"hi": 1.05, "lo": 0.95}},
    ]
    signal = [
        {"name": "mu", "type": "normfactor", "data": None},
        {"name": "lumi_like", "type": "normsys", "data": {"hi": 1.2, "lo": 0.8}},
    ]
    samples = [
        {"name": "signal", "data": [900.0], "modifiers": signal},
        {"name": "background", "data": [100.0], "modifiers": background},
    ]
    pdf = pyhf.Model({"channels": [{"name": "one", "samples": samples}]}, poi_name="mu")
    data = [1013.0, *pdf.config.auxdata]
    limit = cs.infer.upper_limit(data, pdf)
    assert (limit.method, limit.expected_method, limit.warnings) == ("toys", "asymptotic", ())
    first_order = cs.infer.upper_limit(data, pdf, method="asymptotic")
    assert limit.expected == pytest.approx(first_order.expected, rel=1e-4)
    assert limit.expected_error is None
    assert "The expected values are asymptotic." in limit.method_reason

    asked = cs.infer.upper_limit(data, pdf, method="toys")
    assert "asymptotic" not in asked.method_reason
    assert asked.expected_method == "toys"
    assert limit.observed == pytest.approx(asked.observed, abs=4 * asked.observed_error)
    assert limit.ntoys < asked.ntoys
    assert np.interp(limit.observed, limit.scan.poi, limit.scan.cls) == pytest.approx(0.05, 0.1)


def test_clb_is_one_far_from_the_background():
    data, pdf = model("excess_bands")
    result = cs.infer.exclusion(data, pdf, poi=316.0)
    assert (result.method, result.clb) == ("toys", 1)
    assert result.cls == pytest.approx(0.05, abs=0.008)


@pytest.mark.parametrize("method", ["asymptotic", "toys"])
def test_the_nominal_expected_scan_falls_as_direct_calls_do(method):
    data, pdf = model("excess_bands")
    likelihood = Likelihood(pdf)
    y = likelihood.read_data(data)
    _, limit = exclusion_and_limit(likelihood, y, method, SETTINGS, 0.05, nominal=True)
    median = np.array(limit.scan.expected[2])
    assert np.all(np.diff(median) < 0)
    direct = cs.infer.exclusion(None, pdf, poi=limit.scan.poi[-1], method="asymptotic")
    assert np.log(median[-1]) == pytest.approx(np.log(direct.expected[2]), rel=0.1)


def test_bands_out_of_order_are_reported_as_they_are():
    likelihood = Likelihood(onoff(3, 2, 1.0, 4, 2)[1])
    question = Cls(exclusion_profile(likelihood, None, "qtilde"), 1.0, all_curves(blind=True))
    answer = question.answer_by("asymptotic", SETTINGS)
    assert question.band_order_notes(answer) == []
    (note,) = question.band_order_notes(replace(answer, values=answer.values[::-1]))
    assert note.code == "bands_out_of_order"


def test_an_uncertain_signal_leaves_the_median_z_as_it_is():
    plain = cs.infer.asimov_median(one_bin(0, 3.0, 1.0)[1])
    uncertain = cs.infer.asimov_median(one_bin(0, 3.0, 1.0, [normsys("eff", 1.05)])[1])
    assert uncertain.z == pytest.approx(plain.z, abs=1e-6)
    assert uncertain.z == pytest.approx(2.04, abs=0.005)


def test_the_median_z_of_a_negative_signal():
    exact = stats.norm.isf(stats.poisson.cdf(2, 5))
    assert cs.infer.asimov_median(one_bin(2, -3.0, 5.0)[1]).z == pytest.approx(exact, abs=0.03)


def test_the_median_z_of_a_signal_in_two_like_bins():
    samples = [signal_sample([1.5, 1.5]), sample("background", [0.5, 0.5])]
    median = cs.infer.asimov_median(build([0, 0], SR=samples)[1])
    assert median.z == pytest.approx(stats.norm.isf(stats.poisson.sf(3, 1)), abs=0.06)


@pytest.mark.parametrize("background", [{"b": 3.0}, {"m": 3, "tau": 1.0}])
def test_results_are_continuous_in_the_count(background):
    n = np.array([5, 5.001, 5.5, 5.999, 6])
    for values in (*cs.interval(n, **background), cs.upper_limit(n, **background)):
        assert np.all(np.diff(values) > 0)
        assert values[[1, 3]] == pytest.approx(values[[0, 4]], abs=0.005)


def test_a_blind_interval_is_continuous_in_the_signal():
    ends = [cs.infer.interval(None, one_bin(0, s, 3.0)[1]).high for s in (2.999, 3.0, 3.001)]
    assert ends == pytest.approx([2.093] * 3, abs=0.002)


def test_a_model_and_its_numbers_agree_on_a_fractional_count():
    limit = cs.infer.upper_limit(*one_bin(5.5, 1.0, 3.0))
    assert limit.observed == pytest.approx(cs.upper_limit(5.5, 3.0), rel=1e-6)


def test_a_deficit_has_one_p_value():
    data, pdf = onoff(3, 8, 1.0, 3, 8)
    toys = cs.infer.toy_significance(data, pdf, ntoys=300)
    assert toys.p == cs.infer.discovery(data, pdf).p == 0.5
    assert toys.z_signed < -1


def test_the_default_that_a_grid_shows_is_the_one_it_uses():
    files = ROOT / "workspaces/background.json", ROOT / "workspaces/patchset.json"
    options = {"test": "exclusion", "method": "asymptotic", "limits": False}
    shown = inspect.signature(cs.studies.grid).parameters["expected"].default
    given = cs.studies.grid(*files, expected=shown, **options)
    assert given.points == cs.studies.grid(*files, **options).points
