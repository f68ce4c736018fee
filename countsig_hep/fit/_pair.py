"""The two fits behind a test of any POI value, on observed or Asimov data.

Their notes say what a user should know of them, whichever method turns them into a number.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from countsig_hep.core import Floats, InputError, Note, listing
from countsig_hep.fit._descent import Minimum
from countsig_hep.fit._local import FREE
from countsig_hep.fit._physical import signal_is_flipped
from countsig_hep.fit._precise import precise_fit
from countsig_hep.fit._tolerances import BARRIER_RESIDUE, ON_BOUND
from countsig_hep.likelihood import NOTHING, Likelihood

# Two signals are alike if the angle between them has at least this cosine.
_LEAST_COSINE = 0.95
# Other signals are tried at these shares of the way from the tested POI to the fitted one.
_RIVAL_SHARES = np.geomspace(1e-3, 10, 9)
# A scale factor's lower bound below this only says that it is not negative.
_ZERO_BOUND = 1e-6
# A note names at most so many bounds.
_MOST_NAMED = 5


@dataclass(frozen=True)
class FitPair:
    """The fit with the POI held at `poi`, and the free one; each has one column."""

    model: Likelihood
    y: Floats  # [datum]
    poi: float
    tested: Minimum
    free: Minimum
    asimov: bool = False  # if so, the free fit is the truth that made y
    notes: tuple[Note, ...] = ()  # on minima that are not physical
    free_notes: tuple[Note, ...] = ()  # those of them that are on the free fit

    @property
    def points(self) -> Floats:
        """[parameter, (tested, free)]: the parameters of both fits."""
        return np.concatenate([self.tested.theta, self.free.theta], axis=1)

    @property
    def poi_hat(self) -> float:
        """The fitted POI."""
        return float(self.free.theta[self.model.pars.poi, 0])

    @property
    def r(self) -> float:
        """The signed root of the likelihood ratio; positive if the fitted POI is the larger."""
        half_q = self.tested.nll[0] - self.free.nll[0]
        empty_bins = np.count_nonzero(self.y[: self.model.counts] == 0)
        if half_q <= BARRIER_RESIDUE * empty_bins:
            return 0.0
        return float(np.sign(self.poi_hat - self.poi) * np.sqrt(2 * half_q))


def fit_pairs(
    model: Likelihood,
    y: Floats,
    tested: Sequence[float],
    hints: Floats | None = None,
    poi_floor: float = -np.inf,
) -> list[FitPair]:
    """One pair for each tested value. They share the free fit, and all fits share one batch."""
    if 0 in tested:
        _require_background(model, y, "observed")
    fits, notes = precise_fit(model, y, np.array([FREE, *tested]), hints, poi_floor)
    free = fits.take([0])
    # One note is enough, and that of the free fit goes first.
    return [
        FitPair(
            model, y, poi, fits.take([i]), free, notes=notes[0] or notes[i], free_notes=notes[0]
        )
        for i, poi in enumerate(tested, 1)
    ]


def fit_pair(model: Likelihood, y: Floats, poi: float = 0.0) -> FitPair:
    """The test of one value of the POI; by default the discovery test."""
    return fit_pairs(model, y, [poi])[0]


def null_pair_for_limits(
    model: Likelihood, y: Floats, hints: Floats | None, poi_floor: float
) -> FitPair:
    """The test of POI = 0, which allows events in a signal bin without any background.

    They reject 0 with an infinite r. The nuisance parameters at 0 are then those that the other
    data give.
    """
    no_background = (np.abs(model.backgrounds) <= NOTHING).all(axis=1)
    unexplained = (y[: model.bins] > 0) & no_background
    needs_signal = unexplained.any() and model.signal_bins[unexplained].all()
    if not needs_signal:
        return fit_pairs(model, y, [0.0], hints, poi_floor)[0]
    other_data = y.copy()
    other_data[: model.bins][unexplained] = 0
    null, _ = precise_fit(model, other_data, np.zeros(1))
    null = null._replace(nll=np.array([np.inf]))
    free, notes = precise_fit(model, y, np.array([FREE]), hints, poi_floor)
    return FitPair(model, y, 0.0, null, free, notes=notes[0], free_notes=notes[0])


def asimov_data(model: Likelihood, truth: Floats) -> Floats:
    """[datum]: the data that equal their means at `truth` [parameter, 1]."""
    return model.tidy(model.means(truth)[:, 0], "expected yield")


def asimov_pairs(model: Likelihood, truth: Floats, tested: Sequence[float]) -> list[FitPair]:
    """One pair for each tested value, on the Asimov data of `truth` [parameter, 1]."""
    y = asimov_data(model, truth)
    if 0 in tested:
        _require_background(model, y, "expected")
    fits, notes = precise_fit(model, y, np.array(tested, dtype=float), truth)
    free = Minimum.of_asimov_data(truth)
    return [
        FitPair(model, y, poi, fits.take([i]), free, asimov=True, notes=notes[i])
        for i, poi in enumerate(tested)
    ]


def asimov_pair(model: Likelihood, observed: Floats | None) -> FitPair:
    """The discovery test on the Asimov data of POI = 1.

    The nuisance parameters are fitted to the `observed` data. Without data, they are nominal.
    """
    if observed is None:
        return asimov_pairs(model, model.initial(1.0), [0.0])[0]
    truth = fit_pair(model, observed, 1.0).tested.theta
    return asimov_pairs(model, truth, [0.0])[0]


def both_pairs(
    model: Likelihood, y: Floats, hints: Floats | None = None
) -> tuple[FitPair, FitPair]:
    """The discovery test on the data and on post-fit Asimov data."""
    null, signal = fit_pairs(model, y, [0.0, 1.0], hints)
    return null, asimov_pairs(model, signal.tested.theta, [0.0])[0]


def _require_background(model: Likelihood, y: Floats, kind_of_events: str) -> None:
    """Refuse events in a bin that has no positive background."""
    has_background = (model.backgrounds > NOTHING).any(axis=1)
    unexplained = (y[: model.bins] > 0) & ~has_background
    if not unexplained.any():
        return
    i = int(unexplained.argmax())
    nominal = model.backgrounds[i, 0]
    fault = "no background" if abs(nominal) <= NOTHING else f"a negative background ({nominal:g})"
    raise InputError(
        f"{model.describe(i)} has {y[i]:g} {kind_of_events} events but {fault}, so the "
        f"significance would be infinite; merge the bin or give it a background estimate"
    )


def rival_signal(pair: FitPair) -> Floats | None:
    """The tested fit, with the POI moved to where the signal is least like the fitted one.

    None if all signals are alike. They can differ only with a POI which is no plain factor, as
    with interference.
    """
    model = pair.model
    if model.poi_is_factor or pair.poi_hat == pair.poi:
        return None
    # The tested POI comes first, and then the fitted one.
    poi = pair.poi + (pair.poi_hat - pair.poi) * np.r_[0, 1, _RIVAL_SHARES]
    points = model.with_poi(pair.tested.theta, poi)
    with np.errstate(all="ignore"):
        rates = model.rates(points)
        tested_rates = rates[:, :1]
        signals = (rates[:, 1:] - tested_rates) / np.sqrt(np.abs(tested_rates) + 1)
        directions = signals / np.linalg.norm(signals, axis=0)
    cosines = np.nan_to_num(directions[:, 0] @ directions, nan=1.0)
    if cosines.min() >= _LEAST_COSINE:
        return None
    return points[:, [1 + int(cosines.argmin())]]


def resting_on_bounds(pair: FitPair) -> tuple[list[str], list[str]]:
    """The nuisance parameters that either fit leaves on a bound, in two lists.

    The first has the bounds that change a fit, as "'name' = value". The second has the names of
    the scale factors that are merely 0.
    """
    model = pair.model
    pars = model.pars
    limiting = []
    at_zero = []
    for bound in (pars.lower, pars.upper):
        distance = np.abs(pair.points - bound[:, None]).min(axis=1)
        resting = pars.nuisance & model.acting & np.isfinite(bound)
        resting &= distance <= ON_BOUND * (1 + np.abs(bound))
        is_zero_of_factor = ~model.curved & (np.abs(bound) <= _ZERO_BOUND)
        for i in np.flatnonzero(resting & ~is_zero_of_factor):
            limiting.append(f"'{pars.names[i]}' = {bound[i]:g}")
        at_zero += pars.named(resting & is_zero_of_factor)
    return limiting, at_zero


def widened_bound_notes(model: Likelihood, theta: Floats) -> list[Note]:
    """On the fits `theta` [parameter, fit] that lie beyond one of pyhf's default bounds."""
    pars = model.pars
    beyond = pars.nuisance & model.acting & (theta.max(axis=1) > pars.widened_from)
    if not beyond.any():
        return []
    text = (
        f"A fit puts {listing(pars.named(beyond))} above {pars.widened_from[beyond][0]:g}. That "
        f"bound is pyhf's default, so it was widened, and the result differs from pyhf's. To keep "
        f"it, state it in the workspace, or pass a slightly different one as par_bounds."
    )
    return [Note("bound_widened", text)]


def fit_notes(pair: FitPair) -> list[Note]:
    """The notes on bounds that change a fit, on a flipped signal, and on unphysical minima."""
    notes = []
    limiting, _ = resting_on_bounds(pair)
    if limiting:
        bounds = ", ".join(limiting[:_MOST_NAMED])
        if len(limiting) > _MOST_NAMED:
            bounds += f" and {len(limiting) - _MOST_NAMED} more"
        text = (
            f"A fit rests on the bound {bounds}. The bound was "
            f"kept, and changes the result: widen it unless it is physical."
        )
        notes.append(Note("on_bound", text))
    if not pair.asimov and signal_is_flipped(pair.model, pair.free.theta)[0]:
        text = (
            "The fit pulls the signal's uncertainties until its yield changes sign, so the sign of "
            "the fitted POI does not tell an excess from a deficit. Check the signal's "
            "systematics; they may be too large for its MC statistics."
        )
        notes.append(Note("signal_flipped", text))
    return [*notes, *pair.notes]
