"""The one Z to quote, its MC error and its correction, against simulations of their own."""

import json

import numpy as np
import pytest
from helpers import DATA, histogram

import countsig_hep as cs
from countsig_hep.studies import _mc_error, cutscan, sensitivity
from countsig_hep.studies._samples.bin_yields import BinYields

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def weighted(values, weight):
    return histogram(values, weight * np.abs(values))


def test_z_is_rstar_where_valid_and_otherwise_the_sum():
    many = sensitivity(5, 14.5, tau=2)
    assert (many.z, many.method) == (pytest.approx(1.011572, abs=1e-6), "rstar")
    assert "median Z to quote  1.01 (MC error not known)" in str(many)
    few = sensitivity(1.5, 0.01)
    # The median count is 1.
    assert (few.z, few.method) == (pytest.approx(2.32822, abs=1e-5), "reference")
    limit = sensitivity(4, 0, test="exclusion")
    assert (limit.z, limit.method, limit.z_mc_error) == (None, None, None)
    assert "to quote" not in str(sensitivity(4, 3, test="exclusion"))


@pytest.mark.parametrize(
    "background",
    [9.5, np.array([6.0, 3.5]), histogram([6, 3.5], [6, 3.5]), histogram([6, 3.5], [0, 0])],
    ids=["number", "array", "no Sumw2", "zero Sumw2"],
)
def test_an_unknown_mc_error_is_none(background):
    signal = weighted([1, 4], 0.1)
    assert sensitivity(signal, background).z_mc_error is None
    if not isinstance(background, float):
        scan = cutscan(signal, background)
        assert (scan.best.z_mc_error, scan.best.z_corrected) == (None, None)
        assert "not corrected" in str(scan)


def test_a_signal_without_sumw2_is_pointed_out_unless_it_is_plain_numbers():
    background = weighted([6, 6], 0.1)
    plain = sensitivity(np.array([2.5, 2.5]), background)
    lacking = sensitivity(histogram([2.5, 2.5], [2.5, 2.5]), background)
    assert (plain.warning_codes, lacking.warning_codes) == ((), ("no_sumw2",))
    assert plain.z_mc_error == lacking.z_mc_error == sensitivity(5, background).z_mc_error > 0


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({}, lambda b: 0 * b),
        ({"tau": 2}, lambda b: b / 2),
        ({"control": 30}, lambda b: b**2 / 30),
        ({"mc_stat": True}, lambda b: 0.4 * b),
        ({"systematics": [cs.Systematic("x", "background", 0.3)]}, lambda b: (0.3 * b) ** 2),
    ],
)
def test_the_error_is_the_scatter_of_other_simulations(options, variance):
    rng = np.random.default_rng(1)
    s = 0.05 * rng.poisson(12 / 0.05, 20_000)
    b = 0.4 * rng.poisson(20 / 0.4, 20_000)
    expected = cs.median_significance(s, b, sigma_b=np.sqrt(variance(b))).std()
    result = sensitivity(weighted([4, 8], 0.05), weighted([15, 5], 0.4), **options)
    assert result.z_mc_error == pytest.approx(expected, rel=0.08)


def test_the_error_of_a_summed_median():
    b = 0.001 * np.random.default_rng(1).poisson(50, 5000)
    expected = cs.median_significance(2, b, method="reference").std()
    result = sensitivity(2, weighted([0.05], 0.001))
    assert (result.method, result.z_mc_error) == ("reference", pytest.approx(expected, rel=0.2))


def test_the_error_of_a_fit_with_a_correlated_systematic():
    s, b = np.array([10.0, 20, 25]), np.array([400.0, 100, 30])
    options = {"per_bin": True, "systematics": [cs.Systematic("x", "background", 0.2)]}
    result = sensitivity(s, weighted(b, 0.5), **options)
    assert (result.z, result.method) == (result.combined.z, result.combined.method)

    # Linear propagation through the fit itself.
    steps = np.diag(np.sqrt(0.5 * b)) / 2
    changes = [
        sensitivity(s, b + x, **options).z - sensitivity(s, b - x, **options).z for x in steps
    ]
    assert result.z_mc_error == pytest.approx(np.linalg.norm(changes), rel=0.1)


def test_redrawn_bins_keep_their_mean_and_variance():
    values = np.array([5.0, -2.0, 0.0, 0.1, 0.0, 3.0, 1e17])
    variances = np.array([1.0, 0.5, 2.0, 1.0, 0.0, 0.0, 1e-6])
    yields = BinYields(values, values, variances, variances, None, np.zeros((0, 2, 7)))
    drawn = yields.redrawn(np.random.default_rng(0), 40_000)
    assert drawn.background.mean(axis=0) == pytest.approx(values, abs=0.03, rel=1e-9)
    assert (drawn.background - values).var(axis=0) == pytest.approx(variances, abs=1e-5, rel=0.05)
    assert drawn.variance.mean(axis=0) == pytest.approx(variances, abs=1e-5, rel=0.05)


def test_a_background_of_two_simulated_events_is_pointed_out():
    assert "few_simulated_events" in sensitivity(5, weighted([3], 1.5)).warning_codes


def falling_sample():
    """A flat signal over 400 simulated events, whose number falls steeply."""
    slope = np.exp(-np.arange(20) / 4)
    counts = np.random.default_rng(5).poisson(400 * slope / slope.sum())
    return np.full(20, 1.5), counts


