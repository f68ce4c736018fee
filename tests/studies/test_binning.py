import itertools

import hist
import numpy as np
import pytest
from helpers import histogram

import countsig_hep as cs
from countsig_hep.studies import binning, cutscan, sensitivity

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
S = np.array([1, 0, 2, 3, 9, 4, 8, 3, 2.0])
B = np.array([90, 70, 40, 12, 20, -0.4, 9, 0, 1.5])
SIGNAL, BACKGROUND = histogram(S, S / 100), histogram(B, np.abs(B) / 4)
SYSTEMATIC = [cs.Systematic("x", "background", 0.2)]


def brute_force(**options):
    """For each number of bins, the highest Z and its edges. The cut scan supplies the rules."""
    squares = {
        (cut.low[0], cut.high[0]): cs.median_significance(
            cut.signal, cut.background, tau=cut.tau, method="q0"
        )
        ** 2
        for cut in cutscan(SIGNAL, BACKGROUND, redraws=0, **options).cuts
        if not cut.excluded
    }
    best = {}
    for count in range(1, S.size + 1):
        for inner in itertools.combinations(range(1, S.size), count - 1):
            edges = (0, *inner, S.size)
            z = np.sqrt(sum(squares.get(pair, np.nan) for pair in itertools.pairwise(edges)))
            if z > best.get(count, (0,))[0]:
                best[count] = z, edges
    return best


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tau": 2, "max_mc_error": 0.12},
        {"mc_stat": True},
        {"control": histogram(np.arange(60.0, 15, -5))},
        {"systematics": SYSTEMATIC},
    ],
)
def test_against_brute_force(options):
    best = brute_force(**options)
    three = binning(SIGNAL, BACKGROUND, bins=3, redraws=0, **options)
    assert three.edges == best[3][1]
    assert three.z_by_bins == pytest.approx({k: best[k][0] for k in (1, 2, 3)})

    free = binning(SIGNAL, BACKGROUND, redraws=0, **options)
    assert free.z_by_bins == pytest.approx({k: z for k, (z, _) in best.items()})
    highest, _ = max(best.values())
    assert free.edges == next(edges for z, edges in best.values() if z >= 0.99 * highest)


def test_more_bins_than_a_block_of_the_table():
    """With few levels of s / b, the best edges are where the level changes."""
    s = np.repeat([1.0, 5, 2, 8], [70, 3, 60, 17])
    assert binning(s, np.full(150, 100.0), bins=4).edges == (0, 70, 73, 133, 150)


@pytest.mark.parametrize("options", [{"tau": 2}, {"sigma_b": 9}, {"systematics": SYSTEMATIC}])
def test_z_is_that_of_the_fit_and_edges_repeat_it(options):
    result = binning(SIGNAL, BACKGROUND, bins=3, redraws=0, **options)
    workspace = result.workspace()
    assert result.z == pytest.approx(cs.infer.asimov_median(workspace.model()).z)
    again = sensitivity(SIGNAL, BACKGROUND, edges=result.edges, **options)
    assert (again.z, again.workspace()) == (result.z, workspace)
    if "systematics" not in options:
        assert result.combined.r == pytest.approx(result.z_by_bins[3])


def test_the_correction_against_a_plain_bootstrap():
    s = np.linspace(1, 4, 12)
    counts = np.random.default_rng(2).poisson(np.geomspace(150, 4, 12))

    def z_by_inner_edge(counts):
        below = np.cumsum(counts)[:-1]
        events = np.array([below, counts.sum() - below])
        signal = np.array([np.cumsum(s)[:-1], s.sum() - np.cumsum(s)[:-1]])
        z = cs.median_significance(signal, np.maximum(events, 1) / 2, method="q0")
        return np.linalg.norm(z, axis=0), (events * 0.3**2 > 1).all(axis=0)

    original, _ = z_by_inner_edge(counts)
    found = []
    for redrawn in np.random.default_rng(0).poisson(counts, (1500, 12)):
        z, allowed = z_by_inner_edge(redrawn)
        best = np.argmax(z * allowed)
        found.append((z[best], z[best] - original[best]))
    z, optimism = np.transpose(found)
    result = binning(s, histogram(counts / 2, counts / 4), bins=2, redraws=200)
    assert result.z - result.z_corrected == pytest.approx(optimism.mean(), abs=0.03)
    assert result.z_mc_error == pytest.approx(z.std(), rel=0.15)


@pytest.mark.parametrize(("s", "b"), [([3], [5]), ([1, 9], [400, 9]), ([30, 9, 3], [900, 80, 9])])
def test_an_obvious_binning_has_the_error_of_its_fit(s, b):
    histograms = histogram(s, np.divide(s, 100)), histogram(b, np.divide(b, 100))
    result = binning(*histograms, redraws=200)
    given = sensitivity(*histograms, edges=result.edges)
    assert result.z_mc_error == pytest.approx(given.z_mc_error, rel=0.15)
    assert result.z_corrected == pytest.approx(result.z, abs=0.02)


def test_too_many_bins_and_an_unknown_mc_error_are_pointed_out():
    result = binning(SIGNAL, BACKGROUND, bins=50, redraws=3)
    assert "fewer_bins" in result.warning_codes
    assert len(result.bins) == max(brute_force())
    result = binning(S, B, bins=2)
    assert (result.z_mc_error, result.z_corrected) == (None, None)
    assert "no_sumw2" in result.warning_codes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 0}, "bins must be a whole number"),
        ({"background": 5}, "background is a number"),
        ({"max_mc_error": 0.01}, "no binning passes .* 'large MC error'"),
        ({"signal": np.ones((2, 2)), "background": np.ones((2, 2))}, "one axis; these have 2"),
        ({"signal": np.ones(5000), "background": np.ones(5000)}, "--rebin 2"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(cs.InputError, match=message):
        binning(**{"signal": SIGNAL, "background": BACKGROUND, **options})


def test_edges_pick_and_merge_bins():
    result = sensitivity(SIGNAL, BACKGROUND, edges=[2, 4, np.inf], test="exclusion")
    assert [each["background"] for each in result.bins] == pytest.approx([52, 30.1])
    assert result.signal == 31 and result.combined_limit is not None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": [0, 2.5, 9]}, "2.5 is none, and the nearest are 2 and 3"),
        ({"edges": [0, 10]}, "10 is none"),
        ({"edges": [0, 1, 9], "rebin": 3}, "1 is none, and the nearest are 0 and 3"),
        ({"edges": [0, 4, 2]}, "rising"),
        ({"edges": [0, np.nan]}, "rising"),
        ({"edges": 3}, "two or more"),
        ({"edges": [0, 9, np.inf]}, "twice"),
        ({"edges": [0, 9], "background": 5}, "background is a number"),
        ({"edges": [0, 9], "signal": 1, "background": 5}, "no yield has bins"),
    ],
)
def test_bad_edges(options, message):
    with pytest.raises(cs.InputError, match=message):
        sensitivity(**{"signal": SIGNAL, "background": BACKGROUND, **options})


def test_printed_edges_can_be_given_back():
    signal, background = (hist.Hist.new.Reg(9, 3096.9, 3096.91).Weight() for _ in range(2))
    signal[...], background[...] = SIGNAL.view(), BACKGROUND.view()
    result = binning(signal, background, bins=3, redraws=0)
    printed = str(result).split()[2].split(",")
    assert sensitivity(signal, background, edges=list(map(float, printed))).z == result.z
