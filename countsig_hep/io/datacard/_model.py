"""The pyhf model that is being built from a card, with its specification and its dialect."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from countsig_hep.core import Floats, Spec
from countsig_hep.io.datacard._card import POI, Card, CardLine, ProcessColumn, Range
from countsig_hep.io.datacard._differences import CombineDifferences
from countsig_hep.io.workspace.dialects import COMBINE, Dialect

# Every variation holds all bins of its channel, so a short card can ask for many numbers.
MAX_NUMBERS = 30_000_000
# Combine's range for a parameter with a unit Gaussian constraint.
GAUSSIAN_RANGE = (-7.0, 7.0)
# pyhf's least value for a Poisson-constrained factor; at 0 its likelihood can be undefined.
LEAST_FACTOR = 1e-10
# Combine's least content of a bin. Without autoMCStats, that is of a template of unit area.
FLOOR = 1e-9
# Edges that differ by less than this share of the narrowest bin are the same.
_SAME_EDGE = 1e-3


@dataclass
class Morphing:
    """A column's histogram as Combine morphs it, where the sample has the nearest plain numbers."""

    nominal: Floats  # before the floor
    renormalised: bool
    logarithmic: bool = False
    # By name: (width, [(down, up), bin]) of each line, as in a dialect's `MorphTerm`.
    terms: dict[str, list[tuple[float, Floats]]] = field(default_factory=dict)

    @property
    def floor(self) -> float:
        return FLOOR * (float(self.nominal.sum()) if self.renormalised else 1.0)


@dataclass
class DraftSample:
    """A column's yield: scale x (nominal + shifts) x all its factors."""

    column: ProcessColumn
    nominal: Floats
    errors: Floats | None  # of the histogram's bins; None for a count
    scale: float = 1.0
    morphing: Morphing | None = None  # None for a count
    start: float = 1.0  # the product of the factors at their start values
    factors: dict[str, str] = field(default_factory=dict)  # the modifier's type, by name
    normalisations: dict[str, tuple[float, float]] = field(default_factory=dict)  # (down, up)
    shifts: dict[str, Floats] = field(default_factory=dict)  # [(down, up), bin]
    # A linear factor mean + slope x theta, as (mean, slope).
    linear: dict[str, tuple[float, float]] = field(default_factory=dict)
    poisson: dict[str, Floats] = field(default_factory=dict)  # relative widths, by bin

    @property
    def weight(self) -> float:
        """What multiplies the nominal bins at the start values."""
        return self.scale * self.start * self._means()

    @property
    def has_cross_terms(self) -> bool:
        """Whether a linear factor meets another variation, to which a plain histosys only adds."""
        return bool(self.linear) and len(self.linear) + len(self.shifts) > 1

    def _means(self, without: str | None = None) -> float:
        product = 1.0
        for name, (mean, _) in self.linear.items():
            product *= 1.0 if name == without else mean
        return product

    def normalise(self, name: str, factors: tuple[float, float]) -> None:
        # pyhf takes one modifier of a name and a type, so repeated lines are joined.
        if name in self.normalisations:
            down, up = self.normalisations[name]
            factors = down * factors[0], up * factors[1]
        self.normalisations[name] = factors

    def multiply(self, name: str, start: float, line: CardLine, kind: str = "normfactor") -> None:
        self._require_new(name, line)
        self.factors[name] = kind
        self.start *= start

    def add_linear(self, name: str, mean: float, slope: float, line: CardLine) -> None:
        self._require_new(name, line)
        self.linear[name] = mean, slope

    def _require_new(self, name: str, line: CardLine) -> None:
        if name in self.factors or name in self.linear:
            raise line.error(f"'{name}' multiplies {self.column} twice, which pyhf cannot express")

    def spec(self) -> Spec:
        scale = self.scale * self._means()
        data = scale * self.nominal
        modifiers: list[Spec] = [
            {"name": name, "type": kind, "data": None} for name, kind in self.factors.items()
        ]
        modifiers += [
            {"name": name, "type": "normsys", "data": {"hi": up, "lo": down}}
            for name, (down, up) in self.normalisations.items()
        ]
        modifiers += [
            {"name": name, "type": "histosys", "data": {"hi_data": up, "lo_data": down}}
            for name, shifts in self._all_shifts(scale)
            for down, up in [_finite(data + shifts)]
        ]
        modifiers += [
            {"name": name, "type": "shapesys", "data": _finite(np.abs(data) * widths)}
            for name, widths in self.poisson.items()
        ]
        return {"name": self.column.process, "data": _finite(data), "modifiers": modifiers}

    def rule(self, written: Spec) -> Spec:
        """The dialect's rule for the sample that `spec` has `written`."""
        morphing = self.morphing
        if morphing is None:
            return {"floor": None, "factors": list(self.linear)}
        scale = self.scale * self._means()
        shapes = {m["name"]: m["data"] for m in written["modifiers"] if m["type"] == "histosys"}
        rule: Spec = {
            "floor": scale * morphing.floor,
            "renormalised": morphing.renormalised,
            "logarithmic": morphing.logarithmic,
            "added": [name for name in shapes if name not in morphing.terms],
            "factors": list(self.linear),
            "morphs": {},
        }
        if not np.array_equal(morphing.nominal, self.nominal):
            rule["nominal"] = [written["data"], _finite(scale * morphing.nominal)]
        unit = 1.0 if morphing.logarithmic else scale
        for name, terms in morphing.terms.items():
            (width, shifts), *others = terms
            is_plain = not (morphing.logarithmic or others) and width == 1
            if not (is_plain and np.array_equal(shifts, self.shifts[name])):
                sides = [shapes[name]["lo_data"], shapes[name]["hi_data"]]
                exact = [[width, *_finite(unit * shifts)] for width, shifts in terms]
                rule["morphs"][name] = [sides, exact]
        return rule

    def _all_shifts(self, scale: float) -> Iterator[tuple[str, Floats]]:
        for name, shifts in self.shifts.items():
            yield name, scale * shifts
        for name, (_, slope) in self.linear.items():
            yield name, np.outer([-slope, slope], self.scale * self._means(name) * self.nominal)


