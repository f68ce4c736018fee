"""Both forms of interpolation code 2, whichever of them the installed pyhf has."""

import itertools

import numpy as np
import pyhf
import pytest
from helpers import build, modifier, random_model, sample, signal_sample
from scipy import optimize

import countsig_hep as cs
from countsig_hep.fit._local import FREE
from countsig_hep.fit._precise import precise_fit
from countsig_hep.likelihood import AnalyticRates, Likelihood

# Where the line below alpha = -1 passes through the nominal yield.
RELEASED, CORRECTED = 0.0, -1.0
PIECES = [(-5.0, -1 - 1e-9), (-1.0, 1.0), (1 + 1e-9, 5.0)]
CODE2 = {
    "modifier_settings": {"histosys": {"interpcode": "code2"}, "normsys": {"interpcode": "code4"}}
}


def code2(crossing):
    """A stand-in for pyhf's interpolator."""

    class Interpolator:
        def __init__(self, histograms):
            # Each is [modifier, sample, batch, bin].
            low, nominal, high = np.moveaxis(np.array(histograms, dtype=float), 2, 0)[..., None, :]
            self.a = (high + low) / 2 - nominal
            self.b = (high - low) / 2

        def __call__(self, alphas):
            alpha = np.asarray(alphas)[:, None, :, None]
            above = (self.b + 2 * self.a) * (alpha - 1)
            below = (self.b - 2 * self.a) * (alpha - crossing)
            between = self.a * alpha**2 + self.b * alpha
            return np.where(alpha > 1, above, np.where(alpha < -1, below, between))

    return Interpolator


@pytest.fixture(params=[RELEASED, CORRECTED], ids=["released", "corrected"])
def either_form(request, monkeypatch):
    monkeypatch.setattr(pyhf.interpolators, "code2", code2(request.param))


def shape(name, hi, lo):
    return modifier(name, "histosys", {"hi_data": hi, "lo_data": lo})


def pulled_model(control_count, **options):
    """(data, model) whose control region pulls the parameter "x"."""
    control = [sample("bkg", [400], shape("x", [450], [330]))]
    search = [signal_sample([10]), sample("bkg", [50], shape("x", [56], [46]))]
    return build([control_count, 85], options=CODE2 | options, cr=control, sr=search)


def assert_pyhfs_rates(pdf, rates, theta, rel=1e-12):
    assert isinstance(rates, AnalyticRates)
    expected = np.array([pdf.expected_actualdata(point) for point in theta.T]).T
    assert rates(theta) == pytest.approx(expected, rel=rel)


def test_the_stand_in_is_pyhfs_documented_formula():
    histograms = [[[[7.0, 3.0], [10.0, 4.0], [15.0, 4.5]]]]
    alphas = np.array([[-2.5, -1.0, -0.3, 0.6, 1.0, 1.8]])
    documented = pyhf.interpolators.get(2, do_tensorized_calc=False)(histograms)
    assert code2(CORRECTED)(histograms)(alphas) == pytest.approx(documented(alphas))


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("alpha", [-2.2, -1.0, -0.4, 1.0, 1.7])
def test_rates_and_likelihood_in_each_piece_and_at_the_jumps(alpha):
    data, pdf = random_model(1, **CODE2)
    model = Likelihood(pdf)
    theta = model.initial([1.0, 0.5])
    theta[model.curved, 1] = alpha
    assert_pyhfs_rates(pdf, model.rates, theta)
    ours = model.nll(model.read_data(data)[:, None], model.means(theta))
    theirs = [-pdf.logpdf(point, data)[0] for point in theta.T]
    assert np.diff(ours) == pytest.approx(np.diff(theirs), abs=1e-9)
    assert list(model.breaks.values()) == [[-1.0, 1.0]] * 3
    assert not model.warnings


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("alpha", [-2.2, -0.4, 1.7])
def test_derivatives_against_differences_of_pyhf(alpha):
    _, pdf = random_model(1, **CODE2)
    model = Likelihood(pdf)
    theta = model.initial(1.0)
    theta[model.curved] = alpha
    rng = np.random.default_rng(0)
    weights = rng.normal(size=model.bins)
    u, v = 1e-4 * rng.normal(size=(2, len(theta)))

    def f(step):
        return weights @ pdf.expected_actualdata(theta[:, 0] + step)

    point = model.rates.expand(theta)
    gradient = point.backward(weights[:, None])[:, 0]
    assert gradient @ u == pytest.approx((f(u) - f(-u)) / 2, rel=1e-5)
    mixed = (f(u + v) - f(u - v) - f(v - u) + f(-u - v)) / 4
    assert u @ point.hessian(weights, 0) @ v == pytest.approx(mixed, rel=1e-4)


