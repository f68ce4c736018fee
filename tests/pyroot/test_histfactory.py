"""Models that ROOT builds and writes, against ROOT's own -ln L."""

import contextlib
import functools
import json
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import ROOT
from root_points import delta_nll

import countsig_hep as cs
from countsig_hep.io.histfactory._hs3 import read_hs3
from countsig_hep.io.histfactory._roofit import read_rooworkspace
from countsig_hep.io.histfactory._xml import read_xml
from countsig_hep.io.histfactory.description import Wish

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")

ROOT.TH1.AddDirectory(False)
ROOT.RooMsgService.instance().setGlobalKillBelow(ROOT.RooFit.ERROR)
HistFactory = ROOT.RooStats.HistFactory
STAT = Path(__file__).parent.parent / "data" / "histfactory" / "stat" / "workspace.root"
SEEDS = range(36)
POINTS = 6


class Built(NamedTuple):
    folder: Path
    points: list
    expected: np.ndarray


class RandomMeasurement:
    """Every third seed has a 2D channel, and every twelfth a 3D one."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.histograms = []
        self.measurement = HistFactory.Measurement("meas", "")
        self.measurement.SetOutputFilePrefix("out")
        self.measurement.SetPOI("mu")
        self.measurement.SetLumi(float(self.rng.choice([1.0, 1.5])))
        self.measurement.SetLumiRelErr(0.04)
        for name in ("Lumi", "alpha_xs"):
            if self.chance(0.3):
                self.measurement.AddConstantParam(name)
        dimensions = 3 if seed % 12 == 11 else 2 if seed % 3 == 2 else 1
        for name in ("SR", "CR", "VR")[: self.rng.integers(1, 4)]:
            self.measurement.AddChannel(self.channel(name, dimensions if name == "SR" else 1))

    def chance(self, probability):
        return self.rng.random() < probability

    def constraint(self):
        return (
            HistFactory.Constraint.Poisson if self.chance(0.5) else HistFactory.Constraint.Gaussian
        )

    def stored(self, values, errors=None):
        """Where a histogram with the current channel's axes will be: its name, file and folder."""
        name = f"h{len(self.histograms)}"
        axes = [each for edges in self.edges for each in (len(edges) - 1, edges)]
        histogram = getattr(ROOT, f"TH{len(self.edges)}D")(name, "", *axes)
        for index in np.ndindex(values.shape):
            place = histogram.GetBin(*(i + 1 for i in index))
            histogram.SetBinContent(place, values[index])
            histogram.SetBinError(place, 0 if errors is None else errors[index])
        self.histograms.append(histogram)
        return name, "hists.root", ""

    def channel(self, name, dimensions):
        rng = self.rng
        shape = [rng.integers(1, 6)] if dimensions == 1 else rng.permutation([2, 3, 2][:dimensions])
        widths = [rng.uniform(0.5, 3, n) if self.chance(0.5) else np.full(n, 2.5) for n in shape]
        self.edges = [np.cumsum([1.0, *each]) for each in widths]
        channel = HistFactory.Channel(name)
        channel.SetStatErrorConfig(float(rng.choice([0, 0.05, 0.1])), self.constraint())
        channel.SetData(*self.stored(rng.poisson(rng.choice([0.7, 30], shape)) * 1.0))
        signal = self.sample("sig", name, rng.uniform(0.5, 5, shape))
        signal.AddNormFactor("mu", 1, 0, 10)
        channel.AddSample(signal)
        for process in ("top", "fake")[: rng.integers(1, 3)]:
            channel.AddSample(self.sample(process, name, rng.uniform(4, 20, shape)))
        return channel

    def sample(self, name, channel, nominal):
        rng = self.rng
        errors = nominal * rng.uniform(0.02, 0.25, nominal.shape)
        sample = HistFactory.Sample(name, *self.stored(nominal, errors))
        sample.SetNormalizeByTheory(self.chance(0.7))
        if self.chance(0.7):
            sample.ActivateStatError()
        for source in ("xs", "jes", f"{name}_norm"):
            if self.chance(0.5):
                low, high = rng.uniform([0.7, 0.95], [1.05, 1.3]).round(3)  # XML keeps six digits.
                sample.AddOverallSys(source, low, high)
        # The signal's templates reach the floor, and the backgrounds keep the sum positive.
        swing = 0.9 if name == "sig" else 0.2
        for source in ("jes", "pdf"):
            if self.chance(0.5):
                low, high = nominal * (1 + swing * rng.uniform(-1, 1, (2, *nominal.shape)))
                sample.AddHistoSys(source, *self.stored(low), *self.stored(high))
        if name != "sig" and self.chance(0.4):
            sample.AddNormFactor(f"k_{name}", 1.25, 0, 5)
        if self.chance(0.3):
            relative = self.stored(rng.uniform(0.05, 0.3, nominal.shape))
            sample.AddShapeSys(f"{name}_{channel}_shape", self.constraint(), *relative)
        if name == "fake" and self.chance(0.3):
            sample.AddShapeFactor(f"free_{channel}")
        return sample

    def write(self):
        """Into the working folder, in all three forms. Returns the workspace."""
        with ROOT.TFile("hists.root", "RECREATE") as file:
            for histogram in self.histograms:
                file.WriteObject(histogram, histogram.GetName())
        self.measurement.CollectHistograms()
        self.measurement.PrintXML("xml")
        workspace = HistFactory.HistoToWorkspaceFactoryFast.MakeCombinedModel(self.measurement)
        workspace.writeToFile("workspace.root")
        assert ROOT.RooJSONFactoryWSTool(workspace).exportJSON("hs3.json")
        return workspace


