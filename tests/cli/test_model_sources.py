"""Datacards, points of patchsets and symmetrised models, in the commands and in grids."""

import json
import shutil
from pathlib import Path

import jsonpatch
import pyhf
import pytest
from cards import COUNTING
from click.testing import CliRunner
from helpers import DATA

import countsig_hep as cs
from countsig_hep.cli import main

CARD, SHAPE_CARD = "workspaces/counting_card.txt", "workspaces/shape_card.txt"
BACKGROUND, PATCHSET = "workspaces/background.json", "workspaces/patchset.json"
ONE_SIDED = "workspaces/one_sided.json"
QUICK = ("--method", "q0")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def run_json(command, *arguments, **options):
    result = run(command, "--json", *arguments, **options)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def z_of(spec):
    workspace = pyhf.Workspace(spec)
    model = workspace.model()
    return pytest.approx(cs.infer.discovery(workspace.data(model), model, method="q0").z, abs=1e-5)


def leaves(value):
    if isinstance(value, dict | list):
        for item in value.items() if isinstance(value, dict) else enumerate(value):
            yield item[0]
            yield from leaves(item[1])
    else:
        yield value


def observed(found):
    return [point["observed"]["z"] for point in found["points"]]


@pytest.mark.parametrize(
    "command",
    [("discovery", *QUICK), ("limit", "--method", "asymptotic"), ("crosscheck", "--ntoys", 200)],
)
def test_a_card_gives_what_its_conversion_gives(tmp_path, command):
    # Its name says JSON, and its content counts.
    card = shutil.copy(CARD, tmp_path / "card.json")
    assert run("convert", card, "--output-file", tmp_path / "w.json").exit_code == 0
    found = run_json(*command, card)
    # pyhf's curve for a symmetric lnN of 1.3 is off by 4e-9.
    converted = run_json(*command, tmp_path / "w.json")
    for one, other in zip(leaves(found), leaves(converted), strict=True):
        assert one == (pytest.approx(other, rel=1e-6) if isinstance(other, float) else other)
    assert found == run_json(*command, input=Path(CARD).read_text())


def test_convert_prints_the_workspace_and_warns_apart():
    result = run("convert", SHAPE_CARD, "--mass", 550)
    assert pyhf.Workspace(json.loads(result.stdout)) == cs.read_datacard(SHAPE_CARD, mass=550)
    result = run("convert", "--mask", "b", input=COUNTING + "x lnN 0.9/1.4 - - - -")
    assert pyhf.Workspace(json.loads(result.stdout)).channels == ["a"]
    assert result.stderr.count("Warning [datacard_interpolation]:") == 1


