"""Yields from ROOT files and histograms."""

from typing import Any

import hist

from countsig_hep.core import warn
from countsig_hep.io import sum_yields

__all__ = ["read_yields"]


def read_yields(*sources: Any, flow: bool = False) -> "hist.Hist[Any]":
    """The sum of histograms with equal bins, as a `hist.Hist` with Weight storage.

    A source is "file.root:path/to/histogram" (the file may be a URL) or a histogram object. Add
    ";2" for a cycle, or "[label]" for one bin of a labelled axis. A THStack is summed. `flow` adds
    the under- and overflow to the outermost bins. Content left there, and negative bins, give a
    `ValidityWarning`.

    >>> from countsig_hep import read_yields
    >>> file = "workspaces/yields.root"
    >>> read_yields(f"{file}:SR/ttbar", f"{file}:SR/wjets").sum().value
    46.0
    """
    total, notes = sum_yields(sources, flow, "histogram")
    warn(*notes)
    return total
