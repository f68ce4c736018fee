"""Each directive against Combine's formula for it, written out here."""

import re

import numpy as np
import pyhf
import pytest
from cards import COUNTING, SHAPES, point, rates, read, setting, write_histograms
from scipy import optimize, stats

import countsig_hep as cs
from countsig_hep.io import dialect_of

SIG, TTBAR, WJETS = np.array([[1.0, 2, 4], [16, 8, 4], [6, 4, 2]])
JES_UP, JES_DOWN = np.array([[15, 8, 5], [17.5, 7, 3.5]])
NOMINAL = SIG + TTBAR + WJETS


def log_likelihood_ratio(workspace, first, second):
    model = workspace.model()
    data = workspace.data(model)
    return model.logpdf(point(model, first), data)[0] - model.logpdf(point(model, second), data)[0]


@pytest.mark.parametrize(
    ("lines", "values", "expected"),
    [
        ("", {"r": 2}, [14, 28]),
        ("x lnN 1.1 - 0.5 0 1", {"x": 2}, [3 * 1.21 + 6 + 0.5, 28]),
        ("x lnN 1.1 - - - -\nx lnN 1.2 - - 1.5 -", {"x": 1}, [3 * 1.32 + 8, 38]),
        ("7 lnN - - - 1.5 -", {"theta7": 1}, [11, 38]),
        ("x shape? - 1 - 1.5 -", {"x": 1}, [11, 38]),
        ("x lnU - 2 - 2 -", {"x": 1.5}, [14, 38]),
        ("x unif -1 3 - 0.5 - 0.5 -", {}, [14, 38]),
        ("x trG 0.5 -0.25 - - -", {"x": 0.4}, [3.6 + 5.4 + 2, 28]),
        ("x rateParam * tt* 2", {}, [17, 48]),
        ("x rateParam a ttbar 2 [0, 5]\nx rateParam b wjets 2 [0,5]", {"x": 3}, [23, 44]),
        ("x rateParam b ttbar 9\nx param 2 0.5", {"x": -1}, [11, 38]),
        ("x rateParam b ttbar 2\ny extArg 3\nz rateParam a wjets (@1*@0) x,y", {}, [21, 48]),
        ("x flatParam\ny param 0 1\nz extArg 2\ng group = x y\ng group += z", {}, [11, 28]),
    ],
)
def test_exact_counting_lines(tmp_path, lines, values, expected):
    workspace, codes = read(tmp_path, COUNTING + lines)
    assert codes == ()
    assert rates(workspace, **values) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("x lnN 1.1 - - - -", {"bounds": [[-7, 7]]}),
        ("x lnU - 0.5 - 0.5 -", {"bounds": [[0.5, 2]], "inits": [1]}),
        ("x lnU - 0.9/1.5 - - -", {"bounds": [[0.9, 1.5]], "inits": [1]}),
        ("x unif -1 3 - 0.5 - - -", {"bounds": [[0.5, 2.5]], "inits": [1.5]}),
        ("x trG 0.5 -0.25 - - -", {"bounds": [[-2, 4]]}),
        ("x rateParam b ttbar 9 [0,10]\nx param 2 0.5 [1,5]", {"bounds": [[-2, 6]]}),
        ("x lnN 1.1 - - - -\nnuisance edit freeze x.*", {"bounds": [[-7, 7]], "fixed": True}),
        (
            "x extArg 2 [const]\ny rateParam a wjets @0 x",
            {"bounds": [[0, 4]], "inits": [2], "fixed": True},
        ),
    ],
)
def test_ranges(tmp_path, lines, expected):
    assert setting(read(tmp_path, COUNTING + lines)[0], "x") == {"name": "x", **expected}


@pytest.mark.parametrize(
    "lines", ["x extArg 2 [const]\ny rateParam a wjets @0 x", "x rateParam a wjets 2 [2,2]"]
)
def test_pyhf_fits_a_card_with_a_constant(tmp_path, lines):
    workspace, _ = read(tmp_path, f"{COUNTING}{lines}\nz lnN 1.1 - - - -")
    model = workspace.model()
    fitted = pyhf.infer.mle.fit(workspace.data(model), model)
    assert fitted == pytest.approx(point(model, {"r": (12 - 6 - 4) / 3}), abs=5e-3)


