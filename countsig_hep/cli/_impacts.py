"""The command for the impacts of a workspace's nuisance parameters."""

from functools import partial
from typing import Any

import click

from countsig_hep.cli._commands import Command, note_idle
from countsig_hep.cli._executors import executor_from
from countsig_hep.cli._loading import load, model_options
from countsig_hep.cli._method_options import expected_option, method_option, toy_options
from countsig_hep.cli._output import csv_option, level_option, output_options, require_one_format
from countsig_hep.cli._values import COUNT, Words
from countsig_hep.core import whole_number


@click.command(cls=Command)
@model_options
@click.option(
    "--group",
    "groups",
    nargs=2,
    multiple=True,
    metavar="NAME PATTERN",
    help="Also give Z and the limit if all parameters that match were known; repeatable."
    "  [default: a datacard's groups]",
)
@click.option(
    "--top",
    type=COUNT,
    metavar="N",
    help="Keep the N first parameters.  [default: 20 in the table, 15 in the plot, else all]",
)
@click.option(
    "--rank-by",
    type=Words(["poi", "z", "limit"]),
    default="poi",
    show_default=True,
    help="Rank and plot by the shift of the POI, or by the gain in Z or in the limit.",
)
@level_option
@method_option
@expected_option("nominal")
@toy_options
@csv_option
@output_options
def impacts(
    groups: tuple[tuple[str, str], ...],
    top: int | None,
    rank_by: str,
    as_csv: bool,
    workers: int | None,
    scheduler: str | None,
    **arguments: Any,
) -> None:
    """Which uncertainties move the fitted POI, and which limit the sensitivity.

    WORKSPACE is a pyhf workspace, a Combine datacard or a model of ROOT (HistFactory XML, HS3 or
    a RooWorkspace). Without it, standard input is read.

    Z and the limit are asymptotic medians on the nominal Asimov data, so --method, --expected and
    the toys' options do nothing.
    """
    from countsig_hep import studies
    from countsig_hep.plot import impacts_alone

    require_one_format(arguments["as_json"], as_csv)
    if top is not None:
        whole_number("--top", top, 1)
    _drop_idle(arguments)
    output, data, pdf = load(arguments)
    patterns: dict[str, list[str]] = {}
    for name, pattern in groups:
        patterns.setdefault(name, []).append(pattern)
    with executor_from(workers, scheduler) as executor:
        result = studies.impacts(data, pdf, groups=patterns or None, executor=executor, **arguments)
    output, pieces = output.for_table(as_csv)
    output.emit(result.ranked(rank_by, top), partial(impacts_alone, top=top), pieces)


def _drop_idle(arguments: dict[str, Any]) -> None:
    """`discovery`'s options are accepted, so that one set of options serves both commands."""
    if arguments.pop("method") not in ("auto", "asymptotic", "q0"):
        note_idle("impacts always use the asymptotic method", "method")
    if arguments.pop("expected") != "nominal":
        note_idle("Z and the limit are those of the nominal Asimov data", "expected")
    toys = "ntoys", "target_error", "seed"
    note_idle("impacts need no toys", *toys)
    for name in toys:
        del arguments[name]


COMMANDS = (impacts,)
