"""The Asimov data that ROOT adds to a workspace: "asimovData", and one for each <Asimov>."""

import numpy as np
import pyhf

from countsig_hep.core import Floats
from countsig_hep.io.histfactory._xml._elements import XmlElement
from countsig_hep.io.histfactory._xml._measurement import names_in
from countsig_hep.io.histfactory.description import RootChannel, RootParameter, RootSample

NOMINAL_ASIMOV = "asimovData"


def asimov_values(
    parameters: dict[str, RootParameter], element: XmlElement | None
) -> dict[str, float]:
    """The initial values, but for those that the element sets. Nothing is fitted."""
    values = {name: parameter.value for name, parameter in parameters.items()}
    if element is None:
        return values
    for setting in names_in(element.get("FixParams")):
        name, equals, text = setting.partition("=")
        if name not in parameters:
            raise element.error(f"the model has no parameter {name!r:.100}")
        if equals:
            try:
                values[name] = float(text)
            except ValueError:
                raise element.error(f"{setting!r:.100} does not give a number") from None
        if not parameters[name].low <= values[name] <= parameters[name].high:
            raise element.error(f"{setting!r:.100} is outside the parameter's range")
    return values


def expected_counts(channel: RootChannel, values: dict[str, float]) -> Floats:
    return np.asarray(np.sum([_yields(sample, values) for sample in channel.samples], axis=0))


def _yields(sample: RootSample, values: dict[str, float]) -> Floats:
    yields = sample.nominal.copy()
    for name, down, up in sample.shapes:
        if values[name]:
            yields += _interpolated("4p", [down, sample.nominal, up], values[name])
    if sample.shapes:
        yields = np.maximum(yields, 0)
    for name, low, high in sample.norms:
        if values[name]:
            yields *= _interpolated(4, np.array([[low], [1.0], [high]]), values[name])
    for name in sample.factors:
        yields *= values[name]
    for names in sample.bin_factors:
        yields *= [values[name] for name in names]
    return yields


def _interpolated(code: int | str, points: Floats | list[Floats], alpha: float) -> Floats:
    """pyhf's shift or factor for each bin, from the points at -1, 0 and 1."""
    interpolator = pyhf.interpolators.get(code)([[np.asarray(points).tolist()]], subscribe=False)
    result = interpolator(pyhf.tensorlib.astensor([[alpha]]))
    return np.ravel(pyhf.tensorlib.tolist(result))
