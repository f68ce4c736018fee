"""What a grid is given, as one workspace and a patch for each point."""

import json
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import InputError, Note, Spec, distinct, jsonable, listing, scalar
from countsig_hep.io import (
    ModelChoice,
    Signal,
    check_model,
    datacard,
    read_signals,
    sources,
    variations,
)

# A card is a whole model, so its patch replaces every part of this empty workspace. The patch is
# in the point's checkpoint key, which thereby covers the mass, the masks and the histograms.
_EMPTY: Spec = {
    "version": "1.0.0",
    "channels": [],
    "measurements": [{"name": "datacard", "config": {"poi": "r", "parameters": []}}],
}


@dataclass(frozen=True)
class GridInputs:
    spec: Spec  # the workspace
    signals: list[Signal]
    notes: tuple[Note, ...]

    @property
    def blind(self) -> bool:
        return "observations" not in self.spec

    @cached_property
    def patches(self) -> list[str]:
        """Each signal's patch as JSON, which is how workers and checkpoints take it."""
        return [json.dumps(signal.patch, default=jsonable) for signal in self.signals]


class _CardPoint(NamedTuple):
    name: str
    values: Spec  # its coordinates
    path: Any
    mass: float | None


def read_inputs(
    workspace: Any, patches: Any, mass: Any, mask: Any, wish: sources.Wish
) -> GridInputs:
    masks = sources.as_masks(mask)
    masses = [] if mass is None else [scalar("mass", x, "finite") for x in np.ravel(mass)]
    first, *others = _listed(workspace) or [None]
    rest = [*others, *_listed(patches)]
    # Patch files can be large, so they are looked at only if the workspace is a card.
    if sources.holds_datacard(first) and (not rest or any(map(sources.holds_datacard, rest))):
        if wish.data is not None:
            raise InputError(f"cannot choose the data '{wish.data}': a datacard has only one set")
        return _cards([first, *rest], masses, masks, wish.blind)
    if len(masses) > 1:
        raise InputError("several masses need one datacard, and no patches")
    if others:
        raise InputError("give one workspace with its patches, or several datacards")
    found = sources.read_model(first, masses[0] if masses else None, masks, wish)
    return GridInputs(found.spec, read_signals(rest, found.spec), found.notes)


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _cards(
    paths: Sequence[Any], masses: Sequence[float], masks: Sequence[str], blind: bool
) -> GridInputs:
    if len(paths) > 1 and len(masses) > 1:
        raise InputError("give several datacards or several masses, not both")
    points = _card_points(paths, masses)
    for name, count in Counter(point.name for point in points).items():
        if count > 1:
            raise InputError(f"the point '{name}' is given {count} times")

    # Both are by the point's name.
    cards: dict[str, datacard.Converted] = {}
    errors: dict[str, str] = {}
    for point in points:
        try:
            cards[point.name] = sources.read_card(point.path, point.mass, masks, blind)
        except InputError as error:
            if len(points) == 1:
                raise
            errors[point.name] = str(error)
    if len(masses) > 1 and not all(card.used_mass for card in cards.values()):
        raise InputError(f"{paths[0]} does not use $MASS, so all masses would give the same result")

    with_data = any("observations" in card.spec for card in cards.values())
    signals = []
    for point in points:
        if point.name in errors:
            signals.append(Signal(point.name, None, point.values, errors[point.name]))
        else:
            signals.append(_card_signal(point, cards[point.name].spec, with_data))
    spec: Spec = _EMPTY | ({"observations": []} if with_data else {})
    return GridInputs(spec, signals, _card_notes(cards, len(points)))


def _card_points(paths: Sequence[Any], masses: Sequence[float]) -> list[_CardPoint]:
    """A point for each mass of one card, or else for each card."""
    points = []
    if len(paths) == 1 and masses:
        for mass in masses:
            values = {"mass": int(mass) if mass.is_integer() else mass}
            points.append(_CardPoint(f"mass_{datacard.mass_text(mass)}", values, paths[0], mass))
        return points
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"give datacards or patches, not both; got {path!r:.60}")
    stems = [os.path.basename(path).removesuffix(".gz").removesuffix(".txt") for path in paths]
    counts = Counter(stems)
    for path, stem in zip(paths, stems, strict=True):
        name = stem if counts[stem] == 1 else os.fspath(path)
        points.append(_CardPoint(name, {}, path, masses[0] if masses else None))
    return points


def _card_signal(point: _CardPoint, spec: Spec, with_data: bool) -> Signal:
    if with_data and "observations" not in spec:
        error = f"{point.path} has no observations, unlike other cards; run the grid blind"
        return Signal(point.name, None, point.values, error)
    patch = [{"op": "add", "path": f"/{key}", "value": part} for key, part in spec.items()]
    return Signal(point.name, patch, point.values)


def _card_notes(cards: dict[str, datacard.Converted], point_count: int) -> tuple[Note, ...]:
    """One warning for each code, since the cards of a grid are much alike."""
    by_code: dict[str, list[tuple[str, Note]]] = {}
    for name, card in cards.items():
        for note in card.notes:
            by_code.setdefault(note.code, []).append((name, note))
    notes = []
    for found in by_code.values():
        (name, note), *others = found
        same_everywhere = len(found) >= point_count and all(other == note for _, other in others)
        if not same_everywhere:
            other_names = [other_name for other_name, _ in others]
            alike = f" The same holds for {listing(other_names)}." if others else ""
            note = note.reworded(f"At '{name}': {note}{alike}")
        notes.append(note)
    return distinct(notes)


def symmetry_notes(inputs: GridInputs, choice: ModelChoice) -> tuple[list[Note], list[Note]]:
    """(summary, warnings) of symmetrising all points. Each point's own task does it again."""
    if not choice.symmetrise:
        return [], []
    symmetriser = variations.Symmetriser(choice.symmetrise)
    any_valid = False
    for signal in inputs.signals:
        # Copies, since both are changed in place.
        spec, patch = json.loads(json.dumps([inputs.spec, signal.patch], default=jsonable))
        try:
            sources.apply_patch(spec, patch, signal.name, choice)
            check_model({"channels": spec["channels"]})
            symmetriser.apply(spec)
        except (ValueError, LookupError, TypeError, AttributeError):
            continue  # The point will fail, and say why.
        any_valid = True
    if any_valid:
        symmetriser.require_matches()
    return [symmetriser.summary()], symmetriser.warnings()
