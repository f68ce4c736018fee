"""What the limited size of the simulation does to a Z: its scatter, and an optimisation's bias.

The scatter is that of Z over redrawn samples. Where a cut or a binning was chosen, it is chosen
again on each of them.

The best of many choices has found a downward fluctuation of the simulated background. In Efron's
bootstrap the original sample stands for the truth, and a redrawn one (*) for the simulation:

    optimism = mean of [Z*(c*) - Z(c*)],  where c* is the best choice on the redrawn sample

Most of that difference's noise is also in Z*(c), for the original choice c. Its mean needs no
search, so it is known from many more samples, and serves as a control variate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from countsig_hep.core import (
    Floats,
    InputError,
    Ints,
    Note,
    Number,
    Rows,
    Tag,
    listing,
    whole_number,
)
from countsig_hep.counting import median_z
from countsig_hep.infer import method_title
from countsig_hep.studies._cuts import least_factor
from countsig_hep.studies._samples.bin_yields import BinYields
from countsig_hep.studies._samples.inputs import Inputs
from countsig_hep.studies._samples.selection import every_nth_edge
from countsig_hep.studies._samples.uncertainty import Uncertainty

# A cut or a binning: for each axis, the numbers of the bin edges that it keeps.
Edges = list[Ints]
# Z from the bins along the last axis; NaN where there is none.
ZFunction = Callable[[BinYields], Floats]

REDRAWS = 30
# Redraws of given bins are cheap: this many give the scatter to 2%.
_CHEAP_REDRAWS = 1000
_MOST_DRAWN_BINS = 1_000_000
# A larger search is repeated on merged bins, so that it takes seconds and not minutes.
_MOST_REDRAWN_CUTS = 1_000_000
_MOST_REDRAWN_BINS = 10_000
# With a larger share of redrawn samples that have no Z, the others are a biased selection.
_MOST_LOST = 0.1
_LARGE_OPTIMISM = 0.1


@dataclass(frozen=True)
class CorrectedZ:
    """None where it is not known."""

    z_mc_error: float | None = None
    z_corrected: float | None = None


def checked_redraws(redraws: object) -> int:
    count = whole_number("redraws", redraws, 0)
    if count == 1:
        raise InputError("redraws must be 0, or at least 2 to give a scatter; got 1")
    return count


def has_mc_error(inputs: Inputs, notes: list[Note]) -> bool:
    """Whether the background's MC error is known. If so, notes what it leaves out."""
    if inputs.without_sumw2 or not inputs.variance.any():
        return False
    notes += inputs.zero_sumw2_notes()
    if inputs.signal_without_sumw2:
        text = (
            f"There is no Sumw2 in {listing(inputs.signal_without_sumw2)}, so the MC error of Z "
            f"leaves out that signal's. If it is simulated, fill it with Sumw2."
        )
        notes.append(Note("no_sumw2", text))
    return True


def counting_z(yields: BinYields, uncertainty: Uncertainty, method: str) -> Floats:
    """The median Z of one bin: a `ZFunction`."""
    s, b, tau = np.broadcast_arrays(yields.signal, yields.background, yields.tau(uncertainty))
    usable = (b > 0) & (tau > 0)
    z = np.full(b.shape, np.nan)
    z[usable] = median_z(np.maximum(s[usable], 0), b[usable], tau[usable], method)
    return z[..., 0]


def scatter(
    yields: BinYields,
    z_of: ZFunction,
    rng: np.random.Generator,
    notes: list[Note],
    redraws: int = _CHEAP_REDRAWS,
) -> float | None:
    """The MC error of the Z of these bins."""
    z = _redrawn_z(yields, z_of, rng, redraws)
    found = z[np.isfinite(z)]
    notes += _lost_notes(found.size, z.size, "background")
    return float(found.std(ddof=1)) if found.size > 1 else None


