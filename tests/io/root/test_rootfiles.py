import json
import shutil

import boost_histogram as bh
import hist
import numpy as np
import pytest
import uproot
from helpers import ANALYSIS, YIELDS, published

import countsig_hep as cs
from countsig_hep.io import split_source

CONTENTS = json.loads(YIELDS.with_suffix(".json").read_text())
quiet = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def read(*keys, **options):
    return cs.read_yields(*(f"{YIELDS}:{key}" for key in keys), **options)


@quiet
@pytest.mark.parametrize("key", CONTENTS)
def test_every_object_reads_right_or_is_refused(key):
    entry = CONTENTS[key]
    if "values" not in entry or None in entry["values"]:
        with pytest.raises(cs.InputError, match="nan" if "values" in entry else entry["type"]):
            read(key)
        return
    h = read(key)
    assert (type(h), h.storage_type) == (hist.Hist, hist.storage.Weight)
    assert h.values().tolist() == entry["values"]
    if "variances" in entry:
        assert h.variances() == pytest.approx(entry["variances"])
    if "labels" in entry:
        assert list(h.axes[0]) == entry["labels"]


def test_sums_are_in_float64():
    assert read("large_float").sum().value == 16777219
    assert read("char_counts", "char_counts").values().tolist() == [200] * 4
    total = read("SR/ttbar", "SR/wjets")
    assert total == read("stack")
    assert total.variances().tolist() == [0.5, 0.3125, 0.125, 0.078125]


def test_cycles_edges_and_labels():
    assert read("rewritten;2") == read("rewritten") != read("rewritten;1")
    assert read("variable_bins").axes[0].edges.tolist() == [0, 0.1, 0.3, 0.6, 1]
    assert read("cutflow[jets]").values().tolist() == [14]


def test_flow_and_negative_bins_are_pointed_out():
    assert read("with_flow", flow=True).values().tolist() == [6, 3, 2, 6]
    with pytest.warns(cs.ValidityWarning, match=r"7 events \(.*%\) in its underflow and overflow"):
        read("with_flow")
    with pytest.warns(cs.ValidityWarning, match=r"negative .* bin 2 \(-0.25\)"):
        read("negative_bin")


def test_histogram_objects():
    h = bh.Histogram(bh.axis.Regular(2, 0, 2, underflow=False), bh.axis.Regular(1, 0, 1))
    h.fill([0.5, 1.5, 7, 7], [0.5, -3, 0.5, 9])
    before = h.copy()
    assert cs.read_yields(h, h, flow=True).values().tolist() == [[2], [6]]
    assert h == before
    with uproot.open(YIELDS) as file:
        assert cs.read_yields(file["SR/wjets"]) == read("SR/wjets")
        with pytest.raises(cs.InputError, match="profile"):
            cs.read_yields(file["profile"])


def test_labels_follow_their_bin_numbers():
    with uproot.open(YIELDS) as file:
        cutflow = file["cutflow"]
        labels = cutflow.axis().member("fLabels").bases[0]._data
        labels.reverse()
        del labels[1]
        assert list(cs.read_yields(cutflow).axes[0]) == ["all", "lepton", "bin 2", "SR"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["SR/ttbr"], "no key 'SR/ttbr'; the nearest are 'SR/ttbar'"),
        (["signal"], "nearest are .*'SR/signal'"),
        (["rewritten;3"], "nearest are .*'rewritten;2'"),
        (["SR"], "is a directory.*'SR/signal'"),
        ([""], "name a histogram"),
        (["cutflow[none]"], "no bin labelled 'none'; it has 'all'"),
        (["finer[a]"], "labelled axis"),
        (["SR/ttbar", "finer"], "ttbar has 4 bins .*finer has 8 bins"),
        (["SR/ttbar", "shifted"], "binnings differ"),
        (["SR/ttbar", "variable_bins"], "binnings differ"),
        (["SR/ttbar", "cutflow"], "binnings differ"),
        (["SR/ttbar", "plane"], "binnings differ"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(cs.InputError, match=message):
        read(*keys)


@pytest.mark.parametrize("name", ["my file.root", "12:30::a.root", "run.root:2", "größe"])
def test_awkward_paths(tmp_path, name):
    shutil.copy(YIELDS, tmp_path / name)
    assert cs.read_yields(f"{tmp_path / name}:SR/signal").sum().value == 5


def test_drive_letters_and_urls():
    assert split_source(r"C:\my data\a.root:SR/x") == (r"C:\my data\a.root", "SR/x")
    assert split_source("root://localhost:1094//a.root:x") == ("root://localhost:1094//a.root", "x")
    assert split_source("http://localhost:80/a?v=1:x") == ("http://localhost:80/a?v=1", "x")
    assert cs.read_yields(f"{YIELDS.as_uri()}:SR/signal").sum().value == 5


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda raw: raw[:9000], "truncated"),
        (lambda raw: raw[:20], "truncated"),
        (lambda raw: b"", "not a ROOT file"),
        (lambda raw: b"<html>", "not a ROOT file"),
        (lambda raw: raw[:100] + b"\xff" * (len(raw) - 100), "damaged"),
        (None, "No such file"),
    ],
)
def test_broken_files(tmp_path, spoil, message):
    if spoil:
        (tmp_path / "a.root").write_bytes(spoil(YIELDS.read_bytes()))
    with pytest.raises(cs.InputError, match=message):
        cs.read_yields(f"{tmp_path}/a.root:SR/signal")


