"""What a wildcard takes of the files that analyses write."""

import warnings

import numpy as np
import pytest
import uproot
from helpers import DATA, YIELDS, histogram

import countsig_hep as cs
from countsig_hep.studies import cutscan, luminosity, sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
FOLDER = DATA / "faults" / "yields" / "one_folder.root"


def written(path, keys):
    """The histograms hold 1, 2, 4, ... events, so that a sum tells which are in it."""
    with uproot.recreate(path) as file:
        for i, key in enumerate(keys):
            file[key] = histogram([2.0**i], [2.0**i])
    return path


def read(*sources, **options):
    """The yield, and the warning's codes and text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cs.ValidityWarning)
        total = cs.read_yields(*sources, **options).sum().value
    return (total, caught[0].message.codes, str(caught[0].message)) if caught else (total, (), "")


def test_one_folder_with_samples_variations_and_data():
    yields = f"{FOLDER}:SR/Zprime", f"{FOLDER}:SR/*"
    result = sensitivity(*yields, observed=f"{FOLDER}:SR/*", flow=True)
    assert (result.signal, result.background, result.n) == pytest.approx((9, 85, 94))
    assert [sample["name"] for sample in result.samples] == ["Zprime", "ttbar", "wjets"]
    assert "'SR/data' as data; 'SR/ttbar_JES_up'" in str(result.warnings)
    assert luminosity(*yields, flow=True).background == pytest.approx(85)
    assert cutscan(*yields, flow=True, kind="lower").cuts[0].background == pytest.approx(85)
    assert read(f"{FOLDER}:SR/*", flow=True)[0] == pytest.approx(85 + 9)
    assert read(f"{FOLDER}:*/ttbar*", flow=True)[0] == pytest.approx(60)
    both = sensitivity(f"{FOLDER}:SR/Z*", f"{FOLDER}:SR/*", flow=True)
    assert (both.signal, both.background) == pytest.approx((9, 85))


def test_a_full_name_is_always_taken():
    names = [f"{FOLDER}:SR/{key}" for key in ("ttbar", "ttbar_JES_up", "data")]
    assert read(*names, flow=True) == (pytest.approx(214), (), "")
    assert sensitivity(5, names, flow=True).background == pytest.approx(214)
    assert sensitivity(5, [f"{FOLDER}:SR/t*", *names[1:]], flow=True).background == pytest.approx(
        214
    )


@pytest.mark.parametrize(
    ("pattern", "samples", "others"),
    [
        ("*", "top w", "data Data data_obs obsData asimovData asimov_data pseudodata DATA"),
        ("*", "top w", "data15 data_2018 h_data data_mu SingleMuon_Run2018A total_background"),
        ("*", "top w", "top_JES_Up top_JES_Down top_fooUp top_fooDown w_bar_up w_bar_dn"),
        ("*", "top", "top_MUON_ID__1up top_MUON_ID__1down top_EG__1up top_JER top_tau_up"),
        ("*", "top", "top_fooHigh top_fooLow top_bar_plus top_bar_minus top_JESup top_JESdown"),
        ("*", "top", "top_up top_down topFOOUP topFOODOWN fooUp_top fooDown_top top_pileupUp"),
        (
            "*",
            "htopNom_SR_obs_met",
            "htopFooHigh_SR_obs_met htopFooLow_SR_obs_met hData_SR_obs_met",
        ),
        ("*", "Lep_top_nominal Lep_top_dilep_nominal", "Lep_top_PS Lep_Data_nominal"),
        ("*", "SR_top", "SR_top_orig SR_top_regBin SR_Data SR_Data_orig"),
        ("*", "nominal", "MET_SoftTrk_ResoPara JET_NP1__1up"),
        ("*/*", "nominal/top nominal/w", "PS/top foo_up/w foo_down/w nominal/data"),
        ("*/top", "SR/top", "JES_up/top JES_down/top"),
        ("SR/*/*/*", "SR/top/nominal/SR_top", "SR/Data/nominal/SR_Data SR/top/b/SR_top_b_Up"),
        ("*/*", "SR/top", "other/top_fooUp other/top_fooDown"),
        ("data*", "data_2017 data_2018", "data_asimov"),
    ],
)
def test_what_is_no_sample_is_left_out_and_named(tmp_path, pattern, samples, others):
    path = written(tmp_path / "a.root", [*samples.split(), *others.split()])
    total, codes, text = read(f"{path}:{pattern}")
    assert (total, codes) == (2 ** len(samples.split()) - 1, ("wildcard_left_out",))
    assert [name for name in others.split() if f"'{name}'" not in text] == []


@pytest.mark.parametrize(
    ("samples", "doubted"),
    [
        ("top data_driven_fakes dataDriven metadata pileup", ""),
        ("tt ttH ttW W tW top single_top", ""),
        ("Wplus Wminus DY_low DY_high ttbar_LO single_top_up", ""),
        ("top_JES_up w_JES_up", ""),
        ("ttbar", "ttbar_dilep ttbar_high_mass"),
        ("single_top", "single_top_up"),
        ("DY", "DY_low_mass DY_high_mass"),
        ("top", "QCD_data fakes_from_data data_fakes"),
        ("", "top_JES_up top_JES_down"),
    ],
)
def test_a_sample_that_only_looks_like_something_else_is_kept(tmp_path, samples, doubted):
    names = [*samples.split(), *doubted.split()]
    total, codes, text = read(f"{written(tmp_path / 'a.root', names)}:*")
    assert total == 2 ** len(names) - 1
    assert codes == (("doubtful_match",) if doubted else ())
    assert [name for name in names if f"'{name}'" in text] == doubted.split()


def test_files_are_judged_as_keys_are(tmp_path):
    for name in ("top", "w", "top_JESUp", "top_JESDown", "data18"):
        written(tmp_path / f"{name}.root", ["data" if name == "w" else "unused", "met"])
    result = sensitivity(5, f"{tmp_path}/*.root:met", observed=f"{tmp_path}/*.root:met")
    assert (result.background, result.n) == (4, 2)
    assert read(f"{tmp_path}/w*.root:data") == (1, (), "")


def test_a_wildcard_for_observed_or_control_finds_the_data(tmp_path):
    keys = [
        "CR/top",
        "CR/data_obs",
        "CR/asimovData",
        "CR/data_driven",
        "MC/top",
        "MC/w",
        "MC/w_JER",
    ]
    path = written(tmp_path / "a.root", [*keys, "D/data"])
    assert sensitivity(5, 1, observed=f"{path}:CR/*").n == 2
    assert sensitivity(5, 1, control=f"{path}:CR/*").tau == 2
    assert sensitivity(5, 1, control=f"{path}:MC/*").tau == 16 + 32
    assert sensitivity(5, f"{path}:D/data*").background == 128
    with pytest.raises(cs.InputError, match="nothing but data"):
        sensitivity(5, f"{path}:D/*")


def test_what_has_another_role_is_no_background(tmp_path):
    path = written(tmp_path / "a.root", ["top", "herwig", "collisions", "Z_500", "Z_900"])
    result = sensitivity(
        f"{path}:Z_500",
        f"{path}:*",
        observed=f"{path}:collisions",
        systematics=[cs.Systematic("shower", "top", f"{path}:herwig")],
    )
    assert (result.background, result.uncertainties) == (1 + 16, {"shower": 1})
    assert "includes 'Z_900', named like the signal" in str(result.warnings)


def test_trees_of_variations_are_left_out(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        for i, name in enumerate(["nominal", "JET_JER__1up", "sumWeights"], 1):
            file[name] = {"x": np.ones(i)}
    assert read(f"{tmp_path}/a.root:*", cut="x > 0")[0] == 1


@pytest.mark.parametrize(
    ("other", "background", "code"),
    [
        ("hTopNom_SR_obs_cutsNorm", 3, "wildcard_left_out"),
        ("obs", 3, "wildcard_left_out"),
        ("JetMET", 3, "wildcard_left_out"),
        ("wjetsSherpa", 7, "doubtful_match"),
        ("bkg", 7, "doubtful_match"),
        ("signal", 7, "doubtful_match"),
        ("background1", 7, None),
    ],
)
def test_what_is_no_background_is_not_added_unnoticed(tmp_path, other, background, code):
    path = written(tmp_path / "f.root", ["hTopNom_SR_obs_cuts", "wjets", other])
    result = sensitivity(5, f"{path}:*")
    assert result.background == background
    assert result.warning_codes == ((code,) if code else ())


def test_the_signal_of_another_file_is_pointed_out(tmp_path):
    signal = written(tmp_path / "a.root", ["Zprime"])
    others = written(tmp_path / "b.root", ["top", "Zprime"])
    assert sensitivity(f"{signal}:Zprime", f"{others}:*").warning_codes == ("doubtful_match",)


def test_a_stack_beside_its_members_counts_once():
    stack = cs.read_yields(f"{YIELDS}:stack").sum().value
    members = [f"{YIELDS}:{key}" for key in ("SR/ttbar", "SR/wjets")]
    result = sensitivity(5, [*members, f"{YIELDS}:stac?"])
    assert result.background == pytest.approx(stack)
    assert "repeated_sample" in result.warning_codes
