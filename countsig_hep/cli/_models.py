"""Commands on one model."""

from typing import Any

import click

from countsig_hep.cli._commands import Command, note_idle
from countsig_hep.cli._executors import executor_from
from countsig_hep.cli._loading import load, model_options
from countsig_hep.cli._method_options import (
    expected_option,
    method_option,
    note_without_toys,
    toy_options,
)
from countsig_hep.cli._output import (
    level_option,
    output_options,
    test_options,
)
from countsig_hep.cli._values import CONFIDENCE_LEVEL, Words


@click.command(cls=Command)
@model_options
@method_option
@expected_option("nominal")
@toy_options
@output_options
def discovery(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """The observed and expected significance of a model.

    WORKSPACE is a pyhf workspace, a Combine datacard or a model of ROOT (HistFactory XML, HS3 or
    a RooWorkspace). Without it, standard input is read.
    """
    from countsig_hep.plot import profile
    from countsig_hep.studies import discovery_report

    output, data, pdf = load(arguments)
    with executor_from(workers, scheduler) as executor:
        result = discovery_report(data, pdf, executor=executor, **arguments)
    note_without_toys([result.observed, result.expected], "workers", "scheduler")
    output.emit(result, profile)


@click.command(cls=Command)
@model_options
@method_option
@expected_option("post-fit")
@level_option
@click.option(
    "--test-stat",
    type=Words(["qtilde", "q"], {"qmu": "q", "qmu_tilde": "qtilde", "qtilde_mu": "qtilde"}),
    default="qtilde",
    show_default=True,
    help="The test statistic, as in pyhf.",
)
@toy_options
@output_options
def limit(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """The CLs upper limit of a model, and CLs of its nominal signal.

    WORKSPACE is a pyhf workspace, a Combine datacard or a model of ROOT (HistFactory XML, HS3 or
    a RooWorkspace). Without it, standard input is read.
    """
    from countsig_hep.plot import limit_with_name
    from countsig_hep.studies import limit_report

    output, data, pdf = load(arguments)
    with executor_from(workers, scheduler) as executor:
        result = limit_report(data, pdf, executor=executor, **arguments)
    note_without_toys([result.limit, result.exclusion], "workers", "scheduler")
    output.emit(result, limit_with_name)


@click.command(cls=Command)
@model_options
@method_option
@expected_option("nominal")
@click.option(
    "--cl",
    type=CONFIDENCE_LEVEL,
    default=0.6827,
    show_default=True,
    help="The interval's confidence level: 0.95 or 95.",
)
@click.option(
    "--allow-negative",
    is_flag=True,
    help="Let the interval go below 0. That of a constrained POI always may.",
)
@toy_options
@output_options
def interval(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """The fitted signal strength with its errors, and its unified interval.

    WORKSPACE is a pyhf workspace, a Combine datacard or a model of ROOT (HistFactory XML, HS3 or
    a RooWorkspace). Without it, standard input is read.
    """
    from countsig_hep import plot
    from countsig_hep.studies import interval_report

    note_idle("an interval has no expected value; --blind gives the nominal one", "expected")
    del arguments["expected"]
    output, data, pdf = load(arguments)
    with executor_from(workers, scheduler) as executor:
        result = interval_report(data, pdf, executor=executor, **arguments)
    note_without_toys([result.interval], "workers", "scheduler")
    output.emit(result, lambda report, ax, **labels: plot.interval(report.interval, ax, **labels))


@click.command(cls=Command)
@model_options
@test_options
@toy_options
@output_options
def crosscheck(workers: int | None, scheduler: str | None, **arguments: Any) -> None:
    """Check pyhf's asymptotic significance or limit against r* and toys.

    WORKSPACE is a pyhf workspace, a Combine datacard or a model of ROOT (HistFactory XML, HS3 or
    a RooWorkspace). Without it, standard input is read.
    The default is 10,000 toys for discovery, and an error of 2% on the limits.
    """
    from countsig_hep import infer, plot

    output, data, pdf = load(arguments)
    if arguments["test"] == "discovery":
        note_idle("the test is discovery", "level", "cl")
    with executor_from(workers, scheduler) as executor:
        result = infer.crosscheck(data, pdf, executor=executor, **arguments)
    output.emit(result, plot.crosscheck)


COMMANDS = (discovery, limit, interval, crosscheck)