def test_the_correction_is_that_of_a_plain_bootstrap():
    s, counts = falling_sample()
    first, end = np.triu_indices(21, 1)

    def z_of_windows(counts):
        below = np.append(0, np.cumsum(counts))
        events = below[end] - below[first]
        return cs.median_significance(1.5 * (end - first), np.maximum(events, 1) / 4), events

    original, _ = z_of_windows(counts)
    found = []
    for redrawn in np.random.default_rng(0).poisson(counts, (1500, 20)):
        z, events = z_of_windows(redrawn)
        best = np.argmax(z * (events * 0.3**2 > 1))
        found.append((z[best], z[best] - original[best]))
    z, optimism = np.transpose(found)

    scan = cutscan(s, weighted(counts / 4, 0.25), redraws=300)
    assert optimism.mean() > 0.1 and "optimistic_choice" in scan.warning_codes
    assert scan.best.z - scan.best.z_corrected == pytest.approx(optimism.mean(), abs=0.04)
    assert scan.best.z_mc_error == pytest.approx(z.std(), rel=0.15)
    assert f"median Z to quote       {scan.best.z_corrected:.2f} +- " in str(scan)


def test_the_seed_repeats_a_scan():
    s, counts = falling_sample()

    def scan(**options):
        return cutscan(s, weighted(counts / 4, 0.25), **{"redraws": 5, **options})

    fresh = scan(seed=None)
    assert scan(seed=fresh.seed).to_dict() == fresh.to_dict()
    assert scan().best.z_corrected == scan(seed=0).best.z_corrected != fresh.best.z_corrected
    assert scan(redraws=0).best.z_corrected is None
    assert fresh.best.to_dict().items() < fresh.to_dict()["best"].items()
    assert "corrected" in str(fresh.best) and "skipped for" in str(fresh.cuts[-1])
    assert fresh.best in list(fresh.cuts)
    streamed = json.loads("".join(cs.studies.json_pieces(fresh)))
    assert streamed == fresh.to_dict() and streamed["best"]["z_mc_error"] > 0
    with pytest.raises(cs.InputError, match="at least 2"):
        scan(redraws=1)


def test_redrawn_samples_without_an_allowed_cut_are_pointed_out():
    # Twelve events just pass the rule on the MC error, so that many redrawn samples do not.
    scan = cutscan(np.array([3.0, 3]), weighted([3, 3], 0.5))
    assert "few_simulated_events" in scan.warning_codes
    assert scan.best.z_mc_error > 0


def test_a_large_scan_is_redrawn_on_merged_bins(monkeypatch):
    s, counts = falling_sample()
    whole = cutscan(s, weighted(counts / 4, 0.25), redraws=100)
    monkeypatch.setattr(_mc_error, "_MOST_REDRAWN_CUTS", 100)
    merged = cutscan(s, weighted(counts / 4, 0.25), redraws=100)
    assert set(merged.warning_codes) - set(whole.warning_codes) == {"redrawn_on_merged_bins"}
    assert merged.best == whole.best
    assert merged.best.z_corrected == pytest.approx(whole.best.z_corrected, abs=0.15)


@pytest.mark.parametrize("shape", [(6,), (3, 2)])
@pytest.mark.parametrize(
    "options", [{}, {"control": 900}, {"systematics": [cs.Systematic("x", "background", 0.1)]}]
)
def test_a_large_gain_from_the_bins_is_announced(shape, options):
    s = weighted(np.reshape([0.5, 0.5, 1, 1, 3, 12], shape), 0.01)
    b = np.reshape([300.0, 100, 30, 15, 10, 8], shape)
    (note,) = sensitivity(s, weighted(b, 0.1), **options).warnings
    if "control" in options:
        options = {"tau": 900 / b.sum()}
    fit = sensitivity(s, weighted(b, 0.1), per_bin=True, **options)
    assert (note.code, fit.warnings) == ("bins_would_gain", ())
    assert float(note.split("about ")[1][:3]) == pytest.approx(fit.z, abs=0.15)


def test_the_gain_of_a_resonance_with_systematics():
    folder = f"{DATA}/faults/yields/one_folder.root:SR"
    yields = f"{folder}/Zprime", [f"{folder}/ttbar", f"{folder}/wjets"]
    systematics = [
        cs.Systematic("JES", "*", folder + "/{sample}_JES_{side}"),
        cs.Systematic("cross_section", "ttbar", 0.1),
    ]
    summed = sensitivity(*yields, systematics=systematics, mc_stat=True)
    binned = sensitivity(*yields, systematics=systematics, mc_stat=True, per_bin=True)
    (note,) = (note for note in summed.warnings if note.code == "bins_would_gain")
    assert summed.z < 1 and binned.z > 3
    assert float(note.split("about ")[1][:3]) == pytest.approx(binned.z, rel=0.05)
    assert "bins_would_gain" not in binned.warning_codes


def test_no_gain_is_promised_that_is_not_there():
    flat = np.full(16, 50.0)
    assert sensitivity(flat / 5, flat, rel_sigma_b=0.2).warnings == ()
    run_out = weighted([100, 100, 0.1, 0], 0.1)
    assert sensitivity(np.array([9.0, 9, 3, 3]), run_out).warnings == ()
