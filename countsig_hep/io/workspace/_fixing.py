"""Holding the parameters that `--fix` names, singly or by a group, a pattern or a list."""

import fnmatch
import itertools
import math
import re
from collections.abc import Iterable, Sequence

from countsig_hep.core import InputError, Model, nearest
from countsig_hep.io.workspace._deferred import dialect_of
from countsig_hep.io.workspace.dialects import ROOT

# A parameter, and the number of one of its bins.
_Bin = tuple[str, int]


def fix_parameters(model: Model, fix: Sequence[tuple[str, float | None]]) -> None:
    """Hold what each text names, at the value or, with None, at its initial one."""
    if not fix:
        return
    names = _ParameterNames(model)
    for text, value in fix:
        for name, own_value in _items(text, names):
            bins = names.select(name)
            wanted = value if own_value is None else own_value
            if wanted is not None:
                _refuse_merged_bins(model, bins, wanted)
            _hold(model, bins, wanted)


def _refuse_merged_bins(model: Model, bins: list[_Bin], value: float) -> None:
    merged = _merged_bins(model)
    for name, index in bins:
        if (name, index) in merged:
            raise InputError(
                f"cannot fix '{name}[{index}]' at {value:g}: this bin is constant in the ROOT "
                f"model, and its value has become part of the yields. Change it in that model, or "
                f"give a value only to the bins that float"
            )


def _merged_bins(model: Model) -> set[_Bin]:
    """The constant bins of the Poisson factors that channels share, which multiply no yield."""
    constraint_channels = dialect_of(model).constraint_channels
    if not constraint_channels:
        return set()
    candidates: set[_Bin] = set()
    acting: set[_Bin] = set()
    for channel in model.spec["channels"]:
        for sample in channel["samples"]:
            factors = [x["name"] for x in sample["modifiers"] if x["type"] == "shapefactor"]
            for name, (index, events) in itertools.product(factors, enumerate(sample["data"])):
                if channel["name"] not in constraint_channels:
                    if events:
                        acting.add((name, index))
                elif events == 1:  # What stands in for the constraint of a constant bin.
                    candidates.add((name, index))
    return candidates - acting


class _ParameterNames:
    """An exact name comes first, then a group, then a pattern."""

    def __init__(self, model: Model) -> None:
        config = model.config
        self.poi = config.poi_name
        self.groups = dialect_of(model).groups
        self.parameters: dict[str, list[_Bin]] = {
            name: [(name, i) for i in range(config.param_set(name).n_parameters)]
            for name in config.par_order
        }
        self.bins = {f"{name}[{i}]": (name, i) for name, i in self._bins_of(self.parameters)}
        if dialect_of(model).tool == ROOT:
            self.bins |= {f"{name}_bin_{i}": (name, i) for name, i in self.bins.values()}
            self.bins |= {"Lumi": ("lumi", 0)} if "lumi" in self.parameters else {}
        self.scalars = {name for name in self.parameters if config.param_set(name).is_scalar}

    def __contains__(self, name: str) -> bool:
        return name in self.parameters or name in self.bins or name in self.groups

    def select(self, text: str) -> list[_Bin]:
        if text in self.parameters:
            return self.parameters[text]
        if text in self.bins:
            return [self.bins[text]]
        matched = self._bins_of(self.groups[text]) if text in self.groups else self._matching(text)
        if chosen := [each for each in matched if each[0] != self.poi]:
            return chosen
        if matched:
            cause = f"it matches only the parameter of interest, '{self.poi}'"
        elif text in self.groups:
            cause = "no member of this group acts on the model"
        elif replacement := self._in_place_of(text):
            cause = f"a quotient in the datacard has replaced it by '{replacement}'"
        else:
            known = [*self.parameters, *self.groups]
            what = "parameter or group" if self.groups else "parameter"
            cause = f"the model has no such {what}; {nearest(text, known)}"
        raise InputError(f"cannot fix '{text}': {cause}")

    def _in_place_of(self, name: str) -> str | None:
        beginnings = (f"{name}_over_", f"{name}_times_")
        for each in self.parameters:
            if each.startswith(beginnings) or each == f"one_over_{name}":
                return each
        return None

    def _bins_of(self, names: Iterable[str]) -> list[_Bin]:
        return [each for name in names for each in self.parameters.get(name, ())]

    def _matching(self, pattern: str) -> list[_Bin]:
        """Brackets are first taken for a part of the name, as in "mc_*[2]", and then for a set."""
        literal = pattern.replace("[", "[[]")
        found = self._bins_of(_matches(self.parameters, literal))
        if "[" in pattern:
            bins = (self.bins[name] for name in _matches(self.bins, literal))
            found += [each for each in bins if each[0] not in self.scalars]
        found = found or self._bins_of(_matches(self.parameters, pattern))
        if found or "_bin_" not in pattern:
            return found
        return [self.bins[name] for name in _matches(self.bins, pattern)]


def _matches(names: Iterable[str], pattern: str) -> list[str]:
    return [name for name in names if fnmatch.fnmatchcase(name, pattern)]


def _items(text: str, names: _ParameterNames) -> list[tuple[str, float | None]]:
    """The parts of "a,b=1", each with its own value. A name may hold a comma itself."""
    if text in names:
        return [(text, None)]
    name, _, value = text.partition("=")
    if name in names and "," not in value:
        return [(name, _number(name, value))]
    if re.fullmatch(r"[-+]?\d+,\d+", value) and value.partition(",")[2] not in names:
        raise InputError(
            f"cannot fix '{name}' at {value}: for a decimal, write {value.replace(',', '.')}"
        )
    parts = [part.partition("=") for part in text.split(",")]
    return [
        (name.strip(), _number(name, value) if equals else None) for name, equals, value in parts
    ]


def _number(name: str, text: str) -> float:
    try:
        value = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"cannot fix '{name}': its value must be a number; got {text!r:.40}")
    return value


def _hold(model: Model, bins: list[_Bin], value: float | None) -> None:
    by_parameter: dict[str, set[int]] = {}
    for name, index in bins:
        by_parameter.setdefault(name, set()).add(index)
    for name, held in by_parameter.items():
        paramset = model.config.param_set(name)
        fixed = enumerate(paramset.suggested_fixed)
        paramset.suggested_fixed = [bool(i in held or already) for i, already in fixed]
        if value is not None:
            inits = enumerate(paramset.suggested_init)
            paramset.suggested_init = [value if i in held else init for i, init in inits]
