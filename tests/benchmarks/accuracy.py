"""The accuracy figures of docs/methods.md. Usage: accuracy.py [STUDY[:SIZE] ...]"""

import json
import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyhf

sys.path.insert(0, str(Path(__file__).parent.parent))

import accuracy_ablation
import accuracy_calibration
import accuracy_datacards
import accuracy_fit
import accuracy_fragility
import accuracy_inference
import accuracy_mc_error
import accuracy_referee
import helpers
from helpers import modifier, sample
from parallel import each

import countsig_hep as cs
from countsig_hep.counting._validity import median_invalid

warnings.simplefilter("ignore", cs.ValidityWarning)
logging.disable(logging.CRITICAL)


def median_error(point):
    s, b, tau = point
    true = cs.median_significance(s, b, tau=tau, method="reference")
    return cs.median_significance(s, b, tau=tau) - true


def validity():
    """r* median minus true median; half of the points sit where n's median is about to step."""
    rng = np.random.default_rng(0)
    s, b, tau = 10 ** rng.uniform([-3, -3, -2], [3, 3, 3], (12_000, 3)).T
    s[::2] = np.maximum(rng.choice([1.67, 2.67, 3.67, 4.67], 6000) - b[::2], 1e-3)
    tau[::5] = np.inf
    error, warned = np.array(each(median_error, np.c_[s, b, tau])), median_invalid(s, b, tau)
    for name, chosen in (("unwarned", error[~warned]), ("warned", error[warned])):
        print(f"{name}: {chosen.size} points, from {chosen.min():+.2f} to {chosen.max():+.2f}")


def random_analysis(seed):
    """1 to 6 bins of 0.3 to 300 events, with up to 12 symmetric or lopsided systematics."""
    rng = np.random.default_rng(seed)
    bins, scale, lopsided = (
        rng.integers(1, 7),
        10 ** rng.uniform(-0.5, 2.5),
        rng.choice([0, 0.5, 2.5]),
    )
    size = rng.uniform(0.05, 0.35)
    bkg, shape = scale * rng.uniform(0.3, 1.5, bins), rng.uniform(0, 1, bins)
    relative = rng.choice([0.05, 0.2, 0.6])
    modifiers = [modifier("mc", rng.choice(["staterror", "shapesys"]), (relative * bkg).tolist())]
    for i in range(rng.integers(0, 13)):
        up = size * rng.uniform(-1, 1, bins)
        hi, lo = 1 + up, np.maximum(1 - up * (1 - lopsided * rng.uniform(-0.3, 1)), 0.3)
        shapes = {"hi_data": (hi * bkg).tolist(), "lo_data": (lo * bkg).tolist()}
        kind, data = ("histosys", shapes) if i % 2 else ("normsys", {"hi": hi[0], "lo": lo[0]})
        modifiers.append(modifier(f"sys{i}", kind, data))
    variance = bkg + (relative**2 + len(modifiers) * size**2 / 3) * bkg**2
    signal = shape * rng.uniform(2, 6) / np.sqrt((shape**2 / variance).sum())
    return helpers.build(
        rng.poisson(signal + bkg).tolist(),
        options=helpers.CODES["code0-code1" if seed % 4 == 0 else "default"],
        sr=[helpers.signal_sample(signal), sample("bkg", bkg, *modifiers)],
    )


def against_toys(seed):
    data, pdf = random_analysis(seed)
    result = cs.infer.discovery(
        data, pdf, method="toys", target_error=0.015, ntoys=50_000, progress=False
    )
    return max(result.r, 0) - result.z, max(result.rstar, 0) - result.z, result.rstar_reliable


def reliability():
    """q0 and r* against toys on random analyses, split by `rstar_reliable`."""
    r, rstar, reliable = np.abs(each(against_toys, range(300))).T
    for name, chosen in (("reliable", reliable == 1), ("not reliable", reliable == 0)):
        print(
            f"{name}: {chosen.sum()} models; |q0 - toys| mean {r[chosen].mean():.3f}, "
            f"worst {r[chosen].max():.2f}; |r* - toys| mean {rstar[chosen].mean():.3f}, "
            f"worst {rstar[chosen].max():.2f}, above 0.1 in {(rstar[chosen] > 0.1).sum()}"
        )


