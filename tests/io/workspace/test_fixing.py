"""What `--fix` holds: names, bins, patterns and lists."""

import json

import pytest
from click.testing import CliRunner

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.io import ModelChoice, build_model, read_spec

NORMSYS = ("jes1", "jes2", "jes3", "jer", "j*", "x[2]", "x2", "a,b", "a", "b")
SIGNAL = {"name": "signal", "data": [3, 4], "modifiers": []}
SIGNAL["modifiers"] += [{"name": "jmu", "type": "normfactor", "data": None}]
BACKGROUND = {"name": "background", "data": [20, 30], "modifiers": []}
BACKGROUND["modifiers"] += [
    {"name": "mc", "type": "shapesys", "data": [1, 2]},
    *({"name": name, "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}} for name in NORMSYS),
]
SPEC = {
    "version": "1.0.0",
    "channels": [{"name": "sr", "samples": [SIGNAL, BACKGROUND]}],
    "observations": [{"name": "sr", "data": [30, 45]}],
    "measurements": [{"name": "m", "config": {"poi": "jmu", "parameters": []}}],
}


def held(text, value=None):
    spec = read_spec(json.loads(json.dumps(SPEC)))
    config = build_model(spec, [], ModelChoice(fix=((text, value),)))[1].config
    rows = zip(config.par_names, config.suggested_init(), config.suggested_fixed(), strict=True)
    return {name: start for name, start, fixed in rows if fixed}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("jes*", {"jes1": 0, "jes2": 0, "jes3": 0}),
        ("jes[12]", {"jes1": 0, "jes2": 0}),
        ("j??", {"jer": 0}),
        ("j*", {"j*": 0}),
        ("x[2]", {"x[2]": 0}),
        ("a,b", {"a,b": 0}),
        ("a,b=2", {"a,b": 2}),
        ("b,a=2", {"a": 2, "b": 0}),
        ("a=1,b=2", {"a": 1, "b": 2}),
        ("m?", {"mc[0]": 1, "mc[1]": 1}),
        ("m*[1]", {"mc[1]": 1}),
        ("*[0]", {"mc[0]": 1}),
        ("mc[1]=1.5, jes[!12]=-1,jer", {"mc[1]": 1.5, "jes3": -1, "jer": 0}),
        ("jmu", {"jmu": 1}),
    ],
)
def test_what_is_held(text, expected):
    assert held(text) == expected


def test_a_pattern_spares_the_poi_and_takes_a_value():
    assert held("*", 0.5) == dict.fromkeys([*NORMSYS, "mc[0]", "mc[1]"], 0.5)
    assert held("jer,a", 0.5) == {"jer": 0.5, "a": 0.5}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("jes1,jez", "cannot fix 'jez': the model has no such parameter; the nearest"),
        ("top*", "cannot fix 'top\\*'"),
        ("mc[2]", "cannot fix 'mc\\[2\\]'"),
        ("jes1,", "cannot fix ''"),
        ("jm*", "only the parameter of interest"),
        ("jes1,jer=x", "must be a number; got 'x'"),
        ("jes1,jer=nan", "must be a number"),
    ],
)
def test_what_matches_nothing_is_refused(text, cause):
    with pytest.raises(cs.InputError, match=cause):
        held(text)


def test_the_command_and_a_grid_take_lists():
    def z(*options):
        words = ["discovery", "--method", "q0", "--json", *options]
        result = CliRunner().invoke(main, words, input=json.dumps(SPEC), catch_exceptions=False)
        return json.loads(result.stdout)["observed"]["z"]

    singly = z(*(f"--fix={name}" for name in ("jes1", "jes2", "jes3", "jer")))
    assert z("--fix", "jes*,jer=0") == singly > z() + 0.1
    for fix in ("jes*,jer", ["jes*", "jer"], {"je*": 0}):
        (point,) = cs.studies.grid(SPEC, {"a": []}, fix=fix, method="q0").points
        assert point.observed.z == pytest.approx(singly)
    with pytest.raises(cs.InputError, match="fix takes names"):
        cs.studies.grid(SPEC, {"a": []}, fix=3)
