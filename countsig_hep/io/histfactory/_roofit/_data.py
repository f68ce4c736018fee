"""The counts of each channel, from a RooDataSet or a RooDataHist."""

from typing import Any, NamedTuple

import numpy as np

from countsig_hep.core import Floats, listing
from countsig_hep.io.histfactory._roofit._bins import ChannelBins
from countsig_hep.io.histfactory._roofit._buffer import WorkspaceFault, damaged
from countsig_hep.io.histfactory._roofit._objects import RooObject
from countsig_hep.io.histfactory._roofit._variables import states_of, value_of

_OBSERVED = "obsData"  # HistFactory's name
_CENTRE_TOLERANCE = 1e-3  # of the bin's width


class DataEntries(NamedTuple):
    columns: dict[str, Floats]  # by observable
    weights: Floats


def choose_data(workspace: RooObject, wanted: str | None) -> RooObject:
    found = {each.name: each for each in workspace.children("_dataList")}
    offer = f"its data sets are {listing(list(found), 10)}" if found else "it has no data sets"
    if wanted is not None:
        if wanted not in found:
            raise WorkspaceFault(f"there is no data set '{wanted}'; {offer}")
        return found[wanted]
    observed = [name for name in found if "asimov" not in name.lower()]
    if _OBSERVED in found or len(observed) == 1:
        return found.get(_OBSERVED) or found[observed[0]]
    problem = "several data sets may be the observed one" if observed else "it has no observed data"
    advice = ": choose one with --data (data= in Python)" if found else ""
    raise WorkspaceFault(f"{problem}; {offer}{advice}")


def own_global_observables(data: RooObject) -> dict[str, float]:
    """Since ROOT 6.26 a data set can hold their values, which then replace the workspace's."""
    own = data.optional("_globalObservables") if data.has("_globalObservables") else None
    return {each.name: value_of(each) for each in own.items()} if own else {}


def read_counts(
    data: RooObject, category: str | None, channels: dict[str, ChannelBins]
) -> dict[str, Floats]:
    """As in ROOT, entries of a state for which the model has no pdf take no part."""
    if data.kind not in ("RooDataSet", "RooDataHist"):
        raise data.refused("data must be a RooDataSet or a RooDataHist")
    entries = _entries_by_state(data, category)
    counts = {}
    for name, bins in channels.items():
        state = name if category else ""
        if state not in entries:
            raise data.refused(f"it does not know the channel '{name}'")
        counts[name] = _filled(data, entries[state], name, bins)
    return counts


def _entries_by_state(data: RooObject, category: str | None) -> dict[str, DataEntries]:
    """Without a category there is one state, with an empty label."""
    store = data.child("_dstore")
    if store.kind == "RooCompositeDataStore" and data.kind == "RooDataSet":
        index = store.child("_indexCat")
        if index.name != category:
            raise data.refused(f"it is split by '{index.name}', and the model is not")
        stores = store.children_by_integer("_dataMap")
        nothing = DataEntries({}, np.zeros(0))
        return {
            label: _entries(data, stores[state]) if state in stores else nothing
            for label, state in states_of(index).items()
        }
    entries = _entries(data, store)
    if category is None:
        return {"": entries}
    for column in store.children("_catStoreList"):
        if column.child("_cat").name == category:
            return _split(data, entries, column)
    raise data.refused(f"it lacks the category '{category}', which tells the channels apart")


def _split(data: RooObject, entries: DataEntries, column: RooObject) -> dict[str, DataEntries]:
    states = states_of(column.child("_cat"))
    indices = column.integers("_vec")
    if indices.size != entries.weights.size or not np.isin(indices, list(states.values())).all():
        raise damaged(f"not every entry of '{data.name}' has a channel")
    if len(set(states.values())) < len(states):
        raise damaged(f"two channels of '{data.name}' have the same index")
    order = np.argsort(indices, kind="stable")
    rising = indices[order]
    found = {}
    for label, state in states.items():
        rows = order[np.searchsorted(rising, state) : np.searchsorted(rising, state, "right")]
        data.buffer.spend("links", len(entries.columns))
        columns = {name: values[rows] for name, values in entries.columns.items()}
        found[label] = DataEntries(columns, entries.weights[rows])
    return found


def _entries(data: RooObject, store: RooObject) -> DataEntries:
    if store.kind != "RooVectorDataStore":
        raise data.refused(
            f"its entries are in a {store.kind}; call its convertToVectorStore() in ROOT"
        )
    vectors = store.children("_realStoreList") + store.children("_realfStoreList")
    columns = {each.child("_nativeReal").name: each.doubles("_vec") for each in vectors}
    if not columns:
        raise data.refused("it has no observables")
    size = next(iter(columns.values())).size
    if data.kind == "RooDataHist":
        weights = data.doubles("_wgt")
    elif (weight := store.optional("_wgtVar")) is None:
        weights = np.ones(size)
        # Importing a linked data set that names no weight variable drops its parts' weights.
        if store.number("_sumWeight") != size:
            raise data.refused("it has lost its weights; build it with RooFit::WeightVar")
    elif weight.name in columns:
        weights = columns.pop(weight.name)
    else:
        raise damaged(f"'{data.name}' lacks its weights")
    if any(values.size != weights.size for values in columns.values()):
        raise damaged(f"the columns of '{data.name}' differ in length")
    return DataEntries(columns, weights)


def _filled(data: RooObject, entries: DataEntries, channel: str, bins: ChannelBins) -> Floats:
    filled = entries.weights != 0
    if not filled.any():
        return np.zeros(bins.size)
    if not np.isfinite(entries.weights).all():
        raise data.refused(f"its weights in '{channel}' are not finite")
    indices = []
    for name, edges in bins.edges.items():
        if name not in entries.columns:
            raise data.refused(f"it lacks the observable '{name}' of the channel '{channel}'")
        indices.append(_bin_indices(data, name, entries.columns[name][filled], edges))
    flat = np.ravel_multi_index(indices, bins.shape)
    return np.bincount(flat, entries.weights[filled], bins.size).astype(float)


def _bin_indices(data: RooObject, name: str, values: Floats, edges: Floats) -> Any:
    index = np.clip(np.searchsorted(edges, values) - 1, 0, edges.size - 2)
    within_bin = (values - edges[index]) / np.diff(edges)[index]
    astray = ~(np.abs(within_bin - 0.5) <= _CENTRE_TOLERANCE)
    if astray.any():
        raise data.refused(
            f"the data are unbinned, or binned otherwise than the model: an entry at "
            f"{name} = {values[astray][0]:g} is at the centre of no bin"
        )
    return index
