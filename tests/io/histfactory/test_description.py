"""A described model has ROOT's likelihood: as a model, and but for the floor as plain JSON."""

import json

import numpy as np
import pyhf
import pytest
from scipy import special

import countsig_hep as cs
from countsig_hep.io import ModelChoice, build_model, sources
from countsig_hep.io.histfactory._workspace import workspace_spec
from countsig_hep.io.histfactory.description import (
    GaussianTerm,
    HistoSys,
    OverallSys,
    PoissonTerm,
    RootChannel,
    RootModel,
    RootParameter,
    RootSample,
)
from countsig_hep.likelihood import Likelihood, TabledRates

BINS = 4


def described(seed, swing=0.2):
    """Every kind of factor for each bin, with some bins constant, shared or not."""
    rng = np.random.default_rng(seed)
    parameters = {
        "mu": RootParameter(1.0, 0.0, np.inf),
        "Lumi": RootParameter(1.2, 0.0, 12.0),
        "alpha_jes": RootParameter(0.0, -5.0, 5.0),
        "alpha_held": RootParameter(0.5, -5.0, 5.0, constant=True),
    }
    constraints = {"Lumi": GaussianTerm(1.2, 0.04), "alpha_jes": GaussianTerm(0.3, 1.0)}

    def gammas(prefix, kind):
        names = [f"{prefix}_bin_{i}" for i in range(BINS)]
        for name in names:
            constant = bool(rng.random() < 0.4)
            parameters[name] = RootParameter(rng.choice([1.0, 1.1]), 0.0, 3.0, constant)
            tau = rng.uniform(5, 50)
            if kind:
                constraints[name] = (
                    kind(tau + 1, tau) if kind is PoissonTerm else kind(1, tau**-0.5)
                )
        return names

    everywhere = gammas("gamma_shared", PoissonTerm)
    channels = []
    for name in ("SR", "CR"):
        samples = [RootSample("sig", rng.uniform(1, 5, BINS), factors=["mu", "Lumi"])]
        stat = gammas(f"gamma_stat_{name}", rng.choice([PoissonTerm, GaussianTerm]))
        for process in ("top", "fake"):
            nominal = rng.uniform(5, 20, BINS)
            sides = nominal * (1 + swing * rng.uniform(-1, 1, (2, BINS)))
            own = gammas(f"gamma_{process}_{name}", rng.choice([PoissonTerm, GaussianTerm, None]))
            sample = RootSample(process, nominal, [HistoSys("alpha_jes", *sides)], factors=["Lumi"])
            sample.norms = [OverallSys("alpha_held", 1 / 1.1, 1.1)]
            sample.bin_factors = [stat, own] + [everywhere] * (seed % 3 == 0 and process == "top")
            samples.append(sample)
        channels.append(RootChannel(name, samples, rng.poisson(30, BINS) * 1.0))
    return RootModel("measurement", channels, parameters, constraints, ["mu"])


def roots_nll(model, at):
    """For |alpha_jes| > 1, where the morph is linear."""
    total = 0.0
    used = {"Lumi", "alpha_jes"}
    for channel in model.channels:
        rates = 0.0
        for sample in channel.samples:
            content = sample.nominal * 1.0
            for name, low, high in sample.shapes:
                content += abs(at[name]) * ((high if at[name] > 0 else low) - sample.nominal)
            content = np.maximum(content, 0) * np.prod([at[name] for name in sample.factors])
            content *= np.prod([high ** at[name] for name, _, high in sample.norms])
            for names in sample.bin_factors:
                content *= [at[name] for name in names]
                used.update(names)
            rates += content
        total += (rates - special.xlogy(channel.counts, rates)).sum()
    for name in used & model.constraints.keys():
        term = model.constraints[name]
        if isinstance(term, GaussianTerm):
            total += (at[name] - term.observed) ** 2 / (2 * term.sigma**2)
        else:
            total += term.tau * at[name] - term.observed * np.log(at[name])
    return total


def our_nll(workspace, model, at):
    pdf = workspace.model()
    theta = np.array(pdf.config.suggested_init())
    for i, name in enumerate(pdf.config.par_names):
        name = "Lumi" if name == "lumi" else name.replace("[", "_bin_").rstrip("]")
        if not model.parameters[name].constant:
            theta[i] = at[name]
    return -pdf.logpdf(theta, workspace.data(pdf))[0]


def two_points(model, seed):
    rng = np.random.default_rng(seed)
    for alpha in (1.3, -1.6):
        at = {
            name: each.value * (1.0 if each.constant else rng.uniform(0.9, 1.1))
            for name, each in model.parameters.items()
        }
        yield at | {"alpha_jes": alpha}


