"""A grid's points in a checkpoint: their keys, their seed, and their results as JSON and back.

A key is a digest of all that a point depends on, the seed included. Every release must give the
same keys, and read the entries of all earlier ones. `io.Checkpoint` describes the file.
"""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from countsig_hep import __version__
from countsig_hep.core import UNCODED, Note, Spec, codes_of, jsonable
from countsig_hep.infer import Exclusion, ExpectedSignificance, Limit, Scan, Significance
from countsig_hep.io import Checkpoint, PathLike, dialects
from countsig_hep.studies._grid.point import Job, Outcome

# Keys have always held these in place of the defaults, whatever the defaults are today.
_KEYED_NTOYS = 10_000_000
_KEYED_DISCOVERY_ERROR = 0.03
_KEYED_EXCLUSION_ERROR = 0.05
_BEFORE_DIALECTS = ("0.1.0", "0.2.0", "0.3.0")


class SavedPoints:
    """The finished points of one run, by their numbers. Without a `path`, nothing is kept.

    `any_seed` says that the user gave seed=None. The run then takes over the seed that an earlier
    such run has drawn, so it must go on with this object's `job`.
    """

    def __init__(
        self, path: PathLike | None, job: Job, patches: Sequence[str], any_seed: bool
    ) -> None:
        self._path = path
        self._file = Checkpoint(path)
        self._patches = patches
        self._any_seed = any_seed
        self.job = self._with_earlier_seed(job) if any_seed else job
        self._keys = [_key(self.job, patch) for patch in patches]
        entries = self._file.entries
        self._entries = self._before_dialects() | {
            number: entries[key] for number, key in enumerate(self._keys) if key in entries
        }

    def _before_dialects(self) -> dict[int, Spec]:
        """The points of datacards that a release left, whose keys did not yet cover a dialect."""
        entries = self._file.entries
        if not any(entry["computed_by"] in _BEFORE_DIALECTS for entry in entries.values()):
            return {}
        workspace = dialects.without_dialect(json.loads(self.job.workspace))
        job = replace(self.job, workspace=json.dumps(workspace))
        found = {}
        for number, patch in enumerate(self._patches):
            entry = entries.get(_key(job, _without_dialect_step(patch)))
            if entry and entry["computed_by"] in _BEFORE_DIALECTS:
                found[number] = entry
        return found

    def outcomes(self) -> dict[int, Outcome]:
        """The points that were in the file when the run began."""
        exclusion = self.job.is_exclusion
        return {number: _outcome(entry, exclusion) for number, entry in self._entries.items()}

    def add(self, number: int, outcome: Outcome) -> None:
        entry = _entry(outcome)
        if self._any_seed:
            entry["drawn_seed"] = self.job.options.seed
        self._file.add(self._keys[number], entry)

    def notes(self) -> list[Note]:
        """A warning if another release computed some of the points."""
        versions = [entry["computed_by"] for entry in self._entries.values()]
        others = [version for version in versions if version != __version__]
        if not others:
            return []
        text = (
            f"{len(others)} of {len(self._keys)} points were read from {self._path}, where version "
            f"{', '.join(sorted(set(others)))} left them; this is {__version__}. "
            f"Delete that file to compute them anew."
        )
        return [Note("old_checkpoint", text)]

    def _with_earlier_seed(self, job: Job) -> Job:
        """Runs that began at the same time have drawn several; take that with the most points."""
        entries = self._file.entries
        seeds = dict.fromkeys(entry.get("drawn_seed") for entry in entries.values())
        jobs = [
            replace(job, options=replace(job.options, seed=seed))
            for seed in seeds
            if isinstance(seed, int)
        ]

        def finished(candidate: Job) -> int:
            return sum(_key(candidate, patch) in entries for patch in self._patches)

        return max(jobs, key=finished, default=job)


def _without_dialect_step(patch: str) -> str:
    path = f"/{dialects.KEY}"
    if json.dumps(path) not in patch:
        return patch
    return json.dumps([step for step in json.loads(patch) if step.get("path") != path])


