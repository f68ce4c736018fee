"""The steps from the bytes of a datacard to the specification of a workspace."""

import contextlib
import fnmatch
import gc
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from countsig_hep.core import InputError, Note, Spec, nearest, scalar
from countsig_hep.io.datacard._body import read_body
from countsig_hep.io.datacard._card import Card
from countsig_hep.io.datacard._differences import CombineDifferences
from countsig_hep.io.datacard._factors import add_gaussians, add_rate_params, add_signal_strength
from countsig_hep.io.datacard._groups import settle_groups
from countsig_hep.io.datacard._header import read_header
from countsig_hep.io.datacard._histograms import Histograms, explained
from countsig_hep.io.datacard._mcstats import add_mc_stats
from countsig_hep.io.datacard._model import Draft
from countsig_hep.io.datacard._nuisances import add_nuisances, check_names, note_interpolation
from countsig_hep.io.datacard._patterns import Budget
from countsig_hep.io.datacard._shapes import add_shapes
from countsig_hep.io.datacard._templates import add_samples, floor_empty_bins
from countsig_hep.io.datacard._text import read_lines


class Converted(NamedTuple):
    spec: Spec  # without "observations" if there are no data
    notes: tuple[Note, ...] = ()
    used_mass: bool = False
    files: tuple[str, ...] = ()  # the ROOT files that were read


def convert(
    raw: bytes,
    source: str,
    folder: str,
    mass: float | None = None,
    mask: Sequence[str] = (),
    blind: bool = False,
) -> Converted:
    """The card `raw`, which messages call `source`, and whose ROOT files may lie in `folder`."""
    try:
        with np.errstate(all="raise", under="ignore"):
            return _convert(raw, source, folder, mass, mask, blind)
    except ArithmeticError:
        raise InputError(
            f"{source} has numbers so large or so small that its yields are not finite"
        ) from None


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """Python would search a large card's millions of modifiers for cycles again and again."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def mass_text(mass: float) -> str:
    """What $MASS stands for: 125 and 125.5."""
    return repr(float(scalar("mass", mass, "finite"))).removesuffix(".0")


def _convert(
    raw: bytes, source: str, folder: str, mass: float | None, mask: Sequence[str], blind: bool
) -> Converted:
    differences, budget, lines = CombineDifferences(), Budget(len(raw)), read_lines(raw, source)
    card = read_header(lines, source, differences)
    read_body(lines, card, budget, differences)
    check_names(card)

    draft = Draft(card, differences)
    keyword = None if mass is None else mass_text(mass)
    with Histograms(card, folder, keyword, differences) as histograms:
        try:
            add_samples(draft, _unmasked(card, mask, source), histograms, blind)
            add_shapes(draft, histograms)
        except InputError as error:
            raise explained(error) from None
    add_nuisances(draft)
    gaussians = add_rate_params(draft, budget)
    add_signal_strength(draft)
    # The bins are classified at the start values, so all factors come first.
    add_mc_stats(draft)
    add_gaussians(draft, gaussians)
    settle_groups(draft)
    floor_empty_bins(draft)
    note_interpolation(draft)
    files = tuple(sorted(histograms.paths))
    with _without_collections():
        spec = draft.spec()
    return Converted(spec, differences.notes(), histograms.used_mass, files)


def _unmasked(card: Card, mask: Sequence[str], source: str) -> list[str]:
    masked: set[str] = set()
    for pattern in mask:
        found = [c for c in card.channels if c == pattern or fnmatch.fnmatchcase(c, pattern)]
        if not found:
            raise InputError(
                f"{source} has no channel '{pattern}' to mask; {nearest(pattern, card.channels)}"
            )
        masked.update(found)
    if len(masked) == len(card.channels):
        raise InputError(f"every channel of {source} is masked")
    return [channel for channel in card.channels if channel not in masked]
