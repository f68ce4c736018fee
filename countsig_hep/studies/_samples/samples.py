"""The samples of a study: read, named, scaled, and given their systematic variations."""

import functools
import numbers
import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from countsig_hep.core import Binned, InputError, Note, checked, conventions, listing, scalar
from countsig_hep.io import Filling, Part, PartReader, Wanted, added, holds_yields, matches
from countsig_hep.studies._samples.origins import (
    identity,
    is_copy,
    is_in_root_stack,
    is_one_of_many,
    same_contents,
)
from countsig_hep.studies._samples.variations import VariationReader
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
        self.flow = flow
        self.filling = filling
        self.binned = binned
        self.notes: list[Note] = []

    def samples(self, roles: Mapping[str, Any]) -> list[Sample]:
        found = []
        for role, given in roles.items():
            if given is not None or role in _MODELLED:
                for name, item in self._items(role, given):
                    found += self._read(role, name, item, named=_is_named(given))
        found = self._each_once(self._without_other_roles(found))
        found = self._without_stacked_copies(found)
        _name_by_keys([sample for sample in found if sample.role in _MODELLED])
        self.notes += [
            *_signal_lookalikes(found),
            *_other_signal_points(found),
            *_added_labels(found),
        ]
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
        if _is_named(given):
            items = [(str(name), item) for name, item in given.items()]
        else:
            several = isinstance(given, list | tuple) and not holds_yields(given)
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
        if not holds_yields(item):
            number = np.array([scalar(role, item, "non-negative"), 0.0])
            return [Sample(role, name, Part(name, Binned((), number)), is_number=True)]
        # Data are counted, whatever weighs the simulation.
        filling = self.filling.unweighted() if role == "observed" else self.filling
        wanted = Wanted.SIMULATION if role in _MODELLED else Wanted.DATA
        parts = list(PartReader(self.flow, filling, wanted, self.notes).read(item, name))
        if named and len(parts) > 1:
            if parts[0].member is None:
                raise InputError(
                    f"the sample '{name}' must be one histogram or tree; {item} holds {len(parts)}"
                )
            parts = [functools.reduce(added, parts)._replace(source=name)]
        # An empty name is filled in from the key.
        return [
            Sample(role, "" if (part.found or part.member) and not named else name, part)
            for part in parts
        ]

    def _without_other_roles(self, samples: list[Sample]) -> list[Sample]:
        """A wildcard or a stack for the background may hold the signal, or data of any name."""
        roles = {identity(s.part): s.role for s in samples if s.role != "background"}
        signals = [sample.part for sample in samples if sample.role == "signal"]
        kept = []
        for sample in samples:
            role = roles.get(identity(sample.part))
            if role is None and any(is_copy(signal, sample.part) for signal in signals):
                role = "signal"
            if sample.role != "background" or role is None or not is_one_of_many(sample.part):
                kept.append(sample)
                continue
            what = "the signal" if role == "signal" else f"given as {role}"
            text = f"{sample.part.source} is {what}, so it was left out of the background."
            if role == "signal":
                self.notes.append(Note("signal_in_background", text, about=sample.part.source))
            else:
                self.notes.append(Note("wildcard_left_out", text))
        if not any(sample.role == "background" for sample in kept):
            raise InputError("the background matches nothing but the signal or the data")
        return kept

    def _without_stacked_copies(self, samples: list[Sample]) -> list[Sample]:
        """A folder may hold the samples, and beside them a THStack of the same."""
        plain = [sample for sample in samples if not is_in_root_stack(sample.part)]
        kept = []
        for sample in samples:
            part = sample.part
            if (
                is_in_root_stack(part)
                and is_one_of_many(part)
                and any(x.role == sample.role and same_contents(x.part, part) for x in plain)
            ):
                text = f"{part.source} is a copy of another sample, and is counted once."
                self.notes.append(Note("repeated_sample", text, about=part.source))
            else:
                kept.append(sample)
        return kept

    def _each_once(self, samples: list[Sample]) -> list[Sample]:
        kept: dict[object, Sample] = {}
        for i, sample in enumerate(samples):
            found = sample.part.found
            key = (sample.role in _MODELLED or sample.role, found.identity) if found else i
            first = kept.setdefault(key, sample)
            if first is sample:
                continue
            if first.role != sample.role:
                raise InputError(f"{sample.part.source} is given as both signal and background")
            text = f"{sample.part.source} was given twice as {sample.role}, and is counted once."
            self.notes.append(Note("repeated_sample", text, about=sample.part.source))
        return list(kept.values())

    def vary(self, samples: list[Sample], systematics: Any) -> None:
        """Gives the samples their variations, and removes those that turn out to be one."""
        reader = VariationReader(self.flow, self.filling, self.notes)
        listed = [systematics] if isinstance(systematics, Systematic) else systematics or ()
        for systematic in listed:
            if not isinstance(systematic, Systematic):
                raise InputError(
                    f"systematics must be a list of Systematic; got {systematic!r:.80}"
                )
            name = systematic.name
            if name in _RESERVED:
                raise InputError(
                    f"a systematic cannot be called '{name}', which names another part of the model"
                )
            changes = relative_changes(systematic)
            chosen = _chosen(samples, systematic.samples, f"the systematic '{name}'")
            if changes and not isinstance(systematic.variation, str):
                self.notes += percent_hint(f"The systematic '{name}'", max(changes, key=abs))
            for sample in chosen:
                if name in (sample.relative if changes else sample.shapes):
                    raise InputError(
                        f"the systematic '{name}' is given twice for the sample '{sample.name}'; "
                        f"give its up and its down side together"
                    )
                if changes:
                    sample.relative[name] = changes
                else:
                    sample.shapes[name] = reader.sides(
                        systematic, sample.name, sample.part, several=len(chosen) > 1
                    )
        self._remove_variations(samples)

    def _remove_variations(self, samples: list[Sample]) -> None:
        """A wildcard cannot tell that ttbar_herwig varies ttbar, but a systematic says so."""
        systematics = {
            identity(side): name
            for sample in samples
            for name, sides in sample.shapes.items()
            for side in sides
            if identity(side) != identity(sample.part)
        }
        kept = []
        for sample in samples:
            name = systematics.get(identity(sample.part))
            if (
                name
                and sample.role in _MODELLED
                and is_one_of_many(sample.part)
                and not sample.shapes
            ):
                text = (
                    f"{sample.part.source} is a variation in the systematic '{name}', so it was "
                    f"left out of the {sample.role} after all."
                )
                self.notes.append(Note("wildcard_left_out", text, about=sample.part.source))
            else:
                kept.append(sample)
        if missing := {sample.role for sample in samples} - {sample.role for sample in kept}:
            raise InputError(f"the {missing.pop()} matches nothing but variations")
        samples[:] = kept


