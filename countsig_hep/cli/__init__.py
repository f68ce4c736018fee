"""The `countsig` command. Commands import what they need when they run, so `--help` is quick."""

import click

from countsig_hep import __version__
from countsig_hep.cli import _convert, _counting, _fit, _grid, _impacts, _models
from countsig_hep.cli._commands import Commands
from countsig_hep.cli._loading import spell_out
from countsig_hep.cli._spelling import usual_name

__all__ = ["main"]


class _Main(Commands):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, spell_out(args))


@click.group(
    cls=_Main,
    context_settings={"help_option_names": ["-h", "--help"], "token_normalize_func": usual_name},
)
@click.version_option(__version__, prog_name="countsig")
def main() -> None:
    """Significances and limits beyond first order, for ROOT yields, workspaces and datacards."""


for _module in (_counting, _models, _fit, _impacts, _grid, _convert):
    for _command in _module.COMMANDS:
        main.add_command(_command)
