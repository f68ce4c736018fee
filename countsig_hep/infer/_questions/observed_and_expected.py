"""The observed and the expected Z of one model, alone or side by side as in a report."""

from dataclasses import replace

import numpy as np

from countsig_hep.core import FitError, Floats, InputError, Note
from countsig_hep.fit import FitPair, asimov_pair, asimov_pairs, both_pairs, fit_pair, quick_fit
from countsig_hep.infer._questions.discovery import Discovery, ExpectedSignificance, Significance
from countsig_hep.infer._route.solve import solve
from countsig_hep.likelihood import NOTHING, Likelihood
from countsig_hep.methods import ToySettings

EXPECTATIONS = ("nominal", "post-fit")
# A free normalisation is pulled if it is this share from its initial value.
_LEAST_PULL = 0.15
# The two expected Z are far apart if they differ by this much, and by this share.
_APART, _APART_SHARE = 0.3, 0.15
_ASK_POSTFIT = "For pyhf's expectation, ask for post-fit (--expected post-fit)."


def observed_z(pair: FitPair, method: str, settings: ToySettings) -> Significance:
    question = Discovery(pair)
    return question.result(solve(question, method, settings))


def expected_z(
    asimov: FitPair, fitted_to: Floats | None, method: str, settings: ToySettings
) -> ExpectedSignificance:
    question = Discovery(asimov, fitted_to)
    return question.expected_result(solve(question, method, settings))


def observed_and_expected(
    model: Likelihood, y: Floats | None, method: str, expectation: str, settings: ToySettings
) -> tuple[Significance | None, ExpectedSignificance]:
    """`y` is None in a blind analysis."""
    if y is None:
        return None, expected_z(asimov_pair(model, None), None, method, settings)
    if expectation == "post-fit":
        data, asimov = both_pairs(model, y)
        expected = expected_z(asimov, y, method, settings)
    else:
        data = fit_pair(model, y)
        asimov = asimov_pair(model, None)
        expected = expected_z(asimov, None, method, settings)
        expected = replace(expected, warnings=(*expected.warnings, *pull_remark(data, asimov)))
    return observed_z(data, method, settings), expected


def pull_remark(observed: FitPair, nominal: FitPair, advice: str = _ASK_POSTFIT) -> list[Note]:
    """Where the data pull a free normalisation, so that the nominal expectation is out of date."""
    model = observed.model
    pars = model.pars
    free = np.flatnonzero(pars.nuisance & model.acting & (model.width == 0))
    scale = np.maximum(np.abs(pars.init[free]), NOTHING)
    pulls = np.abs(observed.points[free] - pars.init[free, None]) / scale[:, None]
    if not np.any(pulls > _LEAST_PULL):
        return []
    try:
        truth = quick_fit(model, observed.y[:, None], observed.free.theta, np.ones(1)).theta
        postfit = asimov_pairs(model, truth, [0.0])[0]
    except (InputError, FitError):
        return []  # The model cannot be fitted at POI = 1, so there is nothing to compare.
    if abs(postfit.r - nominal.r) < max(_APART, _APART_SHARE * nominal.r):
        return []
    most = free[np.argmax(np.abs(truth[free, 0] - pars.init[free]) / scale)]
    text = (
        f"The nominal expected Z is far from the post-fit one (asymptotically {nominal.r:.2f} "
        f"against "
        f"{postfit.r:.2f}), because the data pull '{pars.names[most]}' from {pars.init[most]:g} to "
        f"{truth[most, 0]:.3g}. {advice}"
    )
    return [Note("pulled_normalisation", text)]
