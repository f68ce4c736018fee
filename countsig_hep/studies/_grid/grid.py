"""The significance or the exclusion at every point of a signal grid.

`inputs` turns what the user gave into one workspace and a patch for each point. A `point.Job`
computes each point that `checkpoint` does not have yet, and `notes` sums up their warnings.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from countsig_hep.core import (
    DEFAULT_LEVEL,
    Executor,
    InputError,
    Note,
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
from countsig_hep.io import ModelChoice, PathLike, Signal, chosen_measurement, sources, variations
from countsig_hep.methods import ToySettings, method_name, toy_settings
from countsig_hep.studies._grid import notes
from countsig_hep.studies._grid.checkpoint import SavedPoints
from countsig_hep.studies._grid.inputs import GridInputs, read_inputs, symmetry_notes
from countsig_hep.studies._grid.point import Job, Outcome
from countsig_hep.studies._grid.results import Grid, GridPoint


def grid(
    workspace: Any,
    patches: Any = None,
    *,
    measurement: str | None = None,
    method: str = "auto",
    expected: str | None = None,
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
    fix: Mapping[str, float | None] | str | Sequence[str] | None = None,
    mass: float | Sequence[float] | None = None,
    mask: str | Sequence[str] = (),
    symmetrise: bool | str | Sequence[str] = False,
    cl: float | None = None,
    global_significance: bool = False,
    data: str | None = None,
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
        The seed of the toys. A Generator gives one number, which then serves as the seed. None
        gives other toys in each run, unless a `checkpoint` is resumed.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        It gets one task for each point.
    progress : bool or "always", optional
        Whether to show a bar on long runs. True shows it only in a terminal.
    checkpoint : str or path, optional
        Finished points are added to this file, and are not computed again with the same options
        and seed. With `seed=None`, the run goes on with the seed that an earlier such run drew
        and left in the file. A Generator resumes only if it starts in the same state again.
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
    fix : mapping, str or sequence of str, optional
        What to hold, each at a value or, with None, at its initial one: a parameter, a datacard's
        group, a shell pattern or a comma-separated list. Without a mapping there are no values.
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
    data : str, optional
        The data set of a model of ROOT, as in `read_workspace`.

    Returns
    -------
    Grid
        Its `points` are in the order given. A point that fails, such as one without any signal,
        has an `error` in place of results, and the others go on.

    Raises
    ------
    InputError
        If an argument, the workspace or the patchset cannot be used, `level` contradicts `cl`, or
        two points have the same coordinates; or a global significance is asked of a blind or an
        exclusion grid, or of points whose bins or observations differ.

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
    if expected is not None:
        check_choice("expected", expected, EXPECTATIONS)
    exclusion = test == "exclusion"
    options = toy_settings(ntoys, target_error, seed, executor=None, progress=False)
    cls_level, level_doubts = _read_level(level, cl, exclusion)

    wish = sources.Wish(measurement=measurement, data=data, blind=blind, poi=poi_name)
    inputs = read_inputs(workspace, patches, mass, mask, wish)
    _check_measurement(inputs, measurement)
    if global_significance:
        _require_observed_discovery(exclusion, inputs.blind)
    if limits is None:
        limits = all(len(signal.values) < 2 for signal in inputs.signals)
    choice = ModelChoice(
        measurement, poi_name, _read_fix(fix), inputs.blind, variations.as_patterns(symmetrise)
    )
    job = Job(
        workspace=json.dumps(inputs.spec, default=jsonable),
        choice=choice,
        method=method_name(method),
        expected=expected or "nominal",
        options=options,
        level=cls_level,
        limits=exclusion and limits,
        nominal_exclusion=exclusion and expected == "nominal" and not inputs.blind,
        keep_fits=global_significance,
    )
    symmetry_summary, symmetry_doubts = symmetry_notes(inputs, choice)

    saved = SavedPoints(checkpoint, job, inputs.patches, any_seed=seed is None)
    job = saved.job
    outcomes = _compute_points(job, inputs, saved, executor, progress)
    points = tuple(map(_point, inputs.signals, outcomes))
    overall = None
    if global_significance and not all(point.error for point in points):
        overall = _global_significance(job, inputs, points, outcomes, executor, progress)

    doubts = [*level_doubts, *inputs.notes, *symmetry_doubts, *_doubts(points, outcomes, overall)]
    warn(*doubts)
    remarks = _remarks(points, overall, job.options)
    warnings = (*symmetry_summary, *saved.notes(), *doubts, *remarks)
    return Grid(points, warnings, test, cls_level, inputs.blind, overall)


def _read_level(level: float, cl: float | None, exclusion: bool) -> tuple[float | None, list[Note]]:
    if exclusion:
        return checked_level(level, cl)
    # A discovery has no use for either, but a contradiction is a mistake all the same.
    if cl is not None:
        checked_level(level, cl)
    return None, []


def _read_fix(fix: object) -> tuple[tuple[str, float | None], ...]:
    if isinstance(fix, Mapping):
        pairs = list(fix.items())
    elif isinstance(fix, list | tuple):
        pairs = [(name, None) for name in fix]
    else:
        pairs = [] if fix is None else [(fix, None)]
    if not all(isinstance(name, str) for name, _ in pairs):
        raise InputError(f"fix takes names, or maps them to values; got {fix!r:.80}")
    return tuple(
        (name, None if value is None else scalar(name, value, "finite")) for name, value in pairs
    )


def _check_measurement(inputs: GridInputs, measurement: str | None) -> None:
    """Refuse an unknown name once and not at every point, unless a patch may add it."""
    if not any('"/measurements' in patch for patch in inputs.patches):
        chosen_measurement(inputs.spec, measurement)


def _require_observed_discovery(exclusion: bool, blind: bool) -> None:
    if exclusion or blind:
        raise InputError(
            f"global_significance (--global) needs the observed excess of a discovery grid, and "
            f"this grid is {'an exclusion' if exclusion else 'blind'}"
        )


def _compute_points(
    job: Job, inputs: GridInputs, saved: SavedPoints, executor: Executor | None, progress: Progress
) -> list[Outcome]:
    """Each point's outcome, in order. A new result is saved as soon as it is finished."""
    outcomes = saved.outcomes()
    for number, signal in enumerate(inputs.signals):
        if signal.error:
            outcomes[number] = Outcome(error=signal.error)
    numbers = range(len(inputs.signals))
    missing = [number for number in numbers if number not in outcomes]
    with progress_bar(len(missing), "point", progress) as bar, Workers(job, executor) as workers:
        for place, outcome in workers.completed(inputs.patches[number] for number in missing):
            number = missing[place]
            outcomes[number] = outcome
            if outcome.error is None:
                saved.add(number, outcome)
            bar.update()
    return [outcomes[number] for number in numbers]


