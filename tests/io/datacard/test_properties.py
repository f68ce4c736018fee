"""Seeded random cards: they have Combine's rates, and once mutated they never give a traceback."""

import json
import random
import re
import warnings

import numpy as np
import pytest
from cards import COUNTING, HISTOGRAMS, SHAPES, point, read, write_histograms
from random_cards import RandomCard

import countsig_hep as cs
from countsig_hep.io import dialect_of
from countsig_hep.io.datacard._card import CardLine
from countsig_hep.io.datacard._patterns import Budget, NamePattern


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(
    ("with_shapes", "hist_mode"),
    [(False, None), (True, None), (True, 1), (True, 2)],
    ids=["counts", "shapes", "hist-mode 1", "hist-mode 2"],
)
def test_generated_cards_have_combines_rates(tmp_path, with_shapes, hist_mode, seed):
    card = RandomCard(np.random.default_rng([seed, hist_mode or 0]), with_shapes, hist_mode)
    workspace, codes = read(tmp_path, card.text, card.histograms or None)
    model = workspace.model()
    only_of_the_json = {note.code for note in dialect_of(model).loss_notes()}
    assert set(codes) - only_of_the_json <= {"datacard_no_background"}
    for _ in range(10):
        at, rates = card.draw()
        found = model.expected_actualdata(point(model, at))
        # pyhf adds the change to the nominal, so a floored bin has the rounding of a full one.
        assert found == pytest.approx(rates, rel=1e-9, abs=1e-14 * rates.max())


RICH = f"""imax 2
{COUNTING}x lnN 1.1 0.9/1.3 - 1.2 -
y trG - 0.1 - - -0.2
g gmN 4 - - 0.5 - 2
m gmM - 0.2 - - -
u unif 0 1 - - - 0.5 -
v lnU 2 - - - -
k rateParam * ttbar 1 [0,5]
p rateParam b wjets 1
p param 1 0.1
e extArg 2
f rateParam a wjets (@0*@1) k,e
o extArg 3 [1,9]
q rateParam b ttbar (2*@0/@1) e,o
all group = x y e
nuisance edit add w.* a z lnN 1.2
nuisance edit rename sig a x w
nuisance edit merge * * z w
nuisance edit split tt.* b x s t 1.1 1.2
nuisance edit flip * * s p2n
nuisance edit changepdf t trG
nuisance edit freeze (s|k)
"""
RICH_SHAPES = f"{SHAPES}jes shape? 1.1 0.5 -\nx gmN 6 - - 2\n* autoMCStats 5 1 1\n"
ODD_WORDS = r"0 -1 1e30 1e-320 1e999 nan * - / 1/ [ ( ) [1,0] [2,2] @0 $MASS r lumi \ FAKE é a:b"


def mutated(text, rng):
    rows = [line.split() for line in text.splitlines()]
    words = [*text.split(), *ODD_WORDS.split() * 5]
    for _ in range(rng.randint(1, 3)):
        row, choice = rng.choice(rows), rng.random()
        at = rng.randrange(len(row) + 1)
        if choice < 0.6:
            row[at : at + 1] = [rng.choice(words)]
        elif choice < 0.8:
            del row[at : at + rng.choice([1, 99])]
        else:
            rows.insert(rng.randrange(len(rows) + 1), list(row))
    return "\n".join(map(" ".join, rows))


@pytest.mark.parametrize(
    ("text", "count"), [(RICH, 1500), (RICH_SHAPES, 200)], ids=["counts", "TH1"]
)
def test_a_mutated_card_is_read_or_refused(tmp_path, text, count):
    rng, path, outcomes, built = random.Random(0), tmp_path / "card.txt", [], set()
    write_histograms(tmp_path / "shapes.root", HISTOGRAMS | {"wjets": ([6, 4, 2], [1, 1, 1])})
    for _ in range(count):
        path.unlink(missing_ok=True)  # Some file systems flush a file that is overwritten.
        path.write_text(mutated(text, rng), "utf-8")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cs.ValidityWarning)
                workspace = cs.read_datacard(path)
        except cs.InputError as error:
            assert "card.txt" in str(error)
            outcomes.append("refused")
        else:
            # Many mutations change nothing, and pyhf is slow to build a model.
            if (written := json.dumps(workspace, allow_nan=False)) not in built:
                assert workspace.model(validate=False).config.poi_name == "r"
                built.add(written)
            outcomes.append("read")
    assert min(outcomes.count("read"), outcomes.count("refused")) > count / 20


def test_patterns_match_what_re_matches():
    rng = random.Random(0)

    def expression(depth):
        atoms = ["a", "b", "1", ".", "[ab]", "[^a]", r"\d", r"\."]
        parts = []
        for _ in range(rng.randint(1, 3)):
            nested = depth and rng.random() < 0.4
            opening = rng.choice(["(", "(?:", "(", "(?!", "(?="])
            atom = f"{opening}{expression(depth - 1)})" if nested else rng.choice(atoms)
            parts.append(atom + rng.choice(["", "", "*", "+", "?", "*?", "{2}", "{1,2}", "{2,}"]))
        return (
            rng.choice(["", "", "^"])
            + rng.choice(["", "", "|"]).join(parts)
            + rng.choice(["", "$"])
        )

    names = sorted({"".join(rng.choices("ab1.", k=rng.randint(1, 4))) for _ in range(40)})
    for _ in range(400):
        pattern = expression(2)
        found = NamePattern(pattern, CardLine("card", 1, []), Budget(0)).select(names)
        assert found == [name for name in names if re.fullmatch(pattern, name)], pattern
