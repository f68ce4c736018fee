"""The user's options for toys, checked."""

from dataclasses import dataclass

import numpy as np

from countsig_hep.core import Executor, Note, Progress, Seed, scalar, whole_number, whole_seed

_MOST_TOYS = 10_000_000
# Unless told otherwise, a result gets this much `Rates.work` in fitted toys, within these counts.
# A count and not a time, so that a seed gives the same on any machine.
_BUDGET, _LEAST_BUDGET, _MOST_BUDGET = 1e8, 500, 40_000


@dataclass(frozen=True)
class ToySettings:
    ntoys: int | None  # with a target error, only a limit
    target_error: float | None
    seed: int
    executor: Executor | None
    progress: Progress
    importance: bool = True
    leeway: float = 1.0  # a factor on the default targets

    @property
    def by_default(self) -> bool:
        return self.ntoys is None and self.target_error is None

    def target(self, default: float) -> float:
        """The error to reach; with a fixed number of toys it only weighs a result's numbers."""
        return self.leeway * default if self.target_error is None else self.target_error

    @property
    def fixed(self) -> bool:
        return self.ntoys is not None and self.target_error is None

    def most_toys(self, work: int, fits: int) -> int:
        """For toys that each take so many `fits`, of that much `work`."""
        if not self.by_default:
            return self.ntoys or _MOST_TOYS
        pairs = np.clip(_BUDGET / work, _LEAST_BUDGET, _MOST_BUDGET)
        return int(max(round(2 * pairs / fits, -2), min(pairs, _LEAST_BUDGET)))

    def unused(self) -> list[Note]:
        """What to say if no toys ran."""
        text = (
            "ntoys and target_error (--ntoys, --target-error) had no effect, because no toys were "
            "needed. The method 'toys' runs them regardless."
        )
        return [] if self.by_default else [Note("toys_unused", text)]


def toy_settings(
    ntoys: int | None,
    target_error: float | None,
    seed: Seed,
    executor: Executor | None,
    progress: Progress,
    importance: bool = True,
) -> ToySettings:
    return ToySettings(
        ntoys=None if ntoys is None else whole_number("ntoys", ntoys, 1),
        target_error=(
            None if target_error is None else scalar("target_error", target_error, "positive")
        ),
        seed=whole_seed(seed),
        executor=executor,
        progress=progress,
        importance=importance,
    )
