"""The up and the down yield of a sample, from whichever way a systematic names them."""

import functools
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from countsig_hep.core import Binned, InputError, Note, checked, conventions, matching
from countsig_hep.io import (
    Catalogue,
    Filling,
    Part,
    PartReader,
    Wanted,
    added,
)
from countsig_hep.yields import Systematic, variation_sides

Side: TypeAlias = conventions.Side
_SIDES: tuple[Side, Side] = ("up", "down")


class VariationReader:
    def __init__(self, flow: bool, filling: Filling, notes: list[Note]) -> None:
        self._flow = flow
        self._filling = filling
        self._notes = notes
        self._catalogue = Catalogue()

    def sides(
        self, systematic: Systematic, sample: str, nominal: Part, several: bool
    ) -> tuple[Part, Part]:
        """(up, down). `several` says whether the systematic acts on other samples too."""
        name = systematic.name
        given = [
            os.fspath(each) if isinstance(each, os.PathLike) else each
            for each in variation_sides(systematic.variation)
        ]
        if several and not all(map(_differs_by_sample, given)):
            raise InputError(
                f"the systematic '{name}' acts on several samples, so its source needs {{sample}} "
                f"to tell their histograms apart"
            )
        if len(given) == 2:
            parts = {
                side: self._read(self._spelled(each, side, sample, nominal), name, side, nominal)
                for side, each in zip(_SIDES, given, strict=True)
            }
        elif isinstance(given[0], str) and "{side}" in given[0]:
            parts = self._by_template(given[0], name, sample, nominal)
        else:
            part = self._read(self._spelled(given[0], "up", sample, nominal), name, "up", nominal)
            parts = {_side_by_name(given[0]): part}
        self._check_alike(name, nominal, list(parts.values()))
        if len(parts) == 2:
            return parts["up"], parts["down"]
        ((side, part),) = parts.items()
        mirror = self._mirrored(part, nominal)
        return (part, mirror) if side == "up" else (mirror, part)

    def _by_template(self, text: str, name: str, sample: str, nominal: Part) -> dict[Side, Part]:
        """The sides that exist."""
        sources = {side: self._spelled(text, side, sample, nominal) for side in _SIDES}
        present = [side for side in _SIDES if self._exists(sources[side], nominal)]
        if not present:
            try:
                self._read(sources["up"], name, "up", nominal)
            except InputError as error:
                raise InputError(
                    f"{error}. No other spelling of {{side}}, such as Up or High, is there either"
                ) from None
        parts = {side: self._read(sources[side], name, side, nominal) for side in present}
        if len(present) == 1:
            remark = (
                f"The systematic '{name}' has only its {present[0]} side for '{sample}', "
                f"{parts[present[0]].source}, which was mirrored. If there is another, give both "
                f"full names."
            )
            self._notes.append(Note("variation_mirrored", remark, about=f"'{name}' of '{sample}'"))
        return parts

    def _spelled(self, given: Any, side: Side, sample: str, nominal: Part) -> Any:
        """With {side} and {sample} filled in so that it exists, or else in the plainest way."""
        if not isinstance(given, str):
            return given
        options = list(dict.fromkeys(_spellings(given, side, sample)))
        if len(options) == 1:
            return options[0]
        return next((text for text in options if self._exists(text, nominal)), options[0])

    def _exists(self, text: str, nominal: Part) -> bool:
        if (labels := _own_labels(text)) is None:
            return self._catalogue.has(text)
        return nominal.labelled is not None and nominal.labelled.has(labels)

    def _read(self, given: Any, systematic: str, side: Side, nominal: Part) -> Part:
        name = f"'{systematic}' {side}"
        notes: list[Note] = []
        reader = PartReader(self._flow, self._filling, Wanted.EVERYTHING, notes)
        labels = _own_labels(given) if isinstance(given, str) else None
        if isinstance(given, list):
            given = checked(name, given, "finite")
        if labels is None:
            parts = list(reader.read(given, name))
        elif nominal.labelled:
            parts = list(reader.relabelled(nominal.labelled, labels))
        else:
            raise InputError(
                f"the systematic '{systematic}' names the label '{labels}', but {nominal.source} "
                f"has no axis of variations; give a source, as in 'file.root:{labels}'"
            )
        # The notes on the nominal histogram say all that the others would.
        self._notes += [note for note in notes if note.code == "variation_axis"]
        if len(parts) > 1 and parts[0].member is None:
            raise InputError(f"{name} must be one histogram or tree; {given} holds {len(parts)}")
        return functools.reduce(added, parts)

    def _mirrored(self, part: Part, nominal: Part) -> Part:
        """As far from the nominal as `part`, on the other side."""
        centre, varied = matching([(each.source, each.histogram) for each in (nominal, part)])
        if centre.axes and varied.axes:
            content = np.array([2 * centre.content[0] - varied.content[0], varied.content[1]])
            mirror = replace(varied, content=content)
        else:
            total = 2 * centre.values.sum() - varied.values.sum()
            mirror = Binned((), np.array([total, varied.variances.sum()]))
        source = f"the mirror image of {part.source}"
        if mirror.values.min() < 0 <= centre.values.min():
            text = (
                f"{part.source} is more than twice the nominal in {np.sum(mirror.values < 0)} "
                f"bin(s), so its mirror image is negative there. That is used as it is; wider "
                f"bins avoid it."
            )
            self._notes.append(Note("negative_bins", text))
        return Part(source, mirror, is_tree=part.is_tree)

    def _check_alike(self, name: str, nominal: Part, sides: list[Part]) -> None:
        """A variation is compared with its nominal yield, so both must have the same cut."""
        unlike = [side for side in sides if side.is_tree != nominal.is_tree]
        if unlike and self._filling.given:
            tree, other = (nominal, unlike[0]) if nominal.is_tree else (unlike[0], nominal)
            text = (
                f"The systematic '{name}' compares a tree with a histogram or number: the cut, "
                f"weight and variables act on {tree.source} ({tree.histogram.values.sum():g} "
                f"events), but not on {other.source} ({other.histogram.values.sum():g} events). "
                f"Unless that was made with the same ones, the uncertainty is wrong. Give trees "
                f"for both, or histograms for both."
            )
            self._notes.append(Note("mixed_variation", text, about=f"'{name}' with {other.source}"))


def _own_labels(text: str) -> str | None:
    """The labels, if the text names no file and so means the sample's own histogram."""
    if text.startswith("[") and text.endswith("]"):
        return text[1:-1]
    return None if ":" in text or ".root" in text else text


def _differs_by_sample(given: Any) -> bool:
    return isinstance(given, str) and ("{sample}" in given or _own_labels(given) is not None)


def _spellings(text: str, side: Side, sample: str) -> Iterator[str]:
    for name in (sample, conventions.without_nominal(sample)):
        for spelling in conventions.side_spellings(side, text.partition("{side}")[0]):
            yield text.replace("{side}", spelling).replace("{sample}", name)


def _side_by_name(given: Any) -> Side:
    """Which side a single variation is. That matters where samples share the systematic."""
    words = conventions.words_of(given) if isinstance(given, str) else ()
    # Only the end counts, since low and minus are also found in the names of samples.
    return conventions.side_of(words[-1:]) or "up"
