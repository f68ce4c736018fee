"""The upper limit with the arguments and shapes of `pyhf.infer.intervals.upper_limits`."""

from typing import Any

import numpy as np
import pyhf

from countsig_hep.core import (
    DEFAULT_LEVEL,
    InputError,
    Model,
    Tensor,
    check_choice,
    checked,
    checked_level,
)
from countsig_hep.infer._cls_calculator import CLsCalculator, clipped_cls
from countsig_hep.infer._docs import documented
from countsig_hep.infer._exclusion import limit_at
from countsig_hep.infer._remarks import announced
from countsig_hep.likelihood import plain

__all__ = ["upper_limit"]


@documented
def upper_limit(
    data: Tensor,
    model: Model,
    scan: Tensor = None,
    level: float = DEFAULT_LEVEL,
    return_results: bool = False,
    **hypotest_kwargs: Any,
) -> tuple[Any, ...]:
    """The CLs upper limit, with the arguments and shapes of pyhf's `upper_limit`.

    Parameters
    ----------
    {data}
    model : pyhf.Model
        The model.
    scan : list or tensor, optional
        The POI values at which `return_results` gives CLs. Unlike pyhf's, the limits do not depend
        on them, and may lie outside them.
    {level}
    return_results : bool, optional
        Whether to return the CLs values too.
    **hypotest_kwargs
        The other arguments of `hypotest`, such as `par_bounds`, `test_stat`, `calctype`, `method`
        and `ntoys`. pyhf's own `calctype`, "asymptotics" or "toybased", is passed on to pyhf.

    Returns
    -------
    observed : tensor
        The observed limit.
    expected : list of tensor
        The expected limits from -2 to +2 sigma.
    results : tuple
        Only with `return_results`: the POI values, and for each the observed CLs with the list of
        the five expected ones.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(1.0, 2.0, n=2)
    >>> model = workspace.model()
    >>> data = workspace.data(model)
    >>> observed, expected = cs.infer.intervals.upper_limits.upper_limit(data, model)
    >>> round(float(observed), 2), len(expected)
    (4.82, 5)
    """
    if hypotest_kwargs.get("calctype") in ("asymptotics", "toybased"):
        if hypotest_kwargs["calctype"] == "asymptotics" and "ntoys" in hypotest_kwargs:
            raise InputError("ntoys has no effect with calctype='asymptotics'")
        theirs = pyhf.infer.intervals.upper_limits.upper_limit
        return tuple(theirs(data, model, scan, level, return_results, **hypotest_kwargs))
    calctype = hypotest_kwargs.pop("calctype", "auto")
    check_choice("calctype", calctype, ("auto", "rstar", "asymptotics", "toybased"))
    calculator = CLsCalculator(data, model, **{"method": calctype, **hypotest_kwargs})
    profile, method, options = calculator.profile, calculator.method, calculator.options
    alpha, notes = checked_level(level)
    points = None if scan is None else checked("scan", plain(scan), "non-negative").ravel()
    limit = limit_at(profile, alpha, method, options, False, points if return_results else None)
    limit = announced(limit, options, notes, all_notes=True)

    tensor = pyhf.get_backend()[0].astensor
    limits = tensor(limit.observed), [tensor(x) for x in limit.expected]
    if not return_results:
        return limits
    expected = np.array(limit.scan.expected)
    if calculator.calc_base_dist == "clipped_normal":
        asimov_r = profile.background.r(np.array(limit.scan.poi))
        expected = np.minimum(expected, clipped_cls(asimov_r))
    rows = zip(limit.scan.cls or (), expected.T.tolist(), strict=True)
    results = [(tensor(cls), [tensor(x) for x in bands]) for cls, bands in rows]
    return *limits, (list(limit.scan.poi) if scan is None else scan, results)
