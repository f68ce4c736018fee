"""pyhf's asymptotic answer beside ours by formula, r* and toys."""

from dataclasses import replace

from countsig_hep.core import (
    DEFAULT_LEVEL,
    Executor,
    Model,
    Progress,
    Seed,
    Tensor,
    check_choice,
    checked_level,
    scalar,
    warn,
)
from countsig_hep.infer._check_discovery import Crosscheck, check_discovery
from countsig_hep.infer._check_exclusion import ExclusionCrosscheck, check_exclusion
from countsig_hep.infer._docs import documented
from countsig_hep.infer._pyhf import Pyhf
from countsig_hep.infer._remarks import doubts_among
from countsig_hep.infer._toy_result import counted
from countsig_hep.likelihood import Likelihood, plain
from countsig_hep.methods import toy_settings

TESTS = ("discovery", "exclusion")


@documented
def crosscheck(
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    *,
    ntoys: int | None = None,
    target_error: float | None = None,
    seed: Seed = 0,
    executor: Executor | None = None,
    progress: Progress = True,
    test: str = "discovery",
    poi: float = 1.0,
    level: float = DEFAULT_LEVEL,
    cl: float | None = None,
) -> Crosscheck | ExclusionCrosscheck:
    """Compare `pyhf.infer.hypotest` with its formulae on our fits, with r* and with toys.

    Parameters
    ----------
    {blind_data}
    {model}
    {ntoys}
        For discovery, the default is 10,000.
    target_error : float, optional
        Toys run until the error is below this: in Z, or relative in CLs and limits.
    {running}
    test : {"discovery", "exclusion"}, optional
        Whether to compare the significance, or CLs and the limit.
    poi : float, optional
        For an exclusion, the value at which CLs is compared.
    {level}
    {cl}

    Returns
    -------
    Crosscheck or ExclusionCrosscheck
        One row for each method, a row for the symmetrised model, and a `verdict`.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs, pyhf
    >>> model = pyhf.simplemodels.uncorrelated_background([3.0], [400.0], [10.0])
    >>> report = cs.infer.crosscheck([520.0, *model.config.auxdata], model)
    >>> round(report.pyhf.observed, 1), round(report.q0.observed, 1), report.causes
    (3.4, 5.1, ('bound',))
    """
    check_choice("test", test, TESTS)
    discovery, blind = test == "discovery", data is None
    tested, (alpha, notes) = scalar("poi", plain(poi), "positive"), checked_level(level, cl)
    model = Likelihood(pdf, init_pars, par_bounds, fixed_params)
    options = toy_settings(ntoys, target_error, seed, executor, progress)
    y = model.asimov(float(discovery)) if blind else model.read_data(data)
    theirs = Pyhf(model, y, data, pdf, init_pars, par_bounds, fixed_params)
    report: Crosscheck | ExclusionCrosscheck
    if discovery:
        report = check_discovery(model, y, theirs, counted(options), blind)
    else:
        report = check_exclusion(model, y, theirs, tested, alpha, options, blind)
        report = replace(report, warnings=(*notes, *report.warnings))
    warn(*doubts_among(report.warnings))
    return report
