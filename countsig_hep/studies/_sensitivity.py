"""The expected significance or limit of given signal and background yields."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from countsig_hep.core import (
    DEFAULT_LEVEL,
    Axis,
    InputError,
    Note,
    Progress,
    Rows,
    Warned,
    check_choice,
    checked_level,
    level_text,
    value_text,
    warn,
    z_text,
)
from countsig_hep.infer import TESTS, ExpectedSignificance, Limit, median_error
from countsig_hep.studies._bins import MEDIANS, all_bins, each_bin, written_workspace
from countsig_hep.studies._counts import (
    ByMethod,
    limit_rows,
    limits_by_method,
    median_by_method,
    method_rows,
    observed_by_method,
)
from countsig_hep.studies._samples.inputs import Reading, read_inputs
from countsig_hep.studies._samples.selection import Range
from countsig_hep.studies._samples.uncertainty import (
    choose_uncertainty,
    held_fixed,
    sample_tables,
    share_tables,
)
from countsig_hep.yields import Systematic


@dataclass(frozen=True, repr=False)
class Sensitivity(Warned):
    """The summed yields and their `median` Z by method; None where a method does not apply.

    `tau` is infinite for a known background, and `uncertainties` has the parts of `sigma_b`.
    `observed` is set if counts were given, and `bins` and `combined` (all bins in one fit) with
    `per_bin`. An exclusion has a `level`, limits in events and CLs by method, and in place of
    `combined` a `combined_limit` on the signal's strength.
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
        notes: list[Note] = []
        workspace = self._model(notes)
        for note in notes:
            warn(note)
        return workspace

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
        ]

    def _bin_tables(self) -> list[Rows]:
        if not self.bins:
            return []
        if self.level is None:
            rows: Rows = [("bin", "s", "b", "q0", "r*", "reference")]
            cells = [
                [z_text(each["median"][m]) for m in ("q0", "rstar", "reference")]
                for each in self.bins
            ]
        else:
            rows = [("bin", "s", "b", "median limit on s: asymptotic", "r*", "reference")]
            cells = [list(map(value_text, each["median_limit"].values())) for each in self.bins]
        rows += [
            (each["bin"], each["signal"], each["background"], *row)
            for each, row in zip(self.bins, cells, strict=True)
        ]
        if found := self.combined:
            return [
                rows,
                [
                    (
                        "median Z of all bins in one fit",
                        f"{z_text(found.z, found.z_error)} ({found.method})",
                    )
                ],
            ]
        if limit := self.combined_limit:
            median = value_text(limit.expected[2], median_error(limit))
            return [
                rows,
                [
                    (
                        "median limit on the signal strength, all bins in one fit",
                        f"{median} ({limit.method})",
                    )
                ],
            ]
        return [rows]


