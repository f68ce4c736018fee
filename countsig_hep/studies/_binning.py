"""The most sensitive binning of signal and background histograms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from countsig_hep.core import (
    Axis,
    Header,
    InputError,
    Ints,
    Note,
    Number,
    Progress,
    Rows,
    Seed,
    Warned,
    distinct,
    warn,
    whole_number,
    whole_seed,
)
from countsig_hep.infer import ExpectedSignificance
from countsig_hep.io import within_memory
from countsig_hep.studies._bins import (
    fitted_significance,
    shared_out,
    warned_workspace,
    written_workspace,
)
from countsig_hep.studies._cuts import MAX_CUTS, MAX_MC_ERROR, Cuts, least_factor, mc_error_limit
from countsig_hep.studies._docs import documented
from countsig_hep.studies._fit_estimate import FitEstimate
from countsig_hep.studies._mc_error import (
    REDRAWS,
    CorrectedZ,
    Edges,
    bins_to_redraw,
    checked_redraws,
    correct,
    corrected_rows,
    has_mc_error,
)
from countsig_hep.studies._partitions import Partitions
from countsig_hep.studies._samples.bin_yields import BinYields
from countsig_hep.studies._samples.inputs import Inputs, Reading, read_inputs
from countsig_hep.studies._samples.selection import Range, edge_texts
from countsig_hep.studies._samples.uncertainty import (
    Uncertainty,
    choose_uncertainty,
    sample_tables,
)
from countsig_hep.yields import Systematic

_SHOWN = 12


@dataclass(frozen=True, repr=False)
class Binning(Warned):
    """The best `edges`, and the median `z` of a fit of those bins by the given `method`.

    Quote `z_corrected`, which is `z` less the optimism of the choice, with `z_mc_error`. Both are
    None if the MC error is not known. `z_by_bins` maps numbers of bins to the highest asymptotic
    Z of so many independent bins. Each of the `bins` has its yields and its own asymptotic `z`,
    `combined` is the fit's whole result, and `uncertainties` has the parts of the total sigma_b.

    Examples
    --------
    >>> from countsig_hep.studies import binning
    >>> file = "workspaces/yields.root"
    >>> list(binning(f"{file}:SR/signal", f"{file}:SR/ttbar", bins=3, tau=2).z_by_bins)
    [1, 2, 3]
    """

    edges: tuple[float, ...]
    z: float
    method: str
    z_mc_error: float | None
    z_corrected: float | None
    z_by_bins: dict[int, float]
    bins: tuple[dict[str, Any], ...]
    combined: ExpectedSignificance
    uncertainties: dict[str, float]
    samples: tuple[dict[str, Any], ...]
    redraws: int
    seed: int
    warnings: tuple[Note, ...]
    _model: Callable[[list[Note]], Any] = field(repr=False, compare=False)
    # The yields before they were merged.
    _inputs: Inputs = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python types; the numbers of bins become keys such as "3"."""
        z_by_bins = {str(bins): z for bins, z in self.z_by_bins.items()}
        return {**super().to_dict(), "z_by_bins": z_by_bins}

    def workspace(self) -> Any:
        """The experiment with these bins, for pyhf.

        Returns
        -------
        pyhf.Workspace
            The model whose fit gave `z`.

        Warns
        -----
        ValidityWarning
            If a systematic was renamed.

        Examples
        --------
        >>> from countsig_hep.studies import binning
        >>> file = "workspaces/yields.root"
        >>> result = binning(f"{file}:SR/signal", f"{file}:SR/ttbar", bins=3, tau=2)
        >>> result.workspace().channel_nbins
        {'off': 3, 'on': 3}
        """
        return warned_workspace(self._model)

    def _tables(self) -> list[Rows]:
        edges = ",".join(edge_texts(self._inputs.axes[0], self.edges))
        bins: Rows = [Header(["bin", "s", "b", "asymptotic Z"])]
        for each in self.bins:
            s, b = Number(each["signal"], ".5g"), Number(each["background"], ".5g")
            bins.append((each["bin"], s, b, Number(each["z"], ".3f")))

        counts = list(self.z_by_bins)
        shown = {*counts[:_SHOWN], len(self.bins), counts[-1]}
        curve: Rows = [Header(["bins", "asymptotic Z of independent bins"])]
        curve += [(count, Number(self.z_by_bins[count], ".3f")) for count in sorted(shown)]

        correction = CorrectedZ(self.z_mc_error, self.z_corrected)
        return [
            *sample_tables(self.samples, self.uncertainties),
            [("best edges", edges)],
            bins,
            curve,
            corrected_rows(self.z, correction, self.method, "binning"),
        ]


