"""The options that choose the method and steer its toys."""

from collections.abc import Callable, Iterable
from typing import Any

import click

from countsig_hep.cli._commands import note_idle
from countsig_hep.cli._output import (
    options,
    progress_option,
)
from countsig_hep.cli._values import COUNT, FRACTION, Words

_OTHER_METHOD_NAMES = {
    "q0": "q0",
    "asymptotics": "asymptotic",
    "r*": "rstar",
    "sum": "reference",
    "toy": "toys",
    "toybased": "toys",
}
method_option = click.option(
    "--method",
    type=Words(
        ["auto", "asymptotic", "rstar", "reference", "toys", "averaged"], _OTHER_METHOD_NAMES
    ),
    default="auto",
    show_default=True,
    help="auto chooses the one that can be trusted, and says why. rstar is r*, and reference "
    "is the sum over all outcomes. averaged gives a Z that is averaged over the constraints "
    "(Cousins and Highland).",
)


def expected_option(default: str, shown: str | bool = True) -> Callable[[Any], Any]:
    return click.option(
        "--expected",
        type=Words(["nominal", "post-fit"], {"pre-fit": "nominal"}),
        default=default,
        show_default=shown,
        help="Nuisance parameters of the expected result: nominal (pre-fit), or post-fit (pyhf).",
    )


toy_options = options(
    click.option("--ntoys", type=COUNT, help="Number of toys; with --target-error, the most."),
    click.option(
        "--target-error",
        type=FRACTION,
        help="Run toys until the error is below this: absolute for Z, otherwise relative.",
    ),
    click.option("--seed", type=COUNT, default=0, show_default=True, help="Seed of the toys."),
    click.option(
        "--workers",
        type=click.IntRange(1),
        metavar="N",
        help="Use N local processes.  [default: on long runs, all cores up to 8]",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster."),
    progress_option,
)


def note_without_toys(results: Iterable[Any], *names: str) -> None:
    from countsig_hep.infer import ran_toys

    if not ran_toys(results):
        # One worker only asks for no processes, and gets none.
        alone = click.get_current_context().params["workers"] == 1
        note_idle("no toys ran", "seed", *(() if alone else names))
