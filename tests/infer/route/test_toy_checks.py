"""Toys that are broken on purpose give plain toys, a warning or an error, and no false number."""

import numpy as np
import pytest
from helpers import build, sample, signal_sample
from scipy import stats

import countsig_hep as cs
from countsig_hep.methods.toys import _range
from countsig_hep.methods.toys._proposal import Proposal
from countsig_hep.methods.toys._sample import ToySample
from countsig_hep.methods.toys._statistic import Statistic
from countsig_hep.methods.toys._weight_check import UnsoundWeightsError, check_weights

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")

ALARMS = {"plain_toys", "far_from_first_order"}


def one_count(n, b):
    return build([n], sr=[signal_sample([1]), sample("bkg", [b])])


def poisson_z(n, b):
    return stats.norm.isf(stats.poisson.sf(n - 1, b))


def alarms(result):
    return {note.code for note in result.warnings} & ALARMS


def global_z(counts, b, **options):
    """Each signal fills one bin."""
    spec = {
        "version": "1.0.0",
        "channels": [{"name": "sr", "samples": [sample("bkg", [b] * len(counts))]}],
        "observations": [{"name": "sr", "data": counts}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }
    patches = {
        f"p{i}": [{"op": "add", "path": "/channels/0/samples/-", "value": signal_sample(row)}]
        for i, row in enumerate(np.eye(len(counts)))
    }
    return cs.studies.grid(spec, patches, global_significance=True, **options).global_significance


@pytest.fixture
def noisy_densities(monkeypatch):
    """As if their digits had cancelled. Equal means keep equal densities, as under rounding."""
    exact = Proposal._log_densities

    def noisy(self, y, means):
        return exact(self, y, means) + 30 * np.sin(1e3 * np.outer(means.sum(0), 1 + y.sum(0)))

    monkeypatch.setattr(Proposal, "_log_densities", noisy)


def test_bad_weights_give_plain_toys(noisy_densities):
    with pytest.warns(cs.ValidityWarning, match="weights average to"):
        found = cs.infer.discovery(*one_count(6, 2), method="toys")
    assert alarms(found) == {"plain_toys"}
    assert abs(found.z - poisson_z(6, 2)) < 4 * found.z_error < 0.15


def test_bad_weights_of_a_global_z_give_plain_toys(noisy_densities):
    found = global_z([6, 2, 1], 2)
    assert alarms(found) == {"plain_toys"}
    wanted = stats.norm.isf(1 - stats.poisson.cdf(5, 2) ** 3)
    assert abs(found.z - wanted) < 4 * found.z_error < 0.15


def test_plain_toys_that_miss_the_tail_say_so(noisy_densities):
    found = cs.infer.discovery(*one_count(15, 2), method="toys")
    assert np.isinf(found.z_error) and found.z < poisson_z(15, 2)
    assert {"plain_toys", "no_toy_in_tail"} <= {note.code for note in found.warnings}


def test_a_limit_needs_weights_even_with_plain_toys(noisy_densities):
    with pytest.raises(cs.FitError, match="even with plain toys"):
        cs.infer.upper_limit(*one_count(6, 2), method="toys")


@pytest.mark.parametrize(
    ("function", "number", "options"),
    [("upper_limit", "observed", {}), ("exclusion", "cls", {"poi": 8}), ("interval", "high", {})],
)
def test_a_proposal_that_misses_the_hypotheses(monkeypatch, function, number, options):
    def far_away(*arguments):
        plan = sound_plan(*arguments)
        return plan._replace(components=plan.components + 100)

    sound_plan = _range.range_plan
    monkeypatch.setattr(_range, "range_plan", far_away)
    function = getattr(cs.infer, function)
    found = function(*one_count(6, 2), method="toys", ntoys=3000, **options)
    exact = function(*one_count(6, 2), method="reference", **options)
    assert alarms(found) == {"plain_toys"}
    assert getattr(found, number) == pytest.approx(getattr(exact, number), rel=0.12)


def test_a_wrong_tail_with_sound_weights_gives_plain_toys(monkeypatch):
    """The fitted toys lose their weights after the check."""
    update = ToySample._update_weights

    def unweighted(self):
        update(self)
        self.weights.log_weights[:] = -np.log(self.size)

    monkeypatch.setattr(ToySample, "_update_weights", unweighted)
    found = cs.infer.discovery(*one_count(8, 2), method="toys", ntoys=8000)
    assert alarms(found) == {"plain_toys"}
    assert abs(found.z - poisson_z(8, 2)) < 4 * found.z_error < 0.6


def test_a_wrong_statistic_is_never_confident(monkeypatch):
    signed_r = Statistic._signed_r
    monkeypatch.setattr(Statistic, "_signed_r", lambda *arguments: signed_r(*arguments) + 4)
    with pytest.warns(cs.ValidityWarning, match="where the asymptotic value is"):
        found = cs.infer.discovery(*one_count(10, 2), method="toys")
    assert "far_from_first_order" in alarms(found)
    assert "far_from_first_order" in alarms(global_z([10, 2, 1], 2))


@pytest.mark.parametrize(("n", "b"), [(0, 0.001), (1, 1e-6), (3, 0.01), (0, 30), (60, 2)])
def test_few_events_raise_no_alarm(n, b):
    model = one_count(n, b)
    assert not alarms(cs.infer.discovery(*model, method="toys", ntoys=300))
    assert not alarms(cs.infer.exclusion(*model, poi=0.2, method="toys", ntoys=300))
    assert not alarms(cs.infer.interval(*model, method="toys", ntoys=300))


@pytest.mark.parametrize("log_weight", [np.nan, np.inf, 20.0])
def test_one_absurd_weight_fails(log_weight):
    log_weights = np.zeros((2, 1000))
    check_weights(log_weights, np.ones((1, 1000)))
    log_weights[1, 5] = log_weight
    with pytest.raises(UnsoundWeightsError):
        check_weights(log_weights, np.ones((1, 1000)))
