"""The fit of a pyhf model, with its yields, its correlations and its goodness."""

import numpy as np

from countsig_hep.core import (
    Bools,
    Executor,
    Floats,
    InputError,
    Model,
    Note,
    Progress,
    Seed,
    Tensor,
    listing,
    number_or_none,
    scalar,
    warn,
)
from countsig_hep.fit import (
    FREE,
    Covariance,
    FitPair,
    Minimum,
    covariance,
    fit_notes,
    precise_fit,
    widened_bound_notes,
)
from countsig_hep.infer._arguments import read_model
from countsig_hep.infer._docs import documented
from countsig_hep.infer._fit.goodness import goodness_of_fit, held_poi
from countsig_hep.infer._fit.results import Fit, FittedParameter
from countsig_hep.infer._fit.yields import Prediction, channel_yields, sample_of_slots
from countsig_hep.likelihood import NOTHING, Likelihood, constraints_of, require_dense_size
from countsig_hep.methods import method_name, toy_settings


@documented
def fit(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    poi: float | None = None,
    method: str = "auto",
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> Fit:
    """The fitted parameters, the yields before and after the fit, and the goodness of fit.

    Parameters
    ----------
    {blind_data}
        That has a POI of `poi`, or else of 1.
    {model}
    poi : float, optional
        The value at which the POI is held; 0 gives the background-only fit. By default it floats.
    method : {"auto", "asymptotic", "toys"}, optional
        For the p-value of the goodness of fit. "auto" takes toys unless every bin has many events.
    ntoys : int, optional
        The number of toys to draw or, together with `target_error`, the most.
    target_error : float, optional
        Toys run until the relative error of that p-value is below this. The default is 0.035, or
        until it is clearly below 0.001.
    {running}

    Returns
    -------
    Fit
        It prints as tables of the yields, the parameters and the goodness of fit.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.read_workspace("workspaces/search.json")
    >>> model = workspace.model()
    >>> result = cs.infer.fit(workspace.data(model), model)
    >>> (mu,) = [each for each in result.parameters if each.name == "mu"]
    >>> round(mu.value, 2), round(mu.error, 2)
    (1.36, 0.46)
    """
    asked = method_name(method)
    if asked not in ("auto", "asymptotic", "toys"):
        raise InputError(
            f"the goodness of fit has no method '{method}'; choose 'auto', 'asymptotic' or 'toys'"
        )
    poi = None if poi is None else scalar("poi", poi, "finite")
    settings = toy_settings(ntoys, target_error, seed, executor, progress)
    model = read_model("fit(data, model)", data, pdf, init_pars, par_bounds, fixed_params)
    pars = model.pars
    require_dense_size(int(pars.free.sum()))

    blind = data is None
    nominal = model.initial(pars.init[pars.poi] if poi is None else poi)
    if blind and poi is None:
        nominal = model.initial(1.0)
    y = model.asimov(float(nominal[pars.poi, 0])) if blind else model.read_data(data)
    _require_explanation(model, y, poi)
    fitted, notes = _fitted(model, y, poi, hints=nominal if blind else None)
    held = held_poi(model, poi)
    spread = covariance(model, y, fitted.theta, held)
    notes += _on_errors(model, spread, held)

    centre, width = constraints_of(model, y)
    # An undetermined parameter has no error of its own, but the yields may well have one.
    sizes = np.sqrt(spread.variances)
    correlation = _correlation(spread, sizes, pars.free)
    before = Prediction(model, nominal, np.where(held, 0.0, width), None)
    after = Prediction(model, fitted.theta, sizes, correlation)
    errors = spread.errors
    correlation[spread.undetermined[pars.free]] = np.nan
    correlation[:, spread.undetermined[pars.free]] = np.nan
    goodness = None
    if not blind:
        goodness, on_toys = goodness_of_fit(model, y, fitted, poi, asked, settings)
        notes += on_toys

    floating = pars.free & ~held
    pulls = (fitted.theta[:, 0] - centre) / np.where(width > 0, width, np.nan)
    parameters = tuple(
        FittedParameter(
            pars.names[i], float(fitted.theta[i, 0]), *map(number_or_none, (errors[i], pulls[i]))
        )
        for i in np.flatnonzero(floating)
    )
    warn(*notes)
    return Fit(
        poi_name=pars.names[pars.poi],
        poi=poi,
        blind=blind,
        parameters=parameters,
        correlation=correlation[np.ix_(floating[pars.free], floating[pars.free])],
        channels=channel_yields(model, None if blind else y[: model.bins], before, after),
        signal_samples=_signal_samples(model),
        goodness_of_fit=goodness,
        warnings=tuple(notes),
    )


def _require_explanation(model: Likelihood, y: Floats, poi: float | None) -> None:
    """Refuse events in a bin that nothing can fill, since their likelihood is 0."""
    can_fill = (model.backgrounds > NOTHING).any(axis=1)
    if poi != 0:
        can_fill |= model.signal_bins
    unexplained = (y[: model.bins] > 0) & ~can_fill
    if unexplained.any():
        i = int(unexplained.argmax())
        raise InputError(
            f"{model.describe(i)} has {y[i]:g} events but no positive background and no signal in "
            f"this fit; merge the bin or give it a background estimate"
        )


def _fitted(
    model: Likelihood, y: Floats, poi: float | None, hints: Floats | None
) -> tuple[Minimum, list[Note]]:
    found, (on_minimum,) = precise_fit(model, y, np.array([FREE if poi is None else poi]), hints)
    alone = FitPair(model, y, poi or 0.0, found, found, notes=on_minimum)
    return found, [*model.warnings, *fit_notes(alone), *widened_bound_notes(model, found.theta)]


def _on_errors(model: Likelihood, spread: Covariance, held: Bools) -> list[Note]:
    reasons = []
    undetermined = spread.undetermined & ~held & model.acting
    if undetermined.any():
        names = listing(model.pars.named(undetermined))
        reasons.append(
            f"the data do not determine {names}, so these have no error, and the yields and errors "
            f"of single samples that they scale may be arbitrary"
        )
    if not spread.from_hessian:
        reasons.append("the minimum is flat or kinked, so they come from the expected curvature")
    if spread.poi_at_edge and not held.any():
        reasons.append("the POI is as low as an empty bin allows, so it counts as fixed there")
    if not reasons:
        return []
    text = f"The errors and correlations of this fit are only a guide: {'; '.join(reasons)}."
    return [Note("irregular_errors", text)]


def _correlation(spread: Covariance, errors: Floats, free: Bools) -> Floats:
    """Over the `free` parameters; NaN for one without an error."""
    chosen = np.flatnonzero(free)
    sizes = np.where(errors[chosen] > 0, errors[chosen], np.nan)
    matrix = spread.columns(chosen)[chosen] / sizes / sizes[:, None]
    return np.asarray(np.clip((matrix + matrix.T) / 2, -1, 1))


def _signal_samples(model: Likelihood) -> tuple[str, ...]:
    with np.errstate(all="ignore"):
        cells = model.rates.sample_yields(model.initial([0.0, 1.0]))
    changes = np.abs(cells[:, :, 1] - cells[:, :, 0]) > NOTHING
    names = [
        name
        for channel, bins in model.channels.items()
        for slot, name in enumerate(sample_of_slots(model, channel))
        if changes[bins, slot].any() and channel not in model.dialect.constraint_channels
    ]
    return tuple(dict.fromkeys(names))
