"""The options that name yields, which the commands on histograms share."""

import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from countsig_hep.cli._commands import Command
from countsig_hep.cli._output import (
    Output,
    options,
    progress_option,
)
from countsig_hep.cli._values import (
    COUNT,
    FRACTION,
    NUMBER,
    as_number,
    ends_of_range,
    mistake_in_number,
    plain_minus,
)
from countsig_hep.core import InputError


def _number_or_text(value: str) -> float | str:
    number = as_number(value)
    return value if number is None else number


def _yields(_ctx: Any, param: Any, values: tuple[str, ...]) -> list[float | str] | None:
    for value in values:
        advice = mistake_in_number(value, param.name)
        if advice and not os.path.exists(value):
            if "," in value:
                advice += f". To add several yields, repeat {param.opts[0]}"
            raise click.BadParameter(f"{value!r} is not a number: {advice}")
    return [_number_or_text(value) for value in values] or None


def _range(_ctx: Any, _param: Any, value: str | None) -> Any:
    if value is None:
        return None
    ends = re.split(r"\s*[:,]\s*|\s+", value.strip())
    if len(ends) == 2:
        low, high = _number_or_text(ends[0] or "-inf"), _number_or_text(ends[1] or "inf")
        if isinstance(low, float) and isinstance(high, float):
            return low, high
    return value


def _rebin(ctx: click.Context, param: click.Parameter, value: str | None) -> list[float] | None:
    return (
        None
        if value is None
        else [COUNT.convert(part, param, ctx) for part in re.split("[,x]", value)]
    )


class YieldCommand(Command):
    """Lets --range and --syst take one word more or less, which no click option can."""

    def joined(self, args: list[str]) -> list[str]:
        for i in reversed(range(len(args) - 2)):
            ends = args[i + 1 : i + 3]
            if args[i] == "--range" and all(isinstance(_number_or_text(x), float) for x in ends):
                args[i + 1 : i + 3] = [":".join(ends)]
        for i in reversed(range(len(args) - 4)):
            # These commands have no arguments, so a fourth word can only be the down side.
            if args[i] == "--syst" and not args[i + 4].startswith("-"):
                joint = "/" if args[i + 3].endswith("%") else ","
                args[i + 3 : i + 5] = [joint.join(args[i + 3 : i + 5])]
        return args

    def invoke(self, ctx: click.Context) -> Any:
        # "600-900" can be a bin's label, so it is a mistake only once the histogram has none.
        given = ctx.params["range"]
        try:
            return super().invoke(ctx)
        except InputError as error:
            if not str(error).startswith("range: the histogram does not"):
                raise
            ends = ends_of_range(given)
            if ends is None and not re.fullmatch(r"[-+\d.,:\s]+", given):
                raise
            raise InputError(
                f"--range takes two numbers, as in --range {' '.join(ends or ('0.5', '1.5'))}; "
                f"'{given}' would be a bin's label, and this axis has no labels"
            ) from None


def yield_option(
    name: str, text: str, required: bool = False, aliases: Sequence[str] = ()
) -> Callable[[Any], Any]:
    """The argument is called as the option's `name`, whichever spelling is used."""
    return click.option(
        name,
        *aliases,
        name.removeprefix("--"),
        multiple=True,
        required=required,
        metavar="YIELD",
        callback=_yields,
        help=text,
    )


EPILOG = (
    "YIELD is a number, or file.root:path to a histogram or tree. [label] after it chooses on a "
    "labelled axis. * and ? match files, keys and labels, but add no data or variations to the "
    "samples. Without an uncertainty option the background is known."
)
yield_options = options(
    yield_option("--signal", "Signal yield; repeat to add.", required=True, aliases=["--s"]),
    yield_option(
        "--background", "Background yield; repeat to add.", required=True, aliases=["--b"]
    ),
    click.option(
        "--tau",
        type=NUMBER,
        help="Background in the control region over that in the signal region.",
    ),
    click.option("--sigma-b", type=NUMBER, help="Uncertainty of the background, in events."),
    click.option("--rel-sigma-b", type=FRACTION, help="The same relative to it: 0.2 or 20%."),
    yield_option("--control", "Yield of the control region, tau * b."),
    click.option("--mc-stat", is_flag=True, help="Add the MC error from the background's Sumw2."),
    click.option(
        "--range",
        metavar="LOW HIGH",
        callback=_range,
        help="Use only these bins; or give one bin's label.",
    ),
    click.option("--flow", is_flag=True, help="Add under- and overflow to the outermost bins."),
    click.option(
        "--syst",
        "systematics",
        nargs=3,
        multiple=True,
        metavar="NAME SAMPLES VARIATION",
        help="A systematic on the samples that match: 20%, +20%/-10%, a source or a [label] with "
        "{side} and {sample}, two of them for up and down, or one to mirror.",
    ),
    click.option(
        "--sample-scale",
        "sample_scales",
        type=(str, NUMBER),
        multiple=True,
        metavar="SAMPLES FACTOR",
        help="Multiply the samples that match.",
    ),
    click.option("--rebin", metavar="N[,M]", callback=_rebin, help="Merge N bins on each axis."),
    click.option("--cut", metavar="EXPRESSION", help="For trees: the events to keep."),
    click.option("--weight", metavar="EXPRESSION", help="For trees: each event's weight."),
    click.option(
        "--variable",
        "variables",
        type=(str, COUNT, NUMBER, NUMBER),
        multiple=True,
        metavar="EXPRESSION BINS LOW HIGH",
        help="For trees: an axis to fill; at most two.",
    ),
    progress_option,
)
scale_option = click.option("--scale", type=NUMBER, default=1.0, help="Multiply the luminosity.")


def take_output(arguments: dict[str, Any], *also: str | None) -> Output:
    """Also turns the options on samples into the studies' arguments."""
    from countsig_hep.io import split_source
    from countsig_hep.yields import Systematic, variation_sides

    arguments["systematics"] = [
        (name, samples, plain_minus(given) if given.endswith("%") else given)
        for name, samples, given in arguments["systematics"]
    ]
    sources = [side for *_, given in arguments["systematics"] for side in variation_sides(given)]
    arguments["systematics"] = [Systematic(*words) for words in arguments["systematics"]]
    scales: dict[str, float] = {}
    for pattern, factor in arguments["sample_scales"]:
        scales[pattern] = scales.get(pattern, 1.0) * factor
    arguments["sample_scales"] = scales
    roles = ("signal", "background", "control", "observed")
    given = [x for role in roles for x in arguments.get(role) or () if isinstance(x, str)]
    given += [re.sub(r"\{s(ide|ample)\}", "*", source) for source in sources]
    return Output.take(arguments, [split_source(source)[0] for source in given], also)
