"""Choosing by label on the axes of a histogram, as in h[ttbar,SR,nominal].

An axis goes once its label is chosen. An axis of variations always goes, since its bins hold the
same events again and again.
"""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from countsig_hep.core import Axis, Binned, InputError, Note, conventions, listing
from countsig_hep.io.root._wildcards import Wanted, is_pattern, matches, meant

_AXIS_OF_SAMPLES = re.compile(r"datasets?|process(es)?|proc|samples?")
# ROOT cannot tell an empty label from none, and a bin without one is called by its number.
_BLANK = re.compile(r"|bin \d+")
_PLACES = ("x", "y", "z")


@dataclass(frozen=True)
class Labelled:
    """A histogram, and the labels that are chosen on it."""

    whole: Binned
    source: str  # for messages
    chosen: Mapping[int, str] = field(default_factory=dict)  # by the number of the axis
    matched: tuple[int, ...] = ()  # the axes on which a wildcard chose

    @property
    def labels(self) -> list[str]:
        return [self.chosen[i] for i in sorted(self.chosen)]

    @property
    def sample_name(self) -> str:
        """The labels that name a sample, as opposed to a region or a variation."""
        return "_".join(
            label
            for i, label in sorted(self.chosen.items())
            if i in self.matched or _is_called(self.whole.axes[i], _AXIS_OF_SAMPLES)
        )

    def histogram(self) -> Binned:
        if not self.chosen:
            return self.whole
        index = [
            1 + (axis.labels or []).index(self.chosen[i]) if i in self.chosen else slice(None)
            for i, axis in enumerate(self.whole.axes)
        ]
        content = self.whole.content[(slice(None), *index)]
        axes = [axis for i, axis in enumerate(self.whole.axes) if i not in self.chosen]
        if not axes:
            # One name for every selected bin, so that bins of different cut flows can be combined.
            axes = [Axis(np.arange(2.0), ["selected"], "x", ", ".join(self.labels))]
            content = np.pad(content[:, None], [(0, 0), (1, 1)])
        return replace(self.whole, axes=_named_anew(axes), content=content)

    def has(self, text: str) -> bool:
        try:
            self._requests(text)
        except InputError:
            return False
        return True

    def choose(self, text: str | None, wanted: Wanted, notes: list[Note]) -> Iterator["Labelled"]:
        """By the `text` between the brackets. Wildcards in it may give several."""
        requests = {} if text is None else self._requests(text)
        options = {i: self._options(i, label, wanted, notes) for i, label in requests.items()}
        matched = tuple(i for i, label in requests.items() if options[i] != [label])
        for i, axis in enumerate(self.whole.axes):
            if axis.labels and i not in options and i not in self.chosen:
                if _holds_variations(axis):
                    options[i] = [self._nominal(axis, notes)]
                elif wanted is not Wanted.EITHER:  # read_yields keeps the axis, and adds nothing.
                    self._refuse_data_among_samples(axis)
            elif not axis.labels and axis.size > 1 and conventions.numbers_variations(_name(axis)):
                remark = (
                    f"The axis '{_name(axis)}' of {self.source} is named like one of variations, "
                    f"but has no labels, so its bins are taken as separate events. If they are "
                    f"variations, give the nominal one alone."
                )
                notes.append(Note("labelled_bins_added", remark, about=self.source))
        for labels in itertools.product(*options.values()):
            chosen = {**self.chosen, **dict(zip(options, labels, strict=True))}
            yield replace(self, chosen=chosen, matched=matched)

    def _requests(self, text: str) -> dict[int, str]:
        """The label or the pattern for each axis that `text` speaks of."""
        axes = {i: axis for i, axis in enumerate(self.whole.axes) if axis.labels}
        if not axes:
            raise InputError(f"{self.source} has no labelled axis on which to choose '{text}'")
        # The label of a cut may hold commas and brackets itself.
        is_one = any(text in (axis.labels or ()) for axis in axes.values())
        pieces = [text] if is_one else [piece.strip() for piece in re.split(r",|\]\[", text)]
        requests: dict[int, str] = {}
        # A wildcard fits many axes, so it gets one that is left.
        for piece in sorted(pieces, key=is_pattern):
            i, label = self._place(piece, {i: axes[i] for i in axes if i not in requests}, axes)
            requests[i] = label
        return requests

    def _place(self, piece: str, free: dict[int, Axis], axes: dict[int, Axis]) -> tuple[int, str]:
        """The axis that "label" or "axis=label" is for, and the label."""
        name, _, rest = (part.strip() for part in piece.partition("="))
        named = {i: axis for i, axis in free.items() if name in (axis.name, axis.title)}
        is_label = any(piece in (axis.labels or ()) for axis in free.values())
        among, label = (named, rest) if named and "=" in piece and not is_label else (free, piece)
        fitting = [i for i, axis in among.items() if _matching(axis, label)]
        if len(fitting) > 1 and is_pattern(label):
            fitting = [i for i in fitting if not _holds_variations(axes[i])] or fitting
        if len(fitting) == 1:
            return fitting[0], label
        if fitting:
            names = [_name(axes[i]) for i in fitting]
            raise InputError(
                f"'{label}' fits the axes {listing(names)} of {self.source}; name one, as in "
                f"[{names[0]}={label}]"
            )
        if any(_matching(axis, label) for i, axis in axes.items() if i not in free):
            raise InputError(
                f"{self.source} takes one label for each axis, and '{label}' is a second; to add "
                f"two, give the histogram once for each"
            )
        offers = " and ".join(listing(axis.labels or [], 12) for axis in (among or axes).values())
        raise InputError(f"{self.source} has no bin labelled '{label}'; it has {offers}")

    def _options(self, i: int, label: str, wanted: Wanted, notes: list[Note]) -> list[str]:
        axis = self.whole.axes[i]
        found = _matching(axis, label)
        if found == [label] or not is_pattern(label):
            return found
        if len(found) > 1 and wanted is not Wanted.EVERYTHING and _nominal_labels(axis):
            return [self._nominal(replace(axis, labels=found), notes)]
        names = [name.replace("/", "_") for name in found]
        return [found[k] for k in meant(names, found, f"{self.source}[{label}]", wanted, notes)]

    def _nominal(self, axis: Axis, notes: list[Note]) -> str:
        labels = axis.labels or []
        if len(labels) == 1:
            return labels[0]
        nominal = _nominal_labels(axis)
        if len(nominal) != 1:
            raise InputError(
                f"the axis '{_name(axis)}' of {self.source} holds variations, which cannot be "
                f"added: {listing(labels, 12)}. Choose a label, as in file.root:name[{labels[0]}]"
            )
        others = [label for label in labels if label not in nominal]
        text = (
            f"The axis '{_name(axis)}' of {self.source} holds variations, so only '{nominal[0]}' "
            f"was taken, and not {listing(others)}."
        )
        notes.append(Note("variation_axis", text, about=self.source))
        return nominal[0]

    def _refuse_data_among_samples(self, axis: Axis) -> None:
        labels = axis.labels or []
        data = [label for label in labels if conventions.is_data(label)]
        if 0 < len(data) < len(labels):
            other = next(label for label in labels if label not in data)
            raise InputError(
                f"the axis '{_name(axis)}' of {self.source} holds data, {listing(data)}, beside "
                f"other labels, and they cannot be added. Choose one, as in "
                f"file.root:name[{other}], or all samples with [*]"
            )


