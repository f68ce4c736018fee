"""Formulae of rateParams, against the likelihood in the card's own variables."""

import numpy as np
import pytest
from cards import COUNTING, rates, read, setting
from scipy import optimize, special

import countsig_hep as cs

VARIABLES = "x rateParam b ttbar 2\nk extArg 4 [const]\n"


@pytest.mark.parametrize(
    ("formula", "factor"),
    [
        ("(0.1*@0) x", 0.3),
        ("@0*1e-1 x", 0.3),
        ("((@0)/4) x", 0.75),
        ("1./2*x[0] x", 1.5),
        ("(1+0.5)*(3-1)*x x", 9),
        ("-@0*-2 x", 6),
        ("@0/@1 x,k", 0.75),
        ("@0/(2*@1/3) x,k", 9 / 8),
        ("@1*@1*@0 x,k", 48),
        ("pow(k,2)*x^1/k**3 x,k", 0.75),
        ("@0*@0/@0 x", 3),
        ("2^-1*@0*@1/@0 x,k", 2),
        ("@0/@1 g,k\ng rateParam b sig (2*@0) x", 1.5),
        ("@0/@1 x,p\np param 2 0.1\nnuisance edit freeze p", 1.5),
    ],
)
def test_constants(tmp_path, formula, factor):
    workspace, codes = read(tmp_path, f"{COUNTING}{VARIABLES}f rateParam a wjets {formula}")
    assert codes == ()
    assert rates(workspace, x=3) == pytest.approx([9 + 2 * factor, 68], rel=1e-12)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("@0+@1 x,k", "a variable in a sum"),
        ("1-@0 x", "a variable in a sum"),
        ("exp(@0) x", "unexpected 'exp'"),
        ("k*@0 x", "unexpected 'k'"),
        ("@0^0.5 x", "not a whole number"),
        ("2^@0 x", "not a whole number"),
        ("(@0 x", "an early end"),
        ("@0* x", "an early end"),
        ("@0) x", "unexpected '\\)'"),
        ("@1 x", "uses @1"),
        ("@0/0 x", "divides by 0"),
        ("1e200*1e200*@0 x", "overflows"),
        ("1/2*@0 x", "write 1./2"),
        ("(" * 200 + "@0" + ")" * 200 + " x", "nested too deeply"),
        ("@0*@0 x", "'x' multiplies .* twice"),
        ("1/@0 x", "'x' divides process 'wjets'"),
        ("@0/@1 x,p\np param 1 0.1", "the param 'p' divides"),
        ("@1/@0 x,p\np param 1 0.1", "'x' divides"),
        ("@0/@1 x,z\nz extArg 0", "must start above 0"),
        ("@0/@1 x,z\nz extArg 0 [const]", "frozen at 0"),
        ("@0 g\ng rateParam b sig @0 f", "uses itself"),
    ],
)
def test_refused_formulae(tmp_path, formula, cause):
    with pytest.raises(cs.InputError, match=f"line 9: .*{cause}"):
        read(tmp_path, f"{COUNTING}{VARIABLES}f rateParam a wjets {formula}")


def card_of(regions, ranges=None):
    """Each region is (count, signal, formula). A formula that is one name defines it."""
    names = [f"r{i}" for i in range(len(regions))]
    lines = [
        "bin " + " ".join(names),
        "observation " + " ".join(str(count) for count, _, _ in regions),
        "bin " + " ".join(f"{name} {name}" for name in names),
        "process" + " sig bkg" * len(names),
        "process" + " 0 1" * len(names),
        "rate " + " ".join(f"{signal} 1" for _, signal, _ in regions),
    ]
    variables = variables_of(regions)
    for name, (count, _, formula) in zip(names, regions, strict=True):
        if formula.isalpha():
            start = f"{max(count, 1)} {(ranges or {}).get(formula, '')}"
            lines.append(f"{formula} rateParam {name} bkg {start}")
        else:
            lines.append(f"f{name} rateParam {name} bkg {formula} {','.join(variables)}")
    defined = {formula for _, _, formula in regions}
    lines += [f"{each} extArg 1" for each in variables if each not in defined]
    return "\n".join(lines) + "\n"


def variables_of(regions):
    return sorted({letter for _, _, formula in regions for letter in formula if letter.isalpha()})


def exact_z(regions):
    """With the logarithms of the card's own variables as parameters."""
    variables = variables_of(regions)
    counts, signals, formulae = zip(*regions, strict=True)
    powers = np.array(
        [
            [(f"*{formula}".count(f"*{each}") - formula.count(f"/{each}")) for each in variables]
            for formula in formulae
        ]
    )
    counts, signals = np.array(counts), np.array(signals)

    def nll(point):
        backgrounds = np.exp(powers @ point[1:])
        means = point[0] * signals + backgrounds
        slopes = 1 - counts / means
        gradient = [slopes @ signals, *((slopes * backgrounds) @ powers)]
        return special.kl_div(counts, means).sum(), np.array(gradient)

    def least(most):
        bounds = [(0, most)] + [(-30, 30)] * len(variables)
        start = np.zeros(len(bounds))
        return optimize.minimize(nll, start, jac=True, bounds=bounds, tol=1e-13).fun

    return np.sqrt(2 * (least(0) - least(None)))


