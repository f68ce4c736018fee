"""The command that writes a datacard as a pyhf workspace."""

import sys

import click

from countsig_hep.cli._commands import Command, notes
from countsig_hep.cli._loading import (
    mask_option,
    mass_option,
    refuse_to_overwrite,
    symmetrise_option,
)
from countsig_hep.core import InputError, printable


@click.command(cls=Command)
@click.argument("card", default="-")
@mass_option
@mask_option
@symmetrise_option
@click.option(
    "--output-file", metavar="FILE", help="Write the workspace here.  [default: print it]"
)
def convert(
    card: str,
    mass: float | None,
    mask: tuple[str, ...],
    symmetrise: tuple[str, ...],
    output_file: str | None,
) -> None:
    """Write a Combine datacard as a pyhf workspace in JSON.

    Without CARD, standard input is read. A JSON workspace may stand in for it, to be symmetrised.
    """
    from countsig_hep.io import (
        check_model,
        dialects,
        json_text,
        sources,
        variations,
        write_atomically,
    )

    if card == "-" and sys.stdin.isatty():
        raise InputError("name a datacard, or pipe one to standard input")
    if output_file and output_file.lower().endswith(".csv"):
        raise InputError(f"cannot write {output_file}: a workspace is JSON, so name the file .json")
    found = sources.read_model(card, mass, mask, blind=False)
    refuse_to_overwrite([card, *found.files], output_file)
    warnings = [*notes(), *found.notes, *dialects.Dialect.of(found.spec).loss_notes()]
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
    for warning in warnings:
        click.echo(f"Warning: {printable(warning)}", err=True)


COMMANDS = (convert,)
