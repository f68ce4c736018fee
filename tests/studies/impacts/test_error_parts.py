"""The statistical and systematic parts of the POI's error, against MINUIT and closed forms."""

import math

import pytest
from cards import read
from helpers import build, modifier, random_model, sample, signal_sample

from countsig_hep.studies import impacts

pytestmark = pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")


def minuit_error(data, pdf, result, fixed):
    """The POI's error in a refit of pyhf's likelihood, with the `fixed` at their fitted values."""
    values = {x.name: x.value for x in result.parameters} | {result.poi_name: result.poi_hat}
    names = pdf.config.par_names
    start = [values.get(*pair) for pair in zip(names, pdf.config.suggested_init(), strict=True)]
    minuit = pytest.importorskip("iminuit").Minuit
    fit = minuit(lambda x: -2 * pdf.logpdf(x, data)[0], start, name=names)
    fit.errors = 0.02
    fit.fixed = [name in fixed or name not in values for name in names]
    return fit.migrad().hesse().errors[result.poi_name]


@pytest.mark.parametrize("seed", [1, 2])
def test_the_parts_agree_with_minuit(seed):
    data, pdf = random_model(seed)
    names = [x.name for x in impacts(data, pdf).parameters]
    result = impacts(data, pdf, groups={"first": names[0], "others": names[1:]})
    total = minuit_error(data, pdf, result, ())
    stat = minuit_error(
        data, pdf, result, [x.name for x in result.parameters if x.pull is not None]
    )
    assert result.poi_error_stat == pytest.approx(stat, rel=0.01)
    assert result.poi_error_syst == pytest.approx(math.sqrt(total**2 - stat**2), rel=0.01)
    for group in result.groups:
        rest = minuit_error(data, pdf, result, group.parameters)
        assert group.poi_error == pytest.approx(math.sqrt(total**2 - rest**2), rel=0.01)


def test_a_gmn_in_a_channel_of_its_own_is_a_constraint(tmp_path):
    card = "bin a\nobservation 30\nbin a a a\nprocess s b c\nprocess 0 1 2\nrate 5 8 4\n"
    workspace, _ = read(tmp_path, card + "side gmN 16 - 0.5 0.25\n")
    pdf = workspace.model()
    assert len(pdf.config.channels) == 2
    result = impacts(workspace.data(pdf), pdf)
    # The background is 0.75 times a count of 16 +- 4.
    assert (result.poi_error_stat, result.poi_error_syst) == pytest.approx((30**0.5 / 5, 0.6), 1e-4)
    (side,) = result.parameters
    found = side.pull, side.constraint, side.prefit_up, side.prefit_down
    assert found == pytest.approx((0, 1, -0.6, 0.6), abs=1e-3)


def test_without_a_constraint_the_error_is_statistical():
    result = impacts(*build([9], SR=[signal_sample([3]), sample("b", [4])]))
    assert (result.poi_error_stat, result.poi_error_syst) == (pytest.approx(1), 0)


def test_a_poi_without_an_error_has_no_parts():
    background = sample("b", [2], modifier("x", "normsys", {"hi": 1.1, "lo": 0.9}))
    result = impacts(*build([0], SR=[signal_sample([3]), background]), groups={"g": "x"})
    assert {result.poi_error_stat, result.poi_error_syst, result.groups[0].poi_error} == {None}
