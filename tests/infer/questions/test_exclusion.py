import gzip
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyhf
import pytest
from helpers import (
    atlas,
    build,
    load,
    modifier,
    onoff,
    published,
    reference,
    sample,
    signal_sample,
    simple,
    small_model,
)

import countsig_hep as cs

ROWS = reference("published")["exclusion"]
each_published = pytest.mark.parametrize("row", ROWS, ids=lambda row: row["workspace"])
quiet = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


@quiet
@each_published
def test_published_asymptotic_values(row):
    data, pdf = atlas(row["workspace"])
    limit = cs.infer.upper_limit(data, pdf, method="asymptotic")
    assert limit.observed == pytest.approx(row["limit_asymptotic"], rel=2e-4)
    found = cs.infer.exclusion(data, pdf, poi=row["mu"], method="asymptotic")
    assert found.cls == pytest.approx(row["cls_asymptotic"], abs=2e-5)


@quiet
@each_published
def test_published_toys(row):
    found = cs.infer.exclusion(*atlas(row["workspace"]), poi=row["mu"], method="toys")
    assert abs(found.cls - row["cls_toys"]) < 3 * np.hypot(found.cls_error, row["cls_toys_error"])
    assert found.cls_error <= 0.05 * found.cls


@quiet
def test_some_points_of_the_1lbb_grid():
    """tests/benchmarks/accuracy.py runs them all."""
    patchset = json.loads(gzip.decompress(published("atlas/1Lbb-patchset.json.gz").read_bytes()))
    patchset["patches"] = patchset["patches"][::40]
    theirs = json.loads(published("atlas/1Lbb-cls.json").read_text())
    background = published("atlas/1Lbb-background.json.gz")
    for point in cs.studies.grid(
        background, patchset, test="exclusion", method="asymptotic"
    ).points:
        wanted = [theirs[point.name]["observed"], *theirs[point.name]["expected"]]
        assert [point.exclusion.cls, *point.exclusion.expected] == pytest.approx(
            wanted, rel=0.01, abs=1e-5
        )


@quiet
@pytest.mark.parametrize(("name", "events"), [("region-DVmuon", 2.996), ("region-samesign", 11.6)])
def test_published_limits_by_toys(name, events):
    limit = cs.infer.upper_limit(*atlas(name))
    precise = cs.infer.upper_limit(*atlas(name), ntoys=3000)
    assert precise.observed == pytest.approx(events, rel=0.03)
    errors = np.array([limit.observed_error, *limit.expected_error])
    targets = [0.02, 0.05, 0.05, 0.02, 0.05, 0.05]
    assert np.all(errors <= targets * np.array([limit.observed, *limit.expected]))


@pytest.mark.filterwarnings("ignore:::pyhf")
@pytest.mark.parametrize("test_stat", ["qtilde", "q"])
@pytest.mark.parametrize("counts", [[45, 40], [62, 70]])
def test_asymptotic_is_pyhfs(counts, test_stat):
    data, pdf = simple([12, 11], [50, 52], [3, 7], counts)
    bounds = [(0 if test_stat == "qtilde" else -3, 10), (0.1, 3), (0.1, 3)]
    limit = cs.infer.upper_limit(data, pdf, level=0.1, method="asymptotic", test_stat=test_stat)

    def theirs(poi):
        return pyhf.infer.hypotest(
            poi, data, pdf, par_bounds=bounds, test_stat=test_stat, return_expected_set=True
        )

    assert theirs(limit.observed)[0] == pytest.approx(0.1, rel=1e-3)
    assert [theirs(x)[1][i] for i, x in enumerate(limit.expected)] == pytest.approx(
        [0.1] * 5, rel=1e-3
    )


@pytest.mark.parametrize("row", reference("counting_limits")["onoff"][1::3], ids=str)
def test_toys_and_the_sum_on_the_onoff_model(row):
    data, pdf = onoff(row["s"], 2.0, row["tau"], row["n"], row["m"])
    summed, toys = (cs.infer.exclusion(data, pdf, method=x) for x in ("reference", "toys"))
    assert summed.cls == pytest.approx(row["cls"], abs=1e-8)
    assert abs(toys.cls - row["cls"]) < 3.5 * toys.cls_error
    limit = cs.infer.upper_limit(data, pdf, method="toys")
    assert (
        abs(limit.observed - row["limit"] / row["s"])
        < 3.5 * limit.observed_error + 0.005 * limit.observed
    )


