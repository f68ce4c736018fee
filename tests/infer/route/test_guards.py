"""The other ensembles of a fragile result, against sums and toys that need no package."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import ROOT, build, fault, load, modifier, sample, signal_sample, simple
from scipy import optimize, stats

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.fit import fit_pair
from countsig_hep.infer._questions.cls_curves import exclusion_profile
from countsig_hep.infer._questions.discovery import Discovery
from countsig_hep.infer._questions.limit_and_cls import joint_questions, joint_results
from countsig_hep.infer._route.solve import solve
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import toy_settings

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
RAISED = fault("models/raised_background")


def even(alpha):
    """The even part of pyhf's code 4p."""
    inner = alpha**2 * (15 - 10 * alpha**2 + 3 * alpha**4) / 8
    return np.where(np.abs(alpha) < 1, inner, np.abs(alpha))


def one_sided(name, nominal, change):
    side = (np.array(nominal) + change).tolist()
    return modifier(name, "histosys", {"hi_data": side, "lo_data": side})


def one_bin(n, change, variations=3):
    """100 events of background, and a signal of one, so that the POI counts events."""
    lopsided = [one_sided(f"v{i}", [100], change) for i in range(variations)]
    return build([n], sr=[signal_sample([1]), sample("bkg", [100], *lopsided)])


def backgrounds(change, variations=3):
    alpha = np.random.default_rng(0).normal(size=(variations, 200_000))
    return 100 + change * even(alpha).sum(axis=0)


def test_the_default_is_averaged_if_variations_raise_the_background():
    data, model = load(json.loads(RAISED.read_text()))
    result = cs.infer.discovery(data, model)
    assert (result.method, result.fragile) == ("averaged", True)
    assert result.z == pytest.approx(1.63, abs=0.05)
    assert result.z == min(z for key, z in result.alternatives.items() if key != "symmetrised")
    assert f"quote {result.z:.2f}, by toys averaged" in result.warnings[0]

    by_toys = cs.infer.discovery(data, model, method="toys")
    assert by_toys.z == pytest.approx(4.0, abs=0.1)
    assert f"quote {result.z:.2f}" in by_toys.warnings[0]
    assert cs.infer.discovery(data, model, method="asymptotic").z == pytest.approx(2.70, abs=0.005)


@pytest.mark.parametrize(
    ("n", "b", "sigma"),
    [(12, 2, 1), (400, 100, 20), (3, 0.1, 0.3), (4, 6, 2), (600, 200, 25), (900, 100, 10)],
)
def test_averaging_over_a_control_count_gives_the_binomial_test(n, b, sigma):
    tau = b / sigma**2
    p = stats.beta.cdf(1 / (1 + tau), n, tau * b + 1)
    found = cs.infer.discovery(*simple([5], [b], [sigma], [n]), method="averaged")
    assert (found.method, found.fragile) == ("averaged", False)
    assert found.z_signed == pytest.approx(stats.norm.isf(p), abs=4 * found.z_error)
    assert found.z_error <= 0.03


def test_a_prior_ends_at_its_bound():
    data, model = build(
        [30], sr=[signal_sample([5]), sample("b", [10], modifier("mc", "staterror", [8]))]
    )
    factor = np.linspace(0, 7, 7001)
    prior = stats.norm.pdf(factor, 1, 0.8)
    p = prior @ stats.poisson.sf(29, 10 * factor) / prior.sum()
    found = cs.infer.discovery(data, model, method="averaged", target_error=0.01)
    assert found.z == pytest.approx(stats.norm.isf(p), abs=0.035)


@pytest.mark.parametrize("n", [60, 200])
def test_averaging_over_a_wide_normsys(n):
    """The yield is far from linear, and for 200 events the fit is on the bound."""
    wide = modifier("k", "normsys", {"hi": 2, "lo": 0.5})
    data, model = build([n], sr=[signal_sample([50]), sample("b", [3], wide)])
    alpha = np.linspace(-9, 9, 3601)
    prior = stats.norm.pdf(alpha)
    p = prior @ stats.poisson.sf(n - 1, 3 * 2 ** alpha.clip(-5, 5)) / prior.sum()
    found = cs.infer.discovery(data, model, method="averaged")
    assert found.z == pytest.approx(stats.norm.isf(p), abs=0.05)
    assert "target_missed" not in found.warning_codes


