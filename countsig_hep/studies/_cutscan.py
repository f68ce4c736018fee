"""The best cut on signal and background histograms."""

import dataclasses
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from countsig_hep.core import (
    Ints,
    Note,
    Progress,
    Rows,
    Warned,
    check_choice,
    jsonable,
    listing,
    scalar,
    warn,
    z_text,
)
from countsig_hep.io import csv_text, json_text, within_memory
from countsig_hep.studies._counts import ByMethod, median_by_method, method_rows
from countsig_hep.studies._cuts import KINDS, Cut, Cuts
from countsig_hep.studies._samples.inputs import Reading, read_inputs
from countsig_hep.studies._samples.samples import percent_hint
from countsig_hep.studies._samples.selection import Range
from countsig_hep.studies._samples.uncertainty import (
    choose_uncertainty,
    sample_tables,
    share_tables,
)
from countsig_hep.yields import Systematic

_SHOWN = 10
_UNCOVERED_SHARE = 0.1


@dataclass(frozen=True, repr=False)
class CutScan(Warned):
    """All `cuts`, the `best` of those not skipped (or None), and its `median` by every method.

    `uncertainties` has the parts of the best cut's sigma_b.
    """

    kind: str
    best: Cut | None
    median: ByMethod | None
    warnings: tuple[Note, ...]
    cuts: Cuts = field(repr=False, compare=False)
    uncertainties: dict[str, float] = field(default_factory=dict)
    samples: tuple[dict[str, Any], ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python types, with every cut."""
        return {**_summary(self), "cuts": jsonable([vars(cut) for cut in self.cuts])}

    def to_csv(self) -> str:
        """One row per cut. Text that a spreadsheet would run as a formula gets a leading '."""
        return "".join(csv_pieces(self))

    def _tables(self) -> list[Rows]:
        cuts, tables = self.cuts, sample_tables(self.samples, self.uncertainties)
        allowed, skipped = np.flatnonzero(~np.isnan(cuts.z)), np.flatnonzero(np.isnan(cuts.z))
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
        return tables

    def _rows(self, title: str, last: str, indices: Ints, total: int) -> Rows:
        cuts = [self.cuts[i] for i in indices]
        return [
            (f"{title} cuts ({len(cuts)} of {total})", "s", "b", last),
            *(
                (c.selection, f"{c.signal:.5g}", f"{c.background:.5g}", c.excluded or z_text(c.z))
                for c in cuts
            ),
        ]


def _summary(scan: CutScan) -> dict[str, Any]:
    best = scan.best and {**vars(scan.best), "median": scan.median}
    names = ("kind", "warnings", "warning_codes", "uncertainties", "samples")
    found = {name: getattr(scan, name) for name in names}
    return {key: jsonable(value) for key, value in {**found, "best": best}.items()}


def json_pieces(scan: CutScan) -> Iterator[str]:
    """`to_dict` as JSON, a block of cuts at a time: there may be millions."""
    names, separator = [member.name for member in dataclasses.fields(Cut)], ""
    yield json_text(_summary(scan)).removesuffix("\n}\n") + ',\n  "cuts": [\n'
    for block in scan.cuts.blocks():
        cuts = [
            dict(
                zip(
                    names,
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
    max_mc_error: float = 0.3,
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
) -> CutScan:
    """Rank the cuts at the bin edges by their median significance from r*.

    A cut is skipped if its background is empty, leans on negative bins or has too large an MC
    error, or if r* is not valid there.

    Parameters
    ----------
    signal, background : array, histogram, str, or a list or dict of these
        The samples, each a source of `read_yields` with the same bins. A dict names them.
    kind : {"window", "lower", "upper"}
        The cuts to try. A window is any interval, or any rectangle of a 2D histogram.
    tau : float, optional
        The background in a control region over that in the signal region.
    sigma_b : float, optional
        The uncertainty of the background, in events. It is the same for every cut.
    rel_sigma_b : float, optional
        The same as a fraction of the background: 0.2 is 20%.
    control : like `background`, optional
        The yield of the control region, tau * b. Give at most one of these four.
    mc_stat : bool
        Whether to add the MC error, from the background's Sumw2, in quadrature.
    max_mc_error : float
        The largest relative MC error that the background of a cut may have.
    range : (float, float) or str, optional
        The part of the first axis to use, or the label of one bin.
    flow : bool
        Whether to add the underflow and the overflow to the outermost bins.
    scale : float
        A factor on the luminosity, which multiplies all yields.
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

    Returns
    -------
    CutScan
        All `cuts`, the `best` one, and its `median` Z by every method.

    Raises
    ------
    InputError
        If a yield cannot be read or has no bins, if the binnings differ, if the options
        contradict each other, or if there are more than ten million cuts.

    Warns
    -----
    ValidityWarning
        With the result's `warnings`, if it has any.

    Examples
    --------
    >>> from countsig_hep.studies import cutscan
    >>> file = "workspaces/yields.root"
    >>> scan = cutscan(f"{file}:SR/signal", [f"{file}:SR/ttbar", f"{file}:SR/wjets"], tau=2)
    >>> scan.best.low, scan.best.high
    ((500.0,), (900.0,))
    """
    check_choice("kind", kind, KINDS)
    roles = {"signal": signal, "background": background, "control": control}
    inputs = read_inputs(
        roles,
        Reading(
            range, flow, scale, systematics, sample_scales, rebin, cut, weight, variables, progress
        ),
        binned=True,
    )
    inputs.require_bins("a cut scan")
    uncertainty = choose_uncertainty(
        inputs, scale, mc_stat, tau=tau, sigma_b=sigma_b, rel_sigma_b=rel_sigma_b
    )
    limit = scalar("max_mc_error", max_mc_error, "positive", infinite=True)
    with within_memory():
        cuts = Cuts(inputs, kind, uncertainty, limit)
    if not mc_stat:  # With it, that is said already.
        inputs.note_zero_sumw2()
    notes = [*inputs.notes, *percent_hint("max_mc_error (--max-mc-error)", limit)]
    if not np.isfinite(inputs.variance).all():
        text = (
            f"There is no Sumw2 in {listing(inputs.without_sumw2)}, so cuts are not checked for "
            f"their MC error, and the best one may be a fluctuation. Fill it with Sumw2."
        )
        notes.append(Note("no_sumw2", text))
    best, median, shares = None, None, {}
    if np.isnan(cuts.z).all():
        text = "Every cut was skipped, so there is no best one; the table gives the reasons."
        notes.append(Note("every_cut_skipped", text))
    else:
        index = int(np.nanargmax(cuts.z))
        best, inside = cuts[index], tuple(slice(*ends) for ends in cuts.bins(index))
        s, b = inputs.values["signal"][inside], inputs.values["background"][inside]
        if (share := s[b <= 0].sum() / best.signal) > _UNCOVERED_SHARE:
            text = (
                f"{share:.0%} of the best cut's signal is in bins where the background sample "
                f"has run out; its background estimate comes from the other bins. Check "
                f"it with wider bins or more MC."
            )
            notes.append(Note("signal_without_background", text))
        median, more = median_by_method(best.signal, best.background, best.tau)
        notes += more
        shares = uncertainty.shares(inputs, inside)
    warn(*notes)
    return CutScan(kind, best, median, tuple(notes), cuts, shares, inputs.listed)
