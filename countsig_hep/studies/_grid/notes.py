"""What a grid says of its points as a whole."""

from collections.abc import Mapping, Sequence

from countsig_hep import __version__
from countsig_hep.core import Note, Spec, listing
from countsig_hep.io import PathLike
from countsig_hep.studies._grid.point import Outcome
from countsig_hep.studies._grid.results import GridPoint

# The largest of several Z is worth a word on the look-elsewhere effect above this.
_NOTABLE_Z = 2.0
# The points' own remarks that are counted, by their codes.
_COUNTED = {
    "pulled_normalisation": "a nominal expected Z far from the post-fit one",
    "like_asimov": "observed counts that look like Asimov data",
}


def alarms(points: Sequence[GridPoint], outcomes: Sequence[Outcome | str]) -> list[Note]:
    notes = []
    if failed := [point.name for point in points if point.error]:
        text = f"{len(failed)} of {len(points)} points failed: {listing(failed, 3)}."
        notes.append(Note("points_failed", text))
    pairs = zip(points, outcomes, strict=True)
    doubts = [(p.name, x) for p, each in pairs if not isinstance(each, str) for x in each.alarms]
    for code in dict.fromkeys(note.code for _, note in doubts):
        (name, first), *_ = found = [doubt for doubt in doubts if doubt[1].code == code]
        text = (
            f"The result of {len(dict(found))} of {len(points)} points is in doubt; each has its "
            f"warnings in the JSON and the CSV. The first is '{name}': {first}"
        )
        notes.append(first.reworded(text))
    return notes


def local_only(points: Sequence[GridPoint]) -> list[Note]:
    seen = {point.name: point.observed.z for point in points if point.observed}
    if len(seen) < 2 or seen[best := max(seen, key=seen.__getitem__)] <= _NOTABLE_Z:
        return []
    text = (
        f"The largest observed Z, {seen[best]:.2f} at '{best}', is a local significance. The "
        f"chance of such an excess at any of the {len(seen)} points is higher: --global "
        f"(global_significance=True) gives it."
    )
    return [Note("local_significance", text)]


def left_out(points: Sequence[GridPoint]) -> list[Note]:
    """On a global significance."""
    failed = [point.name for point in points if point.error]
    text = (
        f"The global significance leaves out {listing(failed, 3)}, which failed. It covers only "
        f"the other {len(points) - len(failed)} points."
    )
    return [Note("global_leaves_out", text)] if failed else []


def remarks(points: Sequence[GridPoint]) -> list[Note]:
    notes = []
    for code, what in _COUNTED.items():
        if count := sum(code in x.warning_codes for point in points for x in point._results()):
            text = f"{count} result(s) have {what}; see their warnings in the JSON or the CSV."
            notes.append(Note(code, text))
    return notes


def resumed(stored: Mapping[int, Spec], total: int, checkpoint: PathLike | None) -> list[Note]:
    others = [x["computed_by"] for x in stored.values() if x["computed_by"] != __version__]
    text = (
        f"{len(others)} of {total} points were read from {checkpoint}, where version "
        f"{', '.join(sorted(set(others)))} left them; this is {__version__}. "
        f"Delete that file to compute them anew."
    )
    return [Note("old_checkpoint", text)] if others else []
