"""All methods side by side for one counting experiment, leaving out what cannot be trusted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import (
    Floats,
    Header,
    InputError,
    Note,
    Number,
    Record,
    Rows,
    Tag,
    Warned,
    checked_level,
    confidence_level,
    level_text,
    scalar,
    value_cell,
    value_text,
    z_cell,
)
from countsig_hep.counting import (
    MEDIAN_RULE,
    OBSERVED_RULE,
    ONE_SIGMA,
    complaints,
    limit_of,
    log_tails,
    median_invalid,
    median_limit_of,
    median_z,
    observation,
    observed_invalid,
    observed_z,
    summable,
    summed_bands,
    summed_or_rstar,
)
from countsig_hep.infer import method_title

# In the order of a table's rows. A result has "asymptotic" or "q0", which are the same.
_METHODS = ("naive", "asymptotic", "q0", "rstar", "reference", "binomial")
ByMethod = dict[str, float | None]


def median_by_method(s: float, b: float, tau: float) -> tuple[ByMethod, list[Note]]:
    point = np.array(s), np.array(b), np.array(tau)
    invalid = median_invalid(s, b, tau)
    notes = complaints(MEDIAN_RULE, invalid, s=s, b=b, tau=tau)
    return _each(median_z, point, ("naive", "q0", "rstar", "reference"), notes)


def observed_by_method(n: float, b: float, tau: float) -> tuple[ByMethod, list[Note]]:
    point = np.array(n), np.array(b), np.array(tau)
    invalid = observed_invalid(*point)
    notes = complaints(OBSERVED_RULE, invalid, n=n, m=tau * b)
    methods = ("q0", "rstar", "reference", *(("binomial",) if np.isfinite(tau) else ()))
    return _each(observed_z, point, methods, notes)


def _each(
    function: Any, point: tuple[Floats, ...], methods: tuple[str, ...], against_rstar: list[Note]
) -> tuple[ByMethod, list[Note]]:
    found: ByMethod = dict.fromkeys(methods)
    notes = list(against_rstar)
    for method in methods:
        if method == "rstar" and against_rstar:
            continue
        try:
            found[method] = max(0.0, float(function(*point, method)))
        except InputError as too_large:
            notes.append(Note("too_large_to_sum", f"There is no reference value: {too_large}."))
    return found, notes


def limits_by_method(
    n: float | None, b: float, tau: float, s: float | None, level: float
) -> tuple[ByMethod, ByMethod | None, list[Note]]:
    """The limit in events and the CLs of `s`: for the count n, or for None their medians."""
    count, background, scale = (np.array([x]) for x in (b if n is None else n, b, tau))
    signal = np.array([s or 0.0])
    notes = []
    limits: ByMethod = dict.fromkeys(("asymptotic", "rstar", "reference"))
    cls = dict(limits)
    for method in limits:
        if method == "reference" and not summable(count, background, scale, median=n is None):
            text = "There is no reference value: the counts are too large to sum quickly. Use r*."
            notes.append(Note("too_large_to_sum", text))
            continue
        if n is None:
            limit = median_limit_of(background, scale, level, method)
        else:
            limit = limit_of(count, background, scale, level, method)
        if n is None and method == "reference":
            log_cls = summed_bands(signal, count, background, scale, np.zeros(1))
        else:
            log_cls = log_tails(signal, count, background, scale, method).ratio
        limits[method] = float(limit[0])
        cls[method] = float(np.exp(log_cls[0]))
    rstar, summed = limits["rstar"], limits["reference"]
    if rstar and summed and abs(rstar / summed - 1) > 0.03:
        limits["rstar"] = cls["rstar"] = None
        text = "r* is left out, because at so few events its limit is over 3% from the reference."
        notes.append(Note("rstar_left_out", text))
    return limits, None if s is None else cls, notes


def method_rows(**columns: ByMethod | None) -> Rows:
    return _rows({f"{title} Z": column for title, column in columns.items()}, z_cell)


def limit_rows(**columns: ByMethod | None) -> Rows:
    return _rows({title.replace("_", " "): column for title, column in columns.items()}, value_cell)


def _rows(
    columns: dict[str, ByMethod | None], cell: Callable[[float | None], Number | str]
) -> Rows:
    given = {title: column for title, column in columns.items() if column}
    rows: Rows = [Header(["method", *given])]
    for method in _METHODS:
        if any(method in column for column in given.values()):
            rows.append(
                (method_title(method), *(cell(column.get(method)) for column in given.values()))
            )
    return rows


@dataclass(frozen=True, repr=False)
class CountInterval(Record):
    """The unified interval for the signal, in events."""

    low: float
    high: float
    cl: float
    method: str

    def _tables(self) -> list[Rows]:
        title = f"{level_text(1 - self.cl)} CL interval on s"
        ends = Number(self.low, ".4g", remark=f"to {value_text(self.high)}")
        return [[Header(["method", title]), (Tag(method_title(self.method)), ends)]]


@dataclass(frozen=True, repr=False)
class Observation(Warned):
    """What `countsig significance` reports.

    A discovery has the `interval`, and an exclusion has `limit` and `cls`.
    """

    n: float
    b: float
    tau: float
    observed: ByMethod
    warnings: tuple[Note, ...]
    test: str = "discovery"
    level: float | None = None
    s: float | None = None
    limit: ByMethod | None = None
    cls: ByMethod | None = None
    interval: CountInterval | None = None

    def _tables(self) -> list[Rows]:
        inputs: Rows = [("n", self.n), ("b", self.b)]
        if np.isfinite(self.tau):
            inputs += [("m", self.tau * self.b), ("tau", self.tau)]
        if self.level is None:
            interval = self.interval._tables() if self.interval else []
            return [inputs, method_rows(observed=self.observed), *interval]
        inputs.append(("confidence level", level_text(self.level)))
        if self.cls:
            inputs.append(("s", self.s))
        return [inputs, limit_rows(limit_on_s=self.limit, CLs=self.cls)]


def observe(
    n: float,
    b: float | None,
    m: float | None,
    tau: float | None,
    sigma_b: float | None,
    test: str,
    level: float,
    s: float | None,
    cl: float | None = None,
) -> Observation:
    """`cl` is that of the interval for a discovery, and that of the limit for an exclusion."""
    point = observation(
        n, b, m, tau, sigma_b, "positive" if test == "discovery" else "non-negative"
    )
    on, background, scale = map(float, point)
    # With no background at all, Z is infinite.
    found, notes = ({}, []) if b == 0 else observed_by_method(on, background, scale)
    if test == "discovery":
        interval, doubts = _interval(on, background, scale, cl)
        return Observation(on, background, scale, found, (*notes, *doubts), interval=interval)
    level, on_level = checked_level(level, cl)
    s = None if s is None else scalar("s", s, "positive")
    limit, cls, notes = limits_by_method(on, background, scale, s, level)
    return Observation(
        on, background, scale, found, (*on_level, *notes), test, level, s, limit, cls
    )


def _interval(n: float, b: float, tau: float, cl: float | None) -> tuple[CountInterval, list[Note]]:
    cl = ONE_SIGMA if cl is None else confidence_level(cl)
    point = np.array(n), np.array(b), np.array(tau)
    (low, high), doubts = summed_or_rstar(*point, cl)
    method = "reference" if summable(*point) else "rstar"
    return CountInterval(float(low), float(high), cl, method), doubts
