"""Samples and their systematics."""

import itertools
import json
import shutil

import numpy as np
import pyhf
import pytest
import uproot
from click.testing import CliRunner
from helpers import ANALYSIS, histogram, load
from pyhf import readxml, writexml
from scipy import stats

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.studies import cutscan, luminosity, sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
CONTENTS = json.loads(ANALYSIS.with_suffix(".json").read_text())
SIGNAL, BACKGROUND = f"{ANALYSIS}:SR/signal", [f"{ANALYSIS}:SR/*t*", f"{ANALYSIS}:SR/diboson"]
NAMES = ("ttbar", "wjets", "diboson")
SYSTEMATICS = [
    cs.Systematic("xsec", "ttbar", "20%"),
    cs.Systematic("jes", "*", f"{ANALYSIS}:syst/{{sample}}_jes_{{side}}"),
]
OPTIONS = {"systematics": SYSTEMATICS, "mc_stat": True}


def test_the_example_of_the_design():
    result = sensitivity(SIGNAL, BACKGROUND, range=(300, 700), **OPTIONS)
    found = result.signal, result.background, result.sigma_b, result.median["rstar"]
    assert found == pytest.approx((9.746730, 7.191827, 1.332914, 2.686427), abs=1e-6)
    assert list(result.uncertainties) == ["xsec", "jes", "mc_stat"]
    assert [sample["name"] for sample in result.samples] == ["signal", *NAMES]


def test_every_cut_has_its_own_uncertainty():
    def total(pattern, bins, names=NAMES, key="values"):
        return sum(np.sum(CONTENTS[pattern.format(name)][key][bins]) for name in names)

    scan = cutscan(SIGNAL, BACKGROUND, tau=3, **OPTIONS)
    for cut, ends in zip(scan.cuts, itertools.combinations(range(13), 2), strict=True):
        bins = slice(*ends)
        b = total("SR/{}", bins)
        jes = np.mean([abs(total(f"syst/{{}}_jes_{side}", bins) - b) for side in ("up", "down")])
        variance = jes**2 + (0.2 * total("SR/{}", bins, ["ttbar"])) ** 2 + b / 3
        assert cut.tau == pytest.approx(b / (variance + total("SR/{}", bins, key="variances")))
    assert np.linalg.norm(list(scan.uncertainties.values())) ** 2 == pytest.approx(
        scan.best.background / scan.best.tau
    )


@pytest.mark.parametrize("kind", ["window", "lower", "upper"])
def test_systematics_in_a_plane(kind):
    s, b = np.random.default_rng(0).uniform(5, 20, (2, 4, 3))
    varied = cutscan(
        s, b, kind=kind, systematics=[cs.Systematic("a", "background", (1.3 * b, 0.9 * b))]
    )
    assert varied.cuts.z == pytest.approx(cutscan(s, b, kind=kind, rel_sigma_b=0.2).cuts.z)


def test_one_name_is_correlated_between_samples():
    def sigma(*systematics):
        return sensitivity(
            5, {"a": 30, "b": 40}, systematics=[cs.Systematic(*x) for x in systematics]
        ).sigma_b

    assert sigma(("x", "a", "10%"), ("x", "b", 0.1)) == pytest.approx(7)
    assert sigma(("x", "a", "10%"), ("y", "b", 0.1)) == pytest.approx(5)
    assert sigma(("x", "a", "10%"), ("x", "b", "-10%")) == pytest.approx(1)
    assert sigma(("x", "?", "+20%/-10%")) == pytest.approx(10.5)


def test_luminosity_tells_what_shrinks():
    result = luminosity(
        5, 14.5, tau=2, systematics=[cs.Systematic("xsec", "background", "10%")], scales=[4]
    )
    assert (result.shrinking, result.held_fixed) == (("tau",), "tau and sigma_b/b")
    assert result.z == pytest.approx([cs.median_significance(20, 58, sigma_b=np.sqrt(29 + 5.8**2))])
    assert result.z_limit == pytest.approx(luminosity(5, 14.5, rel_sigma_b=0.1).z_limit)
    assert "sets the ceiling" in str(result)