def _point(signal: Signal, outcome: Outcome) -> GridPoint:
    return GridPoint(
        name=signal.name,
        values=signal.values,
        observed=outcome.observed,
        expected=outcome.expected,
        error=outcome.error,
        exclusion=outcome.exclusion,
        limit=outcome.limit,
    )


def _global_significance(
    job: Job,
    inputs: GridInputs,
    points: Sequence[GridPoint],
    outcomes: Sequence[Outcome],
    executor: Executor | None,
    progress: Progress,
) -> GlobalSignificance:
    """Over the points that have a result. A signal that is given twice counts once."""
    fits = {}
    local_results = {}
    seen = set()
    for point, outcome, patch in zip(points, outcomes, inputs.patches, strict=True):
        if point.observed and patch not in seen:
            seen.add(patch)
            fits[point.name] = outcome.fits or job.fits(patch)
            local_results[point.name] = point.observed
    options = replace(job.options, executor=executor, progress=progress)
    overall = global_of(fits, local_results, options)
    return replace(overall, warnings=(*notes.on_points_left_out(points), *overall.warnings))


def _doubts(
    points: Sequence[GridPoint], outcomes: Sequence[Outcome], overall: GlobalSignificance | None
) -> list[Note]:
    """The warnings that put a result in doubt. They are also issued as Python warnings."""
    doubts = [*notes.on_failures(points), *notes.on_doubts(points, outcomes)]
    if overall:
        doubts += doubts_among(overall.warnings)
    return doubts


def _remarks(
    points: Sequence[GridPoint], overall: GlobalSignificance | None, options: ToySettings
) -> list[Note]:
    """The other warnings, which only the result has."""
    remarks = notes.on_remarks(points)
    if overall:
        doubts = doubts_among(overall.warnings)
        return [*remarks, *(note for note in overall.warnings if note not in doubts)]
    results = [result for point in points for result in point._results()]
    return [*remarks, *notes.on_local_excess(points), *unused_toys(results, options)]
