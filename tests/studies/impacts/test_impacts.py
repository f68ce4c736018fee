"""Impacts against pyhf's likelihood minimised by MINUIT, closed forms and published values."""

import copy
import csv
import io
import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import (
    CODES,
    ROOT,
    atlas,
    build,
    custom_modifier,
    load,
    modifier,
    onoff,
    published,
    random_model,
    reference,
    sample,
    signal_sample,
    small_model,
)
from scipy import optimize, special

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.fit import Minimum, _covariance
from countsig_hep.fit._held import held_fits, nearest_fits
from countsig_hep.studies import impacts
from countsig_hep.studies._impacts import batches, if_known, poi_shifts

SHIFTS = ("prefit_up", "prefit_down", "postfit_up", "postfit_down")
Z_95 = special.ndtri(0.975)


def by_name(result):
    return {parameter.name: parameter for parameter in result.parameters}


def normsys(name, hi, lo):
    return modifier(name, "normsys", {"hi": hi, "lo": lo})


def histosys(name, hi, lo):
    return modifier(name, "histosys", {"hi_data": hi, "lo_data": lo})


def search():
    return load(json.loads((ROOT / "workspaces" / "search.json").read_text()))


def minuit(data, pdf, held=None, start=None):
    """pyhf's -2 ln L, minimised by MINUIT, with no bounds."""

    def twice_nll(x):
        with np.errstate(all="ignore"):
            return np.nan_to_num(-2 * pdf.logpdf(x, data)[0], nan=1e9)

    start = pdf.config.suggested_init() if start is None else start
    fit = pytest.importorskip("iminuit").Minuit(twice_nll, start, name=pdf.config.par_names)
    fit.errors, fit.fixed, fit.tol, fit.strategy = 0.02, pdf.config.suggested_fixed(), 1e-4, 0
    for name, value in (held or {}).items():
        fit.values[name], fit.fixed[name] = value, True
    return fit.migrad()


def hessian_errors(data, pdf, best, step=1e-4):
    """By differences of pyhf's logpdf. MINUIT's own are good to only half a percent."""
    steps = step * np.eye(best.size)
    plus, minus = (
        np.array([[pdf.logpdf(best + sign * (a + b), data)[0] for a in steps] for b in steps])
        for sign in (1, -1)
    )
    single = np.array([pdf.logpdf(best + a, data) + pdf.logpdf(best - a, data) for a in steps])
    hessian = (single + single.T - plus - minus - 2 * pdf.logpdf(best, data)) / (2 * step**2)
    return dict(zip(pdf.config.par_names, np.linalg.inv(hessian).diagonal() ** 0.5, strict=True))


def root_q(pdf, true_poi, tested_poi, known):
    """sqrt(q) on nominal Asimov data, by MINUIT."""
    truth = pdf.config.suggested_init()
    truth[pdf.config.poi_index] = true_poi
    data = pdf.expected_data(truth)
    held = {name: truth[pdf.config.par_names.index(name)] for name in known}
    fit = minuit(data, pdf, {**held, pdf.config.poi_name: tested_poi})
    return math.sqrt(fit.fval + 2 * pdf.logpdf(truth, data)[0])


def test_a_random_model_against_minuit():
    data, pdf = random_model(11)
    poi, result = pdf.config.poi_name, impacts(data, pdf, groups={"shapes": ["j*", "shape_*"]})
    free = minuit(data, pdf)
    errors = hessian_errors(data, pdf, np.array(free.values))
    assert (result.poi_hat, result.poi_error) == pytest.approx(
        (free.values[poi], errors[poi]), rel=1e-3
    )
    for x in result.parameters:
        assert (x.value, x.error) == pytest.approx((free.values[x.name], errors[x.name]), abs=1e-3)
    first = next(x for x in result.parameters if x.pull is not None)
    width = first.error / first.constraint
    for name, move in zip(SHIFTS, (width, -width, first.error, -first.error), strict=True):
        refit = minuit(data, pdf, {first.name: first.value + move}, free.values)
        assert getattr(first, name) == pytest.approx(refit.values[poi] - result.poi_hat, abs=3e-4)
    (group,) = result.groups
    for known, z, limit in (
        ([], result.z, result.limit),
        ([first.name], first.z_if_known, first.limit_if_known),
        (group.parameters, group.z_if_known, group.limit_if_known),
    ):
        assert root_q(pdf, 1, 0, known) == pytest.approx(z, abs=1e-4)
        assert root_q(pdf, 0, limit, known) == pytest.approx(Z_95, abs=1e-4)
    # The auxiliary measurement of the luminosity is 1.01 +- 0.03.
    lumi = by_name(result)["lumi"]
    assert (lumi.pull, lumi.constraint) == pytest.approx(
        ((lumi.value - 1.01) / 0.03, lumi.error / 0.03)
    )


