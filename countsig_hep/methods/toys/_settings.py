"""The user's settings for toys, checked, and the most toys that they allow."""

from dataclasses import dataclass, replace

import numpy as np

from countsig_hep.core import Executor, Note, Progress, Seed, scalar, whole_number, whole_seed

_MOST_TOYS = 10_000_000
# Unless told otherwise, a result gets this much `Rates.work` in fitted toys, within these counts.
# A count and not a time, so that a seed gives the same on any machine.
_BUDGET = 1e8
_LEAST_BUDGET = 500
_MOST_BUDGET = 40_000


@dataclass(frozen=True)
class ToySettings:
    """How many toys to run, or to what error, and where. `toy_settings` checks the values."""

    ntoys: int | None  # with a target error, only a limit
    target_error: float | None
    seed: int
    executor: Executor | None
    progress: Progress
    importance: bool = True  # if not, toys are drawn from the hypotheses, and all are fitted
    leeway: float = 1.0  # a factor on the default targets

    @property
    def by_default(self) -> bool:
        """Whether the user gave neither a number of toys nor a target error."""
        return self.ntoys is None and self.target_error is None

    def with_default_size(self) -> "ToySettings":
        """The settings of a user who gave neither."""
        return replace(self, ntoys=None, target_error=None)

    def target(self, default: float) -> float:
        """The error to reach; with a fixed number of toys it only weighs a result's numbers."""
        return self.leeway * default if self.target_error is None else self.target_error

    @property
    def fixed(self) -> bool:
        """Whether exactly `ntoys` toys are to be fitted, whatever their error."""
        return self.ntoys is not None and self.target_error is None

    def most_toys(self, work: int, fits: int) -> int:
        """The most toys to fit, if each takes so many `fits` of that much `work`."""
        if not self.by_default:
            return self.ntoys or _MOST_TOYS
        # The budget counts toys of two fits. Those of more fits are fewer, in whole hundreds.
        budget = np.clip(_BUDGET / work, _LEAST_BUDGET, _MOST_BUDGET)
        affordable = round(2 * budget / fits, ndigits=-2)
        return int(max(affordable, min(budget, _LEAST_BUDGET)))

    def unused(self) -> list[Note]:
        """The warning to give if no toys ran, though the user asked for some."""
        if self.by_default:
            return []
        text = (
            "ntoys and target_error (--ntoys, --target-error) had no effect, because no toys were "
            "needed. The method 'toys' runs them regardless."
        )
        return [Note("toys_unused", text)]


def toy_settings(
    ntoys: int | None,
    target_error: float | None,
    seed: Seed,
    executor: Executor | None,
    progress: Progress,
    importance: bool = True,
) -> ToySettings:
    """The settings from a public function's arguments; a bad one is an `InputError`."""
    if ntoys is not None:
        ntoys = whole_number("ntoys", ntoys, 1)
    if target_error is not None:
        target_error = scalar("target_error", target_error, "positive")
    return ToySettings(
        ntoys=ntoys,
        target_error=target_error,
        seed=whole_seed(seed),
        executor=executor,
        progress=progress,
        importance=importance,
    )
