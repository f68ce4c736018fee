"""click keeps the last of an option that is given twice, and says nothing."""

import click
import pytest
from click.testing import CliRunner

from countsig_hep.cli._commands import Command, notes


@click.command(cls=Command)
@click.argument("words", nargs=-1)
@click.option("-t", "--tau", type=float)
@click.option("--sigma-b")
@click.option("--title")
@click.option("--pair", nargs=2, multiple=True)
@click.option("--json/--no-json")
@click.option("-v", count=True)
def command(**_):
    for note in notes():
        click.echo(f"{note.code}: {note}")


def run(line):
    return CliRunner().invoke(command, line.split())


@pytest.mark.filterwarnings("error::DeprecationWarning")
@pytest.mark.parametrize(
    "line",
    [
        "--tau 1 --tau -2",
        "--tau=1 word --tau=-2",
        "-t 1 --tau -2",
        "-t1 -t-2",
        "-vt 1 --json -vvt-2",
        "--tau 1 --title -- --tau -2",
    ],
)
def test_every_spelling_is_counted(line):
    assert run(line).output == (
        "repeated_option: --tau was given 2 times, but takes one value; the last, -2, was used.\n"
    )


@pytest.mark.parametrize(
    "line",
    [
        "--tau 1 --title --tau",
        "--tau 1 --pair a --tau --pair -t b",
        "--tau 1 -- --tau 2",
        "--json --no-json --json -v -v",
    ],
)
def test_values_flags_and_repeatable_options_are_not(line):
    result = run(line)
    assert (result.exit_code, result.output) == (0, "")


def test_each_option_has_its_note():
    first, second = run("--title a --sigma-b 1 --sigma-b 2 --title b --title c").output.splitlines()
    assert first.endswith("--title was given 3 times, but takes one value; the last, c, was used.")
    assert second.endswith("the last, 2, was used. For one uncertainty per sample, use --syst.")


@pytest.mark.parametrize(
    ("line", "message"), [("--tau 1 --tau", "requires an argument"), ("--tua 1", "No such option")]
)
def test_mistakes_are_still_reported(line, message):
    result = run(line)
    assert result.exit_code == 2
    assert message in result.output