def test_pyhf_fits_unbounded_rate_params_far_from_their_start(tmp_path):
    text = COUNTING.replace("12 30", "400 1008") + "x rateParam * ttbar 1"
    workspace, _ = read(tmp_path, text)
    model = workspace.model()
    fitted = pyhf.infer.mle.fit(workspace.data(model), model)
    assert fitted == pytest.approx([(400 - 302) / 3, 50], rel=1e-3)


def test_an_unbounded_rate_param_may_be_negative(tmp_path):
    workspace, _ = read(tmp_path, COUNTING.replace("12 30", "12 16") + "x rateParam * wjets 1")
    model = workspace.model()
    assert pyhf.infer.mle.fit(workspace.data(model), model) == pytest.approx([7 / 3, -0.5], 1e-2)


@pytest.mark.parametrize(
    ("line", "count", "alphas"),
    [
        ("x gmN 4 - - 0.5 - -", 4, (0.5, None)),
        ("x gmN 4 - - 0.5 - 2", 4, (0.5, 2)),
        ("x gmN 0 - - 2.5 - -", 0, (2.5, None)),
        ("x gmN 0 - - 2.5 - 9", 0, (2.5, 9)),
    ],
)
def test_sidebands(tmp_path, line, count, alphas):
    def combine(n):
        means = [9 + alphas[0] * n, 20 + (alphas[1] * n if alphas[1] else 8), n]
        return stats.poisson.logpmf([12, 30, count], means).sum()

    workspace, codes = read(tmp_path, COUNTING + line)
    assert codes == ()
    found = log_likelihood_ratio(workspace, {"x": 2.7 / max(count, 1)}, {})
    assert found == pytest.approx(combine(2.7) - combine(count + 1))


@pytest.mark.parametrize("line", ["x gmN 4 - - 0.5 - -", "x gmN 4 - - 0.5 - 2"])
def test_a_frozen_sideband_is_a_known_background(tmp_path, line):
    workspace, _ = read(tmp_path, f"{COUNTING}{line}\nnuisance edit freeze x")
    model = workspace.model()
    result = cs.infer.discovery(workspace.data(model), model, method="q0")
    assert result.z == pytest.approx(np.sqrt(2 * (12 * np.log(12 / 8.5) - 3.5)), abs=1e-5)


def test_an_empty_sideband_keeps_a_column_without_a_rate(tmp_path):
    workspace, _ = read(tmp_path, COUNTING.replace("6 2 20", "6 0 20") + "x gmN 0 - - 2.5 - -")
    model = workspace.model()

    def profile(signal):
        n = np.linspace(1e-9, 5, 50_001)
        return np.max(stats.poisson.logpmf(12, signal + 6 + 2.5 * n) - n)

    best = stats.poisson.logpmf(12, 12)
    result = cs.infer.discovery(workspace.data(model), model, method="q0")
    assert result.z == pytest.approx(np.sqrt(2 * (best - profile(0))), abs=1e-4)


@pytest.mark.parametrize(("line", "shared"), [("- 0.3 - - -", False), ("- 0.3 - 0.3 -", True)])
def test_gamma_factors(tmp_path, line, shared):
    def combine(x):
        counts = stats.poisson.logpmf([12, 30], [5 + 6 * x, 8 + 20 * (x if shared else 1)])
        return counts.sum() + stats.gamma.logpdf(x, 1 / 0.09, scale=0.09)

    workspace, _ = read(tmp_path, f"{COUNTING}x gmM {line}")
    assert log_likelihood_ratio(workspace, {"x": 1.4}, {}) == pytest.approx(
        combine(1.4) - combine(1)
    )
    assert setting(workspace, "x")["bounds"] == [[0.01, 2.5]]


def test_a_param_multiplies_a_shape(tmp_path):
    lines = "jes shape - 1 -\nx rateParam a ttbar 1\nx param 2 0.5\n"
    workspace, codes = read(tmp_path, SHAPES + lines, {})
    assert codes == ()
    assert rates(workspace, jes=1, lumi=3) == pytest.approx(SIG + 3 * JES_UP + WJETS)
    assert setting(workspace, "lumi")["sigmas"] == [0.5]
    workspace, codes = read(tmp_path, SHAPES + lines + "lumi lnN 1.1 - -")
    assert codes == ("datacard_cross_term",)
    assert rates(workspace, jes=1, x=2) == pytest.approx(SIG + 3 * JES_UP + WJETS)
    renamed = workspace.rename(modifiers={"x": "y"})
    assert rates(renamed, jes=1, y=-6) == pytest.approx(SIG - JES_UP + WJETS)


