"""Telling the user early that toys will take long, and what first order gives meanwhile.

This is the only place of the route that reads a clock, and nothing here can change a result.
"""

import logging
import time
from collections.abc import Callable

from countsig_hep.core import FitError, InputError

_log = logging.getLogger(__name__)

# A run is long if it has so many seconds to go.
_LONG = 30.0


class Forecast:
    """The time that one run of toys has left. It starts when this is made, and is told once."""

    def __init__(self, noun: str, first_order: Callable[[], str]) -> None:
        """`first_order` gives the asymptotic value of the `noun`, as text."""
        self._noun = noun
        self._first_order = first_order
        self._start = time.monotonic()
        self._told = False

    def update(self, fitted: int, planned: int) -> None:
        """So many toys were `fitted` by now, of all that seem to be needed."""
        if self._told or not fitted:
            return
        seconds_left = (time.monotonic() - self._start) * (planned - fitted) / fitted
        if seconds_left < _LONG:
            return
        self._told = True
        try:
            meanwhile = f" The method 'asymptotic' gives {self._first_order()}."
        except (InputError, FitError):
            meanwhile = ""
        _log.warning(
            "The %s needs about %s toys, which will take roughly %s more.%s",
            self._noun,
            f"{round(planned, 2 - len(str(planned))):,}",
            _duration(seconds_left),
            meanwhile,
        )


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{round(seconds, -1):.0f} seconds"
    if seconds < 120 * 60:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:.0f} hours"
