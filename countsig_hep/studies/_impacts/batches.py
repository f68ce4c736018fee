"""Many fits of one model, in batches, on any executor and with one progress bar.

The batches depend on the model alone and are joined in order, so no executor changes a result.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, TypeVar

from countsig_hep.core import Executor, Floats, Progress, Workers, progress_bar
from countsig_hep.likelihood import Likelihood

# Enough to hide Python's overhead, and few enough to share a model's fits among workers.
_MOST_COLUMNS = 128

Result = TypeVar("Result")
_Task: TypeAlias = Callable[[Likelihood], Any]


@dataclass(frozen=True)
class Batches:
    """Runs fits of `model`. Each fit is one column of the arrays `held` and `start`."""

    model: Likelihood
    workers: Workers[_Task, Any]
    bar: Any

    def run(self, fit: Callable[..., Result], held: Floats, start: Floats) -> list[Result]:
        """`fit(model, held=..., start=...)` for each batch of columns; there is at least one."""
        size = min(self.model.batch_size, _MOST_COLUMNS)
        columns = max(held.shape[1], 1)
        parts = [slice(first, first + size) for first in range(0, columns, size)]
        tasks = (partial(fit, held=held[:, part], start=start[:, part]) for part in parts)
        results = {}
        for i, result in self.workers.completed(tasks):
            results[i] = result
            self.bar.update(held[:, parts[i]].shape[1])
        return [results[i] for i in range(len(parts))]


@contextmanager
def batches_of(
    model: Likelihood, executor: Executor | None, progress: Progress, total: int
) -> Iterator[Batches]:
    """`total` is the number of columns that the bar expects."""
    workers: Workers[_Task, Any] = Workers(partial(_run_task, model), executor)
    with workers, progress_bar(total, "refit", progress) as bar:
        yield Batches(model, workers, bar)


def _run_task(model: Likelihood, task: _Task) -> Any:
    return task(model)