@pytest.mark.usefixtures("either_form")
def test_single_precision_rates():
    """Toys use them only where no free parameter has a jump."""
    norm = modifier("norm", "normsys", {"hi": 1.1, "lo": 0.9})
    samples = [signal_sample([10]), sample("bkg", [50], shape("x", [56], [46]), norm)]
    held = [{"name": "x", "inits": [-2.0], "fixed": True}]
    _, pdf = build([60], held, CODE2, sr=samples)
    model = Likelihood(pdf)
    rates = model.for_toys.approximate.rates
    theta = model.initial([0.0, 1.0])
    assert rates(theta).dtype == np.float32
    assert_pyhfs_rates(pdf, rates, theta, rel=1e-6)


@pytest.mark.usefixtures("either_form")
def test_variations_that_cancel_in_the_yields_do_not_hide_the_form():
    shapes = [shape(f"up{i}", [52], [48]) for i in range(4)]
    shapes += [shape(f"down{i}", [48], [52]) for i in range(4)]
    samples = [signal_sample([10]), sample("bkg", [50], *shapes)]
    _, pdf = build([60], options=CODE2, sr=samples)
    model = Likelihood(pdf)
    theta = model.initial(1.0)
    theta[0] = -2.0
    assert_pyhfs_rates(pdf, model.rates, theta)


def test_the_form_is_that_of_each_model(monkeypatch):
    models = []
    for crossing, options in itertools.product([RELEASED, CORRECTED], [{}, {"batch_size": 2}]):
        monkeypatch.setattr(pyhf.interpolators, "code2", code2(crossing))
        models.append(pulled_model(400, **options)[1])
    found = [Likelihood(pdf).rates.shift_code for pdf in models]
    assert found == ["code2", "code2", "code2_corrected", "code2_corrected"]


def lowest_over_the_pieces(data, pdf, poi_bounds):
    def nll(pars):
        return -pdf.logpdf(pars, data)[0]

    fits = [
        optimize.minimize(nll, [np.mean(piece), 1.0], bounds=[piece, poi_bounds], tol=1e-12)
        for piece in PIECES
    ]
    return min(fits, key=lambda fit: fit.fun)


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("control_count", [230, 560])
def test_fits_beyond_one_sigma(control_count):
    data, pdf = pulled_model(control_count)
    assert pdf.config.par_order == ["x", "mu"]
    null = lowest_over_the_pieces(data, pdf, (0, 0))
    free = lowest_over_the_pieces(data, pdf, (0, 10))
    assert abs(null.x[0]) > 1.5 and abs(free.x[0]) > 1.5

    model = Likelihood(pdf)
    ours = precise_fit(model, model.read_data(data), np.array([0.0, FREE]))[0]
    assert ours.theta == pytest.approx(np.c_[null.x, free.x], abs=1e-4)
    result = cs.infer.discovery(data, pdf, method="q0")
    assert result.r == pytest.approx(np.sqrt(2 * (null.fun - free.fun)), abs=1e-6)


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("control_count", [320, 330])
def test_a_lower_minimum_across_a_jump_is_found(control_count):
    data, pdf = pulled_model(control_count)
    null = lowest_over_the_pieces(data, pdf, (0, 0))
    free = lowest_over_the_pieces(data, pdf, (0, 10))
    result = cs.infer.discovery(data, pdf, method="q0")
    assert result.r == pytest.approx(np.sqrt(2 * (null.fun - free.fun)), abs=1e-5)


def test_an_unknown_form_is_followed_with_numerical_derivatives(monkeypatch):
    monkeypatch.setattr(pyhf.interpolators, "code2", code2(-0.5))
    data, pdf = pulled_model(230)
    (note,) = Likelihood(pdf).warnings
    assert note.code == "numerical_derivatives"
    assert "its yields differ from those that its samples and modifiers give" in note

    null = lowest_over_the_pieces(data, pdf, (0, 0))
    free = lowest_over_the_pieces(data, pdf, (0, 10))
    result = cs.infer.discovery(data, pdf, method="q0")
    assert result.r == pytest.approx(np.sqrt(2 * (null.fun - free.fun)), abs=1e-6)
    assert note in result.warnings
