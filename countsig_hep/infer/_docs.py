"""The parts of the docstrings that all questions share, so that each is written once."""

from countsig_hep.core import SharedDocs

_DATA = """data : list or tensor
    The bin counts and then the auxiliary data, as `workspace.data(model)` gives them."""
_SETTINGS = """init_pars : list or tensor, optional
    The initial values of the parameters. The default is the model's.
par_bounds : list or tensor, optional
    Their bounds. Those of the POI, and pyhf's defaults for scale factors, are widened.
fixed_params : list or tensor, optional
    Which of them are held at their initial values."""
_PARTS = {
    "data": _DATA,
    "blind_data": _DATA
    + "\n    With None the analysis is blind, and uses the nominal expectation.",
    "model": """pdf : pyhf.Model
    The model. Its parameter of interest (POI) is 0 without a signal.
"""
    + _SETTINGS,
    "settings": _SETTINGS,
    "method": """method : {"auto", "asymptotic", "rstar", "reference", "toys", "averaged"}, optional
    "auto" takes the sum over outcomes ("reference") for one observed count. Otherwise it takes r*
    where that is reliable for every number, and else the sum or toys. Of a fragile result it
    reports the most cautious value. "q0" is another name for "asymptotic". "averaged" is for a
    significance only, and averages over the constraints as Cousins and Highland do.""",
    "test_stat": """test_stat : {"qtilde", "q"}, optional
    pyhf's statistic. With "q" the fitted POI may be negative.""",
    "level": """level : float, optional
    The value of CLs at the limit: 0.05 gives 95% CL.""",
    "cl": """cl : float, optional
    The confidence level, such as 0.95, in place of `level`.""",
    "ntoys": """ntoys : int, optional
    The number of toys to fit or, together with `target_error`, the most. Limits whose
    bands span more than a factor of 16 need several samples, and each gets that many.""",
    "running": """seed : int, numpy.random.Generator or None, optional
    The seed of the toys, which gives the same result on any executor. A generator, or None for a
    fresh one, gives one whole number, which the result records as its `seed`.
executor : concurrent.futures.Executor or dask.distributed.Client, optional
    Where the toys are fitted. The default is this process.
progress : bool or "always", optional
    Whether long runs show a bar. True shows it only in a terminal or a notebook.""",
    "errors": """Raises
------
InputError
    If the data, the model or an option cannot be used. The message names the cause.
FitError
    If a fit or a search does not converge.

Warns
-----
ValidityWarning
    If there is a reason to doubt a number. The result's `warnings` hold the same text.""",
}

documented = SharedDocs(_PARTS)