def _key(job: Job, patch: str) -> str:
    """An option that came after the first release adds to the key only if it is given."""
    options = job.options
    default_error = _KEYED_EXCLUSION_ERROR if job.is_exclusion else _KEYED_DISCOVERY_ERROR
    ntoys = options.ntoys or _KEYED_NTOYS
    target_error = default_error if options.by_default else options.target_error
    method = "q0" if job.method == "asymptotic" and not job.is_exclusion else job.method
    parts: list[object] = [
        job.workspace,
        job.choice.measurement,
        method,
        job.expected,
        ntoys,
        target_error,
        options.seed,
    ]
    if job.choice.symmetrise:
        parts.append(list(job.choice.symmetrise))
    later_options = [job.choice.poi, job.choice.fix, job.level, job.limits]
    if any(later_options):
        parts += later_options
    # The same numbers mean another budget and other targets if they are given explicitly.
    if not options.by_default and (ntoys, target_error) == (_KEYED_NTOYS, default_error):
        parts.append("explicit")
    if job.nominal_exclusion:
        parts.append("nominal")
    return hashlib.sha256((json.dumps(parts) + patch).encode()).hexdigest()


def _entry(outcome: Outcome) -> Spec:
    return {
        "observed": jsonable(outcome.exclusion or outcome.observed),
        "expected": jsonable(outcome.limit or outcome.expected),
        "alarms": jsonable(outcome.doubts),
        "alarm_codes": codes_of(outcome.doubts),
    }


def _outcome(entry: Spec, exclusion: bool) -> Outcome:
    observed = _fields(entry["observed"])
    expected = _fields(entry["expected"])
    doubts = _notes(entry["alarms"], entry.get("alarm_codes"))
    if exclusion:
        limit = _limit(expected) if expected else None
        return Outcome(exclusion=_exclusion(observed), limit=limit, doubts=doubts)
    return Outcome(
        observed=Significance(**_z_fields(observed)) if observed else None,
        expected=ExpectedSignificance(**_z_fields(expected)),
        doubts=doubts,
    )


def _notes(texts: list[str], codes: list[str] | None) -> tuple[Note, ...]:
    return tuple(map(Note, codes or [UNCODED] * len(texts), texts))


def _fields(stored: dict[str, Any] | None) -> dict[str, Any]:
    """A stored result as the arguments of its class; empty if there is no result."""
    if not stored:
        return {}
    fields = {key: _tuples(value) for key, value in stored.items() if key != "warning_codes"}
    fields["warnings"] = _notes(stored["warnings"], stored.get("warning_codes"))
    fields.setdefault("method_reason", "An earlier version chose it, and left it in a checkpoint.")
    if found := fields.get("alternatives"):
        fields["alternatives"] = {key: math.nan if x is None else x for key, x in found.items()}
    return fields


def _tuples(stored: Any) -> Any:
    if isinstance(stored, dict):
        return {key: _tuples(value) for key, value in stored.items()}
    return tuple(map(_tuples, stored)) if isinstance(stored, list) else stored


# JSON has no infinity, so each of these puts it back where null stands for it.


def _z_fields(fields: dict[str, Any]) -> dict[str, Any]:
    if fields["method"] in ("toys", "averaged") and fields["z_error"] is None:
        fields["z_error"] = math.inf
    if "z_signed" not in fields:
        # Version 0.1.0 did not store it.
        formula = {"rstar": fields["rstar"], "q0": fields["r"]}.get(fields["method"], math.nan)
        fields["z_signed"] = fields["z"] or formula
    elif fields["z_signed"] is None:
        fields["z_signed"] = -math.inf
    return fields


def _exclusion(fields: dict[str, Any]) -> Exclusion:
    if fields["method"] == "toys" and fields["cls"] is not None and fields["cls_error"] is None:
        fields["cls_error"] = math.inf
    fields.setdefault("expected_method", fields["method"])
    if errors := fields.get("expected_error"):
        fields["expected_error"] = tuple(math.inf if x is None else x for x in errors)
    return Exclusion(**fields)


def _limit(fields: dict[str, Any]) -> Limit:
    fields["scan"] = Scan(**fields["scan"])
    # A blind limit has no observed value either, but then its scan has no observed CLs.
    if fields["observed"] is None and fields["scan"].cls:
        fields["observed"] = math.inf
    fields["expected"] = tuple(math.inf if x is None else x for x in fields["expected"])
    fields.setdefault("expected_method", fields["method"])
    return Limit(**fields)
