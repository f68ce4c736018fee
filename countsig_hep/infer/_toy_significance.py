"""The observed significance from toys, with the toys themselves."""

from countsig_hep.core import (
    Executor,
    Model,
    Progress,
    Seed,
    Tensor,
    warn,
)
from countsig_hep.fit import fit_pair
from countsig_hep.infer._arguments import read_model
from countsig_hep.infer._docs import documented
from countsig_hep.infer._questions.discovery import Discovery
from countsig_hep.infer._questions.toy_discovery import (
    ToySignificance,
    toy_result,
    with_fixed_count,
)
from countsig_hep.infer._route.remarks import doubts_among
from countsig_hep.infer._route.solve import solve
from countsig_hep.methods import toy_settings


@documented
def toy_significance(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    ntoys: int | None = None,
    target_error: float | None = None,
    importance: bool = True,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> ToySignificance:
    """The observed significance from toys drawn at the background-only fit.

    Parameters
    ----------
    {data}
    {model}
    {ntoys}
        Without either, 10,000 toys are fitted.
    target_error : float, optional
        Toys run until the error of Z is below this.
    importance : bool, optional
        If false, toys are drawn from the null hypothesis alone, and all are fitted.
    {running}

    Returns
    -------
    ToySignificance
        Z with its error, and the toys' statistics and weights.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(1.0, 1.0, tau=1.0, n=25, m=1)
    >>> model = workspace.model()
    >>> toys = cs.infer.toy_significance(workspace.data(model), model, ntoys=20_000, seed=1)
    >>> round(toys.z, 1), toys.failed_fits
    (5.1, 0)
    """
    settings = toy_settings(ntoys, target_error, seed, executor, progress, importance)
    model = read_model(
        "toy_significance(data, model)", data, pdf, init_pars, par_bounds, fixed_params
    )
    question = Discovery(fit_pair(model, model.read_data(data)))
    result = toy_result(solve(question, "toys", with_fixed_count(settings)))
    warn(*doubts_among(result.warnings))
    return result
