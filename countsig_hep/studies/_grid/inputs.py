"""What a grid is given, as one workspace and a patch for each point."""

import json
import os
from collections import Counter
from collections.abc import Iterable, Sequence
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


class GridInputs(NamedTuple):
    spec: Spec
    signals: list[Signal]
    notes: tuple[Note, ...]


def read_inputs(workspace: Any, patches: Any, mass: Any, mask: Any, blind: bool) -> GridInputs:
    masks = sources.as_masks(mask)
    masses = [] if mass is None else [scalar("mass", x, "finite") for x in np.ravel(mass)]
    first, *others = _listed(workspace) or [None]
    rest = [*others, *_listed(patches)]
    # Patch files can be large, so they are looked at only if the workspace is a card.
    if sources.holds_datacard(first) and (not rest or any(map(sources.holds_datacard, rest))):
        return _cards([first, *rest], masses, masks, blind)
    if len(masses) > 1:
        raise InputError("several masses need one datacard, and no patches")
    if others:
        raise InputError("give one workspace with its patches, or several datacards")
    found = sources.read_model(first, masses[0] if masses else None, masks, blind)
    return GridInputs(found.spec, read_signals(rest, found.spec), found.notes)


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _cards(
    paths: Sequence[Any], masses: Sequence[float], masks: Sequence[str], blind: bool
) -> GridInputs:
    if len(paths) > 1 and len(masses) > 1:
        raise InputError("give several datacards or several masses, not both")
    points = list(_card_points(paths, masses))
    for name, count in Counter(name for name, *_ in points).items():
        if count > 1:
            raise InputError(f"the point '{name}' is given {count} times")

    read: list[datacard.Converted | str] = []
    for _, _, path, mass in points:
        try:
            read.append(sources.read_card(path, mass, masks, blind))
        except InputError as error:
            if len(points) == 1:
                raise
            read.append(str(error))
    cards = [card for card in read if not isinstance(card, str)]
    if len(masses) > 1 and not all(card.used_mass for card in cards):
        raise InputError(f"{paths[0]} does not use $MASS, so all masses would give the same result")

    with_data = any("observations" in card.spec for card in cards)
    signals = []
    for (name, values, path, _), card in zip(points, read, strict=True):
        if isinstance(card, str):
            signals.append(Signal(name, None, values, card))
        elif with_data and "observations" not in card.spec:
            problem = f"{path} has no observations, unlike other cards; run the grid blind"
            signals.append(Signal(name, None, values, problem))
        else:
            patch = [{"op": "add", "path": f"/{key}", "value": x} for key, x in card.spec.items()]
            signals.append(Signal(name, patch, values))
    spec: Spec = _EMPTY | ({"observations": []} if with_data else {})
    return GridInputs(spec, signals, _card_notes(signals, read))


def _card_points(
    paths: Sequence[Any], masses: Sequence[float]
) -> Iterable[tuple[str, Spec, Any, float | None]]:
    """Each point's name, coordinates, card and mass."""
    if len(paths) == 1 and masses:
        for mass in masses:
            value = int(mass) if mass.is_integer() else mass
            yield f"mass_{datacard.mass_text(mass)}", {"mass": value}, paths[0], mass
        return
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"give datacards or patches, not both; got {path!r:.60}")
    stems = [os.path.basename(path).removesuffix(".gz").removesuffix(".txt") for path in paths]
    counts = Counter(stems)
    for path, stem in zip(paths, stems, strict=True):
        yield stem if counts[stem] == 1 else os.fspath(path), {}, path, next(iter(masses), None)


def _card_notes(
    signals: Sequence[Signal], read: Sequence[datacard.Converted | str]
) -> tuple[Note, ...]:
    """One warning for each code, since the cards of a grid are much alike."""
    by_code: dict[str, list[tuple[str, Note]]] = {}
    for signal, card in zip(signals, read, strict=True):
        for note in () if isinstance(card, str) else card.notes:
            by_code.setdefault(note.code, []).append((signal.name, note))
    notes = []
    for found in by_code.values():
        (name, note), *others = found
        if len(found) < len(signals) or any(other != note for _, other in others):
            alike = f" The like holds for {listing([x for x, _ in others])}." if others else ""
            note = note.reworded(f"At '{name}': {note}{alike}")
        notes.append(note)
    return distinct(notes)


def symmetry_notes(inputs: GridInputs, choice: ModelChoice) -> tuple[list[Note], list[Note]]:
    """(summary, warnings) of symmetrising all points. Each point's own task does it again."""
    if not choice.symmetrise:
        return [], []
    symmetriser, reached = variations.Symmetriser(choice.symmetrise), False
    for signal in inputs.signals:
        spec, patch = json.loads(json.dumps([inputs.spec, signal.patch], default=jsonable))
        try:
            sources.apply_patch(spec, patch, signal.name, choice)
            check_model({"channels": spec["channels"]})
            symmetriser.apply(spec)
        except (ValueError, LookupError, TypeError, AttributeError):
            continue  # The point will fail, and say why.
        reached = True
    if reached:
        symmetriser.require_matches()
    return [symmetriser.summary()], symmetriser.warnings()
