"""The best cut on signal and background histograms."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from countsig_hep.core import (
    Header,
    Ints,
    Note,
    Number,
    Progress,
    Rows,
    Seed,
    Warned,
    check_choice,
    distinct,
    jsonable,
    warn,
    whole_seed,
    z_cell,
)
from countsig_hep.io import csv_text, json_text, within_memory
from countsig_hep.studies._counts import ByMethod, median_by_method, method_rows
from countsig_hep.studies._cuts import KINDS, MAX_MC_ERROR, Cut, Cuts, mc_error_limit
from countsig_hep.studies._docs import documented
from countsig_hep.studies._mc_error import (
    REDRAWS,
    CorrectedZ,
    Edges,
    bins_to_redraw,
    checked_redraws,
    correct,
    corrected_rows,
    counting_z,
    has_mc_error,
)
from countsig_hep.studies._samples.bin_yields import BinYields
from countsig_hep.studies._samples.inputs import Reading, read_inputs
from countsig_hep.studies._samples.selection import Range
from countsig_hep.studies._samples.uncertainty import (
    Uncertainty,
    choose_uncertainty,
    sample_tables,
    share_tables,
)
from countsig_hep.yields import Systematic

_SHOWN = 10
_UNCOVERED_SHARE = 0.1
# What every cut has, in the order of `Cuts.blocks`. The other fields are only for the best.
_CUT_KEYS = [member.name for member in fields(Cut) if member.compare]


@dataclass(frozen=True, repr=False)
class CutScan(Warned):
    """All `cuts`, the `best` of those not skipped (or None), and its `median` by every method.

    `uncertainties` has the parts of the best cut's sigma_b. The number to quote is
    `best.z_corrected`, which came from so many `redraws` with this `seed`.

    Examples
    --------
    >>> from countsig_hep.studies import cutscan
    >>> file = "workspaces/yields.root"
    >>> len(cutscan(f"{file}:SR/signal", f"{file}:SR/ttbar", tau=2, kind="lower").cuts)
    8
    """

    kind: str
    best: Cut | None
    median: ByMethod | None
    warnings: tuple[Note, ...]
    cuts: Cuts = field(repr=False, compare=False)
    uncertainties: dict[str, float] = field(default_factory=dict)
    samples: tuple[dict[str, Any], ...] = ()
    redraws: int = 0
    seed: int = 0

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python types, with every cut."""
        rows = (row for block in self.cuts.blocks() for row in block)
        cuts = [dict(zip(_CUT_KEYS, row, strict=True)) for row in rows]
        return {**_summary(self), "cuts": jsonable(cuts)}

    def to_csv(self) -> str:
        """One row per cut. Text that a spreadsheet would run as a formula gets a leading '."""
        return "".join(csv_pieces(self))

    def _tables(self) -> list[Rows]:
        cuts = self.cuts
        tables = sample_tables(self.samples, self.uncertainties)
        allowed = np.flatnonzero(~np.isnan(cuts.z))
        skipped = np.flatnonzero(np.isnan(cuts.z))
        if self.best:
            best = self.best
            summary: Rows = [
                ("best cut", best.selection),
                ("signal s", best.signal),
                ("background b", best.background),
            ]
            top = allowed[np.argsort(-cuts.z[allowed], kind="stable")[:_SHOWN]]
            tables += [
                summary,
                *share_tables(self.uncertainties, best.background),
                method_rows(median=self.median),
                self._rows("best", "r* median", top, allowed.size),
            ]
        if skipped.size:
            # First those that would have tempted an optimiser most.
            lure = cuts.signal[skipped] / np.sqrt(np.maximum(cuts.background[skipped], 1e-9))
            top = skipped[np.argsort(-lure, kind="stable")[:_SHOWN]]
            tables.append(self._rows("skipped", "reason", top, skipped.size))
        if self.best and self.best.z is not None:
            correction = CorrectedZ(self.best.z_mc_error, self.best.z_corrected)
            tables.append(corrected_rows(self.best.z, correction, "rstar", "cut"))
        return tables

    def _rows(self, title: str, last: str, indices: Ints, total: int) -> Rows:
        rows: Rows = [Header([f"{title} cuts ({indices.size} of {total})", "s", "b", last])]
        for cut in (self.cuts[i] for i in indices):
            s, b = Number(cut.signal, ".5g"), Number(cut.background, ".5g")
            rows.append((cut.selection, s, b, cut.excluded or z_cell(cut.z)))
        return rows


def _summary(scan: CutScan) -> dict[str, Any]:
    best = scan.best and {**vars(scan.best), "median": scan.median}
    names = ("kind", "warnings", "warning_codes", "uncertainties", "samples", "redraws", "seed")
    found = {name: getattr(scan, name) for name in names}
    return {key: jsonable(value) for key, value in {**found, "best": best}.items()}


def json_pieces(scan: CutScan) -> Iterator[str]:
    """`to_dict` as JSON, a block of cuts at a time: there may be millions."""
    separator = ""
    yield json_text(_summary(scan)).removesuffix("\n}\n") + ',\n  "cuts": [\n'
    for block in scan.cuts.blocks():
        cuts = [
            dict(
                zip(
                    _CUT_KEYS,
                    (text, _finite(low), _finite(high), s, b, *_finite((tau,)), z, why),
                    strict=True,
                )
            )
            for text, low, high, s, b, tau, z, why in block
        ]
        # Within a string a quote is escaped, so this finds only the starts of cuts.
        yield separator + json.dumps(cuts)[1:-1].replace(', {"selection"', ',\n{"selection"')
        separator = ",\n"
    yield "\n  ]\n}\n"


