"""RooWorkspaces are read without ROOT, and give ROOT's results. tests/pyroot has more kinds."""

import contextlib
import functools
import json
import struct

import numpy as np
import pytest
import uproot
from helpers import DATA, YIELDS, published
from root_points import delta_nll
from scipy import special

import countsig_hep as cs
from countsig_hep.io import sources
from countsig_hep.io.histfactory._roofit import _buffer, _workspace, read_rooworkspace
from countsig_hep.io.histfactory._roofit._objects import ObjectStream, RooObject
from countsig_hep.io.histfactory._workspace import workspace_spec
from countsig_hep.io.histfactory.description import GaussianTerm, Wish

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")

FOLDER = DATA / "histfactory"
STAT = FOLDER / "stat" / "workspace.root"
WITH_POINTS = ["stat/workspace.root", "stat/workspace_root632.root", "shape/workspace.root"]


def roots_results(file):
    return json.loads((FOLDER / file).with_name("expected.json").read_text())


def loaded(path):
    workspace = cs.read_workspace(path)
    pdf = workspace.model()
    return workspace.data(pdf), pdf


def truncation(model, point):
    """ROOT normalises a gamma's Gaussian over positive values of its global observable."""
    return sum(
        special.log_ndtr(value / term.sigma) - special.log_ndtr(1 / term.sigma)
        for name, value in point.items()
        if name.startswith("gamma_") and type(term := model.constraints.get(name)) is GaussianTerm
    )


@pytest.mark.parametrize("file", WITH_POINTS)
def test_the_likelihood_is_roots(file):
    model = read_rooworkspace(str(FOLDER / file), Wish())
    rows = roots_results(file)["points"]
    found = delta_nll(cs.read_workspace(FOLDER / file), model, [row["set"] for row in rows])
    expected = [row["delta_nll"] - truncation(model, row["set"]) for row in rows]
    # The values are those of ROOT 6.40's file, and 6.32 has written Lumi in single precision.
    assert found == pytest.approx(expected, abs=1e-5 if "632" in file else 1e-6)


@pytest.mark.parametrize("file", WITH_POINTS)
def test_parameters_are_roots(file):
    found = read_rooworkspace(str(FOLDER / file), Wish()).parameters
    expected = roots_results(file)["parameters"]
    assert found.keys() == expected.keys()
    for name, row in expected.items():
        assert found[name] == pytest.approx((row["init"], row["min"], row["max"], row["const"]))


@pytest.mark.parametrize("file", WITH_POINTS)
def test_results_are_roots(file):
    expected = roots_results(file)
    data, pdf = loaded(FOLDER / file)
    z = cs.infer.discovery(data, pdf, method="asymptotic").z
    assert z == pytest.approx(expected["z"], abs=0.005)
    fit = cs.infer.interval(data, pdf, method="asymptotic")
    assert fit.poi_hat == pytest.approx(expected["fit"]["values"]["mu"], abs=0.005)
    errors = [-fit.error_down, fit.error_up]
    assert errors == pytest.approx(expected["fit"]["minos"]["mu"], rel=0.005)
    limit = cs.infer.upper_limit(data, pdf, method="asymptotic")
    assert limit.observed == pytest.approx(expected["limit"]["observed"], rel=0.005)
    assert limit.expected == pytest.approx(expected["limit"]["expected"], rel=0.005)


def test_the_floor_is_roots():
    expected = roots_results("floor/workspace.root")
    data, pdf = loaded(FOLDER / "floor" / "workspace.root")
    z = cs.infer.discovery(data, pdf, method="asymptotic").z
    assert z == pytest.approx(expected["z"], abs=0.005)
    fit = cs.infer.interval(data, pdf, method="asymptotic")
    assert fit.poi_hat == pytest.approx(expected["poi_hat"], abs=0.005)
    assert fit.error_down == pytest.approx(expected["error_down"], rel=0.005)
    assert fit.error_up == pytest.approx(expected["error_up"], rel=0.005)