@pytest.mark.parametrize("code", ["code0-code1", "clip-bin"])
def test_models_with_kinks(code):
    background = sample("bkg", [9, 4], histosys("x", [11, 4.4], [8, 3]), normsys("y", 1.2, 0.9))
    data, pdf = build([9, 11], options=CODES[code], sr=[signal_sample([1, 5]), background])
    result = impacts(data, pdf)
    for x in result.parameters:
        for shift, move in ((x.prefit_up, 1), (x.prefit_down, -1)):
            refit = minuit(data, pdf, {x.name: x.value + move}).simplex().migrad()
            assert shift == pytest.approx(refit.values["mu"] - result.poi_hat, abs=1e-3)
        assert root_q(pdf, 0, x.limit_if_known, [x.name]) == pytest.approx(Z_95, abs=1e-3)


def test_the_on_off_model_in_closed_form():
    s, b, tau, n, m = 5.0, 4.0, 2.0, 15, 9
    result = impacts(*onoff(s, b, tau, n, m), cl=0.9)
    (k,) = result.parameters
    assert (k.value, k.error) == pytest.approx((m / tau / b, m**0.5 / tau / b))
    assert (k.postfit_up, k.postfit_down) == pytest.approx((-0.3, 0.3), abs=1e-6)
    assert (k.pull, k.constraint, k.prefit_up, k.prefit_down, k.failed) == (*[None] * 4, ())
    assert not (k.one_sided or k.second_minimum or k.at_bound)
    assert result.z == pytest.approx(cs.median_significance(s, b, tau=tau, method="q0"))
    z = math.sqrt(2 * ((s + b) * math.log1p(s / b) - s))
    assert (k.z_if_known, result.z_if_all_known) == pytest.approx((z, z))
    limit = optimize.brentq(
        lambda x: 2 * (x - b * math.log1p(x / b)) - special.ndtri(0.95) ** 2, 0, 20
    )
    assert (s * k.limit_if_known, s * result.limit_if_all_known) == pytest.approx((limit, limit))
    assert s * result.limit == pytest.approx(
        cs.median_upper_limit(b, tau=tau, level=0.1, method="asymptotic")
    )


def test_cabinetrys_example():
    data, pdf = load(json.loads(published("cabinetry-example.json").read_text()))
    theirs, result = reference("intervals")["cabinetry"], impacts(data, pdf)
    ours = by_name(result)
    assert result.poi_hat == pytest.approx(theirs["best_fit"], abs=0.005)
    for shift in SHIFTS:
        expected = dict(zip(theirs["parameters"], theirs[shift], strict=True))
        if shift.endswith("down"):
            # At its default tolerance MINUIT stops 0.007 short in this refit, so it is made again.
            lumi = ours["Luminosity"]
            held = {lumi.name: lumi.value - (1 if shift == "prefit_down" else lumi.error)}
            expected[lumi.name] = minuit(data, pdf, held).values[theirs["poi"]] - result.poi_hat
        found = {name: getattr(x, shift) for name, x in ours.items()}
        assert found == pytest.approx(expected, abs=0.005)


@pytest.mark.filterwarnings("ignore:The likelihood has a second minimum")
@pytest.mark.parametrize("case", reference("intervals")["impacts"], ids=lambda x: x["workspace"])
def test_published_likelihoods(case, monkeypatch):
    data, pdf = atlas(case["workspace"])
    # The limits take most of the time, and the reference has none.
    monkeypatch.setattr(
        "countsig_hep.studies._impacts.impacts.limit_if_known",
        lambda _, known, level: (1, np.ones(len(known))),
    )
    result = impacts(data, pdf)
    found = {name: by_name(result)[name].z_if_known for name in case["z_if_known"]}
    assert result.z == pytest.approx(case["z"], abs=2e-4)
    assert found == pytest.approx(case["z_if_known"], abs=2e-4)
    assert not any(x.failed for x in result.parameters)
    # With nothing left to fit, Z has a closed form. The reference's own value is not this one.
    init, poi = np.array(pdf.config.suggested_init()), pdf.config.poi_index
    b, n = (
        pdf.expected_actualdata(np.where(np.arange(init.size) == poi, mu, init)) for mu in (0, 1)
    )
    assert result.z_if_all_known == pytest.approx(np.sqrt(2 * special.kl_div(n, b).sum()))


