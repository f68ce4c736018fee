"""Shared test data and model builders."""

import functools
import gzip
import json
import os
import tarfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import hist
import jsonpatch
import numpy as np
import pyhf
import pytest

from countsig_hep.likelihood import _partition

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
YIELDS = DATA / "root" / "yields.root"
ANALYSIS = DATA / "root" / "analysis.root"
CODES = {
    "default": {},
    "code0-code1": {
        "modifier_settings": {
            "normsys": {"interpcode": "code1"},
            "histosys": {"interpcode": "code0"},
        }
    },
    "code2": {"modifier_settings": {"histosys": {"interpcode": "code2"}}},
    "clip-sample": {"clip_sample_data": 1.0},
    "clip-bin": {"clip_bin_data": 0.0},
}


def reference(name):
    return json.loads((DATA / "reference" / f"{name}.json").read_text())


def published(name):
    """The path of other people's data. Without it a test skips, unless `.ci/run` requires it."""
    path = ROOT.parent / "shared" / "data" / "published" / name
    if not path.exists():
        reason = f"needs ../shared/data/published/{name}, which is not part of the repository"
        if os.environ.get("COUNTSIG_REQUIRE_SHARED") == "1":
            pytest.fail(reason)
        pytest.skip(reason)
    return path


@functools.cache
def sbottom_files():
    with tarfile.open(published("atlas-sbottom.tar.gz")) as archive:
        return {m.name: archive.extractfile(m).read() for m in archive if m.name.endswith(".json")}


def sbottom_spec(region, patch, counts=None, **_):
    files = sbottom_files()
    spec = jsonpatch.apply_patch(
        json.loads(files[f"Region{region}/BkgOnly.json"]),
        json.loads(files[f"Region{region}/{patch}"]),
        in_place=True,
    )
    for observation in spec["observations"]:
        observation["data"] = (counts or {}).get(observation["name"], observation["data"])
    return spec


def load(spec, **options):
    """(data, model) of a workspace."""
    workspace = pyhf.Workspace(spec, validate=False)
    model = workspace.model(validate=False, **options)
    return workspace.data(model), model


def small_spec(name):
    return json.loads((DATA / "workspaces" / f"{name}.json").read_text())


def small_model(name):
    return load(small_spec(name))


def simple(signal, bkg, uncertainty, counts):
    model = pyhf.simplemodels.uncorrelated_background(signal, bkg, uncertainty)
    return [*counts, *model.config.auxdata], model


def modifier(name, kind, data=None):
    return {"name": name, "type": kind, "data": data}


def sample(name, data, *modifiers):
    return {"name": name, "data": [float(x) for x in data], "modifiers": list(modifiers)}


def signal_sample(data, *modifiers):
    return sample("signal", data, modifier("mu", "normfactor"), *modifiers)


def build(counts, parameters=(), options=None, **channels):
    """(data, model) from samples by channel; counts follow the channels in alphabetical order."""
    spec = {
        "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
        "parameters": list(parameters),
    }
    model = pyhf.Model(spec, **{"poi_name": "mu", **(options or {})})
    return [*counts, *model.config.auxdata], model


def onoff(s, b, tau, n, m, parameters=()):
    """The on/off model with pyhf's default bounds."""
    k = modifier("k", "normfactor")
    on = [signal_sample([s]), sample("bkg", [b], k)]
    return build([m, n], parameters, on=on, off=[sample("bkg", [tau * b], k)])


def staterror_model(bins):
    x = np.linspace(0, 1, bins)
    signal, bkg = np.exp(-((x - 0.6) ** 2) / 0.02) * 60 / bins**0.5, 60 * np.exp(-2 * x) + 5
    counts = np.random.default_rng(bins).poisson(signal + bkg)
    background = sample(
        "bkg",
        bkg,
        modifier("mc", "staterror", (0.05 * bkg).tolist()),
        modifier("norm", "normsys", {"hi": 1.05, "lo": 0.95}),
    )
    return build(counts.tolist(), sr=[signal_sample(signal), background])


