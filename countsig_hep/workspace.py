"""pyhf workspaces, from yields or from a file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyhf

from countsig_hep.core import (
    Bools,
    Floats,
    InputError,
    Note,
    Spec,
    Yields,
    aligned,
    checked,
    common_shape,
    conventions,
    is_histogram,
    read_histogram,
    warn,
)
from countsig_hep.counting import scale_factor
from countsig_hep.io import PathLike, chosen_measurement, sources

__all__ = ["onoff_workspace", "read_workspace"]

_MU = {"name": "mu", "type": "normfactor"}


def read_workspace(
    path: PathLike, *, measurement: str | None = None, data: str | None = None
) -> Any:
    """A pyhf workspace from its JSON, or from HS3, a RooWorkspace or HistFactory XML.

    Parameters
    ----------
    path : str or path
        The file, whose form is told by its content. Text may be in any Unicode encoding, and
        gzipped. "file.root:NAME" chooses among the RooWorkspaces of a file.
    measurement : str, optional
        The measurement, analysis or ModelConfig. The default is the first.
    data : str, optional
        The data set of a model of ROOT. The default is the observed one, never the Asimov one.

    Returns
    -------
    pyhf.Workspace
        The workspace. If the file has no observations, its list of them is empty. For a model of
        ROOT, its `model()` has ROOT's likelihood. A large model builds pyhf's tensors only when
        something needs them.

    Raises
    ------
    InputError
        If the file cannot be read, holds no valid model, or uses what pyhf cannot express.

    Warns
    -----
    ValidityWarning
        If a model of ROOT has several parameters of interest, or the like.

    Examples
    --------
    >>> from countsig_hep import read_workspace
    >>> read_workspace("workspaces/onoff.json").channels
    ['off', 'on']
    """
    if isinstance(path, Mapping):
        found = sources.read_model(path, None, (), sources.Wish(data=data))
    else:
        found = sources.read_workspace_file(path, sources.Wish(measurement=measurement, data=data))
    if measurement is not None:
        found.spec["measurements"] = [chosen_measurement(found.spec, measurement)]
    warn(*found.notes)
    return sources.as_workspace(found.spec)


def onoff_workspace(
    s: Yields,
    b: Yields,
    *,
    tau: Yields | None = None,
    sigma_b: Yields | None = None,
    n: Yields | None = None,
    m: Yields | None = None,
    shared: bool = False,
) -> Any:
    """The on/off model as a pyhf workspace.

    The channel "on" expects s + b events, and "off" expects tau * b. With neither `tau` nor
    `sigma_b`, the background is known and there is no "off".

    Parameters
    ----------
    s, b : float, array or histogram
        The expected signal and background. Arrays and histograms give several bins.
    tau : float, array or histogram, optional
        The background in the control region over that in the signal region.
    sigma_b : float, array or histogram, optional
        The uncertainty of the background in events, in place of `tau`.
    n, m : float, array or histogram, optional
        The counts observed in "on" and in "off". The default is their expectation.
    shared : bool
        Whether all bins have one background factor in common, instead of one each.

    Returns
    -------
    pyhf.Workspace
        The model and its observations, with the parameter of interest "mu".

    Raises
    ------
    InputError
        If the shapes differ, if a count or a total yield is negative, or if a bin has events but
        no background.

    Warns
    -----
    ValidityWarning
        If some bins are negative. A negative signal becomes 0, and a bin with a negative
        background is emptied of signal and data too. Also if an axis holds variations.

    Examples
    --------
    >>> from countsig_hep import onoff_workspace
    >>> onoff_workspace(5.0, 1.0, tau=2.0, n=9).observations
    {'on': [9.0], 'off': [2.0]}
    """
    notes = _variation_notes(s=s, b=b)
    workspace = onoff_model(notes, s, b, tau=tau, sigma_b=sigma_b, n=n, m=m, shared=shared)
    warn(*notes)
    return workspace


def _variation_notes(**given: Any) -> list[Note]:
    """Variations that become bins would count the same events again and again."""
    notes = []
    for name, value in given.items():
        axes = read_histogram(value, name).axes if is_histogram(value) else ()
        for axis in axes:
            labels = axis.labels or []
            if len(labels) > 1 and conventions.are_variations(labels, f"{axis.name} {axis.title}"):
                text = (
                    f"The axis '{axis.name}' of {name} holds variations, and each became bins of "
                    f"its own, which overstates the sensitivity. Choose the nominal one first, as "
                    f"cs.read_yields({name}) does."
                )
                notes.append(Note("labelled_bins_added", text))
    return notes


def onoff_model(
    notes: list[Note],
    s: Yields,
    b: Yields,
    *,
    tau: Yields | None = None,
    sigma_b: Yields | None = None,
    n: Yields | None = None,
    m: Yields | None = None,
    shared: bool = False,
) -> Any:
    """`onoff_workspace`, with its warnings added to `notes`."""
    s, b, tau, sigma_b, n, m = aligned(s=s, b=b, tau=tau, sigma_b=sigma_b, n=n, m=m)
    arrays = {"s": _expectation("s", s), "b": _expectation("b", b)}
    for name, counts in (("n", n), ("m", m)):
        if counts is not None:
            arrays[name] = checked(name, counts, "non-negative")
    # An empty bin has no background to be uncertain about.
    arrays["tau"] = scale_factor(np.where(arrays["b"] > 0, arrays["b"], 1.0), tau, sigma_b)
    shape = common_shape(**arrays)
    flat = {name: np.broadcast_to(array, shape).ravel() for name, array in arrays.items()}
    no_signal, unused = _negative_bins(flat["s"], flat["b"], 0.0, notes)
    for name in flat.keys() - {"tau"}:
        flat[name] = np.where(no_signal if name == "s" else unused, 0.0, flat[name])
    signal, background = flat["s"], flat["b"]
    if not background.any():
        raise InputError(f"b must be positive in at least one bin; got {background.tolist()!r:.60}")
    measured = np.isfinite(flat["tau"]) & (background > 0)
    control = np.where(measured, flat["tau"], 0.0) * background
    if m is not None and not measured.any():
        raise InputError(
            f"m needs a control region: give a finite tau or sigma_b > 0; got m={m!r:.40}"
        )
    on, off = flat.get("n", signal + background), flat.get("m", control)
    for name, counts, expected in (("n", on, background), ("m", off, control)):
        unexplained = (counts > 0) & (expected == 0)
        if unexplained.any():
            i = unexplained.argmax()
            raise InputError(
                f"bin {i} has {name} = {counts[i]:g} events but no background to explain them; "
                f"merge it with a neighbour"
            )

    parameters = [_poi_setting(signal, on)]
    channels = {"on": [_sample("signal", signal, _MU)]}
    if np.any(background * ~measured):
        channels["on"].append(_sample("known_background", background * ~measured))
    observations = {"on": on}
    if measured.any():
        factor, setting = _control_factor(signal, background, control, on, off, shared)
        channels["on"].append(_sample("background", background * measured, factor))
        channels["off"], observations["off"] = [_sample("background", control, factor)], off
        parameters.append(setting)
    return _workspace(channels, observations, parameters)


def _expectation(name: str, given: Yields) -> Floats:
    """Negative weights can leave some bins below 0, but not their sum."""
    values = checked(name, given, "finite")
    return values if values.sum() > 0 else checked(name, values, "non-negative")


def _negative_bins(
    signal: Floats, background: Floats, least_signal: Floats | float, notes: list[Note]
) -> tuple[Bools, Bools]:
    """The bins whose signal is to be emptied, and those to be emptied altogether.

    To raise only the background to 0 would make any signal in that bin a discovery.
    """
    unused = background < 0
    no_signal = (signal < least_signal) & ~unused
    if unused.any():
        text = (
            f"The background is negative in {unused.sum()} bin(s), first bin {unused.argmax()} "
            f"({background[unused][0]:g}), which a Poisson model cannot hold. The workspace has "
            f"those bins empty, without their data and their {signal[unused].sum():g} signal "
            f"events. Merge them with a neighbour (--rebin) to use them."
        )
        notes.append(Note("negative_bins_emptied", text))
    if no_signal.any():
        text = (
            f"The signal is negative in {no_signal.sum()} bin(s), first bin {no_signal.argmax()} "
            f"({signal[no_signal][0]:g}). The workspace has no signal there. Merge those bins "
            f"with a neighbour (--rebin) to keep the total."
        )
        notes.append(Note("negative_signal_emptied", text))
    return no_signal | unused, unused


@dataclass(frozen=True)
class SampleYields:
    name: str
    values: Floats
    variances: Floats
    # By the systematic's name: the changes (up, down) as fractions, and [(up, down), bins...].
    relative: dict[str, tuple[float, float]]
    shapes: dict[str, Floats]

    def summed(self) -> "SampleYields":
        shapes = {name: sides.reshape(2, -1).sum(axis=1) for name, sides in self.shapes.items()}
        return SampleYields(
            self.name, self.values.sum(), self.variances.sum(), self.relative, shapes
        )

    def emptied(self, bins: Bools) -> "SampleYields":
        """Flat, and with nothing in these bins."""
        values, variances = (
            np.where(bins, 0.0, np.ravel(x)) for x in (self.values, self.variances)
        )
        shapes = {name: np.where(bins, 0.0, x.reshape(2, -1)) for name, x in self.shapes.items()}
        return replace(self, values=values, variances=variances, shapes=shapes)


def _total(samples: Sequence[SampleYields]) -> Floats:
    return np.asarray(np.sum([np.ravel(sample.values) for sample in samples], axis=0))


def systematic_workspace(
    signals: Sequence[SampleYields],
    backgrounds: Sequence[SampleYields],
    mc_stat: bool,
    control: Floats | None,
    observed: Floats | None,
    notes: list[Note],
) -> Any:
    """One sample each in the channel "on"; a `control` yield makes the channel "off"."""
    # This model can hold a signal that takes events away, as long as some are left.
    s, b = _total(signals), _total(backgrounds)
    no_signal, unused = _negative_bins(s, b, -b, notes)
    signals = [sample.emptied(no_signal) for sample in signals]
    backgrounds = [sample.emptied(unused) for sample in backgrounds]
    s, b = _total(signals), _total(backgrounds)
    on = s + b if observed is None else np.where(unused, 0.0, np.ravel(observed))
    channels = {"on": [_sample(x.name, np.ravel(x.values), _MU, *_variations(x)) for x in signals]}
    observations, parameters, factors = {"on": on}, [_poi_setting(s, on)], []
    if control is not None:
        off = np.where(unused, 0.0, np.ravel(control))
        unmeasured = (b > 0) & (off <= 0)
        if unmeasured.any():
            raise InputError(
                f"bin {unmeasured.argmax()} has background but no control events; merge it with a "
                f"neighbour"
            )
        factor, setting = _control_factor(s, b, off, on, off, shared=False)
        channels["off"], observations["off"] = [_sample("background", off, factor)], off
        factors.append(factor)
        parameters.append(setting)
    for sample in backgrounds:
        errors = np.sqrt(np.ravel(sample.variances)).tolist()
        mc = [{"name": "mc_stat", "type": "staterror", "data": errors}] if mc_stat else []
        channels["on"].append(
            _sample(sample.name, np.ravel(sample.values), *factors, *mc, *_variations(sample))
        )
    return _workspace(channels, observations, parameters)


def _variations(sample: SampleYields) -> Iterator[Spec]:
    """Histograms are split into a normalisation and a shape, as cabinetry and HistFitter do."""
    for name in dict.fromkeys([*sample.relative, *sample.shapes]):
        norms, nominal = (
            1 + np.array(sample.relative.get(name, (0.0, 0.0))),
            np.ravel(sample.values),
        )
        if norms.min() <= 0:
            raise InputError(
                f"the systematic '{name}' takes the sample '{sample.name}' to 0 or below, which a "
                f"normsys cannot; give a smaller down side, as in '+100%/-90%'"
            )
        if name in sample.shapes:
            sides = sample.shapes[name].reshape(2, -1)
            if min(nominal.sum(), *sides.sum(axis=1)) > 0:
                ratios = sides.sum(axis=1) / nominal.sum()
                sides, norms = sides / ratios[:, None], norms * ratios
            if not np.allclose(sides, nominal, rtol=1e-12, atol=0):
                data = {"hi_data": sides[0].tolist(), "lo_data": sides[1].tolist()}
                yield {"name": name, "type": "histosys", "data": data}
        yield {
            "name": name,
            "type": "normsys",
            "data": {"hi": float(norms[0]), "lo": float(norms[1])},
        }


def _poi_setting(signal: Floats, on: Floats) -> Spec:
    # pyhf's default of [0, 10] would silently cap the fit; this holds the data and their toys.
    most = 10 * max(1.0, (on.sum() + 10) / signal.sum()) if signal.sum() > 0 else 10.0
    return {"name": "mu", "inits": [1.0], "bounds": [[0.0, float(np.ceil(most))]]}


def _control_factor(
    signal: Floats, background: Floats, control: Floats, on: Floats, off: Floats, shared: bool
) -> tuple[Spec, Spec]:
    """The modifier that the control region measures, and its setting."""
    common = shared or background.size == 1
    reach = np.maximum(on + signal + off, control) + 10
    upper = np.ceil(10 * np.maximum(reach / np.where(control > 0, control, np.inf), 1))
    # Not 0, at which pyhf's likelihood can be undefined.
    least = 1e-10 / max(1.0, float((background + control).sum()))
    bounds = [[least, x] for x in ([float(upper.max())] if common else upper.tolist())]
    name = "background_scale"
    return {"name": name, "type": "normfactor" if common else "shapefactor"}, {
        "name": name,
        "bounds": bounds,
    }


def _workspace(
    channels: dict[str, list[Spec]], observations: dict[str, Floats], parameters: list[Spec]
) -> Any:
    return pyhf.Workspace(
        {
            "version": "1.0.0",
            "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
            "observations": [
                {"name": name, "data": observations[name].tolist()} for name in channels
            ],
            "measurements": [
                {"name": "discovery", "config": {"poi": "mu", "parameters": parameters}}
            ],
        }
    )


def _sample(name: str, yields: Floats, *modifiers: Spec) -> Spec:
    complete = [{**modifier, "data": modifier.get("data")} for modifier in modifiers]
    return {"name": name, "data": yields.tolist(), "modifiers": complete}