def test_blind_is_the_fit_to_asimov_data():
    _, pdf = search()
    blind, seen = impacts(None, pdf), impacts(pdf.expected_data(pdf.config.suggested_init()), pdf)
    assert (blind.blind, seen.blind, blind.poi_hat) == (True, False, 1)
    for one, two in zip(blind.parameters, seen.parameters, strict=True):
        numbers = [[getattr(x, name) for name in ("error", *SHIFTS)] for x in (one, two)]
        assert numbers[0] == pytest.approx(numbers[1], abs=1e-6)
    assert "blind" in str(blind)


def test_fixed_parameters_are_left_out():
    data, pdf = search()
    fixed = impacts(data, pdf, fixed_params=[name == "jes" for name in pdf.config.par_names])
    assert sorted(by_name(fixed)) == ["mc[0]", "mc[1]", "mc[2]", "top_scale"]
    assert fixed.z == pytest.approx(by_name(impacts(data, pdf))["jes"].z_if_known)
    bare = impacts(*build([5], sr=[signal_sample([3]), sample("bkg", [2])]))
    assert (bare.parameters, bare.poi_error) == ((), pytest.approx(5**0.5 / 3))
    assert "(all)" in str(bare)


def test_a_model_whose_variations_are_all_fixed():
    background = sample("bkg", [2], normsys("x", 1.2, 0.8), histosys("x", [3], [1]))
    data, pdf = build([5], sr=[signal_sample([3]), background])
    found = impacts(data, pdf, fixed_params=[name == "x" for name in pdf.config.par_names])
    assert (found.parameters, found.poi_hat) == ((), pytest.approx(1))
    assert found.z == pytest.approx(np.sqrt(2 * special.kl_div(5, 2)))


def test_a_refit_with_a_negative_sample_warns():
    small = sample("small", [2], histosys("x", [10], [-6]))
    with pytest.warns(cs.ValidityWarning, match="negative yield in a refit for 'x'"):
        found = impacts(*build([15], sr=[signal_sample([4]), sample("bkg", [10]), small]))
    assert [note.code for note in found.warnings] == ["impacts_unphysical_refit"]
    assert found.parameters[0].prefit_down == pytest.approx(8 / 4, abs=1e-4)


def test_the_expected_information_stands_in_for_the_hessian(monkeypatch):
    monkeypatch.setattr(_covariance, "_inverse", lambda *_: None)
    with pytest.warns(cs.ValidityWarning, match="come from its expected curvature"):
        found = impacts(*build([9, 2], sr=[signal_sample([3, 1]), sample("bkg", [2, 4])]))
    s, b = np.array([3, 1]), np.array([2, 4])
    assert found.poi_error == pytest.approx(np.sum(s**2 / (found.poi_hat * s + b)) ** -0.5)


def test_one_sided_impacts_are_marked():
    both_up, up_only = histosys("both", [50, 53], [50, 53]), histosys("up", [50, 53], [50, 50])
    background = sample("bkg", [50, 50], both_up, up_only, normsys("flat", 1.1, 0.9))
    found = by_name(impacts(*build([52, 60], sr=[signal_sample([2, 10]), background])))
    assert {name for name, x in found.items() if x.one_sided} == {"both", "up"}
    assert found["both"].prefit_up == pytest.approx(found["both"].prefit_down, abs=1e-5)
    assert found["up"].prefit_down == pytest.approx(0, abs=1e-3)


def two_minima():
    """Either side of `x` can fit the control region's excess."""
    control = [sample("bkg", [100], histosys("x", [125], [122]))]
    signal = [signal_sample([10]), sample("bkg", [50], histosys("x", [56], [44]))]
    return build([130, 60], cr=control, sr=signal)


def test_a_second_minimum_is_marked_and_the_lowest_is_used():
    data, pdf = two_minima()
    with pytest.warns(cs.ValidityWarning, match="second minimum along 'x'"):
        result = impacts(data, pdf)
    fits = [
        minuit(data, pdf, start=[x if name == "x" else 1 for name in pdf.config.par_names])
        for x in (1, -1)
    ]
    assert 0 < fits[1].fval - fits[0].fval < 4
    assert result.poi_hat == pytest.approx(fits[0].values["mu"], abs=1e-3)
    assert result.parameters[0].second_minimum
    assert result.warning_codes == ("impacts_second_minimum",)
    assert "second minimum" in str(result).splitlines()[3]


