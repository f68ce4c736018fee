"""CLs along the POI, which a limit carries for its plot."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from countsig_hep.core import Curve, Floats, Header, Record, Rows, rough_cell, value_cell
from countsig_hep.infer._questions.cls_curves import BAND_NAMES, EXPECTED, OBSERVED, log_cls
from countsig_hep.infer._questions.search import log_p_of, sigmas_of
from countsig_hep.infer._route.question import Answer
from countsig_hep.methods import Asymptotic, ExcessToys, Method

_POINTS = 61
# A scan ends this factor beyond the largest limit. Toys show their own points up to a further one.
_MARGIN, _TOY_MARGIN = 1.25, 1.4
# Stands in for the infinite sigmas of an impossible POI, so that they can be interpolated.
_MOST_SIGMAS = 1e3
# A curve is extended by so many points, if it is wanted over this share beyond its last one.
_POINTS_BEYOND, _LEAST_EXTENSION = 12, 1e-6


@dataclass(frozen=True, repr=False)
class Scan(Record):
    """CLs at each `poi`: observed (None if blind), and `expected` with one row for each band."""

    poi: tuple[float, ...]
    cls: tuple[float, ...] | None
    expected: tuple[tuple[float, ...], ...]

    def _tables(self) -> list[Rows]:
        observed = self.cls or [None] * len(self.poi)
        rows: Rows = [Header(["POI", "CLs", *BAND_NAMES])]
        for poi, *row in zip(self.poi, observed, *self.expected, strict=True):
            # A scan has no errors, and may be by toys.
            rows.append([value_cell(poi), *(None if x is None else rough_cell(x) for x in row)])
        return [rows]


def scan_at(poi: Floats, answer: Answer, curves: tuple[int, ...], level: float) -> Scan:
    """Computed at each value; but after a large excess, toys cover few of the expected ones."""
    method = answer.method
    if not isinstance(method, ExcessToys):
        return _scan(poi, curves, log_cls(method, poi, np.array(curves)[:, None]))
    observed = log_cls(method, poi, np.array(OBSERVED))
    expected = _interpolated(poi, method, answer.curves[1:], curves[1:], level)
    return _scan(poi, curves, np.vstack([observed, expected]))


def scan_between(poi: Floats, answer: Answer, curves: tuple[int, ...], level: float) -> Scan:
    """From the points of the search, since each further one would cost fits."""
    if not answer.curves:
        # The sum needs no fits.
        return scan_at(poi, answer, curves, level)
    return _scan(poi, curves, _interpolated(poi, answer.method, answer.curves, curves, level))


def scan_around(answer: Answer, curves: tuple[int, ...], level: float, default_end: float) -> Scan:
    """From 0 to beyond the limits of the `answer`, or to `default_end` if there is none."""
    limits = answer.values[np.isfinite(answer.values)]
    if not answer.curves:
        return scan_at(np.linspace(0, _MARGIN * limits.max(), _POINTS), answer, curves, level)
    searched = np.unique(np.concatenate([curve.x for curve in answer.curves]))
    end = min(_MARGIN * limits.max(), searched[-1]) if limits.size else default_end
    if not answer.method.sampled:
        return scan_between(np.linspace(0, end, _POINTS), answer, curves, level)
    # No observed point may lie beyond the toys that its search has drawn.
    last = min(max(_TOY_MARGIN * end, searched[2]), answer.curves[0].x[-1])
    return scan_at(searched[(searched > 0) & (searched <= last)], answer, curves, level)


def scan_of_guarded(
    poi: Floats | None, answer: Answer, curves: tuple[int, ...], level: float
) -> Scan:
    """For a fragile limit whose observed curve is by another method than the expected ones."""
    rest = answer.of_rest
    if poi is None:
        end = answer.values[np.isfinite(answer.values)].max(initial=0)
        poi = np.linspace(0, _MARGIN * end or answer.curves[0].planned_end, _POINTS)
    observed = _interpolated(poi, answer.method, answer.curves[:1], curves[:1], level)
    expected = _interpolated(poi, rest.method, rest.curves[1:], curves[1:], level)
    return _scan(poi, curves, np.vstack([observed, expected]))


def _interpolated(
    poi: Floats, method: Method, found: list[Curve], curves: tuple[int, ...], level: float
) -> Floats:
    """ln CLs [curve, poi] of curves that were `found` at the same points.

    Beyond the last of those they run parallel to first order, in sigmas.
    """
    known = found[0].x
    at_level = sigmas_of(np.log(level))
    sigmas = np.minimum([at_level - curve.f for curve in found], _MOST_SIGMAS)
    if poi.max(initial=0) > known[-1] * (1 + _LEAST_EXTENSION):
        beyond = np.geomspace(known[-1], poi.max(), _POINTS_BEYOND)
        logs = log_cls(Asymptotic(method.profile), beyond, np.array(curves)[:, None])
        first_order = np.minimum(sigmas_of(logs), _MOST_SIGMAS)
        rise = first_order[:, 1:] - first_order[:, :1]
        known = np.r_[known, beyond[1:]]
        sigmas = np.hstack([sigmas, sigmas[:, -1:] + rise])
    return log_p_of(PchipInterpolator(known, sigmas, axis=1)(poi))


def _scan(poi: Floats, curves: tuple[int, ...], logs: Floats) -> Scan:
    cls = {curve: tuple(row) for curve, row in zip(curves, np.exp(logs).tolist(), strict=True)}
    return Scan(tuple(poi.tolist()), cls.get(OBSERVED), tuple(cls[curve] for curve in EXPECTED))
