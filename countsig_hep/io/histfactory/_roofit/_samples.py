"""From a RooRealSumPdf to the samples of a channel.

The pdf is a density: the sum of its functions times their coefficients. Each such term is a
product, whose factors are sorted here into the parts of a `RootSample`.
"""

import re

import numpy as np

from countsig_hep.core import Floats
from countsig_hep.io.histfactory._roofit._bins import ChannelBins
from countsig_hep.io.histfactory._roofit._buffer import MAX_DEPTH
from countsig_hep.io.histfactory._roofit._objects import RooObject
from countsig_hep.io.histfactory._roofit._variables import (
    argument,
    is_constant,
    value_of,
    what_it_is,
)
from countsig_hep.io.histfactory.description import HistoSys, OverallSys, RootSample

_HISTOSYS_CODES = (4,)
_OVERALLSYS_CODES = (4, 5)  # ROOT has renumbered its polynomial and exponential one.
_MAX_FACTORS = 100_000  # of one product, with those within it


def factors_of(node: RooObject) -> list[RooObject]:
    """The factors of a RooProduct and of those within it; anything else is its own factor."""
    found: list[RooObject] = []
    waiting = [(node, 0)]
    for _ in range(_MAX_FACTORS):
        if not waiting:
            return found
        factor, depth = waiting.pop()
        if factor.kind != "RooProduct":
            found.append(factor)
        elif depth > MAX_DEPTH:
            raise node.refused(f"its products are nested more than {MAX_DEPTH} deep")
        elif factor.children("_compCSet"):
            raise factor.refused("one of its factors is a category")
        else:
            waiting += [(inner, depth + 1) for inner in reversed(factor.children("_compRSet"))]
    raise node.refused(f"it has more than {_MAX_FACTORS:,} factors")