def bins_to_redraw(
    yields: BinYields, chosen: Edges, kind: str, notes: list[Note]
) -> tuple[BinYields, Edges]:
    """The yields on which to repeat a search of this `kind`, and the `chosen` edges among them."""
    shape = yields.background.shape
    # There are as many lower cuts as bins.
    factor = max(
        least_factor(shape, kind, _MOST_REDRAWN_CUTS),
        least_factor(shape, "lower", _MOST_REDRAWN_BINS),
    )
    if factor == 1:
        return yields, chosen
    kept = [
        np.union1d(every_nth_edge(size, factor), edges)
        for size, edges in zip(shape, chosen, strict=True)
    ]
    text = (
        f"The search is so large that its samples were redrawn with {factor} bins merged into one "
        f"on each axis. The corrected Z may therefore still be a little too high."
    )
    notes.append(Note("redrawn_on_merged_bins", text))
    return yields.rebinned(kept), list(map(np.searchsorted, kept, chosen))


def correct(
    z: float,
    yields: BinYields,
    chosen: Edges,
    choose: Callable[[BinYields], Edges | None],
    z_of: ZFunction,
    redraws: int,
    rng: np.random.Generator,
    noun: str,
    notes: list[Note],
) -> CorrectedZ:
    """For the `z` of the cut or binning (the `noun`) that was `chosen` on these `yields`."""
    rows = []
    for _ in range(redraws):
        redrawn = yields.redrawn(rng)
        edges = choose(redrawn)
        if edges is not None:
            cases = redrawn.merged(edges), yields.merged(edges), redrawn.merged(chosen)
            rows.append([z_of(case) for case in cases])
    table = np.reshape(rows, (-1, 3))
    best, on_original, at_chosen = table[np.isfinite(table[:, :2]).all(axis=1)].T
    notes += _lost_notes(best.size, redraws, f"allowed {noun}")
    if best.size < 2:
        return CorrectedZ()

    optimism = np.mean(best - on_original)
    if np.isfinite(at_chosen).any():
        precise = _redrawn_z(yields.merged(chosen), z_of, rng, _CHEAP_REDRAWS)
        optimism -= np.nanmean(at_chosen) - np.nanmean(precise)
    corrected = max(z - float(optimism), 0.0)
    if optimism > _LARGE_OPTIMISM:
        text = (
            f"The best {noun} has found a fluctuation of the simulation, so its Z of {z:.2f} is "
            f"too high. Quote {corrected:.2f} (z_corrected), or simulate more events."
        )
        notes.append(Note("optimistic_choice", text))
    return CorrectedZ(float(best.std(ddof=1)), corrected)


def _redrawn_z(
    yields: BinYields, z_of: ZFunction, rng: np.random.Generator, redraws: int
) -> Floats:
    layers = 1 + len(yields.shifts)
    affordable = _MOST_DRAWN_BINS // (layers * yields.background.size)
    return z_of(yields.redrawn(rng, min(redraws, max(affordable, REDRAWS))))


def _lost_notes(found: int, drawn: int, lacking: str) -> list[Note]:
    if drawn - found <= _MOST_LOST * drawn:
        return []
    text = (
        f"{drawn - found} of {drawn} redrawn samples have no {lacking}, so the effect of the MC "
        f"error on Z is {'only roughly' if found > 1 else 'not'} known. Simulate more events."
    )
    return [Note("few_simulated_events", text)]


def quoted_rows(z: float, error: float | None, method: str, remark: str = "") -> Rows:
    """The one number to quote. No median is more accurate than its second decimal."""
    if error is None:
        cell = Number(z, ".2f", remark="(MC error not known)")
    elif error < 0.005:
        cell = Number(z, ".2f", remark="(MC error below 0.005)")
    else:
        cell = Number(z, ".2f" if error < 0.35 else ".1f", error, remark="(MC error)")
    title = method_title(method)
    return [
        ("median Z to quote", cell),
        ("method", Tag(f"{title}, {remark}" if remark else title)),
    ]


def corrected_rows(z: float, correction: CorrectedZ, method: str, noun: str) -> Rows:
    """`quoted_rows` for the Z of the best cut or binning."""
    if correction.z_corrected is None:
        cell = Number(z, ".2f", remark=f"(not corrected for the choice of the {noun})")
        return [("median Z to quote", cell), ("method", Tag(method_title(method)))]
    remark = f"corrected for the choice of the {noun}"
    rows = quoted_rows(correction.z_corrected, correction.z_mc_error, method, remark)
    return [*rows, ("before that correction", Number(z, ".2f"))]
