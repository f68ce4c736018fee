"""Numbers, arrays and histograms from the user, as checked float64 arrays."""

from typing import Any, Literal, TypeAlias

import numpy as np

from countsig_hep.core._binned import matching
from countsig_hep.core._errors import InputError, whole_number
from countsig_hep.core._foreign import is_histogram, read_histogram
from countsig_hep.core._notes import Note
from countsig_hep.core._types import Floats, Seed


class _Default(float):
    """A default that can be told from the same number given on purpose."""


DEFAULT_LEVEL: float = _Default(0.05)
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
        raise InputError(
            f"the arrays' shapes do not broadcast: {shapes}; give them one length, or single "
            f"numbers"
        ) from None


def unwrap(array: Floats) -> float | Floats:
    return float(array) if np.ndim(array) == 0 else array


def confidence_level(cl: Any) -> float:
    value = scalar("cl", cl, "finite")
    if not 0 < value < 1:
        raise InputError(
            f"cl must lie between 0 and 1, as 0.95 does for 95% CL; got {value:g}. "
            f"One sigma is 0.6827, and two sigma are 0.9545"
        )
    return value


def checked_level(level: Any, cl: Any = None) -> tuple[float, list[Note]]:
    """The value of CLs at a limit, given as `level` or as 1 - `cl`, and what to say of it."""
    value = scalar("level", level, "finite")
    if not 0 < value < 1:
        advice = "A confidence level is given as cl (--cl)"
        if 1 <= value < 100:
            percent = max(value, 100 - value)
            advice = f"For {percent:g}% CL, give cl={percent / 100:g} (--cl {percent:g})"
        raise InputError(
            f"level must lie between 0 and 1, as 0.05 does for 95% CL; got {value:g}. It is the "
            f"value of CLs at the limit, and no number of sigmas. {advice}"
        )
    if cl is not None:
        # Rounded, so that cl=0.95 is the very same as level=0.05.
        from_cl = float(f"{1 - confidence_level(cl):.12g}")
        if not isinstance(level, _Default) and value != from_cl:
            raise InputError(f"give level or cl, not both; got level={value:g} and cl={cl}")
        value = from_cl
    if value <= 0.5:
        return value, []
    text = (
        f"This is a limit at {100 * (1 - value):g}% CL, since level (--level) is the value of CLs "
        f"at the limit, and cl (--cl) is 1 minus that. For {100 * value:g}% CL, give cl={value:g} "
        f"(--cl {value:g})."
    )
    return value, [Note("low_confidence_level", text)]


def whole_seed(seed: Seed) -> int:
    """The seed as the whole number that a result records, and that repeats it."""
    if seed is None or isinstance(seed, np.random.Generator):
        # A JSON reader that has only doubles keeps 53 bits.
        return int(np.random.default_rng(seed).integers(2**53))
    return whole_number("seed", seed, 0)


def aligned(**given: Any) -> list[Any]:
    """The arguments, with each histogram as an array in the bin order of the first."""
    read = {name: read_histogram(x, name) for name, x in given.items() if is_histogram(x)}
    matched = dict(zip(read, matching(list(read.items())), strict=True))
    return [matched[name].values if name in matched else x for name, x in given.items()]