def random_model(seed, scale=20.0, asymmetry=0.5, **options):
    """(data, model) with every modifier type, shared and fixed parameters and user settings."""
    rng = np.random.default_rng(seed)
    bins = int(rng.integers(1, 4))

    def variations(size):
        up = rng.uniform(-0.2, 0.2, size)
        return 1 + up, np.maximum(1 - up * (1 + asymmetry * rng.uniform(-1, 1, size)), 0.3)

    def systematics(nominal):
        found = [modifier("lumi", "lumi")]
        for name in ("jes", "jer", "xsec"):
            if rng.random() < 0.6:
                hi, lo = (x * nominal for x in variations(bins))
                shapes = {"hi_data": hi.tolist(), "lo_data": lo.tolist()}
                found.append(modifier(name, "histosys", shapes))
            if rng.random() < 0.6:
                hi, lo = variations(None)
                found.append(modifier(name, "normsys", {"hi": hi, "lo": lo}))
        return found

    channels = {}
    for channel in ("sr", "cr", "side"):
        top, fakes, signal = scale * rng.uniform(0.3, 1.5, (3, bins))
        stat = "mc" if seed % 2 else f"mc_{channel}"
        channels[channel] = [
            sample(
                "top",
                top * (4 if channel == "cr" else 1),
                modifier("k", "normfactor"),
                modifier(stat, "staterror", (0.1 * top).tolist()),
                *systematics(top * (4 if channel == "cr" else 1)),
            ),
            sample(
                "fakes",
                fakes * (6 if channel == "side" else 1),
                modifier(f"shape_{channel}", "shapesys", (0.2 * fakes).tolist()),
                *([] if channel == "cr" else [modifier("transfer", "shapefactor")]),
            ),
        ]
        if channel == "sr":
            signal *= 4 / np.sqrt(scale * bins)
            channels[channel].append(
                sample("new", signal, modifier("strength", "normfactor"), *systematics(signal))
            )
    lumi = {"auxdata": [1.01], "sigmas": [0.03], "inits": [1.0], "bounds": [[0.7, 1.3]]}
    parameters = [{"name": "lumi", **lumi, "fixed": seed % 3 == 0}, {"name": "k", "inits": [1.1]}]
    _, model = build([], parameters, {"poi_name": "strength", **options}, **channels)
    rates = np.asarray(model.expected_actualdata(model.config.suggested_init()))
    return [*rng.poisson(rates).astype(float).tolist(), *model.config.auxdata], model


def histogram(values, variances=None, label="x"):
    """Unit bins from 0; by default with a negligible MC error."""
    values = np.asarray(values, dtype=float)
    axes = [hist.axis.Regular(size, 0, size, label=label) for size in values.shape]
    h = hist.Hist(*axes, storage=hist.storage.Weight())
    h[...] = np.stack([values, 1e-4 * np.abs(values) if variances is None else variances], axis=-1)
    return h


def atlas_spec(workspace, counts=None, **_):
    spec = json.loads(gzip.decompress(published(f"atlas/{workspace}.json.gz").read_bytes()))
    for observation in spec["observations"]:
        observation["data"] = (counts or {}).get(observation["name"], observation["data"])
    return spec


@functools.cache
def atlas(workspace):
    """(data, model) of a published likelihood with its own observations."""
    return load(atlas_spec(workspace))


def bump_hunt(name):
    return [DATA / "bump_hunt" / name / f"{part}.json" for part in ("background", "patchset")]


def fault(name):
    return DATA / "faults" / f"{name}.json"


def custom_modifier(function, constrained=False):
    """Model options for the modifier type "custom", which multiplies by `function(parameter)`."""
    like = pyhf.modifiers.normsys if constrained else pyhf.modifiers.normfactor

    class Builder:
        is_shared = True

        def __init__(self, config):
            self.config, self.required_parsets, self.masks = config, {}, {}

        def append(self, key, channel, sample, thismod, defined_samp):
            mask = self.masks.setdefault(sample, [])
            mask += [bool(thismod)] * self.config.channel_nbins[channel]
            if thismod:
                self.required_parsets[thismod["name"]] = [like.required_parset(None, None)]

        def finalize(self):
            return self.masks

    class Applier:
        name, op_code = "custom", "multiplication"

        def __init__(self, modifiers, pdfconfig, builder_data, batch_size=None):
            self.index = pdfconfig.par_slice(modifiers[0][0]).start
            self.mask = np.array([builder_data[s] for s in pdfconfig.samples])[None, :, None]

        def apply(self, pars):
            return np.where(self.mask, function(pars[self.index]), 1.0)

    modifiers = {"custom": (Builder, Applier), **pyhf.modifiers.histfactory_set}
    return {"modifier_set": modifiers, "validate": False}


@contextmanager
def in_blocks(gain=0.0):
    """With a gain of 0 any cut wins. With a huge one only local shifts are set apart."""
    settings = {"_LEAST_WORK": 0, "_LEAST_BINS": 1, "_LEAST_LOCAL_SHIFTS": 1, "_LEAST_GAIN": gain}
    with mock.patch.multiple(_partition, **settings):
        yield
