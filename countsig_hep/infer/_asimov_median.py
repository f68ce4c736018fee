"""The expected discovery significance of a pyhf model."""

from countsig_hep.core import (
    Executor,
    Model,
    Progress,
    Seed,
    Tensor,
)
from countsig_hep.fit import asimov_pair
from countsig_hep.infer._arguments import read_model, read_unless_blind
from countsig_hep.infer._docs import documented
from countsig_hep.infer._questions.discovery import Discovery, ExpectedSignificance
from countsig_hep.infer._route.remarks import issue_warnings
from countsig_hep.infer._route.solve import solve
from countsig_hep.methods import method_name, toy_settings


@documented
def asimov_median(
    pdf: Model,
    data: Tensor = None,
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
) -> ExpectedSignificance:
    """The median significance of a signal with POI = 1, and its bands.

    Parameters
    ----------
    pdf : pyhf.Model
        The model. Its parameter of interest (POI) is 0 without a signal.
    data : list or tensor, optional
        Without it the nuisance parameters have their initial values, as in the paper ("nominal").
        With it they are fitted to it at POI = 1, as in pyhf ("post-fit").
    {settings}
    {method}
    {ntoys}
    target_error : float, optional
        Toys run until the error of the median Z is below this. The default is 0.03.
    {running}

    Returns
    -------
    ExpectedSignificance
        The median Z, with the `bands` from -2 to +2 sigma.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(5.0, 1.0, tau=1.0, n=5, m=1)
    >>> model = workspace.model()
    >>> for data in (None, workspace.data(model)):
    ...     expected = cs.infer.asimov_median(model, data, method="asymptotic")
    ...     print(expected.expectation, round(expected.z, 4))
    nominal 1.9906
    post-fit 2.039
    """
    asked = method_name(method)
    settings = toy_settings(ntoys, target_error, seed, executor, progress)
    model = read_model("asimov_median(model, data)", data, pdf, init_pars, par_bounds, fixed_params)
    y = read_unless_blind(model, data)
    question = Discovery(asimov_pair(model, y), fitted_to=y)
    solution = solve(question, asked, settings)
    return issue_warnings(question.expected_result(solution), settings)