def test_the_workspace_is_cabinetrys(tmp_path):
    cabinetry = pytest.importorskip("cabinetry")
    counts = [30, 16, 10, 6, 4, 4, 5, 2, 2, 1, 0, 0]
    with uproot.open(ANALYSIS) as source, uproot.recreate(tmp_path / "in.root") as file:
        edges = source["SR/signal"].axis().edges()
        file["data_nominal"] = np.array(counts, dtype=float), edges
        for name in ("signal", *NAMES):
            file[f"{name}_nominal"] = source[f"SR/{name}"]
            for side in ("up", "down"):
                file[f"{name}_{side}"] = source[f"syst/{name}_jes_{side}"]
    config = {
        "General": {
            "Measurement": "fit",
            "POI": "mu",
            "HistogramFolder": str(tmp_path),
            "InputPath": f"{tmp_path}/in.root:{{SamplePath}}_{{VariationPath}}",
            "VariationPath": "nominal",
        },
        "Regions": [{"Name": "SR"}],
        "Samples": [
            {"Name": "data", "SamplePath": "data", "Data": True},
            {"Name": "signal", "SamplePath": "signal", "DisableStaterror": True},
            *({"Name": name, "SamplePath": name} for name in NAMES),
        ],
        "NormFactors": [{"Name": "mu", "Samples": "signal"}],
        "Systematics": [
            {
                "Name": "xsec",
                "Type": "Normalization",
                "Samples": "ttbar",
                "Up": {"Normalization": 0.2},
                "Down": {"Normalization": -0.2},
            },
            {
                "Name": "jes",
                "Type": "NormPlusShape",
                "Up": {"VariationPath": "up"},
                "Down": {"VariationPath": "down"},
            },
        ],
    }
    cabinetry.templates.collect(config)
    data, pdf = load(cabinetry.workspace.build(config))
    theirs = stats.norm.isf(pyhf.infer.hypotest(0.0, data, pdf, test_stat="q0"))
    result = sensitivity(SIGNAL, BACKGROUND, observed=np.array(counts), per_bin=True, **OPTIONS)
    assert cs.infer.discovery(*load(result.workspace()), method="q0").z == pytest.approx(
        theirs, abs=1e-4
    )
    assert result.combined.r == pytest.approx(cs.infer.asimov_median(pdf, method="q0").z, abs=1e-6)


@pytest.mark.parametrize("per_bin", [False, True])
def test_a_control_region_joins_the_systematics(per_bin):
    s, b = np.array([3.0, 6]), np.array([20.0, 9])
    tiny = [cs.Systematic("tiny", "background", 1e-5)]
    plain, varied = (
        sensitivity(s, b, tau=2, per_bin=per_bin, systematics=x).workspace() for x in (None, tiny)
    )
    assert ("tiny", "normsys") in varied.modifiers
    z = [cs.infer.asimov_median(each.model(), method="q0").z for each in (plain, varied)]
    assert z[0] == pytest.approx(z[1])


def test_an_uncertainty_that_is_independent_between_bins_says_so():
    s, b = np.full(9, 10.0), np.full(9, 400.0)
    with pytest.warns(cs.ValidityWarning, match="independent between the bins"):
        apart = sensitivity(s, b, rel_sigma_b=0.05, per_bin=True)
    together = sensitivity(
        s, b, systematics=[cs.Systematic("all", "background", "5%")], per_bin=True
    )
    assert apart.combined.z > 2 * together.combined.z
    assert together.warnings == ()


def test_wildcards_count_no_sample_twice(tmp_path):
    plain = sensitivity(SIGNAL, BACKGROUND)
    greedy = sensitivity(SIGNAL, [f"{ANALYSIS}:SR/*", f"{ANALYSIS}:/SR//ttbar;1"])
    assert greedy.background == pytest.approx(plain.background)
    assert "left out of the background" in str(greedy.warnings)
    assert "counted once" in str(greedy.warnings)
    with pytest.raises(cs.InputError, match="both signal and background"):
        sensitivity(SIGNAL, SIGNAL)
    for name in ("2017", "2018"):
        shutil.copy(ANALYSIS, tmp_path / f"{name}.root")
    years = sensitivity(SIGNAL, f"{tmp_path}/201?.root:SR/wjets", sample_scales={"2018": 3})
    assert [sample["name"] for sample in years.samples] == ["signal", "2017", "2018"]
    assert years.background == pytest.approx(4 * sum(CONTENTS["SR/wjets"]["values"]))


def test_a_sample_scale_reaches_its_variations_and_its_mc_error():
    one, two = (sensitivity(SIGNAL, BACKGROUND, sample_scales={"*": x}, **OPTIONS) for x in (1, 2))
    assert two.sigma_b == pytest.approx(2 * one.sigma_b)


def test_rebin():
    bins = sensitivity(SIGNAL, BACKGROUND, rebin=5, per_bin=True).bins
    assert [each["signal"] for each in bins] == pytest.approx(
        np.add.reduceat(CONTENTS["SR/signal"]["values"], [0, 5, 10])
    )
    plane = f"{ANALYSIS}:plane/signal", f"{ANALYSIS}:plane/ttbar"
    with pytest.raises(cs.InputError, match="--rebin 2"):
        cutscan(*plane)
    assert len(cutscan(*plane, rebin=(10, 20)).cuts) == 55 * 15


