"""What a grid says of its points as a whole."""

from collections.abc import Sequence

from countsig_hep.core import Note, listing
from countsig_hep.studies._grid.point import Outcome
from countsig_hep.studies._grid.results import GridPoint

# The largest of several Z is worth a word on the look-elsewhere effect above this.
_NOTABLE_Z = 2.0
# The points' own remarks that are counted, by their codes.
_COUNTED = {
    "pulled_normalisation": "a nominal expected Z far from the post-fit one",
    "like_asimov": "observed counts that look like Asimov data",
}


def on_failures(points: Sequence[GridPoint]) -> list[Note]:
    failed = [point.name for point in points if point.error]
    if not failed:
        return []
    text = f"{len(failed)} of {len(points)} points failed: {listing(failed, 3)}."
    return [Note("points_failed", text)]


def on_doubts(points: Sequence[GridPoint], outcomes: Sequence[Outcome]) -> list[Note]:
    """One warning for each kind of doubt, with the number of points that have it."""
    by_code: dict[str, dict[str, Note]] = {}
    for point, outcome in zip(points, outcomes, strict=True):
        for doubt in outcome.doubts:
            by_code.setdefault(doubt.code, {}).setdefault(point.name, doubt)
    notes = []
    for by_point in by_code.values():
        name, first = next(iter(by_point.items()))
        text = (
            f"The result of {len(by_point)} of {len(points)} points is in doubt; each has its "
            f"warnings in the JSON and the CSV. The first is '{name}': {first}"
        )
        notes.append(first.reworded(text))
    return notes


def on_remarks(points: Sequence[GridPoint]) -> list[Note]:
    results = [result for point in points for result in point._results()]
    notes = []
    for code, what in _COUNTED.items():
        if count := sum(code in result.warning_codes for result in results):
            text = f"{count} result(s) have {what}; see their warnings in the JSON or the CSV."
            notes.append(Note(code, text))
    return notes


def on_local_excess(points: Sequence[GridPoint]) -> list[Note]:
    """For a grid without a global significance."""
    z = {point.name: point.observed.z for point in points if point.observed}
    if len(z) < 2:
        return []
    best = max(z, key=lambda name: z[name])
    if z[best] <= _NOTABLE_Z:
        return []
    text = (
        f"The largest observed Z, {z[best]:.2f} at '{best}', is a local significance. The "
        f"chance of such an excess at any of the {len(z)} points is higher: --global "
        f"(global_significance=True) gives it."
    )
    return [Note("local_significance", text)]


def on_points_left_out(points: Sequence[GridPoint]) -> list[Note]:
    """For a global significance."""
    failed = [point.name for point in points if point.error]
    if not failed:
        return []
    text = (
        f"The global significance leaves out {listing(failed, 3)}, which failed. It covers only "
        f"the other {len(points) - len(failed)} points."
    )
    return [Note("global_leaves_out", text)]