def unmerged_inputs(result: Binning) -> Inputs:
    return result._inputs


@dataclass(frozen=True)
class _Search:
    """The same search for the original sample and for redrawn ones."""

    uncertainty: Uncertainty
    max_mc_error: float
    bins: int | None

    def windows(self, yields: BinYields, axes: Sequence[Axis] = ()) -> Cuts:
        return Cuts(yields, "window", self.uncertainty, self.max_mc_error, axes, method="q0")

    def best_edges(self, yields: BinYields) -> Edges | None:
        partitions = Partitions(self.windows(yields).z, yields.background.size)
        count = partitions.number_of_bins(self.bins)
        return None if count is None else [partitions.edges(count)]


@documented
def binning(
    signal: Any,
    background: Any,
    *,
    bins: int | None = None,
    tau: float | None = None,
    sigma_b: float | None = None,
    rel_sigma_b: float | None = None,
    control: Any = None,
    mc_stat: bool = False,
    max_mc_error: float = MAX_MC_ERROR,
    range: Range = None,
    flow: bool = False,
    scale: float = 1.0,
    systematics: Sequence[Systematic] | None = None,
    sample_scales: Mapping[str, float] | None = None,
    rebin: int | Sequence[int] | None = None,
    cut: str | None = None,
    weight: str | None = None,
    variables: Sequence[tuple[str, int, float, float]] | None = None,
    progress: Progress = True,
    redraws: int = REDRAWS,
    seed: Seed = 0,
) -> Binning:
    """Merge neighbouring bins so that a fit of them is most sensitive.

    The search finds the largest sum of the bins' asymptotic Z^2, among the binnings in which
    every bin passes the rules of `cutscan`. The result's `z` is that of the full fit, in which the
    systematics are correlated between the bins.

    Parameters
    ----------
    {binned_yields}
    bins : int, optional
        How many bins to make. The default is the fewest that come within 1% of the highest Z.
    {uncertainty}
    max_mc_error : float
        The largest relative MC error that the background of a bin may have.
    {range}
    {scale}
    {samples}
    {redraws}
    {seed}

    Returns
    -------
    Binning
        The `edges`, their median Z with its MC error, and Z for other numbers of bins. Its
        `workspace()` is the same experiment for pyhf.

    Raises
    ------
    InputError
        If a yield cannot be read, if the histograms differ in their bins or have not exactly one
        axis, if the options contradict each other, or if no binning passes the rules.
    FitError
        If the fit finds no minimum.

    {warns}

    Examples
    --------
    >>> from countsig_hep.studies import binning
    >>> file = "workspaces/yields.root"
    >>> binning(f"{file}:SR/signal", f"{file}:SR/ttbar", bins=3, tau=2).edges
    (100.0, 400.0, 500.0, 900.0)
    """
    asked = None if bins is None else whole_number("bins", bins, 1)
    redraws = checked_redraws(redraws)
    seed = whole_seed(seed)
    roles = {"signal": signal, "background": background, "control": control}
    reading = Reading(
        range, flow, scale, systematics, sample_scales, rebin, cut, weight, variables, progress
    )
    inputs = read_inputs(roles, reading, binned=True)
    _check_axis(inputs)
    inputs.totals()  # Refuses a total that is not positive.
    uncertainty = choose_uncertainty(
        inputs, scale, mc_stat, tau=tau, sigma_b=sigma_b, rel_sigma_b=rel_sigma_b
    )
    notes = list(inputs.notes)
    limit = mc_error_limit(inputs, max_mc_error, "bins", notes)

    search = _Search(shared_out(inputs, uncertainty), limit, asked)
    yields = BinYields.of(inputs)
    edges, z_by_bins, rows = _best_binning(search, yields, inputs, notes)
    merged = inputs.merged([edges])
    fit = fitted_significance(merged, uncertainty, progress, notes)

    correction = CorrectedZ()
    if redraws and has_mc_error(inputs, notes):
        coarse, chosen = bins_to_redraw(yields, [edges], "window", notes)
        estimate = FitEstimate(inputs, uncertainty)
        rng = np.random.default_rng(seed)
        correction = correct(
            fit.z, coarse, chosen, search.best_edges, estimate, redraws, rng, "binning", notes
        )
    warnings = distinct(notes)
    warn(*warnings)
    return Binning(
        edges=tuple(merged.axes[0].edges.tolist()),
        z=fit.z,
        method=fit.method,
        z_mc_error=correction.z_mc_error,
        z_corrected=correction.z_corrected,
        z_by_bins=z_by_bins,
        bins=rows,
        combined=fit,
        uncertainties=uncertainty.shares(inputs),
        samples=inputs.listed,
        redraws=redraws,
        seed=seed,
        warnings=warnings,
        _model=partial(written_workspace, merged, uncertainty, True),
        _inputs=inputs,
    )