def test_sumw2_is_judged_for_each_histogram():
    good, bare = histogram([4.0, 2.0], [0.1, 0.1]), histogram([1.5, 0.5], [1.5, 0.5])
    with pytest.raises(cs.InputError, match="none for 'background 2'"):
        sensitivity(3, [good, bare], mc_stat=True)
    with pytest.raises(cs.InputError, match="Sumw2"):
        sensitivity(3, cs.read_yields(good, bare), mc_stat=True)
    counted = histogram([4, 2], [4, 2])
    assert sensitivity(3, [good, counted], mc_stat=True).sigma_b == pytest.approx(np.sqrt(6.2))


def test_numpy_input():
    counts, edges = np.histogram([0.1, 0.2, 0.7, 0.8, 0.9] * 4, bins=2, range=(0, 1))
    result = sensitivity(np.array([1.0, 6]), (counts, edges), range=(0.5, 1), mc_stat=True)
    assert (result.signal, result.background, result.tau) == (6, 12, 1)
    assert cutscan([1, 9], [50, 5]).best.low == (1,)
    plane = np.histogram2d([0, 1] * 20, [0, 1] * 20, bins=2)
    assert sensitivity(np.ones((2, 2)), plane).background == 40


def test_a_cut_that_includes_the_flow_is_open_ended():
    scan = cutscan(SIGNAL, BACKGROUND, flow=True, kind="lower")
    assert (scan.cuts[4].selection, scan.cuts[4].high) == ("E_{T}^{miss} [GeV] >= 300", (np.inf,))


def test_limits():
    result = sensitivity(4, 3.0, observed=3, test="exclusion")
    assert (
        result.median_limit["reference"]
        == result.observed_limit["reference"]
        == pytest.approx(5.39545)
    )
    assert result.median_cls["reference"] == pytest.approx(
        stats.poisson.cdf(3, 7) / stats.poisson.cdf(3, 3)
    )
    binned = sensitivity([4, 1], [300, 900], test="exclusion", per_bin=True)
    assert binned.combined_limit.expected[2] == pytest.approx(
        1.96 / np.sqrt(16 / 300 + 1 / 900), rel=0.05
    )


@pytest.mark.parametrize(
    ("systematics", "message"),
    [
        ([("a", "top", "1%")], "matches no sample; they are 'signal', 'ttbar'"),
        ([("a", "*", "20")], "like '20%'"),
        ([("a", "*", "1%"), ("a", "ttbar", "2%")], "twice"),
        ([("a", "*", f"{ANALYSIS}:syst/ttbar_jes_{{side}}")], "needs {sample}"),
        ([("a", "ttbar", f"{ANALYSIS}:syst/ttbar_jer_{{side}}")], "no key"),
        ([("a", "ttbar", (histogram([1, 2]), histogram([1, 2])))], "binnings differ"),
        ([("tau", "*", "1%")], "cannot be called"),
    ],
)
def test_bad_systematics(systematics, message):
    with pytest.raises(cs.InputError, match=message):
        sensitivity(SIGNAL, BACKGROUND, systematics=[cs.Systematic(*x) for x in systematics])


def test_a_tree_with_variations_from_histograms_is_pointed_out():
    def codes(variation):
        return sensitivity(
            5,
            f"{ANALYSIS}:trees/ttbar",
            cut="met > 300",
            weight="weight",
            systematics=[cs.Systematic("jes", "ttbar", variation)],
        ).warning_codes

    assert "mixed_variation" in codes(f"{ANALYSIS}:syst/ttbar_jes_{{side}}")
    assert "mixed_variation" not in codes([f"{ANALYSIS}:trees/{x}" for x in ("ttbar", "wjets")])


def test_a_variation_without_events_is_pointed_out():
    b = np.array([20.0, 10])
    for down, codes in ((0 * b, ("empty_variation",)), (0.9 * b, ())):
        systematics = [cs.Systematic("a", "background", (1.1 * b, down))]
        assert sensitivity(b, b, systematics=systematics).warning_codes == codes


def test_a_sumw2_of_zero_is_pointed_out_where_it_matters():
    s, good, bare = np.array([3.0, 6]), histogram([40, 20]), histogram([4.5, 2.5], [0, 0])
    scan = cutscan(s, [good, bare])
    assert scan.warning_codes == ("zero_sumw2",)
    assert scan.to_dict()["warning_codes"] == ["zero_sumw2"]
    assert sensitivity(s, [good, bare], mc_stat=True).warning_codes == ("zero_sumw2",)
    # It makes z_mc_error too small, unless there is no such error to give.
    assert sensitivity(s, [good, bare]).warning_codes == ("zero_sumw2",)
    assert sensitivity(s, bare).warnings == cutscan(s, good).warnings == ()
    assert cutscan(s, histogram([45, 25], [4, 0])).warning_codes == ("zero_sumw2",)
    assert "zero_sumw2" not in cutscan(s, histogram([45, 0], [4, 0])).warning_codes