def roots_differences(workspace, seed, data="obsData"):
    """Random points, and ROOT's -ln L at them less that at the stored values."""
    rng = np.random.default_rng(seed)
    pdf = workspace["ModelConfig"].GetPdf()
    # Without global observables, the constraints' normalisations are constant.
    nll = pdf.createNLL(workspace[data])
    free = [each for each in pdf.getParameters(workspace[data]) if not each.isConstant()]
    stored = {each.GetName(): each.getVal() for each in free}
    start = nll.getVal()
    points = []
    differences = []
    for _ in range(POINTS):
        for each in free:
            name = each.GetName()
            is_alpha = name.startswith("alpha_")
            value = rng.uniform(-2, 2) if is_alpha else stored[name] * rng.uniform(0.8, 1.2)
            each.setVal(min(value, each.getMax()))
        points.append({each.GetName(): each.getVal() for each in free})
        differences.append(nll.getVal() - start)
    for each in free:
        each.setVal(stored[each.GetName()])
    return points, np.array(differences)


@contextlib.contextmanager
def working_in(folder):
    before = os.getcwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    @functools.cache
    def build(seed):
        folder = tmp_path_factory.mktemp(f"seed{seed}")
        with working_in(folder):
            workspace = RandomMeasurement(seed).write()
        return Built(folder, *roots_differences(workspace, seed))

    return build


def described(path, wish):
    if path.suffix == ".root":
        return read_rooworkspace(str(path), wish)
    if path.suffix == ".xml":
        return read_xml(path.read_bytes(), str(path), str(path.parent), wish)
    return read_hs3(json.loads(path.read_text()), str(path), wish)


def ours(path, points, data=None):
    return delta_nll(cs.read_workspace(path, data=data), described(path, Wish(data=data)), points)


@pytest.mark.parametrize("form", ["workspace.root", "xml/meas.xml", "hs3.json"])
@pytest.mark.parametrize("seed", SEEDS)
def test_random_models_have_roots_likelihood(built, seed, form):
    model = built(seed)
    assert ours(model.folder / form, model.points) == pytest.approx(model.expected, abs=1e-6)


# What people do to a workspace after HistFactory has made it.


@pytest.fixture
def workspace(tmp_path):
    with ROOT.TFile(str(shutil.copy(STAT, tmp_path / "original.root"))) as file:
        return file["combined"]


def saved(workspace, folder):
    workspace.writeToFile(str(folder / "edited.root"))
    return folder / "edited.root"


def assert_agrees(workspace, folder, data="obsData"):
    points, expected = roots_differences(workspace, 0, data)
    assert ours(saved(workspace, folder), points, data) == pytest.approx(expected, abs=1e-6)


def counts_of(path, **wish):
    return {each.name: each.counts.tolist() for each in described(path, Wish(**wish)).channels}


def data_set(workspace, name, entries, *options):
    """Of entries (channel, position, weight)."""
    variables = ROOT.RooArgSet(workspace["obsData"].get())
    data = ROOT.RooDataSet(name, "", variables, ROOT.RooFit.WeightVar("weight"), *options)
    for channel, position, weight in entries:
        variables["channelCat"].setLabel(channel)
        variables[f"obs_x_{channel}"].setVal(position)
        data.add(variables, weight)
    return data


