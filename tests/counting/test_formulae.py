import warnings

import hist
import mpmath as mp
import numpy as np
import pytest
from helpers import reference
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import countsig_hep as cs

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
TABLES = reference("counting")
ARGUMENTS = ("n", "m", "s", "b", "tau")


def decades(low, high):
    return st.floats(low, high).map(lambda x: 10**x)


@pytest.mark.parametrize("table", TABLES)
def test_reference_tables(table):
    columns = {key: np.array([row[key] for row in TABLES[table]]) for key in TABLES[table][0]}
    arguments = {key: columns.pop(key) for key in ARGUMENTS if key in columns}
    function = cs.median_significance if "s" in arguments else cs.significance
    for method, expected in columns.items():
        assert function(**arguments, method=method) == pytest.approx(expected, rel=0, abs=1e-9)
        first = function(**{key: value[0] for key, value in arguments.items()}, method=method)
        assert type(first) is float
        assert first == pytest.approx(expected[0], abs=1e-9)


def paper_onoff(n, m, tau, s):
    """The paper's equations as printed, at 60 digits."""
    with mp.workdps(60):
        n, m, tau, s = map(mp.mpf, (n, m, tau, s))
        rest = n + m - (1 + tau) * s
        b = (rest + mp.sqrt(rest**2 + 4 * (1 + tau) * s * m)) / (2 * (1 + tau))
        half_q = n * mp.log(n / (s + b)) + m * mp.log(m / (tau * b)) - n - m + s + b + tau * b
        r = mp.sign(n - m / tau - s) * mp.sqrt(2 * half_q)
        u = mp.sqrt(n * m / (n / (s + b) ** 2 + m / b**2))
        u *= mp.log(n / (s + b)) / b - mp.log(m / (tau * b)) / (s + b)
        return [float(x) for x in (b, r, u, r + mp.log(abs(u / r)) / r)]


@given(decades(-2, 6), decades(-2, 6), decades(-2, 4), decades(-8, 1), st.sampled_from([-1, 1]))
def test_any_tested_signal_matches_high_precision(n, m, tau, sigmas, side):
    s = n - m / tau + side * sigmas * np.sqrt(n + m / tau**2)
    b, *expected = paper_onoff(n, m, tau, s)
    assert cs.counting.statistics(n, m=m, tau=tau, s=s)[:3] == pytest.approx(
        expected, rel=1e-8, abs=1e-9
    )
    assert cs.counting.estimates(n, m=m, tau=tau, s=s).b_profiled == pytest.approx(b, rel=1e-9)


@given(decades(-1, 4), decades(-6, 4), decades(-3, 2))
def test_known_background_statistics(n, b, s):
    result = cs.counting.statistics(n, b, s=s, continuity=False)
    _, *expected = paper_onoff(n, mp.mpf(b) * 2**80, 2**80, s)
    assert result[:3] == pytest.approx(expected, rel=1e-8, abs=1e-9)
    assert result.u == pytest.approx(np.sqrt(n) * np.log(n / (s + b)), abs=1e-9)


def test_boundaries_use_r():
    assert cs.counting.statistics(0, 2.0, s=1.0)[:3] == pytest.approx([-(6**0.5), 0, -(6**0.5)])
    r = np.sqrt(10 * np.log(2))
    assert cs.counting.statistics(5, m=0, tau=1) == pytest.approx([r, 0, r, r**2, r**2])
    r = -np.sqrt(2 * (5 * np.log(5 / 8) + 3))
    assert cs.counting.statistics(5, m=0, tau=1, s=8)[:3] == pytest.approx([r, 0, r])
    assert cs.counting.statistics(0, m=3, tau=1).r == pytest.approx(-np.sqrt(6 * np.log(2)))


def test_sigma_b_form():
    s, b, var = 5.0, 3.0, 0.49
    q = (s + b) * np.log((s + b) * (b + var) / (b**2 + (s + b) * var))
    q -= b**2 / var * np.log(1 + var * s / (b * (b + var)))
    assert cs.median_significance(s, b, sigma_b=0.7, method="q0") == pytest.approx(np.sqrt(2 * q))
    assert cs.significance(8, b, sigma_b=0.7, method="q0") == pytest.approx(np.sqrt(2 * q))


