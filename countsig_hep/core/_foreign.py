"""Other libraries' histograms as `Binned`: uproot, PyROOT, hist and any UHI one, and NumPy's."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from countsig_hep.core import conventions
from countsig_hep.core._binned import Axis, Binned
from countsig_hep.core._errors import InputError, listing
from countsig_hep.core._types import Floats, Histogram

_ROOT_AXIS_NAMES = ("xaxis", "yaxis", "zaxis")


def is_histogram(value: object) -> bool:
    if isinstance(value, float | int | np.ndarray):
        return False
    # The result of an RDataFrame stands for its histogram.
    from_pyroot = hasattr(value, "GetBinContent")
    from_uhi = hasattr(value, "axes") and callable(getattr(value, "values", None))
    return from_pyroot or from_uhi or _is_stack(value)


def _is_stack(value: object) -> bool:
    """Whether it is a hist.Stack, without the time that importing hist takes."""
    return hasattr(value, "axes") and hasattr(value, "from_iter")


def _require_plain_samples(stack: Any, name: str) -> None:
    """`h.stack(axis)` has a member for every label, and their sum may mean nothing."""
    members = [str(member.name) for member in stack if getattr(member, "name", None) is not None]
    if len(members) < 2:
        return
    kinds = {
        (conventions.is_data(member), conventions.mentions_signal(member)) for member in members
    }
    varied = (
        conventions.are_variations(members)
        or conventions.unvaried_member(members) is not None
        or any(conventions.names_a_systematic(conventions.words_of(x)) for x in members)
    )
    if len(kinds) > 1 or varied or any(map(conventions.is_total, members)):
        raise InputError(
            f"the stack given as {name} would be summed, but by their names its members "
            f"{listing(members, 12)} include data, a signal, variations or a total. Give the sum "
            f"of those that you mean, such as stack['{members[0]}'] + ..."
        )


def read_histogram(source: Histogram, name: str) -> Binned:
    given: Any = source
    if _is_stack(given):
        _require_plain_samples(given, name)
        members = [read_histogram(member, name) for member in given]
        content = np.sum([member.content for member in members], axis=0)
        return Binned(members[0].axes, content, all(member.has_sumw2 for member in members))
    if hasattr(given, "GetBinContent"):
        return _from_pyroot(given.GetValue() if hasattr(given, "IsReady") else given, name)
    if getattr(given, "kind", "COUNT") != "COUNT":
        raise _profile_error(name)
    if hasattr(given, "member"):
        return _from_uproot(given)
    axes = tuple(_uhi_axis(axis) for axis in given.axes)
    try:
        content = _stacked(given.values(flow=True), given.variances(flow=True))
        flows = [(axis.traits.underflow, axis.traits.overflow) for axis in given.axes]
    except (TypeError, AttributeError):  # Flow bins are no part of the UHI protocol.
        content = _stacked(
            given.values(), given.variances() if hasattr(given, "variances") else None
        )
        flows = [(False, False)] * len(axes)
    padding = [(int(not under), int(not over)) for under, over in flows]
    return _binned(axes, np.pad(content, [(0, 0), *padding]))


def read_numpy(given: Any) -> Binned | None:
    """An array of yields, or what `np.histogram`, `histogram2d` or `histogramdd` returns."""
    if hasattr(type(given), "layout"):
        given = _from_awkward(given)
    if isinstance(given, np.ndarray) and given.size > 1:
        values = given
        edges = [np.arange(size + 1) for size in values.shape]
    elif isinstance(given, tuple) and len(given) > 1 and _is_array(given[0]):
        values = np.asarray(given[0])
        from_histogramdd = isinstance(given[1], list) and values.ndim > 1
        edges = list(given[1] if from_histogramdd else given[1:])
        if not all(map(_is_array, edges)):
            return None
        if [np.shape(each) for each in edges] != [(size + 1,) for size in values.shape]:
            return None
    else:
        return None
    if values.dtype.kind not in "iuf" or np.ma.is_masked(values):
        return None
    bare = not isinstance(given, tuple)
    axes = [Axis(np.asarray(each, np.float64), title="bin" if bare else "") for each in edges]
    # NumPy gives whole numbers without weights, but also for weights that are whole numbers.
    counts = not bare and values.dtype.kind in "iu"
    content = _stacked(values, values if counts else None)
    padded = np.pad(content, [(0, 0)] + [(1, 1)] * values.ndim)
    return replace(_binned(axes, padded), bare=bare, assumes_counts=counts)


def _is_array(value: Any) -> bool:
    if hasattr(type(value), "layout"):
        return _from_awkward(value) is not None
    return isinstance(value, np.ndarray | list | tuple) and np.ndim(value) > 0


def _from_awkward(array: Any) -> Any:
    """None for records, which are events and no yields."""
    if array.fields:
        return None
    try:
        return array.to_numpy(allow_missing=False)
    except ValueError:
        raise InputError(
            f"an awkward array of yields needs a number in every bin, and one of events needs "
            f"named fields, as from ak.zip; got the type {array.type}"
        ) from None


def _profile_error(name: str) -> InputError:
    return InputError(f"{name} is a profile: its bins hold means, not yields")


def _stacked(values: Any, variances: Any) -> Floats:
    # boost-histogram does not know the variances of a plain storage that was filled with weights.
    known = np.full(np.shape(values), np.nan) if variances is None else variances
    return np.array([values, known], dtype=np.float64)


def _binned(axes: Sequence[Axis], content: Floats) -> Binned:
    values, variances = content
    with np.errstate(invalid="ignore"):
        guessed = np.any(values % 1) and np.allclose(variances, np.abs(values), 1e-6, 0)
    named = [
        replace(axis, name=axis.name or ("xyz"[i] if i < 3 else f"axis{i}"))
        for i, axis in enumerate(axes)
    ]
    return Binned(tuple(named), content, bool(np.isfinite(variances).all() and not guessed))


def _uhi_axis(axis: Any) -> Axis:
    name, title = (str(getattr(axis, key, "") or "") for key in ("name", "label"))
    if axis.traits.discrete and not getattr(axis.traits, "ordered", False):
        return Axis(np.arange(len(axis) + 1.0), [str(label) for label in axis], name, title)
    edges = getattr(axis, "edges", None)
    if edges is None:
        edges = [axis[0][0], *(axis[i][1] for i in range(len(axis)))]
    return Axis(
        np.asarray(edges() if callable(edges) else edges, dtype=np.float64), None, name, title
    )


def _root_axis(edges: Floats, by_bin: dict[int, str], name: str, title: str) -> Axis:
    """`by_bin` has the labels, by ROOT's bin number."""
    name = "" if name in _ROOT_AXIS_NAMES else name
    if not any(by_bin.values()):
        return Axis(edges, None, name, title)
    labels = [by_bin.get(i + 1) or f"bin {i}" for i in range(edges.size - 1)]
    counts = Counter(labels)
    distinct = [text if counts[text] == 1 else f"{text} (bin {i})" for i, text in enumerate(labels)]
    return Axis(np.arange(edges.size, dtype=np.float64), distinct, name, title)


