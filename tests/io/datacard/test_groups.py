"""A card's groups: their members, and their use in `--fix` and in the impacts."""

import json
import re

import pytest
from cards import COUNTING, SHAPES, read
from click.testing import CliRunner

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.io import dialect_of

LINES = "x lnN - 1.3 - - -\ny lnN - - 1.5 - 1.1\nk rateParam * ttbar 1\n"
QUOTIENT = "c rateParam b ttbar 1\nd rateParam b wjets 1\nf rateParam a ttbar @0/@1 c,d\n"
MC_HISTOGRAMS = {"ttbar": ([16, 8, 4], [1, 0, 2])}


def groups_of(workspace):
    return dialect_of(workspace.model()).groups


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("g group = x\nh group = k y\ng group += y x", {"g": ["x", "y"], "h": ["k", "y"]}),
        ("g group = z\nz lnN 1.1 - - - -", {"g": ["z"]}),
        ("g group = 7\n7 lnN 1.1 - - - -", {"g": ["theta7"]}),
        ("g group = x\nnuisance edit rename x u\nnuisance edit rename u v", {"g": ["v"]}),
        ("nuisance edit rename x u\ng group = u y", {"g": ["u", "y"]}),
        ("g group = x y z\nz lnN - - - - -\nnuisance edit drop * * y", {"g": ["x"]}),
        (
            "t trG 0.1 - - - -\np rateParam a sig 1\np param 1 0.1\ng group = p t",
            {"g": ["lumi", "t"]},
        ),
        (QUOTIENT + "g group = c d\nh group = d", {"g": ["c_over_d", "d"], "h": ["d"]}),
    ],
)
def test_members_are_the_models_parameters(tmp_path, lines, expected):
    assert groups_of(read(tmp_path, COUNTING + LINES + lines)[0]) == expected


def test_a_group_that_a_ratio_would_change_is_left_out(tmp_path):
    workspace, codes = read(tmp_path, COUNTING + QUOTIENT + "g group = c")
    assert (groups_of(workspace), codes) == ({}, ("datacard_quotient_group",))


def test_mc_stats_are_a_group(tmp_path):
    workspace, _ = read(tmp_path, SHAPES + "x lnN 1.1 - -\na autoMCStats 10", MC_HISTOGRAMS)
    model = workspace.model()
    assert set(groups_of(workspace)["autoMCStats"]) == set(model.config.par_order) - {"r", "x"}
    result = cs.studies.impacts(workspace.data(model), model)
    (group,) = result.groups
    assert set(group.parameters) == {each.name for each in result.parameters} - {"x"}
    assert len(group.parameters) == 2


def run(command, card, *options):
    words = [command, str(card), "--json", *options]
    return json.loads(CliRunner().invoke(main, words, catch_exceptions=False).stdout)


@pytest.fixture
def card(tmp_path):
    text = f"{COUNTING}{LINES}z lnN - - - - -\nboth group = x y\nnorm group = k\nidle group = z"
    (tmp_path / "card.txt").write_text(text)
    return tmp_path / "card.txt"


def test_impacts_have_the_cards_groups_by_default(card):
    workspace = cs.read_datacard(card)
    model = workspace.model()
    data = workspace.data(model)
    stated = cs.studies.impacts(data, model, groups={"both": ["x", "y"], "norm": "k"})
    assert cs.studies.impacts(data, model).groups == stated.groups
    assert cs.studies.impacts(data, model, groups={}).groups == ()
    assert run("impacts", card)["groups"] == stated.to_dict()["groups"]
    for options, name in (["--fix", "norm"], "both"), (["--group", "mine", "x"], "mine"):
        assert [group["name"] for group in run("impacts", card, *options)["groups"]] == [name]


def test_fix_takes_a_group(card):
    def z(*options):
        return run("discovery", card, "--method", "q0", *options)["observed"]["z"]

    singly = z("--fix", "x", "--fix", "y", "--fix", "k=0.9")
    assert z("--fix", "both,norm=0.9") == singly > z()
    (point,) = cs.studies.grid([card], fix={"both": None, "norm": 0.9}, method="q0").points
    assert point.observed.z == pytest.approx(singly)
    for name, cause in ("idle", "no member of this group"), ("bot", "the nearest .*'both'"):
        result = CliRunner().invoke(main, ["discovery", str(card), "--fix", name])
        assert result.exit_code != 0
        assert re.search(cause, result.output)


def test_a_replaced_variable_cannot_be_fixed(tmp_path):
    read(tmp_path, COUNTING + QUOTIENT)
    result = CliRunner().invoke(main, ["discovery", str(tmp_path / "card.txt"), "--fix", "c,d"])
    assert (
        "cannot fix 'c': a quotient in the datacard has replaced it by 'c_over_d'" in result.output
    )
