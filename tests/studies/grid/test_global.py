import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import DATA, bump_hunt, load, modifier, sample, signal_sample
from scipy import stats

import countsig_hep as cs
from countsig_hep.cli import main
from countsig_hep.methods.toys import _largest

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def workspace(counts, *samples):
    return {
        "version": "1.0.0",
        "channels": [{"name": "sr", "samples": list(samples)}],
        "observations": [{"name": "sr", "data": counts}],
        "measurements": [{"name": "m", "config": {"poi": "mu", "parameters": []}}],
    }


def overall(background, signals, **options):
    patches = {
        f"p{i}": [{"op": "add", "path": "/channels/0/samples/-", "value": signal}]
        for i, signal in enumerate(signals)
    }
    return cs.studies.grid(
        background, patches, global_significance=True, **options
    ).global_significance


FIVE = workspace(
    [130, 100, 95, 104, 99], sample("bkg", [100] * 5, modifier("mc", "staterror", [4] * 5))
)
ONE_EACH = [signal_sample(10 * row) for row in np.eye(5)]


@pytest.mark.parametrize("name", ["modest", "strong"])
def test_bump_hunts(name):
    wanted = json.loads((DATA / "bump_hunt" / name / "expected.json").read_text())
    found = cs.studies.grid(*bump_hunt(name), global_significance=True).global_significance
    assert (found.point, found.r) == (wanted["point"], pytest.approx(wanted["r"], abs=1e-3))
    assert abs(found.z - wanted["global_z"]) < 3 * np.hypot(found.z_error, wanted["global_z_error"])
    assert found.z_error <= 0.03
    assert found.trials_factor == pytest.approx(found.p / stats.norm.sf(found.z_local))


def test_one_point_gives_its_local_toys_and_a_repeat_changes_nothing():
    alone = overall(FIVE, ONE_EACH[:1])
    spec = workspace(FIVE["observations"][0]["data"], *FIVE["channels"][0]["samples"], ONE_EACH[0])
    assert alone.z == cs.infer.discovery(*load(spec), method="toys").z
    assert (alone.z, alone.trials_factor) == (alone.z_local, 1)
    assert overall(FIVE, ONE_EACH + ONE_EACH[:2]) == overall(FIVE, ONE_EACH)


def test_independent_channels():
    local = overall(FIVE, ONE_EACH[:1], target_error=0.005)
    found = overall(FIVE, ONE_EACH, target_error=0.01)
    assert found.z == pytest.approx(stats.norm.isf(1 - (1 - local.p) ** 5), abs=0.04)


def test_the_control_sample_makes_up_for_points_that_were_not_fitted(monkeypatch):
    """Each toy is then fitted at one point, by a prediction that knows nothing."""
    sound = overall(FIVE, ONE_EACH, target_error=0.01)
    monkeypatch.setattr(
        _largest._Linear, "__call__", lambda self, y: -np.arange(5.0)[:, None] + 0 * y[0]
    )
    blind = overall(FIVE, ONE_EACH, target_error=0.03)
    assert blind.z == pytest.approx(sound.z, abs=0.11)


def test_a_small_excess_among_many_points_takes_few_toys():
    """Its tail lies in the bulk, so most toys must come from the background alone."""
    counts = [108, *[100] * 19]
    signals = [signal_sample(10 * row) for row in np.eye(20)]
    background = workspace(counts, sample("bkg", [100] * 20))
    found = overall(background, signals)
    assert found.p == pytest.approx(1 - stats.poisson.cdf(107, 100) ** 20, abs=0.002)
    assert found.ntoys < 1800


def plain_toys(shared, size=40_000):
    """Two signals on known backgrounds; a signal's systematic moves it between its two bins."""
    rng, alphas = np.random.default_rng(0), np.linspace(-4, 4, 33)
    n = np.r_[[[128, 105, 100, 96]], rng.poisson(100, (size, 4))]
    aux = np.r_[[[0, 0]], rng.normal(size=(size, 2))][:, [0, 0 if shared else 1]]
    largest = np.zeros(len(n))
    for point, width in enumerate((0.2, 0.15)):
        own = n[:, 2 * point : 2 * point + 2]
        for alpha in alphas:
            shape, mu = 0.5 + width * alpha * np.array([1, -1]), np.zeros(len(n))
            for _ in range(4):
                rates = 100 + mu[:, None] * shape
                mu = np.clip(mu + (own / rates - 1) @ shape / (own / rates**2 @ shape**2), 0, 150)
            rates = 100 + mu[:, None] * shape
            gain = (own * np.log(rates / 100) - rates + 100).sum(axis=1) - (
                alpha - aux[:, point]
            ) ** 2 / 2
            largest = np.maximum(largest, gain)
    return np.sqrt(2 * largest[0]), (largest[1:] >= largest[0]).mean()


