"""All methods side by side for one counting experiment, leaving out what cannot be trusted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import Floats, InputError, Record, Rows, z_text
from countsig_hep.counting import (
    MEDIAN_RULE,
    OBSERVED_RULE,
    complaints,
    median_invalid,
    median_z,
    observation,
    observed_invalid,
    observed_z,
)

_TITLES = {
    "naive": "naive",
    "q0": "q0",
    "rstar": "r*",
    "reference": "reference",
    "binomial": "binomial",
}
ByMethod = dict[str, float | None]


def median_by_method(s: float, b: float, tau: float) -> tuple[ByMethod, list[str]]:
    point = np.array(s), np.array(b), np.array(tau)
    invalid = median_invalid(s, b, tau)
    notes = complaints(MEDIAN_RULE, invalid, s=s, b=b, tau=tau)
    return _each(median_z, point, ("naive", "q0", "rstar", "reference"), notes)


def observed_by_method(n: float, b: float, tau: float) -> tuple[ByMethod, list[str]]:
    point = np.array(n), np.array(b), np.array(tau)
    invalid = observed_invalid(*point)
    notes = complaints(OBSERVED_RULE, invalid, n=n, m=tau * b)
    methods = ("q0", "rstar", "reference", *(("binomial",) if np.isfinite(tau) else ()))
    return _each(observed_z, point, methods, notes)


def _each(
    function: Any, point: tuple[Floats, ...], methods: tuple[str, ...], against_rstar: list[str]
) -> tuple[ByMethod, list[str]]:
    found: ByMethod = dict.fromkeys(methods)
    notes = list(against_rstar)
    for method in methods:
        if method == "rstar" and against_rstar:
            continue
        try:
            found[method] = max(0.0, float(function(*point, method)))
        except InputError as too_large:
            notes.append(f"There is no reference value: {too_large}.")
    return found, notes


def method_rows(**columns: ByMethod | None) -> Rows:
    given = {title: column for title, column in columns.items() if column}
    methods = [m for m in _TITLES if any(m in column for column in given.values())]
    return [
        ("method", *(f"{title} Z" for title in given)),
        *((_TITLES[m], *(z_text(column.get(m)) for column in given.values())) for m in methods),
    ]


@dataclass(frozen=True, repr=False)
class Observation(Record):
    """What `countsig significance` reports."""

    n: float
    b: float
    tau: float
    observed: ByMethod
    warnings: tuple[str, ...]

    def _tables(self) -> list[Rows]:
        control: Rows = (
            [("m", self.tau * self.b), ("tau", self.tau)] if np.isfinite(self.tau) else []
        )
        return [[("n", self.n), ("b", self.b), *control], method_rows(observed=self.observed)]


def observe(
    n: float, b: float | None, m: float | None, tau: float | None, sigma_b: float | None
) -> Observation:
    on, background, scale = map(float, observation(n, b, m, tau, sigma_b))
    found, notes = observed_by_method(on, background, scale)
    return Observation(on, background, scale, found, tuple(notes))
