"""`pyhf.infer.hypotest`'s arguments and shapes, for our discovery p-value and our CLs."""

from typing import Any, NamedTuple

import pyhf

from countsig_hep.core import InputError, Model, Note, Tensor, check_choice, scalar, warn
from countsig_hep.infer._docs import documented
from countsig_hep.infer._pyhf_api.cls_calculator import CLsCalculator
from countsig_hep.infer._pyhf_api.discovery_calculator import RStarCalculator, require_null
from countsig_hep.likelihood import as_list, plain

PYHF_CALCTYPES = ("asymptotics", "toybased")
CALCTYPES = ("auto", "rstar", *PYHF_CALCTYPES)


class _Wanted(NamedTuple):
    """What to return beside the observed value, in pyhf's order."""

    tails: bool
    median: bool
    bands: bool
    calculator: bool


@documented
def hypotest(
    poi_test: float,
    data: Tensor,
    pdf: Model,
    init_pars: Tensor = None,
    par_bounds: Tensor = None,
    fixed_params: Tensor = None,
    calctype: str = "auto",
    return_tail_probs: bool = False,
    return_expected: bool = False,
    return_expected_set: bool = False,
    return_calculator: bool = False,
    **kwargs: Any,
) -> Any:
    """The discovery p-value or CLs, with the arguments and shapes of `pyhf.infer.hypotest`.

    Expected values are post-fit, as in pyhf.

    Parameters
    ----------
    poi_test : float
        The tested value of the parameter of interest.
    {data}
    {model}
    calctype : {"auto", "rstar", "asymptotics", "toybased"}, optional
        The first two are methods of `discovery` and `exclusion`. The last two are passed to pyhf.
    return_tail_probs : bool, optional
        Whether to return [CLs+b, CLb] too, or [CLb] for discovery.
    return_expected : bool, optional
        Whether to return the median expected value too.
    return_expected_set : bool, optional
        Whether to return the five expected values too.
    return_calculator : bool, optional
        Whether to return the calculator too, which holds the full results.
    **kwargs
        `test_stat` is "q0" for discovery, and "qtilde" or "q" for CLs. Without it, a `poi_test`
        above 0 gets CLs, and 0 gets the discovery p-value with a warning, since pyhf gives CLs
        there. `method` takes any method in place of `calctype`, and `progress` stands for pyhf's
        `track_progress`. The others are those of `RStarCalculator`.

    Returns
    -------
    tensor or tuple
        The p-value for "q0" and otherwise CLs, followed by what the flags ask for, in their order.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(5.0, 1.0, tau=1.0, n=9, m=2)
    >>> model = workspace.model()
    >>> round(float(cs.infer.hypotest(0.0, workspace.data(model), model, test_stat="q0")), 5)
    0.02052
    """
    check_choice("calctype", calctype, CALCTYPES)
    poi = scalar("poi_test", plain(poi_test), "finite")
    wanted = _Wanted(return_tail_probs, return_expected, return_expected_set, return_calculator)
    kwargs = with_pyhf_names(kwargs, calctype)
    if "test_stat" not in kwargs:
        kwargs["test_stat"] = _default_statistic(poi)

    if calctype in PYHF_CALCTYPES:
        if "method" in kwargs:
            raise InputError(f"give method or calctype, not both; got calctype={calctype!r}")
        if calctype == "asymptotics" and kwargs.pop("ntoys", None) is not None:
            text = "ntoys had no effect, because the calctype is 'asymptotics'."
            warn(Note("toys_unused", text, routine=False))
        lists = map(as_list, (init_pars, par_bounds, fixed_params))
        return pyhf.infer.hypotest(poi_test, data, pdf, *lists, calctype, *wanted, **kwargs)

    kwargs.setdefault("method", calctype)
    arguments = data, pdf, init_pars, par_bounds, fixed_params
    if kwargs["test_stat"] == "q0":
        results = _discovery_results(poi_test, RStarCalculator(*arguments, **kwargs), wanted)
    else:
        results = _cls_results(poi, CLsCalculator(*arguments, **kwargs), wanted)
    return tuple(results) if any(wanted) else results[0]


def with_pyhf_names(kwargs: dict[str, Any], calctype: str) -> dict[str, Any]:
    """`progress`, which all our functions take, as the calculators' `track_progress`."""
    if "progress" not in kwargs:
        return kwargs
    if "track_progress" in kwargs:
        raise InputError("give progress or track_progress, not both")
    renamed = dict(kwargs)
    progress = renamed.pop("progress")
    # pyhf's asymptotic calculator has no bar, and no such argument.
    if calctype != "asymptotics":
        renamed["track_progress"] = progress
    return renamed


def _default_statistic(poi: float) -> str:
    if poi != 0:
        return "qtilde"
    text = (
        "hypotest at 0 without test_stat gives the discovery p-value, where pyhf gives CLs. In a "
        "scan of CLs, 0 would then look excluded. Give test_stat='q0' for discovery, or "
        "test_stat='qtilde' for CLs."
    )
    warn(Note("ambiguous_test_stat", text))
    return "q0"


def _discovery_results(poi: float, calculator: RStarCalculator, wanted: _Wanted) -> list[Any]:
    require_null(poi)
    tensor = pyhf.get_backend()[0].astensor
    if not any(wanted):
        return [tensor(calculator._observed_p())]
    statistic = calculator.teststatistic(poi)
    assert calculator.observed and calculator.expected
    distributions = calculator.distributions(poi)
    results = [tensor(calculator.observed.p)]
    if wanted.tails:
        results.append([tensor(distributions[1].pvalue(statistic))])
    if wanted.median:
        results.append(tensor(calculator.expected.p))
    if wanted.bands:
        results.append([tensor(p) for p in calculator.expected_pvalues(*distributions)[0]])
    if wanted.calculator:
        results.append(calculator)
    return results


def _cls_results(poi: float, calculator: CLsCalculator, wanted: _Wanted) -> list[Any]:
    tensor = pyhf.get_backend()[0].astensor
    calculator.teststatistic(poi)
    found = calculator.result
    assert found is not None
    results = [tensor(found.cls)]
    if wanted.tails:
        results.append([tensor(found.clsb), tensor(found.clb)])
    if wanted.median:
        results.append(tensor(found.expected[2]))
    if wanted.bands:
        results.append([tensor(cls) for cls in found.expected])
    if wanted.calculator:
        results.append(calculator)
    return results
