"""What the package needs of other libraries' objects, and the names of its array types."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
# A list, an array, or a tensor of any pyhf backend.
Tensor: TypeAlias = Any
# A generator gives one whole number, which then is the seed; None draws a fresh one.
Seed: TypeAlias = "int | np.random.Generator | None"
# Parsed JSON: a workspace specification, or a part of one.
Spec: TypeAlias = dict[str, Any]


class Model(Protocol):
    """A `pyhf.Model`."""

    config: Any
    main_model: Any
    spec: Spec
    batch_size: int | None

    def logpdf(self, pars: Tensor, data: Tensor) -> Tensor: ...


def is_model(value: object) -> bool:
    return hasattr(value, "logpdf") and hasattr(value, "config")


class Histogram(Protocol):
    """What hist, boost-histogram and uproot histograms have in common."""

    @property
    def axes(self) -> Sequence[Any]: ...

    def values(self) -> Any: ...


class Executor(Protocol):
    """A `concurrent.futures.Executor` or a Dask client."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> "Future[Any]": ...


Yields: TypeAlias = ArrayLike | Histogram
