"""The fit's parameters, correlations and yields."""

import csv
import io
import json

import numpy as np
import pytest
from cards import COUNTING, read
from click.testing import CliRunner
from helpers import (
    atlas,
    build,
    custom_modifier,
    in_blocks,
    load,
    modifier,
    onoff,
    published,
    random_model,
    sample,
    signal_sample,
)
from scipy import special, stats

import countsig_hep as cs
from countsig_hep.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def quick(data, model, **options):
    return cs.infer.fit(data, model, method="asymptotic", **options)


def test_the_onoff_fit_in_closed_form():
    data, model = onoff(s=5, b=2, tau=2, n=12, m=6)
    result = cs.infer.fit(data, model)
    on = next(channel for channel in result.channels if channel.name == "on")
    assert (on.total, on.error) == (pytest.approx([12]), pytest.approx([12**0.5]))
    assert on.samples["signal"] == pytest.approx([9])
    assert on.sample_errors["signal"] == pytest.approx([(12 + 6 / 4) ** 0.5])
    assert (on.prefit, on.prefit_error, on.observed) == ((7,), (0,), (12,))
    assert result.correlation[0, 1] == pytest.approx(-((1.5 / 13.5) ** 0.5))
    assert result.signal_samples == ("signal",)
    assert (result.goodness_of_fit.ndof, result.goodness_of_fit.p) == (0, None)
    assert "no test" in str(result)

    background = quick(data, model, poi=0.0)
    assert [each.name for each in background.parameters] == ["k"]
    assert [each.total[0] for each in background.channels] == pytest.approx([12, 6])
    assert background.goodness_of_fit.statistic == pytest.approx(12 * np.log(2))
    assert background.goodness_of_fit.ndof == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["example", "region-samesign"])