def _finite(values: Floats) -> list[float]:
    if not np.isfinite(values).all():
        raise OverflowError
    numbers: list[float] = values.tolist()
    return numbers


class Draft:
    """The samples of the columns that count, their data, and the settings of the parameters."""

    def __init__(self, card: Card, differences: CombineDifferences) -> None:
        self.card, self.differences = card, differences
        self.samples: dict[int, DraftSample] = {}  # by the column's number
        self.channels: dict[str, list[DraftSample]] = {}
        self.data: dict[str, Floats] = {}
        self.settings: dict[str, Spec] = {}
        self._edges: dict[str, Floats | None] = {}  # None if the channel's histograms disagree
        self._numbers = 0

    def add_edges(self, channel: str, edges: Floats) -> None:
        """Combine goes by the bins' numbers, so edges that differ or do not rise are no error."""
        known = self._edges.setdefault(channel, edges)
        rising = np.isfinite(edges).all() and (np.diff(edges) > 0).all()
        if known is None or not rising or known.size != edges.size:
            self._edges[channel] = None
            return
        if np.abs(edges - known).max() > _SAME_EDGE * np.diff(edges).min():
            self._edges[channel] = None

    def reserve(self, numbers: int, line: CardLine) -> None:
        self._numbers += numbers
        if self._numbers > MAX_NUMBERS:
            raise line.error(
                f"the workspace would hold more than the limit of {MAX_NUMBERS:,} numbers; use "
                f"fewer bins, or mask channels"
            )

    def declare(self, name: str, bounds: Range, start: float | None = None) -> Spec:
        """The setting of a parameter with one value. The first declaration holds."""
        low, high = bounds
        # pyhf's fit with SciPy fails on a range of no width, even for a fixed parameter.
        room = max(1.0, abs(low)) if low == high else 0.0
        setting: Spec = {"name": name, "bounds": [_finite(np.array([low - room, high + room]))]}
        if start is not None:
            setting["inits"] = [start]
        if name in self.card.frozen or low == high:
            setting["fixed"] = True
        return self.settings.setdefault(name, setting)

    def fresh(self, name: str) -> str:
        """`name`, changed if the card has a parameter or a channel of that name."""
        card = self.card
        taken = (self.settings, self.channels, card.nuisances, card.variables, card.gaussians)
        while any(name in names for names in taken):
            name += "_"
        return name

    def events(self, channel: str) -> float:
        """The larger of the observed and the expected total."""
        expected = sum(abs(each.weight * each.nominal.sum()) for each in self.channels[channel])
        return float(max(expected, self.data[channel].sum() if self.data else 0.0))

    def spec(self) -> Spec:
        spec: Spec = {
            "version": "1.0.0",
            "channels": [
                {"name": name, "samples": [sample.spec() for sample in samples]}
                for name, samples in self.channels.items()
            ],
            "measurements": [
                {
                    "name": "datacard",
                    "config": {"poi": POI, "parameters": [*self.settings.values()]},
                }
            ],
        }
        if self.data:
            spec["observations"] = [
                {"name": name, "data": counts.tolist()} for name, counts in self.data.items()
            ]
        return self._dialect(spec).added_to(spec)

    def _dialect(self, spec: Spec) -> Dialect:
        rules = {
            channel["name"]: {
                written["name"]: sample.rule(written)
                for sample, written in zip(samples, channel["samples"], strict=True)
                if sample.morphing or sample.has_cross_terms
            }
            for samples, channel in zip(self.channels.values(), spec["channels"], strict=True)
        }
        return Dialect(
            tool=COMBINE,
            samples=rules,
            bin_floor=FLOOR if self.card.mc_stats and self.card.shapes else None,
            groups=self.card.groups,
            constraint_channels=[name for name in self.channels if name not in self.card.channels],
            edges={name: x.tolist() for name, x in self._edges.items() if x is not None},
            losses=[[note.code, str(note)] for note in self.differences.losses()],
        )