def reference_point(point):
    spec = helpers.sbottom_spec(**point) if "region" in point else helpers.atlas_spec(**point)
    data, pdf = helpers.load(spec)
    auto = cs.infer.discovery(data, pdf, method="toys")
    toys = cs.infer.toy_significance(data, pdf, target_error=0.012)
    distances = [z - point["z_toys"] for z in (auto.r, auto.rstar, auto.z, toys.z)]
    pull = distances[-1] / np.hypot(toys.z_error, point["z_toys_error"])
    name = point.get("patch") or point["workspace"]
    print(f"  {name}: {toys.z:.3f} for {point['z_toys']}, {toys.ntoys} toys", flush=True)
    return *distances, pull, auto.rstar_reliable


def against(points):
    *errors, reliable = np.abs(each(reference_point, points)).T
    for name, error in zip(
        ("q0", "r*", "toys to 0.03", "toys to 0.012", "their pull"), errors, strict=True
    ):
        print(f"{name}: mean {error.mean():.3f}, worst {error.max():.3f}")
    print(f"r* is called reliable at {reliable.sum():.0f} of {reliable.size}")


def sbottom():
    """Distances from z_toys of tests/data/reference/sbottom.json."""
    against(helpers.reference("sbottom"))


def published():
    """Distances from z_toys of tests/data/reference/published.json."""
    against(helpers.reference("published")["discovery"])


def low_count_analysis(seed):
    """1 to 3 bins of 0.03 to 10 events, with constraints of every kind, on the signal too."""
    rng = np.random.default_rng([1, seed])
    bins = rng.integers(1, 4)
    bkg = 10 ** rng.uniform(-1.5, 1) * rng.uniform(0.3, 1.5, bins)
    signal = rng.uniform(0.2, 1, bins) * (2 + 3 * np.sqrt(bkg))

    def systematic(name, nominal):
        size, kind = (
            rng.choice([0.02, 0.1, 0.3]),
            rng.choice(["normsys", "histosys", "staterror", "shapesys"]),
        )
        data = {
            "normsys": {"hi": 1 + size, "lo": 1 - size},
            "histosys": {
                "hi_data": list(nominal * (1 + size)),
                "lo_data": list(nominal * (1 - size)),
            },
        }
        return modifier(name, kind, data.get(kind, list(size * nominal)))

    on_bkg = [systematic(f"b{i}", bkg) for i in range(rng.integers(0, 3))]
    on_signal = [systematic(f"s{i}", signal) for i in range(rng.integers(0, 2))]
    samples = [helpers.signal_sample(signal, *on_signal), sample("bkg", bkg, *on_bkg)]
    return helpers.build(rng.poisson(signal + bkg).tolist(), sr=samples)


def rstar_error(seed):
    data, pdf = low_count_analysis(seed)
    result = cs.infer.discovery(data, pdf, method="rstar")
    if not result.rstar_reliable:
        return np.nan
    return result.z - cs.infer.toy_significance(data, pdf, target_error=0.007).z


def low_counts():
    """r* minus toys on random low-count models, where `auto` picks r*."""
    errors = np.array(each(rstar_error, range(400)))
    picked = np.abs(errors[np.isfinite(errors)])
    print(
        f"{picked.size} of {errors.size} models: mean {picked.mean():.3f}, worst {picked.max():.3f}"
    )


def one_patch(name):
    data, pdf = helpers.load(helpers.sbottom_spec(name[6], name[8:]))
    calculator = cs.infer.RStarCalculator(data, pdf)
    finite = np.isfinite(
        [calculator.teststatistic(0.0), cs.infer.asimov_median(pdf, method="rstar").z]
    ).all()
    ours, losses = calculator.fitted_pars, []
    for mine, poi in (
        (ours.free_fit_to_data, None),
        (ours.fixed_poi_fit_to_data, 0.0),
        (ours.asimov_pars, 1.0),
    ):
        try:
            with np.errstate(all="ignore"):
                fit = pyhf.infer.mle
                theirs = fit.fit(data, pdf) if poi is None else fit.fixed_poi_fit(poi, data, pdf)
            losses.append(pdf.logpdf(theirs, data)[0] - pdf.logpdf(mine, data)[0])
        except pyhf.exceptions.FailedMinimization:
            losses.append(np.nan)
    return finite, *losses


def patches():
    """Every fifth sbottom patch: finite results, and our minima of -ln L minus pyhf's."""
    files = {name: text for name, text in helpers.sbottom_files().items() if "patch" in name}
    signals = [name for name, text in files.items() if b"mu_SIG" in text]
    print(f"adding no signal: {sorted(files.keys() - signals)}")
    finite, *losses = np.array(each(one_patch, signals[::5])).T
    print(f"finite: {finite.sum():.0f} of {finite.size}")
    for name, loss in zip(("free", "POI = 0", "POI = 1"), losses, strict=True):
        print(
            f"{name}: from {np.nanmin(loss):.2g} to {np.nanmax(loss):.2g}; worse by 1e-4 in "
            f"{(loss > 1e-4).sum()}; pyhf fails in {np.isnan(loss).sum()}"
        )


