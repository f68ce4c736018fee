"""pyhf's `config` of a model, in a time that grows with the specification.

pyhf shows its builders every modifier in every sample of every channel, present or not. The
parameters depend only on those that are present, so here the same builders see only these, in the
same order.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import pyhf

from countsig_hep.core import Spec
from countsig_hep.io.workspace.dialects import Dialect

# By channel and sample, in pyhf's order: the sample, and its modifiers by (name, type).
_Samples: TypeAlias = dict[tuple[str, str], tuple[Spec, dict[tuple[str, str], Spec]]]


class Config(pyhf.pdf._ModelConfig):  # type: ignore[misc]
    """pyhf copies these lists once for each parameter that it adds to them."""

    def suggested_init(self) -> list[float]:
        return [x for name in self.par_order for x in self.param_set(name).suggested_init]

    def suggested_bounds(self) -> list[Any]:
        return [x for name in self.par_order for x in self.param_set(name).suggested_bounds]


def make_config(spec: Spec, dialect: Dialect) -> Config:
    """It has no parameter of interest yet. A faulty specification raises pyhf's own error."""
    config = Config(spec)
    _let_pyhf_refuse(spec, config)
    samples = _sorted_samples(spec)
    required: dict[str, list[Spec]] = {}
    for kind, (builder, _) in pyhf.modifiers.histfactory_set.items():
        find = _staterror_needs if kind == "staterror" else _first_use_needs
        for name, needs in find(kind, builder, samples, config):
            required.setdefault(name, []).extend(dialect.demands(name, each) for each in needs)
    settings = pyhf.pdf._finalize_parameters_specs(spec.get("parameters", []), required)
    paramsets, auxdata, auxdata_order = pyhf.pdf._create_parameters_from_spec(settings)
    if not paramsets:
        raise pyhf.exceptions.InvalidModel("No parameters specified for the Model.")
    config.set_parameters(paramsets)
    config.set_auxinfo(auxdata, auxdata_order)
    return config


def _let_pyhf_refuse(spec: Spec, config: Config) -> None:
    """Have pyhf build only the channels with a fault that it would find in making its tables."""
    known = pyhf.modifiers.histfactory_set
    owners: dict[tuple[str, str], Spec] = {}
    for channel in spec["channels"]:
        bins = config.channel_nbins[channel["name"]]
        for sample in channel["samples"]:
            if len(sample["data"]) != bins:
                _build_only(channel)
            for modifier in sample["modifiers"]:
                kind = modifier["type"]
                if kind not in known or any(len(row) != bins for row in _rows(modifier)):
                    _build_only(channel)
                if not known[kind][0].is_shared:
                    key = (modifier["name"], kind)
                    if key in owners:
                        _build_only(*([] if owners[key] is channel else [owners[key]]), channel)
                    owners[key] = channel


def _rows(modifier: Spec) -> list[Any]:
    """Those of its data that have a number for each bin."""
    if modifier["type"] == "histosys":
        return [modifier["data"]["hi_data"], modifier["data"]["lo_data"]]
    return [modifier["data"]] if modifier["type"] in ("shapesys", "staterror") else []


def _build_only(*channels: Spec) -> None:
    pyhf.Model({"channels": list(channels)}, poi_name=None, validate=False)
    # Two channels of one name can each be sound, and yet disagree.
    raise pyhf.exceptions.InvalidModel(f"channel '{channels[-1]['name']}' is inconsistent")


def _sorted_samples(spec: Spec) -> _Samples:
    """Of two entries with the same name the last counts, as in pyhf."""
    found: _Samples = {}
    for channel in spec["channels"]:
        for sample in channel["samples"]:
            modifiers = {(each["name"], each["type"]): each for each in sample["modifiers"]}
            found[channel["name"], sample["name"]] = (sample, dict(sorted(modifiers.items())))
    return dict(sorted(found.items()))


def _first_use_needs(
    kind: str, builder: Any, samples: _Samples, config: Config
) -> Iterator[tuple[str, list[Spec]]]:
    """What each modifier of a type asks of its parameters, which its first use decides."""
    collector = builder(config)
    for (channel, sample_name), (sample, modifiers) in samples.items():
        for (name, its_kind), modifier in modifiers.items():
            if its_kind == kind and name not in collector.required_parsets:
                collector.append(f"{kind}/{name}", channel, sample_name, modifier, sample)
    yield from collector.required_parsets.items()


def _staterror_needs(
    kind: str, builder: Any, samples: _Samples, config: Config
) -> Iterator[tuple[str, list[Spec]]]:
    """The widths of a staterror come from all the samples and channels that have it."""
    places: dict[str, list[tuple[str, str]]] = {}
    for place, (_, modifiers) in samples.items():
        for name, its_kind in modifiers:
            if its_kind == kind:
                places.setdefault(name, []).append(place)
    shortest = sorted(config.channels, key=config.channel_nbins.get)[:2]
    for name in sorted(places):
        collector = builder(config)
        sample_names = sorted({sample_name for _, sample_name in places[name]})
        channels = {channel for channel, _ in places[name]}
        # NumPy adds up a single column in another order. So that pyhf's rounding is kept too,
        # the builder gets one only where the whole model is one bin, and then all of it.
        if config.nmaindata == 1:
            sample_names = config.samples
        elif sum(config.channel_nbins[channel] for channel in channels) == 1:
            channels.update(shortest)
        for channel in sorted(channels):
            for sample_name in sample_names:
                sample, modifiers = samples.get((channel, sample_name), (None, {}))
                modifier = modifiers.get((name, kind))
                collector.append(f"{kind}/{name}", channel, sample_name, modifier, sample)
        collector.finalize()
        yield from collector.required_parsets.items()
