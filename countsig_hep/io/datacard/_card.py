"""What a datacard says, before any histogram is read."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from countsig_hep.core import InputError

# One number, or the factors (down, up).
Entry: TypeAlias = float | tuple[float, float]
Range: TypeAlias = tuple[float, float]

POI = "r"
# As a rate or an observation, this stands for the integral of the histogram.
FROM_HISTOGRAM = -1.0
SHAPE_KINDS = ("shape", "shapeN", "shape?", "shapeN?")
LOG_KINDS = ("lnN", "lnU")
# The types that have an entry for each column, with the number of arguments before the entries.
ARGUMENTS = dict.fromkeys((*LOG_KINDS, *SHAPE_KINDS, "gmM", "trG"), 0) | {"gmN": 1, "unif": 2}

# No yield or factor is as large, and products of a few such numbers stay finite.
_LARGEST = 1e30


class CardLine(NamedTuple):
    """The words of one line, without its comment."""

    source: str
    number: int
    words: list[str]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.source}, line {self.number}: {cause}")

    def value(self, word: str, what: str) -> float:
        value = to_number(word)
        if value is None:
            raise self.error(f"{what} must be a number; got {word!r:.40}")
        return value


def to_number(word: str) -> float | None:
    try:
        value = float(word)
    except ValueError:
        return None
    return value if abs(value) <= _LARGEST and "_" not in word else None


def parameter_name(word: str) -> str:
    name = word.removesuffix("[nofloat]")
    return f"theta{name}" if name[:1].isdigit() else name


def kind_of(spelling: str) -> str:
    """Combine takes any type that starts with "shape"; for a TH1, only an N and a ? matter."""
    if not spelling.startswith("shape") or spelling == "shapeU" or "shapeL" in spelling:
        return spelling
    return ("shapeN" if "shapeN" in spelling else "shape") + "?" * spelling.endswith("?")


def sides(entry: Entry) -> tuple[float, float]:
    """The factors (down, up) of a log-normal entry."""
    return entry if isinstance(entry, tuple) else (1 / entry, entry)


class ProcessColumn(NamedTuple):
    """One process in one channel."""

    channel: str
    process: str
    is_signal: bool
    rate: float

    def __str__(self) -> str:
        return f"process '{self.process}' in channel '{self.channel}'"


@dataclass
class Nuisance:
    """A line with an entry for each column. Lines of one name share their parameter."""

    name: str
    kind: str
    arguments: tuple[float, ...]
    entries: dict[int, Entry]  # by the column's number, where it has an effect
    line: CardLine
    histogram_name: str  # the name before any renaming
    spelling: str  # the type as it is written, such as shapeN2


class Gaussian(NamedTuple):
    """A `param` line."""

    mean: float
    sigma: float
    bounds: Range
    line: CardLine


class Product(NamedTuple):
    """A formula: a constant times whole powers of variables."""

    constant: float
    powers: dict[str, int]


class CardVariable(NamedTuple):
    """The definition of a `rateParam` or an `extArg`: a start value, or a formula of others."""

    line: CardLine
    start: float = 1.0
    bounds: Range | None = None
    formula: Product | None = None


class RateParam(NamedTuple):
    name: str
    columns: list[int]
    line: CardLine


class McStats(NamedTuple):
    """An `autoMCStats` line."""

    threshold: float
    include_signal: bool
    splits_normalisation: bool  # hist-mode 1; mode 2 morphs the templates as they are
    line: CardLine


@dataclass
class Card:
    columns: list[ProcessColumn]
    channels: dict[str, dict[str, int]]  # the column's number, by channel and process
    observations: dict[str, float]  # empty if the card has no data
    shapes: dict[tuple[str, str], CardLine]  # by (channel, process)
    header: dict[str, CardLine]  # by the first word
    nuisances: dict[str, list[Nuisance]] = field(default_factory=dict)
    gaussians: dict[str, Gaussian] = field(default_factory=dict)
    variables: dict[str, CardVariable] = field(default_factory=dict)
    rate_params: list[RateParam] = field(default_factory=list)
    mc_stats: dict[str, McStats] = field(default_factory=dict)
    frozen: set[str] = field(default_factory=set)
    spared: dict[str, None] = field(default_factory=dict)  # what a `freeze` matched, but left
    flat_params: set[str] = field(default_factory=set)
    renamed: dict[str, str] = field(default_factory=dict)  # the last name, by each earlier one
    groups: dict[str, list[str]] = field(default_factory=dict)  # the parameters, by group

    def add(self, nuisance: Nuisance) -> None:
        self.nuisances.setdefault(nuisance.name, []).append(nuisance)

    def rename_in_groups(self, old: str, new: str) -> None:
        for name, members in self.groups.items():
            self.groups[name] = [new if member == old else member for member in members]

    def first_line(self, name: str) -> Nuisance:
        """Of the lines that share a parameter, the one whose type decides its range."""
        return min(self.nuisances[name], key=lambda each: (not each.entries, each.line.number))

    def of_kind(self, *kinds: str) -> list[Nuisance]:
        return [each for lines in self.nuisances.values() for each in lines if each.kind in kinds]
