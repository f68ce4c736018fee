"""Symmetrising a specification's variations. Each keeps half the difference of its two sides.

With d = (hi - lo) / 2, a histosys becomes nominal + d and nominal - d, and a normsys becomes
sqrt(1 + d^2) + d and its inverse. Halving the logarithms instead would blow up where lo is near 0,
and mirroring the larger side would drive yields negative.
"""

import fnmatch
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from countsig_hep.core import InputError, Note, Spec, listing, nearest

EVERY_VARIATION = "*"
# A variation that is symmetric to this share is left alone, so a second pass changes no digit.
_ROUNDING = 1e-12


def as_patterns(given: Any) -> tuple[str, ...]:
    """The patterns that a caller's True, False, string or strings stand for."""
    if given is None or isinstance(given, bool):
        return (EVERY_VARIATION,) if given else ()
    patterns = [given] if isinstance(given, str) else given
    if not isinstance(patterns, list | tuple) or not all(isinstance(x, str) for x in patterns):
        raise InputError(f"the variations to symmetrise are named by patterns; got {given!r:.60}")
    return tuple(patterns)


@dataclass
class Symmetriser:
    """Changes specifications in place, and remembers what it did to all of them."""

    patterns: Sequence[str]
    # Each is a set that keeps its order.
    _chosen: dict[str, bool] = field(default_factory=dict)
    _changed: dict[str, None] = field(default_factory=dict)
    _negative: dict[str, None] = field(default_factory=dict)

    def apply(self, spec: Spec) -> None:
        for channel in spec["channels"]:
            for sample in channel["samples"]:
                for modifier in sample["modifiers"]:
                    name, kind = modifier["name"], modifier["type"]
                    if kind not in ("normsys", "histosys") or not self._is_chosen(name):
                        continue
                    if kind == "normsys":
                        data = _normsys(modifier["data"])
                    else:
                        data = self._histosys(modifier, sample, channel["name"])
                    if data is not None:
                        modifier["data"] = data
                        self._changed[name] = None

    def _is_chosen(self, name: str) -> bool:
        if name not in self._chosen:
            self._chosen[name] = any(_matches(name, pattern) for pattern in self.patterns)
        return self._chosen[name]

    def _histosys(self, modifier: Spec, sample: Spec, channel: str) -> Spec | None:
        sides = modifier["data"]
        nominal, high, low = np.array([sample["data"], sides["hi_data"], sides["lo_data"]], float)
        size = np.abs(nominal) + np.abs(high) + np.abs(low)
        if np.all(np.abs(high + low - 2 * nominal) <= _ROUNDING * size):
            return None
        half = (high - low) / 2
        # What was as negative before is not the doing of this step.
        before = np.minimum(np.minimum(high, low), 0)
        for index in np.flatnonzero(nominal - np.abs(half) < before - _ROUNDING * size):
            self._negative[f"{modifier['name']} on {channel}/{sample['name']}[{index}]"] = None
        return {"hi_data": (nominal + half).tolist(), "lo_data": (nominal - half).tolist()}

    def require_matches(self) -> None:
        for pattern in self.patterns:
            if pattern != EVERY_VARIATION and not any(_matches(x, pattern) for x in self._chosen):
                raise InputError(
                    f"no histosys or normsys matches '{pattern}', so there is nothing to "
                    f"symmetrise; {nearest(pattern, self._chosen)}"
                )

    def summary(self) -> Note:
        chosen = sum(self._chosen.values())
        if not self._changed:
            return Note(
                "already_symmetric",
                f"Symmetrising changed nothing: none of the {chosen} variation(s) is lopsided.",
            )
        return Note(
            "symmetrised",
            f"The model is not the one given: {len(self._changed)} of {len(self._chosen)} "
            f"variation(s) were symmetrised, namely {listing(list(self._changed), 10)}.",
        )

    def warnings(self) -> list[Note]:
        if not self._negative:
            return []
        return [
            Note(
                "symmetrised_negative_yield",
                f"Once symmetrised, {len(self._negative)} yield(s) of a sample are negative at one "
                f"sigma: {listing(list(self._negative))}. If those samples matter in their bins, "
                f"choose a pattern that leaves these variations out.",
            )
        ]


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or fnmatch.fnmatchcase(name, pattern)


def _normsys(sides: Spec) -> Spec | None:
    if abs(sides["hi"] * sides["lo"] - 1) <= _ROUNDING:
        return None
    half = (sides["hi"] - sides["lo"]) / 2
    larger = math.hypot(1, half) + abs(half)
    return {"hi": larger, "lo": 1 / larger} if half > 0 else {"hi": 1 / larger, "lo": larger}


def symmetrise_in_place(spec: Spec, patterns: Sequence[str]) -> list[Note]:
    """What a command says about it: the changes, and any warning."""
    symmetriser = Symmetriser(patterns)
    symmetriser.apply(spec)
    symmetriser.require_matches()
    return [symmetriser.summary(), *symmetriser.warnings()]
