"""What a result says where a right number could still mislead."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from countsig_hep.core import FitError, InputError, Note, distinct, warn
from countsig_hep.fit import FitPair, Profile, asimov_pairs, quick_fit
from countsig_hep.likelihood import NOTHING
from countsig_hep.methods import ToySettings

# A free normalisation this far from its initial value is pulled. The two expected Z are far apart
# if they differ by this much, and by this share.
_LEAST_PULL, _APART, _APART_SHARE = 0.15, 0.3, 0.15
# These cast no doubt on a number, so they stand in a result but raise no ValidityWarning.
_EXPLANATIONS = {
    "cls_is_one",
    "interval_reaches_zero",
    "like_asimov",
    "limit_below_zero_count",
    "no_excess",
    "pulled_normalisation",
    "toys_unused",
}

Result = TypeVar("Result")


def doubts_among(notes: Iterable[Note]) -> list[Note]:
    return [note for note in notes if note.code not in _EXPLANATIONS]


def unused_toys(results: Iterable[Any], options: ToySettings) -> list[Note]:
    return [] if ran_toys(results) else options.unused()


def ran_toys(results: Iterable[Any]) -> bool:
    """Toys also ran for a fragile result that reports first order."""
    return any(
        x.fragile or "toys" in (x.method, getattr(x, "expected_method", "")) for x in results if x
    )


def announced(
    result: Result, options: ToySettings, first: Sequence[Note] = (), all_notes: bool = False
) -> Result:
    """The result with the notes on its options, after a ValidityWarning for any doubt.

    With `all_notes`, idle options warn too: a caller who gets bare numbers has no other way to
    know.
    """
    record: Any = result
    unused = unused_toys([result], options)
    warn(*first, *doubts_among(record.warnings), *unused * all_notes)
    noted: Result = replace(record, warnings=(*first, *record.warnings, *unused))
    return noted


def joint_warnings(observed: Iterable[Note], expected: Iterable[Note]) -> tuple[Note, ...]:
    """The warnings on an observed and an expected result as one list, with the latter marked."""
    first = list(observed)
    return distinct([*first, *(x.reworded(f"Expected: {x}") for x in expected if x not in first)])


def asimov_remark(profile: Profile) -> list[Note]:
    model, y = profile.model, profile.y
    if profile.null.asimov:
        return []
    expected = model.rates(model.initial([1.0, 0.0]))
    same = [np.allclose(rates, y[: model.bins], rtol=1e-9, atol=1e-9) for rates in expected.T]
    # Whole counts may equal a round background by chance.
    if not (same[0] or (same[1] and np.any(y[: model.bins] % 1))):
        return []
    text = (
        f"The observed counts equal the expected {'signal plus ' if same[0] else ''}background, so "
        f"they look like Asimov data, as `--workspace` writes without `--observed`. If so, the "
        f"observed result is no measurement."
    )
    return [Note("like_asimov", text)]


def pull_remark(observed: FitPair, nominal: FitPair) -> list[Note]:
    """Where the data pull a free normalisation, so that the nominal expectation is out of date."""
    model, pars = observed.model, observed.model.pars
    loose = np.flatnonzero(pars.nuisance & model.acting & (model.width == 0))
    scale = np.maximum(np.abs(pars.init[loose]), NOTHING)
    if not np.any(
        np.abs(observed.points[loose] - pars.init[loose, None]) > _LEAST_PULL * scale[:, None]
    ):
        return []
    try:
        truth = quick_fit(model, observed.y[:, None], observed.free.theta, np.ones(1)).theta
        postfit = asimov_pairs(model, truth, [0.0])[0]
    except (InputError, FitError):
        return []  # The model cannot be fitted at POI = 1, so there is nothing to compare.
    if abs(postfit.r - nominal.r) < max(_APART, _APART_SHARE * nominal.r):
        return []
    most = loose[np.argmax(np.abs(truth[loose, 0] - pars.init[loose]) / scale)]
    text = (
        f"The nominal expected Z is far from the post-fit one (sqrt(q0) is {nominal.r:.2f} against "
        f"{postfit.r:.2f}), because the data pull '{pars.names[most]}' from {pars.init[most]:g} to "
        f"{truth[most, 0]:.3g}. For pyhf's expectation, ask for post-fit (--expected post-fit)."
    )
    return [Note("pulled_normalisation", text)]
