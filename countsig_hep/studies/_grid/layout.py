"""Where the points of a signal grid lie: the labels that vary, and which of them span decades."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from countsig_hep.core import Floats, InputError, listing, nearest

LogLabels: TypeAlias = str | Sequence[str] | bool | None
# Over a smaller range a label stays linear, unless it is asked for.
_DECADES = 2
# Two values have no spacing to go by, and 1 and 1000 may well be masses.
_DECADES_OF_A_PAIR = 3
# Points this close to one line, as a share of their spread, span no plane.
_FLAT = 1e-9


@dataclass(frozen=True)
class Layout:
    """`places` is [point, label]. There are no `labels` unless all that vary are numbers."""

    labels: tuple[str, ...]
    places: Floats
    log: tuple[bool, ...]  # for each label, whether it is logarithmic
    log_by_default: bool  # whether the user left that choice to us

    @classmethod
    def of(cls, values: Sequence[Mapping[str, Any]], log: LogLabels = None) -> "Layout":
        names = dict.fromkeys(name for point in values for name in point)
        columns = {name: _numbers([point.get(name) for point in values]) for name in names}
        varying = [
            name for name in names if any(p.get(name) != values[0].get(name) for p in values)
        ]
        if not all(np.isfinite(columns[name]).all() for name in varying):
            varying = []
        logarithmic = _logarithmic_labels(log, varying, columns)
        places = np.array([columns[name] for name in varying]).reshape(len(varying), len(values))
        return cls(
            labels=tuple(varying),
            places=places.T,
            log=tuple(name in logarithmic for name in varying),
            log_by_default=log is None,
        )

    def in_square(self) -> Floats:
        """The places from 0 to 1, so that the units of the labels do not matter."""
        scaled = self._scaled()
        square: Floats = (scaled - scaled.min(axis=0)) / np.ptp(scaled, axis=0)
        return square

    def from_square(self, square: Floats) -> Floats:
        scaled = self._scaled()
        places: Floats = scaled.min(axis=0) + square * np.ptp(scaled, axis=0)
        return np.power(10.0, places, out=places, where=self.log)

    def _scaled(self) -> Floats:
        scaled: Floats = np.log10(self.places, out=self.places.copy(), where=self.log)
        return scaled

    def is_series(self) -> bool:
        """Whether the points span no plane, and the first label tells them apart."""
        if not self.labels or not self.why_no_plane():
            return False
        return np.unique(self.places[:, 0]).size == len(self.places)

    def why_no_plane(self) -> str | None:
        """None if the points span a plane, each at a place of its own."""
        if len(self.labels) != 2:
            return f"it has {listing(self.labels) or 'none'}"
        distinct, counts = np.unique(self.places, axis=0, return_counts=True)
        if counts.max() > 1:
            x, y = distinct[counts.argmax()]
            return f"{counts.max()} of its points lie at ({x:g}, {y:g})"
        square = self.in_square()
        if np.linalg.matrix_rank(square - square[0], tol=_FLAT) < 2:
            return "its points lie on one line"
        return None

    def require_plane(self) -> None:
        if reason := self.why_no_plane():
            raise InputError(
                f"contours need a grid that spans the plane of two numeric labels, but {reason}"
            )


def spans_decades(values: Floats) -> bool:
    """Whether the values are positive, far apart, and more evenly spaced in their logarithm.

    The last keeps masses such as 1, 100, 200 and 300 GeV linear.
    """
    steps = np.unique(values)
    if steps.size < 2 or steps[0] <= 0:
        return False
    logs = np.log10(steps)
    decades = round(float(np.ptp(logs)), 9)
    if steps.size == 2:
        return decades > _DECADES_OF_A_PAIR
    more_even = np.diff(logs).max() / np.ptp(logs) < np.diff(steps).max() / np.ptp(steps)
    return decades >= _DECADES and bool(more_even)


def _numbers(values: Sequence[Any]) -> Floats:
    try:
        return np.array([float(value) for value in values])
    except (TypeError, ValueError):
        return np.full(len(values), np.nan)


def _logarithmic_labels(
    log: LogLabels, varying: Sequence[str], columns: Mapping[str, Floats]
) -> list[str]:
    if log is None:
        chosen = [name for name in varying if spans_decades(columns[name])]
    elif isinstance(log, bool):
        chosen = list(varying) if log else []
    else:
        chosen = [log] if isinstance(log, str) else list(log)
    for name in chosen:
        _check_logarithmic(name, columns)
    return chosen


def _check_logarithmic(name: str, columns: Mapping[str, Floats]) -> None:
    if name not in columns:
        raise InputError(
            f"log (--log) takes a label of the patchset, and '{name}' is none; "
            f"{nearest(str(name), columns)}"
        )
    if not (columns[name] > 0).all():
        raise InputError(
            f"the label '{name}' cannot be logarithmic, because not all of its values are "
            f"positive numbers"
        )
