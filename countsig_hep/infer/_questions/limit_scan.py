"""CLs along the POI, which a limit carries for its plot."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from countsig_hep.core import Floats, Header, Record, Rows, value_cell
from countsig_hep.infer._questions.cls_curves import BAND_NAMES, EXPECTED, OBSERVED, log_cls
from countsig_hep.infer._questions.search import log_p_of, sigmas_of
from countsig_hep.infer._route.question import Answer

_POINTS = 61
# A scan ends this factor beyond the largest limit. Toys show their own points up to a further one.
_MARGIN, _TOY_MARGIN = 1.25, 1.4
# Stands in for the infinite sigmas of an impossible POI, so that they can be interpolated.
_MOST_SIGMAS = 1e3


@dataclass(frozen=True, repr=False)
class Scan(Record):
    """CLs at each `poi`: observed (None if blind), and `expected` with one row for each band."""

    poi: tuple[float, ...]
    cls: tuple[float, ...] | None
    expected: tuple[tuple[float, ...], ...]

    def _tables(self) -> list[Rows]:
        observed = self.cls or [None] * len(self.poi)
        rows: Rows = [Header(["POI", "CLs", *BAND_NAMES])]
        for row in zip(self.poi, observed, *self.expected, strict=True):
            rows.append([value_cell(value) for value in row])
        return [rows]


def scan_at(poi: Floats, answer: Answer, curves: tuple[int, ...]) -> Scan:
    return _scan(poi, curves, log_cls(answer.method, poi, np.array(curves)[:, None]))


def scan_around(answer: Answer, curves: tuple[int, ...], level: float, default_end: float) -> Scan:
    """From 0 to beyond the limits of the `answer`, or to `default_end` if there is none."""
    limits = answer.values[np.isfinite(answer.values)]
    if not answer.curves:
        # The sum needs no fits.
        return scan_at(np.linspace(0, _MARGIN * limits.max(), _POINTS), answer, curves)
    searched = answer.curves[0].x
    end = min(_MARGIN * limits.max(), searched[-1]) if limits.size else default_end
    if answer.method.sampled:
        shown = (searched > 0) & (searched <= max(_TOY_MARGIN * end, searched[2]))
        return scan_at(searched[shown], answer, curves)
    # Each point would cost fits, and these curves are smooth.
    poi = np.linspace(0, end, _POINTS)
    at_level = sigmas_of(np.log(level))
    sigmas = [np.minimum(at_level - curve.f, _MOST_SIGMAS) for curve in answer.curves]
    return _scan(poi, curves, log_p_of(PchipInterpolator(searched, sigmas, axis=1)(poi)))


def _scan(poi: Floats, curves: tuple[int, ...], logs: Floats) -> Scan:
    cls = {curve: tuple(row) for curve, row in zip(curves, np.exp(logs).tolist(), strict=True)}
    return Scan(tuple(poi.tolist()), cls.get(OBSERVED), tuple(cls[curve] for curve in EXPECTED))
