import json

import pytest
from click.testing import CliRunner

import countsig_hep as cs
from countsig_hep.cli import main

NO_BACKGROUND = "sensitivity --signal 4 --background 0 --test exclusion"


def run(command, *more):
    return CliRunner().invoke(main, [*command.split(), *map(str, more)], catch_exceptions=False)


@pytest.mark.parametrize("command", [NO_BACKGROUND, "significance --n 1 --b 0 --test exclusion"])
def test_a_limit_without_background_is_drawn(command, tmp_path):
    assert run(command, "--plot", tmp_path / "x.png").exit_code == 0
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "name", "message"),
    [
        ("sensitivity --signal 4 --background 9", "w.CSV", "--workspace writes JSON"),
        (NO_BACKGROUND, "w.json", "a workspace needs a background"),
    ],
)
def test_a_workspace_that_would_mislead_is_not_written(command, name, message, tmp_path):
    result = run(command, "--workspace", tmp_path / name)
    assert result.exit_code == 2
    assert message in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_a_lack_of_memory_is_an_error_of_one_line(monkeypatch):
    def exhausted(**_):
        raise MemoryError("Unable to allocate 763 MiB")

    monkeypatch.setattr(cs.studies, "observe", exhausted)
    result = run("significance --n 1 --b 1")
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert "not enough memory" in result.stderr and "763 MiB" in result.stderr


def test_short_and_long_names_mean_the_same():
    for short, long in (
        ("sensitivity --s 5 --b 3 --n 7", "sensitivity --signal 5 --background 3 --observed 7"),
        ("significance --n 9 --m 2 --tau 1", "significance --observed 9 --control 2 --tau 1"),
        (
            "significance --n 2 --b 3 --s 4 --test exclusion",
            "significance --observed 2 --background 3 --signal 4 --test exclusion",
        ),
    ):
        assert json.loads(run(short, "--json").stdout) == json.loads(run(long, "--json").stdout)


def test_from_a_binning_to_a_sensitivity_and_a_discovery(tmp_path):
    yields = "--s workspaces/yields.root:SR/signal --b workspaces/yields.root:SR/ttbar --tau 2"
    files = "--workspace", tmp_path / "w.json", "--plot", tmp_path / "x.png"
    found = json.loads(run(f"binning {yields} --bins 3 --seed 4 --json", *files).stdout)
    assert (list(found["z_by_bins"]), found["seed"]) == (["1", "2", "3"], 4)
    assert 0 < found["z"] - found["z_corrected"] < found["z_mc_error"]
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")

    edges = ",".join(map(str, found["edges"]))
    assert json.loads(run(f"sensitivity {yields} --json --edges", edges).stdout)["z"] == found["z"]
    discovery = json.loads(run("discovery --json", tmp_path / "w.json").stdout)
    assert discovery["expected"]["z"] == pytest.approx(found["z"])
    assert "not a list" in run(f"sensitivity {yields} --edges 100,x").stderr
