"""What pyhf's schema cannot see: repeated names, wrong lengths, idle settings."""

from collections import Counter
from collections.abc import Sequence

from countsig_hep.core import InputError, Note, Spec, listing, nearest

# HistFactory and HistFitter write settings for these whether or not the model has them.
_ALWAYS_SET = {"lumi", "mu_BG"}
_SETTING_KEYS = {"name", "inits", "bounds", "auxdata", "factors", "sigmas", "fixed"}


def check_model(spec: Spec) -> None:
    """Of a model's specification, which has `channels` and maybe `parameters`."""
    _require_distinct(spec["channels"], "the workspace", "channels")
    for channel in spec["channels"]:
        where = f"channel '{channel['name']}'"
        _require_distinct(channel["samples"], where, "samples")
        sizes = {sample["name"]: len(sample["data"]) for sample in channel["samples"]}
        if len(set(sizes.values())) > 1:
            raise InputError(f"the samples of {where} differ in length: {sizes}")
        for sample in channel["samples"]:
            _check_modifiers(sample, f"sample '{sample['name']}' in {where}")
    settings = spec.get("parameters", [])
    _require_distinct(settings, "the measurement", "parameter settings")
    for setting in settings:
        unknown = setting.keys() - _SETTING_KEYS
        if unknown:
            key = min(unknown)
            raise InputError(
                f"the settings of parameter '{setting['name']}' have the unknown key '{key}'; "
                f"{nearest(key, sorted(_SETTING_KEYS))}"
            )


def check_workspace(spec: Spec) -> None:
    """Of the parts that a workspace has beyond its model."""
    for part in ("measurements", "observations"):
        _require_distinct(spec.get(part, []), "the workspace", part)


def idle_settings(spec: Spec, parameters: Sequence[str]) -> list[Note]:
    """Warnings on settings that name no parameter of the model."""
    known = {*parameters, *_ALWAYS_SET}
    idle = [s["name"] for s in spec.get("parameters", []) if s["name"] not in known]
    if not idle:
        return []
    others = f" The same goes for {listing(idle[1:])}." if idle[1:] else ""
    text = (
        f"The measurement's setting for '{idle[0]}' was ignored, because the model has no such "
        f"parameter; {nearest(idle[0], parameters)}. Rename or remove the setting.{others}"
    )
    return [Note("idle_setting", text)]


def _require_distinct(entries: list[Spec], owner: str, what: str) -> None:
    for name, count in Counter(entry["name"] for entry in entries).items():
        if count > 1:
            raise InputError(
                f"{owner} has {count} {what} named '{name}', and pyhf cannot tell them apart; "
                f"give each its own name"
            )


def _check_modifiers(sample: Spec, where: str) -> None:
    seen, bins = set(), len(sample["data"])
    for modifier in sample["modifiers"]:
        kind, name, data = modifier["type"], modifier["name"], modifier.get("data")
        if (kind, name) in seen:
            raise InputError(
                f"{where} has two {kind} modifiers named '{name}', and pyhf would use only the "
                f"last; remove or rename one"
            )
        seen.add((kind, name))
        if kind == "histosys":
            lengths = {key: len(data[key]) for key in ("hi_data", "lo_data")}
        else:
            lengths = {"data": len(data)} if kind in ("shapesys", "staterror") else {}
        for key, length in lengths.items():
            if length != bins:
                raise InputError(
                    f"{kind} '{name}' on {where} has {length} values in its {key}, "
                    f"but the channel has {bins} bins"
                )
