"""Yields of any origin, each as one checked histogram with its flow bins dealt with."""

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from countsig_hep.core import (
    Axis,
    Binned,
    InputError,
    Note,
    checked,
    conventions,
    is_histogram,
    matching,
    read_histogram,
    read_numpy,
)
from countsig_hep.io.root._labels import Labelled
from countsig_hep.io.root._rootfile import (
    Found,
    is_open_tree,
    read_open_tree,
    read_source,
    stack_members,
)
from countsig_hep.io.root._wildcards import Wanted, meant
from countsig_hep.io.trees._names import is_event_array
from countsig_hep.io.trees._trees import Filling

if TYPE_CHECKING:
    import hist

# A smaller share of a histogram's events outside its bins is worth a note, but no warning.
_ROUTINE_FLOW = 0.01


class Part(NamedTuple):
    """One histogram, tree or number."""

    source: str  # for messages
    histogram: Binned
    found: Found | None = None  # if it came from a file
    is_tree: bool = False
    labelled: Labelled | None = None  # what it was chosen from, if by labels
    member: str | None = None  # its name in a stack that was given as an object
    given: Any = None  # the object that it was read from


def holds_yields(given: Any) -> bool:
    """Whether it is for a `PartReader`, as opposed to a number or a collection of samples."""
    return (
        isinstance(given, str | os.PathLike)
        or is_histogram(given)
        or is_open_tree(given)
        or is_event_array(given)
        or _is_root_stack(given)
        or read_numpy(given) is not None
    )


@dataclass(frozen=True)
class PartReader:
    flow: bool
    filling: Filling | None  # Without it, trees are refused.
    wanted: Wanted
    notes: list[Note]

    def read(self, given: Any, name: str) -> Iterator[Part]:
        """What a source or an object holds; `name` stands for it where it has none.

        A file is not read before its turn.
        """
        for part in self._parts(given, name):
            if part.histogram.assumes_counts and self.wanted in (Wanted.SIMULATION, Wanted.EITHER):
                text = (
                    f"The whole numbers of {part.source} were taken for unweighted counts, each "
                    f"with its square root as its MC error. NumPy keeps no Sumw2, so if the events "
                    f"had weights, fill a hist.Hist with Weight storage instead."
                )
                self.notes.append(Note("assumed_unweighted", text, about=part.source))
            yield part._replace(histogram=_checked(part, self.flow, self.notes))

    def relabelled(self, labelled: Labelled, labels: str) -> Iterator[Part]:
        """The same histogram with other `labels`; on the other axes the choice stays."""
        for each in labelled.choose(labels, self.wanted, self.notes):
            part = _chosen_part(each)
            yield part._replace(histogram=_checked(part, self.flow, self.notes))

    def _parts(self, given: Any, name: str) -> Iterator[Part]:
        if isinstance(given, str | os.PathLike):
            source = os.fspath(given)
            for found, labelled in read_source(source, self.filling, self.wanted, self.notes):
                yield _chosen_part(labelled)._replace(found=found, is_tree=found.is_tree)
        elif is_open_tree(given):
            found, histogram = read_open_tree(given, self.filling)
            yield Part(f"{found.path}:{found.key}", histogram, found, is_tree=True)
        elif is_event_array(given):
            if self.filling is None:
                raise InputError(
                    f"{name} is an array of events: give a cut, a weight or variables to fill it by"
                )
            yield Part(name, self.filling.fill_from_array(given, name), is_tree=True)
        elif _is_root_stack(given):
            for member, histogram in stack_members(given, name):
                yield self._object(histogram, f"{name} ({member})")._replace(member=member)
        elif _is_hist_stack(given):
            yield from self._hist_stack(list(given), name)
        elif is_histogram(given):
            yield self._object(given, name)
        elif array := read_numpy(given):
            yield Part(name, array)
        else:
            raise InputError(
                f"{name} must be 'file.root:path/to/histogram', a histogram, a tree or an array; "
                f"got {given!r:.80}"
            )

    def _hist_stack(self, members: list[Any], name: str) -> Iterator[Part]:
        """`h.stack(axis)` has a member for every label, be it data or a variation."""
        labels = [getattr(each, "name", None) for each in members]
        labels = [None if label is None else str(label) for label in labels]
        names = [label or f"{name} {i}" for i, label in enumerate(labels, 1)]
        nominal = conventions.unvaried_member(labels)
        if nominal is None:
            taken = meant(names, names, f"the stack given as {name}", self.wanted, self.notes)
        else:
            taken = [nominal]
            text = (
                f"The stack given as {name} holds variations, so only its member "
                f"'{labels[nominal]}' was taken."
            )
            self.notes.append(Note("variation_axis", text))
        for i in taken:
            yield self._object(members[i], f"{name} ({names[i]})")._replace(member=names[i])

    def _object(self, given: Any, name: str) -> Part:
        (labelled,) = Labelled(read_histogram(given, name), name).choose(
            None, self.wanted, self.notes
        )
        return _chosen_part(labelled)._replace(given=given)