@pytest.mark.parametrize(
    ("edit", "result"),
    [
        ("add w.* * z lnN 1.3", "x lnN 1.1 1.2 - 0.8 -\ny lnN - 1.5 - - 2\nz lnN - - 1.3 - 1.3"),
        ("add sig a x lnN 1.4 overwrite", "x lnN 1.4 1.2 - 0.8 -\ny lnN - 1.5 - - 2"),
        ("add ttbar b x lnN 0.8 addq", f"x lnN 1.1 1.2 - {0.8**2**0.5} -\ny lnN - 1.5 - - 2"),
        ("drop tt.*|sig a [xy]", "x lnN - - - 0.8 -\ny lnN - - - - 2"),
        ("drop tt * x ifexists", "x lnN 1.1 1.2 - 0.8 -\ny lnN - 1.5 - - 2"),
        ("rename x z", "z lnN 1.1 1.2 - 0.8 -\ny lnN - 1.5 - - 2"),
        ("rename x y", "y lnN 1.1 1.8 - 0.8 2"),
        ("rename * b x y", "x lnN 1.1 1.2 - - -\ny lnN - 1.5 - 0.8 -"),
        ("changepdf y trG", f"x lnN 1.1 1.2 - 0.8 -\ny trG - {np.log(1.5)} - - {np.log(2)}"),
        ("merge * * x y", f"x lnN 1.1 {np.exp(np.hypot(np.log(1.2), np.log(1.5)))} - 0.8 2"),
        (
            "split * a y u v 1.3 1.4",
            "x lnN 1.1 1.2 - 0.8 -\ny lnN - - - - 2\nu lnN - 1.3 - - -\nv lnN - 1.4 - - -",
        ),
        ("flip * * x n2p", "x lnN 1.1 1.2 - 1.25 -\ny lnN - 1.5 - - 2"),
        ("flip * * y p2n", f"x lnN 1.1 1.2 - 0.8 -\ny lnN - {1 / 1.5} - - 0.5"),
    ],
)
def test_edits_equal_the_card_written_out(tmp_path, edit, result):
    before = "x lnN 1.1 1.2 - 0.8 -\ny lnN - 1.5 - - 2\n"
    edited, _ = read(tmp_path, f"kmax 99\n{COUNTING}{before}nuisance edit {edit}")
    written, _ = read(tmp_path, COUNTING + result)
    names = written.model().config.par_order
    assert edited.model().config.par_order == names
    values = dict(zip(names, (1.3, -0.4, 2.1, 0.7, -1.6), strict=False))
    assert rates(edited, **values) == pytest.approx(rates(written, **values))


def test_a_renamed_shape_keeps_its_histograms(tmp_path):
    workspace, _ = read(tmp_path, SHAPES + "jes shape - 1 -\nnuisance edit rename jes scale", {})
    assert rates(workspace, scale=-1) == pytest.approx(SIG + JES_DOWN + WJETS)
    assert setting(workspace, "scale")["bounds"] == [[-4, 4]]


def test_a_shape_or_else_a_normalisation(tmp_path):
    workspace, _ = read(tmp_path, SHAPES + "jes shape? 1.5 1 -", {})
    assert rates(workspace, jes=1) == pytest.approx(1.5 * SIG + JES_UP + WJETS)


def test_the_most_specific_shapes_line_wins(tmp_path):
    lines = "shapes sig * none.root x\nshapes * a shapes.root $PROCESS\n"
    lines += "shapes wjets a shapes.root $CHANNEL/w$MASS\n"
    histograms = {"a/w125.5": [1, 1, 1], "a/w200": [2, 2, 2]}
    workspace, _ = read(tmp_path, lines + SHAPES, histograms, mass=125.5)
    assert rates(workspace) == pytest.approx(SIG + TTBAR + 1)
    assert rates(read(tmp_path, lines + SHAPES, mass=200.0)[0]) == pytest.approx(SIG + TTBAR + 2)


