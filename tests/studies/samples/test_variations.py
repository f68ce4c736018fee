"""The ways to name the histograms of a systematic."""

import json

import numpy as np
import pytest
import uproot
from click.testing import CliRunner
from helpers import DATA, histogram

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.studies import cutscan, luminosity, sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
FILE = DATA / "faults" / "yields" / "one_folder.root"
YIELDS = f"{FILE}:SR/Zprime", [f"{FILE}:SR/ttbar", f"{FILE}:SR/wjets"]


def jes(variation, samples="ttbar"):
    return [cs.Systematic("jes", samples, variation)]


@pytest.mark.parametrize(
    ("words", "size"),
    [
        (["{}:SR/ttbar_JES_{{side}}"], 0.9),
        (["{}:sys/ttbar_JES{{side}}"], 0.9),
        (["{}:trex/ttbar_JES__1{{side}}"], 0.9),
        (["{}:trex/{{sample}}_JES{{side}}"], 0.9),
        (["{}:sys/ttbar_JESUp", "{}:sys/ttbar_JESDown"], 0.9),
        (["{0}:sys/ttbar_JESUp,{0}:sys/ttbar_JESDown"], 0.9),
        (["{}:sys/ttbar_JESUp,sys/ttbar_JESDown"], 0.9),
        (["{}:sys/ttbar_JESDown"], 1.8),
    ],
)
def test_on_the_command_line(words, size):
    options = ["--s", YIELDS[0], "--b", f"{FILE}:SR/*", "--syst", "jes", "ttbar"]
    words = [word.format(FILE) for word in words]
    output = CliRunner().invoke(main, ["sensitivity", *options, *words, "--json"]).stdout
    assert json.loads(output)["uncertainties"] == {"jes": pytest.approx(size)}


@pytest.mark.parametrize(
    ("template", "up", "down"),
    [
        ("a.root:b_{side}", "b_Up", "b_Down"),
        ("a.root:b_{side}", "b_UP", "b_DN"),
        ("a.root:b{side}", "b_up", "b_dn"),
        ("a.root:b{side}_SR", "bHigh_SR", "bLow_SR"),
        ("a.root:b_{side}", "b_plus", "b_minus"),
        ("a.root:b_{side}", "b__1up", "b__1down"),
        ("a.root:jes{side}/b_{side}", "jesUp/b_Up", "jesDown/b_Down"),
        ("a.root:{sample}_jes{side}", "b_jesUp", "b_jesDown"),
        ("{side}.root:b", "", ""),
    ],
)
def test_side_finds_the_usual_spellings(tmp_path, template, up, down):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["b_nominal"] = histogram([10])
        for name, key, events in (("High", up, 13), ("Low", down, 9)):
            file[key or name] = histogram([events])
            with uproot.recreate(tmp_path / f"{name}.root") as own:
                own["b"] = histogram([events])
    systematics = jes(f"{tmp_path}/{template}", "b*")
    result = sensitivity(5, f"{tmp_path}/a.root:b_nominal", systematics=systematics)
    (modifier,) = result.workspace()["channels"][0]["samples"][1]["modifiers"]
    assert modifier["data"] == pytest.approx({"hi": 1.3, "lo": 0.9})


def test_a_single_variation_is_mirrored_bin_by_bin():
    s, b, up = np.array([[3.0, 6, 2], [20, 9, 4], [22, 8, 5]])
    pair = sensitivity(s, b, systematics=jes((up, 2 * b - up), "b*"), per_bin=True)
    for single in (up, histogram(up), [histogram(up)], (up, np.arange(4))):
        mirrored = sensitivity(s, b, systematics=jes(single, "b*"), per_bin=True)
        assert (mirrored.sigma_b, mirrored.workspace()) == (pair.sigma_b, pair.workspace())
    assert "negative_bins" in sensitivity(s, b, systematics=jes(3 * b, "b*")).warning_codes
    with pytest.raises(cs.InputError, match="two changes or two bins"):
        jes(np.array([0.2, -0.1]))


def test_a_lone_side_keeps_its_direction(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        for key, events in {"a": 10, "a_jesUp": 12, "b": 20, "b_jesDown": 17}.items():
            file[key] = histogram([events])
    file = f"{tmp_path}/a.root"
    found = sensitivity(5, f"{file}:?", systematics=jes(f"{file}:{{sample}}_jes{{side}}", "?"))
    assert found.warning_codes.count("variation_mirrored") == 1
    assert found.warnings[0].endswith("The same holds for 'jes' of 'b'.")
    named = [*jes(f"{file}:a_jesUp", "a"), *jes(f"{file}:b_jesDown", "b")]
    assert found.sigma_b == sensitivity(5, f"{file}:?", systematics=named).sigma_b == 5


@pytest.mark.parametrize(
    ("variation", "message"),
    [
        (f"{FILE}:sys/ttbar_JER{{side}}", "no key 'sys/ttbar_JERup'.*No other spelling"),
        (f"{FILE}:sys/ttbar_JES*", "must be one histogram"),
        ("[jes{side}]", "has no axis of variations"),
        ("missing.root:b_{side}", "No such file"),
    ],
)
def test_a_variation_that_is_not_there(variation, message):
    with pytest.raises(cs.InputError, match=message):
        sensitivity(*YIELDS, systematics=jes(variation))


def test_a_variation_that_only_moves_events_leaves_the_sum_known():
    options = {"flow": True, "systematics": jes(f"{FILE}:trex/ttbar_JES__1{{side}}")}
    result = sensitivity(*YIELDS, **options)
    assert (result.sigma_b, result.uncertainties) == (0, {"jes": 0})
    assert result.median == sensitivity(*YIELDS, flow=True).median
    assert luminosity(*YIELDS, **options).held_fixed == "known background"
    whole, rest = cutscan(*YIELDS, kind="lower", **options).cuts[:2]
    assert rest.tau < whole.tau == np.inf


def test_so_it_does_in_single_precision():
    b = np.array([20.1, 9.3, 4.7])
    sides = [x.astype(np.float32) for x in (b + np.array([0.3, -0.2, -0.1]), b[::-1])]
    assert sensitivity(b, b, systematics=jes(sides, "b*")).sigma_b == 0
    assert sensitivity(5, 1e14, systematics=jes(1e-7, "b*")).sigma_b == pytest.approx(1e7)
