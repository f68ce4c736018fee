"""Workspace specifications and patches to a pyhf model, with errors that say where."""

import json
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jsonpatch
import pyhf

from countsig_hep.core import InputError, Model, Note, Spec, listing, nearest
from countsig_hep.io._files import MAX_JSON_BYTES, PathLike, read_json, source_name
from countsig_hep.io.workspace._deferred import Owned, dialect_of, make_model
from countsig_hep.io.workspace._fixing import fix_parameters
from countsig_hep.io.workspace._folding import folded
from countsig_hep.io.workspace._forms import Form, check_schema, patch_forms
from countsig_hep.io.workspace._meaning import check_model, check_workspace
from countsig_hep.io.workspace._workspace import Workspace, dialect_in
from countsig_hep.io.workspace.dialects import ROOT, Dialect, without_dialect
from countsig_hep.io.workspace.variations import Symmetriser, symmetrise_in_place


def read_spec(source: PathLike | Mapping[str, Any], blind: bool = False) -> Spec:
    """A schema-valid workspace specification, from a file or a mapping.

    It has no "observations" if it is `blind`, or if the source has none.
    """
    if isinstance(source, Mapping):
        return dialect_in(source).added_to(checked_spec(dict(source), "the workspace", blind))
    return checked_spec(read_json(source), source_name(source), blind)


def checked_spec(spec: Spec, name: str, blind: bool) -> Spec:
    if isinstance(spec, dict) and (blind or not spec.get("observations")):
        spec.pop("observations", None)
    _validate_workspace(spec, name)
    return spec


def _validate_workspace(spec: Spec, name: str) -> None:
    stand_in = {"observations": [{"name": "", "data": [0]}]}
    validate(stand_in | spec if isinstance(spec, dict) else spec, "workspace", name)
    check_workspace(spec)


def validate(value: Any, schema: str, name: str) -> None:
    try:
        check_schema(value, f"{schema}.json")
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
            f"{name} is a patchset: run it with `countsig grid`, or pick one of its points, as in "
            f"{name}:NAME"
        )
    if not isinstance(patch, list) or not all(isinstance(step, dict) for step in patch):
        raise InputError(f"{name} is not a JSON patch, which is a list of operations")


def as_workspace(spec: Spec) -> Any:
    """The `pyhf.Workspace` of a valid specification that no one else holds."""
    # A blind workspace has no observations, and pyhf wants the key.
    complete = Owned({"observations": [], **without_dialect(spec)})
    try:
        return Workspace(complete, validate=False)._with_dialect(Dialect.of(spec))
    except pyhf.exceptions.InvalidModel as error:
        # After 0.7.6, pyhf refuses a repeated name here already. Our message says where it is.
        check_model({"channels": spec["channels"]})
        raise InputError(f"pyhf cannot build the workspace: {_explain(error)}") from error


class ModelChoice(NamedTuple):
    """Which model of a workspace is meant."""

    measurement: str | None = None
    poi: str | None = None
    # Parameters to hold, each at a value or, with None, at its initial one.
    fix: tuple[tuple[str, float | None], ...] = ()
    blind: bool = False
    # Patterns for the variations to symmetrise, after the patches.
    symmetrise: tuple[str, ...] = ()


def build_model(
    spec: Spec,
    patches: Sequence[tuple[str, Any]],
    choice: ModelChoice,
    valid_forms: set[Form] | None = None,
    notes: list[Note] | None = None,
) -> tuple[list[float] | None, Model]:
    """(data, model) of a valid `spec`, which the named `patches` change in place.

    The data are None if there are no observations. The schema is spared where a patch has only
    `valid_forms`, to which those that pass it are added. `notes` gets what symmetrising changed.
    """
    new: list[set[Form] | None] = []
    for name, patch in patches:
        check_patch(patch, name)
        new.append(None if valid_forms is None else patch_forms(patch))
        apply_patch(spec, patch, name, choice)
    if any(forms is None or not forms <= (valid_forms or set()) for forms in new):
        _validate_workspace(without_dialect(spec), "the patched workspace")
        if valid_forms is not None:
            valid_forms.update(*filter(None, new))
    check_workspace(spec)
    if choice.symmetrise:
        check_model({"channels": spec["channels"]})
        if notes is None:
            # In a grid, a pattern may match at other points only.
            Symmetriser(choice.symmetrise).apply(spec)
        else:
            notes += symmetrise_in_place(spec, choice.symmetrise)
    config = chosen_measurement(spec, choice.measurement)["config"]
    model_spec = {"channels": spec["channels"], "parameters": config["parameters"]}
    try:
        model = make_model(*folded(model_spec, spec.get("observations", []), Dialect.of(spec)))
    except Exception as error:  # pyhf reports bad models with many types, assertions included.
        _validate_workspace(without_dialect(spec), "the patched workspace")
        check_model(model_spec)
        raise InputError(f"pyhf cannot build the model: {_explain(error)}") from error
    _set_poi(model, choice.poi or config["poi"])
    fix_parameters(model, choice.fix)
    if not spec.get("observations"):
        return None, model
    return [*_observations(spec, model), *model.config.auxdata], model


