"""Many fits of one model, in batches, on any executor and with one progress bar.

The batches depend on the model alone and are joined in order, so no executor changes a result.
A batch's arrays are made only when its turn comes, since all of them together grow with the square
of the number of parameters. For the same reason, a batch should return little.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

from countsig_hep.core import Executor, Floats, Progress, Workers, progress_bar
from countsig_hep.likelihood import Likelihood

# Enough to hide Python's overhead, and few enough to share a model's fits among workers.
_MOST_COLUMNS = 128
# The batches that wait for a worker have at most this many start values, which with the held ones
# take 160 MB.
_MOST_WAITING = 10_000_000

Result = TypeVar("Result")
_Task: TypeAlias = Callable[[Likelihood], Any]


class Columns(NamedTuple):
    """The fits of one batch. Both arrays are [parameter, fit]."""

    held: Floats
    start: Floats


@dataclass(frozen=True)
class Batches:
    """Runs fits of `model`."""

    model: Likelihood
    workers: Workers[_Task, Any]
    bar: Any

    def run(
        self, fit: Callable[..., Result], count: int, columns: Callable[[slice], Columns]
    ) -> list[Result]:
        """`fit(model, held=..., start=...)` for each batch of `count` fits; there is at least one.

        `columns` makes the arrays for a slice of the fits.
        """
        size = min(self.model.batch_size, _MOST_COLUMNS)
        parts = [slice(first, min(first + size, count)) for first in range(0, max(count, 1), size)]
        at_once = max(_MOST_WAITING // (size * self.model.width.size), 1)
        results = {}
        for first in range(0, len(parts), at_once):
            waiting = parts[first : first + at_once]
            tasks = (partial(fit, **columns(part)._asdict()) for part in waiting)
            for i, result in self.workers.completed(tasks):
                results[first + i] = result
                self.bar.update(waiting[i].stop - waiting[i].start)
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
