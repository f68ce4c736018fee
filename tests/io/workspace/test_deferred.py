"""A model that is not built yet has pyhf's config, pyhf's errors and pyhf's likelihood."""

import copy
import json
import pickle

import numpy as np
import pyhf
import pytest
from helpers import ROOT, modifier, published, random_model, sample
from odd_models import odd_workspace

import countsig_hep as cs
from countsig_hep.io import ModelChoice, build_model, is_unbuilt, read_json, read_spec
from countsig_hep.io.workspace import _deferred
from countsig_hep.io.workspace._deferred import DeferredModel, config_contents
from countsig_hep.io.workspace._forms import check_schema, condensed
from countsig_hep.likelihood import AnalyticRates, Likelihood, _excerpt

SEARCH = ROOT / "workspaces" / "search.json"
MU = modifier("mu", "normfactor")
pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


@pytest.fixture
def all_deferred(monkeypatch):
    monkeypatch.setattr(_deferred, "LARGE_TABLES", 0)


def plain(spec, **options):
    return pyhf.Model(spec, poi_name=None, validate=False, **options)


def model_spec(workspace):
    parameters = workspace["measurements"][0]["config"]["parameters"]
    return {"channels": workspace["channels"], "parameters": parameters}


def assert_same_config(spec):
    ours, theirs = DeferredModel(spec).config, plain(spec).config
    assert config_contents(ours) == config_contents(theirs)
    assert ours.par_names == theirs.par_names
    assert ours.suggested_fixed() == theirs.suggested_fixed()


def shuffled(spec, rng):
    spec = copy.deepcopy(spec)
    rng.shuffle(spec["channels"])
    for channel in spec["channels"]:
        rng.shuffle(channel["samples"])
        for each in channel["samples"]:
            rng.shuffle(each["modifiers"])
    return spec


@pytest.mark.parametrize("seed", range(20))
def test_the_config_of_random_models(seed):
    assert_same_config(shuffled(random_model(seed)[1].spec, np.random.default_rng(seed)))
    assert_same_config(model_spec(odd_workspace(seed)[0]))


@pytest.mark.parametrize("name", ["1Lbb-750-250", "region-4L", "region-compressed"])
def test_the_config_of_published_models(name):
    assert_same_config(model_spec(read_json(published(f"atlas/{name}.json.gz"))))


def channels(*samples, parameters=()):
    """A channel for each list of samples."""
    listed = [{"name": f"c{i}", "samples": each} for i, each in enumerate(samples)]
    return {"channels": listed, "parameters": list(parameters)}


def one(*modifiers, name="b"):
    return sample(name, [5.0], *modifiers)


SHAPESYS, STATERROR = modifier("x", "shapesys", [1.0]), modifier("x", "staterror", [1.0])
FAULTY = {
    "no parameter": channels([one()]),
    "unknown type": channels([one(MU)], [one(modifier("x", "other"))]),
    "shapesys in two channels": channels([one(SHAPESYS)], [one(SHAPESYS)]),
    "shapesys in two samples": channels([one(SHAPESYS), one(SHAPESYS, name="s")]),
    "short sample": channels([sample("s", [1.0, 2.0], MU), one()]),
    "long staterror": channels([one(modifier("x", "staterror", [1.0, 1.0]))]),
    "long histosys": channels([one(modifier("x", "histosys", {"hi_data": [], "lo_data": [1]}))]),
    "uneven staterror": channels([one(STATERROR), one(STATERROR, name="s")], [one(STATERROR)]),
    "one name for two kinds": channels([one(MU, modifier("mu", "shapefactor"))]),
    "lumi without settings": channels([one(modifier("lumi", "lumi"))]),
    "two settings": channels([one(MU)], parameters=[{"name": "mu"}] * 2),
    "long setting": channels([one(MU)], parameters=[{"name": "mu", "inits": [1, 2]}]),
    "idle sigmas": channels([one(MU)], parameters=[{"name": "mu", "sigmas": [1]}]),
}


@pytest.mark.parametrize("fault", FAULTY)
def test_faults_get_pyhfs_errors(fault):
    with pytest.raises(Exception) as theirs:
        plain(FAULTY[fault])
    with pytest.raises(theirs.type) as ours:
        DeferredModel(FAULTY[fault])
    if theirs.type is not AssertionError:
        assert str(ours.value) == str(theirs.value)


@pytest.mark.parametrize("seed", range(4))
def test_results_need_no_tensors(seed):
    data, theirs = random_model(seed)
    ours = DeferredModel(theirs.spec)
    ours.config.set_poi("strength")
    found = [cs.infer.discovery(data, each, method="asymptotic").z for each in (ours, theirs)]
    assert found[0] == found[1]
    assert is_unbuilt(ours)


def test_a_first_channel_without_modifiers_needs_no_tensors():
    model = DeferredModel(channels([one()], [one(), one(MU, name="s")]))
    model.config.set_poi("mu")
    assert isinstance(Likelihood(model).rates, AnalyticRates)
    assert is_unbuilt(model)


def test_a_disagreement_with_the_excerpt_is_settled_by_the_whole_model(monkeypatch):
    model = DeferredModel(random_model(1)[1].spec)
    model.config.set_poi("strength")
    true_rates = _excerpt.pyhf_rates
    monkeypatch.setattr(_excerpt, "pyhf_rates", lambda *given: true_rates(*given) * (1 + 1e-6))
    Likelihood(model)
    assert type(model) is pyhf.Model


