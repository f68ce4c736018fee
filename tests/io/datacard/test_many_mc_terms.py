"""A card whose autoMCStats has over a thousand terms."""

import pytest
from helpers import DATA

import countsig_hep as cs
from countsig_hep.io import is_unbuilt
from countsig_hep.likelihood import _parameters

CARD = DATA / "faults" / "cards" / "merged_mcstats.txt"


def test_the_limit_is_that_of_combines_likelihood():
    workspace = cs.read_datacard(CARD)
    model = workspace.model()
    limit = cs.infer.upper_limit(workspace.data(model), model, method="asymptotic")
    assert limit.observed == pytest.approx(0.00082548, rel=1e-3)
    assert limit.expected[2] == pytest.approx(0.00099175, rel=1e-3)
    assert is_unbuilt(model)


def test_too_many_terms_are_refused_with_a_way_out(monkeypatch):
    monkeypatch.setattr(_parameters, "MAX_PARAMETERS", 1000)
    model = cs.read_datacard(CARD).model()
    with pytest.raises(cs.InputError, match=r"1101 parameters; the limit is 1000\. Merge bins"):
        cs.infer.asimov_median(model)