def test_a_template_is_scaled_to_its_rate_unless_it_has_mc_stats(tmp_path):
    text = SHAPES.replace("-1 -1 -1", "-1 28.14 0")
    assert rates(read(tmp_path, text, {})[0]) == pytest.approx(SIG + 1.005 * TTBAR)
    assert rates(read(tmp_path, text + "a autoMCStats -1")[0]) == pytest.approx(SIG + TTBAR)


def test_negative_bins_are_floored(tmp_path):
    workspace, codes = read(tmp_path, SHAPES, {"wjets": [6, 4, -2]})
    assert codes == ("datacard_negative_bins",)
    assert rates(workspace) == pytest.approx(SIG + TTBAR + [4.8, 3.2, 0])
    workspace, _ = read(tmp_path, SHAPES + "* autoMCStats 0")
    assert rates(workspace) == pytest.approx(SIG + TTBAR + [6, 4, 0])


def test_a_sideband_on_a_template(tmp_path):
    workspace, _ = read(tmp_path, SHAPES + "x gmN 6 - - 2.05", {})
    assert workspace.observations["x_sideband"] == [6]
    assert rates(workspace) == pytest.approx([*(SIG + TTBAR + WJETS / 12 * 2.05 * 7), 7])


def test_masks(tmp_path):
    workspace, _ = read(tmp_path, COUNTING + "x lnN - - - 1.5 -", mask="b")
    assert (workspace.observations, workspace.modifiers) == ({"a": [12]}, [("r", "normfactor")])
    for mask, cause in (("a", "no signal"), ("*", "every channel"), ("c", "no channel 'c'")):
        with pytest.raises(cs.InputError, match=cause):
            read(tmp_path, COUNTING, mask=[mask])


MC_ERRORS = {"sig": [0.3, 0.4, 0.5], "ttbar": [2.0, 1.0, 2.3], "wjets": [1.0, 1.5, 3.0]}
MC_HISTOGRAMS = {"sig": (SIG, MC_ERRORS["sig"]), "ttbar": (TTBAR, MC_ERRORS["ttbar"])} | {
    "wjets": (WJETS, MC_ERRORS["wjets"])
}


def combine_profile(r, x):
    """-ln L of MC_HISTOGRAMS with the threshold 12, profiled as Combine's model has it.

    The first two bins have 97 and 44 effective events, so one Gaussian term each. In the last, sig
    has 64 and wjets less than one, so each a Gaussian; ttbar has 3, so a Poisson term.
    """
    weights = np.array([r, x, 1.0])
    errors = weights[:, None] * np.array(list(MC_ERRORS.values()))

    def nll(nu):
        means = weights @ [SIG, TTBAR, WJETS]
        means[:2] += nu[:2] * np.linalg.norm(errors[:, :2], axis=0)
        means[2] += nu[2] * errors[0, 2] + nu[3] * errors[2, 2] + x * 4 * (nu[4] / 3 - 1)
        counts = stats.poisson.logpmf([24, 15, 9, 3], [*means, nu[4]])
        return nu[:4] @ nu[:4] / 2 - counts.sum()

    return optimize.minimize(nll, [0, 0, 0, 0, 3], method="SLSQP", tol=1e-10).fun


def our_profile(workspace, r, x):
    model = workspace.model()
    fixed = np.array(model.config.suggested_fixed())
    fixed[[model.config.par_slice(name).start for name in "rx"]] = True
    start = point(model, {"r": r, "x": x}).tolist()
    data = workspace.data(model)
    return pyhf.infer.mle.fit(data, model, start, None, [*fixed], return_fitted_val=True)[1] / 2


def test_mc_stats_have_combines_profile(tmp_path):
    workspace, codes = read(
        tmp_path, SHAPES + "x rateParam a ttbar 1\na autoMCStats 12", MC_HISTOGRAMS
    )
    assert codes == ()
    ours = our_profile(workspace, 4, 1.7) - our_profile(workspace, 0, 1)
    assert ours == pytest.approx(combine_profile(4, 1.7) - combine_profile(0, 1), abs=1e-4)


