"""Yields that are already in memory: stacks, open trees, and NumPy's and awkward's arrays."""

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from helpers import ANALYSIS, DATA, YIELDS, histogram

import countsig_hep as cs
from countsig_hep.studies import cutscan, luminosity, sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
TREE = f"{ANALYSIS}:trees/diboson"
SELECTION = {
    "cut": "njets >= 2 && jet_pt[1] > 40",
    "weight": "weight",
    "variables": [("met", 6, 100, 700)],
}


def test_a_stack_is_its_samples():
    contents = {"top": [8, 4], "w": [2, 1], "Zprime": [1, 3], "data": [9, 9], "w_JER": [3, 1]}
    stack = hist.Stack.from_dict({name: histogram(x) for name, x in contents.items()})
    result = sensitivity(
        stack["Zprime"], stack, observed=stack, systematics=[cs.Systematic("x", "top", "50%")]
    )
    assert (result.signal, result.background, result.n) == (4, 15, 18)
    assert result.sigma_b == pytest.approx(6)
    assert (
        sensitivity(4, {"all": stack[:2]}).background == luminosity(4, stack[:2]).background == 15
    )
    assert cutscan(stack["Zprime"], stack).best.background == 5
    assert cs.read_yields(stack[:2]).values().tolist() == [10, 5]
    assert cs.median_significance(1, stack[:2]) == pytest.approx(cs.median_significance(1, [10, 5]))
    assert sensitivity(4, hist.Stack(histogram([1, 2]), histogram([3, 4]))).background == 10


def test_an_open_thstack():
    with uproot.open(YIELDS) as file:
        assert cs.read_yields(file["stack"]) == cs.read_yields(f"{YIELDS}:stack")


def test_an_open_tree_and_its_arrays_give_what_its_name_gives():
    expected = cs.read_yields(TREE, **SELECTION)
    with uproot.open(ANALYSIS) as file:
        tree = file["trees/diboson"]
        for given in (tree, tree.arrays()):
            assert cs.read_yields(given, **SELECTION) == expected
            for background in (given, [given], {"vv": given}):
                result = sensitivity(file["trees/signal"], background, **SELECTION)
                assert result.background == pytest.approx(expected.sum().value)
                assert "not_a_tree" not in result.warning_codes
            with pytest.raises(cs.InputError, match="give a cut, a weight or variables"):
                cs.read_yields(given)
        assert "repeated_sample" in sensitivity(5, [tree, TREE], weight="weight").warning_codes
    with pytest.raises(cs.InputError, match="is closed"):
        sensitivity(5, tree)


def test_an_open_rntuple_and_a_tree_with_its_own_weight(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mkrntuple("events", ak.Array({"x": [1.0, 2, 3]}))
    with uproot.open(tmp_path / "a.root") as file:
        assert cs.read_yields(file["events"], weight="x").sum().value == 6
    path = DATA / "root" / "trees.root"
    with uproot.open(path) as file:
        for key in file.keys(filter_classname="TTree", cycle=False):
            assert cs.read_yields(file[key], cut="1") == cs.read_yields(f"{path}:{key}", cut="1")


def test_awkward_records_within_records():
    jets = ak.zip({"pt": [[50.0, 20], [], [70]]})
    events = ak.zip({"Jet": jets, "w": [1, 2, 4], "lead": ak.firsts(jets.pt)}, depth_limit=1)
    assert cs.read_yields(events, cut="Sum$(Jet.pt > 30) > 0", weight="w").sum().value == 5
    assert cs.read_yields(events[[0, 2]], weight="lead").sum().value == 120
    for cut, message in [("lead > 1", "is None"), ("Jet > 1", "an object"), ("v", "no branch")]:
        with pytest.raises(cs.InputError, match=message):
            cs.read_yields(events, cut=cut)


def test_an_awkward_array_of_yields():
    assert cutscan(ak.Array([1, 9]), ak.Array([50.0, 5])).best.background == 5
    assert cs.read_yields(ak.Array([[1, 2], [3, 4]])).values().tolist() == [[1, 2], [3, 4]]
    assert sensitivity(5, np.histogram(ak.Array([1.0, 2, 3]), bins=2)).background == 3
    assert sensitivity(5, (ak.Array([1.0, 2]), ak.Array([3.0, 4]))).background == 10
    with pytest.raises(cs.InputError, match="a number in every bin"):
        sensitivity(5, ak.Array([[1, 2], [3]]))


def test_whole_numbers_from_numpy_say_what_was_assumed():
    weighted = np.histogram([0.2, 0.7], bins=2, weights=[30, 20])
    for study in (sensitivity, cutscan, luminosity):
        assert "assumed_unweighted" in study(np.ones(2), weighted).warning_codes
    with pytest.warns(cs.ValidityWarning, match="taken for unweighted counts"):
        cs.read_yields(weighted)
    assert "assumed_unweighted" not in sensitivity(5, 40, observed=weighted).warning_codes
    with pytest.raises(cs.InputError, match="Sumw2"):
        sensitivity(5, np.histogram([0.2, 0.7], bins=2, weights=[30.0, 20.0]), mc_stat=True)
