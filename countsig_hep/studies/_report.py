"""What the commands `discovery`, `limit` and `interval` report on one model."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from countsig_hep.core import (
    Header,
    Model,
    Note,
    Rows,
    Tag,
    Tensor,
    Warned,
    checked_level,
    distinct,
    level_text,
    value_cell,
)
from countsig_hep.infer import (
    BAND_NAMES,
    Exclusion,
    ExpectedSignificance,
    Interval,
    Limit,
    Significance,
    alternative_cell,
    exclusion_and_limit,
    interval,
    joint_warnings,
    method_tag,
    method_title,
    observed_and_expected,
    reason_notes,
    unused_toys,
)
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import method_name, toy_settings

BLIND = "The analysis is blind: no observed count was used, and the expectation is the nominal one."


@dataclass(frozen=True, repr=False)
class Report(Warned):
    """`signal` and `background` are nominal, summed over the channels that have signal."""

    signal: float
    background: float
    observed: Significance | None
    expected: ExpectedSignificance
    warnings: tuple[Note, ...]
    model: Likelihood = field(repr=False, compare=False)

    def _tables(self) -> list[Rows]:
        yields: Rows = [("signal s", self.signal), ("background b", self.background)]
        expected = self.expected._tables()[0]
        if self.observed is None:
            return [yields, [Header(["", "expected (median)"]), *expected]]
        observed = {row[0]: row[1] for row in self.observed._tables()[0]}
        median = {row[0]: row[1] for row in expected}
        names = list(median)
        # A row that only the observed Z has stays below the one that it follows there.
        for above, name in pairwise(observed):
            if name not in median:
                names.insert(names.index(above) + 1, name)
        rows = [(name, observed.get(name, ""), median.get(name, "")) for name in names]
        return [yields, [Header(["", "observed", "expected (median)"]), *rows]]

    def _notes(self) -> list[str]:
        if self.observed is None:
            return [BLIND, *reason_notes(self.expected.method_reason), *super()._notes()]
        reasons = [self.observed.method_reason]
        if self.observed.method != self.expected.method:
            reasons.append(f"For the expected Z: {self.expected.method_reason}")
        return [*reason_notes(*reasons), *super()._notes()]


@dataclass(frozen=True, repr=False)
class LimitReport(Warned):
    """The `limit` on the POI, and the `exclusion` of the nominal signal."""

    signal: float
    background: float
    poi_name: str
    limit: Limit
    exclusion: Exclusion
    warnings: tuple[Note, ...]

    def _tables(self) -> list[Rows]:
        yields: Rows = [("signal s", self.signal), ("background b", self.background)]
        limit, exclusion = self.limit, self.exclusion
        errors = limit.expected_error or (None,) * len(BAND_NAMES)
        cls_errors = exclusion.expected_error or (None,) * len(BAND_NAMES)
        limit_title = f"{level_text(limit.level)} CL limit on {self.poi_name}"
        rows: Rows = [Header(["", limit_title, f"CLs at {self.poi_name} = 1"])]
        if limit.observed is not None:
            observed = value_cell(limit.observed, limit.observed_error)
            rows.append(("observed", observed, value_cell(exclusion.cls, exclusion.cls_error)))
        for i, band in enumerate(BAND_NAMES):
            cls_cell = value_cell(exclusion.expected[i], cls_errors[i])
            rows.append((f"expected, {band}", value_cell(limit.expected[i], errors[i]), cls_cell))
        return [yields, [*rows, *self._method_rows()]]

    def _method_rows(self) -> Rows:
        results: tuple[Limit, Exclusion] = self.limit, self.exclusion
        rows: Rows = [("method", *map(method_tag, results))]
        if any(result.method != result.expected_method for result in results):
            rows = [
                ("method, observed", *map(method_tag, results)),
                (
                    "method, expected",
                    *(Tag(method_title(result.expected_method)) for result in results),
                ),
            ]
        alternatives = [result.alternatives or {} for result in results]
        for name in alternatives[0] or alternatives[1]:
            cells = [
                alternative_cell(each[name], noun) if each else ""
                for each, noun in zip(alternatives, ("limit", "CLs"), strict=True)
            ]
            rows.append((f"by {name}", *cells))
        return rows

    def _notes(self) -> list[str]:
        notes = [*reason_notes(self.limit.method_reason), *super()._notes()]
        return [BLIND, *notes] if self.limit.observed is None else notes


@dataclass(frozen=True, repr=False)
class IntervalReport(Warned):
    signal: float
    background: float
    interval: Interval
    warnings: tuple[Note, ...]

    def _tables(self) -> list[Rows]:
        return [
            [("signal s", self.signal), ("background b", self.background)],
            *self.interval._tables(),
        ]

    def _notes(self) -> list[str]:
        return replace(self.interval, warnings=self.warnings)._notes()


def interval_report(data: Tensor, pdf: Model, **options: Any) -> IntervalReport:
    found = interval(data, pdf, **options)
    return IntervalReport(*_yields(Likelihood(pdf)), found, found.warnings)


def discovery_report(
    data: Tensor, pdf: Model, method: str, expected: str, **toy_options: Any
) -> Report:
    settings = toy_settings(**toy_options)
    model = Likelihood(pdf)
    y = None if data is None else model.read_data(data)
    seen, median = observed_and_expected(model, y, method_name(method), expected, settings)
    notes = joint_warnings(seen.warnings if seen else (), median.warnings)
    return Report(
        *_yields(model), seen, median, (*notes, *unused_toys([seen, median], settings)), model
    )


def limit_report(
    data: Tensor,
    pdf: Model,
    method: str,
    expected: str,
    level: float,
    cl: float | None,
    test_stat: str,
    **toy_options: Any,
) -> LimitReport:
    settings = toy_settings(**toy_options)
    model = Likelihood(pdf)
    alpha, notes = checked_level(level, cl)
    y = None if data is None else model.read_data(data)
    exclusion, limit = exclusion_and_limit(
        model, y, method_name(method), settings, alpha, test_stat, expected == "nominal"
    )
    assert limit is not None
    notes += [*limit.warnings, *exclusion.warnings, *unused_toys([limit, exclusion], settings)]
    name = model.pars.names[model.pars.poi]
    return LimitReport(*_yields(model), name, limit, exclusion, distinct(notes))


def _yields(model: Likelihood) -> tuple[float, float]:
    rates = model.rates(model.initial([0.0, 1.0]))
    channels = [bins for bins in model.channels.values() if model.signal_bins[bins].any()]
    b, total = np.concatenate([rates[bins] for bins in channels]).sum(axis=0)
    # Rounded, because rates are computed through logarithms.
    return float(f"{total - b:.12g}"), float(f"{b:.12g}")