@pytest.mark.parametrize(("file", "z"), [("example_root610.root", 1.8836), ("4top.root", 4.3499)])
def test_published_significances(file, z):
    data, pdf = loaded(published(f"histfactory/{file}"))
    assert cs.infer.discovery(data, pdf, method="asymptotic").z == pytest.approx(z, abs=0.005)


@pytest.mark.parametrize("version", [618, 622, 624, 626, 628])
def test_workspaces_of_earlier_versions(version):
    """Random models of tests/pyroot, three of them 2D, with that version's own -ln L."""
    path = DATA / "rooworkspaces" / f"root{version}.root"
    expected = json.loads(path.with_name("expected.json").read_text())[path.name]
    model = read_rooworkspace(str(path), Wish())
    found = delta_nll(cs.read_workspace(path), model, expected["points"])
    assert found == pytest.approx(expected["delta_nll"], abs=1e-6)


def test_old_bin_widths_become_events():
    model = read_rooworkspace(str(published("histfactory/example_root610.root")), Wish())
    (channel,) = model.channels
    yields = {sample.name: sample.nominal.tolist() for sample in channel.samples}
    assert yields == {"signal": [20, 10], "background1": [100, 0], "background2": [0, 100]}
    assert channel.counts.tolist() == [122, 112]
    assert not any(name.startswith("binWidth") for name in model.parameters)


def test_names_edges_and_data_sets():
    model = read_rooworkspace(str(STAT), Wish())
    region = model.channels[1]
    assert (model.pois, region.name) == (["mu"], "SR")
    assert [sample.name for sample in region.samples] == ["sig", "top", "fake"]
    assert region.edges.tolist() == [0, 10, 30, 100]
    assert region.counts.tolist() == [35, 14, 7]
    assert read_rooworkspace(str(STAT), Wish(blind=True)).channels[1].counts is None
    asimov = cs.read_workspace(f"{STAT}:combined", measurement="ModelConfig", data="asimovData")
    assert asimov.observations["SR"] != [35, 14, 7]
    assert np.sum(asimov.observations["SR"]) == pytest.approx(56, rel=0.2)


@pytest.mark.parametrize(
    ("path", "wish", "message"),
    [
        (STAT, Wish(workspace="w"), "no RooWorkspace 'w'; its workspaces are 'combined'"),
        (STAT, Wish(measurement="m"), "no ModelConfig 'm'; its ModelConfigs are 'ModelConfig'"),
        (STAT, Wish(data="d"), "no data set 'd'; its data sets are .*'obsData'"),
        (YIELDS, Wish(), "has no RooWorkspace; it holds .*hist2workspace"),
        (FOLDER / "exotic/workspace.root", Wish(), r"'beta_gamConstraint' \(RooGamma\)"),
        (FOLDER / "exotic_plain/workspace.root", Wish(), r"'k_eff' \(RooFormulaVar\).*formula"),
    ],
)
def test_refusals_name_the_object(path, wish, message):
    with pytest.raises(cs.InputError, match=message):
        read_rooworkspace(str(path), wish)


def test_an_old_gamma_constraint_is_refused():
    with pytest.raises(cs.InputError, match=r"'beta_syst2Constraint' \(RooGamma\)"):
        cs.read_workspace(published("histfactory/example_gamma_root610.root"))


@functools.cache
def streamed():
    """The decompressed bytes of `stat`, the length of their key, and the streamer infos."""
    with uproot.open(STAT) as file:
        key = file.key("combined")
        raw = key.get_uncompressed_chunk_cursor()[0].raw_data.tobytes()
        return raw, key.fKeylen, file.file.streamers


def stream_of(raw):
    _, key_length, streamers = streamed()
    return ObjectStream(_buffer.StreamedBytes(bytes(raw), key_length), streamers)


def read_bytes(raw):
    return _workspace.read_streamed(stream_of(raw), "stat", Wish())


def test_the_asimov_data_are_never_the_default():
    raw = streamed()[0]
    assert read_bytes(raw.replace(b"obsData", b"myCount")).channels[1].counts[0] == 35
    with pytest.raises(cs.InputError, match=r"no observed data.*--data"):
        read_bytes(raw.replace(b"obsData", b"Asimov2"))
    with pytest.raises(cs.InputError, match="several data sets"):
        read_bytes(raw.replace(b"obsData", b"myCount").replace(b"asimovData", b"otherCount"))


