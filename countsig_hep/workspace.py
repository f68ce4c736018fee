"""pyhf workspaces, from yields or from a file."""

from typing import Any

import numpy as np
import pyhf

from countsig_hep.core import Floats, InputError, Yields, check_same_binning, checked, common_shape
from countsig_hep.counting import scale_factor
from countsig_hep.io import PathLike, read_spec

__all__ = ["onoff_workspace", "read_workspace"]


def read_workspace(path: PathLike) -> Any:
    """A `pyhf.Workspace` from a JSON file in any Unicode encoding, gzipped or not.

    >>> from countsig_hep import read_workspace
    >>> read_workspace("workspaces/onoff.json").channels
    ['off', 'on']
    """
    spec = read_spec(path)
    # A blind workspace has none, and pyhf wants the key.
    return pyhf.Workspace({"observations": [], **spec}, validate=False)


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
    """The on/off model as a `pyhf.Workspace`, with the parameter of interest "mu".

    The channel "on" expects `s` + `b` and "off" expects `tau` * `b`; with neither `tau` nor
    `sigma_b` the background is known and there is no "off". The observations `n` and `m` default
    to those expectations. Arrays and histograms give several bins, each with its own background
    factor, or with one in common if `shared`.

    >>> from countsig_hep import onoff_workspace
    >>> onoff_workspace(5.0, 1.0, tau=2.0, n=9).observations
    {'on': [9.0], 'off': [2.0]}
    """
    check_same_binning({"s": s, "b": b, "tau": tau, "sigma_b": sigma_b, "n": n, "m": m}.items())
    given = {"s": s, "b": b} | {name: x for name, x in (("n", n), ("m", m)) if x is not None}
    arrays = {name: checked(name, value, "non-negative") for name, value in given.items()}
    # An empty bin has no background to be uncertain about.
    arrays["tau"] = scale_factor(np.where(arrays["b"] > 0, arrays["b"], 1.0), tau, sigma_b)
    shape = common_shape(**arrays)
    flat = {name: np.broadcast_to(array, shape).ravel() for name, array in arrays.items()}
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
        for i in np.flatnonzero((counts > 0) & (expected == 0)):
            raise InputError(
                f"bin {i} has {name} = {counts[i]:g} events but no background to explain them; "
                f"merge it with a neighbour"
            )

    # pyhf's default of [0, 10] would silently cap the fit; these hold the data and their toys.
    most = 10 * max(1.0, (on.sum() + 10) / signal.sum()) if signal.any() else 10.0
    parameters: list[Any] = [
        {"name": "mu", "inits": [1.0], "bounds": [[0.0, float(np.ceil(most))]]}
    ]
    channels = {"on": [_sample("signal", signal, {"name": "mu", "type": "normfactor"})]}
    if np.any(background * ~measured):
        channels["on"].append(_sample("known_background", background * ~measured))
    if measured.any():
        common = shared or background.size == 1
        factor = {"name": "background_scale", "type": "normfactor" if common else "shapefactor"}
        channels["on"].append(_sample("background", background * measured, factor))
        channels["off"] = [_sample("background", control, factor)]
        reach = np.maximum(on + signal + off, control) + 10
        upper = np.ceil(10 * np.maximum(reach / np.where(measured, control, np.inf), 1))
        # Not 0, at which pyhf's likelihood can be undefined.
        least = 1e-10 / max(1.0, float((background + control).sum()))
        bounds = [[least, x] for x in ([float(upper.max())] if common else upper.tolist())]
        parameters.append({"name": "background_scale", "bounds": bounds})
    counts_of = {"on": on, "off": off}
    return pyhf.Workspace(
        {
            "version": "1.0.0",
            "channels": [{"name": name, "samples": samples} for name, samples in channels.items()],
            "observations": [{"name": name, "data": counts_of[name].tolist()} for name in channels],
            "measurements": [
                {"name": "discovery", "config": {"poi": "mu", "parameters": parameters}}
            ],
        }
    )


def _sample(name: str, yields: Floats, *factors: dict[str, str]) -> dict[str, Any]:
    modifiers = [{**factor, "data": None} for factor in factors]
    return {"name": name, "data": yields.tolist(), "modifiers": modifiers}
