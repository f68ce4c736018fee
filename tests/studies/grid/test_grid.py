import csv
import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyhf
import pytest
from click.testing import CliRunner
from helpers import DATA, load

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.studies import grid
from countsig_hep.studies._grid.point import Job

BACKGROUND, PATCHSET = "workspaces/background.json", "workspaces/patchset.json"


@pytest.fixture(scope="module")
def patchset():
    return pyhf.PatchSet(json.loads(Path(PATCHSET).read_text()))


@pytest.mark.parametrize("expected", ["nominal", "post-fit"])
def test_points_are_what_single_calls_give(patchset, expected):
    workspace = cs.read_workspace(BACKGROUND)
    with ThreadPoolExecutor(2) as pool:
        result = grid(workspace, patchset, expected=expected, executor=pool)
    assert result == grid(BACKGROUND, PATCHSET, expected=expected)
    for point, patch in zip(result.points, patchset, strict=True):
        data, pdf = load(patchset.apply(workspace, patch.name))
        median = cs.infer.asimov_median(pdf, data if expected == "post-fit" else None)
        assert (point.name, point.values) == (patch.name, {"mass": patch.values[0]})
        assert point.observed.z == pytest.approx(cs.infer.discovery(data, pdf).z)
        assert point.expected.z == pytest.approx(median.z)


def test_bad_points_do_not_lose_the_rest(tmp_path, patchset):
    good = patchset["mass_600"].patch
    files = {
        "=good": json.dumps(good),
        "broken": "[{",
        "misplaced": json.dumps([{**good[0], "path": "/channels/7/samples/0"}]),
        "wrong": json.dumps(good).replace("[3, 6, 2]", '[3, "six", 2]'),
        "short": json.dumps(good).replace("[3, 6, 2]", "[3, 6]"),
        "empty": "[]",
    }
    for name, text in files.items():
        (tmp_path / f"patch.{name}.json").write_text(text, encoding="utf-16")
    with pytest.warns(cs.ValidityWarning, match="5 of 6 points failed"):
        result = grid(BACKGROUND, [tmp_path / f"patch.{name}.json" for name in files])
    rows = list(csv.DictReader(io.StringIO(result.to_csv())))
    assert (rows[0]["name"], float(rows[0]["observed_z"])) == (
        "'=good",
        result.points[0].observed.z,
    )
    causes = ("line 1", "operation 1", "/data/1", "differ in length", "signal patch")
    for row, cause in zip(rows[1:], causes, strict=True):
        assert cause in row["error"]


