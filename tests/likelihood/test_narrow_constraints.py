"""A constraint that is as good as exact gives the results of the model without it."""

import functools
import json

import numpy as np
import pytest
from helpers import build, fault, load, modifier, sample, signal_sample
from scipy import stats

import countsig_hep as cs
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods.toys._proposal import Proposal

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")

SIGNAL = np.array([3.0, 2.0])
BACKGROUND = np.array([5.0, 1.5])
NORMSYS = modifier("norm", "normsys", {"hi": 1.1, "lo": 0.9})
NARROW = [
    ("lumi", "both", 1e-10),
    ("lumi", "signal", 1e-7),
    ("staterror", "bkg", 1e-6),
    ("staterror", "signal", 1e-16),
    ("shapesys", "bkg", 1e-5),
    ("shapesys", "signal", 1e-10),
    ("shapesys", "bkg", 1e-30),
]


def narrow(kind, yields, width):
    if kind == "lumi":
        return modifier("lumi", "lumi")
    return modifier("narrow", kind, (width * yields).tolist())


def two_bins(kind=None, on=None, width=None):
    """The normsys makes the toys use their cheap rates."""
    on_signal = [narrow(kind, SIGNAL, width)] if on in ("signal", "both") else []
    on_bkg = [narrow(kind, BACKGROUND, width)] if on in ("bkg", "both") else []
    lumi = {"name": "lumi", "auxdata": [1], "sigmas": [width], "inits": [1], "bounds": [[0, 10]]}
    samples = [signal_sample(SIGNAL, *on_signal), sample("bkg", BACKGROUND, NORMSYS, *on_bkg)]
    return build([9, 4], [lumi] if kind == "lumi" else [], sr=samples)


def shared_fault(name):
    return load(json.loads(fault(f"models/{name}").read_text()))


@functools.cache
def numbers(method, *constraint):
    """Z, CLs and the upper end of an interval, and their errors."""
    model = two_bins(*constraint)
    options = {"method": method, "ntoys": 300} if method == "toys" else {"method": method}
    z = cs.infer.discovery(*model, **options)
    cls = cs.infer.exclusion(*model, poi=2.5, **options)
    values = [z.z, cls.cls]
    errors = [z.z_error or 0, cls.cls_error or 0]
    if method != "toys":
        values.append(cs.infer.interval(*model, **options).high)
        errors.append(0)
    return np.array(values), np.array(errors)


@pytest.mark.parametrize("method", ["asymptotic", "rstar", "toys"])
@pytest.mark.parametrize("constraint", NARROW, ids=str)
def test_results_are_those_without_the_constraint(method, constraint):
    wanted, wanted_errors = numbers(method)
    found, errors = numbers(method, *constraint)
    assert (np.abs(found - wanted) < 1e-4 + 4 * np.hypot(errors, wanted_errors)).all()
    assert (errors <= 2 * wanted_errors).all()


@pytest.mark.parametrize("name", ["narrow_lumi", "narrow_shapesys"])
def test_limit_by_toys(name):
    limit = cs.infer.upper_limit(*shared_fault(name), method="toys")
    assert limit.observed == pytest.approx(2.73, rel=0.04)


def test_one_count_has_its_poisson_tail():
    wanted = stats.norm.isf(stats.poisson.sf(3, 0.5))
    assert cs.infer.discovery(*shared_fault("narrow_one_bin")).z == pytest.approx(wanted, abs=0.08)
    # This is an on/off model with too many events to sum, and r* would give 3.20.
    background = sample("bkg", [0.5], modifier("narrow", "shapesys", [1e-10]))
    found = cs.infer.discovery(*build([4], sr=[signal_sample([2]), background]))
    assert found.z == pytest.approx(wanted, abs=0.08)


@pytest.mark.parametrize("constraint", [NARROW[0], NARROW[5]], ids=str)
def test_impacts(constraint):
    found = cs.studies.impacts(*two_bins(*constraint), progress=False).parameters
    (wanted,) = cs.studies.impacts(*two_bins(), progress=False).parameters
    for each in found:
        assert not each.failed
        if each.name == "norm":
            assert each.postfit_up == pytest.approx(wanted.postfit_up, abs=1e-4)
        else:
            assert each.error == pytest.approx(1e-10, rel=1e-3)
            assert (each.pull, each.postfit_up) == pytest.approx((0, 0), abs=1e-4)


@pytest.mark.parametrize("kind", ["staterror", "shapesys"])
def test_global_significance(kind):
    """Each signal has a constraint of its own size, and fills one of three independent bins."""
    background = sample("bkg", [2] * 3, modifier("b", kind, [2e-10] * 3))
    spec = {
        "version": "1.0.0",
        "channels": [{"name": "sr", "samples": [background]}],
        "observations": [{"name": "sr", "data": [8, 2, 2]}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }
    patches = {}
    for i, row in enumerate(np.eye(3)):
        signal = signal_sample(3 * row, modifier("s", kind, ((i + 1) * 3e-10 * row).tolist()))
        patches[f"p{i}"] = [{"op": "add", "path": "/channels/0/samples/-", "value": signal}]
    found = cs.studies.grid(spec, patches, global_significance=True).global_significance
    wanted = stats.norm.isf(1 - stats.poisson.cdf(7, 2) ** 3)
    assert found.z == pytest.approx(wanted, abs=0.1)


def test_weights_are_the_density_ratio_at_any_width():
    """A count of 1e20 and a normal datum of width 1e-10, each moved by one sigma."""
    sigma = np.array([[1e-10]])
    centre = np.array([[1e20], [1.0]])
    widths = np.array([[1e10], [1e-10]])
    proposal = Proposal(centre, centre + widths, sigma)
    y = proposal.draw(np.random.default_rng(0), 2000)
    pulls = (y - centre) / widths
    assert pulls.std(axis=1) == pytest.approx(1, abs=0.05)
    assert proposal.weigh(y)[0][0] == pytest.approx(pulls.sum(axis=0) - 1, abs=1e-4)


def test_a_widened_constraint_keeps_its_centre():
    data, pdf = two_bins("shapesys", "bkg", 1e-30)
    data[-1] *= 1.25
    model = Likelihood(pdf)
    y = model.read_data(data)
    assert model.centre(y[:, None]).max() == pytest.approx(1.25)
    assert model.write_data(y, pdf.config.auxdata) == pytest.approx(data)
