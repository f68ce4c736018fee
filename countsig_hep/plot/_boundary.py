"""A kinematic boundary in the plane of a grid: a linear equation between its two labels."""

import re
from dataclasses import dataclass

import numpy as np

from countsig_hep.core import Floats, InputError, listing
from countsig_hep.plot._canvas import Axes
from countsig_hep.plot._style import line_width
from countsig_hep.plot._text import typeset
from countsig_hep.studies import Layout

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_VERTICES = 400


@dataclass(frozen=True)
class Boundary:
    """The line a x + b y + c = 0, with `factors` (a, b, c), and its `text` in the legend."""

    factors: Floats
    text: str

    @classmethod
    def read(cls, given: str, layout: Layout) -> "Boundary":
        """From "m1 = m2 + 125". What follows a semicolon replaces the equation in the legend."""
        if reason := layout.why_no_plane():
            raise InputError(f"a boundary needs a grid in the plane of two labels, but {reason}")
        equation, _, text = str(given).partition(";")
        sides = [_factors(side, layout.labels) for side in re.split(r"[<>=]=?", equation)]
        factors = sides[0] - sides[1] if len(sides) == 2 else np.full(3, np.nan)
        if not (np.isfinite(factors).all() and factors[:2].any()):
            x, y = layout.labels
            raise InputError(
                f"the boundary must be a linear equation in {listing(layout.labels)}, such as "
                f"'{x} = {y} + 125' or '{y} = {x}/2'; got {given!r}"
            )
        return cls(factors, text.strip() or equation.strip())

    def draw(self, ax: Axes, style: str) -> None:
        """Within the present ranges of the axes, and so clear of the legend's room."""
        ranges = np.array([ax.get_xlim(), ax.get_ylim()])
        found = []
        # Stepping along both axes keeps the line smooth if one of them is logarithmic.
        for along, scale in enumerate((ax.get_xscale(), ax.get_yscale())):
            if not self.factors[1 - along]:
                continue
            low, high = ranges[along]
            steps = (np.geomspace if scale == "log" else np.linspace)(low, high, _VERTICES)
            other = -(self.factors[along] * steps + self.factors[2]) / self.factors[1 - along]
            found.append(np.c_[other, steps] if along else np.c_[steps, other])
        vertices = np.unique(np.concatenate(found), axis=0)
        inside = ((vertices >= ranges[:, 0]) & (vertices <= ranges[:, 1])).all(axis=1)
        label = typeset(self.text) + ("" if inside.any() else " (outside the plot)")
        ax.plot(*vertices[inside].T, style, color="0.45", linewidth=0.7 * line_width(), label=label)


def _factors(side: str, labels: tuple[str, ...]) -> Floats:
    """Those of the two labels and the constant in a sum such as "2*m1 - 125"; NaN if it is none."""
    names = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    term = re.compile(
        rf"(?P<sign>[+-])\s*(?P<factor>{_NUMBER})?\s*(?:\*?\s*(?P<label>{names}))?"
        rf"\s*(?:(?P<operator>[*/])\s*(?P<operand>{_NUMBER}))?\s*"
    )
    side = side.strip()
    side = side if side.startswith(("+", "-")) else f"+{side}"
    factors = np.zeros(3)
    position = 0
    while position < len(side):
        found = term.match(side, position)
        if not found or not (found["factor"] or found["label"]):
            return np.full(3, np.nan)
        value = float(found["sign"] + (found["factor"] or "1"))
        operand = float(found["operand"] or 1)
        if found["operator"] == "/":
            operand = 1 / operand if operand else np.nan
        factors[labels.index(found["label"]) if found["label"] else 2] += value * operand
        position = found.end()
    return factors
