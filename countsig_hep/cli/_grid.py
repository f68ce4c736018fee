"""The command for signal grids."""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from countsig_hep.cli._commands import Command, note_idle
from countsig_hep.cli._contours import ContourOutput, contour_options
from countsig_hep.cli._executors import executor_from
from countsig_hep.cli._loading import choice_options
from countsig_hep.cli._method_options import (
    expected_option,
    method_option,
    note_without_toys,
    toy_options,
)
from countsig_hep.cli._output import (
    Output,
    csv_option,
    output_options,
    require_one_format,
    test_options,
)
from countsig_hep.core import InputError

# Unless they are given, these stay out of a scratch checkpoint's name, so that old runs resume.
_LATER_OPTIONS = ("mass", "mask", "symmetrise", "cl", "global_significance", "data")


def _masses(_ctx: Any, _param: Any, values: tuple[str, ...]) -> tuple[float, ...]:
    try:
        return tuple(float(word) for value in values for word in value.split(","))
    except ValueError:
        raise click.BadParameter("give numbers, as in --mass 300 or --mass 300,400") from None


@click.command(cls=Command)
@click.argument("workspace")
@click.argument("patches", nargs=-1)
@click.option("-p", "--patch", "more", multiple=True, metavar="PATCH", help="As in PATCHES.")
@choice_options
@click.option(
    "--mass",
    multiple=True,
    metavar="MASS[,MASS...]",
    callback=_masses,
    help="What $MASS stands for; with one datacard, each value is a point. Repeatable.",
)
@method_option
@expected_option("nominal", "nominal, and post-fit for an exclusion")
@test_options
@click.option(
    "--limits/--no-limits",
    default=None,
    help="With --test exclusion: also each point's limit.  [default: unless it has several labels]",
)
@click.option(
    "--global",
    "global_significance",
    is_flag=True,
    help="Add the global significance of the largest excess.",
)
@toy_options
@click.option("--checkpoint", metavar="FILE", help="Keep finished points in this file for good.")
@csv_option
@output_options
@contour_options
def grid(
    workspace: str,
    patches: tuple[str, ...],
    more: tuple[str, ...],
    workers: int | None,
    scheduler: str | None,
    checkpoint: str | None,
    as_csv: bool,
    **arguments: Any,
) -> None:
    """The significance or the exclusion at every point of a signal grid.

    WORKSPACE is the background; PATCHES is a pyhf patchset, or one patch file per point.
    Or give one Combine datacard per point, or one card with several values of --mass.
    After an interruption, the same command goes on where it stopped.
    """
    from countsig_hep import studies
    from countsig_hep.io import sources

    files = [*patches, *more]
    inputs = [workspace, *(sources.split_patch(file)[0] for file in files)]
    contours = ContourOutput.take(arguments)
    if contours.cross_section:
        inputs.append(contours.cross_section)
    output = Output.take(arguments, inputs, [checkpoint, contours.path])
    contours.check(files)
    require_one_format(output.as_json, as_csv)
    if arguments["test"] == "discovery":
        note_idle("the test is discovery", "level", "cl", "limits")
    if click.get_current_context().get_parameter_source("expected") is ParameterSource.DEFAULT:
        arguments["expected"] = None
    if arguments["blind"] and arguments["expected"] == "post-fit":
        note_idle("a blind analysis has no data to fit", "expected")
    scratch = None if checkpoint else _scratch_checkpoint(output, [workspace, *files], arguments)
    try:
        with executor_from(workers, scheduler) as executor:
            result = studies.grid(
                workspace, files, executor=executor, checkpoint=checkpoint or scratch, **arguments
            )
    except KeyboardInterrupt:
        if checkpoint or scratch:
            click.echo("\nInterrupted. Run the same command to resume.", err=True)
        raise
    if all(point.error for point in result.points):
        _remove(scratch)
        raise InputError(
            f"every point failed; the first, '{result.points[0].name}': {result.points[0].error}"
        )
    if not result.global_significance:
        note_without_toys(x for point in result.points for x in point._results())
    output, pieces = output.for_table(as_csv)
    contours.emit(output, result, pieces)
    _remove(scratch)


def _scratch_checkpoint(output: Output, files: list[str], arguments: dict[str, Any]) -> Path | None:
    """Beside the output file, or else in the user's cache; None if that cannot be written."""
    if output.output_file and not output.output_file.startswith("/dev/"):
        return Path(f"{output.output_file}.partial")
    left_out = {"progress", *(name for name in _LATER_OPTIONS if not arguments[name])}
    settings = sorted(item for item in arguments.items() if item[0] not in left_out)
    run = repr([*map(os.path.abspath, files), settings])
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "countsig"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder / f"grid-{hashlib.sha256(run.encode()).hexdigest()[:16]}.jsonl"
    return None


def _remove(path: Path | None) -> None:
    if path:
        path.unlink(missing_ok=True)


COMMANDS = (grid,)
