"""Combine's own cards give the results that its repository prints."""

import combine_cases
import numpy as np
import pyhf
import pytest
from cards import rates
from helpers import published

import countsig_hep as cs

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def test_asymptotic_limits():
    cases = combine_cases.cases("asymptotic_limits")
    assert len(cases) == 20
    for case in cases:
        assert combine_cases.asymptotic_limits(case) == pytest.approx(case["value"], rel=0.015), (
            case
        )


def test_significances():
    cases = combine_cases.cases("significance")
    assert len(cases) == 13
    for case in cases:
        assert combine_cases.significance(case) == pytest.approx(case["value"], abs=0.02), case


def test_an_interval_that_reaches_below_zero():
    (case,) = [c for c in combine_cases.cases("interval") if "tutorial" in c["card"]]
    assert combine_cases.interval(case) == pytest.approx(case["value"], abs=0.01)


@pytest.mark.parametrize("quantity", ["toy_cls_limit", "toy_significance"])
def test_toys(quantity):
    (case,) = [c for c in combine_cases.cases(quantity) if "Obs11-Syst30B" in c["card"]]
    value, error = combine_cases.by_toys(case, target_error=0.02)
    assert abs(value - case["value"]) < 3 * np.hypot(error, case["error"])


def test_pyhf_itself_finds_a_limit_above_20():
    path = published("combine/data/benchmarks/gammas/counting-Sideband11-alpha0p5-Obs20.txt")
    workspace = cs.read_datacard(path)
    model = workspace.model()
    assert pyhf.infer.hypotest(23.13446, workspace.data(model), model) == pytest.approx(0.05, 0.02)


def test_the_card_with_edits():
    workspace = cs.read_datacard(published("combine/data/benchmarks/simple-counting/test-edit.txt"))
    assert rates(workspace, dB=2, dS=-1.5) == pytest.approx([1 - 1.5 * np.log(1.2) + 5.5 * 1.3**2])


def test_the_log_morph():
    (case,) = [c for c in combine_cases.cases("interval") if "shapeN" in c["card"]]
    assert combine_cases.interval(case) == pytest.approx(case["value"], abs=0.005)


def test_the_abcd_formula():
    workspace = cs.read_datacard(published("combine/data/tutorials/CAT23001/datacard-4-abcd.txt"))
    assert rates(workspace) == pytest.approx([3 + 50 * 100 / 500, 50, 100, 500])
