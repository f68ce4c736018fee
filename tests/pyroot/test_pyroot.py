"""Histograms of ROOT itself, which `tox -e root` installs."""

import numpy as np
import pytest
import ROOT

import countsig_hep as cs

ROOT.TH1.AddDirectory(False)


def test_th1_with_weights_and_flow():
    h = ROOT.TH1F("h", "title;E_{T}", 2, 0, 2)
    for x, weight in ((0.5, 2), (1.5, 3), (1.5, 0.5), (7, 4)):
        h.Fill(x, weight)
    read = cs.read_yields(h, flow=True)
    assert (read.values().tolist(), read.variances().tolist()) == ([2, 7.5], [4, 25.25])
    assert read.axes[0].label == "E_{T}"
    assert cs.median_significance(h, h) == pytest.approx(cs.median_significance([2, 3.5], [2, 3.5]))


def test_th2_keeps_its_axes_apart():
    h = ROOT.TH2D("h", "", 2, 0, 2, 3, np.array([0.0, 1, 2, 9]))
    h.Fill(0.5, 5.0, 2.0)
    read = cs.read_yields(h)
    assert read.variances().tolist() == [[0, 0, 4], [0, 0, 0]]
    assert read.axes[1].edges.tolist() == [0, 1, 2, 9]


def test_labels():
    h = ROOT.TH1D("h", "", 2, 0, 2)
    for i, label in enumerate(("all", "SR"), 1):
        h.GetXaxis().SetBinLabel(i, label)
        h.SetBinContent(i, 10 // i)
    assert cs.studies.sensitivity(3, h, range="SR").background == 5


def test_rdataframe_results():
    frame = ROOT.RDataFrame(40).Define("x", "double(rdfentry_)").Define("w", "0.5")
    booked, automatic = frame.Histo1D(("h", "", 4, 0, 40), "x", "w"), frame.Histo1D("x", "w")
    for result in (booked, automatic):
        found = cs.studies.sensitivity(5, result, mc_stat=True)
        assert (found.background, found.sigma_b**2) == pytest.approx((20, 10))
    assert cs.studies.sensitivity(5, booked, range=(10, 40)).background == 15


def test_a_profile_is_refused():
    with pytest.raises(cs.InputError, match="profile"):
        cs.read_yields(ROOT.TProfile("p", "", 2, 0, 1))
