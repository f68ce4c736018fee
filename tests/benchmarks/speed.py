"""The ratios of docs/performance.md, each against a peer in the same run.

Usage: speed.py [BENCHMARK ...]. Every library gets one thread. "published:4top:2L0J" picks cases.
"""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ[variable] = "1"

import json
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import count_significance
import hist
import jsonpatch
import nextstat
import numpy as np
import pyhf
import uproot

sys.path.insert(0, str(Path(__file__).parent.parent))

import helpers
from speed_datacards import datacards, floors
from speed_fit import shown_fit
from speed_histfactory import histfactory
from speed_impacts import impacts
from speed_inference import global_z, intervals, regions
from speed_scaling import fragile, large_limits, scaling, small_models
from speed_searches import binning, redrawing
from timing import once, report, seconds

import countsig_hep as cs
from countsig_hep.fit._local import FREE, local_fit, polish
from countsig_hep.fit._precise import precise_fit
from countsig_hep.likelihood import Likelihood

warnings.simplefilter("ignore")


def sbottom(region):
    """The region's reference point with the middling significance."""
    spec = helpers.sbottom_spec(
        **[p for p in helpers.reference("sbottom") if p["region"] == region][3]
    )
    return spec, *helpers.load(spec)


def counting():
    b = np.random.default_rng(0).uniform(0.5, 100, 10**6)
    ours, peer = seconds(
        lambda: cs.median_significance(5.0, b, tau=2.0),
        lambda: [count_significance.asimov_Zs_onoff(5.0, x, 2.0) for x in b[:2000].tolist()],
    )
    report("r* median, per point", ours / b.size, peer / 2000, "target 500")
    for s, b, tau in ((2.0, 10.0, 2.0), (5.0, 1.0, 1.0), (5.0, 14.5, 2.0)):
        (ours,) = seconds(
            lambda s=s, b=b, tau=tau: cs.median_significance(s, b, tau=tau, method="reference")
        )
        start = time.perf_counter()
        count_significance.expected_significance_onoff(
            s, b, tau, n_outer=2000, sigrel=0.02, max_toys=10**7
        )
        report(
            f"true median at s={s:g}, b={b:g}, tau={tau:g}",
            ours,
            time.perf_counter() - start,
            "target 100",
        )


def hypotest():
    for region in "ABC":
        _hypotest(region)


def _hypotest(region):
    spec, data, pdf = sbottom(region)

    def ours():
        cs.infer.hypotest(0.0, data, pdf, calctype="rstar", return_expected=True, test_stat="q0")

    def theirs(model):
        return lambda: pyhf.infer.hypotest(0.0, data, model, test_stat="q0", return_expected=True)

    mine, default = seconds(ours, theirs(pdf), rounds=12)
    report(f"region {region}, pyhf's defaults", mine, default, "target 30")
    # Nothing that is kept between calls can help with a model that is new.
    fresh = [helpers.load(spec)[1] for _ in range(12)]
    test = partial(
        cs.infer.hypotest, 0.0, data, calctype="rstar", return_expected=True, test_stat="q0"
    )
    first = min(once(partial(test, model)) for model in fresh)
    report(f"region {region}, a new model each time", first, default, "target 35")
    pyhf.set_backend("jax")
    (warm,) = seconds(theirs(helpers.load(spec)[1]))
    pyhf.set_backend("numpy")
    report(f"region {region}, pyhf on warm jax", mine, warm, "target 2")


def fit():
    for region in "ABC":
        _fit(region)


def _fit(region):
    spec, data, pdf = sbottom(region)
    model, other = Likelihood(pdf), nextstat.HistFactoryModel.from_workspace(json.dumps(spec))
    y, free, start = model.read_data(data), np.array([FREE]), model.pars.init[:, None]
    one, several, peer = seconds(
        lambda: polish(model, y[:, None], local_fit(model, y[:, None], start, free), free),
        lambda: precise_fit(model, y, free),
        lambda: nextstat.fit(other),
    )
    report(f"region {region}, one start", one, peer, "target 3")
    report(f"region {region}, nine starts", several, peer, "no target")


