"""The referee against pyhf, SciPy and sums, and the package against the referee."""

import dataclasses

import helpers
import numpy as np
import pytest
import refereed
from odd_models import odd_workspace
from referee import Model, Referee, minimise
from scipy import optimize, stats

import countsig_hep as cs

# One for each kind of oddity, and then those that showed a fault.
DOZEN = (0, 28, 20, 12, 4, 23, 33, 25, 26, 24, 66, 139)


def in_pyhf(model, pdf, x):
    """The referee's parameters in pyhf's units and order. pyhf's others have no effect."""
    values = (model.column("origin") + model.column("unit") * x)[:, 0]
    by_name = dict(zip(model.names, values, strict=True))
    return [by_name.get(name, 1.0) for name in pdf.config.par_names]


@pytest.mark.parametrize("seed", [1, 7, 8, 11, 14, 19, 37, 40])
def test_the_likelihood_is_that_of_pyhf(seed):
    workspace, _ = odd_workspace(seed)
    data, pdf = helpers.load(workspace)
    model = Model(workspace)
    rng = np.random.default_rng(seed)
    start = model.column("start")
    sums = []
    for _ in range(40):
        x = start + rng.uniform(-1, 1, start.shape) * np.where(model.column("gaussian"), 1.5, 0.5)
        cost = model.cost(x, model.data)[0]
        if np.isfinite(cost):
            sums.append(cost + pdf.logpdf(in_pyhf(model, pdf, x), data)[0])
    assert len(sums) > 2
    assert np.ptp(sums) < 1e-8


@pytest.mark.parametrize("seed", [1, 2, 7, 8, 11, 14, 31, 139])
def test_no_fit_of_a_toy_is_above_that_of_scipy(seed):
    model = Model(odd_workspace(seed)[0])
    referee = Referee(model)
    start = referee.fit(1.0)[0]
    toys = model.draw(start, 3, np.random.default_rng(seed))
    bounds = np.c_[model.column("lower"), model.column("upper")]

    def lowest(toy, poi_range):
        bounds[model.poi] = poi_range
        return optimize.minimize(
            lambda x: min(model.cost(x[:, None], toy[:, None])[0], 1e6),
            start[:, 0],
            bounds=bounds,
            method="SLSQP",
            tol=1e-10,
        ).fun

    for poi_range in ((1.0, 1.0), (0.0, np.inf)):
        _, costs = minimise(model, [start], toys, poi_range)
        assert np.all(costs < np.array([lowest(toy, poi_range) for toy in toys.T]) + 1e-5)


@pytest.mark.parametrize("row", helpers.reference("small_models"), ids=lambda row: row["workspace"])
def test_the_referee_finds_the_reference_significances(row):
    referee = Referee(Model(helpers.small_spec(row["workspace"])))
    assert referee.observed(0.0) == pytest.approx(row["r"] ** 2, abs=1e-4)
    low, high = stats.norm.sf(row["z_toys"] + row["z_toys_error"] * np.array([1, -1]))
    assert abs(referee.discovery_p(2000).distance(low, high)) < 3


def test_the_referee_finds_the_summed_cls_and_interval():
    referee = Referee(Model(cs.onoff_workspace(1.0, 3.0, n=3)))
    assert abs(referee.cls(4.3, 30_000).distance(0.104145, 0.104145)) < 3
    # 9 events, and 2 in the control region, give the 90% interval [2.192, 13.368].
    referee = Referee(Model(cs.onoff_workspace(1.0, 2.0, tau=1.0, n=9, m=2)))
    accepted = [referee.two_sided_p(s, 60_000).low > 0.1 for s in (2.0, 2.4, 13.0, 13.7)]
    assert accepted == [False, True, True, False]


@pytest.mark.parametrize(
    ("function", "judge", "field"),
    [
        (cs.infer.discovery, refereed.judge_z, "z"),
        (cs.infer.upper_limit, refereed.judge_limit, "observed"),
        (cs.infer.interval, refereed.judge_interval, "low"),
        (cs.infer.interval, refereed.judge_interval, "high"),
    ],
)
def test_a_result_that_is_off_by_15_per_cent_is_caught(function, judge, field):
    workspace = cs.onoff_workspace(1.0, 3.0, n=12)
    result = function(*helpers.load(workspace))
    for factor in (0.85, 1.0, 1.15):
        changed = dataclasses.replace(result, **{field: factor * getattr(result, field)})
        _, objection = judge(changed, Model(workspace))
        assert (objection is None) == (factor == 1)