def _is_named(given: Any) -> bool:
    """Whether it maps names to samples. An open tree is a mapping too."""
    return isinstance(given, Mapping) and not holds_yields(given)


def _own_name(sample: Sample) -> str:
    """Before it is made to differ from the other samples' names."""
    part = sample.part
    if part.labelled and part.labelled.sample_name:
        return part.labelled.sample_name
    return part.member or (part.found.key.rpartition("/")[2] if part.found else sample.name)


def _signal_lookalikes(samples: list[Sample]) -> list[Note]:
    """The signal may be a number or a scaled copy, or come from another file."""
    signals = {_own_name(sample) for sample in samples if sample.role == "signal"}
    many = [s for s in samples if s.role == "background" and is_one_of_many(s.part)]
    alike = [
        s for s in many if _own_name(s) in signals or conventions.mentions_signal(_own_name(s))
    ]
    # What all of them are called is a region, or the key that every file has.
    if not alike or len(alike) == len(many):
        return []
    text = (
        f"The background includes {listing([s.part.source for s in alike])}, named like a signal. "
        f"If it is one, give the backgrounds one by one."
    )
    return [Note("doubtful_match", text)]


def _other_signal_points(samples: list[Sample]) -> list[Note]:
    """A folder that holds Zprime_1000 often holds Zprime_2000 too."""

    def family(sample: Sample) -> str:
        return re.sub(r"\d+", "0", sample.name)

    signals = {family(sample) for sample in samples if sample.role == "signal"}
    alike = [
        sample.name
        for sample in samples
        if sample.role == "background" and is_one_of_many(sample.part) and family(sample) in signals
    ]
    if not alike:
        return []
    text = (
        f"The background includes {listing(alike)}, named like the signal but for a number. If "
        f"those are other signal points, give the backgrounds one by one."
    )
    return [Note("doubtful_match", text)]


def _added_labels(samples: list[Sample]) -> list[Note]:
    """For the axes after the first, on which no range can choose."""
    part = next((sample.part for sample in samples if sample.part.histogram.axes), None)
    notes = []
    for axis in part.histogram.axes[1:] if part else ():
        if axis.labels and axis.size > 1:
            text = (
                f"The labelled bins {listing(axis.labels)} are taken as separate events. If they "
                f"overlap, choose one, as in 'file.root:name[{axis.labels[-1]}]'."
            )
            notes.append(Note("labelled_bins_added", text))
    return notes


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


def _possible_names(sample: Sample, shared_labels: set[str]) -> list[str]:
    """From the shortest to the one that is surely its own."""
    part = sample.part
    if sample.name:
        return [sample.name]
    if part.found is None:
        return [part.member or part.source, part.source]
    key = re.sub(r";\d+", "", part.found.key)
    file = os.path.basename(part.found.path).removesuffix(".root")
    names = [key.rpartition("/")[2], file, key]
    if part.labelled:
        own = [label for label in part.labelled.labels if label not in shared_labels]
        names = [part.labelled.sample_name, *names, "_".join(own)]
    return [*filter(None, names), part.source]


def _name_by_keys(samples: list[Sample]) -> None:
    """Each gets the first of its possible names that no other has."""
    labels = [set(sample.part.labelled.labels) for sample in samples if sample.part.labelled]
    shared = set.intersection(*labels) if labels else set()
    choices = [_possible_names(sample, shared) for sample in samples]
    for _ in range(max(map(len, choices))):
        counts = Counter(names[0] for names in choices)
        choices = [names[1:] if counts[names[0]] > 1 and names[1:] else names for names in choices]
    for sample, names in zip(samples, choices, strict=True):
        sample.name = names[0]
    for name, count in Counter(sample.name for sample in samples).items():
        if count > 1:
            raise InputError(f"{count} samples are named '{name}'; give each its own name")
