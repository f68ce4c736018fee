"""Small datacards for tests, and what pyhf makes of them."""

import warnings

import hist
import numpy as np
import pyhf
import uproot

import countsig_hep as cs

# Lines that are added to it begin at line 7.
COUNTING = """\
bin a b
observation 12 30
bin a a a b b
process sig ttbar wjets ttbar wjets
process 0 1 2 1 2
rate 3 6 2 20 8
"""
# Lines that are added to it begin at line 8.
SHAPES = """\
shapes * * shapes.root $PROCESS $PROCESS_$SYSTEMATIC
bin a
observation -1
bin a a a
process sig ttbar wjets
process 0 1 2
rate -1 -1 -1
"""
HISTOGRAMS = {
    "data_obs": [24, 15, 9],
    "sig": [1, 2, 4],
    "ttbar": [16, 8, 4],
    "wjets": [6, 4, 2],
    "ttbar_jesUp": [15, 8, 5],
    "ttbar_jesDown": [17.5, 7, 3.5],
}


def write_histograms(path, histograms):
    """Each is its contents, or (contents, errors)."""
    with uproot.recreate(path, compression=None) as file:
        for name, given in histograms.items():
            values, errors = given if isinstance(given, tuple) else (given, np.zeros(len(given)))
            histogram = hist.Hist.new.Reg(len(values), 0, 1).Weight()
            histogram[...] = np.c_[values, np.square(errors)]
            file[name] = histogram


def read(folder, text, histograms=None, **options):
    """(workspace, codes of the warnings of `convert`) of a card, held to pyhf's schema."""
    (folder / "card.txt").write_text(text)
    if histograms is not None:
        write_histograms(folder / "shapes.root", HISTOGRAMS | histograms)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        workspace = cs.read_datacard(folder / "card.txt", **options)
    assert len(caught) <= 1
    if workspace.observations:
        pyhf.schema.validate(dict(workspace), "workspace.json")
    losses = tuple(code for code, _ in workspace._dialect.losses)
    return workspace, (caught[0].message.codes if caught else ()) + losses


def point(model, values):
    """The start values, with those that are named replaced."""
    theta = np.array(model.config.suggested_init(), dtype=float)
    for name, value in values.items():
        theta[model.config.par_slice(name)] = value
    return theta


def rates(workspace, **values):
    model = workspace.model(validate=False)
    return model.expected_actualdata(point(model, values))


def setting(workspace, name):
    settings = workspace["measurements"][0]["config"]["parameters"]
    return next(each for each in settings if each["name"] == name)
