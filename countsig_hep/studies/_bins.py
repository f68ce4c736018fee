"""A study's yields bin by bin, and as a workspace."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from countsig_hep.core import Floats, InputError, Note, Progress, warn
from countsig_hep.infer import (
    ExpectedSignificance,
    Limit,
    doubts_among,
    exclusion_profile,
    observed_and_expected,
    solve_limit,
)
from countsig_hep.likelihood import Likelihood
from countsig_hep.methods import toy_settings
from countsig_hep.studies._counts import limits_by_method, median_by_method
from countsig_hep.studies._samples.bin_yields import BinYields
from countsig_hep.studies._samples.inputs import Inputs
from countsig_hep.studies._samples.uncertainty import Uncertainty
from countsig_hep.workspace import onoff_model, systematic_workspace

MEDIANS = ("naive", "q0", "rstar", "reference")
_MOST_BINS = 100_000
# A normalisation cannot fall by 100%, so a symmetric uncertainty is one only up to this size.
_MOST_SYMMETRIC = 0.9
# pyhf's json2xml drops any modifier of this name, taking it for HistFactory's own luminosity.
_SPECIAL_NAME = "lumi"


def shared_out(inputs: Inputs, uncertainty: Uncertainty) -> Uncertainty:
    """For single bins. A sigma_b belongs to their sum: equal tau shares it out in quadrature."""
    if uncertainty.option != "sigma_b":
        return uncertainty
    tau = inputs.values["background"].sum() / uncertainty.value**2
    return replace(uncertainty, option="tau", value=tau)


def _tau_by_bin(inputs: Inputs, uncertainty: Uncertainty) -> Floats:
    yields = BinYields.of(inputs)
    return np.where(yields.background > 0, yields.tau(shared_out(inputs, uncertainty)), np.inf)


def _lower_change(size: float) -> float:
    """Beyond the symmetric range, the lower factor falls on as the inverse of the upper one."""
    if size <= _MOST_SYMMETRIC:
        return -size
    return (1 - _MOST_SYMMETRIC) * (1 + _MOST_SYMMETRIC) / (1 + size) - 1


def warned_workspace(write: Callable[[list[Note]], Any]) -> Any:
    """For a result's `workspace()`: what `write` returns, with its notes as warnings."""
    notes: list[Note] = []
    workspace = write(notes)
    for note in notes:
        warn(note)
    return workspace


def written_workspace(
    inputs: Inputs, uncertainty: Uncertainty, per_bin: bool, notes: list[Note]
) -> Any:
    """The workspace for the user, who may take it to other tools."""
    if not inputs.values["background"].any():
        raise InputError("a workspace needs a background above 0, or pyhf cannot fit it")
    workspace = study_workspace(inputs, uncertainty, per_bin, notes)
    taken = {name for name, _ in workspace.modifiers}
    if _SPECIAL_NAME not in taken:
        return workspace
    name = f"{_SPECIAL_NAME}_syst"
    while name in taken:
        name += "_"
    text = (
        f"The systematic '{_SPECIAL_NAME}' is called '{name}' in the workspace, because pyhf's "
        f"json2xml would drop it under its own name. The model is the same."
    )
    notes.append(Note("systematic_renamed", text))
    return workspace.rename(modifiers={_SPECIAL_NAME: name})


def study_workspace(
    inputs: Inputs,
    uncertainty: Uncertainty,
    per_bin: bool,
    notes: list[Note],
    observed: bool = True,
) -> Any:
    """The on/off model, or with systematics the model that holds them."""
    values = (
        inputs.values if per_bin else {role: np.array(x) for role, x in inputs.totals().items()}
    )
    b = values["background"]
    n = values.get("observed") if observed else None
    if not inputs.varied:
        tau = _tau_by_bin(inputs, uncertainty) if per_bin else uncertainty.total_tau(inputs)
        return onoff_model(notes, values["signal"], b, tau=tau, n=n)
    signals, backgrounds = (
        [sample if per_bin else sample.summed() for sample in inputs.samples[role]]
        for role in ("signal", "background")
    )
    control = (
        uncertainty.value * np.maximum(b, 0)
        if uncertainty.option == "tau"
        else values.get("control")
    )
    if (option := uncertainty.option) in ("sigma_b", "rel_sigma_b"):
        size = uncertainty.value / (b.sum() if option == "sigma_b" else 1)
        changes = size, _lower_change(size)
        backgrounds = [
            replace(x, relative={**x.relative, str(option): changes}) for x in backgrounds
        ]
    return systematic_workspace(signals, backgrounds, uncertainty.mc_stat, control, n, notes)


