"""Independent tasks on no executor, a concurrent.futures one, or a Dask client."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any, TypeVar

from countsig_hep.core._errors import InputError
from countsig_hep.core._types import Executor

Task = TypeVar("Task")
Result = TypeVar("Result")

# Enough to fill a large cluster, and a bound on the memory that waiting tasks hold.
_IN_FLIGHT = 512


def completed(
    function: Callable[[Task], Result], tasks: Iterable[Task], executor: Executor | None
) -> Iterator[tuple[int, Result]]:
    """(position, result) of each task, in the order in which they finish."""
    numbered = enumerate(tasks)
    if executor is None:
        yield from ((i, function(task)) for i, task in numbered)
        return
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures.Executor or a Dask client; got {executor!r:.80}"
        )
    waiting: dict[Any, int] = {}
    try:
        while True:
            for i, task in itertools.islice(numbered, _IN_FLIGHT - len(waiting)):
                waiting[executor.submit(function, task)] = i
            if not waiting:
                return
            for future in wait(waiting, return_when=FIRST_COMPLETED).done:
                yield waiting.pop(future), future.result()
    finally:
        for future in waiting:
            future.cancel()


def progress_bar(total: int, unit: str, show: bool) -> Any:
    """A bar on standard error that appears only once a run turns out to be long."""
    from tqdm.auto import tqdm  # Slow to import, and `countsig --help` has no use for it.

    in_log = not (sys.stderr and sys.stderr.isatty()) and "ipykernel" not in sys.modules
    return tqdm(
        total=total,
        unit=unit,
        disable=not show,
        delay=2,
        leave=False,
        mininterval=2 if in_log else 0.1,
    )
