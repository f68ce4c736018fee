"""The fits behind reported numbers: searched thoroughly, and finished to rounding error."""

import numpy as np

from countsig_hep.core import FitError, Floats, InputError, Note, listing
from countsig_hep.fit._descent import Minimum
from countsig_hep.fit._local import polish
from countsig_hep.fit._physical import negative_sample, unphysical
from countsig_hep.fit._search import best_fit, keep_below
from countsig_hep.fit._tolerances import SAME_MINIMUM
from countsig_hep.likelihood import Likelihood

# The error for a fit that did not converge names so many parameters.
_MOST_NAMED = 3


def precise_fit(
    model: Likelihood,
    y: Floats,
    poi: Floats,
    hints: Floats | None = None,
    poi_floor: float = -np.inf,
) -> tuple[Minimum, list[tuple[Note, ...]]]:
    """A fit to `y` [datum] for each entry of `poi`, and the notes on each fit.

    If an entry is FREE, it must be the first. `hints` [parameter, hint] are further starts.
    Raises if there is no minimum.
    """
    data = np.repeat(y[:, None], poi.size, axis=1)
    if hints is not None:
        hints = np.repeat(hints[:, None], poi.size, axis=1)
    found, lowest_seen = best_fit(model, data, poi, hints, poi_floor)
    if np.isnan(poi[0]):
        free = found.take([0])
        lowest = found.take([found.nll.argmin()])
        keep_below(model, y[:, None], free, lowest, poi_floor)
        found.put([0], free)
    best = polish(model, data, found, poi, poi_floor)
    if not best.converged.all():
        i = np.flatnonzero(~best.converged)[0]
        raise _failure(model, best.theta[:, i], best.nll[i], poi[i])
    return best, unphysical_notes(model, best, lowest_seen)


def unphysical_notes(model: Likelihood, best: Minimum, lowest: Minimum) -> list[tuple[Note, ...]]:
    """For each fit, at most one note: that it is unphysical, or that a lower minimum is."""
    advice = "Build the model with pyhf's clip_sample_data=0.0 to forbid negative yields."
    both = np.concatenate([best.theta, lowest.theta], axis=1)
    best_is_unphysical, lowest_is_unphysical = unphysical(model, both).reshape(2, -1)
    notes: list[tuple[Note, ...]] = []
    for i in range(best.nll.size):
        if best_is_unphysical[i]:
            text = (
                f"The fit is not physical: {negative_sample(model, best.theta[:, [i]])}. It was "
                f"used, because no physical one was found. {advice}"
            )
            notes.append((Note("unphysical_fit", text),))
        elif lowest_is_unphysical[i] and lowest.nll[i] < best.nll[i] - SAME_MINIMUM:
            text = (
                f"The likelihood has a better fit that is not physical: there, "
                f"{negative_sample(model, lowest.theta[:, [i]])}. The best physical fit was used, "
                f"so other fitters may differ. {advice}"
            )
            notes.append((Note("lower_unphysical_fit", text),))
        else:
            notes.append(())
    return notes


def _failure(model: Likelihood, theta: Floats, nll: float, poi: float) -> Exception:
    """The error for a fit that ended unconverged at `theta`, with its likely cause."""
    pars = model.pars
    is_free = np.isnan(poi)
    which = "free fit" if is_free else f"fit at {pars.names[pars.poi]} = {poi:g}"
    if np.isfinite(nll):
        moved = np.abs(theta - pars.init) / np.where(model.width > 0, model.width, 1.0)
        furthest = np.argsort(-moved)[:_MOST_NAMED]
        return FitError(
            f"the {which} did not converge. The likely cause is a parameter that the data leave "
            f"undetermined, or a likelihood that is not smooth; furthest from their initial "
            f"values are {listing(pars.named(furthest))}. Try to fix (--fix) or constrain them"
        )
    start = model.initial(pars.init[pars.poi] if is_free else poi)
    means = model.means(start)[: model.counts, 0]
    invalid = (means < 0) | np.isnan(means)
    if invalid.any():
        datum = int(invalid.argmax())
        return InputError(
            f"the expected yield in {model.describe(datum)} is negative or undefined "
            f"({means[datum]:g}) for the {which}, at every start value tried; check that bin's "
            f"negative samples and large variations"
        )
    return FitError(
        f"the {which} found no start value with a finite likelihood; check init_pars and par_bounds"
    )
