"""The samples of a study: read, named, scaled, and given their systematic variations."""

import numbers
import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from countsig_hep.core import (
    Binned,
    InputError,
    Note,
    checked,
    is_histogram,
    listing,
    read_numpy,
    scalar,
)
from countsig_hep.io import Filling, Part, matches, read_parts
from countsig_hep.yields import Systematic, relative_changes

_MODELLED = ("signal", "background")
# These name the other shares of the uncertainty.
_RESERVED = ("tau", "control", "sigma_b", "rel_sigma_b", "mc_stat", "mu", "background_scale")


@dataclass
class Sample:
    role: str
    name: str
    part: Part
    is_number: bool = False
    scale: float = 1.0
    # By the systematic's name: (up, down) as fractions, and as histograms.
    relative: dict[str, tuple[float, float]] = field(default_factory=dict)
    shapes: dict[str, tuple[Part, Part]] = field(default_factory=dict)


class Reader:
    """Reads yields with one set of options, and collects what should be said of them."""

    def __init__(self, flow: bool, filling: Filling, binned: bool) -> None:
        self.flow, self.filling, self.binned = flow, filling, binned
        self.notes: list[Note] = []

    def samples(self, roles: Mapping[str, Any]) -> list[Sample]:
        found = []
        for role, given in roles.items():
            if given is not None or role in _MODELLED:
                for name, item in self._items(role, given):
                    found += self._read(role, name, item, named=isinstance(given, Mapping))
        found = self._each_once(found)
        _name_by_keys([sample for sample in found if sample.role in _MODELLED])
        # A plain count of the data or of a control region is plainly not cut.
        untouched = [
            sample.name or sample.part.source
            for sample in found
            if not sample.part.is_tree and (sample.role in _MODELLED or sample.part.found)
        ]
        self.notes += self.filling.idle_on(untouched)
        if self.flow and not any(sample.part.histogram.axes for sample in found):
            text = "flow (--flow) had no effect, because no yield has bins."
            self.notes.append(Note("idle_option", text))
        return found

    def _items(self, role: str, given: Any) -> list[tuple[str, Any]]:
        if isinstance(given, Mapping):
            items = [(str(name), item) for name, item in given.items()]
        else:
            several = isinstance(given, list | tuple) and read_numpy(given) is None
            listed = list(given) if several else [given]
            if self.binned and len(listed) > 1 and all(isinstance(x, numbers.Real) for x in listed):
                # Where bins are needed, a sum of numbers cannot be meant.
                listed = [np.array(listed)]
            items = [
                (role if len(listed) == 1 else f"{role} {i}", x) for i, x in enumerate(listed, 1)
            ]
        if not items:
            raise InputError(f"{role} is empty")
        return items

    def _read(self, role: str, name: str, item: Any, named: bool) -> list[Sample]:
        if isinstance(item, list) and len(item) > 1:
            item = checked(name, item, "finite")
        if not (isinstance(item, str | os.PathLike) or is_histogram(item) or read_numpy(item)):
            number = np.array([scalar(role, item, "non-negative"), 0.0])
            return [Sample(role, name, Part(name, Binned((), number)), is_number=True)]
        # Data are counted, whatever weighs the simulation.
        filling = self.filling.unweighted() if role == "observed" else self.filling
        parts = read_parts(item, name, self.flow, filling, self.notes)
        if named and len(parts) > 1:
            raise InputError(
                f"the sample '{name}' must be one histogram or tree; {item} holds {len(parts)}"
            )
        # An empty name is filled in from the key.
        return [Sample(role, "" if part.found and not named else name, part) for part in parts]

    def _each_once(self, samples: list[Sample]) -> list[Sample]:
        kept: dict[object, Sample] = {}
        for i, sample in enumerate(samples):
            found = sample.part.found
            key = (sample.role in _MODELLED or sample.role, found.identity) if found else i
            first = kept.setdefault(key, sample)
            if first is sample or not found or not first.part.found:
                continue
            if first.role == sample.role:
                text = f"{found.path}:{found.key} was given twice as {sample.role}"
                self.notes.append(Note("repeated_sample", f"{text}, and is counted once."))
            elif found.by_wildcard and not first.part.found.by_wildcard:
                text = f"{sample.part.source} is the signal, so it was left out of the background."
                self.notes.append(Note("signal_in_background", text))
            else:
                raise InputError(f"{sample.part.source} is given as both signal and background")
        if not any(sample.role == "background" for sample in kept.values()):
            raise InputError("the background matches nothing but the signal")
        return list(kept.values())

    def vary(self, samples: list[Sample], systematics: Any) -> None:
        for systematic in (
            [systematics] if isinstance(systematics, Systematic) else systematics or ()
        ):
            if not isinstance(systematic, Systematic):
                raise InputError(
                    f"systematics must be a list of Systematic; got {systematic!r:.80}"
                )
            name, changes = systematic.name, relative_changes(systematic)
            if name in _RESERVED:
                raise InputError(
                    f"a systematic cannot be called '{name}', which names another part of the model"
                )
            chosen = _chosen(samples, systematic.samples, f"the systematic '{name}'")
            if changes and not isinstance(systematic.variation, str):
                self.notes += percent_hint(f"The systematic '{name}'", max(changes, key=abs))
            for sample in chosen:
                if name in (sample.relative if changes else sample.shapes):
                    raise InputError(
                        f"the systematic '{name}' is given twice for the sample '{sample.name}'"
                    )
                if changes:
                    sample.relative[name] = changes
                else:
                    up, down = (
                        self._side(systematic, sample, side, len(chosen)) for side in ("up", "down")
                    )
                    sample.shapes[name] = up, down
                    self._check_alike(name, sample)

    def _check_alike(self, name: str, sample: Sample) -> None:
        """A variation is compared with its nominal yield, so both must have the same cut."""
        unlike = [side for side in sample.shapes[name] if side.is_tree != sample.part.is_tree]
        if unlike and self.filling.given:
            tree, other = (
                (sample.part, unlike[0]) if sample.part.is_tree else (unlike[0], sample.part)
            )
            text = (
                f"The systematic '{name}' compares a tree with a yield that is none: the cut, "
                f"weight and variables act on {tree.source} ({tree.histogram.values.sum():g} "
                f"events), but not on {other.source} ({other.histogram.values.sum():g} events). "
                f"Unless that was made with the same ones, the uncertainty is wrong. Give trees "
                f"for both, or histograms for both."
            )
            self.notes.append(Note("mixed_variation", text))

    def _side(self, systematic: Systematic, sample: Sample, side: str, samples: int) -> Part:
        given, name = systematic.variation, f"'{systematic.name}' {side}"
        given = given[side == "down"] if isinstance(given, list | tuple) else given
        is_source = isinstance(given, str | os.PathLike)
        if samples > 1 and not (is_source and "{sample}" in os.fspath(given)):
            raise InputError(
                f"the systematic '{systematic.name}' acts on {samples} samples, so its "
                f"source needs "
                f"{{sample}} to tell their histograms apart"
            )
        if is_source:
            given = os.fspath(given).replace("{side}", side).replace("{sample}", sample.name)
        # The nominal histogram's notes say all that those on its variations would.
        parts = read_parts(given, name, self.flow, self.filling, [])
        if len(parts) > 1:
            raise InputError(f"{name} must be one histogram or tree; {given} holds {len(parts)}")
        return parts[0]


