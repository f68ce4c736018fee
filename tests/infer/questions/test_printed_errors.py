"""Values by toys are printed with errors, which must cover the exact ones."""

import numpy as np
from scipy import stats

import countsig_hep as cs
from countsig_hep.core import value_text


def data_and_model(n):
    workspace = cs.onoff_workspace(5.0, 1.0, tau=1.0, n=n, m=2)
    model = workspace.model()
    return workspace.data(model), model


def test_an_expected_cls_by_toys_has_an_error():
    inputs = data_and_model(n=2)
    exact = cs.infer.exclusion(*inputs, method="reference")
    toys = cs.infer.exclusion(*inputs, method="toys", seed=1)
    assert exact.expected_error is None
    errors = np.array(toys.expected_error)
    assert np.all(errors[:3] > 0)
    assert np.all(np.abs(np.subtract(toys.expected, exact.expected)) <= 4 * errors)
    assert value_text(toys.expected[2], errors[2]) in str(toys)


def test_the_error_of_a_p_value_follows_from_that_of_z():
    result = cs.infer.discovery(*data_and_model(n=9), method="toys", seed=1)
    above, below = stats.norm.sf([result.z - result.z_error, result.z + result.z_error])
    assert value_text(result.p, (above - below) / 2) in str(result)
