import itertools

import numpy as np
import pytest
from helpers import YIELDS, histogram

import countsig_hep as cs
from countsig_hep.studies import cutscan, luminosity, sensitivity

quiet = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
# These histograms are more sensitive than their sum.
summed = pytest.mark.filterwarnings("ignore:The bins were summed")
SIGNAL, BACKGROUND = f"{YIELDS}:SR/signal", [f"{YIELDS}:SR/ttbar", f"{YIELDS}:SR/wjets"]


@summed
@pytest.mark.parametrize(
    ("options", "tau", "held"),
    [
        ({"tau": 2}, 2, "tau"),
        ({"control": f"{YIELDS}:CR/data"}, 2, "tau"),
        ({"sigma_b": 2}, 14.5 / 4, "sigma_b/b"),
        ({"rel_sigma_b": 0.1}, 100 / 14.5, "sigma_b/b"),
        ({"mc_stat": True}, 14.5 / 1.015625, "sigma_b/b"),
        ({"sigma_b": 0}, np.inf, "known background"),
    ],
)
def test_uncertainty_options_and_their_scaling(options, tau, held):
    result = sensitivity(SIGNAL, BACKGROUND, **options)
    assert (result.signal, result.background, result.held_fixed) == (5, 14.5, held)
    assert result.median["rstar"] == pytest.approx(cs.median_significance(5, 14.5, tau=tau))
    z = cs.median_significance(20, 58, tau=tau / 4 if held == "sigma_b/b" else tau)
    assert sensitivity(SIGNAL, BACKGROUND, scale=4, **options).median["rstar"] == pytest.approx(z)
    assert luminosity(SIGNAL, BACKGROUND, scales=[4], targets=[1], **options).z == pytest.approx(
        [z]
    )


def test_range():
    assert sensitivity(SIGNAL, BACKGROUND, range=(0.5, np.inf)).background == 2
    with pytest.warns(cs.ValidityWarning, match="0.45 to 0.8 is off the bin edges; 0.5 to 0.75"):
        assert sensitivity(SIGNAL, BACKGROUND, range=(0.45, 0.8)).signal == 1.5
    assert sensitivity(4, f"{YIELDS}:cutflow", range="SR").background == 3
    with pytest.warns(cs.ValidityWarning, match="For a cut flow, choose one step"):
        sensitivity(4, f"{YIELDS}:cutflow")


@summed
def test_observed():
    result = sensitivity(SIGNAL, BACKGROUND, tau=2, observed=f"{YIELDS}:SR/data")
    assert result.observed["rstar"] == pytest.approx(cs.significance(22, m=29, tau=2))
    assert result.workspace().observations == {"on": [22], "off": [29]}
    for weighted in (f"{YIELDS}:SR/ttbar", 7.5):
        with pytest.warns(cs.ValidityWarning, match="weighted or not whole"):
            sensitivity(SIGNAL, BACKGROUND, observed=weighted)


def test_per_bin():
    s, b = np.array([3.0, 6]), np.array([20.0, 4])
    result = sensitivity(histogram(s), histogram(b), tau=3, per_bin=True)
    each = cs.median_significance(s, b, tau=3, method="q0")
    assert [one["median"]["q0"] for one in result.bins] == pytest.approx(each)
    assert result.combined.r == pytest.approx(np.linalg.norm(each))
    assert result.workspace().observations["off"] == [60, 12]


def test_what_cannot_be_trusted_or_summed_is_left_out_with_a_note():
    with pytest.warns(cs.ValidityWarning, match="r\\* medians need"):
        tiny = sensitivity(0.001, 0.001, tau=100)
    assert (tiny.median["rstar"], tiny.median["reference"]) == (None, 0)
    with pytest.warns(cs.ValidityWarning, match="no reference value"):
        huge = sensitivity(1e5, 1e9, tau=1)
    assert (huge.median["reference"], round(huge.median["rstar"], 3)) == (None, 2.236)


