"""The parts of the background's uncertainty, which add in quadrature to sigma_b and so give tau."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import Bools, Floats, Header, InputError, Number, Rows, listing, scalar
from countsig_hep.studies._samples.inputs import Inputs
from countsig_hep.studies._samples.samples import percent_hint

TAU_FIXED, RELATIVE_FIXED, KNOWN = "tau", "sigma_b/b", "known background"
BOTH_FIXED = f"{TAU_FIXED} and {RELATIVE_FIXED}"
# A control region grows with the luminosity, so these parts shrink relative to b.
SHRINKING = ("tau", "control")
_OPTIONS = {*SHRINKING, "sigma_b", "rel_sigma_b", "mc_stat"}
# A variation that only moves events between bins changes their sum by rounding alone. This share
# of the sum covers histograms in single precision.
_ROUNDING = 1e-6


def systematic_size(shifts: Floats) -> Floats:
    """From the summed changes [..., (up, down), cuts]."""
    size = np.abs(shifts)
    return np.asarray((size[..., 0, :] + size[..., 1, :]) / 2)


def _is_rounding(variance: Floats | float, b: Floats) -> Bools:
    """Whether a systematic is as small as rounding, and also nothing beside the Poisson error."""
    return np.asarray(variance <= np.minimum((_ROUNDING * b) ** 2, _ROUNDING * np.abs(b)))


@dataclass(frozen=True)
class Uncertainty:
    option: str | None  # "tau", "control", "sigma_b" or "rel_sigma_b"
    value: float
    mc_stat: bool

    def _variance(self, b: Floats, control: Floats | None) -> Floats | float:
        """Of the option alone."""
        if self.option == "control" and control is not None:
            return np.where(control > 0, b * b / control, np.inf)
        if self.option == "tau":
            return b / self.value
        return (self.value * b) ** 2 if self.option == "rel_sigma_b" else self.value**2

    def tau(
        self, b: Floats, mc: Floats, control: Floats | None, systematic: Floats | float
    ) -> Floats:
        """From the variances of the other parts; anything where there is no background."""
        if np.any(systematic):
            systematic = np.where(_is_rounding(systematic, b), 0.0, systematic)
        if self.option == "tau" and not self.mc_stat and not np.any(systematic):
            return np.array(self.value)
        with np.errstate(all="ignore"):
            return np.asarray(
                b / (self._variance(b, control) + systematic + (mc if self.mc_stat else 0))
            )

    def shares(self, inputs: Inputs, inside: tuple[slice, ...] = ()) -> dict[str, float]:
        """Each part's uncertainty on the background, in events: of all bins, or those `inside`."""
        totals = {role: values[inside].sum() for role, values in inputs.values.items()}
        shares = {}
        for name, shifts in inputs.shifts.items():
            size = float(systematic_size(np.array([[side[inside].sum()] for side in shifts]))[0])
            shares[name] = 0.0 if _is_rounding(size**2, totals["background"]) else size
        if self.mc_stat:
            shares["mc_stat"] = float(np.sqrt(inputs.variance[inside].sum()))
        if self.option:
            shares[self.option] = float(
                np.sqrt(self._variance(totals["background"], totals.get("control")))
            )
        return shares

    def total_tau(self, inputs: Inputs) -> float:
        totals = {role: np.array(x) for role, x in inputs.totals(needs_background=False).items()}
        shares = self.shares(inputs)
        if totals["background"] == 0:
            for name in (name for name, size in shares.items() if size):
                raise InputError(
                    f"a background of 0 cannot have the uncertainty {name}; leave it out, or give "
                    f"tau for a control region that has no events"
                )
            return self.value if self.option == "tau" else np.inf
        systematic = sum(size**2 for name, size in shares.items() if name in inputs.shifts)
        return float(
            self.tau(totals["background"], inputs.variance.sum(), totals.get("control"), systematic)
        )


def choose_uncertainty(inputs: Inputs, scale: float, mc_stat: bool, **numbers: Any) -> Uncertainty:
    """From at most one of `tau`, `sigma_b`, `rel_sigma_b` and a control region, and `mc_stat`."""
    given = {name: value for name, value in numbers.items() if value is not None}
    if "control" in inputs.values:
        given["control"] = float(inputs.values["control"].sum())
    if len(given) > 1:
        stated = " and ".join(f"{name}={value}" for name, value in given.items())
        raise InputError(f"give at most one of tau, control, sigma_b and rel_sigma_b; got {stated}")
    if mc_stat and (inputs.without_sumw2 or not inputs.variance.any()):
        raise InputError(
            f"mc_stat needs background histograms that hold their variances (Sumw2); there are "
            f"none for {listing(inputs.without_sumw2) or 'the background'}"
        )
    if mc_stat:
        inputs.note_zero_sumw2()
    option, value = next(iter(given.items()), (None, 0.0))
    if option == "tau":
        value = scalar(option, value, "positive", infinite=True)
    elif option in ("sigma_b", "rel_sigma_b"):
        value = scalar(option, value, "non-negative") * (scale if option == "sigma_b" else 1)
    if option == "rel_sigma_b":
        inputs.notes += percent_hint("rel_sigma_b (--rel-sigma-b)", value)
    if option != "control" and value in (0, np.inf):
        option, value = None, 0.0
    return Uncertainty(option, value, mc_stat)


def held_fixed(shares: dict[str, float]) -> str:
    """What stays as it is when the luminosity changes."""
    kinds = {name in SHRINKING for name, size in shares.items() if size}
    if not kinds:
        return KNOWN
    if len(kinds) == 2:
        return BOTH_FIXED
    return TAU_FIXED if True in kinds else RELATIVE_FIXED


def tau_at(factor: Floats, b: float, shares: dict[str, float]) -> Floats:
    """tau after the background `b` has grown by `factor`."""
    variance = sum(size**2 * (1 if name in SHRINKING else factor) for name, size in shares.items())
    with np.errstate(divide="ignore"):
        return np.asarray(b / (variance + np.zeros(np.shape(factor))))


def sample_tables(samples: Sequence[dict[str, Any]], shares: dict[str, float]) -> list[Rows]:
    """The samples, where the user did not spell them out as they are or refers to their names."""
    renamed = any(sample["matched"] or sample["scale"] != 1 for sample in samples)
    if not renamed and not shares.keys() - _OPTIONS:
        return []
    rows = [(s["name"], s["role"], s["yield"], s["scale"], s["source"]) for s in samples]
    return [[Header(["sample", "role", "events", "scale", "source"]), *rows]]


def share_tables(shares: dict[str, float], b: float, growth: bool = False) -> list[Rows]:
    """Each part, unless there is just the one that the user stated."""
    if len(shares) < 2 and not shares.keys() - _OPTIONS:
        return []
    titles = ["uncertainty", "events", "of b"]
    if growth:
        titles.append("as the luminosity grows")
    rows: Rows = [Header(titles)]
    for name, size in shares.items():
        row = [name, size, Number(size / b, ".1%") if b else None]
        if growth:
            row.append("shrinks" if name in SHRINKING else "stays, and sets the ceiling")
        rows.append(row)
    return [rows]