def test_a_replaced_logpdf_is_still_refused():
    theirs = random_model(1)[1]
    model = DeferredModel(theirs.spec)
    model.config.set_poi("strength")
    model.logpdf = lambda pars, data: 2 * theirs.logpdf(pars, data)
    with pytest.raises(cs.InputError, match="not the HistFactory likelihood"):
        Likelihood(model)


@pytest.mark.usefixtures("all_deferred")
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_choices_survive_copying_and_building(clone):
    data, first = build_model(read_spec(SEARCH), [], ModelChoice(fix=(("jes", 0.5),)))
    Likelihood(first)
    model = clone(first)
    assert is_unbuilt(model)
    assert not hasattr(model, "other")
    theirs = pyhf.Workspace(read_json(SEARCH)).model()
    start = model.config.suggested_init()
    assert model.logpdf(start, data) == theirs.logpdf(start, data)
    assert type(model) is pyhf.Model
    assert is_unbuilt(first)
    assert model.config.poi_index == theirs.config.poi_index
    assert pyhf.infer.mle.fit(data, clone(model))[model.config.par_slice("jes")] == [0.5]


@pytest.mark.usefixtures("all_deferred")
def test_editing_the_spec_of_a_model_changes_no_yield():
    workspace = cs.read_workspace(SEARCH)
    untouched, edited = workspace.model(), workspace.model()
    signal = edited.spec["channels"][0]["samples"][0]
    signal["data"] = [2 * value for value in signal["data"]]
    theta = np.array(untouched.config.suggested_init())[:, None]
    assert Likelihood(edited).rates(theta) == pytest.approx(Likelihood(untouched).rates(theta))
    assert is_unbuilt(untouched)


def test_the_tensors_can_be_built_within_a_jax_trace():
    jax = pytest.importorskip("jax")
    spec = channels([one(MU, modifier("x", "normsys", {"hi": 1.1, "lo": 0.9})), one(name="s")])
    spec["channels"][0]["samples"][1]["modifiers"] = [modifier("y", "shapesys", [1.0])]
    pars, data = [1.2, 0.3, 0.9], [9.0, 0.0, 25.0]
    expected = plain(spec).logpdf(pars, data)
    model = DeferredModel(spec)
    pyhf.set_backend("jax")
    try:
        traced = jax.jit(model.logpdf)(np.array(pars), np.array(data))
        assert np.asarray(traced) == pytest.approx(expected)
    finally:
        pyhf.set_backend("numpy")
    assert model.logpdf(pars, data) == pytest.approx(expected)


def test_small_models_are_plain():
    assert type(cs.read_workspace(SEARCH).model()) is pyhf.Model


@pytest.mark.usefixtures("all_deferred")
def test_another_pyhf_gets_plain_models(monkeypatch):
    monkeypatch.setattr(_deferred, "make_config", lambda spec: spec.no_such_thing)
    trial = _deferred._pyhf_is_as_expected.__wrapped__
    monkeypatch.setattr(_deferred, "_pyhf_is_as_expected", trial)
    assert type(cs.read_workspace(SEARCH).model()) is pyhf.Model


@pytest.mark.usefixtures("all_deferred")
def test_the_workspace_behaves_like_pyhfs():
    ours, theirs = cs.read_workspace(SEARCH), pyhf.Workspace(read_json(SEARCH))
    assert ours == theirs == pickle.loads(pickle.dumps(ours))
    assert ours.get_measurement() is ours["measurements"][0]
    patch = [{"op": "replace", "path": "/channels/0/samples/0/data/0", "value": 3.5}]
    for options in ({}, {"poi_name": None}, {"poi_name": "jes"}, {"patches": [patch]}):
        model, expected = ours.model(**options), theirs.model(**options)
        assert is_unbuilt(model)
        assert model.spec == expected.spec
        assert config_contents(model.config) == config_contents(expected.config)
        assert ours.data(model) == theirs.data(expected)
    assert ours.model(batch_size=2).batch_size == 2
    with pytest.raises(pyhf.exceptions.InvalidMeasurement):
        ours.model("other")

    model = ours.model()
    ours["channels"][0]["samples"][0]["data"][0] = "text"
    assert model.spec == theirs.model().spec
    with pytest.raises(pyhf.exceptions.InvalidSpecification):
        ours.model()


def places(value):
    """(container, key) of everything in a JSON value."""
    keys = value if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def verdict(check, spec):
    try:
        check(spec, "model.json")
    except pyhf.exceptions.InvalidSpecification as error:
        return str(error)
    return None


def test_the_schema_gives_the_same_verdict_on_a_condensed_model():
    shape = modifier("x", "histosys", {"hi_data": [6.0], "lo_data": [4.0]})
    each = [one(shape, STATERROR, modifier("lumi", "lumi"))]
    settings = [{"name": name, "bounds": [[0, 1]], "fixed": True} for name in "xy"]
    text = json.dumps(channels(each, each, parameters=settings))
    assert len(condensed(json.loads(text))["channels"]) == 1
    wrong = ["lumi", True, None, [], {}, 1, [[1]], np.ones((1, 1))]
    verdicts = []
    for number in range(len(list(places(json.loads(text))))):
        spec = json.loads(text)
        container, key = list(places(spec))[number]
        container[key] = wrong[number % len(wrong)]
        verdicts.append(verdict(pyhf.schema.validate, spec))
        assert verdict(check_schema, spec) == verdicts[-1]
    assert verdicts.count(None) < len(verdicts) / 2
