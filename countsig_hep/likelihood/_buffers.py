"""Work arrays that outlive one step of a fit.

The C library hands large freed blocks back to the kernel, so a fresh array for every step would be
paid for in page faults.
"""

import math
from typing import Any

import numpy as np

from countsig_hep.core import Floats


class Buffers:
    def __init__(self) -> None:
        self._memory: dict[str, Floats] = {}
        self._parts: dict[int, Buffers] = {}

    def part(self, number: int) -> "Buffers":
        """Those of one block."""
        if number not in self._parts:
            self._parts[number] = Buffers()
        return self._parts[number]

    def get(self, name: str, shape: tuple[int, ...], dtype: Any) -> Floats:
        """An uninitialised array, valid until the same name is asked for again."""
        size = math.prod(shape)
        if name not in self._memory or self._memory[name].size < size:
            self._memory[name] = np.empty(size, dtype)
        return self._memory[name][:size].reshape(shape)
