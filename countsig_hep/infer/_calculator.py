"""pyhf's `hypotest` and calculator interfaces, with a corrected significance behind them."""

from typing import Any

import pyhf
from pyhf.infer.calculators import AsymptoticCalculator

from countsig_hep.core import (
    Executor,
    InputError,
    Model,
    Note,
    Seed,
    Tensor,
    check_choice,
    scalar,
    warn,
)
from countsig_hep.fit import both_pairs, fit_pair
from countsig_hep.infer._cls_calculator import CLsCalculator, fitted_pars
from countsig_hep.infer._docs import documented
from countsig_hep.infer._remarks import announced, doubts_among, joint_warnings, unused_toys
from countsig_hep.infer._results import ExpectedSignificance, Significance
from countsig_hep.infer._significance import Discovery
from countsig_hep.likelihood import Likelihood, as_list, plain
from countsig_hep.methods import method_name, toy_settings

_PYHF_CALCULATORS = ("asymptotics", "toybased")


@documented
class RStarCalculator(AsymptoticCalculator):  # type: ignore[misc]
    """pyhf's `AsymptoticCalculator` for discovery, with r* in place of sqrt(q0).

    After `teststatistic`, the attributes `observed` and `expected` (post-fit) hold the full
    results.

    Parameters
    ----------
    {data}
    {model}
    test_stat : {"q0"}, optional
        The discovery statistic.
    calc_base_dist : {"normal", "clipped_normal"}, optional
        As in pyhf.
    method : str, optional
        Any method of `discovery`. Here the default is "rstar".
    {ntoys}
    target_error : float, optional
        Toys run until the error of Z is below this. The default is 0.03.
    seed : int, numpy.random.Generator or None, optional
        The seed of the toys. None draws a fresh one.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the toys are fitted.
    track_progress : bool, optional
        Whether long runs show a bar.

    {errors}

    Examples
    --------
    >>> import countsig_hep as cs
    >>> workspace = cs.onoff_workspace(5.0, 1.0, tau=1.0, n=9, m=2)
    >>> model = workspace.model()
    >>> calculator = cs.infer.RStarCalculator(workspace.data(model), model)
    >>> statistic = calculator.teststatistic(0.0)
    >>> p0, _, _ = calculator.pvalues(statistic, *calculator.distributions(0.0))
    >>> round(float(p0), 5)
    0.01638
    """

    def __init__(
        self,
        data: Tensor,
        pdf: Model,
        init_pars: Tensor = None,
        par_bounds: Tensor = None,
        fixed_params: Tensor = None,
        test_stat: str = "q0",
        calc_base_dist: str = "normal",
        *,
        method: str = "rstar",
        ntoys: int | None = None,
        target_error: float | None = None,
        seed: Seed = 0,
        executor: Executor | None = None,
        track_progress: bool = True,
    ) -> None:
        if test_stat != "q0":
            raise InputError(
                f"test_stat must be 'q0', the discovery test; got {test_stat!r}. "
                f"For CLs call hypotest with a poi_test above 0"
            )
        check_choice("calc_base_dist", calc_base_dist, ("normal", "clipped_normal"))
        self._method = method_name(method)
        self._options = toy_settings(ntoys, target_error, seed, executor, track_progress)
        self._model = Likelihood(pdf, init_pars, par_bounds, fixed_params)
        lists = map(as_list, (init_pars, par_bounds, fixed_params))
        super().__init__(data, pdf, *lists, test_stat, calc_base_dist)
        self.observed: Significance | None = None
        self.expected: ExpectedSignificance | None = None

    def teststatistic(self, poi_test: float) -> Any:
        """The observed minus the expected Z, which is pyhf's convention."""
        _require_null(poi_test)
        model, tensor = self._model, pyhf.get_backend()[0].astensor
        y, options = model.read_data(self.data), self._options
        data, asimov = both_pairs(model, y)
        self.observed = Discovery(data).observed(self._method, options)
        self.expected = Discovery(asimov, y).expected(self._method, options)
        notes = joint_warnings(self.observed.warnings, self.expected.warnings)
        warn(*doubts_among(notes), *unused_toys([self.observed, self.expected], options))
        self.sqrtqmuA_v = tensor(self.expected.z)
        self.fitted_pars = fitted_pars(data, asimov)
        return tensor(self.observed.z - self.expected.z)

    def _observed_p(self) -> float:
        """The p-value alone, which needs no Asimov data."""
        pair = fit_pair(self._model, self._model.read_data(self.data))
        result = Discovery(pair).observed(self._method, self._options)
        return announced(result, self._options, all_notes=True).p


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
        `test_stat` is "q0" by default if `poi_test` is 0, and "qtilde" otherwise. `method` takes
        any method in place of `calctype`. The others are those of `RStarCalculator`.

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
    >>> round(float(cs.infer.hypotest(0.0, workspace.data(model), model)), 5)
    0.01638
    """
    check_choice("calctype", calctype, ("auto", "rstar", *_PYHF_CALCULATORS))
    poi = scalar("poi_test", plain(poi_test), "finite")
    kwargs.setdefault("test_stat", "qtilde" if poi else "q0")
    flags = (return_tail_probs, return_expected, return_expected_set, return_calculator)
    if calctype in _PYHF_CALCULATORS:
        if "method" in kwargs:
            raise InputError(f"give method or calctype, not both; got calctype={calctype!r}")
        if calctype == "asymptotics" and kwargs.pop("ntoys", None) is not None:
            warn(Note("toys_unused", "ntoys had no effect, because the calctype is 'asymptotics'."))
        lists = map(as_list, (init_pars, par_bounds, fixed_params))
        return pyhf.infer.hypotest(poi_test, data, pdf, *lists, calctype, *flags, **kwargs)

    kwargs.setdefault("method", calctype)
    if kwargs["test_stat"] != "q0":
        return _cls_hypotest(
            poi, CLsCalculator(data, pdf, init_pars, par_bounds, fixed_params, **kwargs), *flags
        )
    calculator = RStarCalculator(data, pdf, init_pars, par_bounds, fixed_params, **kwargs)
    _require_null(poi_test)
    tensor = pyhf.get_backend()[0].astensor
    if not any(flags):
        return tensor(calculator._observed_p())
    statistic = calculator.teststatistic(poi_test)
    assert calculator.observed and calculator.expected
    distributions = calculator.distributions(poi_test)
    results = [tensor(calculator.observed.p)]
    if return_tail_probs:
        results.append([tensor(distributions[1].pvalue(statistic))])
    if return_expected:
        results.append(tensor(calculator.expected.p))
    if return_expected_set:
        results.append([tensor(p) for p in calculator.expected_pvalues(*distributions)[0]])
    return (*results, calculator) if return_calculator else tuple(results)


def _cls_hypotest(
    poi: float, calculator: CLsCalculator, tails: bool, median: bool, bands: bool, itself: bool
) -> Any:
    tensor = pyhf.get_backend()[0].astensor
    calculator.teststatistic(poi)
    found = calculator.result
    assert found is not None
    results = [tensor(found.cls)]
    if tails:
        results.append([tensor(found.clsb), tensor(found.clb)])
    if median:
        results.append(tensor(found.expected[2]))
    if bands:
        results.append([tensor(cls) for cls in found.expected])
    if itself:
        results.append(calculator)
    return tuple(results) if len(results) > 1 else results[0]


def _require_null(poi_test: float) -> None:
    if scalar("poi_test", plain(poi_test), "finite") != 0:
        raise InputError(
            f"poi_test must be 0, the background-only hypothesis; got {poi_test}. "
            f"For CLs call hypotest with test_stat='qtilde', its default there"
        )
