"""The axes of a distribution or a data set, and the order of their bins."""

import math

import numpy as np

from countsig_hep.core import Floats, listing
from countsig_hep.io.histfactory._conventions import SizeBudget, same_edges
from countsig_hep.io.histfactory._hs3._entries import JsonEntry, as_number

_MOST_AXES = 3
_OFF_CENTRE = 1e-3  # of the width of a bin, for rounding


class Hs3Binning:
    """In "contents" the last axis runs fastest. What is returned has x fastest, like the gammas."""

    def __init__(self, owner: JsonEntry, budget: SizeBudget) -> None:
        self.budget = budget
        axes = owner.named("axes", "axis")
        if not 1 <= len(axes) <= _MOST_AXES:
            raise owner.error(f"it has {len(axes)} axes, and HistFactory has 1 to {_MOST_AXES}")
        self.edges = {name: self._edges(axis) for name, axis in axes.items()}
        self.shape = [len(edges) - 1 for edges in self.edges.values()]
        self.size = math.prod(self.shape)

    def _edges(self, axis: JsonEntry) -> Floats:
        axis.allow("edges", "nbins", "min", "max", "value", "const")
        if "edges" in axis:
            edges = axis.numbers("edges")
            self.budget.add_yields(len(edges))
        else:
            bins = axis.number("nbins")
            if bins < 1 or not bins.is_integer():
                raise axis.error("'nbins' must be a positive whole number")
            self.budget.add_yields(int(bins))
            edges = np.linspace(axis.number("min"), axis.number("max"), int(bins) + 1)
        if len(edges) < 2 or not (np.diff(edges) > 0).all():
            raise axis.error("it needs at least two edges, which rise")
        return edges

    def stored(self, entry: JsonEntry, key: str) -> Floats:
        """A number for each bin, in the file's order."""
        self.budget.add_yields(self.size)
        return entry.numbers(key, self.size)

    def contents(self, entry: JsonEntry) -> Floats:
        return self.stored(entry, "contents").reshape(self.shape).ravel(order="F")

    def counts(self, data: JsonEntry) -> Floats:
        """Of a data set, whose axes may come in another order."""
        kind = data.text("type")
        if kind not in ("binned", "unbinned"):
            raise data.error(f"its type is {kind!r:.40}, and only binned data can be read")
        axes = list(data.named("axes", "axis"))
        if set(axes) != set(self.edges):
            raise data.error(
                f"its axes are {listing(axes) or 'missing'}, but its distribution has "
                f"{listing(list(self.edges))}"
            )
        counts = self._binned(data) if kind == "binned" else self._at_centres(data, axes)
        if (counts < 0).any():
            raise data.error("it has a negative count")
        return counts.transpose([axes.index(name) for name in self.edges]).ravel(order="F")

    def _binned(self, data: JsonEntry) -> Floats:
        data.allow("type", "axes", "contents", "errors", "uncertainty")
        own = Hs3Binning(data, self.budget)
        if not same_edges(list(self.edges.values()), [own.edges[name] for name in self.edges]):
            raise data.error("it has other bins than its distribution")
        return own.stored(data, "contents").reshape(own.shape)

    def _at_centres(self, data: JsonEntry, axes: list[str]) -> Floats:
        """ROOT writes the counts of a 2D or 3D channel as weighted points, one in each bin."""
        refusal = data.error(
            "its type is 'unbinned', and it is not one count at the centre of each bin; only "
            "binned data can be read"
        )
        entries = data.fields.get("entries")
        if not isinstance(entries, list) or len(entries) != self.size:
            raise refusal
        if not all(isinstance(entry, list) and len(entry) == len(axes) for entry in entries):
            raise refusal
        data.allow("type", "axes", "entries", "weights")
        places = []
        for column, name in enumerate(axes):
            edges = self.edges[name]
            points = np.array([as_number(entry[column]) for entry in entries])
            bins = np.clip(np.searchsorted(edges, points) - 1, 0, len(edges) - 2)
            fractions = (points - edges[bins]) / np.diff(edges)[bins]
            if not (np.abs(fractions - 0.5) < _OFF_CENTRE).all():
                raise refusal
            places.append(bins)
        counts = np.full([len(self.edges[name]) - 1 for name in axes], np.nan)
        # ROOT leaves out the weights if all are 1.
        counts[tuple(places)] = self.stored(data, "weights") if "weights" in data else 1.0
        if np.isnan(counts).any():
            raise refusal
        return counts