def _check_axis(inputs: Inputs) -> None:
    inputs.require_bins("a binning")
    if len(inputs.axes) != 1:
        raise InputError(
            f"a binning needs histograms with one axis; these have {len(inputs.axes)}. Project "
            f"them on one, or use cutscan, which finds the best rectangle"
        )
    size = inputs.axes[0].size
    factor = least_factor((size,), "window", MAX_CUTS)
    if factor > 1:
        raise InputError(
            f"{size:,} bins are too many to search: merge them first with --rebin {factor} "
            f"(rebin={factor}; or that many times more, if it is given), or narrow the range"
        )


@within_memory()
def _best_binning(
    search: _Search, yields: BinYields, inputs: Inputs, notes: list[Note]
) -> tuple[Ints, dict[int, float], tuple[dict[str, Any], ...]]:
    """The edges as bin numbers, and the result's `z_by_bins` and `bins`."""
    size = yields.background.size
    windows = search.windows(yields, inputs.axes)
    partitions = Partitions(windows.z, size)
    count = partitions.number_of_bins(search.bins)
    if count is None:
        raise InputError(
            f"no binning passes the rules of a cut scan; one bin for the whole range is skipped "
            f"for the reason '{windows.window(0, size).excluded}'"
        )
    if search.bins is not None and count < search.bins:
        text = (
            f"{search.bins} bins were asked for, but of these {size} no more than {count} can be "
            f"made that each pass the rules of a cut scan: a signal, enough events for r*, and a "
            f"small enough MC error (--max-mc-error)."
        )
        notes.append(Note("fewer_bins", text))

    listed = count if search.bins else max(count, _SHOWN)
    z_by_bins = {k: z for k in range(1, listed + 1) if (z := partitions.z(k)) is not None}
    if search.bins is None and (overall := partitions.overall_best()):
        z_by_bins = dict(sorted([*z_by_bins.items(), overall]))

    edges = partitions.edges(count)
    rows = tuple(
        {"bin": x.selection, "signal": x.signal, "background": x.background, "tau": x.tau, "z": x.z}
        for x in map(windows.window, edges[:-1], edges[1:])
    )
    return edges, z_by_bins, rows
