"""Yields from ROOT files and histograms, and how they vary."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import hist
import numpy as np

from countsig_hep.core import InputError, Note, scalar, warn
from countsig_hep.io import (
    Filling,
    Part,
    PartReader,
    Wanted,
    holds_yields,
    split_source,
    summed,
    within_memory,
)

__all__ = ["Systematic", "read_yields"]


def read_yields(
    *sources: Any,
    flow: bool = False,
    cut: str | None = None,
    weight: str | None = None,
    variables: Any = None,
) -> "hist.Hist[Any]":
    """The sum of histograms with equal bins, or of trees that are filled into such bins.

    Parameters
    ----------
    *sources : str, path, histogram, stack, tree or array
        A histogram object, or "file.root:path/to/histogram"; the file may be a URL. Add ";2" for
        a cycle, or "[label]" or "[label,label]" to choose on labelled axes. Of an axis of
        variations, the nominal is taken. ``*`` and ``?`` match files, keys and labels, but leave
        out data and variations that lie among the samples. A stack is summed. With `cut`,
        `weight` or `variables`, a source may be a TTree or an RNTuple, also one that is open in
        uproot, or an awkward array of events.
    flow : bool
        Whether to add the underflow and the overflow to the outermost bins.
    cut : str, optional
        For trees, the events to keep, written as for ``TTree::Draw``.
    weight : str, optional
        For trees, the weight of each event. A tree's own weight (``SetWeight``) always applies.
    variables : sequence of (str, int, float, float), optional
        For trees, up to two axes, each as (expression, bins, low, high). Without any, there is
        one bin.

    Returns
    -------
    hist.Hist
        The sum, with Weight storage. Its variances are NaN if one of several parts has no Sumw2.

    Raises
    ------
    InputError
        If a source cannot be read or holds no yields, if the binnings differ, or if an
        expression is not valid for a tree.

    Warns
    -----
    ValidityWarning
        For whatever is left out, negative bins, a weight branch that is not used, and an
        expression that ROOT or NumPy would read differently.

    Examples
    --------
    >>> from countsig_hep import read_yields
    >>> file = "workspaces/yields.root"
    >>> read_yields(f"{file}:SR/ttbar", f"{file}:SR/wjets").sum().value
    46.0
    """
    if not sources:
        raise InputError("give at least one source, such as 'file.root:path/to/histogram'")
    filling = Filling(cut, weight, variables)
    notes: list[Note] = []
    reader = PartReader(flow, filling if filling.given else None, Wanted.EITHER, notes)
    unfilled = []

    def parts() -> Iterator[Part]:
        for i, source in enumerate(sources, 1):
            name = "histogram" if len(sources) == 1 else f"histogram {i}"
            for part in reader.read(source, name):
                if not part.is_tree:
                    unfilled.append(part.source)
                yield part

    with within_memory():
        total = summed(parts())
    warn(*notes, *filling.notes(), *filling.idle_on(unfilled))
    return total


@dataclass(frozen=True)
class Systematic:
    """One systematic variation of some samples, for the functions of `studies`.

    Parameters
    ----------
    name : str
        All variations with one name are one nuisance parameter.
    samples : str
        The name of the samples to vary, in which ``*`` and ``?`` are wildcards.
    variation : str, float, histogram or tuple
        A relative change, as "20%" or 0.2, or one for each side, as "+20%/-10%" or (0.2, -0.1).
        Or the varied yields: a source in which "{side}" stands for up and down in any usual
        spelling, and "{sample}" for each sample's name; a pair (up, down) of sources or
        histograms; or a single one, which is mirrored about the nominal. A label in brackets,
        as in "[jes{side}]", is sought on the sample's own histogram.

    Raises
    ------
    InputError
        If the name is empty, or the variation has none of these forms.

    Examples
    --------
    >>> import countsig_hep as cs
    >>> systematics = [cs.Systematic("xsec", "top", "20%")]
    >>> cs.studies.sensitivity(5, {"top": 10, "fakes": 4}, systematics=systematics).uncertainties
    {'xsec': 2.0}
    """

    name: str
    samples: str
    variation: Any

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name and isinstance(self.samples, str)):
            raise InputError(
                f"a systematic needs a name and a pattern of sample names; "
                f"got {self.name!r:.40} and {self.samples!r:.40}"
            )
        relative_changes(self)


def relative_changes(systematic: Systematic) -> tuple[float, float] | None:
    """The changes (up, down) as fractions; None for a variation that histograms give."""
    given, name = systematic.variation, f"the variation of '{systematic.name}'"
    if isinstance(given, str):
        number = r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*%\s*"
        if match := re.fullmatch(f"{number}(?:/{number})?", given):
            given = [float(text) / 100 for text in match.groups() if text]
        elif not any(mark in given for mark in (":", "[", "{side}")):
            raise InputError(
                f"{name} must be like '20%' or '+20%/-10%', a source such as "
                f"'file.root:ttbar_jes{{side}}', or a label such as '[jesUp]'; got {given!r:.80}"
            )
    if isinstance(given, np.ndarray) and given.shape == (2,) and np.all(np.abs(given) < 1):
        raise InputError(
            f"{name} could be two changes or two bins; give changes as a tuple, and bins as a "
            f"histogram"
        )
    sides = variation_sides(given)
    if len(sides) not in (1, 2):
        raise InputError(f"{name} must have an up and a down side; got {len(sides)} values")
    if any(holds_yields(side) or isinstance(side, list) for side in sides):
        return None
    changes = [scalar(name, side, "finite") for side in sides]
    return changes[0], changes[1] if changes[1:] else -changes[0]


def variation_sides(variation: Any) -> list[Any]:
    """The sides that were given one by one. In a text, a comma parts two sources."""
    if isinstance(variation, os.PathLike):
        variation = os.fspath(variation)
    if isinstance(variation, str) and "{side}" not in variation:
        # The first source is complete, and so are its brackets.
        pair = re.fullmatch(r"([^\[]*:[^\[,]*(?:\[.*?\])*|\[.*?\]),(?![^\[]*\])\s*(.+)", variation)
        if pair is None:
            return [variation]
        up, down = pair.groups()
        in_same_file = ":" in up and ":" not in down and not down.startswith("[")
        return [up, f"{split_source(up)[0]}:{down}" if in_same_file else down]
    if isinstance(variation, list | tuple) and not holds_yields(variation):
        return list(variation)
    return [variation]
