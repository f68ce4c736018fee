"""Cards as people type them, and cards that must be refused."""

import gc
import gzip
import shutil

import numpy as np
import pytest
import uproot
from cards import COUNTING, HISTOGRAMS, SHAPES, read, write_histograms

import countsig_hep as cs
from countsig_hep.io.datacard import _model, _patterns, _text

CARD = f"imax 2\njmax 2\nkmax 1\n{COUNTING}x lnN 1.1 - 1.2 - 1.2\n"
NAMES, IDS = "process sig ttbar wjets ttbar wjets\n", "process 0 1 2 1 2\n"
FORMS = {
    "tabs": CARD.replace(" ", "\t").encode(),
    "crlf": CARD.replace("\n", "\r\n").encode(),
    "cr": CARD.replace("\n", "\r").encode(),
    "bom": CARD.encode("utf-8-sig"),
    "utf16": CARD.encode("utf-16"),
    "latin1": f"# 36 fb\xb9\n{CARD}".encode("latin-1"),
    "gzip": gzip.compress(CARD.encode()),
    "comments": CARD.replace("\n", " # rate 1\n\n  ------\n").encode(),
    "title": f"root of [all] {{searches}}\ndate 2020\n{CARD}".encode(),
    "swapped": CARD.replace(NAMES + IDS, IDS + NAMES).encode(),
    "free comment": CARD.replace("- 1.2\n", "--- 1.2 20% on W+jets").encode(),
    "no channel line": CARD.replace("bin a b\nobs", "Obs").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_card(tmp_path, form):
    (tmp_path / "other").write_bytes(FORMS[form])
    assert cs.read_datacard(tmp_path / "other") == read(tmp_path, CARD)[0]


def test_files_are_sought_in_the_working_folder_and_then_the_cards(tmp_path, monkeypatch):
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    monkeypatch.chdir(elsewhere)
    assert read(tmp_path, SHAPES, {})[0].observations == {"a": [24, 15, 9]}
    write_histograms("shapes.root", HISTOGRAMS | {"data_obs": [1, 2, 3]})
    workspace, codes = read(tmp_path, SHAPES)
    assert (workspace.observations, codes) == ({"a": [1, 2, 3]}, ("datacard_two_files",))


def test_a_card_without_data_is_blind(tmp_path):
    workspace, _ = read(tmp_path, COUNTING.replace("observation 12 30", ""))
    assert (workspace.observations, workspace.channels) == ({}, ["a", "b"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("x lnN 1.1 - - -", "'x' has 4 entries, but the card has 5 columns"),
        ("x lnN 1.1 - - - luminosity", "'luminosity' is not an entry"),
        ("x lnN 1,1 - - - -", "'1,1' is not an entry"),
        ("x lnN nan - - - -", "'nan' is not an entry"),
        ("x lnN -1.1 - - - -", "cannot be negative"),
        ("x lnN 0/1.1 - - - -", "must be positive"),
        ("x trG 0.9/1.1 - - - -", "takes no entry of the form down/up"),
        ("x lnn 1.1 - - - -", "unknown type 'lnn'; the nearest .* 'lnN'"),
        ("r lnN 1.1 - - - -", "signal strength"),
        *((f"x {kind} 1 - - - -", kind) for kind in ("shapeU", "shapeL", "dFD", "dFD2", "constr")),
        ("x discrete", "discrete"),
        ("x lnU 2 3 - - -", "lnU 'x' differ"),
        ("x lnU 1.1/1.2 - - - -", "one side of 1"),
        ("x unif 0 1 2 3 - - -", "unif 'x' differ"),
        ("x gmM 1.5 - - - -", "wider than 1"),
        ("x gmN 10 - 1 - - -", "10 events, but its rate is 6"),
        ("x gmN 1.5 - 4 - - -", "whole number"),
        ("x gmN 6 - 1 - - -\ny gmN 3 - 2 - - -", "second gmN"),
        ("x lnN 1.1 - - - -\nx shape 1 - - - -", "shape here, but lnN on line 7"),
        ("x lnN 1.1 - - - -\nx rateParam a ttbar 1", "also a lnN"),
        ("x lnN 1.1 - - - -\nx param 0 2", "contradicts"),
        ("x param 1 -0.1/+0.2", "two widths"),
        ("x rateParam a top 1", "matches no column"),
        ("x rateParam a ttbar 7 [0,5]", "outside its range"),
        ("x rateParam a ttbar 1 0,5", "a range is written"),
        ("x rateParam a ttbar __import__('os') y", "formula"),
        ("x rateParam a ttbar f.root:w", "RooWorkspace"),
        ("x rateParam a ttbar @0 x", "uses itself"),
        ("x rateParam a ttbar @0 y", "no rateParam or extArg"),
        ("x extArg f.root:w", "RooWorkspace"),
        ("g group = x", "unknown member 'x'"),
        ("c autoMCStats 0", "no channel 'c'"),
        ("a autoMCStats 0 0 3", "hist-mode 3"),
        ("nuisance edit drop * a x", "matches nothing"),
        ("nuisance edit freeze *", "not a regular expression"),
        ("nuisance edit remove x", "no verb 'remove'"),
        ("x lnN 1.1 - - - -\nnuisance edit add sig a x lnN 1.2", "'addq' or 'overwrite'"),
        ("x lnN 1.1 - - - -\nnuisance edit add sig a x lnN 0.9 addq", "opposite directions"),
        ("x trG 0.1 - - - -\nnuisance edit rename x y", "cannot be renamed"),
        ("x rateParam a ttbar 1\nx param 1 0.1\nnuisance edit rename x y", "factor of line 7"),
        ("x lnN 1.1 - - - -\nnuisance edit changepdf x shape", "from lnN to 'shape'"),
    ],
)
def test_refused_lines(tmp_path, line, cause):
    with pytest.raises(cs.InputError, match=f"card.txt, line {7 + line.count(chr(10))}: .*{cause}"):
        read(tmp_path, COUNTING + line)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("imax 2", "imax 3", "line 1: imax is 3, but the number of channels is 2"),
        ("jmax 2", "jmax 3", "line 2: jmax is 3"),
        ("kmax 1", "kmax 2", "line 3: kmax is 2"),
        ("12 30", "12", "line 5: there are 1 observations for 2 channels"),
        ("12 30", "12 -1", "line 5: .* needs a data histogram"),
        ("20 8", "20", "line 9: this 'rate' line has 4 entries"),
        ("20 8", "20 -1", "line 9: .* is -1, but it has no histogram"),
        ("20 8", "0 0", "line 9: channel 'b' has no background"),
        ("rate 3", "rate 0", "line 9: there is no signal"),
        ("0 1 2 1 2", "3 1 2 1 2", "line 8: the card has no signal"),
        ("0 1 2 1 2", "0 1 2 0 2", "line 8: process 'ttbar' is a signal in one column"),
        ("a b b", "a b c", "line 6: channel 'c' has no observation"),
        ("a a a b b", "a a a a b", "line 6: .* has two columns"),
        ("rate", "rates", "no 'rate' line"),
    ],
)
def test_refused_headers(tmp_path, old, new, cause):
    with pytest.raises(cs.InputError, match=cause):
        read(tmp_path, CARD.replace(old, new))


