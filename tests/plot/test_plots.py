import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import histogram, onoff
from scipy import stats

import countsig_hep as cs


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
    assert line(ax, "$b$ = 14.5").get_ydata() == pytest.approx([0.990332], abs=1e-6)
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


def test_crosscheck_follows_the_half_chi_square_far_out(ax):
    report = cs.infer.crosscheck(*onoff(1200, 1e4, 1, 11_300, 10_000))
    cs.plot.crosscheck(report, ax)
    x, y = ax.containers[0].lines[0].get_data()
    edges = np.sqrt([x - x[0], x + x[0]])
    assert y[1:] / -np.diff(stats.norm.sf(edges), axis=0)[0, 1:] == pytest.approx(1, abs=0.5)
    assert line(ax, "observed").get_xdata()[0] == pytest.approx(report.q0.observed**2)
