"""Finding the RooWorkspace in a file and the ModelConfig in that, and reading what they name."""

import struct
from typing import Any

import numpy as np

from countsig_hep.core import InputError, listing
from countsig_hep.io._opening import explained, opened
from countsig_hep.io.histfactory._roofit._buffer import (
    MAX_BYTES,
    StreamedBytes,
    WorkspaceFault,
    damaged,
)
from countsig_hep.io.histfactory._roofit._constraints import ConstraintReader
from countsig_hep.io.histfactory._roofit._data import (
    choose_data,
    own_global_observables,
    read_counts,
)
from countsig_hep.io.histfactory._roofit._objects import ObjectStream, RooObject
from countsig_hep.io.histfactory._roofit._pdfs import split_pdf
from countsig_hep.io.histfactory._roofit._samples import SampleReader
from countsig_hep.io.histfactory._roofit._variables import parameter_of, value_of
from countsig_hep.io.histfactory.description import RootChannel, RootModel, Wish

# HistFactory's names, which are the defaults among several.
_COMBINED = "combined"
_MODEL_CONFIG = "ModelConfig"


def read_rooworkspace(path: str, wish: Wish) -> RootModel:
    with opened(path) as directory:
        name = _choose_workspace(directory, path, wish.workspace)
        key = directory.key(name)
        if not 0 < key.fObjlen <= MAX_BYTES:
            raise InputError(
                f"{path}:{name} takes {key.fObjlen:,} bytes, and the limit is {MAX_BYTES:,}"
            )
        data = key.get_uncompressed_chunk_cursor()[0].raw_data.tobytes()
        stream = ObjectStream(StreamedBytes(data, key.fKeylen), directory.file.streamers)
    return read_streamed(stream, f"{path}:{name}", wish)


def read_streamed(stream: ObjectStream, source: str, wish: Wish) -> RootModel:
    # What overflows in a damaged file is refused as not finite.
    with explained(source), np.errstate(all="ignore"):
        try:
            return _model(RooObject(stream, "RooWorkspace", 0), wish)
        except (struct.error, IndexError):
            raise InputError(f"{source}: {damaged('it ends within an object')}") from None
        except WorkspaceFault as fault:
            raise InputError(f"{source}: {fault}") from None


def _choose_workspace(directory: Any, path: str, wanted: str | None) -> str:
    classes = directory.classnames(cycle=False)
    names = [str(name) for name, kind in classes.items() if kind == "RooWorkspace"]
    if not names:
        held = f"it holds {listing(list(classes))}" if classes else "it is empty"
        raise InputError(
            f"{path} has no RooWorkspace; {held}. Give the file that hist2workspace wrote, or "
            f"the top XML file; histograms alone are no model"
        )
    offer = f"its workspaces are {listing(names, 10)}"
    if wanted is None and len(names) == 1:
        return names[0]
    sought = (wanted or _COMBINED).strip("/")
    if wanted and directory.classnames(cycle=True).get(sought) == "RooWorkspace":
        return sought
    if wanted and sought in names:
        return sought
    in_any_folder = [name for name in names if name.rpartition("/")[2] == sought]
    if len(in_any_folder) == 1:
        return in_any_folder[0]
    if wanted and not in_any_folder:
        raise InputError(f"{path} has no RooWorkspace '{wanted}'; {offer}")
    raise InputError(f"choose a workspace, as in {path}:{names[0]}; {offer}")


def _choose_config(workspace: RooObject, wanted: str | None) -> RooObject:
    objects = []
    for each in workspace.children("_genObjects"):
        objects += each.children("_list") if each.kind == "RooTObjWrap" else [each]
    configs = {each.name: each for each in objects if each.kind == "RooStats::ModelConfig"}
    if not configs:
        raise WorkspaceFault("it has no ModelConfig, which would say which pdf is the model")
    if wanted is None and len(configs) == 1:
        return next(iter(configs.values()))
    if (wanted or _MODEL_CONFIG) in configs:
        return configs[wanted or _MODEL_CONFIG]
    offer = f"its ModelConfigs are {listing(list(configs), 10)}"
    if wanted:
        raise WorkspaceFault(f"there is no ModelConfig '{wanted}'; {offer}")
    raise WorkspaceFault(f"{offer}: choose one with --measurement (measurement= in Python)")


def _named_set(workspace: RooObject, config: RooObject, member: str) -> list[RooObject]:
    """A ModelConfig holds only the names of its sets, and older ones have fewer."""
    name = config.text(member) if config.has(member) else ""
    if not name:
        return []
    sets = workspace.sets_by_text("_namedSets")
    if name not in sets:
        raise config.refused(f"the workspace lacks its set '{name}'")
    return sets[name].items()


def _pdf(workspace: RooObject, config: RooObject) -> RooObject:
    name = config.text("fPdfName")
    fault = config.refused(f"the workspace lacks its pdf '{name}'" if name else "it names no pdf")
    # The top of a graph is imported after its parts.
    for node in reversed(workspace.children("_allOwnedNodes")):
        try:
            if node.name == name:
                return node
        except WorkspaceFault as unreadable:  # It matters only if it may be the pdf.
            fault = unreadable
    raise fault


def _model(workspace: RooObject, wish: Wish) -> RootModel:
    config = _choose_config(workspace, wish.measurement)
    if _named_set(workspace, config, "fConditionalObsName"):
        raise config.refused("it has conditional observables")
    parts = split_pdf(_pdf(workspace, config))
    for external in _named_set(workspace, config, "fExtConstraintsName"):
        parts.add_constraint(external)

    variables: dict[str, RooObject] = {}
    readers = {name: SampleReader(pdf, name, variables) for name, pdf in parts.channels.items()}
    bins = {name: reader.bins for name, reader in readers.items()}
    channels = [RootChannel(name, reader.samples()) for name, reader in readers.items()]
    for channel in channels:
        if len(bins[channel.name].edges) == 1:
            (channel.edges,) = bins[channel.name].edges.values()

    global_observables = _named_set(workspace, config, "fGlobalObsName")
    auxiliary = {each.name: value_of(each) for each in global_observables}
    if wish.data is not None or not wish.blind:
        data = choose_data(workspace, wish.data)
        counts = read_counts(data, parts.category, bins)
        for channel in channels:
            channel.counts = counts[channel.name]
        auxiliary |= own_global_observables(data)

    observables = {name for each in bins.values() for name in each.edges}
    for name, variable in variables.items():
        if name in auxiliary or name in observables:
            raise variable.refused("it is an observable, and a sample uses it as a parameter")
    constraints = ConstraintReader(variables, observables, auxiliary)
    return RootModel(
        name=config.name,
        channels=channels,
        parameters={name: parameter_of(variable) for name, variable in variables.items()},
        constraints=constraints.read(parts.constraints.values()),
        pois=[each.name for each in _named_set(workspace, config, "fPOIName")],
    )
