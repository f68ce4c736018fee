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
from countsig_hep.infer._docs import documented
from countsig_hep.infer._pyhf_api.cls_calculator import CLsCalculator, clipped_cls
from countsig_hep.infer._pyhf_api.hypotest import CALCTYPES, PYHF_CALCTYPES, with_pyhf_names
from countsig_hep.infer._questions.cls_curves import OBSERVED, all_curves, cls_tails
from countsig_hep.infer._questions.limit import UpperLimit
from countsig_hep.infer._route.remarks import issue_warnings
from countsig_hep.infer._route.solve import solve
from countsig_hep.likelihood import plain
from countsig_hep.methods import Method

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
        the five expected ones. With `return_tail_probs=True`, [CLs+b, CLb] stands between the two.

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
    calctype = hypotest_kwargs.get("calctype", "auto")
    check_choice("calctype", calctype, CALCTYPES)
    kwargs = with_pyhf_names(hypotest_kwargs, calctype)
    if calctype in PYHF_CALCTYPES:
        if calctype == "asymptotics" and "ntoys" in kwargs:
            raise InputError("ntoys has no effect with calctype='asymptotics'")
        theirs = pyhf.infer.intervals.upper_limits.upper_limit
        return tuple(theirs(data, model, scan, float(level), return_results, **kwargs))

    kwargs.pop("calctype", None)
    kwargs.setdefault("method", calctype)
    with_tails = kwargs.pop("return_tail_probs", False)
    calculator = CLsCalculator(data, model, **kwargs)
    level, on_level = checked_level(level)
    points = None if scan is None else checked("scan", plain(scan), "non-negative").ravel()
    question = UpperLimit(
        calculator.profile, level, all_curves(blind=False), points if return_results else None
    )
    solution = solve(question, calculator.method, calculator.settings)
    limit = issue_warnings(question.result(solution), calculator.settings, on_level, bare=True)

    tensor = pyhf.get_backend()[0].astensor
    limits = tensor(limit.observed), [tensor(x) for x in limit.expected]
    if not return_results:
        return limits
    expected = np.array(limit.scan.expected)
    if calculator.calc_base_dist == "clipped_normal":
        asimov_r = calculator.profile.background.r(np.array(limit.scan.poi))
        expected = np.minimum(expected, clipped_cls(asimov_r))
    results = []
    for poi, cls, bands in zip(limit.scan.poi, limit.scan.cls or (), expected.T, strict=True):
        entry = [tensor(cls), [tensor(x) for x in bands.tolist()]]
        if with_tails:
            entry.insert(1, [tensor(p) for p in _tails(solution.answer.method, poi, cls)])
        results.append(tuple(entry))
    return *limits, (list(limit.scan.poi) if scan is None else scan, results)


def _tails(method: Method, poi: float, cls: float) -> tuple[float, float]:
    """CLs+b and CLb, whose ratio is the scan's `cls` even where that is interpolated."""
    if poi == 0:
        return 0.5, 0.5  # The two hypotheses are the same; these are pyhf's.
    clb = float(np.exp(cls_tails(method, poi, OBSERVED).background.log_p[0]))
    return cls * clb, clb
