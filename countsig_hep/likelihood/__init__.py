"""A pyhf model as arrays: rates, derivatives and fits, batched over data sets. Internal.

The batch is the last axis of every array, so NumPy's inner loops stay long for small models.
"""

import numpy as _np

__all__: list[str] = []

# glibc hands freed blocks back to the kernel until it has seen a larger one freed. Without this
# one, which is never touched, page faults on the fits' temporaries take a third of the time.
_np.empty(30_000_000, dtype=_np.uint8)
