"""A rare outcome must not lend its weight to a common one."""

import numpy as np
import pytest
from helpers import load, onoff
from limit_invariants import random_workspace

import countsig_hep as cs


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
@pytest.mark.parametrize("seed", [0, 4, 14])
def test_a_limit_from_no_events_is_three_events(seed):
    """Five bins expect 0.15 events, with a histosys. One event in the last is the rare outcome."""
    spec = random_workspace(485)
    signal = sum(spec["channels"][0]["samples"][-1]["data"])
    limit = cs.infer.upper_limit(*load(spec), seed=seed)
    assert abs(limit.observed + np.log(0.05) / signal) < 3 * limit.observed_error
    assert limit.observed_error < 0.02 * limit.observed


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_the_error_of_one_cls_holds_on_discrete_outcomes():
    model = onoff(3, 2, 1, 1, 2)
    exact = cs.infer.exclusion(*model, method="reference").cls
    for seed in range(12):
        found = cs.infer.exclusion(*model, method="toys", seed=seed)
        assert abs(found.cls - exact) < 3 * found.cls_error < 0.03 * exact
