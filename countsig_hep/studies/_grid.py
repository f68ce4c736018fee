"""The observed and expected significance at every point of a signal grid."""

import csv
import hashlib
import io
import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from countsig_hep import __version__
from countsig_hep.core import (
    Executor,
    FitError,
    InputError,
    Record,
    Rows,
    Workers,
    check_choice,
    jsonable,
    listing,
    progress_bar,
    warn,
    z_text,
)
from countsig_hep.infer import (
    EXPECTATIONS,
    METHODS,
    ExpectedSignificance,
    Significance,
    observed_and_expected,
)
from countsig_hep.io import (
    Checkpoint,
    PathLike,
    build_model,
    chosen_measurement,
    read_signals,
    read_spec,
    validate,
)
from countsig_hep.likelihood import Likelihood
from countsig_hep.toys import AUTO_ERROR, Settings, toy_settings

_CSV_FIELDS = ("z", "z_error", "method", "r", "rstar", "rstar_reliable")


@dataclass(frozen=True, repr=False)
class GridPoint(Record):
    """One signal: its results, or else its `error`. `values` are its coordinates in a patchset."""

    name: str
    values: dict[str, Any]
    observed: Significance | None
    expected: ExpectedSignificance | None
    error: str | None

    def _tables(self) -> list[Rows]:
        return Grid((self,), ())._tables()


@dataclass(frozen=True, repr=False)
class Grid(Record):
    """The `points` in the order of their patches."""

    points: tuple[GridPoint, ...]
    warnings: tuple[str, ...]

    def to_csv(self) -> str:
        """One row per point. Text that a spreadsheet would run as a formula gets a leading '."""
        labels = list(dict.fromkeys(label for point in self.points for label in point.values))
        columns = [f"{side}_{name}" for side in ("observed", "expected") for name in _CSV_FIELDS]
        rows: Rows = [["name", *labels, *columns, "expectation", "warnings", "error"]]
        for point in self.points:
            results = (point.observed, point.expected)
            notes = dict.fromkeys(text for r in results if r for text in r.warnings)
            rows.append(
                [
                    point.name,
                    *map(point.values.get, labels),
                    *(getattr(result, name, None) for result in results for name in _CSV_FIELDS),
                    point.expected and point.expected.expectation,
                    " ".join(notes),
                    point.error,
                ]
            )
        text = io.StringIO()
        csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
        return text.getvalue()

    def _tables(self) -> list[Rows]:
        kind = next((f" ({p.expected.expectation})" for p in self.points if p.expected), "")
        rows: Rows = [("point", "observed Z", "method", f"expected Z{kind}", "method")]
        for point in self.points:
            rows.append((point.name, *_cells(point.observed), *_cells(point.expected)))
        return [rows]

    def _notes(self) -> list[str]:
        return [*(f"{p.name} failed: {p.error}" for p in self.points if p.error), *super()._notes()]


def _cells(result: Significance | None) -> tuple[str, str]:
    if result is None:
        return "-", "failed"
    return z_text(result.z, result.z_error), result._method_text()


def _inert(cell: object) -> object:
    formula = isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r"))
    )
    return f"'{cell}" if formula else cell


_Outcome = tuple[Significance, ExpectedSignificance, list[str]]


class _Task(NamedTuple):
    workspace: str
    patch: str
    measurement: str | None
    method: str
    expected: str
    options: Settings


