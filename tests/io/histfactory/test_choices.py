"""The options that choose among a file's models, as the commands take them."""

import json
from pathlib import Path

from click.testing import CliRunner

import countsig_hep as cs
from countsig_hep.cli import main

STAT = Path(__file__).parents[2] / "data" / "histfactory" / "stat"


def test_an_analysis_is_chosen_by_the_name_of_its_model_config():
    chosen = cs.read_workspace(STAT / "hs3.json", measurement="ModelConfig")
    assert chosen.measurement_names == ["ModelConfig"]
    assert chosen["observations"] == cs.read_workspace(STAT / "hs3.json")["observations"]


def test_convert_writes_the_poi_by_its_name_in_the_workspace(tmp_path):
    path = tmp_path / "out.json"
    words = ["convert", str(STAT / "workspace.root"), "--poi", "Lumi", "--output-file", str(path)]
    assert CliRunner().invoke(main, words).exit_code == 0
    assert json.loads(path.read_text())["measurements"][0]["config"]["poi"] == "lumi"