def pull(job):
    (n, m, tau), seed = job
    toys = cs.infer.toy_significance(*helpers.onoff(3, 2, tau, n, m), ntoys=4000, seed=seed)
    return (toys.z - cs.significance(n, m=m, tau=tau, method="reference")) / toys.z_error


def scatter():
    """(toys - summed reference) / z_error over 300 seeds."""
    for n, m, tau in ((4, 1, 1), (6, 19, 14.44), (25, 1, 1), (70, 5, 1)):
        pulls = np.array(each(pull, [((n, m, tau), seed) for seed in range(300)]))
        z = cs.significance(n, m=m, tau=tau, method="reference")
        print(f"Z = {z:.2f}: pull mean {pulls.mean():+.2f}, width {pulls.std():.2f}")


def seeded(job):
    name, seed = job
    data, pdf = (
        helpers.atlas(name)
        if name != "sbottom"
        else helpers.load(helpers.sbottom_spec(**helpers.reference("sbottom")[3]))
    )
    toys = {"method": "toys", "seed": seed}
    results = cs.infer.discovery(data, pdf, **toys), cs.infer.asimov_median(pdf, **toys)
    return [(result.z_signed, result.z_error) for result in results]


def published_scatter(seeds=48):
    """The scatter of Z by toys over seeds, divided by the rms of z_error."""
    for name in ("region-4L", "region-3Lresonance", "sbottom"):
        z, error = np.array(each(seeded, [(name, seed) for seed in range(int(seeds))])).T
        observed, expected = z.std(axis=1, ddof=1) / np.sqrt((error**2).mean(axis=1))
        print(
            f"{name}: observed {observed:.2f} (mean Z {z[0].mean():.3f}), expected {expected:.2f}"
        )


def rstar_limit_error(point):
    counts = dict(zip(("n", "m", "tau"), point, strict=True))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rstar = cs.upper_limit(**counts, method="rstar")
    summed, asymptotic = (cs.upper_limit(**counts, method=x) for x in ("reference", "asymptotic"))
    return rstar / summed - 1, asymptotic / summed - 1, bool(caught)


def limit_map():
    """The on/off limit by r* against the summed one: the largest n at which it is over 3% off."""
    counts, backgrounds, taus = (
        [0, 1, 2, 3, 5, 8, 12, 20, 35, 60, 100, 200],
        [0, 0.5, 2, 10, 50],
        [0.2, 1, 5, 25, 125],
    )
    points = [(n, round(b * tau), tau) for tau in taus for b in backgrounds for n in counts]
    rstar, asymptotic, warned = np.array(each(rstar_limit_error, points)).T
    off = np.abs(rstar) > 0.03
    largest = (off.reshape(len(taus), -1, len(counts)) * (1 + np.array(counts))).max(axis=2) - 1
    print(f"rows tau = {taus}, columns m / tau = {backgrounds}\n{largest}")
    print(f"{off.sum()} of {off.size} are off, {(off & (warned == 0)).sum()} of them unwarned")
    print(f"warned within 3%: {(~off & (warned == 1)).sum()}")
    print(
        f"mean distance: r* {np.abs(rstar).mean():.3f}, asymptotic {np.abs(asymptotic).mean():.3f}"
    )
    n, b = np.meshgrid(counts, [0.01, *backgrounds[1:]])
    known = cs.upper_limit(n, b, method="rstar") / cs.upper_limit(n, b) - 1
    print(f"known background: worst {np.abs(known).max():.3f}")


def exclusion_point(row):
    data, pdf = helpers.atlas(row["workspace"])
    asymptotic = cs.infer.upper_limit(data, pdf, method="asymptotic").observed
    found = cs.infer.exclusion(data, pdf, poi=row["mu"], method="toys")
    pull = (found.cls - row["cls_toys"]) / np.hypot(found.cls_error, row["cls_toys_error"])
    text = (
        f"{row['workspace']}: asymptotic limit {asymptotic:.4f} "
        f"({asymptotic / row['limit_asymptotic'] - 1:+.4%}); "
    )
    text += f"CLs {found.cls:.4f} +- {found.cls_error:.4f}, pull {pull:+.1f}"
    if "s95_published" in row:
        limit = cs.infer.upper_limit(data, pdf)
        text += (
            f"; limit {limit.observed:.2f} +- {limit.observed_error:.2f} for {row['s95_published']}"
        )
    return text