def _from_uproot(source: Any) -> Binned:
    content = _stacked(source.values(flow=True), source.variances(flow=True))
    # Fills wait in a buffer until ROOT first reads the histogram: its length, then weights and
    # coordinates. A negative length says that they are in the bins already.
    buffer = np.asarray(source.member("fBuffer", none_if_missing=True), dtype=np.float64).ravel()
    waiting, width = int(buffer[0]) if buffer.size and buffer[0] > 0 else 0, 1 + len(source.axes)
    weights, *coordinates = buffer[1 : 1 + waiting * width].reshape(waiting, width).T
    if any(axis.member("fXmin") >= axis.member("fXmax") for axis in source.axes):
        totals = content.reshape(2, -1).sum(axis=1) + np.array([weights.sum(), weights @ weights])
        return Binned((), totals)
    axes, bins = [], []
    for axis, x in zip(source.axes, coordinates, strict=True):
        edges = np.asarray(axis.edges(), dtype=np.float64)
        axes.append(
            _root_axis(
                edges, _uproot_labels(axis), str(axis.member("fName")), str(axis.member("fTitle"))
            )
        )
        bins.append(np.searchsorted(edges, x, side="right"))
    for layer, added in zip(content, (weights, weights**2), strict=True):
        np.add.at(layer, tuple(bins), added)
    return _binned(axes, content)


def _uproot_labels(axis: Any) -> dict[int, str]:
    """ROOT lists labels in the order they were set, with the bin number as each one's ID."""
    stored = list(axis.member("fLabels", none_if_missing=True) or ())
    numbers = [entry.all_members.get("@fUniqueID", 0) for entry in stored]
    if len(set(numbers)) < len(stored) or min(numbers, default=1) < 1:
        numbers = list(range(1, len(stored) + 1))
    return dict(zip(numbers, map(str, stored), strict=True))


def _from_pyroot(source: Any, name: str) -> Binned:
    if any(source.InheritsFrom(kind) for kind in ("TProfile", "TProfile2D", "TProfile3D")):
        raise _profile_error(name)
    if not source.InheritsFrom("TH1") or source.InheritsFrom("TH2Poly"):
        raise InputError(f"{name} is a {source.ClassName()}; give a TH1, TH2 or TH3")
    # Reading empties the buffer and fixes an automatic binning, so the user's object is spared.
    copy = type(source)(source)
    copy.SetDirectory(0)
    root_axes = [copy.GetXaxis(), copy.GetYaxis(), copy.GetZaxis()][: copy.GetDimension()]
    unfixed = any(axis.GetXmin() >= axis.GetXmax() for axis in root_axes)
    copy.BufferEmpty(1)
    cells = range(copy.GetNcells())
    values = np.array([copy.GetBinContent(i) for i in cells])
    sumw2 = copy.GetSumw2()
    content = _stacked(values, [sumw2.At(i) for i in cells] if copy.GetSumw2N() else np.abs(values))
    if unfixed:
        return Binned((), content.sum(axis=1))
    axes = []
    for axis in root_axes:
        numbers = range(1, axis.GetNbins() + 2)
        labels = {i: str(axis.GetBinLabel(i)) for i in numbers[:-1]} if axis.GetLabels() else {}
        edges = np.array([axis.GetBinLowEdge(i) for i in numbers])
        axes.append(_root_axis(edges, labels, str(axis.GetName()), str(axis.GetTitle())))
    return _binned(axes, content.reshape((2, *(axis.size + 2 for axis in axes)), order="F"))
