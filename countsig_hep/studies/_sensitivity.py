"""The expected significance or limit of given signal and background yields."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from countsig_hep.core import (
    DEFAULT_LEVEL,
    Axis,
    Header,
    InputError,
    Note,
    Progress,
    Rows,
    Seed,
    Tag,
    Warned,
    check_choice,
    checked_level,
    distinct,
    level_text,
    value_cell,
    warn,
    whole_seed,
    z_cell,
)
from countsig_hep.infer import TESTS, ExpectedSignificance, Limit, median_error, method_title
from countsig_hep.studies._bins import (
    MEDIANS,
    each_bin,
    fitted_limit,
    fitted_significance,
    warned_workspace,
    written_workspace,
)
from countsig_hep.studies._counts import (
    ByMethod,
    limit_rows,
    limits_by_method,
    median_by_method,
    method_rows,
    observed_by_method,
)
from countsig_hep.studies._docs import documented
from countsig_hep.studies._fit_estimate import FitEstimate, gain_notes
from countsig_hep.studies._mc_error import counting_z, has_mc_error, quoted_rows, scatter
from countsig_hep.studies._samples.bin_yields import BinYields
from countsig_hep.studies._samples.inputs import Inputs, Reading, read_inputs
from countsig_hep.studies._samples.selection import Range
from countsig_hep.studies._samples.uncertainty import (
    Uncertainty,
    choose_uncertainty,
    held_fixed,
    sample_tables,
    share_tables,
)
from countsig_hep.yields import Systematic

# A sum over outcomes is slow, so it is redrawn less often, and above so many events not at all.
_SUMMED_REDRAWS = 100
_MOST_REDRAWN_EVENTS = 1e4


@dataclass(frozen=True, repr=False)
class Sensitivity(Warned):
    """The summed yields and their `median` Z by method; None where a method does not apply.

    `z` is the one to quote, and `method` gave it: r* where that is valid, and otherwise the sum
    over outcomes; with a `combined` fit, it is that fit's. `z_mc_error` is its scatter over other
    simulated samples, redrawn with this `seed`, or None if the MC error is not known.

    `tau` is infinite for a known background, and `uncertainties` has the parts of `sigma_b`.
    `observed` is set if counts were given, and `bins` and `combined` (all bins in one fit) with
    `per_bin`. An exclusion has a `level`, limits in events and CLs by method, and in place of
    `combined` a `combined_limit` on the signal's strength.

    Examples
    --------
    >>> from countsig_hep.studies import sensitivity
    >>> result = sensitivity(5, 14.5, tau=2)
    >>> round(result.z, 2), result.method, result.z_mc_error
    (1.01, 'rstar', None)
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
    warnings: tuple[Note, ...]
    _model: Callable[[list[Note]], Any] = field(repr=False, compare=False)
    _axes: list[Axis] = field(repr=False, compare=False)
    uncertainties: dict[str, float] = field(default_factory=dict)
    samples: tuple[dict[str, Any], ...] = ()
    test: str = "discovery"
    level: float | None = None
    median_limit: ByMethod | None = None
    median_cls: ByMethod | None = None
    observed_limit: ByMethod | None = None
    observed_cls: ByMethod | None = None
    combined_limit: Limit | None = None
    z: float | None = None
    method: str | None = None
    z_mc_error: float | None = None
    seed: int = 0

    def workspace(self) -> Any:
        """The same experiment for pyhf.

        Returns
        -------
        pyhf.Workspace
            With `per_bin` it has all the bins, and otherwise their sum.

        Raises
        ------
        InputError
            If a bin has events but no background, or a systematic takes a sample to 0.

        Warns
        -----
        ValidityWarning
            If negative bins were emptied, or a systematic was renamed.

        Examples
        --------
        >>> from countsig_hep.studies import sensitivity
        >>> sensitivity(5, 14.5, tau=2).workspace().channels
        ['off', 'on']
        """
        return warned_workspace(self._model)

    def _tables(self) -> list[Rows]:
        yields: Rows = [("signal s", self.signal), ("background b", self.background)]
        if np.isfinite(self.tau):
            yields += [("tau", self.tau), ("sigma_b", self.sigma_b)]
        else:
            yields.append(("sigma_b", "0 (known)"))
        if self.n is not None:
            yields.append(("observed n", self.n))
        results = method_rows(median=self.median, observed=self.observed)
        if self.level is not None:
            yields.append(("confidence level", level_text(self.level)))
            results = limit_rows(
                median_limit_on_s=self.median_limit,
                median_CLs=self.median_cls,
                observed_limit=self.observed_limit,
                observed_CLs=self.observed_cls,
            )
        parts = share_tables(self.uncertainties, self.background)
        return [
            *sample_tables(self.samples, self.uncertainties),
            yields,
            *parts,
            results,
            *self._bin_tables(),
            *self._closing_tables(),
        ]

    def _bin_tables(self) -> list[Rows]:
        if not self.bins:
            return []
        first = f"median {'Z' if self.level is None else 'limit on s'}: asymptotic"
        rows: Rows = [Header(["bin", "s", "b", first, "r*", "reference"])]
        for each in self.bins:
            if self.level is None:
                cells = [z_cell(each["median"][method]) for method in ("q0", "rstar", "reference")]
            else:
                cells = [value_cell(limit) for limit in each["median_limit"].values()]
            rows.append((each["bin"], each["signal"], each["background"], *cells))
        return [rows]

    def _closing_tables(self) -> list[Rows]:
        """The fit of all bins, and the one Z to quote."""
        tables: list[Rows] = []
        if limit := self.combined_limit:
            title = "median limit on the signal strength, all bins in one fit"
            median = value_cell(limit.expected[2], median_error(limit))
            tables.append([(title, median, Tag(f"({method_title(limit.method)})"))])
        if fit := self.combined:
            title = "median Z of all bins in one fit"
            tables.append(
                [(title, z_cell(fit.z, fit.z_error), Tag(f"({method_title(fit.method)})"))]
            )
        if self.level is None and self.z is not None and self.method:
            remark = ""
            if self.bins:
                remark = "all bins in one fit" if self.combined else "all bins summed"
            tables.append(quoted_rows(self.z, self.z_mc_error, self.method, remark))
        return tables


