"""The options of `countsig grid` on its axes, contours and cross-sections."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from countsig_hep.cli._commands import note_idle, notes
from countsig_hep.cli._output import Output, options
from countsig_hep.core import InputError, printable

if TYPE_CHECKING:
    from countsig_hep.studies import Grid, Layout

contour_options = options(
    click.option(
        "--log",
        multiple=True,
        metavar="LABEL",
        help="Draw and interpolate this label in its logarithm; repeatable.  "
        "[default: labels that span decades]",
    ),
    click.option("--no-log", is_flag=True, help="Keep every label linear."),
    click.option("--contours", metavar="FILE", help="Write the contours to this file, as CSV."),
    click.option(
        "--cross-section",
        metavar="FILE",
        help="A table of each point's cross-section and its uncertainty (CSV or JSON): for limits "
        "on the cross-section, the excluded range, and the theory band of contours.",
    ),
    click.option(
        "--markers/--no-markers",
        default=True,
        help="Show the points beside contours, or hide them.",
    ),
    click.option(
        "--boundary",
        multiple=True,
        metavar="EQUATION",
        help="Draw a kinematic boundary with the contours, as in 'm1 = m2 + 125'; repeatable.",
    ),
)


@dataclass(frozen=True)
class ContourOutput:
    path: str | None
    log: tuple[str, ...] | bool | None
    cross_section: str | None
    markers: bool
    boundary: tuple[str, ...]

    @classmethod
    def take(cls, arguments: dict[str, Any]) -> "ContourOutput":
        """These options out of `arguments`, which must still hold the output options."""
        path, log, linear = (arguments.pop(name) for name in ("contours", "log", "no_log"))
        if log and linear:
            raise InputError("give --log or --no-log, not both")
        if path and path.lower().endswith((".json", ".png", ".pdf", ".svg")):
            raise InputError(f"--contours writes CSV, so name the file .csv; got {path}")
        table = arguments.pop("cross_section")
        if table:
            if arguments["test"] != "exclusion" or arguments["limits"] is False:
                raise InputError(
                    "--cross-section needs the limit at each point: give --test exclusion, and "
                    "leave out --no-limits"
                )
            if table == "-":
                raise InputError("--cross-section takes a file, and not standard input")
            arguments["limits"] = True
        if not arguments["plot"]:
            note_idle("there is no --plot", "markers", "boundary")
        if not (path or arguments["plot"] or table):
            note_idle("there is no --plot or --contours", "log", "no_log")
        markers = arguments.pop("markers")
        boundary = arguments.pop("boundary")
        return cls(path, False if linear else log or None, table, markers, boundary)

    def check(self, patches: Sequence[str]) -> None:
        """Refuse what the patches' labels do not allow, before any point is computed."""
        from countsig_hep.io import read_signals
        from countsig_hep.plot import Boundary
        from countsig_hep.studies import Grid, GridPoint, cross_sections_of, require_uncertainty

        # Standard input cannot be read twice, so it is checked with the result.
        needs_points = self.path or self.log or self.cross_section or self.boundary
        if not needs_points or "-" in patches:
            return
        signals = read_signals(patches, {})
        points = tuple(GridPoint(each.name, each.values, error=each.error) for each in signals)
        layout = Grid(points, ())._layout(self.log)
        if self.path:
            layout.require_plane()
        for equation in self.boundary:
            Boundary.read(equation, layout)
        if self.cross_section:
            theory = cross_sections_of(self.cross_section, points)
            if not layout.why_no_plane():
                require_uncertainty(theory)

    def emit(
        self, output: Output, result: "Grid", pieces: Callable[[Any], Sequence[str]] | None
    ) -> None:
        """As `output.emit`, with the contours' file and their warnings, or the excluded ranges."""
        from countsig_hep import plot, studies
        from countsig_hep.io import json_text, write_atomically

        layout = result._layout(self.log)
        if self.path or (output.plot and not layout.why_no_plane()):
            contours = studies.contours_with_theory(result, self.cross_section, self.log)
            notes().extend(contours.warnings)
            if self.path:
                write_atomically(self.path, contours.to_csv())
        elif not layout.why_no_plane():
            note_idle("there is no --plot or --contours", "cross_section")
        if output.plot and layout.why_no_plane():
            note_idle("the plot has no contours", "markers")
        ranges = {}
        if self.cross_section and layout.is_series():
            ranges = studies.excluded_ranges(result, self.cross_section, self.log)

        def with_ranges(found: "Grid") -> list[str]:
            return [json_text(found.to_dict() | {"excluded_ranges": ranges})]

        draw = partial(
            plot.grid,
            log=self.log,
            cross_section=self.cross_section,
            markers=self.markers,
            boundary=self.boundary,
        )
        output.emit(result, draw, pieces or (with_ranges if ranges else None))
        if ranges:
            # Beside JSON or CSV, the lines for people go to standard error.
            click.echo(_ranges_table(layout, ranges), err=output.as_json)


def _ranges_table(layout: "Layout", ranges: dict[str, list[tuple[float, float]]]) -> str:
    from countsig_hep.studies import ranges_text

    names = [
        name.replace("_theory_down", ", theory -1 sigma").replace("_theory_up", ", theory +1 sigma")
        for name in ranges
    ]
    width = max(map(len, names))
    rows = [
        f"{name:{width}}  {ranges_text(found, layout)}"
        for name, found in zip(names, ranges.values(), strict=True)
    ]
    ends = {end for found in ranges.values() for each in found for end in each}
    if open_ends := sorted(ends.intersection(layout.places[:, 0].tolist())):
        places = " and ".join(f"{end:.10g}" for end in open_ends)
        rows += ["", f"Note: The exclusion may go on past {places}, where the grid's limits end."]
    return "\n".join(["", f"excluded {printable(layout.labels[0])}, within the grid", *rows])