def test_entries_are_matched_to_bins_by_value(workspace, tmp_path):
    entries = [("SR", 65, 3), ("CR", 2, 50), ("SR", 5, 30), ("SR", 65, 1.5), ("SR", 77, 0)]
    errors = ROOT.RooFit.StoreError(ROOT.RooArgSet(workspace["obs_x_SR"]))
    workspace.Import(data_set(workspace, "shuffled", entries))
    workspace.Import(data_set(workspace, "with_errors", entries, errors))
    workspace.Import(data_set(workspace, "unbinned", [("SR", 7.3, 1)]))
    path = saved(workspace, tmp_path)
    for name in ("shuffled", "with_errors"):
        assert counts_of(path, data=name) == {"CR": [0, 50], "SR": [30, 0, 4.5]}
    with pytest.raises(cs.InputError, match=r"'unbinned' \(RooDataSet\).*unbinned.*7\.3"):
        cs.read_workspace(path, data="unbinned")


def test_composite_binned_and_tree_stores(workspace, tmp_path):
    observed = workspace["obsData"]
    category = workspace["channelCat"]
    parts = {name: observed.reduce(f"channelCat==channelCat::{name}") for name in ("CR", "SR")}
    links = [ROOT.RooFit.Link(name, part) for name, part in parts.items()]
    index = ROOT.RooFit.Index(category)
    weight = ROOT.RooFit.WeightVar(observed.weightVar().GetName())
    linked = ROOT.RooDataSet("linked", "", observed.get(), index, weight, *links)
    workspace.Import(ROOT.RooDataSet("weightless", "", observed.get(), index, *links))
    assert linked.store().ClassName() == "RooCompositeDataStore"
    workspace.Import(linked)
    workspace.Import(ROOT.RooDataHist("binned", "", observed.get(), observed))
    tree = observed.Clone("tree")
    tree.convertToTreeStore()
    workspace.Import(tree)
    path = saved(workspace, tmp_path)
    for name in ("linked", "binned"):
        assert counts_of(path, data=name) == {"CR": [127, 55], "SR": [35, 14, 7]}
    with pytest.raises(cs.InputError, match=r"'tree'.*RooTreeDataStore.*convertToVectorStore"):
        cs.read_workspace(path, data="tree")
    with pytest.raises(cs.InputError, match=r"'weightless'.*lost its weights"):
        cs.read_workspace(path, data="weightless")


def test_a_workspace_of_an_earlier_root():
    path = STAT.with_name("workspace_root632.root")
    with ROOT.TFile(str(path)) as file:
        points, expected = roots_differences(file["combined"], 0)
    assert ours(path, points) == pytest.approx(expected, abs=1e-6)


def test_stored_values_ranges_and_constants(workspace, tmp_path):
    workspace["nom_alpha_jes"].setVal(0.4)
    workspace["nom_gamma_stat_SR_bin_1"].setVal(55.5)
    workspace["alpha_acc"].setVal(-0.3)
    workspace["alpha_acc"].setConstant(True)
    workspace["k_top"].removeMax()
    assert_agrees(workspace, tmp_path)
    assert described(tmp_path / "edited.root", Wish()).parameters["k_top"].high == np.inf


def test_a_data_set_with_its_own_global_observables(workspace, tmp_path):
    workspace["Lumi"].setConstant(True)  # ROOT now normalises its Gaussian over a short range.
    own = workspace["obsData"].Clone("own")
    workspace["nom_alpha_jes"].setVal(0.7)
    own.setGlobalObservables(ROOT.RooArgSet(workspace["ModelConfig"].GetGlobalObservables()))
    workspace["nom_alpha_jes"].setVal(0)
    workspace.Import(own)
    assert_agrees(workspace, tmp_path, "own")
    model = described(tmp_path / "edited.root", Wish(data="own"))
    assert model.constraints["alpha_jes"].observed == 0.7


