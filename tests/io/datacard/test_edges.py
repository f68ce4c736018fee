"""The edges of a card's histograms reach the fit, for its plots."""

import numpy as np
import pytest
import uproot
from cards import COUNTING, HISTOGRAMS, SHAPES, read

import countsig_hep as cs

EDGES = (0.0, 10.0, 30.0, 70.0)


def edges_of(workspace):
    return cs.infer.fit(None, workspace.model()).channels[0].edges


@pytest.mark.parametrize(("of_wjets", "expected"), [(EDGES, EDGES), ((0.0, 1, 2, 3), None)])
def test_a_channel_has_the_edges_that_its_processes_share(tmp_path, of_wjets, expected):
    with uproot.recreate(tmp_path / "shapes.root") as file:
        for name, values in HISTOGRAMS.items():
            file[name] = np.array(values, float), np.array(of_wjets if name == "wjets" else EDGES)
    assert edges_of(read(tmp_path, SHAPES)[0]) == expected


def test_a_count_has_no_edges(tmp_path):
    assert edges_of(read(tmp_path, COUNTING)[0]) is None
