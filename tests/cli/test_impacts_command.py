import csv
import io
import json

import pytest
from click.testing import CliRunner
from helpers import ROOT, load

from countsig_hep.cli._commands import Commands
from countsig_hep.cli._impacts import impacts as command
from countsig_hep.studies import impacts

SEARCH = ROOT / "workspaces" / "search.json"


def run(*arguments):
    words = ["impacts", *map(str, (SEARCH, *arguments))]
    return CliRunner().invoke(Commands(commands=[command]), words, catch_exceptions=False)


def run_json(*arguments):
    return json.loads(run(*arguments, "--json").stdout, parse_constant=pytest.fail)


def test_json_is_the_functions_result():
    groups = ["--group", "both", "jes", "--group", "both", "mc*", "--group", "top", "top_scale"]
    found = run_json(*groups, "--level", "10%")
    data, pdf = load(json.loads(SEARCH.read_text()))
    patterns = {"both": ["jes", "mc*"], "top": "top_scale"}
    assert found == impacts(data, pdf, groups=patterns, cl=0.9).to_dict()
    assert {"parameters", "groups", "z", "limit", "z_if_all_known", "warning_codes"} <= found.keys()
    keys = "name value error pull constraint prefit_up prefit_down postfit_up postfit_down"
    assert {*keys.split(), "z_if_known", "limit_if_known"} <= found["parameters"][0].keys()


def test_top_and_rank_by():
    everything = run_json()["parameters"]
    assert run_json("--top", 2)["parameters"] == everything[:2]
    best = min(everything, key=lambda x: x["limit_if_known"])
    assert run_json("--top", 1, "--rank-by", "limit")["parameters"] == [best]


def test_csv_and_plot(tmp_path):
    found, text = run_json("--group", "MC", "mc"), run("--group", "MC", "mc", "--csv").stdout
    rows = {row["name"]: row for row in csv.DictReader(io.StringIO(text))}
    assert float(rows["MC"]["z_if_known"]) == found["groups"][0]["z_if_known"]
    assert float(rows["(nothing)"]["limit_if_known"]) == found["limit"]
    for x in found["parameters"]:
        assert float(rows[x["name"]]["postfit_up"]) == x["postfit_up"]
    assert float(rows["MC"]["poi_error"]) == found["groups"][0]["poi_error"]
    for key in ("poi_error", "poi_error_stat", "poi_error_syst"):
        assert float(rows["(nothing)"][key]) == found[key]
    files = "--output-file", tmp_path / "out.csv", "--plot", tmp_path / "out.png"
    assert run("--group", "MC", "mc", *files).stdout.startswith("fitted mu")
    assert (tmp_path / "out.csv").read_text().splitlines() == text.splitlines()
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_blind_and_fixed():
    found = run_json("--blind", "--fix", "jes")
    assert (found["blind"], found["poi_hat"], len(found["parameters"])) == (True, 1, 4)


def test_idle_options_say_so():
    found = run_json("--method", "toys", "--expected", "post-fit", "--ntoys", 100, "--seed", 1)
    assert found["warning_codes"] == ["idle_option"] * 3
    assert found["warnings"][2].startswith("--ntoys and --seed had no effect")
    assert run_json("--method", "q0", "--expected", "nominal", "--workers", 1)["warnings"] == []


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--group jets JE*", "matches no free nuisance parameter"),
        ("--top 0", "--top must be a whole number of at least 1"),
        ("--csv --json", "not both"),
        ("--level 95", "level must lie between 0 and 1"),
    ],
)
def test_bad_input(words, cause):
    result = run(*words.split())
    assert result.exit_code == 2
    assert cause in result.stderr