def grid(
    workspace: Any,
    patches: Any,
    *,
    measurement: str | None = None,
    method: str = "auto",
    expected: str = "nominal",
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: int | None = 0,
    executor: Executor | None = None,
    progress: bool = True,
    checkpoint: PathLike | None = None,
) -> Grid:
    """`discovery` and `asimov_median` for each patch of a background `workspace` (or its file).

    `patches` is a `pyhf.PatchSet`, a dict of named patches, or one or more files of either kind.
    `expected` is "nominal" or "post-fit". The `executor` gets one task per point. A point that
    fails keeps its error, and the others go on. Finished points are added to the `checkpoint`
    file, and are not computed again.

    >>> from countsig_hep.studies import grid
    >>> result = grid("workspaces/background.json", "workspaces/patchset.json", method="rstar")
    >>> result.points[0].values, len(result.points)
    ({'mass': 400}, 4)
    """
    check_choice("method", method, METHODS)
    check_choice("expected", expected, EXPECTATIONS)
    options = toy_settings(ntoys, target_error, seed, None, False, default_error=AUTO_ERROR)
    spec = read_spec(workspace)
    chosen_measurement(spec, measurement)
    signals, saved = read_signals(patches, spec), Checkpoint(checkpoint)
    text = json.dumps(spec, default=jsonable)
    tasks = [
        _Task(text, json.dumps(s.patch, default=jsonable), measurement, method, expected, options)
        for s in signals
    ]
    common = json.dumps(
        [text, measurement, method, expected, options.ntoys, options.target_error, options.seed]
    )
    keys = [hashlib.sha256((common + task.patch).encode()).hexdigest() for task in tasks]

    outcomes: dict[int, Any] = {i: s.error for i, s in enumerate(signals) if s.error}
    for i, key in enumerate(keys):
        if i not in outcomes and key in saved.entries:
            outcomes[i] = _restore(saved.entries[key])
    todo = [i for i in range(len(signals)) if i not in outcomes]
    with progress_bar(len(todo), "point", progress) as bar, Workers(_run, executor) as workers:
        for place, outcome in workers.completed(tasks[i] for i in todo):
            outcomes[todo[place]] = outcome
            if not isinstance(outcome, str):
                saved.add(keys[todo[place]], *jsonable(outcome))
            bar.update()

    points = []
    for i, signal in enumerate(signals):
        results = (
            (None, None, outcomes[i]) if isinstance(outcomes[i], str) else (*outcomes[i][:2], None)
        )
        points.append(GridPoint(signal.name, signal.values, *results))
    notes = _summary(points, [() if p.error else outcomes[i][2] for i, p in enumerate(points)])
    warn(*notes)
    versions = [saved.entries[key]["computed_by"] for key in keys if key in saved.entries]
    if others := [version for version in versions if version != __version__]:
        notes.append(
            f"{len(others)} of {len(points)} points were read from {checkpoint}, where version "
            f"{', '.join(sorted(set(others)))} left them; this is {__version__}. "
            f"Delete that file to compute them anew."
        )
    return Grid(tuple(points), tuple(notes))


def _run(task: _Task) -> _Outcome | str:
    spec = json.loads(task.workspace)
    try:
        data, pdf = build_model(
            spec, [("the patch", json.loads(task.patch))], task.measurement, thorough=False
        )
        model = Likelihood(pdf)
        observed, expected = observed_and_expected(
            model, model.read_data(data), task.method, task.expected, task.options
        )
        alarms = [*observed.alarms, *expected.alarms]
        return observed.observed(), expected.expected(task.expected == "post-fit"), alarms
    except (InputError, FitError) as error:
        return str(error)
    except Exception as error:  # One point must not take the others with it.
        try:
            validate(spec, "workspace", "the patched workspace")
        except InputError as invalid:
            return str(invalid)
        return f"{type(error).__name__}: {error}"


def _restore(entry: dict[str, Any]) -> _Outcome:
    def fields(stored: dict[str, Any]) -> dict[str, Any]:
        found = {key: tuple(x) if isinstance(x, list) else x for key, x in stored.items()}
        if found["method"] == "toys" and found["z_error"] is None:
            found["z_error"] = math.inf
        if found.get("z_signed") is None:
            # Version 0.1.0 did not store it, and JSON has no minus infinity.
            known = {"rstar": found["rstar"], "q0": found["r"]}.get(found["method"], math.nan)
            found["z_signed"] = -math.inf if "z_signed" in found else found["z"] or known
        return found

    return (
        Significance(**fields(entry["observed"])),
        ExpectedSignificance(**fields(entry["expected"])),
        entry["alarms"],
    )


def _summary(points: list[GridPoint], alarms: list[Any]) -> list[str]:
    notes = []
    if failed := [point.name for point in points if point.error]:
        notes.append(f"{len(failed)} of {len(points)} points failed: {listing(failed, 3)}.")
    if doubtful := [(p.name, texts[0]) for p, texts in zip(points, alarms, strict=True) if texts]:
        notes.append(
            f"The Z of {len(doubtful)} of {len(points)} points is in doubt; each has its warnings "
            f"in the JSON and the CSV. The first is '{doubtful[0][0]}': {doubtful[0][1]}"
        )
    return notes
