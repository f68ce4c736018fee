import csv
import gzip
import json
import re
import signal
import subprocess
import sys
import time

import pytest
from click.testing import CliRunner
from helpers import ANALYSIS, YIELDS, small_spec
from pyhf.cli import cli as pyhf_cli
from scipy import stats

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.studies import _cuts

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
    assert "2.643" in result.stdout
    assert json.loads((tmp_path / "out.json").read_text())["observed"]["z"] == pytest.approx(
        stats.norm.isf(stats.poisson.sf(4, 1))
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
        (["limit", "workspaces/search.json"], "signal background limit exclusion warnings"),
        (["significance", "--n", 5, "--b", 1, "--test", "exclusion", "--s", 9], "limit cls level"),
        (["sensitivity", *ROOT_YIELDS, "--test", "exclusion"], "median_limit median_cls"),
        (
            ["crosscheck", "workspaces/search.json", "--test", "exclusion", "--ntoys", 500],
            "pyhf toys verdict",
        ),
        ([*GRID, "--test", "exclusion"], "points level"),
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
        ("discovery workspaces/yields.root", "no RooWorkspace"),
        ("discovery workspaces/search.json --fix top", "the nearest is 'top_scale'"),
        ("discovery workspaces/search.json --poi mc", "must be one number"),
        ("limit workspaces/search.json --level 95", "level must lie between"),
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


def test_an_option_given_twice_names_the_value_used():
    found = run_json("sensitivity", *ROOT_YIELDS, "--rel-sigma-b", "10%", "--rel-sigma-b", "20%")
    assert found["sigma_b"] == pytest.approx(2.9)
    assert (
        "--rel-sigma-b was given 2 times, but takes one value; the last, 20%"
        in found["warnings"][0]
    )


def test_options_without_effect_and_asimov_data_are_pointed_out(tmp_path):
    run("sensitivity", *ROOT_YIELDS, "--tau", 2, "--workspace", tmp_path / "w.json")
    warnings = " ".join(
        run_json("discovery", tmp_path / "w.json", "--ntoys", "1e5", "--workers", 2)["warnings"]
    )
    for words in (
        "look like Asimov data",
        "--ntoys, --target-error) had no effect",
        "--workers had no",
    ):
        assert words in warnings


def test_a_pulled_normalisation_is_pointed_out():
    spec = small_spec("onoff")
    for observation in spec["observations"]:
        observation["data"] = [14]
    found = run_json("discovery", input=json.dumps(spec))
    assert any("far from the post-fit one" in text and "'k'" in text for text in found["warnings"])


def test_poi_and_fix():
    workspace = "workspaces/onoff.json"
    known = run_json("discovery", workspace, "--fix", "background_scale=2")["observed"]["r"]
    assert known == pytest.approx(cs.significance(9, 2.0, method="q0"))
    other = run_json(
        "limit",
        "workspaces/search.json",
        "--poi",
        "jes",
        "--fix",
        "mu=1",
        "--fix",
        "mc[0]",
        "--method",
        "asymptotic",
    )
    assert other["poi_name"] == "jes"


@pytest.mark.parametrize(
    "arguments",
    [
        ["discovery", "search"],
        ["limit", "search"],
        ["crosscheck", "search", "--ntoys", 500],
        ["crosscheck", "search", "--ntoys", 500, "--test", "exclusion"],
        ["grid", "background", "workspaces/patchset.json"],
        ["grid", "background", "workspaces/patchset.json", "--test", "exclusion", "--no-limits"],
    ],
    ids=str,
)
def test_blind_output_does_not_depend_on_the_observations(tmp_path, arguments):
    command, name, *options = arguments
    spec, path = dict(cs.read_workspace(f"workspaces/{name}.json")), tmp_path / "w.json"
    outputs = []
    for observations in (spec["observations"], [{"name": "SR", "data": [-1]}], None):
        spec["observations"] = observations
        path.write_text(json.dumps({key: value for key, value in spec.items() if value}))
        flags = ["--blind"] if observations else ["--plot", tmp_path / "a.png"]
        outputs.append(run_json(command, path, *options, *flags))
    assert outputs[0] == outputs[1] == outputs[2]
    assert not re.search(r'"(observed|cls)": [0-9{]', json.dumps(outputs[0]))


def test_systematics_and_trees():
    jes = ["--syst", "jes", "*", f"{ANALYSIS}:syst/{{sample}}_jes_{{side}}"]
    histograms = ["--signal", f"{ANALYSIS}:SR/signal", "--background", f"{ANALYSIS}:SR/*t*"]
    trees = [text.replace("SR/", "trees/") for text in histograms]
    trees += [
        "--cut",
        "njets>=2 && bdt>0.5",
        "--weight",
        "weight",
        "--variable",
        "met",
        12,
        100,
        700,
    ]
    options = [*jes, "--syst", "xsec", "ttbar", "-20%", "--sample-scale", "wjets", 2, "--rebin", 2]
    one, two = (run_json("cutscan", *yields, *options) for yields in (histograms, trees))
    assert one["uncertainties"] == pytest.approx(two["uncertainties"])
    assert one["uncertainties"].keys() == {"jes", "xsec"}


def test_a_cut_scan_is_streamed_as_json_or_csv(tmp_path, monkeypatch):
    monkeypatch.setattr(_cuts, "_BLOCK", 3)
    for name in ("cuts.json", "cuts.csv"):
        run("cutscan", *ROOT_YIELDS, "--flow", "--output-file", tmp_path / name)
    signal, *backgrounds = (text.partition("=")[2] for text in ROOT_YIELDS)
    whole = cs.studies.cutscan(signal, backgrounds, flow=True).to_dict()
    assert json.loads((tmp_path / "cuts.json").read_text()) == whole
    rows = list(csv.DictReader((tmp_path / "cuts.csv").read_text().splitlines()))
    assert [float(row["signal"]) for row in rows] == [cut["signal"] for cut in whole["cuts"]]


def test_spare_cores_change_nothing(monkeypatch):
    command = "limit", "workspaces/one_sided.json", "--method", "toys", "--ntoys", 600
    alone = run_json(*command, "--workers", 1)
    monkeypatch.setattr("countsig_hep.cli._executors._LONG_SECONDS", 0)
    assert run_json(*command) == alone
