"""Yields of any origin, each as one checked histogram with its flow bins dealt with."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from countsig_hep.core import (
    Axis,
    Binned,
    InputError,
    Note,
    checked,
    is_histogram,
    label_index,
    matching,
    read_histogram,
    read_numpy,
)
from countsig_hep.io.root._rootfile import Found, read_source
from countsig_hep.io.trees._trees import Filling

if TYPE_CHECKING:
    import hist


class Part(NamedTuple):
    """One histogram, tree or number."""

    source: str  # for messages
    histogram: Binned
    found: Found | None = None  # if it came from a file

    @property
    def is_tree(self) -> bool:
        return self.found is not None and self.found.is_tree


def read_parts(
    given: Any, name: str, flow: bool, filling: Filling | None, notes: list[Note]
) -> list[Part]:
    """What a source, a histogram or an array holds; `name` stands for it where it has none."""
    return list(each_part(given, name, flow, filling, notes))


def each_part(
    given: Any, name: str, flow: bool, filling: Filling | None, notes: list[Note]
) -> Iterator[Part]:
    """As `read_parts`, but a file is not read before its turn."""
    parts: Iterable[Part]
    if isinstance(given, str | os.PathLike):
        parts = (
            Part(f"{found.path}:{found.key}", _labelled_bin(found), found)
            for found in read_source(os.fspath(given), filling)
        )
    elif is_histogram(given):
        parts = [Part(name, read_histogram(given, name))]
    elif array := read_numpy(given):
        parts = [Part(name, array)]
    else:
        raise InputError(
            f"{name} must be 'file.root:path/to/histogram', a histogram or an array; got "
            f"{given!r:.80}"
        )
    return (part._replace(histogram=_checked(part, flow, notes)) for part in parts)


def _labelled_bin(found: Found) -> Binned:
    if found.label is None:
        return found.histogram
    at = 1 + label_index(found.histogram.axes, found.label, f"{found.path}:{found.key}")
    content = np.pad(found.histogram.content[:, at : at + 1], [(0, 0), (1, 1)])
    # One name for every selected bin, so that bins of different cut flows can be combined.
    axis = Axis(np.arange(2.0), ["selected"], "x", found.label)
    return replace(found.histogram, axes=(axis,), content=content)


def _checked(part: Part, flow: bool, notes: list[Note]) -> Binned:
    histogram = _with_flow(part.histogram) if flow else part.histogram
    values = checked(part.source, histogram.values, "finite")
    outside = np.array(histogram.content[0])
    outside[histogram.inner] = 0
    if outside.any():
        if flow or all(axis.labels for axis in histogram.axes):
            where = "outside its labelled bins, which are left out; give those events a label."
        else:
            where = (
                "in its underflow and overflow bins, which are left out; flow=True "
                "(--flow) includes them."
            )
        notes.append(Note("flow_left_out", f"{part.source} has {outside.sum():g} events {where}"))
    if histogram.axes and (negative := values < 0).any():
        first = ", ".join(map(str, np.argwhere(negative)[0]))
        text = (
            f"{part.source} has {negative.sum()} negative bin(s), first bin {first} "
            f"({values[negative][0]:g}). They are used as they are; wider bins avoid them."
        )
        notes.append(Note("negative_bins", text))
    return histogram


def _with_flow(histogram: Binned) -> Binned:
    """Categories have no order, so no bin is next to their flow."""
    content, axes = histogram.content.copy(), list(histogram.axes)
    for dimension, axis in enumerate(axes):
        if axis.labels is None and not histogram.bare:
            moved = np.moveaxis(content, 1 + dimension, 0)
            moved[1] += moved[0]
            moved[-2] += moved[-1]
            moved[[0, -1]] = 0
            axes[dimension] = replace(axis, open_below=True, open_above=True)
    return replace(histogram, axes=tuple(axes), content=content)


def summed(parts: Iterable[Part]) -> "hist.Hist[Any]":
    """Takes one part at a time, so that a sum over many files needs the memory of a few."""
    import hist  # Slow to import, and commands on workspaces have no use for it.

    total: Part | None = None
    for part in parts:
        total = part if total is None else _added(total, part)
    assert total is not None
    axes = total.histogram.axes or (Axis(np.arange(2.0), ["total"], "x"),)
    out: hist.Hist[Any] = hist.Hist(*map(_hist_axis, axes), storage=hist.storage.Weight())
    view: Any = out.view()
    view.value, view.variance = total.histogram.values, total.histogram.variances
    return out


def _added(one: Part, two: Part) -> Part:
    first, second = matching([(part.source, part.histogram) for part in (one, two)])
    if first.axes and second.axes:
        total = replace(first, content=first.content + second.content)
    else:
        sums = [(each.values.sum(), each.variances.sum()) for each in (first, second)]
        total = Binned((), np.sum(sums, axis=0))
    if not (first.has_sumw2 and second.has_sumw2):
        # In a sum, a content that stands in for its variance could no longer be told from Sumw2.
        total.content[1] = np.nan
    return Part(one.source, total)


@contextlib.contextmanager
def within_memory() -> Iterator[None]:
    """Around work whose memory grows with the number of bins."""
    try:
        yield
    except MemoryError:
        raise InputError(
            "there is not enough memory for these histograms; use fewer bins, or add up samples "
            "with read_yields first"
        ) from None


def _hist_axis(axis: Axis) -> Any:
    import hist

    edges, text = axis.edges, {"name": axis.name, "label": axis.title}
    if axis.labels is not None:
        return hist.axis.StrCategory(axis.labels, **text)  # type: ignore[arg-type]
    if np.array_equal(edges, np.linspace(edges[0], edges[-1], edges.size)):
        return hist.axis.Regular(axis.size, edges[0], edges[-1], **text)  # type: ignore[arg-type]
    return hist.axis.Variable(edges, **text)  # type: ignore[arg-type]
