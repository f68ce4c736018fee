"""The parts of the docstrings that the studies of yields share."""

from countsig_hep.core import SharedDocs

_PARTS = {
    "any_yields": """\
signal, background : float, array, histogram, str, or a list or dict of these
    The samples, each a number or a source of `read_yields`. A dict names them.""",
    "binned_yields": """\
signal, background : array, histogram, str, or a list or dict of these
    The samples, each a source of `read_yields` with the same bins. A dict names them.""",
    "uncertainty": """\
tau : float, optional
    The background in a control region over that in the signal region.
sigma_b : float, optional
    The uncertainty of the background, in events.
rel_sigma_b : float, optional
    The same as a fraction of the background: 0.2 is 20%.
control : like `background`, optional
    The yield of the control region, tau * b. Give at most one of these four.
mc_stat : bool
    Whether to add the MC error, from the background's Sumw2, in quadrature.""",
    "range": """\
range : (float, float) or str, optional
    The part of the first axis to use, or the label of one bin.
flow : bool
    Whether to add the underflow and the overflow to the outermost bins.""",
    "scale": """\
scale : float
    A factor on the luminosity, which multiplies all yields.""",
    "samples": """\
systematics : sequence of Systematic, optional
    Variations of the samples. Those of the background add in quadrature to its uncertainty.
sample_scales : dict, optional
    Factors for the samples whose names match its keys.
rebin : int or sequence of int, optional
    How many bins to merge after `range`, on all axes or on each.
cut, weight : str, optional
    For trees, the events to keep and their weight, written as for ``TTree::Draw``.
variables : sequence of (str, int, float, float), optional
    For trees, up to two axes, each as (expression, bins, low, high).
progress : bool or "always"
    Whether a long run shows a bar. True shows it only in a terminal or a notebook.""",
    "redraws": """\
redraws : int
    On how many redrawn samples the choice is repeated, for `z_mc_error` and `z_corrected`.
    With 0 those are None, and the search runs only once.""",
    "seed": """\
seed : int, numpy.random.Generator or None
    The seed of the redrawn samples. None draws a fresh one.""",
    "warns": """\
Warns
-----
ValidityWarning
    With the result's `warnings`, if it has any.""",
}

documented = SharedDocs(_PARTS)
