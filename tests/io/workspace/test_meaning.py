"""Workspaces that pyhf accepts and misreads."""

import json

import numpy as np
import pyhf
import pytest
from helpers import build, fault, load, modifier, sample, signal_sample, small_spec

import countsig_hep as cs
from countsig_hep.io import ModelChoice, build_model, read_spec
from countsig_hep.likelihood import Likelihood
from countsig_hep.likelihood._numeric import NumericRates


def through_files(spec, patches=()):
    return cs.infer.discovery(*build_model(read_spec(spec), patches, ModelChoice()))


def as_a_model(spec):
    return cs.infer.discovery(*load(spec))


@pytest.fixture
def strict_pyhf(monkeypatch):
    """After 0.7.6, pyhf refuses a repeated sample as it builds a workspace or a model."""
    summary = pyhf.mixins._ChannelSummaryMixin
    original = summary.__init__

    def refusing(self, *args, **kwargs):
        for channel in kwargs["channels"]:
            names = [each["name"] for each in channel["samples"]]
            if len(set(names)) < len(names):
                raise pyhf.exceptions.InvalidModel("a sample is repeated")
        original(self, *args, **kwargs)

    monkeypatch.setattr(summary, "__init__", refusing)


def test_a_repeated_sample_is_refused():
    with pytest.raises(cs.InputError, match="channel 'sr' has 2 samples named 'bkg'"):
        through_files(fault("repeated_sample"))


def test_a_model_with_a_repeated_sample_is_refused():
    data, pdf = build([9], sr=[signal_sample([3]), sample("bkg", [2]), sample("other", [4])])
    # Renamed afterwards, because not every pyhf builds such a model.
    pdf.spec["channels"][0]["samples"][2]["name"] = "bkg"
    with pytest.raises(cs.InputError, match="channel 'sr' has 2 samples named 'bkg'"):
        cs.infer.discovery(data, pdf)


@pytest.mark.usefixtures("strict_pyhf")
@pytest.mark.parametrize("route", [through_files, cs.read_workspace, cs.symmetrise])
def test_pyhfs_own_refusal_becomes_ours(route):
    with pytest.raises(cs.InputError, match="channel 'sr' has 2 samples named 'bkg'"):
        route(fault("repeated_sample"))


@pytest.mark.parametrize(
    "call",
    [
        cs.infer.discovery,
        cs.infer.exclusion,
        cs.infer.upper_limit,
        cs.infer.interval,
        cs.infer.crosscheck,
        cs.infer.toy_significance,
        cs.infer.RStarCalculator,
        cs.infer.intervals.upper_limits.upper_limit,
        cs.studies.impacts,
        lambda data, pdf: cs.infer.asimov_median(pdf),
        lambda data, pdf: cs.infer.hypotest(0.0, data, pdf, test_stat="q0"),
        lambda data, pdf: cs.infer.hypotest(1.0, data, pdf),
    ],
)
def test_a_model_without_a_poi_is_told_how_to_get_one(call):
    """After 0.7.6, that is what `pyhf.Model(spec)` gives."""
    data, pdf = build([9], options={"poi_name": None}, sr=[signal_sample([3]), sample("bkg", [2])])
    with pytest.raises(cs.InputError, match=r"no parameter of interest.*poi_name='mu'"):
        call(data, pdf)


def test_two_patches_may_not_add_one_sample():
    patch = [{"op": "add", "path": "/channels/0/samples/-", "value": sample("new", [1])}]
    with pytest.raises(cs.InputError, match="2 samples named 'new'"):
        through_files(small_spec("onoff"), [("one", patch), ("two", patch)])


@pytest.mark.parametrize(
    "entries",
    [
        lambda spec: spec["channels"],
        lambda spec: spec["observations"],
        lambda spec: spec["measurements"],
        lambda spec: spec["measurements"][0]["config"]["parameters"],
        lambda spec: spec["channels"][0]["samples"][0]["modifiers"],
    ],
)
def test_any_repeated_name_is_refused(entries):
    spec = small_spec("mixed_modifiers")
    entries(spec).append(entries(spec)[0])
    with pytest.raises(cs.InputError, match=f"named '{entries(spec)[0]['name']}'"):
        through_files(spec)


@pytest.mark.parametrize("route", [through_files, as_a_model])
def test_a_setting_for_no_parameter_warns(route):
    with pytest.warns(cs.ValidityWarning, match="'alpha_jes' was ignored.*nearest is 'jes'"):
        route(json.loads(fault("unknown_setting").read_text()))


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("kind", ["histosys", "shapesys", "staterror"])
def test_modifier_data_of_the_wrong_length(kind, size):
    spec, values = small_spec("mixed_modifiers"), [1.0] * size
    channel = spec["channels"][0]
    data = {"hi_data": [1.0, 1.0], "lo_data": values} if kind == "histosys" else values
    channel["samples"][0]["modifiers"].append(modifier("odd", kind, data))
    where = f"'odd' on sample '{channel['samples'][0]['name']}' in channel '{channel['name']}'"
    with pytest.raises(cs.InputError, match=f"{where} has {size} values"):
        through_files(spec)


def test_a_subclass_is_followed_or_refused():
    class Renamed(pyhf.Model):
        pass

    class Constrained(pyhf.Model):
        def logpdf(self, pars, data):
            return super().logpdf(pars, data) - (pars[self.config.par_slice("k").start] - 1) ** 2

    data, pdf = load(small_spec("onoff"))
    renamed = Renamed(pdf.spec, poi_name="mu")
    assert cs.infer.discovery(data, renamed).rstar == pytest.approx(2.134998)
    with pytest.raises(cs.InputError, match="logpdf of this Constrained"):
        cs.infer.discovery(data, Constrained(pdf.spec, poi_name="mu"))


@pytest.mark.parametrize("piece", [(-9, -1), (-1, 0), (0, 1), (1, 9)])
@pytest.mark.parametrize("changed", range(5))
def test_a_change_in_any_piece_of_any_interpolation_is_seen(changed, piece):
    shapes = [
        modifier(f"a{i}", "histosys", {"hi_data": [11.0], "lo_data": [9.5]}) for i in range(5)
    ]
    _, pdf = build([12], sr=[signal_sample([3]), sample("bkg", [10], *shapes)])
    applier = pdf.main_model.modifiers_appliers["histosys"]
    original = applier.interpolator

    def altered(alphas):
        inside = piece[0] < alphas[changed, 0] < piece[1]
        return original(alphas) * np.where(inside, 1.01, 1.0)

    applier.interpolator = altered
    assert isinstance(Likelihood(pdf).rates, NumericRates)
