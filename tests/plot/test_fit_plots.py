"""The plots of a fit show its numbers, whatever its size and its names."""

from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import ROOT
from scipy import stats

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.infer import ChannelYields, Fit, FittedParameter
from countsig_hep.plot import correlation_alone, fit_alone, new_figure

HOSTILE = ["_hidden", r"$\frac{$", "a\nb", "x" * 300, "50% #chi_{1}", ""]


def channel(name, observed, samples, edges=None):
    """Its errors are 10%, and before the fit it had twice the yields."""

    def yields(factor):
        scaled = {key: tuple(factor * np.array(x, float)) for key, x in samples.items()}
        total = np.sum(list(scaled.values()), axis=0)
        return scaled, tuple(total), tuple(0.1 * np.abs(total))

    after, before = yields(1), yields(2)
    return ChannelYields(
        name, observed, after[0], {}, *after[1:], *before[1:], before[0], {}, edges
    )


def fit_of(*channels, names=("mu",), matrix=((1.0,),)):
    parameters = tuple(FittedParameter(name, 0.0, 1.0, None) for name in names)
    blind = bool(channels) and channels[0].observed is None
    return Fit("mu", None, blind, parameters, np.array(matrix), channels, ("s",), None)


def draw(result, **options):
    ax = cs.plot.fit(result, new_figure().subplots(), **options)
    return ax, ax.figure.axes[-1]


def layers(ax):
    return {patch.get_label(): patch.get_data() for patch in ax.patches}


def test_the_stack_the_band_the_data_and_the_ratio():
    result = fit_of(channel("SR", (0, 9, 40), {"s": [1, 2, 3], "b": [4, 8, 5]}))
    ax, panel = draw(result)
    drawn = layers(ax)
    assert (list(drawn["s"].baseline), list(drawn["s"].values)) == ([4, 8, 5], [5, 10, 8])
    assert drawn["uncertainty"].values == pytest.approx([5.5, 11, 8.8])
    low, high = np.array(ax.containers[0][2][0].get_segments())[:, :, 1].T
    assert low[0] == 0
    assert stats.poisson.sf([8, 39], low[1:]) == pytest.approx(0.158655, rel=1e-5)
    assert stats.poisson.cdf([0, 9, 40], high) == pytest.approx(0.158655, rel=1e-5)
    assert list(panel.containers[0][0].get_ydata()) == pytest.approx([0, 0.9, 5])
    assert list(panel.lines[-1].get_xdata()) == [2]  # the arrow
    assert list(layers(draw(result, prefit=True)[0])["s"].values) == [10, 20, 16]


@pytest.mark.parametrize(
    ("edges", "drawn", "heights", "label"),
    [
        ((0, 20, 100), [0, 20, 100], [8, 2], "events / 20"),
        ((0, 20, 1e5), [-0.5, 0.5, 1.5], [8, 8], "events / bin"),
    ],
)
def test_unequal_bins(edges, drawn, heights, label):
    ax, _ = draw(fit_of(channel("SR", (8, 8), {"b": [8, 8]}, edges)))
    assert (list(layers(ax)["b"].edges), list(layers(ax)["b"].values)) == (drawn, heights)
    assert (list(ax.containers[0][0].get_ydata()), ax.get_ylabel()) == (heights, label)


@pytest.mark.parametrize("log", [None, True])
def test_blind_empty_and_negative(log):
    ax, panel = draw(fit_of(channel("SR", None, {"s": [-1, 0, -3], "b": [400, 0, 2]})), log=log)
    assert not ax.containers
    assert not panel.containers
    assert list(layers(ax)["s (negative)"].values) == [-1, 0, -3]
    assert ax.get_yscale() == ("log" if log else "linear")
    ax, _ = draw(fit_of(channel("SR", (0,), {"b": [0]})), log=log)
    assert ax.get_ylim()[1] > 1.84


