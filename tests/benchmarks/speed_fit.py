"""The fit with its yields against cabinetry, and its goodness against a Z, for speed.py."""

from functools import partial

import cabinetry
import helpers
from timing import once, report, seconds

import countsig_hep as cs


def by_cabinetry(data, pdf):
    results = cabinetry.fit.fit(pdf, data)
    cabinetry.model_utils.prediction(pdf)
    cabinetry.model_utils.prediction(pdf, fit_results=results)


def shown_fit(*names):
    for name in names or ("region-samesign", "4top"):
        data, pdf = helpers.atlas(name)
        (ours,) = seconds(partial(cs.infer.fit, data, pdf, method="asymptotic"), rounds=2)
        peer = once(partial(by_cabinetry, data, pdf), at_most=100)
        report(f"{name}, the fit with yields and correlations", ours, peer, "target 50")

        # A single region has a degree of freedom only without the signal.
        poi = 0.0 if pdf.config.nmaindata == 1 else None
        goodness, z = seconds(
            partial(cs.infer.fit, data, pdf, poi=poi, method="toys"),
            partial(cs.infer.discovery, data, pdf, method="toys"),
            rounds=2,
        )
        print(f"  {name}, with its goodness by toys: {goodness / z:.2f} Zs by toys (target 3)")
