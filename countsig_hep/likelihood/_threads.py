"""One BLAS thread while fitting.

The matrices are small, so threads only contend: they double the time of a fit, fight with worker
processes for cores, and would let the last digits depend on the machine.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

_CONTROLLER = ThreadpoolController()
_LOCK = threading.Lock()
# The limit is process-wide, so the first user sets it and the last one lifts it.
_users = 0
_limit: Any = None


@contextmanager
def one_thread() -> Iterator[None]:
    global _users, _limit
    with _LOCK:
        if not _users:
            _limit = _CONTROLLER.limit(limits=1, user_api="blas")
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _limit.restore_original_limits()
