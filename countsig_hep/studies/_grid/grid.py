"""The significance or the exclusion at every point of a signal grid."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from countsig_hep.core import (
    DEFAULT_LEVEL,
    Executor,
    InputError,
    Progress,
    Seed,
    Workers,
    check_choice,
    checked_level,
    jsonable,
    progress_bar,
    scalar,
    warn,
)
from countsig_hep.infer import EXPECTATIONS, TESTS, GlobalSignificance, doubts_among, unused_toys
from countsig_hep.infer import global_significance as global_of
from countsig_hep.io import (
    Checkpoint,
    ModelChoice,
    PathLike,
    Signal,
    chosen_measurement,
    variations,
)
from countsig_hep.methods import method_name, toy_settings
from countsig_hep.studies._grid import notes as grid_notes
from countsig_hep.studies._grid.inputs import read_inputs, symmetry_notes
from countsig_hep.studies._grid.point import Job, Outcome
from countsig_hep.studies._grid.results import Grid, GridPoint
from countsig_hep.studies._grid.stored import restore, stored


class _Default(str):
    """A default that can be told from the same text given on purpose."""


# For an exclusion, the default is post-fit.
DEFAULT_EXPECTATION = _Default("nominal")


def grid(
    workspace: Any,
    patches: Any = None,
    *,
    measurement: str | None = None,
    method: str = "auto",
    expected: str = DEFAULT_EXPECTATION,
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
    checkpoint: PathLike | None = None,
    test: str = "discovery",
    level: float = DEFAULT_LEVEL,
    limits: bool | None = None,
    blind: bool = False,
    poi_name: str | None = None,
    fix: Mapping[str, float | None] | None = None,
    mass: float | Sequence[float] | None = None,
    mask: str | Sequence[str] = (),
    symmetrise: bool | str | Sequence[str] = False,
    cl: float | None = None,
    global_significance: bool = False,
) -> Grid:
    """The significance or the exclusion at every point of a signal grid.

    Parameters
    ----------
    workspace : pyhf.Workspace, dict, str, path, or list of them
        The background, or its file. Or else Combine datacards: a list with one for each point, or
        one card with several values of `mass`.
    patches : pyhf.PatchSet, dict, str, path, or list of them, optional
        The signals: a patchset, its patches, a dict of named patches, or files of either kind.
        "patchset.json:NAME" is one point of a patchset.
    measurement : str, optional
        The measurement to use. The default is the first.
    method : str, optional
        As in `infer.discovery` or, for an exclusion, `infer.exclusion`.
    expected : {"nominal", "post-fit"}, optional
        The nuisance parameters of the expected results. If it is not given, a significance is
        nominal and an exclusion is post-fit.
    ntoys : int, optional
        The number of toys for each result or, with `target_error`, their limit.
    target_error : float, optional
        Toys run until the error is below this: in Z, or relative in CLs and limits.
    seed : int, numpy.random.Generator or None, optional
        The seed of the toys. None gives other toys in each run.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        It gets one task for each point.
    progress : bool or "always", optional
        Whether to show a bar on long runs. True shows it only in a terminal.
    checkpoint : str or path, optional
        Finished points are added to this file, and are not computed again.
    test : {"discovery", "exclusion"}, optional
        Whether each point gets its observed and expected Z, or its CLs.
    level : float, optional
        The CLs below which a point is excluded.
    limits : bool, optional
        Whether an exclusion also gives each point's limit. By default it does, unless the
        patchset has several labels.
    blind : bool, optional
        Use no observation, and give expected results only.
    poi_name : str, optional
        Replaces the parameter of interest.
    fix : mapping, optional
        Parameters to hold, each at a value or, with None, at its initial one.
    mass : float or sequence of float, optional
        What ``$MASS`` stands for in a datacard. With one card, each value is a point.
    mask : str or sequence of str, optional
        Channels of the datacards to leave out, as names or shell patterns.
    symmetrise : bool, str or sequence of str, optional
        Symmetrise all variations, or those that match these shell patterns, after the patch.
    cl : float, optional
        The confidence level of an exclusion, such as 0.95, in place of `level`.
    global_significance : bool, optional
        Whether to add the global significance of the largest excess, by toys. It covers the given
        points only.

    Returns
    -------
    Grid
        Its `points` are in the order given. A point that fails, such as one without any signal,
        has an `error` in place of results, and the others go on.

    Raises
    ------
    InputError
        If an argument, the workspace or the patchset cannot be used, or two points have the same
        coordinates; or a global significance is asked of a blind or an exclusion grid, or of
        points whose bins or observations differ.

    Warns
    -----
    ValidityWarning
        If points failed or are in doubt, or a datacard's model is approximate.

    Examples
    --------
    >>> from countsig_hep.studies import grid
    >>> result = grid("workspaces/background.json", "workspaces/patchset.json", method="rstar")
    >>> result.points[0].values, len(result.points)
    ({'mass': 400}, 4)
    """
    check_choice("test", test, TESTS)
    exclusion = test == "exclusion"
    check_choice("expected", expected, EXPECTATIONS)
    options = toy_settings(ntoys, target_error, seed, None, False)
    alpha, on_level = checked_level(level, cl) if exclusion else (None, [])
    inputs = read_inputs(workspace, patches, mass, mask, blind)
    spec, signals, saved = inputs.spec, inputs.signals, Checkpoint(checkpoint)
    texts = [json.dumps(signal.patch, default=jsonable) for signal in signals]
    if not any('"/measurements' in text for text in texts):
        chosen_measurement(spec, measurement)
    if limits is None:
        limits = all(len(signal.values) < 2 for signal in signals)
    held = tuple(
        (name, x if x is None else scalar(name, x, "finite")) for name, x in (fix or {}).items()
    )
    blind = "observations" not in spec
    if global_significance and (exclusion or blind):
        raise InputError(
            f"global_significance (--global) needs the observed excess of a discovery grid, and "
            f"this grid is {'an exclusion' if exclusion else 'blind'}"
        )
    nominal = expected == "nominal" and expected is not DEFAULT_EXPECTATION
    job = Job(
        workspace=json.dumps(spec, default=jsonable),
        choice=ModelChoice(measurement, poi_name, held, blind, variations.as_patterns(symmetrise)),
        method=method_name(method),
        expected=str(expected),
        options=options,
        level=alpha,
        limits=exclusion and limits,
        nominal_exclusion=exclusion and nominal and not blind,
        keep_fits=global_significance,
    )
    symmetrised, doubts = symmetry_notes(inputs, job.choice)
    keys = [job.key(text) for text in texts]
    outcomes: dict[int, Outcome | str] = {i: s.error for i, s in enumerate(signals) if s.error}
    found = {
        i: saved.entries[key]
        for i, key in enumerate(keys)
        if i not in outcomes and key in saved.entries
    }
    outcomes |= {i: restore(entry, exclusion) for i, entry in found.items()}
    todo = [i for i in range(len(signals)) if i not in outcomes]
    with progress_bar(len(todo), "point", progress) as bar, Workers(job, executor) as workers:
        for place, outcome in workers.completed(texts[i] for i in todo):
            outcomes[todo[place]] = outcome
            if not isinstance(outcome, str):
                saved.add(keys[todo[place]], stored(outcome))
            bar.update()

    ordered = [outcomes[i] for i in range(len(signals))]
    points = tuple(
        _point(signal, outcome, exclusion) for signal, outcome in zip(signals, ordered, strict=True)
    )
    alarms = [*on_level, *inputs.notes, *doubts, *grid_notes.alarms(points, ordered)]
    remarks, overall = grid_notes.remarks(points), None
    if global_significance and not all(point.error for point in points):
        running = replace(options, executor=executor, progress=progress)
        overall = _global(replace(job, options=running), points, ordered, texts)
        overall = replace(overall, warnings=(*grid_notes.left_out(points), *overall.warnings))
        alarms += doubts_among(overall.warnings)
        remarks += [note for note in overall.warnings if note not in alarms]
    else:
        remarks += grid_notes.local_only(points)
        remarks += unused_toys((x for point in points for x in point._results()), options)
    warn(*alarms)
    notes = (*symmetrised, *grid_notes.resumed(found, len(points), checkpoint), *alarms, *remarks)
    return Grid(points, notes, test, job.level, blind, overall)


def _point(signal: Signal, outcome: Outcome | str, exclusion: bool) -> GridPoint:
    if isinstance(outcome, str):
        return GridPoint(signal.name, signal.values, error=outcome)
    names = ("exclusion", "limit") if exclusion else ("observed", "expected")
    results: dict[str, Any] = dict(zip(names, outcome[:2], strict=True))
    return GridPoint(signal.name, signal.values, **results)


def _global(
    job: Job, points: Sequence[GridPoint], outcomes: Sequence[Outcome | str], patches: Sequence[str]
) -> GlobalSignificance:
    pairs, results, seen = {}, {}, set()
    for point, outcome, patch in zip(points, outcomes, patches, strict=True):
        if point.observed and not isinstance(outcome, str) and patch not in seen:
            seen.add(patch)
            pairs[point.name], results[point.name] = outcome.pair or job.fits(patch), point.observed
    return global_of(pairs, results, job.options)
