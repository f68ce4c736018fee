"""The published ATLAS sbottom likelihood, doi:10.17182/hepdata.89408.v3/r2."""

import numpy as np
import pyhf
import pytest
from helpers import load, reference, sbottom_files, sbottom_spec

import countsig_hep as cs

POINTS = reference("sbottom")
quiet = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


@quiet
@pytest.mark.parametrize("point", POINTS, ids=lambda p: p["region"] + p["patch"][13:-5])
def test_reference_points(point):
    data, pdf = load(sbottom_spec(**point))
    result = cs.infer.discovery(data, pdf, method="toys", target_error=0.02)
    assert result.r == pytest.approx(point["r"], abs=0.005)
    assert result.rstar == pytest.approx(point["rstar"], abs=0.01)
    assert not result.rstar_reliable
    assert abs(result.z - point["z_toys"]) < 0.03 + 3 * np.hypot(
        result.z_error, point["z_toys_error"]
    )


@quiet
def test_auto():
    results = [cs.infer.discovery(*load(sbottom_spec(**point))) for point in POINTS]
    toys = [r.alternatives["toys"] if r.fragile else r.z for r in results]
    errors = np.abs(np.subtract(toys, [point["z_toys"] for point in POINTS]))
    assert all(r.fragile or "Toys were used" in r.method_reason for r in results)
    assert all(
        r.fragile or "is one-sided or strongly asymmetric" in r.method_reason for r in results
    )
    assert errors.mean() < 0.04
    assert errors.max() < 0.12


@quiet
@pytest.mark.parametrize("region", "ABC")
def test_no_minimum_is_worse_than_pyhfs(region):
    """A sample of the patches; tests/benchmarks/accuracy.py runs them all."""
    for name in [name for name in sbottom_files() if name.startswith(f"Region{region}/patch")][
        ::120
    ]:
        data, pdf = load(sbottom_spec(region, name.partition("/")[2]))
        calculator = cs.infer.RStarCalculator(data, pdf)
        assert np.isfinite(calculator.teststatistic(0.0))
        ours = calculator.fitted_pars
        for mine, theirs in (
            (ours.free_fit_to_data, pyhf.infer.mle.fit(data, pdf)),
            (ours.fixed_poi_fit_to_data, pyhf.infer.mle.fixed_poi_fit(0.0, data, pdf)),
        ):
            assert pdf.logpdf(mine, data)[0] > pdf.logpdf(theirs, data)[0] - 1e-5
