import itertools

import numpy as np
import pyhf
import pytest
from helpers import load, simple, small_model, small_spec
from scipy import stats

import countsig_hep as cs

FLAGS = ("return_tail_probs", "return_expected", "return_expected_set", "return_calculator")


@pytest.mark.parametrize("flags", list(itertools.product([False, True], repeat=4)))
@pytest.mark.parametrize(("poi", "test_stat"), [(0.0, "q0"), (1.5, "qtilde")])
def test_hypotest_returns_what_pyhf_returns(flags, poi, test_stat):
    # Symmetric and large, so that r* is r and the numbers can be compared as well.
    data, pdf = simple([300.0], [1e4], [100.0], [10250.0])
    options = dict(zip(FLAGS, flags, strict=True))

    def same(ours, theirs):
        if isinstance(theirs, pyhf.infer.calculators.AsymptoticCalculator):
            assert isinstance(ours, type(theirs) if poi else cs.infer.RStarCalculator)
            return
        assert type(ours) is type(theirs)
        if isinstance(theirs, list | tuple):
            for pair in zip(ours, theirs, strict=True):
                same(*pair)
        else:
            assert ours.shape == theirs.shape
            assert ours == pytest.approx(theirs, rel=0.03 if poi else 3e-3)

    same(
        cs.infer.hypotest(poi, data, pdf, test_stat=test_stat, **options),
        pyhf.infer.hypotest(poi, data, pdf, test_stat=test_stat, **options),
    )


def test_expected_values_are_post_fit_rstar():
    data, pdf = small_model("mixed_modifiers")
    p0, median, calculator = cs.infer.hypotest(
        0.0,
        np.array(data),
        pdf,
        np.array(pdf.config.suggested_init()),
        calctype="rstar",
        test_stat="q0",
        return_expected=True,
        return_calculator=True,
    )
    assert stats.norm.isf(p0) == pytest.approx(3.311474, abs=1e-5)
    assert stats.norm.isf(median) == pytest.approx(cs.infer.asimov_median(pdf, data).z)
    theirs = pyhf.infer.mle.fit(data, pdf)
    assert calculator.fitted_pars.free_fit_to_data == pytest.approx(theirs, abs=5e-3)


def test_pyhfs_calculators_pass_through():
    data, pdf = small_model("onoff")
    for poi, statistic in ((0.0, "q0"), (1.0, "qtilde")):
        theirs = pyhf.infer.hypotest(poi, data, pdf, test_stat=statistic)
        assert (
            cs.infer.hypotest(poi, data, pdf, calctype="asymptotics", test_stat=statistic) == theirs
        )


def test_hypotest_takes_a_method():
    data, pdf = small_model("onoff")
    p = cs.infer.hypotest(0.0, data, pdf, method="q0", test_stat="q0")
    assert stats.norm.isf(p) == pytest.approx(2.195034)


@pytest.mark.parametrize(
    ("poi", "options", "message"),
    [
        (1.0, {"test_stat": "q0"}, "poi_test"),
        (-1.0, {}, "poi_test"),
        (1.0, {"calctype": "asymptotics", "method": "toys"}, "not both"),
        (0.0, {"test_stat": "t"}, "test_stat"),
        (0, {"calctype": "x"}, "calctype"),
    ],
)
def test_a_limit_is_not_answered_with_a_discovery(poi, options, message):
    with pytest.raises(cs.InputError, match=message):
        cs.infer.hypotest(poi, *small_model("onoff"), **options)


def test_jax_backend():
    jax = pytest.importorskip("jax")
    pyhf.set_backend("jax")
    try:
        data, pdf = small_model("mixed_modifiers")
        p0, band = cs.infer.hypotest(
            0.0, pyhf.tensorlib.astensor(data), pdf, return_expected_set=True, test_stat="q0"
        )
        assert pyhf.tensorlib.name == "jax"
    finally:
        pyhf.set_backend("numpy")
    assert isinstance(p0, jax.Array)
    assert isinstance(band[0], jax.Array)
    assert stats.norm.isf(float(p0)) == pytest.approx(3.311474, abs=1e-5)


def test_batched_model():
    data, pdf = load(small_spec("mixed_modifiers"), batch_size=3)
    assert cs.infer.discovery(data, pdf).z == pytest.approx(3.311474, abs=1e-5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_model_from_xml(tmp_path):
    from pyhf import readxml, writexml

    for folder in ("config", "data"):
        (tmp_path / folder).mkdir()
    xml = writexml.writexml(
        small_spec("three_bins_shapesys"), tmp_path / "config", tmp_path / "data", "fit"
    )
    (tmp_path / "fit.xml").write_bytes(xml)
    data, pdf = load(readxml.parse(tmp_path / "fit.xml", tmp_path))
    assert cs.infer.discovery(data, pdf).z == pytest.approx(3.137698, abs=1e-5)


def test_model_from_cabinetry():
    cabinetry = pytest.importorskip("cabinetry")
    pdf, data = cabinetry.model_utils.model_and_data(small_spec("mixed_modifiers"))
    assert cs.infer.discovery(data, pdf).z == pytest.approx(3.311474, abs=1e-5)
    asimov = cabinetry.model_utils.asimov_data(pdf)
    assert cs.infer.discovery(asimov, pdf).z == pytest.approx(2.396254, abs=1e-5)
