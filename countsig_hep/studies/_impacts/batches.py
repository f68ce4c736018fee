"""Many fits of one model, in batches, on any executor and with one progress bar.

The batches depend on the model alone and are joined in order, so no executor changes a result.
The parameters of all fits together would grow with the square of their number. So each batch makes
its own starts where it runs, and returns only the few numbers that are used.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from countsig_hep.core import Executor, Progress, Workers, progress_bar
from countsig_hep.likelihood import Likelihood

# Enough to hide Python's overhead, and few enough to share a model's fits among workers.
_MOST_COLUMNS = 128

Result = TypeVar("Result")


@dataclass(frozen=True)
class Batches:
    """Runs fits of `model`."""

    model: Likelihood
    executor: Executor | None
    bar: Any

    def run(self, fit: Callable[[slice], Result], count: int) -> list[Result]:
        """What `fit` gives for each batch, which is a slice of `count` fits; there is at least one.

        `fit` is sent to each worker once.
        """
        size = min(self.model.batch_size, _MOST_COLUMNS)
        parts = [slice(first, min(first + size, count)) for first in range(0, max(count, 1), size)]
        results = {}
        with Workers(fit, self.executor) as workers:
            for i, result in workers.completed(parts):
                results[i] = result
                self.bar.update(parts[i].stop - parts[i].start)
        return [results[i] for i in range(len(parts))]


@contextmanager
def batches_of(
    model: Likelihood, executor: Executor | None, progress: Progress, total: int
) -> Iterator[Batches]:
    """`total` is the number of fits that the bar expects."""
    with progress_bar(total, "refit", progress) as bar:
        yield Batches(model, executor, bar)