def bin_axes(result: Sensitivity) -> list[Axis]:
    return result._axes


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
) -> Sensitivity:
    """The median significance or limit, by every method, of yields summed over their bins.

    Parameters
    ----------
    signal, background : float, array, histogram, str, or a list or dict of these
        The samples, each a number or a source of `read_yields`. A dict names them.
    tau : float, optional
        The background in a control region over that in the signal region.
    sigma_b : float, optional
        The uncertainty of the background, in events.
    rel_sigma_b : float, optional
        The same as a fraction of the background: 0.2 is 20%.
    control : like `background`, optional
        The yield of the control region, tau * b. Give at most one of these four.
    mc_stat : bool
        Whether to add the MC error, from the background's Sumw2, in quadrature.
    observed : like `background`, optional
        The observed counts, for an observed result as well. `weight` does not act on them.
    range : (float, float) or str, optional
        The part of the first axis to use, or the label of one bin.
    flow : bool
        Whether to add the underflow and the overflow to the outermost bins.
    scale : float
        A factor on the luminosity, which multiplies all yields.
    per_bin : bool
        Whether to give each bin too, and all bins in one fit.
    test : {"discovery", "exclusion"}
        Whether to give significances, or CLs and upper limits.
    level : float
        For an exclusion, the value of CLs at the limit: 0.05 is 95% CL.
    systematics : sequence of Systematic, optional
        Variations of the samples. Those of the background add in quadrature to its uncertainty.
    sample_scales : dict, optional
        Factors for the samples whose names match its keys.
    rebin : int or sequence of int, optional
        How many bins to merge after `range`, on all axes or on each.
    cut, weight : str, optional
        For trees, the events to keep and their weight, written as for ``TTree::Draw``.
    variables : sequence of (str, int, float, float), optional
        For trees, up to two axes, each as (expression, bins, low, high).
    progress : bool or "always"
        Whether a long run shows a bar. True shows it only in a terminal or a notebook.
    cl : float, optional
        The confidence level, such as 0.95, in place of `level`.

    Returns
    -------
    Sensitivity
        The summed yields, their uncertainty, and the results by method. Its `workspace()` is the
        same experiment for pyhf.

    Raises
    ------
    InputError
        If a yield cannot be read, if the binnings differ, if the options contradict each other,
        or if a discovery has no background or an exclusion no signal.
    FitError
        If the fit of all bins finds no minimum.

    Warns
    -----
    ValidityWarning
        With the result's `warnings`, if it has any.

    Examples
    --------
    >>> from countsig_hep.studies import sensitivity
    >>> round(sensitivity(5, [9.75, 4.75], tau=2).median["reference"], 6)
    0.990332
    """
    check_choice("test", test, TESTS)
    alpha, level_notes = checked_level(level, cl) if test == "exclusion" else (None, [])
    roles = {"signal": signal, "background": background, "control": control, "observed": observed}
    reading = Reading(
        range, flow, scale, systematics, sample_scales, rebin, cut, weight, variables, progress
    )
    inputs = read_inputs(roles, reading, binned=per_bin)
    uncertainty = choose_uncertainty(
        inputs, scale, mc_stat, tau=tau, sigma_b=sigma_b, rel_sigma_b=rel_sigma_b
    )
    totals, total_tau, shares = (
        inputs.totals(needs_background=alpha is None),
        uncertainty.total_tau(inputs),
        uncertainty.shares(inputs),
    )
    s, b, n = totals["signal"], totals["background"], totals.get("observed")
    # Without a background there is a limit, but no significance.
    median, notes = median_by_method(s, b, total_tau) if b else (dict.fromkeys(MEDIANS), [])
    found, more = (None, []) if n is None or not b else observed_by_method(n, b, total_tau)
    limits: dict[str, Any] = {}
    if alpha is not None:
        if not s:
            raise InputError("the signal has no yield, so it cannot be excluded")
        limits["median_limit"], limits["median_cls"], notes = limits_by_method(
            None, b, total_tau, s, alpha
        )
        if n is not None:
            limits["observed_limit"], limits["observed_cls"], more = limits_by_method(
                n, b, total_tau, s, alpha
            )
    notes = [*level_notes, *inputs.notes, *notes, *more]
    if (
        any(sample.relative or sample.shapes for sample in inputs.samples["signal"])
        and alpha
        and not per_bin
    ):
        text = (
            "The signal's systematics do not enter a counting limit; per_bin (--per-bin) fits them."
        )
        notes.append(Note("signal_systematics_unused", text))

    bins = combined = None
    if per_bin:
        inputs.require_bins("per_bin")
        bins = each_bin(inputs, uncertainty, alpha, notes)
        fit = all_bins(inputs, uncertainty, alpha, progress, notes)
        combined, limits["combined_limit"] = (None, fit) if isinstance(fit, Limit) else (fit, None)
    notes = list(dict.fromkeys(notes))
    warn(*notes)
    return Sensitivity(
        signal=s,
        background=b,
        tau=total_tau,
        sigma_b=float(np.sqrt(b / total_tau)),
        held_fixed=held_fixed(shares),
        median=median,
        n=n,
        observed=found,
        bins=bins,
        combined=combined,
        warnings=tuple(notes),
        _model=partial(written_workspace, inputs, uncertainty, per_bin),
        _axes=inputs.axes,
        uncertainties=shares,
        samples=inputs.listed,
        test=test,
        level=alpha,
        **limits,
    )
