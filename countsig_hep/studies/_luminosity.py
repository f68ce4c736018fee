"""The median significance against the luminosity, and the luminosity that a discovery needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import Floats, InputError, Record, Rows, checked, warn, z_text
from countsig_hep.counting import first_crossing, median_invalid, median_z
from countsig_hep.studies._inputs import Range, read_inputs
from countsig_hep.studies._uncertainty import KNOWN, RELATIVE_FIXED, choose_uncertainty, tau_at

# Counts at which Z has reached its limit for a fixed sigma_b / b: for r*, and for the reference.
_ENDLESS, _ENDLESS_SUMMED = 1e15, 1e5


@dataclass(frozen=True, repr=False)
class Luminosity(Record):
    """The median `z` at each of the `scales`, by r* or, where that is not valid, the reference.

    `required` maps each target Z to its scale factor, or to None if it is out of reach.
    `held_fixed` is "tau", "sigma_b/b" or "known background"; only for the second is `z_limit` set.
    """

    signal: float
    background: float
    tau: float
    held_fixed: str
    scales: tuple[float, ...]
    z: tuple[float, ...]
    methods: tuple[str, ...]
    required: dict[float, float | None]
    z_limit: float | None
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python types; the targets become keys such as "3" and "5"."""
        return {**super().to_dict(), "required": {f"{z:g}": x for z, x in self.required.items()}}

    def _held(self) -> str:
        if self.held_fixed == KNOWN:
            return KNOWN
        relative = self.held_fixed == RELATIVE_FIXED
        value = (self.tau * self.background) ** -0.5 if relative else self.tau
        return f"{self.held_fixed} = {value:.4g}"

    def _tables(self) -> list[Rows]:
        summary: Rows = [
            ("signal s", self.signal),
            ("background b", self.background),
            ("held fixed", self._held()),
        ]
        for target, scale in self.required.items():
            summary.append(
                (f"scale for {target:g} sigma", "unreachable" if scale is None else f"{scale:.4g}")
            )
        curve = zip(self.scales, map(z_text, self.z), self.methods, strict=True)
        return [summary, [("scale", "median Z", "method"), *curve]]


@dataclass(frozen=True)
class Growth:
    """A counting experiment whose yields grow with the luminosity."""

    s: float
    b: float
    tau: float
    held_fixed: str

    def summed(self, scale: Floats) -> Any:
        return median_invalid(
            self.s * scale, self.b * scale, tau_at(scale, self.tau, self.held_fixed)
        )

    def z(self, scale: Floats) -> Floats:
        z, summed = np.empty(scale.shape), self.summed(scale)
        for method, where, most in (
            ("rstar", ~summed, _ENDLESS),
            ("reference", summed, _ENDLESS_SUMMED),
        ):
            x = scale[where]
            if self.held_fixed == RELATIVE_FIXED:
                x = np.minimum(x, most / self.b if method == "rstar" else most / (self.s + self.b))
            z[where] = median_z(
                self.s * x, self.b * x, tau_at(x, self.tau, self.held_fixed), method
            )
        return z


def luminosity(
    signal: Any,
    background: Any,
    *,
    tau: float | None = None,
    sigma_b: float | None = None,
    rel_sigma_b: float | None = None,
    control: Any = None,
    mc_stat: bool = False,
    range: Range = None,
    flow: bool = False,
    scales: Any = None,
    targets: Any = (3.0, 5.0),
) -> Luminosity:
    """The median Z when all yields are multiplied by `scales`, and the scale for each target Z.

    With `tau` or `control` the control region grows too, so tau is held fixed. With `sigma_b`,
    `rel_sigma_b` or `mc_stat` it is sigma_b / b, which puts a ceiling on Z. Other arguments are as
    for `sensitivity`.

    >>> from countsig_hep.studies import luminosity
    >>> {z: round(scale, 1) for z, scale in luminosity(5, 14.5, tau=2).required.items()}
    {3.0: 9.0, 5.0: 25.0}
    """
    roles = {"signal": signal, "background": background, "control": control}
    inputs = read_inputs(roles, range, flow, 1.0, binned=False)
    uncertainty = choose_uncertainty(
        inputs, 1.0, mc_stat, tau=tau, sigma_b=sigma_b, rel_sigma_b=rel_sigma_b
    )
    totals, notes = inputs.totals(), inputs.notes
    if not totals["signal"]:
        raise InputError("the total signal must be positive; got 0.0")
    growth = Growth(
        totals["signal"],
        totals["background"],
        uncertainty.total_tau(inputs),
        uncertainty.held_fixed,
    )
    goals = checked("targets", targets, "positive").ravel()

    limit = float(growth.z(np.array([1e100]))[0]) if growth.held_fixed == RELATIVE_FIXED else None
    within = goals[goals < (np.inf if limit is None else limit)]
    factors = first_crossing(
        lambda x: growth.z(x) >= within, np.full(within.shape, 1 + 3 / growth.s)
    )
    required: dict[float, float | None] = dict.fromkeys(goals.tolist())
    required.update(zip(within.tolist(), factors.tolist(), strict=True))
    if missed := [f"{z:g}" for z, factor in required.items() if factor is None]:
        notes.append(
            f"{' and '.join(missed)} sigma is unreachable at any luminosity: the systematic "
            f"uncertainty on the background limits Z to {limit:.2f}."
        )
    grid = (
        _round_scales(factors) if scales is None else checked("scales", scales, "positive").ravel()
    )
    warn(*notes)
    return Luminosity(
        growth.s,
        growth.b,
        growth.tau,
        growth.held_fixed,
        tuple(grid.tolist()),
        tuple(growth.z(grid).tolist()),
        tuple("reference" if summed else "rstar" for summed in growth.summed(grid)),
        required,
        limit,
        tuple(notes),
    )


def _round_scales(factors: Floats) -> Floats:
    """Steps of 1, 2, 5 over whole decades that hold 0.1 to 100 and the factors."""
    logs = np.log10([0.1, 100, *factors[factors > 0]])
    decades = np.arange(np.floor(logs.min()), np.ceil(logs.max()) + 1)
    return np.array(
        [float(f"{step}e{decade:.0f}") for decade in decades for step in (1, 2, 5)][:-2]
    )
