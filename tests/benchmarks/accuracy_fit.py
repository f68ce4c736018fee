"""Whether the goodness of fit is uniform, for accuracy.py."""

import warnings

import numpy as np
from helpers import build, modifier, sample, signal_sample
from scipy import stats

import countsig_hep as cs


def sparse_model():
    """Twelve falling bins with 9 to 0.05 events, a free normalisation and four systematics."""
    x = np.linspace(0, 1, 12)
    top, fakes = 8 * np.exp(-5.5 * x), np.exp(-4 * x)
    tilt = {
        "hi_data": (top * (0.95 + 0.4 * x)).tolist(),
        "lo_data": (top * (1.03 - 0.3 * x)).tolist(),
    }
    on_top = modifier("k", "normfactor"), modifier("jes", "histosys", tilt)
    on_fakes = modifier("fakes", "normsys", {"hi": 1.5, "lo": 0.6})
    mc = [modifier("mc", "staterror", (0.15 * each).tolist()) for each in (top, fakes)]
    signal = 1.5 * np.exp(-((x - 0.45) ** 2) / 0.02)
    efficiency = modifier("efficiency", "normsys", {"hi": 1.1, "lo": 0.9})
    samples = [
        signal_sample(signal, efficiency),
        sample("top", top, *on_top, mc[0]),
        sample("fakes", fakes, on_fakes, mc[1]),
    ]
    return build([0] * 12, sr=samples)[1]


def goodness_of_fit(sets="1000"):
    """How often p is below each level for data from the model, by default and by the formula."""
    warnings.simplefilter("ignore", cs.ValidityWarning)
    model = sparse_model()
    np.random.seed(0)  # noqa: NPY002  (pyhf draws from the global generator)
    data = model.make_pdf(np.array(model.config.suggested_init())).sample((int(sets),))
    found = [
        cs.infer.fit(each, model, seed=i, target_error=0.1, ntoys=20_000).goodness_of_fit
        for i, each in enumerate(data)
    ]
    levels = np.array([0.01, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9])
    print(f"  levels: {levels}")
    for name in ("p", "p_asymptotic"):
        p = np.array([getattr(each, name) for each in found])
        shares = (p[:, None] < levels).mean(axis=0)
        print(f"  {name}: {shares}, Kolmogorov's p {stats.kstest(p, 'uniform').pvalue:.2g}")


STUDIES = (goodness_of_fit,)
