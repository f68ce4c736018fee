"""HistFactory XML: ROOT's defaults and quirks, finding files, and what is refused."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import uproot

import countsig_hep as cs
from countsig_hep.io.histfactory import _conventions
from countsig_hep.io.histfactory._xml import _elements, _inputs, read_xml
from countsig_hep.io.histfactory.description import GaussianTerm, PoissonTerm, Wish
from tests.helpers import DATA

STAT = DATA / "histfactory" / "stat"
EDGES = np.array([0.0, 1.0, 3.0])
MU = '<NormFactor Name="mu" Val="1" Low="0" High="9"/>'
NORM = '<OverallSys Name="x" Low="0.8" High="1.25"/>'
SHAPE = '<HistoSys Name="x" HistoNameLow="down" HistoNameHigh="up"/>'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("xml")
    contents = {"data": [30, 500], "bkg": [25, 625], "up": [30, 650], "down": [5, 600]}
    contents |= {"rel": [0.1, 0.0], "deep/bkg": [4, 9], "deep/rel": [0.5, 0.25]}
    with uproot.recreate(folder / "h.root") as file:
        for name, values in contents.items():
            file[name] = np.array(values, dtype=float), EDGES
        file["shifted"] = np.ones(2), EDGES + 1
        file["plane"] = np.array([[1.0, 4], [9, 16], [25, 36]]), np.arange(4.0), EDGES
        file["text"] = "no histogram"
    return folder


@pytest.fixture
def read(folder):
    def read(sample="", settings="", channel='<Data HistoName="data"/>', name="bkg", **wish):
        (folder / "c.xml").write_text(
            f'<Channel Name="SR" InputFile="h.root">{channel}'
            f'<Sample Name="b" HistoName="{name}">{MU}{sample}</Sample></Channel>'
        )
        top = (
            f'<Combination><Input>c.xml</Input><Measurement Name="one" Lumi="2" LumiRelErr="0.1">'
            f"<POI>mu</POI>{settings}</Measurement>"
            f'<Measurement Name="two" Lumi="1" LumiRelErr="0"/></Combination>'
        )
        return read_xml(top.encode(), "top.xml", str(folder), Wish(**wish))

    return read


def read_file(path):
    return read_xml(Path(path).read_bytes(), str(path), str(Path(path).parent), Wish())


def test_the_defaults_are_roots(read):
    model = read('<StatError Activate="True"/><ShapeSys Name="s" HistoName="rel"/>')
    assert model.constraints["gamma_stat_SR_bin_0"] == pytest.approx(PoissonTerm(25, 25))
    assert model.parameters["gamma_stat_SR_bin_0"] == (1, 0, 2, False)
    assert model.parameters["gamma_stat_SR_bin_1"].constant  # 4% is below the threshold.
    assert isinstance(model.constraints["gamma_s_bin_0"], GaussianTerm)
    assert model.parameters["gamma_s_bin_1"].constant
    assert (model.parameters["Lumi"], model.constraints["Lumi"]) == ((2, 0, 20, False), (2, 0.2))
    assert model.channels[0].edges.tolist() == EDGES.tolist()
    assert (model.name, model.notes) == ("one", [])


def test_a_stat_error_inherits_the_place_of_its_relative_errors(read):
    other = '<Sample Name="a" HistoPath="deep/" HistoName="bkg">{}</Sample>'
    stat = '<StatError Activate="True" HistoName="rel" HistoPath="" InputFile=""/>'
    config = '<StatErrorConfig ConstraintType="Gaussian" RelErrorThreshold="0"/>'
    model = read('<StatError Activate="True"/>', channel=config + other.format(stat))
    assert model.constraints["gamma_stat_SR_bin_0"].sigma == pytest.approx(np.hypot(2, 5) / 29)
    assert not model.parameters["gamma_stat_SR_bin_1"].constant
    assert model.channels[0].counts is None


def test_the_gammas_of_a_2d_histogram_are_named_by_x_and_y(read):
    model = read('<StatError Activate="True"/>', channel="", name="plane")
    (sample,) = model.channels[0].samples
    by_name = dict(zip(sample.bin_factors[0], sample.nominal, strict=True))
    assert (by_name["gamma_stat_SR_bin_2_0"], by_name["gamma_stat_SR_bin_0_1"]) == (25, 4)
    assert model.constraints["gamma_stat_SR_bin_2_0"].tau == pytest.approx(25)
    assert model.channels[0].edges is None


def test_settings_reach_every_kind_of_parameter(read):
    model = read(
        f'{NORM}<ShapeFactor Name="f" HistoName="bkg"/><ShapeFactor Name="g" Const="True"/>',
        '<ParamSetting Val="3" Const="True">Lumi gamma_f_bin_0</ParamSetting>'
        '<ParamSetting Val="0.5">nom_alpha_x</ParamSetting><POI>alpha_x</POI>'
        '<ConstraintTerm Type="Uniform" RelativeUncertainty="1">x</ConstraintTerm>',
    )
    assert model.parameters["Lumi"] == (3, 0, 20, True)
    assert model.parameters["gamma_f_bin_0"] == (3, 0, 1000, True)
    assert model.parameters["gamma_f_bin_1"] == (625, 0, 1000, False)
    assert model.parameters["gamma_g_bin_1"].constant
    assert model.constraints["alpha_x"] == (0.5, 100)
    assert model.pois == ["mu", "alpha_x"]


@pytest.mark.parametrize("term", ['"NoConstraint"', '"NoSyst" RelativeUncertainty="1"'])
def test_a_dropped_overall_sys_leaves_its_histo_sys(read, term):
    model = read(NORM + SHAPE, f"<ConstraintTerm Type={term}>x</ConstraintTerm>")
    (sample,) = model.channels[0].samples
    assert (len(sample.norms), len(sample.shapes)) == (0, 1)


@pytest.mark.parametrize(
    ("sample", "settings", "doubt"),
    [
        ('<NormFactor Name="k" Val="1" Low="0" High="2" Const="True"/>', "", "'k' floats"),
        (NORM, '<ParamSetting Const="True">x</ParamSetting>', "'x', which is no parameter"),
        (NORM, '<ParamSetting Const="true">alpha_x</ParamSetting>', "this spelling"),
        (NORM, '<ParamSetting Val="7">alpha_x</ParamSetting>', "range, to 5"),
    ],
)
def test_a_setting_that_root_overlooks_is_warned_of(read, sample, settings, doubt):
    model = read(sample, settings)
    assert not any(parameter.constant for parameter in model.parameters.values())
    (note,) = model.notes
    assert note.code == "xml_settings"
    assert doubt in note


def test_the_first_channel_in_the_alphabet_declares_a_shared_factor(tmp_path):
    shutil.copytree(STAT, tmp_path, dirs_exist_ok=True)
    second = tmp_path / "xml" / "meas_CR.xml"
    second.write_text(second.read_text().replace('High="5"', 'High="7"'))
    model = read_file(tmp_path / "xml" / "meas.xml")
    assert model.parameters["k_top"].high == 7
    assert [channel.name for channel in model.channels] == ["SR", "CR"]
    assert "several ways" in model.notes[0]


def test_measurements_and_data_sets_are_chosen_by_name(read):
    def counts(data):
        channel = '<Data HistoName="data"/><Data Name="toy" HistoName="up"/>'
        asimov = '<Asimov Name="far" FixParams="mu=3 alpha_x=-2 Lumi"/>'
        return read(NORM + SHAPE, asimov, channel, data=data).channels[0].counts

    assert counts(None).tolist() == counts("obsData").tolist() == [30, 500]
    assert counts("toy").tolist() == [30, 650]
    assert counts("asimovData").tolist() == [50, 1250]
    assert counts("far") == pytest.approx([0, 575 * 0.8**2 * 3 * 2])
    with pytest.raises(cs.InputError, match="'obsData', 'toy', 'asimovData', 'far'"):
        counts("other")
    assert read(measurement="two").parameters["Lumi"] == (1, 0, 10, True)
    with pytest.raises(cs.InputError, match="no measurement 'three'; it has 'one', 'two'"):
        read(measurement="three")


def test_a_blind_reading_needs_no_data(read):
    channel = '<Data HistoName="later"/>'
    assert read(channel=channel, blind=True).channels[0].counts is None
    with pytest.raises(cs.InputError, match=r"Data: h\.root has no histogram 'later'"):
        read(channel=channel)


@pytest.mark.parametrize("working", ["stat", "stat/xml", ".", "shape"])
def test_files_are_found_from_any_folder(monkeypatch, working):
    monkeypatch.chdir(STAT.parent / working)
    model = read_file(STAT / "xml" / "meas.xml")
    assert all(Path(path).is_relative_to(STAT) for path in model.files)
    assert len(model.files) == 3
    # That folder has files of the same names.
    assert [note.code for note in model.notes] == ["xml_files"] * (working == "shape")


def test_a_renamed_folder_is_read_with_a_warning(tmp_path):
    shutil.copytree(STAT / "xml", tmp_path / "config")
    with pytest.raises(
        cs.InputError, match=r"line \d+, Sample 'sig': the file 'hists\.root' is not"
    ):
        read_file(tmp_path / "config" / "meas.xml")
    shutil.copy(STAT / "hists.root", tmp_path)
    assert "meas_SR.xml" in read_file(tmp_path / "config" / "meas.xml").notes[0]


@pytest.mark.parametrize(
    ("sample", "settings", "cause"),
    [
        (NORM, '<ConstraintTerm Type="Gamma">x</ConstraintTerm>', "'x' has a Gamma constraint"),
        (NORM, '<ConstraintTerm Type="LogNormal">x</ConstraintTerm>', "'x' has a LogNormal"),
        (NORM, '<ConstraintTerm Type="Cauchy">x</ConstraintTerm>', "'Cauchy' is unknown"),
        ('<HistoFactor Name="f"/>', "", "HistoFactor 'f': this element cannot be read"),
        ('<OverallSys Name="x" Lo="1" High="1"/>', "", "'Lo' is unknown; the nearest is 'Low'"),
        ('<OverallSys Name="x" Low="1,1" High="1"/>', "", "Low='1,1' is not a finite number"),
        ('<OverallSys Name="x" Low="-1" High="1"/>', "", "negative factor"),
        (NORM * 2, "", "another OverallSys of the same name"),
        (SHAPE.replace("up", "plane"), "", "plane has 3 x 2 bins, but h.root:bkg has 2"),
        (SHAPE.replace("up", "shifted"), "", "other bin edges"),
        (SHAPE.replace("up", "text"), "", "is a TObjString"),
        ('<ShapeSys Name="s" HistoName="rel" InputFile="c.xml"/>', "", "not a ROOT file"),
        ('<ShapeSys Name="s" HistoName="rel"/><ShapeFactor Name="s"/>', "", "to a ShapeFactor"),
        ('<ShapeSys Name="s" HistoName="rel" ConstraintType="Flat"/>', "", "neither Poisson"),
        ('<NormFactor Name="k" Val="3" Low="0" High="2"/>', "", "not between"),
        ('<StatError Activate="yes"/>', "", "neither True nor False"),
        ("<StatError><a/></StatError>", "", "limit of 3 levels"),
    ],
)
def test_refusals_name_the_object_and_the_reason(read, sample, settings, cause):
    with pytest.raises(cs.InputError, match=cause):
        read(sample, settings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE Combination [<!ENTITY a "b">]><Combination/>', "Entities are not expanded"),
        ('<!DOCTYPE Combination SYSTEM "a.dtd"><Combination Mode="&a;"/>', "undefined entity"),
        ('<?xml version="1.0" encoding="none"?><Combination/>', "not valid XML"),
        ("<html/>", "not HistFactory's XML"),
        ('<Channel Name="SR"/>', "the file of one channel"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_entities_and_other_xml_are_refused(tmp_path, monkeypatch, text, cause, encoding):
    (tmp_path / "a.dtd").write_text('<!ENTITY a "b">')
    monkeypatch.chdir(tmp_path)
    with pytest.raises(cs.InputError, match=cause):
        read_xml(text.encode(encoding), "top.xml", "", Wish())


def test_utf16_is_read():
    raw = (STAT / "xml" / "meas.xml").read_text().encode("utf-16")
    assert read_xml(raw, "top.xml", str(STAT / "xml"), Wish()).pois == ["mu"]


@pytest.mark.parametrize(
    ("module", "limit"),
    [
        (_elements, "MAX_XML_BYTES"),
        (_elements, "MAX_XML_ELEMENTS"),
        (_elements, "MAX_XML_ATTRIBUTES"),
        (_inputs, "MAX_HISTOGRAM_BYTES"),
        (_conventions, "MAX_YIELDS"),
        (_conventions, "MAX_BIN_PARAMETERS"),
    ],
)
def test_the_limits_hold(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 4)
    with pytest.raises(cs.InputError, match="than the limit of"):
        read_file(STAT / "xml" / "meas.xml")
