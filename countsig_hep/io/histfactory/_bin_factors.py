"""ROOT's factors for each bin (StatError, ShapeSys, ShapeFactor) as pyhf's modifiers.

A free one is a shapefactor, a Gaussian one a staterror, and a Poisson one of one sample a shapesys.
pyhf has no Poisson factor that samples share. That becomes a shapefactor, with a further channel
whose counts are the constraint. pyhf cannot hold single bins of it, so a sample's bins with a
constant factor are split off. `workspace/_folding` undoes both when it builds the model.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from countsig_hep.core import Bools, Floats, InputError, Spec
from countsig_hep.io._open_bounds import finite_bounds
from countsig_hep.io.histfactory.description import (
    GaussianTerm,
    PoissonTerm,
    RootModel,
    RootSample,
)

# pyhf's least value for a constrained factor; at 0 its likelihood can be undefined.
_LEAST_FACTOR = 1e-10


@dataclass
class BinFactors:
    """One parameter for each bin of a channel. Arrays are [bin]."""

    name: str
    constraint: type | None  # the class of its terms
    floating: Bools
    values: Floats
    bounds: list[list[float]]
    terms: Floats  # [(observed, sigma or tau), bin], and 1 where a bin is constant
    users: list[tuple[str, RootSample]] = field(default_factory=list)  # with their channels
    in_channel: bool = False  # whether a further channel holds its constraint

    @property
    def channels(self) -> set[str]:
        return {channel for channel, _ in self.users}

    @property
    def splits(self) -> bool:
        return self.in_channel and not self.floating.all()

    def modifier(self, nominal: Floats) -> Spec:
        """For a sample, or a piece of one, with these yields."""
        if self.constraint is None or self.in_channel:
            return {"name": self.name, "type": "shapefactor", "data": None}
        if self.constraint is PoissonTerm:
            errors = nominal / np.sqrt(self.terms[1]) * self.floating
            return {"name": self.name, "type": "shapesys", "data": errors.tolist()}
        # The samples' errors add in quadrature to the width.
        yields = np.array([sample.nominal for _, sample in self.users])
        shares = np.abs(nominal) / np.maximum(np.abs(yields).sum(axis=0), np.finfo(float).tiny)
        errors = self.terms[1] * np.abs(yields.sum(axis=0)) * np.sqrt(shares) * self.floating
        return {"name": self.name, "type": "staterror", "data": errors.tolist()}

    def setting(self) -> Spec:
        setting: Spec = {"name": self.name, "inits": self.values.tolist(), "bounds": self.bounds}
        if self.constraint is not None and not self.in_channel:
            width = "sigmas" if self.constraint is GaussianTerm else "factors"
            setting |= {"auxdata": self.terms[0].tolist(), width: self.terms[1].tolist()}
        elif not self.floating.any():
            setting["fixed"] = True
        return setting


def collect_bin_factors(model: RootModel) -> dict[tuple[str, ...], BinFactors]:
    """By the names of their parameters."""
    found: dict[tuple[str, ...], BinFactors] = {}
    owners: dict[str, tuple[str, ...]] = {}
    taken = set(model.parameters)
    for channel in model.channels:
        for sample in channel.samples:
            for names in map(tuple, sample.bin_factors):
                if names not in found:
                    _require_own_parameters(names, owners, model)
                    found[names] = _bin_factors(names, model, taken)
                found[names].users.append((channel.name, sample))

    for factors in found.values():
        factors.in_channel = factors.constraint is PoissonTerm and not _fits_a_shapesys(factors)
        if factors.constraint is GaussianTerm:
            _require_staterror(factors)
    # The pieces of a sample cannot share a shapesys.
    split = {id(sample) for each in found.values() if each.splits for _, sample in each.users}
    for factors in found.values():
        if factors.constraint is PoissonTerm and id(factors.users[0][1]) in split:
            factors.in_channel = True
    return found


def _require_own_parameters(
    names: tuple[str, ...], owners: dict[str, tuple[str, ...]], model: RootModel
) -> None:
    for name in names:
        if name in owners and not model.parameters[name].constant:
            raise InputError(
                f"the parameter '{name}' scales several bins of a channel, or other bins in "
                f"different samples, which pyhf cannot express"
            )
        owners[name] = names


def _bin_factors(names: tuple[str, ...], model: RootModel, taken: set[str]) -> BinFactors:
    name = re.sub(r"(_bin)?(_\d+)+$", "", names[0])
    while name in taken and name != names[0]:
        name += "_"
    taken.add(name)

    parameters = [model.parameters[each] for each in names]
    floating = np.array([not each.constant for each in parameters])
    terms = [
        model.constraints[each] for each in np.array(names)[floating] if each in model.constraints
    ]
    kinds = {type(term) for term in terms}
    if len(kinds) > 1 or 0 < len(terms) < floating.sum():
        raise InputError(
            f"the bins of '{name}' have different kinds of constraint, which pyhf cannot express"
        )
    numbers = np.ones((2, len(names)))
    if terms:
        numbers[:, floating] = np.transpose(terms)
        if not (numbers[1] > 0).all():
            raise InputError(f"a floating bin of '{name}' has a constraint without a width")

    bounds = []
    for value, low, high, constant in parameters:
        if constant:
            # Where pyhf cannot hold one bin of a shapefactor, its bounds do.
            is_among_free = floating.any() and not terms
            bounds.append([value, value] if is_among_free else [value - 1, value + 1])
        else:
            least = max(low, min(_LEAST_FACTOR, value)) if terms else low
            bounds.append(finite_bounds(least, high, value))
    values = np.array([each.value for each in parameters], dtype=np.float64)
    return BinFactors(name, kinds.pop() if kinds else None, floating, values, bounds, numbers)


def _fits_a_shapesys(factors: BinFactors) -> bool:
    """pyhf holds a shapesys where its sample is not positive."""
    (_, sample), *others = factors.users
    return not others and bool((sample.nominal[factors.floating] > 0).all())


def _require_staterror(factors: BinFactors) -> None:
    if len(factors.channels) > 1:
        raise InputError(
            f"the Gaussian factors '{factors.name}' are shared by several channels, which pyhf "
            f"cannot express"
        )
