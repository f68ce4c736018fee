"""Results to the terminal, to files and to plots, and the options that steer them."""

import glob
import logging
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from countsig_hep.cli._commands import note_idle, notes, print_warnings
from countsig_hep.cli._values import CONFIDENCE_LEVEL, FRACTION, Words
from countsig_hep.core import DEFAULT_LEVEL, InputError

if TYPE_CHECKING:
    from countsig_hep.plot import Look

# The commands whose result is a table, which --output-file writes as CSV for a .csv name.
_CSV_COMMANDS = ("cutscan", "fit", "grid", "impacts")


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


level_option = options(
    click.option(
        "--level",
        type=FRACTION,
        default=DEFAULT_LEVEL,
        show_default=True,
        help="CLs at the limit; 0.05 is 95% CL.",
    ),
    click.option(
        "--cl", type=CONFIDENCE_LEVEL, help="The confidence level, in place of --level: 0.95 or 95."
    ),
)
test_options = options(
    click.option(
        "--test",
        type=Words(["discovery", "exclusion"], {"limit": "exclusion", "significance": "discovery"}),
        default="discovery",
        show_default=True,
        help="A significance, or CLs and an upper limit.",
    ),
    level_option,
)
progress_option = click.option(
    "--progress/--no-progress",
    default=None,
    callback=lambda _ctx, _param, show: {None: True, True: "always", False: False}[show],
    help="Show a bar on long runs.  [default: in a terminal]",
)
style_options = options(
    click.option(
        "--style", metavar="NAME", help="The plot's style: ATLAS, CMS, ... (these need mplhep)."
    ),
    click.option(
        "--label",
        metavar="TEXT",
        help="An experiment's label: 'ATLAS Internal', or 'CMS Preliminary; 138 fb^{-1}'.",
    ),
)
output_options = options(
    click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table."),
    click.option("--output-file", metavar="FILE", help="Write the JSON to this file."),
    click.option("--plot", metavar="FILE", help="Draw the result (.png, .pdf, .svg)."),
    click.option("--title", help="The plot's title; ROOT's notation and $mathtext$ are typeset."),
    click.option("--xlabel", help="The label of the plot's horizontal axis."),
    click.option("--ylabel", help="The label of its vertical axis."),
    style_options,
    click.option(
        "-v",
        "--verbose",
        count=True,
        expose_value=False,
        callback=_verbose,
        help="Log the route, the fits and the toys; twice for more.",
    ),
)
csv_option = click.option(
    "--csv", "as_csv", is_flag=True, help="Print CSV; --output-file then gets CSV too."
)


def require_one_format(as_json: bool, as_csv: bool) -> None:
    if as_json and as_csv:
        raise InputError("give --json or --csv, not both")


def named_csv(path: str | None) -> bool:
    return (path or "").lower().endswith(".csv")


@dataclass(frozen=True)
class Output:
    as_json: bool
    output_file: str | None
    plot: str | None
    labels: dict[str, str | None]
    look: "Look | None" = None

    @classmethod
    def take(
        cls,
        arguments: dict[str, Any],
        inputs: Iterable[str] = (),
        also: Sequence[str | None] = (),
        second_plot: str | None = None,
    ) -> "Output":
        """The output options out of `arguments`, checked before any long computation."""
        labels = {name: arguments.pop(name) for name in ("title", "xlabel", "ylabel")}
        style, label = arguments.pop("style"), arguments.pop("label")
        output = cls(
            arguments.pop("as_json"), arguments.pop("output_file"), arguments.pop("plot"), labels
        )
        plots = [path for path in (output.plot, second_plot) if path]
        if not plots:
            note_idle("there is no --plot", *labels, "style", "label")
        output._check_csv()
        taken = {os.path.realpath(path) for given in inputs for path in (given, *glob.glob(given))}
        for path in filter(None, (output.output_file, *plots, *also)):
            real = os.path.realpath(path)
            if real in taken:
                raise InputError(f"cannot write {path}: this command already reads or writes it")
            if os.path.isdir(real) or not os.path.isdir(os.path.dirname(real)):
                cause = "it is a folder" if os.path.isdir(real) else "its folder does not exist"
                raise InputError(f"cannot write {path}: {cause}")
            taken.add(real)
        if plots:
            from countsig_hep.plot import Look, file_format

            for path in plots:
                file_format(path)
            return replace(output, look=Look.named(style, label))
        return output

    def _check_csv(self) -> None:
        """JSON must never land in a file that is named as CSV."""
        if not self.wants_csv:
            return
        command = click.get_current_context().command.name
        if command not in _CSV_COMMANDS:
            raise InputError(
                f"cannot write {self.output_file}: `{command}` writes JSON and has no CSV, so name "
                f"the file .json. The commands with CSV are {', '.join(_CSV_COMMANDS)}"
            )
        if self.as_json:
            raise InputError(
                f"--json asks for JSON, but {self.output_file} is named as CSV; leave out --json, "
                f"or name the file .json"
            )

    @property
    def wants_csv(self) -> bool:
        return named_csv(self.output_file)

    def for_table(self, as_csv: bool) -> tuple["Output", Callable[[Any], Sequence[str]] | None]:
        """The output of a command that has --csv, and the `pieces` for its `emit`."""
        pieces = (lambda found: [found.to_csv()]) if as_csv or self.wants_csv else None
        return replace(self, as_json=self.as_json or as_csv), pieces

    def emit(
        self,
        result: Any,
        draw: Callable[..., Any],
        pieces: Callable[[Any], Iterable[str]] | None = None,
    ) -> None:
        """`pieces` gives the form for machines, if that is not the result's plain JSON."""
        from countsig_hep.io import json_text, write_atomically

        result = replace(result, warnings=(*notes(), *result.warnings))
        pieces = pieces or (lambda found: [json_text(found.to_dict())])
        if self.output_file:
            write_atomically(self.output_file, pieces(result))
        if self.as_json:
            for piece in pieces(result):
                click.echo(piece, nl=False)
            print_warnings(result.warnings)
        else:
            # A name that the terminal's encoding lacks must not cost the result.
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            click.echo(str(result).encode(encoding, "backslashreplace").decode(encoding))
        if self.plot:
            self.draw(self.plot, partial(draw, result, **self.labels))

    def draw(self, path: str, on_axes: Callable[[Any], Any]) -> None:
        """Write a plot in the chosen style, with the experiment's label."""
        from countsig_hep.plot import new_figure, save

        assert self.look is not None
        with self.look.applied():
            figure = new_figure()
            ax = figure.subplots()
            # First, so that the layout around the legend is the final one.
            self.look.add_label(ax)
            on_axes(ax)
            save(figure, path)
