import gzip
import json
import signal
import subprocess
import sys
import time

import pytest
from click.testing import CliRunner
from helpers import YIELDS, small_spec
from pyhf.cli import cli as pyhf_cli

from countsig_hep.cli import main

ROOT_YIELDS = [
    f"--{role}={YIELDS}:SR/{key}"
    for role, key in (("signal", "signal"), ("background", "ttbar"), ("background", "wjets"))
]
GRID = ["grid", "workspaces/background.json", "workspaces/patchset.json"]


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def run(*arguments, **options):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)


def run_json(*arguments, **options):
    result = run(*arguments, "--json", **options)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_from_root_histograms_to_discovery(tmp_path):
    workspace = tmp_path / "onoff.json"
    first = run_json("sensitivity", *ROOT_YIELDS, "--tau", 2, "--workspace", workspace)
    second = run_json("discovery", workspace)
    for found in first, second:
        assert (found["signal"], found["background"]) == (5, 14.5)
    medians = [first["median"][method] for method in ("q0", "rstar", "reference")]
    assert medians == pytest.approx([1.000245, 1.011572, 0.990332], abs=1e-6)
    assert [second["expected"]["r"], second["expected"]["z"]] == pytest.approx(medians[:2])
    assert "CLs_obs" in CliRunner().invoke(pyhf_cli, ["cls", str(workspace)]).stdout


@pytest.mark.parametrize("words", [["0.5", "1"], ["0.5:1"], ["0.5,1"], ["0.5:"], ["0.5", "inf"]])
def test_range_forms(words):
    found = run_json("sensitivity", "--range", *words, *ROOT_YIELDS)
    assert (found["signal"], found["tau"], found["warnings"]) == (4, None, [])


def test_significance():
    found = run_json("significance", "--n", 9, "--m", 2, "--tau", 1)["observed"]
    assert list(found.values()) == pytest.approx([2.195034, 2.134998, 2.043132, 1.842311], abs=1e-6)
    assert run_json("significance", "--n", 5, "--m", 0, "--tau", 1)["observed"]["rstar"] is None


def test_standard_input_patches_and_measurements(tmp_path):
    spec = small_spec("onoff")
    spec["measurements"].insert(0, {"name": "first", "config": {"poi": "k", "parameters": []}})
    patches = {
        "counts": {"op": "replace", "path": "/observations/0/data/0", "value": 5},
        "settings": {
            "op": "replace",
            "path": "/parameters",
            "value": [{"name": "k", "fixed": True}],
        },
    }
    for name, step in patches.items():
        (tmp_path / name).write_text(json.dumps([step]), encoding="utf-8-sig")
    result = run(
        "discovery",
        "-p",
        tmp_path / "counts",
        "-p",
        tmp_path / "settings",
        "--measurement",
        "search",
        "--output-file",
        tmp_path / "out.json",
        input=gzip.compress(json.dumps(spec).encode()),
    )
    assert "2.643333" in result.stdout
    assert json.loads((tmp_path / "out.json").read_text())["observed"]["z"] == pytest.approx(
        2.6433326
    )


def test_workers_change_nothing():
    arguments = ("crosscheck", "workspaces/search.json", "--ntoys", 3000, "--seed", 4)
    found = run_json(*arguments)
    assert found.keys() >= {"pyhf", "q0", "rstar", "toys", "verdict"}
    assert run_json(*arguments, "--workers", 2) == found