@pytest.mark.parametrize("method", ["rstar", "q0", "reference", "naive"])
def test_known_and_uncertain_backgrounds_mix_in_one_array(method):
    expected = [cs.median_significance(5, 2, tau=tau, method=method) for tau in (None, 2)]
    assert cs.median_significance(5, 2, tau=[np.inf, 2], method=method).tolist() == expected
    assert cs.median_significance(5, 2, sigma_b=[0, 1], method=method).tolist() == expected


def test_pvalues():
    mid = stats.poisson.sf(6, 2.0) + stats.poisson.pmf(6, 2.0) / 2
    assert cs.counting.pvalue(6, 2.0, method="reference", mid=True) == pytest.approx(mid)
    assert cs.counting.pvalue(6, 2.0, mid=True) == pytest.approx(mid, rel=0.2)
    assert cs.counting.pvalue(1, 4.0, method="reference") == pytest.approx(1 - np.exp(-4))
    assert cs.counting.pvalue(1, 4.0, method="q0") == 0.5
    mid = stats.binom.sf(6, 8, 0.25) + stats.binom.pmf(6, 8, 0.25) / 2
    assert cs.counting.pvalue(6, m=2, tau=3, method="binomial", mid=True) == pytest.approx(mid)


@pytest.mark.parametrize("method", ["rstar", "q0", "binomial", "naive"])
def test_required_signal_inverts_the_median(method):
    z, b = np.array([[3.0], [5.0], [50.0]]), np.logspace(-2, 6, 9)
    s = cs.required_signal(z, b, tau=2.0, method=method)
    found = cs.median_significance(s, b, tau=2.0, method=method)
    assert found == pytest.approx(np.broadcast_to(z, s.shape), abs=1e-9)


def test_required_signal_finds_the_step_of_the_true_median():
    s = cs.required_signal(3.0, 2.0, method="reference")
    below, at = cs.median_significance([s * (1 - 1e-9), s], 2.0, method="reference")
    assert below < 3.0 <= at
    assert cs.required_signal(0.0, 2.0, method="q0") == 0


def test_histograms_stand_for_their_bins():
    s, b = (hist.Hist.new.Reg(2, 0, 1).Weight().fill([0.2, 0.7], weight=w) for w in ([2, 5], 3))
    assert cs.median_significance(s, b).tolist() == cs.median_significance([2, 5], 3).tolist()
    with pytest.raises(cs.InputError, match="binnings differ"):
        cs.median_significance(s, hist.Hist.new.Reg(2, 0, 2).Double().fill([0.5, 1.5]))
    with pytest.raises(cs.InputError, match="profile"):
        cs.median_significance(hist.Hist.new.Reg(2, 0, 1).Mean(), 1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": -1, "b": 1}, r"n must be .* -1"),
        ({"n": [1, np.nan], "b": 1}, r"n must be .* nan at index 1"),
        ({"n": 1, "b": np.inf}, r"b must be .* inf"),
        ({"n": 1, "b": 0}, r"b must be .*positive; got 0"),
        ({"n": "many", "b": 1}, r"n must be .* 'many'"),
        ({"n": 1, "m": 1, "tau": 0}, r"tau must be .* 0"),
        ({"n": 1, "b": 1, "tau": np.nan}, r"tau must be .* nan"),
        ({"n": 1, "b": 1, "sigma_b": -2}, r"sigma_b must be .* -2"),
        ({"n": 1, "b": 1, "tau": 2, "sigma_b": 3}, r"tau=2 and sigma_b=3"),
        ({"n": 1, "b": 1, "m": 2}, "b or m, not both"),
        ({"n": 1, "m": 2}, "m needs tau"),
        ({"n": 1}, "background is missing"),
        ({"n": [1, 2], "b": [1, 2, 3]}, "do not broadcast"),
        ({"n": 1, "b": 1, "method": "binomial"}, "needs a control"),
        ({"n": 1, "b": 1, "method": "best"}, "method must be .* 'best'"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(cs.InputError, match=message):
        cs.significance(**arguments)


def test_one_warning_per_call_at_the_callers_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        z = cs.median_significance(np.full(50, 0.001), 0.001, tau=100)
    assert z[0] == pytest.approx(3.85, abs=0.005)
    assert [(w.category, w.filename) for w in caught] == [(cs.ValidityWarning, __file__)]
