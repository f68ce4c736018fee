"""The upper limit on a pyhf model's parameter of interest."""

from countsig_hep.core import (
    DEFAULT_LEVEL,
    Executor,
    Model,
    Progress,
    Seed,
    Tensor,
    checked_level,
)
from countsig_hep.infer._arguments import read_model, read_unless_blind
from countsig_hep.infer._docs import documented
from countsig_hep.infer._questions.cls_curves import all_curves, exclusion_profile
from countsig_hep.infer._questions.limit import Limit, UpperLimit
from countsig_hep.infer._route.remarks import issue_warnings
from countsig_hep.infer._route.solve import solve
from countsig_hep.methods import method_name, toy_settings


@documented
def upper_limit(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    level: float = DEFAULT_LEVEL,
    method: str = "auto",
    test_stat: str = "qtilde",
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
    cl: float | None = None,
) -> Limit:
    """The CLs upper limit on the parameter of interest (POI), with its five expected limits.

    No range is needed, and bounds on the POI are ignored.

    Parameters
    ----------
    {blind_data}
    {model}
    {level}
    {method}
    {test_stat}
    {ntoys}
    target_error : float, optional
        Toys run until the relative error of each limit is below this. The default is 0.02 for the
        observed and the median limit, and 0.05 for the bands. A band on a step of discrete data
        can keep a larger error, which `expected_error` gives.
    {running}
    {cl}

    Returns
    -------
    Limit
        The observed and the expected limits, which are post-fit, and CLs along the POI. A limit
        that does not exist is infinite.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(1.0, 0.43, n=0)
    >>> model = workspace.model()
    >>> round(cs.infer.upper_limit(workspace.data(model), model).observed, 3)
    2.996
    """
    asked = method_name(method)
    level, on_level = checked_level(level, cl)
    settings = toy_settings(ntoys, target_error, seed, executor, progress)
    model = read_model("upper_limit(data, model)", data, pdf, init_pars, par_bounds, fixed_params)
    profile = exclusion_profile(model, read_unless_blind(model, data), test_stat)
    question = UpperLimit(profile, level, all_curves(blind=data is None))
    result = question.result(solve(question, asked, settings))
    return issue_warnings(result, settings, on_level)
