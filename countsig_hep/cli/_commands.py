"""What all commands share: errors as one line, and notes on options that did not do as meant."""

import logging
import warnings
from collections import Counter
from concurrent.futures import BrokenExecutor
from typing import Any

import click
from click.core import ParameterSource

from countsig_hep.core import (
    FitError,
    InputError,
    MissingExtraError,
    Note,
    ValidityWarning,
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

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        values, _, order = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(order).items():
            single = isinstance(option, click.Option) and not (
                option.multiple or option.count or option.is_flag
            )
            if single and count > 1:
                advice = (
                    " For one uncertainty per sample, use --syst."
                    if "sigma" in option.opts[0]
                    else ""
                )
                note(
                    "repeated_option",
                    f"{option.opts[-1]} was given {count} times, but takes one value; the last, "
                    f"{values[option.name or '']}, was used.{advice}",
                    ctx,
                )
        return super().parse_args(ctx, args)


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


class NumberType(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """A number as people write it: 20% for a fraction, and 1e5 for a count."""

    def __init__(self, whole: bool) -> None:
        self.whole, self.name = whole, "integer" if whole else "fraction"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        if isinstance(value, float) and not self.whole:
            return value  # A default, which must stay recognisable as one.
        text = str(value).strip()
        percent = text.endswith("%") and not self.whole
        try:
            number = float(text.removesuffix("%")) / 100 if percent else float(text)
        except ValueError:
            self.fail(f"{value!r} is not a number", param, ctx)
        if self.whole and not number.is_integer():
            self.fail(f"{value!r} is not a whole number", param, ctx)
        return int(number) if self.whole else number


COUNT, FRACTION = NumberType(whole=True), NumberType(whole=False)
