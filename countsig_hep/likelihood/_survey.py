"""What is learnt of a model by trying it at a few points: its route, and what acts on what."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from countsig_hep.core import Bools, Floats, InputError, Ints, Model, Note
from countsig_hep.io import is_unbuilt
from countsig_hep.likelihood._analytic import TabledRates
from countsig_hep.likelihood._blocks import rates_of
from countsig_hep.likelihood._excerpt import agrees_with_excerpt, rates_agree
from countsig_hep.likelihood._matrices import entries_of
from countsig_hep.likelihood._numeric import NumericRates, pyhf_rates
from countsig_hep.likelihood._parameters import Parameters
from countsig_hep.likelihood._rates import Expansion, Rates
from countsig_hep.likelihood._tables import read_tables

_log = logging.getLogger(__name__)
# A variation is extreme if its second difference over two sigma is this many times a background.
_EXTREME_CURVATURE = 2.0
_PIECES = np.array([-1.5, 0.5, -0.5, 1.5])
_SCALE_FACTORS = {"normfactor", "lumi", "shapefactor", "shapesys", "staterror"}


def curved_parameters(config: Any) -> Bools:
    """The parameters in which a rate is not linear."""
    names = {name for name, kind in config.modifiers if kind not in _SCALE_FACTORS}
    # Custom modifiers may bring parameters under other names.
    names |= set(config.par_order) - {name for name, _ in config.modifiers}
    curved = np.zeros(config.npars, dtype=bool)
    for name in names & config.par_map.keys():
        curved[config.par_slice(name)] = True
    return curved


def generic_points(pars: Parameters, curved: Bools, width: Floats) -> Floats:
    """Four points at which nothing vanishes by accident.

    Between them, each alpha visits each smooth piece of pyhf's interpolations.
    """
    index, point = np.arange(curved.size)[:, None], np.arange(_PIECES.size)
    jitter = np.cos(2.4 * index + 1.3 * point)
    alphas = _PIECES[(index + point) % _PIECES.size] + 0.2 * jitter
    others = np.where(curved, pars.init, np.abs(pars.init) + 0.2)[:, None] + 0.1 * jitter
    return pars.clip(np.where((curved & (width > 0))[:, None], alphas, others))


def choose_rates(
    pdf: Model, points: Floats, breaks: dict[int, list[float]], interpolated: Ints
) -> tuple[Rates, list[Note]]:
    """The analytic rates if they are the model's own, and else the numeric ones with a note."""
    tables = read_tables(pdf)
    if tables is None:
        reason = "it has a custom modifier"
    else:
        rates = rates_of(tables)
        if _agrees_with_pyhf(rates, pdf, points):
            _log.info("analytic route: %d bins, %d parameters", rates.bins, len(points))
            return rates, []
        reason = "its yields differ from those that its samples and modifiers give"
    note = Note(
        "numerical_derivatives",
        f"The model is evaluated through pyhf with numerical derivatives, because {reason}. The "
        f"result is the same, but fits and toys take many times as long; give ntoys to bound the "
        f"time.",
    )
    # The result shows the note only after the wait.
    _log.warning("%s", note)
    return NumericRates(pdf, breaks, interpolated), [note]


def _agrees_with_pyhf(rates: TabledRates, pdf: Model, points: Floats) -> bool:
    if is_unbuilt(pdf) and agrees_with_excerpt(rates, pdf, points):
        return True
    theirs = np.stack([pyhf_rates(pdf, point) for point in points.T], axis=1)
    yields = np.abs(rates.tables.nominal).sum(axis=1)
    return rates_agree(rates.sharp(points), theirs, yields, pdf)


@dataclass(frozen=True)
class Influence:
    signal_bins: Bools  # [bin]: depends on the POI
    moving_bins: Bools  # [bin]: depends on any free parameter
    acting: Bools  # [parameter]: is free, and changes some bin


def find_influence(point: Expansion, pars: Parameters) -> Influence:
    bins, parameters = point.pattern(np.asarray(np.isfinite(point.rate).all(axis=0)))
    bins = bins[pars.free[parameters]]
    parameters = parameters[pars.free[parameters]]
    all_bins = np.arange(point.model.bins)
    signal_bins = np.isin(all_bins, bins[parameters == pars.poi])
    if not signal_bins.any():
        raise InputError(
            f"the signal has no yield: no bin depends on the parameter of interest "
            f"'{pars.names[pars.poi]}'. Check the signal sample, or choose another parameter "
            f"(--poi)"
        )
    acting = np.isin(np.arange(pars.init.size), parameters)
    return Influence(signal_bins, np.isin(all_bins, bins), acting)


def has_negative_side(rates: Rates, pars: Parameters) -> bool:
    """Clipping, or a custom modifier such as sqrt(mu), leaves no negative POI to fit."""
    points = np.repeat(pars.init[:, None], 3, axis=1)
    points[pars.poi] = -1e-3, 0, 1e-3
    below, null, above = rates(points).T
    return bool(np.abs(below + above - 2 * null).sum() < 0.1 * np.abs(above - null).sum())


def has_extreme_variation(rates: Rates, pars: Parameters, width: Floats, among: Bools) -> bool:
    """Whether a background is so curved in some parameter that minima lie far apart."""
    candidates = np.flatnonzero(among)
    if not candidates.size:
        return False
    nominal = pars.init[:, None].copy()
    nominal[pars.poi] = 0
    values = pars.init[candidates] + np.array([[-2], [2]]) * width[candidates]
    changes = rates.single_moves(nominal, np.tile(candidates, 2), values.ravel())
    bins, _, curvature = entries_of(changes[:, : candidates.size] + changes[:, candidates.size :])
    # One event more, because a bin that expects less than that decides little.
    backgrounds = np.abs(rates(nominal)[bins, 0]) + 1
    return bool(np.any(np.abs(curvature) > _EXTREME_CURVATURE * backgrounds))
