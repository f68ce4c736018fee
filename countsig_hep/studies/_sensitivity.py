"""The expected significance of given signal and background yields."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from countsig_hep.core import InputError, Record, Rows, warn, z_text
from countsig_hep.infer import ExpectedSignificance, evaluate
from countsig_hep.likelihood import Likelihood, asimov_pair
from countsig_hep.studies._counts import ByMethod, median_by_method, method_rows, observed_by_method
from countsig_hep.studies._inputs import Inputs, Range, read_inputs
from countsig_hep.studies._uncertainty import Uncertainty, choose_uncertainty
from countsig_hep.toys import AUTO_ERROR, toy_settings
from countsig_hep.workspace import onoff_workspace


@dataclass(frozen=True, repr=False)
class Sensitivity(Record):
    """The summed yields and their `median` Z by method; None where a method does not apply.

    `tau` is infinite for a known background. `observed` is set if counts were given, and `bins`
    and `combined` (all bins in one fit) with `per_bin`.
    """

    signal: float
    background: float
    tau: float
    sigma_b: float
    held_fixed: str
    median: ByMethod
    n: float | None
    observed: ByMethod | None
    bins: tuple[dict[str, Any], ...] | None
    combined: ExpectedSignificance | None
    warnings: tuple[str, ...]
    _model: dict[str, Any] = field(repr=False, compare=False)

    def workspace(self) -> Any:
        """The same experiment as a `pyhf.Workspace`; with `per_bin`, it has all the bins."""
        return onoff_workspace(**self._model)

    def _tables(self) -> list[Rows]:
        yields: Rows = [("signal s", self.signal), ("background b", self.background)]
        if np.isfinite(self.tau):
            yields += [("tau", self.tau), ("sigma_b", self.sigma_b)]
        else:
            yields.append(("sigma_b", "0 (known)"))
        if self.n is not None:
            yields.append(("observed n", self.n))
        tables = [yields, method_rows(median=self.median, observed=self.observed)]
        if self.bins:
            rows: Rows = [("bin", "s", "b", "q0", "r*", "reference")]
            for each in self.bins:
                medians = (z_text(each["median"].get(m)) for m in ("q0", "rstar", "reference"))
                rows.append((each["bin"], each["signal"], each["background"], *medians))
            tables.append(rows)
        if self.combined:
            z = z_text(self.combined.z, self.combined.z_error)
            tables.append([("median Z of all bins in one fit", f"{z} ({self.combined.method})")])
        return tables


def sensitivity(
    signal: Any,
    background: Any,
    *,
    tau: float | None = None,
    sigma_b: float | None = None,
    rel_sigma_b: float | None = None,
    control: Any = None,
    mc_stat: bool = False,
    observed: Any = None,
    range: Range = None,
    flow: bool = False,
    scale: float = 1.0,
    per_bin: bool = False,
) -> Sensitivity:
    """The median significance, by every method, of yields summed over their bins.

    A yield is a number, a source of `read_yields`, or a list of these to add up. The background is
    known unless one of these is given: `tau`, `sigma_b`, `rel_sigma_b` (sigma_b / b), `control`
    (the control region's yield, tau * b) or `mc_stat` (sigma_b from the histogram's variances).
    `range` is (low, high) on the first axis, or a bin label. `scale` multiplies the luminosity.

    >>> from countsig_hep.studies import sensitivity
    >>> round(sensitivity(5, [9.75, 4.75], tau=2).median["reference"], 6)
    0.990332
    """
    roles = {"signal": signal, "background": background, "control": control, "observed": observed}
    inputs = read_inputs(roles, range, flow, scale, binned=per_bin)
    uncertainty = choose_uncertainty(
        inputs, scale, mc_stat, tau=tau, sigma_b=sigma_b, rel_sigma_b=rel_sigma_b
    )
    totals, total_tau = inputs.totals(), uncertainty.total_tau(inputs)
    s, b, n = totals["signal"], totals["background"], totals.get("observed")
    median, notes = median_by_method(s, b, total_tau)
    found, more = (None, []) if n is None else observed_by_method(n, b, total_tau)
    notes = [*inputs.notes, *notes, *more]

    model: dict[str, Any] = {"s": s, "b": b, "tau": total_tau, "n": n}
    bins = combined = None
    if per_bin:
        model = _binned_model(inputs, uncertainty, total_tau)
        bins, combined = _each_bin(inputs, model, notes), _combined(model, notes)
    notes = list(dict.fromkeys(notes))
    warn(*notes)
    return Sensitivity(
        s,
        b,
        total_tau,
        float(np.sqrt(b / total_tau)),
        uncertainty.held_fixed,
        median,
        n,
        found,
        bins,
        combined,
        tuple(notes),
        model,
    )


def _binned_model(inputs: Inputs, uncertainty: Uncertainty, total_tau: float) -> dict[str, Any]:
    inputs.require_bins("per_bin")
    values = inputs.values
    b = values["background"]
    # An absolute uncertainty belongs to the sum: equal tau shares it out in quadrature.
    tau = np.array(total_tau)
    if uncertainty.option != "sigma_b":
        tau = uncertainty.tau(b, inputs.variance, values.get("control"))
    return {
        "s": values["signal"],
        "b": b,
        "tau": np.where(b > 0, tau, np.inf),
        "n": values.get("observed"),
    }


def _each_bin(
    inputs: Inputs, model: dict[str, Any], notes: list[str]
) -> tuple[dict[str, Any], ...]:
    bins, incomplete = [], 0
    for index in np.ndindex(model["b"].shape):
        s, b, tau = (float(model[key][index]) for key in ("s", "b", "tau"))
        median: ByMethod = dict.fromkeys(("naive", "q0", "rstar", "reference"))
        if s >= 0 and b > 0 and tau > 0:
            median, _ = median_by_method(s, b, tau)
        incomplete += None in median.values()
        name = ", ".join(
            axis.describe(i, i + 1) for axis, i in zip(inputs.axes, index, strict=True)
        )
        bins.append({"bin": name, "signal": s, "background": b, "tau": tau, "median": median})
    if incomplete:
        notes.append(
            f"{incomplete} of {len(bins)} bins lack a value: r* is not valid at their counts, they "
            f"are too large for the reference, or a yield is not positive."
        )
    return tuple(bins)


def _combined(model: dict[str, Any], notes: list[str]) -> ExpectedSignificance | None:
    try:
        workspace = onoff_workspace(model["s"], model["b"], tau=model["tau"])
        likelihood = Likelihood(workspace.model(validate=False))
        options = toy_settings(None, None, 0, None, True, default_error=AUTO_ERROR)
        evaluation = evaluate(asimov_pair(likelihood, None), "auto", options)
    except InputError as error:
        notes.append(f"The bins cannot be fitted together: {error}.")
        return None
    notes += evaluation.alarms
    return evaluation.expected(postfit=False)