def test_the_averaged_median():
    _, model = build([], sr=[signal_sample([60]), sample("bkg", [100], one_sided("v", [100], 10))])
    b = backgrounds(10, variations=1)
    median = np.median(np.random.default_rng(1).poisson(b + 60))
    found = cs.infer.asimov_median(model, method="averaged")
    assert found.z == pytest.approx(stats.norm.isf(stats.poisson.sf(median - 1, b).mean()), abs=0.1)


def r_by_multiplier(n, aux, change):
    """For a Lagrange multiplier on the rate, each small variation can be fitted by itself."""
    alpha = np.linspace(-5, 5, 401)
    half_q = 0
    for multiplier in np.linspace(-0.5, 0.4, 91):
        gains = ((alpha[:, None] - alpha) ** 2 / 2 + multiplier * change * even(alpha)).min(axis=1)
        bound = n * np.log1p(-multiplier) + 100 * multiplier + np.interp(aux, alpha, gains).sum(0)
        half_q = np.maximum(half_q, bound)
    return np.sign(n - 100 - change * even(aux).sum(axis=0)) * np.sqrt(2 * half_q)


def test_a_fit_away_from_the_turning_point_hides_no_fragility():
    """Toys at the fit see a nearly linear model, and agree with first order."""
    _, model = one_bin(0, change=-2, variations=6)
    found = cs.infer.discovery([105, *[1.5, -1.5] * 3], model, method="toys")
    assert found.z == pytest.approx(found.r, abs=0.2)
    assert found.fragile

    rng = np.random.default_rng(0)
    r = r_by_multiplier(rng.poisson(100, 20_000), rng.normal(size=(6, 20_000)), -2)
    wanted = stats.norm.isf(np.mean(r >= found.r))
    assert found.alternatives["toys_nominal"] == pytest.approx(wanted, abs=0.09)
    assert wanted < found.z - 0.5


def test_the_limit_is_averaged_if_variations_lower_the_background():
    b = backgrounds(-7, variations=6)

    def cls(s):
        return (
            stats.poisson.cdf(95, np.maximum(b + s, 0)).mean()
            / stats.poisson.cdf(95, b.clip(0)).mean()
        )

    limit = cs.infer.upper_limit(*one_bin(95, -7, variations=6))
    assert (limit.method, limit.fragile) == ("averaged", True)
    assert limit.expected_method in ("toys", "asymptotic")
    assert limit.observed == pytest.approx(
        optimize.brentq(lambda s: cls(s) - 0.05, 1, 200, xtol=0.1), rel=0.03
    )
    assert np.interp(limit.observed, limit.scan.poi, limit.scan.cls) == pytest.approx(
        0.05, rel=0.05
    )
    median = np.interp(limit.expected[2], limit.scan.poi, limit.scan.expected[2])
    assert median == pytest.approx(0.05, rel=0.05)

    found = cs.infer.exclusion(*one_bin(95, -7, variations=6), poi=55.0)
    assert found.method == "averaged"
    assert found.cls == pytest.approx(cls(55), rel=0.15)
    assert found.cls == pytest.approx(found.clsb / found.clb)


def test_cls_that_follows_the_limit_is_the_one_to_quote():
    """So close to the limit, its toys must decide CLs on one of the two sides."""
    data, pdf = one_bin(95, -7, variations=4)
    model = Likelihood(pdf)
    profile = exclusion_profile(model, model.read_data(data), "qtilde")
    settings = toy_settings(None, 0.1, seed=0, executor=None, progress=False)
    question, _ = joint_questions(profile, 1.0, 0.05, blind=False)
    limit = solve(question, "auto", settings).answer.values[0]
    followed = []
    for poi in 0.998 * limit, 1.002 * limit:
        _, at_poi = joint_questions(profile, poi, 0.05, blind=False)
        _, found = joint_results(question, at_poi, "auto", settings)
        assert (found.cls < 0.05) == (poi > limit)
        assert f"quote {found.cls:.3f}, by" in found.warnings[0]
        followed.append("agrees with the limit" in found.warnings[0])
    assert any(followed)