def percent_hint(what: str, fraction: float) -> list[Note]:
    """For a fraction so large that it was probably meant in percent."""
    if not 1 < abs(fraction) < np.inf:
        return []
    text = (
        f"{what} is {fraction:g}, which is taken as {100 * fraction:g}%. For {fraction:g}%, give "
        f"{fraction / 100:g}, or on the command line {fraction:g}%."
    )
    return [Note("large_fraction", text)]


def scale_samples(samples: list[Sample], scales: Any) -> None:
    if not isinstance(scales or {}, Mapping):
        raise InputError(
            f"sample_scales must map patterns of sample names to factors; got {scales!r:.80}"
        )
    for pattern, factor in (scales or {}).items():
        for sample in _chosen(samples, pattern, "a sample scale"):
            sample.scale *= scalar(f"the scale of '{pattern}'", factor, "non-negative")


def _chosen(samples: list[Sample], pattern: str, what: str) -> list[Sample]:
    modelled = [sample for sample in samples if sample.role in _MODELLED]
    chosen = [s for s in modelled if matches(pattern.replace("/", ":"), s.name.replace("/", ":"))]
    if not chosen:
        names = listing([sample.name for sample in modelled], 12)
        raise InputError(f"{what} is for '{pattern}', which matches no sample; they are {names}")
    return chosen


def _name_by_keys(samples: list[Sample]) -> None:
    """The last part of the key; where those collide the file, the whole key, or the source."""

    def candidates(sample: Sample) -> list[str]:
        if sample.name or not (found := sample.part.found):
            return [sample.name] * 4
        key = re.sub(r";\d+", "", found.key)
        file = re.sub(r"\.root$", "", os.path.basename(found.path))
        return [
            key.rpartition("/")[2],
            file,
            key,
            sample.part.source + (f"[{found.label}]" if found.label else ""),
        ]

    choices, levels = [candidates(sample) for sample in samples], [0] * len(samples)
    for _ in range(3):
        counts = Counter(names[level] for names, level in zip(choices, levels, strict=True))
        levels = [
            level + (counts[names[level]] > 1) for names, level in zip(choices, levels, strict=True)
        ]
    for sample, names, level in zip(samples, choices, levels, strict=True):
        sample.name = names[level]
    for name, count in Counter(sample.name for sample in samples).items():
        if count > 1:
            raise InputError(f"{count} samples are named '{name}'; give each its own name")
