"""Seeded random cards: they have Combine's rates, and once mutated they never give a traceback."""

import json
import random
import re
import warnings

import numpy as np
import pytest
from cards import COUNTING, HISTOGRAMS, SHAPES, point, read, write_histograms

import countsig_hep as cs
from countsig_hep.io.datacard._card import CardLine
from countsig_hep.io.datacard._patterns import Budget, NamePattern


def step(x):
    return (15 * x - 10 * x**3 + 3 * x**5) / 8 if abs(x) < 1 else np.sign(x)


def log_normal(theta, down, up):
    return np.exp(theta / 2 * (np.log(up / down) + step(2 * theta) * np.log(up * down)))


def morph(x, down, up, smooth_range):
    return x / 2 * (up - down + step(x / smooth_range) * (up + down))


class RandomCard:
    """A card with its histograms, and each column's yield by Combine's formulae."""

    def __init__(self, rng, with_shapes):
        self.rng, self.histograms, self.lines, self.draws = rng, {}, [], {}
        self.sizes = {f"c{i}": rng.integers(2, 4) ** with_shapes for i in range(rng.integers(1, 3))}
        self.columns = [(c, p) for c in self.sizes for p in range(rng.integers(2, 4))]
        rng.shuffle(self.columns)
        self.nominal = [rng.uniform(5, 20, self.sizes[c]) for c, _ in self.columns]
        self.factors = [[] for _ in self.columns]
        self.shifts = [[] for _ in self.columns]
        self.shape_scale = rng.choice([1.0, 0.5])
        kinds = [self.symmetric, self.asymmetric, self.flat, self.free]
        kinds += [self.shape, self.pure_shape] if with_shapes else [self.linear]
        for number, kind in enumerate(kinds):
            kind(f"n{number}", rng.random(len(self.columns)) < 0.6)
        rates = [str(x.sum()) for x in self.nominal]
        header = [
            f"bin {' '.join(self.sizes)}",
            f"observation {' '.join(str(9 * size) for size in self.sizes.values())}",
            f"bin {' '.join(c for c, _ in self.columns)}",
            f"process {' '.join(f'p{p}' for _, p in self.columns)}",
            f"process {' '.join(str(p) for _, p in self.columns)}",
            f"rate {' '.join(rates)}",
        ]
        if with_shapes:
            header.insert(0, "shapes * * shapes.root $CHANNEL$PROCESS $CHANNEL$PROCESS$SYSTEMATIC")
            self.histograms |= {f"{c}data_obs": [9] * size for c, size in self.sizes.items()}
            self.histograms |= {
                f"{c}p{p}": x for (c, p), x in zip(self.columns, self.nominal, strict=True)
            }
        self.text = "\n".join(header + self.lines)

    def _row(self, name, kind, used, entry, draw):
        words = [str(entry(i)) if acts else "-" for i, acts in enumerate(used)]
        self.lines.append(f"{name} {kind} {' '.join(words)}")
        if used.any():
            self.draws[name] = draw

    def _anywhere(self):
        return self.rng.uniform(-2, 2)

    def _beyond_one(self):
        """Where pyhf's interpolation of a lopsided factor is Combine's."""
        return self.rng.choice([-1, 1]) * self.rng.uniform(1, 2)

    def symmetric(self, name, used):
        def entry(i):
            kappa = self.rng.uniform(0.8, 1.3)
            self.factors[i].append(lambda at: kappa ** at[name])
            return kappa

        self._row(name, "lnN", used, entry, self._anywhere)

    def asymmetric(self, name, used):
        def entry(i):
            down, up = self.rng.uniform(0.7, 1.4, 2)
            self.factors[i].append(lambda at: log_normal(at[name], down, up))
            return f"{down}/{up}"

        self._row(name, "lnN", used, entry, self._beyond_one)

    def linear(self, name, used):
        def entry(i):
            slope = self.rng.uniform(-0.3, 0.3)
            self.factors[i].append(lambda at: 1 + slope * at[name])
            return slope

        self._row(name, "trG", used, entry, self._anywhere)

    def flat(self, name, used):
        def entry(i):
            self.factors[i].append(lambda at: at[name])
            return 2

        self._row(name, "lnU", used, entry, lambda: self.rng.uniform(0.5, 2))

    def free(self, name, _used):
        self.lines.append(f"{name} rateParam * p1 1.5")
        self.draws[name] = lambda: self.rng.uniform(0, 3)
        for (_, process), factors in zip(self.columns, self.factors, strict=True):
            factors += [lambda at: at[name]] * int(process == 1)

    def shape(self, name, used, keeps_total=False):
        def entry(i):
            nominal, (channel, process), s = self.nominal[i], self.columns[i], self.shape_scale
            varied = nominal * self.rng.uniform(0.92, 1.08, (2, nominal.size))
            scaled = varied * nominal.sum() / varied.sum(axis=1, keepdims=True)
            varied = scaled if keeps_total else varied
            for side, values in zip(("Down", "Up"), varied, strict=True):
                self.histograms[f"{channel}p{process}{name}{side}"] = values
            self.shifts[i].append(lambda at: morph(s * at[name], *(scaled - nominal), s))
            ratios = varied.sum(axis=1) / nominal.sum()
            if np.abs(ratios - 1).max() >= 0.001:
                self.factors[i].append(lambda at: log_normal(at[name], *ratios**s))
            return s

        self._row(name, "shape", used, entry, self._anywhere if keeps_total else self._beyond_one)

    def pure_shape(self, name, used):
        self.shape(name, used, keeps_total=True)

    def rates(self, at):
        totals = {channel: np.zeros(size) for channel, size in self.sizes.items()}
        for i, (channel, process) in enumerate(self.columns):
            bins = self.nominal[i] + sum(shift(at) for shift in self.shifts[i])
            factor = np.prod([each(at) for each in self.factors[i]])
            totals[channel] += bins * factor * (at["r"] if process == 0 else 1)
        return np.concatenate(list(totals.values()))


@pytest.mark.parametrize("seed", range(24))
def test_generated_cards_have_combines_rates(tmp_path, seed):
    rng = np.random.default_rng(seed)
    card = RandomCard(rng, with_shapes=seed % 3 == 0)
    workspace, codes = read(tmp_path, card.text, card.histograms or None)
    assert set(codes) <= {"datacard_interpolation"}
    model = workspace.model(validate=False)
    for _ in range(5):
        at = {"r": rng.uniform(0, 3)} | {name: draw() for name, draw in card.draws.items()}
        assert model.expected_actualdata(point(model, at)) == pytest.approx(card.rates(at), 1e-7)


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
all group = x y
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
