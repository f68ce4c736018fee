import csv
import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyhf
import pytest
from helpers import DATA, load

import countsig_hep as cs
from countsig_hep.studies import _grid, grid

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
    run, calls, checkpoint = _grid._run, [], tmp_path / "points"

    def interrupted(task):
        calls.append(task)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return run(task)

    whole = grid(BACKGROUND, PATCHSET)
    monkeypatch.setattr(_grid, "_run", interrupted)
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
    monkeypatch.setattr(_grid, "_run", None)
    result = grid(
        folder / "background.json", folder / "patchset.json", checkpoint=tmp_path / "points.jsonl"
    )
    assert [round(point.observed.z, 3) for point in result.points] == [1.248, 3.271, 3.524, 3.275]
    assert result.points[0].observed.z_signed == result.points[0].observed.z
    assert "version 0.1.0 left them" in result.warnings[0]


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(cs.InputError, match="not a grid checkpoint"):
        grid(BACKGROUND, PATCHSET, checkpoint=tmp_path / "thesis.tex")
    assert (tmp_path / "thesis.tex").read_text() == "precious"
