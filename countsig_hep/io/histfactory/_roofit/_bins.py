"""The bins of a channel, and RooFit's histograms and per-bin parameters laid out in them."""

import functools
import math
from typing import Any

import numpy as np

from countsig_hep.core import Floats, listing
from countsig_hep.io.histfactory._roofit._objects import RooObject
from countsig_hep.io.histfactory._roofit._variables import edges_of, limits_of

_MAX_AXES = 3
# Of the narrowest bin. Earlier versions round an observable's range to six decimals.
_EDGE_TOLERANCE = 1e-3


def _binned_observables(node: RooObject) -> list[tuple[RooObject, Floats]]:
    """The observables of a RooHistFunc or a ParamHistFunc, in the order of its contents' axes."""
    if node.kind == "ParamHistFunc":
        observables = node.children("_dataVars")
        inner_names = [each.name for each in observables]
        axes = node.child("_dataSet").children("_vars")
        if [axis.name for axis in axes] != inner_names:
            raise node.refused("its observables are not those of its histogram")
        axes.reverse()  # Its parameters are in a TH1's order, in which x runs fastest.
    else:
        observables = node.children("_depList")
        inner_names = [each.name for each in node.children("_histObsList")]
        axes = node.child("_dataHist").children("_vars")
    names = sorted(axis.name for axis in axes)
    if names != sorted(set(inner_names)) or len(names) != len(observables):
        raise node.refused("its observables are not those of its histogram")
    if not 1 <= len(axes) <= _MAX_AXES:
        raise node.refused(f"it has {len(axes)} observables, and 1 to {_MAX_AXES} are supported")
    for observable in observables:
        if observable.kind != "RooRealVar":
            raise observable.refused(f"'{node.name}' is binned in it, and it is no real variable")
    return [(observables[inner_names.index(axis.name)], edges_of(axis)) for axis in axes]


class ChannelBins:
    """Those of the channel's first histogram. In flat arrays the last observable runs fastest."""

    def __init__(self, first: RooObject) -> None:
        found = _binned_observables(first)
        self.edges = {observable.name: edges for observable, edges in found}
        if len(self.edges) < len(found):
            raise first.refused("two of its axes are the same observable")
        self.shape = tuple(edges.size - 1 for edges in self.edges.values())
        self.size = math.prod(self.shape)
        first.buffer.spend("numbers", self.size)
        for observable, edges in found:
            if not _close(np.array(limits_of(observable)), edges[[0, -1]], edges):
                raise observable.refused(f"its range is not that of the histogram '{first.name}'")
        widths = [np.diff(edges) for edges in self.edges.values()]
        self.volumes: Floats = functools.reduce(np.multiply.outer, widths).ravel()

    def contents(self, function: RooObject) -> Floats:
        if function.kind != "RooHistFunc":
            raise function.refused("a template must be a plain histogram (RooHistFunc)")
        if function.number("_intOrder") != 0:
            raise function.refused("it interpolates between its bins")
        values: Floats = self._arranged(function, function.child("_dataHist").doubles("_wgt"))
        if not np.isfinite(values).all():
            raise function.refused("its contents are not finite")
        return values

    def parameters(self, function: RooObject) -> list[RooObject]:
        """Of a ParamHistFunc, one for each bin."""
        found = function.children("_paramSet")
        return [found[i] for i in self._arranged(function, np.arange(len(found)))]

    def require_same(self, function: RooObject) -> list[str]:
        """Returns the names of the function's axes, in its own order."""
        own = _binned_observables(function)
        names = [observable.name for observable, _ in own]
        if sorted(names) != sorted(self.edges):
            raise function.refused(
                f"it depends on {listing(names)}, but its channel on {listing(list(self.edges))}"
            )
        for observable, edges in own:
            shared = self.edges[observable.name]
            if edges.size != shared.size or not _close(edges, shared, shared):
                raise function.refused("its bins differ from the others of its channel")
        return names

    def _arranged(self, function: RooObject, values: Any) -> Any:
        names = self.require_same(function)
        if values.size != self.size:
            raise function.refused(f"it has {values.size} values for {self.size} bins")
        table = values.reshape([self.edges[name].size - 1 for name in names])
        return table.transpose([names.index(name) for name in self.edges]).ravel()


def _close(these: Floats, those: Floats, edges: Floats) -> bool:
    return bool((np.abs(these - those) <= _EDGE_TOLERANCE * np.diff(edges).min()).all())
