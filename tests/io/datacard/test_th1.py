"""The quick reader of plain histograms gives uproot's numbers, or leaves the work to uproot."""

import numpy as np
import pytest
import uproot
from helpers import ROOT, published
from uproot.writing.identify import to_TAxis, to_TH1x

from countsig_hep.core import read_histogram
from countsig_hep.io.datacard._th1 import plain_histogram


def compared(path, most=40):
    """For each of the file's first histograms, whether it was read quickly."""
    quick = []
    with uproot.open(path) as file:
        for key in file.keys(filter_classname="TH1*")[:most]:
            found = plain_histogram(file.key(key))
            quick.append(found is not None)
            if found is not None:
                expected = read_histogram(file[key], key)
                np.testing.assert_array_equal(found[0], expected.values)
                np.testing.assert_allclose(found[2], expected.axes[0].edges, atol=1e-12)
                # Without Sumw2, ROOT takes a content's size, and older versions of uproot clip it.
                sumw2 = len(file[key].member("fSumw2"))
                variances = expected.variances if sumw2 else np.abs(expected.values)
                np.testing.assert_array_equal(found[1], variances)
    return quick


def th1(contents, sumw2, high=1.0, **members):
    axis = to_TAxis("xaxis", "", len(contents) - 2, 0.0, high)
    return to_TH1x(None, "", contents, 1.0, 1.0, 1.0, 1.0, 1.0, sumw2, axis, **members)


@pytest.mark.parametrize("compression", [None, uproot.ZLIB(1), uproot.LZMA(1)])
def test_plain_histograms_are_read_and_others_are_left(tmp_path, compression):
    contents = np.array([7.0, 1.5, -2.0, 0.0, 9.0])
    with uproot.recreate(tmp_path / "h.root", compression=compression) as file:
        file["double"] = th1(contents, contents**3)
        file["single"] = th1(contents.astype(np.float32), contents**2, fOption="hist")
        file["no_sumw2"] = th1(np.abs(contents), np.empty(0), fContour=np.ones(3))
        file["negative"] = th1(contents, np.empty(0))
        file["whole"] = th1(contents.astype(np.int32), contents**2)
        file["no_range"] = th1(contents, contents**2, high=0.0)
        file["buffer"] = th1(contents, contents**2, fBufferSize=3, fBuffer=np.array([1, 2, 0.5]))
    assert compared(tmp_path / "h.root") == [True] * 4 + [False] * 3


def test_the_projects_files():
    paths = [*ROOT.glob("workspaces/*.root"), *ROOT.glob("tests/data/*.root")]
    assert sum(sum(compared(path)) for path in paths) > 10


@pytest.mark.parametrize("name", ["TMVApp_500_ee.root", "xtt_et.input_13TeV.root"])
def test_files_written_by_root(name):
    assert compared(published(f"cms/{name}")) == [True] * 40
