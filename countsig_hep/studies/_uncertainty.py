"""The five ways to state a background uncertainty, each as a rule that gives tau."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import Floats, InputError, scalar
from countsig_hep.studies._inputs import Inputs

TAU_FIXED, RELATIVE_FIXED, KNOWN = "tau", "sigma_b/b", "known background"


@dataclass(frozen=True)
class Uncertainty:
    option: str
    value: float

    @property
    def held_fixed(self) -> str:
        """What stays as it is when the luminosity changes."""
        if self.option == "tau" and self.value == np.inf:
            return KNOWN
        return TAU_FIXED if self.option in ("tau", "control") else RELATIVE_FIXED

    def tau(self, b: Floats, variance: Floats, control: Floats | None) -> Floats:
        """Unchecked: where there is no background, it may be anything."""
        with np.errstate(all="ignore"):
            if self.option == "control" and control is not None:
                return control / b
            if self.option == "mc_stat":
                return b / variance
            if self.option == "sigma_b":
                return b / self.value**2
            if self.option == "rel_sigma_b":
                return 1 / (self.value**2 * b)
        return np.array(self.value)

    def total_tau(self, inputs: Inputs) -> float:
        totals = {role: np.array(total) for role, total in inputs.totals().items()}
        return float(self.tau(totals["background"], inputs.variance.sum(), totals.get("control")))


def choose_uncertainty(inputs: Inputs, scale: float, mc_stat: bool, **numbers: Any) -> Uncertainty:
    """From at most one of `tau`, `sigma_b` and `rel_sigma_b`, `mc_stat` and a control region."""
    given = {name: value for name, value in numbers.items() if value is not None}
    if "control" in inputs.values:
        given["control"] = float(inputs.values["control"].sum())
    if mc_stat:
        given["mc_stat"] = True
    if len(given) > 1:
        stated = " and ".join(f"{name}={value}" for name, value in given.items())
        raise InputError(f"give at most one background uncertainty; got {stated}")
    option, value = next(iter(given.items()), ("tau", np.inf))
    if option == "mc_stat" and not (np.isfinite(inputs.variance).all() and inputs.variance.any()):
        raise InputError("mc_stat needs background histograms that hold their variances (Sumw2)")
    if option in ("control", "mc_stat"):
        return Uncertainty(option, np.nan)
    if option == "tau":
        return Uncertainty(option, scalar(option, value, "positive", infinite=True))
    value = scalar(option, value, "non-negative") * (scale if option == "sigma_b" else 1)
    return Uncertainty(option, value) if value else Uncertainty("tau", np.inf)


def tau_at(factor: Floats, tau: float, held_fixed: str) -> Floats:
    """tau after the background has grown by `factor`."""
    return tau / factor if held_fixed == RELATIVE_FIXED else np.full(np.shape(factor), tau)
