"""The best cut on signal and background histograms."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from countsig_hep.core import Ints, Record, Rows, check_choice, jsonable, scalar, warn, z_text
from countsig_hep.studies._counts import ByMethod, median_by_method, method_rows
from countsig_hep.studies._cuts import KINDS, Cut, Cuts
from countsig_hep.studies._inputs import Range, read_inputs
from countsig_hep.studies._uncertainty import choose_uncertainty

_SHOWN = 10
_UNCOVERED_SHARE = 0.1


@dataclass(frozen=True, repr=False)
class CutScan(Record):
    """All `cuts`, the `best` of those not excluded (or None), and its `median` by every method."""

    kind: str
    best: Cut | None
    median: ByMethod | None
    warnings: tuple[str, ...]
    cuts: Cuts = field(repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain Python types, with every cut."""
        best = self.best and {**vars(self.best), "median": self.median}
        cuts = [vars(cut) for cut in self.cuts]
        found = {"kind": self.kind, "best": best, "cuts": cuts, "warnings": self.warnings}
        return {key: jsonable(value) for key, value in found.items()}

    def _tables(self) -> list[Rows]:
        cuts, tables = self.cuts, []
        allowed, excluded = np.flatnonzero(cuts._reason == 0), np.flatnonzero(cuts._reason)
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
                method_rows(median=self.median),
                self._rows("best", "r* median", top, allowed.size),
            ]
        if excluded.size:
            # First those that would have tempted an optimiser most.
            lure = cuts.signal[excluded] / np.sqrt(np.maximum(cuts.background[excluded], 1e-9))
            top = excluded[np.argsort(-lure, kind="stable")[:_SHOWN]]
            tables.append(self._rows("excluded", "reason", top, excluded.size))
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
) -> CutScan:
    """Rank cuts at the bin edges by their r* median; other arguments as for `sensitivity`.

    `kind` is "window" (any interval, or any rectangle of a 2D histogram), "lower" or "upper".
    A cut is excluded if its background is empty, leans on negative bins or has a relative MC error
    above `max_mc_error`, or if r* is not valid there. `sigma_b` is the same for every cut.

    >>> from countsig_hep.studies import cutscan
    >>> file = "workspaces/yields.root"
    >>> scan = cutscan(f"{file}:SR/signal", [f"{file}:SR/ttbar", f"{file}:SR/wjets"], tau=2)
    >>> scan.best.low, scan.best.high
    ((500.0,), (900.0,))
    """
    check_choice("kind", kind, KINDS)
    roles = {"signal": signal, "background": background, "control": control}
    inputs = read_inputs(roles, range, flow, scale, binned=True)
    inputs.require_bins("a cut scan")
    uncertainty = choose_uncertainty(
        inputs, scale, mc_stat, tau=tau, sigma_b=sigma_b, rel_sigma_b=rel_sigma_b
    )
    limit = scalar("max_mc_error", max_mc_error, "positive", infinite=True)
    cuts, notes = Cuts(inputs, kind, uncertainty, limit), inputs.notes
    if not np.isfinite(inputs.variance).all():
        notes.append("The background has no Sumw2, so cuts are not checked for their MC error.")
    best = median = None
    if cuts._reason.all():
        notes.append("Every cut is excluded, so there is no best one.")
    else:
        index = int(np.nanargmax(cuts.z))
        best, inside = cuts[index], tuple(slice(*ends) for ends in cuts._bins(index))
        s, b = inputs.values["signal"][inside], inputs.values["background"][inside]
        if (share := s[b <= 0].sum() / best.signal) > _UNCOVERED_SHARE:
            notes.append(
                f"{share:.0%} of the best cut's signal is in bins where the background sample "
                f"has run out; its background estimate comes from the other bins."
            )
        median, more = median_by_method(best.signal, best.background, best.tau)
        notes += more
    warn(*notes)
    return CutScan(kind, best, median, tuple(notes), cuts)