def test_a_patchset_of_another_workspace_is_refused():
    with pytest.raises(cs.InputError, match="another workspace"):
        grid("workspaces/search.json", PATCHSET)


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    run, calls, checkpoint = Job.__call__, [], tmp_path / "points"

    def interrupted(job, task):
        calls.append(task)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(job, task)

    whole = grid(BACKGROUND, PATCHSET)
    monkeypatch.setattr(Job, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        grid(BACKGROUND, PATCHSET, checkpoint=checkpoint)
    with checkpoint.open("a") as stream:
        stream.write('\n{"key": "torn')
    for _ in range(2):
        assert grid(BACKGROUND, PATCHSET, checkpoint=checkpoint) == whole
        assert len(calls) == 5
    assert grid(BACKGROUND, PATCHSET, checkpoint=checkpoint, method="q0") != whole


def test_a_stored_checkpoint_of_format_1_opens_whole(tmp_path, monkeypatch):
    folder = DATA / "checkpoint-1"
    shutil.copy(folder / "points.jsonl", tmp_path)
    monkeypatch.setattr(Job, "__call__", None)
    result = grid(
        folder / "background.json", folder / "patchset.json", checkpoint=tmp_path / "points.jsonl"
    )
    assert [round(point.observed.z, 3) for point in result.points] == [1.248, 3.271, 3.524, 3.275]
    assert result.points[0].observed.z_signed == result.points[0].observed.z
    assert "version 0.1.0 left them" in result.warnings[0]


def by_toys(checkpoint, seed, patches=PATCHSET, **options):
    options = {"method": "toys", "ntoys": 200, **options}
    return grid(BACKGROUND, patches, checkpoint=checkpoint, seed=seed, **options)


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_a_run_without_a_seed_resumes_with_the_seed_that_it_drew(tmp_path):
    path = tmp_path / "points"
    whole = by_toys(path, None, global_significance=True)
    lines = path.read_text().splitlines()
    # As if it had been interrupted after two points.
    path.write_text("\n".join(lines[:3]))
    assert by_toys(path, None, global_significance=True) == whole
    assert path.read_text().splitlines() == lines


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_a_checkpoint_keeps_drawn_and_given_seeds_apart(tmp_path):
    path, point = tmp_path / "points", f"{PATCHSET}:mass_400"
    given = by_toys(path, 1, point)
    drawn = by_toys(path, None, point)
    assert given != drawn != by_toys(tmp_path / "other", None, point)
    assert by_toys(path, 2, point) == by_toys(None, 2, point) != drawn
    assert (by_toys(path, None, point), by_toys(path, 1, point)) == (drawn, given)
    assert len(path.read_text().splitlines()) == 1 + 3


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_runs_without_a_seed_that_shared_a_file_each_find_their_own(tmp_path):
    points = [f"{PATCHSET}:mass_400", f"{PATCHSET}:mass_600"]
    results = [by_toys(tmp_path / str(i), None, point) for i, point in enumerate(points)]
    both = "\n".join((tmp_path / name).read_text() for name in "01")
    (tmp_path / "both").write_text(both)
    assert [by_toys(tmp_path / "both", None, point) for point in points] == results


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_a_generator_resumes_from_the_same_state_only(tmp_path):
    path, point = tmp_path / "points", f"{PATCHSET}:mass_400"
    rng = np.random.default_rng(5)
    results = [by_toys(path, rng, point) for _ in range(2)]
    assert results[0] != results[1]
    rng = np.random.default_rng(5)
    assert [by_toys(path, rng, point) for _ in range(2)] == results
    assert len(path.read_text().splitlines()) == 1 + 2


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
@pytest.mark.parametrize(
    ("test", "columns"),
    [
        ("discovery", {"observed_ntoys": "observed", "expected_ntoys": "expected"}),
        ("exclusion", {"cls_ntoys": "exclusion", "limit_ntoys": "limit"}),
    ],
)
def test_the_csv_has_the_seed_that_repeats_the_toys(test, columns):
    point = f"{PATCHSET}:mass_400"
    result = by_toys(None, np.random.default_rng(1), point, test=test)
    (row,) = csv.DictReader(io.StringIO(result.to_csv()))
    errors = {}
    if test == "exclusion":
        errors["expected_cls_median_error"] = result.points[0].exclusion.expected_error[2]
        errors["expected_limit_median_error"] = result.points[0].limit.expected_error[2]
    last = ["seed", *columns, *errors]
    assert list(row)[-len(last) :] == last
    assert {title: float(row[title]) for title in errors} == errors
    for column, name in columns.items():
        assert int(row[column]) == getattr(result.points[0], name).ntoys
    assert by_toys(None, int(row["seed"]), point, test=test) == result
    without_toys = grid(BACKGROUND, point, test=test, method="asymptotic")
    assert without_toys.to_csv().rstrip().endswith(",,,")


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(cs.InputError, match="not a grid checkpoint"):
        grid(BACKGROUND, PATCHSET, checkpoint=tmp_path / "thesis.tex")
    assert (tmp_path / "thesis.tex").read_text() == "precious"


def setting(value, path="/parameters/-"):
    return {"op": "add", "path": path, "value": value}


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
@pytest.mark.parametrize(
    "step",
    [
        setting({"name": "top_scale", "fix": True}),
        setting({"name": "top_scale", "fix": True}, "/measurements/0/config/parameters/-"),
        setting({"name": "top_scale", "fixed": "false"}),
        setting([1.0], "/channels/0/samples/0/yields"),
        setting([1, 2, 3], "/channels/0/samples/0/modifiers/0/data"),
        setting(
            {"name": "x", "type": "normfactor", "data": [2]}, "/channels/0/samples/0/modifiers/-"
        ),
        setting({"name": "x", "type": "lumi", "data": None}, "/channels/0/samples/0/modifiers/-"),
        setting([], "/measurement"),
    ],
)
def test_what_a_patch_touches_is_validated(patchset, step):
    good = patchset["mass_400"].patch
    fixed = setting({"name": "top_scale", "fixed": True})
    points = grid(BACKGROUND, {"good": [*good, fixed], "bad": [*good, step]}).points
    assert points[0].error is None
    assert "not a valid pyhf workspace" in points[1].error


def test_patch_objects_and_names(tmp_path, patchset):
    assert [p.observed for p in grid(BACKGROUND, list(patchset)).points] == [
        p.observed for p in grid(BACKGROUND, patchset).points
    ]
    (tmp_path / "patch.json").write_text(json.dumps(patchset["mass_400"].patch))
    assert grid(BACKGROUND, tmp_path / "patch.json").points[0].name == "patch"


def test_a_patch_may_add_the_measurement(patchset):
    config = {"poi": "mu", "parameters": [{"name": "top_scale", "fixed": True}]}
    patch = [
        *patchset["mass_400"].patch,
        setting({"name": "new", "config": config}, "/measurements/-"),
    ]
    added = grid(BACKGROUND, {"a": patch}, measurement="new", method="q0").points[0]
    held = grid(BACKGROUND, {"a": patch}, fix={"top_scale": None}, method="q0").points[0]
    assert added == held != grid(BACKGROUND, {"a": patch}, method="q0").points[0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:900], "patchset or patch is broken"),
        (lambda text: text.replace('"patches"', '"patch"'), "not a valid pyhf patchset"),
        (lambda text: text.replace("mass_600", "mass_400"), "2 patches named 'mass_400'"),
    ],
)
def test_a_broken_patchset_is_reported_as_such(tmp_path, spoil, message):
    (tmp_path / "set.json").write_text(spoil(Path(PATCHSET).read_text()))
    with pytest.raises(cs.InputError, match=message):
        grid(BACKGROUND, tmp_path / "set.json")