@pytest.mark.parametrize("shared", [True, False])
def test_signal_systematics_against_plain_toys(shared):
    signals = []
    for point, width in enumerate((0.2, 0.15)):
        nominal, shift = (
            np.roll([10 * a, 10 * b, 0, 0], 2 * point) for a, b in ((0.5, 0.5), (width, -width))
        )
        sides = {"hi_data": (nominal + shift).tolist(), "lo_data": (nominal - shift).tolist()}
        signals.append(
            signal_sample(nominal, modifier("s" if shared else f"s{point}", "histosys", sides))
        )
    found = overall(
        workspace([128, 105, 100, 96], sample("bkg", [100] * 4)), signals, target_error=0.015
    )
    r, p = plain_toys(shared)
    assert found.r == pytest.approx(r, abs=0.01)
    assert found.z == pytest.approx(stats.norm.isf(p), abs=0.07)


def test_poisson_constraints_of_different_widths_share_one_draw():
    """An uncertain efficiency of a one-bin signal does not change r, so two such points are one."""
    signals = [
        signal_sample([10, 0, 0, 0, 0], modifier("eff", "shapesys", [x, 0, 0, 0, 0]))
        for x in (1, 2)
    ]
    found = overall(FIVE, signals, target_error=0.015)
    assert found.z == pytest.approx(overall(FIVE, ONE_EACH[:1], target_error=0.01).z, abs=0.06)


def test_processes_and_checkpoints_change_nothing(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        shared = overall(FIVE, ONE_EACH, executor=pool, checkpoint=tmp_path / "points")
    assert (
        shared == overall(FIVE, ONE_EACH) == overall(FIVE, ONE_EACH, checkpoint=tmp_path / "points")
    )


def test_what_it_says():
    assert overall(FIVE, ONE_EACH[2:3]).warning_codes == ("no_excess",)
    assert overall(FIVE, [*ONE_EACH, signal_sample([0] * 5)]).warning_codes == (
        "global_leaves_out",
    )
    one_sided = [
        modifier(f"v{i}", "histosys", {"hi_data": [112, 100], "lo_data": [110, 100]})
        for i in range(3)
    ]
    found = overall(
        workspace([125, 100], sample("bkg", [100, 100], *one_sided)),
        [signal_sample([9, 0]), signal_sample([0, 9])],
    )
    assert (found.fragile, found.warning_codes) == (True, ("fragile",))


@pytest.mark.parametrize(
    ("option", "word"), [(["--blind"], "blind"), (["--test", "exclusion"], "an exclusion")]
)
def test_what_it_refuses(option, word):
    result = CliRunner().invoke(main, ["grid", *map(str, bump_hunt("modest")), "--global", *option])
    assert result.exit_code == 2
    assert "--global" in result.stderr
    assert word in result.stderr


def test_points_with_other_observations_are_refused():
    add = {"op": "add", "path": "/channels/0/samples/-", "value": ONE_EACH[0]}
    change = {"op": "replace", "path": "/observations/0/data/1", "value": 7}
    with pytest.raises(cs.InputError, match="'a' and 'b' differ in the channel 'sr'"):
        cs.studies.grid(FIVE, {"a": [add], "b": [add, change]}, global_significance=True)


def test_another_background_at_one_point_is_pointed_out():
    extra = sample("signal", [0, 10, 0, 0, 0], modifier("mu", "normfactor"))
    patches = {
        "plain": [{"op": "add", "path": "/channels/0/samples/-", "value": ONE_EACH[0]}],
        "other": [
            {"op": "replace", "path": "/channels/0/samples/0/data/4", "value": 90},
            {"op": "add", "path": "/channels/0/samples/-", "value": extra},
        ],
    }
    found = cs.studies.grid(FIVE, patches, global_significance=True).global_significance
    assert found.warning_codes == ("backgrounds_differ",)
