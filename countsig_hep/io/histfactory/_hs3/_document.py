"""From a whole document to the model of one of its analyses."""

from typing import Any

import numpy as np

from countsig_hep.core import nearest
from countsig_hep.io.histfactory._conventions import SizeBudget
from countsig_hep.io.histfactory._hs3._channel import Hs3Channel
from countsig_hep.io.histfactory._hs3._choice import Hs3Analysis, chosen_analysis
from countsig_hep.io.histfactory._hs3._entries import JsonEntry
from countsig_hep.io.histfactory._hs3._parameters import Hs3Parameters
from countsig_hep.io.histfactory.description import RootChannel, RootModel, Wish

_VERSIONS = ("0.2", "0.2.0", 0.2)
_SECTIONS = "distributions functions data likelihoods domains parameter_points analyses"


def read_hs3(document: dict[str, Any], source: str, wish: Wish) -> RootModel:
    """`source` is the document's name in messages."""
    top = JsonEntry(document, source)
    version = top.child("metadata").value("hs3_version")
    if version not in _VERSIONS:
        raise top.error(f"its HS3 version is {version!r:.40}, and only version 0.2 can be read")
    top.allow("metadata", "misc", *_SECTIONS.split())
    analysis = chosen_analysis(top, wish)
    analysis.entry.allow("likelihood", "parameters_of_interest", "domains", "domain", "init")
    analysis.likelihood.allow("distributions", "data", "aux_distributions")

    parameters = Hs3Parameters(top, analysis)
    budget = SizeBudget(source)
    data_sets = top.named("data", "data set")
    channels: dict[str, RootChannel] = {}
    notes = []
    for number, name in enumerate(analysis.distributions):
        if name not in parameters.distributions:
            raise analysis.likelihood.error(f"there is no distribution {name!r:.100}")
        reader = Hs3Channel(parameters.distributions[name], parameters, budget)
        if reader.name in channels:
            raise analysis.likelihood.error(f"it has the channel '{reader.name}' twice")
        data = data_sets.get(analysis.data[number]) if analysis.data else None
        if analysis.data and not data and (wish.data or not wish.blind):
            raise analysis.likelihood.error(f"there is no data set {analysis.data[number]!r:.100}")
        with np.errstate(all="ignore"):  # What overflows is refused where it is used.
            channels[reader.name] = reader.read(data)
        notes += reader.notes
    _add_auxiliary_terms(analysis.likelihood, parameters)
    return RootModel(
        wish.measurement or analysis.names[0],
        list(channels.values()),
        parameters.parameters,
        parameters.constraints,
        _pois(analysis, parameters),
        notes=notes,
    )


def _add_auxiliary_terms(likelihood: JsonEntry, parameters: Hs3Parameters) -> None:
    """The constraints that stand in the likelihood, and not in a modifier."""
    for name in likelihood.texts("aux_distributions"):
        gaussian = parameters.gaussian(name, likelihood)
        sides = [str(gaussian.value(key)) for key in ("x", "mean")]
        used = [side for side in sides if side in parameters.parameters]
        if not used:
            raise gaussian.error("it constrains no parameter of a sample, and cannot be expressed")
        if used[0] in parameters.constraints:
            raise gaussian.error(f"it is a second constraint on '{used[0]}'")
        parameters.constrain_by_name(used[0], name, likelihood)


def _pois(analysis: Hs3Analysis, parameters: Hs3Parameters) -> list[str]:
    names = list(dict.fromkeys(analysis.entry.texts("parameters_of_interest")))
    if names and names[0] not in parameters.parameters:
        hint = nearest(names[0][:100], parameters.parameters)
        raise analysis.entry.error(f"no sample has the POI {names[0]!r:.100}; {hint}")
    return [name for name in names if name in parameters.parameters]
