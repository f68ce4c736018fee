"""The fitted signal of a pyhf model, with its errors and its confidence interval."""

from countsig_hep.core import (
    Executor,
    InputError,
    Model,
    Progress,
    Seed,
    Tensor,
    confidence_level,
)
from countsig_hep.infer._arguments import read_model
from countsig_hep.infer._docs import documented
from countsig_hep.infer._questions.fit_errors import fit_errors
from countsig_hep.infer._questions.interval import UnifiedInterval, interval_profile
from countsig_hep.infer._questions.interval_result import Interval
from countsig_hep.infer._route.remarks import issue_warnings
from countsig_hep.infer._route.solve import solve
from countsig_hep.methods import method_name, toy_settings


@documented
def interval(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    cl: float = 0.6827,
    allow_negative: bool = False,
    method: str = "auto",
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> Interval:
    """The fitted parameter of interest (POI) with its errors, and its unified interval.

    The errors are where -2 ln L has risen by 1, as with MINOS. The interval is that of Feldman and
    Cousins, with the nuisance parameters profiled and ties counted. The POI is at least 0, unless
    it has a constraint or `allow_negative` is set.

    Parameters
    ----------
    {blind_data}
        That has a POI of 1.
    {model}
    cl : float, optional
        The interval's confidence level. The errors do not depend on it.
    allow_negative : bool, optional
        Drops the floor of 0, so that the interval goes as low as the yields stay positive.
    {method}
    {ntoys}
    target_error : float, optional
        Toys run until the error of each end is below this share of the interval's length. The
        default is 0.02.
    {running}

    Returns
    -------
    Interval
        The fit, the interval and the profile likelihood. An end that does not exist is infinite.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(1.0, 3.0, n=6)
    >>> model = workspace.model()
    >>> result = cs.infer.interval(workspace.data(model), model, cl=0.9)
    >>> round(result.poi_hat, 2), round(result.low, 2), round(result.high, 2)
    (3.0, 0.15, 8.47)
    """
    asked = method_name(method)
    cl = confidence_level(cl)
    settings = toy_settings(ntoys, target_error, seed, executor, progress)
    model = read_model("interval(data, model)", data, pdf, init_pars, par_bounds, fixed_params)
    blind = data is None
    y = model.asimov(1.0) if blind else model.read_data(data)
    profile = interval_profile(model, y, allow_negative)
    if asked == "reference" and profile.floor < 0:
        raise InputError(
            "the method 'reference' is for a POI of at least 0; for one that may be negative use "
            "'auto' or 'toys'"
        )
    errors = fit_errors(profile.unfloored)
    question = UnifiedInterval(profile, cl, blind)
    solution = solve(question, asked, settings)
    return issue_warnings(question.result(solution, errors), settings)