@pytest.mark.parametrize("name", ["uproot-histograms.root", "uproot-hepdata-example.root"])
def test_published_files(name):
    path = published(name)
    with uproot.open(path) as file:
        for key, kind in file.classnames().items():
            if kind.startswith("TH"):
                total = cs.read_yields(f"{path}:{key}", flow=True).sum().value
                assert total == np.sum(file[key].values(flow=True), dtype=float)
            else:
                with pytest.raises(cs.InputError, match=f"is a {kind}, not a yield"):
                    cs.read_yields(f"{path}:{key}")


@pytest.mark.parametrize("key", ["buffered", "auto_binned"])
def test_fills_that_wait_in_the_buffer_are_read(key):
    source = f"{ANALYSIS}:odd/{key}"
    assert cs.read_yields(source).sum().value == cs.studies.sensitivity(5, source).background == 75


def test_a_binning_that_is_not_yet_fixed_cannot_be_cut():
    source = f"{ANALYSIS}:odd/auto_binned"
    with pytest.raises(cs.InputError, match="not yet fixed"):
        cs.studies.sensitivity(5, source, range=(0, 1))
    with pytest.raises(cs.InputError, match="not yet fixed"):
        cs.studies.cutscan(source, f"{ANALYSIS}:odd/buffered")


def test_axes_and_labels_are_matched_by_name():
    def filled(order, flavours):
        axes = {
            "x": hist.axis.Regular(2, 0, 2, name="x"),
            "y": hist.axis.Regular(2, 0, 2, name="y"),
            "f": hist.axis.StrCategory(flavours, name="f"),
        }
        h = hist.Hist(*(axes[name] for name in order))
        for x, y, f in np.ndindex(2, 2, 2):
            h.fill(x=[x] * (1 + x + 2 * y + 4 * f), y=y, f=["ee", "mm"][f])
        return h

    one, other = filled("xyf", ["ee", "mm"]), filled("fyx", ["mm", "ee"])
    assert cs.read_yields(one, other).values() == pytest.approx(2 * one.values())
    assert cs.significance(one, other, method="q0") == pytest.approx(np.zeros((2, 2, 2)))
    assert cs.onoff_workspace(one, other) == cs.onoff_workspace(one, one)


def test_categories_have_no_flow():
    h = hist.Hist.new.StrCat(["a", "b"]).Double().fill(["a", "b", "other"])
    with pytest.warns(cs.ValidityWarning, match=r"1 events \(.*%\) outside its labelled bins"):
        assert cs.read_yields(h, flow=True).values().tolist() == [1, 1]


def test_a_chained_url():
    source = f"simplecache::{YIELDS.as_uri()}"
    assert split_source(f"{source}:SR/signal") == (source, "SR/signal")
    assert cs.read_yields(f"{source}:SR/signal").sum().value == 5