def test_single_channels_folders_and_several_workspaces(tmp_path):
    with working_in(tmp_path):
        random = RandomMeasurement(2)
        combined = random.write()
        factory = HistFactory.HistoToWorkspaceFactoryFast(random.measurement)
        single = factory.MakeSingleChannelModel(
            random.measurement, random.measurement.GetChannel("SR")
        )
    assert_agrees(single, tmp_path)
    path = str(tmp_path / "several.root")
    with ROOT.TFile(path, "RECREATE") as file:
        file.mkdir("fits").WriteObject(single, "SR")
        file.WriteObject(combined, "all")
    with pytest.raises(cs.InputError, match=r"choose a workspace.*'fits/SR', 'all'"):
        cs.read_workspace(path)
    for name in ("fits/SR", "SR", "fits/SR;1"):
        assert cs.read_workspace(f"{path}:{name}").channels[0] == "SR"
    with ROOT.TFile(path, "UPDATE") as file:
        file["fits"].WriteObject(combined, "combined")
    assert cs.read_workspace(path) == cs.read_workspace(f"{path}:all")


def with_factor(workspace, expression):
    """The model times a further pdf."""
    name = workspace.factory(expression).GetName()
    workspace["ModelConfig"].SetPdf(workspace.factory(f"PROD::whole(simPdf, {name})"))


def test_a_constraint_around_the_channels(workspace, tmp_path):
    workspace["Lumi"].setConstant(True)
    with_factor(workspace, "Gaussian::extra(k_top, 1.1, 0.2)")
    model = described(saved(workspace, tmp_path), Wish())
    assert model.constraints["k_top"] == (1.1, 0.2)


def test_external_constraints_and_a_second_config(workspace, tmp_path):
    config = ROOT.RooStats.ModelConfig(workspace["ModelConfig"])
    config.SetName("other")
    config.SetExternalConstraints(ROOT.RooArgSet(workspace.factory("Gaussian::g(k_top, 1, 0.3)")))
    workspace.Import(config)
    path = saved(workspace, tmp_path)
    assert "k_top" not in described(path, Wish()).constraints
    assert described(path, Wish(measurement="other")).constraints["k_top"] == (1, 0.3)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("Gaussian::again(alpha_jes, 0.5, 1)", "'alpha_jes' already has the constraint"),
        ("Gaussian::tie(k_top, mu, 1)", "ties together 'k_top', 'mu'"),
        ("Gaussian::loose(k_top, m[1, 0, 2], 1)", "'m' is neither constant nor"),
        ("Gaussian::wide(1, 0, k_top)", "its width is the parameter"),
        ("Gaussian::of_sum(sum::s(k_top, mu), 2, 1)", r"function 's' \(RooAddition\)"),
        ("Gaussian::peak(obs_x_SR, 20, 5)", "unbinned distribution"),
        ("Lognormal::logn(k_top, 1, 1.2)", r"'logn' \(RooLognormal\)"),
        ("EXPR::own('exp(-k_top)', k_top)", r"'own' \(RooGenericPdf\)"),
    ],
)
def test_further_factors_are_refused(workspace, tmp_path, expression, message):
    with_factor(workspace, expression)
    with pytest.raises(cs.InputError, match=message):
        cs.read_workspace(saved(workspace, tmp_path))


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("PiecewiseInterpolation", lambda node: node.setAllInterpCodes(0), "with code 0"),
        ("FlexibleInterpVar", lambda node: node.setAllInterpCodes(1), "with code 1"),
        ("FlexibleInterpVar", lambda node: node.setNominal(2), "nominal value is 2"),
        ("RooHistFunc", lambda node: node.setInterpolationOrder(1), "interpolates between"),
    ],
)
def test_other_interpolations_are_refused(workspace, tmp_path, kind, change, message):
    for node in workspace.components():
        if node.ClassName().endswith(kind):
            change(node)
    with pytest.raises(cs.InputError, match=rf"{kind}\).*{message}"):
        cs.read_workspace(saved(workspace, tmp_path))


def test_a_narrowed_observable_is_refused(workspace, tmp_path):
    workspace["obs_x_SR"].setMin(10)
    with pytest.raises(cs.InputError, match=r"'obs_x_SR'.*its range"):
        cs.read_workspace(saved(workspace, tmp_path))


def test_a_factor_that_acts_twice_is_not_taken_once(workspace, tmp_path):
    workspace.factory("EDIT::edited(simPdf, k_const=k_top)")
    workspace.factory("EDIT::squared(edited, k_top=prod::k2(k_top, k_top))")
    workspace["ModelConfig"].SetPdf(workspace["squared"])
    with pytest.raises(cs.InputError, match="'k_top'"):
        cs.read_workspace(saved(workspace, tmp_path))