def two_basins():
    """With `y` held down, either side of `x` can fit the control region's excess."""
    control = [sample("bkg", [400], histosys("x", [430], [450]), normsys("y", 1.2, 0.8))]
    signal = [signal_sample([10]), sample("bkg", [50], histosys("x", [56], [44]))]
    return build([398, 60], cr=control, sr=signal)


@pytest.mark.filterwarnings("ignore:The likelihood has a second minimum")
def test_a_refit_takes_the_lowest_minimum():
    data, pdf = two_basins()
    result = impacts(data, pdf)
    y, names = by_name(result)["y"], pdf.config.par_names
    starts = [[x if name == "x" else 1 for name in names] for x in (1.5, -1.5)]
    fits = [minuit(data, pdf, {"y": y.value - 1}, start) for start in starts]
    assert abs(fits[0].values["mu"] - fits[1].values["mu"]) > 1
    lowest = min(fits, key=lambda fit: fit.fval)
    assert y.prefit_down == pytest.approx(lowest.values["mu"] - result.poi_hat, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The likelihood has a second minimum")
def test_a_missed_free_minimum_is_found_by_the_refits(monkeypatch):
    data, pdf = two_minima()
    right, precise_fit = impacts(data, pdf), poi_shifts.precise_fit

    def wrong_at_first(model, y, poi, hints):
        if hints is not None:
            return precise_fit(model, y, poi, hints)
        start = np.where(model.interpolated, -1.0, 1.0)[:, None]
        return nearest_fits(model, y, start * np.nan, start), [()]

    monkeypatch.setattr(poi_shifts, "precise_fit", wrong_at_first)
    assert impacts(data, pdf).poi_hat == pytest.approx(right.poi_hat)


@pytest.mark.filterwarnings("ignore:The likelihood has a second minimum")
@pytest.mark.parametrize(("seed", "size"), [(1, 0.3), (2, 0.6)])
def test_batched_refits_find_the_minima_of_the_full_search(seed, size, monkeypatch):
    """With such large lopsided variations, some minima need several parameters to move at once."""
    rng = np.random.default_rng(seed)
    b = rng.uniform(10, 60, 3)
    sides = b * (1 + size * rng.uniform(-0.5, 1, (4, 2, 3)))
    shapes = [histosys(f"h{i}", *pair) for i, pair in enumerate(sides.tolist())]
    background = sample("bkg", b, *shapes, normsys("n", 1 + 2 * size, 1 + size / 2))
    counts = rng.poisson(1.15 * b + [1, 5, 15]).tolist()
    data, pdf = build(counts, sr=[signal_sample([1, 5, 15]), background])
    batched = impacts(data, pdf)
    for module in (poi_shifts, if_known):
        monkeypatch.setattr(module, "held_fits", thorough_fits)
    for name, x in by_name(impacts(data, pdf)).items():
        for key in (*SHIFTS, "z_if_known", "limit_if_known"):
            assert getattr(by_name(batched)[name], key) == pytest.approx(getattr(x, key), abs=1e-4)


@pytest.mark.parametrize("key", ["z", "limit"])
def test_a_loss_from_knowing_starts_all_again(key, monkeypatch):
    """The first fit with nothing known is made to look as if it had missed its minimum."""
    name, factor = {"z": ("_significances", 2.0), "limit": ("_limits", 0.5)}[key]
    right, solve, starts = impacts(*search()), getattr(if_known, name), []

    def too_good_at_first(model, y, held, start, thorough=False, **options):
        solved = solve(model, y, held, start, thorough=thorough, **options)
        if thorough:
            starts.append(start)
        return solved._replace(value=solved.value * (factor if thorough and not starts[1:] else 1))

    monkeypatch.setattr(batches, "_MOST_COLUMNS", 2)
    monkeypatch.setattr(if_known, name, too_good_at_first)
    assert getattr(impacts(*search()), key) == pytest.approx(getattr(right, key))
    assert [start.shape for start in starts] == [(6, 1)] * 2


def thorough_fits(model, y, held, start, thorough=None, spread=None):
    return held_fits(model, y, held, start, thorough=True)


def test_a_refit_that_fails_is_shown_as_failed():
    # One width down, the control region expects no events, whatever else is fitted.
    control = [sample("bkg", [2], histosys("=x<b>", [5], [-1]))]
    data, pdf = build([2, 9], cr=control, sr=[signal_sample([5]), *control])
    with pytest.warns(cs.ValidityWarning, match="A refit failed for '=x<b>'"):
        result = impacts(data, pdf)
    (x,) = result.parameters
    assert (x.prefit_down, x.failed) == (None, ("prefit_down",))
    assert x.prefit_up == pytest.approx(-3 / 5, abs=1e-4)
    assert str(result).splitlines()[3].split()[5] == "failed"
    row = next(csv.DictReader(io.StringIO(result.to_csv())))
    assert (row["name"], row["prefit_down"], row["failed"]) == ("'=x<b>", "", "prefit_down")
    assert "x<b>" not in result._repr_html_()


def test_a_failed_z_or_limit_is_shown_as_failed(monkeypatch):
    def failing(model, y, held, start, thorough, spread):
        fits = held_fits(model, y, held, start, thorough, spread)
        free = np.isnan(held[model.pars.names.index("jes")])
        return fits._replace(best=Minimum(*fits.best[:2], fits.best.converged & free))

    monkeypatch.setattr(if_known, "held_fits", failing)
    with pytest.warns(cs.ValidityWarning, match=r"failed for 'jes', '\(all\)'"):
        result = impacts(*search())
    jes = result.ranked("z").parameters[-1]
    assert (jes.name, jes.z_if_known, jes.limit_if_known) == ("jes", None, None)
    assert jes.failed == ("z_if_known", "limit_if_known")


def test_a_parameter_on_its_bound():
    """In an empty control region -2 ln L is 2 tau b k, which is 1 at k = 1 / (2 tau b)."""
    (k,) = impacts(*onoff(3, 2, 1, 5, 0)).parameters
    assert (k.value, k.error, k.at_bound) == (pytest.approx(0, abs=1e-8), pytest.approx(0.25), True)
    assert (k.postfit_up, k.postfit_down) == pytest.approx((-2 * 0.25 / 3, 0), abs=1e-6)


def test_a_poisson_constraint_that_is_wider_than_its_value():
    fakes = sample("fakes", [1], modifier("mc", "shapesys", [1.5]))
    (mc,) = impacts(*build([9], sr=[signal_sample([4]), sample("bkg", [3]), fakes])).parameters
    assert (mc.prefit_up, mc.prefit_down) == pytest.approx((-1.5 / 4, 1 / 4), abs=1e-5)
    assert mc.at_bound


def test_an_empty_signal_region():
    with pytest.warns(cs.ValidityWarning, match="as low as the model allows"):
        result = impacts(*onoff(3, 2, 1, 0, 2))
    assert (result.poi_hat, result.poi_error) == (pytest.approx(-2 / 3), None)
    assert result.parameters[0].error == pytest.approx(0.5**0.5, rel=1e-4)


def test_undetermined_parameters():
    both = modifier("k", "normfactor"), modifier("j", "normfactor")
    channels = {
        "cr": [sample("b", [8], *both)],
        "sr": [signal_sample([3]), sample("b", [2], *both)],
    }
    with pytest.warns(cs.ValidityWarning, match="do not determine"):
        result = impacts(*build([9, 5], **channels))
    assert [(x.error, x.postfit_up, x.failed) for x in result.parameters] == [(None, None, ())] * 2
    assert result.poi_error == pytest.approx(math.sqrt(5 + 9 / 16) / 3)
    with pytest.raises(cs.InputError, match="do not determine 'mu'"):
        impacts(*build([5], sr=[signal_sample([3]), sample("b", [2], both[0])]))


def test_the_rest_stands_without_a_median_z():
    background = sample("bkg", [0, 2], normsys("x", 1.1, 0.9))
    with pytest.warns(cs.ValidityWarning, match="no median Z.*no background"):
        result = impacts(*build([5, 3], sr=[signal_sample([3, 1]), background]))
    assert (result.z, result.parameters[0].z_if_known) == (None, None)
    assert result.parameters[0].prefit_up < 0 < result.limit
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_limit_that_exists_only_if_a_parameter_is_known():
    """The signal's efficiency is measured with one event, which allows 0 at 95% CL."""
    efficiency = modifier("eff", "normfactor")
    channels = {
        "cr": [sample("tag", [1], efficiency), sample("bkg", [5])],
        "sr": [signal_sample([5], efficiency), sample("bkg", [4])],
    }
    with pytest.warns(cs.ValidityWarning, match="no median limit.*absorb any signal"):
        result = impacts(*build([7, 9], **channels))
    assert result.limit == math.inf
    known = cs.median_upper_limit(4.0, method="asymptotic") / 5
    assert result.parameters[0].limit_if_known == pytest.approx(known)


def test_an_interfering_signal_has_its_limit_at_the_last_crossing():
    def strength(mu):
        return mu**2 - 2 * mu

    signal = sample("signal", [30], modifier("mu", "custom"))
    data, pdf = build([130], options=custom_modifier(strength), sr=[signal, sample("bkg", [100])])
    events = cs.median_upper_limit(100.0, method="asymptotic")
    assert impacts(data, pdf).limit == pytest.approx(1 + math.sqrt(1 + events / 30), rel=1e-5)


def test_groups():
    data, pdf = search()
    groups = {"all": "*", "mc": "mc", "one": "mc[1]", "two": ("m?[0]", "jes")}
    result = impacts(data, pdf, groups=groups)
    found = {group.name: group for group in result.groups}
    assert found["mc"].parameters == ("mc[0]", "mc[1]", "mc[2]")
    assert sorted(found["two"].parameters) == ["jes", "mc[0]"]
    assert found["one"].z_if_known == pytest.approx(by_name(result)["mc[1]"].z_if_known)
    assert found["all"].limit_if_known == pytest.approx(result.limit_if_all_known)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"groups": {"jets": "JES"}}, "'JES' of the group 'jets' matches no.*nearest is 'jes'"),
        ({"groups": {"jets": ["jes", "jer*"]}}, r"'jer\*' of the group"),
        ({"groups": {"signal": "mu"}}, "only what is fixed or the POI"),
        ({"groups": ["jes"]}, "groups must map names to patterns"),
        ({"groups": {"jets": []}}, "a group needs"),
        ({"groups": {"jets": 3}}, "a group needs"),
        ({"cl": 95}, "cl must lie between 0 and 1"),
        ({"level": 0}, "level must lie between 0 and 1"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(cs.InputError, match=cause):
        impacts(*search(), **arguments)


def test_rankings():
    result = impacts(*small_model("mixed_modifiers"))
    sizes = [max(abs(x.postfit_up), abs(x.postfit_down)) for x in result.parameters]
    assert sizes == sorted(sizes, reverse=True)
    z = sorted((x.z_if_known for x in result.parameters), reverse=True)
    assert [x.z_if_known for x in result.ranked("z", 2).parameters] == z[:2]
    limits = [x.limit_if_known for x in result.ranked("limit").parameters]
    assert limits == sorted(limits)
    with pytest.raises(cs.InputError, match="by must be one of"):
        result.ranked("size")
    with pytest.raises(cs.InputError, match="top must be a whole number"):
        result.ranked(top=0)


def test_a_long_table_says_what_it_leaves_out():
    result = impacts(*random_model(2))
    assert "These are 20 of 26 parameters" in str(result)
    assert len(result.to_dict()["parameters"]) == 26
    assert "These are" not in str(result.ranked(top=30))


def test_an_executor_changes_nothing(monkeypatch):
    monkeypatch.setattr(batches, "_MOST_COLUMNS", 4)
    data, pdf = search()
    before = copy.deepcopy((data, pdf.config.suggested_init(), pdf.config.suggested_fixed()))
    with ThreadPoolExecutor(2) as executor:
        assert impacts(data, pdf, executor=executor) == impacts(data, pdf)
    assert (data, pdf.config.suggested_init(), pdf.config.suggested_fixed()) == before


def test_a_level_that_contradicts_cl_is_refused():
    path = str(ROOT / "workspaces" / "search.json")
    pdf = cs.read_workspace(path).model()
    with pytest.raises(cs.InputError, match="level or cl, not both"):
        impacts(None, pdf, level=0.05, cl=0.9)
    refused = CliRunner().invoke(main, ["impacts", path, "--level", "0.05", "--cl", "0.9"])
    assert refused.exit_code == 2
    assert "level or cl, not both" in refused.stderr

    result = impacts(None, pdf, cl=0.9)
    assert result == impacts(None, pdf, level=0.1)
    alone = CliRunner().invoke(main, ["impacts", path, "--cl", "0.9", "--json"])
    assert json.loads(alone.stdout)["limit"] == pytest.approx(result.limit)
