"""The command that shows a fit."""

from dataclasses import replace
from typing import Any

import click

from countsig_hep.cli._commands import Command, note_idle
from countsig_hep.cli._executors import executor_from
from countsig_hep.cli._loading import load, model_options
from countsig_hep.cli._method_options import expected_option, method_option, toy_options
from countsig_hep.cli._output import output_options
from countsig_hep.core import InputError


@click.command(cls=Command)
@model_options
@click.option("--background-only", is_flag=True, help="Hold the parameter of interest at 0.")
@method_option
@expected_option("nominal")
@toy_options
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV; --output-file then gets CSV too.")
@output_options
def fit(
    background_only: bool,
    as_csv: bool,
    workers: int | None,
    scheduler: str | None,
    **arguments: Any,
) -> None:
    """The yields before and after the fit, its parameters, and its goodness.

    WORKSPACE is a model's file; without it, standard input is read. --method (auto, asymptotic or
    toys) and the toys' options are for the goodness of fit.
    """
    from countsig_hep import infer, plot

    if as_csv and arguments["as_json"]:
        raise InputError("give --json or --csv, not both")
    note_idle("a fit has no expected value; --blind gives the nominal one", "expected")
    del arguments["expected"]
    output, data, pdf = load(arguments)
    poi = 0.0 if background_only else None
    with executor_from(workers, scheduler) as executor:
        result = infer.fit(data, pdf, poi=poi, executor=executor, **arguments)
    pieces = (lambda found: [found.to_csv()]) if as_csv or output.wants_csv else None
    replace(output, as_json=output.as_json or as_csv).emit(result, plot.discovery, pieces)


COMMANDS = (fit,)