@pytest.mark.parametrize("seed", range(9))
def test_the_model_and_its_json_have_roots_likelihood(seed):
    model = described(seed)
    workspace = sources.as_workspace(workspace_spec(model)[0])
    plain = pyhf.Workspace(json.loads(json.dumps(workspace)))
    first, second = two_points(model, seed)
    expected = roots_nll(model, first) - roots_nll(model, second)
    for each in (workspace, plain):
        found = our_nll(each, model, first) - our_nll(each, model, second)
        assert found == pytest.approx(expected, abs=1e-8)
    assert isinstance(Likelihood(workspace.model()).rates, TabledRates)
    if seed % 3:
        config = workspace.model().config
        assert (config.channels, config.samples) == (["CR", "SR"], ["fake", "sig", "top"])


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
@pytest.mark.parametrize("seed", range(4))
def test_folding_changes_no_result(seed):
    spec = workspace_spec(described(seed, swing=0.05))[0]
    workspace = sources.as_workspace(spec)
    plain = pyhf.Workspace(json.loads(json.dumps(workspace)))
    pairs = [(each.data(pdf), pdf) for each in (workspace, plain) for pdf in [each.model()]]
    pairs.append(build_model(spec, [], ModelChoice()))
    found = [cs.infer.upper_limit(*pair, method="asymptotic") for pair in pairs]
    for other in found[1:]:
        assert other.observed == pytest.approx(found[0].observed, rel=1e-4)
        assert other.expected == pytest.approx(found[0].expected, rel=1e-4)


def test_the_floor_is_the_models_and_a_loss_of_the_json():
    model = described(1, swing=0.95)
    spec = workspace_spec(model)[0]
    workspace = sources.as_workspace(spec)
    first, second = two_points(model, 1)
    found = our_nll(workspace, model, first) - our_nll(workspace, model, second)
    assert found == pytest.approx(roots_nll(model, first) - roots_nll(model, second), abs=1e-8)
    assert [code for code, _ in spec["dialect"]["losses"]] == ["root_floor"]


@pytest.mark.parametrize("term", [GaussianTerm(0.0, 100.0), None])
def test_a_variation_keeps_a_wide_constraint_or_none(term):
    model = described(1)
    model.constraints["alpha_jes"] = term
    model.constraints = {name: each for name, each in model.constraints.items() if each}
    workspace = sources.as_workspace(workspace_spec(model)[0])
    first, second = two_points(model, 1)
    found = our_nll(workspace, model, first) - our_nll(workspace, model, second)
    assert found == pytest.approx(roots_nll(model, first) - roots_nll(model, second), abs=1e-8)
    likelihood = Likelihood(workspace.model())
    assert likelihood.width[likelihood.pars.names.index("alpha_jes")] == (100 if term else 0)


@pytest.mark.parametrize("seed", range(4))
def test_a_pruned_sample_goes_with_all_its_pieces(seed):
    model = described(seed)
    pruned = sources.as_workspace(workspace_spec(model)[0]).prune(samples=["top"]).model()
    for channel in model.channels:
        del channel.samples[1]
    without = sources.as_workspace(workspace_spec(model)[0]).model()
    for name in ("SR", "CR"):
        found, expected = (
            pdf.expected_actualdata(pdf.config.suggested_init())[pdf.config.channel_slices[name]]
            for pdf in (pruned, without)
        )
        assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    "step",
    [
        {"op": "replace", "path": "/channels/0/samples/0/data", "value": [8.0, 6.0]},
        {"op": "remove", "path": "/channels/0/samples/0"},
    ],
)
def test_a_patch_cannot_take_a_piece_for_its_sample(step):
    stat = ["gamma_stat_SR_bin_0", "gamma_stat_SR_bin_1"]
    samples = [
        RootSample("sig", np.array([4.0, 3.0]), factors=["mu"], bin_factors=[stat]),
        RootSample("top", np.array([40.0, 5.0]), bin_factors=[stat]),
    ]
    parameters = {name: RootParameter(1.0, 0.0, 3.0, name == stat[0]) for name in ["mu", *stat]}
    constraints = {stat[1]: PoissonTerm(20.0, 20.0)}
    model = RootModel("m", [RootChannel("SR", samples)], parameters, constraints, ["mu"])
    with pytest.raises(cs.InputError, match=r"'sig' in 'SR'.*'sig \(2\)'"):
        build_model(workspace_spec(model)[0], [("the patch", [step])], ModelChoice())


