"""From two fits to a result, by the method asked for or the one that can be trusted."""

import logging
from typing import Any, NamedTuple

from scipy import special

from countsig_hep.core import Floats
from countsig_hep.infer._results import ExpectedSignificance, Significance
from countsig_hep.likelihood import FitPair, Likelihood, asimov_pair, both_pairs, fit_pair
from countsig_hep.rstar import Assessment, assess
from countsig_hep.toys import BAND_SIGMAS, Settings, expected_toys, observed_toys

METHODS = ("auto", "rstar", "q0", "toys")
EXPECTATIONS = ("nominal", "post-fit")


# Beyond this r, toys take minutes and no decision depends on the correction.
_MOST_R_FOR_TOYS = 10.0
_log = logging.getLogger(__name__)


class Evaluation(NamedTuple):
    fields: dict[str, Any]
    bands: tuple[float, ...]
    # The warnings that bear on `z` itself, and not just on an r* that was set aside.
    alarms: list[str]

    def observed(self) -> Significance:
        return Significance(**self.fields)

    def expected(self, postfit: bool) -> ExpectedSignificance:
        expectation = "post-fit" if postfit else "nominal"
        return ExpectedSignificance(**self.fields, expectation=expectation, bands=self.bands)


def evaluate(pair: FitPair, method: str, options: Settings) -> Evaluation:
    found = assess(pair)
    alarms, z_error, bands, remarks = list(found.cautions), None, None, []
    if method == "auto":
        method = _trusted_method(pair, found)
        if method == "q0":
            alarms.append(
                f"Z is sqrt(q0), the first-order value: r* is not reliable here, and beyond "
                f"|r| = {_MOST_R_FOR_TOYS:g} toys are run only with the method 'toys'."
            )
        elif method != "rstar":
            used = "Toys were" if method == "toys" else "The sum over all outcomes was"
            remarks.append(f"{used} used.")
    _log.info("%s Z by %s; r = %.3f", "expected" if pair.asimov else "observed", method, pair.r)

    if method == "rstar":
        z, alarms = found.rstar, alarms + found.doubts
    elif method == "q0":
        z = pair.r
    elif method == "reference" and found.counting:
        z = found.counting.z("reference")
    elif pair.asimov:
        bands, z_error, notes = expected_toys(pair, options)
        z, alarms = bands[2], alarms + notes
    else:
        toys = observed_toys(pair, options)
        z, z_error, alarms = toys.z_signed, toys.z_error, alarms + list(toys.warnings)
    floored = z if z > 0 else 0.0
    doubts = [doubt for doubt in found.doubts if doubt not in alarms]
    if doubts and remarks:
        doubts[-1] += f" {remarks[0]}"
    fields = {
        "z": floored,
        "p": float(special.ndtr(-floored)),
        "z_error": z_error,
        "method": method,
        "r": pair.r,
        "rstar": found.rstar,
        "poi_hat": pair.poi_hat,
        "rstar_reliable": not found.doubts,
        "warnings": tuple(dict.fromkeys(doubts + alarms)),
        "z_signed": z,
    }
    bands = bands or tuple(floored + sigmas for sigmas in BAND_SIGMAS)
    return Evaluation(fields, tuple(max(x, 0.0) for x in bands), list(dict.fromkeys(alarms)))


def _trusted_method(pair: FitPair, found: Assessment) -> str:
    if not found.doubts:
        return "rstar"
    if found.counting and found.counting.summable:
        return "reference"
    return "toys" if abs(pair.r) <= _MOST_R_FOR_TOYS else "q0"


def observed_and_expected(
    model: Likelihood, y: Floats, method: str, expectation: str, options: Settings
) -> tuple[Evaluation, Evaluation]:
    if expectation == "post-fit":
        observed, asimov = both_pairs(model, y)
    else:
        observed, asimov = fit_pair(model, y), asimov_pair(model, None)
    return evaluate(observed, method, options), evaluate(asimov, method, options)