def each_bin(
    inputs: Inputs, uncertainty: Uncertainty, level: float | None, notes: list[Note]
) -> tuple[dict[str, Any], ...]:
    if (size := inputs.values["background"].size) > _MOST_BINS:
        raise InputError(
            f"per_bin (--per-bin) lists at most {_MOST_BINS:,} bins; got {size:,}. Merge them with "
            f"rebin (--rebin), or narrow the range"
        )
    arrays = inputs.values["signal"], inputs.values["background"], _tau_by_bin(inputs, uncertainty)
    bins, incomplete = [], 0
    for index in np.ndindex(arrays[1].shape):
        s, b, tau = (float(array[index]) for array in arrays)
        name = ", ".join(
            axis.describe(i, i + 1) for axis, i in zip(inputs.axes, index, strict=True)
        )
        usable = s >= 0 and b > 0 and tau > 0
        median = median_by_method(s, b, tau)[0] if usable else dict.fromkeys(MEDIANS)
        bins.append({"bin": name, "signal": s, "background": b, "tau": tau, "median": median})
        if level is not None:
            median = (
                limits_by_method(None, b, tau, None, level)[0]
                if usable
                else dict.fromkeys(("asymptotic", "rstar", "reference"))
            )
            bins[-1]["median_limit"] = median
        incomplete += None in median.values()
    if incomplete:
        text = (
            f"{incomplete} of {len(bins)} bins lack a value: r* is not valid at their counts, they "
            f"are too large for the reference, or a yield is not positive. Use the other columns."
        )
        notes.append(Note("bins_lack_values", text))
    return tuple(bins)


def fitted_significance(
    inputs: Inputs, uncertainty: Uncertainty, progress: Progress, notes: list[Note]
) -> ExpectedSignificance:
    """The nominal expectation from one fit of all bins."""
    model = _model_of_all_bins(inputs, uncertainty, notes)
    options = toy_settings(None, None, 0, None, progress)
    found = observed_and_expected(model, None, "auto", "nominal", options)[1]
    notes += doubts_among(found.warnings)
    return found


def fitted_limit(
    inputs: Inputs, uncertainty: Uncertainty, level: float, progress: Progress, notes: list[Note]
) -> Limit:
    """The expected limit from one fit of all bins."""
    model = _model_of_all_bins(inputs, uncertainty, notes)
    options = toy_settings(None, None, 0, None, progress)
    found = solve_limit(exclusion_profile(model, None, "qtilde"), level, "auto", options, True)
    notes += doubts_among(found.warnings)
    return found


def _model_of_all_bins(inputs: Inputs, uncertainty: Uncertainty, notes: list[Note]) -> Likelihood:
    b = inputs.values["background"]
    stated = uncertainty.option in ("sigma_b", "rel_sigma_b")
    if stated and not inputs.varied and b.size > 1 and b.any():
        size = uncertainty.shares(inputs)[str(uncertainty.option)] / b.sum()
        text = (
            f"The fit of all bins takes {uncertainty.option} as independent between the bins, "
            f"which can overstate the sensitivity severalfold. If it is one uncertainty on the "
            f"whole background, give it as a systematic: --syst NAME SAMPLES {100 * size:.3g}%."
        )
        notes.append(Note("independent_bins", text))
    workspace = study_workspace(inputs, uncertainty, True, notes, observed=False)
    return Likelihood(workspace.model(validate=False))