def exclusion():
    """Against the exclusion rows of tests/data/reference/published.json."""
    print(*each(exclusion_point, helpers.reference("published")["exclusion"]), sep="\n")


def grid_1lbb():
    """Asymptotic CLs of the 1Lbb patchset against 1Lbb-cls.json, where that is over 1e-3."""
    files = (helpers.published(f"atlas/1Lbb-{name}.json.gz") for name in ("background", "patchset"))
    theirs = json.loads(helpers.published("atlas/1Lbb-cls.json").read_text())
    with ProcessPoolExecutor() as pool:
        grid = cs.studies.grid(*files, test="exclusion", method="asymptotic", executor=pool)
    worst = {}
    for point in grid.points:
        wanted = np.array([theirs[point.name]["observed"], *theirs[point.name]["expected"]])
        ours = np.array([point.exclusion.cls, *point.exclusion.expected])
        worst[point.name] = np.abs(ours / wanted - 1)[wanted > 1e-3].max(initial=0)
    print(f"{len(worst)} points, worst {max(worst.values()):.2%}")
    print("over 1%:", {name: round(float(x), 3) for name, x in worst.items() if x > 0.01})


def seeded_limit(job):
    name, seed = job
    model = helpers.onoff(1, 2, 1, 5, 5) if name == "on/off" else helpers.atlas(name)
    limit = cs.infer.upper_limit(*model, method="toys", seed=seed)
    cls = cs.infer.exclusion(
        *model, poi=7.0 if name == "on/off" else 12.0, method="toys", seed=seed
    )
    return [cls.cls, limit.observed, *limit.expected], [
        cls.cls_error,
        limit.observed_error,
        *limit.expected_error,
    ]


def limit_scatter():
    """The scatter over 20 seeds divided by the rms error: CLs, the limit, the five expected."""
    for name in ("on/off", "region-samesign"):
        values, errors = np.array(
            each(seeded_limit, [(name, seed) for seed in range(20)])
        ).T.swapaxes(0, 1)
        print(name, (values.std(axis=1, ddof=1) / np.sqrt((errors**2).mean(axis=1))).round(2))


def simulated_limit(seed):
    """Two bins of 1.2 and 0.4 background events, with a 30% normsys and MC errors."""
    norm, mc = (
        modifier("norm", "normsys", {"hi": 1.3, "lo": 0.7}),
        modifier("mc", "staterror", [0.2, 0.1]),
    )
    _, pdf = helpers.build(
        [], sr=[helpers.signal_sample([0.4, 0.6]), sample("bkg", [1.2, 0.4], norm, mc)]
    )
    rng, truth = np.random.default_rng(seed), pdf.config.suggested_init()
    signal = truth[pdf.config.poi_index] = (2.5, 3.5, 5.0)[seed % 3]
    means = pdf.expected_data(truth)
    data = [*rng.poisson(means[:2]), *rng.normal(means[2:], [1, 0.2 / 1.2, 0.1 / 0.4])]
    toys = cs.infer.upper_limit(data, pdf, method="toys", ntoys=1500, seed=seed)
    return toys.observed >= signal, cs.infer.upper_limit(
        data, pdf, method="asymptotic"
    ).observed >= signal


def coverage():
    """How often the 95% limit lies above 2.5, 3.5 and 5 true signal events; 100 sets each."""
    toys, asymptotic = np.reshape(each(simulated_limit, range(300)), (-1, 3, 2)).mean(axis=0).T
    print(f"toys {toys.round(3)}, asymptotic {asymptotic.round(3)}")


DISCOVERY = (
    validity,
    reliability,
    low_counts,
    sbottom,
    published,
    patches,
    scatter,
    published_scatter,
)
EXCLUSION = (limit_map, exclusion, grid_1lbb, limit_scatter, coverage)
OTHERS = accuracy_fragility.STUDIES + accuracy_inference.STUDIES + accuracy_datacards.STUDIES
OTHERS += accuracy_calibration.STUDIES + accuracy_mc_error.STUDIES + accuracy_ablation.STUDIES
OTHERS += accuracy_referee.STUDIES + accuracy_fit.STUDIES
STUDIES = {study.__name__: study for study in DISCOVERY + EXCLUSION + OTHERS}

if __name__ == "__main__":
    for chosen in sys.argv[1:] or STUDIES:
        name, *size = chosen.split(":")
        print(f"{name}: {STUDIES[name].__doc__}", flush=True)
        STUDIES[name](*size)
