import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ANALYSIS, histogram, onoff, small_model
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import countsig_hep as cs
from countsig_hep.infer import Exclusion
from countsig_hep.plot import new_figure
from countsig_hep.plot._text import typeset
from countsig_hep.studies import Grid, GridPoint


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close(figure)


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label))


def test_sensitivity(ax):
    assert cs.plot.sensitivity(cs.studies.sensitivity(5, 14.5, tau=2), ax) is ax
    assert line(ax, "$b$ = 14.5").get_ydata() == pytest.approx([1.011572], abs=1e-6)
    b, z = ax.lines[2].get_data()
    assert z == pytest.approx(cs.median_significance(5, b, tau=2))


def test_luminosity_in_an_mplhep_style():
    mplhep = pytest.importorskip("mplhep")
    with plt.style.context(mplhep.style.CMS):
        ax = cs.plot.luminosity(cs.studies.luminosity(50, 100, tau=2))
        assert ax.xaxis.label.get_size() == plt.rcParams["font.size"]
    scale, z = line(ax, "$r^*$").get_data()
    assert z == pytest.approx(cs.median_significance(50 * scale, 100 * scale, tau=2))
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("kind", "shape", "best"),
    [
        ("lower", (4,), [1]),
        ("upper", (4,), [3]),
        ("window", (4,), [1, 3]),
        ("window", (4, 1), [1, 0]),
    ],
)
def test_cutscan_marks_the_best_cut_and_keeps_text_as_text(ax, kind, shape, best):
    label = r"$\notmath{$ cost"
    signal, background = (
        histogram(np.reshape(x, shape), label=label) for x in ([0, 9, 9, 0], [50, 5, 5, 50])
    )
    assert cs.plot.cutscan(cs.studies.cutscan(signal, background, kind=kind), ax) is ax
    assert line(ax, "best").get_xydata()[0, : len(best)].tolist() == best


def test_a_binning_is_drawn_at_the_means_of_its_bins(ax):
    label = r"$\notmath{$ cost"
    signal, background = (histogram(x, label=label) for x in ([1, 1, 9, 7], [60, 40, 5, 7]))
    assert cs.plot.binning(cs.studies.binning(signal, background, bins=2), ax) is ax
    drawn = {patch.get_label(): patch.get_data() for patch in ax.patches}
    assert drawn["background"].edges.tolist() == [0, 2, 4]
    assert drawn["background"].values.tolist() == [50, 6]
    assert drawn["signal"].values.tolist() == [1, 8]


def test_crosscheck_follows_the_half_chi_square_far_out(ax):
    report = cs.infer.crosscheck(*onoff(1200, 1e4, 1, 11_300, 10_000), ntoys=60_000)
    cs.plot.crosscheck(report, ax)
    x, y = ax.containers[0].lines[0].get_data()
    edges = np.sqrt([x - x[0], x + x[0]])
    assert y[1:] / -np.diff(stats.norm.sf(edges), axis=0)[0, 1:] == pytest.approx(1, abs=0.5)
    assert line(ax, "observed").get_xdata()[0] == pytest.approx(report.q0.observed**2)


@pytest.mark.parametrize(
    ("text", "typeset_as"),
    [
        ("E_{T}^{miss} [GeV]", r"$\mathrm{E_{T}^{miss}}$ [GeV]"),
        ("#tilde{#chi}", r"$\mathrm{\tilde{\chi}}$"),
        (r"$m_{\ell\ell}$", r"$m_{\ell\ell}$"),
        ("jet_pt in 5$", r"jet_pt in 5\$"),
        ("#nonsense{x} #jets", "#nonsense{x} #jets"),
        (r"$\notmath{$", r"\$\notmath{\$"),
    ],
)
def test_labels_are_typeset_or_stay_text(ax, text, typeset_as):
    assert ax.set_xlabel(typeset(text)).get_text() == typeset_as


@given(
    st.lists(st.sampled_from([*"$\\{}_^#% a1\n", "#alpha", "#tilde", r"\frac", r"\$"]), max_size=12)
)
def test_no_label_raises(parts):
    figure = new_figure(figsize=(1, 1))
    label = figure.text(0, 0, typeset("".join(parts)))
    assert label.get_window_extent().width >= 0


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
@pytest.mark.parametrize("style", ["default", "ATLAS"])
def test_nothing_of_a_plane_is_clipped(style):
    scan = cs.studies.cutscan(f"{ANALYSIS}:plane/signal", f"{ANALYSIS}:plane/ttbar", tau=2, rebin=5)
    with plt.style.context(
        style if style == "default" else pytest.importorskip("mplhep").style.ATLAS
    ):
        figure = new_figure()
        ax = cs.plot.cutscan(scan, figure.subplots(), title="#sqrt{s} = 13 TeV")
        figure.draw_without_rendering()
        for artist in (ax.get_legend(), ax.xaxis.label, ax.yaxis.label, ax.title):
            box = artist.get_window_extent().transformed(figure.transFigure.inverted())
            assert 0 <= box.extents.min() < box.extents.max() <= 1
    assert min(ax.get_position().size) > 0.55


def test_the_luminosity_markers_lie_on_the_curve(ax):
    result = cs.studies.luminosity(5, 14.5, tau=2, scales=[139, 3000])
    cs.plot.luminosity(result, ax)
    assert np.interp(result.required[3], *line(ax, "$r^*$").get_data()) == pytest.approx(3)


def test_the_limit_is_marked_where_cls_crosses(ax):
    limit = cs.infer.upper_limit(*small_model("shared_control"), method="asymptotic")
    cs.plot.limit(limit, ax)
    assert np.interp(
        line(ax, "limit").get_xdata(), *line(ax, "observed").get_data()
    ) == pytest.approx(0.05, rel=0.02)


def test_contours_are_interpolated_in_z_and_end_at_the_points(ax):
    def point(x, y):
        cls = stats.norm.sf(4 - x / 100)
        found = Exclusion(1.0, cls, None, cls, 1.0, (1.0,) * 5, "asymptotic", ())
        return GridPoint(f"{x} {y}", {"m1": x, "m2": y}, exclusion=found)

    points = tuple(point(x, y) for x in (100, 200, 300, 400) for y in range(0, x + 1, 100))
    cs.plot.grid(Grid(points, (), "exclusion", 0.05), ax)
    x, y = ax.collections[-1].get_paths()[0].vertices.T
    assert x == pytest.approx(400 - 100 * stats.norm.isf(0.05))
    assert y.max() == pytest.approx(x[0])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("m1", "m2")


def test_the_frame_of_cls_starts_at_zero_and_marks_the_expected_limit(ax):
    limit = cs.infer.upper_limit(*small_model("shared_control"), method="asymptotic")
    cs.plot.limit(limit, ax)
    assert (ax.get_xlim()[0], ax.get_ylim()[0], ax.get_yticks().max()) == (0, 0, 1)
    assert line(ax, "expected limit").get_xydata().tolist() == [[limit.expected[2], 0.05]]
    assert line(ax, r"$\mathrm{CL}_s$ = 0.05").get_ydata()[0] == 0.05
