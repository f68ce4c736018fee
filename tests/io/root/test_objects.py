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
FOLDER = DATA / "faults" / "yields" / "one_folder.root"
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
    # Older versions of uproot never call a file closed, and go on reading it.
    if tree.file.closed:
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
    # Awkward 2.6 wraps the pair in one more array.
    assert sensitivity(5, tuple(np.histogram(ak.Array([1.0, 2, 3]), bins=2))).background == 3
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


def coffea_like(datasets, variations):
    """The nth data set has 6n events in the first variation, and more in the others."""
    axes = hist.Hist.new.StrCat(datasets, name="dataset").StrCat(variations, name="systematic")
    filled = axes.Reg(3, 0, 3, name="x").Weight()
    for i, dataset in enumerate(datasets, 1):
        for j, variation in enumerate(variations):
            filled.fill(dataset, variation, [0, 1, 2], weight=np.array([3, 2, 1]) * (i + j))
    return filled


def test_a_signal_that_was_taken_out_beforehand_is_no_background():
    whole = coffea_like(["Zprime", "top", "w", "data"], ["nominal", "jesUp", "jesDown"])
    result = sensitivity(whole["Zprime", :, :], whole.stack("dataset"))
    assert result.background == 12 + 18
    assert "signal_in_background" in result.warning_codes
    result = sensitivity(cs.read_yields(f"{FOLDER}:SR/Zprime"), f"{FOLDER}:SR/*")
    assert [sample["name"] for sample in result.samples] == ["signal", "ttbar", "wjets"]


@pytest.mark.parametrize(
    "labels", [["central", "PS", "hdamp"], ["", "herwig"], ["central", "fooUp", "fooDown"]]
)
def test_a_stack_of_variations_gives_its_nominal(labels):
    stack = coffea_like(["top"], labels)["top", :, :].stack("systematic")
    result = sensitivity(1, stack)
    assert (result.background, result.warning_codes) == (6, ("variation_axis",))
    with pytest.raises(cs.InputError, match="would be summed"):
        cs.median_significance(1, stack)


@pytest.mark.parametrize("other", ["data", "signal", "top_JESUp", "nominal", "total"])
def test_the_counting_functions_add_no_mixed_stack(other):
    stack = coffea_like(["top", other], ["nominal"])[:, "nominal", :].stack("dataset")
    for function in (cs.median_significance, cs.onoff_workspace):
        with pytest.raises(cs.InputError, match="would be summed"):
            function(1, stack, tau=1)


def test_variations_do_not_become_bins_unnoticed():
    varied = coffea_like(["top"], ["nominal", "jesUp"])["top", :, :]
    with pytest.warns(cs.ValidityWarning, match="overstates the sensitivity"):
        cs.onoff_workspace(1, varied, tau=1)
    for name, warned in (("variation", True), ("shift", False)):
        numbered = hist.Hist.new.Int(0, 2, name=name).Weight().fill([0, 1])
        assert ("labelled_bins_added" in sensitivity(1, numbered).warning_codes) == warned


def test_a_slice_is_not_told_to_undo_its_cut():
    result = sensitivity(histogram([1, 2, 3, 4])[2:], histogram([9, 5, 2, 1])[2:])
    assert (result.signal, result.background) == (7, 3)
    assert result.warning_codes == ("flow_left_out",)
    assert all("If you sliced it, that is right" in text for text in result.warnings)
