"""Scans, limits on a cross-section, theory bands and boundaries, against values known by hand."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import DATA
from scipy import stats

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.plot import Boundary, new_figure
from countsig_hep.studies import GridPoint, contours_with_theory, cross_sections_of

FILES = "workspaces/background.json", "workspaces/patchset.json"
POINTS = [GridPoint("a", {"m1": 400, "m2": 0}), GridPoint("b", {"m1": 600, "m2": 0.5})]
TABLE = "mass,xsec [fb],uncertainty\n1000,1,10%\n400,8,10%\n600,4,10%\n800,2,10%\n"
pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def draw(result, **options):
    return cs.plot.grid(result, new_figure().subplots(), **options)


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label)


@functools.cache
def limits():
    return cs.studies.grid(*FILES, test="exclusion", method="asymptotic")


def with_limit(limit, **values):
    """A point whose CLs is that of a Gaussian measurement of 0 with this limit."""
    model = limits().points[0]
    cls = 2 * stats.norm.sf(stats.norm.isf(0.025) / limit)
    return GridPoint(
        str(values),
        values,
        exclusion=replace(model.exclusion, cls=cls, expected=(cls,) * 5),
        limit=replace(model.limit, observed=limit, expected=(limit,) * 5),
    )


def grid_of(points):
    return replace(limits(), points=tuple(points))


def test_a_scan_shows_p0_with_whole_sigmas_and_no_bands():
    result = cs.studies.grid(*FILES, method="asymptotic")
    ax = draw(result)
    for label, side in (("observed", "observed"), ("expected with a signal", "expected")):
        z = [getattr(point, side).z for point in result.points]
        assert line(ax, label).get_ydata() == pytest.approx(stats.norm.sf(z))
    assert (ax.get_yscale(), list(ax.collections)) == ("log", [])
    sigmas = {text.get_text(): text.xy[1] for text in ax.texts}
    assert sigmas[r"3$\sigma$"] == pytest.approx(0.00135, rel=1e-3)
    assert ax.get_yticks().max() == 1


def test_limits_are_scaled_by_each_points_own_cross_section(tmp_path):
    (tmp_path / "x.csv").write_text(TABLE)
    backwards = grid_of(limits().points[::-1])
    ax = draw(backwards, cross_section=tmp_path / "x.csv")
    strengths = np.array([point.limit.observed for point in limits().points])
    assert line(ax, "observed").get_ydata() == pytest.approx(strengths * [8, 4, 2, 1])
    assert line(ax, "theory").get_ydata().tolist() == [8, 4, 2, 1]
    band = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((0.9, 8.8))
    assert ax.get_ylabel().endswith("cross-section [fb]")
    assert {"1", "10"} <= {text.get_text() for text in ax.get_yticklabels()}


def test_the_excluded_range_ends_where_the_limit_crosses_the_theory():
    masses = (100, 200, 300, 400, 500)
    result = grid_of(with_limit(np.exp((m - 340) / 100), mass=m) for m in masses)
    table = {m: {"xsec": 2, "up": "20%", "down": 0.2} for m in masses}
    found = cs.studies.excluded_ranges(result, table)
    for name, factor in (("", 1), ("_theory_up", 1.2), ("_theory_down", 0.9)):
        assert found[f"observed{name}"] == [pytest.approx((100, 340 + 100 * np.log(factor)))]
    assert "observed 100 to 340" in draw(result).get_legend().get_title().get_text()


@pytest.mark.parametrize("gap", [np.inf, None])
def test_no_range_is_claimed_across_a_point_without_a_limit(gap):
    points = [with_limit(0.5, mass=m) for m in (1, 2, 3, 4)]
    points[1] = with_limit(gap, mass=2) if gap else GridPoint("x", {"mass": 2}, error="no fit")
    assert cs.studies.excluded_ranges(grid_of(points))["observed"] == [(1, 1), (3, 4)]
    blind = cs.studies.excluded_ranges(replace(grid_of(points), blind=True))
    assert list(blind) == ["expected"]


@functools.cache
def plane():
    masses = range(100, 1001, 100)
    return grid_of(with_limit(np.exp((x - 540) / 300), m1=x, m2=y) for x in masses for y in masses)


def test_theory_contours_lie_where_the_limit_is_the_moved_cross_section():
    table = [{"m1": x, "xsec": 3, "uncertainty": "15%"} for x in range(100, 1001, 100)]
    curves = contours_with_theory(plane(), table, None).curves
    for name, factor in (("", 1), ("_theory_up", 1.15), ("_theory_down", 0.85)):
        (found,) = curves[f"observed{name}"].lines
        assert found[:, 0] == pytest.approx(540 + 300 * np.log(factor), abs=8)
    with pytest.raises(cs.InputError, match="has none"):
        draw(plane(), cross_section=[{"m1": row["m1"], "xsec": 3} for row in table])
    with pytest.raises(cs.InputError, match="limits=True"):
        draw(grid_of(replace(p, limit=None) for p in plane().points), cross_section=table)


def test_markers_can_be_hidden_and_a_boundary_drawn():
    ax = draw(plane(), markers=False, boundary="m1 = m2 + 125; forbidden")
    assert "excluded" not in ax.get_legend_handles_labels()[1]
    x, y = line(ax, "forbidden").get_data()
    assert x - y == pytest.approx(125)
    assert x.max() > 1000


@pytest.mark.parametrize(
    ("text", "factors"),
    [("m1 - m2 < 1e2", [1, -1, -100]), ("m2=m1/2", [-0.5, 1, 0]), ("-2*m1 = 3 m2", [-2, -3, 0])],
)
def test_a_boundary_is_a_linear_equation(text, factors):
    assert Boundary.read(text, plane()._layout(None)).factors.tolist() == factors


@pytest.mark.parametrize("text", ["m1", "m1 = m3", "m1*m2 = 1", "m1 = m1", "m1 = ", "m1 = m2/0"])
def test_any_other_boundary_is_refused(text):
    with pytest.raises(cs.InputError, match="linear equation in 'm1', 'm2'"):
        draw(plane(), boundary=text)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,cross_section,uncertainty\nb,1,0.1\nother,x,\na,2,10%\n", "utf-8-sig"),
        (
            "m1 [GeV];m2;Cross-section (pb);Error [%]\r\n400;0;2,0;10\r\n600;0,5;1;10\r\n;;;",
            "utf-16",
        ),
        ("m1\txsec_pb\terr_up [fb]\terr_down\n400\t2\t200\t-0.2\n600\t1\t100\t0.1", "utf-8"),
        ("# NNLO\n# m1 xsec [pb] rel_unc\n4.0e+02  2 0.1\n6.0e+02  1 0.1\n", "utf-8"),
        ("name,xsec (NLO) [pb],unc (theory) [fb]\na,2,200\nb,1,100", "utf-8"),
        ("name,xsec,unc (in %)\na,2,10\nb,1,10", "utf-8"),
        ("name,xsec,unc (fraction)\na,2,0.1\nb,1,0.1", "utf-8"),
        ("point,xs,unc\na,2,±0.2\nb,1,+-10 %\n", "cp1252"),
        ('{"400,0": {"xsec": 2, "unc": 0.2}, "b": {"xsec": 1, "unc": "10%"}}', "utf-8"),
        ('[{"m1": 400, "xsec": 2, "unc": 0.2}, {"m1": 600, "xsec": 1, "unc": 0.1}]', "utf-8"),
    ],
)
def test_a_table_is_read_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "table").write_bytes(text.encode(encoding))
    found = cross_sections_of(tmp_path / "table", POINTS)
    assert np.ravel([found.low, found.central, found.high]) == pytest.approx(
        [1.8, 0.9, 2, 1, 2.2, 1.1]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("name,xsec\na,2", r"no row for the point\(s\) 'b'"),
        ("name,xsec\na,2\nb,nan", "point 'b': 'xsec' must be a positive number; got 'nan'"),
        ("name,xsec\na,2\na,3\nb,1", "2 differing rows for point 'a'"),
        ("name,xsec\na,2,5\nb,1", "more cells"),
        ("a,2\nb,1", "needs a column 'cross_section'"),
        ("mass,xsec\n400,2", "which point"),
        ("name,xsec,unc\na,2,\nb,1,1%", "'unc' must be a size"),
        ("name,xsec,unc\na,2,10\nb,1,10", "per cent"),
        ("name,xsec,up\na,2,1%", "both 'up' and 'down'"),
        ("name,xsec,xsec_up,xsec_down\na,2,2.2,1.8", "not the shifted cross-section"),
        ("name,xsec,pdf_unc\na,2,1%", "'pdf_unc', which is not understood"),
        ("name,xsec,unc,scale_up [%]\na,2,1%,5", "'scale_up .*not understood"),
        ("name,xsec,unc [fb]\na,2,0.1", "cannot be converted"),
        ("name,xsec [pb],unc (68% CL)\na,2,0.1", "cannot be converted"),
        ("[1, 2]", "list of rows"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, message):
    (tmp_path / "table").write_text(text)
    with pytest.raises(cs.InputError, match=message):
        cross_sections_of(tmp_path / "table", POINTS)


def run(*arguments):
    options = ["--test=exclusion", "--method=asymptotic", "--workers=1"]
    return CliRunner().invoke(main, ["grid", *map(str, arguments), *options])


def test_the_command_gives_the_ranges_and_checks_the_table_first(tmp_path, monkeypatch):
    table = tmp_path / "x.csv"
    table.write_text(TABLE)
    found = json.loads(run(*FILES, "--cross-section", table, "--json").stdout)
    ranges = cs.studies.excluded_ranges(limits(), table)
    assert found["excluded_ranges"] == json.loads(json.dumps(ranges))
    assert "already reads" in run(*FILES, "--cross-section", table, "--output-file", table).stderr
    monkeypatch.setattr(cs.studies, "grid", None)
    table.write_text(TABLE.replace("800", "850"))
    assert "'mass_800'" in run(*FILES, "--cross-section", table).stderr


@pytest.mark.parametrize(("ends", "flagged"), [((2, 0.5, 2), False), ((2, 0.5, 0.5), True)])
def test_a_range_that_ends_at_the_grids_edge_is_flagged(tmp_path, monkeypatch, ends, flagged):
    result = grid_of(with_limit(x, mass=m) for x, m in zip(ends, (400, 600, 800), strict=True))
    monkeypatch.setattr(cs.studies, "grid", lambda *_, **__: result)
    (tmp_path / "x.csv").write_text(TABLE)
    output = run(*FILES, "--cross-section", tmp_path / "x.csv").stdout
    assert "500 to" in output
    assert ("may go on past 800," in output) == flagged == ("may go on" in output)


def test_the_command_computes_limits_for_the_theory_contours(tmp_path):
    files = [DATA / "faults" / "grids" / f"{name}.json" for name in ("background", "zero_signal")]
    masses = {each["metadata"]["values"][0] for each in json.loads(files[1].read_text())["patches"]}
    table = tmp_path / "x.json"
    table.write_text(json.dumps([{"m": m, "xsec": 1, "unc": "10%"} for m in masses]))
    result = run(*files, "--cross-section", table, "--contours", tmp_path / "c.csv")
    assert result.exit_code == 0, result.output
    assert "observed_theory_down" in (tmp_path / "c.csv").read_text()
