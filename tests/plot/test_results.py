"""Each plot shows the numbers of its result, and says when they are in doubt."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from helpers import atlas, histogram, small_model

import countsig_hep as cs
from countsig_hep.plot import new_figure
from countsig_hep.plot._canvas import METHOD_NAMES
from countsig_hep.studies import GridPoint, _paper

ALTERNATIVES = {"toys": 2.08, "asymptotic": -0.28, "symmetrised": -0.27}
FILES = "workspaces/background.json", "workspaces/patchset.json"
ignore_warnings = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def draw(function, result):
    return function(result, new_figure().subplots())


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label))


def heading(ax):
    return ax.get_legend().get_title().get_text()


def fragile(result):
    return replace(result, fragile=True, alternatives=ALTERNATIVES)


@functools.cache
def limits():
    return cs.studies.grid(*FILES, test="exclusion", method="asymptotic")


def test_the_discovery_curve_runs_from_q0_to_the_fit():
    result = cs.infer.discovery(*small_model("onoff"))
    ax = draw(cs.plot.discovery, result)
    poi, q = line(ax, "observed").get_data()
    assert np.interp([0, result.poi_hat], poi, q) == pytest.approx([result.r**2, 0], abs=1e-6)
    assert f"{result.z:.2f}" in line(ax, "observed").get_label()
    assert heading(ax) == ""
    with pytest.raises(cs.InputError, match="checkpoint"):
        cs.plot.discovery(replace(result, _pair=None))


@pytest.mark.parametrize("name", sorted(set(cs.plot.__all__) - {"figures"}))
def test_a_result_of_another_kind_is_refused(name):
    with pytest.raises(cs.InputError, match=r"takes a result of cs\..*got float"):
        getattr(cs.plot, name)(2.5)


@ignore_warnings
def test_a_fragile_discovery_shows_its_three_values():
    result = cs.infer.discovery(*atlas("regions/2L0J-SR_SF_1J_100_inf"))
    text = heading(draw(cs.plot.discovery, result))
    assert text.startswith("fragile")
    for name, z in result.alternatives.items():
        assert f"{METHOD_NAMES.get(name, name)} {z:.2f}" in text


def test_a_fragile_limit_shows_its_three_values():
    text = heading(draw(cs.plot.limit, fragile(limits().points[0].limit)))
    assert "fragile limit: toys 2.08, asymptotic -0.28, symmetrised -0.27" in text


def test_fragile_points_are_marked_and_failed_ones_leave_a_gap():
    first, second, third, last = limits().points
    failed = GridPoint(third.name, third.values, error="no fit")
    points = first, replace(second, limit=fragile(second.limit)), failed, last
    ax = draw(cs.plot.grid, replace(limits(), points=points))
    assert line(ax, "fragile").get_xydata().tolist() == [[600, second.limit.observed]]
    assert line(ax, "failed").get_xdata().tolist() == [800]
    assert np.isnan(line(ax, "observed").get_ydata()).tolist() == [False, False, True, False]


@ignore_warnings
def test_the_grid_gives_its_global_significance_or_says_that_there_is_no_excess():
    result = cs.studies.grid(*FILES, method="rstar", global_significance=True, ntoys=1000)
    found, ax = result.global_significance, draw(cs.plot.grid, result)
    shown = float(heading(ax).removeprefix("global $Z$ = ").split()[0])
    assert shown == pytest.approx(found.z, abs=found.z_error)
    assert f"trials factor {found.trials_factor:.3g}" in heading(ax)
    best = next(point for point in result.points if point.name == found.point)
    assert line(ax, "local").get_xdata().tolist() == [best.values["mass"]]
    deficit = replace(result, global_significance=replace(found, r=-0.1, fragile=False))
    assert heading(draw(cs.plot.grid, deficit)) == "no excess at any point"


@ignore_warnings
def test_the_limits_of_bins_are_on_the_signal_strength():
    signal, background = histogram([10, 20, 0]), histogram([100, 100, 100])
    result = cs.studies.sensitivity(signal, background, per_bin=True, test="exclusion")
    ax = draw(cs.plot.sensitivity, replace(result, combined_limit=fragile(result.combined_limit)))
    events = result.bins[0]["median_limit"]["reference"]
    expected = [events / 10, events / 20, np.nan]
    assert ax.patches[0].get_data().values == pytest.approx(expected, nan_ok=True)
    assert line(ax, "higher, or no limit").get_xdata().tolist() == [2.5]
    assert line(ax, "all bins in one fit").get_ydata()[0] == result.combined_limit.expected[2]
    assert line(ax, "all bins summed").get_ydata()[0] == result.median_limit["reference"] / 30
    assert "fragile" in heading(ax)


@ignore_warnings
def test_the_crosscheck_pairs_each_z_with_its_own_q0():
    result = cs.infer.crosscheck(*small_model("onoff"), ntoys=1000)
    wrong = replace(result.pyhf, observed=3.0, observed_reliable=False)
    ax = draw(cs.plot.crosscheck, replace(result, pyhf=wrong, symmetrised=result.q0))
    assert line(ax, "pyhf").get_label() == "pyhf (wrong fit): $q_0$ = 9.00, $Z$ = 3.00"
    assert line(ax, "pyhf").get_xdata()[0] == 9
    for ours in (ax.patches[0], line(ax, "symmetrised")):
        assert ours.get_label().endswith(f"$Z$ = {result.q0.observed:.2f}")


@ignore_warnings
def test_the_interval_and_the_errors_are_drawn_where_they_are():
    result = cs.infer.interval(*small_model("onoff"), method="asymptotic")
    ax = draw(cs.plot.interval, result)
    ends = [result.poi_hat - result.error_down, result.poi_hat + result.error_up]
    assert line(ax, "fit").get_xdata() == pytest.approx(ends)
    shaded = ax.collections[0].get_paths()[0].vertices[:, 0]
    assert (shaded.min(), shaded.max()) == (result.low, result.high)
    ax = draw(cs.plot.interval, replace(result, high=np.inf, fragile=True))
    assert "no upper end" in ax.collections[0].get_label()
    assert "fragile" in heading(ax)


@ignore_warnings
@pytest.mark.parametrize("tau", [None, 2])
def test_a_limit_without_background_starts_a_linear_axis(tau):
    ax = draw(cs.plot.sensitivity, cs.studies.sensitivity(4, 0, tau=tau, test="exclusion"))
    assert np.ravel(line(ax, "$b$ = 0").get_data()) == pytest.approx([0, -np.log(0.05)])
    assert ax.get_xscale() == "linear"
    b, limit = line(ax, "median, asymptotic").get_data()
    assert limit[-1] == pytest.approx(cs.median_upper_limit(b[-1], tau=tau, method="asymptotic"))


def test_the_six_figures_are_written(tmp_path, monkeypatch):
    # One summed point for each curve, since the 41 of the figures take ten seconds.
    monkeypatch.setattr(_paper, "_SUMMED_EVERY", 241)
    paths = cs.plot.figures(tmp_path / "paper")
    assert paths[0].name == "figure1_median_known.png"
    assert sorted((tmp_path / "paper").iterdir()) == paths
    assert [path.read_bytes()[:4] for path in paths] == [b"\x89PNG"] * 6


def test_the_naive_curve_of_a_sensitivity_leaves_the_frame():
    ax = draw(cs.plot.sensitivity, cs.studies.sensitivity(4.25, 1.5, tau=2))
    b, z = ax.lines[0].get_data()
    assert z == pytest.approx(4.25 / np.sqrt(1.5 * b))
    assert z.max() > ax.get_ylim()[1]
    assert ax.get_legend().get_frame_on()
