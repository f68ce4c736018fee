import dataclasses
import json

import numpy as np
import pyhf
import pytest
from helpers import (
    build,
    load,
    modifier,
    onoff,
    reference,
    sample,
    signal_sample,
    simple,
    small_model,
    small_spec,
)
from hypothesis import given
from hypothesis import strategies as st

import countsig_hep as cs
from countsig_hep.fit import _local as fit

quiet = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def decades(low, high):
    return st.floats(low, high).map(lambda x: 10**x)


@pytest.mark.parametrize("row", reference("small_models"), ids=lambda row: row["workspace"])
def test_small_models(row):
    data, pdf = small_model(row["workspace"])
    observed, expected = cs.infer.discovery(data, pdf), cs.infer.asimov_median(pdf)
    found = [observed.r, observed.rstar, expected.r, expected.z]
    wanted = [row[key] for key in ("r", "rstar", "asimov_r", "asimov_rstar")]
    assert found == pytest.approx(wanted, abs=1e-5)
    summed = row["workspace"] == "onoff"
    assert (observed.method, expected.method) == ("reference" if summed else "rstar", "rstar")
    assert (observed.z == observed.rstar) != summed
    for result in observed, expected:
        assert (result.rstar_reliable, result.z_error) == (True, None)


@quiet
@given(decades(-2, 3), decades(-2, 4), decades(-1.5, 2), st.integers(0, 300), st.integers(0, 300))
def test_onoff_however_it_is_written(s, b, tau, n, m):
    closed = cs.counting.statistics(n, m=m, tau=tau)
    shapesys = pyhf.simplemodels.uncorrelated_background([s], [b], [(b / tau) ** 0.5])
    written = [
        onoff(s, b, tau, n, m),
        ([n, m], shapesys),
        load(cs.onoff_workspace(s, b, tau=tau, n=n, m=m)),
    ]
    for data, pdf in written:
        result = cs.infer.discovery(data, pdf, method="rstar")
        assert (result.r, result.rstar) == pytest.approx((closed.r, closed.rstar), abs=1e-6)


@pytest.mark.parametrize("excess", [0, 1e-9, 1e-5, 1e-3, 0.1, 0.24, 0.25, -0.01, -0.3])
def test_smooth_through_r_equal_zero(excess):
    closed = cs.counting.statistics(100 + excess, m=200, tau=2)
    result = cs.infer.discovery(*onoff(5, 100, 2, 100 + excess, 200))
    assert (result.r, result.rstar) == pytest.approx((closed.r, closed.rstar), abs=1e-8)


@pytest.mark.parametrize(("s", "b", "n", "r"), [(1, 1, 25, 5.250374), (5, 0.1, 8, 2.489512)])
def test_default_bounds_are_widened(s, b, n, r):
    data, pdf = onoff(s, b, 1, n, 1)
    for bounds in (None, pdf.config.suggested_bounds()):
        with pytest.warns(cs.ValidityWarning, match="so it was widened"):
            result = cs.infer.discovery(data, pdf, par_bounds=bounds)
        assert result.r == pytest.approx(r, abs=1e-6)


@pytest.mark.parametrize("where", ["workspace", "argument"])
def test_a_stated_bound_is_kept_and_reported(where):
    stated = [{"name": "k", "bounds": [[0, 10]]}] if where == "workspace" else []
    data, pdf = onoff(5, 0.1, 1, 8, 1, stated)
    bounds = None if stated else [(0.001, 10)] * 2
    with pytest.warns(cs.ValidityWarning, match="bound 'k' = 10"):
        result = cs.infer.discovery(data, pdf, par_bounds=bounds, method="q0")
    assert result.r == pytest.approx(4.39, abs=0.005)
    assert not result.rstar_reliable


@pytest.mark.parametrize(
    ("model", "r", "rstar"),
    [
        (([30], [40], [5], [900]), 36.211175, 36.199893),
        (([6e5], [4e6], [2e5], [4.6e6]), 2.861759, 2.853525),
        (([0.004], [30], [5], [30.004]), 0.000539, 0.004283),
        (([4, 0], [2, 0], [1, 0], [7, 0]), 2.050291, 2.037866),
        (([4, 0], [2, 0], [1, 0], [7, 1e-8]), 2.050291, 2.037866),
    ],
)
def test_hard_fits(model, r, rstar):
    result = cs.infer.discovery(*simple(*model))
    assert (result.r, result.rstar) == pytest.approx((r, rstar), abs=1e-6)


