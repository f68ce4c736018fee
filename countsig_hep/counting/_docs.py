"""The parts of the docstrings that the counting functions share."""

from countsig_hep.core import SharedDocs

_PARTS = {
    "tau": """\
tau : number, array or histogram, optional
    The background in the control region over that in the signal region.""",
    "sigma_b": """\
sigma_b : number, array or histogram, optional
    The uncertainty of `b`, in place of `tau`, which is then b / sigma_b^2.""",
    "n": """\
n : number, array or histogram
    The observed count. All arguments broadcast, and a histogram stands for its bins.""",
    "b": """\
b : number, array or histogram, optional
    The expected background. Alone, it is known exactly.""",
    "m": """\
m : number, array or histogram, optional
    The count in a control region, in place of `b`.""",
    "limit_method": """\
method : {"auto", "reference", "rstar", "asymptotic"}, optional
    The sum over outcomes ("reference"), r*, or pyhf's formulae ("q0" too). The default, "auto",
    takes the sum, and r* where the counts are too large to sum quickly.""",
    "raises": """\
Raises
------
InputError
    If a value is negative or not finite, or the arguments contradict each other.""",
    "warns": """\
Warns
-----
ValidityWarning
    If r* was used where it cannot be trusted.""",
    "expected_b": """\
b : number, array or histogram
    The expected background. All arguments broadcast. With neither `tau` nor `sigma_b` it is
    known exactly.""",
    "method": """\
method : {"rstar", "auto", "asymptotic", "reference", "binomial", "naive"}, optional
    r*, "asymptotic" ("q0" too), the sum over outcomes ("reference"), the conditional binomial test,
    or the excess over its standard deviation. "auto" takes the sum for a whole count. For a median
    it takes r* where that is valid, and otherwise the sum.""",
    "continuity": """\
continuity : bool, optional
    Whether r* is taken at n - 1/2 where the background is known.""",
}

documented = SharedDocs(_PARTS)