def _explain(error: Exception) -> str:
    text = " ".join(str(error).split())[:300] or type(error).__name__
    if isinstance(error, TypeError) and "NoneType" in text:
        return "a 'lumi' modifier needs its auxdata, sigmas, inits and bounds in the measurement"
    if "No parameters specified" in text:
        return f"{text} A background-only workspace needs its signal patch (-p)."
    return text


def check_poi(spec: Spec, name: str) -> None:
    """Refuse a parameter of interest that no sample of the workspace has."""
    samples = [sample for channel in spec["channels"] for sample in channel["samples"]]
    names = {modifier["name"] for sample in samples for modifier in sample["modifiers"]}
    _known_poi(name, sorted(names), Dialect.of(spec))


def _known_poi(name: str, parameters: Sequence[str], dialect: Dialect) -> str:
    """The parameter's name in pyhf, which has ROOT's "Lumi" as "lumi"."""
    if name in parameters:
        return name
    if dialect.tool == ROOT and name == "Lumi" and "lumi" in parameters:
        return "lumi"
    raise InputError(
        f"the model has no parameter of interest '{name}'; {nearest(name, parameters)}. "
        f"A background-only workspace needs its signal patch (-p)."
    )


def _set_poi(model: Model, name: str) -> None:
    if not name:
        return
    name = _known_poi(name, model.config.par_order, dialect_of(model))
    if (size := model.config.param_set(name).n_parameters) > 1:
        raise InputError(f"the parameter of interest must be one number; '{name}' has {size}")
    model.config.set_poi(name)


def chosen_measurement(spec: Spec, name: str | None) -> Any:
    for found in spec["measurements"]:
        if name in (None, found["name"]):
            return found
    names = [each["name"] for each in spec["measurements"]]
    raise InputError(f"the workspace has no measurement {name!r}; it has {listing(names)}")


def apply_patch(spec: Spec, patch: list[Spec], name: str, choice: ModelChoice) -> None:
    """Patches may address the workspace, as in a patchset, or the model, as in `pyhf cls`."""
    number = 0
    try:
        for number, step in enumerate(patch, 1):  # noqa: B007
            parts = [
                str(step.get(key)).partition("/")[2].partition("/")[0] for key in ("path", "from")
            ]
            if step.get("path") == "":
                raise ValueError("it replaces the whole workspace")
            if "observations" in parts and choice.blind:
                continue
            if "parameters" in parts:
                config = chosen_measurement(spec, choice.measurement)["config"]
                spec["parameters"] = config["parameters"]
            jsonpatch.apply_patch(spec, [step], in_place=True)
            if "parameters" in parts:
                config["parameters"] = spec.pop("parameters")
            if step["op"] == "copy" and len(json.dumps(spec)) > MAX_JSON_BYTES:
                raise ValueError("the patched workspace would be larger than the size limit")
    except InputError:
        raise
    except Exception as error:  # jsonpatch and jsonpointer share no base class.
        path = patch[number - 1].get("path") if number else None
        reason = str(error).partition(" in {")[0][:120]
        raise InputError(
            f"{name} does not fit the workspace: operation {number}, at {path!r:.80}: {reason}"
        ) from None


def _observations(spec: Spec, model: Model) -> list[float]:
    """pyhf joins the channels' counts without a check, so a wrong length would shift them."""
    by_channel: dict[str, list[list[float]]] = {}
    for observation in spec["observations"]:
        by_channel.setdefault(observation["name"], []).append(observation["data"])
    counts: list[float] = []
    for channel, bins in model.config.channel_nbins.items():
        found = by_channel.get(channel, [])
        if len(found) != 1:
            raise InputError(f"channel '{channel}' needs one observation; it has {len(found)}")
        if len(found[0]) != bins:
            raise InputError(
                f"channel '{channel}' has {bins} bins but {len(found[0])} observed counts"
            )
        counts += found[0]
    return counts
