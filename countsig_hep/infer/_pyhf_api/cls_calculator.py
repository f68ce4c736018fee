"""pyhf's calculator interface for CLs, which `hypotest` returns on request."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyhf
from pyhf.infer.calculators import AsymptoticCalculator, HypoTestFitResults
from scipy import special

from countsig_hep.core import Executor, Floats, Model, Seed, Tensor, check_choice, scalar
from countsig_hep.counting import BAND_SIGMAS
from countsig_hep.fit import FitPair
from countsig_hep.infer._arguments import read_model
from countsig_hep.infer._questions.cls import Exclusion, cls_at
from countsig_hep.infer._questions.cls_curves import OBSERVED, cls_tails, exclusion_profile
from countsig_hep.infer._route.remarks import issue_warnings
from countsig_hep.likelihood import as_list, plain
from countsig_hep.methods import Asymptotic, method_name, toy_settings


class CLsCalculator(AsymptoticCalculator):  # type: ignore[misc]
    """After `teststatistic`, `result` holds the `Exclusion` whose values the other methods give.

    Those are known for the data's own statistic and this calculator's own distributions. For any
    other arguments, `pvalues` and `expected_pvalues` apply pyhf's formulae to them.
    """

    def __init__(
        self,
        data: Tensor,
        pdf: Model,
        init_pars: Tensor = None,
        par_bounds: Tensor = None,
        fixed_params: Tensor = None,
        test_stat: str = "qtilde",
        calc_base_dist: str = "normal",
        *,
        method: str = "auto",
        ntoys: int | None = None,
        target_error: float | None = None,
        seed: Seed = 0,
        executor: Executor | None = None,
        track_progress: bool = True,
    ) -> None:
        check_choice("calc_base_dist", calc_base_dist, ("normal", "clipped_normal"))
        self.method = method_name(method)
        self.settings = toy_settings(ntoys, target_error, seed, executor, track_progress)
        model = read_model(
            "hypotest(poi_test, data, model)", data, pdf, init_pars, par_bounds, fixed_params
        )
        self.profile = exclusion_profile(model, model.read_data(data), test_stat)
        lists = map(as_list, (init_pars, par_bounds, fixed_params))
        super().__init__(data, pdf, *lists, test_stat, calc_base_dist)
        self.result: Exclusion | None = None

    def teststatistic(self, poi_test: float) -> Tensor:
        """pyhf's asymptotic statistic, on our fits."""
        poi = scalar("poi_test", plain(poi_test), "non-negative")
        profile = self.profile
        result = cls_at(profile, poi, self.method, self.settings, blind=False)
        result = issue_warnings(result, self.settings, bare=True)
        data = profile.pair(poi)
        asimov = profile.background.pair(poi)
        self._clb = special.ndtr(BAND_SIGMAS)
        if self.calc_base_dist == "clipped_normal":
            self._clb = np.minimum(self._clb, special.ndtr(abs(asimov.r)))
            most = float(clipped_cls(asimov.r))
            result = replace(result, expected=tuple(min(x, most) for x in result.expected))
        tensor = pyhf.get_backend()[0].astensor
        self.result = result
        self.sqrtqmuA_v = tensor(abs(asimov.r))
        self.fitted_pars = fitted_pars(data, asimov)
        tails = cls_tails(Asymptotic(profile), poi, OBSERVED)
        self._statistic = tensor(float(tails.background.z[0]) if poi else 0.0)
        return self._statistic

    def _own_result(self, *distributions: Any) -> Exclusion | None:
        if self.result is None:
            return None
        own = self.distributions(self.result.poi)
        same = all(
            type(one) is type(other) and (one.shift, one.cutoff) == (other.shift, other.cutoff)
            for one, other in zip(own, distributions, strict=True)
        )
        return self.result if same else None

    def pvalues(
        self, teststat: Tensor, sig_plus_bkg_distribution: Any, bkg_only_distribution: Any
    ) -> tuple[Tensor, ...]:
        """CLs+b, CLb and CLs."""
        distributions = sig_plus_bkg_distribution, bkg_only_distribution
        result = self._own_result(*distributions)
        if result is None or not np.array_equal(plain(teststat), plain(self._statistic)):
            return tuple(super().pvalues(teststat, *distributions))
        return tuple(map(pyhf.get_backend()[0].astensor, (result.clsb, result.clb, result.cls)))

    def expected_pvalues(
        self, sig_plus_bkg_distribution: Any, bkg_only_distribution: Any
    ) -> list[list[Tensor]]:
        """The bands of CLs+b, CLb and CLs."""
        distributions = sig_plus_bkg_distribution, bkg_only_distribution
        if (result := self._own_result(*distributions)) is None:
            return list(super().expected_pvalues(*distributions))
        tensor = pyhf.get_backend()[0].astensor
        cls = np.array(result.expected)
        return [[tensor(float(p)) for p in band] for band in (cls * self._clb, self._clb, cls)]


def clipped_cls(asimov_r: Floats | float) -> Floats:
    """The largest expected CLs with "clipped_normal": at a statistic of 0, where CLs+b is 1/2."""
    return np.asarray(0.5 / special.ndtr(np.abs(asimov_r)))


def fitted_pars(data: FitPair, asimov: FitPair) -> Any:
    tensor = pyhf.get_backend()[0].astensor
    return HypoTestFitResults(
        asimov_pars=tensor(asimov.free.theta[:, 0]),
        free_fit_to_data=tensor(data.free.theta[:, 0]),
        free_fit_to_asimov=tensor(asimov.free.theta[:, 0]),
        fixed_poi_fit_to_data=tensor(data.tested.theta[:, 0]),
        fixed_poi_fit_to_asimov=tensor(asimov.tested.theta[:, 0]),
    )