def test_a_product_that_holds_itself_is_refused():
    raw, key_length, _ = streamed()
    stream = stream_of(raw)
    nodes = RooObject(stream, "RooWorkspace", 0).children("_allOwnedNodes")
    product = next(node for node in nodes if node.name == "top_SR_shapes")
    # The pointer that holds the product, and the references in its list of factors.
    holder = product._start - 8
    assert stream.follow(holder) is product
    body = stream.buffer.header(product.child("_compRSet")._find("_list")[1]).body
    factors = stream.buffer.pointers(body + 4, stream.buffer.length(body))[0]
    reference = next(at for at in factors if stream.buffer.after_pointer(at) == at + 4)
    cyclic = bytearray(raw)
    struct.pack_into(">I", cyclic, reference, holder + key_length + 2)
    with pytest.raises(cs.InputError, match=r"'top_SR_shapes'.*nested more than 50 deep"):
        read_bytes(cyclic)


@pytest.mark.parametrize("what", ["objects", "links", "numbers"])
def test_limits_of_size(monkeypatch, what):
    monkeypatch.setitem(_buffer._LIMITS, what, 100)
    with pytest.raises(cs.InputError, match=f"too large: it has over 100 {what}"):
        cs.read_workspace(STAT)


def test_a_huge_workspace_is_not_decompressed(monkeypatch):
    monkeypatch.setattr(_workspace, "MAX_BYTES", 1000)
    with pytest.raises(cs.InputError, match="the limit is 1,000"):
        cs.read_workspace(STAT)


def test_cut_off_files_and_workspaces(tmp_path):
    whole = STAT.read_bytes()
    raw = streamed()[0]
    for share in (0.001, 0.1, 0.5, 0.99):
        (tmp_path / "cut.root").write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(cs.InputError, match="truncated"):
            cs.read_workspace(tmp_path / "cut.root")
        with pytest.raises(cs.InputError, match="damaged"):
            read_bytes(raw[: int(share * len(raw))])


def mutated(raw, rng, places):
    changed = bytearray(raw)
    for at in rng.choice(places, rng.integers(1, 4)):
        changed[at] = rng.choice([0, 1, 0x40, 0x7F, 0x80, 0xFF, rng.integers(256)])
    return changed


def test_a_mutated_file_is_read_unchanged_or_refused(tmp_path):
    """Compressed blocks have checksums, so no number can change unnoticed."""
    whole = STAT.read_bytes()
    original = cs.read_workspace(STAT)
    rng = np.random.default_rng(0)
    refused = 0
    for trial in range(40):
        # The file's header and first key are a small part of it, and steer all else.
        places = 400 if trial % 2 else len(whole)
        (tmp_path / "mutated.root").write_bytes(mutated(whole, rng, places))
        try:
            assert cs.read_workspace(tmp_path / "mutated.root") == original
        except cs.InputError:
            refused += 1
    assert 5 < refused < 40


def test_mutated_objects_are_read_or_refused(monkeypatch):
    raw = streamed()[0]
    # Most bytes are skipped, so those that are looked at are mutated.
    places = set()

    def recording(method):
        def recorded(buffer, at, *rest):
            places.update(range(at, min(at + 8, len(raw))))
            return method(buffer, at, *rest)

        return recorded

    with monkeypatch.context() as patch:
        for name in ("header", "word", "array", "text"):
            patch.setattr(_buffer.StreamedBytes, name, recording(vars(_buffer.StreamedBytes)[name]))
        read_bytes(raw)
    places = np.array(sorted(places))
    rng = np.random.default_rng(0)
    read = 0
    for _ in range(120):
        with contextlib.suppress(cs.InputError):
            model = read_bytes(mutated(raw, rng, places))
            sources.as_workspace(workspace_spec(model)[0])
            read += 1
    assert 10 < read < 110
