"""Discovery on the published ATLAS likelihoods; tests/benchmarks/accuracy.py has the long runs."""

import numpy as np
import pytest
from helpers import atlas, atlas_spec, load, reference, sbottom_spec

import countsig_hep as cs
from countsig_hep.fit import fit_pair, true_means
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods.toys import _settings
from countsig_hep.methods.toys._proposal import Proposal
from countsig_hep.methods.toys._statistic import Statistic, Task

quiet = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


@quiet
@pytest.mark.parametrize("row", reference("published")["discovery"], ids=lambda r: r["workspace"])
def test_reference_points(row):
    result = cs.infer.discovery(*load(atlas_spec(**row)), method="toys")
    assert result.r == pytest.approx(row["r"], abs=0.001)
    error = np.hypot(result.z_error or 0.03, row["z_toys_error"])
    assert abs(result.z - row["z_toys"]) < 3 * error < 0.12


@quiet
@pytest.mark.parametrize(
    ("counts", "best_of_400"),
    [((12, 24), 2.579), ((15, 31), 3.041), ((18, 38), 3.184), ((21, 45), 3.360), ((24, 52), 3.466)],
)
def test_the_lowest_physical_minimum_of_staus(counts, best_of_400):
    """Ours may be the lower, so pyhf vouches for its likelihood and for its yields."""
    data, pdf = atlas("staus")
    data = [72, 27, *counts, 1184, *data[5:]]
    calculator = cs.infer.RStarCalculator(data, pdf, method="q0")
    calculator.teststatistic(0.0)
    fits = calculator.fitted_pars
    null, free = fits.fixed_poi_fit_to_data, fits.free_fit_to_data
    r = np.sqrt(2 * (pdf.logpdf(free, data) - pdf.logpdf(null, data)))[0]
    assert calculator.observed.r == pytest.approx(r, abs=1e-5)
    assert best_of_400 - 0.06 < r < best_of_400 + 0.001
    assert pdf.main_model.expected_data(null, return_by_sample=True).min() > -0.1


def test_a_lower_unphysical_minimum_is_named():
    data, pdf = atlas("staus")
    with pytest.warns(cs.ValidityWarning, match="'Z_Staus' has -4.. events.*clip_sample_data"):
        cs.infer.discovery([72, 27, 24, 52, 1184, *data[5:]], pdf, method="q0")


@quiet
@pytest.mark.parametrize(("postfit", "z"), [(False, 0.29), (True, 0.38)])
def test_a_negative_median_r_is_not_clipped(postfit, z):
    data, pdf = load(sbottom_spec("A", "patch.sbottom_1500_205_60.json"))
    result = cs.infer.asimov_median(pdf, data if postfit else None, target_error=0.01)
    assert result.z == pytest.approx(z, abs=3 * np.hypot(0.01, 0.015))


@quiet
def test_the_crosscheck_reports_on_the_tail():
    data, pdf = load(sbottom_spec("A", "patch.sbottom_1600_1595_60.json"))
    report = cs.infer.crosscheck(data, pdf, ntoys=3000)
    assert "asymptotics" in report.causes
    assert "in the tail it is off" in report.verdict
    assert [tail.r for tail in report.tail] == [2, 3]


def test_far_beyond_discovery_auto_gives_first_order():
    with pytest.warns(cs.ValidityWarning, match="The result is asymptotic"):
        result = cs.infer.discovery(*atlas("ttbar"))
    assert (result.method, result.z) == ("q0", result.r)


def test_the_budget_ends_a_run_and_says_so(monkeypatch):
    monkeypatch.setattr(_settings, "_MOST_BUDGET", 100)
    with pytest.warns(cs.ValidityWarning, match="default budget of 100 toys"):
        result = cs.infer.discovery(*atlas("region-3Lresonance"))
    assert 0.03 < result.z_error < 0.3


@pytest.mark.parametrize(("name", "toys"), [("regions/1Lbb-SR_HM_disc", 60), ("staus", 12)])
def test_toys_get_the_minima_that_the_data_would(name, toys):
    """The first needs its free fits started at the data's, and the second the full search."""
    data, pdf = atlas(name)
    model = Likelihood(pdf)
    pair = fit_pair(
        model, model.read_data([72, 27, 15, 31, 1184, *data[5:]] if name == "staus" else data)
    )
    means = true_means(model, pair.free.theta)
    y = Proposal(means, means, model.sigma).draw(np.random.default_rng(0), toys)
    task = Task(y, np.zeros(1), pair.tested.theta, np.zeros(toys, dtype=bool))
    r = Statistic(model, -np.inf, pair.free.theta)(task).r[0]
    missed = np.abs(r - [fit_pair(model, toy).r for toy in y.T]) > 0.1
    assert missed.mean() < 0.1


@quiet
@pytest.mark.parametrize("seed", [1, 5])
def test_toys_whose_quick_fit_misses_a_minimum_do_not_fill_the_tail(seed):
    row = next(x for x in reference("published")["discovery"] if x["workspace"] == "2L0J")
    result = cs.infer.discovery(*load(atlas_spec(**row)), method="toys", ntoys=1200, seed=seed)
    assert abs(result.z - row["z_toys"]) < 3 * np.hypot(result.z_error, row["z_toys_error"]) < 0.09


@quiet
def test_heavy_toys_that_are_badly_predicted_do_not_mislead():
    """16,000 toys that were all fitted give 2.992 +- 0.01."""
    data, pdf = atlas("region-3Lresonance")
    data = np.array(data, dtype=float)
    data[: pdf.config.nmaindata] += 9 * Likelihood(pdf).signal_bins
    runs = [cs.infer.discovery(data, pdf, method="toys", ntoys=500, seed=i) for i in range(8)]
    pulls = [(run.z - 2.992) / np.hypot(run.z_error, 0.01) for run in runs]
    assert np.sqrt(np.mean(np.square(pulls))) < 1.8
