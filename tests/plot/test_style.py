import functools
import itertools
import json
import sys

import matplotlib.style
import numpy as np
import pytest
from click.testing import CliRunner
from helpers import histogram, small_model
from matplotlib.backends.backend_agg import FigureCanvasAgg

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.plot import Look, new_figure
from countsig_hep.plot._style import Label

COUNTS = ["significance", "--n=8", "--b=3"]


@functools.cache
def limit():
    return cs.infer.upper_limit(*small_model("onoff"), method="asymptotic")


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def assert_nothing_collides(ax):
    ax.figure.draw_without_rendering()
    legend, title = ax.get_legend().get_window_extent(), ax.title.get_window_extent()
    labels = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert labels
    assert not any(a.overlaps(b) for a, b in itertools.product((legend, title), labels))
    for curve in (each for each in ax.lines if each.get_label() in ("observed", "expected")):
        drawn = ax.transData.transform(curve.get_xydata())
        assert not any(box.count_contains(drawn) for box in (legend, *labels))
    assert all(box.y0 >= 0 and box.y1 <= ax.figure.bbox.y1 for box in (title, *labels))


@pytest.mark.parametrize(
    ("style", "experiment", "place"),
    [("default", "atlas", 4), ("ATLAS", "atlas", 4), ("CMS", "cms", 0), ("CMS", "cms", 2)],
)
def test_a_label_from_mplhep_fits_afterwards(style, experiment, place):
    mplhep = pytest.importorskip("mplhep")
    with matplotlib.style.context(Look.named(style, None).settings):
        ax = cs.plot.limit(limit(), new_figure().subplots(), title="A search")
        FigureCanvasAgg(ax.figure)  # As pyplot's figures have; mplhep 0.3 measures text with it.
        getattr(mplhep, experiment).label("Preliminary", ax=ax, lumi=139, loc=place)
        assert_nothing_collides(ax)


@pytest.mark.parametrize("label", ["ATLAS Internal; 139 fb^{-1}", "CMS Preliminary; 13 TeV"])
def test_the_commands_label_fits_and_needs_no_mplhep(monkeypatch, label):
    monkeypatch.setitem(sys.modules, "mplhep", None)
    look = Look.named(None, label)
    with look.applied():
        ax = new_figure().subplots()
        look.add_label(ax)
        assert_nothing_collides(cs.plot.limit(limit(), ax, title="A search"))


@pytest.mark.parametrize(
    ("text", "style", "parts"),
    [
        ("ATLAS Work in progress", None, ("ATLAS", "Work in progress", "")),
        ("Preliminary; 13 TeV", "cms", ("CMS", "Preliminary", "13 TeV")),
        ("ATLAS Internal", "CMS", ("ATLAS", "Internal", "")),
    ],
)
def test_a_label_has_just_what_was_given(text, style, parts):
    assert Label.read(text, style) == Label(*parts)


def test_style_and_label_reach_the_file_and_are_then_undone(tmp_path):
    pytest.importorskip("mplhep")
    before = dict(matplotlib.rcParams.find_all("font|figure"))
    result = run(*COUNTS, "--plot", tmp_path / "a.svg", "--style=cms", "--label=Private $work")
    assert (result.exit_code, result.stderr) == (0, "")
    drawing = (tmp_path / "a.svg").read_text()
    assert all(part in drawing for part in ("TeXGyreHeros", "<!-- CMS -->", "Private $work"))
    assert dict(matplotlib.rcParams.find_all("font|figure")) == before


def test_a_style_that_is_unknown_or_needs_mplhep_is_named(tmp_path, monkeypatch):
    pytest.importorskip("mplhep")
    arguments = [*COUNTS, "--plot", tmp_path / "a.png", "--style"]
    assert "'ATLAS'" in run(*arguments, "ATLSA").stderr
    assert "no style 'CMSTex'" in run(*arguments, "CMSTex").stderr
    monkeypatch.setitem(sys.modules, "mplhep", None)
    result = run(*arguments, "ATLAS")
    assert (result.exit_code, result.stdout) == (2, "")
    assert "pip install mplhep" in result.stderr


def test_a_style_without_a_plot_is_noted():
    assert "--style had no effect" in run(*COUNTS, "--style=ATLAS").stdout


@pytest.mark.filterwarnings("error:Glyph")
@pytest.mark.parametrize("title", ["p_{T}≤3 µm", "$m ≤ 3$ χ₁", "χ₁ ⊕ é"])
def test_text_beyond_ascii_is_drawn_in_full(caplog, title):
    pytest.importorskip("mplhep")
    signal, background = (histogram(x, label=title) for x in ([1, 9], [50, 5]))
    with Look.named("ATLAS", None).applied():
        scan = cs.studies.cutscan(signal, background, kind="lower")
        cs.plot.cutscan(scan, new_figure().subplots(), title=title)
    assert "glyph" not in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("discovery missing.json", "`discovery` writes JSON and has no CSV"),
        ("sensitivity --signal 1 --background 1", "has no CSV"),
        ("grid missing.json missing.json --json", "--json asks for JSON"),
        ("cutscan --signal 1 --background 1 --json", "--json asks for JSON"),
    ],
)
def test_json_is_never_written_into_a_csv_file(tmp_path, arguments, message):
    result = run(*arguments.split(), "--output-file", tmp_path / "x.CSV")
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert message in result.stderr


def test_cl_is_one_minus_the_level():
    limits = [
        json.loads(run(*COUNTS, "--test=exclusion", "--json", option).stdout)["limit"]["reference"]
        for option in ("--level=0.1", "--cl=0.9", "--cl=90%", "--level=0.05")
    ]
    assert np.sign(np.diff(limits)).tolist() == [0, 0, 1]