@pytest.fixture(scope="module")
def shapes_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("shapes") / "shapes.root"
    faulty = {"short": [1, 2], "empty": [0, 0, 0], "sig_xUp": [0, 0, 0], "sig_xDown": [1, 1, 1]}
    write_histograms(path, HISTOGRAMS | faulty)
    with uproot.update(path) as file:
        file["plane"] = np.histogram2d([1, 2], [1, 2])
    return path


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("shapes.root", "none.root", "line 1: the file none.root is neither"),
        ("shapes.root", "card.txt", "line 1: card.txt is not a ROOT file"),
        ("shapes.root", "frame.csv", "line 1: frame.csv is a data frame"),
        (" $PROCESS ", " w:$PROCESS ", "line 1: .*RooWorkspace"),
        (" $PROCESS ", " $PROCESS$MASS ", "line 1: .*give the mass"),
        (" $PROCESS ", " $ERA ", r"line 1: the keyword \$ERA"),
        (" $PROCESS ", " plane ", "line 1: .*is a TH2D"),
        (" $PROCESS ", " empty ", "line 1: .*integral 0"),
        ("shapes * *", "shapes sig *", "line 1: no 'shapes' line matches process 'ttbar'"),
        ("sig ttbar", "sig ttbarr", "line 1: .*no histogram 'ttbarr'; the nearest .*'ttbar'"),
        ("sig ttbar", "sig short", "line 7: .* has 2 bins"),
        ("-1 -1 -1", "-1 29 -1", "line 7: .* is 29, but shapes.root:ttbar has the integral 28"),
        ("observation -1", "observation 49", "line 3: .* is 49, but .* integral 48"),
        (
            "-1 -1 -1",
            "-1 -1 -1\njes shape 1 1 -",
            "line 1: .*no histogram 'sig_jesUp' .'jes' on line 8",
        ),
        ("-1 -1 -1", "-1 -1 -1\nx shape 1 - -", "line 8: .*sig_xUp has the integral 0"),
        ("-1 -1 -1", "-1 -1 -1\njes shape - 1 -\nx shapeN - 1 -", "line 9: .*shape and shapeN"),
    ],
)
def test_refused_shapes(tmp_path, shapes_file, old, new, cause):
    shutil.copy(shapes_file, tmp_path)
    with pytest.raises(cs.InputError, match=cause):
        read(tmp_path, SHAPES.replace(old, new))


