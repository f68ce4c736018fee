"""A `pyhf.Model` that builds its tensors only when something asks for them.

pyhf's tensors are dense in [modifier, sample, bin], so they grow with the square of the channels.
`Likelihood` needs only the specification and the `config`.
"""

import contextlib
import functools
import importlib
import logging
import pickle
from typing import Any

import pyhf

from countsig_hep.core import Model, Spec
from countsig_hep.io.workspace._appliers import Morphs, modifier_set
from countsig_hep.io.workspace._config import make_config
from countsig_hep.io.workspace.dialects import PLAIN, Dialect

_log = logging.getLogger(__name__)
# With fewer cells [modifier, sample, bin], the whole model costs about as much as its excerpt.
LARGE_TABLES = 3_000
# The modifiers of each type that an excerpt keeps.
_EXCERPT_MODIFIERS = 3
_TENSORS = ("main_model", "constraint_model", "fullpdf_tv")


class Owned(dict[str, Any]):
    """A specification that no one else holds, so pyhf need not spend a fit's time copying it."""

    def __deepcopy__(self, memo: Any) -> Spec:
        return dict(self)


class DeferredModel(pyhf.Model):  # type: ignore[misc]
    """Of a valid specification that no one else holds. Once built, it is a `pyhf.Model`."""

    # The pickled specification, if the model was given to a user, who may edit its `spec`.
    _original: bytes | None = None

    def __init__(self, spec: Spec, dialect: Dialect = PLAIN) -> None:
        self.spec = dict(spec)
        self.batch_size = None
        self.schema = "model.json"
        self.version = None
        self._config = make_config(self.spec, dialect)
        self._dialect = dialect

    def __getattr__(self, name: str) -> Any:
        if name not in _TENSORS:
            raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")
        spec = self.spec if self._original is None else pickle.loads(self._original)
        with _outside_any_trace():
            built = _built_model(spec, self._dialect)
        # Our config may have been given a parameter of interest, or fixed parameters.
        built.main_model.config = built.constraint_model.config = self.config
        for part in _TENSORS:
            self.__dict__.setdefault(part, getattr(built, part))
        if type(self) is DeferredModel:
            self.__class__ = pyhf.Model
        return vars(self)[name]


def _outside_any_trace() -> Any:
    """pyhf's fits with JAX first call the model under `jit`, where a new tensor has no values."""
    if pyhf.get_backend()[0].name != "jax":
        return contextlib.nullcontext()
    return importlib.import_module("jax").ensure_compile_time_eval()


def whole_model(spec: Spec, dialect: Dialect, **options: Any) -> Any:
    """As `pyhf.Model`, with the likelihood of the `dialect`."""
    if not dialect.tool:
        return pyhf.Model(spec, **options)
    model = pyhf.Model(spec, **options | {"modifier_set": modifier_set(spec, dialect)})
    if model.main_model.clip_bin_data is None:
        # As an argument it would make pyhf log a warning for every model.
        model.main_model.clip_bin_data = dialect.bin_floor
    return model


def _built_model(spec: Spec, dialect: Dialect) -> Any:
    return whole_model(Owned(spec), dialect, poi_name=None, validate=False)


def make_model(spec: Spec, dialect: Dialect = PLAIN) -> Any:
    """The model, without a parameter of interest, of a valid `spec` that no one else holds."""
    if _has_large_tables(spec) and _pyhf_is_as_expected():
        return DeferredModel(spec, dialect)
    return _built_model(spec, dialect)


def model_of_copy(spec: Spec, dialect: Dialect) -> Any:
    """As `make_model`, for a user. As in pyhf, later edits of its `spec` change no yield."""
    # This copies some ten times faster than `copy.deepcopy`.
    original = pickle.dumps(spec, pickle.HIGHEST_PROTOCOL)
    model = make_model(pickle.loads(original), dialect)
    if is_unbuilt(model):
        model._original = original
    return model


def build_if_edited(pdf: Any) -> None:
    """An edited `spec` no longer describes its model, so only the tensors can tell the yields."""
    if not is_unbuilt(pdf) or pdf._original is None:
        return
    with contextlib.suppress(ValueError):  # Arrays in place of lists cannot be compared so.
        if pdf.spec == pickle.loads(pdf._original):
            return
    _ = pdf.main_model


def _has_large_tables(spec: Spec) -> bool:
    channels = spec["channels"]
    samples = [sample for channel in channels for sample in channel["samples"]]
    modifiers = {(each["name"], each["type"]) for sample in samples for each in sample["modifiers"]}
    bins = sum(len(channel["samples"][0]["data"]) for channel in channels)
    return len(modifiers) * len({sample["name"] for sample in samples}) * bins > LARGE_TABLES


