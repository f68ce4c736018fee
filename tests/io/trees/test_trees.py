import json
import re
import shutil
import tracemalloc
import warnings

import awkward as ak
import numpy as np
import pytest
import uproot
from helpers import ANALYSIS, DATA

import countsig_hep as cs
from countsig_hep.io.trees import _leaves

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
CONTENTS = json.loads(ANALYSIS.with_suffix(".json").read_text())
TREE = f"{ANALYSIS}:trees/diboson"
SELECTION = {
    "cut": "(njets>=2) & (bdt>0.5)",
    "weight": "weight",
    "variables": [("met", 12, 100, 700)],
}
with uproot.open(ANALYSIS) as opened:
    EVENTS = opened["trees/diboson"].arrays().tolist()
TREES = DATA / "root" / "trees.root"
BY_ROOT = json.loads(TREES.with_suffix(".json").read_text())


def _hard(jets):
    return any(x > 90 for x in jets) and all(x > 40 for x in jets)


def _softest(jets, above):
    return min((x for x in jets if x > above), default=0)


def count(key="t", **options):
    """The yield, and the warning's codes and text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cs.ValidityWarning)
        total = cs.read_yields(f"{TREES}:{key}", **options).sum().value
    return (total, caught[0].message.codes, str(caught[0].message)) if caught else (total, (), "")


@pytest.mark.parametrize("name", ["signal", "ttbar", "wjets", "diboson"])
def test_trees_give_roots_histograms(name):
    filled = cs.read_yields(f"{ANALYSIS}:trees/{name}", **SELECTION)
    assert filled.values() == pytest.approx(CONTENTS[f"SR/{name}"]["values"], rel=1e-12)
    assert filled.variances() == pytest.approx(CONTENTS[f"SR/{name}"]["variances"], rel=1e-12)


def test_an_rntuple_gives_what_the_tree_gives(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mkrntuple("events", ak.Array(EVENTS))
    options = {**SELECTION, "cut": "count(jet_pt) > 1 && jet_pt[:, 1] > 40"}
    assert cs.read_yields(f"{tmp_path}/a.root:events", **options) == cs.read_yields(TREE, **options)


@pytest.mark.parametrize(
    ("cut", "passes"),
    [
        (
            "met>200 || bdt>0.5 && njets==2",
            lambda met, bdt, njets, **_: met > 200 or (bdt > 0.5 and njets == 2),
        ),
        ("!njets == 0", lambda njets, **_: njets != 0),
        ("!(met > 150) && njets != 1", lambda met, njets, **_: met <= 150 and njets != 1),
        ("~(met > 150) | (njets > 3)", lambda met, njets, **_: met <= 150 or njets > 3),
        ("100 < met < 200", lambda met, **_: 100 < met < 200),
        ("(met>150) + (bdt>0.3) >= 2", lambda met, bdt, **_: met > 150 and bdt > 0.3),
        ("(njets & 1) == 1", lambda njets, **_: njets % 2),
        ("njets / 2 > 1", lambda njets, **_: njets > 2),
        ("TMath::Abs(bdt - 0.5) < sqrt(0.04)", lambda bdt, **_: 0.3 < bdt < 0.7),
        ("njets >= 2 && jet_pt[:, 1] > 50", lambda jet_pt, **_: len(jet_pt) > 1 and jet_pt[1] > 50),
        ("(jet_pt[2] > 50) & (njets > 2)", lambda jet_pt, **_: len(jet_pt) > 2 and jet_pt[2] > 50),
        ("njets < 3 || jet_pt[2] > 50", lambda jet_pt, **_: len(jet_pt) < 3 or jet_pt[2] > 50),
        ("sum(jet_pt > 60) >= 2", lambda jet_pt, **_: sum(x > 60 for x in jet_pt) >= 2),
        ("njets>=2 & bdt>0.5", lambda njets, bdt, **_: njets >= 2 and bdt > 0.5),
        ("not met**2 > 4e4 and njets > 1", lambda met, njets, **_: met <= 200 and njets > 1),
        ("met^2 > 4e4 or False", lambda met, **_: met > 200),
        ("(njets & ~1) == 2", lambda njets, **_: njets in (2, 3)),
        ("(~njets & ~1 & 2) > 0", lambda njets, **_: not njets & 2),
        ("jet_pt[2] > 50", lambda jet_pt, **_: len(jet_pt) > 2 and jet_pt[2] > 50),
        ("njets && jet_pt[:, -1] > 40", lambda jet_pt, **_: bool(jet_pt) and jet_pt[-1] > 40),
        ("njets && jet_pt[njets-1] > 40", lambda jet_pt, **_: bool(jet_pt) and jet_pt[-1] > 40),
        ("@jet_pt.size() == 2", lambda jet_pt, **_: len(jet_pt) == 2),
        ("any(jet_pt > 90) & all(jet_pt > 40)", lambda jet_pt, **_: _hard(jet_pt)),
        ("MinIf$(jet_pt, jet_pt > 60) > 90", lambda jet_pt, **_: _softest(jet_pt, 60) > 90),
        ("&&".join(["met>150"] * 200), lambda met, **_: met > 150),
        ("true", lambda **_: True),
    ],
    ids=lambda x: x[:40] if isinstance(x, str) else "",
)
def test_cuts_against_a_loop(cut, passes):
    assert cs.read_yields(TREE, cut=cut).sum().value == sum(
        bool(passes(**event)) for event in EVENTS
    )


def test_an_entry_is_needed_only_of_events_that_pass():
    options = {"cut": "njets > 2", "variables": [("jet_pt[:, 2]", 2, 0, 100), ("bdt", 3, 0, 1)]}
    assert cs.read_yields(TREE, flow=True, **options).sum().value == sum(
        e["njets"] > 2 for e in EVENTS
    )


@pytest.mark.parametrize(
    ("cut", "message"),
    [
        ("mett > 1", "no branch 'mett'; the nearest are 'met'"),
        ("jet_pt > 1", "several values"),
        ("met[0] > 1", "one value"),
        ("njets & 2 == 2", "parentheses"),
        ("njets = 2", "write =="),
        ("TMath::Sqrt(-met)", "NaN or infinite"),
        ("Alt$(jet_pt, 0) > 1", "whole list"),
        ("(" * 900 + "met" + ")" * 900, "nested too deeply"),
        ("1+" * 1000 + "1", "longer than"),
        ("met >", "no valid expression"),
        ("__import__('os').getcwd()", "not arithmetic"),
        ("open(met)", "the functions are"),
        ("met.__class__", "no branch"),
        ("[x for x in jet_pt]", "not arithmetic"),
        ("(lambda: 1)()", "not arithmetic"),
        ("'a' == 'a'", "not arithmetic"),
    ],
    ids=lambda text: text[:24],
)
def test_bad_expressions(cut, message):
    with pytest.raises(cs.InputError, match=message):
        cs.read_yields(TREE, cut=cut)


def test_without_a_variable_there_is_one_bin():
    result = cs.studies.sensitivity(3, TREE, weight="weight", mc_stat=True)
    weights = np.array([event["weight"] for event in EVENTS])
    assert (result.background, result.sigma_b) == pytest.approx(
        (weights.sum(), np.linalg.norm(weights))
    )
    with pytest.raises(cs.InputError, match="needs a variable"):
        cs.studies.cutscan(f"{ANALYSIS}:trees/signal", TREE)


def test_ten_times_the_events_take_the_same_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(_leaves, "_RUN_BYTES", 200_000)
    rng, peaks = np.random.default_rng(0), []
    for baskets in (4, 40):
        with uproot.recreate(tmp_path / "a.root", compression=None) as file:
            file.mktree("t", {"x": "float64"})
            for _ in range(baskets):
                file["t"].extend({"x": rng.random(20_000)})
        tracemalloc.start()
        assert (
            cs.read_yields(f"{tmp_path}/a.root:t", variables=[("x", 5, 0, 1)]).sum().value
            == 20_000 * baskets
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    ("key", "cut", "expected"),
    [(key, *each) for key, cuts in BY_ROOT["selected"].items() for each in cuts.items()],
)
def test_cuts_select_what_root_selects(key, cut, expected):
    assert count(key, cut=cut) == (pytest.approx(expected), (), "")


@pytest.mark.parametrize(
    "cut",
    ["met/z>5", "sqrt(x)<0.5", "log(x)>-1", "met%2==1", "k/2%2==1", "k%4*2==2", "2**3**2>100"],
)
def test_where_numpy_differs_the_answer_is_roots_and_the_events_are_counted(cut):
    names = ["met", "z", "x", "k"]
    with uproot.open(TREES) as file:
        arrays = {name: file["t"][name].array(library="np").astype(float) for name in names}
    with np.errstate(all="ignore"):
        by_numpy = np.broadcast_to(eval(cut, {"sqrt": np.sqrt, "log": np.log}, arrays), 1000).sum()
    by_root = BY_ROOT["read_differently_by_numpy"][cut]
    total, codes, text = count(cut=cut)
    assert (total, codes) == (by_root, ("root_arithmetic",))
    # Events can change in both directions.
    assert abs(by_root - by_numpy) <= int(re.search(r"(\d+) event", text)[1]) <= by_root + by_numpy


@pytest.mark.parametrize(
    ("cut", "meant", "code", "at_stake"),
    [
        ("100<met<200", "met>100 && met<200", "differs_from_root", "met>100 && met<200"),
        ("flags&4", "(flags&4)!=0", "integer_cut", "(flags&4)!=0"),
        ("(met>100) & njets", "good && njets>0", "differs_from_root", "good&&njets&&njets%2==0"),
        ("njets<3 || v[2]>50", "Alt$(v[2],99)>50", "differs_from_root", "njets<3"),
        ("ev%2==1", "Entry$%2==1", "differs_from_root", "Entry$%2==1"),
        ("~njets", "njets==0", "root_arithmetic", "1"),
        ("(iflag?1:x)>x", "iflag && x<1", "differs_from_root", "iflag"),
        ("!(v[0]>50)", "Alt$(v[0],99)<=50", "missing_entry", "njets==0"),
    ],
)
def test_what_was_meant_is_kept_and_the_difference_is_named(cut, meant, code, at_stake):
    total, codes, text = count(cut=cut)
    assert (total, codes) == (count(cut=meant)[0], (code,))
    assert f" {count(cut=at_stake)[0]:.0f} event(s)" in text


@pytest.mark.parametrize(
    ("cut", "in_roots_words"),
    [("~iflag", "!iflag"), ("count(v>30)>=2", "Sum$(v>30)>=2"), ("a>100", "ll.a>100")],
)
def test_other_spellings(cut, in_roots_words):
    assert count(cut=cut) == (BY_ROOT["selected"]["t"][in_roots_words], (), "")


@pytest.mark.parametrize(
    "options",
    [
        {"cut": "z!=0 && met/z>5"},
        {"cut": "x>0", "weight": "sqrt(x)"},
        {"cut": "njets>1 && v[1]>30", "variables": ("v[0]", 1, 0, 1e4)},
    ],
)
def test_a_difference_that_the_cut_removes_gets_no_warning(options):
    assert count(**options)[1] == ()


def test_a_cut_that_is_a_number_weighs_the_events():
    assert count(cut="w*(met>100)") == count(cut="met>100", weight="w")
    assert count(cut="w*(met>100)", weight="w")[1] == ("weighted_twice",)


def test_a_trees_own_weight_reaches_the_variance():
    total = cs.read_yields(f"{TREES}:weighted", weight="2").sum()
    assert (total.value, total.variance) == pytest.approx((20, 1000 * 0.02**2))


@pytest.mark.parametrize("axis", [(100, 0, 100), (49, 0, 49), (50, 0, 14), (30, -10, 80)])
def test_whole_numbers_on_edges_fall_into_the_bin_above(axis):
    bins, low, high = axis
    with uproot.open(TREES) as file:
        values = file["t"]["k"].array(library="np")
    exact = np.bincount((values[values < high] - low) * bins // (high - low), minlength=bins)
    assert cs.read_yields(f"{TREES}:t", variables=("k", *axis)).values().tolist() == exact.tolist()


@pytest.mark.parametrize(
    ("key", "weight", "total"),
    [
        ("split", "el.pt + mu.pt", 60_000),
        ("split2", "pt + 2*mu.pt", 110_000),
        ("dotted", "mu.pt", 50_000),
        ("withfriend", "fr.y", 499_500),
        ("empty", "Sum$(v)*x", 0),
        ("auto;1", "1", 501),
        ("ntd", "a", 45),
    ],
)
def test_names(key, weight, total):
    assert count(key, weight=weight) == (total, (), "")


@pytest.mark.parametrize(
    ("key", "cut", "message"),
    [
        ("split", "pt>20", "ambiguous .* 'el.pt', 'mu.pt'"),
        ("split", "mu>20", "one of its members"),
        ("t", "ll>20", "one of its members"),
        ("t", "Sum$(v*fx)>1", "differ in length"),
        ("late", "y>0", "only 400 of the 1000 events"),
        ("withfriend", "yy>0", "no branch 'yy'"),
    ],
)
def test_names_that_root_would_guess_at(key, cut, message):
    with pytest.raises(cs.InputError, match=message):
        count(key, cut=cut)


def test_keywords_as_names_and_members_in_an_rntuple(tmp_path):
    events = {"lambda": [1, 2, 3], "not": [0, 1, 1], "s": ["a", "b", "c"]}
    events |= {"mu": [{"pt": 5.0}] * 3, "jets": [[], [{"pt": 1.0}], [{"pt": 2.0}, {"pt": 4.0}]]}
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mkrntuple("t", ak.Array(events))
    options = {"cut": "lambda > 1 && not == 1", "weight": "mu.pt + Sum$(jets.pt)"}
    assert cs.read_yields(f"{tmp_path}/a.root:t", **options).sum().value == 17
    with pytest.raises(cs.InputError, match="not numbers"):
        cs.read_yields(f"{tmp_path}/a.root:t", cut="s > 0")


def test_a_job_whose_tree_has_no_branches_adds_nothing(tmp_path):
    shutil.copy(TREES, tmp_path / "job1.root")
    shutil.copy(TREES.with_name("no_branches.root"), tmp_path / "job2.root")
    options = {"cut": "good", "variables": ("met", 3, 0, 1e4)}
    assert cs.read_yields(f"{tmp_path}/job?.root:t", **options).sum().value == 361


def test_an_unused_weight_branch_gets_a_hint():
    def codes(**options):
        return cs.studies.sensitivity(3, TREE, **options).warning_codes

    assert "unused_weight" in codes()
    for options in ({"weight": "weight"}, {"weight": "1"}, {"cut": "weight*(met>0)"}):
        assert "unused_weight" not in codes(**options)
    assert "unused_weight" not in cs.studies.sensitivity(3, 900, observed=TREE).warning_codes


def test_the_size_of_the_steps_changes_nothing(monkeypatch):
    options = {
        "cut": "Sum$(vv)+Entry$%7>9 && Alt$(vv[2][0],m[1][1])<1 || Max$(v)>Sum$(fx)",
        "weight": "w/z",
        "variables": [("met", 5, 0, 300), ("Length$(vv[1])", 3, 0, 3)],
    }
    total, *warning = count(**options)
    monkeypatch.setattr(_leaves, "_MOST_VALUES", 37)
    assert count(**options) == (pytest.approx(total), *warning)


def test_a_few_wide_events_among_narrow_ones_take_bounded_memory(tmp_path, monkeypatch):
    for name in ("_RUN_BYTES", "_SMALL_BRANCH_BYTES"):
        monkeypatch.setattr(_leaves, name, 500_000)
    width, wide_events = 100_000, 40
    with uproot.recreate(tmp_path / "a.root") as file:
        file.mktree("t", {"v": "var * float32"})
        for lengths in [[0] * 5000] + [[width]] * wide_events:
            file["t"].extend({"v": ak.unflatten(np.ones(sum(lengths), np.float32), lengths)})
    tracemalloc.start()
    total = cs.read_yields(f"{tmp_path}/a.root:t", weight="Sum$(2*v)").sum().value
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 2 * width * wide_events
    assert peak < 4 * width * wide_events / 2


def test_a_lack_of_memory_is_not_blamed_on_the_file(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(_leaves.BranchLeaf, "read", exhausted)
    with pytest.raises(cs.InputError, match="not enough memory"):
        count(cut="met>0")


def test_values_that_rounding_puts_below_a_bin_edge_are_counted():
    edges, tenths = np.linspace(0, 10, 101), np.arange(1000) % 100 / 10
    low = np.count_nonzero(tenths < edges[np.arange(1000) % 100])
    _, codes, text = count(weight="1", variables=[("(Entry$%100)/10", 100, 0, 10)])
    assert codes == ("on_bin_edge",)
    assert f"in {low} event(s)" in text
    for variable in (("Entry$%100", 100, 0, 100), ("(Entry$%100)/10", 100, -0.05, 9.95)):
        assert count(weight="1", variables=[variable]) == (1000, (), "")


def test_a_method_of_an_object_is_refused_by_name():
    with pytest.raises(cs.InputError, match=r"calls the method p4\.Pt\(\).*data members"):
        count(cut="p4.Pt() > 20")


def test_a_friend_with_an_alias_goes_by_its_own_name_too():
    def total(weight):
        return cs.read_yields(f"{DATA}/root/aliased_friend.root:t", weight=weight).sum().value

    assert (total("x"), total("F.x"), total("ft.x")) == (3, 30, 30)
