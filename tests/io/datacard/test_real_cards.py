"""Cards of real analyses, and a small one for each of their features, have Combine's limits."""

import json

import pytest
from helpers import ROOT, published

import countsig_hep as cs

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")

SMALL_CARDS = ROOT / "tests" / "data" / "faults" / "cards"


def assert_limits(folder, name, tolerance):
    expected = json.loads((folder / "expected.json").read_text())[name]
    workspace = cs.read_datacard(folder / f"{name}.txt", mass=expected.get("mass"))
    model = workspace.model()
    limit = cs.infer.upper_limit(workspace.data(model), model, method="asymptotic")
    assert [limit.observed, limit.expected[2]] == pytest.approx(
        [expected["observed"], expected["median"]], rel=tolerance
    )


@pytest.mark.parametrize("name", sorted(path.stem for path in SMALL_CARDS.glob("*.txt")))
def test_small_cards(name):
    assert_limits(SMALL_CARDS, name, 0.02)


@pytest.mark.parametrize("name", ["ttc_one_channel", "ttc_three_channels", "monoh_etau"])
def test_published_cards(name):
    assert_limits(published("cms"), name, 0.03)
