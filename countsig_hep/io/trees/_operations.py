"""Operators and functions on arrays of numbers, as each dialect defines them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from countsig_hep.io.trees import _languages
from countsig_hep.io.trees._languages import Difference, Language
from countsig_hep.io.trees._syntax import ExpressionError

# Up to here, a double holds every whole number.
_EXACT = 2**53
_LARGEST_EXPONENT = 700


def real(x: Any) -> Any:
    """As in TTree::Draw: the sum of two conditions counts them, and whole numbers do not wrap."""
    return np.asarray(x, dtype=np.float64)


def truth(x: Any) -> Any:
    return x if x.dtype == np.bool_ else x != 0


def _round_half_away(x: Any) -> Any:
    return np.where(np.abs(x - np.trunc(x)) == 0.5, x + np.copysign(0.5, x), np.rint(x))


def _wrapped_angle(x: Any) -> Any:
    return x - 2 * np.pi * np.floor((x + np.pi) / (2 * np.pi))


# By name in lower case and without its namespace: the number of arguments, and the function.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: (1, getattr(np, name))
        for name in ("abs", "fabs", "sqrt", "exp", "log", "log2", "log10", "floor", "ceil")
    },
    **{name: (1, getattr(np, name)) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        f"a{name}": (1, getattr(np, f"arc{name}"))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "sq": (1, np.square),
    "int": (1, np.trunc),
    "nint": (1, lambda x: np.rint(x) + 0.0),
    "round": (1, _round_half_away),
    "sign": (1, lambda x: np.where(x < 0, -1.0, 1.0)),
    "isnan": (1, np.isnan),
    "phi_mpi_pi": (1, _wrapped_angle),
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "fmod": (2, np.fmod),
    "pow": (2, np.power),
    "power": (2, np.power),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "pi": (0, lambda: np.float64(np.pi)),
    "twopi": (0, lambda: np.float64(2 * np.pi)),
    "piover2": (0, lambda: np.float64(np.pi / 2)),
    "piover4": (0, lambda: np.float64(np.pi / 4)),
    "e": (0, lambda: np.float64(np.e)),
}
_NAMESPACES = ("", "TMath", "std", "TVector2")
# Where TTree::Draw's own functions give 0. Those of TMath give NaN there, as NumPy's do.
_UNDEFINED: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("log", "log10"), lambda x: ~(x > 0)),
    **dict.fromkeys(("asin", "acos", "atanh"), lambda x: np.abs(x) > 1),
    "acosh": lambda x: x < 1,
}
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "^": np.power}
_COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_BITWISE = {"&": np.bitwise_and, "|": np.bitwise_or, "<<": np.left_shift, ">>": np.right_shift}


def is_function(name: str, arguments: int) -> bool:
    namespace, _, bare = name.rpartition("::")
    if name == "TMath::Sign":
        return arguments == 2
    known = FUNCTIONS.get(bare.lower())
    return namespace in _NAMESPACES and known is not None and known[0] == arguments


class Operations:
    """Computes in one dialect, and collects in `met` the differences that the values touch."""

    def __init__(self, dialect: Language) -> None:
        self.dialect = dialect
        self.met: set[Difference] = set()

    def meets(self, difference: Difference, where: Any) -> bool:
        """Whether some value touches the difference, and this dialect sides with HERE on it."""
        if not np.any(where):
            return False
        self.met.add(difference)
        return self.dialect is not difference.other

    def widened(self, x: Any) -> Any:
        """In 64 bits. Whole numbers stay whole, so that event numbers and masks keep every bit."""
        if x.dtype.kind == "b":
            return x
        if x.dtype.kind == "f":
            return real(x)
        if x.dtype.itemsize < 8:
            return x.astype(np.int64)
        if x.size and max(int(x.max()), -int(x.min())) > _EXACT:
            return x if self.meets(_languages.ROUNDED, True) else real(x)
        return x

    def binary(self, operator: str, a: Any, b: Any) -> Any:
        if operator in _COMPARISONS:
            return _COMPARISONS[operator](a, b)
        if operator in _ARITHMETIC:
            return _ARITHMETIC[operator](real(a), real(b))
        if operator == "/":
            quotient, by_zero = real(a) / real(b), b == 0
            if self.meets(_languages.DIVISION, by_zero):
                return np.where(by_zero, 0.0, quotient)
            return quotient
        if operator == "%":
            return self._remainder(a, b)
        if operator in ("&", "|") and self._is_logical(a, b):
            return _BITWISE[operator](truth(a), truth(b))
        return self._bitwise(operator, a, b)

    def inverted(self, x: Any) -> Any:
        """~ outside a mask. To flip the bits of a flag would make it true in every event."""
        several_bits = x.dtype != np.bool_ and np.any((x != 0) & (x != 1))
        if several_bits and not self.meets(_languages.TILDE, True):
            return flipped_bits(x)
        return np.logical_not(x)

    def _whole(self, x: Any) -> Any:
        beyond = ~(np.abs(x) < 2.0**63)
        if self.meets(_languages.NOT_WHOLE, beyond) or not beyond.any():
            return np.trunc(x) + 0.0  # The sum turns -0 into 0.
        return np.where(beyond, -(2.0**63), np.trunc(x))  # as on x86

    def _remainder(self, a: Any, b: Any) -> Any:
        if a.dtype.kind in "iu" and np.all(np.abs(real(b)) < 2.0**63):
            self.meets(_languages.NOT_WHOLE, real(a) >= 2.0**63)
            # In whole numbers, so that a large event number keeps its last digits.
            divisor = np.abs(b.astype(np.int64)).astype(a.dtype)
            whole = real(np.fmod(a, np.maximum(divisor, 1)))
        else:
            divisor = self._whole(real(b))
            whole = np.fmod(self._whole(real(a)), divisor) + 0.0
        fractional = any(x.dtype.kind == "f" and np.any(x != np.trunc(x)) for x in (a, b))
        if fractional and not self.meets(_languages.REMAINDER, True):
            return np.fmod(real(a), real(b))
        # ROOT has no answer for a divisor of 0: it crashes.
        return whole if np.all(divisor) else np.where(divisor, whole, np.fmod(real(a), real(b)))

    def _is_logical(self, a: Any, b: Any) -> bool:
        numbers = [x for x in (a, b) if x.dtype != np.bool_]
        if len(numbers) != 1:
            return not numbers
        beyond_one_bit = (numbers[0] != 0) & (numbers[0] != 1)
        return self.meets(_languages.LOWEST_BIT, beyond_one_bit) or not np.any(beyond_one_bit)

    def _bitwise(self, operator: str, a: Any, b: Any) -> Any:
        left, right = _bits(a), _bits(b)
        if operator in ("<<", ">>"):
            right = right & np.uint64(63)  # as the processor does for ROOT
        result = _BITWISE[operator](left, right)
        negative = np.any(a < 0) or np.any(b < 0)
        if negative and not self.meets(_languages.UNSIGNED, True):
            return _BITWISE[operator](left.astype(np.int64), right.astype(np.int64))
        return self.widened(result)

    def call(self, name: str, *arguments: Any) -> Any:
        values = [real(x) for x in arguments]
        if name == "TMath::Sign":
            return np.copysign(*values)
        if name == "int":
            return self._whole(*values)
        bare = name.rpartition("::")[2].lower()
        result = FUNCTIONS[bare][1](*values)
        if bare in ("min", "max") and self.meets(_languages.NAN_IN_EXTREME, np.isnan(result)):
            # No comparison with NaN holds, which leaves C++ with one side and TMath with the other.
            return np.where(np.isnan(result), values[name.startswith("TMath")], result)
        if name == "sqrt" and self.meets(_languages.ROOT_OF_NEGATIVE, values[0] < 0):
            return np.sqrt(np.abs(values[0]))
        if name in _UNDEFINED:
            undefined = _UNDEFINED[name](values[0])
            if self.meets(_languages.OUT_OF_DOMAIN, undefined):
                return np.where(undefined, 0.0, result)
        if name == "exp":
            if self.meets(_languages.OVERFLOW, values[0] > _LARGEST_EXPONENT):
                result = np.minimum(result, np.exp(_LARGEST_EXPONENT))
            return np.where(values[0] < -_LARGEST_EXPONENT, 0.0, result)
        return result


def flipped_bits(x: Any) -> Any:
    return ~x if x.dtype.kind in "iu" else ~_bits(x)


def _bits(x: Any) -> Any:
    """The whole part in 64 bits without a sign; a negative number as its two's complement."""
    if x.dtype.kind != "f":
        return x.astype(np.uint64)
    # The largest masks round up to 2**64 as doubles, and what ROOT makes of that is undefined.
    if not np.all((x >= -(2.0**63)) & (x <= 2.0**64)):
        raise ExpressionError("takes the bits of a value that is NaN or too large for 64 bits")
    return np.where(x < 0, x.astype(np.int64).astype(np.uint64), x.astype(np.uint64))
