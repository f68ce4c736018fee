"""The `pyhf.Workspace` that the readers return: its `model()` has its dialect, and is quick."""

import copy
from typing import Any

import jsonpatch
import pyhf

from countsig_hep.core import Model, Note, Spec, warn
from countsig_hep.io.workspace._deferred import dialect_of, model_of_copy, whole_model
from countsig_hep.io.workspace._folding import folded
from countsig_hep.io.workspace._forms import check_schema, condensed
from countsig_hep.io.workspace.dialects import PLAIN, Dialect


class _NameInDialect(str):
    """A channel's name. pyhf's copies of a workspace keep it, and so show what they have lost."""

    __slots__ = ()


class Workspace(pyhf.Workspace):  # type: ignore[misc]
    """A `pyhf.Workspace` whose large models build their tensors only when they are needed."""

    _dialect = PLAIN

    def _with_dialect(self, dialect: Dialect) -> "Workspace":
        self._dialect = dialect
        for channel in self["channels"] if dialect.losses else ():
            channel["name"] = _NameInDialect(channel["name"])
        return self

    def get_measurement(self, *args: Any, **kwargs: Any) -> Any:
        # pyhf runs its schema over the measurement, which can have thousands of settings.
        brief = copy.copy(self)
        brief["measurements"] = [condensed(each) for each in self["measurements"]]
        try:
            chosen = pyhf.Workspace.get_measurement(brief, *args, **kwargs)
        except pyhf.exceptions.InvalidSpecification:
            return super().get_measurement(*args, **kwargs)
        pairs = zip(brief["measurements"], self["measurements"], strict=True)
        return next(whole for short, whole in pairs if short is chosen)

    def model(
        self,
        measurement_name: str | None = None,
        measurement_index: int | None = None,
        patches: Any = None,
        **config_kwargs: Any,
    ) -> Any:
        config = self.get_measurement(measurement_name, measurement_index)["config"]
        spec = {"channels": self["channels"], "parameters": config["parameters"]}
        for patch in patches or ():
            spec = jsonpatch.JsonPatch(patch).apply(spec)
        poi_name = config_kwargs.pop("poi_name", config["poi"])
        dialect = PLAIN if _chooses_modifiers(config_kwargs) else self._dialect
        has_options = bool(config_kwargs.keys() - {"validate"})
        if config_kwargs.get("validate", True) and (dialect.folded or not has_options):
            check_schema(spec, "model.json")
        spec, dialect = folded(spec, self["observations"], dialect)
        if has_options:
            return whole_model(spec, dialect, poi_name=poi_name, **config_kwargs)
        model = model_of_copy(spec, dialect)
        model.config.set_poi(poi_name or None)
        return model

    def prune(
        self,
        modifiers: Any = None,
        modifier_types: Any = None,
        samples: Any = None,
        channels: Any = None,
        measurements: Any = None,
    ) -> Any:
        samples = list(samples or ())
        # A sample of ROOT goes with all its pieces.
        pieces = [
            piece
            for by_piece in self._dialect.pieces.values()
            for piece, whole in by_piece.items()
            if whole in samples and piece in self.samples
        ]
        pruned = super().prune(modifiers, modifier_types, samples + pieces, channels, measurements)
        return Workspace(pruned, validate=False)._with_dialect(self._dialect)

    def rename(
        self,
        modifiers: Any = None,
        samples: Any = None,
        channels: Any = None,
        measurements: Any = None,
    ) -> Any:
        renamed = super().rename(modifiers, samples, channels, measurements)
        dialect = self._dialect.renamed(channels or {}, samples or {}, modifiers or {})
        return Workspace(renamed, validate=False)._with_dialect(dialect)

    @classmethod
    def sorted(cls, workspace: Any) -> Any:
        return super().sorted(workspace)._with_dialect(dialect_in(workspace))

    @classmethod
    def combine(cls, left: Any, right: Any, *args: Any, **kwargs: Any) -> Any:
        combined = super().combine(left, right, *args, **kwargs)
        first, second = dialect_in(left), dialect_in(right)
        if first.tool == second.tool:
            return combined._with_dialect(first.joined(second))
        warn(*first.loss_notes(), *second.loss_notes())
        return combined


def _chooses_modifiers(options: Spec) -> bool:
    """Whoever gives other modifiers or interpolations than the usual asks for pyhf's likelihood."""
    settings = (options.get("modifier_settings") or {}).values()
    codes = {setting.get("interpcode") for setting in settings}
    return bool(options.get("modifier_set") or codes - {"code4", "code4p"})


def dialect_in(workspace: Any) -> Dialect:
    return workspace._dialect if isinstance(workspace, Workspace) else PLAIN


def lost_dialect(pdf: Model) -> list[Note]:
    """A warning if the model is the plain one of a workspace that had a dialect."""
    names = [channel["name"] for channel in pdf.spec["channels"]]
    if dialect_of(pdf).tool or not any(isinstance(name, _NameInDialect) for name in names):
        return []
    text = (
        "The model has pyhf's likelihood, which only approximates that of the datacard or the ROOT "
        "model that was read. A copy by pyhf.Workspace, or your own modifier_settings, does that. "
        "Call model(), prune(), rename() or combine() on the workspace that the reader returned."
    )
    return [Note("plain_likelihood", text)]
