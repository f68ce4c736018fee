"""What all the public functions of `infer` accept, refuse and record."""

import numpy as np
import pyhf
import pytest
from helpers import build, modifier, onoff, sample, signal_sample, simple, small_model

import countsig_hep as cs

BY_TOYS = {"method": "toys", "ntoys": 300, "progress": False}
CALLS = {
    "discovery": (cs.infer.discovery, "z"),
    "exclusion": (cs.infer.exclusion, "cls"),
    "upper_limit": (cs.infer.upper_limit, "observed"),
    "interval": (cs.infer.interval, "high"),
}


def two_bins():
    return simple([4.0, 3.0], [6.0, 4.0], [1.0, 1.0], [8, 5])


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
@pytest.mark.parametrize("name", CALLS)
def test_the_recorded_seed_gives_a_generator_s_result_again(name):
    call, key = CALLS[name]
    first = call(*two_bins(), seed=np.random.default_rng(5), **BY_TOYS)
    again = call(*two_bins(), seed=first.seed, **BY_TOYS)
    assert getattr(again, key) == getattr(first, key)
    assert first.to_dict()["seed"] == first.seed
    assert 0 < first.ntoys == again.ntoys


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_a_generator_moves_on():
    rng = np.random.default_rng(5)
    seeds = [cs.infer.discovery(*two_bins(), seed=rng, **BY_TOYS).seed for _ in range(2)]
    assert seeds[0] != seeds[1]


@pytest.mark.parametrize("name", CALLS)
def test_a_result_without_toys_has_no_seed(name):
    result = CALLS[name][0](*two_bins(), method="asymptotic")
    assert (result.seed, result.ntoys) == (None, None)


@pytest.mark.parametrize("name", CALLS)
def test_swapped_arguments_are_named(name):
    data, model = two_bins()
    with pytest.raises(cs.InputError, match=rf"swapped: the call is {name}\(data, model"):
        CALLS[name][0](model, data)


def test_the_median_takes_the_model_first():
    with pytest.raises(cs.InputError, match=r"asimov_median\(model, data"):
        cs.infer.asimov_median(*two_bins())


@pytest.mark.parametrize(
    ("call", "meant"),
    [(cs.upper_limit, "upper_limit"), (cs.significance, "discovery"), (cs.interval, "interval")],
)
def test_a_counting_function_names_its_namesake_for_models(call, meant):
    with pytest.raises(cs.InputError, match=rf"countsig_hep\.infer\.{meant}"):
        call(*two_bins())


def test_the_default_level_conflicts_with_another_cl():
    with pytest.raises(cs.InputError, match="level"):
        cs.infer.upper_limit(*two_bins(), level=0.05, cl=0.9)


@pytest.mark.parametrize("calctype", ["auto", "asymptotics"])
def test_hypotest_takes_progress(calctype):
    data, model = small_model("onoff")
    options = {"test_stat": "q0", "calctype": calctype}
    quiet = cs.infer.hypotest(0.0, data, model, progress=False, **options)
    assert quiet == cs.infer.hypotest(0.0, data, model, **options)


def test_hypotest_at_zero_names_both_statistics():
    data, model = small_model("onoff")
    with pytest.warns(cs.ValidityWarning, match="test_stat='q0'.*test_stat='qtilde'") as caught:
        p = cs.infer.hypotest(0.0, data, model)
    assert caught[0].message.codes == ("ambiguous_test_stat",)
    assert p == cs.infer.hypotest(0.0, data, model, test_stat="q0")
    assert cs.infer.hypotest(0.0, data, model, test_stat="qtilde") == pytest.approx(1.0)


def test_upper_limit_returns_tail_probabilities_as_pyhf_s_hypotest_does():
    data, model = two_bins()
    scan = [1.0, 2.0]
    *_, (_, results) = cs.infer.intervals.upper_limits.upper_limit(
        data, model, scan, return_results=True, return_tail_probs=True, method="asymptotic"
    )
    for poi, (cls, tails, expected) in zip(scan, results, strict=True):
        theirs = pyhf.infer.hypotest(
            poi, data, model, return_tail_probs=True, return_expected_set=True
        )
        assert [cls, *tails, *expected] == pytest.approx(
            np.hstack(theirs).tolist(), rel=2e-3, abs=1e-6
        )


def test_a_fit_beyond_a_widened_bound_is_named():
    data, model = onoff(5.0, 1.0, 1.0, n=50, m=40)
    names = model.config.par_names
    for call in (cs.infer.discovery, cs.infer.upper_limit, cs.infer.interval, cs.studies.impacts):
        with pytest.warns(cs.ValidityWarning, match="puts .?k.? above 10"):
            assert "bound_widened" in call(data, model).warning_codes
    bounds = [(0, 10.001) if name == "k" else (0, 10) for name in names]
    with pytest.warns(cs.ValidityWarning, match="rests on the bound"):
        kept = cs.infer.discovery(data, model, par_bounds=bounds, method="asymptotic")
    assert "bound_widened" not in kept.warning_codes
    assert kept.z > 5


def test_a_band_alone_may_lie_beyond_a_widened_bound():
    first = sample("first", [20, 20, 0], modifier("k1", "normfactor"))
    second = sample("second", [0, 2, 1], modifier("k2", "normfactor"))
    data, model = build([20, 32, 6], sr=[signal_sample([5, 0, 0]), first, second])
    with pytest.warns(cs.ValidityWarning, match="puts 'k2' above 10"):
        cs.infer.upper_limit(data, model, method="asymptotic")


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_the_default_row_of_a_cross_check_ignores_the_number_of_toys():
    data, model = simple([2, 1], [0.6, 1], [0.4, 0.5], [3, 1])
    row = cs.infer.crosscheck(data, model, test="exclusion", ntoys=40).default
    assert row.limit == pytest.approx(cs.infer.upper_limit(data, model).observed, rel=0.02)
