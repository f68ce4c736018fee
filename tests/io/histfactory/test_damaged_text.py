"""Mutated XML, histograms and HS3 are read or refused, and never raise anything else."""

import json
import random
import re
import shutil

import pytest

import countsig_hep as cs
from countsig_hep.io.histfactory._hs3 import read_hs3
from countsig_hep.io.histfactory._workspace import workspace_spec
from countsig_hep.io.histfactory._xml import read_xml
from countsig_hep.io.histfactory.description import Wish
from tests.helpers import DATA

MODELS = DATA / "histfactory"
TRIALS = 150
JSON_VALUES = [None, True, 0, -1, 2.5, 1e308, 1e-320, 10**400, float("nan"), "", "mu", "Poisson"]
JSON_VALUES += [[], {}, [[]], [0, 0], [0, 0, 0], ["mu"], [{}], {"name": "mu"}]
XML_VALUES = ["", "0", "-1", "1e308", "1e-320", "nan", "inf", "True", "mu", "Lumi", ".", "/", "a;b"]
WISHES = [Wish(), Wish(), Wish(blind=True), Wish(data="asimovData")]


def outcome(reader, *arguments):
    try:
        spec, _ = workspace_spec(reader(*arguments))
    except cs.InputError:
        return "refused"
    json.dumps(spec, allow_nan=False)
    return "read"


def places(node):
    """(container, key) of every value."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


@pytest.mark.parametrize("name", ["stat/hs3.json", "stat/hs3_root632.json", "shape/hs3.json"])
def test_mutated_hs3(name):
    rng = random.Random(name)
    text = (MODELS / name).read_text()
    outcomes = set()
    for _ in range(TRIALS):
        document = json.loads(text)
        for _ in range(rng.randint(1, 3)):
            # The model has few of the values, and most of the structure.
            section = rng.choice([document, document.get("distributions")])
            everywhere = list(places(section)) or list(places(document))
            container, key = rng.choice(everywhere)
            other, other_key = rng.choice(everywhere)
            if rng.random() < 0.25:
                del container[key]
            else:
                value = rng.choice(JSON_VALUES) if rng.random() < 0.7 else other[other_key]
                container[key] = json.loads(json.dumps(value))
        outcomes.add(outcome(read_hs3, document, name, rng.choice(WISHES)))
    assert outcomes == {"read", "refused"}


def mutated_xml(raw, rng):
    kind = rng.random()
    if kind < 0.6:
        values = list(re.finditer(rb'"[^"]*"', raw))
        found = rng.choice(values)
        value = rng.choice([f'"{rng.choice(XML_VALUES)}"'.encode(), rng.choice(values)[0]])
        return raw[: found.start()] + value + raw[found.end() :]
    if kind < 0.85:
        lines = raw.splitlines(keepends=True)
        lines[rng.randrange(len(lines))] = rng.choice([b"", *lines])
        return b"".join(lines)
    return mutated_bytes(raw, rng)


def mutated_bytes(raw, rng):
    at = rng.randrange(len(raw))
    return raw[:at] + (b"" if rng.random() < 0.2 else rng.randbytes(2) + raw[at + 2 :])


@pytest.mark.parametrize("name", ["stat", "shape"])
def test_mutated_xml_and_histograms(name, tmp_path):
    rng = random.Random(name)
    shutil.copytree(MODELS / name, tmp_path, dirs_exist_ok=True)
    top = tmp_path / "xml" / "meas.xml"
    paths = [*sorted(top.parent.iterdir()), tmp_path / "hists.root"]
    outcomes = set()
    for _ in range(TRIALS):
        path = rng.choice(paths)
        raw = path.read_bytes()
        path.write_bytes((mutated_xml if path.suffix == ".xml" else mutated_bytes)(raw, rng))
        outcomes.add(outcome(read_xml, top.read_bytes(), name, str(top.parent), rng.choice(WISHES)))
        path.write_bytes(raw)
    assert outcomes == {"read", "refused"}