@pytest.mark.parametrize(
    ("name", "cause"),
    [("w.csv", "name the file .json"), ("no/w.json", "cannot write"), ("", "cannot write")],
)
def test_convert_refuses_an_unsuitable_file(tmp_path, name, cause):
    result = run("convert", CARD, "--output-file", tmp_path / name)
    assert (result.exit_code, cause in result.stderr, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parametrize("command", ["convert", "discovery"])
def test_a_card_and_its_histograms_are_not_overwritten(tmp_path, command):
    card, shapes = (shutil.copy(x, tmp_path) for x in (SHAPE_CARD, "workspaces/card_shapes.root"))
    for target in (card, shapes):
        result = run(command, card, "--mass", 400, "--output-file", target)
        assert (result.exit_code, "already reads" in result.stderr) == (2, True)


def test_a_cards_warnings_are_in_the_result():
    found = run_json(
        "discovery", *QUICK, "--mass", 125, input=COUNTING + "x[nofloat] lnN 1.4 - - - -"
    )
    assert found["warning_codes"][:2] == ["datacard_nofloat", "idle_option"]


def test_only_convert_warns_of_what_the_json_loses():
    card = COUNTING + "x lnN - 0.5/4 - - -"
    converted = run("convert", input=card)
    assert "another curve than Combine" in converted.stderr
    of_card, of_json = (run_json("discovery", *QUICK, input=x) for x in (card, converted.stdout))
    assert not any(code.startswith("datacard") for code in of_card["warning_codes"])
    assert abs(of_card["observed"]["z"] - of_json["observed"]["z"]) > 0.001


def test_blind_cards_need_no_data():
    found = run_json("discovery", *QUICK, "--blind", input=COUNTING.replace("12 30", "-1 -1"))
    assert found["observed"] is None
    assert found["expected"]["z"] == pytest.approx(cs.median_significance(3, 8, method="q0"), 1e-5)


def test_a_grid_of_masses():
    found = run_json("grid", SHAPE_CARD, "--mass", "400,550", "--mass", 700, *QUICK)
    assert [point["values"] for point in found["points"]] == [{"mass": m} for m in (400, 550, 700)]
    assert observed(found) == [z_of(cs.read_datacard(SHAPE_CARD, m)) for m in (400, 550, 700)]


def test_a_grid_of_cards_goes_on_past_a_faulty_one(tmp_path):
    texts = {
        "one": COUNTING,
        "two": COUNTING + "x[nofloat] lnN - 1.4 - - -",
        "bad": COUNTING + "x y",
    }
    texts["blind"] = COUNTING.replace("observation 12 30", "")
    for name, text in texts.items():
        (tmp_path / f"{name}.txt").write_text(text)
    with pytest.warns(cs.ValidityWarning, match="At 'two': The suffix.*2 of 4 points failed"):
        found = cs.studies.grid([tmp_path / f"{name}.txt" for name in texts], method="q0")
    one, two, bad, blind = found.points
    assert one.observed.z == pytest.approx(cs.significance(12, b=8, method="q0"), abs=1e-5)
    assert two.observed.z < one.observed.z
    assert "bad.txt, line 7" in bad.error
    assert "no observations" in blind.error


def test_a_card_takes_patches_too(tmp_path):
    patch = [{"op": "replace", "path": "/channels/0/samples/0/data", "value": [12.0]}]
    (tmp_path / "double.json").write_text(json.dumps(patch))
    found = run_json("grid", CARD, tmp_path / "double.json", *QUICK)["points"][0]
    assert found["expected"]["z"] > 1.5 * run_json("discovery", CARD, *QUICK)["expected"]["z"]


def test_checkpoints_tell_the_new_options_apart(tmp_path):
    card = tmp_path / "card.txt"
    card.write_text(COUNTING + "x lnN - 0.9/1.4 - 0.9/1.4 -\ny lnN - - 0.9/1.6 - -")
    runs = [(card,), (card, "--mask", "b"), (card, "--symmetrise"), (card, "--symmetrise=x")]
    runs += [(SHAPE_CARD, "--mass", 400), (SHAPE_CARD, "--mass", 550)]
    kept = ("--checkpoint", tmp_path / "points.jsonl", *QUICK)
    first = [observed(run_json("grid", *each, *kept))[0] for each in runs]
    assert len(set(first)) == len(runs)
    lines = (tmp_path / "points.jsonl").read_text()
    assert [observed(run_json("grid", *each, *kept))[0] for each in runs] == first
    assert (tmp_path / "points.jsonl").read_text() == lines


@pytest.mark.parametrize(
    "words",
    [
        ("--symmetrise", ONE_SIDED, *QUICK),
        (ONE_SIDED, "--symmetrise", *QUICK),
        (*QUICK, ONE_SIDED, "--symmetrise"),
        (*QUICK, "--symmetrise", "--", ONE_SIDED),
        (*QUICK, "--symmetrise", "-"),
        (*QUICK, "--symmetrise", "[jm]e?", "--symmetrise=pileup", ONE_SIDED),
    ],
)
def test_symmetrise_stands_anywhere(words):
    found = run_json("discovery", *words, input=Path(ONE_SIDED).read_text())
    # Both sides of each variation are equal, so nothing is left of them.
    spec = json.loads(Path(ONE_SIDED).read_text())
    del spec["channels"][0]["samples"][0]["modifiers"][2:]
    assert found["observed"]["z"] == z_of(spec)
    assert found["warning_codes"][0] == "symmetrised"
    assert "'jer', 'met', 'pileup'" in found["warnings"][0]


def test_symmetrise_before_a_file_without_a_suffix(tmp_path, monkeypatch):
    shutil.copy(ONE_SIDED, tmp_path / "model")
    monkeypatch.chdir(tmp_path)
    assert (
        run_json("discovery", *QUICK, "--symmetrise", "model")["warning_codes"][0] == "symmetrised"
    )


def test_symmetrise_comes_after_the_patches(tmp_path):
    lopsided = {"name": "fake", "type": "normsys", "data": {"hi": 1.6, "lo": 0.1}}
    signal = json.loads(Path(PATCHSET).read_text())["patches"][1]["patch"]
    patch = [*signal, {"op": "add", "path": "/channels/0/samples/0/modifiers/-", "value": lopsided}]
    path = tmp_path / "patch.json"
    path.write_text(json.dumps(patch))
    lopsided["data"] = {"hi": 2.0, "lo": 0.5}
    expected = z_of(jsonpatch.apply_patch(json.loads(Path(BACKGROUND).read_text()), patch))
    single = run_json("discovery", BACKGROUND, "-p", path, "--symmetrise", "fake", *QUICK)
    grid = run_json("grid", "--symmetrise", BACKGROUND, path, *QUICK)
    assert [single["observed"]["z"], *observed(grid)] == [expected, expected]
    assert "'fake'" in grid["warnings"][0]
    found = cs.studies.grid(BACKGROUND, [path], method="q0", symmetrise=True)
    assert found.points[0].observed.z == expected


def test_one_point_of_a_patchset():
    patchset = pyhf.PatchSet(json.loads(Path(PATCHSET).read_text()))
    expected = z_of(patchset.apply(json.loads(Path(BACKGROUND).read_text()), "mass_600"))
    point = ("-p", f"{PATCHSET}:mass_600", *QUICK)
    assert run_json("discovery", BACKGROUND, *point)["observed"]["z"] == expected
    assert observed(run_json("grid", BACKGROUND, *point)) == [expected]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"limit {BACKGROUND} -p {PATCHSET}:mass_60", "the nearest are 'mass_600'"),
        (f"grid {BACKGROUND} {PATCHSET}:mass_60", "the nearest are 'mass_600'"),
        (f"limit {ONE_SIDED} -p {PATCHSET}:mass_600", "made for another workspace"),
        (f"limit {BACKGROUND} -p {ONE_SIDED}:x", "is not a patchset"),
        (f"limit {ONE_SIDED} --symmetrise JER", "the nearest is 'jer'"),
        (f"grid {BACKGROUND} {PATCHSET} --symmetrise JES", "the nearest is 'jes'"),
        ("limit --symmetrise missing.json", "cannot read missing.json"),
        (f"limit {ONE_SIDED} --mask CR", "only a datacard's channels"),
        (f"limit {SHAPE_CARD}", "give the mass"),
        (f"limit {SHAPE_CARD} --mass nan", "mass must be finite"),
        (f"grid {CARD} --mass 1,2", "does not use $MASS"),
        (f"grid {SHAPE_CARD} --mass 400,400.0", "'mass_400' is given 2 times"),
        (f"grid {CARD} {SHAPE_CARD} --mass 400,550", "not both"),
        (f"grid {BACKGROUND} {PATCHSET} --mass 1,2", "several masses need one datacard"),
    ],
)
def test_errors(line, cause):
    result = run(*line.split())
    assert result.exit_code == 2
    assert cause in result.stderr


def test_a_point_without_signal_is_not_excluded():
    folder = DATA / "faults" / "grids"
    files = folder / "background.json", folder / "zero_signal.json"
    with pytest.warns(cs.ValidityWarning, match="1 of 15 points failed: 'p4'"):
        found = cs.studies.grid(*files, test="exclusion", method="asymptotic")
    assert found.points[4].exclusion is None
    assert "the signal has no yield" in found.points[4].error


def test_two_points_at_one_place_are_refused():
    folder = DATA / "faults" / "grids"
    with pytest.raises(cs.InputError, match="'p4' and 'p15' are both at m = 400, y = 100"):
        cs.studies.grid(folder / "background.json", folder / "same_place.json")
