"""Commands on yields and counts."""

import warnings
from typing import Any

import click

from countsig_hep.cli._commands import Command, note, note_idle, notes, print_warnings
from countsig_hep.cli._output import (
    Output,
    named_csv,
    options,
    output_options,
    style_options,
    test_options,
)
from countsig_hep.cli._values import COUNT, FRACTION, NUMBER, Words, plain_minus
from countsig_hep.cli._yield_options import (
    EPILOG,
    YieldCommand,
    scale_option,
    take_output,
    yield_option,
    yield_options,
)
from countsig_hep.core import InputError, ValidityWarning

_workspace_option = click.option(
    "--workspace", metavar="OUT.json", help="Write the model as a pyhf workspace."
)
_seed_option = click.option(
    "--seed", type=COUNT, default=0, show_default=True, help="Seed of the redrawn MC samples."
)
_search_options = options(
    click.option(
        "--max-mc-error",
        type=FRACTION,
        default=0.3,
        show_default=True,
        help="Skip cuts or bins whose background has a larger relative MC error.",
    ),
    click.option(
        "--redraws",
        type=COUNT,
        default=30,
        show_default=True,
        help="Repeat the search on so many redrawn MC samples, to correct Z; 0 for none.",
    ),
    _seed_option,
)


def _edges(_ctx: Any, _param: Any, value: str | None) -> list[float] | None:
    if value is None:
        return None
    try:
        return [float(word) for word in plain_minus(value).strip("[]()").replace(",", " ").split()]
    except ValueError:
        raise click.BadParameter(f"{value!r} is not a list such as 0,100,250") from None


def _check_workspace_name(path: str | None) -> None:
    if named_csv(path):
        raise InputError(f"--workspace writes JSON, so name the file .json; got {path}")


def _write_workspace(path: str | None, result: Any) -> None:
    from countsig_hep.io import json_text, write_atomically

    if path:
        write_atomically(path, json_text(_noted_workspace(result)))


def _noted_workspace(result: Any) -> Any:
    """Its warnings join the command's, unless the fit of all bins has given them already."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ValidityWarning)
        workspace = result.workspace()
    for warning in (each.message for each in caught):
        if isinstance(warning, ValidityWarning) and warning.codes[0] not in result.warning_codes:
            note(warning.codes[0], str(warning).removesuffix(f" [{warning.codes[0]}]"))
    return workspace


@click.command(cls=YieldCommand, epilog=EPILOG)
@yield_options
@scale_option
@yield_option("--observed", "Observed count, for the observed Z.", aliases=["--n"])
@click.option("--per-bin", is_flag=True, help="Also give each bin, and all bins in one fit.")
@click.option("--edges", metavar="A,B,...", callback=_edges, help="Fit the bins with these edges.")
@_workspace_option
@test_options
@_seed_option
@output_options
def sensitivity(workspace: str | None, **arguments: Any) -> None:
    """The median significance or limit of signal and background yields."""
    from countsig_hep import plot, studies

    output = take_output(arguments, workspace)
    _check_workspace_name(workspace)
    if arguments["test"] == "discovery":
        note_idle("the test is discovery", "level", "cl")
    result = studies.sensitivity(**arguments)
    _write_workspace(workspace, result)
    output.emit(result, plot.sensitivity)


@click.command(cls=Command)
@click.option("--n", "--observed", "n", type=NUMBER, required=True, help="Observed count.")
@click.option("--b", "--background", "b", type=NUMBER, help="Expected background.")
@click.option(
    "--m", "--control", "m", type=NUMBER, help="Count in the control region, in place of --b."
)
@click.option(
    "--tau", type=NUMBER, help="Background in the control region over that in the signal region."
)
@click.option("--sigma-b", type=NUMBER, help="Uncertainty of --b, in place of --tau.")
@test_options
@click.option(
    "--s", "--signal", "s", type=NUMBER, help="With --test exclusion: a signal to give CLs for."
)
@output_options
def significance(**arguments: Any) -> None:
    """The observed significance of a count, or its upper limit."""
    from countsig_hep.plot import observation
    from countsig_hep.studies import observe

    if arguments["test"] == "discovery":
        note_idle("the test is discovery", "level", "s")
    Output.take(arguments).emit(observe(**arguments), observation)


@click.command(cls=YieldCommand, epilog=EPILOG)
@yield_options
@scale_option
@click.option(
    "--kind",
    type=Words(["window", "lower", "upper"]),
    default="window",
    show_default=True,
    help="The cuts to try; a window in 2D is a rectangle.",
)
@_search_options
@output_options
def cutscan(**arguments: Any) -> None:
    """The best cut on signal and background histograms.

    --output-file writes every cut: as CSV if its name ends in .csv.
    """
    from countsig_hep import plot, studies
    from countsig_hep.studies import csv_pieces, json_pieces

    output = take_output(arguments)
    pieces = csv_pieces if output.wants_csv else json_pieces
    output.emit(studies.cutscan(**arguments), plot.cutscan, pieces)


@click.command(cls=YieldCommand, epilog=EPILOG)
@yield_options
@scale_option
@click.option(
    "--bins",
    type=COUNT,
    help="How many bins to make.  [default: the fewest within 1% of the highest Z]",
)
@_search_options
@_workspace_option
@output_options
def binning(workspace: str | None, **arguments: Any) -> None:
    """The most sensitive binning of signal and background histograms."""
    from countsig_hep import plot, studies

    output = take_output(arguments, workspace)
    _check_workspace_name(workspace)
    result = studies.binning(**arguments)
    _write_workspace(workspace, result)
    output.emit(result, plot.binning)


@click.command(cls=YieldCommand, epilog=EPILOG)
@yield_options
@click.option("--scale", "scales", type=NUMBER, multiple=True, help="A factor to list; repeatable.")
@click.option(
    "--target",
    "targets",
    type=NUMBER,
    multiple=True,
    default=(3, 5),
    show_default=True,
    help="A Z to reach; repeatable.",
)
@output_options
def luminosity(scales: tuple[float, ...], **arguments: Any) -> None:
    """The luminosity needed for 3 and 5 sigma."""
    from countsig_hep import plot, studies

    take_output(arguments).emit(
        studies.luminosity(scales=scales or None, **arguments), plot.luminosity
    )


@click.command(cls=Command)
@click.argument("folder")
@click.option("--format", "kind", default="png", show_default=True, help="png, pdf, svg, ...")
@click.option("--json", "as_json", is_flag=True, help="Print the file names as JSON.")
@style_options
def figures(folder: str, kind: str, as_json: bool, style: str | None, label: str | None) -> None:
    """Redraw the six figures of the paper into FOLDER."""
    from countsig_hep import plot
    from countsig_hep.io import json_text

    paths = [str(path) for path in plot.figures(folder, kind, style=style, label=label)]
    print_warnings(notes())
    click.echo(json_text({"figures": paths}).rstrip() if as_json else "\n".join(paths))


COMMANDS = (sensitivity, significance, cutscan, luminosity, figures, binning)