@pytest.mark.parametrize("seed", DOZEN)
def test_an_odd_model_agrees_with_the_referee(seed):
    for verdict in refereed.verdicts(odd_workspace(seed)[0]).values():
        assert verdict.outcome in ("agrees", "first_order"), verdict.detail


def test_cls_is_one_all_along_a_flat_direction():
    data, pdf = helpers.load(odd_workspace(40)[0])
    with pytest.warns(cs.ValidityWarning):
        assert cs.infer.exclusion(data, pdf, poi=1.63, ntoys=100).cls == 1


def test_a_free_factor_on_the_signal_leaves_no_upper_end_after_a_deficit():
    data, pdf = helpers.load(odd_workspace(157)[0])
    with pytest.warns(cs.ValidityWarning):
        assert cs.infer.interval(data, pdf, method="asymptotic").high == np.inf


def test_the_error_of_z_allows_for_rare_outcomes():
    """The sum over all outcomes gives 1.3186."""
    data, pdf = helpers.load(odd_workspace(192)[0])
    for seed in range(3):
        result = cs.infer.discovery(data, pdf, seed=seed)
        assert abs(result.z - 1.3186) < 3 * result.z_error


def test_toys_find_the_second_tail_that_a_bound_makes():
    workspace, _ = odd_workspace(335)
    with pytest.warns(cs.ValidityWarning):
        limit = cs.infer.upper_limit(*helpers.load(workspace))
    assert refereed.judge_limit(limit, Model(workspace))[1] is None


def test_an_end_does_not_stay_where_two_samples_of_toys_meet():
    workspace, _ = odd_workspace(421)
    interval = cs.infer.interval(*helpers.load(workspace))
    assert refereed.judge_interval(interval, Model(workspace))[1] is None


def test_rstar_is_not_trusted_with_few_events_and_a_signal_of_both_signs():
    workspace, _ = odd_workspace(16)
    result = cs.infer.discovery(*helpers.load(workspace))
    assert not result.rstar_reliable
    assert refereed.judge_z(result, Model(workspace))[1] is None


def test_a_failed_fit_far_below_zero_costs_only_the_lower_error():
    workspace, _ = odd_workspace(102)
    with pytest.warns(cs.ValidityWarning):
        interval = cs.infer.interval(*helpers.load(workspace), method="asymptotic")
    assert refereed.judge_interval(interval, Model(workspace))[1] is None
    assert "lower_error_is_bound" in interval.warning_codes
    assert interval.error_down > 100


def test_an_interval_on_the_edge_keeps_its_tiny_length():
    """The toys with 8 events decide it, whose q is 0.009. That of the data rises by 112 a unit."""
    interval = cs.infer.interval(*helpers.load(odd_workspace(447)[0]), ntoys=500)
    assert interval.high - interval.low == pytest.approx(8e-5, rel=0.2)


def test_a_toy_keeps_its_excess_if_a_factor_on_the_signal_falls_to_zero():
    """In one bin, no uncertainty of the signal changes Z."""
    result = cs.infer.discovery(*helpers.load(odd_workspace(496)[0]), method="toys", ntoys=1000)
    summed = stats.norm.isf(stats.poisson.sf(25, 24.5313))
    assert abs(result.z - summed) < 3 * result.z_error < 0.05
    assert refereed.judge_z(result, Model(odd_workspace(496)[0]))[1] is None


def test_a_negative_bin_is_lifted_by_its_background_and_not_emptied_by_the_luminosity():
    workspace, _ = odd_workspace(165)
    limit = cs.infer.upper_limit(*helpers.load(workspace), ntoys=500)
    assert refereed.judge_limit(limit, Model(workspace))[1] is None


def test_an_edge_is_found_although_a_luminosity_of_zero_lies_beyond_it():
    workspace, _ = odd_workspace(429)
    interval = cs.infer.interval(*helpers.load(workspace), ntoys=500)
    assert refereed.judge_interval(interval, Model(workspace))[1] is None


def test_the_data_tie_with_themselves_on_a_wall_beside_a_bound():
    """Their own outcome, with an emptied bin, is three quarters of the tail."""
    data, pdf = helpers.load(odd_workspace(286)[0])
    with pytest.warns(cs.ValidityWarning, match="rests on the bound"):
        found = cs.infer.discovery(data, pdf, ntoys=500)
    assert found.z == pytest.approx(3.62, abs=0.05)


def test_an_interval_by_toys_on_a_level_likelihood_is_not_trusted():
    """Each bin of the signal is uncertain by 740%."""
    with pytest.warns(cs.ValidityWarning, match="nearly level"):
        cs.infer.interval(*helpers.load(odd_workspace(60)[0]), ntoys=128)
