"""A datacard's workspace keeps Combine's likelihood through all that is done to a workspace."""

import copy
import json
import pickle

import numpy as np
import pyhf
import pytest
from cards import SHAPES, point, read

import countsig_hep as cs

# It has a negative bin, a logarithmic morph, a scale and a wide lnN.
CARD = f"{SHAPES}jes shapeN - 0.5 -\ntilt shape - - 1\nwide lnN - 0.3/2 -\n"
HISTOGRAMS = {"wjets": [6, 4, -1], "wjets_tiltUp": [3, 4, 2], "wjets_tiltDown": [9, 4, -4]}
AT = {"jes": 1.7, "tilt": -0.4, "wide": 0.3}
DEFAULT_CODES = {"normsys": {"interpcode": "code4"}, "histosys": {"interpcode": "code4p"}}


@pytest.fixture
def workspace(tmp_path):
    return read(tmp_path, CARD, HISTOGRAMS)[0]


def rates(model, **names):
    at = {names.get(name, name): value for name, value in AT.items()}
    return np.asarray(model.expected_actualdata(point(model, at)))


def test_the_json_is_a_plain_workspace(workspace):
    plain = pyhf.Workspace(json.loads(json.dumps(workspace))).model()
    assert np.abs(rates(plain) - rates(workspace.model())).max() > 0.1


def test_copies_and_operations_keep_the_likelihood(workspace):
    expected = rates(workspace.model())
    kept = [
        copy.deepcopy(workspace).model(),
        pickle.loads(pickle.dumps(workspace)).model(),
        pickle.loads(pickle.dumps(workspace.model())),
        workspace.sorted(workspace).model(),
        workspace.prune().model(),
        workspace.model(modifier_settings=DEFAULT_CODES),
    ]
    for model in kept:
        assert rates(model) == pytest.approx(expected, rel=1e-12)

    renamed = workspace.rename({"jes": "j"}, {"wjets": "w"}, {"a": "b"}, {"datacard": "other"})
    assert rates(renamed.model(), jes="j") == pytest.approx(expected, rel=1e-12)
    both = workspace.combine(workspace, renamed, join="outer").model()
    found = both.expected_actualdata(point(both, AT | {"j": AT["jes"]}))
    assert found == pytest.approx(np.tile(expected, 2), rel=1e-12)


def test_a_batch_has_the_same_rates(workspace):
    single, batched = workspace.model(), workspace.model(batch_size=2)
    points = np.array([point(single, AT), point(single, {})])
    expected = np.array([single.expected_actualdata(each) for each in points])
    assert batched.expected_actualdata(points) == pytest.approx(expected, rel=1e-12)


def test_jax_differentiates_it(workspace):
    jax = pytest.importorskip("jax")
    model = workspace.model()
    data, theta = workspace.data(model), point(model, AT)
    steps = 1e-6 * np.eye(theta.size)
    slopes = [(model.logpdf(theta + h, data) - model.logpdf(theta - h, data))[0] for h in steps]
    try:
        pyhf.set_backend("jax")
        found = jax.grad(lambda x: model.logpdf(x, data)[0])(theta)
    finally:
        pyhf.set_backend("numpy")
    assert np.asarray(found) == pytest.approx(np.array(slopes) / 2e-6, rel=1e-5)


def test_a_patch_counts_where_the_dialect_has_other_numbers(workspace):
    replaced = {"name": "wjets", "data": [1.0, 2.0, 3.0], "modifiers": []}
    patch = [{"op": "replace", "path": "/channels/0/samples/2", "value": replaced}]
    model = workspace.model(patches=[patch])
    assert model.expected_actualdata(point(model, {"r": 0})) == pytest.approx([17, 10, 7])


def test_a_plain_copy_is_warned_of(workspace):
    model = pyhf.Workspace(workspace).model()
    with pytest.warns(cs.ValidityWarning, match="only approximates that of the datacard"):
        cs.infer.discovery(workspace.data(model), model, method="asymptotic")
    model = cs.symmetrise(workspace, "wide").model()
    found = cs.infer.discovery(workspace.data(model), model, method="asymptotic")
    assert "plain_likelihood" not in found.warning_codes


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_a_grid_has_the_likelihood_and_reads_a_releases_points(tmp_path, workspace, monkeypatch):
    card, saved = tmp_path / "card.txt", tmp_path / "points.jsonl"
    model = workspace.model()
    expected = cs.infer.asimov_median(model, method="asymptotic").z
    for sources in ([card], [workspace, {"unchanged": []}]):
        (found,) = cs.studies.grid(*sources, method="asymptotic").points
        assert found.expected.z == pytest.approx(expected, rel=1e-9)

    # Before there were dialects, a card was its plain workspace.
    with monkeypatch.context() as release:
        release.setattr("countsig_hep.io.dialects.Dialect.added_to", lambda _, spec: spec)
        release.setattr("countsig_hep.io._checkpoint.__version__", "0.3.0")
        (old,) = cs.studies.grid(card, method="asymptotic", checkpoint=saved).points
    resumed = cs.studies.grid(card, method="asymptotic", checkpoint=saved)
    assert resumed.points[0].expected.z == old.expected.z != pytest.approx(expected, rel=1e-4)
    assert "old_checkpoint" in resumed.warning_codes
