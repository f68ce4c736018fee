"""The observed discovery significance of a pyhf model."""

from countsig_hep.core import (
    Executor,
    Model,
    Progress,
    Seed,
    Tensor,
)
from countsig_hep.fit import fit_pair
from countsig_hep.infer._arguments import read_model
from countsig_hep.infer._docs import documented
from countsig_hep.infer._questions.discovery import Discovery, Significance
from countsig_hep.infer._route.remarks import issue_warnings
from countsig_hep.infer._route.solve import solve
from countsig_hep.methods import method_name, toy_settings


@documented
def discovery(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    method: str = "auto",
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> Significance:
    """The observed significance against POI = 0, with its diagnostics.

    Z = Phi^-1(1 - p), where p is the chance without a signal of a signed likelihood root r at
    least as large as the data's.

    Parameters
    ----------
    {data}
    {model}
    {method}
    {ntoys}
    target_error : float, optional
        Toys run until the error of Z is below this. The default is 0.03.
    {running}

    Returns
    -------
    Significance
        Z, floored at 0, with its p-value, its method and its diagnostics.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(5.0, 1.0, tau=1.0, n=9, m=2)
    >>> model = workspace.model()
    >>> cs.infer.discovery(workspace.data(model), model)
    Z           2.043
    p           0.0205
    method      reference
    asymptotic  2.195
    r*          2.135
    fitted POI  1.4
    <BLANKLINE>
    Method: The model is one count, so the reference sums all outcomes.
    """
    asked = method_name(method)
    settings = toy_settings(ntoys, target_error, seed, executor, progress)
    model = read_model("discovery(data, model)", data, pdf, init_pars, par_bounds, fixed_params)
    question = Discovery(fit_pair(model, model.read_data(data)))
    solution = solve(question, asked, settings)
    return issue_warnings(question.result(solution), settings)