def test_expected_limits_are_quantiles_without_a_signal():
    """For b = 5 the count's quantiles are 1, 3, 5, 7 and 10."""
    data, pdf = build([4], sr=[signal_sample([1]), sample("bkg", [5])])
    wanted = cs.upper_limit([1, 3, 5, 7, 10], 5.0)
    assert cs.infer.upper_limit(data, pdf, method="reference").expected == pytest.approx(
        wanted, rel=1e-3
    )
    assert cs.infer.upper_limit(data, pdf, method="toys", ntoys=20_000).expected == pytest.approx(
        wanted, rel=0.02
    )


def test_rstar_is_as_right_as_toys_where_auto_takes_it():
    data, pdf = small_model("ten_bins_shapefactor")
    auto, toys = cs.infer.upper_limit(data, pdf), cs.infer.upper_limit(data, pdf, method="toys")
    assert auto.method == "rstar"
    assert auto.observed == pytest.approx(toys.observed, rel=0.015)
    assert auto.expected == pytest.approx(toys.expected, rel=0.06)


@pytest.mark.parametrize("method", ["asymptotic", "toys"])
@pytest.mark.parametrize("signal", [1e-4, 1e4])
def test_no_bound_or_scale_of_the_poi_matters(method, signal):
    unit, scaled = (
        cs.infer.upper_limit(*simple([s], [50], [5], [53]), method=method) for s in (1, signal)
    )
    assert scaled.observed * signal == pytest.approx(
        unit.observed, rel=0.05 if method == "toys" else 1e-4
    )
    assert unit.observed > 10


def test_a_limit_that_does_not_exist_says_so():
    vanishing = modifier("mc", "shapesys", [30.0])
    data, pdf = build([5], sr=[signal_sample([3], vanishing), sample("bkg", [5])])
    with pytest.warns(cs.ValidityWarning, match="There is no observed"):
        limit = cs.infer.upper_limit(data, pdf)
    assert (limit.observed, limit.to_dict()["observed"]) == (np.inf, None)


@quiet
def test_a_large_excess_has_its_limit_above_the_fitted_signal():
    limit = cs.infer.upper_limit(*simple([10], [20], [2], [75]), method="toys", ntoys=2000)
    assert limit.observed == pytest.approx(cs.upper_limit(75, 20.0, sigma_b=2.0) / 10, rel=0.02)
    assert limit.expected[4] < limit.observed / 2


def test_a_seed_gives_the_same_limit_on_any_executor():
    data, pdf = load(cs.read_workspace("workspaces/one_sided.json"))
    with ThreadPoolExecutor(2) as pool:
        shared = cs.infer.upper_limit(data, pdf, ntoys=1200, executor=pool)
    assert shared == cs.infer.upper_limit(data, pdf, ntoys=1200)


def test_the_crosscheck_says_by_how_much_and_why():
    stated = [{"name": "mu", "bounds": [[0, 50]]}]
    samples = [signal_sample([1]), sample("bkg", [0.43], modifier("mc", "staterror", [0.1]))]
    report = cs.infer.crosscheck(*build([0], stated, sr=samples), test="exclusion")
    assert report.causes == ("asymptotics",)
    assert report.toys.limit == pytest.approx(2.996, abs=3 * report.toys.limit_error)
    assert f"limit is {report.pyhf.limit / report.toys.limit - 1:+.0%} off" in report.verdict
    capped = cs.infer.crosscheck(*simple([1], [400], [10], [400]), test="exclusion")
    assert (capped.causes, capped.pyhf.limit) == (("bound",), None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda *model: cs.infer.upper_limit(*model, level=1), "level"),
        (lambda *model: cs.infer.upper_limit(*model, test_stat="q0"), "test_stat"),
        (lambda *model: cs.infer.upper_limit(*model, method="reference"), "one count"),
        (lambda *model: cs.infer.exclusion(*model, poi=-1), "poi must be"),
        (lambda *_: cs.infer.upper_limit(*simple([0], [4], [1], [4])), "no yield"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cs.InputError, match=message):
        call(*small_model("mixed_modifiers"))
