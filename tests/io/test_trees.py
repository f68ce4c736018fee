import json
import tracemalloc

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import ANALYSIS

import countsig_hep as cs
from countsig_hep.io import _trees

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
CONTENTS = json.loads(ANALYSIS.with_suffix(".json").read_text())
TREE = f"{ANALYSIS}:trees/diboson"
SELECTION = {
    "cut": "(njets>=2) & (bdt>0.5)",
    "weight": "weight",
    "variables": [("met", 12, 100, 700)],
}
with uproot.open(ANALYSIS) as opened:
    EVENTS = opened["trees/diboson"].arrays().tolist()


@pytest.mark.parametrize("name", ["signal", "ttbar", "wjets", "diboson"])
def test_trees_give_roots_histograms(name):
    filled = cs.read_yields(f"{ANALYSIS}:trees/{name}", **SELECTION)
    assert filled.values() == pytest.approx(CONTENTS[f"SR/{name}"]["values"], rel=1e-12)
    assert filled.variances() == pytest.approx(CONTENTS[f"SR/{name}"]["variances"], rel=1e-12)


def test_an_rntuple_gives_what_the_tree_gives(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mkrntuple("events", ak.Array(EVENTS))
    options = {**SELECTION, "cut": "count(jet_pt) > 1 && jet_pt[:, 1] > 40"}
    assert cs.read_yields(f"{tmp_path}/a.root:events", **options) == cs.read_yields(TREE, **options)


@pytest.mark.parametrize(
    ("cut", "passes"),
    [
        (
            "met>200 || bdt>0.5 && njets==2",
            lambda met, bdt, njets, **_: met > 200 or (bdt > 0.5 and njets == 2),
        ),
        ("!njets == 0", lambda njets, **_: njets != 0),
        ("!(met > 150) && njets != 1", lambda met, njets, **_: met <= 150 and njets != 1),
        ("~(met > 150) | (njets > 3)", lambda met, njets, **_: met <= 150 or njets > 3),
        ("100 < met < 200", lambda met, **_: 100 < met < 200),
        ("(met>150) + (bdt>0.3) >= 2", lambda met, bdt, **_: met > 150 and bdt > 0.3),
        ("(njets & 1) == 1", lambda njets, **_: njets % 2),
        ("njets / 2 > 1", lambda njets, **_: njets > 2),
        ("TMath::Abs(bdt - 0.5) < sqrt(0.04)", lambda bdt, **_: 0.3 < bdt < 0.7),
        ("njets >= 2 && jet_pt[:, 1] > 50", lambda jet_pt, **_: len(jet_pt) > 1 and jet_pt[1] > 50),
        ("(jet_pt[2] > 50) & (njets > 2)", lambda jet_pt, **_: len(jet_pt) > 2 and jet_pt[2] > 50),
        ("njets < 3 || jet_pt[2] > 50", lambda jet_pt, **_: len(jet_pt) < 3 or jet_pt[2] > 50),
        ("sum(jet_pt > 60) >= 2", lambda jet_pt, **_: sum(x > 60 for x in jet_pt) >= 2),
        ("true", lambda **_: True),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_cuts_against_a_loop(cut, passes):
    assert cs.read_yields(TREE, cut=cut).sum().value == sum(
        bool(passes(**event)) for event in EVENTS
    )


def test_an_entry_is_needed_only_of_events_that_pass():
    options = {"cut": "njets > 2", "variables": [("jet_pt[:, 2]", 2, 0, 100), ("bdt", 3, 0, 1)]}
    assert cs.read_yields(TREE, flow=True, **options).sum().value == sum(
        e["njets"] > 2 for e in EVENTS
    )


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        ("mett > 1", "no branch 'mett'; the nearest are 'met'"),
        ("jet_pt[:, 2] > 1", r"count\(jet_pt\) >= 3"),
        ("jet_pt > 1", "several values"),
        ("met[0] > 1", "one value"),
        ("njets>=2 & bdt>0.5", "parentheses"),
        ("met^2 > 4", r"write \*\*"),
        ("weight * (met > 100)", "no condition"),
        ("met >", "no valid expression"),
        ("__import__('os').getcwd()", "not arithmetic"),
        ("open('x')", "the functions are"),
        ("met.__class__", "no branch"),
        ("[x for x in jet_pt]", "not arithmetic"),
        ("(lambda: 1)()", "not arithmetic"),
        ("'a' == 'a'", "not arithmetic"),
    ],
)
def test_bad_expressions(cut, message):
    with pytest.raises(cs.InputError, match=message):
        cs.read_yields(TREE, cut=cut)


def test_without_a_variable_there_is_one_bin():
    result = cs.studies.sensitivity(3, TREE, weight="weight", mc_stat=True)
    weights = np.array([event["weight"] for event in EVENTS])
    assert (result.background, result.sigma_b) == pytest.approx(
        (weights.sum(), np.linalg.norm(weights))
    )
    with pytest.raises(cs.InputError, match="needs a variable"):
        cs.studies.cutscan(f"{ANALYSIS}:trees/signal", TREE)


def test_ten_times_the_events_take_the_same_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(_trees, "_STEP", 20_000)
    rng, peaks = np.random.default_rng(0), []
    for baskets in (4, 40):
        with uproot.recreate(tmp_path / "a.root", compression=None) as file:
            file.mktree("t", {"x": "float64"})
            for _ in range(baskets):
                file["t"].extend({"x": rng.random(20_000)})
        tracemalloc.start()
        assert (
            cs.read_yields(f"{tmp_path}/a.root:t", variables=[("x", 5, 0, 1)]).sum().value
            == 20_000 * baskets
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