def test_cabinetry_agrees_on_published_models(name):
    cabinetry = pytest.importorskip("cabinetry")
    if name == "example":
        data, model = load(json.loads(published("cabinetry-example.json").read_text()))
    else:
        data, model = atlas(name)
    ours = quick(data, model)
    bounds = model.config.suggested_bounds()
    # cabinetry would stop the POI at 0.
    bounds[model.config.poi_index] = (-20, 100)
    theirs = cabinetry.fit.fit(model, data, par_bounds=bounds, strategy=2, tolerance=1e-5)
    free = [theirs.labels.index(each.name) for each in ours.parameters]
    assert ours.correlation == pytest.approx(theirs.corr_mat[np.ix_(free, free)], abs=0.01)

    for results, prefix in ((None, "prefit"), (theirs, "")):
        expected = cabinetry.model_utils.prediction(model, fit_results=results)
        for i, channel in enumerate(ours.channels):
            total, error = (
                (channel.prefit, channel.prefit_error) if prefix else (channel.total, channel.error)
            )
            assert total == pytest.approx(np.sum(expected.model_yields[i], axis=0), rel=0.01)
            assert error == pytest.approx(expected.total_stdev_model_bins[i][-1], rel=0.01)
            summed = channel.summed.prefit_sample_errors if prefix else channel.summed.sample_errors
            for sample_name, (error,) in summed.items():
                row = model.config.samples.index(sample_name)
                assert error == pytest.approx(expected.total_stdev_model_channels[i][row], rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_blocks_change_nothing(seed):
    data, model = random_model(seed)
    whole = quick(data, model)
    with in_blocks():
        split = quick(data, model)
    assert split.correlation == pytest.approx(whole.correlation, abs=1e-5)
    for one, other in zip(whole.channels, split.channels, strict=True):
        assert one.error == pytest.approx(other.error, rel=1e-5)
        for name, errors in one.prefit_sample_errors.items():
            assert errors == pytest.approx(other.prefit_sample_errors[name], rel=1e-9)
        assert np.sum(list(one.samples.values()), axis=0) == pytest.approx(one.total)


def test_a_custom_modifier_keeps_the_samples_apart():
    options = custom_modifier(lambda x: x * x)
    scaled = sample("top", [10.0, 20.0], modifier("k", "custom"))
    data, model = build([14, 22], options=options, sr=[signal_sample([4.0, 0.0]), scaled])
    (channel,) = quick(data, model).channels
    assert channel.samples["top"] == pytest.approx([11, 22], rel=1e-4)
    assert channel.samples["signal"] == pytest.approx([3, 0], abs=1e-3)


def test_a_readers_constraint_is_no_region(tmp_path):
    workspace, _ = read(tmp_path, COUNTING + "side gmN 16 - - 0.125 - 0.5")
    model = workspace.model()
    assert "side_sideband" in model.config.channels
    result = quick(workspace.data(model), model)
    assert [channel.name for channel in result.channels] == ["a", "b"]
    assert result.channels[1].prefit_sample_errors["wjets"] == pytest.approx([0.5 * 4])
    side = next(each for each in result.parameters if each.name == "side")
    assert side.pull == pytest.approx((side.value - 1) * 4)
    assert result.goodness_of_fit.ndof == 1


def test_undetermined_parameters_have_no_error():
    factors = modifier("a", "normfactor"), modifier("b", "normfactor")
    samples = [signal_sample([4.0, 0.0, 0.0]), sample("top", [10.0, 20.0, 5.0], *factors)]
    result = quick(*build([14, 22, 6], sr=samples))
    assert [each.name for each in result.parameters if each.error is None] == ["a", "b"]
    assert result.warning_codes == ("irregular_errors",)
    assert result.goodness_of_fit.ndof == 1
    # The yields that they scale are still measured.
    assert result.channels[0].error[1] == pytest.approx(0.8 * 28**0.5, rel=1e-3)
    json.dumps(result.to_dict(), allow_nan=False)


def run(*arguments):
    result = CliRunner().invoke(main, ["fit", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


def test_the_command_gives_csv_and_json():
    found = json.loads(run("workspaces/search.json", "--json", "--background-only"))
    rows = list(
        csv.DictReader(io.StringIO(run("workspaces/search.json", "--csv", "--background-only")))
    )
    totals = [row for row in rows if (row["channel"], row["kind"]) == ("SR", "total")]
    (channel,) = [each for each in found["channels"] if each["name"] == "SR"]
    assert [float(row["postfit"]) for row in totals] == [
        *channel["total"],
        *channel["summed"]["total"],
    ]
    assert (totals[-1]["bin"], float(totals[-1]["observed"])) == ("all", sum(channel["observed"]))
    assert channel["samples"]["signal"] == [0, 0, 0]


def test_a_blind_fit_shows_no_count():
    assert "observed" not in run("workspaces/search.json", "--blind")
    found = json.loads(run("workspaces/search.json", "--blind", "--json"))
    assert found["goodness_of_fit"] is None
    for channel in found["channels"]:
        assert channel["observed"] is channel["summed"]["observed"] is None
        assert channel["total"] == pytest.approx(channel["prefit"])


def test_other_methods_are_refused():
    with pytest.raises(cs.InputError, match="no method 'rstar'"):
        cs.infer.fit(*random_model(0), method="rstar")


@pytest.mark.parametrize("clip", [{"clip_bin_data": 0.5}, {"clip_sample_data": 0.1}])
def test_clipped_yields_are_those_of_pyhf(clip):
    top = sample("top", [10.0, 1.0], modifier("n", "normsys", {"hi": 1.2, "lo": 0.8}))
    samples = [signal_sample([2.0, 0.0]), top, sample("interference", [-2.0, -3.0])]
    data, model = build([7, 12, 0], options=clip, cr=[sample("other", [7.0])], sr=samples)
    cr, sr = quick(data, model).channels
    pars = np.array(model.config.suggested_init())
    step = np.array(model.config.par_names) == "n"
    up, down = (model.expected_actualdata(pars + sign * step) for sign in (1, -1))
    assert cr.prefit + sr.prefit == pytest.approx(model.expected_actualdata(pars))
    assert cr.prefit_error + sr.prefit_error == pytest.approx((up - down) / 2)
    assert sr.prefit_samples["top"] == pytest.approx([10, 1])


@pytest.mark.parametrize(("signal", "poi"), [(3.0, 0.0), (0.0, None)])
def test_events_that_nothing_explains_are_refused(signal, poi):
    data, model = build([3, 2], sr=[signal_sample([1.0, signal]), sample("top", [3.0, 0.0])])
    with pytest.raises(cs.InputError, match="bin 1 has 2 events but no positive background"):
        cs.infer.fit(data, model, poi=poi)


def test_a_fixed_parameters_sideband_is_no_measurement(tmp_path):
    workspace, _ = read(tmp_path, COUNTING + "side gmN 16 - - 0.125 - 0.5")
    model = workspace.model()
    fixed = [name == "side" for name in model.config.par_names]
    found = cs.infer.fit(workspace.data(model), model, fixed_params=fixed).goodness_of_fit
    # The signal fits channel a, which leaves 30 events on 28.5.
    counts = np.arange(100)
    t = 2 * special.kl_div(counts, 28.5)
    assert (found.ndof, found.statistic) == (1, pytest.approx(t[30]))
    exact = stats.poisson.pmf(counts, 28.5)[t >= t[30]].sum()
    assert found.p == pytest.approx(exact, abs=3 * found.p_error)


def test_many_free_factors_leave_room_for_the_pulls():
    shape = modifier("shape", "shapefactor")
    lumi = modifier("jes", "normsys", {"hi": 1.1, "lo": 0.9})
    control = [sample("top", np.full(25, 9), shape)]
    samples = [signal_sample(np.arange(25)), sample("top", np.full(25, 9), shape, lumi)]
    assert "\njes " in str(quick(*build([10] * 50, cr=control, sr=samples)))