def _finite(values: tuple[float, ...]) -> list[float | None]:
    return [x if math.isfinite(x) else None for x in values]


def csv_pieces(scan: CutScan) -> Iterator[str]:
    numbers = [""] if len(scan.cuts.axes) == 1 else [f"_{i}" for i in range(len(scan.cuts.axes))]
    ends = [f"{side}{number}" for side in ("low", "high") for number in numbers]
    yield csv_text([["selection", *ends, "signal", "background", "tau", "z", "excluded"]])
    for block in scan.cuts.blocks():
        yield csv_text((text, *low, *high, *rest) for text, low, high, *rest in block)


@documented
def cutscan(
    signal: Any,
    background: Any,
    *,
    kind: str = "window",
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
) -> CutScan:
    """Rank the cuts at the bin edges by their median significance from r*.

    A cut is skipped if its background is empty, leans on negative bins or has too large an MC
    error, or if r* is not valid there. The best cut's Z is too high on average, because it has
    found a fluctuation of the simulation; its `z_corrected` is not.

    Parameters
    ----------
    {binned_yields}
    kind : {"window", "lower", "upper"}
        The cuts to try. A window is any interval, or any rectangle of a 2D histogram.
        Each has its own uncertainty, but `sigma_b` is the same for all.
    {uncertainty}
    max_mc_error : float
        The largest relative MC error that the background of a cut may have.
    {range}
    {scale}
    {samples}
    {redraws}
    {seed}

    Returns
    -------
    CutScan
        All `cuts`, the `best` one, and its `median` Z by every method.

    Raises
    ------
    InputError
        If a yield cannot be read or has no bins, if the binnings differ, if the options
        contradict each other, or if there are more than ten million cuts.

    {warns}

    Examples
    --------
    >>> from countsig_hep.studies import cutscan
    >>> file = "workspaces/yields.root"
    >>> scan = cutscan(f"{file}:SR/signal", [f"{file}:SR/ttbar", f"{file}:SR/wjets"], tau=2)
    >>> scan.best.low, scan.best.high
    ((500.0,), (900.0,))
    """
    check_choice("kind", kind, KINDS)
    redraws = checked_redraws(redraws)
    seed = whole_seed(seed)
    roles = {"signal": signal, "background": background, "control": control}
    reading = Reading(
        range, flow, scale, systematics, sample_scales, rebin, cut, weight, variables, progress
    )
    inputs = read_inputs(roles, reading, binned=True)
    inputs.require_bins("a cut scan")
    uncertainty = choose_uncertainty(
        inputs, scale, mc_stat, tau=tau, sigma_b=sigma_b, rel_sigma_b=rel_sigma_b
    )
    notes = list(inputs.notes)
    limit = mc_error_limit(inputs, max_mc_error, "cuts", notes)
    with within_memory():
        yields = BinYields.of(inputs)
        cuts = Cuts(yields, kind, uncertainty, limit, inputs.axes)

    best = median = None
    shares = {}
    index = cuts.best_index()
    if index is None:
        text = "Every cut was skipped, so there is no best one; the table gives the reasons."
        notes.append(Note("every_cut_skipped", text))
    else:
        best = cuts[index]
        inside = tuple(slice(*ends) for ends in cuts.bins(index))
        shares = uncertainty.shares(inputs, inside)
        notes += _uncovered_notes(yields, inside)
        median, doubts = median_by_method(best.signal, best.background, best.tau)
        notes += doubts
        if redraws and has_mc_error(inputs, notes):
            coarse, chosen = bins_to_redraw(yields, _edges(cuts, index), kind, notes)
            choose = partial(_best_edges, kind=kind, uncertainty=uncertainty, max_mc_error=limit)
            z_of = partial(counting_z, uncertainty=uncertainty, method="rstar")
            rng = np.random.default_rng(seed)
            correction = correct(best.z, coarse, chosen, choose, z_of, redraws, rng, "cut", notes)
            best = replace(best, **vars(correction))
    warnings = distinct(notes)
    warn(*warnings)
    return CutScan(kind, best, median, warnings, cuts, shares, inputs.listed, redraws, seed)


def _edges(cuts: Cuts, index: int) -> Edges:
    return [np.array(ends) for ends in cuts.bins(index)]


def _best_edges(
    yields: BinYields, kind: str, uncertainty: Uncertainty, max_mc_error: float
) -> Edges | None:
    cuts = Cuts(yields, kind, uncertainty, max_mc_error)
    index = cuts.best_index()
    return None if index is None else _edges(cuts, index)


def _uncovered_notes(yields: BinYields, inside: tuple[slice, ...]) -> list[Note]:
    s, b = yields.signal[inside], yields.background[inside]
    share = s[b <= 0].sum() / s.sum()
    if share <= _UNCOVERED_SHARE:
        return []
    text = (
        f"{share:.0%} of the best cut's signal is in bins where the background sample "
        f"has run out; its background estimate comes from the other bins. Check "
        f"it with wider bins or more MC."
    )
    return [Note("signal_without_background", text)]