@quiet
@pytest.mark.parametrize("method", ["auto", "rstar", "q0", "toys"])
@pytest.mark.parametrize("counts", [[0, 0], [1e-8, 0], [1, 0], [2, 3]])
def test_deficits(counts, method):
    result = cs.infer.discovery(*simple([4, 3], [5, 6], [1, 2], counts), method=method)
    assert (result.z, result.p) == (0, 0.5)
    assert np.isfinite(result.rstar)
    assert result.r < 0


def test_only_one_count_without_nuisances_gets_the_continuity_correction():
    data, pdf = simple([5], [1], [0.5], [5])
    fixed = cs.infer.discovery(data, pdf, fixed_params=[False, True])
    assert (fixed.r, fixed.rstar) == pytest.approx((2.845062235583082, 2.643332600964564))
    assert cs.infer.asimov_median(pdf, fixed_params=[False, True]).z == pytest.approx(3.20196409)
    two = cs.infer.discovery(*build([30, 25], sr=[signal_sample([5, 5]), sample("b", [20, 20])]))
    assert two.rstar == pytest.approx(cs.significance(55, 40.0, continuity=False))


def test_auto_takes_the_reference_for_counting_models():
    result = cs.infer.discovery(*onoff(5, 1, 1, 5, 0))
    assert (result.method, result.rstar_reliable) == ("reference", False)
    assert (result.z, result.rstar) == pytest.approx((2.358682520868349, 2.63276884), abs=1e-8)
    expected = cs.infer.asimov_median(onoff(0.001, 0.001, 100, 0, 0)[1])
    assert (expected.z, expected.method) == (0, "reference")
    assert expected.rstar == pytest.approx(3.85, abs=0.005)
    assert cs.infer.discovery(*onoff(1, 1, 1, 0, 0)).z == 0


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: build([2, 1], sr=[signal_sample([1, 1]), sample("b", [0.1, 0.1])]), "so discrete"),
        (lambda: simple([3, 3], [0.5, 2], [2.0, 1], [5, 4]), "measured by only 0"),
        (lambda: simple([4, 1], [2, 0], [1, 0], [7, 0]), "fitted rate is 0"),
        (lambda: load(cs.read_workspace("workspaces/one_sided.json")), "interpolation of .*'met'"),
        (
            lambda: load(
                cs.read_workspace("workspaces/one_sided.json"),
                modifier_settings={"histosys": {"interpcode": "code0"}},
            ),
            "interpolation of .*'met'",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The observed Z is fragile")
def test_unreliable_rstar_warns_by_name_and_auto_avoids_it(model, reason):
    data, pdf = model()
    with pytest.warns(cs.ValidityWarning, match=reason) as caught:
        named = cs.infer.discovery(data, pdf, method="rstar")
    assert (len(caught), named.z, named.rstar_reliable) == (1, named.rstar, False)
    auto = cs.infer.discovery(data, pdf)
    assert auto.method == ("averaged" if auto.fragile else "toys")
    assert auto.z_error <= 0.03


def test_a_tiny_asimov_count_gives_no_sensitivity():
    _, pdf = simple([0.002, 0.001], [0.001, 0.002], [0.0001, 0.0001], [0, 0])
    result = cs.infer.asimov_median(pdf)
    # The median outcome has no event with or without the signal, so the true Z is 0.004 at most.
    assert result.method == "toys"
    assert result.z <= result.z_error
    assert result.rstar > 2


def test_nominal_and_post_fit():
    data, pdf = onoff(5, 1, 1, 5, 1)
    nominal, postfit = (cs.infer.asimov_median(pdf, data=x, method="q0") for x in (None, data))
    assert (nominal.expectation, postfit.expectation) == ("nominal", "post-fit")
    assert (nominal.z, postfit.z) == pytest.approx((1.9906, 2.0390), abs=1e-4)
    assert nominal.bands == pytest.approx([0, 0.9906, 1.9906, 2.9906, 3.9906], abs=1e-4)


def test_redundant_nuisances_are_named_and_do_no_harm():
    twins = modifier("k", "normfactor"), modifier("twin", "normfactor")
    on = [signal_sample([5], modifier("spare", "normfactor")), sample("bkg", [1], *twins)]
    with pytest.warns(cs.ValidityWarning, match="'twin'.* are degenerate"):
        result = cs.infer.discovery(*build([2, 9], on=on, off=[sample("bkg", [1], *twins)]))
    assert (result.r, result.rstar) == pytest.approx((2.195034, 2.134998), abs=1e-6)


def test_a_background_that_can_absorb_the_signal():
    free = sample("bkg", [1], modifier("k", "normfactor"))
    with pytest.warns(cs.ValidityWarning, match="'mu' from 'k'"):
        assert cs.infer.discovery(*build([9], sr=[signal_sample([5]), free])).z == 0


def test_negative_samples_and_signal_bins():
    background = sample("bkg", [6, 4], modifier("n", "normsys", {"hi": 1.1, "lo": 0.9}))
    data, pdf = build([15, 3], sr=[signal_sample([6, -1]), background, sample("nlo", [-1, -0.5])])
    theirs = pyhf.infer.hypotest(0.0, data, pdf, par_bounds=[(0, 3), (-5, 5)], test_stat="q0")
    assert cs.infer.discovery(data, pdf, method="q0").p == pytest.approx(theirs, rel=1e-4)


def test_measurements_and_user_settings():
    spec = small_spec("mixed_modifiers")
    settings = [{"name": "jes", "auxdata": [0.4]}, {"name": "fake", "inits": [0.5], "fixed": True}]
    settings.append({"name": "mc", "sigmas": [0.3, 0.1], "auxdata": [1.1, 0.9]})
    spec["measurements"].append({"name": "other", "config": {"poi": "mu", "parameters": settings}})
    data, pdf = load(spec, measurement_name="other")
    theirs = pyhf.infer.hypotest(0.0, data, pdf, test_stat="q0")
    assert cs.infer.discovery(data, pdf, method="q0").p == pytest.approx(theirs, rel=1e-4)


def plain(counts, signal=(5,), bkg=(1,), *modifiers, **settings):
    return build(counts, sr=[signal_sample(signal), sample("bkg", bkg, *modifiers)], **settings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: simple([4, 1], [2, 0], [1, 0], [7, 1]), "'singlechannel', bin 1 .* no background"),
        (lambda: plain([3], bkg=[-1]), "negative background"),
        (lambda: plain([3, 0], [1, 0], [1, -1]), "'sr', bin 1 is negative"),
        (lambda: plain([3], signal=[0]), "signal has no yield"),
        (lambda: plain([3], bkg=[np.nan]), "'sr', bin 0 is not finite"),
        (lambda: plain([-3]), "count in channel 'sr', bin 0 is negative"),
        (lambda: plain([np.nan]), "data must be finite"),
        (lambda: plain([3], options={"poi_name": None}), "no parameter of interest"),
        (lambda: plain([3], parameters=[{"name": "mu", "fixed": True}]), "'mu' is fixed"),
        (lambda: ([7.0], simple([4], [2], [1], [])[1]), "auxdata are missing"),
        (lambda: plain([3])[::-1], "are swapped"),
        (lambda: ([3], "model.json"), "must be a pyhf.Model"),
        (lambda: (*simple([4], [2], [1], [3]), [1.0]), "init_pars must have the shape"),
        (lambda: (*simple([4], [2], [1], [3]), [1, 5], [(0, 9), (0, 2)]), "outside its bounds"),
        (lambda: plain([3], [5], [1], modifier("x", "normsys", {"hi": 2, "lo": 0})), "normsys 'x'"),
    ],
)
def test_bad_models_and_data(arguments, message):
    with np.errstate(all="ignore"):
        given = arguments()
    with pytest.raises(cs.InputError, match=message):
        cs.infer.discovery(*given)


def test_a_fit_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr(fit, "_RESCUE_ROUNDS", 0)
    for name in ("_SEARCH", "_ROUGH", "_POLISH"):
        monkeypatch.setattr(fit, name, getattr(fit, name)._replace(iterations=1))
    with pytest.raises(cs.FitError, match=r"did not converge.*likely cause"):
        cs.infer.discovery(*small_model("mixed_modifiers"))


def test_the_result_is_frozen_printable_and_json():
    result = cs.infer.discovery(*small_model("onoff"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.z = 5
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["poi_hat"] == pytest.approx(
        1.4
    )
    page = dataclasses.replace(result, warnings=("<script>",))._repr_html_()
    assert "2.135" in page
    assert "<script>" not in page
