"""pyhf's calculator interface for discovery, with a corrected significance behind it."""

from typing import Any

import pyhf
from pyhf.infer.calculators import AsymptoticCalculator

from countsig_hep.core import Executor, InputError, Model, Seed, Tensor, check_choice, scalar, warn
from countsig_hep.fit import both_pairs, fit_pair
from countsig_hep.infer._arguments import read_model
from countsig_hep.infer._docs import documented
from countsig_hep.infer._pyhf_api.cls_calculator import fitted_pars
from countsig_hep.infer._questions.discovery import ExpectedSignificance, Significance
from countsig_hep.infer._questions.observed_and_expected import expected_z, observed_z
from countsig_hep.infer._route.remarks import (
    as_warnings,
    doubts_among,
    issue_warnings,
    joint_warnings,
    unused_toys,
)
from countsig_hep.likelihood import as_list, plain
from countsig_hep.methods import method_name, toy_settings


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
        self._settings = toy_settings(ntoys, target_error, seed, executor, track_progress)
        self._model = read_model(
            "RStarCalculator(data, model)", data, pdf, init_pars, par_bounds, fixed_params
        )
        lists = map(as_list, (init_pars, par_bounds, fixed_params))
        super().__init__(data, pdf, *lists, test_stat, calc_base_dist)
        self.observed: Significance | None = None
        self.expected: ExpectedSignificance | None = None

    def teststatistic(self, poi_test: float) -> Any:
        """The observed minus the expected Z, which is pyhf's convention."""
        require_null(poi_test)
        y = self._model.read_data(self.data)
        data, asimov = both_pairs(self._model, y)
        self.observed = observed_z(data, self._method, self._settings)
        self.expected = expected_z(asimov, y, self._method, self._settings)
        notes = joint_warnings(self.observed.warnings, self.expected.warnings)
        unused = unused_toys([self.observed, self.expected], self._settings)
        warn(*doubts_among(notes), *as_warnings(unused))
        tensor = pyhf.get_backend()[0].astensor
        self.sqrtqmuA_v = tensor(self.expected.z)
        self.fitted_pars = fitted_pars(data, asimov)
        return tensor(self.observed.z - self.expected.z)

    def _observed_p(self) -> float:
        """The p-value alone, which needs no Asimov data."""
        pair = fit_pair(self._model, self._model.read_data(self.data))
        result = observed_z(pair, self._method, self._settings)
        return issue_warnings(result, self._settings, bare=True).p


def require_null(poi_test: float) -> None:
    if scalar("poi_test", plain(poi_test), "finite") != 0:
        raise InputError(
            f"poi_test must be 0, the background-only hypothesis; got {poi_test}. "
            f"For CLs call hypotest with test_stat='qtilde', its default there"
        )
