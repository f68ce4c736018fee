"""Commands on pyhf workspaces."""

import contextlib
import hashlib
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from countsig_hep.cli._executors import executor_from
from countsig_hep.cli._output import Output, options, output_options
from countsig_hep.core import InputError

_measurement = click.option("--measurement", help="The measurement to use.  [default: the first]")
_model_options = options(
    click.argument("workspace", default="-"),
    click.option(
        "-p", "--patch", "patches", multiple=True, metavar="PATCH", help="A JSON patch; repeatable."
    ),
    _measurement,
)
_method_options = options(
    click.option(
        "--method",
        type=click.Choice(["auto", "rstar", "q0", "toys"]),
        default="auto",
        show_default=True,
        help="auto: r* where it is reliable, else the summed reference or toys.",
    ),
    click.option(
        "--expected",
        type=click.Choice(["nominal", "post-fit"]),
        default="nominal",
        show_default=True,
        help="Nuisance parameters of the expected Z; pyhf's is post-fit.",
    ),
)
_toy_options = options(
    click.option("--ntoys", type=int, help="Number of toys; with --target-error, their limit."),
    click.option("--target-error", type=float, help="Run toys until the error in Z is below this."),
    click.option("--seed", type=int, default=0, show_default=True, help="Seed of the toys."),
    click.option("--workers", type=click.IntRange(1), metavar="N", help="Use N local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster."),
    click.option(
        "--progress/--no-progress",
        default=None,
        callback=lambda _ctx, _param, show: {None: True, True: "always", False: False}[show],
        help="Show a bar on long runs.  [default: in a terminal]",
    ),
)


def _load(arguments: dict[str, Any]) -> tuple[Output, list[float], Any]:
    from countsig_hep.io import build_model, read_json, read_spec, source_name

    workspace, paths = arguments.pop("workspace"), arguments.pop("patches")
    if workspace == "-" and sys.stdin.isatty():
        raise InputError("name a workspace file, or pipe one to standard input")
    output = Output.take(arguments, [workspace, *paths])
    spec, patches = read_spec(workspace), [(source_name(path), read_json(path)) for path in paths]
    return output, *build_model(spec, patches, arguments.pop("measurement"))


@click.command()
@_model_options
@_method_options
@_toy_options
@output_options
def discovery(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """The observed and expected significance of a pyhf workspace.

    WORKSPACE is a JSON file; without it, standard input is read.
    """
    from countsig_hep.plot import points
    from countsig_hep.studies import report

    output, data, pdf = _load(arguments)
    with executor_from(workers, scheduler) as executor:
        result = report(data, pdf, executor=executor, **arguments)
    output.emit(result, lambda result, ax: points([result.as_point()], ax))


@click.command()
@_model_options
@_toy_options
@output_options
def crosscheck(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """Check pyhf's asymptotic significance against q0, r* and toys.

    WORKSPACE is a JSON file; without it, standard input is read. The default is 10,000 toys.
    """
    from countsig_hep import infer, plot

    output, data, pdf = _load(arguments)
    with executor_from(workers, scheduler) as executor:
        result = infer.crosscheck(data, pdf, executor=executor, **arguments)
    output.emit(result, plot.crosscheck)


@click.command()
@click.argument("workspace")
@click.argument("patches", nargs=-1)
@click.option("-p", "--patch", "more", multiple=True, metavar="PATCH", help="As in PATCHES.")
@_measurement
@_method_options
@_toy_options
@click.option("--checkpoint", metavar="FILE", help="Keep finished points in this file for good.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV; --output-file then gets CSV too.")
@output_options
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
    """The significance at every point of a signal grid.

    WORKSPACE is the background; PATCHES is a pyhf patchset, or one patch file per point.
    After an interruption, the same command goes on where it stopped.
    """
    from countsig_hep import plot, studies

    files = [*patches, *more]
    output = Output.take(arguments, [workspace, *files], [checkpoint])
    if as_csv and output.as_json:
        raise InputError("give --json or --csv, not both")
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
    csv_file = not output.as_json and (output.output_file or "").lower().endswith(".csv")
    text = result.to_csv() if as_csv or csv_file else None
    replace(output, as_json=output.as_json or as_csv).emit(result, plot.grid, text)
    _remove(scratch)


def _scratch_checkpoint(output: Output, files: list[str], arguments: dict[str, Any]) -> Path | None:
    """Beside the output file, or else in the user's cache; None if that cannot be written."""
    if output.output_file and not output.output_file.startswith("/dev/"):
        return Path(f"{output.output_file}.partial")
    run = repr(
        [*map(os.path.abspath, files), sorted(x for x in arguments.items() if x[0] != "progress")]
    )
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "countsig"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder / f"grid-{hashlib.sha256(run.encode()).hexdigest()[:16]}.jsonl"
    return None


def _remove(path: Path | None) -> None:
    if path:
        path.unlink(missing_ok=True)


COMMANDS = (discovery, crosscheck, grid)