def _is_root_stack(given: Any) -> bool:
    return getattr(given, "classname", None) == "THStack"


def _is_hist_stack(given: Any) -> bool:
    import hist  # Slow to import, and commands on workspaces have no use for it.

    return isinstance(given, hist.Stack)


def _chosen_part(labelled: Labelled) -> Part:
    if not labelled.chosen:
        return Part(labelled.source, labelled.whole)
    source = f"{labelled.source}[{','.join(labelled.labels)}]"
    return Part(source, labelled.histogram(), labelled=labelled)


def _checked(part: Part, flow: bool, notes: list[Note]) -> Binned:
    histogram = _with_flow(part.histogram) if flow else part.histogram
    values = checked(part.source, histogram.values, "finite")
    outside = np.array(histogram.content[0])
    outside[histogram.inner] = 0
    if outside.any():
        if flow or all(axis.labels for axis in histogram.axes):
            where = "outside its labelled bins, which are left out; give those events a label."
        elif hasattr(part.given, "view"):  # Slicing a hist moves the rest into its flow bins.
            where = (
                "in its underflow and overflow bins, which are left out. If you sliced it, that "
                "is right, since they hold the events that you cut away; range=(low, high) on the "
                "whole histogram needs no slice. Otherwise flow=True includes them."
            )
        else:
            where = (
                "in its underflow and overflow bins, which are left out; flow=True "
                "(--flow) includes them."
            )
        share = np.abs(outside).sum() / np.abs(histogram.content[0]).sum()
        percent = f"{float(f'{100 * share:.2g}'):g}%"
        text = f"{part.source} has {outside.sum():g} events ({percent}) {where}"
        routine = bool(share < _ROUTINE_FLOW)
        about = f"{part.source} ({percent})"
        notes.append(Note("flow_left_out", text, routine=routine, about=about))
    if histogram.axes and (negative := values < 0).any():
        first = ", ".join(map(str, np.argwhere(negative)[0]))
        text = (
            f"{part.source} has {negative.sum()} negative bin(s), first bin {first} "
            f"({values[negative][0]:g}). They are used as they are; wider bins avoid them."
        )
        notes.append(Note("negative_bins", text, about=part.source))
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

    total = functools.reduce(added, parts)
    axes = total.histogram.axes or (Axis(np.arange(2.0), ["total"], "x"),)
    out: hist.Hist[Any] = hist.Hist(*map(_hist_axis, axes), storage=hist.storage.Weight())
    view: Any = out.view()
    view.value, view.variance = total.histogram.values, total.histogram.variances
    return out


def added(one: Part, two: Part) -> Part:
    first, second = matching([(part.source, part.histogram) for part in (one, two)])
    if first.axes and second.axes:
        total = replace(first, content=first.content + second.content)
    else:
        sums = [(each.values.sum(), each.variances.sum()) for each in (first, second)]
        total = Binned((), np.sum(sums, axis=0))
    if not (first.has_sumw2 and second.has_sumw2):
        # In a sum, a content that stands in for its variance could no longer be told from Sumw2.
        total.content[1] = np.nan
    return Part(one.source, replace(total, has_sumw2=first.has_sumw2 and second.has_sumw2))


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
