"""Where a yield came from, and whether two are the same one."""

import numpy as np

from countsig_hep.io import Part


def identity(part: Part) -> object:
    if part.found:
        return part.found.identity
    return id(part if part.given is None else part.given)


def is_one_of_many(part: Part) -> bool:
    return part.found.by_wildcard if part.found else part.member is not None


def is_in_root_stack(part: Part) -> bool:
    """The key of a member is longer than that of the object in the file."""
    if part.found is None:
        return False
    key_and_cycle = part.found.identity[1]
    return part.found.key.count("/") > key_and_cycle.count("/")


def same_contents(one: Part, two: Part) -> bool:
    first, second = one.histogram, two.histogram
    return bool(
        first.values.any()
        and np.array_equal(first.values, second.values)
        and np.array_equal(first.variances, second.variances, equal_nan=True)
    )


def is_copy(signal: Part, other: Part) -> bool:
    """A signal that was read or sliced beforehand no longer knows where it came from."""
    if signal.found and other.found:
        return False
    # Two single counts can be equal by chance.
    has_shape = bool(np.count_nonzero(signal.histogram.values) > 1)
    return has_shape and same_contents(signal, other)
