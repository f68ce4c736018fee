"""From two fits to a result, by the method asked for or the one that can be trusted."""

from typing import Any, NamedTuple

from scipy import special

from countsig_hep.core import Floats
from countsig_hep.infer._results import ExpectedSignificance, Significance
from countsig_hep.likelihood import FitPair, Likelihood, asimov_pair, both_pairs, fit_pair
from countsig_hep.rstar import assess
from countsig_hep.toys import Settings, median_toys, observed_toys

METHODS = ("auto", "rstar", "q0", "toys")
EXPECTATIONS = ("nominal", "post-fit")


class Evaluation(NamedTuple):
    fields: dict[str, Any]
    # The warnings that bear on `z` itself, and not just on an r* that was set aside.
    alarms: list[str]

    def observed(self) -> Significance:
        return Significance(**self.fields)

    def expected(self, postfit: bool) -> ExpectedSignificance:
        centre = self.fields["z"]
        return ExpectedSignificance(
            **self.fields,
            expectation="post-fit" if postfit else "nominal",
            bands=tuple(max(centre + sigmas, 0.0) for sigmas in range(-2, 3)),
        )


def evaluate(pair: FitPair, method: str, options: Settings) -> Evaluation:
    found = assess(pair)
    alarms, z_error = list(found.cautions), None
    if method == "auto":
        if not found.doubts:
            method = "rstar"
        elif found.counting and found.counting.summable:
            method = "reference"
        else:
            # A deficit has q0 = 0, which no calibration turns into evidence.
            method = "toys" if pair.r > 0 else "q0"

    if method == "rstar":
        z, alarms = found.rstar, alarms + found.doubts
    elif method == "q0":
        z = pair.r
    elif method == "reference" and found.counting:
        z = found.counting.z("reference")
    else:
        toys = (observed_toys if not pair.asimov else median_toys)(pair, options)
        z, z_error, alarms = toys.z, toys.z_error, alarms + list(toys.warnings)
    z = z if z > 0 else 0.0
    fields = {
        "z": z,
        "p": float(special.ndtr(-z)),
        "z_error": z_error,
        "method": method,
        "r": pair.r,
        "rstar": found.rstar,
        "poi_hat": pair.poi_hat,
        "rstar_reliable": not found.doubts,
        "warnings": tuple(dict.fromkeys(found.doubts + alarms)),
    }
    return Evaluation(fields, list(dict.fromkeys(alarms)))


def observed_and_expected(
    model: Likelihood, y: Floats, method: str, expectation: str, options: Settings
) -> tuple[Evaluation, Evaluation]:
    if expectation == "post-fit":
        observed, asimov = both_pairs(model, y)
    else:
        observed, asimov = fit_pair(model, y), asimov_pair(model, None)
    return evaluate(observed, method, options), evaluate(asimov, method, options)
