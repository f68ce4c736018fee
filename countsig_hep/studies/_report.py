"""What `countsig discovery` reports: one model's yields, and its observed and expected Z."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import Model, Record, Rows
from countsig_hep.infer import (
    ExpectedSignificance,
    Significance,
    joint_warnings,
    observed_and_expected,
)
from countsig_hep.likelihood import Likelihood
from countsig_hep.studies._grid import GridPoint
from countsig_hep.toys import AUTO_ERROR, toy_settings


@dataclass(frozen=True, repr=False)
class Report(Record):
    """`signal` and `background` are nominal, summed over the channels that have signal."""

    signal: float
    background: float
    observed: Significance
    expected: ExpectedSignificance
    warnings: tuple[str, ...]

    def as_point(self) -> GridPoint:
        return GridPoint("", {}, self.observed, self.expected, None)

    def _tables(self) -> list[Rows]:
        observed = {row[0]: row[1] for row in self.observed._tables()[0]}
        rows = [(name, observed.get(name, ""), value) for name, value in self.expected._tables()[0]]
        yields: Rows = [("signal s", self.signal), ("background b", self.background)]
        return [yields, [("", "observed", "expected (median)"), *rows]]


def report(data: Any, pdf: Model, method: str, expected: str, **toy_options: Any) -> Report:
    options = toy_settings(**toy_options, default_error=AUTO_ERROR)
    model = Likelihood(pdf)
    first, second = observed_and_expected(model, model.read_data(data), method, expected, options)
    seen, median = first.observed(), second.expected(expected == "post-fit")
    rates = model.rates(model.initial([0.0, 1.0]))
    channels = [bins for bins in model.channels.values() if model.signal_bins[bins].any()]
    b, total = np.concatenate([rates[bins] for bins in channels]).sum(axis=0)
    notes = joint_warnings(seen.warnings, (x for x in median.warnings if x not in seen.warnings))
    # Rounded, because rates are computed through logarithms.
    return Report(float(f"{total - b:.12g}"), float(f"{b:.12g}"), seen, median, tuple(notes))
