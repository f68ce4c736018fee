"""HS3: choosing an analysis, the spellings of ROOT's versions, and what is refused."""

import json

import pytest

import countsig_hep as cs
from countsig_hep.io.histfactory._hs3 import read_hs3
from countsig_hep.io.histfactory.description import GaussianTerm, PoissonTerm, Wish
from tests.helpers import DATA

OBSERVED, ASIMOV = [127, 55], [132, 51.6]


@pytest.fixture
def document():
    return json.loads((DATA / "histfactory" / "stat" / "hs3.json").read_text())


def read(document, **wish):
    return read_hs3(document, "model.json", Wish(**wish))


def entry(node, name):
    """The first object of that name, in the order of the text."""
    if isinstance(node, dict) and node.get("name") == name:
        return node
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else []
    return next(filter(None, (entry(child, name) for child in children)), None)


@pytest.mark.parametrize(
    ("wish", "counts"),
    [
        ({}, OBSERVED),
        ({"measurement": "ModelConfig"}, OBSERVED),
        ({"data": "asimovData"}, ASIMOV),
        ({"measurement": "simPdf_asimovData"}, ASIMOV),
        ({"measurement": "simPdf_asimovData", "data": "obsData"}, OBSERVED),
    ],
)
def test_the_data_are_the_observed_ones_unless_others_are_named(document, wish, counts):
    assert read(document, **wish).channels[0].counts.tolist() == counts


def test_no_data_set_is_guessed(document):
    renamed = json.loads(json.dumps(document).replace("obsData", "run2"))
    assert read(renamed).channels[0].counts.tolist() == OBSERVED
    with pytest.raises(cs.InputError, match="choose among 'run1', 'run2'"):
        read(json.loads(json.dumps(renamed).replace("asimovData", "run1")))
    del document["analyses"][1]
    with pytest.raises(cs.InputError, match="choose among 'asimovData'"):
        read(document)
    assert read(document, blind=True).channels[0].counts is None
    with pytest.raises(cs.InputError, match="no data set 'toy'; there are 'asimovData'"):
        read(document, data="toy")
    with pytest.raises(cs.InputError, match="no analysis 'fit'; there are 'simPdf_asimovData'"):
        read(document, measurement="fit")


def test_a_likelihood_needs_no_analysis(document):
    del document["analyses"]
    model = read(document)
    assert (model.pois, model.channels[0].counts.tolist()) == ([], OBSERVED)


def test_constraints_follow_the_document(document):
    entry(document, "alpha_jesConstraint").update(x="nom_alpha_jes", mean="alpha_jes", sigma=100)
    entry(document["parameter_points"], "nom_alpha_jes")["value"] = 0.5
    flat = {"name": "k", "type": "gaussian_dist", "x": "k_top", "mean": 1.1, "sigma": 0.2}
    document["distributions"].append(flat)
    document["likelihoods"][1]["aux_distributions"] = ["k"]
    terms = read(document).constraints
    assert (terms["alpha_jes"], terms["k_top"]) == ((0.5, 100), (1.1, 0.2))
    assert isinstance(terms["gamma_stat_CR_bin_1"], GaussianTerm)
    # With more digits than the errors have.
    assert terms["gamma_stat_SR_bin_2"] == pytest.approx(PoissonTerm(80 / 9, 80 / 9), rel=1e-12)


@pytest.fixture
def plane():
    """As ROOT writes it: y runs fastest in the contents, and x in the gammas."""
    axes = [
        {"name": "x", "nbins": 3, "min": 0, "max": 3},
        {"name": "y", "edges": [0, 1, 5]},
    ]
    names = [f"g_{x}_{y}" for y in range(2) for x in range(3)]
    errors = {"vals": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]}
    modifier = {"name": "g", "type": "shapesys", "parameters": names, "data": errors}
    sample = {"name": "b", "data": {"contents": [1, 2, 11, 12, 21, 22]}, "modifiers": [modifier]}
    points = [[x + 0.5, y] for x in range(3) for y in (0.5, 3)]
    data = {"type": "unbinned", "axes": axes, "entries": points, "weights": [1, 2, 11, 12, 21, 22]}
    return {
        "metadata": {"hs3_version": "0.2"},
        "distributions": [
            {"name": "SR", "type": "histfactory_dist", "axes": axes, "samples": [sample]}
        ],
        "data": [{"name": "d", **data}],
        "likelihoods": [{"name": "l", "distributions": ["SR"], "data": ["d"]}],
    }


@pytest.mark.parametrize("transposed", [False, True])
def test_the_bins_of_two_axes_keep_their_gammas_and_counts(plane, transposed):
    if transposed:
        axes = plane["data"][0]["axes"][::-1]
        contents = [1, 11, 21, 2, 12, 22]
        plane["data"] = [{"name": "d", "type": "binned", "axes": axes, "contents": contents}]
    model = read(plane)
    (channel,) = model.channels
    (sample,) = channel.samples
    assert channel.counts.tolist() == sample.nominal.tolist()
    assert sample.nominal[sample.bin_factors[0].index("g_2_0")] == 21
    assert model.constraints["g_2_0"] == (1, 0.3)


@pytest.mark.parametrize("point", [[0.4, 0.5], [1.5, 0.5], [0.5], [-0.5, 0.5]])
def test_unbinned_data_are_refused(plane, point):
    plane["data"][0]["entries"][0] = point
    with pytest.raises(cs.InputError, match="data set 'd': its type is 'unbinned'"):
        read(plane)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        (None, {"metadata": {"hs3_version": "0.3"}}, "version is '0.3'"),
        (
            None,
            {"functions": [{"name": "mu", "expression": "a*a"}]},
            r"'mu' is the function 'a\*a'",
        ),
        ("model_SR", {"type": "mixture_dist"}, "'model_SR': it is a mixture_dist"),
        ("model_SR", {"default_interpolation": {}}, "'default_interpolation' cannot be read"),
        ("simPdf_obsData", {"prior": "flat"}, "'prior' cannot be read"),
        ("simPdf_obsData", {"parameters_of_interest": ["nu"]}, "no sample has the POI 'nu'"),
        ("acc", {"interpolation": 1}, "'sig', modifier 'acc': its interpolation is 1"),
        ("jes", {"interpolation": 5}, "its interpolation is 5"),
        ("acc", {"type": "shift"}, "the type 'shift' is unknown"),
        ("acc", {"constraint_name": "alpha_jesConstraint"}, "must have the parameter 'alpha_acc'"),
        ("alpha_accConstraint", {"type": "lognormal_dist"}, "is a lognormal_dist"),
        ("alpha_accConstraint", {"sigma": "mu"}, "sigma 'mu' is not constant"),
        ("staterror", {"constraint_type": "Lognormal"}, "its constraint is 'Lognormal'"),
        ("staterror", {"constraints": ["a", "b"]}, "'constraints' cannot be read"),
        ("obsData_SR", {"contents": [1, 2]}, "2 numbers for 3 bins"),
        ("obsData_SR", {"contents": [1, 2, -3]}, "negative count"),
        ("obsData_SR", {"contents": [1, 2, None]}, "finite numbers"),
        ("obsData_CR", {"axes": [{"name": "obs_x_CR", "edges": [0, 2, 3]}]}, "other bins"),
        ("model_CR", {"axes": [{"name": "x", "nbins": 10**12}]}, "more than the limit"),
        ("default_domain", {"type": "union"}, "only a product_domain"),
    ],
)
def test_refusals_name_the_object_and_the_reason(document, name, change, cause):
    (entry(document, name) if name else document).update(change)
    with pytest.raises(cs.InputError, match=cause):
        read(document)
