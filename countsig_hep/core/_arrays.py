"""Numbers, arrays and histograms from the user, as checked float64 arrays."""

from typing import Any, Literal, TypeAlias

import numpy as np

from countsig_hep.core._binned import matching
from countsig_hep.core._errors import InputError
from countsig_hep.core._foreign import is_histogram, read_histogram
from countsig_hep.core._types import Floats

Domain: TypeAlias = Literal["finite", "non-negative", "positive"]


def checked(name: str, value: Any, domain: Domain, *, infinite: bool = False) -> Floats:
    """`value` as an array, or an InputError that names it and its first bad element."""
    if is_histogram(value):
        value = read_histogram(value, name).values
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


def checked_level(level: Any) -> float:
    value = scalar("level", level, "finite")
    if not 0 < value < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.05 does for 95% CL; got {value:g}")
    return value


def aligned(**given: Any) -> list[Any]:
    """The arguments, with each histogram as an array in the bin order of the first."""
    read = {name: read_histogram(x, name) for name, x in given.items() if is_histogram(x)}
    matched = dict(zip(read, matching(list(read.items())), strict=True))
    return [matched[name].values if name in matched else x for name, x in given.items()]
