"""Workspace specifications and patches to a pyhf model, with errors that say where."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import jsonpatch
import pyhf

from countsig_hep.core import InputError, listing
from countsig_hep.io._files import MAX_JSON_BYTES, PathLike, read_json, source_name


def read_spec(source: PathLike | Mapping[str, Any]) -> dict[str, Any]:
    """A schema-valid workspace specification, from a file or a mapping."""
    if isinstance(source, Mapping):
        spec, name = dict(source), "the workspace"
    else:
        spec, name = read_json(source), source_name(source)
    validate(spec, "workspace", name)
    return spec


def validate(value: Any, schema: str, name: str) -> None:
    try:
        pyhf.schema.validate(value, f"{schema}.json")
    except pyhf.exceptions.InvalidSpecification as invalid:
        error = invalid.parent
        # Of the alternatives for a modifier, only that of its own type has something to say.
        other = {e.schema_path[0] for e in error.context if list(e.relative_path) == ["type"]}
        relevant = [e for e in error.context if e.schema_path[0] not in other]
        error = relevant[0] if relevant else error
        if error.context and isinstance(error.instance, dict):
            problem = f"unknown modifier type {error.instance.get('type')!r:.40}"
        else:
            brief = textwrap.shorten(repr(error.instance), 40, placeholder="...")
            problem = error.message.replace(repr(error.instance), brief)[:160]
        where = "".join(f"/{part}" for part in error.absolute_path) or "the top level"
        raise InputError(f"{name} is not a valid pyhf {schema}: at {where}, {problem}") from None


def check_patch(patch: Any, name: str) -> None:
    if isinstance(patch, dict) and "patches" in patch:
        raise InputError(
            f"{name} is a patchset: run it with `countsig grid`, or take one patch from it with "
            f"`pyhf patchset extract`"
        )
    if not isinstance(patch, list) or not all(isinstance(step, dict) for step in patch):
        raise InputError(f"{name} is not a JSON patch, which is a list of operations")


class _Owned(dict[str, Any]):
    """A specification that no one else holds, so pyhf need not spend a fit's time copying it."""

    def __deepcopy__(self, memo: Any) -> dict[str, Any]:
        return dict(self)


def build_model(
    spec: dict[str, Any],
    patches: Sequence[tuple[str, Any]] = (),
    measurement: str | None = None,
    thorough: bool = True,
) -> tuple[list[float], Any]:
    """(data, model) of a valid `spec`, which the named `patches` change in place.

    The schema takes longer than the fits. Unless `thorough`, it is applied to the patched
    workspace only to explain a failure.
    """
    for name, patch in patches:
        _apply(spec, patch, name, measurement)
    try:
        if patches and thorough:
            validate(spec, "workspace", "the patched workspace")
        config = chosen_measurement(spec, measurement)["config"]
        model = pyhf.Model(
            _Owned(channels=spec["channels"], parameters=config["parameters"]),
            poi_name=config["poi"],
            validate=False,
        )
        return [*_observations(spec, model), *model.config.auxdata], model
    except InputError:
        raise
    except Exception as error:  # pyhf reports bad models with many types, assertions included.
        validate(spec, "workspace", "the patched workspace")
        raise InputError(f"pyhf cannot build the model: {_explain(spec, error)}") from error


def _explain(spec: dict[str, Any], error: Exception) -> str:
    for channel in spec["channels"]:
        sizes = {sample["name"]: len(sample["data"]) for sample in channel["samples"]}
        if len(set(sizes.values())) > 1:
            return f"the samples of channel '{channel['name']}' differ in length: {sizes}"
    text = " ".join(str(error).split())[:300] or type(error).__name__
    if "parameter of interest" in text:
        return f"{text} A background-only workspace needs its signal patch (-p)."
    if isinstance(error, TypeError) and "NoneType" in text:
        return "a 'lumi' modifier needs its auxdata, sigmas, inits and bounds in the measurement"
    return text


def chosen_measurement(spec: dict[str, Any], name: str | None) -> Any:
    for found in spec["measurements"]:
        if name in (None, found["name"]):
            return found
    names = [each["name"] for each in spec["measurements"]]
    raise InputError(f"the workspace has no measurement {name!r}; it has {listing(names)}")


def _apply(spec: dict[str, Any], patch: Any, name: str, measurement: str | None) -> None:
    """Patches may address the workspace, as in a patchset, or the model, as in `pyhf cls`."""
    check_patch(patch, name)
    number = 0
    try:
        config = chosen_measurement(spec, measurement)["config"]
        spec["parameters"] = original = config["parameters"]
        for number, step in enumerate(patch, 1):  # noqa: B007
            if step.get("path") == "":
                raise ValueError("it replaces the whole workspace")
            jsonpatch.apply_patch(spec, [step], in_place=True)
            if step["op"] == "copy" and len(json.dumps(spec)) > MAX_JSON_BYTES:
                raise ValueError("the workspace grows past the size limit")
        if (parameters := spec.pop("parameters")) is not original:
            config["parameters"] = parameters
    except InputError:
        raise
    except Exception as error:  # jsonpatch and jsonpointer share no base class.
        path = patch[number - 1].get("path") if number else None
        reason = str(error).partition(" in {")[0][:120]
        raise InputError(
            f"{name} does not fit the workspace: operation {number}, at {path!r:.80}: {reason}"
        ) from None


def _observations(spec: dict[str, Any], model: Any) -> list[float]:
    """pyhf joins the channels' counts without a check, so a wrong length would shift them."""
    counts: list[float] = []
    for channel, bins in model.config.channel_nbins.items():
        found = [each["data"] for each in spec["observations"] if each["name"] == channel]
        if len(found) != 1:
            raise InputError(f"channel '{channel}' needs one observation; it has {len(found)}")
        if len(found[0]) != bins:
            raise InputError(
                f"channel '{channel}' has {bins} bins but {len(found[0])} observed counts"
            )
        counts += found[0]
    return counts
