"""Histograms with axes of samples, regions and variations, as coffea fills them."""

import itertools

import hist
import numpy as np
import pytest
import uproot
from helpers import DATA

import countsig_hep as cs
from countsig_hep.studies import cutscan, luminosity, sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
FILE = DATA / "faults" / "yields" / "variation_axis.root"
FACTORS = {
    "dataset": {"top": 10, "w": 4, "Zprime": 1, "data": 16},
    "region": {"SR": 1, "CR": 3},
    "systematic": {"jesUp": 1.5, "nominal": 1, "jesDown": 0.75},
}


def filled(order=("x", *FACTORS), **factors):
    """Each bin holds the product of its labels' factors, times 1 or 2 along x."""
    factors = {"x": {0.5: 1, 1.5: 2}, **FACTORS, **factors}
    axes = {
        name: hist.axis.StrCategory(list(factors[name]), name=name) for name in order if name != "x"
    }
    axes["x"] = hist.axis.Regular(2, 0, 2, name="x")
    h = hist.Hist(*(axes[name] for name in order), storage=hist.storage.Weight())
    for cell in itertools.product(*(factors[name].items() for name in order)):
        labels, weights = zip(*cell, strict=True)
        h.fill(*labels, weight=np.prod(weights))
    return h


@pytest.mark.parametrize("label", ["", "[nominal]", "[variation=nominal]", "[*]"])
def test_an_axis_of_variations_is_never_summed(label):
    yields = f"{FILE}:s{label}", f"{FILE}:b{label}"
    result = sensitivity(*yields)
    assert (result.signal, result.background) == (10, 30)
    assert ("variation_axis" in result.warning_codes) == ("nominal" not in label)
    assert luminosity(*yields).background == 30
    assert cutscan(*yields, max_mc_error=np.inf).cuts[1].background == 30
    assert cs.read_yields(yields[1]).values().tolist() == [20, 10]


@pytest.mark.parametrize(
    "variation",
    [
        "[jes{side}]",
        "jes{side}",
        "[jesUp],[jesDown]",
        "[jesDown]",
        f"{FILE}:{{sample}}[jes{{side}}]",
        f"{FILE}:b[jesUp],b[jesDown]",
    ],
)
def test_a_systematic_names_other_labels(variation):
    systematics = [cs.Systematic("jes", "b", variation)]
    result = sensitivity(f"{FILE}:s", f"{FILE}:b[nominal]", systematics=systematics)
    assert result.sigma_b == pytest.approx(3)


@pytest.mark.parametrize("order", list(itertools.permutations(["x", "dataset", "systematic"])))
def test_labels_are_found_on_any_axis(tmp_path, order):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["h"] = filled(order)
    h = f"{tmp_path}/a.root:h"
    systematics = [cs.Systematic("jes", "*", "[jes{side}]"), cs.Systematic("xsec", "w", "50%")]
    result = sensitivity(
        f"{h}[nominal,Zprime]", f"{h}[*]", observed=f"{h}[*]", range=(1, 2), systematics=systematics
    )
    assert (result.signal, result.background, result.n) == (2, 28, 32)
    assert result.uncertainties == {"jes": 28 * 0.375, "xsec": 4}
    assert cs.read_yields(f"{h}[top][jesUp]").values().tolist() == [15, 30]
    with pytest.raises(cs.InputError, match="holds data, 'data', beside other labels"):
        sensitivity(5, h)


def test_three_labelled_axes_and_the_names_of_their_samples(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["h"] = filled(list(FACTORS))
    h = f"{tmp_path}/a.root:h"
    result = sensitivity(f"{h}[Zprime,SR]", f"{h}[*,SR]", control=f"{h}[data,CR]")
    assert (result.signal, result.background, result.tau) == (1, 14, pytest.approx(48 / 14))
    assert [sample["name"] for sample in result.samples] == ["Zprime", "top", "w"]
    for labels, message in [
        ("*", "fits the axes 'dataset', 'region'"),
        ("top,w", "one label for each axis"),
        ("top,VR", "no bin labelled 'VR'"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            sensitivity(5, f"{h}[{labels}]")


@pytest.mark.parametrize(
    ("axis", "labels"),
    [
        ("systematic", ["", "herwig"]),
        ("shift", ["central", "herwig"]),
        ("c", ["NOSYS", "herwig"]),
        ("c", ["", "fooUp", "fooDown"]),
        ("c", ["central", "up", "down"]),
        ("c", ["", "JESHigh", "JESLow"]),
        ("c", ["nominal"]),
    ],
)
def test_the_nominal_label_of_an_object_and_of_its_file(tmp_path, axis, labels):
    h = filled(["x", axis], **{axis: {label: i for i, label in enumerate(labels, 1)}})
    with uproot.recreate(tmp_path / "a.root") as file:
        file["h"] = h
    for given in (h, f"{tmp_path}/a.root:h"):
        assert sensitivity(np.ones(2), given).background == cs.read_yields(given).sum().value == 3


def test_an_object_has_its_own_variations():
    h = filled()[{"dataset": "top", "region": "SR"}]
    result = sensitivity(5, h, systematics=[cs.Systematic("jes", "background", "[jes{side}]")])
    assert (result.background, result.sigma_b) == pytest.approx((30, 30 * 0.375))


def test_variations_without_a_nominal_are_refused():
    with pytest.raises(cs.InputError, match="holds variations, which cannot be added"):
        sensitivity(5, filled(["c", "x"], c={"fooUp": 1, "fooDown": 1}))


@pytest.mark.parametrize(
    "labels",
    [
        ["low_met", "high_met"],
        ["central", "forward"],
        ["up", "down", "charm", "b"],
        ["all", "btag"],
    ],
)
def test_other_labelled_axes_are_summed_with_a_warning(labels):
    result = sensitivity(5, filled(["x", "c"], c=dict.fromkeys(labels, 1)))
    assert result.background == 3 * len(labels)
    assert "labelled_bins_added" in result.warning_codes


def test_a_label_may_hold_any_character(tmp_path):
    labels = {"pt>20, eta<2": 1, "jet[0]": 2, "n=2": 3, "a*b": 4, "a//b": 5}
    with uproot.recreate(tmp_path / "a.root") as file:
        file["h"] = filled(["c"], c=labels)
    for label, events in labels.items():
        assert cs.read_yields(f"{tmp_path}/a.root:h[{label}]").sum().value == events