def is_unbuilt(pdf: Model) -> bool:
    """Whether the model is still just its specification: no tensors, and no replaced method."""
    return type(pdf) is DeferredModel and vars(pdf).keys().isdisjoint([*_TENSORS, *dir(pyhf.Model)])


def excerpt(pdf: Any) -> Any:
    """pyhf's own model of an unbuilt one's first channel, with a few modifiers of each type."""
    if "_excerpt" not in vars(pdf):
        pdf._excerpt = _built_model(_excerpt_spec(pdf), pdf._dialect)
    return pdf._excerpt


def _excerpt_spec(pdf: Model) -> Spec:
    channel = min(pdf.spec["channels"], key=lambda each: each["name"])
    by_type: dict[str, set[str]] = {}
    for sample in channel["samples"]:
        for modifier in sample["modifiers"]:
            names = by_type.setdefault(modifier["type"], set())
            if len(names) < _EXCERPT_MODIFIERS:
                names.add(modifier["name"])
    kept = set().union(*by_type.values())
    samples = [
        {**sample, "modifiers": [each for each in sample["modifiers"] if each["name"] in kept]}
        for sample in channel["samples"]
    ]
    if not kept:
        # pyhf wants a parameter. No other has this name, so it stays at 1.
        name = "_" + max(pdf.config.par_order, key=len)
        samples[0]["modifiers"] = [{"name": name, "type": "normfactor", "data": None}]
    # Only a lumi cannot do without its settings.
    lumis = by_type.get("lumi", ())
    settings = [each for each in pdf.spec.get("parameters", ()) if each["name"] in lumis]
    return {"channels": [{**channel, "samples": samples}], "parameters": settings}


def main_model_like(pdf: Model) -> Any:
    """A `main_model` with this model's clips and interpolation codes, got without building it."""
    return (excerpt(pdf) if is_unbuilt(pdf) else pdf).main_model


def dialect_of(pdf: Any) -> Dialect:
    """That of the file which the model was read from."""
    if is_unbuilt(pdf):
        dialect: Dialect = pdf._dialect
        return dialect
    applier = pdf.main_model.modifiers_appliers.get("histosys")
    return applier.dialect if isinstance(applier, Morphs) else PLAIN


def clips_of(pdf: Model) -> tuple[float | None, float | None]:
    """pyhf's `clip_sample_data` and `clip_bin_data`, as far as the user has set them."""
    main_model = main_model_like(pdf)
    is_dialects = main_model.clip_bin_data == dialect_of(pdf).bin_floor
    return main_model.clip_sample_data, None if is_dialects else main_model.clip_bin_data


@functools.cache
def _pyhf_is_as_expected() -> bool:
    """We use private parts of pyhf, so try them once on a model with every type of modifier."""
    try:
        ours = DeferredModel(_trial_spec())
        theirs = _built_model(_trial_spec(), PLAIN)
        same_parts = vars(theirs).keys() == {*vars(ours), *_TENSORS} - {"_dialect"}
        if same_parts and config_contents(ours.config) == config_contents(theirs.config):
            return True
    except Exception:  # Another version of pyhf may fail in any way.
        _log.debug("the trial of a deferred model failed", exc_info=True)
    _log.info("with pyhf %s, every model is built in full", pyhf.__version__)
    return False


def config_contents(config: Any) -> dict[str, Any]:
    """All that a `config` holds, in a form that can be compared."""
    paramsets = [
        (name, entry["slice"], type(entry["paramset"]), vars(entry["paramset"]))
        for name, entry in config.par_map.items()
    ]
    suggested = (config.suggested_init(), config.suggested_bounds())
    return {**vars(config), "par_map": paramsets, "suggested": suggested}


def _trial_spec() -> Spec:
    channels = []
    for name in "ba":
        modifiers = [
            {"name": f"mc_{name}", "type": "staterror", "data": [1.0]},
            {"name": f"fake_{name}", "type": "shapesys", "data": [2.0]},
            {"name": f"free_{name}", "type": "shapefactor", "data": None},
            {"name": f"rate_{name}", "type": "normsys", "data": {"hi": 1.1, "lo": 0.8}},
            {"name": name, "type": "histosys", "data": {"hi_data": [9.0], "lo_data": [6.0]}},
            {"name": "mu", "type": "normfactor", "data": None},
            {"name": "lumi", "type": "lumi", "data": None},
        ]
        sample = {"name": "sample", "data": [8.0], "modifiers": modifiers}
        channels.append({"name": name, "samples": [sample]})
    lumi = {"name": "lumi", "auxdata": [1], "sigmas": [0.1], "inits": [1], "bounds": [[0, 2]]}
    return {"channels": channels, "parameters": [lumi]}
