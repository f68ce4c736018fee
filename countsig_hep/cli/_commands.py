"""What all commands share: errors as one line, and notes on options that did not do as meant."""

import logging
import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

import click
from click.core import ParameterSource

from countsig_hep.cli._spelling import on_stray_words, respelt
from countsig_hep.core import (
    FitError,
    InputError,
    MissingExtraError,
    Note,
    ValidityWarning,
    note_line,
    printable,
)

_NOTES = "countsig.notes"


class Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        # Results carry their own warnings, and pyhf logs a traceback with each error it raises.
        logger = logging.getLogger("pyhf")
        level = logger.level
        logger.setLevel(logging.CRITICAL)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ValidityWarning)
                warnings.filterwarnings("ignore", module="pyhf")
                return super().invoke(ctx)
        except (InputError, MissingExtraError) as error:
            click.echo(f"Error: {printable(str(error))}", err=True)
            ctx.exit(2)
        except MemoryError as error:
            detail = f" ({error})" if str(error) else ""
            click.echo(
                f"Error: there is not enough memory for an input this large{detail}", err=True
            )
            ctx.exit(2)
        except (FitError, BrokenExecutor) as error:
            raise click.ClickException(str(error)) from None
        finally:
            logger.setLevel(level)


class Command(click.Command):
    """Notes an option that is given twice, of which click keeps the last."""

    # They are refused in `parse_args`, with advice.
    allow_extra_args = True

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        args = self.joined(respelt(self, args))
        for option, values in _values_given(self, args).items():
            if len(values) > 1 and not option.multiple:
                note("repeated_option", _on_repetition(option, values), ctx)
        stray = super().parse_args(ctx, args)
        if stray and not ctx.resilient_parsing:
            ctx.fail(on_stray_words(stray))
        return stray

    def joined(self, args: list[str]) -> list[str]:
        """For a command whose options take a varying number of words."""
        return args


def _values_given(command: click.Command, args: list[str]) -> dict[click.Option, Sequence[Any]]:
    """All that was typed for each option that takes a value.

    click reads the words for a stand-in command, whose options are all repeatable and unchecked.
    """
    options = {
        f"option_{i}": option
        for i, option in enumerate(command.params)
        if isinstance(option, click.Option) and not (option.is_flag or option.count)
    }
    repeatable: list[click.Parameter] = [
        click.Option([*option.opts, name], nargs=option.nargs, multiple=True)
        for name, option in options.items()
    ]
    stand_in = click.Command(command.name, params=repeatable, add_help_option=False)
    # Mistakes are left for the real command to report.
    parsed = stand_in.make_context(
        command.name, list(args), ignore_unknown_options=True, resilient_parsing=True
    )
    return {options[name]: values or () for name, values in parsed.params.items()}


def _on_repetition(option: click.Option, values: Sequence[Any]) -> str:
    text = (
        f"{option.opts[-1]} was given {len(values)} times, but takes one value; the last, "
        f"{values[-1]}, was used."
    )
    if "sigma" in option.opts[0]:
        text += " For one uncertainty per sample, use --syst."
    return text


def note(code: str, text: str, ctx: click.Context | None = None) -> None:
    """Add a warning to the command's result."""
    notes(ctx).append(Note(code, text))


def notes(ctx: click.Context | None = None) -> list[Note]:
    found: list[Note] = (ctx or click.get_current_context()).meta.setdefault(_NOTES, [])
    return found


def note_idle(reason: str, *names: str) -> None:
    """Warn of those of the options that the user gave."""
    ctx = click.get_current_context()
    given = [
        option.opts[-1]
        for option in ctx.command.params
        if option.name in names
        and ctx.get_parameter_source(option.name) is ParameterSource.COMMANDLINE
    ]
    if given:
        note("idle_option", f"{' and '.join(given)} had no effect, because {reason}.")


def print_warnings(found: Iterable[str]) -> None:
    """To standard error, in the form that they have below a table."""
    for text in found:
        click.echo(printable(note_line(text)), err=True)
