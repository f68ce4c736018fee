"""The observed and the expected discovery significance of a pyhf model."""

from countsig_hep.core import Executor, Model, Progress, Seed, Tensor, warn
from countsig_hep.fit import asimov_pair, fit_pair
from countsig_hep.infer._docs import documented
from countsig_hep.infer._remarks import announced
from countsig_hep.infer._results import ExpectedSignificance, Significance
from countsig_hep.infer._significance import Discovery
from countsig_hep.infer._toy_result import ToySignificance, counted, toy_result
from countsig_hep.likelihood import Likelihood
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
    Z           2.134998
    p           0.01638
    method      rstar
    r (q0)      2.195034
    r*          2.134998
    fitted POI  1.4
    <BLANKLINE>
    Method: r* is reliable here.
    """
    name, options = method_name(method), toy_settings(ntoys, target_error, seed, executor, progress)
    model = Likelihood(pdf, init_pars, par_bounds, fixed_params)
    question = Discovery(fit_pair(model, model.read_data(data)))
    return announced(question.observed(name, options), options)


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
    name, options = method_name(method), toy_settings(ntoys, target_error, seed, executor, progress)
    model = Likelihood(pdf, init_pars, par_bounds, fixed_params)
    y = None if data is None else model.read_data(data)
    return announced(Discovery(asimov_pair(model, y), y).expected(name, options), options)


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
    options = counted(toy_settings(ntoys, target_error, seed, executor, progress, importance))
    model = Likelihood(pdf, init_pars, par_bounds, fixed_params)
    result, _ = toy_result(Discovery(fit_pair(model, model.read_data(data))), options)
    warn(*result.warnings)
    return result