ABCD = [(22, 6, "b*c/d"), (50, 0, "b"), (100, 0, "c"), (500, 0, "d")]
QUOTIENTS = {
    "plain": ABCD,
    "signal in the control regions": [(22, 6, "b*c/d"), (50, 2, "b"), (99, 3, "c"), (500, 1, "d")],
    "shared c and d": [*ABCD, (9, 4, "e*c/d"), (20, 0, "e")],
    "shared d": [*ABCD, (9, 4, "e*g/d"), (20, 0, "e"), (70, 0, "g")],
    "separate": [*ABCD, (9, 4, "e*g/h"), (20, 0, "e"), (7, 0, "g"), (30, 0, "h")],
    "a table": [
        *ABCD,
        *[(9, 4, "e*c/d"), (8, 1, "b*g/d"), (5, 3, "e*g/d"), (20, 0, "e"), (70, 0, "g")],
    ],
    "two divisors": [(32, 6, "b*c*e/d/g"), *ABCD[1:], (30, 0, "e"), (20, 0, "g")],
    "a divisor squared": [(32, 6, "b*c*e/d/d"), *ABCD[1:], (900, 0, "e")],
    "only a divisor": [(22, 6, "b/k"), (50, 0, "b"), (3, 0, "1/k")],
    "a divisor and a factor": [(22, 6, "1/k"), (9, 0, "1/k"), (3, 0, "c*k")],
    "only a ratio": [(22, 6, "c/d"), (9, 0, "c/d")],
    "an empty divisor": [(9, 6, "b*c/d"), (5, 0, "b"), (0, 0, "d"), (0, 0, "c"), (3, 0, "c/d*b")],
    "an empty numerator": [(5, 6, "b*c/d"), (50, 0, "b"), (0, 0, "c"), (500, 0, "d")],
}


@pytest.mark.parametrize("regions", QUOTIENTS.values(), ids=QUOTIENTS)
def test_a_quotient_keeps_the_profile(tmp_path, regions):
    workspace, codes = read(tmp_path, card_of(regions))
    assert codes == ()
    model = workspace.model()
    result = cs.infer.discovery(workspace.data(model), model, method="q0")
    assert result.z == pytest.approx(exact_z(regions), abs=1e-4)


@pytest.mark.filterwarnings("ignore::countsig_hep.ValidityWarning")
def test_with_an_empty_divisor_the_background_has_no_upper_end(tmp_path):
    regions = [(22, 6, "b*c/d"), (50, 0, "b"), (3, 0, "c"), (0, 0, "d")]
    workspace, _ = read(tmp_path, card_of(regions))
    model = workspace.model()
    result = cs.infer.discovery(workspace.data(model), model, method="q0")
    assert result.z == pytest.approx(exact_z(regions), abs=1e-4) == 0


def test_the_ratio_starts_where_the_card_does(tmp_path):
    workspace, _ = read(tmp_path, card_of(ABCD))
    assert sorted(workspace.model().config.par_order) == ["b", "c_over_d", "d", "r"]
    assert rates(workspace) == pytest.approx([16, 50, 100, 500])


def test_an_inverse_keeps_its_range(tmp_path):
    workspace, codes = read(tmp_path, COUNTING + "k extArg 2 [1,5]\nf rateParam * ttbar 3/@0 k")
    assert codes == ()
    assert setting(workspace, "one_over_k")["bounds"] == [[0.2, 1]]
    assert rates(workspace) == pytest.approx([14, 38])


@pytest.mark.parametrize(
    ("ranges", "ratio", "warns"),
    [
        ({"b": "[0,500]", "c": "[0,500]", "d": "[490,510]"}, "c_over_d", False),
        ({"b": "[1,500]", "c": "[10,200]"}, "c_over_d", False),
        ({"c": "[95,105]"}, "b_over_d", False),
        ({"b": "[45,500]", "c": "[0,105]"}, "c_over_d", True),
    ],
)
def test_a_range_within_reach_is_kept_or_warned_of(tmp_path, ranges, ratio, warns):
    workspace, codes = read(tmp_path, card_of(ABCD, ranges))
    assert ratio in workspace.model().config.par_order
    assert codes == ("datacard_quotient_range",) * warns


def test_many_bins_share_one_ratio(tmp_path):
    bins = range(300)
    lines = [
        "bin C D " + " ".join(f"A{i} A{i} B{i}" for i in bins),
        "process bkg bkg" + " sig bkg bkg" * len(bins),
        "process 1 1" + " 0 1 1" * len(bins),
        "rate 1 1" + " 1 1 1" * len(bins),
        "c rateParam C bkg 10\nd rateParam D bkg 20",
        *(f"a{i} rateParam A{i} bkg @0*@1/@2 c,b{i},d\nb{i} rateParam B{i} bkg 5" for i in bins),
    ]
    workspace, _ = read(tmp_path, "\n".join(lines))
    assert [name for name, _ in workspace.modifiers if "over" in name] == ["c_over_d"]