def test_an_overall_variation_may_remove_its_sample():
    model = described(1)
    model.parameters["alpha_held"] = RootParameter(-1.0, -5.0, 5.0, constant=True)
    signal = model.channels[0].samples[0]
    rates = []
    for low in (1.0, 0.0):
        signal.norms = [OverallSys("alpha_held", low, 2.0)]
        pdf = build_model(workspace_spec(model)[0], [], ModelChoice())[1]
        assert isinstance(Likelihood(pdf).rates, TabledRates)
        expected = pdf.expected_actualdata(pdf.config.suggested_init())
        rates.append(expected[pdf.config.channel_slices["SR"]])
    assert rates[0] - rates[1] == pytest.approx(1.2 * signal.nominal)


@pytest.mark.parametrize(
    ("term", "centre"), [(GaussianTerm(1.2, 0.1), 1.2), (PoissonTerm(30, 25), 1.2)]
)
def test_values_stored_after_a_fit_are_pointed_out(term, centre):
    sample = RootSample("sig", np.array([5.0]), factors=["mu"], bin_factors=[["gamma_a_bin_0"]])

    def codes(value, constant=False):
        parameters = {
            "mu": RootParameter(0.7, 0.0, 5.0),
            "gamma_a_bin_0": RootParameter(value, 0.0, 2.0, constant),
        }
        channels = [RootChannel("SR", [sample])]
        model = RootModel("m", channels, parameters, {"gamma_a_bin_0": term}, ["mu"])
        return [note.code for note in workspace_spec(model)[1]]

    assert codes(centre + 0.01) == ["stored_fit"]
    assert codes(centre) == codes(centre + 0.01, constant=True) == []


def test_the_json_lacks_the_floor_of_a_one_sided_variation_of_an_empty_bin():
    model = described(1)
    top = model.channels[0].samples[1]
    top.nominal[0] = top.shapes[0].low[0] = 0
    assert "root_floor" in [code for code, _ in workspace_spec(model)[0]["dialect"]["losses"]]


def test_fix_takes_roots_names():
    spec = workspace_spec(described(1))[0]
    fix = (("Lumi", 1.1), ("gamma_stat_SR_bin_*", None))
    config = build_model(spec, [], ModelChoice(fix=fix))[1].config
    assert config.param_set("lumi").suggested_init == [1.1]
    assert all(config.param_set("gamma_stat_SR").suggested_fixed)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda m: m.constraints.update(mu=GaussianTerm(1, 1)), "only one such factor"),
        (lambda m: m.constraints.update(Lumi=PoissonTerm(1, 1)), "'Lumi' is not a Gaussian"),
        (
            lambda m: m.channels[0].samples[1].norms.append(OverallSys("mu", 1, 2)),
            "'mu' is a factor",
        ),
        (lambda m: m.channels[0].samples[0].bin_factors.append(["mu"] * BINS), "several bins"),
    ],
)
def test_what_pyhf_cannot_express_is_refused(change, cause):
    model = described(1)
    change(model)
    with pytest.raises(cs.InputError, match=cause):
        workspace_spec(model)


def test_an_empty_bin_of_a_morphed_sample_stays_on_the_fast_path():
    shape = HistoSys("alpha", np.array([8.0, 0.0]), np.array([13.0, 0.0]))
    samples = [
        RootSample("sig", np.array([3.0, 0.0]), factors=["mu"]),
        RootSample("top", np.array([10.0, 0.0]), [shape]),
    ]
    parameters = {"mu": RootParameter(1.0, 0.0, 10.0), "alpha": RootParameter(0.0, -5.0, 5.0)}
    channels = [RootChannel("SR", samples, np.array([14.0, 0.0]))]
    model = RootModel("m", channels, parameters, {"alpha": GaussianTerm(0.0, 1.0)}, ["mu"])
    pdf = sources.as_workspace(workspace_spec(model)[0]).model()
    assert isinstance(Likelihood(pdf).rates, TabledRates)


def test_a_constant_bin_of_a_factor_that_channels_share_takes_no_value():
    model = described(0)
    spec = workspace_spec(model)[0]
    constant = {name: each.constant for name, each in model.parameters.items() if "shared" in name}
    assert set(constant.values()) == {True, False}
    for name, is_constant in constant.items():
        build_model(spec, [], ModelChoice(fix=((name, None),)))
        choice = ModelChoice(fix=((name, 1.5),))
        if is_constant:
            with pytest.raises(cs.InputError, match="constant in the ROOT model"):
                build_model(spec, [], choice)
        else:
            assert 1.5 in build_model(spec, [], choice)[1].config.suggested_init()