def bin_axes(result: Sensitivity) -> list[Axis]:
    return result._axes


@documented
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
    test: str = "discovery",
    level: float = DEFAULT_LEVEL,
    systematics: Sequence[Systematic] | None = None,
    sample_scales: Mapping[str, float] | None = None,
    rebin: int | Sequence[int] | None = None,
    cut: str | None = None,
    weight: str | None = None,
    variables: Sequence[tuple[str, int, float, float]] | None = None,
    progress: Progress = True,
    cl: float | None = None,
    edges: Sequence[float] | None = None,
    seed: Seed = 0,
) -> Sensitivity:
    """The median significance or limit, by every method, of yields summed over their bins.

    Parameters
    ----------
    {any_yields}
    {uncertainty}
    observed : like `background`, optional
        The observed counts, for an observed result as well. `weight` does not act on them.
    {range}
    {scale}
    per_bin : bool
        Whether to give each bin too, and all bins in one fit.
    test : {"discovery", "exclusion"}
        Whether to give significances, or CLs and upper limits.
    level : float
        For an exclusion, the value of CLs at the limit: 0.05 is 95% CL.
    {samples}
    cl : float, optional
        The confidence level, such as 0.95, in place of `level`.
    edges : sequence of float, optional
        The bins to fit, as some of the edges of the first axis. This implies `per_bin`.
    {seed}

    Returns
    -------
    Sensitivity
        The median `z` to quote, the summed yields, their uncertainty, and the results by method.
        Its `workspace()` is the same experiment for pyhf.

    Raises
    ------
    InputError
        If a yield cannot be read, if the binnings differ, if the options contradict each other,
        or if a discovery has no background or an exclusion no signal.
    FitError
        If the fit of all bins finds no minimum.

    {warns}

    Examples
    --------
    >>> from countsig_hep.studies import sensitivity
    >>> round(sensitivity(5, [9.75, 4.75], tau=2).median["reference"], 6)
    0.990332
    """
    check_choice("test", test, TESTS)
    alpha, level_notes = checked_level(level, cl) if test == "exclusion" else (None, [])
    seed = whole_seed(seed)
    per_bin = per_bin or edges is not None
    roles = {"signal": signal, "background": background, "control": control, "observed": observed}
    reading = Reading(
        range,
        flow,
        scale,
        systematics,
        sample_scales,
        rebin,
        cut,
        weight,
        variables,
        progress,
        edges,
    )
    inputs = read_inputs(roles, reading, binned=per_bin)
    uncertainty = choose_uncertainty(
        inputs, scale, mc_stat, tau=tau, sigma_b=sigma_b, rel_sigma_b=rel_sigma_b
    )
    totals = inputs.totals(needs_background=alpha is None)
    total_tau = uncertainty.total_tau(inputs)
    shares = uncertainty.shares(inputs)
    s, b, n = totals["signal"], totals["background"], totals.get("observed")
    notes = [*level_notes, *inputs.notes]

    # Without a background there is a limit, but no significance.
    median, doubts = median_by_method(s, b, total_tau) if b else (dict.fromkeys(MEDIANS), [])
    observed_z = None
    if n is not None and b:
        observed_z, observed_doubts = observed_by_method(n, b, total_tau)
        doubts += observed_doubts
    limits: dict[str, Any] = {}
    if alpha is None:
        notes += doubts
    else:
        limits = _summed_limits(s, b, n, total_tau, alpha, notes)
        if not per_bin:
            notes += _unused_systematics_notes(inputs)

    bins = combined = None
    if per_bin:
        inputs.require_bins("per_bin" if edges is None else "edges")
        bins = each_bin(inputs, uncertainty, alpha, notes)
        try:
            if alpha is None:
                combined = fitted_significance(inputs, uncertainty, progress, notes)
            else:
                limits["combined_limit"] = fitted_limit(inputs, uncertainty, alpha, progress, notes)
        except InputError as error:
            notes.append(Note("no_combined_fit", f"The bins cannot be fitted together: {error}."))

    z, method = _z_to_quote(median, combined)
    z_mc_error = None
    if z is not None:
        # An exclusion does not show this Z, so doubts about its error would only distract.
        error_notes = notes if alpha is None else []
        z_mc_error = _mc_error(inputs, uncertainty, method, bool(combined), seed, error_notes)
        if not per_bin:
            notes += gain_notes(inputs, uncertainty, z)
    warnings = distinct(notes)
    warn(*warnings)
    return Sensitivity(
        signal=s,
        background=b,
        tau=total_tau,
        sigma_b=float(np.sqrt(b / total_tau)),
        held_fixed=held_fixed(shares),
        median=median,
        n=n,
        observed=observed_z,
        bins=bins,
        combined=combined,
        warnings=warnings,
        _model=partial(written_workspace, inputs, uncertainty, per_bin),
        _axes=inputs.axes,
        uncertainties=shares,
        samples=inputs.listed,
        test=test,
        level=alpha,
        **limits,
        z=z,
        method=method,
        z_mc_error=z_mc_error,
        seed=seed,
    )


