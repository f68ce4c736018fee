"""Numbers, arrays and histograms from the user, as checked float64 arrays."""

from collections.abc import Iterable
from typing import Any, Literal, TypeAlias

import numpy as np

from countsig_hep.core._errors import InputError, listing
from countsig_hep.core._types import Floats

Domain: TypeAlias = Literal["finite", "non-negative", "positive"]


def is_histogram(value: object) -> bool:
    return hasattr(value, "axes") and callable(getattr(value, "values", None))


def checked(name: str, value: Any, domain: Domain, *, infinite: bool = False) -> Floats:
    """`value` as an array, or an InputError that names it and its first bad element."""
    if is_histogram(value):
        if getattr(value, "kind", "COUNT") != "COUNT":
            raise InputError(f"{name} is a profile: its bins hold means, not yields")
        value = value.values()
    try:
        if value is None or np.iscomplexobj(value) or np.ma.is_masked(value):
            raise TypeError
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be a real number, an array or a histogram; got {value!r:.80}"
        ) from None

    def allowed(x: Any) -> Any:
        above = x >= 0 if domain == "non-negative" else x > (0 if domain == "positive" else -np.inf)
        return above if infinite else above & (x < np.inf)

    if array.size and not (allowed(array.min()) and allowed(array.max())):
        where = tuple(int(i) for i in np.argwhere(~allowed(array))[0])
        rule = domain if infinite or domain == "finite" else f"finite and {domain}"
        at = f" at index {where[0] if len(where) == 1 else where}" if where else ""
        raise InputError(f"{name} must be {rule}; got {float(array[where])!r}{at}")
    return array


def scalar(name: str, value: Any, domain: Domain, *, infinite: bool = False) -> float:
    array = checked(name, value, domain, infinite=infinite)
    if array.size != 1:
        raise InputError(f"{name} must be a single number; got {array.size} values")
    return float(array.item())


def common_shape(**arrays: Floats) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"shapes do not broadcast: {shapes}") from None


def unwrap(array: Floats) -> float | Floats:
    return float(array) if np.ndim(array) == 0 else array


def axis_labels(axis: Any) -> list[str] | None:
    """The bin names of a category axis; None for a numeric one."""
    if not axis.traits.discrete or getattr(axis.traits, "ordered", False):
        return None
    return [str(label) for label in axis]


def axis_edges(axis: Any) -> Floats:
    return np.asarray(axis.edges() if callable(axis.edges) else axis.edges, dtype=np.float64)


def check_same_binning(named: Iterable[tuple[str, Any]]) -> None:
    """Refuse histograms among the values whose bins do not line up."""
    histograms = [(name, value) for name, value in named if is_histogram(value)]
    for name, other in histograms[1:]:
        first_name, first = histograms[0]
        if len(first.axes) != len(other.axes) or not all(map(_same_axis, first.axes, other.axes)):
            raise InputError(
                f"binnings differ: {first_name} has {_describe(first)}, "
                f"but {name} has {_describe(other)}"
            )


def _same_axis(one: Any, two: Any) -> bool:
    if len(one) != len(two) or axis_labels(one) != axis_labels(two):
        return False
    if axis_labels(one) is not None:
        return True
    edges = axis_edges(one)
    # Edges that passed through float32 still count as equal.
    slack = 1e-4 * np.diff(edges).min()
    return bool(np.allclose(edges, axis_edges(two), rtol=0, atol=slack if slack < np.inf else 0))


def _describe(histogram: Any) -> str:
    parts = []
    for axis in histogram.axes:
        labels = axis_labels(axis)
        edges = [f"{edge:g}" for edge in axis_edges(axis)]
        shown = edges if len(edges) <= 9 else [*edges[:4], "...", *edges[-2:]]
        detail = f"edges {', '.join(shown)}" if labels is None else f"labels {listing(labels)}"
        parts.append(f"{len(axis)} bins ({detail})")
    return " by ".join(parts)


def checked_level(level: Any) -> float:
    value = scalar("level", level, "finite")
    if not 0 < value < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.05 does for 95% CL; got {value:g}")
    return value
