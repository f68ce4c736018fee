"""What the methods that fit toys have in common."""

from collections.abc import Callable
from contextlib import ExitStack

from countsig_hep.core import Workers, progress_bar
from countsig_hep.fit import Profile
from countsig_hep.methods._interface import Method
from countsig_hep.methods.toys._settings import ToySettings
from countsig_hep.methods.toys._statistic import Fits, Task


class ToyMethod(Method):
    """It holds the workers that run its `statistic`, and a progress bar, until it is closed."""

    sampled = True

    def __init__(
        self, profile: Profile, settings: ToySettings, statistic: Callable[[Task], Fits]
    ) -> None:
        super().__init__(profile)
        self._settings = settings
        self._resources = ExitStack()
        self._workers = self._resources.enter_context(Workers(statistic, settings.executor))
        self._bar = self._resources.enter_context(progress_bar(0, "toy", settings.progress))

    def close(self) -> None:
        self._resources.close()