def _summed_limits(
    s: float, b: float, n: float | None, tau: float, level: float, notes: list[Note]
) -> dict[str, Any]:
    """The result's fields for an exclusion."""
    if not s:
        raise InputError("the signal has no yield, so it cannot be excluded")
    limit, cls, doubts = limits_by_method(None, b, tau, s, level)
    found = {"median_limit": limit, "median_cls": cls}
    notes += doubts
    if n is not None:
        limit, cls, doubts = limits_by_method(n, b, tau, s, level)
        found |= {"observed_limit": limit, "observed_cls": cls}
        notes += doubts
    return found


def _unused_systematics_notes(inputs: Inputs) -> list[Note]:
    if not any(sample.relative or sample.shapes for sample in inputs.samples["signal"]):
        return []
    text = "The signal's systematics do not enter a counting limit; per_bin (--per-bin) fits them."
    return [Note("signal_systematics_unused", text)]


def _z_to_quote(
    median: ByMethod, combined: ExpectedSignificance | None
) -> tuple[float, str] | tuple[None, None]:
    if combined:
        return combined.z, combined.method
    for method in ("rstar", "reference"):
        if (z := median[method]) is not None:
            return z, method
    return None, None


def _mc_error(
    inputs: Inputs,
    uncertainty: Uncertainty,
    method: str | None,
    fitted: bool,
    seed: int,
    notes: list[Note],
) -> float | None:
    if not has_mc_error(inputs, notes):
        return None
    rng = np.random.default_rng(seed)
    if fitted:
        bins = BinYields.of(inputs).in_a_row()
        return scatter(bins, FitEstimate(inputs, uncertainty), rng, notes)
    total = BinYields.total_of(inputs)
    if method == "reference" and (total.signal + total.background).item() < _MOST_REDRAWN_EVENTS:
        summed_z = partial(counting_z, uncertainty=uncertainty, method="reference")
        return scatter(total, summed_z, rng, notes, _SUMMED_REDRAWS)
    return scatter(total, partial(counting_z, uncertainty=uncertainty, method="rstar"), rng, notes)