def test_each_of_many_mc_terms_follows_its_own_process(tmp_path):
    flat = np.ones(400)
    histograms = {"data_obs": 30 * flat, "sig": (flat, 0.1 * flat)}
    histograms |= {"ttbar": (20 * flat, 2 * flat), "wjets": (10 * flat, flat)}
    (tmp_path / "card.txt").write_text(SHAPES + "x rateParam a ttbar 1\na autoMCStats 0")
    write_histograms(tmp_path / "shapes.root", histograms)
    model = cs.read_datacard(tmp_path / "card.txt").model()
    assert model.config.npars == 2 + 3 * 400
    for sample in model.spec["channels"][0]["samples"]:
        name = f"prop_bina_bin7_{sample['name']}"
        (term,) = [each["data"] for each in sample["modifiers"] if each["name"] == name]
        shift = np.subtract(term["hi_data"], sample["data"])
        assert shift == pytest.approx(histograms[sample["name"]][1] * (np.arange(400) == 7))


def test_mc_stats_count_the_signal_only_if_asked(tmp_path):
    histograms = {"sig": (SIG, [0.5, 0, 0])}
    assert len(read(tmp_path, SHAPES + "a autoMCStats 0", histograms)[0].modifiers) == 1
    workspace, _ = read(tmp_path, SHAPES + "a autoMCStats 0 1")
    assert rates(workspace, r=2, prop_bina_bin0_sig=1) == pytest.approx(NOMINAL + SIG + [1, 0, 0])


def test_hist_mode_2_morphs_the_raw_templates(tmp_path):
    histograms = {"ttbar_jesUp": 1.2 * TTBAR, "ttbar_jesDown": 0.8 * TTBAR}
    workspace, codes = read(tmp_path, SHAPES + "jes shape - 1 -\na autoMCStats 0 0 2", histograms)
    assert codes == ()
    assert rates(workspace, jes=3) == pytest.approx(NOMINAL + 0.6 * TTBAR)


@pytest.mark.parametrize(
    ("text", "histograms", "code"),
    [
        (COUNTING + "x lnN 0.9/1.4 - - - -", None, "interpolation"),
        (COUNTING + "x lnN 20 - - - -", None, "interpolation"),
        (COUNTING + "x trG 0.1 - - - -\ny trG 0.1 - - - -", None, "cross_term"),
        (COUNTING + "x[nofloat] lnN 1.1 - - - -", None, "nofloat"),
        (COUNTING + "x shape 1 - - - -", None, "no_histograms"),
        (COUNTING + "* autoMCStats 0", None, "no_histograms"),
        (COUNTING + "x lnN - - - - 1.1 1.2", None, "surplus_entries"),
        (COUNTING + "x rateParam a ttbar 1\nx rateParam b ttbar 2", None, "redefined"),
        ("x lnN 1.1 - - - -\n" + COUNTING, None, "line_above_rates"),
        (SHAPES + "jes shapeN - 1 -", {}, "log_morph"),
        (SHAPES + "jes shape - 1.5 -", {}, "shape_scale"),
        (SHAPES + "jes shape - 1 -", {"ttbar_jesUp": [19, 8, 1]}, "floor"),
        (SHAPES + "a autoMCStats 0", {"data_obs": [9, 9, 0], "wjets": (WJETS, [0, 0, 4])}, "floor"),
        (SHAPES, {"ttbar": [16, 8, 0], "wjets": [6, 4, 0]}, "no_background"),
    ],
)
def test_what_is_not_exact_warns(tmp_path, text, histograms, code):
    assert read(tmp_path, text, histograms)[1] == (f"datacard_{code}",)


def test_the_warning_gives_the_gap_of_the_interpolation(tmp_path):
    workspace, _ = read(tmp_path, COUNTING + "x lnN - - - 0.9/1.4 -")
    theta = np.linspace(-1, 1, 21)
    step = np.polyval([3 / 8, 0, -10 / 8, 0, 15 / 8, 0], np.clip(2 * theta, -1, 1))
    combine = np.exp(theta / 2 * (np.log(1.4 / 0.9) + step * np.log(1.4 * 0.9)))
    plain = pyhf.Workspace(dict(workspace))
    in_json = np.array([(rates(plain, x=t)[1] - 8) / 20 for t in theta])
    (note,) = dialect_of(workspace.model()).loss_notes()
    assert re.search(f"'x' .* {100 * max(abs(in_json / combine - 1)):.2g}%", note)
