"""The `pyhf.Workspace` that the readers return, whose `model()` is quick however large it is."""

import copy
from typing import Any

import jsonpatch
import pyhf

from countsig_hep.io.workspace._deferred import model_of_copy
from countsig_hep.io.workspace._forms import check_schema, condensed


class Workspace(pyhf.Workspace):  # type: ignore[misc]
    """A `pyhf.Workspace` whose large models build their tensors only when they are needed."""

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
        if config_kwargs.keys() - {"poi_name", "validate"}:
            return super().model(measurement_name, measurement_index, patches, **config_kwargs)
        config = self.get_measurement(measurement_name, measurement_index)["config"]
        spec = {"channels": self["channels"], "parameters": config["parameters"]}
        for patch in patches or ():
            spec = jsonpatch.JsonPatch(patch).apply(spec)
        if config_kwargs.get("validate", True):
            check_schema(spec, "model.json")
        model = model_of_copy(spec)
        model.config.set_poi(config_kwargs.get("poi_name", config["poi"]) or None)
        return model
