"""CLs of a pyhf model's signal."""

from countsig_hep.core import (
    Executor,
    Model,
    Progress,
    Seed,
    Tensor,
    scalar,
)
from countsig_hep.infer._arguments import read_model, read_unless_blind
from countsig_hep.infer._docs import documented
from countsig_hep.infer._questions.cls import Exclusion, cls_at
from countsig_hep.infer._questions.cls_curves import exclusion_profile
from countsig_hep.infer._route.remarks import issue_warnings
from countsig_hep.likelihood import plain
from countsig_hep.methods import method_name, toy_settings


@documented
def exclusion(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    poi: float = 1.0,
    method: str = "auto",
    test_stat: str = "qtilde",
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
) -> Exclusion:
    """CLs of a signal, observed and expected: CLs+b / CLb, with ties counted in both.

    Parameters
    ----------
    {blind_data}
    {model}
    poi : float, optional
        The tested value of the parameter of interest.
    {method}
    {test_stat}
    {ntoys}
    target_error : float, optional
        Toys run until the relative error of CLs is below this. The default is 0.05, which widens
        for a CLs below 0.01.
    {running}

    Returns
    -------
    Exclusion
        The observed CLs, and five expected values without a signal, which are post-fit.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(3.8, 5.0, tau=2.0, n=3, m=10)
    >>> model = workspace.model()
    >>> result = cs.infer.exclusion(workspace.data(model), model)
    >>> round(result.cls, 4), result.method
    (0.0995, 'reference')
    """
    asked = method_name(method)
    tested = scalar("poi", plain(poi), "non-negative")
    settings = toy_settings(ntoys, target_error, seed, executor, progress)
    model = read_model("exclusion(data, model)", data, pdf, init_pars, par_bounds, fixed_params)
    profile = exclusion_profile(model, read_unless_blind(model, data), test_stat)
    result = cls_at(profile, tested, asked, settings, blind=data is None)
    return issue_warnings(result, settings)
