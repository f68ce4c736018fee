"""Histograms of any origin as hist objects with float64 yields and variances."""

import os
from typing import Any

import hist
import numpy as np

from countsig_hep.core import (
    Floats,
    InputError,
    axis_edges,
    axis_labels,
    check_same_binning,
    checked,
    is_histogram,
    listing,
)
from countsig_hep.io._rootfile import read_histograms


def sum_yields(sources: Any, flow: bool, role: str) -> tuple["hist.Hist[Any]", list[str]]:
    """The sum of the sources, and what should be pointed out about them."""
    if not sources:
        raise InputError("give at least one source, such as 'file.root:path/to/histogram'")
    parts: list[tuple[str, hist.Hist[Any]]] = []
    notes: list[str] = []
    for i, source in enumerate(sources, 1):
        if isinstance(source, str | os.PathLike):
            name = os.fspath(source)
            members, label = read_histograms(name)
        elif is_histogram(source):
            name, members, label = role if len(sources) == 1 else f"{role} {i}", [source], None
        else:
            raise InputError(
                f"{role} must be 'file.root:path/to/histogram' or a histogram; got {source!r:.80}"
            )
        for member in members:
            full = name if len(members) == 1 else f"{name} ({member.member('fName')})"
            parts.append((full, _convert(member, full, flow, label, notes)))
    check_same_binning(parts)
    total = parts[0][1]
    for _, part in parts[1:]:
        view: Any = total.view()
        view.value += part.values()
        view.variance += part.variances()
    return total, notes


def _convert(
    source: Any, name: str, flow: bool, label: str | None, notes: list[str]
) -> "hist.Hist[Any]":
    if getattr(source, "kind", "COUNT") != "COUNT":
        raise InputError(f"{name} is a profile: its bins hold means, not yields")
    axes = [_axis(axis, "xyz"[i] if i < 3 else f"axis{i}") for i, axis in enumerate(source.axes)]
    content = _padded(source)
    inner = (slice(None), *(slice(1, -1) for _ in axes))
    if label is not None:
        at = 1 + label_index(axes, label, name)
        content, inner = content[:, at : at + 1], (slice(None), slice(None))
        # One name for every selected bin, so that bins of different cut flows can be combined.
        axes = [hist.axis.StrCategory(["selected"], name="x", label=label)]
    elif flow:
        for dimension in range(1, content.ndim):
            moved = np.moveaxis(content, dimension, 0)
            moved[1] += moved[0]
            moved[-2] += moved[-1]
            moved[[0, -1]] = 0
    values, variances = content[inner]
    checked(name, values, "finite")
    outside = content[0].copy()
    outside[inner[1:]] = 0
    if outside.any():
        notes.append(
            f"{name} has {outside.sum():g} events in its underflow and overflow bins, which are "
            f"left out; flow=True (--flow) includes them."
        )
    if (negative := values < 0).any():
        first = ", ".join(map(str, np.argwhere(negative)[0]))
        notes.append(
            f"{name} has {negative.sum()} negative bin(s), first bin {first} "
            f"({values[negative][0]:g})."
        )
    out: hist.Hist[Any] = hist.Hist(*axes, storage=hist.storage.Weight())
    view: Any = out.view()
    view.value, view.variance = values, variances
    return out


def _padded(source: Any) -> Floats:
    """[value or variance, bins...], with one underflow and one overflow bin on every axis."""
    values, variances = (
        np.asarray(source.values(flow=True), dtype=np.float64),
        source.variances(flow=True),
    )
    # boost-histogram does not know the variances of a plain storage that was filled with weights.
    content = np.stack([values, np.full(values.shape, np.nan) if variances is None else variances])
    missing = [
        (
            int(not getattr(axis.traits, "underflow", True)),
            int(not getattr(axis.traits, "overflow", True)),
        )
        for axis in source.axes
    ]
    return np.pad(content, [(0, 0), *missing])


def _axis(axis: Any, name: str) -> Any:
    from_root = hasattr(axis, "member")
    title = str(axis.member("fTitle") if from_root else getattr(axis, "label", "") or "")
    name = name if from_root else getattr(axis, "name", "") or name
    labels = _root_labels(axis) if from_root else axis_labels(axis)
    if labels is not None:
        return hist.axis.StrCategory(labels, name=name, label=title)
    edges = axis_edges(axis)
    if np.array_equal(edges, np.linspace(edges[0], edges[-1], edges.size)):
        return hist.axis.Regular(edges.size - 1, edges[0], edges[-1], name=name, label=title)
    return hist.axis.Variable(edges, name=name, label=title)


def _root_labels(axis: Any) -> list[str] | None:
    """ROOT lists labels in the order they were set, with the bin number as each one's ID."""
    stored = list(axis.member("fLabels", none_if_missing=True) or ())
    if not stored:
        return None
    numbers = [entry.all_members.get("@fUniqueID", 0) for entry in stored]
    if len(set(numbers)) < len(stored) or min(numbers) < 1:
        numbers = list(range(1, len(stored) + 1))
    by_bin = dict(zip(numbers, map(str, stored), strict=True))
    labels = [by_bin.get(i + 1) or f"bin {i}" for i in range(len(axis))]
    return [
        text if labels.count(text) == 1 else f"{text} (bin {i})" for i, text in enumerate(labels)
    ]


def label_index(axes: Any, label: str, name: str) -> int:
    labels = axis_labels(axes[0]) if len(axes) == 1 else None
    if labels is None:
        raise InputError(f"{name}: a bin can be chosen by name only on one labelled axis")
    if label not in labels:
        raise InputError(f"{name} has no bin labelled '{label}'; it has {listing(labels, 12)}")
    return labels.index(label)
