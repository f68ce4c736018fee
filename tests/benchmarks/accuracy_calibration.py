"""How often the default is wrong where variations are lopsided, in three ensembles."""

import functools

import helpers
import numpy as np
from parallel import each
from scipy import stats

import countsig_hep as cs
from countsig_hep.fit import fit_pair
from countsig_hep.likelihood import Likelihood

FRAGILE = (
    "2L0J-SR_SF_1J_100_inf",
    "2L0J-SR_SF_1J_100_120",
    "2L0J-SR_SF_0J_100_120",
    "1Lbb-SR_HM_disc",
    "compressed-SR_E_mll_60",
)
BELOW_THRESHOLD = ("compressed-SR_E_mll_20", "1Lbb-SR_MM_disc", "3L-incSR_offWZ_highEt_b")
# With a signal, one data set of 1Lbb takes 18 seconds.
POWER_REGIONS = tuple(name for name in FRAGILE if not name.startswith("1Lbb"))
LIMIT_REGIONS = ("2L0J-SR_SF_1J_100_inf", "compressed-SR_E_mll_60")
ENSEMBLES = ("nominal", "within one sigma", "from the constraints")
CUTS = stats.norm.isf([0.05, 0.01])
# Data with a smaller r get no toys and count as no claim. The study prints the evidence for that.
LEAST_R = 0.95
RUNNING = {"target_error": 0.1, "progress": False}


def draw(name, ensemble, poi, seed):
    """A data set from pyhf's own yields."""
    _, pdf = helpers.atlas(f"regions/{name}")
    config = pdf.config
    rng = np.random.default_rng([seed, ENSEMBLES.index(ensemble)])
    truth = np.array(config.suggested_init(), dtype=float)
    truth[config.poi_index] = poi
    fixed = np.array(config.suggested_fixed())
    variations = {x for x, kind in config.modifiers if kind in ("normsys", "histosys")}
    auxdata = []
    for parameter in config.auxdata_order:
        where, constraint = config.par_slice(parameter), config.param_set(parameter)
        nominal = np.array(constraint.auxdata)
        is_normal = constraint.pdf_type == "normal"
        scale = np.array(constraint.width() if is_normal else constraint.factors)
        value = truth[where]
        if ensemble == "within one sigma" and parameter in variations:
            value = rng.uniform(-1, 1, 1)
        elif ensemble == "from the constraints":
            value = rng.normal(nominal, scale) if is_normal else rng.gamma(nominal + 1) / scale
        value = np.clip(value, *np.transpose(constraint.suggested_bounds))
        truth[where] = value = np.where(fixed[where], truth[where], value)
        drawn = rng.normal(value, scale) if is_normal else rng.poisson(value * scale)
        auxdata += list(nominal if ensemble == "from the constraints" else drawn)
    counts = rng.poisson(np.maximum(pdf.expected_actualdata(truth), 0))
    return [*counts, *auxdata], pdf


@functools.cache
def likelihood(name):
    return Likelihood(helpers.atlas(f"regions/{name}")[1])


def quick_r(name, data, poi):
    model = likelihood(name)
    return fit_pair(model, model.read_data(data), poi).r


def significances(job):
    """r, the default Z, the lower of toys and r if fragile, and whether it is."""
    name, ensemble, poi, seed = job
    data, pdf = draw(name, ensemble, poi, seed)
    r = quick_r(name, data, 0.0)
    if r < LEAST_R:
        return r, np.nan, np.nan, np.nan
    found = cs.infer.discovery(data, pdf, seed=seed, **RUNNING)
    of_two = min(found.alternatives["toys"], r) if found.fragile else found.z_signed
    return r, found.z_signed, of_two, found.fragile


def shares(z):
    return ", ".join(f"{100 * np.mean(z > cut):.1f}" for cut in CUTS)


def calibration(sets=500, regions=FRAGILE + BELOW_THRESHOLD, ensembles=ENSEMBLES):
    """How often background alone gives p < 0.05 and p < 0.01, in per cent."""
    for name in regions:
        for ensemble in ensembles:
            jobs = [(name, ensemble, 0.0, seed) for seed in range(int(sets))]
            r, default, _, fragile = np.transpose(each(significances, jobs))
            ran = ~np.isnan(default)
            print(
                f"  {name}, {ensemble}: first order {shares(r)}; default {shares(default)}; "
                f"{np.nansum(fragile):.0f} of {ran.sum()} fragile; the lowest r of a claim is "
                f"{r[default > CUTS[0]].min(initial=np.inf):.2f}",
                flush=True,
            )


@functools.cache
def signal_for(name, sigmas):
    """The POI that first order expects to lie so many sigmas from 0."""
    _, pdf = helpers.atlas(f"regions/{name}")
    level = 2 * stats.norm.sf(sigmas)
    return cs.infer.upper_limit(None, pdf, level=level, method="asymptotic").expected[2]


def power(sets=100, regions=POWER_REGIONS):
    """How often a signal of four sigma gives p < 0.05 and p < 0.01, at the nominal parameters."""
    for name in regions:
        jobs = [(name, "nominal", signal_for(name, 4), seed) for seed in range(int(sets))]
        r, default, of_two, _ = np.transpose(each(significances, jobs))
        print(
            f"  {name}, {signal_for(name, 4):.0f} events: first order {shares(r)}; the lower of "
            f"it and toys {shares(of_two)}; default {shares(default)}",
            flush=True,
        )


def covers(job):
    """r at the true POI, and whether the default limit and the higher of two lie above it."""
    name, ensemble, poi, seed = job
    data, pdf = draw(name, ensemble, poi, seed)
    r = quick_r(name, data, poi)
    if r > -LEAST_R:
        return r, True, True
    found = cs.infer.upper_limit(data, pdf, seed=seed, **RUNNING)
    of_two = found.observed
    if found.fragile:
        of_two = max(found.alternatives["toys"], found.alternatives["asymptotic"])
    return r, found.observed > poi, of_two > poi


def limit_calibration(sets=500):
    """How often the 95% limit covers a signal of four sigma, where CLs adds next to no caution."""
    for name in LIMIT_REGIONS:
        for ensemble in ENSEMBLES:
            jobs = [(name, ensemble, signal_for(name, 4), seed) for seed in range(int(sets))]
            r, default, of_two = np.transpose(each(covers, jobs))
            print(
                f"  {name}, {ensemble}: the higher of toys and first order "
                f"{100 * of_two.mean():.1f}; default {100 * default.mean():.1f}; the highest r of "
                f"a miss is {r[default == 0].max(initial=-np.inf):.2f}",
                flush=True,
            )


STUDIES = (calibration, power, limit_calibration)
