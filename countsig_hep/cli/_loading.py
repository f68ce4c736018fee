"""The options that say which model is meant, and the model that they give."""

import os
import sys
from collections.abc import Iterable
from typing import Any

import click

from countsig_hep.cli._commands import note_idle, notes
from countsig_hep.cli._output import Output, options
from countsig_hep.cli._spelling import usual_option
from countsig_hep.cli._values import DASHES, NUMBER, plain_minus
from countsig_hep.core import InputError, Model


def _fixed(_ctx: Any, _param: Any, values: tuple[str, ...]) -> dict[str, float | None]:
    fixed: dict[str, float | None] = {}
    for text in values:
        if "," in text:
            # Only the model can tell a list from a name that holds a comma.
            fixed[text] = None
            continue
        name, equals, value = text.partition("=")
        try:
            fixed[name] = float(plain_minus(value)) if equals else None
        except ValueError:
            raise click.BadParameter(f"{text!r} is not NAME or NAME=VALUE") from None
    return fixed


def _is_pattern(word: str) -> bool:
    """Whether the word after --symmetrise belongs to it, and is no option and no file."""
    is_file = os.path.exists(word) and not os.path.isdir(word)
    like_file = any(part in word for part in (os.sep, ".json", ".root")) or word.endswith(
        (".txt", ".gz", ".xml")
    )
    return not (word.startswith(("-", *DASHES)) or is_file or like_file)


def spell_out(words: list[str]) -> list[str]:
    """Give a bare --symmetrise its value, since click would take the WORKSPACE after it for one."""
    end = words.index("--") if "--" in words else len(words)
    return [
        "--symmetrise=*"
        if usual_option(word) == "--symmetrise"
        and i < end
        and not any(map(_is_pattern, words[i + 1 : i + 2]))
        else word
        for i, word in enumerate(words)
    ]


mass_option = click.option("--mass", type=NUMBER, help="What $MASS stands for in a datacard.")
mask_option = click.option(
    "--mask", multiple=True, metavar="CHANNEL", help="Leave out a datacard's channel; repeatable."
)
symmetrise_option = click.option(
    "--symmetrise",
    multiple=True,
    metavar="[PATTERN]",
    help="Make all variations symmetric, or those whose name matches; repeatable.",
)
source_options = options(
    click.option("--measurement", help="The measurement or analysis to use.  [default: the first]"),
    click.option(
        "--data", metavar="NAME", help="The data set of a ROOT model.  [default: the observed one]"
    ),
    click.option("--poi", "poi_name", metavar="NAME", help="The parameter of interest."),
)
choice_options = options(
    source_options,
    click.option(
        "--fix",
        multiple=True,
        metavar="NAME[=VALUE]",
        callback=_fixed,
        help="Hold a parameter, a group, a pattern or a list a,b=1; repeatable.",
    ),
    click.option(
        "--blind", is_flag=True, help="Use no observed count; give expected results only."
    ),
    mask_option,
    symmetrise_option,
)
model_options = options(
    click.argument("workspace", default="-"),
    click.option(
        "-p",
        "--patch",
        "patches",
        multiple=True,
        metavar="PATCH",
        help="A JSON patch, or PATCHSET:NAME for one point of a patchset; repeatable.",
    ),
    choice_options,
    mass_option,
)


def refuse_to_overwrite(inputs: Iterable[str], output: str | None) -> None:
    """For a card's ROOT files, which are known only once it has been read."""
    if output and os.path.realpath(output) in map(os.path.realpath, inputs):
        raise InputError(f"cannot write {output}: this command already reads it")


def load(
    arguments: dict[str, Any], second_plot: str | None = None
) -> tuple[Output, list[float] | None, Model]:
    from countsig_hep.io import ModelChoice, build_model, sources

    workspace, paths = arguments.pop("workspace"), arguments.pop("patches")
    if workspace == "-" and sys.stdin.isatty():
        raise InputError("name a workspace file or a datacard, or pipe one to standard input")
    files = [workspace, *(sources.split_patch(path)[0] for path in paths)]
    output = Output.take(arguments, files, second_plot=second_plot)
    blind = arguments.pop("blind")
    wish = sources.Wish(
        measurement=arguments.pop("measurement"),
        data=arguments.pop("data"),
        blind=blind,
        poi=arguments.pop("poi_name"),
    )
    found = sources.read_model(workspace, arguments.pop("mass"), arguments.pop("mask"), wish)
    refuse_to_overwrite(found.files, output.output_file)
    notes().extend(found.notes)
    patches = [sources.read_patch(path, found.spec) for path in paths]
    choice = ModelChoice(
        wish.measurement,
        wish.poi,
        tuple(arguments.pop("fix").items()),
        blind,
        arguments.pop("symmetrise"),
    )
    data, pdf = build_model(found.spec, patches, choice, notes=notes())
    if data is None and arguments.get("expected") == "post-fit":
        note_idle("a blind analysis has no data to fit", "expected")
    return output, data, pdf