def _named_anew(axes: Sequence[Axis]) -> tuple[Axis, ...]:
    """Axes without names of their own are called x, y and z by their places, which have changed."""
    if not all(axis.name in _PLACES for axis in axes):
        return tuple(axes)
    names = dict(zip(sorted(axis.name for axis in axes), _PLACES, strict=False))
    return tuple(replace(axis, name=names[axis.name]) for axis in axes)


def _name(axis: Axis) -> str:
    return axis.title if axis.title and axis.name in _PLACES else axis.name


def _is_called(axis: Axis, names: re.Pattern[str]) -> bool:
    return any(map(names.fullmatch, conventions.words_of(f"{axis.name} {axis.title}")))


def _matching(axis: Axis, label: str) -> list[str]:
    labels = axis.labels or []
    if label in labels:
        return [label]
    if not label:
        blank = [each for each in labels if _BLANK.fullmatch(each)]
        return blank if len(blank) == 1 else []
    # The names of CMS's data sets have slashes, at which a wildcard would stop.
    return [each for each in labels if matches(label.replace("/", ":"), each.replace("/", ":"))]


def _holds_variations(axis: Axis) -> bool:
    return conventions.are_variations(axis.labels or [], f"{axis.name} {axis.title}")


def _nominal_labels(axis: Axis) -> list[str]:
    """Those that may be the nominal one. There are none on an axis without variations."""
    labels = (axis.labels or []) if _holds_variations(axis) else []
    return (
        [label for label in labels if label.lower() in conventions.NOMINAL_WORDS]
        or [label for label in labels if label.lower() in conventions.UNVARIED_WORDS]
        or [label for label in labels if _BLANK.fullmatch(label)]
    )
