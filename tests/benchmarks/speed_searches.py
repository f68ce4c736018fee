"""The redrawing of a cut scan, and the search for a binning, in CPU time, for speed.py."""

import time
from functools import partial

import helpers
import numpy as np
from timing import seconds

import countsig_hep as cs

cpu_seconds = partial(seconds, rounds=3, clock=time.process_time)


def peak_on_a_slope(*shape):
    x = np.mean(np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij"), axis=0)
    peak = np.exp(-((x - 0.7) ** 2) / 0.01) + 0.01
    slope = np.exp(-4 * x)
    yields = 60 * peak / peak.sum(), 7000 * slope / slope.sum()
    return [helpers.histogram(values, values / 10) for values in yields]


def redrawing():
    cases = [("window", shape) for shape in ((8,), (100,), (1000,), (30, 30), (3000,))]
    for kind, shape in (*cases, ("lower", (100,)), ("lower", (10_000,))):
        histograms = peak_on_a_slope(*shape)
        ratios = []
        for options in ({}, {"tau": 2}):
            scan = partial(cs.studies.cutscan, *histograms, kind=kind, **options)
            whole, plain = cpu_seconds(scan, partial(scan, redraws=0))
            ratios.append(f"{whole / plain:.1f} ({whole:.3g} s)")
        print(
            f"  {kind} cuts on {shape} bins, with a known background and with tau: "
            f"{' and '.join(ratios)} times the plain scan (target 40 at most)"
        )


def binning():
    histograms = peak_on_a_slope(1000)
    ours, scan = cpu_seconds(
        partial(cs.studies.binning, *histograms, bins=20, tau=2, redraws=0),
        partial(cs.studies.cutscan, *histograms, tau=2, redraws=0),
    )
    print(
        f"  1,000 bins into 20, with the fit: {ours:.3g} s, {ours / scan:.2f} times a cut scan "
        f"(target 3 at most)"
    )
