"""Intervals without a floor, the fits that an interval warns of, and its check against Z."""

import json
from pathlib import Path

import numpy as np
import pyhf
import pytest
from click.testing import CliRunner

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.fit import Profile
from countsig_hep.infer._arguments import read_model
from countsig_hep.infer._questions.fit_errors import fit_errors, profile_scan
from countsig_hep.infer._questions.interval import UnifiedInterval

MODELS = Path(__file__).parents[2] / "data" / "faults" / "models"


def data_and_model(workspace):
    model = workspace.model()
    return workspace.data(model), model


@pytest.mark.parametrize("method", ["auto", "asymptotic", "toys"])
def test_a_constrained_poi_has_no_floor(method):
    arguments = data_and_model(cs.read_workspace(MODELS / "normsys_as_poi.json"))
    found = cs.infer.interval(*arguments, method=method)
    assert [found.low, found.high] == pytest.approx([-1.75, -0.40], abs=0.025)
    assert not found.warnings
    assert found.scan.poi[0] < found.low


def test_a_constrained_poi_that_cannot_be_zero():
    """100 events before, and 85 now, measure one rate: 185 events where 200 are nominal."""
    modifiers = [{"name": "g", "type": "shapesys", "data": [10.0]}]
    samples = [{"name": "b", "data": [100.0], "modifiers": modifiers}]
    model = pyhf.Model({"channels": [{"name": "a", "samples": samples}]}, poi_name="g")
    found = cs.infer.interval([85.0, 100.0], model)
    ends = cs.interval(185, 0.0, method="asymptotic")
    assert [200 * found.low, 200 * found.high] == pytest.approx(list(ends), abs=0.2)


@pytest.mark.parametrize(("n", "ends"), [(0, [0, 1.29]), (1, [0.37, 2.75]), (6, [3.82, 9.28])])
def test_without_a_floor_a_known_background_only_shifts_the_interval(n, ends):
    """The ends are those of Feldman and Cousins' table II, without a background."""
    arguments = data_and_model(cs.onoff_workspace(1.0, 3.0, n=n))
    found = cs.infer.interval(*arguments, allow_negative=True)
    assert [found.low + 3, found.high + 3] == pytest.approx(ends, abs=0.02)


@pytest.mark.parametrize("ends", [(0.0, 30.0), (0.5, 30.0), (3.0, 200.0)])
def test_the_scan_reaches_ends_far_beyond_those_of_first_order(ends):
    data, pdf = data_and_model(cs.onoff_workspace(1.0, 3.0, n=28))
    model = read_model("interval", data, pdf, None, None, None)
    profile = Profile.of(model, model.read_data(data), floor=0.0)
    scan = profile_scan(profile, fit_errors(profile), np.array(ends), floor=0.0)
    assert scan.poi[0] <= ends[0] < ends[1] < scan.poi[-1]


def test_the_scan_reaches_a_lower_end_next_to_negative_yields():
    arguments = data_and_model(cs.onoff_workspace(1.0, 3.0, n=1))
    found = cs.infer.interval(*arguments, cl=0.9, allow_negative=True)
    assert found.scan.poi[0] <= found.low


def test_the_sum_needs_the_floor():
    arguments = data_and_model(cs.onoff_workspace(1.0, 3.0, n=1))
    with pytest.raises(cs.InputError, match="at least 0"):
        cs.infer.interval(*arguments, allow_negative=True, method="reference")


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_the_command_with_no_end_at_all(tmp_path):
    plot = tmp_path / "interval.png"
    card = str(MODELS / "free_background.txt")
    options = ["--allow-negative", "--json", "--plot", str(plot)]
    result = CliRunner().invoke(main, ["interval", card, *options])
    found = json.loads(result.stdout)["interval"]
    assert found["low"] is None
    assert found["high"] is None
    assert "no lower end" in result.stdout
    assert plot.stat().st_size


@pytest.mark.parametrize("method", ["auto", "asymptotic"])
def test_a_huge_signal_is_not_warned_of_the_fit_without_it(method):
    arguments = data_and_model(cs.read_workspace(MODELS / "huge_signal.json"))
    assert not cs.infer.interval(*arguments, method=method).warnings


def test_the_fit_without_a_signal_counts_only_if_the_interval_reaches_it():
    """Only the fits near 0 push the background to its bound."""
    spec = json.loads((MODELS / "on_bound.json").read_text())
    spec["observations"][0]["data"] = [140.0]
    spec["observations"][1]["data"] = [1000.0]
    spec["measurements"][0]["config"]["parameters"][0]["bounds"] = [[0.5, 1.033]]
    arguments = data_and_model(pyhf.Workspace(spec))
    assert not cs.infer.interval(*arguments, method="asymptotic").warnings
    with pytest.warns(cs.ValidityWarning, match="rests on the bound"):
        wide = cs.infer.interval(*arguments, method="asymptotic", cl=0.99999)
    assert wide.low == 0


def spoil_lower_end(monkeypatch, low, plain_too):
    ask = UnifiedInterval.ask

    def spoiled(self, method, settings):
        answer = ask(self, method, settings)
        if method.sampled and (plain_too or settings.importance):
            answer.values[1] = low
        return answer

    monkeypatch.setattr(UnifiedInterval, "ask", spoiled)


def test_an_interval_that_wrongly_holds_zero_is_retried_with_plain_toys(monkeypatch):
    spoil_lower_end(monkeypatch, 0.0, plain_too=False)
    arguments = data_and_model(cs.onoff_workspace(1.0, 3.0, n=9))
    with pytest.warns(cs.ValidityWarning, match="plain toys"):
        found = cs.infer.interval(*arguments, method="toys", ntoys=3000)
    assert found.low == pytest.approx(cs.interval(9, 3.0)[0], abs=0.4)


@pytest.mark.parametrize(("n", "low"), [(9, 0.0), (2, 0.5)])
def test_a_contradiction_that_remains_is_a_warning(monkeypatch, n, low):
    spoil_lower_end(monkeypatch, low, plain_too=True)
    arguments = data_and_model(cs.onoff_workspace(1.0, 3.0, n=n))
    with pytest.warns(cs.ValidityWarning, match="contradict each other"):
        cs.infer.interval(*arguments, method="toys", ntoys=1000)


@pytest.mark.parametrize("method", ["reference", "toys"])
def test_an_interval_may_differ_from_first_order_at_zero(method):
    """r is 0.55, so first order excludes 0. The chance of 4 events or more is 0.35."""
    found = cs.infer.interval(*data_and_model(cs.onoff_workspace(2.0, 3.0, n=4)), method=method)
    assert found.low == 0
    assert found.warning_codes == ("interval_reaches_zero",)
