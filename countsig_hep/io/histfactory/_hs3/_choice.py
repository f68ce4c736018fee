"""Choosing among a document's analyses and data sets.

ROOT writes an analysis for each pair of a ModelConfig and a data set, the Asimov one first, and
splits the data set "obsData" into "obsData_SR", "obsData_CR" and so on.
"""

from typing import NamedTuple

from countsig_hep.core import listing
from countsig_hep.io.histfactory._hs3._entries import JsonEntry
from countsig_hep.io.histfactory.description import Wish

MAX_ANALYSES = 1_000
MAX_CHANNELS = 10_000
_OBSERVED = "obsData"
_LONGEST_DATA_NAME = 200


class Hs3Analysis(NamedTuple):
    entry: JsonEntry  # an empty one for a likelihood that stands alone
    likelihood: JsonEntry
    names: list[str]  # by which it can be chosen: its own, and that of its ModelConfig
    distributions: list[str]
    data: list[str]  # one for each distribution, or none

    @property
    def data_set(self) -> str:
        """The name that the parts of its data have in common."""
        pairs = zip(self.data, self.distributions, strict=False)
        stems = [_without_channel(data, distribution) for data, distribution in pairs]
        return stems[0] if len(set(stems)) == 1 else self.likelihood.name

    @property
    def is_asimov(self) -> bool:
        return "asimov" in " ".join([self.names[0], *self.data]).lower()


def channel_name(distribution: str) -> str:
    return distribution.removeprefix("model_") or distribution


def _without_channel(data: str, distribution: str) -> str:
    """A distribution's name is its channel's, or ends with that."""
    cuts = [i for i, letter in enumerate(data[:_LONGEST_DATA_NAME]) if letter == "_"]
    return next((data[:i] for i in cuts if f"_{distribution}".endswith(data[i:])), data)


def root_internal(document: JsonEntry, key: str) -> JsonEntry:
    """ROOT's own remarks on the document."""
    misc = document.child("misc", optional=True)
    return misc.child("ROOT_internal", optional=True).child(key, optional=True)


def chosen_analysis(document: JsonEntry, wish: Wish) -> Hs3Analysis:
    everything = _analyses(document)
    wanted = wish.measurement
    analyses = [each for each in everything if wanted is None or wanted in each.names]
    if not analyses:
        known = listing(list(dict.fromkeys(name for each in everything for name in each.names)), 8)
        raise document.error(f"there is no analysis '{wanted}'; there are {known}")
    if wish.data is not None:
        return _with_data(document, analyses, wish.data)
    if analyses[0].names[0] == wanted:
        return analyses[0]  # An analysis names its data, unlike a ModelConfig.
    return _with_observed_data(document, analyses, wish.blind)


def _with_observed_data(
    document: JsonEntry, analyses: list[Hs3Analysis], blind: bool
) -> Hs3Analysis:
    real = [each for each in analyses if each.data and not each.is_asimov]
    observed = [each for each in real if each.data_set == _OBSERVED]
    observed = observed or [each for each in real if "obs" in each.data_set.lower()] or real
    # Different models may each have their own data; the first model is the default.
    rivals = [each for each in observed if each.distributions == observed[0].distributions]
    if len({tuple(each.data) for each in rivals}) == 1:
        return observed[0]
    if blind or not any(each.data for each in analyses):
        return analyses[0]._replace(data=[])
    known = listing(list(dict.fromkeys(each.data_set for each in analyses)), 8)
    raise document.error(
        f"it is not clear which data set is the observed one; choose among {known} with --data or "
        f"data="
    )


def _with_data(document: JsonEntry, analyses: list[Hs3Analysis], name: str) -> Hs3Analysis:
    for analysis in analyses:
        if analysis.data and name in (analysis.data_set, analysis.likelihood.name):
            return analysis
    # A data set need not have a likelihood of its own.
    first = analyses[0]
    stored = document.named("data", "data set")
    parts = [f"{name}_{channel_name(distribution)}" for distribution in first.distributions]
    if all(part in stored for part in parts):
        return first._replace(data=parts)
    if name in stored and len(parts) == 1:
        return first._replace(data=[name])
    known = listing(list(dict.fromkeys(each.data_set for each in analyses)), 8)
    raise document.error(f"there is no data set '{name}'; there are {known}")


def _analyses(document: JsonEntry) -> list[Hs3Analysis]:
    likelihoods = document.named("likelihoods", "likelihood")
    configs = root_internal(document, "ModelConfigs")
    entries = document.named("analyses", "analysis")
    if max(len(entries), len(likelihoods)) > MAX_ANALYSES:
        raise document.error(f"there are more than the limit of {MAX_ANALYSES:,} analyses")
    analyses = []
    for name, entry in entries.items():
        likelihood = likelihoods.get(entry.text("likelihood"))
        if likelihood is None:
            raise entry.error(f"there is no likelihood '{entry.text('likelihood')}'")
        model = configs.child(name, optional=True).text("mcName", name)
        analyses.append(_analysis(entry, likelihood, [name, model]))
    empty = JsonEntry({}, document.place)
    analyses = analyses or [_analysis(empty, each, [name]) for name, each in likelihoods.items()]
    if not analyses:
        raise document.error(
            "there is no likelihood, which says what distributions and data belong together; "
            "export the workspace with its ModelConfig and a data set"
        )
    return analyses


def _analysis(entry: JsonEntry, likelihood: JsonEntry, names: list[str]) -> Hs3Analysis:
    distributions = likelihood.texts("distributions")
    data = likelihood.texts("data")
    if not distributions or len(data) not in (0, len(distributions)):
        raise likelihood.error(
            f"it has {len(distributions)} distributions and {len(data)} data sets"
        )
    if len(distributions) > MAX_CHANNELS:
        raise likelihood.error(f"it has more than the limit of {MAX_CHANNELS:,} distributions")
    return Hs3Analysis(entry, likelihood, names, distributions, data)