def test_the_largest_z_is_called_local():
    assert "3.52 at 'mass_800', is a local significance" in grid(BACKGROUND, PATCHSET).warnings[0]


def test_the_key_tells_explicit_options_from_defaults(tmp_path):
    files, path = (
        ("workspaces/background.json", "workspaces/patchset.json:mass_400"),
        tmp_path / "points",
    )
    for options in ({}, {"target_error": 0.05}, {"expected": "nominal"}, {"method": "toys"}, {}):
        grid(*files, test="exclusion", limits=False, checkpoint=path, **options)
    assert len(path.read_text().splitlines()) == 1 + 4


def test_an_exclusion_grid_honours_a_nominal_expectation():
    files = "workspaces/background.json", "workspaces/patchset.json:mass_400"
    default, nominal, blind = (
        grid(*files, test="exclusion", method="asymptotic", **options).points[0].limit
        for options in ({}, {"expected": "nominal"}, {"blind": True})
    )
    assert nominal.expected == blind.expected != default.expected
    assert nominal.observed == default.observed


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_an_exclusion_grid_chooses_as_the_functions_do(tmp_path, monkeypatch):
    spec = json.loads(Path("workspaces/one_sided.json").read_text())
    signal = spec["channels"][0]["samples"].pop()
    patches = {
        str(x): [
            setting({**signal, "data": [x * s for s in signal["data"]]}, "/channels/0/samples/-")
        ]
        for x in (0.1, 2.3, 6)
    }
    options = {"test": "exclusion", "checkpoint": tmp_path / "points", "target_error": 0.1}
    result = grid(spec, patches, **options)
    assert [p.exclusion.method for p in result.points] == ["toys"] * 3
    assert [p.limit.observed < 1 for p in result.points[::2]] == [False, True]
    assert next(csv.DictReader(io.StringIO(result.to_csv())))["method"] == "toys"
    monkeypatch.setattr(Job, "__call__", None)
    assert grid(spec, patches, **options) == result


@pytest.mark.parametrize("test", ["discovery", "exclusion"])
def test_a_level_that_contradicts_cl_is_refused(test):
    with pytest.raises(cs.InputError, match="level or cl, not both"):
        grid(BACKGROUND, PATCHSET, test=test, level=0.05, cl=0.9)
    command = ["grid", BACKGROUND, PATCHSET, "--test", test, "--method", "asymptotic"]
    refused = CliRunner().invoke(main, [*command, "--level", "0.05", "--cl", "0.9"])
    assert refused.exit_code == 2
    assert "level or cl, not both" in refused.stderr

    level = 0.1 if test == "exclusion" else None
    assert grid(BACKGROUND, PATCHSET, test=test, method="asymptotic", cl=0.9).level == level
    alone = CliRunner().invoke(main, [*command, "--cl", "0.9", "--json"])
    assert json.loads(alone.stdout)["level"] == level


def test_a_point_of_a_blind_grid_does_not_print_as_failed():
    result = grid(BACKGROUND, f"{PATCHSET}:mass_400", blind=True)
    assert "failed" not in str(result.points[0])
    assert str(result).startswith(str(result.points[0]))
