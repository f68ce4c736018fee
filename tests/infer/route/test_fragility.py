import json

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import (
    atlas,
    atlas_spec,
    build,
    load,
    modifier,
    published,
    reference,
    sample,
    signal_sample,
)

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.fit import Profile
from countsig_hep.infer._route.fragility import lopsided
from countsig_hep.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
DEFICIT = "regions/2L0J-SR_SF_1J_100_inf"


@pytest.mark.parametrize("row", reference("regions")["regions"], ids=lambda row: row["workspace"])
def test_published_regions(row):
    result = cs.infer.discovery(*load(atlas_spec(f"regions/{row['workspace']}")))
    shift = abs(row["z_toys"] - row["r"] - row["z_toys_symmetrised"] + row["r_symmetrised"])
    assert result.fragile == (shift > 0.3) or 0.15 <= shift <= 0.55
    assert result.r >= 0 or result.z <= 0.7
    toys = result.alternatives["toys"] if result.fragile else result.z_signed
    assert toys == pytest.approx(row["z_toys"], abs=0.15)
    assert result.warning_codes == ("fragile",) * result.fragile


def test_a_deficit_is_no_discovery():
    with pytest.warns(cs.ValidityWarning, match=r"quote 0.00.* toys 2\.\d\d, asymptotic -0.28"):
        result = cs.infer.discovery(*atlas(DEFICIT))
    assert (result.z, result.method, result.warning_codes) == (0, "averaged", ("fragile",))
    wanted = {"toys": 2.08, "asymptotic": -0.28, "symmetrised": -0.28}
    assert {key: result.alternatives[key] for key in wanted} == pytest.approx(wanted, abs=0.15)
    toys = cs.infer.discovery(*atlas(DEFICIT), method="toys")
    assert (toys.z, toys.method, toys.fragile) == (result.alternatives["toys"], "toys", True)


def test_symmetrising_the_named_variations_is_the_cure():
    data, pdf = atlas(DEFICIT)
    model = Likelihood(pdf)
    named = lopsided(Profile.of(model, model.read_data(data), 0.0))
    cured = cs.infer.discovery(*load(cs.symmetrise(atlas_spec(DEFICIT), named)), method="toys")
    assert repr(named[0]) in cs.infer.discovery(data, pdf).warnings[0]
    assert len(named) < pdf.config.npars / 2
    assert cured.z < 0.7


@pytest.mark.parametrize(
    ("name", "method", "wanted"),
    [
        ("2L0J-SR_SF_1J_100_120", "toys", {"toys": 52.2, "asymptotic": 32.8, "symmetrised": 27.2}),
        (
            "compressed-SR_E_mll_60",
            "averaged",
            {"toys": 89.7, "asymptotic": 135.7, "symmetrised": 133.6},
        ),
    ],
)
def test_a_fragile_limit_is_the_highest(name, method, wanted):
    limit = cs.infer.upper_limit(*atlas(f"regions/{name}"))
    assert {key: limit.alternatives[key] for key in wanted} == pytest.approx(wanted, rel=0.07)
    assert limit.observed == limit.alternatives[limit.method] == max(limit.alternatives.values())
    assert limit.observed == pytest.approx(limit.alternatives[method], rel=0.04)


def test_few_events_are_not_fragile():
    limit = cs.infer.upper_limit(*atlas("regions/3Lresonance-SR4l_360_400_all"))
    assert (limit.fragile, limit.alternatives, limit.method) == (False, None, "toys")
    assert limit.observed == pytest.approx(2.996, abs=0.01 + 3 * limit.observed_error)


def test_the_two_lepton_cls_is_fragile():
    found = cs.infer.exclusion(*atlas("2L0J"))
    assert (found.fragile, found.method) == (True, "toys")
    assert found.alternatives["asymptotic"] == pytest.approx(0.06146, abs=1e-4)


def test_the_command_shows_it():
    path = str(published(f"atlas/{DEFICIT}.json.gz"))
    table = CliRunner().invoke(main, ["discovery", path]).stdout
    assert all(
        word in table
        for word in ("averaged (fragile)", "Z, toys", "Z, symmetrised", "--symmetrise")
    )
    found = json.loads(CliRunner().invoke(main, ["discovery", path, "--json"]).stdout)
    assert found["observed"]["fragile"]
    assert found["warning_codes"][0] == "fragile"


def test_the_crosscheck_tells_few_events_from_lopsided_variations():
    one_sided = [
        modifier(f"v{i}", "histosys", {"hi_data": [112], "lo_data": [110]}) for i in range(3)
    ]
    lopsided = cs.infer.crosscheck(
        *build([104], sr=[signal_sample([20]), sample("bkg", [100], *one_sided)]), ntoys=1000
    )
    assert "no method is safe: look at 'v" in lopsided.verdict
    assert "fragile" in lopsided.causes
    assert lopsided.symmetrised.observed == pytest.approx(4 / np.sqrt(103), abs=0.05)
    few = cs.infer.crosscheck(
        *build([2], sr=[signal_sample([2]), sample("bkg", [0.2])]), ntoys=1000
    )
    assert few.verdict.endswith("Quote the default Z, 2.11 (by the reference sum).")
    assert (few.causes, few.symmetrised) == (("asymptotics",), None)


def test_the_noise_of_a_dozen_toys_is_seldom_taken_for_fragility():
    norm = modifier("norm", "normsys", {"hi": 1.1, "lo": 0.92})
    model = build([125, 100], sr=[signal_sample([9, 0]), sample("bkg", [100, 100], norm)])
    runs = [cs.infer.discovery(*model, method="toys", ntoys=12, seed=i) for i in range(40)]
    assert sum(run.fragile for run in runs) <= 4
