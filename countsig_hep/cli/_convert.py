"""The command that writes a datacard or a model of ROOT as a pyhf workspace."""

import sys

import click

from countsig_hep.cli._commands import Command, notes, print_warnings
from countsig_hep.cli._loading import (
    mask_option,
    mass_option,
    refuse_to_overwrite,
    source_options,
    symmetrise_option,
)
from countsig_hep.core import InputError


@click.command(cls=Command)
@click.argument("card", default="-")
@source_options
@mass_option
@mask_option
@symmetrise_option
@click.option(
    "--output-file", metavar="FILE", help="Write the workspace here.  [default: print it]"
)
def convert(
    card: str,
    measurement: str | None,
    data: str | None,
    poi_name: str | None,
    mass: float | None,
    mask: tuple[str, ...],
    symmetrise: tuple[str, ...],
    output_file: str | None,
) -> None:
    """Write a datacard, or a model of ROOT, as a pyhf workspace in JSON.

    CARD is a Combine datacard, HistFactory XML, HS3 or a RooWorkspace, or else a pyhf workspace to
    be symmetrised. Without it, standard input is read. The warnings say what the JSON loses.
    """
    from countsig_hep.io import (
        check_model,
        check_poi,
        chosen_measurement,
        dialects,
        json_text,
        sources,
        variations,
        write_atomically,
    )

    if card == "-" and sys.stdin.isatty():
        raise InputError("name a datacard or a model, or pipe one to standard input")
    if output_file and output_file.lower().endswith(".csv"):
        raise InputError(f"cannot write {output_file}: a workspace is JSON, so name the file .json")
    found = sources.read_model(
        card, mass, mask, sources.Wish(None, measurement, data, poi=poi_name)
    )
    refuse_to_overwrite([card, *found.files], output_file)
    dialect = dialects.Dialect.of(found.spec)
    warnings = [*notes(), *found.notes, *dialect.loss_notes()]
    # ROOT's readers have made the choice already, and may have renamed the parameter.
    if (measurement or poi_name) and dialect.tool != dialects.ROOT:
        chosen = chosen_measurement(found.spec, measurement)
        chosen["config"]["poi"] = poi_name or chosen["config"]["poi"]
        found.spec["measurements"] = [chosen]
    if poi_name:
        check_poi(found.spec, poi_name)
    if symmetrise:
        check_model({"channels": found.spec["channels"]})
        warnings += variations.symmetrise_in_place(found.spec, symmetrise)
    try:
        text = json_text(dialects.without_dialect(found.spec))
    except ValueError:
        raise InputError(f"{card} holds a number that is not finite") from None
    if output_file:
        write_atomically(output_file, text)
    else:
        click.echo(text, nl=False)
    print_warnings(warnings)


COMMANDS = (convert,)
