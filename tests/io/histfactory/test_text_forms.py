"""XML and HS3 give ROOT's results for the models that ROOT wrote."""

import json

import numpy as np
import pytest
from scipy import special

import countsig_hep as cs
from tests.helpers import DATA, published

MODELS = DATA / "histfactory"
FORMS = [
    *(f"{name}/{form}" for name in ("stat", "shape") for form in ("xml/meas.xml", "hs3.json")),
    "stat/hs3_root632.json",
]
pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def loaded(path):
    workspace = cs.read_workspace(path)
    model = workspace.model()
    return workspace.data(model), model


def expected_of(form):
    return json.loads((MODELS / form.split("/")[0] / "expected.json").read_text())


def roots_names(model):
    return [
        "Lumi" if name == "lumi" else name.replace("[", "_bin_").rstrip("]")
        for name in model.config.par_names
    ]


@pytest.mark.parametrize("form", FORMS)
def test_the_likelihood_and_the_parameters_are_roots(form):
    data, model = loaded(MODELS / form)
    expected = expected_of(form)
    names = roots_names(model)
    config = model.config
    start = np.array(config.suggested_init())
    floating = {name: each for name, each in expected["parameters"].items() if not each["const"]}
    assert {
        n for n, fixed in zip(names, config.suggested_fixed(), strict=True) if not fixed
    } == set(floating)
    for name, each in floating.items():
        found = (start[names.index(name)], *config.suggested_bounds()[names.index(name)])
        assert found == pytest.approx((each["init"], each["min"], each["max"]), abs=1e-6)

    # ROOT normalises a Gaussian gamma over a range from 0, which is left out on purpose.
    gaussian = ("gamma_stat_CR", "gamma_vv_gaus")
    widths = {name: (x["max"] - 1) / 5 for name, x in floating.items() if name.startswith(gaussian)}

    def nll(values):
        theta = np.array([values.get(name, x) for name, x in zip(names, start, strict=True)])
        cut = sum(special.log_ndtr(values.get(name, 1) / width) for name, width in widths.items())
        return cut - model.logpdf(theta, data)[0]

    # ROOT 6.32 rounds the luminosity to single precision.
    tolerance = 1e-5 if "632" in form else 1e-6
    for point in expected["points"]:
        assert nll(point["set"]) - nll({}) == pytest.approx(point["delta_nll"], abs=tolerance)


@pytest.mark.parametrize("form", [*FORMS, "floor/xml/meas.xml", "floor/hs3.json"])
def test_the_results_are_roots(form):
    pair = loaded(MODELS / form)
    expected = expected_of(form)
    assert cs.infer.discovery(*pair, method="asymptotic").z == pytest.approx(
        expected["z"], abs=5e-3
    )
    if "fit" in expected:
        best, errors = expected["fit"]["values"]["mu"], expected["fit"]["minos"]["mu"]
        limit = cs.infer.upper_limit(*pair, method="asymptotic")
        assert limit.observed == pytest.approx(expected["limit"]["observed"], rel=5e-3)
        assert limit.expected == pytest.approx(expected["limit"]["expected"], rel=5e-3)
    else:
        best, errors = expected["poi_hat"], [-expected["error_down"], expected["error_up"]]
    interval = cs.infer.interval(*pair, method="asymptotic")
    assert interval.poi_hat == pytest.approx(best, abs=5e-3)
    assert [-interval.error_down, interval.error_up] == pytest.approx(errors, rel=5e-3)


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("exotic/xml/meas.xml", r"NormFactor 'k_eff'.*Function '0.5\*\(1\+k\*k\)'"),
        ("exotic_plain/xml/meas.xml", "'k_eff' is the Function"),
        ("exotic_plain/hs3.json", "modifier 'k_eff_part0': this custom modifier is the formula"),
        ("exotic_plain/hs3_root632.json", "modifier 'k_eff': this custom modifier"),
    ],
)
def test_formulae_are_refused_by_name(form, cause):
    with pytest.raises(cs.InputError, match=cause):
        cs.read_workspace(MODELS / form)


def test_four_top_has_roots_significance():
    path = published("histfactory/4top_hs3.json.gz")
    found = cs.infer.discovery(*loaded(path), method="asymptotic")
    assert found.z == pytest.approx(4.3499, abs=5e-3)


def test_a_file_of_pyhs3_has_the_limit_of_its_pyhf_twin():
    hs3, twin = (
        cs.infer.upper_limit(*loaded(published(f"histfactory/{name}")), method="asymptotic")
        for name in ("correlated_hs3.json", "correlated_hifa.json")
    )
    assert hs3.observed == pytest.approx(twin.observed, rel=1e-4)


def test_absolute_errors_in_a_shapesys_are_read_as_root_does_with_a_warning():
    with pytest.warns(cs.ValidityWarning, match="meant as events") as caught:
        data, _ = loaded(published("histfactory/uncorrelated_hs3.json"))
    assert caught.pop(cs.ValidityWarning).message.codes == ("hs3_absolute_errors",)
    assert data == pytest.approx([51, 48, 1 / 9, 1 / 49])  # as ROOT 6.40 imports it
