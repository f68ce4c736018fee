import mpmath as mp
import numpy as np
import pytest
from helpers import reference
from scipy import special, stats

import countsig_hep as cs
from countsig_hep.counting._validity import median_invalid


def outcomes(size_n, size_m, tau):
    n, m = np.meshgrid(np.arange(size_n), np.arange(size_m), indexing="ij")
    b = (n + m) / (1 + tau)
    q = 2 * (special.kl_div(n, b) + special.kl_div(m, tau * b))
    return n, m, np.sign(n * tau - m) * np.sqrt(np.maximum(q, 0))


def brute_force_z(n, m, tau, r, tie=0.0):
    b = (n + m) / (1 + tau)
    counted = (r >= r[n, m] - 1e-9) - tie * (abs(r - r[n, m]) < 1e-9)
    on, off = (
        stats.poisson.pmf(np.arange(k), x) for k, x in zip(r.shape, (b, tau * b), strict=True)
    )
    return max(stats.norm.isf(min(on @ counted @ off, 1)), 0)


@pytest.mark.parametrize(
    ("n", "m", "tau"), [(7, 3, 2.5), (30, 2, 0.2), (2, 80, 150.0), (9, 4, 1.0)]
)
def test_observed_against_a_double_sum(n, m, tau):
    _, _, r = outcomes(200, 300, tau)
    z = cs.significance(n, m=m, tau=tau, method="reference")
    assert z == pytest.approx(brute_force_z(n, m, tau, r), abs=1e-9)
    mid = cs.counting.pvalue(n, m=m, tau=tau, method="reference", mid=True)
    assert stats.norm.isf(mid) == pytest.approx(brute_force_z(n, m, tau, r, tie=0.5), abs=1e-9)


@pytest.mark.parametrize(
    ("s", "b", "tau"),
    [(0.3, 0.001, 1000), (1, 0.01, 3), (25, 40, 1), (3, 0.2, 400), (40, 3, 0.05), (0.5, 30, 3)],
)
def test_median_against_a_p_value_for_every_outcome(s, b, tau):
    n, m, r = outcomes(int(2 * (s + b)) + 60, int(2 * tau * (b + min(s, 40 / tau))) + 80, tau)
    mass = stats.poisson.pmf(n, s + b) * stats.poisson.pmf(m, tau * b)
    likely = mass > 1e-9
    z = np.array(
        [brute_force_z(*point, tau, r) for point in zip(n[likely], m[likely], strict=True)]
    )
    order = np.argsort(z)
    expected = z[order][np.searchsorted(np.cumsum(mass[likely][order]), 0.5)]
    assert cs.median_significance(s, b, tau=tau, method="reference") == pytest.approx(
        expected, abs=1e-8
    )


@pytest.mark.parametrize(("n", "b"), [(10**4, 10), (10**8 + 60_000, 1e8), (3, 1e-200)])
def test_far_poisson_tails(n, b):
    with mp.workdps(40):
        log_p = (
            n * mp.log(b) - b - mp.loggamma(n + 1) + mp.log(mp.hyp1f1(1, n + 1, b, maxterms=1e6))
        )
    z = cs.significance(n, b, method="reference")
    assert special.log_ndtr(-z) == pytest.approx(float(log_p), rel=1e-10)


def test_no_ceiling():
    expected = special.logsumexp(stats.binom.logpmf(np.arange(3000, 3011), 3010, 1 / 3))
    z = cs.significance(3000, m=10, tau=2, method="binomial")
    assert special.log_ndtr(-z) == pytest.approx(expected, rel=1e-10)
    assert z < cs.significance(3000, m=10, tau=2, method="reference") < z + 0.1


@pytest.mark.parametrize(("s", "tau"), [(300, 1), (1e4, 0.01), (300, 1000)])
def test_large_counts_approach_rstar(s, tau):
    true = cs.median_significance(s, 1e4, tau=tau, method="reference")
    assert true == pytest.approx(cs.median_significance(s, 1e4, tau=tau), abs=0.02)


def test_refuses_past_its_size():
    with pytest.raises(cs.InputError, match=r"at most 1e\+08"):
        cs.median_significance(5, [1, 1e9], tau=1, method="reference")
    with pytest.raises(cs.InputError, match=r"at most 1e\+08"):
        cs.significance(7, m=2e12, tau=1e12, method="reference")


def test_rstar_does_not_warn_on_ordinary_rows():
    for row in reference("counting")["onoff_median"] + reference("counting")["known_median"]:
        tau = row.get("tau", np.inf)
        if row["b"] >= 0.5 and tau * row["b"] >= 1:
            assert cs.median_significance(row["s"], row["b"], tau=tau) == pytest.approx(
                row["rstar"]
            )


@pytest.mark.parametrize(
    "call",
    [
        lambda: cs.median_significance(0.1001, 0.4),
        lambda: cs.median_significance(5, 0.01, tau=1),
        lambda: cs.significance(5, m=0, tau=1),
        lambda: cs.significance(5, m=1e-8, tau=1),
        lambda: cs.significance(0, m=3, tau=1),
        lambda: cs.required_signal(2, 0.001),
    ],
)
def test_rstar_warns(call):
    with pytest.warns(cs.ValidityWarning):
        call()


def test_unwarned_medians_are_not_too_high():
    # r* overshoots most just before the median of n steps up.
    n, b, tau = np.meshgrid(
        [1.7, 2.67, 2.7, 3.67], [0.001, 0.02, 0.2, 0.5, 1.0], [0.8, 3, 35, 1000, np.inf]
    )
    valid = ~median_invalid(n - b, b, tau)
    s, b, tau = (n - b)[valid], b[valid], tau[valid]
    true = cs.median_significance(s, b, tau=tau, method="reference")
    assert s.size > 40
    assert np.max(cs.median_significance(s, b, tau=tau) - true) < 0.6