def test_a_rough_answer_serves_only_those_for_whom_it_is_good_enough():
    data, pdf = one_bin(150, 10)
    model = Likelihood(pdf)
    pair = fit_pair(model, model.read_data(data))
    settings = toy_settings(None, None, 0, None, False)
    precise = Discovery(pair).answer_by("averaged", settings)

    def always(_answer):
        return True

    for stricter in None, lambda answer: answer.errors[0] < 1e-9:
        question = Discovery(pair)
        rough = question.answer_by("averaged", settings, good_enough=always)
        assert rough.errors[0] > 0.03 > precise.errors[0]
        assert question.answer_by("averaged", settings, good_enough=always) is rough
        later = question.answer_by("averaged", settings, good_enough=stricter)
        assert (later.values, later.errors) == (precise.values, precise.errors)
        assert question.answer_by("averaged", settings, good_enough=always) is later


def test_a_fragile_interval_holds_zero_when_z_says_so():
    data, model = load(json.loads(fault("models/fragile_interval").read_text()))
    found = cs.infer.interval(data, model, cl=0.95)
    assert cs.infer.discovery(data, model).z < stats.norm.ppf(0.95)
    assert (found.low, found.fragile) == (0, True)
    assert found.high == pytest.approx(2.81, abs=0.1)
    assert "interval_reaches_zero" in found.warning_codes


def test_the_lower_end_is_averaged():
    data, model = one_bin(210, 10)
    found = cs.infer.interval(data, model, cl=0.9)
    assert found.fragile
    assert found.high - found.low == max(found.alternatives.values())
    # Averaged toys hardly ever have as large an |r| on the other side.
    low = found.high - found.alternatives["averaged"]
    assert stats.poisson.sf(209, backgrounds(10) + low).mean() == pytest.approx(0.1, abs=0.02)


def test_the_global_z_is_taken_in_the_same_ensemble():
    """Two bins with variations of their own are two independent trials."""
    lopsided = [one_sided(f"v{i}{j}", [100, 100], 10 * np.eye(2)[i]) for i in (0, 1) for j in "abc"]
    workspace = {
        "version": "1.0.0",
        "channels": [{"name": "sr", "samples": [sample("bkg", [100, 100], *lopsided)]}],
        "observations": [{"name": "sr", "data": [172, 120]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }
    patches = {
        f"bin{i}": [{"op": "add", "path": "/channels/0/samples/0", "value": signal_sample(signal)}]
        for i, signal in enumerate(30 * np.eye(2))
    }
    grid = cs.studies.grid(workspace, patches, global_significance=True, progress=False)
    local = stats.poisson.sf(171, backgrounds(10)).mean()
    assert grid.points[0].observed.method == "averaged"
    found = grid.global_significance
    assert found.fragile
    assert found.z_local == pytest.approx(stats.norm.isf(local), abs=0.07)
    assert found.z == pytest.approx(stats.norm.isf(1 - (1 - local) ** 2), abs=0.09)


@pytest.mark.parametrize("call", [cs.infer.upper_limit, cs.infer.exclusion, cs.infer.interval])
def test_only_a_significance_can_be_asked_to_be_averaged(call):
    with pytest.raises(cs.InputError, match="only significances"):
        call(*one_bin(100, 10), method="averaged")


def test_the_command_takes_the_method():
    words = ["discovery", str(RAISED), "--method", "averaged", "--json"]
    found = json.loads(CliRunner().invoke(main, words).stdout)
    assert found["observed"]["z"] == pytest.approx(1.63, abs=0.05)
    assert found["expected"]["method"] == "averaged"


def test_the_table_keeps_the_alternatives_together():
    lines = CliRunner().invoke(main, ["discovery", str(RAISED)]).stdout.splitlines()
    places = [i for i, line in enumerate(lines) if line.startswith("Z, ")]
    assert places == list(range(places[0], places[0] + 5))


def test_the_cross_check_names_variations_below_the_threshold():
    found = cs.infer.crosscheck(*one_bin(115, 1.2, variations=2), ntoys=1000)
    assert "fragile" not in found.causes
    assert "Lopsided variations matter here" in found.verdict
    assert "'v0'" in found.verdict

    # This one lies at the threshold, and they are named on either side of it.
    data, model = load(cs.read_workspace(ROOT / "workspaces" / "one_sided.json"))
    found = cs.infer.crosscheck(data, model, ntoys=300)
    assert "'jer'" in found.verdict
