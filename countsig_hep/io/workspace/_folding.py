"""Poisson constraints that a plain workspace holds in further channels, as constraints again.

The likelihood stays the same. But the model then has only the analysis's own channels and samples,
its factors have pulls, and the fits can eliminate them bin by bin.
"""

from dataclasses import replace

import numpy as np

from countsig_hep.core import InputError, Spec
from countsig_hep.io.workspace.dialects import Dialect


def folded(spec: Spec, observations: list[Spec], dialect: Dialect) -> tuple[Spec, Dialect]:
    """A model's `spec` and its dialect. If edits are in the way, they are left as they are."""
    channels = {channel["name"]: channel["samples"] for channel in spec["channels"]}
    for name, pieces in dialect.pieces.items():
        _require_whole_edits(name, channels.get(name, []), pieces)
    counts = {observation["name"]: observation["data"] for observation in observations}
    parameters = dict(dialect.parameters)
    shared = set()
    for name in dialect.folded.keys() & channels.keys():
        (sample, *others), rule = channels.pop(name), dialect.folded[name]
        if others or [modifier["type"] for modifier in sample["modifiers"]] != ["shapefactor"]:
            return spec, dialect
        factor = sample["modifiers"][0]["name"]
        shared.add(factor)
        parameters[factor] = {
            "paramset_type": "constrained_by_poisson",
            "sigmas": None,
            "factors": sample["data"],
            "auxdata": counts.get(name, rule["auxdata"]),
            "fixed": rule["fixed"],
        }
    if not shared:
        return spec, dialect

    users = [_factor_names(samples) for samples in channels.values()]
    # A factor whose constraint was pruned is free, so the pieces without it must stay apart.
    is_pruned = len(shared) < len(dialect.folded)
    if is_pruned or any(sum(name in names for names in users) != 1 for name in shared):
        return spec, dialect
    kept = [channels[name] for name in dialect.constraint_channels if name in channels]
    unfolded = {name for samples in kept for name in _factor_names(samples)}
    joined = []
    for name, samples in channels.items():
        whole = _joined(samples, _joinable(samples, dialect.pieces.get(name, {}), unfolded))
        if whole is None:
            return spec, dialect
        for sample in whole:
            sample["modifiers"] = [
                _as_staterror(each, sample, parameters) if each["name"] in shared else each
                for each in sample["modifiers"]
            ]
        joined.append({"name": name, "samples": whole})
    return {**spec, "channels": joined}, replace(dialect, parameters=parameters)


def _require_whole_edits(channel: str, samples: list[Spec], pieces: dict[str, str]) -> None:
    """An edit that takes one piece for the whole sample would leave the others' events behind."""
    yields = {sample["name"]: sample["data"] for sample in samples}
    for piece, whole in pieces.items():
        if not np.any(yields.get(piece, 0)):
            continue
        pairs = zip(yields.get(whole, ()), yields[piece], strict=False)
        if whole not in yields or any(one and other for one, other in pairs):
            raise InputError(
                f"'{whole}' in '{channel}' was replaced or removed, but its bins with a constant "
                f"gamma are still there, as the sample '{piece}'; change or remove that too"
            )


def _factor_names(samples: list[Spec]) -> set[str]:
    return {modifier["name"] for sample in samples for modifier in sample["modifiers"]}


def _as_staterror(modifier: Spec, sample: Spec, parameters: dict[str, Spec]) -> Spec:
    """Its errors only describe it; the dialect has the constraint."""
    rule = parameters[modifier["name"]]
    errors = np.abs(sample["data"]) / np.sqrt(rule["factors"]) * np.logical_not(rule["fixed"])
    return {"name": modifier["name"], "type": "staterror", "data": errors.tolist()}


def _joinable(samples: list[Spec], pieces: dict[str, str], unfolded: set[str]) -> dict[str, str]:
    """The pieces, but for those of a sample that is split by one of the `unfolded` factors."""
    factors = {sample["name"]: _factor_names([sample]) & unfolded for sample in samples}
    apart = {
        whole
        for piece, whole in pieces.items()
        if piece in factors and whole in factors and factors[piece] != factors[whole]
    }
    return {piece: whole for piece, whole in pieces.items() if whole not in apart}


def _joined(samples: list[Spec], pieces: dict[str, str]) -> list[Spec] | None:
    """Copies, with the pieces added to their wholes; None if they no longer belong together."""
    whole = {sample["name"]: dict(sample) for sample in samples if sample["name"] not in pieces}
    for piece in samples:
        if piece["name"] not in pieces:
            continue
        sample = whole.get(pieces[piece["name"]])
        if sample is None or _common_part(sample) != _common_part(piece):
            return None
        own = {(each["name"], each["type"]): each for each in sample["modifiers"]}
        for modifier in piece["modifiers"]:
            key = modifier["name"], modifier["type"]
            own[key] = _sum(own[key], modifier) if key in own else modifier
        sample["data"] = np.add(sample["data"], piece["data"]).tolist()
        sample["modifiers"] = list(own.values())
    return list(whole.values())


def _common_part(sample: Spec) -> list[object]:
    """What all pieces of a sample have alike."""
    return [
        (each["name"], each["type"], each["data"] if each["type"] == "normsys" else None)
        for each in sample["modifiers"]
        if each["type"] != "shapefactor"
    ]


def _sum(one: Spec, other: Spec) -> Spec:
    if one["type"] == "histosys":
        sides = {key: np.add(one["data"][key], other["data"][key]).tolist() for key in one["data"]}
        return {**one, "data": sides}
    if one["type"] == "staterror":
        return {**one, "data": np.add(one["data"], other["data"]).tolist()}
    return one
