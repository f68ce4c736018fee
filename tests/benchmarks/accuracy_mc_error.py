"""The corrected Z of the best cut and binning against the truth, for accuracy.py.

Each sample is simulated from known shapes, so the true Z of whatever it chooses is known too.
"""

import helpers
import numpy as np
from scipy import stats

import countsig_hep as cs

SIMULATED_SIGNAL, SIMULATED_BACKGROUND = 5000, 2000
# On [0, 1]: the signal's and the background's shape, and their numbers of events.
SHAPES = {
    "peak": (stats.norm(0.7, 0.06), stats.expon(0, 0.17), 12, 200),
    "narrow peak": (stats.norm(0.6, 0.02), stats.expon(0, 0.2), 8, 200),
    "tail": (stats.uniform(), stats.expon(0, 0.12), 20, 200),
    "classifier": (stats.beta(4, 1), stats.beta(1, 3), 15, 400),
    "broad peak": (stats.norm(0.5, 0.2), stats.uniform(), 30, 100),
}
SECOND_AXIS = stats.beta(2, 1.3), stats.beta(1.3, 2)
BINS = {1: (60,), 2: (12, 8)}


def true_yields(name, dimensions):
    *first_axis, s, b = SHAPES[name]
    for total, *shapes in zip((s, b), first_axis, SECOND_AXIS, strict=True):
        shares = np.ones(())
        for shape, size in zip(shapes, BINS[dimensions], strict=False):
            shares = np.multiply.outer(shares, np.diff(shape.cdf(np.linspace(0, 1, size + 1))))
        yield total * shares / shares.sum()


def simulated(truth, events, rng):
    weight = truth.sum() / events
    counts = rng.poisson(truth / weight)
    return helpers.histogram(weight * counts, weight**2 * counts)


def best_cut(histograms, s, b, seed, **options):
    best = cs.studies.cutscan(*histograms, seed=seed, **options).best
    inside = tuple(slice(int(i), int(j)) for i, j in zip(best.low, best.high, strict=True))
    return best, cs.median_significance(s[inside].sum(), b[inside].sum(), **options)


def best_binning(histograms, s, b, seed, **options):
    """The truth is first-order, and so is the Z to which the correction is applied."""
    best = cs.studies.binning(*histograms, bins=5, seed=seed, **options)
    starts = np.array(best.edges[:-1], dtype=int)
    merged = np.add.reduceat(s, starts), np.add.reduceat(b, starts)
    first_order = np.linalg.norm(cs.median_significance(*merged, method="q0", **options))
    return best, first_order + best.z - best.combined.r


def compare(search, name, dimensions, samples, **options):
    s, b = true_yields(name, dimensions)
    rng = np.random.default_rng([list(SHAPES).index(name), dimensions])
    rows = []
    for seed in range(samples):
        histograms = simulated(s, SIMULATED_SIGNAL, rng), simulated(b, SIMULATED_BACKGROUND, rng)
        best, true = search(histograms, s, b, seed, **options)
        rows.append((best.z, best.z_corrected, best.z_mc_error, true))
    z, corrected, error, true = np.array(rows).T
    bias = np.mean(corrected - true)
    ratio = corrected.std(ddof=1) / error.mean()
    verdict = "" if abs(bias) <= 0.06 and 0.8 <= ratio <= 1.25 else "  MISSED"
    print(
        f"  {name}, {dimensions}D, {options or 'known background'}: true Z {true.mean():.2f}; "
        f"z is off by {np.mean(z - true):+.3f}, z_corrected by {bias:+.3f} "
        f"+- {stats.sem(corrected - true):.3f}; its scatter {corrected.std(ddof=1):.3f} is "
        f"{ratio:.2f} times z_mc_error{verdict}",
        flush=True,
    )


def corrected_cut(samples=200):
    """Targets: z_corrected within 0.06 of the truth, and a scatter of 0.8 to 1.25 errors."""
    for options in ({}, {"tau": 2}):
        for dimensions in BINS:
            for name in SHAPES:
                compare(best_cut, name, dimensions, int(samples), **options)


def corrected_binning(samples=200):
    """The same for the best five bins."""
    for name in SHAPES:
        compare(best_binning, name, 1, int(samples), tau=2)


STUDIES = (corrected_cut, corrected_binning)
