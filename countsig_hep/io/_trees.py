"""A TTree or an RNTuple filled into a histogram, a bounded number of events at a time."""

import copy
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from countsig_hep.core import (
    Binned,
    Bools,
    InputError,
    Progress,
    nearest,
    progress_bar,
    read_histogram,
    scalar,
    whole_number,
)
from countsig_hep.io._expressions import Expression

_STEP = 200_000
_MOST_VARIABLES, _MOST_BINS = 2, 10_000_000


class Filling:
    """The user's cut, weight and variables, checked before any file is opened."""

    def __init__(
        self,
        cut: str | None = None,
        weight: str | None = None,
        variables: Any = None,
        progress: Progress = True,
    ) -> None:
        self.cut = None if cut is None else Expression(cut, "cut")
        self.weight = None if weight is None else Expression(weight, "weight")
        given = (
            [variables] if variables and isinstance(variables[0], str) else list(variables or ())
        )
        if len(given) > _MOST_VARIABLES:
            raise InputError(f"give at most {_MOST_VARIABLES} variables; got {len(given)}")
        self.variables = [_variable(variable) for variable in given]
        if math.prod(bins for _, bins, _, _ in self.variables) > _MOST_BINS:
            raise InputError(f"the variables have more than the limit of {_MOST_BINS:.0e} bins")
        self.progress = progress

    @property
    def given(self) -> bool:
        return bool(self.cut or self.weight or self.variables)

    def unweighted(self) -> "Filling":
        other = copy.copy(self)
        other.weight = None
        return other

    def fill(self, tree: Any, name: str) -> Binned:
        import hist

        axes = [
            hist.axis.Regular(bins, low, high, label=expression.text)
            for expression, bins, low, high in self.variables
        ]
        histogram, totals = hist.Hist(*axes, storage=hist.storage.Weight()), np.zeros(2)
        with progress_bar(tree.num_entries, "event", self.progress) as bar:
            for events, size in self._batches(tree, name):
                passed = self._passed(events, size)
                weights = self.weight(events, size, passed) * 1.0 if self.weight else None
                coordinates = [x(events, size, passed) * 1.0 for x, *_ in self.variables]
                for values, (x, *_) in zip(coordinates, self.variables, strict=True):
                    if np.isnan(values).any():
                        raise InputError(
                            f"'{x.text}' is NaN in some events of {name}; cut them away"
                        )
                if axes:
                    histogram.fill(*coordinates, weight=weights)
                elif weights is None:
                    totals += size if passed is None else passed.sum()
                else:
                    totals += weights.sum(), weights @ weights
                bar.update(size)
        if not axes:
            return Binned((), totals)
        return replace(read_histogram(histogram, name), has_sumw2=True)

    def _passed(self, events: Mapping[str, Any], size: int) -> Bools | None:
        if self.cut is None:
            return None
        values = self.cut(events, size)
        if values.dtype.kind == "f" and not np.isin(values, (0, 1)).all():
            raise InputError(
                f"the cut {self.cut.text!r:.120} is a number and no condition; a weight goes into "
                f"weight (--weight)"
            )
        passed: Bools = values.astype(bool, copy=False)
        return passed

    def _batches(self, tree: Any, name: str) -> Iterator[tuple[dict[str, Any], int]]:
        expressions = [self.cut, self.weight, *(x for x, *_ in self.variables)]
        wanted = sorted({branch for x in expressions if x for branch in x.branches})
        known = [key.rpartition("/")[2] for key in tree.keys()]  # noqa: SIM118 (it is no dict)
        for branch in wanted:
            if branch not in known:
                raise InputError(f"{name} has no branch '{branch}'; {nearest(branch, known)}")
        if not wanted:
            for first in range(0, tree.num_entries, _STEP):
                yield {}, min(_STEP, tree.num_entries - first)
        elif tree.num_entries:
            for arrays in tree.iterate(filter_name=wanted, step_size=_STEP, library="ak"):
                yield {branch: _column(arrays, branch, name) for branch in wanted}, len(arrays)


def _variable(given: Any) -> tuple[Expression, int, float, float]:
    if isinstance(given, str) or not isinstance(given, Sequence) or len(given) != 4:
        raise InputError(f"a variable is (expression, bins, low, high); got {given!r:.80}")
    low, high = (scalar(f"an end of '{given[0]}'", end, "finite") for end in given[2:])
    if not low < high:
        raise InputError(f"the variable '{given[0]}' needs low < high; got {low:g} and {high:g}")
    return Expression(given[0], "variable"), whole_number("bins", given[1], 1), low, high


def _column(arrays: Any, branch: str, name: str) -> Any:
    """In 64 bits, as ROOT compares and computes."""
    import awkward as ak

    column = arrays[branch] if branch in arrays.fields else arrays[tuple(branch.split("."))]
    kind = str(column.type).rpartition(" ")[2]
    if not re.fullmatch(r"bool|u?int\d+|float\d+", kind):
        raise InputError(f"the branch '{branch}' of {name} holds {kind}, not numbers")
    wide = np.float64 if kind.startswith("float") else np.bool_ if kind == "bool" else np.int64
    if column.ndim > 1:
        return ak.values_astype(column, wide)
    return ak.to_numpy(column).astype(wide, copy=False)
