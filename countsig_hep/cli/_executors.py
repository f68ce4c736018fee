"""--workers and --scheduler as an executor."""

import contextlib
import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from countsig_hep.core import InputError, import_extra

_CONNECT_SECONDS = 10


@contextlib.contextmanager
def executor_from(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both")
    if scheduler is not None:
        distributed = import_extra("distributed", "dask")
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        with client:
            yield client
    elif workers is not None and workers > 1:
        # Forking a process that has threads can deadlock. Ctrl-C is for the parent to handle.
        context, deaf = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
        pool = ProcessPoolExecutor(workers, context, initializer=signal.signal, initargs=deaf)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None
