"""Commands on pyhf workspaces."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from countsig_hep.cli._commands import COUNT, FRACTION, Command, note_idle
from countsig_hep.cli._executors import executor_from
from countsig_hep.cli._output import (
    Output,
    level_option,
    options,
    output_options,
    progress_option,
    test_options,
)
from countsig_hep.core import InputError, Model


def _fixed(_ctx: Any, _param: Any, values: tuple[str, ...]) -> dict[str, float | None]:
    fixed: dict[str, float | None] = {}
    for text in values:
        name, equals, value = text.partition("=")
        try:
            fixed[name] = float(value) if equals else None
        except ValueError:
            raise click.BadParameter(f"{text!r} is not NAME or NAME=VALUE") from None
    return fixed


def _method_option(*methods: str) -> Callable[[Any], Any]:
    return click.option(
        "--method",
        type=click.Choice(["auto", "rstar", *methods, "toys"]),
        default="auto",
        show_default=True,
        help="auto: r* where it is reliable, else the sum over outcomes or toys.",
    )


def _expected_option(default: str) -> Callable[[Any], Any]:
    return click.option(
        "--expected",
        type=click.Choice(["nominal", "post-fit"]),
        default=default,
        show_default=True,
        help="Nuisance parameters of the expected result; pyhf's are post-fit.",
    )


_choice_options = options(
    click.option("--measurement", help="The measurement to use.  [default: the first]"),
    click.option("--poi", "poi_name", metavar="NAME", help="The parameter of interest."),
    click.option(
        "--fix",
        multiple=True,
        metavar="NAME[=VALUE]",
        callback=_fixed,
        help="Hold a parameter; repeatable.",
    ),
    click.option(
        "--blind", is_flag=True, help="Use no observed count; give expected results only."
    ),
)
_model_options = options(
    click.argument("workspace", default="-"),
    click.option(
        "-p", "--patch", "patches", multiple=True, metavar="PATCH", help="A JSON patch; repeatable."
    ),
    _choice_options,
)
_toy_options = options(
    click.option("--ntoys", type=COUNT, help="Number of toys; with --target-error, their limit."),
    click.option(
        "--target-error",
        type=FRACTION,
        help="Run toys until the error is below this: in Z, or relative in CLs and limits.",
    ),
    click.option("--seed", type=int, default=0, show_default=True, help="Seed of the toys."),
    click.option("--workers", type=click.IntRange(1), metavar="N", help="Use N local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster."),
    progress_option,
)


def _load(arguments: dict[str, Any]) -> tuple[Output, list[float] | None, Model]:
    from countsig_hep.io import Choice, build_model, read_json, read_spec, source_name

    workspace, paths = arguments.pop("workspace"), arguments.pop("patches")
    if workspace == "-" and sys.stdin.isatty():
        raise InputError("name a workspace file, or pipe one to standard input")
    output, blind = Output.take(arguments, [workspace, *paths]), arguments.pop("blind")
    spec, patches = read_spec(workspace, blind), [(source_name(x), read_json(x)) for x in paths]
    choice = Choice(
        arguments.pop("measurement"),
        arguments.pop("poi_name"),
        tuple(arguments.pop("fix").items()),
        blind,
    )
    data, pdf = build_model(spec, patches, choice)
    if data is None and arguments.get("expected") == "post-fit":
        note_idle("a blind analysis has no data to fit", "expected")
    return output, data, pdf


def _note_without_toys(results: Iterable[Any], *names: str) -> None:
    if not any(result and result.method == "toys" for result in results):
        note_idle("no toys ran", "seed", *names)


@click.command(cls=Command)
@_model_options
@_method_option("q0")
@_expected_option("nominal")
@_toy_options
@output_options
def discovery(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """The observed and expected significance of a pyhf workspace.

    WORKSPACE is a JSON file; without it, standard input is read.
    """
    from countsig_hep.plot import profile
    from countsig_hep.studies import discovery_report

    output, data, pdf = _load(arguments)
    with executor_from(workers, scheduler) as executor:
        result = discovery_report(data, pdf, executor=executor, **arguments)
    _note_without_toys([result.observed, result.expected], "workers", "scheduler")
    output.emit(result, profile)


@click.command(cls=Command)
@_model_options
@_method_option("asymptotic", "reference")
@_expected_option("post-fit")
@level_option
@click.option(
    "--test-stat",
    type=click.Choice(["qtilde", "q"]),
    default="qtilde",
    show_default=True,
    help="pyhf's statistic.",
)
@_toy_options
@output_options
def limit(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """The CLs upper limit of a pyhf workspace, and CLs of its nominal signal.

    WORKSPACE is a JSON file; without it, standard input is read.
    """
    from countsig_hep.plot import limit_with_name
    from countsig_hep.studies import limit_report

    output, data, pdf = _load(arguments)
    with executor_from(workers, scheduler) as executor:
        result = limit_report(data, pdf, executor=executor, **arguments)
    _note_without_toys([result.limit, result.exclusion], "workers", "scheduler")
    output.emit(result, limit_with_name)


@click.command(cls=Command)
@_model_options
@test_options
@_toy_options
@output_options
def crosscheck(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """Check pyhf's asymptotic significance or limit against r* and toys.

    WORKSPACE is a JSON file; without it, standard input is read. The default is 10,000 toys for
    discovery, and an error of 2% on the limits.
    """
    from countsig_hep import infer, plot

    output, data, pdf = _load(arguments)
    if arguments["test"] == "discovery":
        note_idle("the test is discovery", "level")
    with executor_from(workers, scheduler) as executor:
        result = infer.crosscheck(data, pdf, executor=executor, **arguments)
    output.emit(result, plot.crosscheck)


@click.command(cls=Command)
@click.argument("workspace")
@click.argument("patches", nargs=-1)
@click.option("-p", "--patch", "more", multiple=True, metavar="PATCH", help="As in PATCHES.")
@_choice_options
@_method_option("q0", "asymptotic", "reference")
@_expected_option("nominal")
@test_options
@click.option(
    "--limits/--no-limits",
    default=None,
    help="With --test exclusion: also each point's limit.  [default: unless it has several labels]",
)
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
    """The significance or the exclusion at every point of a signal grid.

    WORKSPACE is the background; PATCHES is a pyhf patchset, or one patch file per point.
    After an interruption, the same command goes on where it stopped.
    """
    from countsig_hep import plot, studies

    files = [*patches, *more]
    output = Output.take(arguments, [workspace, *files], [checkpoint])
    if as_csv and output.as_json:
        raise InputError("give --json or --csv, not both")
    if arguments["test"] == "discovery":
        note_idle("the test is discovery", "level", "limits")
    elif arguments["expected"] == "nominal" and not arguments["blind"]:
        note_idle("an exclusion grid is post-fit; --blind gives the nominal one", "expected")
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
    _note_without_toys(
        x for p in result.points for x in (p.observed, p.expected, p.exclusion, p.limit)
    )
    pieces = (lambda found: [found.to_csv()]) if as_csv or output.wants_csv else None
    replace(output, as_json=output.as_json or as_csv).emit(result, plot.grid, pieces)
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


COMMANDS = (discovery, limit, crosscheck, grid)
