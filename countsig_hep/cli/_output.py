"""Results to the terminal and to files, and errors to one line."""

import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import click

from countsig_hep.core import FitError, InputError, MissingExtraError, ValidityWarning, printable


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
        except (FitError, BrokenExecutor) as error:
            raise click.ClickException(str(error)) from None
        finally:
            logger.setLevel(level)


def options(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _verbose(ctx: click.Context, _param: click.Parameter, count: int) -> None:
    """Send the package's log to standard error for as long as the command runs."""
    logger, handler = logging.getLogger("countsig_hep"), logging.StreamHandler()
    ctx.call_on_close(partial(logger.setLevel, logger.level))
    ctx.call_on_close(partial(logger.removeHandler, handler))
    logger.addHandler(handler)
    logger.setLevel((logging.WARNING, logging.INFO, logging.DEBUG)[min(count, 2)])


output_options = options(
    click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table."),
    click.option("--output-file", metavar="FILE", help="Write the JSON to this file."),
    click.option("--plot", metavar="FILE", help="Draw the result (.png, .pdf, .svg)."),
    click.option(
        "-v",
        "--verbose",
        count=True,
        expose_value=False,
        callback=_verbose,
        help="Log the route, the fits and the toys; twice for more.",
    ),
)


@dataclass(frozen=True)
class Output:
    as_json: bool
    output_file: str | None
    plot: str | None

    @classmethod
    def take(
        cls, arguments: dict[str, Any], inputs: Iterable[str] = (), also: Sequence[str | None] = ()
    ) -> "Output":
        """The output options out of `arguments`, checked before any long computation."""
        output = cls(*map(arguments.pop, ("as_json", "output_file", "plot")))
        taken = {os.path.realpath(path) for path in inputs}
        for path in filter(None, (output.output_file, output.plot, *also)):
            real = os.path.realpath(path)
            if real in taken:
                raise InputError(f"cannot write {path}: this command already reads or writes it")
            if os.path.isdir(real) or not os.path.isdir(os.path.dirname(real)):
                cause = "it is a folder" if os.path.isdir(real) else "its folder does not exist"
                raise InputError(f"cannot write {path}: {cause}")
            taken.add(real)
        if output.plot:
            from countsig_hep.plot import file_format

            file_format(output.plot)
        return output

    def emit(self, result: Any, draw: Callable[[Any, Any], Any], text: str | None = None) -> None:
        """`text` replaces the JSON as the form for machines."""
        from countsig_hep.io import json_text, write_atomically

        if self.as_json or self.output_file:
            text = text or json_text(result.to_dict())
        if self.output_file and text:
            write_atomically(self.output_file, text)
        if self.as_json:
            click.echo(text, nl=False)
            for note in result.warnings:
                click.echo(f"Warning: {printable(note)}", err=True)
        else:
            # A name that the terminal's encoding lacks must not cost the result.
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            click.echo(str(result).encode(encoding, "backslashreplace").decode(encoding))
        if self.plot:
            from countsig_hep.plot import new_figure, save

            figure = new_figure()
            draw(result, figure.subplots())
            save(figure, self.plot)