def test_a_truncated_root_file(tmp_path, shapes_file):
    (tmp_path / "shapes.root").write_bytes(shapes_file.read_bytes()[:700])
    with pytest.raises(cs.InputError, match="line 1: cannot read 'sig' from shapes"):
        read(tmp_path, SHAPES)


def test_a_pattern_that_would_make_re_backtrack_for_ever(tmp_path):
    name = "a" * 200
    text = f"{COUNTING}{name} lnN 1.1 - - - -\nnuisance edit drop * * (a*)*(a+)+b ifexists"
    assert (name, "normsys") in read(tmp_path, text)[0].modifiers


def test_limits_of_size(tmp_path, monkeypatch):
    monkeypatch.setattr(_patterns, "_FREE_STEPS", 100_000)
    nested = "(" * 15 + ".*" + "){9999}" * 15
    with pytest.raises(cs.InputError, match="line 8: the patterns and edits"):
        read(tmp_path, f"{COUNTING}x lnN 1.1 - - - -\nnuisance edit freeze {nested}")
    with pytest.raises(cs.InputError, match="line 8: a word is longer"):
        read(tmp_path, f"{COUNTING}{'-' * 2000}\n{'x' * 2000} lnN 1.1 - - - -")
    monkeypatch.setattr(_model, "MAX_NUMBERS", 8)
    with pytest.raises(cs.InputError, match="more than the limit of 8 numbers"):
        read(tmp_path, SHAPES, {})
    monkeypatch.setattr(_text, "MAX_CARD_BYTES", 20)
    with pytest.raises(cs.InputError, match="larger than the limit"):
        read(tmp_path, COUNTING)


def test_the_garbage_collector_is_left_on(tmp_path):
    read(tmp_path, COUNTING)
    assert gc.isenabled()


def test_each_reader_points_to_the_other():
    with pytest.raises(cs.InputError, match="is not a datacard"):
        cs.read_datacard("workspaces/onoff.json")
    with pytest.raises(cs.InputError, match="use read_datacard"):
        cs.read_workspace("workspaces/counting_card.txt")