@quiet
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 1, "sigma_b": 2}, "at most one .* tau=1 and sigma_b"),
        ({"background": 3, "mc_stat": True}, "Sumw2"),
        ({"background": f"{YIELDS}:all_empty"}, "total background must be .*positive"),
        ({"background": f"{YIELDS}:shifted"}, "binnings differ"),
        ({"background": 3, "per_bin": True}, "background is a number"),
        ({"signal": -1}, "signal must be"),
        ({"range": (1, 0)}, "low < high"),
        ({"range": (5, 9)}, "holds no bin"),
        ({"scale": 2, "observed": 3}, "cannot be scaled"),
        ({"rel_sigma_b": -1}, "rel_sigma_b must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(cs.InputError, match=message):
        sensitivity(**{"signal": SIGNAL, "background": BACKGROUND, **options})


def spans(size, kind):
    every = itertools.combinations(range(size + 1), 2)
    return [(i, j) for i, j in every if {"lower": j == size, "upper": i == 0}.get(kind, True)]


@pytest.mark.parametrize("shape", [(7,), (4, 3)])
@pytest.mark.parametrize("kind", ["window", "lower", "upper"])
@pytest.mark.parametrize("option", ["tau", "sigma_b", "rel_sigma_b", "control", "mc_stat"])
def test_cutscan_against_a_loop(shape, kind, option):
    rng = np.random.default_rng(len(shape))
    s, (b, control) = rng.uniform(1, 20, shape), rng.uniform(1, 20, (2, *shape)) ** 2
    value = {"control": histogram(control), "mc_stat": True, "sigma_b": 2.5}.get(option, 0.8)
    scan = cutscan(histogram(s), histogram(b, b / 20), kind=kind, **{option: value})
    expected = {}
    for ends in itertools.product(*(spans(size, kind) for size in shape)):
        s_, b_, m = (x[tuple(slice(*pair) for pair in ends)].sum() for x in (s, b, control))
        tau = {
            "tau": 0.8,
            "sigma_b": b_ / 6.25,
            "rel_sigma_b": 1 / (0.64 * b_),
            "control": m / b_,
            "mc_stat": 20,
        }
        expected[tuple(zip(*ends, strict=True))] = cs.median_significance(s_, b_, tau=tau[option])
    assert {(cut.low, cut.high): cut.z for cut in scan.cuts} == pytest.approx(expected)
    best = scan.best
    assert (best.low, best.high) == max(expected, key=expected.get)
    true = cs.median_significance(best.signal, best.background, tau=best.tau, method="reference")
    assert scan.median["reference"] == true


@quiet
@pytest.mark.parametrize(
    ("background", "reason"),
    [
        (f"{YIELDS}:empty_tail", "no background"),
        (histogram([5, 2, 0.5, -0.25]), "negative background bins"),
        (f"{YIELDS}:negative_bin", "large MC error"),
        (histogram([5, 2, 1, 0.1]), "r* not valid"),
    ],
)
def test_cutscan_does_not_chase_the_end_of_the_sample(background, reason):
    signal = SIGNAL if isinstance(background, str) else histogram([0.25, 0.75, 1.5, 2.5])
    scan = cutscan(signal, background, tau=2, kind="lower")
    assert (scan.cuts[-1].excluded, scan.cuts[-1].z, scan.best.excluded) == (reason, None, None)
    assert reason in str(scan)


def test_cutscan_keeps_a_steep_tail_and_states_its_limits():
    assert cutscan(histogram([1, 9]), histogram([1e17, 1.25])).best.background == 1.25
    with pytest.warns(cs.ValidityWarning, match="Every cut was skipped"):
        assert cutscan(SIGNAL, f"{YIELDS}:all_empty").to_dict()["best"] is None
    with pytest.warns(cs.ValidityWarning, match="53% of the best cut's signal"):
        cutscan(SIGNAL, f"{YIELDS}:empty_tail")
    with pytest.warns(cs.ValidityWarning, match="no Sumw2"):
        assert cutscan(histogram([1, 3]), histogram([9.5, 1.5], [9.5, 1.5])).best.low == (1,)
    with pytest.raises(cs.InputError, match=r"limit .* --rebin 2"):
        cutscan(*[histogram(np.ones((100, 100)))] * 2)


@pytest.mark.parametrize("options", [{}, {"tau": 2}, {"rel_sigma_b": 0.02}])
def test_required_luminosity(options):
    for target, scale in luminosity(5, 14.5, **options).required.items():
        assert sensitivity(5, 14.5, scale=scale, **options).median["rstar"] == pytest.approx(target)


def test_luminosity_uses_the_reference_at_low_counts():
    result = luminosity(5, 0.001, scales=[0.1, 10])
    assert result.methods == ("reference", "rstar")
    # Three sigma needs one event, which is the median from a mean of ln 2 on.
    assert result.required[3.0] == pytest.approx(np.log(2) / 5.001)


@pytest.mark.parametrize("relative", [0.1, 1.5])
def test_a_systematic_puts_a_ceiling(relative):
    with pytest.warns(cs.ValidityWarning, match="5 sigma is unreachable"):
        result = luminosity(5, 14.5, rel_sigma_b=relative)
    true = cs.median_significance(5e3, 14.5e3, sigma_b=relative * 14.5e3, method="reference")
    assert result.z_limit == pytest.approx(true, abs=0.02)
    assert result.to_dict()["required"]["5"] is None
