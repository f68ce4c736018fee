"""The warnings of a conversion: one for each kind of difference, with the names concerned."""

import numpy as np

from countsig_hep.core import Floats, Note, listing

# A warning lists this many names; more would bury its text.
_MOST_NAMES = 30

# What the plain workspace loses, which the dialect has.
_LOSSES = {
    "interpolation": Note(
        "datacard_interpolation",
        "Within one sigma, pyhf interpolates the normalisation factors of {names} by another curve "
        "than Combine, so the JSON is approximate: a factor differs by at most {gap}.",
    ),
    "shapeN": Note(
        "datacard_log_morph",
        "pyhf has no logarithmic morph, so the JSON has the shapeN lines {names} as shape. That is "
        "approximate: between and beyond the templates, the yields differ from Combine's.",
    ),
    "scale": Note(
        "datacard_shape_scale",
        "The shape lines {names} have a scale for which Combine joins the two sides of a morph "
        "over another range than pyhf, so the JSON's yields are approximate near the nominal.",
    ),
    "floor": Note(
        "datacard_floor",
        "Combine sets a process's negative bins to zero and pyhf does not, so the JSON is "
        "approximate where a yield goes negative. Within two sigma, that happens for {names}.",
    ),
    "negative": Note(
        "datacard_negative_bins",
        "The JSON has the negative bins of {names} set to zero. Their variations are "
        "approximate, because Combine removes negative yields only after the morphing.",
    ),
    "cross_term": Note(
        "datacard_cross_term",
        "The linear factors {names} act on a process that has other additive variations. pyhf "
        "adds these where Combine multiplies, so the JSON is approximate: it lacks their product.",
    ),
}
_WARNINGS = {
    "cross_term_at_zero": Note(
        "datacard_cross_term",
        "The linear factors {names} act on a process that has other additive variations, and a "
        "param with the mean 0. The model is approximate: it lacks their product.",
    ),
    "nofloat": Note(
        "datacard_nofloat",
        "The suffix [nofloat] of {names} was ignored. Combine uses it only in the test statistic "
        "of HybridNew, so results by toys can differ from those.",
    ),
    "no_background": Note(
        "datacard_no_background",
        "There are data but no background in {names}. Combine's least yield of 1e-9 stands in "
        "for it, and the result rests on that arbitrary number; merge such bins with their "
        "neighbours.",
    ),
    "no_histograms": Note(
        "datacard_no_histograms",
        "As in Combine, {names} had no effect on the processes that have no histogram.",
    ),
    "above_rate": Note(
        "datacard_line_above_rates",
        "As in Combine, a line above the 'rate' line is not read as a nuisance parameter, so "
        "{names} had no effect.",
    ),
    "surplus": Note(
        "datacard_surplus_entries",
        "The lines {names} have more entries than the card has columns. As in Combine, the last "
        "were taken for a comment; check that the others stand in the right columns.",
    ),
    "redefined": Note(
        "datacard_redefined",
        "The lines that define {names} differ in the value, range or formula; the first was used.",
    ),
    "two_files": Note(
        "datacard_two_files",
        "Both the working folder and the card's folder have {names}. As in Combine, the one in "
        "the working folder was read.",
    ),
    "empty_data": Note(
        "datacard_empty_data",
        "The data histogram of {names} is empty, but the card's observation is not 0. As in "
        "Combine, the histogram was used, so no events are observed there.",
    ),
    "edit_unmatched": Note(
        "datacard_edit_unmatched",
        "The edits {names} match nothing above them. As in Combine, they were ignored.",
    ),
    "edit_value_one": Note(
        "datacard_edit_value_one",
        "Combine's edits take the value 1 for no entry, even for a shape and with 'overwrite'. As "
        "there, {names} did not get that value; write it in a line of its own.",
    ),
    "rename_overwrites": Note(
        "datacard_rename_overwrites",
        "As in Combine, renaming onto {names} overwrote what they had in the matching columns, "
        "even where the renamed line has no entry. Those uncertainties are lost.",
    ),
    "partial_freeze": Note(
        "datacard_partial_freeze",
        "As in Combine, a 'freeze' that matches a rateParam, extArg or flatParam freezes only "
        "those, so {names} still float; freeze them in a line of their own.",
    ),
    "quotient_range": Note(
        "datacard_quotient_range",
        "To express a quotient, {names} were replaced by ratios, which cannot keep their ranges. "
        "The result is Combine's unless its fit reaches an end of such a range.",
    ),
    "quotient_group": Note(
        "datacard_quotient_group",
        "The groups {names} were left out: each has a variable that was replaced by a ratio, "
        "but not its divisor, and so cannot be fixed. Add the divisor to the group.",
    ),
}


class CombineDifferences:
    """Where the converted model is not the one that Combine builds, as warnings."""

    def __init__(self) -> None:
        self._names: dict[str, dict[str, None]] = {}
        self.largest_gap = 0.0

    def add(self, kind: str, name: str) -> None:
        self._names.setdefault(kind, {})[name] = None

    def notes(self) -> tuple[Note, ...]:
        return self._worded(_WARNINGS)

    def losses(self) -> tuple[Note, ...]:
        """Those that hold only for the plain JSON."""
        return self._worded(_LOSSES)

    def _worded(self, notes: dict[str, Note]) -> tuple[Note, ...]:
        gap = f"{100 * self.largest_gap:.2g}%"
        return tuple(
            note.reworded(note.format(names=listing(list(self._names[kind]), _MOST_NAMES), gap=gap))
            for kind, note in notes.items()
            if kind in self._names
        )


def smooth_sign(x: Floats) -> Floats:
    """Combine's step from -1 to 1, with two continuous derivatives."""
    x = np.clip(x, -1, 1)
    step: Floats = (15 * x - 10 * x**3 + 3 * x**5) / 8
    return step


def interpolation_gap(down: Floats, up: Floats) -> Floats:
    """The largest relative difference between pyhf's and Combine's factor within one sigma.

    Combine's is exp(t/2 [ln(up/down) + S(2t) ln(up down)]), with S the `smooth_sign`. pyhf's is
    the polynomial of degree 6 that is 1 at 0, and meets up^t and down^-t with two derivatives.
    """
    t, powers = np.linspace(-1, 1, 21)[:, None], np.arange(1, 7)
    high, low = np.log(up), np.log(down)
    combine = np.exp(t / 2 * (high - low + smooth_sign(2 * t) * (high + low)))
    # The value and two derivatives of each power, at both ends.
    weights = (np.ones_like(powers), powers, powers * (powers - 1))
    conditions = [
        weight * end ** (powers - order)
        for order, weight in enumerate(weights)
        for end in (1.0, -1.0)
    ]
    targets = [up - 1, down - 1, up * high, -down * low, up * high**2, down * low**2]
    polynomial = 1 + t**powers @ np.linalg.inv(conditions) @ np.array(targets)
    gap: Floats = np.abs(polynomial / combine - 1).max(axis=0)
    return gap