def test_many_channels_and_samples_with_hostile_names():
    samples = {name: [9.0] for name in HOSTILE} | {f"b{i}": [1.0] for i in range(14)}
    names = HOSTILE + [f"region {i}" for i in range(44)]
    channels = [channel(x, (68,), samples | {"s": [1.3**i]}) for i, x in enumerate(names)]
    ax = fit_alone(fit_of(*channels), new_figure().subplots(), None, False)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert {"9 other backgrounds", " _hidden", "a b", "s"} <= set(labels)
    assert layers(ax)["s"].baseline == pytest.approx(68)
    assert (ax.get_yscale(), len(ax.figure.axes[-1].get_xticklabels())) == ("log", 50)
    with pytest.raises(cs.InputError, match="no channel 'region 99'"):
        cs.plot.fit(fit_of(*channels), channel="region 99")


def test_axes_that_are_in_no_grid_hold_both_panels():
    figure = new_figure()
    figure.set_layout_engine("none")
    ax = cs.plot.fit(fit_of(channel("SR", (3,), {"b": [2]})), figure.add_axes((0.2, 0.2, 0.6, 0.6)))
    assert (figure.axes[-1].get_position().y0, ax.get_position().y1) == pytest.approx((0.2, 0.8))


def test_the_parameters_above_the_threshold():
    matrix = np.eye(4)
    matrix[[0, 2], [2, 0]] = -0.4
    matrix[3] = matrix[:, 3] = np.nan
    result = fit_of(names=("mu", "a", r"$\frac{$", "undetermined"), matrix=matrix)
    ax = cs.plot.correlation(result, new_figure().subplots())
    assert [text.get_text() for text in ax.texts] == ["1.00", "-0.40", "-0.40", "1.00"]
    ax = cs.plot.correlation(result, new_figure().subplots(), threshold=0.5)
    assert "the largest is 0.40" in ax.get_xlabel()
    nothing_free = replace(result, parameters=(), correlation=np.zeros((0, 0)))
    assert not cs.plot.correlation(nothing_free, new_figure().subplots()).collections
    with pytest.raises(cs.InputError, match="from 0 to 1"):
        cs.plot.correlation(result, threshold=20)


def test_of_hundreds_the_poi_and_the_most_correlated_are_shown():
    loadings = np.linspace(0.5, 0.9, 300)
    matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    result = fit_of(names=["mu", *map(str, range(1, 300))], matrix=matrix)
    ax = correlation_alone(result, new_figure().subplots(), 0.2)
    assert [x.get_text() for x in ax.get_yticklabels()] == ["mu", *map(str, range(251, 300))]
    assert not ax.texts


def run(*options):
    words = "fit", ROOT / "workspaces" / "search.json", "--method=asymptotic", *options
    return CliRunner().invoke(main, list(map(str, words)))


def test_the_command_draws_both_plots(tmp_path):
    yields, matrix = tmp_path / "a.svg", tmp_path / "b.svg"
    result = run("--plot", yields, "--channel=SR", "--prefit", "--label=ATLAS Internal")
    assert (result.exit_code, "SR, pre-fit" in yields.read_text()) == (0, True)
    result = run("--correlation", matrix, "--threshold=0.25", "--label=ATLAS Internal")
    assert "had no effect" not in result.stdout
    assert all(text in matrix.read_text() for text in ("0.25 or more", "Internal"))


def test_the_command_checks_the_plots_first(tmp_path):
    path = tmp_path / "a.png"
    for options, message in [
        (("--plot", path, "--channel=SRR"), "no channel 'SRR'"),
        (("--plot", path, "--correlation", path), "already reads or writes"),
        (("--correlation", tmp_path / "a.docx"), "must end in"),
    ]:
        result = run(*options)
        assert (result.exit_code, result.stdout, message in result.stderr) == (2, "", True)
    assert "--channel had no effect" in run("--channel=SR").stdout