@pytest.mark.parametrize(
    ("arguments", "keys"),
    [
        (
            ["sensitivity", *ROOT_YIELDS, "--per-bin"],
            "signal background tau sigma_b held_fixed median n observed bins combined warnings",
        ),
        (["significance", "--n", 5, "--b", 1], "n b tau observed warnings"),
        (["cutscan", *ROOT_YIELDS, "--mc-stat"], "kind best cuts warnings"),
        (
            ["luminosity", *ROOT_YIELDS],
            "signal background tau held_fixed scales z methods required z_limit warnings",
        ),
        (
            ["discovery", "workspaces/one_sided.json"],
            "signal background observed expected warnings",
        ),
        (
            ["crosscheck", "workspaces/onoff.json"],
            "pyhf q0 rstar toys verdict causes null_toys warnings",
        ),
        (GRID, "points warnings"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_json_keys_and_plots(tmp_path, arguments, keys):
    assert run_json(*arguments, "--plot", tmp_path / "a.png").keys() >= set(keys.split())
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_grid_as_csv(tmp_path):
    printed = run(*GRID, "--csv").stdout
    run(*GRID, "--output-file", tmp_path / "grid.csv")
    assert printed.startswith("name,mass,observed_z,")
    assert printed.splitlines() == (tmp_path / "grid.csv").read_text().splitlines()
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["grid.csv"]


def test_a_killed_grid_resumes(tmp_path):
    out, partial = tmp_path / "out.json", tmp_path / "out.json.partial"
    arguments = [*GRID, "--method", "toys", "--ntoys", "15000", "--output-file", str(out)]
    command = [sys.executable, "-c", "from countsig_hep.cli import main; main()", *arguments]
    with subprocess.Popen(command) as process:
        while process.poll() is None and not (partial.exists() and "alarms" in partial.read_text()):
            time.sleep(0.02)
        process.send_signal(signal.SIGKILL)
    assert not out.exists()
    # A marked result shows that the stored point is used and not computed again.
    partial.write_text(partial.read_text().replace('"warnings": []', '"warnings": ["kept"]', 1))
    points = run_json(*arguments)["points"]
    assert (len(points), points[0]["observed"]["warnings"], partial.exists()) == (
        4,
        ["kept"],
        False,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sensitivity --signal -1 --background 1", "signal must be"),
        ("sensitivity --signal 1 --background nan", "background must be"),
        ("sensitivity --signal 1 --background 1 --tau 0", "tau must be"),
        ("sensitivity --signal 1 --background 1 --tau 1 --sigma-b 1", "at most one"),
        ("sensitivity --signal none.root:h --background 1", "none.root: No such file"),
        ("sensitivity --signal 1 --background 1 --plot a.docx", "must end in"),
        ("sensitivity --signal 1 --background 1 --workspace none/w.json", "does not exist"),
        ("significance --n 3", "background is missing"),
        ("cutscan --signal 1 --background 1", "needs histograms"),
        ("discovery none.json", "cannot read none.json"),
        ("discovery workspaces/background.json", "needs its signal patch"),
        ("discovery workspaces/yields.root", "is not JSON"),
        ("discovery workspaces/onoff.json --measurement x", "it has 'discovery'"),
        ("discovery workspaces/onoff.json -p workspaces/patchset.json", "is a patchset"),
        ("discovery workspaces/onoff.json --output-file workspaces/onoff.json", "already reads"),
        ("crosscheck workspaces/onoff.json --workers 2 --scheduler x", "not both"),
        ("grid workspaces/background.json", "patches is empty"),
        ("grid workspaces/background.json none.json", "every point failed"),
    ],
)
def test_bad_input_is_one_line_and_status_2(arguments, message):
    result = run(*arguments.split(), "--json")
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def test_counts_of_the_wrong_length_are_not_shifted_between_channels():
    spec = small_spec("mixed_modifiers")
    spec["observations"][0]["data"], spec["observations"][1]["data"] = [6], [7, 8]
    assert "1 bins but 2 observed" in run("discovery", input=json.dumps(spec)).stderr


@pytest.mark.parametrize(
    ("module", "option", "extra"),
    [
        ("matplotlib.backend_bases", "--plot=a.png", "plot"),
        ("distributed", "--scheduler=x", "dask"),
    ],
)
def test_a_missing_extra_names_its_install_command(monkeypatch, module, option, extra):
    monkeypatch.setitem(sys.modules, module, None)
    result = run("crosscheck", "workspaces/onoff.json", option)
    assert result.exit_code == 2
    assert f"pip install 'countsig-hep[{extra}]'" in result.stderr


def test_verbose_tells_the_route_and_the_starts():
    assert run("discovery", "workspaces/onoff.json").stderr == ""
    log = run("discovery", "workspaces/onoff.json", "-vv").stderr
    assert "analytic route" in log
    assert "starts" in log