def bins():
    found = []
    for count in (100, 1000, 5000):
        data, pdf = helpers.staterror_model(count)

        def run(data=data, pdf=pdf):
            cs.infer.hypotest(
                0.0, data, pdf, calctype="rstar", return_expected=True, test_stat="q0"
            )

        (spent,) = seconds(run, rounds=3)
        tracemalloc.start()
        run()
        found.append((spent, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
        print(f"  {count} bins: {spent:.3g} s, {found[-1][1]:.3g} MB at the peak")
    growth = np.divide(found[2], found[1])
    print(f"  from 1,000 to 5,000: {growth[0]:.1f} in time, {growth[1]:.1f} in memory (target 5)")


def toys():
    """Per toy. Both peers draw their number of toys twice, once for each hypothesis."""
    mixed = helpers.small_spec("mixed_modifiers")
    _toys("mixed_modifiers", mixed, *helpers.load(mixed), 3000, "target 2")
    spec, data, pdf = sbottom("A")
    ours = _toys("region A", spec, data, pdf, 20, "target 30")
    calculator = pyhf.infer.calculators.ToyCalculator(
        data, pdf, test_stat="q0", ntoys=10, track_progress=False
    )
    (peer,) = seconds(lambda: calculator.distributions(0.0), rounds=1)
    report("region A, pyhf", ours, peer / 20, "target 500")
    ours, peer = seconds(
        lambda: cs.infer.discovery(data, pdf, progress=False),
        lambda: pyhf.infer.hypotest(0.0, data, pdf, test_stat="q0"),
    )
    report("region A, discovery(method='auto') against pyhf's asymptotics", ours, peer, "aim 1")


def _toys(name, spec, data, pdf, count, target):
    other = nextstat.HistFactoryModel.from_workspace(json.dumps(spec))
    ours, peer = seconds(
        lambda: cs.infer.toy_significance(data, pdf, ntoys=10_000, progress=False),
        lambda: nextstat.hypotest_toys(1.0, other, n_toys=count),
        rounds=3,
    )
    report(f"{name}, nextstat", ours / 10_000, peer / (2 * count), target)
    return ours / 10_000


def cutscan():
    x = np.linspace(0, 1, 1000)
    peak, background = (hist.Hist.new.Reg(1000, 0, 1).Weight() for _ in range(2))
    for h, values in (
        (peak, np.exp(-((x - 0.7) ** 2) / 0.002)),
        (background, 30 * np.exp(-4 * x)),
    ):
        h[...] = np.c_[values, values / 100]
    scan = partial(cs.studies.cutscan, peak, background, tau=2, redraws=0)
    cuts = scan().cuts
    ours, peer = seconds(
        scan,
        lambda: cs.median_significance(cuts.signal, cuts.background, tau=2),
    )
    print(
        f"  {len(cuts)} windows: {ours:.3g} s, {ours / peer:.2f} times one call (target 3 at most)"
    )
    b = background.values()
    systematics = [
        cs.Systematic(f"s{i}", "background", (b * (1 + x / (5 + i)), b * 0.97)) for i in range(10)
    ]
    varied, plain = seconds(partial(scan, systematics=systematics), scan)
    print(
        f"  with ten systematics: {varied:.3g} s, {varied / plain:.2f} times as long "
        f"(target 3 at most)"
    )


def grid():
    for region in "ABC":
        _grid(region)


def _grid(region):
    files = helpers.sbottom_files()
    background = json.loads(files[f"Region{region}/BkgOnly.json"])
    patches = {
        name: json.loads(files[name]) for name in files if name.startswith(f"Region{region}/patch")
    }
    some = list(patches.values())[::20]

    def loop():
        for patch in some:
            workspace = pyhf.Workspace(jsonpatch.apply_patch(background, patch))
            model = workspace.model()
            pyhf.infer.hypotest(
                0.0, workspace.data(model), model, test_stat="q0", return_expected=True
            )

    ours, peer = seconds(
        lambda: cs.studies.grid(background, patches, method="rstar", progress=False), loop, rounds=2
    )
    report(f"region {region}, per point", ours / len(patches), peer / len(some), "target 15")


def published(*names):
    """The default observed and expected p-value, over seeds, against pyhf's asymptotics."""
    ratios = []
    for row in helpers.reference("published")["discovery"]:
        if names and row["workspace"] not in names:
            continue
        data, pdf = helpers.load(helpers.atlas_spec(**row))
        test = {"poi_test": 0.0, "data": data, "pdf": pdf, "return_expected": True}
        test["test_stat"] = "q0"
        ours = np.mean([once(partial(cs.infer.hypotest, **test, seed=seed)) for seed in range(3)])
        peer = once(partial(pyhf.infer.hypotest, **test), at_most=120)
        report(row["workspace"], ours, peer, "target 6")
        ratios.append(peer / ours)
    print(f"  geometric mean: {np.exp(np.mean(np.log(ratios))):.3g} times faster (target 25)")


def limits():
    """The observed limit with its five expected ones."""
    samesign, four_leptons, large = map(
        helpers.atlas_spec, ("region-samesign", "region-4L", "1Lbb-750-250")
    )
    for name, spec in (("sbottom A", sbottom("A")[0]), ("1Lbb-750-250", large)):
        ours = partial(cs.infer.upper_limit, *helpers.load(spec), method="asymptotic")
        other = nextstat.HistFactoryModel.from_workspace(json.dumps(spec))
        peer = once(partial(nextstat.upper_limit, other, method="root"))
        report(f"{name}, asymptotic against nextstat", *seconds(ours, rounds=3), peer, "target 10")
    for name, spec in (
        ("region-samesign", samesign),
        ("region-4L", four_leptons),
        ("sbottom A", sbottom("A")[0]),
    ):
        data, pdf = helpers.load(spec)
        peer = once(partial(pyhf.infer.intervals.upper_limits.upper_limit, data, pdf))
        ours = partial(cs.infer.upper_limit, data, pdf)
        report(
            f"{name}, asymptotic",
            *seconds(partial(ours, method="asymptotic")),
            peer,
            "target 100 on samesign",
        )
        toys = np.mean([once(partial(ours, method="toys", seed=seed)) for seed in range(2)])
        report(f"{name}, toys against pyhf's asymptotics", toys, peer, "target 2")


def trees():
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        source = f"{folder}/events.root:events"
        with uproot.recreate(f"{folder}/events.root") as file:
            file.mktree(
                "events", dict.fromkeys(("met", "bdt", "weight"), "float32") | {"njets": "int32"}
            )
            for _ in range(100):
                met, bdt, weight = rng.random((3, 100_000), dtype=np.float32)
                njets = rng.poisson(3, met.size).astype(np.int32)
                file["events"].extend(
                    {"met": 800 * met, "bdt": bdt, "weight": weight, "njets": njets}
                )

        def bare():
            h = hist.Hist.new.Reg(12, 100, 700).Weight()
            for x in uproot.iterate(source, ["met", "bdt", "weight", "njets"], library="np"):
                passed = (x["njets"] >= 2) & (x["bdt"] > 0.5)
                h.fill(x["met"][passed], weight=x["weight"][passed])

        options = {
            "cut": "(njets>=2) & (bdt>0.5)",
            "weight": "weight",
            "variables": [("met", 12, 100, 700)],
        }
        ours, peer = seconds(lambda: cs.read_yields(source, **options), bare)
    print(
        f"  ten million events: {ours:.3g} s, {ours / peer:.2f} times a bare loop (target "
        f"1.3 at most)"
    )


ALL = (counting, hypotest, fit, bins, toys, cutscan, grid, trees, limits, published)
ALL += (regions, intervals, impacts, global_z, datacards, floors, redrawing, binning)
ALL += (scaling, large_limits, small_models, fragile, histfactory, shown_fit)
BENCHMARKS = {benchmark.__name__: benchmark for benchmark in ALL}

if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    for chosen in sys.argv[1:] or BENCHMARKS:
        print(chosen)
        name, *cases = chosen.split(":")
        BENCHMARKS[name](*cases)
