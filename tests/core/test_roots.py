import numpy as np
import pytest

from countsig_hep.core import Accuracy, FitError, last_crossings

FIRST = np.array([0, 0.5, 1, 2, 4.0])


def root(function, far=1e3, **accuracy):
    settings = Accuracy(**{"tolerance": 1e-6, "precision": 1e-8, **accuracy})
    (curve,) = last_crossings(
        lambda x, _: function(x), [FIRST], settings, lambda x, _: x > far, "it"
    )
    return curve.root


@pytest.mark.parametrize("wanted", [1e-7, 0.3, 3.7, 1e8])
def test_a_smooth_root_at_any_scale(wanted):
    assert root(lambda x: 1 - np.sqrt(x / wanted), far=1e10) == pytest.approx(wanted, rel=1e-5)


def test_a_step_and_an_infinite_fall():
    assert root(lambda x: np.where(x < np.pi, 1, -1.0)) == pytest.approx(np.pi, rel=1e-7)
    assert root(lambda x: np.where(x < np.pi, 1, -np.inf)) == pytest.approx(np.pi, rel=1e-7)


def test_a_later_crossing_is_not_passed_over():
    assert root(lambda x: -(x - 0.7) * (x - 1.5) * (x - 3)) == pytest.approx(3, rel=1e-5)

    def tooth(x):
        return np.where((x > 1.35) & (x < 1.37), 1.0, 1.3 - x)

    assert root(tooth, probes=16) == pytest.approx(1.37, rel=1e-6)


def test_none_is_told_from_not_found():
    assert root(lambda x: 0.1 + 1 / (1 + x)) == np.inf
    assert root(lambda x: 20 - np.log1p(x)) == pytest.approx(np.expm1(20), rel=1e-5)
    with pytest.raises(FitError, match="it was not found: the search went as far as"):
        root(lambda x: 0.1 + 1 / (1 + x), far=np.inf)
    with pytest.raises(FitError, match="undefined at 2"):
        root(lambda x: np.where(x == 2, np.nan, 3 - x))