class SampleReader:
    """Reads the samples of a channel, and adds the parameters that they use to `variables`."""

    def __init__(self, pdf: RooObject, channel: str, variables: dict[str, RooObject]) -> None:
        functions = pdf.children("_funcList")
        coefficients = pdf.children("_coefList")
        if len(functions) != len(coefficients) or not pdf.number("_extended"):
            raise pdf.refused("it is not extended, so it predicts no number of events")
        self._terms = [
            (function, factors_of(function) + factors_of(coefficient))
            for function, coefficient in zip(functions, coefficients, strict=True)
        ]
        self._channel_names = (channel, pdf.name.removesuffix("_model"))
        self._variables = variables
        self.bins = ChannelBins(self._first_histogram(pdf))

    def samples(self) -> list[RootSample]:
        found: dict[str, RootSample] = {}
        for i, (function, factors) in enumerate(self._terms):
            name = self._sample_name(function.name)
            while name in found:
                name = f"{name}_{i}"
            found[name] = self._sample(name, function, factors)
        return list(found.values())

    def _first_histogram(self, pdf: RooObject) -> RooObject:
        factors = [factor for _, each in self._terms for factor in each]
        for factor in factors:
            if factor.kind == "PiecewiseInterpolation":
                factor = argument(factor, "_nominal")
            if factor.kind == "RooHistFunc":
                return factor
        kinds = ", ".join(sorted({factor.kind for factor in factors})) or "nothing"
        raise pdf.refused(f"it is made of {kinds}, and of no histogram (RooHistFunc)")

    def _sample_name(self, function: str) -> str:
        """HistFactory names a term after its sample and its channel."""
        for channel in self._channel_names:
            pattern = rf"(?:L_x_)?(.+)_{re.escape(channel)}_(?:shapes|overallSyst|Hist|nominal).*"
            if match := re.fullmatch(pattern, function):
                return match[1]
        return function

    def _sample(self, name: str, function: RooObject, factors: list[RooObject]) -> RootSample:
        bins = self.bins
        function.buffer.spend("numbers", bins.size * len(factors))
        sample = RootSample(name, np.ones(bins.size))
        scale = np.ones(bins.size)  # the product of all that has no parameter
        volume_power = 1  # from a density to events
        morphs = []
        for factor in factors:
            if factor.kind == "RooHistFunc":
                scale *= bins.contents(factor)
            elif factor.kind == "RooBinWidthFunction":
                bins.require_same(argument(factor, "_histFunc"))
                volume_power += -1 if factor.number("_divideByBinWidth") else 1
            elif factor.kind == "RooConstVar" or _is_inverse_bin_width(factor):
                scale *= value_of(factor)
            elif factor.kind == "PiecewiseInterpolation":
                morphs.append(factor)
            elif factor.kind == "RooStats::HistFactory::FlexibleInterpVar":
                sample.norms += self._overall_systematics(factor)
            elif factor.kind == "ParamHistFunc":
                each_bin = bins.parameters(factor)
                sample.bin_factors.append([self._parameter(each, factor) for each in each_bin])
            else:
                sample.factors.append(self._parameter(factor, function))
        scale *= bins.volumes**volume_power
        if not np.isfinite(scale).all():
            raise function.refused("its yields are not finite")
        if len(morphs) > 1:
            raise function.refused("it is a product of several morphed histograms")
        if morphs:
            self._add_morph(sample, morphs[0], scale)
        else:
            sample.nominal = scale
        return sample

    def _add_morph(self, sample: RootSample, morph: RooObject, scale: Floats) -> None:
        parameters = morph.children("_paramSet")
        lows = morph.children("_lowSet")
        highs = morph.children("_highSet")
        if not len(parameters) == len(lows) == len(highs):
            raise morph.refused("it does not have two templates for each parameter")
        _require_codes(morph, parameters, _HISTOSYS_CODES)
        sample.floored = bool(morph.number("_positiveDefinite"))
        if sample.floored and (scale < 0).any():
            raise morph.refused("it stops at zero, and is then multiplied by a negative constant")
        sample.nominal = scale * self.bins.contents(argument(morph, "_nominal"))
        if sample.floored and not parameters:
            sample.nominal = np.maximum(sample.nominal, 0)
        for parameter, low, high in zip(parameters, lows, highs, strict=True):
            name = self._parameter(parameter, morph)
            templates = (scale * self.bins.contents(each) for each in (low, high))
            sample.shapes.append(HistoSys(name, *templates))

    def _overall_systematics(self, node: RooObject) -> list[OverallSys]:
        parameters = node.children("_paramList")
        lows = node.doubles("_low")
        highs = node.doubles("_high")
        if not len(parameters) == lows.size == highs.size:
            raise node.refused("it does not have two factors for each parameter")
        if not np.isfinite([lows, highs]).all():
            raise node.refused("its factors are not finite")
        _require_codes(node, parameters, _OVERALLSYS_CODES)
        if node.number("_nominal") != 1:
            raise node.refused(f"its nominal value is {node.number('_nominal'):g}, and not 1")
        if node.number("_interpBoundary") != 1:
            raise node.refused("its interpolation does not end at one standard deviation")
        return [
            OverallSys(self._parameter(parameter, node), low, high)
            for parameter, low, high in zip(parameters, lows.tolist(), highs.tolist(), strict=True)
        ]

    def _parameter(self, node: RooObject, user: RooObject) -> str:
        if node.kind != "RooRealVar":
            raise node.refused(
                f"'{user.name}' depends on it, and it is {what_it_is(node)}, which a HistFactory "
                f"model in pyhf cannot express"
            )
        if node.name in self.bins.edges:
            raise node.refused(f"it is an observable, and '{user.name}' uses it as a parameter")
        if self._variables.setdefault(node.name, node) is not node:
            raise node.refused("two parameters have this name")
        return node.name


def _is_inverse_bin_width(node: RooObject) -> bool:
    """Before RooBinWidthFunction, HistFactory made a density with a constant variable."""
    return node.kind == "RooRealVar" and node.name.startswith("binWidth_") and is_constant(node)


def _require_codes(node: RooObject, parameters: list[RooObject], known: tuple[int, ...]) -> None:
    codes = node.integers("_interpCode").tolist()
    if len(codes) != len(parameters):
        raise node.refused("it does not have one interpolation code for each parameter")
    for parameter, code in zip(parameters, codes, strict=True):
        if code not in known:
            raise node.refused(
                f"it interpolates in '{parameter.name}' with code {code}, and only HistFactory's "
                f"default, code {known[0]}, is supported"
            )
