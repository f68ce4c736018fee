"""The median significance against the luminosity, and the luminosity that a discovery needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import (
    Bools,
    Floats,
    Header,
    InputError,
    Note,
    Number,
    Progress,
    Rows,
    Tag,
    Warned,
    bisect_crossing,
    checked,
    distinct,
    warn,
    z_cell,
)
from countsig_hep.counting import median_invalid, median_z
from countsig_hep.studies._docs import documented
from countsig_hep.studies._samples.inputs import Reading, read_inputs
from countsig_hep.studies._samples.selection import Range
from countsig_hep.studies._samples.uncertainty import (
    BOTH_FIXED,
    KNOWN,
    RELATIVE_FIXED,
    SHRINKING,
    choose_uncertainty,
    held_fixed,
    sample_tables,
    share_tables,
    tau_at,
)
from countsig_hep.yields import Systematic

# Counts at which Z has reached its limit for a fixed sigma_b / b: for r*, and for the reference.
_ENDLESS, _ENDLESS_SUMMED = 1e15, 1e5


@dataclass(frozen=True, repr=False)
class Luminosity(Warned):
    """The median `z` at each of the `scales`, by r* or, where that is not valid, the reference.

    `required` maps each target Z to its scale factor, or to None if it is out of reach.
    `held_fixed` is "tau", "sigma_b/b", "tau and sigma_b/b" or "known background". Of the
    `uncertainties`, all but the `shrinking` ones stay a share of b, and set the ceiling `z_limit`.

    Examples
    --------
    >>> from countsig_hep.studies import luminosity
    >>> luminosity(5, 14.5, tau=2).held_fixed
    'tau'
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
    warnings: tuple[Note, ...]
    uncertainties: dict[str, float]
    shrinking: tuple[str, ...]
    samples: tuple[dict[str, Any], ...]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python types; the targets become keys such as "3" and "5"."""
        return {**super().to_dict(), "required": {f"{z:g}": x for z, x in self.required.items()}}

    def _tables(self) -> list[Rows]:
        summary: Rows = [
            ("signal s", self.signal),
            ("background b", self.background),
            ("held fixed", held_text(self)),
        ]
        for target, scale in self.required.items():
            cell = "unreachable" if scale is None else Number(scale, ".4g")
            summary.append((f"scale for {target:g} sigma", cell))
        curve = zip(self.scales, map(z_cell, self.z), map(Tag, self.methods), strict=True)
        parts = share_tables(self.uncertainties, self.background, growth=True)
        return [
            *sample_tables(self.samples, self.uncertainties),
            summary,
            *parts,
            [Header(["scale", "median Z", "method"]), *curve],
        ]


@dataclass(frozen=True)
class Growth:
    """A counting experiment whose yields grow with the luminosity."""

    s: float
    b: float
    shares: dict[str, float]

    @property
    def has_ceiling(self) -> bool:
        return held_fixed(self.shares) in (RELATIVE_FIXED, BOTH_FIXED)

    def summed(self, scale: Floats) -> Bools:
        return median_invalid(self.s * scale, self.b * scale, tau_at(scale, self.b, self.shares))

    def z(self, scale: Floats) -> Floats:
        z = np.empty(scale.shape)
        summed = self.summed(scale)
        for method, where, most in (
            ("rstar", ~summed, _ENDLESS / self.b),
            ("reference", summed, _ENDLESS_SUMMED / (self.s + self.b)),
        ):
            x = np.minimum(scale[where], most) if self.has_ceiling else scale[where]
            z[where] = median_z(self.s * x, self.b * x, tau_at(x, self.b, self.shares), method)
        return z


def held_text(result: Luminosity) -> str:
    """What stays as it is, with its value."""
    parts = []
    for shrinking in (True, False):
        sizes = [
            size for name, size in result.uncertainties.items() if (name in SHRINKING) == shrinking
        ]
        if variance := sum(size**2 for size in sizes):
            b = result.background
            parts.append(
                f"tau = {b / variance:.4g}" if shrinking else f"sigma_b/b = {variance**0.5 / b:.4g}"
            )
    return ", ".join(parts) or KNOWN


@documented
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
    systematics: Sequence[Systematic] | None = None,
    sample_scales: Mapping[str, float] | None = None,
    rebin: int | Sequence[int] | None = None,
    cut: str | None = None,
    weight: str | None = None,
    variables: Sequence[tuple[str, int, float, float]] | None = None,
    progress: Progress = True,
) -> Luminosity:
    """The median significance against the luminosity, and the luminosity that each target needs.

    With `tau` or `control` the control region grows too, so tau is held fixed. Every other
    uncertainty stays the same share of the background, which puts a ceiling on Z.

    Parameters
    ----------
    {any_yields}
    {uncertainty}
    {range}
    scales : float or array, optional
        The factors on the luminosity at which to give Z. The default is steps of 1, 2 and 5.
    targets : float or array
        The values of Z to reach.
    {samples}

    Returns
    -------
    Luminosity
        The median `z` at each of the `scales`, the factor `required` for each target, and the
        ceiling `z_limit`.

    Raises
    ------
    InputError
        If a yield cannot be read, if the signal or the background is not positive, or if the
        options contradict each other.

    {warns}

    Examples
    --------
    >>> from countsig_hep.studies import luminosity
    >>> {z: round(scale, 1) for z, scale in luminosity(5, 14.5, tau=2).required.items()}
    {3.0: 9.0, 5.0: 25.0}
    """
    roles = {"signal": signal, "background": background, "control": control}
    inputs = read_inputs(
        roles,
        Reading(
            range, flow, 1.0, systematics, sample_scales, rebin, cut, weight, variables, progress
        ),
        binned=False,
    )
    uncertainty = choose_uncertainty(
        inputs, 1.0, mc_stat, tau=tau, sigma_b=sigma_b, rel_sigma_b=rel_sigma_b
    )
    totals = inputs.totals()
    notes = inputs.notes
    if not totals["signal"]:
        raise InputError("the total signal must be positive; got 0.0")
    shares = uncertainty.shares(inputs)
    growth = Growth(totals["signal"], totals["background"], shares)
    goals = checked("targets", targets, "positive").ravel()

    limit = float(growth.z(np.array([1e100]))[0]) if growth.has_ceiling else None
    within = goals[goals < (np.inf if limit is None else limit)]
    factors = bisect_crossing(
        lambda x: growth.z(x) >= within, np.full(within.shape, 1 + 3 / growth.s)
    )
    required: dict[float, float | None] = dict.fromkeys(goals.tolist())
    required.update(zip(within.tolist(), factors.tolist(), strict=True))
    if missed := [f"{z:g}" for z, factor in required.items() if factor is None]:
        text = (
            f"{' and '.join(missed)} sigma is unreachable at any luminosity: the systematic "
            f"uncertainty on the background limits Z to {limit:.2f}."
        )
        notes.append(Note("unreachable_target", text))
    grid = (
        _round_scales(factors) if scales is None else checked("scales", scales, "positive").ravel()
    )
    notes = list(distinct(notes))
    warn(*notes)
    return Luminosity(
        growth.s,
        growth.b,
        uncertainty.total_tau(inputs),
        held_fixed(shares),
        tuple(grid.tolist()),
        tuple(growth.z(grid).tolist()),
        tuple("reference" if summed else "rstar" for summed in growth.summed(grid)),
        required,
        limit,
        tuple(notes),
        shares,
        tuple(name for name in shares if name in SHRINKING),
        inputs.listed,
    )


def _round_scales(factors: Floats) -> Floats:
    """Steps of 1, 2, 5 over whole decades that hold 0.1 to 100 and the factors."""
    logs = np.log10([0.1, 100, *factors[factors > 0]])
    decades = np.arange(np.floor(logs.min()), np.ceil(logs.max()) + 1)
    return np.array(
        [float(f"{step}e{decade:.0f}") for decade in decades for step in (1, 2, 5)][:-2]
    )