def test_a_fraction_that_looks_like_a_percentage_gets_a_hint():
    def hinted(**options):
        return "large_fraction" in sensitivity(5, 100, **options).warning_codes

    assert hinted(rel_sigma_b=20)
    assert hinted(systematics=[cs.Systematic("a", "background", 20)])
    assert not hinted(rel_sigma_b=1)
    assert not hinted(systematics=[cs.Systematic("a", "background", "150%")])


def test_a_systematic_called_lumi_survives_pyhfs_xml(tmp_path):
    result = sensitivity(20, 100, systematics=[cs.Systematic("lumi", "background", "10%")])
    with pytest.warns(cs.ValidityWarning, match="lumi_syst"):
        workspace = result.workspace()
    top = tmp_path / "top.xml"
    top.write_bytes(writexml.writexml(workspace, tmp_path, tmp_path, "top"))
    (channel,) = readxml.parse(top, tmp_path)["channels"]
    kept = [x["data"] for x in channel["samples"][1]["modifiers"] if x["type"] == "normsys"]
    assert kept == [pytest.approx({"hi": 1.1, "lo": 0.9})]


@pytest.mark.parametrize("systematics", [None, [cs.Systematic("a", "background", "10%")]])
def test_a_negative_bin_is_left_out_of_the_workspace(systematics):
    s, b = np.array([3.0, 6, 2]), np.array([20.0, 9, -0.25])
    options = {"tau": 2, "per_bin": True, "systematics": systematics}
    result = sensitivity(s, b, observed=np.array([22, 14, 1]), **options)
    assert "negative_bins_emptied" in result.warning_codes
    with pytest.warns(cs.ValidityWarning, match="negative in 1 bin"):
        found = result.workspace()
    without = sensitivity(s[:2], b[:2], observed=np.array([22, 14]), **options)
    assert result.combined.r == pytest.approx(without.combined.r)
    p0 = [pyhf.infer.hypotest(0.0, *load(x), test_stat="q0") for x in (found, without.workspace())]
    assert p0[0] == pytest.approx(p0[1], rel=1e-3)


def test_the_command_gives_the_warnings_of_its_workspace(tmp_path):
    options = "sensitivity --signal 5 --background 50 --syst lumi background 2% --json --workspace"
    output = CliRunner().invoke(main, [*options.split(), str(tmp_path / "w.json")]).stdout
    assert json.loads(output)["warning_codes"] == ["systematic_renamed"]


def test_the_lower_side_of_a_large_uncertainty_falls_without_a_jump():
    def lower(size):
        systematics = [cs.Systematic("a", "signal", "1%")]
        workspace = sensitivity(5, 10, rel_sigma_b=size, systematics=systematics).workspace()
        return workspace["channels"][0]["samples"][1]["modifiers"][0]["data"]["lo"]

    factors = [lower(size) for size in (0.5, 0.9 - 1e-6, 0.9 + 1e-6, 1, 3)]
    assert factors[:3] == pytest.approx([0.5, 0.1, 0.1], abs=1e-5)
    assert factors[2] > factors[3] > factors[4] > 0


def test_a_confidence_level_in_place_of_the_level():
    def limit(**options):
        return sensitivity(4, 3.0, observed=0, test="exclusion", **options)

    assert limit(cl=0.9).observed_limit["reference"] == pytest.approx(np.log(10))
    assert "low_confidence_level" in limit(level=0.95).warning_codes


def test_no_background_has_a_limit_but_no_significance():
    result = sensitivity(4, 0, observed=1, test="exclusion")
    assert result.observed_limit["reference"] == pytest.approx(stats.gamma.isf(0.05, 2))
    assert result.median_limit["reference"] == pytest.approx(np.log(20))
    assert "4.744" in str(result)
    with pytest.raises(cs.InputError, match="cannot have the uncertainty sigma_b"):
        sensitivity(4, 0, sigma_b=1, test="exclusion")
    with pytest.raises(cs.InputError, match="positive"):
        sensitivity(4, 0)


def test_too_many_bins_to_list_are_refused_at_once():
    with pytest.raises(cs.InputError, match="at most 100,000 bins"):
        sensitivity(np.ones(100_001), np.ones(100_001), per_bin=True)
