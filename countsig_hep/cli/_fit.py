"""The command that shows a fit."""

from functools import partial
from typing import Any

import click

from countsig_hep.cli._commands import Command, note_idle
from countsig_hep.cli._executors import executor_from
from countsig_hep.cli._loading import load, model_options
from countsig_hep.cli._method_options import expected_option, method_option, toy_options
from countsig_hep.cli._output import csv_option, output_options, require_one_format


@click.command(cls=Command)
@model_options
@click.option("--background-only", is_flag=True, help="Hold the parameter of interest at 0.")
@method_option
@expected_option("nominal")
@toy_options
@csv_option
@output_options
@click.option("--channel", metavar="NAME", help="Plot this channel's bins.  [default: a summary]")
@click.option("--prefit", is_flag=True, help="Plot the yields before the fit.")
@click.option(
    "--log/--no-log", default=None, help="A logarithmic axis of events.  [default: by the range]"
)
@click.option("--correlation", metavar="FILE", help="Draw the parameters' correlations.")
@click.option(
    "--threshold",
    type=click.FloatRange(0, 1),
    default=0.2,
    show_default=True,
    help="Draw the parameters that have a correlation of this size.",
)
def fit(
    background_only: bool,
    as_csv: bool,
    channel: str | None,
    prefit: bool,
    log: bool | None,
    correlation: str | None,
    threshold: float,
    workers: int | None,
    scheduler: str | None,
    **arguments: Any,
) -> None:
    """The yields before and after the fit, its parameters, and its goodness.

    WORKSPACE is a pyhf workspace, a Combine datacard or a model of ROOT; without it, standard input
    is read. --method (auto, asymptotic or toys) and the toys' options are for the goodness of fit.
    """
    from countsig_hep import infer, plot

    require_one_format(arguments["as_json"], as_csv)
    note_idle("a fit has no expected value; --blind gives the nominal one", "expected")
    del arguments["expected"]
    if not arguments["plot"]:
        note_idle("there is no --plot", "channel", "prefit", "log")
    if not correlation:
        note_idle("there is no --correlation", "threshold")
    output, data, pdf = load(arguments, second_plot=correlation)
    if output.plot and channel is not None:
        plot.check_channel(channel, pdf.config.channels)
    poi = 0.0 if background_only else None
    with executor_from(workers, scheduler) as executor:
        result = infer.fit(data, pdf, poi=poi, executor=executor, **arguments)
    output, pieces = output.for_table(as_csv)
    draw = partial(plot.fit_alone, channel=channel, prefit=prefit, log=log)
    output.emit(result, draw, pieces)
    if correlation:
        # The labels of the axes are meant for the yields, if those are drawn too.
        labels = {"title": output.labels["title"]} if output.plot else output.labels
        output.draw(correlation, lambda ax: plot.correlation_alone(result, ax, threshold, **labels))


COMMANDS = (fit,)
