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
from countsig_hep.infer._arguments import read_model
from countsig_hep.infer._crosscheck.discovery import Crosscheck, check_discovery
from countsig_hep.infer._crosscheck.exclusion import ExclusionCrosscheck, check_exclusion
from countsig_hep.infer._crosscheck.pyhf_answer import Pyhf
from countsig_hep.infer._docs import documented
from countsig_hep.infer._questions.toy_discovery import with_fixed_count
from countsig_hep.infer._route.remarks import doubts_among
from countsig_hep.likelihood import plain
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
        A row for each method, for the default and for the symmetrised model, and a `verdict` that
        says what to quote.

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
    tested = scalar("poi", plain(poi), "positive")
    level, on_level = checked_level(level, cl)
    model = read_model("crosscheck(data, model)", data, pdf, init_pars, par_bounds, fixed_params)
    settings = toy_settings(ntoys, target_error, seed, executor, progress)
    blind = data is None
    y = model.asimov(1.0 if test == "discovery" else 0.0) if blind else model.read_data(data)
    theirs = Pyhf(model, y, data, pdf, init_pars, par_bounds, fixed_params)
    report: Crosscheck | ExclusionCrosscheck
    if test == "discovery":
        report = check_discovery(model, y, theirs, with_fixed_count(settings), blind)
    else:
        report = check_exclusion(model, y, theirs, tested, level, settings, blind)
        report = replace(report, warnings=(*on_level, *report.warnings))
    warn(*doubts_among(report.warnings))
    return report
